"""Summaries of each column of replicates, over the values that are present.

With `weights`, the rows are a whole distribution with those probabilities, and not a sample from it.
"""

from typing import Any

import numpy as np

from ..core import Array, tolerances as tol


def quantiles(values: Array, probabilities: Any, weights: Array | None = None) -> Array:
    """By NumPy's default rule. Unlike `np.nanquantile`, it copes with infinite values.

    `probabilities` is a sequence, or has a column for each of `values`. With weights, the rule is the least value whose
    cumulative probability reaches the one asked for.
    """
    wanted = np.asarray(probabilities, dtype=np.float64)
    wanted = wanted if wanted.ndim == 2 else wanted[:, None]
    if weights is not None:
        order = np.argsort(values, axis=0)
        below = np.cumsum(np.take_along_axis(weights[:, None] * ~np.isnan(values), order, 0), axis=0)
        places = np.array([np.sum(below < (each - tol.NO_SPREAD) * below[-1], axis=0) for each in wanted])
        return np.take_along_axis(values, np.take_along_axis(order, places, 0), 0)
    return Ordered(values).quantiles(wanted)


class Ordered:
    """Columns that are sorted once, to be asked many times."""

    def __init__(self, values: Array) -> None:
        self.values = np.sort(values, axis=0)
        self.counts = np.sum(~np.isnan(values), axis=0)

    def quantiles(self, probabilities: Array) -> Array:
        """`probabilities` has one column, or one for each of ours."""
        return between_rows(self.values, probabilities * np.maximum(self.counts - 1, 0))

    def probabilities(self, thresholds: Array) -> Array:
        """The least and the greatest probability at which each column's quantile is its threshold.

        They differ where several values equal it. Beyond all the values, both are 0 or 1.
        """
        n_before = np.array([np.sum(self.values < thresholds, axis=0), np.sum(self.values <= thresholds, axis=0)])
        last = np.maximum(self.counts - 1, 0)
        below, above = (np.take_along_axis(self.values, np.clip(n_before - i, 0, last), 0) for i in (1, 0))
        with np.errstate(invalid="ignore", divide="ignore"):
            fraction = np.nan_to_num((thresholds - below) / (above - below), nan=1.0)
        position = np.select([n_before == 0, n_before > last], [0, last], n_before - 1 + fraction)
        return np.asarray(position / np.maximum(last, 1))


def between_rows(table: Array, positions: Array) -> Array:
    """Each column at its fractional row numbers, by straight lines. Its values may be infinite."""
    below, above = (np.take_along_axis(table, side(positions).astype(np.intp), 0) for side in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        between = below + (positions - np.floor(positions)) * (above - below)
    return np.where(np.isinf(below), below, between)


def means(values: Array, weights: Array | None = None) -> Array:
    """NaN for a column with no finite values."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        if weights is None:
            return np.where(finite, values, 0).sum(axis=0) / finite.sum(axis=0)
        return weights @ np.where(finite, values, 0) / (weights @ finite)


def standard_deviations(values: Array, weights: Array | None = None) -> Array:
    """NaN for a column with fewer than two finite values."""
    count = np.isfinite(values).sum(axis=0)
    correction = np.where(count > 1, count / np.maximum(count - 1, 1) if weights is None else 1, np.nan)
    return np.sqrt(means((values - means(values, weights)) ** 2, weights) * correction)


def shares_below(values: Array, thresholds: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """The shares of each column that are below its threshold, and that equal it to within rounding."""
    with np.errstate(invalid="ignore"):
        tied = np.isclose(values, thresholds, rtol=tol.TIE, atol=0)
    below, equal = (np.where(np.isnan(values), np.nan, each) for each in ((values < thresholds) & ~tied, tied))
    return means(below, weights), means(equal, weights)
