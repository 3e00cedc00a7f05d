"""What a data set tells of its parameters, in a form that can be solved for them. `inference.inversion` does that."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core import Array, Transform
from ..engine.protocol import Cost, Problem
from .capabilities import Unsuited
from .regression.rates import WithRate
from .stand_ins import HoldsStandIns

Pilot = Callable[[], Iterator[Array]]
"""It gives the same batches each time, all simulated from the fit."""


@dataclass(frozen=True)
class Estimator:
    """It works in coordinates that have no bounds, and in which an estimate is about the truth plus noise."""

    of: Transform
    """From a batch to rows of coordinates. A row is NaN if it tells nothing."""
    estimate: Array
    """Those of the original fit."""
    nearest: Callable[[Array], tuple[Array, Array]]
    """From rows of coordinates to the nearest that the model allows, and their parameters. NaN if that is unknown."""
    cost: Cost


def by_refits(problem: Problem, pilot: Pilot) -> tuple[Estimator, Array]:
    """The coordinates are the parameters. It comes with what it makes of the `pilot`'s batches."""
    if not np.isfinite(problem.estimate).all() or (problem.margins(problem.estimate[None]) <= 0).any():
        raise Unsuited("the fit is on a bound")
    # Where every row is a peak, so is every simulated one, and the rate is no coordinate.
    k = len(problem.estimate) - (isinstance(problem, WithRate) and problem.rate == 1)
    estimate, allowed = problem.estimate[:k], partial(_if_allowed, problem)
    estimator = Estimator(partial(_optima, problem, k), estimate, allowed, problem.cost)
    return estimator, np.vstack([estimator.of(batch) for batch in pilot()])


def _optima(problem: Problem, k: int, batch: Array) -> Array:
    """One at infinity counts as a point on the way there, which tells the solver in which direction it misses."""
    params = problem.refit(batch, np.tile(problem.estimate, (len(batch), 1))).params
    return (problem.finite_points(params) if isinstance(problem, HoldsStandIns) else params)[:, :k]


def _if_allowed(problem: Problem, coordinates: Array) -> tuple[Array, Array]:
    params = np.hstack([coordinates, np.tile(problem.estimate[coordinates.shape[1] :], (len(coordinates), 1))])
    return coordinates, np.where((problem.margins(params) >= 0).all(axis=1, keepdims=True), params, np.nan)
