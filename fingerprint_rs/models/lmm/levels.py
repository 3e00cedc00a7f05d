"""Kernels on the table of each level's information and score, in a linear mixed model with any grouping factors.

Psi is the covariance of one level's random effects from every factor, over sigma^2. At one Psi, a level with q effects
has a q x q *information* G and a *score* s, which `blocked_kernels` defines, and a weight w. A change E in Psi changes
log det V by about sum w tr(GE), and the residual sum of squares by about -sum s'Es. The sums are over the levels, and
sigma^2 V is the covariance of the response.

Write G = R'R and s = R'U. If a level were a cluster of its own, then after the change E, with M = I + R E R', it would
have the information R'M^-1 R and the score R'M^-1 U. `approximation` is built on that.

- `shapes` has a row (q, n) for each factor: its number of effects, and of levels.
- A *table* is a vector. For each factor in turn it holds [G s], as q x (q + 1) x n *cells*.
- Other vectors over the random effects, such as the `weights`, go by factor, then effect, then level.
- `entries` is k x 2, and holds the row and column of each of Psi's free entries, factor by factor. A *slot* is a row of
  Psi. As a matrix E or F, an entry has a 1 in its place and in the mirror image.
- `at(x, i)` points to entry i of the flattened x, and `inner(x, y, n)` is the inner product of n entries from there on.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...kernels.batches import row_for
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import copy, fill, vector_sum
from ...kernels.pointers import Pointer, at, inner
from .deviance import chunk_products, whiten
from .profile import fixed_effects
from .roots import COLUMN, ROW, symmetric

_NO_INFORMATION = 1e-9
"""A pivot of G that is no more than this share of its diagonal entry is only rounding error."""


class LevelSums(NamedTuple):
    """Sums over the levels, for each free entry E of Psi or each pair E, F. A first axis may run over tables."""

    traces: Array
    """The gradient of log det V, which is sum w tr(GE)."""
    squares: Array
    """Minus the gradient of the residual sum of squares, which is sum s'Es."""
    fisher: Array
    """The levels' Fisher information, which is sum w tr(GEGF)."""
    average: Array
    """The levels' average information times sigma^2, which is sum s'EGFs."""


@kernel
def n_slots(entries: Indices) -> int:
    """Return the number of rows of Psi, each of which has a free entry."""
    last_slot = 0
    for e in range(len(entries)):
        last_slot = max(last_slot, entries[e, ROW])
    return last_slot + 1


@kernel
def level_counts(shapes: Indices, entries: Indices, weights: Array) -> Array:
    """Return, for each free entry of Psi, the sum of the weights of its factor's levels."""
    counts = np.empty(len(entries))
    first_slot = 0
    first_effect = 0
    for q, n in shapes:
        total = vector_sum(weights[first_effect : first_effect + n])
        for e in range(len(entries)):
            if first_slot <= entries[e, ROW] < first_slot + q:
                counts[e] = total
        first_slot += q
        first_effect += q * n
    return counts


@summing_kernel
def factorise_levels(shapes: Indices, table: Array, roots: Array) -> float:
    """From the table [G s], write [R U] to `roots` in the same layout, and return sum U'U.

    This is Cholesky's method, for all of a factor's levels at once. A row of [R U] is zero if its pivot vanishes.
    """
    copy(table, roots)
    first_cell = 0
    squares = 0.0
    for q, n in shapes:
        row_size = (q + 1) * n
        for a in range(q):
            row = at(roots, first_cell + a * row_size)
            diagonal = at(table, first_cell + a * row_size + a * n)
            for cell in range(a * n):  # R is upper triangular.
                row[cell] = 0.0
            for c in range(a):
                earlier = at(roots, first_cell + c * row_size)
                for b in range(a, q + 1):
                    for level in range(n):
                        row[b * n + level] -= earlier[a * n + level] * earlier[b * n + level]
            for b in range(q, a - 1, -1):  # Backwards, so that the pivot itself is scaled last.
                for level in range(n):
                    pivot = row[a * n + level]
                    is_informed = pivot > _NO_INFORMATION * abs(diagonal[level]) + tol.TINY
                    scale = 1.0 / math.sqrt(pivot) if is_informed else 0.0
                    row[b * n + level] *= scale
            u = at(row, q * n)  # Column q is U.
            squares += inner(u, u, n)
        first_cell += q * row_size
    return squares


