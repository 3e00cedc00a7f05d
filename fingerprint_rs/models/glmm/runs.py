"""How the kernels for one grouping factor take its clusters, a *run* at a time, and where they keep their work.

The rows are in order of cluster. Whole clusters are gathered into runs of about `CHUNK` rows, so that the costly
formulas vectorise however small the clusters are. A cluster's place in its run is called c.

A row has the negative log-likelihood l, whose slope in the row's predictor `ETA` is l'. A cluster's q random effects
are Lambda u, where u is standard normal. With z a row's design for them, u moves its predictor by s'u, where
s = Lambda'z. The mode m minimises h(u) = sum l + |u|^2 / 2. K is the curvature of h, and H the one that goes into the
determinant of Laplace's approximation.

The working array `work` has a column for each row of the run, and a *line* for each quantity (see `rows`). The q lines
from `EFFECTS` on have each row's z, and the next q have its s.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask
from ...kernels.compiled import borrowing_summing_kernel, inline_kernel, kernel
from ...kernels.rowwise import CHUNK
from . import rows
from .rows import EFFECTS, ETA, FIXED, RowFunctions, Scratch

FIRST = 0
"""The place of the first of a cluster's effects. With several nodes of quadrature, it is the only one."""

# Lines of the working array, which hold averages over the nodes u of the quadrature.
MEAN_SHIFTED_SLOPE = rows.SPARE  # The average of l' times (u - m).
MEAN_SLOPE = rows.SECOND_SPARE  # The average of l'.


class Structure(NamedTuple):
    """The one factor's random effects, and the rule by which they are integrated out."""

    z: Array
    """The design of the random effects, as effects x rows."""
    bounds: Indices
    """Each cluster's first row, and then the number of rows."""
    nodes: Array
    """The nodes t of Gauss-Hermite quadrature. Laplace's approximation has one, at 0."""
    log_weights: Array
    """The value of log o + t^2 / 2, for each node t with weight o."""


class Run(NamedTuple):
    """Some clusters whose rows are side by side in the working array.

    Clusters that were not drawn are left out, so the rows come from several *stretches* of neighbouring rows of data.
    """

    members: Indices
    """The number of each cluster."""
    bounds: Indices
    """Each cluster's first column in the working array, and then the number of columns in use."""
    sources: Indices
    """Each stretch's first row in the data."""
    stretch_bounds: Indices
    """Each stretch's first column in the working array, and then the number of columns in use."""


class Workspace(NamedTuple):
    """The arrays in which a run is worked on. From `h` to `kappas`, the first index is a cluster's place c."""

    work: Array
    scratch: Scratch
    h: Array
    """The value of h at the last point that the search for the mode accepted, or infinity before there is one."""
    is_accepted: Mask
    """Whether the search for the mode accepted its latest point."""
    curvatures: Array
    """The first diagonal entry of K."""
    slopes: Array
    """The gradient of h, as clusters x q. Quadrature replaces it by its average over the nodes."""
    steps: Array
    """The next step towards the mode, as clusters x q."""
    solutions: Array
    """Room of clusters x q to solve for a row of H^-1, and later for the adjoint of `cluster_gradient`."""
    k_factors: Array
    """The lower Cholesky factor of K, as clusters x q x q."""
    h_factors: Array
    """The lower Cholesky factor of H, as clusters x q x q."""
    h_inverses: Array
    """The inverse of H, as clusters x q x q."""
    kappas: Array
    """Each kappa: 1 less the average over the nodes of h'(u) times (u - m). It is 1 for Laplace's approximation."""
    node_slopes: Array
    """The slope l' at each node, as nodes x rows."""
    node_shares: Array
    """Each node's share p of the integral, as nodes x clusters."""


@kernel
def new_workspace(structure: Structure, functions: RowFunctions) -> Workspace:
    """Allocate a workspace that is large enough for any run."""
    q, n_rows = structure.z.shape
    bounds = structure.bounds
    n_nodes = len(structure.nodes)
    largest_cluster = 0
    for cluster in range(len(bounds) - 1):
        largest_cluster = max(largest_cluster, bounds[cluster + 1] - bounds[cluster])
    longest_run = min(largest_cluster + CHUNK, n_rows)
    work, scratch = rows.allocate(longest_run, q, functions)
    return Workspace(
        work=work,
        scratch=scratch,
        h=np.empty(CHUNK),
        is_accepted=np.empty(CHUNK, np.bool_),
        curvatures=np.empty(CHUNK),
        slopes=np.empty((CHUNK, q)),
        steps=np.empty((CHUNK, q)),
        solutions=np.empty((CHUNK, q)),
        k_factors=np.empty((CHUNK, q, q)),
        h_factors=np.empty((CHUNK, q, q)),
        h_inverses=np.empty((CHUNK, q, q)),
        kappas=np.empty(CHUNK),
        node_slopes=np.empty((n_nodes, longest_run)),
        node_shares=np.empty((n_nodes, CHUNK)),
    )


