"""The sums over clusters that make a one-factor linear mixed model's deviance, and its derivatives in Psi.

Psi is the q x q covariance of the random effects over sigma^2. A cluster has the weight w, the designs Z and X, the
response y, and the covariance V = I + Z Psi Z'. [X y] has r columns. `reduction` has turned the cluster into [R U],
called `between`, and W, called `within`, where R is upper triangular. With M = I + R Psi R' = KK':

    A = Z'V^-1 Z = R'M^-1 R,    B = Z'V^-1 [X y] = R'M^-1 U,    C = sum w (W + U'M^-1 U) = LL'.

K^-1 [R U] is called `white`, and L `c_root`. `profile` makes the deviance from sum w log det M and L. A change E in Psi
changes log det M by tr(AE), C by -B'EB, A by -AEA and B by -AEB. The derivatives follow from that.

Clusters are stored in *chunks*, with the cluster as the last axis (the *lane*). Every innermost loop runs over the
lanes, so that it vectorises. `entries` is k x 2, and holds the row and column of each of Psi's free entries.
"""

import math

import numpy as np

from ...core import Array, Indices
from ...kernels.compiled import inline_kernel, kernel
from ...kernels.numerics import fill, vector_log, vector_sum
from .roots import COLUMN, ROW


@kernel
def whiten(between: Array, psi: Array, white: Array, log_dets: Array) -> None:
    """Write every cluster's K^-1 [R U] to `white`, and its log det M to `log_dets`.

    `between` and `white` are chunks x q x (q + r) x lanes, and `log_dets` is chunks x lanes.
    """
    n_chunks, q, width, n_lanes = between.shape
    r_psi = np.empty((q, n_lanes))
    m_root = np.empty((q, q, n_lanes))
    for chunk in range(n_chunks):
        ru = between[chunk]
        solved = white[chunk]
        # To spare an allocation, det M is gathered where its logarithm will be written.
        determinants = log_dets[chunk]
        fill(determinants, 1.0)
        for a in range(q):
            _add_row_to_root(ru, psi, a, r_psi, m_root, determinants)
            for j in range(width):  # Row a of K^-1 [R U], by forward substitution.
                for lane in range(n_lanes):
                    solved[a, j, lane] = ru[a, j, lane] * m_root[a, a, lane]
                for c in range(a):
                    for lane in range(n_lanes):
                        solved[a, j, lane] -= m_root[a, c, lane] * solved[c, j, lane] * m_root[a, a, lane]
        for lane in range(n_lanes):
            determinants[lane] = vector_log(determinants[lane])


@inline_kernel
def _add_row_to_root(ru: Array, psi: Array, a: int, r_psi: Array, m_root: Array, determinants: Array) -> None:
    """Write row a of K to `m_root` for one chunk, and multiply the `determinants` by its pivot.

    The earlier rows must be there already. The diagonal holds reciprocals. `r_psi` is room for row a of R Psi.
    """
    q, n_lanes = r_psi.shape
    fill(r_psi, 0.0)
    for b in range(q):
        for c in range(a, q):
            entry = psi[c, b]
            for lane in range(n_lanes):
                r_psi[b, lane] += ru[a, c, lane] * entry
    for b in range(a + 1):  # Make entry (a, b) of M, and then that of K from it by Cholesky's method.
        fill(m_root[a, b], 1.0 if a == b else 0.0)
        for c in range(b, q):
            for lane in range(n_lanes):
                m_root[a, b, lane] += r_psi[c, lane] * ru[b, c, lane]
        for c in range(b):
            for lane in range(n_lanes):
                m_root[a, b, lane] -= m_root[a, c, lane] * m_root[b, c, lane]
        if b < a:
            for lane in range(n_lanes):
                m_root[a, b, lane] *= m_root[b, b, lane]
        else:
            for lane in range(n_lanes):
                determinants[lane] *= m_root[a, a, lane]
                m_root[a, a, lane] = 1.0 / math.sqrt(m_root[a, a, lane])


