"""Compressed files, and the binary formats that other libraries read. Each is known by its first bytes."""

import bz2
import gzip
import io
import lzma
import os
import sys
import tarfile
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from . import from_r

MOST_BYTES = 2**31
"""Of a file once it is decompressed."""
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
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
        with reading(name, "a compressed file"):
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


def read_typed(name: str, content: bytes, value_labels: bool) -> pd.DataFrame | None:
    """A table whose columns have types, indexed from 1."""
    if content.startswith((b"PAR1", b"ARROW1")):
        with reading(name, "a Parquet or Arrow file"):
            table = _arrow(content)
    elif content.startswith((b"$FL2", b"$FL3")):
        with reading(name, "an SPSS file"):
            table = _labelled("read_sav", content, value_labels)
    elif content.startswith(b"<stata_dta>") or (
        content[1:4] in (b"\1\1\0", b"\2\1\0") and content[0] in range(104, 116)
    ):
        with reading(name, "a Stata file"):
            table = _labelled("read_dta", content, value_labels)
    elif content.startswith((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n")):
        with reading(name, "an R data frame"):
            table = from_r.read(content)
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
    for name, given in about.variable_value_labels.items() if value_labels else ():
        # Stata's missing values .a to .z may have labels too.
        numeric = pd.api.types.is_numeric_dtype(table[name])
        codes = sorted(code for code in given if isinstance(code, str) != numeric)
        if codes and table[name].dropna().isin(codes).all():
            uses = Counter(given[code] for code in table[name].dropna().unique())
            labels = {code: given[code] + f" ({code})" * (uses[given[code]] > 1) for code in codes}
            table[name] = pd.Categorical(table[name].map(labels), list(dict.fromkeys(labels.values())))
    return table


def _arrow(content: bytes) -> pd.DataFrame:
    """Whole numbers with a missing value among them are floats, unless that would round them."""
    read = pd.read_parquet if content.startswith(b"PAR1") else pd.read_feather
    table = read(io.BytesIO(content))
    if large := [name for name, column in table.items() if column.dtype == float and column.abs().max() >= 2**53]:
        exact = read(io.BytesIO(content), dtype_backend="numpy_nullable")
        for name in large:
            table[name] = (exact[name] if pd.api.types.is_integer_dtype(exact[name]) else table[name]).array
    return table.reset_index(drop=not any(table.index.names))
