"""The capabilities of a model of extremes. Each is a protocol that a model has or lacks.

Such a model is fitted to *maxima*, such as each year's, or to *peaks*, which are values over a threshold. A value's
*reduced variate* is where its fitted distribution puts it on a standard scale: the Gumbel for a maximum, and the
exponential for a peak. A *return level* is the value that is exceeded once in a given *period*, on average. A
*place* is one set of the covariates' values, at which a return level is wanted.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import pandas as pd

from ..core import Array, Mask
from .curves import Curve
from .design import Design, Predictors


def periods_count_rows(rows_per_period: float) -> bool:
    """Tell whether a period is measured in rows, as it is by default, and not in years of several rows."""
    return rows_per_period == 1


@runtime_checkable
class HasPeaks(Protocol):
    """A model in which only some rows count: the peaks over a threshold."""

    peaks: Mask
    """The mask of the rows that are peaks."""


class Observed(NamedTuple):
    """The maxima or the peaks, from the least to the greatest reduced variate."""

    values: Array
    reduced: Array
    """The reduced variate of each value."""


@runtime_checkable
class DescribesExtremes(Protocol):
    """A model that has return levels, and can set its maxima or peaks beside the fitted distribution."""

    design: Design
    estimate: Array
    observed_name: str
    """The name that a plot gives to the values that were fitted."""
    reduced_name: str
    """The name that a plot gives to the distribution of the reduced variates."""

    @property
    def is_stationary(self) -> bool:
        """Tell whether every row has the same distribution."""

    def observed(self) -> Observed:
        """Give the values that were fitted, with their reduced variates."""

    def distribution(self, params: Array, new: Predictors | None = None) -> tuple[Array, Array, Array]:
        """Give the location, the log scale and the shape, each as rows of parameters x rows of data.

        The data is the `new` rows if those are given, and otherwise the rows that the model was fitted to.
        """

    def reduced_quantiles(self, probabilities: Array) -> Array:
        """Give the quantiles of the reduced variate."""

    def rates(self, new: Predictors) -> Array:
        """Give the fitted chance that each new row is a maximum or a peak."""

    def rows_per_year(self, argument: Any, /) -> float:
        """Give the number of rows in a period of 1, from the user's argument `rows_per_year=`."""

    def places(self, at: Any) -> tuple[pd.DataFrame, Predictors]:
        """Read the argument `at=`. Give a table of the covariates' values at each place, and their predictors."""

    def levels(self, periods: Any, table: pd.DataFrame, new: Predictors, rows_per_year: Any = 1) -> Curve:
        """Make the curve of return levels for these periods. `table` and `new` are what `places` returns."""
