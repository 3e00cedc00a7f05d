"""The rows that a model was fitted to, and the units in which they are resampled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, dense
from ..formula.frame import from_polars
from ..formula.variables import column

ChosenRows = Callable[[Any], tuple[Indices, Indices]]
"""From one row of a batch to some rows of a sample, and the number of each one's cluster."""


def as_rows(data: Any) -> Any:
    """A copy of the data that a user's function is given: a data frame, a series or an array."""
    if isinstance(data, tuple):
        raise TypeError("data must be one array or data frame, with a row for each case. Join its parts as columns.")
    if isinstance(data := from_polars(data), pd.DataFrame | pd.Series):
        return data.copy()
    if isinstance(data, Mapping):
        return pd.DataFrame(data, copy=True)
    if np.ndim(data) == 0:
        raise TypeError(f"data must be an array or a data frame, not {type(data).__name__}.")
    return np.array(data)


def labelled_rows(data: Any, labels: pd.Series | None) -> Mask:
    """The rows that belong to a unit: all but those whose cluster is missing."""
    return np.ones(len(data), dtype=bool) if labels is None else labels.notna().to_numpy()


def nests(outer: Indices, inner: Indices) -> bool:
    """Whether the rows with each code of `inner` all have one code of `outer`."""
    own = np.empty(inner.max() + 1, dtype=np.intp)
    own[inner] = outer
    return bool((own[inner] == outer).all())


def is_reordered(given: pd.Index, own: pd.Index | None) -> bool:
    return own is not None and not given.equals(own) and set(given) == set(own)


def row_values(data: Any, values: Any, argument: str) -> Any:
    """The series for an argument such as `clusters=`, or None. It has a name only if it is a column of `data`."""
    if values is None:
        return None
    if np.ndim(values) == 0:
        if not isinstance(data, pd.DataFrame):
            raise ValueError(f"{argument}={values!r} names a column, but the data is not a data frame.")
        return column(data, values)
    if np.shape(values) != (len(data),):
        raise ValueError(f"{argument} must be a column's name, or one value for each of the {len(data):,} rows.")
    if isinstance(values, pd.Series) and is_reordered(values.index, getattr(data, "index", None)):
        raise ValueError(
            f"{argument} has the data's index in another order. Give {argument}.reindex(data.index) to match by label, "
            f"or {argument}.to_numpy() to match by position."
        )
    return pd.Series(from_polars(values)).rename(None)


@dataclass(frozen=True)
class Sample:
    data: Any
    """A data frame, series or array, with the complete rows only."""
    units: pd.Index
    clusters: Indices | None = None
    """Each row's position in `units`. None if the units are the rows."""
    cluster_column: Any = None
    n_dropped: int = 0

    def __post_init__(self) -> None:
        if len(self.units) < 2:
            kind = "row" if self.clusters is None else "cluster"
            raise ValueError(f"The data has {'only one' if len(self.units) else 'no'} {kind}. At least two are needed.")

    @classmethod
    def of(cls, data: Any, rows: Mask, labels: pd.Series | None) -> "Sample":
        """The chosen rows, resampled by their `labels` or else one by one."""
        kept, n_dropped = data[rows], int(np.sum(~rows))
        if labels is None:
            units = pd.Index(np.flatnonzero(rows)) if isinstance(data, np.ndarray) else kept.index
            return cls(kept, units, n_dropped=n_dropped)
        codes, units = pd.factorize(labels[rows])
        own_column = labels.name if labels.name in getattr(data, "columns", ()) else None
        return cls(kept, pd.Index(np.asarray(units)), codes, own_column, n_dropped)

    @property
    def unit_name(self) -> str:
        return "rows" if self.clusters is None else "clusters"

    def describe(self) -> str:
        kind = "simulated rows" if getattr(self.data, "attrs", {}).get("simulated") else "rows"
        text = f"{len(self.data):,} {kind}" + ("" if self.clusters is None else f" in {len(self.units):,} clusters")
        return text + (f" ({self.n_dropped:,} incomplete rows dropped)" if self.n_dropped else "")

    def row_weights(self, counts: Array) -> Array:
        return counts if self.clusters is None else counts[..., self.clusters]

    def unit_sums(self, values: Array) -> Array:
        """Sum one value for each row within each unit."""
        return values if self.clusters is None else dense(np.bincount(self.clusters, values, len(self.units)))

    def drawn_rows(self, counts: Array) -> tuple[Indices, Indices]:
        """The rows of a resample, with each copy of a unit in one piece, and for each row the number of its copy."""
        return self.rows_of(np.repeat(np.arange(len(counts)), counts.astype(np.intp)))

    def rows_of(self, drawn: Indices) -> tuple[Indices, Indices]:
        """`drawn_rows` for a sequence of units."""
        if self.clusters is None:
            return drawn, np.arange(len(drawn))
        sizes, order = self._runs
        copy = np.repeat(np.arange(len(drawn)), sizes[drawn])
        shift = np.cumsum(sizes)[drawn] - np.cumsum(sizes[drawn])
        return order[np.arange(len(copy)) + shift[copy]], copy

    @cached_property
    def _runs(self) -> tuple[Indices, Indices]:
        """The clusters' sizes, and the rows in order of cluster."""
        assert self.clusters is not None
        return np.bincount(self.clusters), np.argsort(self.clusters, kind="stable")

    def take(self, rows: Indices) -> Any:
        return self.data[rows] if isinstance(self.data, np.ndarray) else self.data.take(rows).reset_index(drop=True)

    def relabelled(self) -> pd.DataFrame:
        """The data with other cluster labels. A function that this changes uses them as values, as with years."""
        assert self.clusters is not None
        data = self.data.copy()
        data[self.cluster_column] = len(self.units) - 1 - self.clusters
        return data

    def materialise(self, counts: Array) -> Any:
        if self.clusters is None and isinstance(self.data, np.ndarray) and counts.max() == 1:
            return self.data[counts == 1]  # As in a jackknife, and several times quicker.
        return self.assemble_from(self.drawn_rows, counts)

    def assemble_from(self, rows: ChosenRows, resample: Array) -> Any:
        """The resampled data. The cluster column is renumbered, so that a cluster drawn twice is two clusters."""
        chosen, copy = rows(resample)
        data = self.take(chosen)
        if self.cluster_column is not None:
            data[self.cluster_column] = copy
        return data
