"""Partial derivatives by finite differences, of a function with one value or many."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.arrays import Array

# Central differences of orders 1 to 3, as (multiple of the step, weight).
_STENCILS = {
    1: ((1, 0.5), (-1, -0.5)),
    2: ((1, 1.0), (0, -2.0), (-1, 1.0)),
    3: ((2, 0.5), (1, -1.0), (-1, 1.0), (-2, -0.5)),
}
Offsets = tuple[tuple[int, int], ...]


def central(function: Callable[[Array], Any], centre: Array, order: int, step: float) -> Iterator[Any]:
    """Each derivative in `derivative_indices`. No point is more than two steps from `centre` along any axis."""
    known: dict[Offsets, Any] = {}

    def at(*moves: tuple[int, int]) -> Any:
        offsets = tuple(move for move in moves if move[1])
        if offsets in known:
            return known[offsets]
        point = centre.copy()
        for axis, multiple in offsets:
            point[axis] += multiple * step
        value = function(point)
        if len(offsets) < order:  # The others are needed only once.
            known[offsets] = value
        return value

    for index in derivative_indices(len(centre), order):
        axes = sorted(set(index))
        if order == 2 and len(axes) == 2:  # Two new points are enough, beside those on the axes.
            along_axes = sum(at((axis, sign)) for axis in axes for sign in (1, -1))
            diagonal = sum(at((axes[0], sign), (axes[1], sign)) for sign in (1, -1))
            yield (diagonal - along_axes + 2 * at()) / (2 * step**2)
            continue
        total: Any = 0.0
        for terms in itertools.product(*(_STENCILS[index.count(axis)] for axis in axes)):
            multiples, weights = zip(*terms, strict=True)
            total = total + math.prod(weights) * at(*zip(axes, multiples, strict=True))
        yield total / step ** len(index)


def forward(function: Callable[[Array], Any], centre: Array, steps: Array, order: int) -> tuple[Any, Array]:
    """The value, and the derivatives to order 1 or 2 along the last axis: the paper's fingerprint.

    With k parameters that takes k + 1 evaluations, and k(k + 1)/2 more for order 2.
    """
    moves, value = np.diag(steps), function(centre)
    ahead = [function(centre + move) for move in moves]
    derivatives = [(each - value) / step for each, step in zip(ahead, steps, strict=True)]
    for i, j in derivative_indices(len(centre), order)[len(centre) :]:
        derivatives.append(
            (function(centre + moves[i] + moves[j]) - ahead[i] - ahead[j] + value) / (steps[i] * steps[j])
        )
    return value, np.stack(derivatives, axis=-1)


def derivative_indices(n_params: int, order: int) -> list[tuple[int, ...]]:
    """The distinct partial derivatives of orders 1 to `order`, in the order of a table's columns."""
    return [
        index
        for degree in range(1, order + 1)
        for index in itertools.combinations_with_replacement(range(n_params), degree)
    ]


def table_width(n_params: int, order: int) -> int:
    return math.comb(n_params + order, order) - 1


def symmetric(packed: Array, n_params: int) -> Array:
    """The symmetric matrix whose upper triangle, by rows, is `packed`."""
    matrix, upper = np.empty((n_params, n_params)), _upper(n_params)
    matrix[upper] = matrix.T[upper] = packed
    return matrix


_upper = lru_cache(16)(np.triu_indices)


def along(function: Callable[[Array], Any], moves: Any) -> Array:
    """Central first differences: for each move from 0, the change that the slope gives over it."""
    return np.array([(function(move) - function(-move)) / 2 for move in moves])