@summing_kernel
def whiten_levels(shapes: Indices, weights: Array, change: Array, roots: Array, white: Array) -> tuple[float, float]:
    """Return sum w log det M and sum U'M^-1 U, after the matrix `change` is added to Psi.

    `roots` is [R U]. With M = KK', K^-1 [R U] is written to `white` in the same layout.
    """
    log_det = 0.0
    squares = 0.0
    first_slot = 0
    first_effect = 0
    first_cell = 0
    for q, n in shapes:
        end_slot = first_slot + q
        end_cell = first_cell + q * (q + 1) * n
        block = change[first_slot:end_slot, first_slot:end_slot].copy()
        # `whiten` sees the factor's levels as one chunk of clusters.
        factor_roots = roots[first_cell:end_cell].reshape((1, q, q + 1, n))
        factor_white = white[first_cell:end_cell].reshape((1, q, q + 1, n))
        log_dets = np.empty((1, n))
        whiten(factor_roots, block, factor_white, log_dets)
        for level in range(n):
            log_det += log_dets[0, level] * weights[first_effect + level]
        for a in range(q):
            u = at(white, first_cell + (a * (q + 1) + q) * n)  # Row a of K^-1 U, which is column q.
            squares += inner(u, u, n)
        first_slot = end_slot
        first_effect += q * n
        first_cell = end_cell
    return log_det, squares


@kernel
def table_after_change(shapes: Indices, white: Array, table: Array) -> None:
    """Write [R'M^-1 R, R'M^-1 U] to `table`, from what `whiten_levels` wrote to `white`."""
    first_cell = 0
    for q, n in shapes:
        end_cell = first_cell + q * (q + 1) * n
        shape = (q, q + 1, n)
        factor_white = white[first_cell:end_cell].reshape(shape)
        factor_table = table[first_cell:end_cell].reshape(shape)
        chunk_products(factor_white, factor_table)
        first_cell = end_cell


@kernel
def sums(shapes: Indices, entries: Indices, weights: Array, tables: Array) -> LevelSums:
    """Return the sums over the levels for each row of `tables`. The `weights` have a row for each, or one for all."""
    n_tables = len(tables)
    k = len(entries)
    traces = np.empty((n_tables, k))
    squares = np.empty((n_tables, k))
    fisher = np.empty((n_tables, k, k))
    average = np.empty((n_tables, k, k))
    for i in range(n_tables):
        out = LevelSums(traces[i], squares[i], fisher[i], average[i])
        write_sums(shapes, entries, row_for(weights, i), tables[i], out)
    return LevelSums(traces, squares, fisher, average)


@summing_kernel
def write_sums(shapes: Indices, entries: Indices, weights: Array, table: Array, out: LevelSums) -> None:
    """Write the sums over the levels of one table to `out`. Those for entries of different factors are 0."""
    traces = out.traces
    squares = out.squares
    fisher = out.fisher
    average = out.average
    fill(fisher, 0.0)
    fill(average, 0.0)
    first_slot = 0
    first_effect = 0
    first_cell = 0
    e = 0
    for q, n in shapes:
        first_entry = e
        w = at(weights, first_effect)
        cells = at(table, first_cell)
        while e < len(entries) and entries[e, ROW] < first_slot + q:
            a = entries[e, ROW] - first_slot
            b = entries[e, COLUMN] - first_slot
            e_scale = 0.5 if a == b else 1.0  # E is this times e_a e_b' + e_b e_a', where e_a is a unit vector.
            traces[e] = 2.0 * e_scale * inner(w, _cell(cells, q, n, a, b), n)
            squares[e] = 2.0 * e_scale * inner(_score(cells, q, n, a), _score(cells, q, n, b), n)
            for f in range(first_entry, e + 1):
                c = entries[f, ROW] - first_slot
                d = entries[f, COLUMN] - first_slot
                f_scale = 0.5 if c == d else 1.0
                half_fisher, pair_average = _pair_sums(cells, w, q, n, (a, b), (c, d))
                fisher[e, f] = 2.0 * e_scale * f_scale * half_fisher
                fisher[f, e] = fisher[e, f]
                average[e, f] = e_scale * f_scale * pair_average
                average[f, e] = average[e, f]
            e += 1
        first_slot += q
        first_effect += q * n
        first_cell += q * (q + 1) * n


