"""Where the Cholesky factor of A = I + Lambda'Z'Z Lambda is not zero, and its arithmetic there.

A = L D L' is stored by columns. Column j has the places starts[j]:starts[j + 1], the first for D_j and the others for
the sorted `rows` of L. Inner factors come first, so nested models have no fill, and crossed ones fill only a last,
dense block.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core import Array, Indices
from ...kernels.compiled import kernel, summing_kernel
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled

MAX_ENTRIES = 5 * 10**7
"""Of the factor: a few GB in all, or a second crossed factor of about 10,000 effects."""


Places = NDArray[np.uint32]
"""Unsigned, so that kernels need not allow for counting from the end."""


class Pattern(NamedTuple):
    starts: Places
    rows: Places
    below: Places
    """The (place, row, column) of each entry below the diagonal, by columns."""
    places: Places
    """For each of `products`: the place in A that it is added to, and the two entries of Lambda that multiply it."""
    products: Array
    clusters: Places
    """Of each random effect, ..."""
    slots: Places
    """... its position in Psi, ..."""
    rest: Places
    """... and how many of its level's effects are left, with itself."""
    widest: int


def analyse(data: Scaled, layout: Layout) -> Pattern:
    from scipy import sparse

    z = data.random_design()
    m, widths = z.shape[1], [factor.z.shape[1] for factor in data.factors]
    slots, rest, first = np.empty(m, np.intp), np.empty(m, np.intp), 0
    for factor, q, end in zip(data.factors, widths, np.cumsum(widths), strict=True):
        own = slice(first, first := first + q * factor.n_levels)
        slots[own] = np.tile(np.arange(end - q, end), factor.n_levels)
        rest[own] = end - slots[own]
    present = sparse.csr_array((np.ones(z.nnz), z.indices, z.indptr), z.shape)
    lower = sparse.tril(present.T @ present, format="csc")
    starts, rows = _fill_in(lower.indptr.astype(np.intp), lower.indices.astype(np.intp))
    if starts[-1] > MAX_ENTRIES:
        raise ValueError("The crossed factors have too many levels: their Cholesky factor would not fit in memory.")
    columns = np.repeat(np.arange(m), np.diff(starts))
    keys, off = columns * m + rows, np.flatnonzero(rows > columns)

    # Entry (a, b) of Lambda carries row or column a of each level's Z'Z to b.
    cross, q = sparse.coo_array(z.T @ z), len(layout.effect_basis)
    places, products = [np.empty((0, 3), np.intp)], [np.empty(0)]
    for a, b in layout.entries:
        left = np.flatnonzero(slots[cross.row] == a)
        for c, d in layout.entries:
            chosen = left[(slots[cross.col[left]] == c) & (cross.row[left] - a + b >= cross.col[left] - c + d)]
            place = np.searchsorted(keys, (cross.col[chosen] - c + d) * m + cross.row[chosen] - a + b)
            places.append(np.column_stack(np.broadcast_arrays(place, a * q + b, c * q + d)))
            products.append(cross.data[chosen])
    below = np.column_stack([off, rows[off], columns[off]])
    narrow = partial(np.ascontiguousarray, dtype=np.uint32)
    return Pattern(
        narrow(starts), narrow(rows), narrow(below), narrow(np.vstack(places)), np.concatenate(products),
        narrow(data.effect_clusters()), narrow(slots), narrow(rest), max(widths, default=0),
    )  # fmt: skip


@kernel
def _fill_in(own_starts: Indices, own_rows: Indices) -> tuple[Indices, Indices]:
    """A column has its own rows, and those of each column whose first row below the diagonal it is."""
    m = len(own_starts) - 1
    starts, rows = np.zeros(m + 1, np.intp), np.empty(2 * len(own_rows) + m, np.intp)
    child, sibling, seen = np.full(m, -1), np.full(m, -1), np.full(m, -1)
    for j in range(m):
        end = starts[j]
        if end > MAX_ENTRIES:
            starts[m] = end
            break
        if end + m > len(rows):
            rows = np.concatenate((rows, rows))
        source, below = own_rows[own_starts[j] : own_starts[j + 1]], child[j]
        while True:
            for row in source:
                if seen[row] != j:
                    seen[row], rows[end] = j, row
                    end += 1
                    place = end - 1
                    while place > starts[j] and rows[place - 1] > row:
                        rows[place], rows[place - 1] = rows[place - 1], row
                        place -= 1
            if below < 0:
                break
            source, below = rows[starts[below] + 1 : starts[below + 1]], sibling[below]
        starts[j + 1] = end
        if end - starts[j] > 1:
            parent = rows[starts[j] + 1]
            sibling[j], child[parent] = child[parent], j
    return starts, rows[: starts[m]].copy()


@kernel
def decompose(starts: Places, rows: Places, values: Array) -> None:
    """Overwrite A with D and L."""
    for j in range(len(starts) - 1):
        first, last = np.intp(starts[j]), np.intp(starts[j + 1])
        for a in range(first + 1, last):
            scale, target = values[a] / values[first], np.intp(starts[rows[a]])
            if a == last - 1:
                values[target] -= scale * values[a]
            elif starts[rows[a] + 1] - target == last - a:  # The same rows, one after another.
                for b in range(last - a):
                    values[np.uintp(target + b)] -= scale * values[np.uintp(a + b)]
            else:
                for b in range(a, last):
                    while rows[target] != rows[b]:
                        target += 1
                    values[target] -= scale * values[b]
            values[a] = scale


@summing_kernel
def invert(starts: Places, rows: Places, factor: Array, inverse: Array) -> None:
    """The entries of S = A^-1 on the pattern, by Takahashi's recursion S = D^-1 L^-1 + (I - L')S."""
    for j in range(len(starts) - 2, -1, -1):
        first, last = np.intp(starts[j]), np.intp(starts[j + 1])
        diagonal = 1.0 / factor[first]
        if last - first == 2:  # The most common case by far, and many times quicker without the loops.
            inverse[first + 1] = -factor[first + 1] * inverse[starts[rows[first + 1]]]
            inverse[first] = diagonal - factor[first + 1] * inverse[first + 1]
            continue
        for a in range(first, last):
            inverse[a] = 0.0
        for a in range(first + 1, last):
            source = np.intp(starts[rows[a]])
            entry, total = factor[a], factor[a] * inverse[source]
            if starts[rows[a] + 1] - source == last - a:
                for b in range(1, last - a):
                    total += factor[np.uintp(a + b)] * inverse[np.uintp(source + b)]
                for b in range(1, last - a):
                    inverse[np.uintp(a + b)] -= entry * inverse[np.uintp(source + b)]
            else:
                for b in range(a + 1, last):
                    while rows[source] != rows[b]:
                        source += 1
                    total += factor[b] * inverse[source]
                    inverse[b] -= entry * inverse[source]
            inverse[a] -= total
            diagonal -= entry * inverse[a]
        inverse[first] = diagonal
