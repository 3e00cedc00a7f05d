"""A mixed model's data on the kernels' scale. `scaling` puts it there."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Indices, dense


@dataclass(frozen=True)
class Factor:
    codes: Indices
    """Each row's level. Every level from 0 to the last is present."""
    z: Array
    """Rows x effects."""

    @property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1


@dataclass(frozen=True)
class Scaled:
    """In a linear model the offset and the weights have gone into the columns, and are 0 and 1."""

    x: Array
    y: Array
    offset: Array
    weights: Array
    factors: tuple[Factor, ...]
    clusters: Indices
    """Each row's level of the outermost factor, or 0 for all if factors are crossed. With no factor, its unit."""
    others: Any = None
    """Rows x further columns, which go with their rows: for a family's further predictors, or an added block."""

    @property
    def n_clusters(self) -> int:
        return int(self.clusters.max()) + 1

    @property
    def sizes(self) -> Array:
        return np.bincount(self.clusters).astype(np.float64)

    @cached_property
    def by_cluster(self) -> tuple[Indices, Indices]:
        """The rows in order of cluster, and the bounds between clusters in that order."""
        bounds = np.concatenate([[0], np.cumsum(np.bincount(self.clusters))]).astype(np.intp)
        return np.argsort(self.clusters, kind="stable"), bounds

    def take(self, rows: Indices, copy: Indices, shared: Collection[int] = ()) -> "Scaled":
        """These rows, each in the given copy of its cluster. Copies share only the levels of the `shared` factors."""
        factors = tuple(
            Factor(pd.factorize(copy * (0 if number in shared else each.n_levels) + each.codes[rows])[0], each.z[rows])
            for number, each in enumerate(self.factors)
        )
        parts = self.x[rows], self.y[rows], self.offset[rows], self.weights[rows], factors, copy * (not shared)
        return Scaled(*parts, None if self.others is None else self.others[rows])

    def merged(self, most: float) -> "Scaled | None":
        """With rows that are alike as one, which has their weights; if at `most` this share of them is left."""
        columns = [self.clusters, self.y, *(each.codes for each in self.factors), *self.x.T[::-1], self.offset]
        codes = np.zeros(len(self.y), np.intp)
        for column in (*columns, *self.others.T, *(z for each in self.factors for z in each.z.T)):
            own, levels = pd.factorize(column if column is self.y else column.round(13))
            codes, kinds = pd.factorize(codes * len(levels) + own)
            if len(kinds) > most * len(codes):
                return None
        first = np.unique(codes, return_index=True)[1]
        factors = tuple(Factor(each.codes[first], each.z[first]) for each in self.factors)
        parts = self.x[first], self.y[first], self.offset[first], dense(np.bincount(codes, self.weights))
        return Scaled(*parts, factors, self.clusters[first], self.others[first])

    def effect_clusters(self) -> Indices:
        """The cluster of each random effect, in the order of `random_design`."""
        parts = [np.zeros((factor.n_levels, factor.z.shape[1]), dtype=np.intp) for factor in self.factors]
        for part, factor in zip(parts, self.factors, strict=True):
            part[factor.codes] = self.clusters[:, None]
        return np.concatenate([np.empty(0, np.intp), *(part.ravel() for part in parts)])

    def random_design(self) -> Any:
        """Z as a sparse matrix. Its columns run through the effects, then the levels, then the factors."""
        from scipy import sparse

        n, first = len(self.y), 0
        columns, values = [np.empty((n, 0), np.intp)], [np.empty((n, 0))]
        for factor in self.factors:
            q = factor.z.shape[1]
            columns.append(first + q * factor.codes[:, None] + np.arange(q))
            values.append(factor.z)
            first += q * factor.n_levels
        stacked = np.hstack(values)
        return sparse.csr_array(
            (stacked.ravel(), np.hstack(columns).ravel(), np.arange(n + 1) * stacked.shape[1]), (n, first)
        )
