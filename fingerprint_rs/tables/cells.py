"""From columns of text to numbers, dates and logicals."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core import warn

MISSING = {"", "na", "n/a", "#n/a", "#na", "n.a.", "nan", "-nan", "nat", "null", "<na>", ".", "\\n"}
_NOT_A_VALUE = {"-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "none", "missing"}
"""These are missing among numbers and dates, and may be levels in text."""
_LOGICALS = {"true": True, "false": False}

_GAPS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: rf"[-+]?(?:(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GAPS}][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    r"(?:[eE][-+]?[0-9]+)?|[Ii]nf(?:inity)?)"
    for mark, other in _OTHER.items()
}
# With a unit sign or brackets too: such a column must not quietly become a factor.
_NEARLY_A_NUMBER = rf"[-+(<>$€£ ]*[.,]?\d[\d.,{_GAPS}]*(?:[eE][-+]?\d+)?[-%)$€£ ]*"
_TIME = r"(?:[T ]+\d\d?:\d\d.*)?"
_YEAR_FIRST = rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}"
_YEAR_LAST = rf"\d\d?([-/.])\d\d?\1\d{{4}}{_TIME}"
_NAMED_MONTH = rf"(?:\d\d?[-. ]*[A-Za-z]{{3,9}}[-,. ]*|[A-Za-z]{{3,9}}\.? \d\d?,? )\d{{4}}{_TIME}"
_SHORT_YEAR = rf"\d\d?([-/])(?:\d\d?|[A-Za-z]{{3}})\1\d\d{_TIME}|\d\d\.\d\d\.\d\d{_TIME}"
_DATES = (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH, _SHORT_YEAR)
_SAMPLE = 2000  # Rows that tell a column's kind.
_LONGEST_EXACT = 15  # Digits that a float keeps.
_ZONE = r"(\d:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?) ?(Z|[A-Z]{3,4}|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?)$"
_OFFSET = r"Z|UTC|[-+]\d\d(?::?\d\d)?"


@dataclass(frozen=True)
class Conventions:
    missing: set[str]
    """The spellings that were given."""
    decimal: str | None
    """As given."""
    usual_decimal: str | None
    """The mark that the table's unambiguous numbers have, if they agree."""
    date_format: str | None

    @classmethod
    def of(cls, table: pd.DataFrame, missing: Collection[str], decimal: str | None, dates: str | None) -> "Conventions":
        samples = [_distinct(cells.head(_SAMPLE)) for _, cells in table.items() if _is_text(cells)]
        found = (_decimal_marks(sample[~sample.str.lower().isin(MISSING)]) for sample in samples)
        marks = {each[0] for each in found if len(each) == 1}
        return cls({each.strip().lower() for each in missing}, decimal, marks.pop() if len(marks) == 1 else None, dates)


def typed_columns(
    table: pd.DataFrame,
    conventions: Conventions,
    text: Collection[str],
    declared: Collection[str],
    numbers: Collection[str],
) -> pd.DataFrame:
    """`table` is indexed by line number. Text in a `declared` column stays as it is, and NA there is a label."""
    codes = pd.to_numeric(pd.Series(list(conventions.missing - MISSING), dtype=object), errors="coerce").dropna()
    columns = []
    for name, cells in table.items():
        if pd.api.types.is_numeric_dtype(cells) and len(codes):
            cells = cells.mask(cells.isin(codes))
        elif _is_text(cells):
            missing = conventions.missing | ({""} if name in declared else MISSING)
            cells = cells.mask(cells.isin([cell for cell in _distinct(cells) if cell.strip().lower() in missing]))
            if name not in text and name not in declared:
                cells = _typed(cells, conventions, name in numbers)
            elif name in numbers and name not in text:
                cells = _stored_as_text(cells, conventions)
            _warn_of_twins(cells)
        columns.append(cells)
    return pd.concat(columns, axis=1)


def holds_dates(cells: pd.Series, date_format: str | None) -> bool:
    """Whether most cells are dates or look like them. Any count in a column that is named for a date or its part."""
    if str(cells.name).lower() in ("date", "yyyymmdd", "year", "month", "day"):
        return True
    if pd.api.types.infer_dtype(cells) in ("datetime64", "datetime", "date"):
        return True
    if not _is_text(cells):
        return False
    sample = _distinct(cells.head(_SAMPLE))
    if date_format and _parsed(sample, date_format).notna().mean() > 0.5:
        return True
    return any(sample.str.fullmatch(pattern).mean() > 0.5 for pattern in _DATES)


def dates_in_text(cells: pd.Series) -> pd.Series | None:
    """A column's dates, read as a file's would be. None unless it is text that surely has a date in every cell."""
    if not isinstance(cells.iloc[0], str) or not any(re.fullmatch(pattern, cells.iloc[0]) for pattern in _DATES):
        return None
    text = cells.astype(str).astype(object)
    for pattern in _DATES:
        if text.str.fullmatch(pattern).all():
            with suppress(ValueError):
                return _dates(text, pattern, None)
    return None


def _stored_as_text(cells: pd.Series, conventions: Conventions) -> pd.Series:
    """For a model's variable that looks like numbers or dates. With nearly a level for each row, it is no factor."""
    values = _distinct(cells)
    patterns = (_NEARLY_A_NUMBER, *_DATES)
    if not len(values) or all(values.str.fullmatch(pattern).mean() <= 0.5 for pattern in patterns):
        return cells
    if len(values) > cells.count() / 2:
        return _typed(cells.mask(cells.str.strip().str.lower().isin(MISSING)), conventions, is_value=True)
    warn(
        f"The file stores column {cells.name!r} as text, such as {values.iloc[0]!r}, so it is a factor. If it holds "
        "numbers or dates, convert it there. If it holds labels, name it with --text."
    )
    return cells


