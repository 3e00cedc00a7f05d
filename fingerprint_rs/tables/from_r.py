"""R's data frames, with the values that R shows for each class of column."""

import re
import warnings
from collections.abc import Mapping
from datetime import UTC, timedelta, timezone, tzinfo
from importlib import import_module
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil.tz import gettz

Attributes = Mapping[str, Any]


def read(content: bytes) -> pd.DataFrame:
    rdata = import_module("rdata")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
    whole = classes["data.frame"]
    classes["data.frame"] = lambda columns, attributes: whole(_flattened(columns), attributes)
    with warnings.catch_warnings(action="ignore"):  # Of each class, such as tibble, that it reads as its parent.
        found = rdata.conversion.convert(rdata.parser.parse_data(content), classes)
    tables = [found] if content.startswith(b"X") else list(found.values())
    if len(tables := [each for each in tables if isinstance(each, pd.DataFrame)]) != 1:
        raise ValueError(f"it holds {len(tables)} data frames. Save one with saveRDS()")
    return tables[0]


def _flattened(columns: Mapping[str, Any]) -> dict[str, Any]:
    """A table in a column, such as scale() and poly() give, is split as R prints it."""
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        if isinstance(values, pd.DataFrame):
            flat |= {f"{name}.{label}": column.array for label, column in values.items()}
            continue
        if len(getattr(values, "shape", ())) != 2:
            flat[name] = values
            continue
        named = hasattr(values, "coords") and values.dims[1] in values.coords
        labels = values.coords[values.dims[1]].values if named else None
        matrix = values if isinstance(values, np.ndarray) else values.to_numpy()
        for j, label in enumerate(range(1, matrix.shape[1] + 1) if labels is None else labels):
            flat[name if matrix.shape[1] == 1 else f"{name}.{label}"] = matrix[:, j]
    return flat


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _zone_name(attributes: Attributes) -> str:
    return str(next(iter(attributes.get("tzone", ())), ""))


def _zone(attributes: Attributes) -> tzinfo | None:
    """None is UTC, which R also shows for a name that it does not know. "UTC+3" is behind UTC, as POSIX has it."""
    name = _zone_name(attributes)
    if fixed := re.fullmatch(r"[A-Za-z]{3,}([+-]?)(1?\d|2[0-3])(?::(\d\d))?", name):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(offset if fixed[1] == "-" else -offset)
    try:
        return None if name in ("", "UTC", "GMT") else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def _times(seconds: Any, attributes: Attributes) -> Any:
    """R shows a time that names no zone on the machine's own clock."""
    times, zone = pd.to_datetime(_floats(seconds), unit="s"), _zone(attributes)
    if not _zone_name(attributes):
        return times.tz_localize(UTC).tz_convert(gettz()).tz_localize(None).array
    return (times if zone is None else times.tz_localize(UTC).tz_convert(zone)).array


def _clock_times(parts: Mapping[str, Any], attributes: Attributes) -> Any:
    """As strptime() gives them: years since 1900, months from 0, and the rest as on a clock."""
    year, month, day, hour, minute, second, summer = np.broadcast_arrays(
        *(_floats(parts[name]) for name in ("year", "mon", "mday", "hour", "min", "sec", "isdst"))
    )
    months = np.nan_to_num(12 * (year - 70) + month).astype(np.int64).astype("datetime64[M]")
    seconds = months.astype("datetime64[s]").astype(np.int64) + 86400 * (day - 1) + 3600 * hour + 60 * minute + second
    times, zone = pd.to_datetime(seconds, unit="s"), _zone(attributes)
    return (times if zone is None else times.tz_localize(zone, summer > 0, "shift_forward")).array


def _long_integers(bits: Any, attributes: Attributes) -> Any:
    values = np.ascontiguousarray(bits, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _declared_missing(values: Any, attributes: Attributes) -> Any:
    series = pd.Series(_floats(values) if values.dtype.kind in "iuf" else values)
    missing = series.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        missing |= series.between(*attributes["na_range"])
    return series.mask(missing).array


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    """A level that is NA, as addNA() makes, is a level like any other."""
    levels = list(attributes["levels"])
    levels = [("<NA>" if "NA" in levels else "NA") if level is None else str(level) for level in levels]
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, levels, "ordered" in attributes["class"])


_CLASSES = {
    "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").array,
    "POSIXct": _times,
    "POSIXlt": _clock_times,
    "integer64": _long_integers,
    "haven_labelled_spss": _declared_missing,
    "factor": _factor,
    "ordered": _factor,
}
