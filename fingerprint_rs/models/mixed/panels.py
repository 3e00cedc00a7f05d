"""One supernode as the kernels of `cholesky` see it, and the arithmetic on its pivot blocks.

A *supernode* is some neighbouring columns of a Cholesky factor L, and its *panel* is the dense matrix in which they are
stored, column after column. Each column has `size` entries for its *pivot block* P, the square on the diagonal that it
passes through, and then `r` entries for the rows B below. A panel may have several pivot blocks side by side, which do
not touch each other. Once a panel is factorised, each P is stored as its inverse.

Everything here holds bare pointers and not arrays, so that nothing has its references counted for each supernode.

`at(x, i)` is a pointer to x[i]. On n numbers, `assign(y, c, x, n)` does y = c x, and `add(y, c, x, n)` does y += c x.
"""

import math
from typing import NamedTuple

from ...kernels.compiled import inline_kernel, summing_kernel
from ...kernels.pointers import LOWER, PLAIN, RIGHT, TRANSPOSED, Pointer, add, assign, at, fortran
from .supernodes import Supernodes

_SMALL_PIVOT = 8  # A pivot block with at most this many columns is not worth a call to LAPACK.

_FEW_COLUMNS = 3  # A panel with at most this many columns is not worth a call to BLAS.
_FEW_ENTRIES = 64  # A panel whose B has at most this many entries is not worth a call to BLAS.


class NodePointers(NamedTuple):
    """A pointer to the start of each array of `Supernodes` that has the same name."""

    firsts: Pointer
    pivots: Pointer
    starts: Pointer
    rows: Pointer
    columns: Pointer
    bases: Pointer
    cursors: Pointer
    links: Pointer
    slots: Pointer
    rest: Pointer


class Panel(NamedTuple):
    """The shape of one supernode, and where its numbers are."""

    first: int
    """The number of the panel's first column in the whole matrix."""
    width: int
    """The number of columns in the panel."""
    size: int
    """The order of each pivot block."""
    r: int
    """The number of rows below the pivot blocks."""
    length: int
    """The number of entries in each column, which is size + r."""
    start: int
    """The place in `Supernodes.rows` where the panel's rows begin."""
    rows: Pointer
    """The numbers of the panel's r rows in the whole matrix."""
    entries: Pointer
    """The panel's storage. Entry i of its column c is `entries[c * length + i]`."""
    below: Pointer
    """The storage of B, whose entry (i, c) is `below[c * length + i]`."""
    is_large: bool
    """Whether products with B go to BLAS."""
    has_one_large_pivot: bool
    """Whether the panel has a single pivot block that is worth calls to LAPACK and BLAS. Any others go to loops."""


@inline_kernel
def pointers_to(nodes: Supernodes) -> NodePointers:
    """Point to the arrays of `nodes`, which the caller must keep alive."""
    return NodePointers(
        firsts=at(nodes.firsts, 0),
        pivots=at(nodes.pivots, 0),
        starts=at(nodes.starts, 0),
        rows=at(nodes.rows, 0),
        columns=at(nodes.columns, 0),
        bases=at(nodes.bases, 0),
        cursors=at(nodes.cursors, 0),
        links=at(nodes.links, 0),
        slots=at(nodes.slots, 0),
        rest=at(nodes.rest, 0),
    )


@inline_kernel
def panel_of(pointers: NodePointers, node: int, values: Pointer) -> Panel:
    """Describe supernode number `node` of the matrix that is stored at `values`."""
    first = pointers.firsts[node]
    width = pointers.firsts[node + 1] - first
    size = pointers.pivots[node]
    start = pointers.starts[node]
    r = pointers.starts[node + 1] - start
    entries = at(values, pointers.columns[first])
    is_large = width > _FEW_COLUMNS and width * r > _FEW_ENTRIES
    has_one_large_pivot = size == width and size > _SMALL_PIVOT
    return Panel(
        first=first,
        width=width,
        size=size,
        r=r,
        length=size + r,
        start=start,
        rows=at(pointers.rows, start),
        entries=entries,
        below=at(entries, size),
        is_large=is_large,
        has_one_large_pivot=has_one_large_pivot,
    )


@summing_kernel
def factorise_pivots(panel: Panel, info: Pointer) -> bool:
    """Factorise a panel that has had all its updates, in place. Return False if it is not positive definite.

    Each pivot block A_PP = PP' becomes P^-1, and the rows A_BP below it become B = A_BP P^-T. `info` has room for
    LAPACK's status, which is one 32-bit integer.
    """
    size = panel.size
    length = panel.length
    if not panel.has_one_large_pivot:
        for left in range(0, panel.width, size):
            if not _factorise_by_loops(at(panel.entries, left * length), size, length):
                return False
        return True
    fortran("dpotrf", (LOWER, size, panel.entries, length, info))
    status = info[0]  # LAPACK gives 0 for success.
    if status != 0:
        return False
    fortran("dtrtri", (LOWER, PLAIN, size, panel.entries, length, info))
    fortran("dtrmm", (RIGHT, LOWER, TRANSPOSED, PLAIN, panel.r, size, 1.0, panel.entries, length, panel.below, length))
    return True


@summing_kernel
def _factorise_by_loops(block: Pointer, size: int, length: int) -> bool:
    """Do the work of `factorise_pivots` by loops, for the `size` columns of one pivot block that start at `block`."""
    # This is Cholesky's method by columns, except that each diagonal entry is left as its reciprocal.
    for c in range(size):
        column = at(block, c * length)
        for earlier in range(c):
            in_row_c = earlier * length + c
            add(at(column, c), -block[in_row_c], at(block, in_row_c), length - c)
        is_positive = column[c] > 0.0  # This is false for NaN.
        if not is_positive:
            return False
        column[c] = 1.0 / math.sqrt(column[c])
        assign(at(column, c + 1), column[c], at(column, c + 1), length - c - 1)
    # Forward substitution gives the rest of Q = P^-1, as Q[i, c] = -Q[i, i] times the sum of P[i, j] Q[j, c] for j < i.
    for c in range(size - 1):
        column = at(block, c * length)
        for i in range(c + 1, size):
            total = column[i] * column[c]
            for j in range(c + 1, i):
                total += block[j * length + i] * column[j]
            column[i] = -total * block[i * length + i]
    return True


@summing_kernel
def divide_by_pivots(panel: Panel, x: Pointer, n: int, stride: int, transposed: bool) -> None:
    """Overwrite X with P^-1 X, or if `transposed` with P^-T X, for the pivot blocks P of a factorised panel.

    X has a row for each of the panel's columns. Its row c is the n numbers that start at `x[c * stride]`.
    """
    size = panel.size
    length = panel.length
    if panel.has_one_large_pivot:
        # BLAS reads by columns, so it sees X', and multiplies that from the right.
        transposition = PLAIN if transposed else TRANSPOSED
        fortran("dtrmm", (RIGHT, LOWER, transposition, PLAIN, n, size, 1.0, panel.entries, length, x, stride))
        return
    for left in range(0, panel.width, size):
        block = at(panel.entries, left * length)
        block_rows = at(x, left * stride)
        # The rows are taken in such an order that each needs only rows which are not yet overwritten.
        for step in range(size):
            i = step if transposed else size - 1 - step
            row = at(block_rows, i * stride)
            assign(row, block[i * length + i], row, n)
            if transposed:
                for j in range(i + 1, size):
                    add(row, block[i * length + j], at(block_rows, j * stride), n)
            else:
                for j in range(i):
                    add(row, block[j * length + i], at(block_rows, j * stride), n)
