"""The gradient of each cluster's term F, for a run of clusters whose integrals have been found.

A *run* is a few clusters that are worked on together. A cluster's q random effects are Lambda u, where u is standard
normal, and F is minus the log of its likelihood with u integrated out. Its row i has the designs x_i and z_i, the
negative log-likelihood l_i, the curvature W_i, which is l_i'' or its expectation, and s_i = Lambda'z_i. A prime on l or
W is a derivative in the row's first predictor, x_i'beta + s_i'u. On a vector it is a transpose.

The mode m minimises h(u) = sum l_i + |u|^2 / 2, whose gradient is h' and whose curvature is K, and
H = I + sum W_i s_i s_i'. Let <.> be the average over the nodes u of the quadrature, weighted by their shares of the
integral. For Laplace's approximation that is the value at m. With

    kappa = 1 - <h'(u) (u - m)>,
    g_i = kappa W_i' s_i'H^-1 s_i / 2,
    a = K^-1 (sum g_i s_i + <h'>),        the *adjoint*, which carries the dependence through the mode,
    e_i = g_i - l_i'' s_i'a,

the gradient is

    dF/dbeta = sum x_i (e_i + <l_i'>),
    dF/dLambda = sum z_i (e_i m + <l_i' u> - l_i' a + kappa W_i H^-1 s_i)',
    dF/dv_i = <dl_i/dv> + kappa s_i'H^-1 s_i dW_i/dv / 2 - s_i'a dl_i'/dv        for a further predictor v.

A *further* predictor is one of the family's beyond the mean, such as a dispersion. The working array has a column for
each row, and a *line* for each quantity. `MEAN_SLOPE` is <l_i'>, and `MEAN_SHIFTED_SLOPE` is <l_i' (u - m)>.

`runs` describes a run and the workspace. `modes`, `weights` and `terms` have an entry for each of the data's clusters.
In loops, c is a cluster's place in the run, and j, b and d number its q effects.
"""

import numpy as np

from ...core import Array
from ...kernels.compiled import borrowing_summing_kernel
from . import rows, runs
from .rows import CURVE, EFFECTS, SLOPE, W_SLOPE, RowFunctions, W
from .runs import FIRST, MEAN_SHIFTED_SLOPE, MEAN_SLOPE, Run, Workspace

# Lines of the working array. Each takes over one whose contents are no longer needed.
_E = rows.ETA  # Each row's g_i, which its e_i then overwrites.
SLOPE_IN_ETA = MEAN_SLOPE  # The cluster's weight times e_i + <l_i'>.
# These three are used after the gradients in beta and Lambda have been added up.
_CLUSTER_WEIGHT = rows.ETA  # The weight of each row's cluster.
_S_ADJOINT = rows.SPARE  # Each row's s_i'a.
_HALF_VARIANCE = rows.SECOND_SPARE  # Each row's kappa s_i'H^-1 s_i / 2.


@borrowing_summing_kernel
def solve_adjoints(run: Run, space: Workspace, terms: Array) -> None:
    """Write each cluster's a to `solutions`, and each row's e. Correct each term for the last step to the mode.

    The search did not take that step, which is in `steps`. The correction is the term's slope in the mode times it.
    """
    members = run.members
    bounds = run.bounds
    work = space.work
    kappas = space.kappas
    h_inverses = space.h_inverses
    k_factors = space.k_factors
    slopes = space.slopes
    steps = space.steps
    adjoints = space.solutions
    q = steps.shape[1]
    s = EFFECTS + q
    for c, cluster in enumerate(members):
        first = np.uintp(bounds[c])
        last = np.uintp(bounds[c + 1])
        for i in range(first, last):
            work[_E, i] = 0.0
        for j in range(q):
            for b in range(q):
                entry = kappas[c] * h_inverses[c, j, b] / 2
                for i in range(first, last):
                    work[_E, i] += entry * work[W_SLOPE, i] * work[s + j, i] * work[s + b, i]
        for j in range(q):
            slope_in_mode = slopes[c, j]
            for i in range(first, last):
                slope_in_mode += work[_E, i] * work[s + j, i]
            adjoints[c, j] = slope_in_mode
            terms[cluster] += slope_in_mode * steps[c, j]
        runs.solve(k_factors, adjoints, c)
        for j in range(q):
            adjoint = adjoints[c, j]
            for i in range(first, last):
                work[_E, i] -= adjoint * work[CURVE, i] * work[s + j, i]


