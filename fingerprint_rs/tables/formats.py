"""The binary formats that declare their columns' types: Parquet, Arrow, SPSS, Stata and R's.

Each is known by its first bytes, and is read by a library of the extra `[files]`, which is imported only then.
"""

import io
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from .errors import no_rows_error, reading_as
from .from_r import R_SIGNATURES, read_data_frame

_PARQUET_SIGNATURE = b"PAR1"
_ARROW_SIGNATURE = b"ARROW1"
_SPSS_SIGNATURES = (b"$FL2", b"$FL3")
_STATA_SIGNATURE = b"<stata_dta>"
# An older Stata file starts with the number of its format. Its byte order, 1 or 2, and the bytes 1 and 0 follow.
_OLD_STATA_FORMAT_OFFSET = 0
_OLD_STATA_MARKS_OFFSET = 1
_OLD_STATA_FORMATS = range(104, 116)
_OLD_STATA_MARKS = (b"\1\1\0", b"\2\1\0")
# From this size on, a float cannot hold every whole number.
_FIRST_INEXACT = 2**53


def read_typed(name: str, content: bytes, *, value_labels: bool) -> pd.DataFrame | None:
    """Return the file's table with its rows numbered from 1, or None if the file is in none of these formats.

    With `value_labels`, an SPSS or Stata column whose every value has a label becomes a factor.
    """
    if content.startswith((_PARQUET_SIGNATURE, _ARROW_SIGNATURE)):
        with reading_as(name, "a Parquet or Arrow file"):
            table = _read_arrow(content)
    elif content.startswith(_SPSS_SIGNATURES):
        with reading_as(name, "an SPSS file"):
            pyreadstat = import_module("pyreadstat")
            table = _read_with_pyreadstat(pyreadstat.read_sav, content, value_labels=value_labels)
    elif _is_stata(content):
        with reading_as(name, "a Stata file"):
            pyreadstat = import_module("pyreadstat")
            table = _read_with_pyreadstat(pyreadstat.read_dta, content, value_labels=value_labels)
    elif content.startswith(R_SIGNATURES):
        with reading_as(name, "an R data frame"):
            table = read_data_frame(content)
    else:
        return None
    if table.empty:
        raise no_rows_error(name)
    row_numbers = pd.RangeIndex(1, len(table) + 1)
    return table.rename(columns=str).set_axis(row_numbers)


def _is_stata(content: bytes) -> bool:
    """Tell whether the content starts as a Stata file does, in the present format or an older one."""
    if content.startswith(_STATA_SIGNATURE):
        return True
    if not content.startswith(_OLD_STATA_MARKS, _OLD_STATA_MARKS_OFFSET):
        return False
    format_number = content[_OLD_STATA_FORMAT_OFFSET]
    return format_number in _OLD_STATA_FORMATS


def _read_with_pyreadstat(read: Callable[..., Any], content: bytes, *, value_labels: bool) -> pd.DataFrame:
    """Return the table that `read`, a function of pyreadstat, finds. It needs a path, so the content is saved."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        table, metadata = read(str(path), dates_as_pandas_datetime=True)
    if value_labels:
        for heading, labels in metadata.variable_value_labels.items():
            table[heading] = _labelled(table[heading], labels)
    return table


def _labelled(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series | pd.Categorical:
    """Return a column of codes as a factor of their labels. If any code has no label, return the column as it is.

    Codes in use that share a label stay apart, as in "other (1)" and "other (3)".
    """
    if pd.api.types.is_numeric_dtype(column):
        # Stata's missing values .a to .z may have labels too, and their codes are text.
        codes = sorted(code for code in labels if not isinstance(code, str))
    else:
        codes = sorted(code for code in labels if isinstance(code, str))
    present = column.dropna()
    if not codes or not present.isin(codes).all():
        return column

    n_codes_in_use = Counter(labels[code] for code in present.unique())
    levels = {}
    for code in codes:
        label = labels[code]
        levels[code] = f"{label} ({code})" if n_codes_in_use[label] > 1 else label
    distinct_levels = list(dict.fromkeys(levels.values()))
    return pd.Categorical(column.map(levels), categories=distinct_levels)


def _read_arrow(content: bytes) -> pd.DataFrame:
    """Return the table in a Parquet or Arrow file. An index that has a name becomes a column.

    Whole numbers with a missing value among them are floats, unless that would round them.
    """
    read = pd.read_parquet if content.startswith(_PARQUET_SIGNATURE) else pd.read_feather
    table = read(io.BytesIO(content))
    floats = [heading for heading, column in table.items() if column.dtype == float]
    maybe_rounded = [heading for heading in floats if table[heading].abs().max() >= _FIRST_INEXACT]
    if maybe_rounded:
        exact = read(io.BytesIO(content), dtype_backend="numpy_nullable")
        for heading in maybe_rounded:
            if pd.api.types.is_integer_dtype(exact[heading]):
                table[heading] = exact[heading].array
    has_named_index = any(table.index.names)
    if has_named_index:
        return table.reset_index()
    return table.reset_index(drop=True)
