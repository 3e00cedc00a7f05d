"""The daily files of KNMI, the Royal Netherlands Meteorological Institute.

Any notes come first. The header starts with STN (the station's number) and YYYYMMDD, and may be marked as a comment.
Every value is a number.
"""

import io
import re

import pandas as pd

_HEADER = re.compile(r"^[# \t]*(?P<names>STN *, *YYYYMMDD.*)$", re.MULTILINE)
# The header is looked for in this many characters, so that other large files are not searched to their end.
_LONGEST_NOTES = 100_000


def parse_knmi(text: str) -> pd.DataFrame | None:
    """Return the table in a KNMI file's text, with YYYYMMDD as the column `date`. Return None for any other text."""
    header = _HEADER.search(text, 0, _LONGEST_NOTES)
    if header is None:
        return None
    body = text[header.start("names") :]
    table = pd.read_csv(io.StringIO(body), skipinitialspace=True, comment="#", dtype="float64")
    table = table.rename(columns=str.strip)
    table = table.rename(columns={"YYYYMMDD": "date"})
    table = table.astype({"STN": int, "date": int})
    dates = pd.to_datetime(table["date"].astype(str), format="%Y%m%d")
    return table.assign(date=dates)
