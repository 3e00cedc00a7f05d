"""The run that gives the studentized interval its pivots.

A statistic's *pivot* in a resample is (replicate - estimate) / the replicate's own standard error. The run has the same
resamples as the bootstrap. Its parameters are the model's, followed by the pivots, and it may predict both.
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
        method = None if pivots.can_be_predicted else Refit()  # None stands for a method like the bootstrap's.
        run = settings.aside(method).start(pivots.as_problem(), numbered(pivots.plan.draws.n_resamples))
        return cls(pivots, run)

    def studentized(self, probabilities: tuple[float, ...], spread: Array, spread_errors: Array) -> Studentized:
        """Verify the pivots' quantiles at these probabilities, and give what the interval is made from.

        `spread` is the standard deviation of each statistic's replicates as they now stand, and `spread_errors` are its
        prediction errors. It is the estimate's standard error wherever the resamples' come from a nested bootstrap.
        """
        is_nested = self.pivots.is_nested
        standard_errors = np.where(is_nested, spread, self.pivots.standard_errors)

        # An end is the estimate less a standard error times a quantile, and its tolerance is a share of the spread.
        divisor = np.where(standard_errors > 0, standard_errors, np.inf)
        unit = np.nan_to_num(_TOLERANCE_SHARE * spread / divisor)
        quantile_errors = self.run.verify(Goal(self._pivot_columns, probabilities, unit=unit))
        pivots = self._pivot_columns(self.run.params)

        # Both factors of that product may have a prediction error.
        quantile_sizes = np.nan_to_num(np.abs(quantiles(pivots, probabilities)), posinf=0)
        errors_of_standard_errors = spread_errors.copy()
        errors_of_standard_errors[~is_nested] *= 0  # The model's own are exact. An unknown error stays NaN.
        prediction_errors = standard_errors * quantile_errors + errors_of_standard_errors * quantile_sizes
        return Studentized(np.where(standard_errors == 0, 0, pivots), standard_errors, prediction_errors)

    def _pivot_columns(self, params: Array) -> Array:
        """Take the pivots from rows of the run's parameters."""
        n_model_params = len(self.pivots.problem.estimate)
        return params[:, n_model_params:]
