"""Arithmetic on the supernodes of A = I + Lambda'Z'Z Lambda: its factor LL', solves, and its inverse on that pattern.

Each pivot block of L is stored as its inverse, so that every step is a matrix product. Small ones are done by loops,
and the others by BLAS. Kernels that take a `pulse` add their work to its second entry, and stop once its first is set.
"""

import math

import numpy as np

from ...core import Array, Indices
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.pointers import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, Pointer, add, assign, at, fortran, inner
from .supernodes import Supernodes

_SMALL_PIVOT = 8
_FEW_COLUMNS, _FEW_ENTRIES = 3, 64  # A supernode within either is not worth a call to BLAS.


@kernel
def _shape(firsts: Pointer, pivots: Pointer, starts: Pointer, node: int) -> tuple[int, int, int, int, bool]:
    """A supernode's first column, its columns, their pivot entries and further rows, and whether it is for BLAS."""
    width, r = firsts[node + 1] - firsts[node], starts[node + 1] - starts[node]
    return firsts[node], width, pivots[node], r, width > _FEW_COLUMNS and width * r > _FEW_ENTRIES


@summing_kernel
def assemble(nodes: Supernodes, products: Array, root: Array, values: Array) -> None:
    """Write A to `values`, from Z'Z and the lower triangular `root` of Psi."""
    firsts, pivots, starts, rest = at(nodes.firsts, 0), at(nodes.pivots, 0), at(nodes.starts, 0), at(nodes.rest, 0)
    m, slots = len(nodes.rest), at(nodes.slots, 0)
    scratch = np.empty((nodes.rest.max() + 1, m))  # A column, and the diagonals of Lambda at its rows.
    mixed = at(scratch, 0)
    for node in range(len(nodes.pivots)):
        first, width, size, r, _ = _shape(firsts, pivots, starts, node)
        length, widest, rows = size + r, 1, at(nodes.rows, starts[node] - size)
        for i in range(length):
            row = first + i if i < size else rows[i]
            widest = max(widest, rest[row])
            for shift in range(len(scratch) - 1):
                scratch[1 + shift, i] = root[slots[row] + shift, slots[row]] if shift < rest[row] else 0.0
        top = 0
        for column in range(first, first + width):
            slot, n, place = slots[column], length - top, nodes.columns[column] + top
            source, target, band = at(products, place), at(values, place), at(mixed, m + top)
            if widest == 1:
                for i in range(n):
                    target[i] = root[slot, slot] * source[i] * band[i]
            else:
                assign(mixed, root[slot, slot], source, n)
                for shift in range(1, rest[column]):
                    add(mixed, root[slot + shift, slot], at(source, shift * length), n)
                for i in range(n):
                    target[i] = mixed[i] * band[i]
                for shift in range(1, widest):
                    for i in range(n - shift):
                        target[i] += mixed[i + shift] * band[i + shift * m]
            target[0] += 1.0
            top = top + 1 if top + 1 < size else 0


@summing_kernel
def factorise(nodes: Supernodes, values: Array, scratch: Array, pulse: Indices) -> bool:
    """Overwrite A with L. False if rounding has left A indefinite, or at a stop."""
    firsts, pivots, starts = at(nodes.firsts, 0), at(nodes.pivots, 0), at(nodes.starts, 0)
    info, work = np.zeros(1, np.int32), at(scratch, 0)
    for node in range(len(nodes.pivots)):
        first, width, size, r, large = _shape(firsts, pivots, starts, node)
        panel, length = at(values, nodes.columns[first]), size + r
        below = at(panel, size)
        if size > _SMALL_PIVOT:
            fortran("dpotrf", (LOWER, size, panel, length, at(info, 0)))
            if info[0]:
                return False
            fortran("dtrtri", (LOWER, PLAIN, size, panel, length, at(info, 0)))
            fortran("dtrmm", (RIGHT, LOWER, TRANSPOSED, PLAIN, r, size, 1.0, panel, length, below, length))
        for top in range(0, width if size <= _SMALL_PIVOT else 0, size):
            if not _small_factor(at(panel, top * length), size, length):
                return False
        if large:
            fortran("dsyrk", (LOWER, PLAIN, r, width, 1.0, below, length, 0.0, work, r))
        for a in range(r):
            entry, n, update, factor = starts[node] + a, r - a, at(work, a * (r + 1) * large), 1.0
            if width == 1:
                update, factor = at(below, a), below[a]
            elif not large:
                assign(update, below[a], at(below, a), n)
                for c in range(1, width):
                    add(update, below[c * length + a], at(below, c * length + a), n)
            target, links = at(values, nodes.bases[entry]), at(nodes.links, nodes.cursors[entry] + entry)
            if links[n - 1] - links[0] == n - 1:
                add(at(target, links[0]), -factor, update, n)
            else:
                for b in range(n):
                    target[links[b]] -= factor * update[b]
        pulse[1] += width * length * length
        if pulse[0]:
            return False
    return True


