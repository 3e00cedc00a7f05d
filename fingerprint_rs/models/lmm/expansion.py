"""The deviance at one Psi from the blocked Cholesky factor, and all that `levels` needs to extend it to any other.

With V = I + Z Psi Z' and P the V^-1 that also projects off X, the residual sum of squares is Q = y'Py. A change E in
Psi changes Q by -s'Es + s'E Z'PZ E s, for the *scores* s = Z'Py. It changes log det V by the sum over levels of tr(G
E), where G is the level's own block of Z'V^-1 Z, or for REML of Z'PZ. All follow from A = I + Lambda'Z'Z Lambda:

    Z'V^-1 Z = Lambda^-T (I - A^-1) Lambda^-1,    Z'V^-1 [X y] = Lambda^-T A^-1 Lambda'Z'[X y].

A cluster's weight w enters as the root of w on its rows of Z'[X y], and so on its scores.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import cholesky, copy, fill, vector_log
from ...kernels.pointers import LOWER, PLAIN, TRANSPOSED, add, assign, at, fortran, inner
from ..mixed.cholesky import assemble, factorise, invert, solve
from ..mixed.supernodes import Supernodes
from .profile import profile
from .roots import symmetric

# Added to Psi's diagonal, so that Lambda has an inverse. It grows with the root of the largest variance, since beside a
# large one G may be small.
_RIDGE = 1e-10


class System(NamedTuple):
    """What does not change from one resample to the next."""

    nodes: Supernodes
    products: Array
    """Z'Z."""
    fixed: Array
    """Z'X, by the columns of the factor."""
    clusters: Indices
    """Each column's."""
    order: Indices
    """The columns by factor, then effect, then level. Scores and weights are in this order."""
    shapes: Indices
    """Each factor's number of effects and of levels."""
    entries: Indices
    basis: Array
    reml: bool


class Resamples(NamedTuple):
    """The first two may have one row for all."""

    weights: Array
    """Of the clusters."""
    zy: Array
    totals: Array
    """[X y]'[X y]."""
    n_obs: Array
    absent: Mask


@kernel
def evaluate(
    system: System, resamples: Resamples, rows: Indices, psi: Array, results: Array, factors: Array, scores: Array,
    information: Array, tables: Array, pulse: Indices,
) -> None:  # fmt: skip
    """For each of `rows` at its own `psi`, to which the ridge is added: what `profile` writes and returns.

    If they have room, the last three get what `score` and `level_table` write.
    """
    values, scratch = np.empty_like(system.products), np.empty(system.nodes.room)
    for i in range(len(rows)):
        if pulse[0]:
            return
        root, inverse = ridged_root(system, psi[i], len(scores) > 0)
        if not factor_at(system, root, values, scratch, pulse):
            continue
        x = project(system, resamples, rows[i : i + 1], values, root, results[i : i + 1], factors[i : i + 1])
        if len(scores):
            score(system, values, inverse, x, factors[i : i + 1], scores[i], information[i : i + 1])
            invert(system.nodes, values, scratch, pulse)
            weights = resamples.weights[rows[i] % len(resamples.weights)]
            level_table(system, values, inverse, scores[i], weights, tables[i])


@kernel
def factor_at(system: System, root: Array, values: Array, scratch: Array, pulse: Indices) -> bool:
    assemble(system.nodes, system.products, root, values)
    return factorise(system.nodes, values, scratch, pulse)


@kernel
def ridged_root(system: System, psi: Array, invertible: bool) -> tuple[Array, Array]:
    """Add the ridge to these free entries of Psi. Returns Lambda, and its inverse if it is to have one."""
    entries, q, largest = system.entries, system.entries[-1, 0] + 1, 0.0
    for e in range(len(psi)):
        largest = max(largest, psi[e])
    for e in range(len(psi)):
        if entries[e, 0] == entries[e, 1]:
            psi[e] += tol.ROUNDING * psi[e] + _RIDGE * math.sqrt(1.0 + largest) * invertible
    root, inverse = cholesky(symmetric(psi, entries, q), 0.0)[0], np.zeros((q, q))
    for a in range(q):
        inverse[a, a] = 1.0 / root[a, a]
        for b in range(a):
            for c in range(b, a):
                inverse[a, b] -= root[a, c] * inverse[c, b] * inverse[a, a]
    return root, inverse


@summing_kernel
def project(
    system: System, resamples: Resamples, rows: Indices, values: Array, root: Array, results: Array, factors: Array
) -> Array:
    """Profile some resamples that share their weights and the factor. Returns L^-1 Lambda'Z'[X Y]."""
    (m, p), n, nodes = system.fixed.shape, len(rows), system.nodes
    weights, x, log_det = resamples.weights[rows[0] % len(resamples.weights)], np.zeros((m, p + n)), 0.0
    sources = np.empty(n, np.intp)
    for i in range(n):
        sources[i] = rows[i] % len(resamples.zy)
    for j in range(m):
        weight, slot = weights[system.clusters[j]], nodes.slots[j]
        log_det -= 2.0 * weight * vector_log(values[nodes.diagonals[j]])
        for shift in range(nodes.rest[j]):
            factor = root[slot + shift, slot] * math.sqrt(weight)
            add(at(x, j * (p + n)), factor, at(system.fixed, (j + shift) * p), p)
            for i in range(n):
                x[j, p + i] += factor * resamples.zy[sources[i], j + shift]
    solve(nodes, values, x, False)
    sums, lanes = np.empty((p + n, p + n)), p + n
    fortran("dsyrk", (LOWER, PLAIN, lanes, m, 1.0, at(x, 0), lanes, 0.0, at(sums, 0), lanes))
    for i, row in enumerate(rows):
        c = resamples.totals[row].copy()
        for a in range(p + 1):
            for b in range(a + 1):
                c[a, b] -= sums[b if b < p else p + i, a if a < p else p + i]
        lower = profile(log_det, c, resamples.absent[row], resamples.n_obs[row], system.basis, system.reml, results[i])
        copy(lower, factors[i])
    return x


