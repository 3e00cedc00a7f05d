"""Each cluster's own terms in a linear mixed model with one grouping factor, and the fingerprints made of them.

A cluster of N rows has the designs X, with p columns, and Z, with q. Its response y has the covariance sigma^2 V, where
V = I + Z Psi Z' and Psi has k free entries. With the residuals r = y - X beta, its negative log-likelihood is

    (N log sigma^2 + log det V + r'V^-1 r / sigma^2) / 2.

That is differentiated in beta, Psi's free entries and log sigma^2, in this order. As a matrix E, a free entry has a 1
in its place and in the mirror image. The cluster is the last axis of every array, and is called n in `einsum`.

A *fingerprint* is a cheap summary of a resample. Here it comes from its weighted sums of the clusters' derivatives.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...core import Array, dense
from ...engine.outcomes import Unavailable
from ...engine.protocol import Fingerprinter
from ..mixed.fingerprints import from_derivatives, report
from ..mixed.layout import Layout
from ..mixed.states import States
from .deviance import whiten


class Products(NamedTuple):
    """Each cluster's cross-products at one Psi."""

    a: Array
    """The q x q matrix A = Z'V^-1 Z."""
    b: Array
    """The q x (p + 1) matrix B = Z'V^-1 [X y]."""
    c: Array
    """The (p + 1) x (p + 1) matrix C = [X y]'V^-1 [X y]."""


def products_at(between: Array, within: Array, psi: Array) -> Products:
    """Give each cluster's A, B and C at the matrix `psi`, from what `reduce_clusters` made of one response.

    With Z = QR, `between` holds [R, Q'[X y]], as chunks of clusters x q x columns x the clusters of a chunk. `within`
    holds the cross-products of what Z leaves of [X y], as clusters x the entries of a lower triangle, by rows. `whiten`
    divides `between` by a root of I + R Psi R'. The cross-products of that are [[A, B], [B', C less `within`]].
    """
    n_chunks, q, width, n_lanes = between.shape
    n_clusters = len(within)
    white = np.empty_like(between)
    unused_log_dets = np.empty((n_chunks, n_lanes))
    whiten(between, dense(psi), white, unused_log_dets)
    chunks_end_to_end = np.moveaxis(white, 0, 2).reshape(q, width, n_chunks * n_lanes)
    by_cluster = chunks_end_to_end[:, :, :n_clusters]  # The chunks may have spare room at the end.
    products = np.einsum("ain,ajn->ijn", by_cluster, by_cluster)
    c = products[q:, q:]
    for i in range(width - q):  # `within` is added a row at a time, since a copy of it all may not fit in memory.
        row_start = i * (i + 1) // 2
        c[i, : i + 1] += within.T[row_start : row_start + i + 1]
        c[:i, i] = c[i, :i]
    return Products(a=products[:q, :q], b=products[:q, q:], c=c)


def fingerprinter(
    products: Products, sizes: Array, layout: Layout, optimum: States, reml: bool, order: int | None
) -> Fingerprinter | Unavailable:
    """Make fingerprints from each cluster's gradient and Hessian at the `optimum`, or tell why there are none.

    The `products` are at the optimum's Psi, and `sizes` has each cluster's number of rows. What REML adds varies little
    between resamples, so its gradient on the original data stands in for it. The `order` is the highest of the
    derivatives to use, or None for the best that can be afforded.
    """
    k = layout.covariance.size
    n_params = layout.fixed.size + k + 1
    directions = layout.covariance.matrices(np.eye(k))
    derivatives = _Derivatives(products, directions, precision=optimum.sigma[0] ** -2)
    hessian_rows = map(derivatives.hessian_row, range(n_params))
    offset = derivatives.reml_gradient() if reml else np.zeros(n_params)
    no_stretch = np.eye(k)  # The steps are in Psi's free entries already.
    to_params = partial(report, layout, optimum, no_stretch)
    return from_derivatives(derivatives.gradient(sizes), hessian_rows, offset, order, to_params)


class _Derivatives:
    """The derivatives of each cluster's negative log-likelihood, at the beta that is best for all of them together."""

    def __init__(self, products: Products, directions: Array, precision: float) -> None:
        """`directions` has the k matrices E, and `precision` is 1 / sigma^2."""
        self.products = products
        self.directions = directions
        self.precision = precision
        p = len(products.c) - 1  # C has a row for each fixed effect, and then row p for the response.
        self.p = p
        total = products.c.sum(axis=-1)
        self.total_xx = total[:p, :p]
        """The sum of X'V^-1 X over all the clusters."""
        beta = np.linalg.solve(self.total_xx, total[:p, p])
        to_residuals = np.append(-beta, 1.0)

        scores = np.einsum("ijn,j->in", products.b, to_residuals)  # These are s = Z'V^-1 r.
        residual_products = np.einsum("ijn,j->in", products.c, to_residuals)  # These are [X y]'V^-1 r.
        self.e_scores = np.einsum("eab,bn->ean", directions, scores)
        """The product E s of each free entry's matrix with each cluster's score."""
        self.e_a = np.einsum("eab,bcn->eacn", directions, products.a)
        """The product E A of each free entry's matrix with each cluster's A."""
        in_psi = np.einsum("ean,an->en", self.e_scores, scores) / 2
        in_log_variance = to_residuals @ residual_products / 2
        self.residual_gradient = -precision * np.vstack([residual_products[:p], in_psi, in_log_variance])
        """The gradient of r'V^-1 r / (2 sigma^2). Its own derivative in log sigma^2 is minus itself."""

    def gradient(self, sizes: Array) -> Array:
        """Give the gradients as parameters x clusters, for clusters with these numbers of rows."""
        in_beta = np.zeros((self.p, len(sizes)))
        in_psi = np.einsum("eaan->en", self.e_a) / 2
        return self.residual_gradient + np.vstack([in_beta, in_psi, sizes / 2])

    def hessian_row(self, i: int) -> Array:
        """Give row i of each cluster's Hessian, from the diagonal on."""
        p = self.p
        with_log_variance = -self.residual_gradient[i : i + 1]
        if i == p + len(self.directions):  # This is the row of log sigma^2.
            # The term N log sigma^2 is linear in it, and so adds nothing.
            return with_log_variance
        if i < p:  # This is a row of beta. It has X'V^-1 X and X'V^-1 Z E s, both over sigma^2.
            with_beta = self.precision * self.products.c[i, i:p]
            with_psi = self.precision * np.einsum("ean,an->en", self.e_scores, self.products.b[:, i])
            return np.vstack([with_beta, with_psi, with_log_variance])
        # This is a row of Psi. Between the entries E and F it has s'E A F s / sigma^2 - tr(E A F A) / 2.
        e = i - p
        a_e_scores = np.einsum("abn,bn->an", self.products.a, self.e_scores[e])
        squares = np.einsum("an,fan->fn", a_e_scores, self.e_scores[e:])
        traces = np.einsum("abn,fban->fn", self.e_a[e], self.e_a[e:])
        return np.vstack([self.precision * squares - traces / 2, with_log_variance])

    def reml_gradient(self) -> Array:
        """Give the gradient of what REML adds for the whole data, which is log det(X'V^-1 X / sigma^2) / 2."""
        zx = self.products.b[:, : self.p]  # This is Z'V^-1 X.
        leverage = np.einsum("ain,ij,bjn->ab", zx, np.linalg.inv(self.total_xx), zx, optimize=True)
        in_psi = -np.einsum("eab,ab->e", self.directions, leverage) / 2
        in_beta = np.zeros(self.p)
        in_log_variance = -self.p / 2
        return np.concatenate([in_beta, in_psi, [in_log_variance]])
