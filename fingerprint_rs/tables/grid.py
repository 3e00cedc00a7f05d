"""From rows of cells to a table of text: passing over titles and empty rows, and finding the header."""

import re
import unicodedata
from collections import Counter

import pandas as pd

from .cells import MISSING

Rows = dict[int, list[str]]
"""By line number."""

_MOST_TITLE_ROWS = 50
_FEW_ROWS = 10
_VALUE = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?|\d+[-/.]\d+[-/.]\d+.*")
_INVISIBLE = re.compile(r"[\u200b\u200e\u200f\u2060]|(?<!\S)[\u200c\u200d]+|[\u200c\u200d]+(?!\S)")
"""Joiners are part of the spelling within a Persian word or an emoji, and are only dropped at its ends."""
_PROTECTED = re.compile(r"'(?='*\s*[-+=@])")
_ERROR = re.compile(r"#(?:N/A|[A-Z/0_]+[!?])")


class Text(str):
    """A cell that its file declares to be text."""


def tidied(cell: str) -> str:
    """Without padding or invisible marks, and with one spelling for each accented letter."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip()


def has_values(row: list[str]) -> bool:
    """Whether any cell is a number or a date."""
    return any(_VALUE.fullmatch(cell.strip()) for cell in row)


def _heading(cell: str, wanted: set[str]) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    cell = tidied(cell)
    return cell[1:] if _PROTECTED.match(cell) and cell not in wanted else cell


def as_table(name: str, rows: Rows, wanted: set[str], skip: int | None) -> tuple[pd.DataFrame, set[str]]:
    """Indexed by line number, and the columns that are declared text. A column of row names has the name ""."""
    rows = {line: row for line, row in rows.items() if line > (skip or 0) and "".join(row).strip()}
    if len(rows) < 2:
        raise ValueError(f"{name} has no rows of data.")
    n_notes = _count_notes(list(rows.values())) if skip is None else 0
    lines = list(rows)[n_notes : n_notes + 2 * _MOST_TITLE_ROWS]
    top = {line: [_heading(cell, wanted) for cell in rows[line]] for line in lines}
    first = min(top) if skip is not None else _header_line(name, top, wanted)
    header, rows = top[first], {line: row for line, row in rows.items() if line > first}
    if not rows:
        raise ValueError(f"{name} has no rows of data below its header, line {first}.")
    if {len(row) for row in rows.values()} == {len(header) + 1} and any(row[-1].strip() for row in rows.values()):
        header = ["", *header]  # R gives its row names no heading.
    named = max(position for position, cell in enumerate(header) if cell) + 1
    for line, row in rows.items():
        if len(row) < named or "".join(row[len(header) :]).strip():
            raise ValueError(
                f"{name}, line {line}: {len(row)} fields, but the header in line {first} has {len(header)}. If that is "
                "not the header, give skip= or --skip; if the fields are split wrongly, delimiter= or --delimiter."
            )
    columns, declared = [], set()
    for position, heading in enumerate(header):
        cells = pd.Series([row[position] if position < len(row) else "" for row in rows.values()], list(rows), object)
        if _is_declared_text(cells):
            declared.add(heading)
            cells = cells.map(
                lambda cell: "" if cell == "#N/A" else cell if type(cell) is Text else cell.removesuffix("e0")
            )
        cells = cells.map({cell: tidied(str(cell)) for cell in cells.unique()})
        if heading or (cells != "").any():
            columns.append(cells.rename(heading or (f"column{position + 1}" if position else "")))
    return pd.concat(columns, axis=1), declared


def _count_notes(rows: list[list[str]]) -> int:
    """The rows of a long preamble. It ends at a row of names, from which rows are as wide as the last ones."""
    width = Counter(map(len, rows[-_FEW_ROWS:])).most_common(1)[0][0]
    for position in range(len(rows) - 1):
        body = rows[position : position + _FEW_ROWS]
        if _filled(body[0]) > 1 and all(len(row) == width for row in body[1:]) and len(body[0]) >= width - 1:
            return position if position > _FEW_ROWS and not all(map(has_values, body[:2])) else 0
    return 0


def _is_declared_text(cells: pd.Series) -> bool:
    """All its cells are text; or some are, such as 1.10, and as numbers they would run together with others."""
    if Text not in set(map(type, cells)):
        return False
    texts = {cell for cell in cells if type(cell) is Text and cell and not _ERROR.fullmatch(cell)}
    others = {cell.removesuffix("e0") for cell in cells if cell and type(cell) is not Text}
    numbers = pd.to_numeric(pd.Series(list(texts | others), dtype=object), errors="coerce").dropna()
    return bool(texts) and (not others or numbers.duplicated().any())


def _header_line(name: str, top: Rows, wanted: set[str]) -> int:
    """The line that names the most wanted columns; or else the first that names them all, above the values."""
    lines = list(top)[:_MOST_TITLE_ROWS]
    if any(wanted & set(top[line]) for line in lines):
        return max(lines, key=lambda line: (len(wanted & set(top[line])), _filled(top[line])))
    width = Counter(map(len, list(top.values())[len(top) // 2 :])).most_common(1)[0][0]
    body = [top[line] for line in list(top)[len(top) // 2 :] if len(top[line]) == width]
    n_columns = sum(any(row[position] for row in body) for position in range(width))
    for least in (n_columns, n_columns - 1, 2):
        for line in lines:
            values = sum(bool(_VALUE.fullmatch(cell)) or cell.lower() in MISSING - {""} for cell in top[line])
            if _filled(top[line]) >= max(least, 1) and len(top[line]) >= width - 1:
                if not values:
                    return line
                break
    line = next((line for line in lines if _filled(top[line]) >= n_columns - 1), lines[0])
    if all(_VALUE.fullmatch(cell) for cell in top[line] if cell):
        raise ValueError(f"{name}, line {line} holds values, not the columns' names. If it is the header, give skip=.")
    return line


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))
