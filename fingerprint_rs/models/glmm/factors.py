"""One face for the two factorisations of the random effects' curvature: `nested`, and the supernodes of any others."""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...kernels.compiled import kernel
from ...kernels.numerics import copy, vector_log
from ..mixed import cholesky, nested, supernodes
from ..mixed.nested import Places
from ..mixed.scaled import Scaled
from ..mixed.supernodes import Supernodes

_NESTED_ENTRY = 6.0  # Nanoseconds to factorise and invert, for the square of a column's length.


class Pattern(NamedTuple):
    nodes: Supernodes
    """For nested factors, only its places, diagonals and the size of the whole are given."""
    starts: Places
    """Empty unless they are nested."""
    rows: Places


def analyse(data: Scaled) -> tuple[Pattern, np.ndarray, Array, Places]:
    """The pattern, `supernodes.row_effects` and `supernodes.pair_places`."""
    none = np.empty(0, np.intp)
    if not nested.are_nested(data):
        effects, z = supernodes.row_effects(nodes := supernodes.analyse(data), data)
        return (
            Pattern(nodes, none.astype(np.uint32), none.astype(np.uint32)),
            effects,
            z,
            supernodes.pair_places(nodes, effects),
        )
    starts, rows, columns = nested.lower_triangle(data.random_design())
    m, blank = len(starts) - 1, Supernodes._make([none] * len(Supernodes._fields))
    nodes = blank._replace(
        columns=starts, diagonals=starts[:-1], links=none.astype(np.int32), places=np.arange(m), room=len(rows)
    )
    effects, z = supernodes.row_effects(nodes, data)
    a, b = np.tril_indices(z.shape[1])
    pairs = np.searchsorted(columns * m + rows, effects.T[b].astype(np.intp) * m + effects.T[a])
    return (
        Pattern(nodes, starts.astype(np.uint32), rows.astype(np.uint32)),
        effects,
        z,
        np.ascontiguousarray(pairs, np.uint32),
    )


def nanoseconds(pattern: Pattern) -> float:
    """About what it takes to factorise and invert."""
    if len(pattern.starts):
        return float(_NESTED_ENTRY * np.sum(np.diff(pattern.starts) ** 1.5))
    return supernodes.nanoseconds(pattern.nodes)


def work(pattern: Pattern) -> float:
    """What factorising adds to a pulse. Nested factors add nothing, and are done too soon to watch."""
    return np.inf if len(pattern.starts) else supernodes.work(pattern.nodes)


@kernel
def factorise(pattern: Pattern, values: Array, scratch: Array, pulse: Indices) -> bool:
    """In place. False if the matrix is indefinite."""
    if not len(pattern.starts):
        return cholesky.factorise(pattern.nodes, values, scratch, pulse)
    nested.decompose(pattern.starts, pattern.rows, values)
    definite = True
    for place in pattern.starts[:-1]:
        definite &= values[place] > 0.0
    return definite


@kernel
def solve(pattern: Pattern, values: Array, x: Array, scratch: Array) -> None:
    """Overwrite x with the matrix's inverse times it."""
    for up in (False, True):
        if len(pattern.starts):
            nested.solve(pattern.starts, pattern.rows, values, x, up)
        else:
            cholesky.solve_one(pattern.nodes, values, x, scratch, up)


@kernel
def invert(pattern: Pattern, values: Array, log_roots: Array, scratch: Array, pulse: Indices) -> None:
    """Overwrite the factor with the inverse, on its pattern. `log_roots` gets each effect's part of log det / 2."""
    diagonals, power = pattern.nodes.diagonals, 0.5 if len(pattern.starts) else -1.0
    for j in range(len(diagonals)):
        log_roots[j] = values[np.uintp(diagonals[j])]
    for j in range(len(diagonals)):
        log_roots[j] = power * vector_log(log_roots[j])
    if len(pattern.starts):
        copy(values, scratch)
        nested.invert(pattern.starts, pattern.rows, scratch, values)
    else:
        cholesky.invert(pattern.nodes, values, scratch, pulse)
