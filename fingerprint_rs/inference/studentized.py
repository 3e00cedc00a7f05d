"""The bootstrap-t's pivots, as a problem for the engine.

A statistic's *pivot* in a resample is (replicate - estimate) / the replicate's own standard error. That standard error
comes from the model's covariance where there is one, and otherwise from a nested bootstrap of the resample.

The pivots are further columns after the parameters, so the engine predicts and verifies them as it does those. To
predict them it needs a cheap *guess* at each, and a *correction* that is large where the guess is likely to be poor.
Each row of a batch holds a resample's number. A *surrogate* is an interpolation of the resamples' objectives, which is
fitted to a *pilot sample* of them. A *fingerprinter* guesses optima without refitting, perhaps by a surrogate.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Mask, Transform, limits, one_blas_thread, warn
from ..engine.columns import standard_deviations
from ..engine.outcomes import Unavailable
from ..engine.pilot import PilotSample, prepared
from ..engine.protocol import Cost, Fingerprinter, Likelihood, Problem
from ..engine.run import Run
from ..engine.workers import block_size
from ..engine.wrappers import Decoded, Extended, GuessedColumns
from ..models.base import Model
from ..schemes.plan import Plan, numbers_in
from .delta_method import delta_method, difference_steps
from .nested import NestedBootstrap, typical_nested_draws
from .statistics import CurveStatistics, Statistics

_USUAL_N_INNER = 100
"""The number of nested resamples of each resample, unless the user gives another."""
_MOST_NESTED_RESAMPLES = 100 * limits.RESAMPLES
"""The limit on all nested resamples together, which allows the usual number for each of the most resamples."""
_FEWEST_TO_PREDICT = 25
"""With fewer nested resamples than this, one poor guess can halve a standard error, so every pivot is refitted."""


class _ResampleErrors(NamedTuple):
    """The standard errors of a batch's replicates. Each array has one row for each resample."""

    standard_errors: Array
    """The standard errors, as resamples x statistics."""
    evaluations: Indices
    typical_corrections: Array
    """The root mean square of the corrections that went into each resample's nested guesses."""


