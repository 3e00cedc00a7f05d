"""A user's likelihood as the engine sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Array, Indices
from ...core.checks import quietly
from ...engine.convergence import best_optima
from ...engine.protocol import Cost, Evaluate, Fingerprinter, Fits, Surface
from .fingerprints import UnitTable, black_box_fingerprinter, call_cost
from .original import Survey, lead
from .search import Searches


@dataclass(frozen=True)
class LikelihoodProblem:
    survey: Survey
    table: UnitTable | None
    wide: bool = False
    """Whether every resample is searched from all the other starts."""

    @property
    def estimate(self) -> Array:
        return self.survey.optimum.chart.centre

    @property
    def cost(self) -> Cost:
        return Cost(3 * (len(self.estimate) + 1) * call_cost(self.survey), compiled=False)

    def refit(self, batch: Array, starts: Array) -> Fits:
        searches = Searches(self.survey, self.table, batch)
        with quietly():
            stops = searches.first(starts, self.wide)
            before = stops.values.copy()
            stops, second_mode = best_optima(stops, searches.again, replace(self.survey.surroundings, wide=self.wide))
        if self.survey.rivals:  # Those modes are searched already, so only a better one is news.
            second_mode &= stops.values < before - lead(self.survey.optimum)
        params = np.where(stops.converged[:, None], stops.points, np.nan)
        return Fits(
            params, stops.statuses(searches.remarks), stops.evaluations, second_mode | searches.moved | searches.kinked
        )

    def widened(self) -> "LikelihoodProblem | None":
        return None if self.wide or self.survey.one_mode else replace(self, wide=True)

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        if self.survey.rivals:
            return "the likelihood has a second mode that some resamples may prefer"
        if self.survey.optimum.inner is not None:
            return "the maximum is on the edge of the support, where derivatives say little"
        if self.survey.optimum.precision is None:
            return "the likelihood has a kink or is noisy, so its derivatives say little"
        if self.table is not None:
            return self.table.fingerprinter(order)
        return black_box_fingerprinter(self.survey, order or 1)

    def surface(self) -> Surface:
        chart = self.survey.optimum.chart
        steps = 0.01 / np.linalg.norm(chart.inverse, axis=0)
        cost = Cost(call_cost(self.survey), compiled=False)
        return Surface(self.estimate, self.survey.start, steps, chart.bounds, cost, self._bind)

    def _bind(self, batch: Array) -> Evaluate:
        objectives = [self.survey.source.objective(weights) for weights in batch]

        def evaluate(rows: Indices, points: Array) -> Array:
            with quietly():
                return np.array([[objectives[row](point)] for row, point in zip(rows, points, strict=True)])

        return evaluate

    def on_data(self, decode: Callable[[Array], Any]) -> "LikelihoodProblem":
        """The problem for batches whose rows stand for any data sets."""
        source = replace(self.survey.source, decode=decode, additive=False, weighted=None)
        return LikelihoodProblem(replace(self.survey, source=source), None)

    def logliks(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        points = np.where(np.isnan(params), self.estimate, params)
        return -self._bind(batch)(np.arange(len(batch)), points)[:, 0], np.ones(len(batch), dtype=np.intp)

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """From the observed information. There is none at a kink."""
        found, k = self.survey, params.shape[1]
        chart, precision = found.optimum.chart, found.optimum.precision
        covariances, evaluations = np.full((len(batch), k, k), np.nan), np.zeros(len(batch), dtype=np.intp)
        if precision is None:
            return covariances, evaluations
        with quietly():
            for row, theta in enumerate(np.where(np.isnan(params), self.estimate, params)):
                objective = found.source.objective(batch[row], found.scale)
                hessian = chart.hessian(objective, chart.x(theta), precision.curvature_step)
                if np.isfinite(hessian).all():
                    inverse = np.linalg.pinv(hessian, 1e-7, hermitian=True)
                    covariances[row] = chart.basis @ inverse @ chart.basis.T / found.scale
                evaluations[row] = objective.evaluations
        return covariances, evaluations

    def margins(self, params: Array) -> Array:
        lower, upper = self.survey.optimum.chart.bounds
        return np.hstack([params - lower, upper - params])[:, np.isfinite([*lower, *upper])]
