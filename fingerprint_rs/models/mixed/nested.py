"""The decomposition A = L D L' of a sparse matrix over nested factors' effects.

D is diagonal, and L is unit lower triangular. A grouping factor is *nested* in another if each of its levels lies
within one of the other's. Z is the design of their random effects, and A has the pattern of Z'Z. With the innermost
factor first, L has no entry that A lacks.

Each matrix is stored by columns, in one vector. Column j has the *places* starts[j]:starts[j + 1], the first for its
diagonal and the others for its sorted `rows` below. The array `ldl` has D on the diagonal, and L below it. Nesting
means that if a column has the row i, then its rows from i onwards are just the rows of column i. So the kernels never
have to search for an entry.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core import Array, Indices
from ...kernels.compiled import kernel, summing_kernel
from ..sample import nests
from .scaled import Scaled

Places = NDArray[np.uint32]
"""An array of indices that are unsigned, so that kernels need not allow for counting from the end. The kernels cast
other indices to `np.uintp` for the same reason."""


class LowerTriangle(NamedTuple):
    """The pattern of a symmetric matrix's lower triangle, by columns."""

    starts: Indices
    """Each column's first place, and then the number of places."""
    rows: Indices
    """The row of each place."""
    columns: Indices
    """The column of each place."""


def are_nested(data: Scaled) -> bool:
    """Tell whether each level of each factor lies within one level of the next factor."""
    return all(nests(outer.codes, inner.codes) for inner, outer in pairwise(data.factors))


def lower_triangle(z: Any) -> LowerTriangle:
    """Find the pattern of Z'Z, for the sparse Z that `Scaled.random_design` gives. A stored zero counts as an entry."""
    from scipy import sparse

    present = sparse.csr_array((np.ones(z.nnz), z.indices, z.indptr), z.shape)
    lower = sparse.tril(present.T @ present, format="csc").sorted_indices()
    starts = lower.indptr.astype(np.intp)
    columns = np.repeat(np.arange(z.shape[1]), np.diff(starts))
    return LowerTriangle(starts, lower.indices.astype(np.intp), columns)


@kernel
def decompose(starts: Places, rows: Places, values: Array) -> None:
    """Overwrite A with D and L, by subtracting multiples of each column from the columns of its rows."""
    for j in range(len(starts) - 1):
        first = np.intp(starts[j])
        end = np.intp(starts[j + 1])
        for a in range(first + 1, end):
            multiplier = values[a] / values[first]
            target = np.intp(starts[rows[a]])
            if a == end - 1:  # The loop below would have only one turn, which is quicker without it.
                values[target] -= multiplier * values[a]
            else:
                for b in range(end - a):
                    values[np.uintp(target + b)] -= multiplier * values[np.uintp(a + b)]
            values[a] = multiplier


@summing_kernel
def invert(starts: Places, rows: Places, ldl: Array, inverse: Array) -> None:
    """Write to `inverse` the entries of S = A^-1 on the pattern, from the `ldl` that `decompose` leaves.

    Takahashi's recursion starts from the last column. If column j of L has the entries l in the rows B below, then

        S_Bj = -S_BB l,    S_jj = 1 / D_j - l'S_Bj.
    """
    last_column = len(starts) - 2
    for j in range(last_column, -1, -1):
        first = np.intp(starts[j])
        end = np.intp(starts[j + 1])
        diagonal = 1.0 / ldl[first]
        if end - first == 2:  # Most columns have one row below, and are many times quicker without the loops.
            inverse[first + 1] = -ldl[first + 1] * inverse[starts[rows[first + 1]]]
            inverse[first] = diagonal - ldl[first + 1] * inverse[first + 1]
            continue
        for a in range(first, end):
            inverse[a] = 0.0
        for a in range(first + 1, end):
            # Only the lower triangle of S_BB is stored, so its column at `source` serves first as a row.
            source = np.intp(starts[rows[a]])
            entry = ldl[a]
            total = entry * inverse[source]
            for b in range(1, end - a):
                total += ldl[np.uintp(a + b)] * inverse[np.uintp(source + b)]
            for b in range(1, end - a):
                inverse[np.uintp(a + b)] -= entry * inverse[np.uintp(source + b)]
            inverse[a] -= total
            diagonal -= entry * inverse[a]
        inverse[first] = diagonal


@kernel
def solve(starts: Places, rows: Places, ldl: Array, x: Array, transposed: bool) -> None:
    """Overwrite the vector x with L^-1 x, or if `transposed` with L^-T D^-1 x. The two in turn give A^-1 x."""
    n = len(starts) - 1
    if not transposed:
        for j in range(n):
            for a in range(np.uintp(starts[j] + 1), np.uintp(starts[j + 1])):
                x[rows[a]] -= ldl[a] * x[j]
        return
    for step in range(n):
        column = np.uintp(n - 1 - step)
        next_column = column + np.uintp(1)
        total = x[column] / ldl[starts[column]]
        for a in range(np.uintp(starts[column] + 1), np.uintp(starts[next_column])):
            total -= ldl[a] * x[rows[a]]
        x[column] = total
