"""Whether the quantiles of partly predicted values are settled, and which resamples must be refitted to settle them.

`values` has a row for each resample and a column for each statistic. `bands` has the same shape: the value that a refit
would give is within its band of the predicted one. The band of a value that has been refitted is 0.

A quantile rises with every value. So the one that refitting everything would give lies between the quantile of the
bands' lower ends and that of their upper ends. It is *settled* if both are within what is `allowed` for its statistic.

| function | a quantile must be | it asks to refit |
|---|---|---|
| `check_quantiles` | within what is allowed | all whose bands are wider than that, and reach it |
| `check_quantiles_sparingly` | within what is allowed | about the fewest of those that will do |
| `check_quantiles_exactly` | that of refitting everything | all that could be one of its two order statistics |
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Mask
from .columns import Probabilities, probability_table, quantiles

# The window about a quantile spans this many ranks on each side. It takes in the two order statistics that the quantile
# is made of, and one more on each side, since those may shift.
_WINDOW = 1.5


@dataclass(frozen=True)
class QuantileCheck:
    """How far some quantiles may be from those of refitting everything, and what to do about it."""

    errors: Array
    """A bound on each quantile's distance from that of refitting everything, as quantiles x statistics."""
    is_settled: bool
    """Whether every quantile is near enough."""
    to_refit: Mask
    """The resamples to refit next."""


def check_quantiles(values: Array, bands: Array, probabilities: Probabilities, allowed: Array) -> QuantileCheck:
    """Check the quantiles, and ask for every resample that could move one by more than is `allowed`.

    A refit can move a quantile in among other predictions, so it may take another check to settle it.
    """
    errors = _quantile_errors(values, bands, probabilities)
    table = np.broadcast_to(probability_table(probabilities), errors.shape)
    to_refit = np.zeros(len(values), dtype=bool)
    for quantile, statistic in np.argwhere(errors > allowed):
        column = values[:, statistic]
        column_bands = bands[:, statistic]
        below, above = _window_about(column, table[quantile, statistic])
        reaching = _are_reaching(column - column_bands, column + column_bands, below, above)
        to_refit |= reaching & (column_bands > allowed[statistic])
    return QuantileCheck(errors, is_settled=bool((errors <= allowed).all()), to_refit=to_refit)


def check_quantiles_sparingly(
    values: Array, bands: Array, probabilities: Probabilities, allowed: Array
) -> QuantileCheck:
    """Check the quantiles, and ask for about the fewest resamples that settle them if their refits are as predicted.

    For each quantile, those that `check_quantiles` asks for are taken in the order of how far their bands reach past
    it.
    """
    check = check_quantiles(values, bands, probabilities, allowed)
    table = np.broadcast_to(probability_table(probabilities), check.errors.shape)
    centres = quantiles(values, probabilities)
    chosen = np.zeros(len(values), dtype=bool)
    for quantile, statistic in np.argwhere(check.errors > allowed):
        column = values[:, statistic]
        bands_left = np.where(chosen, 0, bands[:, statistic])
        candidates = np.flatnonzero(check.to_refit & (bands_left > 0))
        # A band that reaches past the quantile falls short of it by a negative amount.
        shortfalls = np.abs(column[candidates] - centres[quantile, statistic]) - bands_left[candidates]
        queue = candidates[np.argsort(shortfalls, kind="stable")]
        count = _fewest_that_settle(column, bands_left, table[quantile, statistic], allowed[statistic], queue)
        chosen[queue[:count]] = True
    return replace(check, to_refit=chosen)


