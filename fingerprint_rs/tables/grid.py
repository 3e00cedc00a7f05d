"""From rows of cells to a table of text: passing over titles and empty rows, and finding the header."""

import re
import unicodedata
from collections import Counter

import pandas as pd

from .cells import MISSING

Rows = dict[int, list[str]]
"""By line number."""

_MOST_TITLE_ROWS = 50
_VALUE = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?|\d+[-/.]\d+[-/.]\d+.*")
_ERROR = re.compile(r"#(?:N/A|[A-Z/0_]+[!?])")


class Text(str):
    """A cell that its file declares to be text."""


def tidied(cell: str) -> str:
    """Without padding or invisible marks, and with one spelling for each accented letter."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", re.sub("[\u200b-\u200f\u2060]", "", cell)).strip()


def as_table(name: str, rows: Rows, wanted: set[str], skip: int | None) -> tuple[pd.DataFrame, set[str]]:
    """Indexed by line number, and the columns that are declared text. A column of row names has the name ""."""
    rows = {line: row for line, row in rows.items() if line > (skip or 0) and "".join(row).strip()}
    if len(rows) < 2:
        raise ValueError(f"{name} has no rows of data.")
    top = {line: list(map(tidied, rows[line])) for line in list(rows)[: 2 * _MOST_TITLE_ROWS]}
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
