"""What a data set tells of its parameters, in a form that can be solved for them. `inference.inversion` does that."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core import Array, Indices, Record, Transform, joined
from ..engine.protocol import Cost, Fingerprinter, Problem, are_inside
from ..engine.workers import even_blocks
from .capabilities import Unsuited
from .likelihood.problem import LikelihoodProblem
from .regression.rates import WithRate
from .stand_ins import HoldsStandIns

Simulate = Callable[[Array, Indices], Array]
"""From rows of true parameters, and a resample's number for each, to a row for each of their simulations."""

_PILOT, _PILOT_EACH = 60, 10  # Simulations that measure the estimates' spread: so many, and more for each parameter.
_NEAR = 2.5  # Standard errors.


@dataclass(frozen=True)
class Simulations:
    """Data sets from any parameters. Each resample has the same random numbers whatever those are."""

    batch: Simulate
    width: int
    """The length of a batch's rows."""
    uniforms: Callable[[Indices, int], Array]
    """From the numbers of some resamples and a count, to that many uniform numbers for each."""


@dataclass(frozen=True)
class Estimates:
    """Each array has one row for each simulation."""

    coordinates: Array
    """A row is NaN if it tells nothing."""
    evaluations: Indices


Outcomes = Callable[[Indices, Array], Record]
"""From places among some resamples, and a row of true parameters for each, to what their simulations give."""


@dataclass(frozen=True)
class Estimator:
    """It works in coordinates that have no bounds, and in which an estimate is about the truth plus noise."""

    of: Callable[[Indices], Outcomes[Estimates]]
    """From the numbers of some resamples. It may do some work once for all the truths that will be tried."""
    estimate: Array
    """Those of the original fit."""
    pilot: Estimates
    """Of some simulations from the fit."""
    nearest: Callable[[Array], tuple[Array, Array]]
    """From rows of coordinates to the nearest that the model allows, and their parameters. NaN if that is unknown."""
    cost: Cost
    width: int
    """About how many numbers one simulation holds."""
    coordinates: Transform | None
    """From rows of parameters. It is given if every truth's simulation is made as the parametric bootstrap's are."""


def at_the_fit(of: Callable[[Indices], Outcomes[Record]], estimate: Array, width: int) -> list[Record]:
    """The pilot, in blocks: the first few resamples, simulated from the `estimate`."""
    blocks = even_blocks(_PILOT + _PILOT_EACH * len(estimate), width)
    return [of(numbers)(np.arange(len(numbers)), np.tile(estimate, (len(numbers), 1))) for numbers in blocks]


def by_refits(problem: Problem, simulations: Simulations) -> Estimator:
    """Each simulation is refitted, and the coordinates are the parameters.

    A user's likelihood is dear, so one Newton step from the fit stands for a refit that would end near it.
    """
    if not np.isfinite(problem.estimate).all() or (problem.margins(problem.estimate[None]) <= 0).any():
        raise Unsuited("the fit is on a bound")
    # Where every row is a peak, so is every simulated one, and the rate is no coordinate.
    k = len(problem.estimate) - (isinstance(problem, WithRate) and problem.rate == 1)
    coordinates = partial(_coordinates, problem, k)

    scoring = problem.fingerprinter(1) if isinstance(problem, LikelihoodProblem) else None

    def optima(numbers: Indices, places: Indices, params: Array) -> Estimates:
        batch = simulations.batch(params, numbers[places])
        found, evaluations = np.tile(problem.estimate, (len(batch), 1)), np.zeros(len(batch), np.intp)
        far = np.ones(len(batch), dtype=bool)
        if isinstance(scoring, Fingerprinter):
            stepped = scoring(batch)
            far = ~((np.linalg.norm(stepped.features[:, :k], axis=1) < _NEAR) & are_inside(problem, stepped.guess))
            found[~far], evaluations = stepped.guess[~far], stepped.evaluations
        if far.any():
            fits = problem.refit(batch[far], found[far])
            found[far] = fits.params
            evaluations[far] += fits.evaluations
        return Estimates(coordinates(found), evaluations)

    def of(numbers: Indices) -> Outcomes[Estimates]:
        return partial(optima, numbers)

    pilot = joined(at_the_fit(of, problem.estimate, simulations.width))
    nearest = partial(_if_allowed, problem)
    return Estimator(of, problem.estimate[:k], pilot, nearest, problem.cost, simulations.width, coordinates)


def _coordinates(problem: Problem, k: int, params: Array) -> Array:
    """An optimum at infinity counts as a point on the way there, which tells in which direction it misses."""
    return (problem.finite_points(params) if isinstance(problem, HoldsStandIns) else params)[:, :k]


def _if_allowed(problem: Problem, coordinates: Array) -> tuple[Array, Array]:
    params = np.hstack([coordinates, np.tile(problem.estimate[coordinates.shape[1] :], (len(coordinates), 1))])
    return coordinates, np.where((problem.margins(params) >= 0).all(axis=1, keepdims=True), params, np.nan)
