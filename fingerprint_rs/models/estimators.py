"""How a model estimates its parameters from simulated data, in the form that a calibrated interval needs.

That interval turns the parametric bootstrap round. Each resample has a *number*, which fixes its random numbers.
`inference.inversion` then seeks the *truth*, a row of parameters, from which those random numbers simulate data that
gives the original estimate. To do so it asks an `Estimator` for the estimates at many truths.

A *batch* is an array with one simulated data set in each row, and a `Problem` refits the model to a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from ..core import Array, Indices, Record, Transform, joined
from ..engine.protocol import Cost, Fingerprinter, Problem, are_inside
from ..engine.workers import even_blocks
from .capabilities import Unsuited
from .stand_ins import HoldsStandIns

Simulate = Callable[[Array, Indices], Array]
"""A function from rows of true parameters, and a resample's number for each, to the batch that they simulate."""
Outcomes = Callable[[Indices, Array], Record]
"""A function that belongs to a list of resamples. It takes places in that list and a truth for each place, and returns
what their simulations give, such as `Estimates`."""

_SIMULATIONS_AT_THE_FIT = 60
"""The basic number of simulations from the fit, on which the spread of the estimates is measured."""
_SIMULATIONS_PER_PARAMETER = 10
"""The number of simulations from the fit that each parameter adds to the basic number."""

_LONGEST_TRUSTED_STEP = 2.5
"""A Newton step from the fit stands for a refit only if it is shorter than this many standard errors."""


@runtime_checkable
class _HasRate(Protocol):
    """The problem of a model of peaks over a threshold. Its last parameter is the rate."""

    @property
    def rate(self) -> float:
        """Give the share of the original rows that are peaks."""


@runtime_checkable
class _OffersNewtonStep(Protocol):
    """The problem of a user's likelihood, whose refits are dear enough to be worth avoiding."""

    def newton_step(self) -> Fingerprinter | None:
        """Give the fingerprinter whose guess is one Newton step from the fit, or None if there is none."""


@dataclass(frozen=True)
class Simulations:
    """A source of data sets at any truth. Each resample has the same random numbers whatever the truth is."""

    batch: Simulate
    """The function that simulates some resamples, each from its own truth."""
    width: int
    """The length of a batch's rows."""
    uniforms: Callable[[Indices, int], Array]
    """The function from some resamples' numbers and a count to that many uniform numbers for each resample."""


@dataclass(frozen=True)
class Estimates:
    """What some simulated data sets tell of their parameters. Each array has one row for each data set."""

    coordinates: Array
    """The estimates, in their `Estimator`'s coordinates. A row is NaN if the data set tells nothing."""
    evaluations: Indices
    """The number of calls of the objective that each estimate took."""


@dataclass(frozen=True)
class Estimator:
    """A way to estimate the parameters of simulated data sets.

    It works in *coordinates*: a version of the parameters in which an estimate is about the truth plus noise. They may
    go beyond the bounds of the model.
    """

    of: Callable[[Indices], Outcomes[Estimates]]
    """This function takes the numbers of some resamples, and returns the function that gives their estimates at any
    truths. It may do some work once for all the truths that will be tried."""
    estimate: Array
    """The coordinates of the original fit."""
    from_the_fit: Estimates
    """The estimates of the simulations that `at_the_fit` makes, which show how widely estimates spread."""
    nearest: Callable[[Array], tuple[Array, Array]]
    """This function takes rows of coordinates, and returns the nearest that the model allows and their parameters. The
    parameters are NaN where that nearest point is unknown."""
    cost: Cost
    """The cost of one simulation and its estimate."""
    width: int
    """The rough count of the numbers that one simulation holds."""
    coordinates: Transform | None
    """The function from rows of parameters to their coordinates. It is None unless the data sets are simulated as the
    parametric bootstrap's are, so that the bootstrap's replicates tell their estimates at the fit."""


def at_the_fit(outcomes_of: Callable[[Indices], Outcomes[Record]], estimate: Array, width: int) -> list[Record]:
    """Simulate the first few resamples with the `estimate` as their truth, and return their outcomes in blocks.

    `width` is how many numbers one simulation holds, which sets the size of the blocks.
    """
    n_simulations = _SIMULATIONS_AT_THE_FIT + _SIMULATIONS_PER_PARAMETER * len(estimate)
    blocks = []
    for numbers in even_blocks(n_simulations, width):
        outcomes = outcomes_of(numbers)
        every_place = np.arange(len(numbers))
        truths = np.tile(estimate, (len(numbers), 1))
        blocks.append(outcomes(every_place, truths))
    return blocks


