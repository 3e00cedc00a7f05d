"""Fingerprints of a likelihood that gives only its total, by differences on each resample.

A resample's *fingerprint* is the derivatives of its *objective*, the negative log-likelihood, at the original optimum.
A step of Newton's method from them is a *guess* at its own optimum. Points x are in coordinates whose unit is about one
standard error, `theta` is the parameters themselves, and `k` is their number. A *batch* has a row for each resample.
The original optimum's `differences` say what step can be trusted.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core import Array, Mask, dense, quietly, tolerances as tol
from ...engine.protocol import Cost, Fingerprinter, Fingerprints
from ...engine.taylor import expand
from ...optimise import differences, quasi_newton
from ...optimise.differences import table_width
from ...optimise.flatness import has_level_parameter
from ...optimise.objective import Objective
from .original import OriginalFit

# A second step must be shorter than this share of the first, or the steps do not shrink as they do near an optimum.
_LONGEST_SECOND_STEP = 0.6


def black_box_fingerprinter(original: OriginalFit, order: int) -> Fingerprinter:
    """Make fingerprints from forward differences of order 1 or 2. Those of order 1 can be refined by a second step."""
    precision = original.optimum.differences
    coords = original.coords
    step = precision.step if order == 1 else max(precision.step, tol.COARSE_STEP)
    room = 2 * step  # A second difference goes two steps from its centre.
    black_box = _BlackBox(original, order, step, centre=coords.inside(coords.origin, room))
    n_derivatives = table_width(len(coords.centre), order)
    n_calls = 1 + n_derivatives
    cost = Cost(n_calls * original.call_nanoseconds, compiled=False)
    return Fingerprinter(black_box.fingerprints, cost, refine=black_box.second_steps if order == 1 else None)


@dataclass(frozen=True)
class _BlackBox:
    """The fingerprinter that takes each resample's differences up to some `order`, over this `step`."""

    original: OriginalFit
    order: int
    step: float
    centre: Array
    """The point x at which the differences are taken: the optimum, or as near as leaves them room within the bounds."""

    def fingerprints(self, batch: Array) -> Fingerprints:
        """Take a batch's fingerprints. The objective's value is a feature too, and comes last.

        A resample whose differences cannot be trusted is given NaN for them.
        """
        values = np.full(len(batch), np.nan)
        derivatives = np.full((len(batch), table_width(len(self.centre), self.order)), np.nan)
        evaluations = np.zeros(len(batch), dtype=np.intp)
        with quietly():
            for row, resample in enumerate(batch):
                objective = self.original.objective(resample)
                value, row_derivatives = self._differentiate(objective)
                if self._can_be_trusted(objective, value, row_derivatives):
                    values[row] = value
                    derivatives[row] = row_derivatives
                evaluations[row] = objective.evaluations
        fingerprints = expand(derivatives, self.original.optimum.hessian, self._theta_after)
        features = np.hstack([fingerprints.features, values[:, None]])
        return replace(fingerprints, features=features, evaluations=evaluations)

    def _theta_after(self, steps: Array) -> Array:
        """Give the parameters after each row of steps in x from the centre."""
        return self.original.coords.theta(self.centre + steps)

    def _differentiate(self, objective: Objective) -> tuple[float, Array]:
        """Give one resample's value at the centre, and its derivatives, of which the first k are the gradient.

        Order 1 uses any analytic gradient.
        """
        coords = self.original.coords
        k = len(self.centre)
        analytic = objective.gradient(coords.theta(self.centre)) if self.order == 1 else None
        if analytic is not None:
            return coords.value(objective, self.centre), analytic @ coords.basis
        value_at = partial(coords.value, objective)
        value, derivatives = differences.forward(value_at, self.centre, np.full(k, self.step), self.order)
        # A forward difference is too large by half a step times the curvature, which is about the original data's.
        derivatives[:k] -= self.step * np.diag(self.original.optimum.hessian) / 2
        return value, derivatives

    def _can_be_trusted(self, objective: Objective, value: float, derivatives: Array) -> bool:
        """Tell whether a fingerprint is finite, came with no warning, and has a say about every parameter."""
        all_are_finite = np.isfinite(value) and np.isfinite(derivatives.sum())  # The sum rejects vast ones too.
        gave_warning = objective.remark is not None
        if not all_are_finite or gave_warning:
            return False
        gradient = derivatives[: len(self.centre)]
        return not has_level_parameter(objective, self.original.coords, self.centre, value, gradient)

    @quietly()
    def second_steps(self, batch: Array, guesses: Array) -> Fingerprints:
        """Improve each resample's guess by a step of BFGS. The features are the new points x.

        A row is NaN if its guess is only the original optimum, or if its second step cannot be trusted.
        """
        coords = self.original.coords
        points = np.full_like(guesses, np.nan)
        lengths = np.zeros(len(batch))
        evaluations = np.zeros(len(batch), dtype=np.intp)
        for row in np.flatnonzero(self._took_first_step(guesses)):
            objective = self.original.objective(batch[row])
            x = coords.x(guesses[row])
            step = self._second_step(objective, x)
            evaluations[row] = objective.evaluations
            if step is not None:
                points[row] = x + step
                lengths[row] = np.linalg.norm(step)
        return Fingerprints(features=points, guess=coords.theta(points), correction=lengths, evaluations=evaluations)

    def _took_first_step(self, guesses: Array) -> Mask:
        """Tell which guesses have left the original optimum. BFGS learns from that step, and cannot do without it.

        The engine leaves a resample at the original optimum if its fingerprint was of no use.
        """
        return np.asarray((guesses != self.original.coords.centre).any(axis=1))

    def _second_step(self, objective: Objective, x: Array) -> Array | None:
        """Give the step of BFGS from a guess `x`. Give None if it is too long, or the function fails or warns."""
        optimum = self.original.optimum
        coords = optimum.coords
        hessian = dense(optimum.hessian.copy())
        gradient = coords.gradient(objective, x, coords.value(objective, x), hessian, optimum.differences)
        if not np.isfinite(gradient).all() or objective.remark is not None:
            return None
        # The first step was Newton's with this Hessian, which tells what the gradient was at the centre.
        first_step = x - self.centre
        first_gradient = -(hessian @ first_step)
        quasi_newton.update(hessian, first_step, gradient - first_gradient)
        step = -dense(np.linalg.solve(hessian, gradient))
        has_shrunk = np.linalg.norm(step) < _LONGEST_SECOND_STEP * np.linalg.norm(first_step)
        return step if has_shrunk else None
