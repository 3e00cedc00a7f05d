"""The values that a formula's variables can have, and how a column of data becomes one.

As in R, a variable is numbers, a *factor* or a *logical*. A factor is a `pd.Categorical`, whose categories are its
*levels*. A logical is a factor whose levels are False and True, and it can be used as the numbers 0 and 1 too.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Mask, suggestion
from .syntax import format_number

Value = Any
"""A vector or a matrix of floats with NaN for what is missing, a `pd.Categorical`, or a constant of the formula."""

_SECONDS_IN_A_DAY = 86400
_MISSING_CODE = -1
"""The code by which a `pd.Categorical` marks a missing value."""
_FALSE_CODE = 0
"""The position of False among a logical's levels."""
_TRUE_CODE = 1
"""The position of True among a logical's levels."""


def column(data: pd.DataFrame, name: Any) -> pd.Series:
    """Return the one column of this name, or raise a ValueError that says what is wrong."""
    if name not in data.columns:
        raise ValueError(f"The data has no column {name!r}. {suggestion(name, data.columns)}")
    selected = data[name]
    if isinstance(selected, pd.DataFrame):
        raise ValueError(f"The data has more than one column called {name!r}. Rename or drop all but one.")
    return selected


def value_of_column(series: pd.Series) -> Value:
    """Return a column as a formula uses it.

    Numbers become floats, dates become days since 1970, durations become days, and booleans become a logical. Anything
    else is a factor, unless it is complex or of mixed types, which is an error.
    """
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in {"floating", "integer", "mixed-integer-float", "decimal", "empty"}:
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    if kind == "period":
        return value_of_column(series.dt.to_timestamp())
    if kind in {"datetime64", "datetime", "date"}:
        since_1970 = pd.to_datetime(series, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
        return value_of_column(since_1970)
    if kind in {"timedelta64", "timedelta"}:
        seconds = pd.to_timedelta(series).dt.total_seconds()
        return value_of_column(seconds / _SECONDS_IN_A_DAY)
    if kind == "boolean":
        return as_logical(series.to_numpy(dtype=np.float64, na_value=np.nan))
    if kind in {"complex", "mixed-integer", "mixed"}:
        raise _mixed_column_error(series)
    return pd.Categorical(series)


def _mixed_column_error(series: pd.Series) -> ValueError:
    """Return the error for a column of mixed types, which shows the first text in it, if it has any."""
    is_text = series.map(lambda value: isinstance(value, str))
    texts = series[is_text]
    example = ""
    if not texts.empty:
        first_row = texts.index[0]
        first_text = texts.iloc[0]
        example = f", such as {first_text!r} in row {first_row}"
    return ValueError(f"Column {series.name!r} mixes real numbers with other values{example}. Make it one type.")


def as_logical(truth: Array) -> pd.Categorical:
    """Return numbers as a logical, in which 0 is False, NaN is missing, and anything else is True."""
    codes = np.where(truth == 0, _FALSE_CODE, _TRUE_CODE)
    codes = np.where(np.isnan(truth), _MISSING_CODE, codes)
    return pd.Categorical.from_codes(codes, [False, True])


def as_numbers(value: Value) -> Array:
    """Return a value as floats, with a logical as 0 and 1. Text or any other factor is an error."""
    if isinstance(value, str) or is_non_logical_factor(value):
        raise ValueError("it needs numbers, but was given text or a factor. Convert the column to numbers first")
    return np.asarray(value, dtype=np.float64)


def is_logical(value: Value) -> bool:
    """Tell whether the value is a factor whose levels are False and True."""
    return isinstance(value, pd.Categorical) and value.categories.dtype == bool


def is_non_logical_factor(value: Value) -> bool:
    """Tell whether the value is a factor that cannot be used as numbers."""
    return isinstance(value, pd.Categorical) and not is_logical(value)


def is_missing(value: Value) -> Mask:
    """Tell for each row whether the value is missing there. A row of a matrix is missing if any of its entries is."""
    by_entry = pd.isna(value).reshape(len(value), -1)
    return np.asarray(by_entry.any(axis=1))


def level_name(level: Any) -> str:
    """Return a factor's level as R writes it in the name of a column."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    if isinstance(level, float):
        return format_number(level)
    return str(level)
