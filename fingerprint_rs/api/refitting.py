"""The replicates of a bootstrap that still has its model, and so can refit whatever an interval needs.

The *statistics* are the model's parameters and then any derived ones, and a *scale* ("variance" or "sd") says how
variance components are shown among them. Beside the bootstrap's own run, some intervals need *further fits*, each kind
of which is made when it is first asked for:

- BCa needs a jackknife (`bca_jackknife`);
- the studentized interval needs each resample's pivots (`pivot_runs`);
- the calibrated interval needs the inversion's solutions, a jackknife of its own, or both (`calibrating`).

A *run* is the engine's work on a set of resamples. It predicts most optima, and to *verify* a `Goal` is to refit those
that could move its endpoints. The *solutions* are the parameters from which simulations give our estimate. A
*correction* has the *levels* at which the calibrated interval takes the replicates' quantiles, and the *reach*, which
limits how far each of its ends may be from the estimate.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Indices, Mask, Transform
from ..engine.columns import standard_deviations
from ..engine.run import Goal, Run
from ..inference import reach
from ..inference.calibration import Correction, Levels
from ..inference.extras import CountsStream, Extras
from ..inference.intervals import SCALES
from ..inference.leaving_out import JackknifeValues
from ..inference.replicates import HeldEstimate, State, Studentized, gather_counts
from ..inference.statistics import CurveStatistics, Statistics
from ..inference.studentized import Pivots
from ..models.base import Model
from ..optimise.objective import unbounded
from ..schemes.plan import Plan
from .bca_jackknife import BcaJackknife
from .calibrating import Calibration, has_calibrated, require_calibrated
from .pivot_runs import PivotRun
from .settings import Settings

_SECOND_MODE = "Some resamples have a kink or a second mode. Each refit is the best that several starts found."
_STRAY_MODE = "A second mode was seen in too few resamples to search them all for one. A few may be at the lower."
_SPREAD_MULTIPLE = 4
"""A standard deviation is verified as the replicates' mean plus and minus so many times it."""
_MOST_SAVED_COUNTS = 10**8
"""More counts than this are saved only where a key can draw them again."""
_MOST_SAVED_JACKKNIFE_VALUES = 10**6
"""A jackknife with more values than this is not saved, so the loaded result has no BCa band."""


@dataclass(frozen=True)
class _SharedFits:
    """The further fits that do not depend on the statistics, so that a bootstrap shares them with its curves."""

    calibration: Calibration
    jackknife: BcaJackknife


