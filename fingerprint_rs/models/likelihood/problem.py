"""A user's likelihood as the engine sees it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core import Array, Function, Indices, dense, quietly, tolerances as tol
from ...engine.convergence import best_optima
from ...engine.outcomes import Unavailable
from ...engine.pilot import PilotSample
from ...engine.protocol import Cost, Evaluate, Fingerprinter, Fits, Surface
from ...engine.surrogate.design import learn
from ...engine.surrogate.minima import Surrogate
from ...optimise.objective import box_margins
from .black_box import black_box_fingerprinter
from .fingerprints import UnitTable, call_cost
from .original import OriginalFit, lead
from .sandwich import Sandwich
from .search import Searches
from .sums import unit_sums


@dataclass(frozen=True)
class LikelihoodProblem:
    original: OriginalFit
    table: UnitTable | None
    sandwich: Sandwich
    multistart: bool = False
    """Whether every resample is searched from all the other starts."""
    audited: bool = False
    """Enough resamples were seen to be sums of their units' terms that each need not be called to show it."""
    surrogate: Surrogate | None = None

    @property
    def estimate(self) -> Array:
        return self.original.coords.centre

    @property
    def cost(self) -> Cost:
        overhead = 0.0 if self.surrogate is None else self.surrogate.cost.overhead
        steps = 3 if self.surrogate is None else 1.5
        return Cost(steps * (len(self.estimate) + 1) * call_cost(self.original), compiled=False, overhead=overhead)

    def refit(self, batch: Array, starts: Array) -> Fits:
        searches = Searches(self.original, self.table, batch)
        starts = np.where(self.original.stand_ins.are_limits(starts)[:, None], self.estimate, starts)
        with quietly():
            advice = None if self.surrogate is None else self.surrogate.advice(batch, starts)
            optima = searches.first(starts, self.multistart, advice)
            before = optima.values.copy()
            restarts = replace(self.original.restarts, multistart=self.multistart)
            optima, second_mode = best_optima(optima, searches.again, restarts)
            second_mode &= ~searches.keep_limits(optima)
        if self.original.other_modes:  # Those modes are searched already, so only a better one is news.
            second_mode &= optima.values < before - lead(self.original.optimum)
        return optima.fits(np.asarray, second_mode | searches.moved | searches.kinked, searches.warnings)

    def with_multistart(self) -> "LikelihoodProblem | None":
        return None if self.multistart or self.original.one_mode else replace(self, multistart=True)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        if self.original.other_modes:
            return Unavailable("the likelihood has a second mode that some resamples may prefer")
        if self.original.optimum.inner is not None:
            return Unavailable("the maximum is on the edge of the support, where derivatives say little")
        if self.original.optimum.precision is None:
            return Unavailable("the likelihood has a kink or is noisy, so its derivatives say little")
        if self.table is None:
            return black_box_fingerprinter(self.original, order or 1)
        if self.surrogate is None or order is not None:
            return self.table.fingerprinter(order, confirm=not self.audited)
        return self.surrogate.fingerprinter() if self.audited else self.table.confirming(self.surrogate.fingerprinter())

    def prepared(self, pilot: PilotSample) -> "LikelihoodProblem":
        if self.table is None or self.audited or self.surrogate is not None:
            return self
        surrogate = learn(unit_sums(self.original), pilot, partial(self.table.fingerprinter, None, confirm=False))
        return replace(self, audited=self.table.passes_audit(pilot), surrogate=surrogate)

    def surface(self) -> Surface:
        coords = self.original.coords
        steps = tol.COARSE_STEP * coords.conditional_spread
        cost = Cost(call_cost(self.original), compiled=False)
        return Surface(self.estimate, self.original.start, steps, coords.bounds, cost, self._bind)

    def _bind(self, batch: Array) -> Evaluate:
        objectives = [self.original.likelihood.objective(weights) for weights in batch]

        def evaluate(rows: Indices, points: Array) -> Array:
            with quietly():
                return np.array([[objectives[row](point)] for row, point in zip(rows, points, strict=True)])

        return evaluate

    def on_data(self, decode: Function, **changes: Any) -> "LikelihoodProblem":
        """The problem for batches whose rows stand for any data sets."""
        likelihood = replace(self.original.likelihood, decode=decode, additive=False, weighted=None, **changes)
        return LikelihoodProblem(replace(self.original, likelihood=likelihood), None, self.sandwich)

    def logliks(self, batch: Array, params: Array) -> Array:
        return -self._bind(batch)(np.arange(len(batch)), self._attaining(params))[:, 0]

    def finite_points(self, params: Array) -> Array:
        return self.original.stand_ins.points(params)

    def _attaining(self, params: Array) -> Array:
        """Rows of optima, as points at which the likelihood has its optimal value."""
        return np.where(np.isnan(params), self.estimate, self.finite_points(params))

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """From the observed information, or the sandwich if the fit's is. There is none at a kink."""
        found, k = self.original, params.shape[1]
        coords, precision = found.coords, found.optimum.precision
        covariances, evaluations = np.full((len(batch), k, k), np.nan), np.zeros(len(batch), dtype=np.intp)
        is_sandwich = self.sandwich.covariance is not None
        if precision is None or (is_sandwich and not self.sandwich.original.likelihood.additive):
            return covariances, evaluations
        with quietly():
            for row, theta in enumerate(self._attaining(params)):
                objective = found.objective(batch[row])
                hessian = coords.hessian(objective, coords.x(theta), precision.curvature_step)
                evaluations[row] = objective.evaluations
                if not np.isfinite(hessian).all():
                    continue
                inverse = dense(np.linalg.pinv(hessian, tol.RANK, hermitian=True))
                if is_sandwich:
                    terms, weights = found.likelihood.resample_terms(batch[row])
                    scores = self.sandwich.scores(terms, coords.x(theta))
                    covariances[row] = self.sandwich.between(inverse, scores, weights)
                    evaluations[row] += 2 * k
                else:
                    covariances[row] = coords.basis @ inverse @ coords.basis.T / found.scale
        return covariances, evaluations

    def margins(self, params: Array) -> Array:
        return box_margins(params, self.original.coords.bounds)
