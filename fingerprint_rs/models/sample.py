"""The rows that a model was fitted to, and the units in which they are resampled.

A *unit* is what the case bootstrap draws: a row, or a *cluster* of rows. A resample is mostly given by its *counts*,
which say how often each unit is drawn. A unit that is drawn three times has three *copies* in the resample. The copies
of all the units are numbered from 0, and each counts as a cluster of its own.
"""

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
"""A function from one resample, in its scheme's own form, to the sample's rows that are in it and each row's copy."""


def as_rows(data: Any) -> Any:
    """Copy the user's data into the form that their own function will be given: a data frame, a series or an array."""
    if isinstance(data, tuple):
        raise TypeError("data must be one array or data frame, with a row for each case. Join its parts as columns.")
    data = from_polars(data)
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.copy()
    if isinstance(data, Mapping):
        return pd.DataFrame(data, copy=True)
    if np.ndim(data) == 0:
        raise TypeError(f"data must be an array or a data frame, not {type(data).__name__}.")
    return np.array(data)


def labelled_rows(data: Any, labels: pd.Series | None) -> Mask:
    """Tell which rows belong to a unit. All do, but for those whose cluster is missing from `labels`."""
    if labels is None:
        return np.ones(len(data), dtype=bool)
    return labels.notna().to_numpy()


def nests(outer: Indices, inner: Indices) -> bool:
    """Tell whether rows that share a code of `inner` always share their code of `outer` too."""
    # Each inner code is given the outer code of one of its rows. Its other rows must then agree.
    outer_of_inner = np.empty(inner.max() + 1, dtype=np.intp)
    outer_of_inner[inner] = outer
    return bool((outer_of_inner[inner] == outer).all())


def is_reordered(index: pd.Index, reference: pd.Index | None) -> bool:
    """Tell whether an index has the labels of the `reference`, but in another order."""
    if reference is None or index.equals(reference):
        return False
    return set(index) == set(reference)


def row_values(data: Any, values: Any, argument: str) -> Any:
    """Read an argument such as `clusters=`, which is a column's name, a value for each row, or None.

    The result is a series, or None for None. The series has a name only if it is a column of `data`. Errors give the
    name of the `argument`.
    """
    if values is None:
        return None
    if np.ndim(values) == 0:
        if not isinstance(data, pd.DataFrame):
            raise ValueError(
                f"{argument}={values!r} names a column, but the data is not a data frame. Give a value for each row."
            )
        return column(data, values)
    if np.shape(values) != (len(data),):
        raise ValueError(f"{argument} must be a column's name, or one value for each of the {len(data):,} rows.")
    data_index = getattr(data, "index", None)  # An array has none.
    if isinstance(values, pd.Series) and is_reordered(values.index, data_index):
        raise ValueError(
            f"{argument} has the data's index in another order. Give {argument}.reindex(data.index) to match by label, "
            f"or {argument}.to_numpy() to match by position."
        )
    return pd.Series(from_polars(values)).rename(None)