@dataclass(frozen=True)
class Pivots:
    """The way to find each resample's pivots. A statistic that has no standard error gets pivots of 0."""

    model: Model
    problem: Problem
    """The problem of refitting to the plan's batches."""
    plan: Plan
    statistics: Transform
    """The function that turns rows of parameters into rows of statistics."""
    calls_user_code: bool
    """Whether finding the statistics calls a function of the user's."""
    n_inner: int
    """The number of nested resamples of each resample."""
    steps: Array
    """Each parameter's step, for the delta method."""
    standard_errors: Array
    """The standard error of each statistic's estimate. Where it is nested, that is the replicates' spread."""
    is_from_model: Mask
    """Whether each statistic has its standard errors from the model's covariance."""
    is_nested: Mask
    """Whether each statistic has its standard errors from a nested bootstrap."""

    @classmethod
    def of(
        cls,
        model: Model,
        run: Run,
        plan: Plan,
        statistics: Statistics | CurveStatistics,
        *,
        scale: str,
        n_inner: int | None,
        spread: Array,
    ) -> "Pivots":
        """Decide where each statistic's standard errors come from, and warn of any that can have none.

        `run` is the bootstrap itself, and `spread` is the standard deviation of each statistic's replicates in it. If
        `n_inner` is given, no standard error is taken from the model.
        """
        estimate = run.problem.estimate
        statistics_of = partial(statistics.values, scale=scale)
        # As they are shown, the large numbers that stand for infinite parameters are infinite, and have no say in this.
        shown_params = statistics.components.convert(run.params, "variance")
        steps = difference_steps(estimate, standard_deviations(shown_params))

        model_errors = np.full(len(spread), np.nan)
        if n_inner is None and isinstance(run.problem, Likelihood):
            with one_blas_thread():
                (model_errors,) = delta_method(statistics_of, estimate[None], model.covariance[None], steps)
        is_from_model = model_errors > 0  # One that the model does not give is NaN, and fails this too.
        is_nested = ~is_from_model
        if plan.nested is None:
            is_nested = np.zeros_like(is_from_model)
            could_have_interval = ~statistics.depending_on(plan.biased, estimate) & (spread > 0)
            _report_lacking_errors(statistics.names(scale), ~is_from_model, could_have_interval)

        if n_inner is None:
            n_inner = _USUAL_N_INNER
        limits.require(n_inner * len(run.params), _MOST_NESTED_RESAMPLES, "All nested resamples", "Lower n_inner.")
        return cls(
            model=model,
            problem=run.problem,
            plan=plan,
            statistics=statistics_of,
            calls_user_code=statistics.derived is not None,
            n_inner=n_inner,
            steps=steps,
            standard_errors=np.where(is_nested, spread, model_errors),
            is_from_model=is_from_model,
            is_nested=is_nested,
        )

    @property
    def can_be_predicted(self) -> bool:
        """Whether there are enough nested resamples for guesses at them to be of use."""
        return self.n_inner >= _FEWEST_TO_PREDICT

    def as_problem(self) -> Extended:
        """Make the problem whose parameters are the model's, followed by a pivot for each statistic."""
        draws = self.plan.draws

        def resamples_of(batch: Array) -> Array:
            return draws.take(numbers_in(batch))

        by_number = Decoded(self.problem, resamples_of, draws.width)
        original_pivots = np.zeros(len(self.standard_errors))
        fingerprinter = self._nested_fingerprinter()
        guessed_pivots = partial(self._guessed_pivots, fingerprinter=fingerprinter)
        if fingerprinter is None or fingerprinter.surrogate is None:
            exact_pivots = partial(self._exact_pivots, fingerprinter=None)
            return Extended(by_number, exact_pivots, original_pivots, self._cost(), guessed_pivots)
        # A surrogate's guesses are also where the exact nested refits start.
        exact_pivots = partial(self._exact_pivots, fingerprinter=fingerprinter)
        return _WithOwnSurrogate(by_number, exact_pivots, original_pivots, self._cost(), guessed_pivots, pivots=self)

    def prepared_for_nested(self, pilot: PilotSample) -> "Pivots":
        """Give the same pivots with a surrogate that is fitted to nested resamples, since those lie further out."""
        draws = typical_nested_draws(self.plan, self.problem.estimate, self.n_inner)
        nested_pilot = replace(pilot, draws=draws)
        problem = prepared(self.plan.problem_of(self.model), nested_pilot)
        return replace(self, problem=problem)

    def _cost(self) -> Cost:
        """Declare what one resample's pivots cost: as much as a refit, and as much again for each nested resample."""
        refit_cost = self.problem.cost
        n_refits = 1 + self.n_inner if self.is_nested.any() else 1
        is_compiled = refit_cost.compiled and not self.calls_user_code
        return Cost(refit_cost.nanoseconds * n_refits, compiled=is_compiled)

    def _nested_fingerprinter(self) -> Fingerprinter | None:
        """Give the way to guess the optima of nested resamples, if any are needed and there is one."""
        if not self.is_nested.any():
            return None
        fingerprinter = self.problem.fingerprinter(order=None)
        return None if isinstance(fingerprinter, Unavailable) else fingerprinter

    def _exact_pivots(self, batch: Array, params: Array, fingerprinter: Fingerprinter | None) -> tuple[Array, Indices]:
        """Give resamples x pivots for a batch with these optima, and each resample's evaluations.

        Every nested resample is refitted, from its guess if there is a `fingerprinter`.
        """
        nested = None
        if self.is_nested.any():
            nested = self._nested_bootstrap(fingerprinter, accepts_guesses=False)
        errors = self._resample_errors(batch, params, nested, finds_covariances=bool(self.is_from_model.any()))
        return self._pivots(params, errors.standard_errors), errors.evaluations

    def _guessed_pivots(self, batch: Array, params: Array, fingerprinter: Fingerprinter | None) -> GuessedColumns:
        """Guess what `_exact_pivots` gives, and tell about how far off each resample's guess may be.

        Nested optima are guessed, if there is a `fingerprinter`. Any other standard error is taken to be the
        estimate's.
        """
        nested = None
        if fingerprinter is not None:
            nested = self._nested_bootstrap(fingerprinter, accepts_guesses=True)
        errors = self._resample_errors(batch, params, nested, finds_covariances=False)
        pivots = self._pivots(params, errors.standard_errors)
        with np.errstate(divide="ignore", invalid="ignore"):
            # If a standard error s is off by e, its pivot t is off by |t| e / s. Here e is taken to be the estimate's
            # standard error, times the typical correction if any went into the resample's nested guesses. A resample's
            # correction is its largest such error.
            sensitivities = np.nan_to_num(np.abs(pivots) * self.standard_errors / errors.standard_errors, posinf=0)
            corrections = sensitivities.max(axis=1)
            has_corrected_guesses = errors.typical_corrections != 0
            corrections[has_corrected_guesses] *= errors.typical_corrections[has_corrected_guesses]
        return GuessedColumns(pivots, corrections, errors.evaluations)

    def _nested_bootstrap(self, fingerprinter: Fingerprinter | None, *, accepts_guesses: bool) -> NestedBootstrap:
        return NestedBootstrap(
            self.problem, self.plan, self.n_inner, self.statistics, fingerprinter, accepts_guesses=accepts_guesses
        )

    def _resample_errors(
        self, batch: Array, params: Array, nested: NestedBootstrap | None, *, finds_covariances: bool
    ) -> _ResampleErrors:
        """Find the standard errors of each resample in a batch, given its optimum.

        Those from the model are found only with `finds_covariances`, and the nested ones only with a `nested`
        bootstrap. Any that are not found are the estimate's.
        """
        numbers = numbers_in(batch)
        standard_errors = np.tile(self.standard_errors, (len(batch), 1))
        evaluations = np.zeros(len(batch), dtype=np.intp)
        typical_corrections = np.zeros(len(batch))
        size = block_size(self.plan.draws.width)
        for first in range(0, len(batch), size):
            block = slice(first, first + size)
            resamples = self.plan.draws.take(numbers[block])
            if finds_covariances:
                assert isinstance(self.problem, Likelihood)
                covariances, evaluations[block] = self.problem.covariances(resamples, params[block])
                model_errors = delta_method(self.statistics, params[block], covariances, self.steps)
                standard_errors[block, self.is_from_model] = model_errors[:, self.is_from_model]
            if nested is not None:
                for row, resample in enumerate(resamples, start=first):
                    nested_errors = nested.errors(resample, params[row], numbers[row])
                    standard_errors[row, self.is_nested] = nested_errors.standard_errors[self.is_nested]
                    evaluations[row] += nested_errors.n_evaluations
                    typical_corrections[row] = nested_errors.typical_correction
        return _ResampleErrors(standard_errors, evaluations, typical_corrections)

    def _pivots(self, params: Array, standard_errors: Array) -> Array:
        """Give resamples x pivots, from their optima and their own standard errors."""
        has_pivots = (self.is_from_model | self.is_nested) & (self.standard_errors > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            deviations = self.statistics(params) - self.statistics(self.problem.estimate[None])
            return np.where(has_pivots, deviations / standard_errors, 0)


def _report_lacking_errors(names: list[str], lacks_error: Mask, could_have_interval: Mask) -> None:
    """Refuse if every statistic lacks a standard error. Otherwise warn of those that lose their interval by that."""
    message = "There is no studentized interval for {}: this scheme has no nested bootstrap. Use percentiles."
    if lacks_error.all():
        raise ValueError(message.format(", ".join(names)))
    loses_interval = lacks_error & could_have_interval
    if loses_interval.any():
        losing_names = np.array(names)[loses_interval]
        warn(message.format(", ".join(losing_names)))


@dataclass(frozen=True)
class _WithOwnSurrogate(Extended):
    """The problem of the pivots, where the bootstrap has a surrogate. When it is prepared, it gets one of its own."""

    pivots: Pivots = field(kw_only=True)
    """The pivots from which this problem was made."""

    def prepared(self, pilot: PilotSample) -> Extended:
        return self.pivots.prepared_for_nested(pilot).as_problem()
