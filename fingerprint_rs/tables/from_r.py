"""Reading R's data frames, with the values that R shows for each class of column.

The library rdata parses the file. For each R object it calls the *constructor* that is registered for the object's
class, with the object's bare values and its attributes. This module has the constructors that rdata lacks, or that
give other values than R shows.
"""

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
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from ..core import Array

Attributes = Mapping[str, Any]
"""The attributes of an R object, by name."""

# saveRDS() writes one object, and save() any number of named ones.
_RDS_SIGNATURE = b"X\n\0\0\0"
R_SIGNATURES = (_RDS_SIGNATURE, b"RDX2\n", b"RDX3\n")

# This matches a time zone in the form of POSIX, such as UTC+3 or EST5.
_POSIX_ZONE = re.compile(r"[A-Za-z]{3,}(?P<sign>[+-]?)(?P<hours>1?\d|2[0-3])(?::(?P<minutes>\d\d))?")
# The attribute tzone has the full name of the zone at this position. Its abbreviations may follow.
_FULL_ZONE_NAME = 0

_YEAR_OF_EPOCH = 70  # A POSIXlt counts years from 1900, so this is 1970.
_MONTHS_IN_A_YEAR = 12
_SECONDS_IN_A_DAY = 86400
_SECONDS_IN_AN_HOUR = 3600
_SECONDS_IN_A_MINUTE = 60

_MISSING_CODE = -1  # A factor in pandas has this code for a missing value.


def read_data_frame(content: bytes) -> pd.DataFrame:
    """Return the one data frame in an RDS or RData file."""
    rdata = import_module("rdata")
    default_constructors = rdata.conversion.DEFAULT_CLASS_MAP

    def flat_data_frame(columns: Mapping[str, Any], attributes: Attributes) -> pd.DataFrame:
        """Construct a data frame as rdata does, once any column that holds several has been split."""
        return default_constructors["data.frame"](_flattened(columns), attributes)

    constructors = {**default_constructors, **_CONSTRUCTORS, "data.frame": flat_data_frame}
    # rdata warns of each class, such as tibble, that it reads as its parent.
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(content)
        saved = rdata.conversion.convert(parsed, constructors)
    objects = [saved] if content.startswith(_RDS_SIGNATURE) else list(saved.values())
    tables = [each for each in objects if isinstance(each, pd.DataFrame)]
    if len(tables) != 1:
        raise ValueError(f"it holds {len(tables)} data frames. Save one with saveRDS()")
    (table,) = tables
    return table


