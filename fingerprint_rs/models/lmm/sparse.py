"""The deviance of a linear mixed model whose factors are nested in one another, and its gradient.

Names follow `pattern`. With B = Lambda'Z'[X y], log det V = sum log D and C = [X y]'[X y] - B'A^-1 B. Let t_i be the
columns of the inverse transpose of C's Cholesky factor, v_i = A^-1 B t_i, and c_i be dof for the response, and
otherwise 1 for REML and 0 for ML. Summing over each factor's levels, the gradient in Lambda's block is

    2 Lambda^-T sum w (I - S - sum_i c_i v_i v_i').
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ...core import Array, Indices, Mask, dense
from ...engine.outcomes import all_ok
from ...engine.protocol import Cost
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import copy, fill, vector_log
from ..mixed.deviance import BatchDeviance, Values
from ..mixed.fingerprints import ClusterTerms
from ..mixed.nested import decompose, invert
from ..mixed.states import States
from .linear import LinearDeviance, as_values, cluster_products, gaussian_terms
from .pattern import Pattern, analyse
from .profile import profile

_LEAST_ROOT = 1e-5  # The gradient divides by Lambda's diagonal. Its square is far below any variance that counts.


class SparseDeviance(LinearDeviance):
    @cached_property
    def pattern(self) -> Pattern:
        return analyse(self.data, self.layout)

    @cached_property
    def _z(self) -> np.ndarray:
        return self.data.random_design()

    @cached_property
    def _crossed(self) -> Array:
        """[X y]'Z."""
        return dense(np.vstack([self.data.x.T, self.data.y]) @ self._z)

    @cached_property
    def cost(self) -> Cost:
        lengths, r = np.diff(self.pattern.starts).astype(np.float64), self.layout.fixed.size + 1
        return Cost(float(np.sum(15 + 0.2 * r * r + 2 * r * lengths + 0.5 * lengths**2)) + 2000, compiled=True)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        run = self._runner(weights, responses)

        def evaluate(rows: Indices, points: Array) -> Values:
            roots = self._roots(points)
            results, factors, sums = run(rows, roots, np.empty((0, 0)))
            gradient = 2 * np.linalg.solve(roots.transpose(0, 2, 1), sums)
            return as_values(results, factors, self.layout.covariance.packed(gradient))

        return BatchDeviance(evaluate, all_ok(len(weights if responses is None else responses)))

    def _runner(self, weights: Array, responses: Array | None) -> Callable[..., tuple[Array, Array, Array]]:
        totals, n_obs, absent = self.totals(weights, responses)
        zy = self._crossed[-1:] if responses is None else responses @ self._z
        resamples = dense(weights), totals, dense(zy), n_obs, absent
        return partial(_evaluate, self.pattern, self._crossed, *resamples, self.layout.fixed.basis, self.reml)

    def _roots(self, points: Array) -> Array:
        roots = self.layout.roots(points)
        diagonal = np.einsum("nii->ni", roots)
        diagonal[~(np.abs(diagonal) > _LEAST_ROOT)] = _LEAST_ROOT
        return roots

    def cluster_terms(self, state: States) -> ClusterTerms:
        root = self.layout.covariance.root(state.psi[0])
        pattern, solved, factor = self.pattern, np.empty_like(self._crossed), np.empty(len(self.pattern.rows))
        _eliminate(pattern, self._crossed, self._crossed[-1], dense(root), factor, solved)
        pivots, clusters, n = factor[pattern.starts[:-1]], pattern.clusters.astype(np.intp), len(self.sizes)
        products = self.products - cluster_products((solved / pivots).T, solved.T, clusters, n)
        return partial(gaussian_terms, dense(np.bincount(clusters, np.log(pivots), n)), products, self.sizes)

    def solutions(self, responses: Array, points: Array) -> tuple[Array, Array]:
        modes = np.empty((len(points), self._crossed.shape[1]))
        run = self._runner(np.ones((1, len(self.sizes))), responses)
        results = run(np.arange(len(points)), self._roots(points), modes)[0]
        return modes, results[:, 1:-1]


