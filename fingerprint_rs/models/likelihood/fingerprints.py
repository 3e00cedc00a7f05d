"""Fingerprints of a user's likelihood: from a table of each unit's derivatives, or by differences on each resample."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core.arrays import Array
from ...core.checks import quietly
from ...engine.protocol import Cost, Fingerprinter, Fingerprints
from ...engine.taylor import UnitDerivatives, affordable_order, best_order, expand
from ...optimise import differences
from ...optimise import tolerances as tol
from ...optimise.coordinates import Chart
from ...optimise.differences import symmetric, table_width
from ...optimise.objective import Objective
from .original import Survey

# A third would cancel the third derivative, and a half turns an exponential's rate into its logarithm.
_BEND = 0.4


def call_cost(survey: Survey) -> float:
    """Nanoseconds for one call. A user's own function may be as slow as anything, so it is presumed to be slow."""
    return (1e6 if survey.source.weighted is None else 3e4) + 20 * len(survey.source.sample.data)


def _report(chart: Chart, centre: Array, bends: Array, steps: Array) -> Array:
    """The parameters at `steps` along axes that are bent as (exp(bend * step) - 1) / bend."""
    bent = np.expm1(np.clip(bends * steps, -30, 30)) / np.where(bends == 0, 1, bends)
    return chart.theta(centre + np.where(bends == 0, steps, bent))


def _bends(survey: Survey, centre: Array, step: float) -> Array:
    """Bend each axis against its third derivative, as a logarithm does for a scale. The fourth then shrinks too."""
    objective, chart = survey.source.objective(None, survey.scale), survey.optimum.chart
    values = [
        [chart.value(objective, centre + m * step * axis) for m in (2, 1, -1, -2)] for axis in np.eye(len(centre))
    ]
    return np.clip(np.nan_to_num(np.array(values) @ [0.5, -1, 1, -0.5] * (-_BEND / step**3)), -0.3, 0.3)


@dataclass(frozen=True)
class UnitTable:
    """Each unit's derivatives along the chart's bent axes, at the original optimum or as near as the bounds allow."""

    survey: Survey
    centre: Array
    bends: Array
    derivatives: Array
    """Units x `derivative_indices`."""
    terms: Array
    """Each unit's objective at the original optimum."""

    @classmethod
    def measure(cls, survey: Survey) -> "UnitTable | None":
        """None unless the likelihood is a smooth sum over units."""
        optimum, source = survey.optimum, survey.source
        if not source.additive or optimum.precision is None or survey.rivals:
            return None
        chart, terms, k = optimum.chart, source.unit_terms(), len(optimum.hessian)
        order = affordable_order(len(source.sample.units), k, best_order(k))
        step = min(optimum.precision.curvature_step, np.min(chart.box[1] - chart.box[0]) / 4.4)
        centre = chart.inside(np.zeros(k), 2.2 * step)
        bends = _bends(survey, centre, step) * (centre == 0)
        table = np.empty((table_width(k, order), len(source.sample.units)))
        columns = differences.central(lambda u: terms(_report(chart, centre, bends, u)), np.zeros(k), order, step)
        try:
            for row, values in zip(table, columns, strict=True):
                row[:] = values / survey.scale
        except Exception:  # The function is undefined this near the optimum.
            return None
        return cls(survey, centre, bends, table.T, terms(chart.centre)) if np.isfinite(table).all() else None

    def hessian(self, weights: Array) -> Array | None:
        """A resample's, along the straight axes."""
        k = len(self.centre)
        sums = weights @ self.derivatives[:, : table_width(k, 2)]
        return symmetric(sums[k:], k) - np.diag(self.bends * sums[:k]) if len(sums) > k else None

    def fingerprinter(self, order: int | None) -> Fingerprinter:
        optimum, k = self.survey.optimum, len(self.centre)
        table = self.derivatives[:, : table_width(k, order or 3)]
        report = partial(_report, optimum.chart, self.centre, self.bends)
        taylor = UnitDerivatives(table, optimum.hessian, np.zeros(k), report).fingerprinter()
        if self.survey.source.weighted is not None:
            return taylor
        cost = Cost(call_cost(self.survey) + taylor.cost.nanoseconds, compiled=False)
        return replace(taylor, of=partial(self._confirmed, taylor), cost=cost)

    def _confirmed(self, taylor: Fingerprinter, batch: Array) -> Fingerprints:
        """Call the function once on each resample, so that none is predicted on which it fails or does not add up."""
        prints, survey = taylor(batch), self.survey
        with quietly():
            totals = np.array([_unless_warned(survey.source.objective(each), survey) for each in batch])
        prints.guess[~survey.source.adds_up(totals, batch, self.terms)] = np.nan
        return replace(prints, evaluations=prints.evaluations + 1)


def _unless_warned(objective: Objective, survey: Survey) -> float:
    value = objective(survey.optimum.chart.centre)
    return np.nan if objective.remark else value


def black_box_fingerprinter(survey: Survey, order: int) -> Fingerprinter:
    """Forward differences on each resample. The objective's value is a feature too."""
    optimum, chart, k = survey.optimum, survey.optimum.chart, len(survey.start)
    assert optimum.precision is not None
    step = max(optimum.precision.step, tol.DIFFERENCE_STEP * (order - 1))
    centre = chart.inside(np.zeros(k), 2 * step)

    def measure(weights: Array) -> list[float]:
        """The evaluations, the value and the derivatives."""
        objective = survey.source.objective(weights, survey.scale)
        if order == 1 and (gradient := objective.gradient(chart.theta(centre))) is not None:
            value, derivatives = chart.value(objective, centre), gradient @ chart.basis
        else:
            value, derivatives = differences.forward(partial(chart.value, objective), centre, np.full(k, step), order)
            derivatives[:k] -= step * np.diag(optimum.hessian) / 2
        usable = np.isfinite(value + derivatives.sum()) and not objective.remark
        usable = usable and not unchanged_by(objective, chart, centre, value, derivatives[:k])
        return [objective.evaluations, *np.where(usable, [value, *derivatives], np.nan)]

    def of(batch: Array) -> Fingerprints:
        with quietly():
            found = np.array(list(map(measure, batch)))
        prints = expand(found[:, 2:], optimum.hessian, partial(_report, chart, centre, np.zeros(k)))
        return replace(
            prints, features=np.hstack([prints.features, found[:, 1:2]]), evaluations=found[:, 0].astype(np.int64)
        )

    return Fingerprinter(of, Cost((1 + table_width(k, order)) * call_cost(survey), compiled=False))


def unchanged_by(objective: Objective, chart: Chart, x: Array, value: float, gradient: Array) -> bool:
    """Whether some parameter has no slope, and no upward curve either.

    That is so for the coefficient of a factor level which the resample lacks, and at a saddle point of symmetry.
    """
    lengths = np.linalg.norm(chart.inverse, axis=0)
    for j in np.flatnonzero(np.abs(gradient @ chart.inverse) < 1e-3 * lengths):
        move = chart.inverse[:, j] / lengths[j] * 0.1
        probe = chart.value(objective, x + move)
        if (probe if probe < np.inf else chart.value(objective, x - move)) < value + 2e-4:
            return True
    return False
