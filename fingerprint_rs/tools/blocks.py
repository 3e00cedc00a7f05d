"""`block_maxima`, which takes the largest value of each year of a series.

A *year* starts in any given month, and is named for the calendar year in which it ends. The series' *step* is the
number of days that one value counts for: 1 if it is daily or finer, and 7 if it is weekly. A year's *coverage* is the
share of its steps that have a value.
"""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, tolerances as tol, warn, whole_number
from ..formula.variables import column
from ..models.series import CLOCK_CHANGES, as_series_table, numeric_column, read_times, refuse_missing_codes

_REGULAR_GAP_RATIO = 1.3
"""The usual gap of a weekly, ten-day or monthly series is at most this many times its shortest."""
_MOST_LISTED = 8
"""A warning names at most this many of the years that are dropped."""
_EPOCH_YEAR = 1970
"""NumPy counts months from January of this year."""


def block_maxima(data: Any, value: str, time: str, *, start_month: int = 1, min_coverage: float = 0.95) -> pd.DataFrame:
    """The largest value of each calendar year or water year, ready for `gev`.

    Parameters
    ----------
    data : DataFrame
        One site's series, in any order. It may have missing values and absent rows.
    value, time : str
        The names of the columns. `time` holds dates, times, ISO 8601 text or numbers like 20240131, and may be the
        index.
    start_month : int
        The month in which a year starts: 10 for water years from October. A year is named for the one in which it ends.
    min_coverage : float
        The share of its days on which a year must have a value. Any other is dropped, with a warning. In a weekly or
        monthly series a value counts for its week or month.

    Returns
    -------
    DataFrame
        A row for each year, with `year`, the maximum's time and value under their own names, and `coverage`.
        Its `attrs["dropped"]` maps each dropped year to its coverage.

    Raises
    ------
    ValueError
        If no year is complete enough, or a column is not of its kind.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.block_maxima(fr.datasets.simulated_wind().head(3652), "wind", "date").columns.tolist()
    ['year', 'date', 'wind', 'coverage']
    """
    table = as_series_table(data, value)
    start_month = _read_start_month(start_month)
    _check_min_coverage(min_coverage)
    if time not in table.columns and time in table.index.names:
        table = table.reset_index(time)
    values = numeric_column(table, value)
    times = read_times(column(table, time), time)
    result_columns = ["year", time, value, "coverage"]
    if len(set(result_columns)) < len(result_columns):
        raise ValueError(
            "The result has the columns year and coverage, so value and time need other names. Rename them."
        )

    series = _complete_rows_in_order(values, times, value)
    days = _days(series["time"])
    days_of_all_rows = _days(times.dropna())  # Rows that have no value still tell the step.
    step = _step(np.unique(days_of_all_rows))
    coverage = _coverage(np.unique(days), step, start_month)
    is_kept = (coverage > 0) & (coverage >= min_coverage - tol.ROUNDING)
    if not is_kept.any():
        raise ValueError(
            f"No year has values for {100 * min_coverage:g}% of its days: the most is {coverage.max():.1%}. For a "
            "series of one season, or of working days, lower min_coverage. A year must start outside that season."
        )
    dropped = coverage[~is_kept]
    _warn_of_dropped(dropped, min_coverage)

    kept_years = coverage.index[is_kept]
    year_of_row = _years(days, start_month)
    row_of_maximum = series["value"].groupby(year_of_row).idxmax()
    largest = series.loc[row_of_maximum[kept_years]]
    maxima = pd.DataFrame(
        {
            "year": kept_years,
            time: largest["time"].array,
            value: largest["value"].array,
            "coverage": coverage[is_kept].array,
        }
    )
    maxima.attrs = {**table.attrs, "dropped": dropped.to_dict()}
    return maxima


def _read_start_month(start_month: Any) -> int:
    """Check the argument `start_month=`, and return it as an int."""
    month = whole_number("start_month", start_month, minimum=1)
    if month > 12:
        raise ValueError(f"start_month must be from 1 to 12, not {start_month!r}. Give 10 for October.")
    return month


