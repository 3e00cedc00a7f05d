"""Which variance components a data set can give.

The *components* are the free entries of Psi, the random effects' covariance over sigma^2, and then any sigma^2. The
response's covariance is a sum of known matrices, one for each component. A component is *identified* unless some
combination of those matrices that involves it is zero. For REML, they are first projected off the fixed effects.

The combinations that vanish make up the *null space*. It is found from the matrices' products with random vectors, so
that no matrix of rows x rows is formed. A resample is a row of *weights*, which count its copies of each cluster. Any
block of parameters that a model adds is taken to be identified, and to leave the residuals' matrix as it is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ..conditioning import orthonormal_span
from .layout import Layout
from .scaled import Scaled
from .states import COVARIANCE, RESIDUAL

NOT_IDENTIFIED = "the resample does not identify some variance components, which are NaN"

_CLEAR = 1e-9  # A Gram matrix clearly has full rank if its least eigenvalue is above this share of its trace.
_FEW_CLUSTERS = 20  # Resamples are first screened by this many clusters alone.
_MOST_SCREENED = 30  # A model with more components than this is not screened, as a refit dwarfs the full test.

_MANY_ROWS = 4000  # Data with more rows than this is first tested by a part of it, which is quicker.
_CLUSTERS_OF_A_PART = 80  # That part of the data has at most this many clusters.
_ROWS_OF_A_PART = 1000  # That part of the data has at most this many rows.

_CLUSTERS_PER_COEFFICIENT = 2  # Projecting off one coefficient takes away what at most this many clusters tell.

_SEED = 0  # Almost any random vectors would do. They are fixed so that results repeat.


class _Screen(NamedTuple):
    """What some clusters, from the first onwards, each tell of the components."""

    grams: Array
    """The lower triangle of the Gram matrix of each cluster's `_products`, as clusters x components x components."""
    suffices: Mask
    """A mask of the clusters that identify, each on its own, all that the original data does."""


@dataclass(frozen=True)
class Identification:
    """Tests of what the original `data` and its resamples identify.

    Each mask that they give has a column for every one of the user's parameters.
    """

    data: Scaled
    layout: Layout
    reml: bool

    @cached_property
    def original(self) -> Mask:
        """Mark the parameters that the original data does not identify."""
        return self._involved(self._null)

    def lost_in(self, data: Scaled) -> Mask:
        """Mark the parameters that this other data does not identify, though the original does."""
        return self._involved(_null_space(data, self.layout, reml=self.reml)) & ~self.original

    def lost(self, weights: Array) -> Mask:
        """Mark what each resample does not identify, though the original does. `weights` is resamples x clusters.

        A quick screen clears nearly all resamples, and only the others get the full test.
        """
        lost = np.zeros((len(weights), len(self.original)), dtype=bool)
        if self._n_components == 0:
            return lost
        in_doubt = np.arange(len(weights))
        for screen in self._screens(n_clusters=weights.shape[1]):
            is_cleared = self._cleared(weights[in_doubt, : len(screen.grams)], screen)
            in_doubt = in_doubt[~is_cleared]
            if len(in_doubt) == 0:
                return lost
        lacks_a_cluster = (weights[in_doubt] == 0).any(axis=1)
        for resample in in_doubt[lacks_a_cluster]:
            # A second copy of a cluster tells something more only under REML, and a third never does.
            copies = np.where(weights[resample] > 0, 1, 0)
            if self.reml:
                copies[weights[resample] >= 2] = 2
            lost[resample] = self.lost_in(_copied(self.data, copies))
        return lost

    # The full test.

    @cached_property
    def _null(self) -> Array:
        """Give the original data's null space, as components x combinations."""
        if len(self.data.y) > _MANY_ROWS:
            # What a part of the data identifies, the whole does.
            rows = np.flatnonzero(self.data.clusters < _CLUSTERS_OF_A_PART)[:_ROWS_OF_A_PART]
            part = self.data.take(rows, self.data.clusters[rows])
            null = _null_space(part, self.layout, reml=self.reml)
            if null.size == 0:
                return null
        return _null_space(self.data, self.layout, reml=self.reml)

    @property
    def _n_components(self) -> int:
        """Count the variance components."""
        return len(self._places)

    @cached_property
    def _places(self) -> Indices:
        """Give the places of the components among the user's parameters."""
        return np.concatenate([self.layout.places(COVARIANCE), self.layout.places(RESIDUAL)])

    def _involved(self, null: Array) -> Mask:
        """Mark the user's parameters that change along a null space, which is on the kernels' scale."""
        covariance = self.layout.covariance
        to_user = np.eye(len(null))
        if null.size > 0:  # The change of scale is dear with many components, and is needed only here.
            to_user[: covariance.size, : covariance.size] = covariance.congruence(covariance.basis)
        changes = np.linalg.norm(null.T @ to_user, axis=0)
        is_involved = np.zeros(self.layout.n_params, dtype=bool)
        is_involved[self._places] = changes > tol.RANK * np.linalg.norm(to_user, axis=0)
        return is_involved

    # The quick screen.

    def _screens(self, n_clusters: int) -> Iterator[_Screen]:
        """Yield the screens that are worth trying, the cheapest first. Each is made only when it is asked for."""
        if self._n_components > _MOST_SCREENED:
            return
        yield self._screen_of_few
        if n_clusters > _FEW_CLUSTERS:
            yield self._screen_of_all

    @cached_property
    def _screen_of_few(self) -> _Screen:
        """Give the screen that uses only the first few clusters."""
        if self.data.n_clusters <= _FEW_CLUSTERS:
            return self._screen_of_all
        rows = np.flatnonzero(self.data.clusters < _FEW_CLUSTERS)
        return self._make_screen(self.data.take(rows, self.data.clusters[rows]))

    @cached_property
    def _screen_of_all(self) -> _Screen:
        """Give the screen that uses every cluster."""
        return self._make_screen(self.data)

    def _make_screen(self, data: Scaled) -> _Screen:
        """Sum each cluster's Gram matrices, over as many random vectors as the largest term has effects."""
        random = np.random.default_rng(_SEED)
        k = self._n_components
        grams = np.zeros((data.n_clusters, k, k))
        n_vectors = max(self.layout.covariance.term_sizes, default=1)
        for _ in range(n_vectors):
            products = _products(data, self.layout, random.normal(size=len(data.y))).T
            for a, b in zip(*np.tril_indices(k), strict=True):
                grams[:, a, b] += np.bincount(data.clusters, products[a] * products[b])
        return _Screen(grams, suffices=self._have_full_rank(grams))

    def _cleared(self, weights: Array, screen: _Screen) -> Mask:
        """Tell which resamples surely lose nothing, from their weights on the screen's clusters.

        The screen takes no account of the fixed effects. So for REML a cluster *counts* only if it is drawn twice,
        because the difference between two copies is free of them. Three tests follow, each for what the last has left.
        """
        is_counted = weights >= 2 if self.reml else weights > 0
        # Some cluster that counts is enough on its own.
        is_cleared: Mask = np.any(is_counted & screen.suffices, axis=1)

        left = np.flatnonzero(~is_cleared)
        if len(left) > 0:
            # So many sufficient clusters are drawn that the coefficients cannot absorb them all.
            n_sufficient = np.count_nonzero((weights[left] > 0) & screen.suffices, axis=1)
            is_cleared[left] = n_sufficient > _CLUSTERS_PER_COEFFICIENT * self.layout.coefficients.size

        left = np.flatnonzero(~is_cleared)
        if len(left) > 0:
            # The clusters that count are enough together.
            summed = np.einsum("rc,cij->rij", is_counted[left].astype(np.float64), screen.grams)
            is_cleared[left] = self._have_full_rank(summed)
        return is_cleared

    def _have_full_rank(self, grams: Array) -> Mask:
        """Tell which Gram matrices clearly have full rank, apart from the original data's null space."""
        traces = np.einsum("nii->n", grams)
        # Adding the projection on that null space, at each matrix's own scale, takes away its zero eigenvalues.
        filled = grams + traces[:, None, None] * (self._null @ self._null.T)
        least_eigenvalues = np.linalg.eigvalsh(filled).min(axis=1)
        return least_eigenvalues > _CLEAR * traces


