"""From rows of cells, as a text file or a workbook gives them, to a table of text with a name for each column.

The *header* is the row of those names, each of which is a *heading*. The *wanted* names are those of the columns that
the caller asked for. The argument `name` is the file's, for messages.
"""

import re
import unicodedata
from dataclasses import dataclass

import pandas as pd

from ..core import warn
from .errors import no_rows_error
from .header import MOST_TITLE_ROWS, count_long_notes, find_header

Rows = dict[int, list[str]]
"""The cells of each row, keyed by the row's line number in the file."""

EXPONENT = "e0"
"""The ending of a workbook's fractional numbers once they are text, so that 1.234 is never taken for 1234."""

NO_HEADING = ""
"""The heading of a column that its file does not name, as R does not name its column of row names."""

_FEWEST_ROWS = 2  # A table needs a header and one row of data.

# These are the zero-width space, the marks of direction and the word joiner.
_INVISIBLE_MARK = r"[\u200b\u200e\u200f\u2060]"
# Joiners are part of the spelling within a Persian word or an emoji, so they are dropped only at its ends.
_JOINERS = r"[\u200c\u200d]+"
_INVISIBLE = re.compile(rf"{_INVISIBLE_MARK}|(?<!\S){_JOINERS}|{_JOINERS}(?!\S)")
# An apostrophe before one of these signs keeps a spreadsheet from taking the cell for a formula.
_PROTECTED = re.compile(r"'+\s*[-+=@]")
_DASHES = re.compile(r"[-\N{EN DASH}\N{EM DASH}\s]+")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0_]+[!?])")


class Text(str):
    """A cell that its workbook declares to be text."""


@dataclass(frozen=True)
class RawTable:
    """A file's table, before its text is converted to numbers, dates and logicals."""

    cells: pd.DataFrame
    """The table's cells, with rows indexed by line number. A first column of row names has `NO_HEADING`."""
    declared: set[str]
    """The columns whose type the file declares, so that their text stays text."""
    has_guessed_encoding: bool = False
    """Whether the text was read in a code page that may be the wrong one."""


def tidied(cell: str) -> str:
    """Return a cell without padding or invisible marks, and with one spelling for each accented letter."""
    if cell.isascii():
        return cell.strip()
    visible = _INVISIBLE.sub("", cell)
    return unicodedata.normalize("NFC", visible).strip()


def as_table(
    name: str, rows: Rows, wanted: set[str], skip: int | None, *, has_guessed_delimiter: bool = False
) -> RawTable:
    """Return the table in the rows, without titles and empty rows.

    If `skip` is given, the header is the first row after so many lines. If not, the `wanted` names help to find it.
    """
    n_skipped = 0 if skip is None else skip
    rows = {line: row for line, row in rows.items() if line > n_skipped and not _is_blank(row)}
    if len(rows) < _FEWEST_ROWS:
        raise no_rows_error(name)
    header_line = _header_line(name, rows, wanted) if skip is None else min(rows)
    header = _as_headings(rows[header_line], wanted)
    data_rows = {line: row for line, row in rows.items() if line > header_line}
    data_rows = _without_leading_dashes(data_rows)
    if not data_rows:
        raise ValueError(
            f"{name} has no rows of data below its header, line {header_line}. If that is not the header, give "
            "skip= or --skip."
        )

    if _start_with_row_names(data_rows, len(header)):
        if has_guessed_delimiter and len(header) == 1:
            _require_row_numbers(name, data_rows, header_line)
        header = [NO_HEADING, *header]
    _require_fitting_rows(name, data_rows, header, header_line)
    return _by_column(data_rows, header)


def _is_blank(cells: list[str]) -> bool:
    """Tell whether the cells hold nothing but white space."""
    return "".join(cells).strip() == ""


def _header_line(name: str, rows: Rows, wanted: set[str]) -> int:
    """Return the line number of the header."""
    n_notes = count_long_notes(list(rows.values()))
    # Twice as many rows are taken as may be titles, so that the lower half of them shows what the data looks like.
    n_top_rows = 2 * MOST_TITLE_ROWS
    top_lines = list(rows)[n_notes : n_notes + n_top_rows]
    top_rows = {line: _as_headings(rows[line], wanted) for line in top_lines}
    return find_header(name, top_rows, wanted)


def _as_headings(row: list[str], wanted: set[str]) -> list[str]:
    """Return the tidied cells. A protecting apostrophe is taken off, unless the name is wanted with it."""
    headings = []
    for cell in row:
        heading = tidied(cell)
        if _PROTECTED.match(heading) and heading not in wanted:
            heading = heading.removeprefix("'")
        headings.append(heading)
    return headings


