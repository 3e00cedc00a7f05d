"""When the rows of a table were observed, so that declustering can tell where a run of extreme values is broken.

*Declustering* keeps only the largest value of each run over a threshold. A run ends after `run_length` *steps* without
such a value, where a step is the usual time from one row to the next. Rows that are absent count as steps too.

A table may hold several *series*, such as sites or seasons. The first row of each is infinitely many steps from the row
before it, so no run crosses from one series to the next.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, require_rows
from .sample import row_values
from .series import read_times, times_repeat
from .table_dates import DAY, finest_dates, seconds_since_1970

_YEAR = 365.25 * DAY
"""The seconds in an average year."""
_USUAL_ROWS_IN_A_DAY = (1, 2, 4, 8, 24, 48, 96, 144, 288, 1440)
"""The numbers of rows that a series commonly has in a day, from one a day to one a minute."""
_MOSTLY = 0.9
"""The share of rows that must follow on from the one before, for the rest to be taken as breaks in that order."""
_STEP_QUANTILE = 0.25
"""The quantile of the gaps between rows that is taken as one step. Many may be longer, as in a table of wet days."""
_FEWEST_WORKING_DAYS = 30
"""If there are this many dates and none is at a weekend, weekends are no part of the series."""
_NEW_SERIES = np.inf
"""The number of steps to the first row of a series, from the row before it."""


class StatedTimes(NamedTuple):
    """The times that the user gave by `time=`."""

    values: Array
    """The time of every row. Dates are in seconds, and plain numbers are in any unit."""
    are_dates: bool


class _RowsInTime(NamedTuple):
    """Some rows, in order of series and then of time."""

    order: Indices
    """The positions that the rows had before they were put in order."""
    steps: Array
    """The number of steps to each of the ordered rows from the one before."""


@dataclass(frozen=True)
class Timeline:
    """A table, with what the user said of its rows' times and clusters."""

    table: pd.DataFrame
    """The user's table, with every row and column that was given."""
    rows: Mask
    """The mask of the rows that are complete, and so are used by the model."""
    labels: pd.Series | None
    """The cluster of every row, if there are clusters."""
    stated_times: StatedTimes | None = None
    """The rows' times, if the user gave any."""

    @classmethod
    def of(cls, table: pd.DataFrame, rows: Mask, clusters: Any, time: Any) -> "Timeline":
        """Read the arguments `clusters=` and `time=`. The latter may also name a level of the table's index."""
        labels = row_values(table, clusters, "clusters")
        if time is None:
            return cls(table, rows, labels)
        if isinstance(time, str) and time not in table.columns and time in table.index.names:
            time = table.index.get_level_values(time)
        stated_times = _read_stated_times(row_values(table, time, "time"))
        used_times = stated_times.values[rows]
        require_rows(np.isfinite(used_times), "Every complete row needs a time", used_times, table.index[rows])
        return cls(table, rows, labels, stated_times)

    @cached_property
    def _dates(self) -> Array | None:
        """Give every row's date in seconds, if known. The table is searched for dates only if no times were stated."""
        if self.stated_times is None:
            return finest_dates(self.table, self.rows)
        return self.stated_times.values if self.stated_times.are_dates else None

    def most_rows_in_a_year(self) -> int | None:
        """Return the most rows in any stretch of one year, or None unless there are dates that cover a year."""
        if self._dates is None:
            return None
        dates = np.sort(self._dates[np.isfinite(self._dates)])
        if np.ptp(dates) < _YEAR:
            return None
        row_a_year_later = np.searchsorted(dates, dates + _YEAR)
        rows_in_the_next_year = row_a_year_later - np.arange(len(dates))
        return int(rows_in_the_next_year.max())

    def share_of_rows_kept(self) -> float:
        """Estimate what share of a longer series the table holds, from the row numbers in its index.

        The result is 1 unless those numbers rise, and by uneven jumps, as when rows were picked here and there.
        """
        jumps = self._jumps_of_index()
        if jumps is None or jumps.min() <= 0:
            return 1.0
        share_of_usual_jumps = np.mean(jumps == np.median(jumps))
        if share_of_usual_jumps >= _MOSTLY:  # Whole seasons were picked, or one site of several.
            return 1.0
        return float(jumps.min() / jumps.mean())

    def positions(self, run_length: int) -> Array:
        """Return each complete row's place in time, in steps.

        Any longer gap, such as that between two series, counts as `run_length` + 1 steps, which is enough to end a run.
        """
        longest_gap = run_length + 1
        if self._dates is not None:
            times = _without_weekends(self._dates)
        elif self.stated_times is not None:
            times = self.stated_times.values
        else:
            positions = np.cumsum(np.minimum(self._steps_without_times(), longest_gap))
            return positions[self.rows]

        timed_rows = np.flatnonzero(np.isfinite(times))
        clusters = None
        if self.labels is not None:
            codes, _ = pd.factorize(self.labels)
            clusters = codes[timed_rows]
        in_time = _order_and_steps(times[timed_rows], clusters)
        positions = np.empty(len(times))  # Every complete row has a time, and so is filled in.
        positions[timed_rows[in_time.order]] = np.cumsum(np.minimum(in_time.steps, longest_gap))
        return positions[self.rows]

    def _jumps_of_index(self) -> Array | None:
        """Return the change in the index from each row to the next, or None if it is not whole numbers."""
        if not pd.api.types.is_integer_dtype(self.table.index):
            return None
        return np.diff(self.table.index.to_numpy(np.float64))

    def _steps_without_times(self) -> Array:
        """Return the steps to each row from the one before, for a table that is taken to be in order of time.

        An index that mostly rises by 1 shows where rows were filtered out, and a new series starts where it fails to
        rise. Each cluster is a series too, as a season is, unless the clusters are whole years.
        """
        steps = np.ones(len(self.table))
        jumps = self._jumps_of_index()
        if jumps is not None and np.mean(jumps == 1) >= _MOSTLY:
            steps[1:] = np.where(jumps > 0, jumps, _NEW_SERIES)
        if self.labels is None:
            return steps

        rows_with_label = np.flatnonzero(self.labels.notna())
        codes, _ = pd.factorize(self.labels.iloc[rows_with_label])  # Clusters are numbered as they first appear.
        code_changes = np.diff(codes)
        if (code_changes < 0).any():
            raise ValueError(
                "Declustering needs the rows in order of time, but those of a cluster do not follow one another. "
                "Give their times with time=."
            )
        if not _are_whole_years(np.bincount(codes)):
            rows_after_the_first = rows_with_label[1:]
            cluster_starts = rows_after_the_first[code_changes > 0]
            steps[cluster_starts] = _NEW_SERIES
        return steps