@kernel
def _cell(cells: Pointer, q: int, n: int, row: int, column: int) -> Pointer:
    """Point to one entry of [G s] at each of a factor's n levels."""
    return at(cells, (row * (q + 1) + column) * n)


@kernel
def _score(cells: Pointer, q: int, n: int, row: int) -> Pointer:
    """Point to one entry of s, which is column q of [G s], at each of a factor's n levels."""
    return _cell(cells, q, n, row, q)


@summing_kernel
def _pair_sums(
    cells: Pointer, w: Pointer, q: int, n: int, entry: tuple[int, int], other_entry: tuple[int, int]
) -> tuple[float, float]:
    """Return sum w tr(GEGF) / 2 and sum s'EGFs, for E = e_a e_b' + e_b e_a' and F = e_c e_d' + e_d e_c'."""
    a, b = entry
    c, d = other_entry
    g_ac = _cell(cells, q, n, a, c)
    g_ad = _cell(cells, q, n, a, d)
    g_bc = _cell(cells, q, n, b, c)
    g_bd = _cell(cells, q, n, b, d)
    s_a = _score(cells, q, n, a)
    s_b = _score(cells, q, n, b)
    s_c = _score(cells, q, n, c)
    s_d = _score(cells, q, n, d)
    half_fisher = 0.0
    average = 0.0
    for i in range(n):
        half_fisher += w[i] * (g_bc[i] * g_ad[i] + g_ac[i] * g_bd[i])
        average += s_a[i] * (g_bc[i] * s_d[i] + g_bd[i] * s_c[i]) + s_b[i] * (g_ad[i] * s_c[i] + g_ac[i] * s_d[i])
    return half_fisher, average


@summing_kernel
def fixed_effects_at(
    shapes: Indices, entries: Indices, basis: Array, loadings: Array, c_roots: Array, steps: Array, tables: Array
) -> Array:
    """Return `basis` @ beta after each of the `steps` E in Psi, which are given by their free entries.

    X and Z are the designs of the p fixed and m random effects, and y is the response. The `c_roots` are Cholesky
    factors of [X y]'V^-1 [X y]. With K for X's block of one, the `loadings` are B' = K^-1 X'V^-1 Z, as steps x p x m or
    with one row for all the steps. Both hold before the steps, and the `tables` hold after them. The response's row of
    each root, which is row p, falls by B'E s, and beta follows from that.
    """
    _, p, m = loadings.shape
    beta = np.empty((len(steps), p))
    for i in range(len(steps)):
        change = symmetric(steps[i], entries, n_slots(entries))
        c_root = c_roots[i].copy()
        step_loadings = row_for(loadings, i)
        first_slot = 0
        first_effect = 0
        first_cell = 0
        for q, n in shapes:
            cells = at(tables, i * tables.shape[1] + first_cell)
            for fixed in range(p):
                for a in range(q):
                    loading = at(step_loadings, fixed * m + first_effect + a * n)
                    for b in range(q):
                        product = inner(loading, _score(cells, q, n, b), n)
                        c_root[p, fixed] -= change[first_slot + a, first_slot + b] * product
            first_slot += q
            first_effect += q * n
            first_cell += q * (q + 1) * n
        fixed_effects(c_root, basis, beta[i])
    return beta
