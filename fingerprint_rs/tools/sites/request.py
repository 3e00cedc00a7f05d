"""What `gev_sites` asks of every site, and the form of the intervals that answer it.

A *return level* is the value that a site's maxima exceed once in a given period, on average. It is a quantile of the
generalised extreme value distribution (GEV), whose parameters are a location, a scale and a shape.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array
from ...families.gev import from_gumbel
from .samples import with_log_scale


@dataclass(frozen=True)
class Request:
    """The return levels and the kind of interval that are wanted."""

    reduced_variates: Array
    """The return level of each period on the standard Gumbel scale."""
    n_resamples: int
    level: float
    """The confidence level."""
    key: np.uint64
    """The key of the stream of random numbers, which all the sites share."""
    draws_cases: bool
    """Whether resamples are drawn from a site's maxima. Otherwise they are simulated from its fit."""
    is_calibrated: bool
    """Whether the interval is the calibrated one. Otherwise it is the percentile one."""
    may_predict: bool
    """Whether simulations that cannot move an end of an interval may be predicted, and not refitted."""

    @property
    def tails(self) -> tuple[float, float]:
        """The probabilities of an interval's lower and upper ends."""
        return (1 - self.level) / 2, (1 + self.level) / 2

    def return_levels(self, params: Array) -> Array:
        """Take rows of (location, scale, shape) to rows of return levels, with a column for each period."""
        return self.return_levels_of_logged(with_log_scale(params))

    def return_levels_of_logged(self, logged_params: Array) -> Array:
        """Take rows of (location, log scale, shape) to rows of return levels, with a column for each period."""
        location, log_scale, shape = logged_params.T[:, :, None]  # Each is a column, to broadcast over the periods.
        return from_gumbel(location, log_scale, shape, self.reduced_variates)


class Interval(NamedTuple):
    """The intervals of one site's return levels, in the units in which it was fitted."""

    lower: Array
    """The lower end for each period."""
    upper: Array
    """The upper end for each period."""
    replicates: Array | None
    """The return levels of the bootstrap's resamples, as resamples x periods; or None if the ends needed none."""
