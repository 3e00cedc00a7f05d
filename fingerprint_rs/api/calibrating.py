"""The further fits that the calibrated interval needs. Each kind is made when it is first asked for.

- The *solutions* are, for each resample's random numbers, the parameters from which a simulation gives our estimate.
  Under the parametric scheme they are the whole interval. Under the case scheme they are needed only where the
  resamples tell too little of their own tails. `inference.inversion` finds them.
- A jackknife over groups of *units* (rows or clusters) corrects the levels at which the replicates are read.
- Without solutions, the likelihood and the model's standard errors limit the *reach*: how far out an end may be.

A *run* is the engine's work on a set of resamples. It predicts most of their results, and to *verify* it is to work out
those that could move some endpoint. A model's case resamples may hold something fixed, such as a crossed factor, that
its simulations would vary.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..core import Array, Transform, one_blas_thread, warn
from ..engine.journal import ASIDE
from ..engine.outcomes import AT_A_JUMP, OK
from ..engine.run import Goal, Run
from ..inference import reach
from ..inference.delta_method import delta_method, difference_steps
from ..inference.inversion import TRIAL, Inversion, inversion, require_mostly_solved
from ..inference.leaving_out import GroupOptima, few_groups
from ..models.base import Model
from ..models.capabilities import HasEstimator, Simulates, Unsuited
from ..models.estimators import Simulations, by_refits
from ..schemes.case import simulates_units
from ..schemes.plan import Plan, numbered
from ..schemes.responses import Parametric
from ..schemes.streams import uniforms
from .settings import Settings

_FEW_CLUSTERS = 50
"""With fewer clusters than this, the user is warned if a mixed model's case interval cannot have solutions."""
_MOST_DEAR_SOLUTIONS = 400
"""A case interval has no more solutions than this, where each step takes several calls of lme4's deviance."""
_HARMLESS_SHARE = 0.005
"""This share of the simulations may go unsolved without a warning."""


def has_calibrated(plan: Plan) -> bool:
    """Tell whether a scheme has a calibrated interval, as the case and parametric ones do."""
    return plan.draws_cases or plan.simulate is not None


def require_calibrated(plan: Plan) -> None:
    """Refuse a scheme that has no calibrated interval."""
    if not has_calibrated(plan):
        raise ValueError('The calibrated interval is for the case and parametric schemes. Try method="bca".')


@dataclass(frozen=True)
class Solutions:
    """The run that finds the solutions. Its own parameters are moves from the fit, which the `inversion` converts."""

    inversion: Inversion
    run: Run

    @property
    def params(self) -> Array:
        """The model's parameters at each resample's solution. Some may be predicted."""
        return self.inversion.params(self.run.params)

    def verify(self, statistics: Transform, probabilities: Array, unit: Array) -> Array:
        """Solve what some quantiles of the statistics of the `params` need, and give their prediction errors.

        The run's tolerance is taken as a share of `unit`, which has a value for each statistic.
        """

        def statistics_of_moves(moves: Array) -> Array:
            return statistics(self.inversion.params(moves))

        return self.run.verify(Goal(statistics_of_moves, probabilities, unit=unit))


