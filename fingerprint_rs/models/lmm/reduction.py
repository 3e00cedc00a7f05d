"""Each cluster's rows, reduced once to a few small matrices.

With Z_i = Q R, U = Q'[X y] and W = [X y]'(I - QQ')[X y], and with V = I + Z_i Psi Z_i' and M = I + R Psi R':

    det V = det M,    [X y]' V^-1 [X y] = W + U' M^-1 U.

Both terms of that sum are positive, so nothing cancels however large the variance ratio Psi is.

Clusters are stored in chunks, with the cluster as the last axis (the *lane*), so that kernels vectorise over clusters
whatever the number of effects. Spare lanes are zero. Throughout, q is the number of random effects and r that of
fixed effects plus one.
"""

import math

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...kernels.compiled import kernel

_VECTOR = 16  # Lanes come in whole vector loops, ...
_MOST_LANES = 192  # ... and few enough that a chunk's working arrays stay in the fastest cache.


@kernel
def reduce_clusters(columns: Array, responses: Array, bounds: Indices, q: int) -> tuple[Array, Array]:
    """Reduce the `columns` [Z X] with each of the `responses`. Cluster i has the rows bounds[i]:bounds[i + 1].

    Returns [R U] as responses x chunks x q x (q + r) x lanes, and W's lower triangle as responses x clusters x entries.
    """
    width, n_clusters = len(columns) + 1, len(bounds) - 1
    n_chunks = -(-n_clusters // _MOST_LANES)
    n_lanes = -(-n_clusters // (n_chunks * _VECTOR)) * _VECTOR
    between = np.zeros((len(responses), n_chunks, q, width, n_lanes))
    within = np.empty((len(responses), n_clusters, (width - q) * (width - q + 1) // 2))
    largest = 0
    for i in range(n_clusters):
        largest = max(largest, bounds[i + 1] - bounds[i])
    rows = np.empty((width, largest))
    for pair in range(len(responses) * n_clusters):
        y, i = pair // n_clusters, pair % n_clusters
        size = bounds[i + 1] - bounds[i]
        for a in range(width):
            for t in range(size):
                rows[a, t] = columns[a, bounds[i] + t] if a < width - 1 else responses[y, bounds[i] + t]
        for a in range(q):  # Modified Gram-Schmidt.
            norm = math.sqrt(_inner(rows, a, a, size))
            if norm * norm > tol.TINY:
                between[y, i // n_lanes, a, a, i % n_lanes] = norm
                for b in range(a + 1, width):
                    projection = _inner(rows, a, b, size) / norm
                    between[y, i // n_lanes, a, b, i % n_lanes] = projection
                    for t in range(size):
                        rows[b, t] -= projection / norm * rows[a, t]
        for a in range(width - q):
            for b in range(a + 1):
                within[y, i, a * (a + 1) // 2 + b] = _inner(rows, q + a, q + b, size)
    return between, within


@kernel
def _inner(rows: Array, a: int, b: int, size: int) -> float:
    total = 0.0
    for t in range(size):
        total += rows[a, t] * rows[b, t]
    return total


@kernel
def apply_weights(between: Array, within: Array, weights: Array) -> tuple[Array, Array]:
    """The weights as chunks x lanes, and the weighted sum of W as the lower triangle of an r x r matrix."""
    n_chunks, q, width, n_lanes = between.shape
    lanes = np.zeros(n_chunks * n_lanes)
    packed = np.zeros(within.shape[1])
    for i in range(len(weights)):
        lanes[i] = weights[i]
        for entry in range(len(packed)):
            packed[entry] += weights[i] * within[i, entry]
    total = np.zeros((width - q, width - q))
    for a in range(width - q):
        for b in range(a + 1):
            total[a, b] = packed[a * (a + 1) // 2 + b]
    return lanes.reshape(n_chunks, n_lanes), total
