"""The rows that a model was fitted to, and the units in which they are resampled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Indices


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
            raise ValueError(f"The data has only one {kind}. At least two are needed.")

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
        """Sum rows x columns within each unit."""
        if self.clusters is None:
            return values
        return np.column_stack([np.bincount(self.clusters, column, len(self.units)) for column in values.T])

    def drawn_rows(self, counts: Array) -> tuple[Indices, Indices]:
        """The rows of a resample, with each copy of a unit in one piece, and for each row the number of its copy."""
        drawn = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
        if self.clusters is None:
            return drawn, np.arange(len(drawn))
        sizes = np.bincount(self.clusters)
        copy = np.repeat(np.arange(len(drawn)), sizes[drawn])
        shift = np.cumsum(sizes)[drawn] - np.cumsum(sizes[drawn])
        return np.argsort(self.clusters, kind="stable")[np.arange(len(copy)) + shift[copy]], copy

    def take(self, rows: Indices) -> Any:
        return self.data[rows] if isinstance(self.data, np.ndarray) else self.data.take(rows).reset_index(drop=True)

    def materialise(self, counts: Array) -> Any:
        """The resampled data. The cluster column is renumbered, so that a cluster drawn twice is two clusters."""
        rows, copy = self.drawn_rows(counts)
        resample = self.take(rows)
        if self.cluster_column is not None:
            resample[self.cluster_column] = copy
        return resample
