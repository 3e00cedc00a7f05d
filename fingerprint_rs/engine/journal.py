"""The finished blocks of a run. A run is deterministic, so one that is given them again passes over that work."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Indices, Mask
from .protocol import joined, rows_of

Entry = tuple[str, Indices, Any]
"""A kind of work, the resamples that it was done for, and its record."""


class Journal:
    def __init__(self, earlier: list[Entry], keep: Callable[[Entry], None] | None = None) -> None:
        self.entries, self.keep = list(earlier), keep
        self._earlier = {}
        for label in {label for label, _, _ in earlier}:
            own = [entry for entry in earlier if entry[0] == label]
            indices, first = np.unique(np.concatenate([entry[1] for entry in own]), return_index=True)
            self._earlier[label] = indices, rows_of(joined([entry[2] for entry in own]), first)

    def recall(self, label: str, indices: Indices) -> tuple[Mask, list[Any]]:
        """Which of these resamples an earlier run did and, if any, their record."""
        done, record = self._earlier.get(label, (indices[:0], None))
        known = np.isin(indices, done)
        return known, [rows_of(record, np.searchsorted(done, indices[known]))] if known.any() else []

    def add(self, label: str, indices: Indices, record: Any) -> None:
        self.entries.append((label, indices, record))
        if self.keep:
            self.keep(self.entries[-1])
