"""One interface to the two sparse Cholesky factorisations of the curvature in the random effects.

If each grouping factor is within the next, the matrix is factorised as L D L' by `mixed.nested`. Otherwise it is
factorised by `mixed.cholesky`, in *supernodes*: neighbouring columns that are stored as one dense block. Either way one
flat array, `values`, holds first the matrix, then its factor, and then its inverse. A `Pattern` tells where each entry
is in that array. A *pulse* is how a running kernel is stopped and watched (see `core.interrupts`).
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...kernels.compiled import kernel
from ...kernels.numerics import copy, vector_log
from ..mixed import cholesky, nested, supernodes
from ..mixed.nested import Places
from ..mixed.scaled import Scaled
from ..mixed.supernodes import Supernodes

_NESTED_NANOSECONDS = 6.0
"""With nested factors, a column takes about this long to factorise and invert, times its length to the power 1.5."""


class Pattern(NamedTuple):
    """Where the entries of the factor are. A kernel needs fixed types, so the fields that do not apply are empty."""

    is_nested: bool
    """Whether each grouping factor is within the next, which tells which of the other fields apply."""
    nodes: Supernodes
    """The supernodes. For nested factors, only their `columns`, `diagonals`, `places` and `room` are given."""
    starts: Places
    """The place in `values` where each column starts, and then the size of that array, if `is_nested`."""
    rows: Places
    """The row of the matrix that each entry is in, if `is_nested`."""


class Analysis(NamedTuple):
    """The pattern of some data's Cholesky factor, and how each row of the data enters it. "Rows" are the data's."""

    pattern: Pattern
    effects: np.ndarray
    """The Cholesky factor's column for each of a row's random effects, as rows x effects."""
    z: Array
    """The design of those random effects, as rows x effects."""
    pairs: Places
    """The place in `values` of each pair of a row's effects, as pairs x rows. Pairs go row by row of a triangle."""


def analyse(data: Scaled) -> Analysis:
    """Choose the factorisation that suits the data's grouping factors, and work out its pattern."""
    if nested.are_nested(data):
        return _analyse_nested(data)
    nodes = supernodes.analyse(data)
    effects, z = supernodes.row_effects(nodes, data)
    pattern = Pattern(is_nested=False, nodes=nodes, starts=np.empty(0, np.uint32), rows=np.empty(0, np.uint32))
    return Analysis(pattern, effects, z, supernodes.pair_places(nodes, effects))


def _analyse_nested(data: Scaled) -> Analysis:
    """Work out the pattern for nested factors, which is that of the matrix's own lower triangle."""
    starts, rows, columns = nested.lower_triangle(data.random_design())
    n_effects = len(starts) - 1
    empty = np.empty(0, np.intp)
    blank = Supernodes._make(empty for _ in Supernodes._fields)
    nodes = blank._replace(
        columns=starts,
        diagonals=starts[:-1],  # Each column starts at its diagonal. The last of `starts` is the end of all.
        links=np.empty(0, np.int32),
        places=np.arange(n_effects),
        room=len(rows),
    )
    pattern = Pattern(is_nested=True, nodes=nodes, starts=starts.astype(np.uint32), rows=rows.astype(np.uint32))
    effects, z = supernodes.row_effects(nodes, data)

    # The entries are stored in order of these keys, so a pair's place is found by searching for its own.
    entry_keys = columns * n_effects + rows
    later, earlier = np.tril_indices(z.shape[1])
    pair_columns = effects.T[earlier].astype(np.intp)
    pair_rows = effects.T[later]
    pair_keys = pair_columns * n_effects + pair_rows
    pairs = np.searchsorted(entry_keys, pair_keys)
    return Analysis(pattern, effects, z, np.ascontiguousarray(pairs, np.uint32))


def nanoseconds(pattern: Pattern) -> float:
    """Estimate how long it takes to factorise and invert."""
    if pattern.is_nested:
        column_lengths = np.diff(pattern.starts)
        return float(_NESTED_NANOSECONDS * np.sum(column_lengths**1.5))
    return supernodes.nanoseconds(pattern.nodes)


def work(pattern: Pattern) -> float:
    """Return the work by which a progress bar measures one factorisation.

    Supernodes add this much to a pulse. With nested factors it is the number of entries, but they are done too soon to
    watch, and add nothing to a pulse.
    """
    if pattern.is_nested:
        return float(len(pattern.rows))
    return supernodes.work(pattern.nodes)


@kernel
def factorise(pattern: Pattern, values: Array, scratch: Array, pulse: Indices) -> bool:
    """Overwrite a matrix with its factor, and tell whether it was positive definite."""
    if not pattern.is_nested:
        return cholesky.factorise(pattern.nodes, values, scratch, pulse)
    nested.decompose(pattern.starts, pattern.rows, values)
    diagonals = pattern.starts[:-1]  # Each column starts with its entry of D.
    for diagonal in diagonals:
        is_positive = values[diagonal] > 0.0  # It is false for NaN.
        if not is_positive:
            return False
    return True


@kernel
def solve(pattern: Pattern, values: Array, x: Array, scratch: Array) -> None:
    """Overwrite x with a matrix's inverse times it, given the matrix's factor: by solving downwards, then upwards."""
    for is_upwards in (False, True):
        if pattern.is_nested:
            nested.solve(pattern.starts, pattern.rows, values, x, is_upwards)
        else:
            cholesky.solve_one(pattern.nodes, values, x, scratch, is_upwards)


@kernel
def invert(pattern: Pattern, values: Array, log_roots: Array, scratch: Array, pulse: Indices) -> None:
    """Overwrite a factor with those entries of its matrix's inverse that are on the pattern.

    `log_roots` gets each effect's part of half the matrix's log determinant.
    """
    diagonals = pattern.nodes.diagonals
    # On its diagonal a nested factor stores D, which is the square of the Cholesky factor's entry. Supernodes store the
    # reciprocal of that entry.
    power = 0.5 if pattern.is_nested else -1.0
    for j in range(len(diagonals)):
        log_roots[j] = values[np.uintp(diagonals[j])]
    for j in range(len(diagonals)):
        log_roots[j] = power * vector_log(log_roots[j])

    if pattern.is_nested:
        copy(values, scratch)
        nested.invert(pattern.starts, pattern.rows, scratch, values)
    else:
        cholesky.invert(pattern.nodes, values, scratch, pulse)
