"""The bootstrap-t's pivots, (replicate - estimate) / the replicate's own standard error, as columns of a problem."""

import math
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..core import Array, Indices, Mask, Transform, limits, one_blas_thread, tolerances as tol, warn
from ..engine.columns import standard_deviations
from ..engine.outcomes import Unavailable
from ..engine.pilot import PilotSample, prepared
from ..engine.protocol import Cost, Draws, Fingerprinter, Likelihood, are_inside
from ..engine.run import Run
from ..engine.workers import block_size, even_blocks
from ..engine.wrappers import Decoded, Extended
from ..models.base import Model
from ..optimise import differences
from ..schemes.plan import Plan
from .statistics import Statistics

N_INNER = 100
FEWEST_TO_PREDICT = 25
"""With fewer nested resamples than this, one poor guess can halve a standard error, so every pivot is refitted."""


def difference_steps(estimate: Array, spreads: Array) -> Array:
    """Steps for `delta_method`: small beside each parameter's spread, and large beside its rounding."""
    steps = tol.GRADIENT_STEP * np.nan_to_num(spreads, posinf=0)
    return np.asarray(steps + tol.CANCELLED * np.abs(estimate) + tol.TINY)


def delta_method(statistics: Transform, params: Array, covariances: Array, steps: Array) -> Array:
    """Rows of standard errors. It is NaN for a statistic that depends on a parameter which has none."""
    n, k = params.shape
    with np.errstate(invalid="ignore"):
        changes = differences.first(
            lambda move: statistics((params[:, None] + move).reshape(-1, k)), [np.diag(steps)], 1
        )
        slopes = np.nan_to_num(changes).reshape(n, k, -1) / steps[:, None]
        variances = np.einsum("nis,nij,njs->ns", slopes, np.nan_to_num(covariances), slopes, optimize=True)
        lacking = (np.isnan(np.einsum("nii->ni", covariances))[:, :, None] & (slopes != 0)).any(axis=1)
        return np.where(lacking, np.nan, np.sqrt(variances))


@dataclass(frozen=True)
class _Pivotal(Extended):
    pivots: "Pivots" = field(kw_only=True)

    def prepared(self, pilot: PilotSample) -> Extended:
        return self.pivots.for_nested(pilot)


