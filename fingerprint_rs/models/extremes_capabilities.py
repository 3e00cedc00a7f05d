"""The capabilities of a model of maxima or of peaks. Each is a protocol, as in `capabilities`."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import pandas as pd

from ..core import Array, Mask
from .curves import Curve
from .design import Design, Predictors


@runtime_checkable
class HasPeaks(Protocol):
    """Only some of its rows count: the peaks over a threshold."""

    peaks: Mask


class Observed(NamedTuple):
    """The maxima or the peaks, from the least to the greatest reduced variate."""

    values: Array
    reduced: Array


@runtime_checkable
class DescribesExtremes(Protocol):
    """It has return levels, and can set its maxima or peaks beside the fitted distribution."""

    design: Design
    estimate: Array
    observed_name: str
    """What a plot calls the values that were fitted."""
    reduced_name: str
    """What it calls the distribution of their reduced variates."""

    @property
    def is_stationary(self) -> bool:
        """Whether every row has the same distribution."""

    def observed(self) -> Observed:
        """Give the values that were fitted, with their reduced variates."""

    def distribution(self, params: Array, new: Predictors | None = None) -> list[Array]:
        """Give the location, the log scale and the shape, each as rows of parameters x rows of the data."""

    def reduced_quantiles(self, probabilities: Array) -> Array:
        """Give the quantiles of the reduced variate."""

    def rates(self, new: Predictors) -> Array:
        """Give the fitted chance that each new row is a maximum or a peak."""

    def rows_per_year(self, given: Any) -> float:
        """Read the argument `rows_per_year=`."""

    def places(self, at: Any) -> tuple[pd.DataFrame, Predictors]:
        """Read the argument `at=`, as the covariates' values and their predictors."""

    def levels(self, periods: Any, table: pd.DataFrame, new: Predictors, rows_per_year: Any = 1) -> Curve:
        """Make the curve of return levels for these periods, at those places."""