def check_quantiles_exactly(values: Array, bands: Array, probabilities: Probabilities) -> QuantileCheck:
    """Check the quantiles with no tolerance, and ask for every prediction that could take part in one.

    An order statistic lies between that of the bands' lower ends and that of their upper ends. A resample whose band is
    outside that range stays on its side of it. So one round of refits, if they fall within their bands, gives the very
    quantiles that refitting everything would. The errors are the widths of those ranges, so they are loose bounds.
    """
    # With few statistics, NumPy is several times quicker at this if each column is contiguous.
    values = np.asfortranarray(values)
    bands = np.asfortranarray(bands)
    low = values - bands
    high = values + bands
    ranks = _neighbouring_ranks(values, probabilities)
    statistics = np.arange(values.shape[1])
    least = np.sort(low, axis=0)[ranks.below, statistics]
    most = np.sort(high, axis=0)[ranks.above, statistics]
    reaches_a_quantile = np.zeros_like(values, dtype=bool)
    for below, above in zip(least, most, strict=True):
        reaches_a_quantile |= _are_reaching(low, high, below, above)
    to_refit = np.asarray((reaches_a_quantile & (bands > 0)).any(axis=1))
    with np.errstate(invalid="ignore"):
        errors = np.where(most > least, most - least, 0)
    return QuantileCheck(errors, is_settled=not to_refit.any(), to_refit=to_refit)


def are_unpredicted(values: Array, bands: Array) -> Mask:
    """Tell which resamples have a band whose upper end is undefined, as it is where a value or a band is missing.

    They must be refitted before any check.
    """
    upper_ends = values + bands
    return np.asarray(np.isnan(upper_ends).any(axis=1))


def are_at_quantiles(values: Array, probabilities: Probabilities) -> Mask:
    """Tell which of the values are one of the two that some quantile of their column lies between."""
    order = np.argsort(values, axis=0)
    ranks = _neighbouring_ranks(values, probabilities)
    statistics = np.arange(values.shape[1])
    at_quantiles = np.zeros(values.shape, dtype=bool)
    at_quantiles[order[ranks.below, statistics], statistics] = True
    at_quantiles[order[ranks.above, statistics], statistics] = True
    return at_quantiles


class _Ranks(NamedTuple):
    """The ranks, from 0, of the two order statistics that a quantile lies between. Each is quantiles x statistics."""

    below: Indices
    above: Indices


def _neighbouring_ranks(values: Array, probabilities: Probabilities) -> _Ranks:
    """Find the ranks about each quantile, among the values that are not NaN. A probability of NaN counts as 0."""
    last_rank = np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0)
    table = probability_table(probabilities)
    positions = np.where(np.isnan(table), 0, table) * last_rank
    return _Ranks(below=np.floor(positions).astype(np.intp), above=np.ceil(positions).astype(np.intp))


def _quantile_errors(values: Array, bands: Array, probabilities: Probabilities) -> Array:
    """Find the most that each quantile moves while the values stay within their bands."""
    centre = quantiles(values, probabilities)
    least = quantiles(values - bands, probabilities)
    most = quantiles(values + bands, probabilities)
    with np.errstate(invalid="ignore"):
        errors = np.fmax(centre - least, most - centre)
    return np.nan_to_num(errors)  # An infinite quantile that stays so has no error.


def _window_about(column: Array, probability: float) -> Array:
    """Return the two values of one statistic that lie `_WINDOW` ranks below and above one of its quantiles."""
    one_rank = 1 / max(np.isfinite(column).sum() - 1, 1)
    half_width = _WINDOW * one_rank
    probabilities = np.clip([probability - half_width, probability + half_width], 0, 1)
    return quantiles(column[:, None], probabilities).ravel()


def _are_reaching(low: Array, high: Array, below: Array, above: Array) -> Mask:
    """Tell which bands, each from `low` to `high`, overlap the range from `below` to `above`."""
    return (low <= above) & (high >= below)


def _fewest_that_settle(column: Array, bands: Array, probability: float, allowed: float, queue: Indices) -> int:
    """Count the resamples at the head of the `queue` that must lose their bands to settle one quantile of a column.

    The count is the whole queue if no fewer will do.
    """

    def settles(count: int) -> bool:
        """Tell whether the first `count` of the queue are enough to settle the quantile."""
        bands_left = bands.copy()
        bands_left[queue[:count]] = 0
        error = _quantile_errors(column[:, None], bands_left[:, None], [probability]).item()
        return bool(error <= allowed)

    # More refits never settle less, so bisection finds the first count for which `settles` is true.
    fewest = 0
    most = len(queue)
    while fewest < most:
        middle = (fewest + most) // 2
        if settles(middle):
            most = middle
        else:
            fewest = middle + 1
    return fewest
