"""Counts whose columns are named, so that fits with their units in different orders can share resamples."""

from typing import Any

import numpy as np
import pandas as pd

from ..models.base import Model


def in_order_of_units(model: Model, counts: Any) -> Any:
    """The columns of a data frame that name the model's units, in their order. Other counts are in that order already.

    A column for a unit that the model lacks is left out, as that unit's rows were.
    """
    if not isinstance(counts, pd.DataFrame):
        return counts
    columns = pd.Index(map(_text, counts.columns))
    units = pd.Index(map(_text, model.units))
    named = units.isin(columns)
    numbered = len(columns) == len(units) and counts.columns.equals(pd.RangeIndex(len(units)))
    if columns.equals(units) or not named.any() or (numbered and not named.all()):
        return counts
    if numbered and isinstance(counts.columns, pd.RangeIndex):
        raise ValueError(
            "The columns of counts are numbered from 0, and so are the model's units, in another order. Give "
            "counts.rename(columns=str) to match them by label, or counts.to_numpy() to match them by position."
        )
    if not named.all():
        raise ValueError(
            f"counts has columns named after the model's units, but none for {units[~named][0]}. Give every unit its "
            "column. Columns with no names are taken in the order of the units."
        )
    for labels, owner in (columns, "columns of counts"), (units, "of the model's units"):
        if labels.has_duplicates:
            raise ValueError(f"Two {owner} are called {labels[labels.duplicated()][0]}, so names cannot match them.")
    return counts.iloc[:, columns.get_indexer(units)]


def _text(label: Any) -> str:
    """A file's header, or R's names, can hold a number only as text."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)
