"""Reading text as numbers, with a decimal point or comma and any marks between thousands.

The functions take `values`: the distinct spellings in a column, each indexed by the line where it first occurs.
*Labels* are names of groups, which may look like numbers.
"""

import numpy as np
import pandas as pd

from .errors import CORRECT_OR_NAME_AS_MISSING, refuse_any

# Thousands are set apart by whichever of the point and the comma is not the decimal mark, or by one of these gaps.
_GAPS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_THOUSANDS_MARKS = {".": f"[,{_GAPS}]", ",": f"[.{_GAPS}]"}
# A float keeps this many digits exactly.
_LONGEST_EXACT = 15

NEARLY_A_NUMBER = rf"[-+(<>$€£ ]*[.,]?\d[\d.,{_GAPS}]*(?:[eE][-+]?\d+)?[-%)$€£ ]*"
"""The pattern of a number, or of the likes of $5, 5%, (5) and <5, which must not quietly become a factor's levels."""


def _number_pattern(mark: str) -> str:
    """Return the regular expression for a number with this decimal mark."""
    grouped_digits = rf"[1-9][0-9]{{0,2}}(?:{_THOUSANDS_MARKS[mark]}[0-9]{{3}})+"
    with_whole_part = rf"(?:[0-9]+|{grouped_digits})(?:[{mark}][0-9]*)?"
    fraction_alone = rf"[{mark}][0-9]+"
    exponent = r"(?:[eE][-+]?[0-9]+)?"
    return rf"[-+]?(?:(?:{with_whole_part}|{fraction_alone}){exponent}|[Ii]nf(?:inity)?)"


_PATTERN_BY_MARK = {".": _number_pattern("."), ",": _number_pattern(",")}


def possible_decimal_marks(values: pd.Series) -> list[str]:
    """Return the decimal marks under which every value is a number. Both are possible for 12 and for 1,234."""
    return [mark for mark, pattern in _PATTERN_BY_MARK.items() if values.str.fullmatch(pattern).all()]


def read_numbers(values: pd.Series, mark: str | None, *, may_be_labels: bool) -> pd.Series | None:
    """Return the values as numbers, which are integers if all are written as such and are short enough.

    `mark` is the decimal mark, or None if nothing tells it. Where the values `may_be_labels`, the result is None if
    conversion could merge two of them: if 01 and 1 both occur, or one has more digits than a float keeps.
    """
    if mark is None:
        advice = 'Say if its comma is decimal, with decimal="," or "." or --decimal'
        has_comma = values.str.contains(",")
        refuse_any(values[has_comma], "numbers", advice)
        mark = "."  # No value has a comma, so any point is taken to be decimal.
    is_number = values.str.fullmatch(_PATTERN_BY_MARK[mark])
    refuse_any(values[~is_number], f"numbers with the decimal mark {mark!r}", "Correct it")

    ungrouped = values.str.replace(_THOUSANDS_MARKS[mark], "", regex=True)
    plain = ungrouped.str.replace(mark, ".")
    are_integers = not values.empty and plain.str.fullmatch(r"[-+]?\d+").all()
    if not are_integers:
        floats = plain.to_numpy(dtype=object).astype(np.float64)
        return pd.Series(floats, index=values.index)

    integers = plain.map(int)
    are_too_long = plain.str.len().max() > _LONGEST_EXACT
    if may_be_labels:
        has_leading_zero = values.str.match(r"0\d").any()
        if are_too_long or (has_leading_zero and integers.duplicated().any()):
            return None
    if are_too_long:
        return integers.astype(np.float64)
    return integers.astype(np.int64)


def refuse_non_numbers(values: pd.Series) -> None:
    """Raise an error about the first value that is no number, under the decimal mark that suits the most values."""
    matches_by_mark = [values.str.fullmatch(pattern) for pattern in _PATTERN_BY_MARK.values()]
    is_number = max(matches_by_mark, key=np.count_nonzero)
    refuse_any(values[~is_number], "numbers", CORRECT_OR_NAME_AS_MISSING)
