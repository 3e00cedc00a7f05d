"""A linear mixed model's deviance at one Psi from a blocked Cholesky factor, and what extends it to any other Psi.

The response y has p fixed effects with the design X, and m random effects with the design Z. Psi = Lambda Lambda' is
the random effects' covariance over sigma^2. With V = I + Z Psi Z', and P the V^-1 that also projects off X, the
residual sum of squares is Q = y'Py. A change E in Psi changes Q by -s'Es + s'E Z'PZ E s, for the *scores* s = Z'Py. It
changes log det V by the sum over levels of tr(GE), where the *information* G is the level's own block of Z'V^-1 Z, or
for REML of Z'PZ. All follow from A = I + Lambda'Z'Z Lambda = LL':

    Z'V^-1 Z = Lambda^-T (I - A^-1) Lambda^-1,    Z'V^-1 [X y] = Lambda^-T A^-1 Lambda'Z'[X y].

C is [X y]'V^-1 [X y], and its Cholesky factor is called `c_root`. The *loadings* are B' for B = Z'V^-1 X C_xx^-T/2, so
that Z'PZ = Z'V^-1 Z - BB'. A cluster's weight w enters as the root of w on its rows of Z'[X y], and so on its scores.

The random effects have two orders. As *columns* of L they are in the order of elimination, with each level's effects
side by side. Scores and loadings go by factor, then effect, then level. A *slot* is a row of Psi. For column j,
`nodes.slots[j]` is its slot, and `nodes.rest[j]` counts its level's columns from j on. As a matrix E or F, one of Psi's
free entries has a 1 in its place and in the mirror image.

`at(x, i)` points to entry i of the flattened x. On such pointers, `add(y, c, x, n)` adds c x[:n] to y[:n], `assign`
overwrites it instead, and `inner` is an inner product. A *pulse* is the array by which another thread stops a kernel.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...core.interrupts import STOP
from ...kernels.batches import row_for, row_number
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import cholesky, fill, vector_log
from ...kernels.pointers import LOWER, PLAIN, TRANSPOSED, add, assign, at, fortran, inner
from ..mixed.cholesky import assemble, factorise, invert, solve
from ..mixed.supernodes import Supernodes
from .levels import n_slots
from .profile import Criterion, Profiles, profile
from .resamples import Resamples
from .roots import COLUMN, ROW, symmetric

_RIDGE = 1e-10
"""The amount that is added to Psi's diagonal, so that Lambda has an inverse. It is made to grow with the root of the
largest variance, since beside a large one G may be small."""


class System(NamedTuple):
    """What does not change from one resample to the next."""

    nodes: Supernodes
    """The description of how the Cholesky factor L is stored."""
    products: Array
    """The cross-products Z'Z, stored as L is."""
    zx: Array
    """The cross-products Z'X, with a row for each column of L."""
    clusters: Indices
    """The cluster of each column of L."""
    order: Indices
    """The columns of L by factor, then effect, then level."""
    shapes: Indices
    """A row for each factor: its number of effects, and of levels."""
    entries: Indices
    """The row and column of each of Psi's k free entries, factor by factor."""
    criterion: Criterion


class Factorisation(NamedTuple):
    """The Cholesky factors at one Psi."""

    root: Array
    """The Cholesky factor Lambda of Psi."""
    inverse_root: Array
    values: Array
    """The entries of L, with reciprocals on the diagonal. `invert` overwrites them with those of A^-1."""


class Evaluations(NamedTuple):
    """What `evaluate` works on, with a row for each evaluation."""

    psi: Array
    """The free entries of Psi, to which `evaluate` adds the ridge."""
    profiles: Profiles
    has_derivatives: bool
    """Whether the loadings, scores, information and tables are wanted. No room is made for them otherwise."""
    loadings: Array
    """The loadings B', as evaluations x p x m."""
    scores: Array
    """The scores s, as evaluations x m."""
    information: Array
    """The average information times sigma^2, which is s'E Z'PZ F s for each pair E, F of Psi's free entries."""
    tables: Array
    """Every level's information and score, [G s], laid out as `levels` describes."""


class _MovedScores(NamedTuple):
    """The products with E s, for each of n resamples' scores s and each of Psi's k free entries E."""

    moves: Array
    """The vectors Lambda^-1 E s, with a row for each column of L, and n k columns."""
    along_fixed: Array
    """The vectors B'E s, as n x k x p."""


