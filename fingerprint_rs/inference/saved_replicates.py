"""The replicates of a result that was loaded from a file. `api.saving` reads the file into these records.

A loaded result has no model, so it can refit nothing. It makes what intervals it can from the replicates, and from the
*extras* that were saved because some interval had needed them. The *statistics* are the model's parameters and then any
derived ones, and a *scale* ("variance" or "sd") says how variance components are shown among them.

The calibrated interval is made from *solutions*, which are the parameters from which simulations give our estimate, or
from the replicates with a *correction*, or from both. A correction has the *levels* at which to take their quantiles,
which come from a jackknife, and the *reach*, which limits how far each end may be from the estimate.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Mask, warn
from ..engine.run import Goal
from ..models.scales import VarianceComponents
from ..optimise.objective import unbounded
from ..schemes.streams import multinomial_counts
from . import reach
from .calibration import Correction, Levels
from .extras import Extras
from .leaving_out import JackknifeValues
from .replicates import HeldEstimate, NotSaved, State, Studentized, gather_counts
from .statistics import CurveStatistics


@dataclass(frozen=True)
class SavedStatistics:
    """The statistics on one scale."""

    names: list[str]
    estimate: Array
    values: Array
    """The replicates, as resamples x statistics."""
    bounds: Array
    """The statistics' bounds, as (lower, upper) x statistics."""


