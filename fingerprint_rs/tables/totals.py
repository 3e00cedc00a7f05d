"""A last row that sums up the others is no observation."""

import numpy as np
import pandas as pd

from ..core import warn

_LABELS = {"total", "totals", "grand total", "sum"}
_FEWEST_TERMS = 4
_ROUNDED_TERMS = 1e-3  # The share of a total by which the sum of its terms may miss it.
_SMALL_COUNT = 100  # A whole number below this may equal the sum of the others by chance.


def without_labelled_total(table: pd.DataFrame) -> pd.DataFrame:
    """For cells as they are in the file, since the label may be in a column that is not used."""
    if len(table) > _FEWEST_TERMS:
        for heading, cells in table.items():
            last = cells.iloc[-1]
            if isinstance(last, str) and last.casefold().rstrip(":") in _LABELS and (cells == last).sum() == 1:
                return _without_last(table, heading)
    return table


def without_summed_total(table: pd.DataFrame) -> pd.DataFrame:
    """For typed columns. A total is the sum of the numbers above it, and well beyond any of them."""
    if len(table) > _FEWEST_TERMS:
        has_a_blank = (table.iloc[-1].isna() & table.iloc[:-1].notna().all()).any()
        for heading, cells in table.items():
            if cells.dtype.kind not in "iuf":
                continue
            values = cells.astype(np.float64)
            above, last = values.iloc[:-1], float(values.iloc[-1])
            is_sum = abs(last) > 2 * above.abs().max() and abs(above.sum() / last - 1) < _ROUNDED_TERMS
            if is_sum and (has_a_blank or abs(last) >= _SMALL_COUNT or not last.is_integer()):
                return _without_last(table, heading)
    return table


def _without_last(table: pd.DataFrame, heading: str) -> pd.DataFrame:
    warn(f"The last row has a total in column {heading!r}, so it is left out.")
    return table.iloc[:-1]
