"""All that the engine knows of models and schemes.

A *batch* is an array with one row for each resample: weights over units, or new responses. The engine never looks
inside a row. Parameters are always on the scale that the user sees.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..core import Array, Indices, Mask, Transform
from .outcomes import Status, Unavailable

Evaluate = Callable[[Indices, Array], Array]
"""From rows of a batch and a point for each, to rows of (objective, *profiled parameters)."""


@dataclass(frozen=True)
class Cost:
    """What one resample costs. It is declared, never timed, so that results do not depend on the machine's load."""

    nanoseconds: float
    compiled: bool
    """The work is mostly in kernels, which release the GIL, so threads speed it up. It decides only where work runs."""
    overhead: float = 0.0
    """Nanoseconds for each batch, whatever its size."""

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.nanoseconds + other.nanoseconds, self.compiled and other.compiled, self.overhead + other.overhead
        )


@dataclass(frozen=True)
class Fits:
    """The optima of a batch. Each array has one row for each resample."""

    params: Array
    """NaN where a fit failed, and for a parameter that the resample does not determine."""
    status: Status
    evaluations: Indices
    second_mode: Mask
    """The optimiser met a second mode, or a kink or an edge that the original data does not have."""


@dataclass(frozen=True)
class Fingerprints:
    """Cheap summaries of a batch. A row of NaN in `guess` means that the fingerprint is undefined."""

    features: Array
    """What the learner sees."""
    guess: Array
    """The optimum as far as the fingerprint itself tells. The learner supplies the remainder."""
    correction: Array
    """The size of the last correction that went into the guess, which is where its error is likely to be large."""
    evaluations: Indices


@dataclass(frozen=True)
class Fingerprinter:
    of: Callable[[Array], Fingerprints]
    """From a batch."""
    cost: Cost
    units: Any = None
    """The `UnitDerivatives`, if it works from a table of them."""
    project: Transform | None = None
    """Given if a guess beyond a bound stands for an optimum on it. It takes rows of parameters to those optima."""
    logliks: Callable[[Fingerprints], Array] | None = None
    """Given if the fingerprints also tell about the log-likelihood at their guesses."""
    refine: Callable[[Array, Array], Fingerprints] | None = None
    """Given if as much work again makes them much better. It takes a batch and the guesses that `of` gave for it."""
    surrogate: Any = None
    """The `Surrogate`, if the guesses are its optima. A `correction` is then about the size of a guess's error."""

    def __call__(self, batch: Array) -> Fingerprints:
        return self.of(batch)

    def optima(self, guess: Array) -> Array:
        """What some guesses stand for."""
        return guess if self.project is None else self.project(guess)

    def usable(self, problem: "Problem", guess: Array) -> Mask:
        """Which of them may be trusted, or be searched from."""
        return are_inside(problem, guess) if self.project is None else np.asarray(np.isfinite(guess).all(axis=1))


@dataclass(frozen=True)
class Surface:
    """An objective known by its values alone, in the coordinates that the published methods search."""

    optimum: Array
    naive: Array
    steps: Array
    """For finite differences: about a hundredth of a standard error."""
    bounds: Array
    """(lower, upper) x coordinates."""
    cost: Cost
    """Of one evaluation."""
    bind: Callable[[Array], Evaluate]
    report: Callable[[Array, Array], Array] = lambda points, profiled: points
    """From rows of points and of the parameters profiled out there, to the user's parameters."""
    n_profiled: int = 0
    mirror: Transform | None = None
    """Given if the bounds only choose among equivalent points. It takes any points to their equals within them."""

    def fold(self, points: Array) -> Array:
        return self.mirror(points) if self.mirror else np.clip(points, *self.bounds)

    def on_bound(self, points: Array) -> Mask:
        return np.any(np.minimum(points - self.bounds[0], self.bounds[1] - points) < 0.1 * self.steps, axis=1)


class Problem(Protocol):
    """One model's optimisation, for one kind of batch."""

    @property
    def estimate(self) -> Array:
        """The optimum of the original data."""

    @property
    def cost(self) -> Cost:
        """Of one refit."""

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Optimise each resample to convergence. A row's result must not depend on the other rows."""

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Fingerprints from derivatives up to `order` (None: the best at hand), or the reason why there are none."""

    def surface(self) -> Surface | Unavailable:
        """The bare objective, or the reason why there is none."""

    def margins(self, params: Array) -> Array:
        """One column for each bound on the parameters: positive inside it, zero on it and negative beyond."""


@runtime_checkable
class Searched(Protocol):
    """A problem whose refits are local searches, and so may miss a better optimum."""

    def with_multistart(self) -> Problem | None:
        """The same problem with every resample searched from several starts. None if they are already."""


def with_multistart(problem: Problem) -> Problem | None:
    return problem.with_multistart() if isinstance(problem, Searched) else None


def stray_modes(problem: Problem) -> float:
    """The share of resamples whose own further searches may find a second mode before all are searched for one."""
    return float(getattr(problem, "stray_modes", 0))


def is_built_in(problem: Problem) -> bool:
    """Tell whether the objective is one of this package's own, and not a user's function or another package's."""
    return bool(getattr(problem, "is_built_in", False))


@runtime_checkable
class Likelihood(Protocol):
    """What a problem with a likelihood may add."""

    def logliks(self, batch: Array, params: Array) -> Array:
        """Each resample's log-likelihood at its row of `params`, up to a term that depends on the data alone."""

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Resamples x parameters x parameters, NaN for those with no standard error; and the evaluations of each."""


@dataclass(frozen=True)
class Draws:
    """Resamples that can be produced again, in any order."""

    n_resamples: int
    width: int
    """The length of a batch's rows."""
    take: Callable[[Indices], Array]
    """From the numbers of some resamples to their batch."""
    counts_key: np.uint64 | None = None
    """Given if they are the case bootstrap's counts from this stream."""


def are_inside(problem: Problem, params: Array) -> Mask:
    """Which rows are finite, and strictly within the bounds."""
    return np.asarray(np.isfinite(params).all(axis=1) & (problem.margins(params) > 0).all(axis=1))