@summing_kernel
def _small_factor(block: Pointer, size: int, length: int) -> bool:
    """One pivot block, and the rows below it."""
    for c in range(size):
        column = at(block, c * length)
        for earlier in range(c):
            add(at(column, c), -block[earlier * length + c], at(block, earlier * length + c), length - c)
        if not column[c] > 0.0:
            return False
        column[c] = 1.0 / math.sqrt(column[c])
        assign(at(column, c + 1), column[c], at(column, c + 1), length - c - 1)
    for c in range(size - 1):
        column = at(block, c * length)
        for i in range(c + 1, size):
            total = column[i] * column[c]
            for j in range(c + 1, i):
                total += block[j * length + i] * column[j]
            column[i] = -total * block[i * length + i]
    return True


@summing_kernel
def _apply_pivots(
    panel: Pointer, width: int, size: int, length: int, x: Pointer, n: int, stride: int, up: bool
) -> None:
    """Multiply `width` vectors of length n, `stride` apart, by the inverse pivot blocks, transposed if `up`."""
    if size > _SMALL_PIVOT:
        fortran("dtrmm", (RIGHT, LOWER, PLAIN if up else TRANSPOSED, PLAIN, n, size, 1.0, panel, length, x, stride))
        return
    for top in range(0, width, size):
        block, own = at(panel, top * length), at(x, top * stride)
        for step in range(size):
            i = step if up else size - 1 - step
            assign(at(own, i * stride), block[i * length + i], at(own, i * stride), n)
            for j in range(i + 1 if up else 0, size if up else i):
                add(at(own, i * stride), block[min(i, j) * length + max(i, j)], at(own, j * stride), n)


@summing_kernel
def solve(nodes: Supernodes, values: Array, x: Array, up: bool) -> None:
    """Overwrite x, which is effects x right-hand sides, with L^-1 x; or if `up` with L^-T x."""
    firsts, pivots, starts = at(nodes.firsts, 0), at(nodes.pivots, 0), at(nodes.starts, 0)
    n, n_nodes, scratch = x.shape[1], len(nodes.pivots), np.empty_like(x)
    for step in range(n_nodes if n else 0):
        node = n_nodes - 1 - step if up else step
        first, width, size, r, large = _shape(firsts, pivots, starts, node)
        panel, length, rows = at(values, nodes.columns[first]), size + r, at(nodes.rows, starts[node])
        below, own = at(panel, size), at(x, first * n)
        if not up:
            _apply_pivots(panel, width, size, length, own, n, n, up)
        if large:
            together = rows[r - 1] - rows[0] == r - 1
            others = at(x, rows[0] * n) if together else at(scratch, 0)
            for i in range(0 if together else r):
                assign(at(others, i * n), 1.0, at(x, rows[i] * n), n)
            if up:
                fortran("dgemm", (PLAIN, PLAIN, n, width, r, -1.0, others, n, below, length, 1.0, own, n))
            else:
                fortran("dgemm", (PLAIN, TRANSPOSED, n, r, width, -1.0, own, n, below, length, 1.0, others, n))
            for i in range(0 if together or up else r):
                assign(at(x, rows[i] * n), 1.0, at(others, i * n), n)
        for c in range(0 if large else width):
            column, mine = at(below, c * length), at(own, c * n)
            for i in range(r if up else 0):
                add(mine, -column[i], at(x, rows[i] * n), n)
            for i in range(0 if up else r):
                add(at(x, rows[i] * n), -column[i], mine, n)
        if up:
            _apply_pivots(panel, width, size, length, own, n, n, up)


