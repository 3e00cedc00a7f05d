"""A mixed model's data on the scale at which the compiled kernels work. `scaling` puts it there.

A *factor* groups the rows into *levels*, each of which has its own random *effects*. A *cluster* is a set of rows that
shares no level with any other, so that the likelihood is a product over clusters.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core import Array, Indices, dense

_DECIMALS = 13  # Rows count as alike if their predictors agree to this many places.


@dataclass(frozen=True)
class Factor:
    """One grouping factor, and the columns that its random effects multiply."""

    codes: Indices
    """Each row's level. Every level from 0 to the last is present."""
    z: Array
    """The columns that the factor's effects multiply, as rows x effects."""

    @property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def n_effects(self) -> int:
        """Count the random effects that each level has."""
        return int(self.z.shape[1])


class ClusterOrder(NamedTuple):
    """A data set's rows, sorted by cluster. Cluster i has the rows order[bounds[i] : bounds[i + 1]]."""

    order: Indices
    bounds: Indices


@dataclass(frozen=True)
class Scaled:
    """One data set. In a linear model the offset and the weights have gone into the columns, and are 0 and 1."""

    x: Array
    """The fixed effects' design, as rows x fixed effects."""
    y: Array
    offset: Array
    weights: Array
    factors: tuple[Factor, ...]
    clusters: Indices
    """Each row's cluster, which is its level of the outermost factor. Crossed factors put all rows in cluster 0. With
    no factor, the clusters are whatever the bootstrap draws."""
    others: Any = None
    """Any further columns that a family's further predictors or an added block need, as rows x columns."""

    @property
    def n_clusters(self) -> int:
        return int(self.clusters.max()) + 1

    @property
    def sizes(self) -> Array:
        """Give the number of rows in each cluster."""
        return np.bincount(self.clusters).astype(np.float64)

    @cached_property
    def by_cluster(self) -> ClusterOrder:
        """Give the rows in order of cluster, and the bounds between clusters in that order."""
        ends = np.cumsum(np.bincount(self.clusters))
        bounds = np.concatenate([[0], ends]).astype(np.intp)
        return ClusterOrder(np.argsort(self.clusters, kind="stable"), bounds)

    def take(self, rows: Indices, copy: Indices, shared: Collection[int] = ()) -> "Scaled":
        """Make a data set of these rows, where `copy` gives the number of the new cluster that each is to be in.

        Each new cluster gets levels of its own, even if it is a copy of another. The factors whose numbers are in
        `shared` are the exception. If there are any, they link the copies, and all the rows make one cluster.
        """
        factors = []
        for number, factor in enumerate(self.factors):
            labels = factor.codes[rows]
            if number not in shared:
                # This number differs for each pair of a new cluster and an old level.
                labels = copy * factor.n_levels + labels
            codes, _ = pd.factorize(labels)
            factors.append(Factor(codes, factor.z[rows]))
        return Scaled(
            x=self.x[rows],
            y=self.y[rows],
            offset=self.offset[rows],
            weights=self.weights[rows],
            factors=tuple(factors),
            clusters=np.zeros_like(copy) if shared else copy.copy(),
            others=None if self.others is None else self.others[rows],
        )

    def merged(self, most_share: float) -> "Scaled | None":
        """Merge the rows that are alike into one, which has the sum of their weights.

        Give None if that would leave more than `most_share` of the rows. The data must have `others`.
        """
        kinds = np.zeros(len(self.y), np.intp)  # Rows of one kind agree in all the columns so far.
        for column in self._columns_to_compare():
            codes, values = pd.factorize(column)
            # Each pair of a kind so far and a value in this column makes a new kind.
            kinds, distinct = pd.factorize(kinds * len(values) + codes)
            if len(distinct) > most_share * len(kinds):
                return None
        _, kept = np.unique(kinds, return_index=True)
        return Scaled(
            x=self.x[kept],
            y=self.y[kept],
            offset=self.offset[kept],
            weights=dense(np.bincount(kinds, self.weights)),
            factors=tuple(Factor(factor.codes[kept], factor.z[kept]) for factor in self.factors),
            clusters=self.clusters[kept],
            others=self.others[kept],
        )

    def _columns_to_compare(self) -> Iterator[Array | Indices]:
        """Yield each column in which rows must agree to be merged, with the predictors rounded."""
        yield self.clusters
        yield self.y
        for factor in self.factors:
            yield factor.codes
        # The intercept tells no rows apart, so x is read from its last column, and `merged` can give up sooner.
        predictors = list(reversed(self.x.T))
        predictors.append(self.offset)
        predictors.extend(self.others.T)
        for factor in self.factors:
            predictors.extend(factor.z.T)
        for column in predictors:
            yield column.round(_DECIMALS)

    def effect_clusters(self) -> Indices:
        """Give the cluster of each random effect, in the order of the columns of `random_design`."""
        if not self.factors:
            return np.empty(0, np.intp)
        by_factor = []
        for factor in self.factors:
            clusters = np.zeros((factor.n_levels, factor.n_effects), dtype=np.intp)
            clusters[factor.codes] = self.clusters[:, None]
            by_factor.append(clusters.ravel())
        return np.concatenate(by_factor)

    def design_columns(self) -> Iterator[Indices]:
        """Yield, for each factor, rows x effects: the columns of `random_design` in which its `z` lies."""
        first = 0
        for factor in self.factors:
            n_effects = factor.n_effects
            yield first + n_effects * factor.codes[:, None] + np.arange(n_effects)
            first += n_effects * factor.n_levels

    def random_design(self) -> Any:
        """Make Z, the random effects' design, as a sparse matrix.

        Its columns run through the effects, then the levels, then the factors.
        """
        from scipy import sparse

        n_rows = len(self.y)
        n_columns = sum(factor.n_effects * factor.n_levels for factor in self.factors)
        if self.factors:
            columns = np.hstack(list(self.design_columns()), dtype=np.intp)
            values = np.hstack([factor.z for factor in self.factors], dtype=np.float64)
        else:
            columns = np.empty((n_rows, 0), np.intp)
            values = np.empty((n_rows, 0))
        bounds = np.arange(n_rows + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), bounds), (n_rows, n_columns))
