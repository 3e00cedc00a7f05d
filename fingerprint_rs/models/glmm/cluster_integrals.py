"""Each cluster's integral over its random effects, for a run of clusters whose modes have been found.

A cluster's row i has the negative log-likelihood l_i, the curvature W_i, and a predictor that moves by s_i'u with the
q spherical effects u. The mode m minimises h(u) = sum l_i + |u|^2 / 2, and H = I + sum W_i s_i s_i'. The cluster's
*term* is minus the log of its integral. Laplace's approximation to that is h(m) + log det H / 2.

Adaptive quadrature is for a single effect. With nodes t_k and weights o_k, it evaluates h at u_k = m + t_k / sqrt(H),
and takes log sum o_k exp(t_k^2 / 2 + h(m) - h(u_k)) from Laplace's term. A node's *share* p_k is its part of that sum.

A *run* is a few clusters that are worked on together, and c is a cluster's place in it. `runs` describes the workspace.
Its array `work` has a column for each row, and a *line* for each quantity, such as l' in `SLOPE`. A prime on l is a
derivative in the predictor, and h' is the gradient of h. `modes` and `terms` have an entry for each of the data's
clusters. `FIRST` is the place of the first effect, which is the only one wherever it is used here.
"""

import math

import numpy as np

from ...core import Array
from ...kernels.compiled import borrowing_summing_kernel
from ...kernels.numerics import vector_exp, vector_log
from . import rows, runs
from .rows import EFFECTS, LEAST, SLOPE, W
from .runs import FIRST, MEAN_SHIFTED_SLOPE, MEAN_SLOPE, Run, Structure, Workspace

# The lines of the working array that have l and l' at one node. They are free again before the averages are taken.
_NODE_VALUE = rows.SPARE
_NODE_SLOPE = rows.SECOND_SPARE


@borrowing_summing_kernel
def factorise_h(run: Run, space: Workspace) -> None:
    """Write each cluster's Cholesky factor of H, and H^-1. A pivot d that is not positive is replaced by 1 - d."""
    bounds = run.bounds
    work = space.work
    h_factors = space.h_factors
    h_inverses = space.h_inverses
    solutions = space.solutions
    q = solutions.shape[1]
    s = EFFECTS + q
    for c in range(len(bounds) - 1):
        if q == 1:  # This is what `runs.factorise` does, with fewer loops to start.
            curvature = 1.0
            for i in range(np.uintp(bounds[c]), np.uintp(bounds[c + 1])):
                curvature += work[W, i] * work[s, i] * work[s, i]
            pivot = curvature if curvature > 0.0 else 1.0 - curvature
            root = math.sqrt(pivot)
            h_factors[c, FIRST, FIRST] = root
            h_inverses[c, FIRST, FIRST] = 1.0 / root / root
            continue
        runs.factorise(work, W, bounds[c], bounds[c + 1], h_factors, c)
        for a in range(q):
            for b in range(q):
                solutions[c, b] = 1.0 if a == b else 0.0
            runs.solve(h_factors, solutions, c)
            for b in range(q):
                h_inverses[c, a, b] = solutions[c, b]


@borrowing_summing_kernel
def laplace_terms(run: Run, space: Workspace, terms: Array, has_one_node: bool) -> None:
    """Write Laplace's approximation to each cluster's term, and what the averages over nodes are for one node at m.

    The search stopped one small step short of the mode. `cluster_gradient` corrects the term for that, by adding its
    slope times the step. But a Newton step lowers h by only half of its slope times the step. So with one node, where
    the term has h(m) itself, the other half is taken back here in advance.
    """
    members = run.members
    n = runs.count_rows(run.bounds)
    work = space.work
    h = space.h
    h_factors = space.h_factors
    slopes = space.slopes
    steps = space.steps
    kappas = space.kappas
    for c, cluster in enumerate(members):
        terms[cluster] = h[c]
        kappas[c] = 1.0
        for a in range(steps.shape[1]):
            half_change = slopes[c, a] * steps[c, a] / 2 if has_one_node else 0.0
            terms[cluster] += vector_log(h_factors[c, a, a]) - half_change
    for i in range(n):
        work[MEAN_SHIFTED_SLOPE, i] = 0.0
        work[MEAN_SLOPE, i] = work[SLOPE, i]


