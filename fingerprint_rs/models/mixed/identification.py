"""Which variance components a data set can give.

The response's covariance is a sum of known matrices, one for each free entry of Psi and one for sigma^2. A component is
identified unless some combination of those matrices that involves it is zero. For REML, they are first projected off
the fixed effects. Combinations that vanish are found from the matrices' products with random vectors. Any added block
is taken to be identified, and to leave the residuals' matrix as it is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ..conditioning import orthonormal_span
from .layout import Layout
from .scaled import Scaled
from .states import COVARIANCE, RESIDUAL

NOT_IDENTIFIED = "the resample does not identify some variance components, which are NaN"

_CLEAR = 1e-9  # Of a Gram matrix's least eigenvalue, as a share of its trace.
_FEW_CLUSTERS, _FEW_ROWS = 20, 4000
_MOST_SCREENED = 30  # Components. With more, a refit costs far more than the full test.


def _products(data: Scaled, layout: Layout, vector: Array) -> Array:
    """Rows x components."""
    z = [column for factor in data.factors for column in factor.z.T * (data.weights > 0)]
    codes = [factor.codes for factor in data.factors for _ in factor.z.T]
    sums = [np.bincount(own, column * vector)[own] for column, own in zip(z, codes, strict=True)]
    columns = [z[a] * sums[b] + (z[b] * sums[a] if a != b else 0) for a, b in layout.covariance.entries]
    return np.array([*columns, *[vector] * layout.has_sigma]).reshape(-1, len(vector)).T


def _null_space(data: Scaled, layout: Layout, reml: bool) -> Array:
    """Components x combinations that vanish. One more vector is tried for as long as it rules some out."""
    random, null = np.random.default_rng(0), np.eye(layout.covariance.size + layout.has_sigma)
    x = np.empty((len(data.y), 0))
    if reml and data.x.size:
        x = orthonormal_span(data.x)
    while null.shape[1]:
        vector = random.normal(size=len(data.y))
        products = _products(data, layout, vector - x @ (vector @ x))
        projected = (products - x @ (x.T @ products)) @ null
        _, sizes, directions = np.linalg.svd(np.linalg.qr(projected, mode="r"))
        if not (rank := int(np.sum(sizes > tol.CANCELLED * np.linalg.norm(products)))):
            break
        null = null @ directions[rank:].T
    return null


def _copied(data: Scaled, copies: Array | Mask, most_rows: int | None = None) -> Scaled:
    """With each cluster 0, 1 or 2 times."""
    rows = [np.flatnonzero(copies[data.clusters] > copy)[:most_rows] for copy in (0, 1)]
    labels = np.concatenate([2 * data.clusters[rows[0]], 2 * data.clusters[rows[1]] + 1])
    return data.take(np.concatenate(rows), labels)


@dataclass(frozen=True)
class Identification:
    """Each mask has a column for every one of the user's parameters."""

    data: Scaled
    layout: Layout
    reml: bool

    @cached_property
    def _null(self) -> Array:
        """What a part of the data identifies, the whole does."""
        if len(self.data.y) > _FEW_ROWS:
            part = _copied(self.data, np.arange(self.data.n_clusters) < 4 * _FEW_CLUSTERS, _FEW_ROWS // 4)
            if not (null := _null_space(part, self.layout, self.reml)).size:
                return null
        return _null_space(self.data, self.layout, self.reml)

    @cached_property
    def original(self) -> Mask:
        """What the original data does not identify."""
        return self._involved(self._null)

    def _involved(self, null: Array) -> Mask:
        to_user, k = np.eye(len(null)), self.layout.covariance.size
        if null.size:
            to_user[:k, :k] = self.layout.covariance.congruence(self.layout.covariance.basis)
        involved = np.linalg.norm(null.T @ to_user, axis=0) > tol.RANK * np.linalg.norm(to_user, axis=0)
        among_params = np.zeros(self.layout.n_params, dtype=bool)
        among_params[self._places] = involved
        return among_params

    @cached_property
    def _places(self) -> Indices:
        """Those of the components among the user's parameters: Psi's free entries, and then any sigma."""
        return np.concatenate([self.layout.places(COVARIANCE), self.layout.places(RESIDUAL)])

    def lost_in(self, data: Scaled) -> Mask:
        """What other data does not identify, and the original does."""
        return self._involved(_null_space(data, self.layout, self.reml)) & ~self.original

    def lost(self, weights: Array) -> Mask:
        """The same for each row of weights over the clusters. A quick test clears nearly all of them."""
        lost, rows = np.zeros((len(weights), len(self.original)), dtype=bool), np.arange(len(weights))
        if not len(self._null):
            return lost
        for stage in ("_first", "_all")[: 1 + (weights.shape[1] > _FEW_CLUSTERS)]:
            if len(self._null) <= _MOST_SCREENED:
                grams, alone = getattr(self, stage)
                if not len(rows := rows[~self._cleared(weights[rows, : len(grams)], grams, alone)]):
                    return lost
        for row in rows[(weights[rows] == 0).any(axis=1)]:
            copies = 1.0 * (weights[row] > 0) + (self.reml & (weights[row] >= 2))
            lost[row] = self.lost_in(_copied(self.data, copies))
        return lost

    def _cleared(self, weights: Array, grams: Array, alone: Mask) -> Mask:
        """For REML, the difference between two copies of a cluster is free of the fixed effects. And they cannot absorb
        more than two clusters each.
        """
        counted = weights >= 2 if self.reml else weights > 0
        cleared = counted @ alone
        if len(rest := np.flatnonzero(~cleared)):
            cleared[rest] = np.sum((weights[rest] > 0) & alone, axis=1) > 2 * self.layout.coefficients.size
        if len(rest := np.flatnonzero(~cleared)):
            cleared[rest] = self._are_clear(np.einsum("rc,cij->rij", 1.0 * counted[rest], grams))
        return cleared

    def _are_clear(self, grams: Array) -> Mask:
        traces = np.einsum("nii->n", grams)
        return np.linalg.eigvalsh(grams + traces[:, None, None] * (self._null @ self._null.T))[:, 0] > _CLEAR * traces

    @cached_property
    def _first(self) -> tuple[Array, Mask]:
        if self.data.n_clusters <= _FEW_CLUSTERS:
            return self._all
        rows = np.flatnonzero(self.data.clusters < _FEW_CLUSTERS)
        return self._grams(self.data.take(rows, self.data.clusters[rows]))

    @cached_property
    def _all(self) -> tuple[Array, Mask]:
        return self._grams(self.data)

    def _grams(self, data: Scaled) -> tuple[Array, Mask]:
        """Each cluster's Gram matrix of the products, and whether it identifies everything alone."""
        random, k = np.random.default_rng(0), len(self._null)
        grams = np.zeros((data.n_clusters, k, k))
        for _ in range(max(self.layout.covariance.term_sizes, default=1)):
            products = _products(data, self.layout, random.normal(size=len(data.y))).T
            for a, b in zip(*np.tril_indices(k), strict=True):
                grams[:, a, b] += np.bincount(data.clusters, products[a] * products[b])
        return grams, self._are_clear(grams)
