"""A mixed model's data on the kernels' scale, and the way there."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Indices, dense, limits, warn
from ..conditioning import Basis, block_diagonal, orthogonalise
from ..design import Design, Grouping, Predictors
from .layout import Layout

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
    """Each row's level of the outermost factor, or 0 for all if factors are crossed. With no factor, its unit."""
    others: Any = None
    """Rows x the columns of a family's further predictors."""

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


@dataclass(frozen=True)
class Pilot:
    """A fit without random effects. It has a coefficient for each orthogonal column, and each further parameter."""

    coefficients: Array
    information: float
    """The mean working weight."""
    reach: Array
    """For each predictor, a change that alters the distribution by about its own spread."""


@dataclass(frozen=True)
class Scaling:
    """How a model's data is put on the kernels' scale, where a fit without random effects is the origin.

    Each block of an average level's Z'WZ becomes the identity, so that Psi is a ratio of signal to noise.
    """

    fixed: Basis
    pilot: Pilot
    effects: list[list[Basis]]
    """For each factor and block."""
    weights: Array
    layout: Layout
    linear: bool
    """The kernels see the pilot's residuals, and each row times the root of its weight."""
    units: Indices | None = None
    """Each row's, in a generalised model with no factor."""
    others: Callable[[Predictors], Array] | None = None

    @classmethod
    def of(cls, design: Design, fixed: Basis, pilot: Pilot, linear: bool, **layout: Any) -> "Scaling":
        """`layout` has the fields of `Layout` that are the model's own."""
        groupings = design.predictors.groupings
        sizes = [len(names) for each in groupings for _, names in each.blocks]
        advice = "Use fewer, or make them uncorrelated with ||."
        limits.require(max(sizes, default=0), limits.CORRELATED_EFFECTS, "One term's correlated random effects", advice)
        limits.require(sum(sizes), limits.RANDOM_EFFECTS, "The number of random effects", "Use fewer.")
        effects = [
            _bases(each, math.sqrt(len(each.labels) / (pilot.information * len(each.codes)))) for each in groupings
        ]
        to_user, origin = fixed.to_original, fixed.to_original @ pilot.coefficients[: len(fixed.kept)]
        effect_basis = block_diagonal([basis.to_original for bases in effects for basis in bases])
        laid = Layout(origin, to_user * pilot.reach[0], effect_basis, tuple(sizes), **layout)
        units = None if groupings or linear else design.unit_codes
        return cls(fixed, pilot, effects, design.response.weights, laid, linear, units)

    def response_map(self, predictors: Predictors) -> tuple[Any, Any]:
        """The centre and the gain of each row's response."""
        centre = self.fixed(predictors.fixed) @ self.pilot.coefficients + predictors.offset if self.linear else 0.0
        return centre, np.sqrt(self.weights) / self.layout.unit if self.linear else 1.0

    def apply(self, predictors: Predictors, y: Array) -> Scaled:
        x, gain = self.fixed(predictors.fixed), np.sqrt(self.weights)[:, None] if self.linear else 1.0
        eta, weights = predictors.offset + x @ self.pilot.coefficients[: x.shape[1]], self.weights
        if self.linear:
            y, eta, weights = (y - eta) * np.ravel(gain) / self.layout.unit, np.zeros(len(y)), np.ones(len(y))
        x *= gain * self.pilot.reach[0] / self.layout.unit
        factors = [
            Factor(each.codes, gain * np.hstack([basis(z) for basis, (z, _) in zip(bases, each.blocks, strict=True)]))
            for each, bases in zip(predictors.groupings, self.effects, strict=True)
        ]
        clusters = clusters_of(predictors) if self.units is None else self.units
        return Scaled(x, y, eta, weights, tuple(factors), clusters, self.others and self.others(predictors))


def clusters_of(predictors: Predictors) -> Indices:
    outer = predictors.outermost
    return np.zeros(len(predictors.offset), dtype=np.intp) if outer is None else outer.codes


def _bases(grouping: Grouping, scale: float) -> list[Basis]:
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
    return [each.times(scale) for each in bases]
