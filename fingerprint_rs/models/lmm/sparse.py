"""The deviance of a linear mixed model whose factors are nested in one another, with its gradient.

X and Z are the designs of the fixed and random effects, and y is the response. Lambda is the Cholesky factor of the
random effects' covariance over sigma^2, and a *point* holds its free entries. With nested factors, the factorisation
I + Lambda'Z'Z Lambda = L D L' has no entry that Z'Z lacks. `sparse_kernels` has the mathematics.

The random effects are Lambda u, where u is called *spherical*. The response has the covariance sigma^2 V.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core import Array, Indices, dense
from ...engine.outcomes import all_ok
from ...engine.protocol import Cost
from ..mixed.deviance import BatchDeviance, Values
from ..mixed.fingerprints import ClusterTerms
from ..mixed.states import States
from . import sparse_kernels
from .linear import BestEffects, LinearDeviance, as_values, cluster_products, gaussian_terms
from .pattern import Pattern, analyse
from .resamples import Resamples
from .sparse_kernels import Evaluations

_LEAST_ROOT = 1e-5
"""The gradient divides by Lambda's diagonal, which is kept this far from 0. Its square is far below any variance that
counts."""

# These give an evaluation's rough cost, in nanoseconds. A column of L has one random effect, and [X y] has r columns.
_PER_EVALUATION = 2000
_PER_COLUMN = 15
_PER_CROSS_PRODUCT = 0.2
"""The time for one column of L to add to one of the r x r cross-products."""
_PER_SOLVED_ENTRY = 2
"""The time that one entry of L takes in solving for one of the r columns."""
_PER_PAIR_OF_ENTRIES = 0.5
"""The time that factorising and inverting spend on one pair of entries in a column of L."""


class SparseDeviance(LinearDeviance):
    """The deviance for nested factors, or for none. It has a gradient, and leaves the search to the general one."""

    @cached_property
    def pattern(self) -> Pattern:
        """Work out where I + Lambda'Z'Z Lambda has entries, and how they are made."""
        return analyse(self.data, self.layout)

    @cached_property
    def _z(self) -> Any:
        """Give Z, as a sparse matrix."""
        return self.data.random_design()

    @cached_property
    def _xy_z(self) -> Array:
        """Give [X y]'Z."""
        return dense(np.vstack([self.data.x.T, self.data.y]) @ self._z)

    @property
    def _zy(self) -> Array:
        """Give Z'y for the original response. In [X y]'Z, its row follows those of the fixed effects."""
        return self._xy_z[self.layout.fixed.size]

    @cached_property
    def cost(self) -> Cost:
        """Estimate the time of one evaluation, from the lengths of L's columns and the width r of [X y]."""
        lengths = np.diff(self.pattern.starts).astype(np.float64)
        r = self.layout.fixed.size + 1
        for_any_column = _PER_COLUMN + _PER_CROSS_PRODUCT * r * r
        by_column = for_any_column + _PER_SOLVED_ENTRY * r * lengths + _PER_PAIR_OF_ENTRIES * lengths**2
        return Cost(float(np.sum(by_column)) + _PER_EVALUATION, compiled=True)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """Make the deviance of a batch of weights or responses."""
        resamples = self._resamples(weights, responses)

        def evaluate(rows: Indices, points: Array) -> Values:
            """Evaluate some resamples at a point each, with the gradient 2 Lambda^-T times the kernel's sum."""
            roots = self._roots(points)
            evaluations = self._evaluate(resamples, rows, roots, with_modes=False)
            gradient = 2 * np.linalg.solve(roots.transpose(0, 2, 1), evaluations.gradient_sums)
            return as_values(evaluations.profiles, self.layout.covariance.packed(gradient))

        n_resamples = len(resamples.totals.n_obs)
        return BatchDeviance(evaluate, all_ok(n_resamples))

    def _resamples(self, weights: Array, responses: Array | None) -> Resamples:
        """Reduce a batch to its sums. It is weights over the clusters, or new responses with one row of weights."""
        zy = self._zy[None] if responses is None else responses @ self._z
        return Resamples(dense(weights), dense(zy), self.totals(weights, responses))

    def _evaluate(self, resamples: Resamples, rows: Indices, roots: Array, *, with_modes: bool) -> Evaluations:
        """Evaluate each of these `rows` of the resamples at its own Lambda in `roots`."""
        return sparse_kernels.evaluate(
            self.pattern, self._xy_z, self.criterion, resamples, rows, roots, with_modes=with_modes
        )

    def _roots(self, points: Array) -> Array:
        """Give Lambda at each point, with any diagonal entry that is nearly 0 or NaN set to a small number."""
        roots = self.layout.roots(points)
        diagonals = np.einsum("nii->ni", roots)  # This is a view.
        is_unusable = np.isnan(diagonals) | (np.abs(diagonals) <= _LEAST_ROOT)
        diagonals[is_unusable] = _LEAST_ROOT
        return roots

    def cluster_terms(self, state: States) -> ClusterTerms:
        """Make the function from beta and sigma to each cluster's negative log-likelihood, at the state's Lambda.

        A cluster has log det V = sum log D. With S = L^-1 Lambda'Z'[X y], its [X y]'V^-1 [X y] is its [X y]'[X y] less
        S'D^-1 S.
        """
        pattern = self.pattern
        root = dense(self.layout.covariance.root(state.psi[0]))
        ldl = np.empty(len(pattern.rows))
        solved = np.empty_like(self._xy_z)
        sparse_kernels.eliminate(pattern, self._xy_z, self._zy, root, ldl, solved)

        n_effects = len(pattern.clusters)
        pivots = ldl[pattern.starts[:n_effects]]  # Each column is stored with its entry of D first.
        clusters = pattern.clusters.astype(np.intp)
        n_clusters = len(self.sizes)
        log_dets = dense(np.bincount(clusters, np.log(pivots), n_clusters))
        products = self.products - cluster_products((solved / pivots).T, solved.T, clusters, n_clusters)
        return partial(gaussian_terms, log_dets, products, self.sizes)

    def best_effects(self, responses: Array, points: Array) -> BestEffects:
        """Give the conditional modes of u, and beta, for each response at its own point.

        Beta is in the user's units, less that of the fit without random effects.
        """
        resamples = self._resamples(np.ones((1, len(self.sizes))), responses)
        evaluations = self._evaluate(resamples, np.arange(len(points)), self._roots(points), with_modes=True)
        return BestEffects(evaluations.modes, evaluations.profiles.beta)
