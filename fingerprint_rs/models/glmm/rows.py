"""What the kernels of every structure compute for a row: its formulas, and its further predictors.

With l a row's negative log-likelihood, a prime is a derivative in the first predictor, and W is the curvature that goes
into the Laplace determinant. Kernels keep these in a *working array*, with a column for each row of data.
"""

from functools import cache
from typing import Any

import numpy as np

from ...core import Array, Indices
from ...families.base import Family, exponential, trace
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.rowwise import CHUNK, RowObjective, apply, compile_rows, weighted
from ...kernels.symbolic import derivative, split

Scratch = tuple[Array, Array]

MODE_TOLERANCE = 1e-11
"""The modes are found when Newton's step promises less than this. What is left is corrected for to first order."""
SLACK, LOOSEST = 1e-3, 1e-4
"""Within a search for the optimum, they need only be this share of their first step's promise away, and this much."""
MOST_STEPS, MOST_RETREATS = 200, 12
"""Of that search; and from a start where the likelihood is undefined, towards 0. As many more then go ever further to
where predictors are larger, since the fixed effects alone may make a mean negative."""

VALUE, SLOPE, CURVE, FISHER, FISHER_SLOPE, Y, WEIGHT, FIXED, ETA, LEAST, PULL, SHARE, EFFECTS = range(13)
"""The working array starts with l, l', l'', W and W'. From `EFFECTS` on it has two rows for each of a row's effects;
then the outputs of the second of `addresses`; then a spare row for each further predictor; and last the further
inputs."""


def formulas(
    family: Any, varying: tuple[bool, ...], expected: bool, saturated: bool = False
) -> tuple[RowObjective, Any]:
    """l and W, which is the `expected` curvature or the observed one."""
    objective = trace(family, varying, saturated)
    eta = objective.predictors[0]
    return objective, family.information(*objective.predictors) if expected else derivative(objective.value, eta, eta)


@cache
def addresses(objective: RowObjective, fisher: Any) -> tuple[int, int]:
    """Of two loops. The first gives l, l', l'', W and W', and is all that the search for the modes calls.

    The second is for a family with further predictors, and is otherwise 0. It gives the terms of l that the modes do
    not change, which the first then leaves out; and the derivatives of l, of l' and of W in each of those predictors.
    """
    (eta, *others), whole = objective.predictors, objective.value
    value, rest = split(whole, eta) if others else (whole, 0.0)
    slope = derivative(whole, eta)
    first = value, slope, derivative(slope, eta), fisher, derivative(fisher, eta)
    second = rest, *(derivative(each, other) for each in (whole, slope, fisher) for other in others)
    return compile_rows(*map(weighted, first)).address, compile_rows(*map(weighted, second)).address if others else 0


def least_terms(family: Family, y: Array, weights: Array) -> Array:
    """What the deviance leaves out of each row, which keeps the digits of large counts."""
    if (own := exponential(family)) is None or (family.has_trials and (y * (1 - y) == 0).all()):
        return np.zeros_like(y[:1] if y.ndim == 2 else y)
    return -weights * own.saturated(y)


@kernel
def loosened(tolerance: float, wanted: float) -> float:
    return max(tolerance, min(wanted, LOOSEST))


@kernel
def room(n_rows: int, q: int, n_others: int, n_inputs: int) -> tuple[Array, Scratch]:
    """The working array, and the scratch space of `compute`."""
    work = np.empty((EFFECTS + 2 * q + 1 + 4 * n_others + n_inputs, n_rows))
    return work, (np.empty((n_inputs, CHUNK)), np.empty((5 + 3 * n_others, CHUNK)))


@kernel
def compute(address: int, n: int, work: Array, scratch: Scratch, n_wanted: int, first_row: int) -> None:
    """A loop's outputs at the first n predictors. The first `n_wanted` go to `work`, from its row `first_row`."""
    inputs, outputs = scratch
    for first in range(0, n, CHUNK):
        start, size = np.uintp(first), np.uintp(min(CHUNK, n - first))
        for j in range(len(inputs)):
            for i in range(size):
                inputs[j, i] = work[len(work) - len(inputs) + j, start + i]
        apply(address, np.intp(size), (work[Y, first:], work[WEIGHT, first:], work[ETA, first:], inputs, outputs))
        for kind in range(n_wanted):
            for i in range(size):
                work[first_row + kind, start + i] = outputs[kind, i]


@kernel
def gather(
    x: Array, offset: Array, prior: Array, y: Array, least: Array, beta: Array, source: int, first: int, last: int,
    work: Array,
) -> None:  # fmt: skip
    """Fill the working array's columns from `first` to `last`, from the data's rows that start at `source`."""
    here, there, n = np.uintp(first), np.uintp(source), np.uintp(last - first)
    for i in range(n):
        work[Y, here + i], work[WEIGHT, here + i] = y[there + i], prior[there + i]
        work[FIXED, here + i], work[LEAST, here + i] = offset[there + i], least[there + i]
    for j in range(len(beta)):
        for i in range(n):
            work[FIXED, here + i] += beta[j] * x[j, there + i]


@kernel
def gather_inputs(
    columns: Array, roles: Indices, coefficients: Array, source: int, first: int, last: int, work: Array
) -> None:
    """As `gather`, for the further inputs. Each is the sum of the `columns` that have its role, times coefficients.

    With no columns, the coefficients are thresholds, and the inputs are the two about each row's category.
    """
    here, there, n = np.uintp(first), np.uintp(source), np.uintp(last - first)
    for i in range(here, here + n if len(coefficients) > len(roles) else here):
        category = np.intp(work[Y, i])
        work[len(work) - 2, i], work[len(work) - 1, i] = coefficients[category + 1], coefficients[category]
    for j, role in enumerate(roles):
        row, adds = len(work) - 1 - roles[-1] + role, j > 0 and roles[j - 1] == role
        for i in range(n):
            work[row, here + i] = coefficients[j] * columns[j, there + i] + (work[row, here + i] if adds else 0.0)


@summing_kernel
def add_slopes(x: Array, source: int, first: int, last: int, work: Array, row: int, gradient: Array) -> None:
    """The chain rule for `gather`. The slopes in the first predictor are in a `row` of `work`."""
    here, there = np.uintp(first), np.uintp(source)
    for j in range(len(gradient)):
        total = 0.0
        for i in range(np.uintp(last - first)):
            total += work[row, here + i] * x[j, there + i]
        gradient[j] += total


@summing_kernel
def add_input_slopes(
    columns: Array, roles: Indices, source: int, first: int, last: int, work: Array, row: int, n_others: int,
    gradient: Array,
) -> None:  # fmt: skip
    """The chain rule for `gather_inputs`. The slopes in the further predictors are in `work`, from `row` on."""
    here, there, n = np.uintp(first), np.uintp(source), np.uintp(last - first)
    for i in range(here, here + n if len(gradient) > len(roles) else here):
        category = np.intp(work[Y, i])
        gradient[category + 1] += work[row, i]
        gradient[category] += work[row + 1, i]
    for j, role in enumerate(roles):
        total = 0.0
        for i in range(n if role < n_others else np.uintp(0)):
            total += work[row + role, here + i] * columns[j, there + i]
        gradient[j] += total