@kernel
def evaluate(system: System, resamples: Resamples, rows: Indices, out: Evaluations, pulse: Indices) -> None:
    """Evaluate each of these `rows` of the resamples at its own row of `out.psi`, and fill in the rest of `out`.

    A row is left as it was if rounding makes A indefinite. So are all the remaining ones if the `pulse` says to stop.
    """
    values = np.empty_like(system.products)
    scratch = np.empty(system.nodes.room)
    for i in range(len(rows)):
        if pulse[STOP]:
            return
        root, inverse_root = ridged_root(system.entries, out.psi[i], needs_inverse=out.has_derivatives)
        if not factorise_at(system, root, values, scratch, pulse):
            continue
        factorisation = Factorisation(root, inverse_root, values)
        solved = project(system, resamples, rows[i : i + 1], factorisation, out.profiles, i)
        if not out.has_derivatives:
            continue
        loadings = out.loadings[i]
        scores = out.scores[i : i + 1]
        write_scores(system, factorisation, solved, out.profiles.c_roots[i : i + 1], loadings, scores)
        write_information(system, factorisation, loadings, scores, out.information[i : i + 1])
        invert(system.nodes, values, scratch, pulse)
        weights = row_for(resamples.weights, rows[i])
        _write_table(system, factorisation, loadings, out.scores[i], weights, out.tables[i])


@kernel
def factorise_at(system: System, root: Array, values: Array, scratch: Array, pulse: Indices) -> bool:
    """Write L at this Lambda to `values`. Return False if rounding has left A indefinite, or at a stop."""
    assemble(system.nodes, system.products, root, values)
    return factorise(system.nodes, values, scratch, pulse)


@kernel
def ridged_root(entries: Indices, psi: Array, needs_inverse: bool) -> tuple[Array, Array]:
    """Raise the variances among the free entries `psi` a little, in place, and return Lambda and its inverse.

    Each variance rises by its rounding error. The ridge is added too if `needs_inverse`, and otherwise the inverse may
    not be finite.
    """
    ridge = 0.0
    if needs_inverse:
        largest = 0.0
        for e in range(len(psi)):
            largest = max(largest, psi[e])
        ridge = _RIDGE * math.sqrt(1.0 + largest)
    for e in range(len(psi)):
        if entries[e, ROW] == entries[e, COLUMN]:
            psi[e] += tol.ROUNDING * psi[e] + ridge

    q = n_slots(entries)
    root, _ = cholesky(symmetric(psi, entries, q), 0.0)
    inverse = np.zeros((q, q))
    for a in range(q):  # Forward substitution.
        inverse[a, a] = 1.0 / root[a, a]
        for b in range(a):
            for c in range(b, a):
                inverse[a, b] -= root[a, c] * inverse[c, b] * inverse[a, a]
    return root, inverse


@summing_kernel
def project(
    system: System, resamples: Resamples, rows: Indices, factorisation: Factorisation, out: Profiles, first_place: int
) -> Array:
    """Profile n `rows` of the resamples that share their weights and their Psi, into `out` from `first_place` on.

    Return L^-1 Lambda'Z'[X Y], which is m x (p + n), where Y has those resamples' responses as its columns.
    """
    root = factorisation.root
    values = factorisation.values
    nodes = system.nodes
    m, p = system.zx.shape
    width = p + len(rows)
    weights = row_for(resamples.weights, rows[0])
    zy_rows = np.empty(len(rows), np.intp)
    for i in range(len(rows)):
        zy_rows[i] = row_number(len(resamples.zy), rows[i])

    log_det = 0.0
    solved = np.zeros((m, width))
    for j in range(m):
        weight = weights[system.clusters[j]]
        log_det -= 2.0 * weight * vector_log(values[nodes.diagonals[j]])  # The diagonal holds reciprocals.
        for shift in range(nodes.rest[j]):  # Lambda' gives each effect a part of the later ones at its level.
            multiple = root[nodes.slots[j] + shift, nodes.slots[j]] * math.sqrt(weight)
            add(at(solved, j * width), multiple, at(system.zx, (j + shift) * p), p)
            for i in range(len(rows)):
                solved[j, p + i] += multiple * resamples.zy[zy_rows[i], j + shift]
    solve(nodes, values, solved, transposed=False)

    # C = [X y]'[X y] - explained, where explained = solved' solved. BLAS stores by columns, so what it calls the lower
    # triangle of that is the upper one here.
    explained = np.empty((width, width))
    fortran("dsyrk", (LOWER, PLAIN, width, m, 1.0, at(solved, 0), width, 0.0, at(explained, 0), width))
    totals = resamples.totals
    for i, row in enumerate(rows):
        c = totals.products[row].copy()
        for a in range(p):
            for b in range(a + 1):
                c[a, b] -= explained[b, a]
            c[p, a] -= explained[a, p + i]
        c[p, p] -= explained[p + i, p + i]
        profile(log_det, c, totals.absent[row], totals.n_obs[row], system.criterion, out, first_place + i)
    return solved