@summing_kernel
def score(
    system: System, values: Array, inverse: Array, x: Array, factors: Array, scores: Array, information: Array
) -> None:
    """From what `project` gave, write the rows of `scores`: B' for B = Z'V^-1 X C_xx^-T/2, then each resample's s.

    `information` gets s'E Z'PZ F s, for each pair of Psi's free entries.
    """
    nodes, entries, (m, p), (n, k, _) = system.nodes, system.entries, system.fixed.shape, information.shape
    solve(nodes, values, x, True)
    for place in range(m):
        j = system.order[place]
        for a in range(p + n):
            total = 0.0
            for shift in range(nodes.rest[j]):
                total += inverse[nodes.slots[j] + shift, nodes.slots[j]] * x[j + shift, a]
            scores[a, place] = total
    for a in range(p + n):
        row = factors[max(a - p, 0), min(a, p)]
        for b in range(min(a, p)):
            add(at(scores, a * m), -row[b], at(scores, b * m), m)
        for place in range(m if a < p else 0):
            scores[a, place] *= 1.0 / row[a] if row[a] > 0.0 else 0.0

    moves, along, lanes = np.zeros((m, n * k)), np.zeros((n, k, p)), n * k  # Lambda^-1 E s, and B'E s.
    first, slot, e = 0, 0, 0
    for q, levels in system.shapes:
        columns = at(system.order, first)
        while e < k and entries[e, 0] < slot + q:
            for turn in range(1 if entries[e, 0] == entries[e, 1] else 2):
                to, source = entries[e, turn] - slot, entries[e, 1 - turn] - slot
                for i in range(n):
                    own = at(scores, (p + i) * m + first + source * levels)
                    for a in range(p):
                        along[i, e, a] += inner(own, at(scores, a * m + first + to * levels), levels)
                    for a in range(to, q):
                        out, factor = at(moves, a * lanes + i * k + e), inverse[slot + a, slot + to]
                        for level in range(levels if factor else 0):
                            out[columns[level] * lanes] += factor * own[level]
            e += 1
        first, slot = first + q * levels, slot + q
    for solved in range(2):
        if solved:
            solve(nodes, values, moves, False)
        for i in range(n):
            sign, block, out = 1.0 - 2.0 * solved, at(moves, i * k), at(information, i * k * k)
            fortran("dgemm", (PLAIN, TRANSPOSED, k, k, m, sign, block, lanes, block, lanes, 1.0 * solved, out, k))
    for i in range(n):
        for e in range(k):
            for f in range(k):
                information[i, e, f] -= inner(at(along, (i * k + e) * p), at(along, (i * k + f) * p), p)


@summing_kernel
def level_table(system: System, values: Array, inverse: Array, scores: Array, weights: Array, table: Array) -> None:
    """From A^-1, and B and s as `score` gave them, write [G s]: for each factor, effects x (effects + 1) x levels."""
    (m, p), first, slot, offset = system.fixed.shape, 0, 0, 0
    fill(table, 0.0)
    for q, n in system.shapes:
        columns, rest = at(system.order, first), np.empty(n)
        for c in range(q):
            for d in range(c, q):
                for level in range(n):
                    rest[level] = (c == d) - values[system.nodes.diagonals[columns[level] + c] + d - c]
                for a in range(q):
                    for b in range(a, q):
                        factor = inverse[slot + c, slot + a] * inverse[slot + d, slot + b]
                        factor += inverse[slot + d, slot + a] * inverse[slot + c, slot + b] * (c != d)
                        add(at(table, offset + (a * (q + 1) + b) * n), factor, at(rest, 0), n if factor else 0)
        for level in range(n):
            weight = weights[system.clusters[columns[level]]]
            rest[level] = 1.0 / weight if weight else 0.0
        for a in range(q):
            row = at(table, offset + a * (q + 1) * n)
            assign(at(row, q * n), 1.0, at(scores, p * m + first + a * n), n)
            for b in range(a, q):
                for fixed in range(p if system.reml else 0):
                    own = at(scores, fixed * m + first)
                    for level in range(n):
                        row[b * n + level] -= rest[level] * own[a * n + level] * own[b * n + level]
                assign(at(table, offset + (b * (q + 1) + a) * n), 1.0, at(row, b * n), n * (a != b))
        first, slot, offset = first + q * n, slot + q, offset + q * (q + 1) * n
