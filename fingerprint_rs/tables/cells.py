"""Deciding what a column of text holds, and converting it to numbers, dates or logicals.

`cells` is a whole column, indexed by line number. Its `values` are its distinct spellings, each at the line where it
first occurs. Only those are examined and converted, which is quicker and gives a message its line. *Labels* are text
that names groups or a factor's levels, and is left as it is.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from ..core import warn
from .dates import DATE_PATTERNS, read_dates_in_format, read_dates_in_pattern, share_in_format
from .errors import CORRECT_OR_NAME_AS_MISSING
from .numbers import NEARLY_A_NUMBER, possible_decimal_marks, read_numbers, refuse_non_numbers

MISSING = {"", "na", "n/a", "#n/a", "#na", "n.a.", "nan", "-nan", "nat", "null", "<na>", ".", "\\n"}
"""The usual spellings of a missing value, in lower case."""

# These spellings mean a missing value among numbers and dates, but among text they may be levels.
_PLACEHOLDERS = {"-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "none", "missing"}
# A spreadsheet writes these where a formula has failed.
_SPREADSHEET_ERRORS = {"#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}
_LOGICALS = {"true": True, "false": False}
# A column with one of these headings holds dates, or a part of them.
_DATE_HEADINGS = ("date", "yyyymmdd", "year", "month", "day")
# Where a column is only glanced at, this many of its first rows are used.
_N_SAMPLED_ROWS = 2000
_MAJORITY = 0.5  # A share above this is most of a column's values.


@dataclass(frozen=True)
class Conventions:
    """How one table spells its values."""

    missing: set[str]
    """The user's further spellings of a missing value, in lower case."""
    decimal: str | None
    """The decimal mark that the user gave."""
    usual_decimal: str | None
    """The decimal mark of the table's unambiguous columns, if they agree."""
    date_format: str | None
    """The format of dates that the user gave."""


def usual_decimal_mark(table: pd.DataFrame) -> str | None:
    """Return the decimal mark of the columns that can have only one, or None if there are none or they disagree."""
    marks = set()
    for _, cells in table.items():
        if not _is_text(cells):
            continue
        values = _distinct(cells.head(_N_SAMPLED_ROWS))
        is_missing = values.str.lower().isin(MISSING)
        possible = possible_decimal_marks(values[~is_missing])
        if len(possible) == 1:
            marks.update(possible)
    if len(marks) != 1:
        return None
    (only_mark,) = marks
    return only_mark


def typed_columns(
    table: pd.DataFrame,
    conventions: Conventions,
    *,
    text: Collection[str],
    declared: Collection[str],
    variables: Collection[str],
) -> pd.DataFrame:
    """Return the table with its missing values marked, and its text converted where it is not labels.

    The user wants the columns `text` kept as text. The file gives the types of the `declared` ones, so their text stays
    as it is, and NA there is a label. A model will use the `variables` for their values, and not to group rows.
    """
    missing_codes = _missing_codes(conventions)
    columns = []
    for heading, cells in table.items():
        if pd.api.types.is_numeric_dtype(cells) and not missing_codes.empty:
            cells = cells.mask(cells.isin(missing_codes))
        elif _is_text(cells):
            is_declared = heading in declared
            usual_missing = {""} if is_declared else MISSING
            cells = _with_missing(cells, conventions.missing | usual_missing)
            if heading not in text:
                cells = _typed_text(cells, conventions, is_declared=is_declared, is_variable=heading in variables)
            _refuse_errors_as_labels(cells)
            _warn_of_similar_labels(cells)
        columns.append(cells)
    return pd.concat(columns, axis=1)


