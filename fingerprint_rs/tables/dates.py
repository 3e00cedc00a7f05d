"""Reading text as dates, perhaps with a time of day.

A *pattern* is a regular expression for one way to spell a date, and a *format* is written in the codes of `strptime`.
The functions take `values`: spellings from one column, each indexed by its line number.
"""

import re

import pandas as pd

from .errors import CORRECT_OR_NAME_AS_MISSING, refuse_any

# A date may be followed by a time of day.
_TIME = r"(?:[T ]+\d\d?:\d\d.*)?"
# This matches 2020-01-31.
_YEAR_FIRST = rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}"
# This matches 31/01/2020 and 1/31/2020.
_YEAR_LAST = rf"\d\d?([-/.])\d\d?\1\d{{4}}{_TIME}"
# This matches 31 Jan 2020 and January 31, 2020.
_NAMED_MONTH = rf"(?:\d\d?[-. ]*[A-Za-z]{{3,9}}[-,. ]*|[A-Za-z]{{3,9}}\.? \d\d?,? )\d{{4}}{_TIME}"
# This matches 31/01/20, 31-Jan-20 and 31.01.20.
_SHORT_YEAR = rf"\d\d?([-/])(?:\d\d?|[A-Za-z]{{3}})\1\d\d{_TIME}|\d\d\.\d\d\.\d\d{_TIME}"
DATE_PATTERNS = (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH, _SHORT_YEAR)

# This matches the end of a time of day, such as the 9:30 pm in 09:30 pm.
_CLOCK = r"\d:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?"
# This matches a time zone, such as Z, CET, +01:00 or GMT+1.
_ZONE = r"Z|[A-Z]{3,4}|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?"
_CLOCK_AND_ZONE = rf"(?P<clock>{_CLOCK}) ?(?P<zone>{_ZONE})$"
# These zones are a fixed distance from UTC.
_OFFSET = r"Z|UTC|[-+]\d\d(?::?\d\d)?"
# This matches the code for a time zone at the end of a format.
_ZONE_IN_FORMAT = r" ?(%[zZ]|Z)$"

_ANY_FORMAT = "mixed"  # Given this word for a format, pandas infers a format for each value.
_N_MONTHS = 12
_GIVE_A_FORMAT = 'Give their form, as in date_format="%d/%m/%Y" or --date-format'


def share_in_format(values: pd.Series, date_format: str) -> float:
    """Return the share of the values that are dates in this format."""
    return float(_parse(values, date_format).notna().mean())


def read_dates_in_format(values: pd.Series, date_format: str) -> pd.Series | None:
    """Return the values as dates in the user's format. If none fits it, it is meant for another column: return None."""
    dates = _parse(values, date_format)
    if dates.isna().all():
        return None
    refuse_any(values[dates.isna()], f"dates like {date_format}", CORRECT_OR_NAME_AS_MISSING)
    return dates


def read_dates_in_pattern(values: pd.Series, pattern: str) -> pd.Series | None:
    """Return the values as dates that are spelt as `pattern`, which is one of `DATE_PATTERNS`.

    The result is None for labels that only resemble dates with a month's name, such as "1 Room 2040". Dates that lack
    their century are refused.
    """
    if pattern == _SHORT_YEAR:
        refuse_any(values, "dates without their century", _GIVE_A_FORMAT)
    day_first = False
    if pattern == _YEAR_LAST:
        day_first = _starts_with_day(values)
    dates = _parse(values, _ANY_FORMAT, day_first=day_first)
    dates = dates.where(values.str.fullmatch(pattern))
    if pattern == _NAMED_MONTH and dates.isna().all():
        return None
    refuse_any(values[dates.isna()], "dates", CORRECT_OR_NAME_AS_MISSING)
    return dates


def _starts_with_day(values: pd.Series) -> bool:
    """Tell whether dates that end with the year start with the day. Refuse them if that is unclear, or varies.

    A number over 12 is a day. Dates with dots start with the day.
    """
    numbers = values.str.extract(r"(?P<first>\d+)\D(?P<second>\d+)").astype(float)
    first = numbers["first"]
    second = numbers["second"]
    first_is_day = first > _N_MONTHS
    second_is_day = second > _N_MONTHS
    all_have_dots = values.str.match(r"\d+\.").all()
    if first_is_day.any() or all_have_dots:
        refuse_any(values[second_is_day], "dates in two orders", "Correct it")
        return True
    if not second_is_day.any():  # Only a date such as 3/3/2020 reads the same in both orders.
        refuse_any(values[first != second], "dates that may start with the day or with the month", _GIVE_A_FORMAT)
    return False


def _parse(values: pd.Series, date_format: str, *, day_first: bool = False) -> pd.Series:
    """Return the values as dates, with NaT for each that cannot be read as one.

    Times keep the clock that they are written in. They keep its offset from UTC too, if they all have the same one.
    """
    zones = values.str.extract(_CLOCK_AND_ZONE)["zone"]
    if zones.notna().any() and not _are_one_offset(zones):
        values = values.str.replace(_CLOCK_AND_ZONE, r"\g<clock>", regex=True)
        date_format = re.sub(_ZONE_IN_FORMAT, "", date_format)
    return pd.to_datetime(values, format=date_format, errors="coerce", dayfirst=day_first)


def _are_one_offset(zones: pd.Series) -> bool:
    """Tell whether every value has the same zone, which is a fixed distance from UTC. Some value must have a zone."""
    if zones.nunique(dropna=False) > 1:
        return False
    only_zone = zones.iloc[0]
    return re.fullmatch(_OFFSET, only_zone) is not None
