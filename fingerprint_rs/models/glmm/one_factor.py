"""The Laplace approximation and adaptive quadrature for one grouping factor, with their gradient.

For one cluster let l_i be row i's negative log-likelihood, s_i = Lambda'z_i, and h(u) = sum l_i + |u|^2 / 2 with its
minimum at the mode m. H = I + sum W_i s_i s_i' has the curvatures W of `rows`, and K has the observed ones.
Over nodes t_k with weights o_k (for Laplace, one node at 0), and with u_k = m + t_k / sqrt(H), the objective is

    F = log det H / 2 - log sum o_k exp(t_k^2 / 2 - h(u_k)).

Let p_k be each node's share of that sum, kappa = 1 - sum p_k t_k h'(u_k) / sqrt(H), g_i = kappa W_i' s_i'H^-1 s_i / 2,
and a = K^-1 (sum g_i s_i + sum p_k h'(u_k)), which carries the dependence through the mode. Then, with
e_i = g_i - l_i'' s_i'a,

    dF/dbeta = sum_i x_i (e_i + sum_k p_k l_ik'),
    dF/dLambda = sum_i z_i (e_i m + sum_k p_k l_ik' u_k - l_i' a + kappa W_i H^-1 s_i)',
    dF/dv_i = sum_k p_k dl_ik/dv + kappa s_i'H^-1 s_i dW_i/dv / 2 - s_i'a dl_i'/dv    for a further predictor v.

Rows are in order of cluster. Whole clusters are gathered into runs of a few hundred rows, so that the costly terms
vectorise however small the clusters are. Much of what is left is the starting of short loops, so a single effect has
its sums in fewer of them.
"""

import math

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...kernels.compiled import inline_kernel, kernel, summing_kernel
from ...kernels.numerics import vector_exp, vector_log
from ...kernels.rowwise import CHUNK
from . import rows
from .rows import CURVE, EFFECTS, ETA, FISHER, FISHER_SLOPE, FIXED, LEAST, PULL, SHARE, SLOPE, VALUE, Scratch

# Rows of each cluster's small array. Then come H's Cholesky factor and its inverse. The scalars are h and kappa.
_SCALARS, _STEP, _A, _K = range(4)


