"""The bootstrap-t's pivots, (replicate - estimate) / the replicate's own standard error, as columns of a problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.arrays import Array, Indices, Mask
from ..core.columns import standard_deviations
from ..engine.protocol import Cost, Fingerprinter, Likelihood, Problem
from ..engine.workers import block_size, even_blocks
from ..engine.wrappers import Decoded, Extended
from ..schemes.plan import Plan

N_INNER = 100
FEWEST_TO_PREDICT = 25
"""With fewer nested resamples than this, one poor guess can halve a standard error, so every pivot is refitted."""


def delta_method(statistics: Callable[[Array], Array], params: Array, covariances: Array, steps: Array) -> Array:
    """Rows of standard errors. It is NaN for a statistic that depends on a parameter which has none."""
    (n, k), moves = params.shape, np.diag(steps)
    ahead, behind = (
        statistics((params[:, None, :] + move).reshape(-1, k)).reshape(n, k, -1) for move in (moves, -moves)
    )
    with np.errstate(invalid="ignore"):
        slopes = np.nan_to_num(ahead - behind) / (2 * steps[:, None])
        variances = np.einsum("nis,nij,njs->ns", slopes, np.nan_to_num(covariances), slopes, optimize=True)
        lacking = (np.isnan(np.einsum("nii->ni", covariances))[:, :, None] & (slopes != 0)).any(axis=1)
        return np.where(lacking, np.nan, np.sqrt(variances))


@dataclass(frozen=True)
class Pivots:
    """Batches hold the resamples' numbers."""

    problem: Problem
    plan: Plan
    statistics: Callable[[Array], Array]
    compiled: bool
    """Whether `statistics` may run in threads."""
    errors: Array
    """The estimates' standard errors, ..."""
    from_model: Mask
    """... which come from the model for these statistics, ..."""
    nested: Mask
    """... and from a bootstrap for these."""
    steps: Array
    n_inner: int

    def extended(self) -> Extended:
        inner, draws = self.problem.cost, self.plan.draws
        cost = Cost(inner.nanoseconds * (1 + self.n_inner * self.nested.any()), inner.compiled and self.compiled)
        numbered = Decoded(self.problem, lambda batch: draws.take(batch[:, 0].astype(np.intp)), draws.width)
        found = self.problem.fingerprinter(None) if self.nested.any() else ""
        rough = partial(self._pivots, None if isinstance(found, str) else found, False)
        return Extended(numbered, partial(self._pivots, None, True), np.zeros(len(self.errors)), cost, rough)

    def _pivots(self, rough: Fingerprinter | None, exact: bool, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Unless `exact`, nested resamples are only fingerprinted, and model standard errors are the original's."""
        numbers, errors = batch[:, 0].astype(np.intp), np.tile(self.errors, (len(batch), 1))
        evaluations, size = np.zeros(len(batch), dtype=np.intp), block_size(self.plan.draws.width)
        slips = np.ones(len(batch))
        for rows in (slice(first, first + size) for first in range(0, len(batch), size)):
            resamples = self.plan.draws.take(numbers[rows])
            if exact and self.from_model.any():
                assert isinstance(self.problem, Likelihood)
                covariances, evaluations[rows] = self.problem.covariances(resamples, params[rows])
                found = delta_method(self.statistics, params[rows], covariances, self.steps)
                errors[rows, self.from_model] = found[:, self.from_model]
            for row, resample in enumerate(resamples if self.nested.any() and (exact or rough) else (), rows.start):
                spread, spent, slips[row] = self._nested_errors(rough, resample, params[row], numbers[row])
                errors[row, self.nested], evaluations[row] = spread[self.nested], evaluations[row] + spent
        with np.errstate(divide="ignore", invalid="ignore"):
            pivots = (self.statistics(params) - self.statistics(self.problem.estimate[None])) / errors
            pivots = np.where((self.from_model | self.nested) & (self.errors > 0), pivots, 0)
            # A slip in a small standard error moves a large pivot the most.
            strain = np.nan_to_num(np.abs(pivots) * self.errors / errors, posinf=0).max(axis=1) * slips
        return pivots if exact else np.column_stack([pivots, strain]), evaluations

    def _nested_errors(
        self, rough: Fingerprinter | None, resample: Array, params: Array, number: int
    ) -> tuple[Array, int, float]:
        """The statistics' SD over the resample's own resamples, the evaluations, and the typical strain of a guess."""
        assert self.plan.nested is not None
        start, found, spent = np.where(np.isnan(params), self.problem.estimate, params), [], 0
        squares = 0.0
        for block in even_blocks(self.n_inner, self.plan.draws.width):
            inner = self.plan.nested(resample, start, number * self.n_inner + block)
            optima, unknown = np.tile(start, (len(block), 1)), np.ones(len(block), dtype=bool)
            if rough:
                prints = rough(inner)
                unknown = ~np.isfinite(prints.guess.sum(axis=1)) | ~(self.problem.margins(prints.guess) > 0).all(axis=1)
                optima[~unknown], spent = prints.guess[~unknown], spent + int(prints.evaluations.sum())
                squares += np.sum(prints.strain[~unknown] ** 2)
            if unknown.any():
                fits = self.problem.refit(inner[unknown], optima[unknown])
                optima[unknown], spent = fits.params, spent + int(fits.evaluations.sum())
            found.append(optima)
        return standard_deviations(self.statistics(np.vstack(found))), spent, math.sqrt(squares / self.n_inner) or 1.0
