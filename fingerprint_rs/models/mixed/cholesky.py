"""The sparse Cholesky factor LL' of A = I + Lambda'Z'Z Lambda, solves with it, and the inverse of A on its pattern.

Z is the random effects' design, and Lambda is block diagonal, with a lower triangular root of the effects' covariance
for each level. Each matrix is held in one vector of `values`, in the pattern that `Supernodes` describes.

The work goes one *supernode* at a time. That is some neighbouring columns, which are stored as a dense `Panel` of
*pivot blocks* P on the diagonal and r rows B below them. Each P of L is stored as its inverse, so that every step is a
matrix product. Small products are done by loops, and the others by BLAS.

A panel has `width` columns from column `first` on. Each has `length` entries: `size` for its pivot block, and then r.
An entry's *depth* is its place among those. For column j of A, `columns[j]` is where it is stored, `slots[j]` is its
effect's row in the root, and `rest[j]` counts the columns of its level from j on. A panel's rows below are also columns
of later supernodes. With e = `panel.start` + a, the entry that is in the column of its a-th row and in its (a + b)-th
row is stored at `bases[e] + links[cursors[e] + e + b]`.

`at(x, i)` is a pointer to x[i]. On n numbers, `assign(y, c, x, n)` does y = c x, which copies if c is 1.
`add(y, c, x, n)` does y += c x, and `inner(x, y, n)` gives x'y.

A *pulse* is two integers that another thread watches. A kernel that takes one adds its work to `pulse[WORK_DONE]`,
and stops once `pulse[STOP]` is set.
"""

import numpy as np

from ...core import Array, Indices
from ...core.interrupts import STOP, WORK_DONE
from ...kernels.compiled import summing_kernel
from ...kernels.pointers import LEFT, LOWER, PLAIN, TRANSPOSED, Pointer, add, assign, at, fortran, inner
from .panels import NodePointers, Panel, divide_by_pivots, factorise_pivots, panel_of, pointers_to
from .supernodes import Supernodes


@summing_kernel
def assemble(nodes: Supernodes, products: Array, root: Array, values: Array) -> None:
    """Write A to `values`. `products` is Z'Z, and `root` is lower triangular, with Lambda's distinct blocks.

    Each column of Z'Z Lambda is combined from the columns of Z'Z for the same level, and is then multiplied by Lambda'.
    A *band* is the main diagonal of Lambda or one below it. With only the main one, both steps are plain scalings.
    """
    pointers = pointers_to(nodes)
    n_columns = len(nodes.rest)
    n_bands = nodes.rest.max()
    room_for_column = np.empty(n_columns)
    room_for_bands = np.empty(n_bands * n_columns)
    for node in range(len(nodes.pivots)):
        # A pointer does not keep its array alive, so these are taken inside the loop.
        combined = at(room_for_column, 0)
        bands = at(room_for_bands, 0)
        panel = panel_of(pointers, node, at(values, 0))
        n_bands_used = _gather_bands(panel, pointers, root, bands, n_bands, n_columns)
        diagonal = 0  # This is the depth of the column's diagonal entry. Nothing above that is written.
        for column in range(panel.first, panel.first + panel.width):
            slot = pointers.slots[column]
            n = panel.length - diagonal
            source = at(products, pointers.columns[column] + diagonal)
            target = at(values, pointers.columns[column] + diagonal)
            band = at(bands, diagonal)
            if n_bands_used == 1:
                for i in range(n):
                    target[i] = root[slot, slot] * source[i] * band[i]
            else:
                assign(combined, root[slot, slot], source, n)
                for shift in range(1, pointers.rest[column]):
                    add(combined, root[slot + shift, slot], at(source, shift * panel.length), n)
                for i in range(n):
                    target[i] = combined[i] * band[i]
                for shift in range(1, n_bands_used):
                    for i in range(n - shift):
                        target[i] += combined[i + shift] * band[i + shift * n_columns]
            target[0] += 1.0
            diagonal += 1
            if diagonal == panel.size:  # The next column begins a new pivot block.
                diagonal = 0