def _warn_of_twins(cells: pd.Series) -> None:
    labels = _distinct(cells) if _is_text(cells) else pd.Series([""])
    keys = labels.str.normalize("NFKC").str.casefold().str.rstrip(".")
    if len(twins := labels[keys == next(iter(keys[keys.duplicated()]), None)]):
        first, second = twins.iloc[:2]
        warn(f"Column {cells.name!r} has both {first!r} and {second!r} (line {twins.index[1]}). They stay distinct.")


def _is_text(cells: pd.Series) -> bool:
    return bool(pd.api.types.infer_dtype(cells) == "string")


def _distinct(cells: pd.Series) -> pd.Series:
    """Each value once, at the line where it first is."""
    return cells.dropna().drop_duplicates().astype(object).str.replace("\N{MINUS SIGN}", "-")


def _decimal_marks(values: pd.Series) -> list[str]:
    """The marks under which every value is a number."""
    return [mark for mark, pattern in _NUMBER.items() if values.str.fullmatch(pattern).all()]


def _typed(cells: pd.Series, conventions: Conventions, is_value: bool) -> pd.Series:
    values = _distinct(cells)
    if len(values) and values.str.lower().isin(_LOGICALS).all():
        return cells.str.lower().map(_LOGICALS).astype("boolean" if cells.isna().any() else bool)
    blank = values.str.lower().isin(_NOT_A_VALUE)
    if len(values) and blank.all():
        return cells
    values = values[~blank]
    counts = cells.value_counts()[cells[values.index]].to_numpy()

    def mostly(pattern: str) -> bool:
        return bool(counts[values.str.fullmatch(pattern).to_numpy(dtype=bool)].sum() >= counts.sum() / 2)

    found = _numbers(values, conventions, is_value) if _decimal_marks(values) else None
    if found is None and not _decimal_marks(values):
        dates = [pattern for pattern in _DATES if mostly(pattern)]
        if dates or (conventions.date_format and _parsed(values, conventions.date_format).notna().mean() > 0.5):
            found = _dates(values, dates[0] if dates else "", conventions.date_format)
        elif mostly(_NEARLY_A_NUMBER):
            fits = max((values.str.fullmatch(pattern) for pattern in _NUMBER.values()), key=sum)
            _refuse(values[~fits], "numbers", "Correct it, or name it with missing= or --missing")
    if found is None:
        return cells
    return pd.Series(found.array, cells[values.index], name=cells.name).reindex(cells).set_axis(cells.index)


def _numbers(values: pd.Series, conventions: Conventions, is_value: bool) -> pd.Series | None:
    """None for labels that would run together as numbers."""
    marks = _decimal_marks(values)
    mark = conventions.decimal or (marks[0] if len(marks) == 1 else conventions.usual_decimal)
    if mark is None:
        advice = 'Say if its comma is decimal, with decimal="," or "." or --decimal'
        _refuse(values[values.str.contains(",")], "numbers", advice)
    mark = mark or "."
    _refuse(values[~values.str.fullmatch(_NUMBER[mark])], f"numbers with the decimal mark {mark!r}", "Correct it")
    plain = values.str.replace(f"[{_OTHER[mark]}{_GAPS}]", "", regex=True).str.replace(mark, ".")
    if not plain.str.fullmatch(r"[-+]?\d+").all() or values.empty:
        return pd.Series(plain.to_numpy(dtype=object).astype(np.float64), values.index)
    whole = plain.map(int)
    too_long = plain.str.len().max() > _LONGEST_EXACT
    if not is_value and (too_long or (values.str.match(r"0\d").any() and whole.duplicated().any())):
        return None
    return whole.astype(np.float64 if too_long else np.int64)


def _parsed(values: pd.Series, form: str, dayfirst: bool = False) -> pd.Series:
    """Times keep their own clock. They keep its offset from UTC too, if they all have the same."""
    zones = values.str.extract(_ZONE)[1]
    if zones.notna().any() and (zones.nunique(dropna=False) > 1 or not re.fullmatch(_OFFSET, zones.iloc[0])):
        values = values.str.replace(_ZONE, r"\1", regex=True)
        form = re.sub(" ?(%[zZ]|Z)$", "", form)
    return pd.to_datetime(values, format=form, errors="coerce", dayfirst=dayfirst)


def _dates(values: pd.Series, pattern: str, given: str | None) -> pd.Series | None:
    advice = 'Give their form, as in date_format="%d/%m/%Y" or --date-format'
    if given and (found := _parsed(values, given)).notna().any():
        _refuse(values[found.isna()], f"dates like {given}", "Correct it, or name it with missing= or --missing")
        return found
    _refuse(values if pattern == _SHORT_YEAR else values[:0], "dates without their century", advice)
    day_first = False
    if pattern == _YEAR_LAST:
        first, second = values.str.extract(r"(\d+)\D(\d+)").astype(float).to_numpy().T
        day_first = bool((first > 12).any() or values.str.match(r"\d+\.").all())
        if not (day_first or (second > 12).any()):
            _refuse(values[first != second], "dates that may start with the day or with the month", advice)
        _refuse(values[(second if day_first else first) > 12], "dates in two orders", "Correct it")
    found = _parsed(values, "mixed", day_first).where(values.str.fullmatch(pattern))
    if pattern == _NAMED_MONTH and found.isna().all():
        return None
    _refuse(values[found.isna()], "dates", "Correct it, or name it with missing= or --missing")
    return found


def _refuse(cells: pd.Series, kind: str, advice: str) -> None:
    if len(cells):
        raise ValueError(
            f"Column {cells.name!r} holds {kind}, and line {cells.index[0]} has {cells.iloc[0]!r}. {advice}. If the "
            "column holds labels, name it with text= or --text."
        )