def holds_dates(cells: pd.Series, date_format: str | None) -> bool:
    """Tell whether a column is named for a date or a part of one, or most of its values are or look like dates."""
    if str(cells.name).lower() in _DATE_HEADINGS:
        return True
    if pd.api.types.infer_dtype(cells) in ("datetime64", "datetime", "date"):
        return True
    if not _is_text(cells):
        return False
    values = _distinct(cells.head(_N_SAMPLED_ROWS))
    if date_format and share_in_format(values, date_format) > _MAJORITY:
        return True
    return any(_most_values_match(values, pattern) for pattern in DATE_PATTERNS)


def dates_in_text(cells: pd.Series) -> pd.Series | None:
    """Return a column's dates, read as a file's would be. Return None unless every cell is text that is surely one."""
    first_cell = cells.iloc[0]
    if not isinstance(first_cell, str):
        return None
    if not any(re.fullmatch(pattern, first_cell) for pattern in DATE_PATTERNS):
        return None
    texts = cells.astype(str).astype(object)
    for pattern in DATE_PATTERNS:
        if texts.str.fullmatch(pattern).all():
            try:
                return read_dates_in_pattern(texts, pattern)
            except ValueError:
                continue
    return None


def _refuse_errors_as_labels(cells: pd.Series) -> None:
    """Refuse a spreadsheet's error among labels, where the rows that have it would pass for a group of their own."""
    if not _is_text(cells):
        return
    errors = cells[cells.isin(_SPREADSHEET_ERRORS)]
    if not errors.empty:
        first_line = errors.index[0]
        raise ValueError(
            f"Column {cells.name!r} holds labels, and line {first_line} has {errors.iloc[0]!r}, which is a "
            f"spreadsheet's error. {CORRECT_OR_NAME_AS_MISSING}."
        )


def _missing_codes(conventions: Conventions) -> pd.Series:
    """Return the numbers, such as -99, that are among the user's spellings of a missing value."""
    spellings = pd.Series(list(conventions.missing - MISSING), dtype=object)
    return pd.to_numeric(spellings, errors="coerce").dropna()


def _is_text(cells: pd.Series) -> bool:
    """Tell whether every cell that is not missing is a string."""
    return bool(pd.api.types.infer_dtype(cells) == "string")


def _distinct(cells: pd.Series) -> pd.Series:
    """Return each spelling once, at the line where it first occurs, and with a hyphen for a typographic minus."""
    values = cells.dropna().drop_duplicates().astype(object)
    return values.str.replace("\N{MINUS SIGN}", "-")


def _most_values_match(values: pd.Series, pattern: str) -> bool:
    """Tell whether over half of the values match the regular expression in full."""
    share_matching = values.str.fullmatch(pattern).mean()
    return bool(share_matching > _MAJORITY)


def _with_missing(cells: pd.Series, spellings: set[str]) -> pd.Series:
    """Return the cells with NaN for each of the `spellings`, whatever its letter case and padding."""
    missing_values = [value for value in _distinct(cells) if value.strip().lower() in spellings]
    return cells.mask(cells.isin(missing_values))


def _typed_text(cells: pd.Series, conventions: Conventions, *, is_declared: bool, is_variable: bool) -> pd.Series:
    """Return a column of text in the type that it holds. Text that its file declares stays, unless it is a variable."""
    if not is_declared:
        return _converted(cells, conventions, may_be_labels=not is_variable)
    if is_variable:
        return _variable_stored_as_text(cells, conventions)
    return cells


