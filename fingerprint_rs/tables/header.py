"""Finding a table's header below any titles and notes.

A *row* is a list of cells, and its *width* is their number. A *value* is a cell that looks like a number or a date. A
header may be one cell narrower than the rows below it, since R gives its row names no heading. The *wanted* names
are those of the columns that the caller asked for. The argument `name` is the file's, for messages.
"""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from .cells import MISSING

MOST_TITLE_ROWS = 50
"""The number of rows at the top of a file in which the header is looked for."""

# This many rows of one width mark the start of a table. Notes of more rows than this are long ones.
_RUN_LENGTH = 10
# A row with fewer names than this may be a title.
_FEWEST_NAMES = 2
_NUMBER = r"[-+]?[\d.,]*\d([eE][-+]?\d+)?"
_DATE = r"\d+[-/.]\d+[-/.]\d+.*"
_VALUE = re.compile(f"{_NUMBER}|{_DATE}")


class _Merit(NamedTuple):
    """How well a row would do as the header. Rows are compared by `n_wanted`, and in a tie by `n_filled`."""

    n_wanted: int
    """The number of wanted names in the row."""
    n_filled: int
    """The number of the row's cells that are not empty."""


def has_values(row: list[str]) -> bool:
    """Tell whether any cell is a number or a date."""
    return any(_VALUE.fullmatch(cell.strip()) for cell in row)


def count_long_notes(rows: list[list[str]]) -> int:
    """Return the number of rows in long notes above the table, or 0 if there are none.

    Notes end at a row of names, below which the rows are as wide as the file's last ones. Short notes are left to
    `find_header`.
    """
    last_rows = rows[-_RUN_LENGTH:]
    width = _commonest_width(last_rows)
    for position in range(len(rows) - 1):
        candidate = rows[position]
        following = rows[position + 1 : position + _RUN_LENGTH]
        may_be_header = _count_filled(candidate) >= _FEWEST_NAMES and len(candidate) >= width - 1
        if may_be_header and all(len(row) == width for row in following):
            next_row = rows[position + 1]
            starts_within_data = has_values(candidate) and has_values(next_row)
            notes_are_short = position <= _RUN_LENGTH
            if notes_are_short or starts_within_data:
                return 0
            return position
    return 0


def find_header(name: str, top_rows: dict[int, list[str]], wanted: set[str]) -> int:
    """Return the line number of the header among the `top_rows` of a file, which are keyed by line number.

    It is the row that names the most `wanted` columns. If none names any, it is told from the layout.
    """
    candidates = dict(islice(top_rows.items(), MOST_TITLE_ROWS))

    def merit(line: int) -> _Merit:
        """Rank a row by the wanted names in it, and then by its cells that are not empty."""
        row = candidates[line]
        return _Merit(n_wanted=len(wanted.intersection(row)), n_filled=_count_filled(row))

    if any(wanted.intersection(row) for row in candidates.values()):
        return max(candidates, key=merit)
    middle = len(top_rows) // 2
    lower_half = list(top_rows.values())[middle:]  # These are taken to be data.
    return _header_by_layout(name, candidates, lower_half)


def _header_by_layout(name: str, candidates: dict[int, list[str]], data_rows: list[list[str]]) -> int:
    """Return the line number of the candidate that looks most like a header for the `data_rows`.

    That is the first to fill enough of their columns, if it holds only names. Failing that, it is the first to fill all
    but one, or else the very first. It is an error if that row holds only values.
    """
    width = _commonest_width(data_rows)
    full_rows = [row for row in data_rows if len(row) == width]
    columns = zip(*full_rows, strict=True)
    used_columns = [column for column in columns if any(column)]
    n_columns = len(used_columns)
    wide_enough = {line: row for line, row in candidates.items() if len(row) >= width - 1}

    # At best the header names every column. Next best is all but one, and then any two.
    for n_names in (n_columns, n_columns - 1, _FEWEST_NAMES):
        n_required = max(n_names, 1)  # A row with no name at all is never the header.
        line = _first_filled(wide_enough, n_required)
        if line is not None and not _looks_like_data(candidates[line]):
            return line

    # Some of the names may be numbers, such as years. But a row of nothing else is not taken on trust.
    line = _first_filled(candidates, n_columns - 1)
    if line is None:
        line = min(candidates)
    if all(_VALUE.fullmatch(cell) for cell in candidates[line] if cell):
        raise ValueError(f"{name}, line {line} holds values, not the columns' names. If it is the header, give skip=.")
    return line


def _first_filled(rows: dict[int, list[str]], fewest: int) -> int | None:
    """Return the line number of the first row with at least `fewest` cells that are not empty, if there is one."""
    for line, row in rows.items():
        if _count_filled(row) >= fewest:
            return line
    return None


def _looks_like_data(row: list[str]) -> bool:
    """Tell whether a row has a value, or a word for a missing one such as NA."""
    return has_values(row) or any(cell.lower() in MISSING for cell in row if cell)


def _commonest_width(rows: Iterable[list[str]]) -> int:
    """Return the width that most rows have. In a tie, it is the one that comes first."""
    widths = Counter(len(row) for row in rows)
    return max(widths, key=lambda width: widths[width])


def _count_filled(row: list[str]) -> int:
    """Return the number of cells that are not empty."""
    return len(row) - row.count("")
