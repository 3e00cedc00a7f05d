"""Where the Cholesky factor of A = I + Lambda'Z'Z Lambda is not zero, and its arithmetic there.

A = L D L' is stored by columns. Column j has the places starts[j]:starts[j + 1], the first for D_j and the others for
the sorted `rows` of L. Each factor is nested in the next, so L has no entry that A lacks, and the rows of a column
from any one of them onwards are those of that one's column.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core import Array
from ...kernels.compiled import kernel, summing_kernel
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled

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
    lower = sparse.tril(present.T @ present, format="csc").sorted_indices()
    starts, rows = lower.indptr.astype(np.intp), lower.indices.astype(np.intp)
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
def decompose(starts: Places, rows: Places, values: Array) -> None:
    """Overwrite A with D and L."""
    for j in range(len(starts) - 1):
        first, last = np.intp(starts[j]), np.intp(starts[j + 1])
        for a in range(first + 1, last):
            scale, target = values[a] / values[first], np.intp(starts[rows[a]])
            if a == last - 1:
                values[target] -= scale * values[a]
            else:
                for b in range(last - a):
                    values[np.uintp(target + b)] -= scale * values[np.uintp(a + b)]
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
            for b in range(1, last - a):
                total += factor[np.uintp(a + b)] * inverse[np.uintp(source + b)]
            for b in range(1, last - a):
                inverse[np.uintp(a + b)] -= entry * inverse[np.uintp(source + b)]
            inverse[a] -= total
            diagonal -= entry * inverse[a]
        inverse[first] = diagonal
