"""`block_maxima`."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, tolerances as tol, warn, whole_number
from ..formula.variables import column
from ..models.series import CLOCK_CHANGES, as_series_table, numeric_column, read_times, refuse_missing_codes

_REGULAR = 1.3  # The usual gap of a weekly, ten-day or monthly series, over its shortest.
_LISTED = 8  # Dropped years that a warning names.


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
    if whole_number("start_month", start_month, 1) > 12:
        raise ValueError(f"start_month must be from 1 to 12, not {start_month!r}.")
    if (
        isinstance(min_coverage, bool)
        or not isinstance(min_coverage, numbers.Real)
        or not 0 <= float(min_coverage) <= 1
    ):
        raise ValueError(f"min_coverage must be a share from 0 to 1, not {min_coverage!r}.")
    if time not in table.columns and time in table.index.names:
        table = table.reset_index(time)
    values, times = numeric_column(table, value), read_times(column(table, time), time)
    if len({value, time, "year", "coverage"}) < 4:
        raise ValueError("The result has the columns year and coverage, so value and time need other names.")
    series = _in_order(values, times, value)
    days, step = _days(series["time"]), _step(np.unique(_days(times.dropna())))
    years, coverage = _years(days, int(start_month)), _coverage(np.unique(days), step, int(start_month))
    kept = (coverage > 0) & (coverage >= min_coverage - tol.ROUNDING)
    if not kept.any():
        raise ValueError(
            f"No year has values for {100 * min_coverage:g}% of its days: the most is {coverage.max():.1%}. For a "
            "series of one season, or of working days, lower min_coverage. A year must start outside that season."
        )
    _warn_of_dropped(dropped := coverage[~kept], min_coverage)
    largest = series.loc[series["value"].groupby(years).idxmax()[coverage.index[kept]]]
    found = {"year": coverage.index[kept], time: largest["time"].array, value: largest["value"].array}
    maxima = pd.DataFrame(found | {"coverage": coverage[kept].array})
    maxima.attrs = {**table.attrs, "dropped": dropped.to_dict()}
    return maxima


def _in_order(values: Array, times: pd.Series, name: str) -> pd.DataFrame:
    series = pd.DataFrame({"time": times.array, "value": values}).dropna(subset="value")
    if undated := int(series["time"].isna().sum()):
        warn(f"{undated:,} values of {name} have no time, and are left out.")
    if (series := series.dropna().sort_values("time", kind="stable", ignore_index=True)).empty:
        raise ValueError(f"No row has both a time and a value of {name}.")
    refuse_missing_codes(series["value"].to_numpy(), name)
    if (repeated := series["time"].duplicated()).mean() > CLOCK_CHANGES:
        warn(
            f"{repeated.sum():,} rows repeat an earlier time, such as {series['time'][repeated].iloc[0]}. If the table "
            "holds several sites, these are the maxima over them all."
        )
    return series


def _days(times: pd.Series) -> np.ndarray:
    return np.asarray(times.dt.tz_localize(None).to_numpy().astype("datetime64[D]"))


def _step(days: np.ndarray) -> float:
    """In days. A sparse record, or one that is daily in part, has a step of 1."""
    gaps = np.diff(days).astype(np.int64) if len(days) > 1 else np.ones(1)
    return float(usual if (usual := np.median(gaps)) <= _REGULAR * gaps.min() else gaps.min())


def _years(days: np.ndarray, start_month: int) -> np.ndarray:
    return (days.astype("datetime64[M]").astype(np.int64) + (13 - start_month) % 12) // 12 + 1970


def _coverage(days: np.ndarray, step: float, start_month: int) -> pd.Series:
    """For every year from the first to the last, from the distinct days that have a value."""
    years = _years(days, start_month)
    edges = np.arange(years[0], years[-1] + 2)
    starts = (12 * (edges - 1970) - (13 - start_month) % 12).astype("datetime64[M]").astype("datetime64[D]")
    expected = np.maximum(np.round(np.diff(starts).astype(np.int64) / step), 1)
    return pd.Series(np.minimum(np.bincount(years - years[0]) / expected, 1), edges[:-1])


def _warn_of_dropped(dropped: pd.Series, min_coverage: float) -> None:
    if len(dropped):
        listed = ", ".join(f"{year} ({share:.1%})" for year, share in dropped.head(_LISTED).items())
        count = "1 incomplete year is" if len(dropped) == 1 else f"{len(dropped):,} incomplete years are"
        cause = f"values for under {100 * min_coverage:g}% of the days" if min_coverage else "no values"
        warn(f"{count} dropped, with {cause}: {listed}{', ...' * (len(dropped) > _LISTED)}.")
