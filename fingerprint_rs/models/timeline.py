"""When the rows of a series were observed, so that no run of exceedances crosses a gap in it."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, require_rows
from ..tables.cells import dates_in_text
from .sample import row_values
from .series import CLOCK_CHANGES, read_times

_DAY = 86400.0
_YEAR = 365.25 * _DAY
_STARTS_WITH_A_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_DATE_PARTS = ("year", "month", "day")
_ROWS_IN_A_DAY = (1, 2, 4, 8, 24, 48, 96, 144, 288, 1440)
_MOSTLY = 0.9  # The share of rows that must follow the one before, for the rest to be taken as breaks in that order.
_USUAL_GAP = 0.25  # The quantile of the gaps that is one step. Many may be longer, as in a table of wet days.
_FEWEST_WORKING_DAYS = 30  # With no weekend among so many dates, weekends are no part of the series.


@dataclass(frozen=True)
class Timeline:
    table: pd.DataFrame
    """With every row and column that was given."""
    rows: Mask
    """The complete ones."""
    labels: pd.Series | None
    """Every row's cluster."""
    given: Array | None
    """Every row's time, if the user said which they are: in seconds for dates, and otherwise in any unit."""
    has_dates: bool
    """Whether the `given` times are dates."""

    @classmethod
    def of(cls, table: pd.DataFrame, rows: Mask, clusters: Any, time: Any) -> "Timeline":
        """From the arguments `clusters=` and `time=`."""
        labels = row_values(table, clusters, "clusters")
        if time is None:
            return cls(table, rows, labels, None, False)
        if isinstance(time, str) and time not in table.columns and time in table.index.names:
            time = table.index.get_level_values(time)
        given, has_dates = _read(row_values(table, time, "time"))
        require_rows(np.isfinite(given[rows]), "Every complete row needs a time", given[rows], table.index[rows])
        return cls(table, rows, labels, given, has_dates)

    @cached_property
    def _dates(self) -> Array | None:
        """In seconds: those that were given, or else the finest that the table has for every complete row."""
        if self.given is not None:
            return self.given if self.has_dates else None
        index = self.table.index
        columns = [pd.Series(index.get_level_values(level)) for level in range(index.nlevels)]
        columns += [column for _, column in self.table.items()]
        columns += _dates_from_parts(self.table)
        columns = [_as_dates_if_spelt_otherwise(column) for column in columns]
        candidates = []
        for column in filter(_holds_dates, columns):
            with suppress(ValueError):
                candidates.append(_seconds(read_times(column, "time")))
        candidates = [each for each in candidates if _tell_gaps(each[self.rows])]
        return max(candidates, key=lambda each: len(pd.unique(each)), default=None)

    def most_rows_in_a_year(self) -> int | None:
        """None unless there are dates, which cover a year or more."""
        if self._dates is None:
            return None
        dates = np.sort(self._dates[np.isfinite(self._dates)])
        if dates[-1] - dates[0] < _YEAR:
            return None
        return int(np.max(np.searchsorted(dates, dates + _YEAR) - np.arange(len(dates))))

    def share_of_rows_kept(self) -> float:
        """Of the series that the rows' numbers come from, if those show that rows were picked here and there."""
        if not pd.api.types.is_integer_dtype(self.table.index):
            return 1.0
        jumps = np.diff(self.table.index.to_numpy(np.float64))
        if jumps.min() <= 0 or np.mean(jumps == np.median(jumps)) >= _MOSTLY:  # Seasons, or one site of several.
            return 1.0
        return float(jumps.min() / jumps.mean())

    def positions(self, run_length: int) -> Array:
        """Each complete row's place in time, in steps of the series. Rows of two series are over `run_length` apart."""
        if self._dates is None and self.given is None:
            return np.cumsum(np.minimum(self._steps_without_times(), run_length + 1))[self.rows]
        times = self.given if self._dates is None else _without_weekends(self._dates)
        assert times is not None
        timed = np.isfinite(times)
        order, steps = _in_order(times[timed], None if self.labels is None else pd.factorize(self.labels)[0][timed])
        positions = np.empty(len(times))
        positions[np.flatnonzero(timed)[order]] = np.cumsum(np.minimum(steps, run_length + 1))
        return positions[self.rows]

    def _steps_without_times(self) -> Array:
        """From the row before to each. The index shows rows that were filtered out, and a cluster may be a season."""
        steps = np.ones(len(self.table))
        if pd.api.types.is_integer_dtype(self.table.index):
            jumps = np.diff(self.table.index.to_numpy(np.float64))
            if np.mean(jumps == 1) >= _MOSTLY:
                steps[1:] = np.where(jumps > 0, jumps, np.inf)
        if self.labels is None:
            return steps
        labelled = np.flatnonzero(self.labels.notna())
        codes = pd.factorize(self.labels.iloc[labelled])[0]
        if (np.diff(codes) < 0).any():
            raise ValueError(
                "Declustering needs the rows in order of time, but those of a cluster do not follow one another. "
                "Give their times with time=."
            )
        if not _are_whole_years(np.bincount(codes)):
            steps[labelled[1:][np.diff(codes) > 0]] = np.inf
        return steps