def _read_stated_times(column: pd.Series) -> StatedTimes:
    """Read a column of times as dates if possible. Numbers that spell no dates are kept as they are."""
    try:
        return StatedTimes(seconds_since_1970(read_times(column, "time")), are_dates=True)
    except ValueError:
        if not pd.api.types.is_any_real_numeric_dtype(column):
            raise
        return StatedTimes(column.to_numpy(np.float64, na_value=np.nan), are_dates=False)


def _without_weekends(dates: Array) -> Array:
    """Close the gaps in a series of working days, so that Monday follows Friday. Other dates are left as they are."""
    is_dated = np.isfinite(dates)
    days_since_1970 = (dates[is_dated] // DAY).astype(np.int64)
    days = days_since_1970.astype("datetime64[D]")
    distinct_days = np.unique(days)
    if len(distinct_days) < _FEWEST_WORKING_DAYS or not np.is_busday(distinct_days).all():
        return dates
    gaps_in_days = np.diff(distinct_days).astype(np.int64)
    if np.median(gaps_in_days) > 1:  # The series is not daily.
        return dates

    working_days_elapsed = np.busday_count(distinct_days.min(), days)
    time_of_day = dates[is_dated] % DAY
    closed = dates.copy()
    closed[is_dated] = DAY * working_days_elapsed + time_of_day
    return closed


def _are_whole_years(cluster_sizes: Indices) -> bool:
    """Tell whether the median cluster has a year's worth of rows. Each cluster then follows on from the one before."""
    usual_size = np.median(cluster_sizes)
    return any(365 * rows_in_a_day <= usual_size <= 366 * rows_in_a_day for rows_in_a_day in _USUAL_ROWS_IN_A_DAY)


def _order_and_steps(times: Array, clusters: Indices | None) -> _RowsInTime:
    """Return the rows in order of series and then of time, and the steps to each of those from the one before.

    A table whose time never rises is read from the bottom up, which also reverses any rows that share a time.
    """
    is_newest_first = (np.diff(times) <= 0).all()
    if not is_newest_first:
        return _order_and_steps_from_the_top(times, clusters)
    reversed_clusters = None if clusters is None else clusters[::-1]
    from_the_bottom = _order_and_steps_from_the_top(times[::-1], reversed_clusters)
    last_row = len(times) - 1
    return _RowsInTime(last_row - from_the_bottom.order, from_the_bottom.steps)


def _order_and_steps_from_the_top(times: Array, clusters: Indices | None) -> _RowsInTime:
    """Return the rows in order of series and time, and the steps to each. Rows that share a time keep their order."""
    series = _series_of_rows(times, clusters)
    order = np.lexsort([times, series])  # The last key is the first to be sorted by.
    gaps = np.diff(times[order])
    is_within_series = np.diff(series[order]) == 0
    advances = gaps[is_within_series & (gaps > 0)]
    if len(advances) == 0:
        raise ValueError(
            "time must tell the rows apart, but it is the same for all those of a series. Give each row's own time."
        )

    usual_advance = np.quantile(advances, _STEP_QUANTILE, method="lower")
    absent_times = np.maximum(np.round(gaps / usual_advance) - 1, 0)
    # Several rows may share each time, as hours do that have only their dates. An absent time stands for as many.
    rows_per_time = round(np.count_nonzero(is_within_series) / len(advances))
    steps = np.ones(len(times))
    steps[1:] = np.where(is_within_series, 1 + rows_per_time * absent_times, _NEW_SERIES)
    return _RowsInTime(order, steps)


def _series_of_rows(times: Array, clusters: Indices | None) -> Indices:
    """Return the number of each row's series.

    There is only one unless times repeat. Then each cluster is a series, if that explains the repeats. Failing that, a
    new series starts wherever time goes back.
    """
    if not times_repeat(times):
        return np.zeros(len(times), dtype=np.intp)
    if clusters is not None and not times_repeat(times, clusters):
        return clusters
    goes_back = np.zeros(len(times), dtype=bool)
    goes_back[1:] = np.diff(times) < 0
    share_in_order = 1 - goes_back.mean()
    if share_in_order < _MOSTLY:
        raise ValueError(
            "Declustering needs one series at a time, but the times repeat and are out of order. Sort the rows by "
            "site and time, or name the sites with clusters=."
        )
    return np.cumsum(goes_back)  # This counts how often time has gone back, up to each row.
