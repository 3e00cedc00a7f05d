"""Reading a sheet of an Excel or OpenDocument workbook, with the library calamine.

Every cell becomes text, so that titles and headers are found as in a CSV file. Cells that were text in the workbook
have the class `Text`, so that they can stay text.
"""

import datetime
import io
import re
import warnings
import zipfile
from importlib import import_module

from ..core import choice
from .errors import no_rows_error, reading_as
from .grid import EXPONENT, Rows, Text, tidied
from .header import MOST_TITLE_ROWS
from .packing import MOST_BYTES, SIZE_LIMIT, ZIP_SIGNATURE

Sheet = list[list[object]]
"""The rows of a sheet, with its cells as Python's numbers, dates and strings."""

_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
# In a sheet's XML, a cell with an error is <c t="e">. The groups are what comes before and after the letter e.
_ERROR_CELL = re.compile(rb"""(?P<before><(?:\w+:)?c\s[^>]*?\bt=["'])e(?P<after>["'])""")
# Below this size, a float holds every whole number exactly.
_EXACT_INTEGER_LIMIT = 1e15


def is_workbook(content: bytes) -> bool:
    """Tell whether unpacked content is a workbook. Any zip archive that is left after unpacking is taken for one."""
    return content.startswith((ZIP_SIGNATURE, _XLS_SIGNATURE))


def read_sheet(name: str, content: bytes, sheet_name: str | None, wanted: set[str]) -> Rows:
    """Return the rows of the named sheet, or else of the only sheet that has the `wanted` columns or any data."""
    with reading_as(name, "a workbook"):
        sheets = _read_sheets(_with_errors_as_text(content))
    if sheet_name is None:
        sheet_name = _only_sheet_with_data(name, sheets, wanted)
    choice("sheet", sheet_name, sheets)  # This refuses a name that no sheet has.
    rows = {}
    for line, row in enumerate(sheets[sheet_name], start=1):
        rows[line] = [_as_text(cell) for cell in row]
    return rows


def _read_sheets(content: bytes) -> dict[str, Sheet]:
    """Return every sheet by its name, with any empty rows at its top, so that rows keep their numbers."""
    calamine = import_module("python_calamine")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    with warnings.catch_warnings():
        # The ranges of merged cells are never used, so either default serves. Before 0.12 there is no such argument.
        warnings.filterwarnings("ignore", "The default load_merged_cells", DeprecationWarning)
        return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}


def _only_sheet_with_data(name: str, sheets: dict[str, Sheet], wanted: set[str]) -> str:
    """Return the name of the sheet to read. Refuse to choose among several that would do."""
    # A sheet with data has a header and at least one more row.
    with_data = [sheet_name for sheet_name, sheet in sheets.items() if len(sheet) > 1]
    if not with_data:
        raise no_rows_error(name)
    with_wanted = [sheet_name for sheet_name in with_data if _has_columns(sheets[sheet_name], wanted)]
    candidates = with_data if len(with_wanted) == 0 else with_wanted
    if len(candidates) > 1:
        listed = ", ".join(candidates)
        raise ValueError(f"{name} has several sheets with data: {listed}. Choose with sheet= or --sheet.")
    (only_candidate,) = candidates
    return only_candidate


def _has_columns(sheet: Sheet, wanted: set[str]) -> bool:
    """Tell whether a row near the top of the sheet has all the wanted names."""
    return any(wanted.issubset(map(_as_text, row)) for row in sheet[:MOST_TITLE_ROWS])


def _with_errors_as_text(content: bytes) -> bytes:
    """Return a copy of an .xlsx workbook in which each error, such as #DIV/0!, has the type of a formula's text.

    Calamine reads an error as an empty cell, but reads such text as it is shown. In other kinds of workbook nothing is
    changed, so their errors are read as missing values.
    """
    if not content.startswith(ZIP_SIGNATURE):
        return content
    new_content = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as book, zipfile.ZipFile(new_content, "w") as new_book:
        if sum(member.file_size for member in book.infolist()) > MOST_BYTES:
            raise ValueError(f"it is over {SIZE_LIMIT} once it is unpacked. Keep only the columns you need.")
        distinct_paths = dict.fromkeys(book.namelist())  # An archive may list a path twice.
        for path in distinct_paths:
            xml = book.read(path)
            is_sheet = "worksheets/" in path
            # The plain search is quicker than the regular expression, and most sheets have no errors.
            if is_sheet and (b't="e"' in xml or b"t='e'" in xml):
                xml = _ERROR_CELL.sub(rb"\g<before>str\g<after>", xml)
            new_book.writestr(path, xml)
    return new_content.getvalue()


def _as_text(cell: object) -> str:
    """Return a cell as text that reads back as the same value."""
    if isinstance(cell, float):
        return _number_as_text(cell)
    if isinstance(cell, str):
        return Text(tidied(cell))
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return str(cell)


def _number_as_text(number: float) -> str:
    """Spell a whole number as its digits. Any other gets an exponent, so that its point is surely a decimal point."""
    if number.is_integer() and abs(number) < _EXACT_INTEGER_LIMIT:
        return str(int(number))
    spelling = repr(number)
    has_exponent = "e" in spelling
    return spelling if has_exponent else spelling + EXPONENT
