"""How the columns of a user's `counts=` are matched to the model's units by name.

Counts have a row for each resample and a column for each unit, which is a row of the data or a cluster. Matching them
by name lets fits that have their units in different orders share the same resamples.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..models.base import Model


def in_order_of_units(model: Model, counts: Any) -> Any:
    """Put the columns of `counts` in the order of the model's units, if it is a data frame whose columns name them.

    A column for a unit that the model lacks is left out, as that unit's rows were. Any other counts are taken to be in
    the units' order already, and are returned as they are.
    """
    if not isinstance(counts, pd.DataFrame):
        return counts
    columns = _as_text(counts.columns)
    units = _as_text(model.units)
    has_column = units.isin(columns)
    if columns.equals(units) or not has_column.any():
        return counts
    # Columns 0, 1, 2, ... may be only what pandas calls those that have no names. If some unit is not among them, they
    # are taken by position. If every unit is, they are names, unless pandas itself made them and either could be meant.
    are_numbered_from_zero = counts.columns.equals(pd.RangeIndex(len(units)))
    if are_numbered_from_zero:
        if not has_column.all():
            return counts
        are_default_labels = isinstance(counts.columns, pd.RangeIndex)
        if are_default_labels:
            raise ValueError(
                "The columns of counts are numbered from 0, and so are the model's units, in another order. Give "
                "counts.rename(columns=str) to match them by label, or counts.to_numpy() to match them by position."
            )
    if not has_column.all():
        units_without_column = units[~has_column]
        raise ValueError(
            f"counts has columns named after the model's units, but none for {units_without_column[0]}. Give every "
            "unit its column. Columns with no names are taken in the order of the units."
        )
    _require_distinct(columns, "columns of counts")
    _require_distinct(units, "of the model's units")
    return counts.iloc[:, columns.get_indexer(units)]


def _require_distinct(labels: pd.Index, things: str) -> None:
    """Refuse labels of which two are the same. In the message, `things` follows the word "Two"."""
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()]
        raise ValueError(
            f"Two {things} are called {repeated[0]}, so names cannot match them. Rename one, or give "
            "counts.to_numpy() to match by position."
        )


def _as_text(labels: pd.Index) -> pd.Index:
    """Spell the labels as text, since a file's header or R's names can hold a number only in that form."""
    return pd.Index([_label_as_text(label) for label in labels])


def _label_as_text(label: Any) -> str:
    """Spell one label. A whole number has no decimal point, so that 3.0 matches "3"."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)
