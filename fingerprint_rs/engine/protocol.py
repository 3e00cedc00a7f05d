"""All that the engine knows of models and schemes.

A *problem* is one model's optimisation. A *batch* is an array with one row for each resample: weights over units, or
new responses. The engine never looks inside a row. To *refit* a resample is to search for its optimum. A *fingerprint*
is a cheap summary of a resample, and comes with a *guess* at its optimum. An *evaluation* is one call of the objective.
A *unit* is what the case bootstrap draws: a row or a cluster. The *learner* predicts what the guesses leave over. A
*second mode* is another local optimum of the same resample.

Parameters are always on the scale that the user sees, except for the points of a `Surface`. A parameter is *profiled*
if it is not searched for, because the objective finds its best value at each point.

Checkpoints store the fields of `Fits` and `Fingerprints` by position, so their order must not change.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ..core import Array, Indices, Mask, Transform
from .outcomes import Status, Unavailable

Evaluate = Callable[[Indices, Array], Array]
"""A function that takes the numbers of some rows of a batch, and a point for each. It returns a row for each point,
which holds that resample's objective there and then the profiled parameters."""

_ON_BOUND = 0.1  # A point of a surface is on a bound if it is within this share of a difference step of it.


@dataclass(frozen=True)
class Cost:
    """What some work costs. It is declared, never timed, so that results do not depend on the machine's load."""

    nanoseconds: float
    """The time that the work takes for one resample."""
    compiled: bool
    """Whether the work is mostly in kernels, which threads can run at once. This decides only where work runs."""
    overhead: float = 0.0
    """The further nanoseconds that each batch takes, whatever its size."""

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            nanoseconds=self.nanoseconds + other.nanoseconds,
            compiled=self.compiled and other.compiled,
            overhead=self.overhead + other.overhead,
        )


@dataclass(frozen=True)
class Fits:
    """The optima of a batch. Each array has one row for each resample."""

    params: Array
    """The optima. They are NaN where a fit failed, and for a parameter that the resample does not determine."""
    status: Status
    evaluations: Indices
    second_mode: Mask
    """Whether the optimiser met a second mode, or a kink or an edge that the original data does not have."""

    @property
    def main_result(self) -> Array:
        """The optima, by which a checkpoint's copy of this record is checked."""
        return self.params


@dataclass(frozen=True)
class Fingerprints:
    """Cheap summaries of a batch. Each array has one row for each resample."""

    features: Array
    """The numbers from which the learner predicts."""
    guess: Array
    """The optimum as far as the fingerprint itself tells. The learner supplies the remainder. A row of NaN means that
    the fingerprint is undefined."""
    correction: Array
    """The size of the last correction that went into the guess. Where that is large, so is the error likely to be."""
    evaluations: Indices

    @property
    def main_result(self) -> Array:
        """The features, by which a checkpoint's copy of this record is checked."""
        return self.features


class UnitTable(Protocol):
    """A table of each unit's derivatives at the original optimum. `taylor.UnitDerivatives` is one."""

    @property
    def table(self) -> Array:
        """The derivatives, with a row for each unit."""

    @property
    def curvature(self) -> Array:
        """The Hessian of the original data."""

    def fingerprinter(self) -> "Fingerprinter":
        """Make the fingerprinter that works from this table."""

    def sums(self, batch: Array) -> Array:
        """Add up the units' derivatives, with each resample's weights."""

    def without(self, units: Indices) -> Fingerprints:
        """Fingerprint the original data less each of these units in turn."""


class LearntSurrogate(Protocol):
    """An interpolant that stands in for each resample's objective. `surrogate.minima.Surrogate` is one."""

    @property
    def points(self) -> Array:
        """The points at which the objective was called, with a row for each."""

    @property
    def refit_calls(self) -> float:
        """About how many calls a refit would make without the surrogate."""


@dataclass(frozen=True)
class Fingerprinter:
    """A way to fingerprint the batches of one problem. Calling it on a batch gives that batch's fingerprints."""

    of: Callable[[Array], Fingerprints]
    """The function that takes a batch to its fingerprints."""
    cost: Cost
    units: UnitTable | None = None
    """The table of the units' derivatives, if the fingerprints are made from one."""
    project: Transform | None = None
    """A function from rows of guesses to their optima, if a guess beyond a bound stands for an optimum on it."""
    logliks: Callable[[Fingerprints], Array] | None = None
    """A function from fingerprints to the log-likelihoods at their guesses, if the fingerprints tell about those."""
    refine: Callable[[Array, Array], Fingerprints] | None = None
    """A function from a batch and its guesses to much better fingerprints, if as much work again can give those."""
    surrogate: LearntSurrogate | None = None
    """The surrogate whose optima are the guesses, if any. A `correction` is then about the size of a guess's error."""

    def __call__(self, batch: Array) -> Fingerprints:
        return self.of(batch)

    def optima(self, guess: Array) -> Array:
        """Return the optima that some guesses stand for: the guesses themselves, unless `project` moves them."""
        return guess if self.project is None else self.project(guess)

    def usable(self, problem: "Problem", guess: Array) -> Mask:
        """Tell which guesses may be trusted, or be searched from. Without `project`, none on or beyond a bound may."""
        if self.project is None:
            return are_inside(problem, guess)
        return np.asarray(np.isfinite(guess).all(axis=1))


