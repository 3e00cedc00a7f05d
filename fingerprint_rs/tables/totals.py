"""Leaving out a last row that sums up the others, since it is no observation. It is known by its label or its value."""

import numpy as np
import pandas as pd

from ..core import warn

# A row of totals may have one of these labels, in any letter case.
_LABELS = {"total", "totals", "grand total", "sum"}
# A row is taken for a total only below at least this many others.
_FEWEST_TERMS = 4
# The terms may have been rounded, so their sum may miss the total by this share of it.
_SUM_TOLERANCE = 1e-3
# A whole number below this may equal the sum of the others by chance.
_SMALL_COUNT = 100
# A total is more than this many times its largest term. An ordinary row may equal one large term and some small ones.
_LEAST_TOTAL_OVER_TERM = 2

_LAST_ROW = -1
_ROWS_ABOVE = slice(None, _LAST_ROW)


def without_labelled_total(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the last row if it alone has a label such as "Total" in some column.

    The table must have all of the file's columns, since the label may be in one that is not wanted.
    """
    if len(table) <= _FEWEST_TERMS:
        return table
    for heading, cells in table.items():
        last = cells.iloc[_LAST_ROW]
        is_label = isinstance(last, str) and last.casefold().rstrip(":") in _LABELS
        if not is_label:
            continue
        n_with_label = (cells == last).sum()
        if n_with_label == 1:
            return _without_last_row(table, heading)
    return table


def without_summed_total(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the last row of a typed table if one of its numbers is the sum of those above it.

    A small whole number may be that by chance. It counts only if the row leaves a column blank that all others fill.
    """
    if len(table) <= _FEWEST_TERMS:
        return table
    is_blank_in_last_row = table.iloc[_LAST_ROW].isna()
    is_filled_above = table.iloc[_ROWS_ABOVE].notna().all()
    has_lone_blank = (is_blank_in_last_row & is_filled_above).any()
    for heading, cells in table.items():
        holds_numbers = pd.api.types.is_integer_dtype(cells) or pd.api.types.is_float_dtype(cells)
        if not holds_numbers:
            continue
        numbers = cells.astype(np.float64)
        last = float(numbers.iloc[_LAST_ROW])
        may_be_chance = abs(last) < _SMALL_COUNT and last.is_integer() and not has_lone_blank
        if _is_total(last, numbers.iloc[_ROWS_ABOVE]) and not may_be_chance:
            return _without_last_row(table, heading)
    return table


def _is_total(number: float, terms: pd.Series) -> bool:
    """Tell whether a number is the sum of the terms, and far larger in size than any one of them."""
    if np.isnan(number) or terms.isna().all():
        return False
    is_far_beyond = abs(number) > _LEAST_TOTAL_OVER_TERM * terms.abs().max()
    if not is_far_beyond:
        return False
    relative_error = abs(terms.sum() / number - 1)
    return bool(relative_error < _SUM_TOLERANCE)


def _without_last_row(table: pd.DataFrame, heading: str) -> pd.DataFrame:
    """Drop the last row, and warn that it has a total in the column with this heading."""
    warn(f"The last row has a total in column {heading!r}, so it is left out.")
    return table.iloc[_ROWS_ABOVE]