def _products(data: Scaled, layout: Layout, vector: Array) -> Array:
    """Multiply each component's matrix by a vector over the rows, and give rows x components.

    With Z_a for the columns of effect a in every level, the matrix of Psi[a, b] is Z_a Z_b' + Z_b Z_a', or Z_a Z_a' for
    a variance. Rows without weight are zero in Z. The matrix of sigma^2 is the identity.
    """
    has_weight = data.weights > 0
    z = []  # This lists each effect's value in each row.
    level_sums = []  # This lists, for each effect a, Z_a' times the vector at each row's level.
    for factor in data.factors:
        for column in np.where(has_weight, factor.z.T, 0.0):
            z.append(column)
            level_sums.append(np.bincount(factor.codes, column * vector)[factor.codes])
    products = []
    for a, b in layout.covariance.entries:
        product = z[a] * level_sums[b]
        if a != b:
            product += z[b] * level_sums[a]
        products.append(product)
    if layout.has_sigma:
        products.append(vector)
    return np.array(products).T


def _null_space(data: Scaled, layout: Layout, *, reml: bool) -> Array:
    """Find orthonormal combinations of the components whose matrices vanish, as components x combinations.

    At first every combination is a candidate. One more random vector is tried for as long as it rules some out.
    """
    random = np.random.default_rng(_SEED)
    n_components = layout.covariance.size
    if layout.has_sigma:
        n_components += 1
    null = np.eye(n_components)
    fixed_span = orthonormal_span(data.x) if reml and data.x.size > 0 else None
    while null.shape[1] > 0:
        vector = random.normal(size=len(data.y))
        if fixed_span is None:
            products = _products(data, layout, vector)
            projected = products
        else:
            products = _products(data, layout, vector - fixed_span @ (vector @ fixed_span))
            projected = products - fixed_span @ (fixed_span.T @ products)
        of_candidates = projected @ null
        triangle = np.linalg.qr(of_candidates, mode="r")  # It is small, and has the same null space.
        _, singular_values, directions = np.linalg.svd(triangle)
        rank = np.count_nonzero(singular_values > tol.CANCELLED * np.linalg.norm(products))
        if rank == 0:
            break
        null = null @ directions[rank:].T
    return null


def _copied(data: Scaled, copies: Indices) -> Scaled:
    """Make a data set that has each cluster 0, 1 or 2 times, as `copies` says."""
    copies_of_row = copies[data.clusters]
    first_rows = np.flatnonzero(copies_of_row >= 1)
    second_rows = np.flatnonzero(copies_of_row >= 2)
    # The two copies of cluster c become the clusters 2c and 2c + 1.
    new_clusters = np.concatenate([2 * data.clusters[first_rows], 2 * data.clusters[second_rows] + 1])
    return data.take(np.concatenate([first_rows, second_rows]), new_clusters)
