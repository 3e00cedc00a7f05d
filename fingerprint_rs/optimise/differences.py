"""Every finite difference that the package takes, of a function with one value or many."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..core import Array, Function, Indices, tolerances as tol

# Central differences of orders 1 to 3, as (multiple of the step, weight).
_STENCILS = {
    1: ((1, 0.5), (-1, -0.5)),
    2: ((1, 1.0), (0, -2.0), (-1, 1.0)),
    3: ((2, 0.5), (1, -1.0), (-1, 1.0), (-2, -0.5)),
}
Offsets = tuple[tuple[int, int], ...]

CURVATURE_STEP = 0.05
"""For second and third differences. A unit is about one standard error."""


@dataclass(frozen=True)
class Precision:
    """How gradients are taken, and when to stop."""

    step: float
    central: bool
    tolerance: float
    """Stop when the next step's squared length, in standard errors, is below this. That step is still taken."""
    curvature_step: float = CURVATURE_STEP
    """For second and third differences."""
    noise: float = 0.0
    """The standard deviation of the objective's rounding error, where that is large enough to matter."""
    extrapolate: bool = True
    """Whether a longer last step may be taken unchecked, where the steps have shrunk quickly."""
    rounding: float = 0.0
    """A share of the value by which a step may rise, if the gradient can be trusted beyond that."""
    slack: float = 0.0
    """An amount by which it may, likewise."""
    hessian_error: float = math.inf
    """As a share of itself, where the first Hessian is known to be good. The first step may then be the last."""


QUICK = Precision(tol.GRADIENT_STEP, central=False, tolerance=1e-7)


TIGHT = Precision(tol.FINE_STEP, central=True, tolerance=1e-11)


NOISY = Precision(2e-2, central=True, tolerance=1e-6, curvature_step=0.2)
"""For an objective that is computed to a few digits only, as by quadrature or an inner solver."""


def central(function: Function, centre: Array, order: int, step: float) -> Iterator[Any]:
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


def forward(function: Function, centre: Array, steps: Array, order: int) -> tuple[Any, Array]:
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
    of_degree = partial(itertools.combinations_with_replacement, range(n_params))
    return [index for degree in range(1, order + 1) for index in of_degree(degree)]


def table_width(n_params: int, order: int) -> int:
    return math.comb(n_params + order, order) - 1


def symmetric(packed: Array, n_params: int) -> Array:
    """The symmetric matrix whose upper triangle, by rows, is `packed`."""
    matrix, upper = np.empty((n_params, n_params)), _upper(n_params)
    matrix[upper] = matrix.T[upper] = packed
    return matrix


_upper = lru_cache(16)(np.triu_indices)


def both_ways(k: int) -> Array:
    """A unit along each axis, and then against each."""
    return np.vstack([np.eye(k), -np.eye(k)])


def first(function: Function, directions: Any, step: float) -> Array:
    """Central differences along each of the `directions`, of a function of the move."""
    return np.array([(function(step * each) - function(-step * each)) / (2 * step) for each in directions])


def gradients(
    value_at: Callable[[Indices, Indices, float], Array], values: Array, curvatures: Array, precision: Precision
) -> Array:
    """Points x axes, from `value_at(points, axes, step)`, which is infinite where the objective is undefined.

    A one-sided difference is corrected by the known curvature, which makes it nearly as good as a central one.
    """
    step, (points, axes) = precision.step, np.divmod(np.arange(curvatures.size), curvatures.shape[1])
    ahead, behind = value_at(points, axes, step), np.full(curvatures.size, np.inf)
    if (both := (ahead == np.inf) | precision.central).any():
        behind[both] = value_at(points[both], axes[both], -step)
    with np.errstate(invalid="ignore"):
        one_sided = (np.minimum(ahead, behind) - values[points]) / step - step * curvatures.ravel() / 2
        one_sided *= np.where(ahead < behind, 1, -1)
        slopes = np.where(ahead + behind < np.inf, (ahead - behind) / (2 * step), one_sided)
    return slopes.reshape(curvatures.shape)


def hessian(function: Function, k: int, step: float, is_gradient: bool) -> Array:
    """From the value after a move, or from the gradients after each of several moves."""
    with np.errstate(invalid="ignore"):
        if is_gradient:
            return ((changes := first(function, [np.eye(k)], step).reshape(k, k)) + changes.T) / 2
        return symmetric(np.array(list(central(function, np.zeros(k), 2, step)))[k:], k)
