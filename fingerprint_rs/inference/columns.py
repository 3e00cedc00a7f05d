"""Summaries of each column of replicates, over the values that are present."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array


def quantiles(values: Array, probabilities: Sequence[float]) -> Array:
    """Probabilities x columns, by NumPy's default rule. Unlike `np.nanquantile`, it copes with infinite values."""
    ordered = np.sort(values, axis=0)
    last = np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0)
    position = np.outer(probabilities, last)
    below, above = (np.take_along_axis(ordered, side(position).astype(np.intp), 0) for side in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        between = below + (position - np.floor(position)) * (above - below)
    return np.where(np.isinf(below), below, between)


def means(values: Array) -> Array:
    """NaN for a column with no finite values."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0).sum(axis=0) / finite.sum(axis=0)


def standard_deviations(values: Array) -> Array:
    """NaN for a column with fewer than two finite values."""
    count = np.isfinite(values).sum(axis=0)
    return np.sqrt(means((values - means(values)) ** 2) * np.where(count > 1, count / np.maximum(count - 1, 1), np.nan))
