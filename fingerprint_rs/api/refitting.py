"""The replicates of a bootstrap that still has its model, and so can refit whatever an interval needs."""

from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Indices, Mask, one_blas_thread
from ..engine.columns import quantiles, standard_deviations
from ..engine.methods import Auto, Refit
from ..engine.run import Goal, Run
from ..inference import leaving_out
from ..inference.replicates import Replicates, State, gather_counts
from ..inference.statistics import Statistics
from ..inference.studentized import FEWEST_TO_PREDICT, Pivots
from ..models.base import Model
from ..models.capabilities import Unsuited, refusing
from ..models.scales import VarianceComponents
from ..schemes.plan import Plan, numbered
from .calibrating import Inversion
from .settings import Settings

# An error in the influence values of this share of their spread moves a BCa endpoint by far less than 0.001 SD.
_JACKKNIFE = Auto(tolerance=0.005)
_SECOND_MODE = "Some resamples have a kink or a second mode. Each refit is the best that several starts found."
_AT_EXTREMES = "The calibrated interval of {} ends at the most extreme replicate. More resamples may widen it."
_STRAY_MODE = "A second mode was seen in too few resamples to search them all for one. A few may be at the lower."


def _calls(made: int, by_refitting: float) -> str:
    estimate = f"; refitting everything would take about {float(f'{by_refitting:.2g}'):,.0f}"
    return f"{made:,} calls of the objective{estimate * (by_refitting != made)}."


class RefittableReplicates(Replicates):
    def __init__(self, run: Run, statistics: Statistics, plan: Plan, settings: Settings, model: Model | None) -> None:
        self.run, self.statistics, self.plan, self.settings, self.model = run, statistics, plan, settings, model
        self.param_names, self.weights = statistics.param_names, plan.probabilities
        self.accelerations: dict[str, Array] = {}
        self._jackknife: tuple[Run, np.ndarray] | None = None
        self._pivots: dict[tuple[str, int | None], tuple[Run, Pivots]] = {}
        self.inversion, self.at_extremes = Inversion(model, plan, settings), {}

    @property
    def state(self) -> State:
        run = self.run
        runs = [run, *(each[0] for each in (self._jackknife, *self._pivots.values()) if each)]
        n_evaluations = sum(each.n_evaluations for each in runs) + self.inversion.n_evaluations
        calls = _calls(n_evaluations, sum(each.refit_evaluations for each in runs) + self.inversion.n_evaluations)
        caution = self.model.caution if self.model else ""
        modes = _SECOND_MODE if run.second_mode else _STRAY_MODE * bool(run.bimodal.any())
        short = _AT_EXTREMES.format(", ".join(self.at_extremes)) * bool(self.at_extremes)
        note = "\n".join(filter(None, [calls, caution, self.plan.note, run.note, modes, self.inversion.note, short]))
        return State(run.params, run.status, run.refitted, run.held_out(), n_evaluations, run.verified, note)

    def names(self, scale: str) -> list[str]:
        return self.statistics.names(scale)

    def estimate(self, scale: str) -> Array:
        return self.statistics.values(self.run.problem.estimate[None], scale)[0]

    def biased(self) -> Mask:
        return self.statistics.depending_on(self.plan.biased, self.run.problem.estimate)

    def held(self) -> tuple[VarianceComponents, Array]:
        return self.statistics.covariances, self.run.problem.estimate

    def values(self, scale: str) -> Array:
        return self.statistics.values(self.run.params, scale)

    def goal(self, scale: str, **endpoints: Any) -> Goal:
        return Goal(partial(self.statistics.values, scale=scale), **endpoints)

    def verify(self, goal: Goal) -> Array:
        return self.run.verify(goal)

    def _model(self, what: str) -> Model:
        if self.model is None:
            raise ValueError(f"A population has no {what}. Its percentile interval is the one to use.")
        return self.model

    def acceleration(self, scale: str) -> Array:
        if scale not in self.accelerations:
            self.accelerations[scale] = leaving_out.acceleration(self.influence(scale))
        return self.accelerations[scale]

    def influence(self, scale: str) -> Array:
        if self._jackknife is None:
            model, exact = self._model("BCa interval"), isinstance(self.settings.method, Refit)
            with refusing('The jackknife of a BCa interval (method="bc" needs none)'), one_blas_thread():
                groups, strata = leaving_out.acceleration_groups(model, self.plan.strata, self.plan.run_length, exact)
                problem = leaving_out.LeftOut.of(model.case_problem(), groups)
            settings = self.settings.aside(None if exact else _JACKKNIFE)
            self._jackknife = settings.start(problem, numbered(len(strata))), strata
        run, strata = self._jackknife
        run.verify(self.goal(scale))
        return leaving_out.influence_values(self.statistics.values(run.params, scale), strata)

    def calibration(self, scale: str) -> tuple[Array | None, tuple[Array, Indices] | None]:
        model, plan = self._model("calibrated interval"), self.plan
        if not plan.draws_cases and plan.simulate is None:
            raise ValueError('The calibrated interval is for the case and parametric schemes. Try method="bca".')
        params = self.inversion.params
        solutions = None if params is None else self.statistics.values(params, scale)
        if solutions is not None and not plan.draws_cases:
            return solutions, None
        try:
            model.case_problem()
        except Unsuited:  # There is no jackknife, so only the bias is allowed for.
            return solutions, (np.zeros((1, len(self.names(scale)))), np.zeros(1, np.intp))
        influences = self.influence(scale)
        assert self._jackknife is not None
        return solutions, (influences, self._jackknife[1])

    def studentized(
        self, scale: str, n_inner: int | None, probabilities: tuple[float, ...]
    ) -> tuple[Array, Array, Array]:
        spread_error = self.verify(self.goal(scale, multiples=(-4, 4))).max(axis=0) / 4
        spread = standard_deviations(self.values(scale), self.weights)
        if (scale, n_inner) not in self._pivots:
            model = self._model("studentized interval")
            pivots = Pivots(model, self.run, self.plan, self.statistics, scale, n_inner, spread)
            settings = self.settings.aside(Refit() if pivots.n_inner < FEWEST_TO_PREDICT else None)
            run = settings.start(pivots.extended(), numbered(len(self.run.params)))
            self._pivots[scale, n_inner] = run, pivots
        run, pivots = self._pivots[scale, n_inner]
        k, errors = len(self.param_names), np.where(pivots.nested, spread, pivots.errors)
        unit = np.nan_to_num(0.5 * spread / np.where(errors > 0, errors, np.inf))
        predicted = errors * run.verify(Goal(lambda params: params[:, k:], probabilities, unit=unit))
        sizes = np.nan_to_num(np.abs(quantiles(run.params[:, k:], probabilities)), posinf=0)
        return run.params[:, k:], errors, predicted + pivots.nested * spread_error * sizes

    def counts(self) -> np.ndarray:
        if self.plan.weights is None or self.model is None:
            raise ValueError("This bootstrap simulated new responses. It drew no units, so it has no counts.")
        draws, weights = self.plan.draws, self.plan.weights
        return gather_counts(lambda block: weights(draws.take(block)), draws.n_resamples, len(self.model.units))