def points_as_params(points: Array, profiled: Array) -> Array:
    """Report the points themselves. This serves a model that is searched in the user's own parameters."""
    return points


@dataclass(frozen=True)
class Surface:
    """An objective known by its values alone, in the coordinates that the published methods search."""

    optimum: Array
    """The optimum of the original data."""
    naive: Array
    """The fixed start of the paper's naive method."""
    steps: Array
    """Each coordinate's step for finite differences, which is about a hundredth of a standard error."""
    bounds: Array
    """The bounds of the coordinates, as a row of lower ones and a row of upper ones."""
    cost: Cost
    """The cost of one evaluation."""
    bind: Callable[[Array], Evaluate]
    """A function that takes a batch, and returns the function that evaluates those resamples' objectives."""
    report: Callable[[Array, Array], Array] = points_as_params
    """A function from rows of points, and of the parameters profiled out there, to the user's parameters."""
    n_profiled: int = 0
    """The number of parameters that are profiled out."""
    mirror: Transform | None = None
    """A function from points to their mirror images within the bounds, if the bounds only choose among those."""

    def fold(self, points: Array) -> Array:
        """Bring some points within the bounds: to their mirror images if there are such, or else by clipping."""
        if self.mirror is not None:
            return self.mirror(points)
        lower, upper = self.bounds
        return np.clip(points, lower, upper)

    def on_bound(self, points: Array) -> Mask:
        """Tell which points have some coordinate on a bound, or very near one."""
        lower, upper = self.bounds
        distances = np.minimum(points - lower, upper - points)
        return np.any(distances < _ON_BOUND * self.steps, axis=1)


class Problem(Protocol):
    """One model's optimisation, for one kind of batch."""

    @property
    def estimate(self) -> Array:
        """The optimum of the original data."""

    @property
    def cost(self) -> Cost:
        """The cost of one refit."""

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Optimise each resample to convergence. A row's result must not depend on the other rows."""

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer fingerprints from derivatives up to `order` (None: the best at hand), or say why there are none."""

    def surface(self) -> Surface | Unavailable:
        """Offer the bare objective, or say why there is none."""

    def margins(self, params: Array) -> Array:
        """Return a column for each bound on the parameters: positive inside it, zero on it and negative beyond."""


def are_inside(problem: Problem, params: Array) -> Mask:
    """Tell which rows of parameters are finite, and strictly within the problem's bounds."""
    finite = np.isfinite(params).all(axis=1)
    within_bounds = (problem.margins(params) > 0).all(axis=1)
    return np.asarray(finite & within_bounds)


@runtime_checkable
class Searched(Protocol):
    """A problem whose refits are local searches, and so may miss a better optimum."""

    def with_multistart(self) -> Problem | None:
        """Return the same problem with every resample searched from several starts, or None if they are already."""


def with_multistart(problem: Problem) -> Problem | None:
    """Return the problem with every resample searched from several starts, or None if it has no wider search."""
    return problem.with_multistart() if isinstance(problem, Searched) else None


@runtime_checkable
class ToleratesStrayModes(Protocol):
    """A problem for which a rare second mode is no reason to search every resample from several starts."""

    @property
    def stray_modes(self) -> float:
        """The share of the resamples in which a second mode is tolerated."""


def stray_modes(problem: Problem) -> float:
    """Return the share of resamples whose own further searches may find a second mode before all are searched."""
    return float(problem.stray_modes) if isinstance(problem, ToleratesStrayModes) else 0.0


@runtime_checkable
class MayBeBuiltIn(Protocol):
    """A problem that tells whose objective it has."""

    @property
    def is_built_in(self) -> bool:
        """Whether the objective is one of this package's own."""


def is_built_in(problem: Problem) -> bool:
    """Tell whether the objective is one of this package's own, and not a user's function or another package's."""
    return isinstance(problem, MayBeBuiltIn) and bool(problem.is_built_in)


@runtime_checkable
class Likelihood(Protocol):
    """A problem whose objective is a likelihood."""

    def logliks(self, batch: Array, params: Array) -> Array:
        """Return each resample's log-likelihood at its row of `params`, up to a term that depends on the data alone."""

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Return each resample's covariance matrix of the parameters, and the evaluations that each took.

        The first is resamples x parameters x parameters. It is NaN for a parameter with no standard error.
        """


@dataclass(frozen=True)
class Draws:
    """Resamples that can be produced again, in any order."""

    n_resamples: int
    width: int
    """The length of a batch's rows."""
    take: Callable[[Indices], Array]
    """A function that takes the numbers of some resamples, and returns their batch."""
    counts_key: np.uint64 | None = None
    """The key of the resamples' random stream, if they are the case bootstrap's counts."""
