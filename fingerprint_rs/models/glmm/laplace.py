"""The Laplace approximation and adaptive quadrature for one grouping factor, with their gradient.

For one cluster let l_i be row i's negative log-likelihood, s_i = Lambda'z_i, and h(u) = sum l_i + |u|^2 / 2 with its
minimum at the mode m. H = I + sum W_i s_i s_i' has the curvatures W of `working_weight`, and K has the observed ones.
Over nodes t_k with weights o_k (for Laplace, one node at 0), and with u_k = m + t_k / sqrt(H), the objective is

    F = log det H / 2 - log sum o_k exp(t_k^2 / 2 - h(u_k)).

Let p_k be each node's share of that sum, kappa = 1 - sum p_k t_k h'(u_k) / sqrt(H), g_i = kappa W_i' s_i'H^-1 s_i / 2,
and a = K^-1 (sum g_i s_i + sum p_k h'(u_k)), which carries the dependence through the mode. Then, with
e_i = g_i - l_i'' s_i'a,

    dF/dbeta = sum_i x_i (e_i + sum_k p_k l_ik'),
    dF/dLambda = sum_i z_i (e_i m + sum_k p_k l_ik' u_k - l_i' a + kappa W_i H^-1 s_i)'.

Rows are in order of cluster. Whole clusters are gathered into runs of a few hundred rows, so that the costly terms
vectorise however small the clusters are.
"""

import math
from typing import Any

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...families.base import Exponential, Family, trace
from ...kernels.compiled import inline_kernel, kernel, summing_kernel
from ...kernels.numerics import vector_exp, vector_log
from ...kernels.rowwise import CHUNK, WEIGHT, RowObjective, apply
from ...kernels.symbolic import derivative

# The mode is found when Newton's step promises less than this. What is left is corrected for to first order.
_MODE_TOLERANCE = 1e-11
_MAX_STEPS = 200
# Rows of the working array, after those of `row_outputs`. Then come z and s.
_Y, _WEIGHT, _FIXED, _ETA, _LEAST, _PULL, _SHARE, _Z = range(5, 13)
# Rows of each cluster's small array. Then come H's Cholesky factor and its inverse. The scalars are h and kappa.
_SCALARS, _STEP, _A, _K = range(4)

VALUE, SLOPE, CURVE, FISHER, FISHER_SLOPE = range(5)


def working_weight(family: Family, objective: RowObjective) -> Any:
    """As in lme4, the expected curvature for an exponential family. As in glmmTMB, the observed one for any other."""
    eta = objective.predictors[0]
    return family.information(eta) if isinstance(family, Exponential) else derivative(objective.value, eta, eta)


def least_terms(family: Family, y: Array, weights: Array) -> Array:
    """What the deviance leaves out of each row, which keeps the digits of large counts."""
    return -weights * family.saturated(y) if isinstance(family, Exponential) else np.zeros_like(y)


def row_outputs(family: Family) -> list[Any]:
    """The formulas of l, l', l'', W and W'."""
    objective = trace(family)
    eta, value, fisher = objective.predictors[0], objective.value, working_weight(family, objective)
    slope = derivative(value, eta)
    return [WEIGHT * each for each in (value, slope, derivative(slope, eta), fisher, derivative(fisher, eta))]


