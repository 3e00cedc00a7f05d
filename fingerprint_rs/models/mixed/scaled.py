"""A mixed model's data on the kernels' scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core import limits
from ...core.arrays import Array, Indices
from ...core.checks import warn
from ..conditioning import Basis, block_diagonal, orthogonalise
from .design import Grouping, Predictors

_MOST_WITH_FEW_ROWS = 12  # Correlated effects. With more, the search along flat directions takes minutes to hours.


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


@dataclass(frozen=True)
class EffectScaling:
    """Makes each block of an average level's Z'WZ the identity, so that Psi is a ratio of signal to noise."""

    bases: list[list[Basis]]
    """For each factor and block."""
    scales: list[float]

    @classmethod
    def of(cls, groupings: list[Grouping], information: float) -> "EffectScaling":
        """`information` is the mean of W."""
        sizes = [len(names) for each in groupings for _, names in each.blocks]
        advice = "Use fewer, or make them uncorrelated with ||."
        limits.require(max(sizes, default=0), limits.CORRELATED_EFFECTS, "One term's correlated random effects", advice)
        limits.require(sum(sizes), limits.RANDOM_EFFECTS, "The number of random effects", "Use fewer.")
        scales = [float(np.sqrt(len(each.labels) / (information * len(each.codes)))) for each in groupings]
        return cls([_bases(each) for each in groupings], scales)

    @property
    def blocks(self) -> tuple[int, ...]:
        return tuple(len(basis.kept) for bases in self.bases for basis in bases)

    @property
    def to_original(self) -> Array:
        pairs = zip(self.bases, self.scales, strict=True)
        return block_diagonal([basis.to_original * scale for bases, scale in pairs for basis in bases])

    def factors(self, predictors: Predictors, gain: Any = 1.0) -> tuple[Factor, ...]:
        """With each row multiplied by its `gain`."""
        factors = []
        for grouping, bases, scale in zip(predictors.groupings, self.bases, self.scales, strict=True):
            z = np.hstack([basis(design) for basis, (design, _) in zip(bases, grouping.blocks, strict=True)])
            factors.append(Factor(grouping.codes, z * np.reshape(scale * gain, (-1, 1))))
        return tuple(factors)


def clusters_of(predictors: Predictors) -> Indices:
    outer = predictors.outermost
    return np.zeros(len(predictors.offset), dtype=np.intp) if outer is None else outer.codes


def _bases(grouping: Grouping) -> list[Basis]:
    names, n_levels, n_rows = grouping.effect_names, len(grouping.labels), len(grouping.codes)
    if n_levels < 2:
        raise ValueError(f"The data has only one cluster of {grouping.name}. At least two are needed.")
    bases = [orthogonalise(design) for design, _ in grouping.blocks]
    for basis, (_, block) in zip(bases, grouping.blocks, strict=True):
        if redundant := [name for i, name in enumerate(block) if i not in basis.kept or names.count(name) > 1]:
            raise ValueError(f"The random effect {redundant[0]} repeats others in the formula. Leave it out.")
        if len(block) > 1 and len(block) * n_levels >= n_rows:
            counts = f"{n_rows:,} rows for {len(block) * n_levels:,} random effects"
            if len(block) > _MOST_WITH_FEW_ROWS:
                raise ValueError(f"{counts} leave their covariance not identified. Use fewer, or write them with ||.")
            warn(f"{counts} may not identify them.")
    return bases
