"""A workbook's sheet as rows of cells. Those that hold text are marked, so that they can stay text."""

import datetime
import io
import re
import warnings
import zipfile
from importlib import import_module
from typing import Any

from ..core import choice
from .formats import MOST_BYTES, reading
from .grid import Rows, Text, tidied

_ERROR_CELL = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=["'])e(["'])""")


def read_workbook(name: str, content: bytes, sheet: str | None, wanted: set[str]) -> Rows | None:
    if not content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return None
    with reading(name, "a workbook"):
        sheets = _sheets(_errors_shown(content))
    if sheet is None:
        found = [each for each, rows in sheets.items() if len(rows) > 1]
        found = [each for each in found if any(wanted <= set(map(_as_text, row)) for row in sheets[each][:50])] or found
        if len(found) > 1:
            raise ValueError(f"{name} has several sheets with data: {', '.join(found)}. Choose with sheet= or --sheet.")
        sheet = found[0] if found else next(iter(sheets))
    return {line: list(map(_as_text, row)) for line, row in enumerate(sheets[choice("sheet", sheet, sheets)], 1)}


def _sheets(content: bytes) -> dict[str, list[list[Any]]]:
    book = import_module("python_calamine").CalamineWorkbook.from_filelike(io.BytesIO(content))
    with warnings.catch_warnings():
        # The ranges of merged cells are never used, so either default serves. Before 0.12 there is no such argument.
        warnings.filterwarnings("ignore", "The default load_merged_cells", DeprecationWarning)
        return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}


def _errors_shown(content: bytes) -> bytes:
    """Calamine reads an error such as #DIV/0! as an empty cell. As a formula's text it is read as it is shown."""
    if not content.startswith(b"PK"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as book, zipfile.ZipFile(changed := io.BytesIO(), "w") as copy:
        if sum(part.file_size for part in book.infolist()) > MOST_BYTES:
            raise ValueError(f"it is over {MOST_BYTES // 2**30} GB once it is unpacked")
        for name in dict.fromkeys(book.namelist()):
            part = book.read(name)
            has_errors = "worksheets/" in name and (b't="e"' in part or b"t='e'" in part)
            copy.writestr(name, _ERROR_CELL.sub(rb"\1str\2", part) if has_errors else part)
    return changed.getvalue()


def _as_text(cell: Any) -> str:
    """A number gets an exponent, so that nothing can take its point for a mark of thousands."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell) + "e0" * ("e" not in repr(cell))
    if isinstance(cell, str):
        return Text(tidied(cell))
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
