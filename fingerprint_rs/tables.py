"""Internal: reading delimited text for the command line. What is ambiguous is an error, never a guess."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from .datasets._wind import parse_knmi

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "."}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_ISO_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?"
_OTHER_DATE = r"(\d{1,4}([-/. ])(\d{1,2}|[A-Za-z]{3,9})\2\d{1,4}|[A-Za-z]{3,9} \d{1,2},? \d{4})([T ]\d\d?:\d\d.*)?"
_THOUSANDS = r"[-+]?[1-9]\d{0,2}(,\d{3})+"


def read_delimited(path: Path, values: Collection[str], labels: Collection[str] = ()) -> pd.DataFrame:
    """Read a table, indexed by line number.

    The columns named in `values` become numbers, dates or logicals where their cells are. All others stay text, as do
    `labels`, so that the clusters 01 and 1 stay distinct.
    """
    wanted = {*values, *labels}
    text = _decode(path)
    if (daily := parse_knmi(text)) is not None:
        return daily
    delimiter = max(",;\t|", key=lambda mark: _agreement(text, mark))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = {line: row for row, line in ((row, reader.line_num) for row in reader) if "".join(row).strip()}
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}. Is it a CSV file?") from error
    if len(rows) < 2:
        raise ValueError(f"{path} has no rows of data.")
    # Any title lines come before the line that names the most of the wanted columns.
    first = max(list(rows)[:20], key=lambda line: len(wanted & {cell.strip() for cell in rows[line]}))
    header = [cell.strip() for cell in rows[first]]
    rows = {line: row for line, row in rows.items() if line > first}
    if {len(row) for row in rows.values()} == {len(header) + 1} and any(row[-1].strip() for row in rows.values()):
        header.insert(0, "")  # R gives its row names no heading.
    width = len(header) if header[-1] else len(header) - 1
    for line, row in rows.items():
        if len(row) < width or "".join(row[len(header) :]).strip():
            raise ValueError(f"{path}, line {line}: {len(row)} fields, but the header has {len(header)}.")
    columns = []
    for position, name in enumerate(header[:width]):
        cells = pd.Series([row[position].strip() for row in rows.values()], list(rows), dtype=object, name=name)
        cells = cells.mask(cells.str.lower().isin(MISSING))
        columns.append(_typed(cells, delimiter != ",") if name in values else cells)
    return pd.concat(columns, axis=1)


def _decode(path: Path) -> str:
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8 text. Save the table as CSV in UTF-8.") from error
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8 text. Save the table as CSV in UTF-8.")
    return text


def _agreement(text: str, delimiter: str) -> tuple[int, int]:
    """How many of the first lines `delimiter` splits into one and the same number of fields, and that number."""
    lines = [line[:10_000] for line in text[:200_000].splitlines()[:50]]
    widths = Counter(len(row) for line in lines for row in csv.reader([line], delimiter=delimiter) if len(row) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _typed(cells: pd.Series, may_have_decimal_commas: bool) -> pd.Series:
    present = cells.dropna()
    if present.str.lower().isin(["true", "false"]).all():
        return cells.str.lower().map({"true": True, "false": False})
    spelled = present.str.replace("\N{MINUS SIGN}", "-")
    with_commas = spelled[spelled.str.contains(",")]
    unambiguous = not (with_commas.str.fullmatch(_THOUSANDS).all() or spelled.str.contains(".", regex=False).any())
    if may_have_decimal_commas and unambiguous:
        spelled = spelled.str.replace(",", ".")
    numbers = pd.to_numeric(spelled, errors="coerce")
    if numbers.notna().all():
        return numbers.reindex(cells.index)
    if present.str.fullmatch(_ISO_DATE).mean() >= 0.5:
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        _refuse(present[dates[present.index].isna()], "dates", "Write it as YYYY-MM-DD, or leave it empty.")
        return dates
    if present.str.fullmatch(_OTHER_DATE).mean() >= 0.5:
        _refuse(present, "dates", "Write dates as YYYY-MM-DD, or add a letter if they are labels.")
    # Numbers with a separator, a unit sign or brackets count too: they must not quietly become a factor.
    if present.str.fullmatch(re.compile(r"[-+\N{MINUS SIGN}($€£ ]*\d[\d.,'\s]*([eE][-+]?\d+)?[%)$€£ ]*")).mean() >= 0.5:
        _refuse(present[numbers.isna()], "numbers", "Write a plain number, or leave it empty.")
    return cells


def _refuse(cells: pd.Series, kind: str, advice: str) -> None:
    if len(cells):
        raise ValueError(
            f"Column {cells.name!r} holds {kind}, but line {cells.index[0]} has {cells.iloc[0]!r}. {advice}"
        )
