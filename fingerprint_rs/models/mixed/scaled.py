"""A mixed model's data on the kernels' scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Indices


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
    """Each row's level of the outermost factor, or 0 for all if there is none."""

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

    def take(self, rows: Indices, copy: Indices) -> "Scaled":
        """These rows, each in the given copy of its cluster. Copies share no level of any factor."""
        factors = [Factor(pd.factorize(copy * f.n_levels + f.codes[rows])[0], f.z[rows]) for f in self.factors]
        return Scaled(self.x[rows], self.y[rows], self.offset[rows], self.weights[rows], tuple(factors), copy)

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
