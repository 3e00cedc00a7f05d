"""Data frames and arrays on their way to R.

Only doubles and text can cross. So each column goes as numbers, with the name of its *kind*, and `as_data` in helpers.R
gives it that type again. NaN marks a missing value.
"""

from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.foreign.designs import level_name

_LARGEST_R_INTEGER = 2**31 - 1
_SECONDS_IN_A_DAY = 86400


def describe_data(data: Any) -> dict[str, Any]:
    """Describe a data frame, a series or an array for R. An array of any shape goes as one long column."""
    if isinstance(data, pd.DataFrame):
        return {
            "columns": [_describe_column(column) for _, column in data.items()],
            "names": [str(name) for name in data.columns],
            "shape": np.array(data.shape),
        }
    column = data if isinstance(data, pd.Series) else pd.Series(np.ravel(data, order="F"))
    return {"columns": [_describe_column(column)], "shape": np.array(np.shape(data))}


def _describe_column(column: pd.Series) -> dict[str, Any]:
    """Describe one column, as `as_column` in helpers.R takes it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.cat.ordered else "factor"
        return _describe_codes(kind, column.cat.codes.to_numpy(), column.cat.categories)

    contents = pd.api.types.infer_dtype(column, skipna=True)
    if contents == "boolean":
        return {"kind": "logical", "values": _as_floats(column)}
    if contents == "integer":
        values = _as_floats(column)
        is_too_large = (np.abs(values) > _LARGEST_R_INTEGER).any()
        return {"kind": "double" if is_too_large else "integer", "values": values}
    if contents in ("floating", "mixed-integer-float", "decimal", "empty"):
        return {"kind": "double", "values": _as_floats(column)}
    if contents == "period":
        return _describe_column(column.dt.to_timestamp())
    if contents in ("datetime64", "datetime", "date"):
        return _describe_times(pd.to_datetime(column))
    if contents in ("timedelta64", "timedelta"):
        seconds = pd.to_timedelta(column).dt.total_seconds()
        return {"kind": "days", "values": seconds / _SECONDS_IN_A_DAY}
    if contents == "string":
        codes, levels = pd.factorize(column)
        return _describe_codes("text", codes, levels)
    raise ValueError(
        f"Column {column.name!r} holds {contents} values, which R has no type for. Make it one plain type."
    )


def _as_floats(column: pd.Series) -> np.ndarray:
    """Give a column's values as floats, with NaN for any that is missing."""
    return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))


def _describe_times(times: pd.Series) -> dict[str, Any]:
    """Describe times by their distance from 1970. They are dates if they have no time zone and are all at midnight."""
    since_1970 = pd.to_datetime(times, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    seconds = since_1970.dt.total_seconds()
    since_midnight = seconds % _SECONDS_IN_A_DAY
    has_time_of_day = (since_midnight > 0).any()
    if times.dt.tz is None and not has_time_of_day:
        return {"kind": "date", "values": seconds / _SECONDS_IN_A_DAY}
    zone = "UTC" if times.dt.tz is None else str(times.dt.tz)
    return {"kind": "time", "values": seconds, "zone": zone}


def _describe_codes(kind: str, codes: np.ndarray, levels: Any) -> dict[str, Any]:
    """Describe text or a factor, from each row's position among the `levels`, which is negative if it is missing."""
    is_missing = codes < 0
    positions_in_r = np.where(is_missing, np.nan, codes + 1.0)
    return {"kind": kind, "values": positions_in_r, "levels": [level_name(level) for level in levels]}