def _read(given: pd.Series) -> tuple[Array, bool]:
    """The times as numbers, and whether they are dates."""
    try:
        return _seconds(read_times(given, "time")), True
    except ValueError:
        if not pd.api.types.is_any_real_numeric_dtype(given):
            raise
        return given.to_numpy(np.float64, na_value=np.nan), False


def _seconds(times: pd.Series) -> Array:
    """Since 1970, on the times' own clock."""
    return np.asarray((times.dt.tz_localize(None) - pd.Timestamp("1970-01-01")).dt.total_seconds(), dtype=np.float64)


def _holds_dates(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return str(column.name).lower() in ("date", "yyyymmdd")
    first = column.dropna().head(1)
    return any(isinstance(each, pd.Period) or _STARTS_WITH_A_DATE.match(str(each)) for each in first)


def _as_dates_if_spelt_otherwise(column: pd.Series) -> pd.Series:
    """Text such as 31/07/1990, as dates. Any other column is returned as it is."""
    dates = None if _holds_dates(column) else dates_in_text(column)
    return column if dates is None else dates


def _dates_from_parts(table: pd.DataFrame) -> list[pd.Series]:
    """One column of dates if the table has a year, a month and a day, and otherwise none."""
    named = {str(name).lower(): column for name, column in table.items()}
    if not all(part in named and pd.api.types.is_any_real_numeric_dtype(named[part]) for part in _DATE_PARTS):
        return []
    parts = {part: named[part].to_numpy(np.float64, na_value=np.nan) for part in _DATE_PARTS}
    return [pd.to_datetime(pd.DataFrame(parts), errors="coerce")]


def _repeat(*columns: Any) -> bool:
    """Whether more rows are alike than putting the clocks back explains."""
    return bool(pd.DataFrame(dict(enumerate(columns))).duplicated().mean() > CLOCK_CHANGES)


def _tell_gaps(dates: Array) -> bool:
    """False for dates that some rows lack, and for those that only label a month or a year of rows."""
    distinct = np.unique(dates)
    if len(distinct) < 2 or not np.isfinite(distinct).all():
        return False
    return bool(np.median(np.diff(distinct)) < 2 * _DAY) or not _repeat(dates)


def _without_weekends(dates: Array) -> Array:
    """In a series of working days, Monday follows Friday. Any other series is returned as it is."""
    timed = np.isfinite(dates)
    days = (dates[timed] // _DAY).astype(np.int64).astype("datetime64[D]")
    distinct = np.unique(days)
    if len(distinct) < _FEWEST_WORKING_DAYS or not np.is_busday(distinct).all():
        return dates
    if np.median(np.diff(distinct).astype(np.int64)) > 1:
        return dates
    closed = dates.copy()
    closed[timed] = _DAY * np.busday_count(distinct[0], days) + dates[timed] % _DAY
    return closed


def _are_whole_years(sizes: Indices) -> bool:
    """Whether clusters with so many rows follow on from one another, as a daily series' years do."""
    usual = np.median(sizes)
    return any(365 * each <= usual <= 366 * each for each in _ROWS_IN_A_DAY)


def _in_order(times: Array, clusters: Indices | None) -> tuple[Indices, Array]:
    """The rows in order of series and time, and the steps to each from the one before: infinite between series."""
    if (np.diff(times) <= 0).all():
        backwards, steps = _in_order_of_series(times[::-1], None if clusters is None else clusters[::-1])
        return len(times) - 1 - backwards, steps
    return _in_order_of_series(times, clusters)


def _in_order_of_series(times: Array, clusters: Indices | None) -> tuple[Indices, Array]:
    series = _series(times, clusters)
    order = np.lexsort([times, series])
    gaps, within = np.diff(times[order]), np.diff(series[order]) == 0
    advancing = gaps[within & (gaps > 0)]
    if not len(advancing):
        raise ValueError("time must tell the rows apart, but it is the same for all those of a series.")
    rows_per_time = round(within.sum() / len(advancing))  # As for hours that have only their dates.
    absent = np.maximum(np.round(gaps / np.quantile(advancing, _USUAL_GAP, method="lower")) - 1, 0)
    return order, np.append(1.0, np.where(within, 1 + rows_per_time * absent, np.inf))


def _series(times: Array, clusters: Indices | None) -> Indices:
    """Each row's series. Where times repeat, each cluster is one, or a new one starts whenever time goes back."""
    if not _repeat(times):
        return np.zeros(len(times), dtype=np.intp)
    if clusters is not None and not _repeat(times, clusters):
        return clusters
    going_back = np.diff(times, prepend=times[0]) < 0
    if 1 - going_back.mean() < _MOSTLY:
        raise ValueError(
            "Declustering needs one series at a time, but the times repeat and are out of order. Sort the rows by "
            "site and time, or name the sites with clusters=."
        )
    return np.cumsum(going_back)