def _flattened(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Split each column that is a data frame or a matrix, as from scale() and poly(), in the way that R prints it."""
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        if isinstance(values, pd.DataFrame):
            for label, column in values.items():
                flat[f"{name}.{label}"] = column.array
        elif _is_matrix(values):
            flat.update(_matrix_columns(name, values))
        else:
            flat[name] = values
    return flat


def _is_matrix(values: Any) -> bool:
    """Tell whether a column's values have two dimensions."""
    shape = getattr(values, "shape", ())
    return len(shape) == 2


def _matrix_columns(name: str, matrix: Any) -> dict[str, np.ndarray]:
    """Return the columns of a matrix by name. rdata gives a NumPy array, or an xarray if it has names in R."""
    values = matrix if isinstance(matrix, np.ndarray) else matrix.to_numpy()
    _, n_columns = values.shape
    if n_columns == 1:
        return {name: values.ravel()}
    labels = range(1, n_columns + 1)
    if hasattr(matrix, "coords"):
        _, column_dimension = matrix.dims
        if column_dimension in matrix.coords:
            labels = matrix.coords[column_dimension].values
    return {f"{name}.{label}": values[:, position] for position, label in enumerate(labels)}


def _floats(values: ArrayLike) -> Array:
    """Return the values as floats, with NaN for those that rdata masks as missing."""
    masked = np.ma.asarray(values).astype(np.float64)
    return np.ma.filled(masked, np.nan)


def _zone_name(attributes: Attributes) -> str | None:
    """Return the name of a time's zone, or None if it names none."""
    names = attributes.get("tzone", ())
    if len(names) == 0:
        return None
    name = str(names[_FULL_ZONE_NAME])
    return None if name == "" else name


def _zone(attributes: Attributes) -> tzinfo | None:
    """Return the zone to attach to a time, or None if the time is to have none.

    A time has none if it names none, or is in UTC. R shows UTC too for a name that it does not know.
    """
    name = _zone_name(attributes)
    if name is None or name in ("UTC", "GMT"):
        return None
    posix_zone = _POSIX_ZONE.fullmatch(name)
    if posix_zone is not None:
        fields = posix_zone.groupdict(default="0")
        offset = timedelta(hours=int(fields["hours"]), minutes=int(fields["minutes"]))
        # As POSIX has it, UTC+3 is three hours behind UTC.
        return timezone(offset if fields["sign"] == "-" else -offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def _dates(days: ArrayLike, attributes: Attributes) -> ExtensionArray:
    """Construct a Date, which counts days since 1970."""
    return pd.to_datetime(_floats(days), unit="D").array


def _instants(seconds: ArrayLike, attributes: Attributes) -> ExtensionArray:
    """Construct a POSIXct, which counts seconds since 1970 in UTC. With no zone, R shows it on the machine's clock."""
    times = pd.to_datetime(_floats(seconds), unit="s")
    if _zone_name(attributes) is None:
        local_times = times.tz_localize(UTC).tz_convert(gettz())
        return local_times.tz_localize(None).array
    zone = _zone(attributes)
    if zone is None:
        return times.array
    return times.tz_localize(UTC).tz_convert(zone).array


def _clock_times(fields: Mapping[str, Any], attributes: Attributes) -> ExtensionArray:
    """Construct a POSIXlt, which has years since 1900, months from 0, and the rest as on a calendar and a clock."""
    names = ("year", "mon", "mday", "hour", "min", "sec", "isdst")
    # R may store a field that is the same in all rows only once.
    columns = np.broadcast_arrays(*[_floats(fields[name]) for name in names])
    clock = dict(zip(names, columns, strict=True))

    months_since_1970 = _MONTHS_IN_A_YEAR * (clock["year"] - _YEAR_OF_EPOCH) + clock["mon"]
    is_known = np.isfinite(months_since_1970)
    months = months_since_1970[is_known].astype(np.int64).astype("datetime64[M]")
    seconds = np.full(len(is_known), np.nan)
    seconds[is_known] = months.astype("datetime64[s]").astype(np.int64)
    seconds += _SECONDS_IN_A_DAY * (clock["mday"] - 1)
    seconds += _SECONDS_IN_AN_HOUR * clock["hour"]
    seconds += _SECONDS_IN_A_MINUTE * clock["min"]
    seconds += clock["sec"]
    times = pd.to_datetime(seconds, unit="s")

    zone = _zone(attributes)
    if zone is None:
        return times.array
    is_summer_time = clock["isdst"] > 0
    return times.tz_localize(zone, ambiguous=is_summer_time, nonexistent="shift_forward").array


def _long_integers(bits: ArrayLike, attributes: Attributes) -> ExtensionArray:
    """Construct an integer64, which keeps each integer's bits in a double. The least integer stands for NA."""
    values = np.ascontiguousarray(bits, dtype=np.float64).view(np.int64)
    is_missing = values == np.iinfo(np.int64).min
    return pd.arrays.IntegerArray(values, is_missing)


def _with_declared_missing(values: np.ndarray, attributes: Attributes) -> ExtensionArray:
    """Construct a column that haven read from SPSS, which lists the values or the range that mean a missing one."""
    is_numeric = pd.api.types.is_integer_dtype(values.dtype) or pd.api.types.is_float_dtype(values.dtype)
    column = pd.Series(_floats(values) if is_numeric else values)
    is_missing = column.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        lowest, highest = attributes["na_range"]
        is_missing |= column.between(lowest, highest)
    return column.mask(is_missing).array


def _factor(codes: ArrayLike, attributes: Attributes) -> pd.Categorical:
    """Construct a factor. A level that is NA, as addNA() makes, is a level like any other."""
    levels = list(attributes["levels"])
    name_for_na = "<NA>" if "NA" in levels else "NA"
    names = [name_for_na if level is None else str(level) for level in levels]
    codes_from_zero: np.ma.MaskedArray = np.ma.asarray(codes) - 1  # R counts levels from 1, and pandas from 0.
    is_ordered = "ordered" in attributes["class"]
    return pd.Categorical.from_codes(codes_from_zero.filled(_MISSING_CODE), names, ordered=is_ordered)


# Each constructor is registered under the name of its class in R.
_CONSTRUCTORS = {
    "Date": _dates,
    "POSIXct": _instants,
    "POSIXlt": _clock_times,
    "integer64": _long_integers,
    "haven_labelled_spss": _with_declared_missing,
    "factor": _factor,
    "ordered": _factor,
}
