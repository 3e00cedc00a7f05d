"""Finding the dates of a table's rows, when the user has not said where they are.

Dates are held as seconds since 1970, with NaN for a row that has none.
"""

import re

import numpy as np
import pandas as pd

from ..core import Array, Mask
from ..tables.cells import dates_in_text
from .series import read_times, times_repeat

DAY = 86400.0
"""The seconds in a day."""

_LONGER_THAN_DAILY = 2 * DAY
"""A usual gap this long is not that of a daily series, however the clocks change."""

_STARTS_WITH_A_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
"""The pattern of a text that starts with a date such as 2024-01-31."""
_NAMES_OF_NUMERIC_DATES = ("date", "yyyymmdd")
"""The names that show a numeric column to hold dates such as 20240131."""
_DATE_PARTS = ("year", "month", "day")
"""The names of three columns that make a date together."""


def finest_dates(table: pd.DataFrame, complete_rows: Mask) -> Array | None:
    """Return a date for each row of the table, or None if it has no dates that show the gaps among its complete rows.

    They are sought in the index, in the columns, and in three columns for the year, the month and the day. If there are
    several sets, the one with the most distinct dates is taken.
    """
    candidates = []
    for column in _columns_to_search(table):
        dates = _dates_in(column)
        if dates is not None and _show_gaps(dates[complete_rows]):
            candidates.append(dates)
    if not candidates:
        return None
    return max(candidates, key=lambda dates: len(pd.unique(dates)))


def seconds_since_1970(times: pd.Series) -> Array:
    """Return pandas times as seconds, on their own clock. Any time zone is ignored."""
    elapsed = times.dt.tz_localize(None) - pd.Timestamp("1970-01-01")
    return np.asarray(elapsed.dt.total_seconds(), dtype=np.float64)


def _columns_to_search(table: pd.DataFrame) -> list[pd.Series]:
    """Return each level of the index, each column, and the dates that any year, month and day make together."""
    columns = [pd.Series(table.index.get_level_values(level)) for level in range(table.index.nlevels)]
    columns += [column for _, column in table.items()]
    joined_parts = _dates_from_parts(table)
    if joined_parts is not None:
        columns.append(joined_parts)
    return columns


def _dates_from_parts(table: pd.DataFrame) -> pd.Series | None:
    """Join numeric columns called year, month and day, in upper or lower case, into dates, or else return None."""
    by_name = {str(name).lower(): column for name, column in table.items()}
    numbers = {}
    for part in _DATE_PARTS:
        if part not in by_name or not pd.api.types.is_any_real_numeric_dtype(by_name[part]):
            return None
        numbers[part] = by_name[part].to_numpy(np.float64, na_value=np.nan)
    return pd.to_datetime(pd.DataFrame(numbers), errors="coerce")


def _dates_in(column: pd.Series) -> Array | None:
    """Return a column as dates, or None if it holds anything else."""
    if not _looks_like_dates(column):
        respelt = dates_in_text(column)  # This reads the likes of 31/07/1990.
        if respelt is None or not _looks_like_dates(respelt):
            return None
        column = respelt
    try:
        return seconds_since_1970(read_times(column, "time"))
    except ValueError:
        return None


def _looks_like_dates(column: pd.Series) -> bool:
    """Tell whether a column seems to hold dates: by its name if it is numeric, and otherwise by its first value."""
    if pd.api.types.is_numeric_dtype(column):
        return str(column.name).lower() in _NAMES_OF_NUMERIC_DATES
    present = column.dropna()
    if present.empty:
        return False
    first = present.iloc[0]
    return isinstance(first, pd.Period) or _STARTS_WITH_A_DATE.match(str(first)) is not None


def _show_gaps(dates: Array) -> bool:
    """Tell whether dates can show where rows are absent.

    They cannot if some row lacks one, or if they only label a month or a year of rows. Dates may repeat if they are
    daily or finer, as when hourly rows have only their days.
    """
    distinct = np.unique(dates)
    if len(distinct) < 2 or not np.isfinite(distinct).all():
        return False
    usual_gap = np.median(np.diff(distinct))
    is_daily_or_finer = bool(usual_gap < _LONGER_THAN_DAILY)
    return is_daily_or_finer or not times_repeat(dates)
