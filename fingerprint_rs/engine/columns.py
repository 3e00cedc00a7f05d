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
    ordered = np.sort(values, axis=0)
    position = wanted * np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0)
    below, above = (np.take_along_axis(ordered, side(position).astype(np.intp), 0) for side in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        between = below + (position - np.floor(position)) * (above - below)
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
