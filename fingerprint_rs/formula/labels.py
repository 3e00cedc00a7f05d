"""Finding the labels of new data among those of a fit, whatever type each side holds them in.

A *label* names a group or a factor's level. The same one may be the number 101 in one table and the text "101" in
another. A label's *meaning* is what all such spellings of it share.
"""

import datetime
import numbers
import re
from collections import defaultdict
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..core import Indices

NEW_LABEL = -1
"""The position that `places_among` gives for a label which the fit does not have."""

# These are the ways in which text may spell a number, a date and a logical.
_NUMERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")
_LOGICALS = {"true": 1, "false": 0}


def places_among(fitted: pd.Index, labels: pd.Index, name: str) -> Indices:
    """Return each label's position among the `fitted` ones, or `NEW_LABEL`. `name` is the variable's, for errors.

    An equal label is taken first. Failing that, text matches the number, date or logical that it spells, so "101" is
    101. But two texts match only if they are the same, so "0101" is not "101".
    """
    fitted_labels = _as_objects(fitted)
    new_labels = _as_objects(labels)
    place_of = {label: place for place, label in enumerate(fitted_labels)}
    places = np.array([place_of.get(label, NEW_LABEL) for label in new_labels], dtype=np.intp)
    unmatched = np.flatnonzero(places == NEW_LABEL)
    if len(unmatched) == 0:
        return places

    places_by_meaning = defaultdict(list)
    for place, label in enumerate(fitted_labels):
        places_by_meaning[_meaning(label)].append(place)
    for position in unmatched:
        label = new_labels[position]
        candidates = places_by_meaning.get(_meaning(label), [])
        if isinstance(label, str):
            candidates = [place for place in candidates if not isinstance(fitted_labels[place], str)]
        if len(candidates) > 1:
            first = fitted_labels[candidates[0]]
            second = fitted_labels[candidates[1]]
            raise ValueError(
                f"{name} has the label {label}, which may be the fit's {first!r} or its {second!r}. "
                "Give it as the fit's data did."
            )
        if candidates:
            (only_candidate,) = candidates
            places[position] = only_candidate
    return places


def _as_objects(labels: pd.Index) -> list[Any]:
    """Return the labels as a list. Single-precision numbers keep their type, in which they print as they were typed."""
    if labels.dtype == np.float32:
        return list(labels.to_numpy())
    return list(labels)


def _meaning(label: Any) -> Hashable:
    """Return what a label shares with its other spellings: a number, a time, or else its text without outer spaces.

    A logical is the number 0 or 1. Other numbers are exact decimals, so that long identifiers stay distinct.
    """
    if isinstance(label, bool | np.bool_):
        return int(label)
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)

    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = text.strip()
    if isinstance(label, str | bytes | numbers.Number) and _NUMERAL.fullmatch(text):
        return Decimal(text)
    if _ISO_DATE.fullmatch(text):
        try:
            return pd.Timestamp(text)
        except ValueError:  # It only looks like a date.
            return text
    return _LOGICALS.get(text.lower(), text)