@kernel
def evaluate(
    address: int, x: Array, z: Array, offset: Array, prior: Array, bounds: Indices, nodes: Array, responses: Array,
    least: Array, weights: Array, modes: Array, resamples: Indices, betas: Array, others: Array, roots: Array,
    terms: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The sum of weights * F, and its gradients in beta and Lambda, for each of `resamples`.

    `x` and `z` are columns x rows, and `nodes` has rows t and log o + t^2 / 2. `responses`, the `least` values of their
    l_i, and the clusters' `weights` may each be one row for all. `others` are the further predictors. `modes`
    (resamples x clusters x q) holds the starts, and is updated. Each cluster's F at the last point is left in `terms`.
    """
    q, n_clusters, largest = len(z), len(bounds) - 1, 0
    for cluster in range(n_clusters):
        largest = max(largest, bounds[cluster + 1] - bounds[cluster])
    work, scratch = np.empty((_Z + 2 * q, largest + CHUNK)), np.empty((5 + others.shape[1], CHUNK))
    members, ends = np.empty(CHUNK, np.intp), np.zeros(CHUNK + 1, np.intp)
    small, slopes = np.empty((CHUNK, _K + 3 * q, max(q, 2))), np.empty((nodes.shape[1], work.shape[1] + CHUNK))
    values, in_beta, in_root = np.zeros(len(resamples)), np.zeros_like(betas), np.zeros_like(roots)
    for at, row in enumerate(resamples):
        drawn, y, floor = weights[row % len(weights)], responses[row % len(responses)], least[row % len(least)]
        for j in range(others.shape[1]):
            scratch[5 + j, 0] = others[at, j]
        cluster = 0
        while cluster < n_clusters:
            count = 0
            while cluster < n_clusters and ends[count] < CHUNK:
                if drawn[cluster] > 0.0:
                    members[count], ends[count + 1] = cluster, ends[count] + bounds[cluster + 1] - bounds[cluster]
                    _gather(
                        x, z, offset, prior, y, floor, betas[at], bounds[cluster], ends[count], ends[count + 1], work
                    )
                    count += 1
                cluster += 1
            run, own = ends[: count + 1], members[:count]
            found = _find_modes(address, roots[at], run, own, modes[row], work, scratch, small)
            _integrate(address, nodes, run, own, modes[row], work, scratch, slopes, small, terms)
            _differentiate(x, bounds, run, own, drawn, modes[row], work, small, terms, in_beta[at], in_root[at])
            for member in own:
                values[at] += drawn[member] * terms[member] if found else np.nan
                for a in range(0 if found else q):
                    modes[row, member, a] = 0.0
    return values, in_beta, in_root


@kernel
def _gather(
    x: Array, z: Array, offset: Array, prior: Array, y: Array, least: Array, beta: Array, source: int, first: int,
    last: int, work: Array,
) -> None:  # fmt: skip
    here, there, n = np.uintp(first), np.uintp(source), np.uintp(last - first)
    for i in range(n):
        work[_Y, here + i], work[_WEIGHT, here + i] = y[there + i], prior[there + i]
        work[_FIXED, here + i], work[_LEAST, here + i] = offset[there + i], least[there + i]
    for j in range(len(x)):
        for i in range(n):
            work[_FIXED, here + i] += beta[j] * x[j, there + i]
    for a in range(len(z)):
        for i in range(n):
            work[_Z + a, here + i] = z[a, there + i]


@kernel
def _terms(address: int, n: int, work: Array, scratch: Array, n_wanted: int, first_row: int) -> None:
    """`row_outputs` at the first n predictors. The first `n_wanted` kinds go to `work`, from its row `first_row`."""
    for first in range(0, n, CHUNK):
        last = min(first + CHUNK, n)
        arrays = work[_Y, first:], work[_WEIGHT, first:], work[_ETA, first:], scratch[5:], scratch
        apply(address, last - first, arrays)
        for kind in range(n_wanted):
            for i in range(np.uintp(last - first)):
                work[first_row + kind, np.uintp(first) + i] = scratch[kind, i]


@inline_kernel
def _solve(small: Array, c: int, factor: int, vector: int, q: int) -> None:
    """For cluster c, overwrite a row of `small` with (LL')^-1 times it. L starts at the row `factor`."""
    for a in range(q):
        for b in range(a):
            small[c, vector, a] -= small[c, factor + a, b] * small[c, vector, b]
        small[c, vector, a] /= small[c, factor + a, a]
    for a in range(q - 1, -1, -1):
        for b in range(a + 1, q):
            small[c, vector, a] -= small[c, factor + b, a] * small[c, vector, b]
        small[c, vector, a] /= small[c, factor + a, a]


@summing_kernel
def _factorise(work: Array, kind: int, first: int, last: int, small: Array, c: int, factor: int, q: int) -> None:
    """The Cholesky factor of I + sum work[kind] s s', made positive definite where a family is not log-concave."""
    for a in range(q):
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for i in range(np.uintp(first), np.uintp(last)):
                total += work[kind, i] * work[_Z + q + a, i] * work[_Z + q + b, i]
            for m in range(b):
                total -= small[c, factor + a, m] * small[c, factor + b, m]
            total = 1.0 if a == b and total <= 0.0 else total
            small[c, factor + a, b] = math.sqrt(total) if a == b else total / small[c, factor + b, b]


@summing_kernel
def _find_modes(
    address: int, root: Array, ends: Indices, members: Indices, modes: Array, work: Array, scratch: Array, small: Array
) -> bool:
    """Newton's method with step halving. It leaves the rows' terms, h, K's factor and the next step, at the modes."""
    q, n = len(root), ends[-1]
    for b in range(q):
        for i in range(n):
            work[_Z + q + b, i] = 0.0
        for a in range(b, q):
            for i in range(n):
                work[_Z + q + b, i] += root[a, b] * work[_Z + a, i]
    for c in range(len(members)):
        small[c, _SCALARS, 0] = np.inf
    for _ in range(_MAX_STEPS):
        for i in range(n):
            work[_ETA, i] = work[_FIXED, i]
        for c, cluster in enumerate(members):
            for a in range(q):
                for i in range(np.uintp(ends[c]), np.uintp(ends[c + 1])):
                    work[_ETA, i] += modes[cluster, a] * work[_Z + q + a, i]
        _terms(address, n, work, scratch, 5, VALUE)
        settled = True
        for c, cluster in enumerate(members):
            first, last, h, gain = np.uintp(ends[c]), np.uintp(ends[c + 1]), 0.0, 0.0
            for i in range(first, last):
                h += work[VALUE, i] - work[_LEAST, i]
            for a in range(q):
                h += modes[cluster, a] ** 2 / 2
            if not h < small[c, _SCALARS, 0] + tol.SAME_VALUE:
                for a in range(q):
                    small[c, _STEP, a] /= 2
                    modes[cluster, a] -= small[c, _STEP, a]
                settled = False
                continue
            small[c, _SCALARS, 0] = h
            for a in range(q):
                slope = modes[cluster, a]
                for i in range(first, last):
                    slope += work[SLOPE, i] * work[_Z + q + a, i]
                small[c, _A, a], small[c, _STEP, a] = slope, -slope
            _factorise(work, CURVE, ends[c], ends[c + 1], small, c, _K, q)
            _solve(small, c, _K, _STEP, q)
            for a in range(q):
                gain -= small[c, _A, a] * small[c, _STEP, a]
            if not gain < _MODE_TOLERANCE:
                for a in range(q):
                    modes[cluster, a] += small[c, _STEP, a]
                settled = False
        if settled:
            return True
    return False


@summing_kernel
def _integrate(
    address: int, nodes: Array, ends: Indices, members: Indices, modes: Array, work: Array, scratch: Array,
    slopes: Array, small: Array, terms: Array,
) -> None:  # fmt: skip
    """Find F, H^-1, kappa and sum p h'; and for each row sum p l' (`_SHARE`) and sum p l' (u - m) (`_PULL`)."""
    q, n, n_nodes = modes.shape[1], ends[-1], nodes.shape[1]
    for c, cluster in enumerate(members):
        _factorise(work, FISHER, ends[c], ends[c + 1], small, c, _K + q, q)
        terms[cluster], small[c, _SCALARS, 1] = small[c, _SCALARS, 0], 1.0
        for a in range(q):
            terms[cluster] += vector_log(small[c, _K + q + a, a])
            for b in range(q):
                small[c, _K + 2 * q + a, b] = 1.0 if a == b else 0.0
            _solve(small, c, _K + q, _K + 2 * q + a, q)
    for k in range(n_nodes if n_nodes > 1 else 0):  # There is one effect. Each cluster's p goes after the rows' l'.
        for c, cluster in enumerate(members):
            u = modes[cluster, 0] + nodes[0, k] / small[c, _K + 1, 0]
            slopes[k, n + c] = nodes[1, k] - u * u / 2 + small[c, _SCALARS, 0]
            for i in range(np.uintp(ends[c]), np.uintp(ends[c + 1])):
                work[_ETA, i] = work[_FIXED, i] + u * work[_Z + 1, i]
        _terms(address, n, work, scratch, 2, _PULL)
        for c in range(len(members)):
            exponent = slopes[k, n + c]
            for i in range(np.uintp(ends[c]), np.uintp(ends[c + 1])):
                exponent -= work[_PULL, i] - work[_LEAST, i]
                slopes[k, i] = work[_SHARE, i]
            slopes[k, n + c] = vector_exp(exponent)
    for i in range(n):
        work[_PULL, i], work[_SHARE, i] = 0.0, work[SLOPE, i] if n_nodes == 1 else 0.0
    for c in range(len(members) if n_nodes > 1 else 0):
        first, last, total = np.uintp(ends[c]), np.uintp(ends[c + 1]), 0.0
        for k in range(n_nodes):
            total += slopes[k, n + c]
        terms[members[c]] -= vector_log(total)
        small[c, _A, 0] = 0.0
        for k in range(n_nodes):
            share, shift = slopes[k, n + c] / total, nodes[0, k] / small[c, _K + 1, 0]
            slope = modes[members[c], 0] + shift
            for i in range(first, last):
                slope += slopes[k, i] * work[_Z + 1, i]
                work[_SHARE, i] += share * slopes[k, i]
                work[_PULL, i] += share * shift * slopes[k, i]
            small[c, _A, 0] += share * slope
            small[c, _SCALARS, 1] -= share * shift * slope


@summing_kernel
def _differentiate(
    x: Array, bounds: Indices, ends: Indices, members: Indices, weights: Array, modes: Array, work: Array, small: Array,
    terms: Array, in_beta: Array, in_root: Array,
) -> None:  # fmt: skip
    """Add each cluster's weighted gradient, and correct its F for the last step to the mode."""
    q = modes.shape[1]
    s, inverse, e = _Z + q, _K + 2 * q, _ETA
    for c, cluster in enumerate(members):
        first, last, kappa = np.uintp(ends[c]), np.uintp(ends[c + 1]), small[c, _SCALARS, 1]
        for i in range(first, last):
            work[e, i] = 0.0
        for a in range(q):
            for b in range(q):
                entry = kappa * small[c, inverse + a, b] / 2
                for i in range(first, last):
                    work[e, i] += entry * work[FISHER_SLOPE, i] * work[s + a, i] * work[s + b, i]
        for a in range(q):
            total = small[c, _A, a]
            for i in range(first, last):
                total += work[e, i] * work[s + a, i]
            small[c, _A, a] = total
            terms[cluster] += total * small[c, _STEP, a]
        _solve(small, c, _K, _A, q)
        for a in range(q):
            entry = small[c, _A, a]
            for i in range(first, last):
                work[e, i] -= entry * work[CURVE, i] * work[s + a, i]
        for j in range(len(x)):
            total, there = 0.0, np.uintp(bounds[cluster])
            for i in range(np.uintp(ends[c + 1] - ends[c])):
                total += (work[e, first + i] + work[_SHARE, first + i]) * x[j, there + i]
            in_beta[j] += weights[cluster] * total
        for a in range(q):
            for b in range(a + 1):
                total, mode, pull = 0.0, modes[cluster, b], small[c, _A, b]
                for i in range(first, last):
                    direct = (work[e, i] + work[_SHARE, i]) * mode + work[_PULL, i] - work[SLOPE, i] * pull
                    total += work[_Z + a, i] * direct
                for m in range(q):
                    entry = kappa * small[c, inverse + b, m]
                    for i in range(first, last):
                        total += entry * work[_Z + a, i] * work[FISHER, i] * work[s + m, i]
                in_root[a, b] += weights[cluster] * total
