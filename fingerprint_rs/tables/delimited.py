"""From the text of a delimited file, such as CSV, to a table of cells.

The lines above the table are set aside before any is split, since their quotes and commas mean nothing. They are the
first `skip` lines if the user gives that number, and otherwise the comments, which start with #.
"""

import csv
import io
import re
from dataclasses import dataclass

from .delimiters import find_delimiter
from .grid import RawTable, Rows, as_table
from .header import has_values

# Excel reads and writes a first line such as sep=; which names the delimiter.
_EXCEL_HINT = re.compile(r'"?sep=(?P<delimiter>.)"?(?=[\r\n])')
# This matches one line with its ending, which may be that of any system.
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")
_NAMES_FOR_TAB = (r"\t", "tab")
# Only this many characters are used of a line that is split by itself, since the csv module refuses very long fields.
_LONGEST_LINE = 20_000
# In a file with an odd number of quotes, a last row of more lines than this shows that one was left open.
_MOST_LINES_IN_LAST_ROW = 2


@dataclass(frozen=True)
class _Parts:
    """A file's text, cut in two where its table starts."""

    lines_above: list[str]
    """The lines above the table, each with its ending."""
    body: str
    """The text of the table."""


def read_delimited(name: str, text: str, wanted: set[str], delimiter: str | None, skip: int | None) -> RawTable:
    """Return the table in a file's text. The `wanted` names help to find its header. `name` is for errors."""
    hint = _EXCEL_HINT.match(text)
    if hint is not None:
        text = text[hint.end() :]
        if not delimiter:
            delimiter = hint["delimiter"]
    if skip is None:
        parts = _split_off_comments(text)
    else:
        parts = _split_off_lines(text, skip)

    if delimiter:
        is_guess = False
        delimiter = _as_character(delimiter)
    else:
        is_guess = True
        delimiter = find_delimiter(name, parts.body)
    if skip is None:
        parts = _restore_header(parts, delimiter)
    rows = _split_rows(name, parts.body, delimiter, first_line_number=len(parts.lines_above) + 1)
    return as_table(name, rows, wanted, skip, has_guessed_delimiter=is_guess)


def _as_character(delimiter: str) -> str:
    """Return the delimiter that the user named. A tab is hard to type in a shell, so it may be spelt out."""
    if delimiter in _NAMES_FOR_TAB:
        return "\t"
    if len(delimiter) != 1:
        raise ValueError(f"The delimiter must be one character, not {delimiter!r}. For a tab, give 'tab'.")
    return delimiter


def _split_off_lines(text: str, n_lines: int) -> _Parts:
    """Return the first `n_lines` lines, and the text below them."""
    lines: list[str] = []
    for match in _LINE.finditer(text):
        if len(lines) == n_lines:
            return _Parts(lines, body=text[match.start() :])
        lines.append(match.group())
    return _Parts(lines, body="")


def _split_off_comments(text: str) -> _Parts:
    """Return the comments and blank lines at the top, and the text below them.

    If every line starts with #, none is a comment.
    """
    lines: list[str] = []
    for match in _LINE.finditer(text):
        content = match.group().strip()
        if content and not content.startswith("#"):
            return _Parts(lines, body=text[match.start() :])
        lines.append(match.group())
    return _Parts(lines_above=[], body=text)


def _restore_header(parts: _Parts, delimiter: str) -> _Parts:
    """Return the parts with the last comment above the table moved into the body, if that comment is the header."""
    comments = parts.lines_above
    filled_positions = [position for position, line in enumerate(comments) if line.strip()]
    if not filled_positions:
        return parts
    last_filled = max(filled_positions)
    if not _is_header(comments[last_filled], parts.body, delimiter):
        return parts
    header_and_blank_lines = "".join(comments[last_filled:])
    return _Parts(comments[:last_filled], body=header_and_blank_lines + parts.body)


def _is_header(comment: str, body: str, delimiter: str) -> bool:
    """Tell whether a line that starts with # names the columns of `body`, as `#,name` and `# of cases,year` do."""
    names = _first_row(comment, delimiter)
    next_row = _first_row(body, delimiter)
    if len(names) != len(next_row):
        return False
    if has_values(next_row):
        return True
    if len(names) < 2:
        return False
    first_name = names[0]
    return first_name.strip() == "#"  # That is the usual heading for a column that numbers the rows.


def _first_row(text: str, delimiter: str) -> list[str]:
    """Return the fields in the first line of some text."""
    lines = text[:_LONGEST_LINE].splitlines()
    if not lines:
        return []
    first_line = lines[0]
    reader = csv.reader([first_line], delimiter=delimiter, skipinitialspace=True)
    return next(reader, [])


def _split_rows(name: str, body: str, delimiter: str, first_line_number: int) -> Rows:
    """Return each row under the number of the line where it starts. A quoted cell may run over several lines."""
    reader = csv.reader(io.StringIO(body, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    line_number = first_line_number
    try:
        for row in reader:
            rows[line_number] = row
            line_number = first_line_number + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{name}, line {line_number}: {error}. Is a quote left open there?") from error

    if rows:
        # A quote that is left open draws the rest of the file into the last row.
        last_start = max(rows)
        n_lines_in_last_row = line_number - last_start
        if n_lines_in_last_row > _MOST_LINES_IN_LAST_ROW and _has_unpaired_quote(body):
            raise ValueError(
                f"{name}, line {last_start}: a quote is opened and never closed. Close it, or take it out."
            )
    return rows


def _has_unpaired_quote(text: str) -> bool:
    """Tell whether the text has an odd number of double quotes."""
    return text.count('"') % 2 == 1