@summing_kernel
def write_scores(
    system: System, factorisation: Factorisation, solved: Array, c_roots: Array, loadings: Array, scores: Array
) -> None:
    """Write the p x m `loadings`, and the n x m `scores` of the n resamples that `project` has profiled.

    `solved` is what it returned, and is overwritten. `c_roots` are those resamples' Cholesky factors of C. With
    c_root = [[K, 0], [t', *]], the loadings are B' = K^-1 X'V^-1 Z, and the scores are s = Z'V^-1 y - B t.
    """
    inverse_root = factorisation.inverse_root
    nodes = system.nodes
    m, p = system.zx.shape
    solve(nodes, factorisation.values, solved, transposed=True)
    for place in range(m):  # Lambda^-T makes that Z'V^-1 [X Y].
        j = system.order[place]
        slot = nodes.slots[j]
        for a in range(solved.shape[1]):
            total = 0.0
            for shift in range(nodes.rest[j]):
                total += inverse_root[slot + shift, slot] * solved[j + shift, a]
            if a < p:
                loadings[a, place] = total
            else:
                scores[a - p, place] = total

    shared_root = c_roots[0]  # The resamples differ only in the response's row.
    for a in range(p):
        for b in range(a):
            add(at(loadings, a * m), -shared_root[a, b], at(loadings, b * m), m)
        is_present = shared_root[a, a] > 0.0  # A fixed effect that the resamples lack gets loadings of 0.
        reciprocal = 1.0 / shared_root[a, a] if is_present else 0.0
        for place in range(m):
            loadings[a, place] *= reciprocal
    for i in range(len(scores)):
        for b in range(p):
            add(at(scores, i * m), -c_roots[i, p, b], at(loadings, b * m), m)


@summing_kernel
def write_information(system: System, factorisation: Factorisation, loadings: Array, scores: Array, out: Array) -> None:
    """Write s'E Z'PZ F s to the n x k x k `out`, for each row s of `scores` and each pair of Psi's free entries.

    With u_E = Lambda^-1 E s, that is u_E'u_F - (L^-1 u_E)'(L^-1 u_F) - (B'E s)'(B'F s).
    """
    m, p = system.zx.shape
    n, k, _ = out.shape
    width = n * k
    moved = _moved_scores(system, factorisation.inverse_root, loadings, scores)
    moves = moved.moves
    along_fixed = moved.along_fixed
    for i in range(n):  # out[i] = block' block, where the block is resample i's k columns of the moves u_E.
        block = at(moves, i * k)
        fortran("dgemm", (PLAIN, TRANSPOSED, k, k, m, 1.0, block, width, block, width, 0.0, at(out, i * k * k), k))
    solve(system.nodes, factorisation.values, moves, transposed=False)
    for i in range(n):  # out[i] -= block' block, where the block has become L^-1 u_E.
        block = at(moves, i * k)
        fortran("dgemm", (PLAIN, TRANSPOSED, k, k, m, -1.0, block, width, block, width, 1.0, at(out, i * k * k), k))
    for i in range(n):
        for e in range(k):
            for f in range(k):
                out[i, e, f] -= inner(at(along_fixed, (i * k + e) * p), at(along_fixed, (i * k + f) * p), p)


