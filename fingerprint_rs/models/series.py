"""Reading a measured series: its values, its times, and codes that stand for missing values."""

from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, require_rows
from ..formula.frame import as_frame
from ..formula.variables import column

CLOCK_CHANGES = 0.001
"""The share of times that may repeat. Putting the clocks back repeats an eighth of that."""
_CODES = np.array([-99999, -9999.9, -9999, -999.9, -999, -99.9, -99, 999, 999.9, 9999, 9999.9, 99999, 1e20, 9.96921e36])
_CODE_DIGITS = 1e-6  # A code may have been stored in single precision.
_OFFSET = r"(?<=\d\d:\d\d)((?::\d\d)?(?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$"


def as_series_table(data: Any, value: str) -> pd.DataFrame:
    return as_frame(data.to_frame(value) if isinstance(data, pd.Series) else data)


def numeric_column(data: pd.DataFrame, name: Any) -> Array:
    """With NaN where it is missing."""
    values = column(data, name).infer_objects()
    if not pd.api.types.is_any_real_numeric_dtype(values):
        raise ValueError(f"{name} must hold numbers, but its type is {values.dtype}.")
    found = values.to_numpy(np.float64, na_value=np.nan)
    require_rows(~np.isinf(found), f"{name} must be finite or missing", found, data.index)
    return np.asarray(found)


def read_times(values: pd.Series, name: str) -> pd.Series:
    """Text gives the time on its own clock, whatever offset follows it."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(values) and not isinstance(values.dtype, pd.ArrowDtype):
        return values
    given = values.astype(object)
    text = given.map(str).astype(object).str.strip()
    if pd.api.types.is_numeric_dtype(values):  # Only the likes of 20240131 are dates.
        times = pd.to_datetime(text.str.extract(r"^(\d{8})(?:\.0)?$")[0], format="%Y%m%d", errors="coerce")
    else:
        times = pd.to_datetime(text.str.replace(_OFFSET, r"\1", regex=True), format="ISO8601", errors="coerce")
    if (unread := times.isna() & given.notna() & (text != "")).any():
        raise ValueError(
            f"{name} must hold dates or times, like 2024-01-31, but it has {text[unread].iloc[0]!r}. Convert it, or "
            "read it from its file as text with a date format."
        )
    return times


def missing_code(values: Array) -> float | None:
    """The least or the greatest value, if it is a usual code for a missing one and no other is half as far from 0."""
    for end in (values.min(), values.max()):
        if (np.abs(end - _CODES) <= _CODE_DIGITS * abs(end)).any() and not (values[values != end] / end > 0.5).any():
            return float(end)
    return None


def refuse_missing_codes(values: Array, name: str) -> None:
    if (code := missing_code(values)) is not None:
        count = np.sum(values == code)
        raise ValueError(
            f"{name} is {code:g} in {count:,} rows, far from the rest, as a code for a missing value would be. If it "
            "is one, set those to missing. If it was measured, give the values in another unit."
        )