@summing_kernel
def _gather_bands(panel: Panel, pointers: NodePointers, root: Array, bands: Pointer, n_bands: int, stride: int) -> int:
    """Write the bands of Lambda at a panel's rows, and return how many of those bands are in use there.

    If entry i of the panel's first column is in row j of A, then bands[shift * stride + i] = Lambda[j + shift, j]. The
    same serves for the panel's other pivot blocks, since they are for levels of one grouping factor.
    """
    n_bands_used = 1
    for i in range(panel.length):
        row = panel.first + i if i < panel.size else panel.rows[i - panel.size]
        slot = pointers.slots[row]
        rest = pointers.rest[row]
        n_bands_used = max(n_bands_used, rest)
        for shift in range(n_bands):
            bands[shift * stride + i] = root[slot + shift, slot] if shift < rest else 0.0
    return n_bands_used


@summing_kernel
def factorise(nodes: Supernodes, values: Array, scratch: Array, pulse: Indices) -> bool:
    """Overwrite A with L. Return False if rounding has left A indefinite, or if the pulse says to stop.

    `scratch` has at least `nodes.room` entries.
    """
    pointers = pointers_to(nodes)
    lapack_status = np.zeros(1, np.int32)  # LAPACK reports a failure by writing to this one integer.
    for node in range(len(nodes.pivots)):
        panel = panel_of(pointers, node, at(values, 0))
        if not factorise_pivots(panel, at(lapack_status, 0)):
            return False
        _update_later_columns(panel, pointers, at(values, 0), at(scratch, 0))
        pulse[WORK_DONE] += panel.width * panel.length * panel.length
        if pulse[STOP]:
            return False
    return True


@summing_kernel
def _update_later_columns(panel: Panel, pointers: NodePointers, values: Pointer, scratch: Pointer) -> None:
    """Subtract the lower triangle of BB' from the later supernodes' entries, where B is from a factorised panel."""
    r = panel.r
    length = panel.length
    below = panel.below
    if panel.is_large:
        fortran("dsyrk", (LOWER, PLAIN, r, panel.width, 1.0, below, length, 0.0, scratch, r))
    for a in range(r):
        # Column a of BB', from its diagonal down, is `multiplier` times the n numbers at `update`.
        n = r - a
        multiplier = 1.0
        if panel.is_large:
            update = at(scratch, a * r + a)
        elif panel.width == 1:
            update = at(below, a)
            multiplier = below[a]
        else:
            update = scratch
            assign(update, below[a], at(below, a), n)
            for c in range(1, panel.width):
                add(update, below[c * length + a], at(below, c * length + a), n)
        entry = panel.start + a
        target = at(values, pointers.bases[entry])
        links = at(pointers.links, pointers.cursors[entry] + entry)
        has_no_gap = links[n - 1] - links[0] == n - 1
        if has_no_gap:
            add(at(target, links[0]), -multiplier, update, n)
        else:
            for b in range(n):
                target[links[b]] -= multiplier * update[b]


@summing_kernel
def solve(nodes: Supernodes, values: Array, x: Array, transposed: bool) -> None:
    """Overwrite x with L^-1 x, or if `transposed` with L^-T x. `values` holds L, and x is effects x right-hand sides.

    The first is forward substitution. The second is back substitution, and takes the supernodes in reverse.
    """
    n_sides = x.shape[1]
    if n_sides == 0:
        return
    pointers = pointers_to(nodes)
    n_nodes = len(nodes.pivots)
    scratch = np.empty_like(x)
    for step in range(n_nodes):
        node = n_nodes - 1 - step if transposed else step
        panel = panel_of(pointers, node, at(values, 0))
        at_pivots = at(x, panel.first * n_sides)
        if not transposed:
            divide_by_pivots(panel, at_pivots, n_sides, n_sides, transposed=transposed)
        if panel.is_large:
            _substitute_by_blas(panel, at(x, 0), n_sides, at(scratch, 0), transposed=transposed)
        else:
            _substitute_by_loops(panel, at(x, 0), n_sides, transposed=transposed)
        if transposed:
            divide_by_pivots(panel, at_pivots, n_sides, n_sides, transposed=transposed)


