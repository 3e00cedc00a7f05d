"""The ends of some statistics' intervals, with their errors."""

from typing import NamedTuple

import numpy as np

from ..core import Array, Mask

# These are the rows of any array that is (lower, upper) x statistics.
LOWER = 0
UPPER = 1


class Endpoints(NamedTuple):
    """One interval for each statistic. Each field is (lower, upper) x statistics.

    A saved result stacks the fields in this order.
    """

    ends: Array
    monte_carlo_errors: Array
    """The standard error of each end over bootstraps that have other random numbers."""
    prediction_errors: Array
    """How far each end may be from what refitting every resample would give. NaN means that this is unknown."""

    def without(self, is_dropped: Mask) -> "Endpoints":
        """Give a copy in which the dropped statistics have no interval: their ends and their errors are NaN."""
        return Endpoints(
            ends=np.where(is_dropped, np.nan, self.ends),
            monte_carlo_errors=np.where(is_dropped, np.nan, self.monte_carlo_errors),
            prediction_errors=np.where(is_dropped, np.nan, self.prediction_errors),
        )

    def opened(self, side: int) -> "Endpoints":
        """Give a copy whose `LOWER` or `UPPER` ends are infinite, and so have no error."""
        ends = self.ends.copy()
        monte_carlo_errors = self.monte_carlo_errors.copy()
        prediction_errors = self.prediction_errors.copy()
        ends[side] = -np.inf if side == LOWER else np.inf
        monte_carlo_errors[side] = 0
        prediction_errors[side] = 0
        return Endpoints(ends, monte_carlo_errors, prediction_errors)
