"""The profiled deviance of a weighted set of clusters, and its derivatives in the relative covariance Psi.

Names follow `reduction`. For each cluster, A = Z'V^-1 Z, B = Z'V^-1 [X y], and C sums [X y]'V^-1 [X y] over clusters.
`profile` makes the deviance of sum w log det M and of C = LL'.

A change E in Psi changes log det M by tr(AE), C by -B'EB, A by -AEA and B by -AEB. The derivatives follow from that.
"""

import math

import numpy as np

from ...core import Array, Indices
from ...kernels.compiled import kernel
from ...kernels.numerics import fill, vector_log, vector_sum


@kernel
def whiten(between: Array, psi: Array, out: Array, log_dets: Array) -> None:
    """With M = KK', write K^-1 [R U] to `out` and log det M to `log_dets`, for every cluster."""
    n_chunks, q, width, n_lanes = between.shape
    spread, k = np.empty((q, n_lanes)), np.empty((q, q, n_lanes))
    for chunk in range(n_chunks):
        ru, white, det = between[chunk], out[chunk], log_dets[chunk]
        fill(det, 1.0)
        for a in range(q):
            fill(spread, 0.0)  # Row a of R Psi.
            for b in range(q):
                for c in range(a, q):
                    entry = psi[c, b]
                    for n in range(n_lanes):
                        spread[b, n] += ru[a, c, n] * entry
            for b in range(a + 1):  # Row a of K. Its diagonal holds reciprocals.
                fill(k[a, b], 1.0 if a == b else 0.0)
                for c in range(b, q):
                    for n in range(n_lanes):
                        k[a, b, n] += spread[c, n] * ru[b, c, n]
                for c in range(b):
                    for n in range(n_lanes):
                        k[a, b, n] -= k[a, c, n] * k[b, c, n]
                if b < a:
                    for n in range(n_lanes):
                        k[a, b, n] *= k[b, b, n]
                else:
                    for n in range(n_lanes):
                        det[n] *= k[a, a, n]
                        k[a, a, n] = 1.0 / math.sqrt(k[a, a, n])
            for j in range(width):
                for n in range(n_lanes):
                    white[a, j, n] = ru[a, j, n] * k[a, a, n]
                for c in range(a):
                    for n in range(n_lanes):
                        white[a, j, n] -= k[a, c, n] * white[c, j, n] * k[a, a, n]
        for n in range(n_lanes):
            det[n] = vector_log(det[n])


