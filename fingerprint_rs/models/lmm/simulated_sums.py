"""The scores of responses that are simulated from a model with one factor, at a cost that does not grow with its rows.

Names follow `reduction` and `deviance`. With b = Lambda v and independent standard normal v, e and g, a response
y = sigma (Z b + noise) has

    Q'y = sigma (R b + e) in each cluster,    W_xy = sigma W_xx^1/2 g,    W_yy = sigma^2 (g'g + chi-squared).

The chi-squared has a degree of freedom for each row that e and g leave. Adding X beta to y adds beta to its estimate,
and changes nothing else.
"""

import numpy as np

from ...core import Array, dense, tolerances as tol
from ...engine.protocol import Cost
from ...kernels.normal import normal_quantiles
from ..mixed.deviance import SimulatedScores
from ..mixed.layout import Layout


class SimulatedSums(SimulatedScores):
    """Arrays over the clusters have the cluster as their last axis."""

    def __init__(self, between: Array, within: Array, n_rows: int, layout: Layout, reml: bool, point: Array) -> None:
        """`between` and `within` are the original data's, and the scores are taken at `point`."""
        n_clusters, q, p = len(within), between.shape[1], layout.n_fixed
        reduced = np.moveaxis(between, 3, 1).reshape(-1, q, between.shape[2])[:n_clusters]
        r, fixed = reduced[:, :, :q], reduced[:, :, q:-1]
        self.layout, self.root = layout, layout.roots(point[None])[0]

        # With M = KK', everything below is whitened by K^-1.
        whitening = np.linalg.inv(np.linalg.cholesky(np.eye(q) + r @ self.root @ self.root.T @ r.transpose(0, 2, 1)))
        spanned = np.abs(reduced[:, :, :-1]).max(axis=2) > tol.RANK
        self.of_effects = dense(np.moveaxis(whitening @ r, 0, 2))
        self.of_noise = dense(np.moveaxis(whitening * spanned[:, None, :], 0, 2))
        self.fixed = np.moveaxis(whitening @ fixed, 0, 1).reshape(q * n_clusters, p)

        self.within_root = _within_root(within.sum(axis=0), p, n_rows)
        self.covariance = np.linalg.inv(self.fixed.T @ self.fixed + self.within_root.T @ self.within_root)
        self.rest = n_rows - int(spanned.sum()) - len(self.within_root)
        self.dof = n_rows - p if reml else n_rows

        self.log_det_gradient = np.einsum("can,cbn->ab", self.of_effects, self.of_effects)
        if reml:
            b = np.einsum("can,cni->nai", self.of_effects, self.fixed.reshape(q, n_clusters, p))
            self.log_det_gradient -= np.einsum("nai,nbi->ab", b @ self.covariance, b)

        self.n_uniforms = 2 * q * n_clusters + len(self.within_root) + 1
        self.cost = Cost(1000 + q * n_clusters * (25.0 + 3 * q + p / 4), compiled=True)

    def of(self, states: Array, uniforms: Array) -> tuple[Array, Array]:
        from scipy.special import gammaincinv

        layout, n, (q, _, n_clusters) = self.layout, len(states), self.of_effects.shape
        normals, size = normal_quantiles(uniforms[:, :-1]), q * n_clusters
        spherical = normals[:, :size].reshape(n, q, n_clusters)
        noise = normals[:, size : 2 * size].reshape(n, q, n_clusters)
        within = normals[:, 2 * size :]
        rest = 2 * gammaincinv(self.rest / 2, uniforms[:, -1]) if self.rest > 0 else 0.0

        effects = layout.symmetric_roots(states) @ spherical
        white = np.einsum("abn,ibn->ian", self.of_effects, effects)
        white += np.einsum("abn,ibn->ian", self.of_noise, noise)
        white = white.reshape(n, size)
        beta = (white @ self.fixed + within @ self.within_root) @ self.covariance
        white -= beta @ self.fixed.T
        within = within - beta @ self.within_root.T
        squares = np.einsum("ij,ij->i", white, white) + np.einsum("ij,ij->i", within, within) + rest

        scores = np.einsum("can,icn->ian", self.of_effects, white.reshape(n, q, n_clusters))
        products = np.einsum("ian,ibn->iab", scores, scores)
        in_psi = self.log_det_gradient - (self.dof / squares)[:, None, None] * products
        sigma = states[:, -2]
        change = states[:, : layout.n_fixed] + sigma[:, None] * (beta @ layout.beta_basis.T)
        return layout.packed(2 * in_psi @ self.root), np.column_stack([change, sigma * np.sqrt(squares / self.dof)])


def _within_root(packed: Array, p: int, n_rows: int) -> Array:
    """From W's lower triangle to F with F'F = W_xx. It has a row for each direction that varies within clusters."""
    total = np.zeros((p + 1, p + 1))
    total[np.tril_indices(p + 1)] = packed
    values, vectors = np.linalg.eigh(total[:p, :p])
    varies = values > tol.CANCELLED * n_rows
    return np.asarray((vectors[:, varies] * np.sqrt(values[varies])).T)
