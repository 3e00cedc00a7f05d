"""The RDB files of the U.S. Geological Survey.

Such a file has comments that start with #, a header, a row of the columns' formats, and the data, with tabs between
the fields. A format is a width and a letter: `15s` is a string, `10d` a date and `8n` a number.
"""

import re

import pandas as pd

from .errors import no_rows_error
from .grid import RawTable, Rows, tidied

_COMMENTS = re.compile(r"(?:#.*\n|[ \t\r]*\n)*")
_FORMAT = r"\d*[sdn]"
_HEADER_AND_FORMATS = re.compile(rf"^[^#\r\n].*\n{_FORMAT}(?:\t{_FORMAT})+\s*$", re.MULTILINE | re.IGNORECASE)
# Codes, site numbers and times of day look like numbers, but are labels.
_LABEL_SUFFIXES = ("_cd", "_no", "_tm")
# A status such as Ice, Eqp or *** stands in place of a number.
_STATUS = r"[A-Za-z]{3}|\*+"
# This matches a date that lacks its day or its month, such as 1897, 1897-03, 1897-03-00 or 1897-00-00.
_INCOMPLETE_DATE = r"\d{4}(?:-\d\d(?:-00)?|-00-\d\d)?"


def parse_rdb(name: str, text: str) -> RawTable | None:
    """Return the table in an RDB file's text, or None for any other text.

    Labels stay text, and so does a column of dates if one is incomplete. A status in place of a number is missing.
    """
    comments = _COMMENTS.match(text)
    if comments is None or not _HEADER_AND_FORMATS.match(text, comments.end()):
        return None
    rows = _split_rows(text)
    header_line = min(rows)
    header = rows[header_line]
    formats_line = min(line for line in rows if line > header_line)
    formats = rows[formats_line]
    # In a file of several sites, each may repeat those two rows.
    data_rows = {line: row for line, row in rows.items() if row not in (header, formats)}
    table = _as_frame(name, data_rows, header)

    text_columns = {heading for heading in header if heading.endswith(_LABEL_SUFFIXES)}
    for heading, column_format in zip(header, formats, strict=False):
        cells = table[heading]
        holds_numbers = column_format.lower().endswith("n")
        holds_dates = column_format.lower().endswith("d")
        if holds_numbers:
            is_status = cells.str.fullmatch(_STATUS)
            table[heading] = cells.mask(is_status, "")
        elif holds_dates and cells.str.fullmatch(_INCOMPLETE_DATE).any():
            text_columns.add(heading)
    return RawTable(table, declared=text_columns)


def _split_rows(text: str) -> Rows:
    """Return the cells of each line that is neither blank nor a comment."""
    rows = {}
    for number, line in enumerate(text.split("\n"), start=1):
        if line.strip() and not line.startswith("#"):
            rows[number] = [tidied(cell) for cell in line.split("\t")]
    return rows


def _as_frame(name: str, data_rows: Rows, header: list[str]) -> pd.DataFrame:
    """Return the rows as a table of text, indexed by line number. A short row is filled up with empty cells."""
    if not data_rows:
        raise no_rows_error(name)
    padded_rows = []
    for line, row in data_rows.items():
        is_another_header = row[0] == header[0]  # Every site's header starts with the same heading.
        if is_another_header or len(row) > len(header):
            raise ValueError(f"{name}, line {line} has other columns than the first table. Save each site on its own.")
        n_absent = len(header) - len(row)
        padded_rows.append(row + [""] * n_absent)
    return pd.DataFrame(padded_rows, index=list(data_rows), columns=header, dtype=object)
