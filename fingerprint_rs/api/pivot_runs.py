"""The run that gives the studentized interval its pivots.

A statistic's *pivot* in a resample is (replicate - estimate) / the replicate's own standard error. The run has the same
resamples as the bootstrap. Its parameters are the model's, followed by the pivots, and it may predict both.
To *verify* a quantile is to refit the resamples that could move it, and its *prediction error* is how far it may still
be off.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array
from ..engine.columns import quantiles
from ..engine.methods import Refit
from ..engine.run import Goal, Run
from ..inference.replicates import Studentized
from ..inference.studentized import Pivots
from ..schemes.plan import numbered
from .settings import Settings

_TOLERANCE_SHARE = 0.5
"""The share of the tolerance that an end may lose to the error in its pivots' quantile."""


@dataclass(frozen=True)
class PivotRun:
    """The pivots of every resample, as far as they have been predicted or refitted."""

    pivots: Pivots
    run: Run

    @classmethod
    def start(cls, pivots: Pivots, settings: Settings) -> "PivotRun":
        """Start the run, beside a bootstrap that has these settings."""
        method = settings.verified_method() if pivots.can_be_predicted else Refit()
        draws = numbered(pivots.plan.draws.n_resamples)
        run = settings.aside(method).start(pivots.as_problem(), draws)
        return cls(pivots, run)

    def studentized(self, probabilities: tuple[float, ...], spread: Array, spread_errors: Array) -> Studentized:
        """Verify the pivots' quantiles at these probabilities, and give what the interval is made from.

        `spread` is the standard deviation of each statistic's replicates as they now stand, and `spread_errors` are its
        prediction errors. It is the estimate's standard error wherever the resamples' come from a nested bootstrap.
        """
        is_nested = self.pivots.is_nested
        standard_errors = np.where(is_nested, spread, self.pivots.standard_errors)

        # An end is the estimate less a standard error times a quantile, and its tolerance is a share of the spread.
        has_standard_error = standard_errors > 0
        unit = np.zeros(len(spread))
        unit[has_standard_error] = _TOLERANCE_SHARE * spread[has_standard_error] / standard_errors[has_standard_error]
        unit = np.nan_to_num(unit)
        quantile_errors = self.run.verify(Goal(self._pivot_columns, probabilities, unit=unit))
        pivots = self._pivot_columns(self.run.params)

        # Both factors of that product may have a prediction error.
        pivot_quantiles = quantiles(pivots, probabilities)
        quantile_sizes = np.where(np.isfinite(pivot_quantiles), np.abs(pivot_quantiles), 0.0)
        # The model's own standard errors are exact. But where the spread's error is unknown, the end's is so too.
        errors_if_from_model = np.where(np.isfinite(spread_errors), 0.0, np.nan)
        errors_of_standard_errors = np.where(is_nested, spread_errors, errors_if_from_model)
        prediction_errors = standard_errors * quantile_errors + errors_of_standard_errors * quantile_sizes
        # With a standard error of 0 the ends are the estimate, and an infinite or missing pivot must not spoil that.
        usable_pivots = np.where(standard_errors == 0, 0, pivots)
        return Studentized(usable_pivots, standard_errors, prediction_errors)

    def _pivot_columns(self, params: Array) -> Array:
        """Take the pivots from rows of the run's parameters."""
        n_model_params = len(self.pivots.problem.estimate)
        return params[:, n_model_params:]
