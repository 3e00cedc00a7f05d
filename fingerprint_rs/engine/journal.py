"""The finished blocks of a run. A run is deterministic, so one that is given them again passes over that work.

A *block* is one batch's share of the resamples. Its *record* is what some work made of them: a dataclass of arrays,
such as `Fits` or `Fingerprints`, each with a row for each resample. A *label* names the kind of work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core import Array, Indices, Mask, joined, rows_of
from .columns import standard_deviations
from .protocol import Fits

ASIDE = "calibration: "
"""The prefix of the label of any work that is not for the bootstrap's own resamples. Files have no other mark of it."""
SEARCH_ERROR = 0.03
"""The distance, in bootstrap SD, by which two searches for one optimum may end apart."""

_N_CHECKED = 2  # The number of resamples whose work is done again, to check a label's records from a file.
_SIZE_IN_SDS = 100  # Where there is no SD to go by, a value is presumed to be this many SDs from 0.


class Checkable(Protocol):
    """A record that a checkpoint can store, and that can be checked by doing its work again."""

    @property
    def main_result(self) -> Array:
        """The table that must come out the same, with a row for each resample."""


class Entry(NamedTuple):
    """A finished block, as a checkpoint stores it."""

    label: str
    indices: Indices
    """The numbers of the block's resamples."""
    record: Any


def relative_tolerance(tolerance: float) -> float:
    """Return the share of their own size by which two values may differ, given a tolerance in standard deviations."""
    return tolerance / _SIZE_IN_SDS


def agree(stored: Array, rows: Indices, repeated: Array, tolerance: float) -> Mask:
    """Tell whether each of some `rows` of `stored` was `repeated`, to within `tolerance` times each column's SD."""
    allowed = tolerance * np.nan_to_num(standard_deviations(stored))
    close = np.isclose(repeated, stored[rows], rtol=relative_tolerance(tolerance), atol=allowed, equal_nan=True)
    return np.asarray(close.all(axis=1))


def are_optima(label: str, record: object) -> bool:
    """Tell whether a record holds optima of the bootstrap's own resamples."""
    return isinstance(record, Fits) and not label.startswith(ASIDE)


class FinishedWork(NamedTuple):
    """All the work of one label that an earlier run did."""

    indices: Indices
    """The numbers of the resamples, in rising order."""
    record: Any


class Recalled(NamedTuple):
    """What an earlier run did of some resamples that are asked for."""

    known: Mask
    """Which of the resamples the earlier run did. There is at least one."""
    record: Any
    """The earlier run's record, with a row for each resample that it did."""


class Journal:
    """The blocks of an `earlier` run, which can be recalled, and those of this run as they are finished.

    `keep` is called with each new entry, so that it can be saved. Earlier entries that came `from_file` may belong to
    another function. The caller must prove their optima, by `proof.reproduced`. Other work is checked when recalled.
    """

    def __init__(
        self, earlier: list[Entry], keep: Callable[[Entry], None] | None = None, from_file: bool = False
    ) -> None:
        self.entries = list(earlier)
        self.keep = keep
        self.earlier = _by_label(earlier)
        self._unchecked_labels: set[str] = set()
        if from_file:
            self._unchecked_labels = {entry.label for entry in earlier if not are_optima(entry.label, entry.record)}

    def recall(self, label: str, indices: Indices, redo: Callable[[Indices], Any]) -> Recalled | None:
        """Return what the earlier run did of this work on these resamples, or None if it did none that can be used.

        `redo` does the work again for a check. It takes some places in `indices`, and returns their record.
        """
        work = self.earlier.get(label)
        if work is None:
            return None
        known = np.isin(indices, work.indices)
        if not known.any():
            return None
        rows = np.searchsorted(work.indices, indices[known])
        if label in self._unchecked_labels:
            self._unchecked_labels.remove(label)
            repeated = redo(np.flatnonzero(known)[:_N_CHECKED])
            if not _is_repeated(work.record, rows[:_N_CHECKED], repeated):
                self.forget(label, work.indices)
                return None
        return Recalled(known, rows_of(work.record, rows))

    def forget(self, label: str, indices: Indices) -> None:
        """Drop the earlier run's work of this label on these resamples, so that it is done again."""
        work = self.earlier[label]
        kept_rows = np.flatnonzero(~np.isin(work.indices, indices))
        kept = FinishedWork(work.indices[kept_rows], rows_of(work.record, kept_rows))
        self.earlier[label] = kept
        self.entries = [entry for entry in self.entries if entry.label != label]
        self.entries.append(Entry(label, kept.indices, kept.record))

    def add(self, label: str, indices: Indices, record: object) -> None:
        """Enter a block that has just been finished."""
        entry = Entry(label, indices, record)
        self.entries.append(entry)
        if self.keep is not None:
            self.keep(entry)


def _by_label(entries: list[Entry]) -> dict[str, FinishedWork]:
    """Join the blocks of each label. A resample that is in several of them keeps its latest record."""
    blocks: dict[str, list[Entry]] = {}
    for entry in entries:
        blocks.setdefault(entry.label, []).append(entry)
    by_label = {}
    for label, in_order in blocks.items():
        latest_first = in_order[::-1]
        all_indices = np.concatenate([block.indices for block in latest_first])
        all_records = joined([block.record for block in latest_first])
        distinct, first_rows = np.unique(all_indices, return_index=True)
        by_label[label] = FinishedWork(distinct, rows_of(all_records, first_rows))
    return by_label


def _is_repeated(stored: Checkable, rows: Indices, repeated: Checkable) -> bool:
    """Tell whether a new record's main result agrees with some rows of a stored one's."""
    stored_table = stored.main_result
    repeated_table = repeated.main_result
    if stored_table.shape[1] != repeated_table.shape[1]:
        return False
    return bool(agree(stored_table, rows, repeated_table, SEARCH_ERROR).all())