def _without_leading_dashes(data_rows: Rows) -> Rows:
    """Leave out a first row of nothing but dashes and empty cells. It underlines the header, or stands for no units."""
    if not data_rows:
        return data_rows
    first_line = min(data_rows)
    cells = data_rows[first_line]
    if len(cells) < 2 or not _DASHES.fullmatch("".join(cells)):
        return data_rows
    warn(f"Line {first_line}, below the header, has only dashes, so it is left out.")
    return {line: row for line, row in data_rows.items() if line != first_line}


def _start_with_row_names(data_rows: Rows, n_headings: int) -> bool:
    """Tell whether each row has one cell more than the header, as R writes, and not just a delimiter at its end."""
    widths = {len(row) for row in data_rows.values()}
    if widths != {n_headings + 1}:
        return False
    last_cells = [row[-1] for row in data_rows.values()]
    return not _is_blank(last_cells)


def _require_row_numbers(name: str, data_rows: Rows, header_line: int) -> None:
    """Refuse rows of two cells below a single heading, unless the first cells are distinct whole numbers.

    Any other first cell may be a row's name, but it may as well be half of a name, a time or a decimal number.
    """
    first_cells = [row[0] for row in data_rows.values()]
    are_distinct = len(set(first_cells)) == len(first_cells)
    are_whole_numbers = all(cell.isdigit() for cell in first_cells)
    if not (are_distinct and are_whole_numbers):
        raise ValueError(
            f"{name}: the header in line {header_line} has 1 field, but the rows seem to have 2. If each starts with "
            "its name, give delimiter= or --delimiter. For a table of one column, give 'tab' as the delimiter."
        )


def _require_fitting_rows(name: str, data_rows: Rows, header: list[str], header_line: int) -> None:
    """Refuse a row that ends before the last named column, or that has anything beyond the header's end."""
    last_named = max(position for position, heading in enumerate(header) if heading)
    for line, row in data_rows.items():
        surplus_cells = row[len(header) :]
        if len(row) <= last_named or not _is_blank(surplus_cells):
            raise ValueError(
                f"{name}, line {line}: {len(row)} fields, but the header in line {header_line} has {len(header)}. If "
                "that is not the header, give skip= or --skip; if the fields are split wrongly, delimiter= or "
                "--delimiter."
            )


def _by_column(data_rows: Rows, header: list[str]) -> RawTable:
    """Return the rows as a table of tidied text.

    A column with no heading is dropped if it is empty. Otherwise it is named for its number, as in column3, unless it
    is the first, which holds the rows' names.
    """
    lines = list(data_rows)
    columns = []
    declared = set()
    for position, heading in enumerate(header):
        texts = [row[position] if position < len(row) else "" for row in data_rows.values()]
        cells = pd.Series(texts, index=lines, dtype=object)
        if _is_declared_text(cells):
            declared.add(heading)
            cells = cells.map(_as_label)
        tidy_spellings = {cell: tidied(str(cell)) for cell in cells.unique()}
        cells = cells.map(tidy_spellings)

        if heading == NO_HEADING:
            if (cells == "").all():
                continue
            holds_row_names = position == 0
            if not holds_row_names:
                heading = f"column{position + 1}"
        columns.append(cells.rename(heading))
    return RawTable(pd.concat(columns, axis=1), declared)


def _is_declared_text(cells: pd.Series) -> bool:
    """Tell whether a workbook's column must stay text.

    It must if all its cells are text. It must also if only some are, such as 1.10, but as numbers they would run
    together with others. Empty cells and errors such as #DIV/0! do not count.
    """
    classes = set(map(type, cells))  # On a long column this is much quicker than asking each cell.
    if Text not in classes:
        return False
    texts = {cell for cell in cells if isinstance(cell, Text) and cell}
    texts = {cell for cell in texts if not _SPREADSHEET_ERROR.fullmatch(cell)}
    if not texts:
        return False
    others = {cell.removesuffix(EXPONENT) for cell in cells if cell and not isinstance(cell, Text)}
    if not others:
        return True
    spellings = pd.Series(list(texts | others), dtype=object)
    numbers = pd.to_numeric(spellings, errors="coerce").dropna()
    return bool(numbers.duplicated().any())


def _as_label(cell: str) -> str:
    """Return a cell of a workbook's text column as it is shown. The error #N/A means a missing value."""
    if cell == "#N/A":
        return ""
    if isinstance(cell, Text):
        return cell
    return cell.removesuffix(EXPONENT)