@dataclass(frozen=True, eq=False)
class SavedReplicates:
    """The `Replicates` of a loaded result. That protocol describes each method."""

    param_names: list[str]
    param_estimate: Array
    """The parameters of the original fit on the variance scale, as the `state` has those of the resamples."""
    weights: Array | None
    """Each resample's probability, or None if they are all equally likely."""
    state: State
    statistics: dict[str, SavedStatistics]
    """The statistics on each scale, by the scale's name."""
    is_biased: Mask
    """Whether the scheme is known to bias each statistic."""
    extras: Extras

    @property
    def model(self) -> None:
        """The model that was bootstrapped, which is None since a file holds none."""
        return None

    @property
    def is_loaded(self) -> bool:
        """Whether the replicates were read from a file, which these were."""
        return True

    @property
    def n_exact(self) -> int:
        """The number of resamples that had been refitted when the result was saved."""
        return int(self.state.refitted.sum())

    @property
    def can_improve(self) -> bool:
        """Whether anything more could be refitted, which it never can."""
        return False

    @property
    def can_calibrate(self) -> bool:
        """Whether the file has what calibrated intervals are made from, and not just the ends of some."""
        return len(self.extras.solutions) > 0 or len(self.extras.corrections) > 0

    def names(self, scale: str) -> list[str]:
        return list(self.statistics[scale].names)

    def estimate(self, scale: str) -> Array:
        return self.statistics[scale].estimate.copy()

    def values(self, scale: str) -> Array:
        return self.statistics[scale].values.copy()

    def biased(self) -> Mask:
        return self.is_biased.copy()

    def bounds(self, scale: str) -> Array:
        return self.statistics[scale].bounds.copy()

    def held(self) -> HeldEstimate:
        """Give the estimate as users see it, which is how a file holds parameters. One that is NaN is unidentified."""
        unidentified = np.flatnonzero(np.isnan(self.param_estimate)).tolist()
        components = VarianceComponents(unidentified=tuple(unidentified))
        return HeldEstimate(components, self.param_estimate.copy())

    def goal(self, scale: str, **endpoints: Any) -> Goal:
        """Make a goal whose statistics are the saved ones, whatever the parameters. Only their number is used."""
        return Goal(lambda params: self.values(scale), **endpoints)

    def verify(self, goal: Goal) -> Array:
        """Give prediction errors of 0 if every resample was refitted, and otherwise NaN, since they are unknown."""
        all_refitted = self.state.refitted.all()
        if not all_refitted and self.state.verified:
            warn(
                "This interval was not verified before the result was saved, and a loaded result has no model to "
                "refit. It rests on predicted replicates, so its prediction error is unknown. Ask for the interval "
                "before saving."
            )
        return goal.errors(self.state.params, exact=all_refitted)

    def acceleration(self, scale: str) -> Array:
        """Give the saved accelerations, or raise `NotSaved`."""
        if scale not in self.extras.accelerations:
            raise NotSaved.lacking("a BCa interval")
        return self.extras.accelerations[scale]

    def studentized(self, scale: str, n_inner: int | None, probabilities: tuple[float, ...]) -> Studentized:
        """Refuse, since a file never holds the pivots. It has only the ends of the intervals that were asked for."""
        raise NotSaved.lacking("this studentized interval")

    def solutions(self, scale: str) -> Array | None:
        return self.extras.solutions.get(scale)

    def verify_solutions(self, scale: str, probabilities: Array) -> Array:
        """Give prediction errors of 0 if no solution is predicted, and otherwise NaN, since they are unknown."""
        error = 0.0 if self.extras.solutions_are_exact else np.nan
        return np.full(probabilities.shape, error)

    def correction(self, scale: str) -> Correction | None:
        """Give the saved correction, or None if the solutions alone make the interval. With neither, it refuses."""
        if not self.can_calibrate:
            raise NotSaved.lacking("a calibrated interval")
        return self.extras.corrections.get(scale)

    def counts(self) -> np.ndarray:
        """Draw the counts again from their stream, or else copy those that were saved."""
        stream = self.extras.counts_stream
        if stream is not None:
            take = partial(multinomial_counts, stream.key, n_units=stream.n_units)
            return gather_counts(take, len(self.state.params), stream.n_units)
        if self.extras.counts is None:
            raise ValueError(
                "This result was saved without counts: it drew no units, or too many to store. If it drew some, "
                "bootstrap again with its seed as rng."
            )
        return self.extras.counts.copy()

    def extras_to_save(self, *, for_calibrated: bool) -> Extras:
        """Give all the extras that were loaded, since none of them could be made again."""
        return self.extras

    def of_curve(self, curve: CurveStatistics) -> "SavedReplicates":
        """Give the same resamples, with a curve's values for their only statistics. It has only the variance scale."""
        n_points = len(curve.names())
        (estimate,) = curve.values(self.param_estimate[None])
        statistics = SavedStatistics(
            names=curve.names(),
            estimate=estimate,
            values=curve.values(self.state.params),
            bounds=unbounded(n_points),
        )
        return replace(
            self,
            statistics={"variance": statistics},
            is_biased=np.zeros(n_points, dtype=bool),
            extras=self._extras_of_curve(curve, statistics.values),
        )

    def _extras_of_curve(self, curve: CurveStatistics, curve_replicates: Array) -> Extras:
        """Turn each of the extras into the curve's, by evaluating the curve at the parameters that it holds."""
        extras = self.extras

        def curve_at(rows_of_statistics: Array) -> Array:
            params = rows_of_statistics[:, : len(self.param_names)]
            return curve.values(params)

        jackknife = None
        accelerations = {}
        if extras.jackknife is not None:
            jackknife = JackknifeValues(curve_at(extras.jackknife.values), extras.jackknife.strata)
            accelerations["variance"] = jackknife.acceleration()

        solutions = {}
        if "variance" in extras.solutions:
            solutions["variance"] = curve_at(extras.solutions["variance"])

        corrections = {}
        if "variance" in extras.corrections:
            levels = extras.corrections["variance"].levels
            curve_levels = Levels(curve_at(levels.left_out), levels.strata)
            # The saved reach is that of other statistics, and there is no model to give the curve's.
            if len(extras.solutions) > 0:
                curve_reach = reach.unlimited(len(curve.names()))
            else:
                curve_reach = reach.by_few_units(curve_replicates, self.state.params)
            corrections["variance"] = Correction(curve_levels, curve_reach)

        return replace(
            extras, accelerations=accelerations, jackknife=jackknife, solutions=solutions, corrections=corrections
        )
