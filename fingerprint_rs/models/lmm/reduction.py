"""Each cluster's rows, reduced once to a few small matrices, in a linear mixed model with one grouping factor.

A cluster has the random effects' design Z, with q columns, and the fixed effects' design and response [X y], with r.
Psi is the random effects' covariance over sigma^2, so the cluster's own is V = I + Z Psi Z'. With the QR decomposition
Z = QR, and with U = Q'[X y], W = [X y]'(I - QQ')[X y] and M = I + R Psi R':

    det V = det M,    [X y]' V^-1 [X y] = W + U' M^-1 U.

Both terms of that sum are positive, so nothing cancels however large Psi is. [R U] is called `between`, and W `within`.

Clusters are stored in *chunks*, with the cluster as the last axis (the *lane*), so that kernels vectorise over clusters
whatever the number of effects. Spare lanes are zero.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...kernels.compiled import inline_kernel, kernel

_LANES_OF_A_LOOP = 16
"""The number of lanes is a multiple of this, so that they fill whole vector loops."""
_MOST_LANES = 192
"""With no more lanes than this, a chunk's working arrays stay in the fastest cache."""


class Reduced(NamedTuple):
    """The clusters, reduced with each of some responses."""

    between: Array
    """The matrices [R U], as responses x chunks x q x (q + r) x lanes."""
    within: Array
    """The lower triangles of W, as responses x clusters x entries. Entry (a, b) is at a (a + 1) / 2 + b."""


@kernel
def reduce_clusters(columns: Array, responses: Array, bounds: Indices, q: int) -> Reduced:
    """Reduce every cluster with each of the `responses`.

    `columns` is [Z X]', and cluster i has the rows bounds[i]:bounds[i + 1] of the data.
    """
    y_row = len(columns)
    width = len(columns) + 1
    r = width - q
    n_clusters = len(bounds) - 1
    n_chunks = math.ceil(n_clusters / _MOST_LANES)
    n_lanes = math.ceil(n_clusters / (n_chunks * _LANES_OF_A_LOOP)) * _LANES_OF_A_LOOP
    between = np.zeros((len(responses), n_chunks, q, width, n_lanes))
    within = np.empty((len(responses), n_clusters, r * (r + 1) // 2))

    largest_size = 0
    for cluster in range(n_clusters):
        largest_size = max(largest_size, bounds[cluster + 1] - bounds[cluster])
    vectors = np.empty((width, largest_size))  # It holds one cluster's [Z X y]' at a time.

    for response in range(len(responses)):
        for cluster in range(n_clusters):
            start = bounds[cluster]
            size = bounds[cluster + 1] - start
            for a in range(len(columns)):
                for t in range(size):
                    vectors[a, t] = columns[a, start + t]
            for t in range(size):
                vectors[y_row, t] = responses[response, start + t]
            chunk = cluster // n_lanes
            lane = cluster % n_lanes
            _project_off_z(vectors, size, between, response, chunk, lane)
            for a in range(r):
                for b in range(a + 1):
                    within[response, cluster, a * (a + 1) // 2 + b] = _inner(vectors, q + a, q + b, size)
    return Reduced(between, within)


@inline_kernel
def _project_off_z(vectors: Array, size: int, between: Array, response: int, chunk: int, lane: int) -> None:
    """Take Z's part out of the later `vectors` by modified Gram-Schmidt, and write [R U] to one lane of `between`.

    The `vectors` are one cluster's [Z X y]', in their first `size` columns. If nothing is left of a column of Z, its
    row of [R U] stays zero.
    """
    q = between.shape[2]
    for a in range(q):
        norm = math.sqrt(_inner(vectors, a, a, size))
        if norm * norm > tol.TINY:
            between[response, chunk, a, a, lane] = norm
            for b in range(a + 1, len(vectors)):
                projection = _inner(vectors, a, b, size) / norm
                between[response, chunk, a, b, lane] = projection
                for t in range(size):
                    vectors[b, t] -= projection / norm * vectors[a, t]


@kernel
def _inner(vectors: Array, a: int, b: int, size: int) -> float:
    """Return the inner product of the first `size` entries of rows a and b."""
    total = 0.0
    for t in range(size):
        total += vectors[a, t] * vectors[b, t]
    return total


@kernel
def apply_weights(between: Array, within: Array, weights: Array) -> tuple[Array, Array]:
    """Return the clusters' weights as chunks x lanes, and the weighted sum of W as an r x r lower triangle.

    `between` and `within` are those of one response. Only the shape of `between` is used. `within` has W's entry (a, b)
    at a (a + 1) / 2 + b.
    """
    n_chunks, q, width, n_lanes = between.shape
    lane_weights = np.zeros(n_chunks * n_lanes)
    packed = np.zeros(within.shape[1])
    for cluster in range(len(weights)):
        lane_weights[cluster] = weights[cluster]
        for entry in range(len(packed)):
            packed[entry] += weights[cluster] * within[cluster, entry]
    r = width - q
    total = np.zeros((r, r))
    for a in range(r):
        for b in range(a + 1):
            total[a, b] = packed[a * (a + 1) // 2 + b]
    return lane_weights.reshape(n_chunks, n_lanes), total