@kernel
def _eliminate(pattern: Pattern, crossed: Array, zy: Array, root: Array, factor: Array, solved: Array) -> None:
    """Write D and L to `factor`, and (L^-1 B)' to `solved`. `zy` stands for the last row of `crossed`."""
    r, m = crossed.shape
    flat, entries, places, below = root.ravel(), np.empty(m), pattern.places, pattern.below
    fill(factor, 0.0)
    for term in range(len(places)):
        factor[places[term, 0]] += pattern.products[term] * flat[places[term, 1]] * flat[places[term, 2]]
    for j in range(m):
        factor[pattern.starts[j]] += 1.0
    decompose(pattern.starts, pattern.rows, factor)
    fill(solved, 0.0)
    for shift in range(pattern.widest):  # Each effect takes in those after it at its level.
        for j in range(m - shift):
            slot = pattern.slots[j]
            entries[j] = root[slot + np.uint32(shift), slot] if shift < pattern.rest[j] else 0.0
        for i in range(r):
            source = zy[shift:] if i == r - 1 else crossed[i, shift:]
            for j in range(len(source)):
                solved[i, j] += entries[j] * source[j]
    for i in range(r):
        for entry in range(len(below)):
            solved[i, below[entry, 1]] -= factor[below[entry, 0]] * solved[i, below[entry, 2]]


@summing_kernel
def _evaluate(
    pattern: Pattern, crossed: Array, cluster_weights: Array, totals: Array, zy: Array, n_obs: Array, absent: Mask,
    basis: Array, reml: bool, resamples: Indices, roots: Array, modes: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """For each of `resamples`: what `profile` writes and returns, and the sum in the gradient.

    `cluster_weights` and `zy` may be one row for all. The spherical modes go to `modes` if that has rows.
    """
    (r, m), n = crossed.shape, len(resamples)
    results, factors, sums = np.empty((n, r + 1)), np.empty((n, r, r)), np.zeros_like(roots)
    factor, inverse, solved = np.empty(len(pattern.rows)), np.empty(len(pattern.rows)), np.empty((r, m))
    weights, pivots = np.empty(m), np.empty(m)
    for at, row in enumerate(resamples):
        _eliminate(pattern, crossed, zy[row % len(zy)], roots[at], factor, solved)
        drawn, log_det, c = cluster_weights[row % len(cluster_weights)], 0.0, totals[row].copy()
        for j in range(m):
            weights[j], pivots[j] = drawn[pattern.clusters[j]], factor[pattern.starts[j]]
        for j in range(m):
            log_det += weights[j] * vector_log(pivots[j]) if pivots[j] > 0.5 else np.nan
            pivots[j] = 1.0 / pivots[j]
        for a in range(r):
            for b in range(a + 1):
                total = 0.0
                for j in range(m):
                    total += weights[j] * pivots[j] * solved[a, j] * solved[b, j]
                c[a, b] -= total
        lower = profile(log_det, c, absent[row], n_obs[row], basis, reml, results[at])
        copy(lower, factors[at])
        sigma = results[at, -1]
        for a in range(r):  # Make the t_i of the columns, the last one times the root of dof.
            scale = 1.0 / (sigma if a == r - 1 else lower[a, a]) if lower[a, a] > 0.0 else 0.0
            for j in range(m):
                solved[a, j] *= pivots[j] * scale
            for b in range(a):
                entry = lower[a, b] * scale
                for j in range(m):
                    solved[a, j] -= entry * solved[b, j]
        invert(pattern.starts, pattern.rows, factor, inverse)
        _gradient_sum(pattern, weights, factor, inverse, solved[0 if reml else r - 1 :], pivots, sums[at])
        for j in range(m if len(modes) else 0):
            modes[at, j] = solved[r - 1, j] * sigma
    return results, factors, sums


@kernel
def _gradient_sum(
    pattern: Pattern, weights: Array, factor: Array, inverse: Array, v: Array, scratch: Array, total: Array
) -> None:
    """Finish solving for the `v` that count, and add up `total`."""
    m, below = len(weights), pattern.below
    for i in range(len(v)):
        for entry in range(len(below) - 1, -1, -1):
            v[i, below[entry, 2]] -= factor[below[entry, 0]] * v[i, below[entry, 1]]
    for shift in range(pattern.widest):
        fill(scratch, 0.0 if shift else 1.0)
        for i in range(len(v)):
            later = v[i, shift:]
            for j in range(len(later)):
                scratch[j] -= v[i, j] * later[j]
        for j in range(m - shift):
            if shift < pattern.rest[j]:
                slot = pattern.slots[j]
                term = weights[j] * (scratch[j] - inverse[pattern.starts[j] + np.uint32(shift)])
                total[slot + np.uint32(shift), slot] += term
    for a in range(len(total)):
        for b in range(a):
            total[b, a] = total[a, b]