@kernel
def weighted_sums(white: Array, log_dets: Array, weights: Array, within: Array) -> tuple[float, Array]:
    """Return sum w log det M, and the lower triangle of C.

    `white` and `log_dets` come from `whiten`. `weights` is chunks x lanes, and `within` is the r x r sum w W.
    """
    n_chunks, q, width, n_lanes = white.shape
    r = width - q
    product_sums = np.zeros((r * (r + 1) // 2, n_lanes))  # A lower triangle by rows: (i, j) is at i (i + 1) / 2 + j.
    log_det_sums = np.zeros(n_lanes)
    for chunk in range(n_chunks):
        solved = white[chunk]
        w = weights[chunk]
        for lane in range(n_lanes):
            log_det_sums[lane] += w[lane] * log_dets[chunk, lane]
        for i in range(r):
            for j in range(i + 1):
                total = product_sums[i * (i + 1) // 2 + j]
                for a in range(q):
                    for lane in range(n_lanes):
                        total[lane] += w[lane] * solved[a, q + i, lane] * solved[a, q + j, lane]
    c = within.copy()
    for i in range(r):
        for j in range(i + 1):
            c[i, j] += vector_sum(product_sums[i * (i + 1) // 2 + j])
    return vector_sum(log_det_sums), c


@kernel
def derivatives(
    white: Array, weights: Array, c_root: Array, dof: float, reml: bool, entries: Indices
) -> tuple[Array, Array]:
    """Return the deviance's q x q gradient G, so that its change is tr(GE), and its k x k Hessian over the `entries`.

    Call the columns of B L^-T b_i. The last is the response's, b_y, and the others are the fixed effects', b_x. With
    N_E[i, j] = sum w b_i'E b_j and P = dof b_y b_y' + (for REML) sum_x b_x b_x',

        G = sum w (A - P),    H[E, F] = sum w tr(E A F (2P - A)) - sum_ij c_ij N_E[i, j] N_F[i, j],

    where c_ij is dof if i or j is the response, and otherwise 1 for REML and 0 for ML. `dof` is the residual degrees of
    freedom. The sums are kept lane by lane until the end.
    """
    n_chunks, q, width, n_lanes = white.shape
    r = width - q
    k = len(entries)
    response = r - 1
    first_row = 0 if reml else response  # The first row of N's lower triangle in which c_ij is not 0.
    n_pairs = r * (r + 1) // 2 - first_row * (first_row + 1) // 2
    ab = np.empty((q, width, n_lanes))
    curvature = np.empty((q, q, n_lanes))
    gradient_sums = np.zeros((q, q, n_lanes))
    trace_sums = np.zeros((k, k, n_lanes))
    n_sums = np.zeros((k, n_pairs, n_lanes))
    for chunk in range(n_chunks):
        w = weights[chunk]
        chunk_products(white[chunk], ab)
        _divide_by_c_root(c_root, ab)
        _add_gradient_terms(ab, w, first_row, dof, curvature, gradient_sums)
        _add_hessian_terms(ab, w, first_row, entries, curvature, trace_sums, n_sums)

    gradient = np.empty((q, q))
    for a in range(q):
        for b in range(a + 1):
            gradient[a, b] = vector_sum(gradient_sums[a, b])
            gradient[b, a] = gradient[a, b]
    return gradient, _hessian(trace_sums, n_sums, entries, first_row, r, dof)


@inline_kernel
def _add_gradient_terms(
    ab: Array, w: Array, first_row: int, dof: float, curvature: Array, gradient_sums: Array
) -> None:
    """Add one chunk's w (A - P) to `gradient_sums`, and write its w (2P - A) to `curvature`.

    `ab` is [A, B L^-T]. The columns b_i that count in P are those from `first_row` on.
    """
    q, width, n_lanes = ab.shape
    response_column = width - 1
    fill(curvature, 0.0)
    for a in range(q):
        for b in range(q):
            for i in range(q + first_row, width):  # To spare an array, `curvature` first gathers P.
                scale = dof if i == response_column else 1.0
                for lane in range(n_lanes):
                    curvature[a, b, lane] += scale * ab[a, i, lane] * ab[b, i, lane]
            for lane in range(n_lanes):
                gradient_sums[a, b, lane] += w[lane] * (ab[a, b, lane] - curvature[a, b, lane])
                curvature[a, b, lane] = w[lane] * (2.0 * curvature[a, b, lane] - ab[a, b, lane])


@inline_kernel
def _add_hessian_terms(
    ab: Array, w: Array, first_row: int, entries: Indices, curvature: Array, trace_sums: Array, n_sums: Array
) -> None:
    """Add one chunk's w tr(E A F (2P - A)) to the lower triangle of `trace_sums`, and its part of N_E to `n_sums`.

    For the entry (a, b), E is taken as e_a e_b' + e_b e_a', where e_a is a unit vector. N's lower triangle is stored by
    rows, from `first_row` on. `ab` is [A, B L^-T], and `curvature` is w (2P - A).
    """
    q, width, n_lanes = ab.shape
    for e in range(len(entries)):
        a = entries[e, ROW]
        b = entries[e, COLUMN]
        for f in range(e + 1):
            c = entries[f, ROW]
            d = entries[f, COLUMN]
            for lane in range(n_lanes):
                trace_sums[e, f, lane] += (
                    ab[b, c, lane] * curvature[a, d, lane] + ab[a, d, lane] * curvature[b, c, lane]
                )
            for lane in range(n_lanes):
                trace_sums[e, f, lane] += (
                    ab[a, c, lane] * curvature[b, d, lane] + ab[b, d, lane] * curvature[a, c, lane]
                )
        pair = 0
        for i in range(q + first_row, width):
            for j in range(q, i + 1):
                for lane in range(n_lanes):
                    product = ab[a, i, lane] * ab[b, j, lane] + ab[b, i, lane] * ab[a, j, lane]
                    n_sums[e, pair, lane] += w[lane] * product
                pair += 1


@inline_kernel
def _hessian(trace_sums: Array, n_sums: Array, entries: Indices, first_row: int, r: int, dof: float) -> Array:
    """Add up the lanes of what `_add_hessian_terms` gathered, and return the Hessian."""
    k, n_pairs, _ = n_sums.shape
    response = r - 1
    hessian = np.empty((k, k))
    n_totals = np.empty((k, n_pairs))
    for e in range(k):
        for pair in range(n_pairs):
            n_totals[e, pair] = vector_sum(n_sums[e, pair])
        for f in range(e + 1):
            total = vector_sum(trace_sums[e, f])
            pair = 0
            for i in range(first_row, r):
                c_ij = dof if i == response else 1.0
                for j in range(i + 1):
                    copies = 1.0 if i == j else 2.0  # N is symmetric.
                    total -= c_ij * copies * n_totals[e, pair] * n_totals[f, pair]
                    pair += 1
            # The sums took E = e_a e_b' + e_b e_a', which counts a diagonal entry twice.
            if entries[e, ROW] == entries[e, COLUMN]:
                total *= 0.5
            if entries[f, ROW] == entries[f, COLUMN]:
                total *= 0.5
            hessian[e, f] = total
            hessian[f, e] = total
    return hessian


@kernel
def chunk_products(white: Array, out: Array) -> None:
    """Write [A B] for one chunk to `out`. It and `white` are q x (q + r) x lanes."""
    q, width, n_lanes = white.shape
    fill(out, 0.0)
    for a in range(q):
        for j in range(width):
            for c in range(q):
                for lane in range(n_lanes):
                    out[a, j, lane] += white[c, a, lane] * white[c, j, lane]


@kernel
def _divide_by_c_root(c_root: Array, ab: Array) -> None:
    """Turn one chunk's [A B] into [A, B L^-T], by substitution. `ab` is q x (q + r) x lanes.

    A zero column of L, which is that of a fixed effect that the resample lacks, gives a zero column of B L^-T.
    """
    q, width, n_lanes = ab.shape
    for a in range(q):
        for j in range(width - q):
            for i in range(j):
                entry = c_root[j, i]
                for lane in range(n_lanes):
                    ab[a, q + j, lane] -= entry * ab[a, q + i, lane]
            reciprocal = 1.0 / c_root[j, j] if c_root[j, j] > 0.0 else 0.0
            for lane in range(n_lanes):
                ab[a, q + j, lane] *= reciprocal
