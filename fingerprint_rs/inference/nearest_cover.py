"""A prediction interval from draws of a response that may be discrete, so that many draws are tied.

An interval *covers* the share of the draws that lie between its ends, both included. With ties, equal tails cover more
than is asked for, and no interval may cover just that much. Each column of draws is treated on its own.
"""

import numpy as np

from ..core import Array, Indices

_SHORTFALL = 0.4
"""How much less than the level an interval may cover, as a share of 1 - level, where no interval meets that level."""


def nearest_cover(draws: Array, level: float) -> Array:
    """Choose the interval whose cover is nearest to `level`, as (lower, upper) x columns.

    It starts from equal tails, at values that can occur. Then either end may move in. So what one tail cannot use, as
    below a count of 0, is left to the other.
    """
    ordered = _SortedDraws(draws)
    n_in_tail = np.floor(ordered.n * (1 - level) / 2)
    lower = ordered.at(n_in_tail)
    upper = ordered.at(ordered.n - 1 - n_in_tail)

    # Find how far in each end can move, with the other left where it is, while the interval still covers the level.
    n_needed = np.ceil(ordered.n * level)
    last_place_for_lower = ordered.n_up_to(upper) - n_needed
    first_place_for_upper = ordered.n_below(lower) + n_needed - 1
    tight_lower = np.maximum(ordered.at(last_place_for_lower), lower)
    tight_upper = np.minimum(ordered.at(first_place_for_upper), upper)
    # With the next values further in, the interval covers too little.
    short_lower = ordered.at(ordered.n_up_to(tight_lower))
    short_upper = ordered.at(ordered.n_below(tight_upper) - 1)

    # These are candidates x (lower, upper) x columns. Of two that are equally near the level, the earlier is chosen.
    candidates = np.array([(lower, tight_upper), (tight_lower, upper), (lower, short_upper), (short_lower, upper)])
    covers = np.array([ordered.cover(lower_end, upper_end) for lower_end, upper_end in candidates])
    excesses = covers - level
    covers_enough = excesses >= -_SHORTFALL * (1 - level)
    distances = np.where(covers_enough, np.abs(excesses), np.inf)  # One that covers too little is never the nearest.
    chosen = distances.argmin(axis=0)
    columns = np.arange(draws.shape[1])
    ends_by_column = candidates[chosen, :, columns]
    return ends_by_column.T


class _SortedDraws:
    """Columns of draws, each sorted with any NaN last. Every argument and result has a value for each column."""

    def __init__(self, draws: Array) -> None:
        self.values = np.sort(draws, axis=0)
        self.n = np.sum(~np.isnan(draws), axis=0)
        """The number of draws in each column that are not NaN."""

    def at(self, places: np.ndarray) -> Array:
        """Give the draw at each place, counted from 0. A place beyond the draws gives the least or the greatest."""
        rows = np.clip(places, 0, self.n - 1).astype(np.intp)
        return self.values[rows, np.arange(len(rows))]

    def n_below(self, ends: Array) -> Indices:
        return np.sum(self.values < ends, axis=0)

    def n_up_to(self, ends: Array) -> Indices:
        return np.sum(self.values <= ends, axis=0)

    def cover(self, lower: Array, upper: Array) -> Array:
        """Give the share of the draws that lie from `lower` to `upper`."""
        return (self.n_up_to(upper) - self.n_below(lower)) / self.n
