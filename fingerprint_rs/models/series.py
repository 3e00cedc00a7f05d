"""Reading a measured series: its values, its times, and codes such as -999 that stand for missing values."""

from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, require_rows
from ..formula.frame import as_frame
from ..formula.variables import column

CLOCK_CHANGES = 0.001
"""The share of a series' times that may repeat. Putting the clocks back repeats an eighth of that."""

_MISSING_CODES = np.array(
    [-99999, -9999.9, -9999, -999.9, -999, -99.9, -99, 999, 999.9, 9999, 9999.9, 99999, 1e20, 9.96921e36]
)
"""The numbers that weather archives and netCDF files commonly put in place of a missing value."""
_CODE_TOLERANCE = 1e-6
"""The relative error with which a value may match a code, since that may have been stored in single precision."""
_NEAR_A_CODE = 0.5
"""If another value is over this share of a seeming code, that code is taken to be a measurement too."""

_TIME_ZONE = r"(?<=\d\d:\d\d)(?P<seconds>(?::\d\d)?(?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
"""The pattern of a time after its minutes: any seconds, in the group `seconds`, then a zone such as Z or +01:00."""
_DATE_AS_NUMBER = r"^(\d{8})(?:\.0)?$"
"""The pattern of a date that is written as 20240131 or 20240131.0. Its first group is the eight digits."""


def as_series_table(data: Any, value: str) -> pd.DataFrame:
    """Return the user's data as a data frame. A pandas series becomes its only column, which is called `value`."""
    if isinstance(data, pd.Series):
        return data.to_frame(value)
    return as_frame(data)


def numeric_column(data: pd.DataFrame, name: Any) -> Array:
    """Return a column that must hold finite numbers, with NaN where one is missing."""
    series = column(data, name).infer_objects()
    if not pd.api.types.is_any_real_numeric_dtype(series):
        raise ValueError(f"{name} must hold numbers, but its type is {series.dtype}. Convert it to numbers.")
    numbers = series.to_numpy(np.float64, na_value=np.nan)
    require_rows(~np.isinf(numbers), f"{name} must be finite or missing", numbers, data.index)
    return np.asarray(numbers)


def read_times(values: pd.Series, name: str) -> pd.Series:
    """Return a column as pandas times, or raise a ValueError that calls it by this `name`.

    It may hold times, periods, ISO 8601 text, or numbers like 20240131. Text gives the time on its own clock, whatever
    zone follows it. A value that is missing or blank stays missing.
    """
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(values) and not isinstance(values.dtype, pd.ArrowDtype):
        return values

    objects = values.astype(object)
    strings = objects.map(str).astype(object)
    text = strings.str.strip()
    if pd.api.types.is_numeric_dtype(values):
        digits = text.str.extract(_DATE_AS_NUMBER, expand=False)
        times = pd.to_datetime(digits, format="%Y%m%d", errors="coerce")
    else:
        without_zone = text.str.replace(_TIME_ZONE, r"\g<seconds>", regex=True)
        times = pd.to_datetime(without_zone, format="ISO8601", errors="coerce")

    is_unread = times.isna() & objects.notna() & (text != "")
    if is_unread.any():
        example = text[is_unread].iloc[0]
        raise ValueError(
            f"{name} must hold dates or times, like 2024-01-31, but it has {example!r}. Convert it, or "
            "read it from its file as text with a date format."
        )
    return times


def times_repeat(times: Array, clusters: Indices | None = None) -> bool:
    """Tell whether more rows share a time, within any `clusters`, than putting the clocks back explains."""
    keys = pd.DataFrame({"time": times})
    if clusters is not None:
        keys["cluster"] = clusters
    share_repeated = keys.duplicated().mean()
    return bool(share_repeated > CLOCK_CHANGES)


def missing_code(values: Array) -> float | None:
    """Return the least or the greatest value if it seems to be a code for a missing one, and otherwise None.

    It must be one of the usual codes, and no other value on its side of 0 may be over half as far out.
    """
    for extreme in (values.min(), values.max()):
        matches = np.abs(extreme - _MISSING_CODES) <= _CODE_TOLERANCE * abs(extreme)
        if not matches.any():
            continue
        others = values[values != extreme]
        if not (others / extreme > _NEAR_A_CODE).any():
            return float(extreme)
    return None


def refuse_missing_codes(values: Array, name: str) -> None:
    """Raise a ValueError if the values, which it calls by this `name`, seem to hold a code for a missing one."""
    code = missing_code(values)
    if code is not None:
        count = np.count_nonzero(values == code)
        raise ValueError(
            f"{name} is {code:g} in {count:,} rows, far from the rest, as a code for a missing value would be. If it "
            "is one, set those to missing. If it was measured, give the values in another unit."
        )