@kernel
def weighted_sums(white: Array, log_dets: Array, weights: Array, within: Array) -> tuple[float, Array]:
    """From the output of `whiten` and `apply_weights`: sum w log det M, and the lower triangle of C."""
    n_chunks, q, width, n_lanes = white.shape
    r = width - q
    sums, log_det = np.zeros((r * (r + 1) // 2, n_lanes)), np.zeros(n_lanes)
    for chunk in range(n_chunks):
        e, w = white[chunk], weights[chunk]
        for n in range(n_lanes):
            log_det[n] += w[n] * log_dets[chunk, n]
        for i in range(r):
            for j in range(i + 1):
                total = sums[i * (i + 1) // 2 + j]
                for a in range(q):
                    for n in range(n_lanes):
                        total[n] += w[n] * e[a, q + i, n] * e[a, q + j, n]
    c = within.copy()
    for i in range(r):
        for j in range(i + 1):
            c[i, j] += vector_sum(sums[i * (i + 1) // 2 + j])
    return vector_sum(log_det), c


@kernel
def derivatives(
    white: Array, weights: Array, factor: Array, dof: float, reml: bool, entries: Indices
) -> tuple[Array, Array]:
    """The gradient G (q x q, so that the change is tr(GE)) and the Hessian over the k x 2 free `entries` of Psi.

    Write B L^-T = [b_1 .. b_r], N_E[i, j] = sum w b_i'E b_j, and P = dof b_y b_y' + (for REML) sum_x b_x b_x'. Then

        G = sum w (A - P),    H[E, F] = sum w tr(E A F (2P - A)) - sum_ij c_ij N_E[i, j] N_F[i, j],

    where c_ij is dof if i or j is the response, and otherwise 1 for REML and 0 for ML.
    """
    n_chunks, q, width, n_lanes = white.shape
    r, k = width - q, len(entries)
    first = 0 if reml else r - 1  # The first row of N that counts.
    ab, p = np.empty((q, width, n_lanes)), np.empty((q, q, n_lanes))
    slope, curve = np.zeros((q, q, n_lanes)), np.zeros((k, k, n_lanes))
    cross = np.zeros((k, r * (r + 1) // 2 - first * (first + 1) // 2, n_lanes))
    for chunk in range(n_chunks):
        w = weights[chunk]
        cluster_products(white[chunk], factor, ab)
        fill(p, 0.0)
        for a in range(q):
            for b in range(q):
                for i in range(first, r):
                    scale = dof if i == r - 1 else 1.0
                    for n in range(n_lanes):
                        p[a, b, n] += scale * ab[a, q + i, n] * ab[b, q + i, n]
                for n in range(n_lanes):  # From here on, p holds w (2P - A).
                    slope[a, b, n] += w[n] * (ab[a, b, n] - p[a, b, n])
                    p[a, b, n] = w[n] * (2.0 * p[a, b, n] - ab[a, b, n])
        for e in range(k):
            a, b = entries[e, 0], entries[e, 1]
            for f in range(e + 1):
                c, d = entries[f, 0], entries[f, 1]
                for n in range(n_lanes):
                    curve[e, f, n] += ab[b, c, n] * p[a, d, n] + ab[a, d, n] * p[b, c, n]
                for n in range(n_lanes):
                    curve[e, f, n] += ab[a, c, n] * p[b, d, n] + ab[b, d, n] * p[a, c, n]
            pair = 0
            for i in range(q + first, width):
                for j in range(q, i + 1):
                    for n in range(n_lanes):
                        cross[e, pair, n] += w[n] * (ab[a, i, n] * ab[b, j, n] + ab[b, i, n] * ab[a, j, n])
                    pair += 1

    gradient, hessian, totals = np.empty((q, q)), np.empty((k, k)), np.empty(cross.shape[:2])
    for a in range(q):
        for b in range(a + 1):
            gradient[a, b] = gradient[b, a] = vector_sum(slope[a, b])
    for e in range(k):
        for pair in range(cross.shape[1]):
            totals[e, pair] = vector_sum(cross[e, pair])
        for f in range(e + 1):
            total, pair = vector_sum(curve[e, f]), 0
            for i in range(first, r):
                for j in range(i + 1):
                    total -= (dof if i == r - 1 else 1.0) * (1.0 if i == j else 2.0) * totals[e, pair] * totals[f, pair]
                    pair += 1
            # The sums took E = e_a e_b' + e_b e_a', which counts a diagonal entry twice.
            total *= (0.5 if entries[e, 0] == entries[e, 1] else 1.0) * (0.5 if entries[f, 0] == entries[f, 1] else 1.0)
            hessian[e, f] = hessian[f, e] = total
    return gradient, hessian


@kernel
def cluster_products(white: Array, factor: Array, out: Array) -> None:
    """Write [A, B L^-T] for one chunk to `out`. Both arrays are q x (q + r) x lanes."""
    q, width, n_lanes = white.shape
    fill(out, 0.0)
    for a in range(q):
        for j in range(width):
            for c in range(q):
                for n in range(n_lanes):
                    out[a, j, n] += white[c, a, n] * white[c, j, n]
        for j in range(width - q):
            for i in range(j):
                entry = factor[j, i]
                for n in range(n_lanes):
                    out[a, q + j, n] -= entry * out[a, q + i, n]
            entry = 1.0 / factor[j, j] if factor[j, j] > 0.0 else 0.0
            for n in range(n_lanes):
                out[a, q + j, n] *= entry
