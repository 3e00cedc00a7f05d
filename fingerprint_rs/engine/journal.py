"""The finished blocks of a run. A run is deterministic, so one that is given them again passes over that work."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from ..core import Array, Indices, Mask, joined, rows_of
from .columns import standard_deviations
from .protocol import Fits

Entry = tuple[str, Indices, Any]
"""A kind of work, the resamples that it was done for, and its record."""

ASIDE = "calibration: "
"""It begins the label of any work that is not for the bootstrap's own resamples."""
SEARCH_ERROR = 0.03
"""In bootstrap SD. Two searches for one optimum may end this far apart."""


def agree(stored: Array, rows: Indices, again: Array, tolerance: float) -> Mask:
    """For some `rows` of `stored`, whether they are the same `again`, to within `tolerance` of each column's SD."""
    allowed = tolerance * np.nan_to_num(standard_deviations(stored))
    close = np.isclose(again, stored[rows], rtol=tolerance / 100, atol=allowed, equal_nan=True)
    return np.asarray(close.all(axis=1))


def are_optima(label: str, record: Any) -> bool:
    """Those of the bootstrap's own resamples."""
    return isinstance(record, Fits) and not label.startswith(ASIDE)


class Journal:
    """If `earlier` is from a file, the optima are the caller's to prove. Any other work is checked when recalled."""

    def __init__(
        self, earlier: list[Entry], keep: Callable[[Entry], None] | None = None, from_file: bool = False
    ) -> None:
        self.entries, self.keep = list(earlier), keep
        self.earlier: dict[str, tuple[Indices, Any]] = {}
        for label in dict.fromkeys(label for label, _, _ in earlier):
            own = [entry for entry in earlier[::-1] if entry[0] == label]
            indices, latest = np.unique(np.concatenate([entry[1] for entry in own]), return_index=True)
            self.earlier[label] = indices, rows_of(joined([entry[2] for entry in own]), latest)
        self._unchecked = {label for label, _, record in earlier if from_file and not are_optima(label, record)}

    def recall(self, label: str, indices: Indices, redo: Callable[[Indices], Any]) -> tuple[Mask, list[Any]]:
        """Which of these resamples an earlier run did and, if any, their record. `redo` takes places in `indices`."""
        done, record = self.earlier.get(label, (indices[:0], None))
        known = np.isin(indices, done)
        if not known.any():
            return known, []
        rows = np.searchsorted(done, indices[known])
        if label in self._unchecked:
            self._unchecked.remove(label)
            stored, again = (getattr(each, fields(each)[0].name) for each in (record, redo(np.flatnonzero(known)[:2])))
            if stored.shape[1] != again.shape[1] or not agree(stored, rows[:2], again, SEARCH_ERROR).all():
                self.forget(label, done)
                return known & False, []
        return known, [rows_of(record, rows)]

    def forget(self, label: str, indices: Indices) -> None:
        done, record = self.earlier[label]
        kept = np.flatnonzero(~np.isin(done, indices))
        self.earlier[label] = done[kept], rows_of(record, kept)
        self.entries = [*(entry for entry in self.entries if entry[0] != label), (label, *self.earlier[label])]

    def add(self, label: str, indices: Indices, record: Any) -> None:
        self.entries.append((label, indices, record))
        if self.keep:
            self.keep(self.entries[-1])