@borrowing_summing_kernel
def add_root_gradient(run: Run, weights: Array, modes: Array, space: Workspace, in_root: Array) -> None:
    """Add each cluster's weight times dF/dLambda to the lower triangle of `in_root`, and write `SLOPE_IN_ETA`."""
    members = run.members
    bounds = run.bounds
    work = space.work
    kappas = space.kappas
    h_inverses = space.h_inverses
    adjoints = space.solutions
    q = modes.shape[1]
    z = EFFECTS
    s = EFFECTS + q
    for c, cluster in enumerate(members):
        first = np.uintp(bounds[c])
        last = np.uintp(bounds[c + 1])
        for j in range(q):
            for b in range(j + 1):
                mode = modes[cluster, b]
                adjoint = adjoints[c, b]
                total = 0.0
                for i in range(first, last):
                    through_eta = (work[_E, i] + work[MEAN_SLOPE, i]) * mode + work[MEAN_SHIFTED_SLOPE, i]
                    total += work[z + j, i] * (through_eta - work[SLOPE, i] * adjoint)
                for d in range(q):
                    entry = kappas[c] * h_inverses[c, b, d]
                    for i in range(first, last):
                        total += entry * work[z + j, i] * work[W, i] * work[s + d, i]
                in_root[j, b] += weights[cluster] * total
        for i in range(first, last):
            work[SLOPE_IN_ETA, i] = weights[cluster] * (work[MEAN_SLOPE, i] + work[_E, i])


@borrowing_summing_kernel
def further_slopes(
    functions: RowFunctions, nodes: Array, run: Run, weights: Array, modes: Array, space: Workspace, terms: Array
) -> int:
    """Write each row's dF/dv, times its cluster's weight, to the working array. Return the first of those lines.

    It also adds to each cluster's term the parts of l that the main row function leaves out.
    """
    work = space.work
    n = runs.count_rows(run.bounds)
    n_further = functions.n_further
    lines = rows.further_lines(modes.shape[1], n_further)

    mean_of_value = lines.of_value  # The first line that has <dl/dv>.
    if len(nodes) > 1:
        _average_further_slopes(functions, nodes, run, modes, space)
        mean_of_value = lines.spare
    runs.move_to_modes(run.bounds, run.members, modes, work)
    n_outputs = rows.count_further_outputs(n_further)
    rows.compute(functions.further, n, work, space.scratch, n_outputs, lines.rest)
    _prepare_rows(run, weights, space, lines.rest, terms)

    for v in range(n_further):
        for i in range(n):
            through_determinant = work[lines.of_w + v, i] * work[_HALF_VARIANCE, i]
            indirect = through_determinant - work[lines.of_slope + v, i] * work[_S_ADJOINT, i]
            work[lines.spare + v, i] = work[_CLUSTER_WEIGHT, i] * (work[mean_of_value + v, i] + indirect)
    return lines.spare


@borrowing_summing_kernel
def _average_further_slopes(functions: RowFunctions, nodes: Array, run: Run, modes: Array, space: Workspace) -> None:
    """Write each row's <dl/dv> to the spare lines of `FurtherLines`, for a model with one effect and several nodes."""
    members = run.members
    bounds = run.bounds
    work = space.work
    scratch = space.scratch
    h_factors = space.h_factors
    node_shares = space.node_shares
    n_further = functions.n_further
    n = runs.count_rows(bounds)
    lines = rows.further_lines(modes.shape[1], n_further)
    n_outputs = rows.count_rest_and_slopes(n_further)
    for k in range(len(nodes)):
        for c, cluster in enumerate(members):
            u = modes[cluster, FIRST] + nodes[k] / h_factors[c, FIRST, FIRST]  # This is m + node / sqrt(H).
            runs.move_to_node(u, bounds[c], bounds[c + 1], work)
        rows.compute(functions.further, n, work, scratch, n_outputs, lines.rest)
        for v in range(n_further):
            for c in range(len(members)):
                for i in range(np.uintp(bounds[c]), np.uintp(bounds[c + 1])):
                    so_far = work[lines.spare + v, i] if k > 0 else 0.0
                    work[lines.spare + v, i] = node_shares[k, c] * work[lines.of_value + v, i] + so_far


@borrowing_summing_kernel
def _prepare_rows(run: Run, weights: Array, space: Workspace, rest: int, terms: Array) -> None:
    """Write `_CLUSTER_WEIGHT`, `_S_ADJOINT` and `_HALF_VARIANCE`, and add the line `rest` to the clusters' terms."""
    members = run.members
    bounds = run.bounds
    work = space.work
    kappas = space.kappas
    h_inverses = space.h_inverses
    adjoints = space.solutions
    q = adjoints.shape[1]
    s = EFFECTS + q
    for c, cluster in enumerate(members):
        first = np.uintp(bounds[c])
        last = np.uintp(bounds[c + 1])
        total = 0.0
        for i in range(first, last):
            total += work[rest, i]
            work[_S_ADJOINT, i] = 0.0
            work[_HALF_VARIANCE, i] = 0.0
            work[_CLUSTER_WEIGHT, i] = weights[cluster]
        terms[cluster] += total
        for j in range(q):
            for i in range(first, last):
                work[_S_ADJOINT, i] += adjoints[c, j] * work[s + j, i]
            for b in range(q):
                entry = kappas[c] * h_inverses[c, j, b] / 2
                for i in range(first, last):
                    work[_HALF_VARIANCE, i] += entry * work[s + j, i] * work[s + b, i]