@kernel
def evaluate(
    loops: tuple[int, int, int, int], x: Array, offset: Array, prior: Array, columns: Array, roles: Indices, z: Array,
    bounds: Indices, nodes: Array, responses: Array, least: Array, weights: Array, modes: Array, resamples: Indices,
    betas: Array, others: Array, roots: Array, slack: float, terms: Array,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """The sum of weights * F, and its gradients in beta, the `others` and Lambda, for each of `resamples`.

    `loops` has the `rows.addresses`, and the numbers of further predictors and inputs. `x`, `columns` and `z` are
    columns x rows, and `nodes` has rows t and log o + t^2 / 2. `responses`, the `least` values of their l_i, and the
    clusters' `weights` may each be one row for all. `modes` (resamples x clusters x q) holds the starts, and is
    updated. `slack` is 0 or `rows.SLACK`. Each cluster's F at the last point is left in `terms`.
    """
    (address, further, n_others, n_inputs), q, n_clusters, largest = loops, len(z), len(bounds) - 1, 0
    for cluster in range(n_clusters):
        largest = max(largest, bounds[cluster + 1] - bounds[cluster])
    work, scratch = rows.room(min(largest + CHUNK, len(offset)), q, n_others, n_inputs)
    members, ends = np.empty(CHUNK, np.intp), np.zeros(CHUNK + 1, np.intp)
    sources, firsts = np.empty(CHUNK, np.intp), np.zeros(CHUNK + 1, np.intp)  # Of each stretch of neighbouring rows.
    small, slopes = np.empty((CHUNK, _K + 3 * q, max(q, 2))), np.empty((nodes.shape[1], work.shape[1] + CHUNK))
    values, in_beta, in_others = np.zeros(len(resamples)), np.zeros_like(betas), np.zeros_like(others)
    in_root = np.zeros_like(roots)
    for at, row in enumerate(resamples):
        drawn, y, floor = weights[row % len(weights)], responses[row % len(responses)], least[row % len(least)]
        beta, other, in_other, own_modes, cluster = betas[at], others[at], in_others[at], modes[row], 0
        while cluster < n_clusters:
            count, n_stretches = 0, 0
            while cluster < n_clusters and ends[count] < CHUNK:
                source, first = bounds[cluster], ends[count]
                while cluster < n_clusters and ends[count] < CHUNK and drawn[cluster] > 0.0:
                    members[count], ends[count + 1] = cluster, ends[count] + bounds[cluster + 1] - bounds[cluster]
                    count, cluster = count + 1, cluster + 1
                if ends[count] == first:
                    cluster += 1
                    continue
                sources[n_stretches], firsts[n_stretches + 1], n_stretches = source, ends[count], n_stretches + 1
                rows.gather(x, offset, prior, y, floor, beta, source, first, ends[count], work)
                rows.gather_inputs(columns, roles, other, source, first, ends[count], work)
                for a in range(q):
                    for i in range(np.uintp(ends[count] - first)):
                        work[EFFECTS + a, np.uintp(first) + i] = z[a, np.uintp(source) + i]
            run, own = ends[: count + 1], members[:count]
            found = _find_modes(address, roots[at], slack, run, own, own_modes, work, scratch, small)
            _integrate(address, nodes, run, own, own_modes, work, scratch, slopes, small, terms)
            _differentiate(run, own, drawn, own_modes, work, small, terms, in_root[at])
            for k in range(n_stretches):
                rows.add_slopes(x, sources[k], firsts[k], firsts[k + 1], work, SHARE, in_beta[at])
            if n_others:
                first = _further_slopes(
                    further, n_others, nodes, run, own, drawn, own_modes, work, scratch, slopes, small, terms
                )
                for k in range(n_stretches):
                    rows.add_input_slopes(
                        columns, roles, sources[k], firsts[k], firsts[k + 1], work, first, n_others, in_other
                    )
            for c, member in enumerate(own):
                values[at] += drawn[member] * terms[member] if found else np.nan
                for a in range(q):
                    own_modes[member, a] = own_modes[member, a] + small[c, _STEP, a] if found else 0.0
    return values, in_beta, in_others, in_root


@inline_kernel
def _at_modes(ends: Indices, members: Indices, modes: Array, work: Array) -> None:
    q = modes.shape[1]
    for i in range(ends[-1]):
        work[ETA, i] = work[FIXED, i]
    for c, cluster in enumerate(members):
        for a in range(q):
            for i in range(np.uintp(ends[c]), np.uintp(ends[c + 1])):
                work[ETA, i] += modes[cluster, a] * work[EFFECTS + q + a, i]


@inline_kernel
def _at_node(node: float, ends: Indices, c: int, mode: float, work: Array, small: Array) -> float:
    """Move cluster c's predictors to a node of its one effect, which is returned."""
    u = mode + node / small[c, _K + 1, 0]
    for i in range(np.uintp(ends[c]), np.uintp(ends[c + 1])):
        work[ETA, i] = work[FIXED, i] + u * work[EFFECTS + 1, i]
    return u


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
                total += work[kind, i] * work[EFFECTS + q + a, i] * work[EFFECTS + q + b, i]
            for m in range(b):
                total -= small[c, factor + a, m] * small[c, factor + b, m]
            total = 1.0 - total if a == b and total <= 0.0 else total
            small[c, factor + a, b] = math.sqrt(total) if a == b else total / small[c, factor + b, b]


@summing_kernel
def _find_modes(
    address: int, root: Array, slack: float, ends: Indices, members: Indices, modes: Array, work: Array,
    scratch: Scratch, small: Array,
) -> bool:  # fmt: skip
    """Newton's method with step halving. It leaves the rows' terms, h, K's factor and the next step, at the modes."""
    q, n, tolerance = len(root), ends[-1], rows.MODE_TOLERANCE
    for b in range(q):
        for i in range(n):
            work[EFFECTS + q + b, i] = 0.0
        for a in range(b, q):
            for i in range(n):
                work[EFFECTS + q + b, i] += root[a, b] * work[EFFECTS + a, i]
    for c, cluster in enumerate(members):
        small[c, _SCALARS, 0] = np.inf
        for a in range(q):
            small[c, _STEP, a] = modes[cluster, a]
    for step in range(rows.MOST_STEPS):
        _at_modes(ends, members, modes, work)
        rows.compute(address, n, work, scratch, 5, VALUE)
        worst, halved = 0.0, False
        for c, cluster in enumerate(members):
            first, last, h, gain, slope, curve = np.uintp(ends[c]), np.uintp(ends[c + 1]), 0.0, 0.0, 0.0, 1.0
            for i in range(first, last):
                h += work[VALUE, i] - work[LEAST, i]
                slope += work[SLOPE, i] * work[EFFECTS + q, i]
                curve += work[CURVE, i] * work[EFFECTS + q, i] * work[EFFECTS + q, i]
            for a in range(q):
                h += modes[cluster, a] ** 2 / 2
            if not h < small[c, _SCALARS, 0] + tol.SAME_VALUE:
                if step >= rows.MOST_RETREATS and small[c, _SCALARS, 0] == np.inf:
                    if step >= 2 * rows.MOST_RETREATS:
                        return False
                    for a in range(q):
                        total, size = 0.0, tol.TINY
                        for i in range(first, last):
                            total, size = total + work[EFFECTS + q + a, i], size + abs(work[EFFECTS + q + a, i])
                        small[c, _STEP, a] = -total / size * 2.0 ** (step - rows.MOST_RETREATS)
                for a in range(q):
                    modes[cluster, a] -= small[c, _STEP, a]
                    small[c, _STEP, a] /= 2
                halved = True
                continue
            small[c, _SCALARS, 0] = h
            if q == 1:
                slope, curve = slope + modes[cluster, 0], curve if curve > 0.0 else 1.0 - curve
                small[c, _A, 0], small[c, _STEP, 0], small[c, _K, 0] = slope, -slope / curve, math.sqrt(curve)
                worst = worst if slope * slope / curve < worst else slope * slope / curve
                continue
            for a in range(q):
                slope = modes[cluster, a]
                for i in range(first, last):
                    slope += work[SLOPE, i] * work[EFFECTS + q + a, i]
                small[c, _A, a], small[c, _STEP, a] = slope, -slope
            _factorise(work, CURVE, ends[c], ends[c + 1], small, c, _K, q)
            _solve(small, c, _K, _STEP, q)
            for a in range(q):
                gain -= small[c, _A, a] * small[c, _STEP, a]
            worst = worst if gain < worst else gain
        if worst < tolerance and not halved:
            return True
        tolerance = rows.loosened(tolerance, slack * worst)
        for c, cluster in enumerate(members):
            for a in range(q):
                modes[cluster, a] += small[c, _STEP, a]
    return False


@summing_kernel
def _integrate(
    address: int, nodes: Array, ends: Indices, members: Indices, modes: Array, work: Array, scratch: Scratch,
    slopes: Array, small: Array, terms: Array,
) -> None:  # fmt: skip
    """Find F, H^-1, kappa and sum p h'; and for each row sum p l' (`SHARE`) and sum p l' (u - m) (`PULL`)."""
    q, n, n_nodes = modes.shape[1], ends[-1], nodes.shape[1]
    for c, cluster in enumerate(members):
        if q == 1:
            curve = 1.0
            for i in range(np.uintp(ends[c]), np.uintp(ends[c + 1])):
                curve += work[FISHER, i] * work[EFFECTS + 1, i] * work[EFFECTS + 1, i]
            small[c, _K + 1, 0] = math.sqrt(curve if curve > 0.0 else 1.0 - curve)
        else:
            _factorise(work, FISHER, ends[c], ends[c + 1], small, c, _K + q, q)
        terms[cluster], small[c, _SCALARS, 1] = small[c, _SCALARS, 0], 1.0
        for a in range(q):  # With half of the last step's promise, which `_differentiate` takes off in full.
            terms[cluster] += (
                vector_log(small[c, _K + q + a, a]) - (n_nodes == 1) * small[c, _A, a] * small[c, _STEP, a] / 2
            )
            for b in range(q):
                small[c, _K + 2 * q + a, b] = 1.0 if a == b else 0.0
            _solve(small, c, _K + q, _K + 2 * q + a, q)
    for k in range(n_nodes if n_nodes > 1 else 0):  # There is one effect. Each cluster's p goes after the rows' l'.
        for c, cluster in enumerate(members):
            u = _at_node(nodes[0, k], ends, c, modes[cluster, 0], work, small)
            slopes[k, n + c] = nodes[1, k] - u * u / 2 + small[c, _SCALARS, 0]
        rows.compute(address, n, work, scratch, 2, PULL)
        for c in range(len(members)):
            exponent = slopes[k, n + c]
            for i in range(np.uintp(ends[c]), np.uintp(ends[c + 1])):
                exponent -= work[PULL, i] - work[LEAST, i]
                slopes[k, i] = work[SHARE, i]
            slopes[k, n + c] = vector_exp(exponent)
    for i in range(n):
        work[PULL, i], work[SHARE, i] = 0.0, work[SLOPE, i] if n_nodes == 1 else 0.0
    for c in range(len(members) if n_nodes > 1 else 0):
        first, last, total = np.uintp(ends[c]), np.uintp(ends[c + 1]), 0.0
        for k in range(n_nodes):
            total += slopes[k, n + c]
        terms[members[c]] -= vector_log(total)
        small[c, _A, 0] = 0.0
        for k in range(n_nodes):
            slopes[k, n + c] /= total
            share, shift = slopes[k, n + c], nodes[0, k] / small[c, _K + 1, 0]
            slope = modes[members[c], 0] + shift
            for i in range(first, last):
                slope += slopes[k, i] * work[EFFECTS + 1, i]
                work[SHARE, i] += share * slopes[k, i]
                work[PULL, i] += share * shift * slopes[k, i]
            small[c, _A, 0] += share * slope
            small[c, _SCALARS, 1] -= share * shift * slope


@summing_kernel
def _differentiate(
    ends: Indices, members: Indices, weights: Array, modes: Array, work: Array, small: Array, terms: Array,
    in_root: Array,
) -> None:  # fmt: skip
    """Add each cluster's weighted gradient in Lambda, and correct its F for the last step to the mode.

    It leaves each row's weighted slope in its first predictor in `SHARE`.
    """
    q = modes.shape[1]
    s, inverse, e = EFFECTS + q, _K + 2 * q, ETA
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
        for a in range(q):
            for b in range(a + 1):
                total, mode, pull = 0.0, modes[cluster, b], small[c, _A, b]
                for i in range(first, last):
                    direct = (work[e, i] + work[SHARE, i]) * mode + work[PULL, i] - work[SLOPE, i] * pull
                    total += work[EFFECTS + a, i] * direct
                for m in range(q):
                    entry = kappa * small[c, inverse + b, m]
                    for i in range(first, last):
                        total += entry * work[EFFECTS + a, i] * work[FISHER, i] * work[s + m, i]
                in_root[a, b] += weights[cluster] * total
        for i in range(first, last):
            work[SHARE, i] = weights[cluster] * (work[SHARE, i] + work[e, i])


@summing_kernel
def _further_slopes(
    address: int, n_others: int, nodes: Array, ends: Indices, members: Indices, weights: Array, modes: Array,
    work: Array, scratch: Scratch, slopes: Array, small: Array, terms: Array,
) -> int:  # fmt: skip
    """Add the rest of l to each cluster's F, and find each row's weighted dF/dv. Returns where that is in `work`."""
    q, n, n_nodes = modes.shape[1], ends[-1], nodes.shape[1]
    s, rest = EFFECTS + q, EFFECTS + 2 * q
    out = rest + 1 + 3 * n_others
    for k in range(n_nodes if n_nodes > 1 else 0):
        for c, cluster in enumerate(members):
            _at_node(nodes[0, k], ends, c, modes[cluster, 0], work, small)
        rows.compute(address, n, work, scratch, 1 + n_others, rest)
        for j in range(n_others):
            for c in range(len(members)):
                for i in range(np.uintp(ends[c]), np.uintp(ends[c + 1])):
                    work[out + j, i] = slopes[k, n + c] * work[rest + 1 + j, i] + (work[out + j, i] if k else 0.0)
    _at_modes(ends, members, modes, work)
    rows.compute(address, n, work, scratch, 1 + 3 * n_others, rest)
    for c, cluster in enumerate(members):
        first, last, total = np.uintp(ends[c]), np.uintp(ends[c + 1]), 0.0
        for i in range(first, last):
            total += work[rest, i]
            work[PULL, i], work[SHARE, i], work[ETA, i] = 0.0, 0.0, weights[cluster]
        terms[cluster] += total
        for a in range(q):
            for i in range(first, last):
                work[PULL, i] += small[c, _A, a] * work[s + a, i]
            for b in range(q):
                entry = small[c, _SCALARS, 1] * small[c, _K + 2 * q + a, b] / 2
                for i in range(first, last):
                    work[SHARE, i] += entry * work[s + a, i] * work[s + b, i]
    for j in range(n_others):
        direct, slope, fisher = out + j if n_nodes > 1 else rest + 1 + j, rest + 1 + n_others + j, out - n_others + j
        for i in range(n):
            through = work[fisher, i] * work[SHARE, i] - work[slope, i] * work[PULL, i]
            work[out + j, i] = work[ETA, i] * (work[direct, i] + through)
    return out