def by_refits(problem: Problem, simulations: Simulations) -> Estimator:
    """Make the estimator that refits each simulation, and whose coordinates are simply the parameters.

    A user's likelihood is dear, so for that one Newton step from the fit stands for a refit that would end near it.
    """
    estimate = problem.estimate
    # A problem's margins tell how far some parameters are inside each of its bounds.
    is_inside_bounds = np.isfinite(estimate).all() and not (problem.margins(estimate[None]) <= 0).any()
    if not is_inside_bounds:
        raise Unsuited("the fit is on a bound")

    n_coordinates = len(estimate)
    if isinstance(problem, _HasRate) and problem.rate == 1:
        # Every row is a peak over the threshold, and so is every simulated one. Their rate, which is the last
        # parameter, is then no coordinate.
        n_coordinates -= 1

    newton_step = None
    if isinstance(problem, _OffersNewtonStep):
        newton_step = problem.newton_step()

    refits = _Refits(problem, simulations, n_coordinates, newton_step)
    blocks_from_the_fit = at_the_fit(refits.outcomes_of, estimate, simulations.width)
    return Estimator(
        of=refits.outcomes_of,
        estimate=estimate[:n_coordinates],
        from_the_fit=joined(blocks_from_the_fit),
        nearest=refits.nearest,
        cost=problem.cost,
        width=simulations.width,
        coordinates=refits.coordinates,
    )


@dataclass(frozen=True)
class _Refits:
    """The functions of the estimator that `by_refits` makes."""

    problem: Problem
    simulations: Simulations
    n_coordinates: int
    """The coordinates are the first so many parameters. Any other keeps its value at the fit."""
    newton_step: Fingerprinter | None
    """The fingerprinter, if any, that takes one Newton step from the fit for each data set of a batch. Its `guess` is
    where the step ends, and its first `features` are the step in standard errors."""

    def outcomes_of(self, numbers: Indices) -> Outcomes[Estimates]:
        """Make the function that gives the estimates of the resamples with these numbers, at any truths."""
        return partial(self._estimates, numbers)

    def _estimates(self, numbers: Indices, places: Indices, truths: Array) -> Estimates:
        """Simulate the resamples at some `places` among the `numbers`, each from its truth, and find their optima."""
        batch = self.simulations.batch(truths, numbers[places])
        optima = np.tile(self.problem.estimate, (len(batch), 1))  # A refit starts from here.
        evaluations = np.zeros(len(batch), dtype=np.intp)
        needs_refit = np.ones(len(batch), dtype=bool)
        if self.newton_step is not None:
            stepped = self.newton_step(batch)
            steps = stepped.features[:, : self.n_coordinates]
            step_lengths = np.linalg.norm(steps, axis=1)
            is_trusted = (step_lengths < _LONGEST_TRUSTED_STEP) & are_inside(self.problem, stepped.guess)
            optima[is_trusted] = stepped.guess[is_trusted]
            evaluations += stepped.evaluations
            needs_refit = ~is_trusted
        if needs_refit.any():
            fits = self.problem.refit(batch[needs_refit], optima[needs_refit])
            optima[needs_refit] = fits.params
            evaluations[needs_refit] += fits.evaluations
        return Estimates(self.coordinates(optima), evaluations)

    def coordinates(self, params: Array) -> Array:
        """Return the coordinates of rows of parameters.

        An optimum at infinity counts as a point on the way there, which still tells in which direction it misses.
        """
        if isinstance(self.problem, HoldsStandIns):
            params = self.problem.finite_points(params)
        return params[:, : self.n_coordinates]

    def nearest(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the coordinates unchanged, and their parameters. Those are NaN in a row that is beyond a bound."""
        held = np.tile(self.problem.estimate[self.n_coordinates :], (len(coordinates), 1))
        params = np.hstack([coordinates, held])
        is_allowed = (self.problem.margins(params) >= 0).all(axis=1, keepdims=True)
        return coordinates, np.where(is_allowed, params, np.nan)