def _check_min_coverage(min_coverage: Any) -> None:
    """Raise ValueError unless the argument `min_coverage=` is a number from 0 to 1."""
    is_number = isinstance(min_coverage, numbers.Real) and not isinstance(min_coverage, bool)
    if not (is_number and 0 <= float(min_coverage) <= 1):
        raise ValueError(f"min_coverage must be a share from 0 to 1, not {min_coverage!r}. Give 0.9 for 90%.")


def _complete_rows_in_order(values: Array, times: pd.Series, name: str) -> pd.DataFrame:
    """Make a table of the rows that have both a `time` and a `value`, in order of time.

    It warns of values that have no time, and of more repeated times than changes of the clocks explain. Messages call
    the values by `name`.
    """
    series = pd.DataFrame({"time": times.array, "value": values}).dropna(subset="value")
    n_undated = int(series["time"].isna().sum())
    if n_undated > 0:
        warn(f"{n_undated:,} values of {name} have no time, and are left out.")
    series = series.dropna().sort_values("time", kind="stable", ignore_index=True)
    if series.empty:
        raise ValueError(f"No row has both a time and a value of {name}. Check that the right columns are named.")
    refuse_missing_codes(series["value"].to_numpy(), name)
    is_repeat = series["time"].duplicated()
    if is_repeat.mean() > CLOCK_CHANGES:
        example = series["time"][is_repeat].iloc[0]
        warn(
            f"{is_repeat.sum():,} rows repeat an earlier time, such as {example}. If the table "
            "holds several sites, these are the maxima over them all."
        )
    return series


def _days(times: pd.Series) -> np.ndarray:
    """Give the date of each time, by the clock of its own time zone."""
    local_times: np.ndarray = times.dt.tz_localize(None).to_numpy()
    return local_times.astype("datetime64[D]")


def _step(days: np.ndarray) -> float:
    """Give the step of a series that has rows on these distinct, sorted days.

    It is the median gap if the series is regular, and otherwise the shortest. So a sparse daily record, or one that is
    daily in part, has a step of 1. A series of a single day has no gaps, and counts as daily.
    """
    if len(days) < 2:
        return 1.0
    gaps = np.diff(days).astype(np.int64)
    usual = np.median(gaps)
    shortest = gaps.min()
    is_regular = usual <= _REGULAR_GAP_RATIO * shortest
    return float(usual if is_regular else shortest)


def _months_early(start_month: int) -> int:
    """Tell how many months a year starts before the January of its name: 0 for January, and 3 for October."""
    if start_month == 1:
        return 0
    return 13 - start_month


def _years(days: np.ndarray, start_month: int) -> np.ndarray:
    """Give the year that each day lies in."""
    months = days.astype("datetime64[M]").astype(np.int64)
    return _EPOCH_YEAR + (months + _months_early(start_month)) // 12


def _first_days(years: np.ndarray, start_month: int) -> np.ndarray:
    """Give the day on which each year starts."""
    months = 12 * (years - _EPOCH_YEAR) - _months_early(start_month)
    return months.astype("datetime64[M]").astype("datetime64[D]")


def _coverage(days: np.ndarray, step: float, start_month: int) -> pd.Series:
    """Give the coverage of every year from the first to the last, from the distinct days that have a value."""
    year_of_day = _years(days, start_month)
    first_year = year_of_day.min()
    last_year = year_of_day.max()
    years = np.arange(first_year, last_year + 1)
    lengths = _first_days(years + 1, start_month) - _first_days(years, start_month)
    n_days = lengths.astype(np.int64)
    n_steps = np.round(n_days / step)
    n_expected = np.maximum(n_steps, 1)  # A step may be longer than a year.
    n_present = np.bincount(year_of_day - first_year)
    return pd.Series(np.minimum(n_present / n_expected, 1), index=years)


def _warn_of_dropped(dropped: pd.Series, min_coverage: float) -> None:
    """Warn of any years that are dropped. `dropped` gives the coverage of each."""
    if dropped.empty:
        return
    listed = ", ".join(f"{year} ({share:.1%})" for year, share in dropped.head(_MOST_LISTED).items())
    if len(dropped) > _MOST_LISTED:
        listed += ", ..."
    count = "1 incomplete year is" if len(dropped) == 1 else f"{len(dropped):,} incomplete years are"
    cause = f"values for under {100 * min_coverage:g}% of the days" if min_coverage > 0 else "no values"
    warn(f"{count} dropped, with {cause}: {listed}.")
