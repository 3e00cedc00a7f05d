"""The daily files of KNMI, the Royal Netherlands Meteorological Institute."""

import io
import re

import pandas as pd

_COLUMN_LINE = re.compile(r"^[# \t]*(STN *, *YYYYMMDD.*)$", re.MULTILINE)


def parse_knmi(text: str) -> pd.DataFrame | None:
    """The table in a KNMI file's text, or None if it is not one. Any notes come before the line of column names."""
    header = _COLUMN_LINE.search(text, 0, 100_000)
    if header is None:
        return None
    table = pd.read_csv(io.StringIO(text[header.start(1) :]), skipinitialspace=True, comment="#", dtype="float64")
    table = table.rename(columns=str.strip).rename(columns={"YYYYMMDD": "date"}).astype({"STN": int, "date": int})
    return table.assign(date=pd.to_datetime(table["date"].astype(str), format="%Y%m%d"))