class RefittableReplicates:
    """A run's replicates, with all the methods of the protocol `Replicates`.

    `model` is None for a population bootstrap, which has no further fits. `remark` is a line for the account of the
    run. `shared_fits` is given only by `of_curve`.
    """

    def __init__(
        self,
        run: Run,
        statistics: Statistics | CurveStatistics,
        plan: Plan,
        settings: Settings,
        model: Model | None,
        remark: str = "",
        *,
        shared_fits: _SharedFits | None = None,
    ) -> None:
        self.run = run
        self.statistics = statistics
        self.plan = plan
        self.settings = settings
        self.model = model
        self.remark = remark
        if shared_fits is None and model is not None:
            shared_fits = _SharedFits(Calibration(model, plan, settings, run), BcaJackknife(model, plan, settings))
        self._shared_fits = shared_fits

        # These keep what has been found for the statistics so far. A key that is a string is a scale.
        self._accelerations: dict[str, Array] = {}
        self._levels: dict[str, Levels] = {}
        self._likelihood_reaches: dict[str, reach.Reach] = {}
        self._solution_reaches: dict[tuple[str, int], reach.Reach] = {}
        """The reach that the solutions gave, for each scale and each value that `n_exact` had at the time."""
        self._pivot_runs: dict[tuple[str, int | None], PivotRun] = {}
        """The run of the pivots, for each scale and each value of `n_inner`."""

    # The resamples and their statistics.

    @property
    def is_loaded(self) -> bool:
        """Whether the replicates were read from a file, which these were not."""
        return False

    @property
    def param_names(self) -> list[str]:
        """The names of the model's parameters, which are the first statistics."""
        return self.statistics.param_names

    @property
    def weights(self) -> Array | None:
        """Each resample's probability, or None if they are all equally likely."""
        return self.plan.probabilities

    def names(self, scale: str) -> list[str]:
        """Give the statistics' names."""
        return self.statistics.names(scale)

    def estimate(self, scale: str) -> Array:
        """Give the statistics of the original data."""
        (estimate,) = self.statistics.values(self.run.problem.estimate[None], scale)
        return np.asarray(estimate)

    def values(self, scale: str) -> Array:
        """Give the replicates, as resamples x statistics. Some may be predicted."""
        return self.statistics.values(self.run.params, scale)

    def biased(self) -> Mask:
        """Tell which statistics depend on a parameter that the scheme is known to bias."""
        return self.statistics.depending_on(self.plan.biased, self.run.problem.estimate)

    def bounds(self, scale: str) -> Array:
        """Give the statistics' bounds, as (lower, upper) x statistics, from those of the model's parameters."""
        estimate = self.run.problem.estimate
        param_bounds = unbounded(len(estimate)) if self.model is None else self.model.bounds
        return self.statistics.bounds(param_bounds, self.run.params, estimate, scale)

    def held(self) -> HeldEstimate:
        """Give the estimate in the model's own form, and the way to convert such parameters into those users see."""
        return HeldEstimate(self.statistics.components, self.run.problem.estimate)

    def goal(self, scale: str, **endpoints: Any) -> Goal:
        """Make the goal that these endpoints of the statistics come out as if everything had been refitted."""
        return Goal(self._statistics_on(scale), **endpoints)

    def verify(self, goal: Goal) -> Array:
        """Refit what the goal needs, and give the prediction errors that are left, as endpoints x statistics."""
        return self.run.verify(goal)

    def _statistics_on(self, scale: str) -> Transform:
        """Give the function that turns rows of parameters into rows of statistics on this scale."""
        return partial(self.statistics.values, scale=scale)

    def counts(self) -> np.ndarray:
        """Draw every resample again, and give resamples x units: how often each was drawn, or its weight."""
        draws = self.plan.draws
        weights_of_batch = self.plan.weights
        if weights_of_batch is None or self.model is None:
            raise ValueError(
                "This bootstrap simulated new responses. It drew no units, so it has no counts. "
                'For those, use scheme="case".'
            )

        def take(numbers: Indices) -> Array:
            return weights_of_batch(draws.take(numbers))

        return gather_counts(take, draws.n_resamples, len(self.model.units))

    def of_curve(self, curve: CurveStatistics) -> "RefittableReplicates":
        """Give the same resamples, with a curve's values for their only statistics. A refit for either serves both."""
        return RefittableReplicates(
            self.run, curve, self.plan, self.settings, self.model, self.remark, shared_fits=self._shared_fits
        )

    # How far the work has come.

    @property
    def n_exact(self) -> int:
        """The number of resamples that have been refitted, and of solutions that have been solved for."""
        n_solved = 0 if self.calibration is None else self.calibration.n_solved
        return int(self.run.refitted.sum()) + n_solved

    @property
    def can_improve(self) -> bool:
        """Whether some replicates or solutions are predicted, and could still be worked out."""
        return len(self.run.pending) > 0 or self.has_predicted_solutions

    @property
    def state(self) -> State:
        """What is known of each resample so far. Its evaluations include those of the further fits."""
        runs = [self.run, *self._further_runs()]
        n_for_calibration = 0 if self.calibration is None else self.calibration.n_evaluations
        n_evaluations = sum(run.n_evaluations for run in runs) + n_for_calibration
        n_by_refitting = sum(run.refit_evaluations for run in runs) + n_for_calibration
        notes = [_line_on_calls(n_evaluations, n_by_refitting), self.remark, self.run.note, _line_on_modes(self.run)]
        cautions = [
            None if self.model is None else self.model.caution,
            self.plan.note,
            None if self.calibration is None else self.calibration.caution,
        ]
        return State(
            params=self.run.params,
            status=self.run.status,
            refitted=self.run.refitted,
            predicted=self.run.held_out(),
            n_evaluations=n_evaluations,
            verified=self.run.verified,
            note=_joined_lines(notes),
            cautions=_joined_lines(cautions),
        )

    def _further_runs(self) -> list[Run]:
        """List the runs that the studentized and BCa intervals have started."""
        runs = [pivot_run.run for pivot_run in self._pivot_runs.values()]
        if self.jackknife_run is not None:
            runs.append(self.jackknife_run)
        return runs

    # The BCa interval.

    @property
    def jackknife_run(self) -> Run | None:
        """The run of BCa's jackknife, or None if that has not been asked for."""
        return None if self._shared_fits is None else self._shared_fits.jackknife.run

    def jackknife(self, scale: str) -> JackknifeValues:
        """Give the statistics of the data without each unit, or each group of units, of BCa's jackknife."""
        if self._shared_fits is None:
            raise _lacked_by_population("BCa interval")
        return self._shared_fits.jackknife.values(self._statistics_on(scale))

    def influence(self, scale: str) -> Array:
        """Give that jackknife's influence values, as groups x statistics."""
        return self.jackknife(scale).influences()

    def acceleration(self, scale: str) -> Array:
        """Give each statistic's acceleration, which is found from the jackknife once for each scale."""
        if scale not in self._accelerations:
            self._accelerations[scale] = self.jackknife(scale).acceleration()
        return self._accelerations[scale]

    # The studentized interval.

    def studentized(self, scale: str, n_inner: int | None, probabilities: tuple[float, ...]) -> Studentized:
        """Verify the replicates' spread, which may be the estimate's standard error, and then the pivots' quantiles."""
        spread_goal = self.goal(scale, multiples=(-_SPREAD_MULTIPLE, _SPREAD_MULTIPLE))
        spread_errors = self.verify(spread_goal).max(axis=0) / _SPREAD_MULTIPLE
        spread = standard_deviations(self.values(scale), self.weights)
        if (scale, n_inner) not in self._pivot_runs:
            if self.model is None:
                raise _lacked_by_population("studentized interval")
            pivots = Pivots.of(
                self.model, self.run, self.plan, self.statistics, scale=scale, n_inner=n_inner, spread=spread
            )
            self._pivot_runs[scale, n_inner] = PivotRun.start(pivots, self.settings)
        return self._pivot_runs[scale, n_inner].studentized(probabilities, spread, spread_errors)

    # The calibrated interval.

    @property
    def calibration(self) -> Calibration | None:
        """The calibrated interval's further fits, or None for a population."""
        return None if self._shared_fits is None else self._shared_fits.calibration

    @property
    def can_calibrate(self) -> bool:
        """Whether this bootstrap has a calibrated interval."""
        return self.model is not None and has_calibrated(self.plan)

    @property
    def has_predicted_solutions(self) -> bool:
        """Whether solutions have been found, and some of them are only predicted."""
        if self.calibration is None or self.calibration.solutions_so_far is None:
            return False
        return len(self.calibration.solutions_so_far.run.pending) > 0

    def _required_calibration(self) -> Calibration:
        """Give the `calibration`, or refuse if this bootstrap has no calibrated interval."""
        if self.calibration is None:
            raise _lacked_by_population("calibrated interval")
        require_calibrated(self.plan)
        return self.calibration

    def solutions(self, scale: str) -> Array | None:
        """Give the statistics of the inversion's solutions, or None if the calibrated interval does without them."""
        solutions = self._required_calibration().solutions
        if solutions is None:
            return None
        return self.statistics.values(solutions.params, scale)

    def verify_solutions(self, scale: str, probabilities: Array) -> Array:
        """Verify these quantiles of the solutions to a share of the replicates' spread, and give their errors."""
        solutions = self._required_calibration().solutions
        assert solutions is not None
        spread = standard_deviations(self.values(scale))
        return solutions.verify(self._statistics_on(scale), probabilities, spread)

    def correction(self, scale: str) -> Correction | None:
        """Give the levels and the reach of the replicates' ends, or None for a parametric scheme that has solutions."""
        calibration = self._required_calibration()
        has_solutions = calibration.solutions is not None
        if has_solutions and not self.plan.draws_cases:
            return None
        if scale not in self._levels:
            jackknife = calibration.jackknife
            self._levels[scale] = Levels(self.statistics.values(jackknife.params, scale), jackknife.strata)
        if has_solutions:
            return Correction(self._levels[scale], self._reach_by_solutions(scale))
        return Correction(self._levels[scale], self._reach_by_likelihood(scale))

    def _reach_by_solutions(self, scale: str) -> reach.Reach:
        """Give how far out the solutions let each end be. That is found again after every refit."""
        key = (scale, self.n_exact)
        if key not in self._solution_reaches:
            solutions = self.solutions(scale)
            assert solutions is not None
            # A curve has large finite values where a parameter is infinite, and they must not pass for its spread.
            shown_params = self.statistics.components.convert(self.run.params, "variance")
            is_at_infinity = np.isinf(shown_params).any(axis=1, keepdims=True)
            values = np.where(is_at_infinity, np.nan, self.values(scale))
            self._solution_reaches[key] = reach.by_solutions(self.estimate(scale), values, solutions)
        return self._solution_reaches[key]

    def _reach_by_likelihood(self, scale: str) -> reach.Reach:
        """Give how far out the likelihood lets each end be. That costs evaluations, so it is found only once."""
        if scale not in self._likelihood_reaches:
            self._likelihood_reaches[scale] = self._required_calibration().reach_without_solutions(
                self._statistics_on(scale), self.estimate(scale), self.values(scale)
            )
        return self._likelihood_reaches[scale]

    # Saving.

    def extras_to_save(self, *, for_calibrated: bool) -> Extras:
        """Collect the counts, BCa's jackknife if it was made and, if asked, what a calibrated interval needs."""
        accelerations = {}
        jackknife = None
        if self.jackknife_run is not None:
            accelerations = {scale: self.acceleration(scale) for scale in SCALES}
            jackknife = self.jackknife("variance")
            if jackknife.values.size > _MOST_SAVED_JACKKNIFE_VALUES:
                jackknife = None

        # From these, a loaded result makes the calibrated interval at any level. Each has every scale, or none.
        solutions = {}
        corrections = {}
        if for_calibrated:
            for scale in SCALES:
                scale_solutions = self.solutions(scale)
                if scale_solutions is not None:
                    solutions[scale] = scale_solutions
                correction = self.correction(scale)
                if correction is not None:
                    corrections[scale] = correction

        draws = self.plan.draws
        counts_stream = None
        counts = None
        if draws.counts_key is not None:
            counts_stream = CountsStream(draws.counts_key, draws.width)
        elif self._has_few_enough_counts():
            counts = self.counts()

        return Extras(
            accelerations=accelerations,
            jackknife=jackknife,
            solutions=solutions,
            solutions_are_exact=len(solutions) > 0 and not self.has_predicted_solutions,
            corrections=corrections,
            counts_stream=counts_stream,
            counts=counts,
        )

    def _has_few_enough_counts(self) -> bool:
        """Tell whether the bootstrap drew units, and the table of their counts is small enough to save."""
        if self.plan.weights is None or self.model is None:
            return False
        return self.plan.draws.n_resamples * len(self.model.units) <= _MOST_SAVED_COUNTS


def _lacked_by_population(interval: str) -> ValueError:
    """Make the error for an interval that needs a model, which a population bootstrap lacks."""
    return ValueError(f"A population has no {interval}. Its percentile interval is the one to use.")


def _line_on_calls(n_made: int, n_by_refitting: float) -> str:
    """Say how many calls were made and, if it differs, about how many refitting everything would take."""
    if n_by_refitting == n_made:
        return f"{n_made:,} calls of the objective."
    to_two_digits = float(f"{n_by_refitting:.2g}")
    return f"{n_made:,} calls of the objective; refitting everything would take about {to_two_digits:,.0f}."


def _line_on_modes(run: Run) -> str | None:
    """Say what was done about a second mode of the likelihood, if the run met one."""
    if run.second_mode:
        return _SECOND_MODE
    if run.bimodal.any():
        return _STRAY_MODE
    return None


def _joined_lines(lines: list[str | None]) -> str:
    """Join the lines that are neither None nor empty."""
    return "\n".join(line for line in lines if line)