@summing_kernel
def _substitute_by_loops(panel: Panel, x: Pointer, n: int, transposed: bool) -> None:
    """Do x_B -= B x_P, or if `transposed` x_P -= B'x_B. Each row of x has n entries.

    x_P is the rows of x for the panel's columns, and x_B is those for its rows below.
    """
    for c in range(panel.width):
        column = at(panel.below, c * panel.length)
        at_pivot = at(x, (panel.first + c) * n)
        if transposed:
            for i in range(panel.r):
                add(at_pivot, -column[i], at(x, panel.rows[i] * n), n)
        else:
            for i in range(panel.r):
                add(at(x, panel.rows[i] * n), -column[i], at_pivot, n)


@summing_kernel
def _substitute_by_blas(panel: Panel, x: Pointer, n: int, scratch: Pointer, transposed: bool) -> None:
    """Do what `_substitute_by_loops` does, in one matrix product. If x_B has gaps, it is first copied to `scratch`."""
    r = panel.r
    rows = panel.rows
    x_p = at(x, panel.first * n)
    has_gaps = rows[r - 1] - rows[0] != r - 1
    if has_gaps:
        x_b = scratch
        for i in range(r):
            assign(at(x_b, i * n), 1.0, at(x, rows[i] * n), n)
    else:
        x_b = at(x, rows[0] * n)
    # BLAS reads by columns, so it sees the transposes of x_P and x_B.
    if transposed:
        fortran("dgemm", (PLAIN, PLAIN, n, panel.width, r, -1.0, x_b, n, panel.below, panel.length, 1.0, x_p, n))
        return
    fortran("dgemm", (PLAIN, TRANSPOSED, n, r, panel.width, -1.0, x_p, n, panel.below, panel.length, 1.0, x_b, n))
    if has_gaps:
        for i in range(r):
            assign(at(x, rows[i] * n), 1.0, at(x_b, i * n), n)


@summing_kernel
def solve_one(nodes: Supernodes, values: Array, vector: Array, scratch: Array, transposed: bool) -> None:
    """Overwrite `vector` with L^-1 times it, or if `transposed` with L^-T times it. `values` holds L.

    With only one right-hand side, the loops run down the columns of L. `scratch` has room for any supernode's rows.
    """
    pointers = pointers_to(nodes)
    n_nodes = len(nodes.pivots)
    stored = at(values, 0)
    x = at(vector, 0)
    x_b = at(scratch, 0)  # This holds a copy of the entries of x for a panel's rows below.
    for step in range(n_nodes):
        node = n_nodes - 1 - step if transposed else step
        panel = panel_of(pointers, node, stored)
        size = panel.size
        length = panel.length
        x_p = at(x, panel.first)  # These are the entries of x for the panel's columns.
        for i in range(panel.r):
            x_b[i] = x[panel.rows[i]]
        if transposed:
            # x_P = P^-T (x_P - B'x_B).
            for c in range(panel.width):
                x_p[c] -= inner(at(panel.below, c * length), x_b, panel.r)
            for pivot_start in range(0, panel.width, size):
                for c in range(size):
                    column = at(panel.entries, (pivot_start + c) * length + c)
                    tail = at(x_p, pivot_start + c)
                    tail[0] = column[0] * tail[0] + inner(at(column, 1), at(tail, 1), size - c - 1)
        else:
            # x_P = P^-1 x_P, and then x_B -= B x_P.
            for pivot_start in range(0, panel.width, size):
                for c in range(size - 1, -1, -1):
                    column = at(panel.entries, (pivot_start + c) * length + c)
                    tail = at(x_p, pivot_start + c)
                    add(at(tail, 1), tail[0], at(column, 1), size - c - 1)
                    tail[0] *= column[0]
            for c in range(panel.width):
                add(x_b, -x_p[c], at(panel.below, c * length), panel.r)
            for i in range(panel.r):
                x[panel.rows[i]] = x_b[i]


