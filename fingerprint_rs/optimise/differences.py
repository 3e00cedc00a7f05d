"""Finite differences of a function with one value or many.

Steps are mostly in *coordinates*, a linear change of the parameters in which a unit is about one standard error. `k` is
the number of parameters. A derivative's *index* lists the axes along which it is taken: (0, 0, 2) is the third
derivative that is twice along axis 0 and once along axis 2.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..core import Array, Function, Indices, tolerances as tol

CURVATURE_STEP = 0.05
"""The usual step of second and third differences, in standard errors."""

# A stencil gives the weight of the value at each multiple of the step. These are central, and of orders 1 to 3.
_STENCILS = {
    1: {1: 0.5, -1: -0.5},
    2: {1: 1.0, 0: -2.0, -1: 1.0},
    3: {2: 0.5, 1: -1.0, -1: 1.0, -2: -0.5},
}


@dataclass(frozen=True)
class Precision:
    """How a quasi-Newton search takes its gradients, and when it stops."""

    step: float
    """The step of the first differences."""
    central: bool
    """Whether the first differences are central. Otherwise they are forward, and take half as many calls."""
    tolerance: float
    """A search stops after a step whose squared length, in standard errors, is below this."""
    curvature_step: float = CURVATURE_STEP
    """The step of second and third differences."""
    noise: float = 0.0
    """The standard deviation of the objective's rounding error, where that is large enough to matter."""
    extrapolate: bool = True
    """Whether a longer last step may be taken unchecked, where the steps have shrunk quickly."""
    rounding: float = 0.0
    """A share of the objective by which a step may raise it, where the gradient is more exact than the value."""
    slack: float = 0.0
    """An amount by which a step may raise the objective, where the gradient is more exact than the value."""
    hessian_error: float | None = None
    """The first Hessian's error as a share of itself, or None if unknown. If it is small, one step may be enough."""


QUICK = Precision(tol.GRADIENT_STEP, central=False, tolerance=1e-7)
"""The precision for refits of a smooth objective."""

TIGHT = Precision(tol.FINE_STEP, central=True, tolerance=1e-11)
"""The precision for a smooth objective whose optimum is wanted to many digits."""

NOISY = Precision(2e-2, central=True, tolerance=1e-6, curvature_step=0.2)
"""The precision for an objective that is computed to a few digits only, as by quadrature or an inner solver."""


def derivative_indices(n_params: int, order: int) -> list[tuple[int, ...]]:
    """List the indices of the distinct partial derivatives of orders 1 to `order`, lowest order first.

    Every table of derivatives has its columns in this order.
    """
    indices: list[tuple[int, ...]] = []
    for degree in range(1, order + 1):
        indices.extend(itertools.combinations_with_replacement(range(n_params), degree))
    return indices


def table_width(n_params: int, order: int) -> int:
    """Count the distinct partial derivatives of orders 1 to `order`."""
    return math.comb(n_params + order, order) - 1


def central(function: Function, centre: Array, order: int, step: float) -> Iterator[Any]:
    """Yield each derivative in `derivative_indices`, by central differences about `centre`. `order` is at most 3.

    No point is more than two steps from `centre` along any axis.
    """
    grid = _Grid(function, centre, order, step)
    for index in derivative_indices(len(centre), order):
        is_mixed = len(set(index)) > 1
        if order == 2 and is_mixed:
            yield grid.mixed_second_derivative(*index)
        else:
            yield grid.derivative(index)


class _Grid:
    """A function's values at whole numbers of steps from a centre, for derivatives up to some order."""

    def __init__(self, function: Function, centre: Array, order: int, step: float) -> None:
        self._function = function
        self._centre = centre
        self._order = order
        self._step = step
        self._remembered: dict[tuple[tuple[int, int], ...], Any] = {}

    def derivative(self, index: tuple[int, ...]) -> Any:
        """Take any derivative, by the product of a stencil along each of its axes."""
        axes = sorted(set(index))
        stencils = [_STENCILS[index.count(axis)].items() for axis in axes]
        total: Any = 0.0
        for entries in itertools.product(*stencils):
            multiples, weights = zip(*entries, strict=True)
            moves = zip(axes, multiples, strict=True)
            total = total + math.prod(weights) * self._value(*moves)
        return total / self._step ** len(index)

    def mixed_second_derivative(self, i: int, j: int) -> Any:
        """Take the derivative along two different axes. Beside the points on the axes, it needs only two new ones."""
        along_first_axis = self._value((i, 1)) + self._value((i, -1))
        along_axes = along_first_axis + self._value((j, 1)) + self._value((j, -1))
        along_diagonal = self._value((i, 1), (j, 1)) + self._value((i, -1), (j, -1))
        at_centre = self._value()
        return (along_diagonal - along_axes + 2 * at_centre) / (2 * self._step**2)

    def _value(self, *moves: tuple[int, int]) -> Any:
        """Give the value after some moves from the centre, each of which is (axis, number of steps)."""
        moves = tuple((axis, multiple) for axis, multiple in moves if multiple != 0)
        if moves in self._remembered:
            return self._remembered[moves]
        point = self._centre.copy()
        for axis, multiple in moves:
            point[axis] += multiple * self._step
        value = self._function(point)
        if len(moves) < self._order:  # A point that has moved along more axes serves only one derivative.
            self._remembered[moves] = value
        return value