@borrowing_summing_kernel
def evaluate_nodes(address: int, structure: Structure, run: Run, modes: Array, space: Workspace) -> None:
    """At each node, write every row's l' to `node_slopes`, and every cluster's summand to `node_shares`.

    The summand is o_k exp(t_k^2 / 2 + h(m) - h(u_k)). The structure's `log_weights` are log o_k + t_k^2 / 2.
    `address` is that of the compiled function for the rows' formulas.
    """
    nodes = structure.nodes
    log_weights = structure.log_weights
    members = run.members
    bounds = run.bounds
    work = space.work
    scratch = space.scratch
    h = space.h
    h_factors = space.h_factors
    node_slopes = space.node_slopes
    summands = space.node_shares
    n = runs.count_rows(bounds)
    for k in range(len(nodes)):
        for c, cluster in enumerate(members):
            u = modes[cluster, FIRST] + nodes[k] / h_factors[c, FIRST, FIRST]
            runs.move_to_node(u, bounds[c], bounds[c + 1], work)
            summands[k, c] = log_weights[k] - u * u / 2 + h[c]  # So far this is only part of the exponent.
        rows.compute(address, n, work, scratch, rows.N_VALUE_AND_SLOPE, _NODE_VALUE)
        for c in range(len(members)):
            exponent = summands[k, c]
            for i in range(np.uintp(bounds[c]), np.uintp(bounds[c + 1])):
                exponent -= work[_NODE_VALUE, i] - work[LEAST, i]
                node_slopes[k, i] = work[_NODE_SLOPE, i]
            summands[k, c] = vector_exp(exponent)


@borrowing_summing_kernel
def sum_nodes(run: Run, node_shares: Array, terms: Array) -> None:
    """Take the log of each cluster's sum over the nodes from its term, and turn its summands into shares."""
    n_nodes = len(node_shares)
    for c, cluster in enumerate(run.members):
        total = 0.0
        for k in range(n_nodes):
            total += node_shares[k, c]
        terms[cluster] -= vector_log(total)
        for k in range(n_nodes):
            node_shares[k, c] /= total


@borrowing_summing_kernel
def average_over_nodes(nodes: Array, run: Run, modes: Array, space: Workspace) -> None:
    """Write the averages over the nodes that the gradient needs, with the shares p_k as weights.

    For each row they are those of l' and of l' times (u - m). For each cluster they are that of h', which goes to
    `slopes`, and kappa, which is 1 less that of h' times (u - m).
    """
    members = run.members
    bounds = run.bounds
    work = space.work
    h_factors = space.h_factors
    node_slopes = space.node_slopes
    node_shares = space.node_shares
    slopes = space.slopes
    kappas = space.kappas
    s = EFFECTS + 1  # The line of s follows that of the one effect's design.
    for i in range(runs.count_rows(bounds)):
        work[MEAN_SHIFTED_SLOPE, i] = 0.0
        work[MEAN_SLOPE, i] = 0.0
    for c, cluster in enumerate(members):
        slopes[c, FIRST] = 0.0
        for k in range(len(nodes)):
            share = node_shares[k, c]
            shift = nodes[k] / h_factors[c, FIRST, FIRST]
            slope_of_h = modes[cluster, FIRST] + shift
            for i in range(np.uintp(bounds[c]), np.uintp(bounds[c + 1])):
                slope_of_h += node_slopes[k, i] * work[s, i]
                work[MEAN_SLOPE, i] += share * node_slopes[k, i]
                work[MEAN_SHIFTED_SLOPE, i] += share * shift * node_slopes[k, i]
            slopes[c, FIRST] += share * slope_of_h
            kappas[c] -= share * shift * slope_of_h