@summing_kernel
def solve_one(nodes: Supernodes, values: Array, vector: Array, scratch: Array, up: bool) -> None:
    """`solve` for one right-hand side, whose loops run down the columns instead."""
    firsts, pivots, starts = at(nodes.firsts, 0), at(nodes.pivots, 0), at(nodes.starts, 0)
    x, others = at(vector, 0), at(scratch, 0)
    n_nodes, columns, all_rows, stored = len(nodes.pivots), at(nodes.columns, 0), at(nodes.rows, 0), at(values, 0)
    for step in range(n_nodes):
        node = n_nodes - 1 - step if up else step
        first, width, size, r, _ = _shape(firsts, pivots, starts, node)
        panel, length, rows, own = at(stored, columns[first]), size + r, at(all_rows, starts[node]), at(x, first)
        for i in range(r):
            others[i] = x[rows[i]]
        for c in range(width if up else 0):
            own[c] -= inner(at(panel, c * length + size), others, r)
        for top in range(0, width, size):
            for turn in range(size):
                c = turn if up else size - 1 - turn
                column, rest = at(panel, (top + c) * length + c), at(own, top + c)
                if up:
                    rest[0] = column[0] * rest[0] + inner(at(column, 1), at(rest, 1), size - c - 1)
                else:
                    add(at(rest, 1), rest[0], at(column, 1), size - c - 1)
                    rest[0] *= column[0]
        for c in range(0 if up else width):
            add(others, -own[c], at(panel, c * length + size), r)
        for i in range(0 if up else r):
            x[rows[i]] = others[i]


@summing_kernel
def invert(nodes: Supernodes, values: Array, scratch: Array, pulse: Indices) -> None:
    """Overwrite L with S = A^-1 (Takahashi). With P a pivot block, B the rows below and Y = B P^-1:

    S_BP = -S_BB Y,    S_PP = P^-T P^-1 - Y'S_BP.
    """
    firsts, pivots, starts = at(nodes.firsts, 0), at(nodes.pivots, 0), at(nodes.starts, 0)
    for node in range(len(nodes.pivots) - 1, -1, -1):
        first, width, size, r, large = _shape(firsts, pivots, starts, node)
        panel, length = at(values, nodes.columns[first]), size + r
        below, product = at(panel, size), at(scratch, 0)
        work = at(product, width * r)
        _apply_pivots(panel, width, size, length, below, r, length, True)
        for i in range(0 if large else width * r):
            product[i] = 0.0
        for a in range(r):
            entry, n, gathered = starts[node] + a, r - a, at(work, a * (r + 1) * large)
            source, links = at(values, nodes.bases[entry]), at(nodes.links, nodes.cursors[entry] + entry)
            if links[n - 1] - links[0] == n - 1:
                assign(gathered, 1.0, at(source, links[0]), n)
            else:
                for b in range(n):
                    gathered[b] = source[links[b]]
            for c in range(0 if large else width):
                y, out = at(below, c * length + a), at(product, c * r + a)
                out[0] -= inner(gathered, y, n)
                add(at(out, 1), -y[0], at(gathered, 1), n - 1)
        if large:
            fortran("dsymm", (LEFT, LOWER, r, width, -1.0, work, r, below, length, 0.0, product, r))
        if size > _SMALL_PIVOT:
            for c in range(size):
                for i in range(size):
                    work[c * size + i] = panel[c * length + i] if i >= c else 0.0
            fortran("dsyrk", (LOWER, TRANSPOSED, size, size, 1.0, work, size, 0.0, panel, length))
            fortran(
                "dgemm", (TRANSPOSED, PLAIN, size, size, r, -1.0, below, length, product, max(r, 1), 1.0, panel, length)
            )
        for top in range(0, width if size <= _SMALL_PIVOT else 0, size):
            for c in range(size):
                column = at(panel, (top + c) * length)
                for i in range(c, size):
                    other = at(panel, (top + i) * length)
                    column[i] = inner(at(column, i), at(other, i), size - i)
                    column[i] -= inner(at(other, size), at(product, (top + c) * r), r)
        for c in range(width):
            assign(at(below, c * length), 1.0, at(product, c * r), r)
        pulse[1] += 2 * width * length * length
        if pulse[0]:
            return