def forward(function: Function, centre: Array, steps: Array, order: int) -> tuple[Any, Array]:
    """Give the value at `centre`, and its forward differences up to order 1 or 2: the paper's fingerprint.

    The derivatives lie along the last axis, as in `derivative_indices`. Each axis has its own step. That takes k + 1
    evaluations, and k(k + 1)/2 more for order 2.
    """
    k = len(centre)
    moves = np.diag(steps)
    value = function(centre)
    ahead = [function(centre + move) for move in moves]
    derivatives = [(ahead[i] - value) / steps[i] for i in range(k)]
    if order == 2:
        for i, j in itertools.combinations_with_replacement(range(k), 2):
            ahead_in_both = function(centre + moves[i] + moves[j])
            derivatives.append((ahead_in_both - ahead[i] - ahead[j] + value) / (steps[i] * steps[j]))
    return value, np.stack(derivatives, axis=-1)


def first(function: Function, directions: Any, step: float) -> Array:
    """Take a central first difference along each of the `directions`, of a function of the move from some point."""
    slopes = []
    for direction in directions:
        ahead = function(step * direction)
        behind = function(-step * direction)
        slopes.append((ahead - behind) / (2 * step))
    return np.array(slopes)


def gradients(
    value_at: Callable[[Indices, Indices, float], Array], values: Array, curvatures: Array, precision: Precision
) -> Array:
    """Give the gradients at several points, as points x axes, from first differences.

    `value_at(points, axes, step)` gives the objective after each of those points has moved by `step` along the matching
    axis, and is infinite where that is undefined. `values` holds the objective at the points, and `curvatures` its
    second derivatives as far as they are known, as points x axes.

    A difference is one-sided if the `precision` asks for that, or if the objective is undefined on the other side. It
    is then corrected by the curvature, which makes it nearly as good as a central one.
    """
    step = precision.step
    n_axes = curvatures.shape[1]
    points, axes = np.divmod(np.arange(curvatures.size), n_axes)  # These list every pair of a point and an axis.
    ahead = value_at(points, axes, step)
    behind = np.full(curvatures.size, np.inf)  # A side that is not evaluated counts as undefined.
    needs_behind = np.ones(len(ahead), dtype=bool) if precision.central else ahead == np.inf
    if needs_behind.any():
        behind[needs_behind] = value_at(points[needs_behind], axes[needs_behind], -step)
    with np.errstate(invalid="ignore"):
        # Where only one side is finite, the lesser value is that side's.
        outward_slopes = (np.minimum(ahead, behind) - values[points]) / step - step * curvatures.ravel() / 2
        one_sided = np.where(ahead < behind, outward_slopes, -outward_slopes)
        has_both_sides = (ahead < np.inf) & (behind < np.inf)
        slopes = np.where(has_both_sides, (ahead - behind) / (2 * step), one_sided)
    return slopes.reshape(curvatures.shape)


def hessian_from_gradients(gradients_after: Function, k: int, step: float) -> Array:
    """Take a Hessian by central differences of the gradient. It is not finite if any gradient is not.

    `gradients_after` takes k moves as rows, and gives the gradient after each as rows.
    """
    with np.errstate(invalid="ignore"):
        ahead = gradients_after(step * np.eye(k))
        behind = gradients_after(-step * np.eye(k))
        changes = (ahead - behind).reshape(k, k) / (2 * step)
        return (changes + changes.T) / 2


def hessian_from_values(value_after: Function, k: int, step: float) -> Array:
    """Take a Hessian by central differences of the objective. It is not finite if any value is not.

    `value_after` takes one move, and gives the objective after it.
    """
    with np.errstate(invalid="ignore"):
        derivatives = np.array(list(central(value_after, np.zeros(k), order=2, step=step)))
    second_order = slice(table_width(k, order=1), None)
    return symmetric(derivatives[second_order], k)


def symmetric(packed: Array, n_params: int) -> Array:
    """Make the symmetric matrix whose upper triangle, by rows, is `packed`."""
    rows, columns = _upper_triangle(n_params)
    matrix = np.empty((n_params, n_params))
    matrix[rows, columns] = packed
    matrix[columns, rows] = packed
    return matrix


@lru_cache(16)
def _upper_triangle(size: int) -> tuple[Indices, ...]:
    return np.triu_indices(size)


def both_ways(k: int) -> Array:
    """Give 2k moves as rows: a unit along each axis, and then a unit against each."""
    return np.vstack([np.eye(k), -np.eye(k)])
