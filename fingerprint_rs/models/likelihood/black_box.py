"""Fingerprints of a likelihood that gives only its total, by differences on each resample."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Array, dense, quietly, tolerances as tol
from ...engine.protocol import Cost, Fingerprinter, Fingerprints
from ...engine.taylor import expand
from ...optimise import differences, quasi_newton
from ...optimise.coordinates import Coordinates
from ...optimise.differences import table_width
from ...optimise.objective import Objective
from .fingerprints import call_cost
from .original import OriginalFit

_LONGEST_SECOND_STEP = 0.6  # As a share of the first. Beyond it the steps do not shrink as they do near an optimum.


def black_box_fingerprinter(original: OriginalFit, order: int) -> Fingerprinter:
    """Forward differences on each resample. The objective's value is a feature too."""
    optimum, coords, k = original.optimum, original.coords, len(original.start)
    assert optimum.precision is not None
    step = max(optimum.precision.step, tol.COARSE_STEP * (order - 1))
    centre = coords.inside(np.zeros(k), 2 * step)

    def measure(weights: Array) -> list[float]:
        """The evaluations, the value and the derivatives."""
        objective = original.objective(weights)
        if order == 1 and (gradient := objective.gradient(coords.theta(centre))) is not None:
            value, derivatives = coords.value(objective, centre), gradient @ coords.basis
        else:
            value, derivatives = differences.forward(partial(coords.value, objective), centre, np.full(k, step), order)
            derivatives[:k] -= step * np.diag(optimum.hessian) / 2
        usable = np.isfinite(value + derivatives.sum()) and not objective.remark
        usable = usable and not unchanged_by(objective, coords, centre, value, derivatives[:k])
        return [objective.evaluations, *np.where(usable, [value, *derivatives], np.nan)]

    def of(batch: Array) -> Fingerprints:
        with quietly():
            found = np.array(list(map(measure, batch)))
        fingerprints = expand(found[:, 2:], optimum.hessian, lambda steps: coords.theta(centre + steps))
        features = np.hstack([fingerprints.features, found[:, 1:2]])
        return replace(fingerprints, features=features, evaluations=found[:, 0].astype(np.intp))

    cost = Cost((1 + table_width(k, order)) * call_cost(original), compiled=False)
    return Fingerprinter(of, cost, refine=partial(_second_steps, original, centre) if order == 1 else None)


@quietly()
def _second_steps(original: OriginalFit, centre: Array, batch: Array, guesses: Array) -> Fingerprints:
    """A step of BFGS from each guess, which was a step of Newton's method from `centre` with the original's Hessian."""
    optimum, coords = original.optimum, original.coords
    assert optimum.precision is not None
    points, lengths = np.full_like(guesses, np.nan), np.zeros(len(batch))
    evaluations = np.zeros(len(batch), dtype=np.intp)
    for row in np.flatnonzero((guesses != coords.centre).any(axis=1)):
        objective, x, hessian = original.objective(batch[row]), coords.x(guesses[row]), dense(optimum.hessian.copy())
        gradient = coords.gradient(objective, x, coords.value(objective, x), hessian, optimum.precision)
        evaluations[row] = objective.evaluations
        if np.isfinite(gradient).all() and not objective.remark:
            quasi_newton.update(hessian, x - centre, gradient + hessian @ (x - centre))
            step = -np.linalg.solve(hessian, gradient)
            if (length := np.linalg.norm(step)) < _LONGEST_SECOND_STEP * np.linalg.norm(x - centre):
                points[row], lengths[row] = x + step, length
    return Fingerprints(points, coords.theta(points), lengths, evaluations)


def unchanged_by(objective: Objective, coords: Coordinates, x: Array, value: float, gradient: Array) -> bool:
    """Whether some parameter has no slope, and no upward curve either.

    That is so for the coefficient of a factor level which the resample lacks, and at a saddle point of symmetry.
    """
    for move in 0.1 * coords.own_axes[np.abs(coords.own_axes @ gradient) < tol.CLEAR_CHANGE]:
        probe = coords.value(objective, x + move)
        if (probe if probe < np.inf else coords.value(objective, x - move)) < value + 2 * tol.SAME_VALUE:
            return True
    return False