class Calibration:
    """Makes and keeps the further fits of one bootstrap, whose own resamples are those of `run`."""

    def __init__(self, model: Model, plan: Plan, settings: Settings, run: Run) -> None:
        self.model = model
        self.plan = plan
        self.run = run
        # Unlike other further runs, these fits are kept in the bootstrap's checkpoint, under labels of their own.
        workers = replace(settings.workers, prefix=ASIDE)
        self.settings = replace(settings, method=settings.verified_method(), workers=workers)
        self.solutions_so_far: Solutions | None = None
        """The solutions if they have been found. Unlike `solutions`, reading this never starts a search."""
        self._n_other_evaluations = 0
        """How often the further fits have evaluated the objective, apart from the solutions' run."""
        self._why_unsolved: str | None = None
        """The reason why there are no solutions, if they were sought and could not be had."""

    @property
    def n_evaluations(self) -> int:
        """How often the further fits have evaluated the objective so far."""
        if self.solutions_so_far is None:
            return self._n_other_evaluations
        return self._n_other_evaluations + self.solutions_so_far.run.n_evaluations

    @property
    def n_solved(self) -> int:
        """How many solutions have been solved for so far, and not predicted."""
        if self.solutions_so_far is None:
            return 0
        return int(self.solutions_so_far.run.refitted.sum())

    @property
    def caution(self) -> str | None:
        """Why the interval may be wrong, if any reason is known yet."""
        if self._why_unsolved is not None:
            return (
                f"The calibrated interval could not use the model's own simulations, because {self._why_unsolved}. "
                "With few clusters or rows it may be too narrow."
            )
        if self.solutions_so_far is None:
            return None
        # Where a discrete response makes the estimate jump past ours, the jump is as good a solution as there is.
        status = self.solutions_so_far.run.status
        n_lost = np.count_nonzero((status != OK) & (status != AT_A_JUMP))
        if n_lost <= _HARMLESS_SHARE * len(status):
            return None
        return (
            f"{n_lost:,} of the calibrated interval's {len(status):,} simulations could not be fitted, or brought to "
            "the estimate. Its endpoints may be wrong."
        )

    @cached_property
    def solutions(self) -> Solutions | None:
        """The solutions, which are sought on first use. They are None if the interval does without them."""
        are_needed = self.plan.simulate is not None or self._cases_tell_too_little()
        if not are_needed:
            return None
        # A model that cannot simulate is still tried if the user should be warned, since the attempt gives the reason.
        if not (self._can_simulate() or self._should_warn_without_solutions()):
            return None
        try:
            self.solutions_so_far = self._solve()
        except Unsuited as error:
            self._why_unsolved = error.reason
        caution = self.caution
        if caution is not None:
            warn(caution)
        return self.solutions_so_far

    @property
    def _n_units(self) -> int:
        """How many independent things the fit rests on."""
        return self.model.n_independent

    @property
    def _is_mixed(self) -> bool:
        """Whether the model has variances of random effects."""
        return len(self.model.components.variances) > 0

    def _cases_tell_too_little(self) -> bool:
        """Tell whether a case bootstrap shows too little of its tails, for a model whose simulations could show more.

        That is so with few units, with few in some level of a factor, and with a variance that is estimated as 0.
        """
        model = self.model
        if not self.plan.draws_cases:
            return False
        if not (simulates_units(model) or self._is_mixed):
            return False
        if self._n_units < model.many_units:
            return True
        if reach.rest_on_few_units(values=self.run.params, params=self.run.params).any():
            return True
        variances = model.estimate[list(model.components.variances)]
        return bool((variances == 0).any())

    def _can_simulate(self) -> bool:
        """Tell whether the model can simulate from any parameters, and varies only what its case resamples do."""
        model = self.model
        return isinstance(model, Simulates) and model.simulates_anywhere and not model.cases_hold_something_fixed

    def _should_warn_without_solutions(self) -> bool:
        """Tell whether the user should be warned if the interval has to do without solutions."""
        if self.model.takes_any_data:  # The user has written a simulator.
            return True
        return self._is_mixed and self._n_units < _FEW_CLUSTERS

    @one_blas_thread()
    def _solve(self) -> Solutions:
        """Start the run of the solutions, and give every resample one. It raises `Unsuited` if that cannot be done."""
        problem = self._inversion()
        n_solutions = self.plan.draws.n_resamples
        if self.plan.simulate is None and self.model.has_dear_scores:
            n_solutions = min(n_solutions, _MOST_DEAR_SOLUTIONS)
        run = self.settings.start(problem, numbered(n_solutions))
        try:
            n_on_trial = min(n_solutions, TRIAL)
            trial = run.refit(np.arange(n_on_trial))
            require_mostly_solved(trial.status)
        except Unsuited:
            self._n_other_evaluations += run.n_evaluations  # The run is dropped, but its work was done.
            raise
        run.verify(Goal.of_any_predictions())  # Each interval verifies what it needs.
        return Solutions(problem, run)

    def _inversion(self) -> Inversion:
        """Set up the problem of solving for each resample. It raises `Unsuited` if there can be no solutions."""
        model = self.model
        plan = self._parametric_plan()
        assert plan.simulate is not None
        simulations = Simulations(plan.simulate, plan.draws.width, partial(uniforms, self.settings.key))
        make_estimator = model.estimator if isinstance(model, HasEstimator) else by_refits
        problem = inversion(plan.problem_of(model), simulations, make_estimator)
        self._n_other_evaluations += problem.n_preliminary
        if not self.plan.is_simulated:
            return problem
        # The bootstrap's own replicates are these simulations at the fit, so they save each search its first step.
        is_regular = self.run.status == OK
        regular_params = np.where(is_regular[:, None], self.run.params, np.nan)
        return problem.with_replicates(regular_params)

    def _parametric_plan(self) -> Plan:
        """Give the bootstrap's own plan if that can simulate, and otherwise the model's parametric one."""
        if self.plan.simulate is not None:
            return self.plan
        if self.model.cases_hold_something_fixed:
            raise Unsuited("they vary what the resamples hold fixed")
        with warnings.catch_warnings(action="ignore"):
            return Parametric().plan(self.model, self.plan.draws.n_resamples, self.settings.key)

    @cached_property
    @one_blas_thread()
    def jackknife(self) -> GroupOptima:
        """The parameters without each group of units, which are found on first use."""
        model = self.model
        try:
            problem = model.case_problem()
        except Unsuited:
            # A saved result needs a jackknife for its correction, so a model without units gets one of a single group.
            # That leaves the levels as they are, and only bias is allowed for.
            return GroupOptima(model.estimate[None], strata=np.zeros(1, np.intp), n_evaluations=0)
        strata = self.plan.strata
        if strata is None:  # All units are in one stratum.
            strata = np.zeros(len(model.units), np.intp)
        # A mixed model's few clusters are always refitted, so that it gets the same interval whichever package fits it.
        n_resamples = self.plan.draws.n_resamples
        optima = few_groups(problem, strata, n_resamples, self.settings.workers, always_refit_few_units=self._is_mixed)
        self._n_other_evaluations += optima.n_evaluations
        return optima

    @one_blas_thread()
    def reach_without_solutions(self, statistics: Transform, estimate: Array, values: Array) -> reach.Reach:
        """Find the reach of some statistics from the likelihood, and fill its gaps from the model's standard errors.

        `statistics` gives them for rows of parameters. `estimate` and `values` are their estimate and their replicates.
        """
        model = self.model
        # With few units, a likelihood that is known to be one stands in for the solutions, and sets a least distance.
        spread = model.likelihood_spread if self._n_units < model.many_units else None
        fit = reach.Fit(model.estimate, model.bounds, self._counted_deviances, spread, self._n_units)
        by_likelihood = reach.by_likelihood(fit, self.run.params, statistics)
        find_standard_errors = partial(self._standard_errors, statistics)
        degrees_of_freedom = max(model.n_obs - len(model.params), 1)
        return reach.with_standard_errors(
            by_likelihood, estimate, values, self.run.params, find_standard_errors, degrees_of_freedom
        )

    def _counted_deviances(self, params: Array) -> Array | None:
        """Give the model's deviance at each row of parameters, if it has one, and count those evaluations."""
        deviances = self.model.deviances(params)
        if deviances is not None:
            self._n_other_evaluations += len(params)
        return deviances

    @cached_property
    def _covariance(self) -> Array:
        """The covariance matrix that the estimates have if the model is right."""
        return self.model.assumed_covariance()

    def _standard_errors(self, statistics: Transform) -> Array:
        """Give the standard errors that some statistics have if the model is right, or NaN where it does not tell."""
        estimate = self.model.estimate
        steps = difference_steps(estimate, np.sqrt(np.diag(self._covariance)))
        (standard_errors,) = delta_method(statistics, estimate[None], self._covariance[None], steps)
        return np.asarray(standard_errors)