@summing_kernel
def invert(nodes: Supernodes, values: Array, scratch: Array, pulse: Indices) -> None:
    """Overwrite L with the entries of S = A^-1 on the same pattern. `scratch` has at least `nodes.room` entries.

    Takahashi's recursion starts from the last supernode, so that S_BB is always known. With Y = B P^-1:

        S_BP = -S_BB Y,    S_PP = P^-T P^-1 - Y'S_BP.
    """
    pointers = pointers_to(nodes)
    for node in range(len(nodes.pivots) - 1, -1, -1):
        panel = panel_of(pointers, node, at(values, 0))
        r = panel.r
        s_bp = at(scratch, 0)
        spare = at(scratch, panel.width * r)
        divide_by_pivots(panel, panel.below, r, panel.length, transposed=True)  # Y takes the place of B.
        _inverse_below(panel, pointers, at(values, 0), s_bp, spare)
        _inverse_at_pivots(panel, s_bp, spare)
        for c in range(panel.width):
            assign(at(panel.below, c * panel.length), 1.0, at(s_bp, c * r), r)
        # Inverting a panel is about twice the work of factorising it.
        pulse[WORK_DONE] += 2 * panel.width * panel.length * panel.length
        if pulse[STOP]:
            return


@summing_kernel
def _inverse_below(panel: Panel, pointers: NodePointers, values: Pointer, s_bp: Pointer, spare: Pointer) -> None:
    """Write S_BP = -S_BB Y by columns to `s_bp`. The panel has Y in place of B, and later supernodes have S_BB.

    A large panel gathers the whole lower triangle of S_BB in `spare`, for BLAS. Any other takes one column at a time.
    """
    r = panel.r
    if not panel.is_large:
        for i in range(panel.width * r):
            s_bp[i] = 0.0
    for a in range(r):
        # Gather the n entries of column a of S_BB, from its diagonal down.
        n = r - a
        gathered = at(spare, a * r + a) if panel.is_large else spare
        entry = panel.start + a
        source = at(values, pointers.bases[entry])
        links = at(pointers.links, pointers.cursors[entry] + entry)
        has_no_gap = links[n - 1] - links[0] == n - 1
        if has_no_gap:
            assign(gathered, 1.0, at(source, links[0]), n)
        else:
            for b in range(n):
                gathered[b] = source[links[b]]
        if panel.is_large:
            continue
        # By symmetry, those entries are also row a from its diagonal on.
        for c in range(panel.width):
            y = at(panel.below, c * panel.length + a)
            target = at(s_bp, c * r + a)
            target[0] -= inner(gathered, y, n)
            add(at(target, 1), -y[0], at(gathered, 1), n - 1)
    if panel.is_large:
        fortran("dsymm", (LEFT, LOWER, r, panel.width, -1.0, spare, r, panel.below, panel.length, 0.0, s_bp, r))


@summing_kernel
def _inverse_at_pivots(panel: Panel, s_bp: Pointer, spare: Pointer) -> None:
    """Overwrite the lower triangle of each P^-1 with S_PP = P^-T P^-1 - Y'S_BP. The panel has Y in place of B."""
    size = panel.size
    r = panel.r
    length = panel.length
    entries = panel.entries
    if panel.has_one_large_pivot:
        for c in range(size):
            for i in range(size):
                spare[c * size + i] = entries[c * length + i] if i >= c else 0.0
        fortran("dsyrk", (LOWER, TRANSPOSED, size, size, 1.0, spare, size, 0.0, entries, length))
        y = panel.below
        stride = max(r, 1)  # BLAS refuses a stride of 0, even for an empty matrix.
        fortran("dgemm", (TRANSPOSED, PLAIN, size, size, r, -1.0, y, length, s_bp, stride, 1.0, entries, length))
        return
    for pivot_start in range(0, panel.width, size):
        for c in range(size):
            column = at(entries, (pivot_start + c) * length)
            for i in range(c, size):
                other = at(entries, (pivot_start + i) * length)
                column[i] = inner(at(column, i), at(other, i), size - i)
                column[i] -= inner(at(other, size), at(s_bp, (pivot_start + c) * r), r)
