"""What a deviance tells about optima that are at infinity.

A *limit* is such an optimum of a family's further parameter, as when a negative binomial is Poisson. An *escape* is the
way by which the fixed effects or a variance go to infinity, in a resample that is separated. In both cases the engine
holds a large number, the *stand-in*, and users see what it stands for.

A *point* is the vector that a search moves. The *coefficients* are the fixed effects together with the family's further
parameters, such as a dispersion. The *kernels' coefficients* are their changes from a fit without random effects, along
orthogonal columns. Psi is the random effects' covariance over sigma^2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...core import Array, Indices, Mask

Settle = Callable[[Indices, Array, Array, Callable[[Indices, Array], Array]], Mask]
"""A function `settle(rows, points, values, values_at)` that finishes searches which stopped on the way to a limit.

It takes some resamples, the points where their searches stopped, and half the deviance there. `values_at(places,
points)` gives that elsewhere, for places among those resamples. It moves the points and values to any limits, in
place, and tells which searches may have stopped only because the deviance is flat."""


class Limits(ABC):
    """The limits of a family's further parameters."""

    coordinates: Indices
    """The places in a point of the coefficients that can have a limit. A point begins with the coefficients."""
    are_likely = False
    """If true, many searches end at a limit."""
    vies_with_a_variance = False
    """If true, either a dispersion or a variance can explain the spread, and each way has a mode."""

    @abstractmethod
    def reached(self, points: Array) -> Mask:
        """Tell which points are at a limit."""

    @abstractmethod
    def pulled_in(self, points: Array) -> Array:
        """Move the points that are at a limit to where a search may start, in place, and return them all."""

    @abstractmethod
    def in_doubt(self, centre: Array, guesses: Array) -> Mask:
        """Tell which guesses at resamples' optima may stand for a limit. They and the fit's `centre` are points."""

    def are_same(self, points: Array, others: Array) -> Mask:
        """Tell whether each point is at the same limits as its other, or like it at none."""
        return self.reached(points) == self.reached(others)

    @abstractmethod
    def scattered(self) -> Array:
        """Give rows of the kernels' coefficients, from which searches may end at different limits."""

    def with_large_variances(self, coefficients: Array, has_modes: bool) -> Array:
        """Adapt the kernels' coefficients of a start, to suit random effects that explain most of the spread.

        `has_modes` says whether the original data is known to have several modes.
        """
        return coefficients

    @abstractmethod
    def shown(self, coefficients: Array) -> Array:
        """Tell what each of some rows of the user's coefficients stands for.

        The result is infinite for a stand-in, NaN for a coefficient that could be any number, and otherwise 0.
        """


@dataclass(frozen=True)
class Escape:
    """The way by which one resample's fixed effects, or its variance too, go to infinity."""

    shift: Array
    """A change in the kernels' coefficients, so long that the deviance is then its limit to every digit."""
    flat: Array
    """Columns that span the directions of the kernels' coefficients which make no difference at the limit."""
    undetermined: Mask
    """A mask of the user's other parameters that make no difference at the limit."""
    psi: Array | None = None
    """The free entries of Psi that stand in for an infinite variance, or None if every variance is finite."""
    deviance: float | None = None
    """The deviance at an infinite variance, which no kernel can compute, or None if every variance is finite."""


class Escaped(NamedTuple):
    """What some rows of the user's parameters stand for."""

    rows: Mask
    """A mask of the rows whose resample has an escape."""
    infinities: Array
    """A mark for each parameter, which is infinite for a stand-in, NaN if any number would do, and otherwise 0."""


class EscapeReader(ABC):
    """A reader of the parameters of resamples that may have an escape, and so may hold stand-ins."""

    places: Indices
    """The places, among the user's parameters, of the coefficients that can go to infinity."""

    @abstractmethod
    def shown(self, params: Array) -> Escaped:
        """Tell what some rows of the user's parameters stand for."""

    @abstractmethod
    def approaches(self, params: Array) -> tuple[Array, Array]:
        """For rows that have escaped, give two finite values of the coefficients at `places`, or NaN if there are none.

        They are on different ways to the limit, and the second is twice as far.
        """
