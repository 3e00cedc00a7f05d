"""The further fits that the calibrated interval needs. Each kind is made when it is first asked for."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..core import Array, Indices, Transform, one_blas_thread, warn
from ..engine.journal import ASIDE
from ..engine.outcomes import AT_A_JUMP, OK
from ..engine.run import Goal, Run
from ..inference import leaving_out
from ..inference.inversion import TRIAL, Inversion, inversion, require_mostly_solved
from ..inference.reach import Fit, units_behind
from ..inference.studentized import delta_method, difference_steps
from ..models.base import Model
from ..models.capabilities import HasEstimator, Simulates, Unsuited
from ..models.estimators import Simulations, by_refits
from ..schemes.case import simulates_units
from ..schemes.plan import Plan, numbered
from ..schemes.responses import Parametric
from ..schemes.streams import uniforms
from .settings import Settings

_FEW_UNITS = 50  # With fewer clusters, a case interval that lacks the model's own is warned of.
_DEAR_SOLUTIONS = 400  # At most, for a case interval, where each step takes several calls of lme4's deviance.
_HARMLESS = 0.005  # A share of the simulations that may go unsolved.


def has_calibrated(plan: Plan) -> bool:
    return plan.draws_cases or plan.simulate is not None


def require_calibrated(plan: Plan) -> None:
    if not has_calibrated(plan):
        raise ValueError('The calibrated interval is for the case and parametric schemes. Try method="bca".')


@dataclass(frozen=True)
class Solutions:
    inversion: Inversion
    run: Run

    @property
    def params(self) -> Array:
        """A row for each resample. Some may be predicted."""
        return self.inversion.params(self.run.params)

    def verify(self, statistics: Transform, probabilities: Array, unit: Array) -> Array:
        """As `Run.verify`, for quantiles of some statistics of the `params`."""
        return self.run.verify(Goal(lambda moves: statistics(self.inversion.params(moves)), probabilities, unit=unit))


class Calibration:
    """For the bootstrap `run`."""

    def __init__(self, model: Model, plan: Plan, settings: Settings, run: Run) -> None:
        self.model, self.plan, self.run = model, plan, run
        self.settings = replace(settings.aside(None), workers=replace(settings.workers, prefix=ASIDE))
        self.solutions_so_far: Solutions | None = None
        self._n_evaluations = 0
        self._refusal = ""

    @property
    def n_evaluations(self) -> int:
        return self._n_evaluations + (self.solutions_so_far.run.n_evaluations if self.solutions_so_far else 0)

    @property
    def n_solved(self) -> int:
        return int(self.solutions_so_far.run.refitted.sum()) if self.solutions_so_far else 0

    @property
    def caution(self) -> str:
        """Why the interval may be wrong, as far as is known yet."""
        if self._refusal:
            return (
                f"The calibrated interval could not use the model's own simulations, because {self._refusal}. With few "
                "clusters or rows it may be too narrow."
            )
        status = self.solutions_so_far.run.status if self.solutions_so_far else np.empty(0)
        if (lost := int(np.sum((status != OK) & (status != AT_A_JUMP)))) > _HARMLESS * len(status):
            return (
                f"{lost:,} of the calibrated interval's {len(status):,} simulations could not be fitted, or brought to "
                "the estimate. Its endpoints may be wrong."
            )
        return ""

    @cached_property
    def solutions(self) -> Solutions | None:
        """None if the interval does without them."""
        if not (self.plan.simulate or self._cases_tell_too_little()):
            return None
        if not (self._can_simulate() or self._misses_simulations()):
            return None
        try:
            self.solutions_so_far = self._solve()
        except Unsuited as error:
            self._refusal = error.reason
        if self.caution:
            warn(self.caution)
        return self.solutions_so_far

    def _cases_tell_too_little(self) -> bool:
        """That is so with few units, or few in some level, and of a variance that most resamples put at 0."""
        model = self.model
        if not (self.plan.draws_cases and (simulates_units(model) or model.components.variances)):
            return False
        if model.evidence[0] < model.many_units or np.isfinite(units_behind(self.run.params, self.run.params)).any():
            return True
        return bool((model.estimate[list(model.components.variances)] == 0).any())

    def _can_simulate(self) -> bool:
        return self.model.simulates_anywhere and not self.model.case_note and isinstance(self.model, Simulates)

    def _misses_simulations(self) -> bool:
        """Whether a user should be told if there are none."""
        if self.model.takes_any_data:  # The user has written a simulator.
            return True
        return self.model.evidence[0] < _FEW_UNITS and bool(self.model.components.variances)

    @one_blas_thread()
    def _solve(self) -> Solutions:
        model, plan, key, n = self.model, self.plan, self.settings.key, self.plan.draws.n_resamples
        if plan.simulate is None:
            if model.case_note:
                raise Unsuited("they vary what the resamples hold fixed")
            with warnings.catch_warnings(action="ignore"):
                plan = Parametric().plan(model, n, key)
            if model.has_dear_scores:
                n = min(n, _DEAR_SOLUTIONS)
        assert plan.simulate is not None
        simulations = Simulations(plan.simulate, plan.draws.width, partial(uniforms, key))
        make_estimator = model.estimator if isinstance(model, HasEstimator) else by_refits
        problem = inversion(plan.problem_of(model), simulations, make_estimator)
        self._n_evaluations += problem.n_preliminary
        if self.plan.is_simulated:
            inside = self.run.status == OK
            problem = problem.with_replicates(np.where(inside[:, None], self.run.params, np.nan))
        run = self.settings.start(problem, numbered(n))
        try:
            require_mostly_solved(run.refit(np.arange(min(n, TRIAL))).status)
        except Unsuited:
            self._n_evaluations += run.n_evaluations
            raise
        run.verify(Goal(np.asarray, unit=np.full(len(problem.estimate), np.inf)))
        return Solutions(problem, run)

    @cached_property
    @one_blas_thread()
    def left_out(self) -> tuple[Array, Indices]:
        """The parameters without each group of units, and the groups' strata."""
        try:
            problem = self.model.case_problem()
        except Unsuited:  # There is no jackknife, so only the bias is allowed for.
            return self.model.estimate[None], np.zeros(1, np.intp)
        strata = np.zeros(len(self.model.units), np.intp) if self.plan.strata is None else self.plan.strata
        is_mixed = bool(self.model.components.variances)
        optima = leaving_out.few_groups(problem, strata, self.plan.draws.n_resamples, self.settings.workers, is_mixed)
        self._n_evaluations += optima.n_evaluations
        return optima.params, optima.strata

    @property
    def fit(self) -> Fit:
        """With few units, a likelihood that is known to be one stands in for the solutions."""
        model, n_units = self.model, self.model.evidence[0]
        spread = model.likelihood_spread if n_units < model.many_units else None
        return Fit(model.estimate, model.bounds, self._deviances, spread, n_units)

    @cached_property
    def _covariance(self) -> Array:
        return self.model.assumed_covariance()

    def standard_errors(self, statistics: Transform) -> Array:
        """If the model is right. NaN where it does not tell."""
        estimate, covariance = self.model.estimate, self._covariance
        steps = difference_steps(estimate, np.sqrt(np.diag(covariance)))
        return np.asarray(delta_method(statistics, estimate[None], covariance[None], steps)[0])

    def _deviances(self, params: Array) -> Array | None:
        deviances = self.model.deviances(params)
        self._n_evaluations += 0 if deviances is None else len(params)
        return deviances
