"""Finding new data's labels among the fitted ones, whatever type each side holds them in."""

import datetime
import numbers
import re
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..core import Indices

_NUMERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")
_LOGICALS = {"true": 1, "false": 0}


def places_among(fitted: pd.Index, labels: pd.Index, name: str) -> Indices:
    """Each label's position among the `fitted` ones, or -1 if it is new.

    Text matches the number, date or logical that it spells, so "101" is 101. Two texts must be the same.
    """
    known, given = _as_objects(fitted), _as_objects(labels)
    exact = {label: place for place, label in enumerate(known)}
    places = np.array([exact.get(label, -1) for label in given], dtype=np.intp)
    if (places >= 0).all():
        return places
    by_meaning = defaultdict(list)
    for place, label in enumerate(known):
        by_meaning[_meaning(label)].append(place)
    for position in np.flatnonzero(places < 0):
        label = given[position]
        alike = by_meaning.get(_meaning(label), [])
        if isinstance(label, str):
            alike = [place for place in alike if not isinstance(known[place], str)]
        if len(alike) > 1:
            raise ValueError(
                f"{name} has the label {label}, which may be the fit's {known[alike[0]]!r} or its {known[alike[1]]!r}. "
                "Give it as the fit's data did."
            )
        if alike:
            places[position] = alike[0]
    return places


def _as_objects(labels: pd.Index) -> list[Any]:
    """Single precision keeps its type, in which it prints as it was typed."""
    return list(labels.to_numpy()) if labels.dtype == np.float32 else list(labels)


def _meaning(label: Any) -> Hashable:
    """What a label shares with its other spellings."""
    if isinstance(label, bool | np.bool_):
        return int(label)
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
    if isinstance(label, str | bytes | numbers.Number) and _NUMERAL.fullmatch(text):
        return Decimal(text)
    if _DATE.fullmatch(text):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return _LOGICALS.get(text.lower(), text)
