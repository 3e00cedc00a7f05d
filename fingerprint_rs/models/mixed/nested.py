"""The factor A = L D L' of a matrix over nested factors' effects, which has no entry that A lacks.

It is stored by columns. Column j has the places starts[j]:starts[j + 1], the first for D_j and the others for the
sorted `rows` of L. The rows of a column from any one of them onwards are those of that one's column.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core import Array, Indices
from ...kernels.compiled import kernel, summing_kernel
from ..sample import nests
from .scaled import Scaled

Places = NDArray[np.uint32]
"""Unsigned, so that kernels need not allow for counting from the end."""


def are_nested(data: Scaled) -> bool:
    """Whether each factor is within the next."""
    return all(nests(outer.codes, inner.codes) for inner, outer in pairwise(data.factors))


def lower_triangle(z: Any) -> tuple[Indices, Indices, Indices]:
    """From `Scaled.random_design`: the starts, and each place's row and column."""
    from scipy import sparse

    present = sparse.csr_array((np.ones(z.nnz), z.indices, z.indptr), z.shape)
    lower = sparse.tril(present.T @ present, format="csc").sorted_indices()
    starts = lower.indptr.astype(np.intp)
    return starts, lower.indices.astype(np.intp), np.repeat(np.arange(z.shape[1]), np.diff(starts))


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


@kernel
def solve(starts: Places, rows: Places, factor: Array, x: Array, up: bool) -> None:
    """Overwrite x with L^-1 x, or if `up` with L^-T D^-1 x."""
    for j in range(0 if up else len(starts) - 1):
        for a in range(np.uintp(starts[j] + 1), np.uintp(starts[j + 1])):
            x[rows[a]] -= factor[a] * x[j]
    for back in range(len(starts) - 1 if up else 0):
        own = np.uintp(len(starts) - 2 - back)
        total = x[own] / factor[starts[own]]
        for a in range(np.uintp(starts[own] + 1), np.uintp(starts[own + np.uintp(1)])):
            total -= factor[a] * x[rows[a]]
        x[own] = total
