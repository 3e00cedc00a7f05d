"""The replicates of a bootstrap that still has its model, and so can refit whatever an interval needs."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Indices, Mask, one_blas_thread
from ..engine.columns import quantiles, standard_deviations
from ..engine.methods import Auto, Refit
from ..engine.run import Goal, Run
from ..inference import leaving_out, reach
from ..inference.calibration import Correction, Levels
from ..inference.replicates import Replicates, State, gather_counts
from ..inference.statistics import CurveStatistics, Statistics
from ..inference.studentized import FEWEST_TO_PREDICT, Pivots
from ..models.base import Model
from ..models.capabilities import refusing
from ..models.scales import VarianceComponents
from ..optimise.objective import unbounded
from ..schemes.plan import Plan, numbered
from .calibrating import Calibration, has_calibrated, require_calibrated
from .settings import Settings

# An error in the influence values of this share of their spread moves a BCa endpoint by far less than 0.001 SD.
_JACKKNIFE = Auto(tolerance=0.005)
_SECOND_MODE = "Some resamples have a kink or a second mode. Each refit is the best that several starts found."
_STRAY_MODE = "A second mode was seen in too few resamples to search them all for one. A few may be at the lower."


def _calls(made: int, by_refitting: float) -> str:
    estimate = f"; refitting everything would take about {float(f'{by_refitting:.2g}'):,.0f}"
    return f"{made:,} calls of the objective{estimate * (by_refitting != made)}."


@dataclass
class _Jackknife:
    """BCa's, once it has been asked for."""

    run: Run | None = None
    strata: Indices = field(default_factory=lambda: np.empty(0, np.intp))


