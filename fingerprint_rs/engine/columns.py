"""Summaries of each column of a table of replicates, over the values that are present.

`values` has a row for each resample and a column for each statistic. NaN means that a value is missing. With `weights`,
the rows are a whole distribution with those probabilities, and not a sample from it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, tolerances as tol

Probabilities = Sequence[float] | Array
"""The levels of some quantiles: a sequence that serves every statistic, or a table with a column for each."""


def probability_table(probabilities: Probabilities) -> Array:
    """Arrange probabilities with a row for each quantile, and either one column or one for each statistic."""
    table = np.asarray(probabilities, dtype=np.float64)
    return table if table.ndim == 2 else table[:, None]


def quantiles(values: Array, probabilities: Probabilities, weights: Array | None = None) -> Array:
    """Return the quantiles of each column, as probabilities x statistics.

    Without weights the rule is NumPy's default. Unlike `np.nanquantile`, this copes with infinite values.
    """
    table = probability_table(probabilities)
    if weights is None:
        return Ordered(values).quantiles(table)
    return _weighted_quantiles(values, table, weights)


def _weighted_quantiles(values: Array, probabilities: Array, weights: Array) -> Array:
    """Find in each column the least value whose cumulative probability reaches the one asked for, up to rounding."""
    order = np.argsort(values, axis=0)
    masses = np.where(np.isnan(values), 0, weights[:, None])
    cumulative = np.cumsum(np.take_along_axis(masses, order, axis=0), axis=0)
    totals = cumulative[-1]
    targets = (probabilities - tol.NO_SPREAD) * totals
    # The number of values that fall short of a target is the rank of the first that reaches it.
    ranks = np.array([np.sum(cumulative < target, axis=0) for target in targets])
    rows = np.take_along_axis(order, ranks, axis=0)
    return np.take_along_axis(values, rows, axis=0)


class ProbabilityRange(NamedTuple):
    """The least and the greatest probability at which each column's quantile has some value."""

    least: Array
    greatest: Array


class Ordered:
    """Columns that are sorted once, to be asked many times. Missing values come last."""

    def __init__(self, values: Array) -> None:
        self.values = np.sort(values, axis=0)
        self.counts = np.sum(~np.isnan(values), axis=0)
        """How many values each column has that are not missing."""

    def quantiles(self, probabilities: Array) -> Array:
        """Return each column's quantiles. `probabilities` has one column, or one for each column of the values."""
        last_row = np.maximum(self.counts - 1, 0)
        return between_rows(self.values, probabilities * last_row)

    def probabilities(self, thresholds: Array) -> ProbabilityRange:
        """Return the least and the greatest probability at which each column's quantile is its threshold.

        The two differ where several values equal the threshold. Beyond two or more values, both are 0 or 1.
        """
        n_below = np.sum(self.values < thresholds, axis=0)
        n_up_to = np.sum(self.values <= thresholds, axis=0)
        return ProbabilityRange(
            least=self._probability_after(n_below, thresholds), greatest=self._probability_after(n_up_to, thresholds)
        )

    def _probability_after(self, n_before: Indices, thresholds: Array) -> Array:
        """Return the probability of each column's threshold, when it is placed after `n_before` of the values."""
        columns = np.arange(self.values.shape[1])
        last_row = np.maximum(self.counts - 1, 0)
        before = self.values[np.clip(n_before - 1, 0, last_row), columns]
        after = self.values[np.clip(n_before, 0, last_row), columns]
        with np.errstate(invalid="ignore", divide="ignore"):
            # The threshold is this far from one neighbour to the other. Where that is undefined, it is at the later.
            fraction = np.nan_to_num((thresholds - before) / (after - before), nan=1.0)
        is_below_all = n_before == 0
        is_above_all = n_before > last_row
        position = np.select([is_below_all, is_above_all], [0, last_row], default=n_before - 1 + fraction)
        return np.asarray(position / np.maximum(last_row, 1))


def between_rows(table: Array, positions: Array) -> Array:
    """Read each column of a table at some fractional row numbers, by straight lines. Its values may be infinite."""
    rounded_down = np.floor(positions)
    below = np.take_along_axis(table, rounded_down.astype(np.intp), axis=0)
    above = np.take_along_axis(table, np.ceil(positions).astype(np.intp), axis=0)
    with np.errstate(invalid="ignore"):
        between = below + (positions - rounded_down) * (above - below)
    return np.where(np.isinf(below), below, between)


def means(values: Array, weights: Array | None = None) -> Array:
    """Return the mean of each column's finite values, or NaN for a column that has none."""
    finite = np.isfinite(values)
    terms = np.where(finite, values, 0)
    with np.errstate(invalid="ignore"):
        if weights is None:
            return terms.sum(axis=0) / finite.sum(axis=0)
        weights_of_finite = weights @ finite
        return weights @ terms / weights_of_finite


def standard_deviations(values: Array, weights: Array | None = None) -> Array:
    """Return the SD of each column's finite values, or NaN for a column that has fewer than two."""
    counts = np.isfinite(values).sum(axis=0)
    variances = means((values - means(values, weights)) ** 2, weights)
    if weights is None:
        variances *= counts / np.maximum(counts - 1, 1)  # A sample needs Bessel's correction.
    return np.sqrt(np.where(counts > 1, variances, np.nan))


class Shares(NamedTuple):
    """The share of each column's values that are below a threshold, and the share that are tied with it."""

    below: Array
    tied: Array


def shares_below(values: Array, thresholds: Array, weights: Array | None = None) -> Shares:
    """Return the share of each column that is below its threshold, and the share that equals it to within rounding."""
    with np.errstate(invalid="ignore"):
        tied = np.isclose(values, thresholds, rtol=tol.TIE, atol=0)
    below = (values < thresholds) & ~tied
    missing = np.isnan(values)
    # A share is the mean of an indicator, over the values that are present.
    share_below = means(np.where(missing, np.nan, below), weights)
    share_tied = means(np.where(missing, np.nan, tied), weights)
    return Shares(below=share_below, tied=share_tied)