@summing_kernel
def _moved_scores(system: System, inverse_root: Array, loadings: Array, scores: Array) -> _MovedScores:
    """Return Lambda^-1 E s and B'E s, for each of the n rows s of `scores` and each of Psi's k free entries E."""
    entries = system.entries
    m, p = system.zx.shape
    k = len(entries)
    width = len(scores) * k
    moves = np.zeros((m, width))
    along_fixed = np.zeros((len(scores), k, p))
    first_slot = 0
    first_effect = 0
    e = 0
    for q, n_levels in system.shapes:
        columns = at(system.order, first_effect)  # The column of each level's first effect.
        while e < k and entries[e, ROW] < first_slot + q:
            # E copies the score of one effect to another. A covariance does so both ways.
            row_effect = entries[e, ROW] - first_slot
            column_effect = entries[e, COLUMN] - first_slot
            n_ways = 1 if row_effect == column_effect else 2
            for way in range(n_ways):
                target = row_effect if way == 0 else column_effect
                source = column_effect if way == 0 else row_effect
                for i in range(len(scores)):
                    copied = at(scores, i * m + first_effect + source * n_levels)
                    for fixed in range(p):
                        loading = at(loadings, fixed * m + first_effect + target * n_levels)
                        along_fixed[i, e, fixed] += inner(copied, loading, n_levels)
                    for a in range(target, q):  # Lambda^-1 passes the copy on to the level's later effects.
                        multiple = inverse_root[first_slot + a, first_slot + target]
                        move = at(moves, a * width + i * k + e)
                        if multiple != 0.0:
                            for level in range(n_levels):
                                move[columns[level] * width] += multiple * copied[level]
            e += 1
        first_slot += q
        first_effect += q * n_levels
    return _MovedScores(moves, along_fixed)


@summing_kernel
def _write_table(
    system: System, inverted: Factorisation, loadings: Array, scores: Array, weights: Array, table: Array
) -> None:
    """Write one resample's [G s] to `table`: for each factor in turn, effects x (effects + 1) x levels.

    The values of `inverted` are those of A^-1. The `weights` are the clusters'.
    """
    m, p = system.zx.shape
    fill(table, 0.0)
    first_slot = 0
    first_effect = 0
    first_cell = 0
    for q, n in system.shapes:
        columns = system.order[first_effect : first_effect + n]
        _add_information(system.nodes.diagonals, inverted, columns, first_slot, q, table[first_cell:])
        reciprocal_weights = np.empty(n)  # G is that of one copy, but each loading carries the root of the weight.
        for level in range(n):
            weight = weights[system.clusters[columns[level]]]
            reciprocal_weights[level] = 1.0 / weight if weight != 0.0 else 0.0
        for a in range(q):
            row = at(table, first_cell + a * (q + 1) * n)
            assign(at(row, q * n), 1.0, at(scores, first_effect + a * n), n)  # Column q is the score.
            for b in range(a, q):
                cell = at(row, b * n)
                if system.criterion.reml:  # Take BB' from Z'V^-1 Z.
                    for fixed in range(p):
                        loading = at(loadings, fixed * m + first_effect)
                        for level in range(n):
                            cell[level] -= reciprocal_weights[level] * loading[a * n + level] * loading[b * n + level]
                if a != b:  # G is symmetric.
                    assign(at(table, first_cell + (b * (q + 1) + a) * n), 1.0, cell, n)
        first_slot += q
        first_effect += q * n
        first_cell += q * (q + 1) * n


@summing_kernel
def _add_information(
    diagonals: Indices, inverted: Factorisation, columns: Indices, first_slot: int, q: int, cells: Array
) -> None:
    """Add the upper triangle of each level's block of Lambda^-T (I - A^-1) Lambda^-1 to one factor's `cells`.

    `columns` has the column of each level's first effect, and `diagonals` says where A^-1 has each diagonal entry. The
    entries below that follow it in the store.
    """
    inverse_root = inverted.inverse_root
    a_inverse = inverted.values
    n = len(columns)
    complement = np.empty(n)  # Entry (d, c) of each level's block of I - A^-1.
    for c in range(q):
        for d in range(c, q):
            identity = 1.0 if c == d else 0.0
            for level in range(n):
                complement[level] = identity - a_inverse[diagonals[columns[level] + c] + d - c]
            row_c = at(inverse_root, (first_slot + c) * len(inverse_root) + first_slot)
            row_d = at(inverse_root, (first_slot + d) * len(inverse_root) + first_slot)
            for a in range(q):
                for b in range(a, q):
                    multiple = row_c[a] * row_d[b]
                    if c != d:  # Entry (c, d) is the same.
                        multiple += row_d[a] * row_c[b]
                    if multiple != 0.0:
                        add(at(cells, (a * (q + 1) + b) * n), multiple, at(complement, 0), n)