class RefittableReplicates:
    """The `Replicates` of a run."""

    def __init__(
        self, run: Run, statistics: Statistics, plan: Plan, settings: Settings, model: Model | None, remark: str = ""
    ) -> None:
        """`remark` is a line for the account of the run."""
        self.remark = remark
        self.run, self.statistics, self.plan, self.settings, self.model = run, statistics, plan, settings, model
        self.param_names, self.weights = statistics.param_names, plan.probabilities
        self.accelerations: dict[str, Array] = {}
        self.calibration = None if model is None else Calibration(model, plan, settings, run)
        self._jackknife = _Jackknife()
        self._pivots: dict[tuple[str, int | None], tuple[Run, Pivots]] = {}
        self._levels: dict[str, Levels] = {}
        self._reaches: dict[tuple[str, int], Array] = {}

    @property
    def state(self) -> State:
        run, calibration = self.run, self.calibration
        runs = [run, *(each for each, _ in self._pivots.values()), *filter(None, [self._jackknife.run])]
        n_further = calibration.n_evaluations if calibration else 0
        n_evaluations = sum(each.n_evaluations for each in runs) + n_further
        calls = _calls(n_evaluations, sum(each.refit_evaluations for each in runs) + n_further)
        modes = _SECOND_MODE if run.second_mode else _STRAY_MODE if run.bimodal.any() else ""
        note = "\n".join(filter(None, [calls, self.remark, run.note, modes]))
        cautions = [self.model and self.model.caution, self.plan.note, calibration and calibration.caution]
        told = "\n".join(str(each) for each in cautions if each)
        return State(run.params, run.status, run.refitted, run.held_out(), n_evaluations, run.verified, note, told)

    @property
    def n_exact(self) -> int:
        return int(self.run.refitted.sum()) + (self.calibration.n_solved if self.calibration else 0)

    @property
    def can_improve(self) -> bool:
        solutions = self.calibration.solutions_so_far if self.calibration else None
        return bool(len(self.run.pending) or (solutions and len(solutions.run.pending)))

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
        return leaving_out.influence_values(*self.jackknife(scale))

    @property
    def has_jackknife(self) -> bool:
        return self._jackknife.run is not None

    def jackknife(self, scale: str) -> tuple[Array, Indices]:
        """The statistics without each unit or group of BCa's jackknife, and those groups' strata."""
        held = self._jackknife
        if held.run is None:
            model, exact = self._model("BCa interval"), isinstance(self.settings.method, Refit)
            with refusing('The jackknife of a BCa interval (method="bc" needs none)'), one_blas_thread():
                plan = self.plan
                groups, held.strata = leaving_out.acceleration_groups(model, plan.strata, plan.run_length, exact)
                problem = leaving_out.LeftOut.of(model.case_problem(), groups)
            held.run = self.settings.aside(None if exact else _JACKKNIFE).start(problem, numbered(len(held.strata)))
        held.run.verify(self.goal(scale))
        return self.statistics.values(held.run.params, scale), held.strata

    @property
    def can_calibrate(self) -> bool:
        return self.model is not None and has_calibrated(self.plan)

    def _calibration(self) -> Calibration:
        self._model("calibrated interval")
        require_calibrated(self.plan)
        assert self.calibration is not None
        return self.calibration

    def solutions(self, scale: str) -> Array | None:
        solutions = self._calibration().solutions
        return None if solutions is None else self.statistics.values(solutions.params, scale)

    def verify_solutions(self, scale: str, probabilities: Array) -> Array:
        solutions = self._calibration().solutions
        assert solutions is not None
        spread = standard_deviations(self.values(scale))
        return solutions.verify(partial(self.statistics.values, scale=scale), probabilities, spread)

    def correction(self, scale: str) -> Correction | None:
        calibration = self._calibration()
        if calibration.solutions is not None and not self.plan.draws_cases:
            return None
        if scale not in self._levels:
            left_out, strata = calibration.left_out
            self._levels[scale] = Levels(self.statistics.values(left_out, scale), strata)
        # A reach by the solutions follows every refit. One by the likelihood costs calls, and is found once.
        as_of = scale, 0 if calibration.solutions is None else self.n_exact
        if as_of not in self._reaches:
            self._reaches[as_of] = self._reach(scale)
        return Correction(self._levels[scale], self._reaches[as_of])

    def _reach(self, scale: str) -> Array:
        estimate, values = self.estimate(scale), self.values(scale)
        if (solutions := self.solutions(scale)) is not None:
            # A curve has large finite values where a parameter is infinite, and they must not pass for its spread.
            params = self.statistics.covariances.convert(self.run.params, "variance")
            at_limits = np.isinf(params).any(axis=1, keepdims=True)
            return reach.by_solutions(estimate, np.where(at_limits, np.nan, values), solutions)
        calibration, statistics = self._calibration(), partial(self.statistics.values, scale=scale)
        dof = max(calibration.model.n_obs - len(self.param_names), 1)
        with one_blas_thread():
            distances = reach.by_likelihood(calibration.fit, self.run.params, statistics)
            errors = partial(calibration.standard_errors, statistics)
            return reach.with_errors(distances, estimate, values, self.run.params, errors, dof)

    def bounds(self, scale: str) -> Array:
        estimate = self.run.problem.estimate
        of_params = unbounded(len(estimate)) if self.model is None else self.model.bounds
        return self.statistics.bounds(of_params, self.run.params, estimate, scale)

    def of_curve(self, curve: CurveStatistics) -> Replicates:
        return _OfCurve(self, curve)

    def studentized(
        self, scale: str, n_inner: int | None, probabilities: tuple[float, ...]
    ) -> tuple[Array, Array, Array]:
        spread_error = self.verify(self.goal(scale, multiples=(-4, 4))).max(axis=0) / 4
        spread = standard_deviations(self.values(scale), self.weights)
        if (scale, n_inner) not in self._pivots:
            model = self._model("studentized interval")
            pivots = Pivots(model, self.run, self.plan, self.statistics, scale, n_inner, spread, self.biased())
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


class _OfCurve(RefittableReplicates):
    """It shares the refits of the `whole` bootstrap, and its further fits."""

    def __init__(self, whole: RefittableReplicates, curve: CurveStatistics) -> None:
        vars(self).update(vars(whole), statistics=curve, accelerations={}, _pivots={}, _levels={}, _reaches={})

    def biased(self) -> Mask:
        return np.zeros(len(self.names("variance")), dtype=bool)

    def bounds(self, scale: str) -> Array:
        return unbounded(len(self.names(scale)))