@dataclass(frozen=True)
class Sample:
    """The original data, divided into units."""

    data: Any
    """A data frame, series or array, with the complete rows only."""
    units: pd.Index
    """The units' labels."""
    clusters: Indices | None = None
    """The position in `units` of each row's cluster. It is None if the units are the rows."""
    cluster_column: Any = None
    """The name of the column of `data` that labels the clusters, if a resample must have it renumbered."""
    n_dropped: int = 0
    """The number of the user's rows that were incomplete."""

    def __post_init__(self) -> None:
        if len(self.units) < 2:
            how_many = "only one" if len(self.units) == 1 else "no"
            kind = "row" if self.clusters is None else "cluster"
            raise ValueError(f"The data has {how_many} {kind}. At least two are needed.")

    @classmethod
    def of(cls, data: Any, rows: Mask, labels: pd.Series | None) -> "Sample":
        """Make the sample of some `rows` of the data. Its units are the clusters in `labels`, or else the rows."""
        kept = data[rows]
        n_dropped = int(np.count_nonzero(~rows))
        if labels is None:
            # An array's rows have no labels, so their positions serve.
            units = pd.Index(np.flatnonzero(rows)) if isinstance(data, np.ndarray) else kept.index
            return cls(kept, units, n_dropped=n_dropped)
        codes, distinct_labels = pd.factorize(labels[rows])
        is_a_column = hasattr(data, "columns") and labels.name in data.columns
        cluster_column = labels.name if is_a_column else None
        units = pd.Index(np.asarray(distinct_labels))
        return cls(kept, units, clusters=codes, cluster_column=cluster_column, n_dropped=n_dropped)

    @property
    def unit_name(self) -> str:
        """Give the word for the units, in the plural."""
        return "rows" if self.clusters is None else "clusters"

    def describe(self) -> str:
        """Return a summary's line on the data, such as "180 rows in 18 clusters"."""
        # The package's simulated data sets say so in their `attrs`, which an array lacks.
        is_simulated = hasattr(self.data, "attrs") and self.data.attrs.get("simulated", False)
        kind = "simulated rows" if is_simulated else "rows"
        text = f"{len(self.data):,} {kind}"
        if self.clusters is not None:
            text += f" in {len(self.units):,} clusters"
        if self.n_dropped:
            text += f" ({self.n_dropped:,} incomplete rows dropped)"
        return text

    def row_weights(self, counts: Array) -> Array:
        """Give each row the weight of its unit. The last axis of `counts` runs over the units."""
        return counts if self.clusters is None else counts[..., self.clusters]

    def unit_sums(self, values: Array) -> Array:
        """Sum the rows' values within each unit."""
        if self.clusters is None:
            return values
        return dense(np.bincount(self.clusters, weights=values, minlength=len(self.units)))

    def drawn_rows(self, counts: Array) -> tuple[Indices, Indices]:
        """Return the rows of the resample that has these counts, one copy after another, and each row's copy."""
        drawn = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
        return self.rows_of(drawn)

    def rows_of(self, drawn: Indices) -> tuple[Indices, Indices]:
        """Return the rows of a sequence of units, one copy after another, and each row's copy."""
        if self.clusters is None:
            return drawn, np.arange(len(drawn))
        copy_sizes = self._cluster_sizes[drawn]
        copy_of_row = np.repeat(np.arange(len(drawn)), copy_sizes)
        # A copy's rows are one stretch of the resample, and also one of `_rows_by_cluster`. Their ends give the shift.
        ends_in_resample = np.cumsum(copy_sizes)
        ends_by_cluster = np.cumsum(self._cluster_sizes)[drawn]
        shifts = ends_by_cluster - ends_in_resample
        places = np.arange(len(copy_of_row)) + shifts[copy_of_row]
        return self._rows_by_cluster[places], copy_of_row

    @cached_property
    def _cluster_sizes(self) -> Indices:
        """Count the rows of each cluster."""
        assert self.clusters is not None
        return np.bincount(self.clusters)

    @cached_property
    def _rows_by_cluster(self) -> Indices:
        """List the rows of the first cluster, then those of the second, and so on."""
        assert self.clusters is not None
        return np.argsort(self.clusters, kind="stable")

    def take(self, rows: Indices) -> Any:
        """Return the data's rows at these positions. A data frame or a series gets a new index, from 0."""
        if isinstance(self.data, np.ndarray):
            return self.data[rows]
        return self.data.take(rows).reset_index(drop=True)

    def relabelled(self) -> pd.DataFrame:
        """Return the data with its clusters numbered backwards, in place of their labels.

        A function whose result then changes uses the labels as values, as it might if they are years.
        """
        assert self.clusters is not None
        data = self.data.copy()
        data[self.cluster_column] = len(self.units) - 1 - self.clusters
        return data

    def materialise(self, counts: Array) -> Any:
        """Return the data set of the resample that has these counts."""
        if self.clusters is None and isinstance(self.data, np.ndarray) and counts.max() == 1:
            return self.data[counts == 1]  # No row is repeated, as in a jackknife, and this is several times quicker.
        return self.assemble_from(self.drawn_rows, counts)

    def assemble_from(self, rows: ChosenRows, resample: Array) -> Any:
        """Return the data set of a resample, whose rows the function `rows` tells.

        The cluster column is renumbered, so that a cluster which is drawn twice is two clusters.
        """
        chosen_rows, copy_of_row = rows(resample)
        data = self.take(chosen_rows)
        if self.cluster_column is not None:
            data[self.cluster_column] = copy_of_row
        return data