def _converted(cells: pd.Series, conventions: Conventions, *, may_be_labels: bool) -> pd.Series:
    """Return a column of text as logicals, numbers or dates. If it holds none of these, return it as it is.

    A column in which every cell is missing becomes one of numbers.
    """
    values = _distinct(cells)
    lower_case = values.str.lower()
    if not values.empty and lower_case.isin(_LOGICALS).all():
        logicals = cells.str.lower().map(_LOGICALS)
        dtype = "boolean" if cells.isna().any() else bool  # Only pandas' own type can hold a missing value.
        return logicals.astype(dtype)

    is_placeholder = lower_case.isin(_PLACEHOLDERS)
    if not values.empty and is_placeholder.all():
        return cells
    values = values[~is_placeholder]
    spellings = cells.loc[values.index]  # These still have any typographic minus.

    possible_marks = possible_decimal_marks(values)
    if possible_marks:
        mark = _decimal_mark(possible_marks, conventions)
        converted = read_numbers(values, mark, may_be_labels=may_be_labels)
    else:
        count_by_spelling = cells.value_counts()
        counts = count_by_spelling.loc[spellings].set_axis(values.index)
        converted = _dates_or_labels(values, counts, conventions.date_format)
    if converted is None:
        return cells
    # Each cell looks up the value of its spelling. A placeholder finds none, and so becomes missing.
    by_spelling = pd.Series(converted.array, index=spellings, name=cells.name)
    return by_spelling.reindex(cells).set_axis(cells.index)


def _decimal_mark(possible_marks: list[str], conventions: Conventions) -> str | None:
    """Return a column's decimal mark: the user's, or else its only possible one, or else the table's usual one."""
    if conventions.decimal is not None:
        return conventions.decimal
    if len(possible_marks) == 1:
        (only_mark,) = possible_marks
        return only_mark
    return conventions.usual_decimal


def _dates_or_labels(values: pd.Series, counts: pd.Series, date_format: str | None) -> pd.Series | None:
    """Return values that are not all numbers as dates, or return None if they are labels.

    `counts` has the number of cells with each value. If at least half of the cells look like dates, or like numbers,
    then any value that cannot be read as one is an error.
    """

    def half_of_cells_match(pattern: str) -> bool:
        """Tell whether at least half of the cells match, where a value counts as often as it occurs."""
        matches = values.str.fullmatch(pattern).to_numpy(dtype=bool)
        return bool(counts[matches].sum() >= counts.sum() / 2)

    fitting_patterns = [pattern for pattern in DATE_PATTERNS if half_of_cells_match(pattern)]
    looks_like_dates = len(fitting_patterns) > 0
    if date_format and (looks_like_dates or share_in_format(values, date_format) > _MAJORITY):
        dates = read_dates_in_format(values, date_format)
        if dates is not None:
            return dates
    if looks_like_dates:
        return read_dates_in_pattern(values, fitting_patterns[0])
    if half_of_cells_match(NEARLY_A_NUMBER):
        refuse_non_numbers(values)
    return None


def _variable_stored_as_text(cells: pd.Series, conventions: Conventions) -> pd.Series:
    """Return a model's variable that its file declares to be text.

    If it looks like numbers or dates, and has over half as many values as rows, it is no factor and is converted. With
    fewer values it may be a factor, so it stays text, with a warning.
    """
    values = _distinct(cells)
    if values.empty:
        return cells
    if not any(_most_values_match(values, pattern) for pattern in (NEARLY_A_NUMBER, *DATE_PATTERNS)):
        return cells
    if len(values) > cells.count() / 2:
        return _converted(_with_missing(cells, MISSING), conventions, may_be_labels=False)
    warn(
        f"The file stores column {cells.name!r} as text, such as {values.iloc[0]!r}, so it is a factor. If it holds "
        "numbers or dates, convert it there. If it holds labels, name it with --text."
    )
    return cells


def _warn_of_similar_labels(cells: pd.Series) -> None:
    """Point out the first two labels that differ only in letter case, in the form of a letter, or by a final stop."""
    if not _is_text(cells):
        return
    labels = _distinct(cells)
    folded = labels.str.normalize("NFKC").str.casefold().str.rstrip(".")
    repeats = folded[folded.duplicated()]
    if repeats.empty:
        return
    first_repeat = repeats.iloc[0]
    similar = labels[folded == first_repeat]
    first = similar.iloc[0]
    line_of_second = repeats.index[0]
    second = similar.loc[line_of_second]
    warn(f"Column {cells.name!r} has both {first!r} and {second!r} (line {line_of_second}). They stay distinct.")
