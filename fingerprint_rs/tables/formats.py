"""Compressed files, and the binary formats that other libraries read. Each is known by its first bytes."""

import bz2
import datetime
import gzip
import io
import lzma
import os
import sys
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..checks import choice
from .grid import Rows, tidied

MOST_BYTES = 2**31
"""Of a file once it is decompressed."""
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(f"{name} is {kind}. To read it: pip install 'fingerprint-rs[files]' ({error})") from error
    except Exception as error:  # Each library has its own errors.
        raise ValueError(f"{name} cannot be read as {kind}: {error}") from error


def unpacked(source: Any) -> tuple[str, bytes]:
    """A name for messages, and the content with any compression undone."""
    if isinstance(source, str | os.PathLike) and source != "-":
        with Path(source).expanduser().open("rb") as file:
            name, content = str(source), file.read(MOST_BYTES + 1)
    elif isinstance(source, str) or hasattr(source, "read"):
        stream = sys.stdin if isinstance(source, str) else source
        name, read = "The input", getattr(stream, "buffer", stream).read(MOST_BYTES + 1)
        content = read.encode() if isinstance(read, str) else read
    else:
        raise TypeError(f"source must be a path, an open file or '-', not {type(source).__name__}.")
    for _ in range(3):
        if len(content) > MOST_BYTES:
            break
        with _reading(name, "a compressed file"):
            inner = _inside(content)
        if inner is None:
            return name, content
        content = inner
    raise ValueError(f"{name} is over {MOST_BYTES // 2**30} GB, or packed too deeply. Keep only the columns you need.")


def _inside(content: bytes) -> bytes | None:
    for mark, opener in _STREAMS.items():
        if content.startswith(mark):
            return bytes(opener(io.BytesIO(content)).read(MOST_BYTES + 1))
    archive: Any
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        names, open_member = [each for each in archive.namelist() if not each.endswith("/")], archive.open
        if _WORKBOOK_PARTS & set(names):
            return None
    elif content[257:262] == b"ustar":
        archive = tarfile.TarFile(fileobj=io.BytesIO(content))
        names, open_member = [each.name for each in archive if each.isfile()], archive.extractfile
    else:
        return None
    names = [each for each in names if not Path(each).name.startswith(".")]
    if len(names) != 1:
        raise ValueError(f"it holds {len(names)} files ({', '.join(names[:5])}). Unpack the one you want.")
    return bytes(open_member(names[0]).read(MOST_BYTES + 1))


def read_workbook(name: str, content: bytes, sheet: str | None, wanted: set[str]) -> Rows | None:
    if not content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return None
    with _reading(name, "a workbook"):
        book = import_module("python_calamine").CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {each: book.get_sheet_by_name(each).to_python(skip_empty_area=False) for each in book.sheet_names}
    if sheet is None:
        found = [each for each, rows in sheets.items() if len(rows) > 1]
        found = [each for each in found if any(wanted <= set(map(_as_text, row)) for row in sheets[each][:50])] or found
        if len(found) > 1:
            raise ValueError(f"{name} has several sheets with data: {', '.join(found)}. Choose with sheet= or --sheet.")
        sheet = found[0] if found else next(iter(sheets))
    return {line: list(map(_as_text, row)) for line, row in enumerate(sheets[choice("sheet", sheet, sheets)], 1)}


def _as_text(cell: Any) -> str:
    """A number gets an exponent, so that nothing can take its point for a mark of thousands."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell) + "e0" * ("e" not in repr(cell))
    return cell.isoformat() if isinstance(cell, datetime.date) else tidied(str(cell))


def read_typed(name: str, content: bytes, value_labels: bool) -> pd.DataFrame | None:
    """A table whose columns have types, indexed from 1."""
    if content.startswith((b"PAR1", b"ARROW1")):
        with _reading(name, "a Parquet or Arrow file"):
            table = (pd.read_parquet if content.startswith(b"PAR1") else pd.read_feather)(io.BytesIO(content))
            table = table.reset_index(drop=not any(table.index.names))
    elif content.startswith((b"$FL2", b"$FL3")):
        with _reading(name, "an SPSS file"):
            table = _labelled("read_sav", content, value_labels)
    elif content.startswith(b"<stata_dta>") or (
        content[1:4] in (b"\1\1\0", b"\2\1\0") and content[0] in range(104, 116)
    ):
        with _reading(name, "a Stata file"):
            table = _labelled("read_dta", content, value_labels)
    elif content.startswith((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n")):
        with _reading(name, "an R data frame"):
            table = _from_r(content)
    else:
        return None
    if table.empty:
        raise ValueError(f"{name} has no rows of data.")
    return table.rename(columns=str).set_axis(pd.RangeIndex(1, len(table) + 1))


def _labelled(reader: str, content: bytes, value_labels: bool) -> pd.DataFrame:
    read = getattr(import_module("pyreadstat"), reader)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "table").write_bytes(content)
        table, about = read(str(Path(folder, "table")), dates_as_pandas_datetime=True)
    for name, labels in about.variable_value_labels.items() if value_labels else ():
        if table[name].dropna().isin(list(labels)).all():
            table[name] = pd.Categorical(table[name].map(labels), list(dict.fromkeys(map(labels.get, sorted(labels)))))
    return table


def _from_r(content: bytes) -> pd.DataFrame:
    rdata = import_module("rdata")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes["Date"] = lambda days, _: pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D").array
    classes["POSIXct"] = lambda times, _: pd.to_datetime(np.ma.filled(times.astype(float), np.nan), unit="s").array
    with warnings.catch_warnings(action="ignore"):  # Of each class, such as tibble, that it reads as its parent.
        found = rdata.conversion.convert(rdata.parser.parse_data(content), classes)
    tables = [found] if content.startswith(b"X") else list(found.values())
    if len(tables := [each for each in tables if isinstance(each, pd.DataFrame)]) != 1:
        raise ValueError(f"it holds {len(tables)} data frames. Save one with saveRDS()")
    return tables[0]
