"""The RDB files of the U.S. Geological Survey: comments, a header, a row of the columns' formats, and the data."""

import re

import pandas as pd

from .grid import tidied

_HEADER = re.compile(r"^[^#\r\n].*\n\d*[sdn](?:\t\d*[sdn])+\s*$", re.MULTILINE | re.IGNORECASE)
_STATUS = r"[A-Za-z]{3}|\*+"  # Such as Ice or Eqp, in place of a number.
_UNKNOWN_DAY = r"\d{4}(?:-\d\d(?:-00)?|-00-\d\d)?"


def parse_rdb(name: str, text: str) -> tuple[pd.DataFrame, set[str]] | None:
    """The table by line number, and the columns that stay text. It is None for any other kind of file."""
    start = re.match(r"(?:#.*\n|[ \t\r]*\n)*", text)
    if start is None or not _HEADER.match(text, start.end()):
        return None
    lines = enumerate(text.split("\n"), 1)
    rows = {line: list(map(tidied, row.split("\t"))) for line, row in lines if row.strip() and row[0] != "#"}
    header, formats = (rows.pop(line) for line in list(rows)[:2])
    rows = {line: row for line, row in rows.items() if row not in (header, formats)}  # Each site may repeat them.
    if not rows:
        raise ValueError(f"{name} has no rows of data.")
    for line, row in rows.items():
        if row[0] == header[0] or len(row) > len(header):
            raise ValueError(f"{name}, line {line} has other columns than the first table. Save each site on its own.")
    padded = [row + [""] * (len(header) - len(row)) for row in rows.values()]
    table = pd.DataFrame(padded, list(rows), header, dtype=object)
    labels = {heading for heading in header if heading.endswith(("_cd", "_no", "_tm"))}
    for heading, form in zip(header, formats, strict=False):
        cells, kind = table[heading], form[-1:].lower()
        if kind == "n":
            table[heading] = cells.mask(cells.str.fullmatch(_STATUS), "")
        elif kind == "d" and cells.str.fullmatch(_UNKNOWN_DAY).any():
            labels.add(heading)
    return table, labels