class Pivots:
    """Batches hold the resamples' numbers. The estimates' standard `errors` are `from_model`, or `nested` ones."""

    def __init__(
        self, model: Model, run: Run, plan: Plan, statistics: Statistics, scale: str, n_inner: int | None,
        spread: Array, biased: Mask,
    ) -> None:  # fmt: skip
        self.problem, self.plan, self.n_inner, estimate = run.problem, plan, n_inner or N_INNER, run.problem.estimate
        self._model = model
        self.statistics, self.compiled = partial(statistics.values, scale=scale), statistics.derived is None
        shown = statistics.covariances.convert(run.params, "variance")  # Stand-ins have no say in the steps.
        self.steps = difference_steps(estimate, standard_deviations(shown))
        errors = np.full(len(spread), np.nan)
        if n_inner is None and isinstance(run.problem, Likelihood):
            with one_blas_thread():
                errors = delta_method(self.statistics, estimate[None], model.covariance[None], self.steps)[0]
        self.from_model, self.nested = errors > 0, ~(errors > 0) & (plan.nested is not None)
        lacking = ~self.from_model & ~self.nested
        if lacking.all() or (lacking := lacking & ~biased & (spread > 0)).any():
            names = ", ".join(np.array(statistics.names(scale))[lacking])
            message = f"There is no studentized interval for {names}: this scheme has no nested bootstrap."
            if lacking.all():
                raise ValueError(message)
            warn(message)
        limits.require(self.n_inner * len(run.params), 100 * limits.RESAMPLES, "All nested resamples", "Lower n_inner.")
        self.errors = np.where(self.nested, spread, errors)

    def extended(self) -> Extended:
        inner, draws = self.problem.cost, self.plan.draws
        cost = Cost(inner.nanoseconds * (1 + self.n_inner * self.nested.any()), inner.compiled and self.compiled)
        numbered = Decoded(self.problem, lambda batch: draws.take(batch[:, 0].astype(np.intp)), draws.width)
        found = self.problem.fingerprinter(None) if self.nested.any() else None
        usable = None if isinstance(found, Unavailable) else found
        exact = partial(self._pivots, usable if usable and usable.surrogate else None, True)
        parts = numbered, exact, np.zeros(len(self.errors)), cost, partial(self._pivots, usable, False)
        return _Pivotal(*parts, pivots=self) if usable and usable.surrogate else Extended(*parts)

    def for_nested(self, pilot: PilotSample) -> Extended:
        """With a surrogate of their own, since nested resamples lie further out."""
        plan, wider = self.plan, copy(self)

        def firsts(numbers: Indices) -> Array:
            assert plan.nested is not None
            outer = zip(plan.draws.take(numbers), numbers[:, None] * self.n_inner, strict=True)
            return np.vstack([plan.nested(resample, self.problem.estimate, first) for resample, first in outer])

        draws = Draws(
            plan.draws.n_resamples * self.n_inner, plan.draws.width, lambda i: firsts(i % plan.draws.n_resamples)
        )
        wider.problem = prepared(plan.problem_of(self._model), replace(pilot, draws=draws))
        return wider.extended()

    def _pivots(
        self, approximate: Fingerprinter | None, exact: bool, batch: Array, params: Array
    ) -> tuple[Array, Indices]:
        """Unless `exact`, nested resamples are only fingerprinted, and model standard errors are the original's.

        With both, their refits start from their guesses.
        """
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
            for row, resample in enumerate(
                resamples if self.nested.any() and (exact or approximate) else (), rows.start
            ):
                spread, spent, slips[row] = self._nested_errors(approximate, exact, resample, params[row], numbers[row])
                errors[row, self.nested], evaluations[row] = spread[self.nested], evaluations[row] + spent
        with np.errstate(divide="ignore", invalid="ignore"):
            pivots = (self.statistics(params) - self.statistics(self.problem.estimate[None])) / errors
            pivots = np.where((self.from_model | self.nested) & (self.errors > 0), pivots, 0)
            # A slip in a small standard error moves a large pivot the most.
            correction = np.nan_to_num(np.abs(pivots) * self.errors / errors, posinf=0).max(axis=1) * slips
        return pivots if exact else np.column_stack([pivots, correction]), evaluations

    def _nested_errors(
        self, approximate: Fingerprinter | None, exact: bool, resample: Array, params: Array, number: int
    ) -> tuple[Array, int, float]:
        """The statistics' SD over the resample's own resamples, the evaluations, and a guess's typical correction."""
        assert self.plan.nested is not None
        start, found, spent = np.where(np.isnan(params), self.problem.estimate, params), [], 0
        squares = 0.0
        for block in even_blocks(self.n_inner, self.plan.draws.width):
            inner = self.plan.nested(resample, start, number * self.n_inner + block)
            optima, unknown = np.tile(start, (len(block), 1)), np.ones(len(block), dtype=bool)
            if approximate:
                fingerprints = approximate(inner)
                guess = fingerprints.guess
                known = (
                    approximate.usable(self.problem, guess)
                    if approximate.surrogate
                    else are_inside(self.problem, guess)
                )
                optima[known], unknown = approximate.optima(guess[known]), ~known | exact
                spent += int(fingerprints.evaluations.sum())
                squares += np.sum(fingerprints.correction[known] ** 2)
            if unknown.any():
                fits = self.problem.refit(inner[unknown], optima[unknown])
                optima[unknown], spent = fits.params, spent + int(fits.evaluations.sum())
            found.append(optima)
        return standard_deviations(self.statistics(np.vstack(found))), spent, math.sqrt(squares / self.n_inner) or 1.0