@kernel
def room_for_a_run() -> Run:
    """Allocate the arrays that `next_run` fills. A run has at most `CHUNK` clusters."""
    return Run(
        members=np.empty(CHUNK, np.intp),
        bounds=np.zeros(CHUNK + 1, np.intp),
        sources=np.empty(CHUNK, np.intp),
        stretch_bounds=np.zeros(CHUNK + 1, np.intp),
    )


@kernel
def next_run(data_bounds: Indices, weights: Array, first_cluster: int, room: Run) -> tuple[Run, int]:
    """Take the clusters with positive weights from `first_cluster` on, until they have `CHUNK` rows or run out.

    It returns that run, whose arrays are views of the `room`, and the cluster at which the next run starts.
    """
    members = room.members
    bounds = room.bounds
    sources = room.sources
    stretch_bounds = room.stretch_bounds
    n_members = 0
    n_stretches = 0
    is_in_stretch = False
    cluster = first_cluster
    while cluster < len(data_bounds) - 1 and bounds[n_members] < CHUNK:
        is_drawn = weights[cluster] > 0.0
        if is_drawn:
            if not is_in_stretch:
                sources[n_stretches] = data_bounds[cluster]
                n_stretches += 1
            size = data_bounds[cluster + 1] - data_bounds[cluster]
            members[n_members] = cluster
            bounds[n_members + 1] = bounds[n_members] + size
            n_members += 1
            stretch_bounds[n_stretches] = bounds[n_members]
        is_in_stretch = is_drawn
        cluster += 1
    run = Run(
        members=members[:n_members],
        bounds=bounds[: n_members + 1],
        sources=sources[:n_stretches],
        stretch_bounds=stretch_bounds[: n_stretches + 1],
    )
    return run, cluster


@inline_kernel
def count_rows(bounds: Indices) -> int:
    """Return the number of rows in a run, which is the last of its `bounds`."""
    n_rows: int = bounds[-1]
    return n_rows


@inline_kernel
def move_to_modes(bounds: Indices, members: Indices, modes: Array, work: Array) -> None:
    """Set the `ETA` of each row of a run to its fixed part plus s'm. `modes` is all the data's clusters x q."""
    q = modes.shape[1]
    s = EFFECTS + q
    for i in range(count_rows(bounds)):
        work[ETA, i] = work[FIXED, i]
    for c, cluster in enumerate(members):
        for a in range(q):
            for i in range(np.uintp(bounds[c]), np.uintp(bounds[c + 1])):
                work[ETA, i] += modes[cluster, a] * work[s + a, i]


@inline_kernel
def move_to_node(u: float, first: int, last: int, work: Array) -> None:
    """Set `ETA` to its fixed part plus s u in the columns from `first` to `last`, for a model with one effect."""
    s = EFFECTS + 1  # The line of s follows that of the one z.
    for i in range(np.uintp(first), np.uintp(last)):
        work[ETA, i] = work[FIXED, i] + u * work[s, i]


@borrowing_summing_kernel
def factorise(work: Array, line: int, first: int, last: int, factors: Array, c: int) -> None:
    """Write to `factors[c]` the lower Cholesky factor of I + sum w s s', with each row's w in a `line` of `work`.

    The sum is over the columns from `first` to `last`. Where a family is not log-concave, a pivot d may not be
    positive. It is then replaced by 1 - d, which makes the matrix positive definite.
    """
    q = factors.shape[1]
    s = EFFECTS + q
    for a in range(q):
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for i in range(np.uintp(first), np.uintp(last)):
                total += work[line, i] * work[s + a, i] * work[s + b, i]
            for j in range(b):
                total -= factors[c, a, j] * factors[c, b, j]
            if a == b:
                pivot = 1.0 - total if total <= 0.0 else total
                factors[c, a, a] = math.sqrt(pivot)
            else:
                factors[c, a, b] = total / factors[c, b, b]


@inline_kernel
def solve(factors: Array, vectors: Array, c: int) -> None:
    """Overwrite `vectors[c]` with (LL')^-1 times it, where L is the lower triangular `factors[c]`."""
    q = vectors.shape[1]
    for a in range(q):
        for b in range(a):
            vectors[c, a] -= factors[c, a, b] * vectors[c, b]
        vectors[c, a] /= factors[c, a, a]
    for a in range(q - 1, -1, -1):
        for b in range(a + 1, q):
            vectors[c, a] -= factors[c, b, a] * vectors[c, b]
        vectors[c, a] /= factors[c, a, a]
