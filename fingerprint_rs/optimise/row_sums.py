"""An objective that is a weighted sum over rows of data, with its derivatives in some coefficients.

Each row's term is a formula in its response y and in m linear *predictors*, such as a location and a log scale. There
are k coefficients. Each multiplies one column of a design and feeds one predictor, whose number is the coefficient's
*role*. A *unit* is what a bootstrap draws: a row, or a cluster of rows. A row's weight in a resample is its prior
weight times its unit's weight.

The formula is compiled to a *row function*, which kernels call by its address on a *chunk* of at most `CHUNK` rows. It
writes each of its outputs for each row, already multiplied by the row's weight. `kernels/rowwise.py` has the details.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, tolerances as tol
from ..kernels.batches import row_number
from ..kernels.compiled import inline_kernel, kernel, summing_kernel
from ..kernels.numerics import cholesky, fill, mark_undetermined, vector_sum
from ..kernels.rowwise import CHUNK, RowObjective, apply, compile_rows, weighted
from ..kernels.symbolic import derivative

# A predictor is held at its bound by a penalty, which is this times the square of how far it is beyond.
_STIFFNESS = 1e5

# These are the rows of the first and the last predictor, in a table of predictors.
_FIRST = 0
_LAST = -1

# These are places among the outputs of `newton_kernel`.
_VALUE = 0
_EXCESS = 1
_FIRST_SLOPE = 2


class RowSum(NamedTuple):
    """All that defines the objective, except for the responses and the resample's weights."""

    address: int
    """The address of the row function, from `newton_kernel` or `value_kernel`."""
    columns: Array
    """The design, as coefficients x rows."""
    roles: Indices
    """The predictor that each coefficient feeds, in rising order."""
    scales: Array
    """For each predictor, the root mean square of its columns."""
    offset: Array
    """What is added to the first predictor in each row."""
    prior: Array
    """Each row's prior weight."""
    units: Indices
    """The number of each row's unit."""
    constant: bool = False
    """Whether the predictors after the first are the same in every row, so that `values` computes them for one."""
    held: float = 0.0
    """What is added to the last predictor in every row, if that is not also the first."""


class Resample(NamedTuple):
    """One resample's objective: the design, and the response and the whole weight of each of its rows."""

    sums: RowSum
    y: Array
    weights: Array


class Derivatives(NamedTuple):
    """The objective at some coefficients."""

    value: float
    """The objective's value. Where it or the Hessian is undefined, it is infinite and the other fields are void."""
    gradient: Array
    hessian: Array
    on_bound: bool
    """Whether some row's predictor is pressed against its bound."""


@cache
def newton_kernel(objective: RowObjective) -> int:
    """Return the address of the row function that `derivatives` needs.

    Its outputs are the value with its penalty, how far the predictors are beyond their bounds, the slope in each
    predictor, and then the lower triangle of the second derivatives, row by row.
    """
    value = objective.value + _STIFFNESS * objective.excess**2
    predictors = objective.predictors
    curvatures = []
    for role, predictor in enumerate(predictors):
        curvatures += [derivative(value, other, predictor) for other in predictors[: role + 1]]
    slopes = [derivative(value, predictor) for predictor in predictors]
    outputs = [value, objective.excess, *slopes, *curvatures]
    return int(compile_rows(*map(weighted, outputs)).address)


@cache
def value_kernel(objective: RowObjective) -> int:
    """Return the address of the row function that `values` needs. Its one output is infinite beyond the bounds."""
    value = np.where(objective.excess > 0, np.inf, objective.value)
    return int(compile_rows(weighted(value)).address)


@inline_kernel
def _predict(sums: RowSum, coefficients: Array, first: int, predictors: Array, with_offsets: bool) -> int:
    """Write the `predictors`, m x `CHUNK`, of the chunk that starts at row `first`. Return its number of rows.

    Without the offsets, they are the changes in the predictors that a step of `coefficients` makes.
    """
    offset = sums.offset[first : first + CHUNK]
    # The first predictor starts from the offset, the last from what is held, and those between from 0.
    if len(predictors) > 1:
        fill(predictors[_FIRST + 1 : _LAST], 0.0)
        fill(predictors[_LAST], sums.held if with_offsets else 0.0)
    for i in range(len(offset)):
        predictors[_FIRST, i] = offset[i] if with_offsets else 0.0
    for j, role in enumerate(sums.roles):
        predictor = predictors[role]
        column = sums.columns[j, first : first + CHUNK]
        coefficient = coefficients[j]
        n_computed = 1 if role > _FIRST and sums.constant else len(column)
        for i in range(n_computed):
            predictor[i] += coefficient * column[i]
    return len(offset)


@kernel
def without_idle_rows(sums: RowSum, y: Array, weights: Array) -> Resample:
    """Return a resample's objective, without the rows that have no weight if leaving them out saves much.

    It does when there is more than one chunk, and at most half of the rows have weight. The result's `prior` and
    `units` are still those of all the rows, and must not be read.
    """
    if len(y) <= CHUNK:
        return Resample(sums, y, weights)
    n_kept = 0
    for i in range(len(weights)):
        if weights[i] > 0.0:
            n_kept += 1
    if 2 * n_kept > len(y):
        return Resample(sums, y, weights)

    columns = np.empty((len(sums.roles), n_kept))
    offset = np.empty(n_kept)
    kept_y = np.empty(n_kept)
    kept_weights = np.empty(n_kept)
    place = 0
    for i in range(len(y)):
        if weights[i] > 0.0:
            offset[place] = sums.offset[i]
            kept_y[place] = y[i]
            kept_weights[place] = weights[i]
            for j in range(len(columns)):
                columns[j, place] = sums.columns[j, i]
            place += 1
    kept_sums = RowSum(
        address=sums.address,
        columns=columns,
        roles=sums.roles,
        scales=sums.scales,
        offset=offset,
        prior=sums.prior,
        units=sums.units,
        constant=sums.constant,
        held=sums.held,
    )
    return Resample(kept_sums, kept_y, kept_weights)


@kernel
def derivatives(sums: RowSum, y: Array, weights: Array, coefficients: Array) -> Derivatives:
    """Return the objective with its gradient and Hessian, given each row's response and whole weight.

    With x_a the column of coefficient a, entry a of the gradient is the sum over rows of x_a times the row's slope in
    a's predictor. Entry (a, b) of the Hessian sums x_a x_b times its second derivative in their two predictors.
    """
    k = len(coefficients)
    m = len(sums.scales)
    roles = sums.roles
    first_curvature = _FIRST_SLOPE + m
    predictors = np.empty((m, CHUNK))
    outputs = np.empty((first_curvature + m * (m + 1) // 2, CHUNK))
    # The gradient's sums have ones as their third factor. A kernel of their own could add up in another order.
    ones = np.ones(CHUNK)

    value = 0.0
    gradient = np.zeros(k)
    hessian = np.zeros((k, k))
    on_bound = False
    for first in range(0, len(y), CHUNK):
        n = _predict(sums, coefficients, first, predictors, with_offsets=True)
        apply(sums.address, n, (y[first:], weights[first:], predictors[_FIRST], predictors[_FIRST + 1 :], outputs))
        value += vector_sum(outputs[_VALUE, :n])
        if not math.isfinite(value):
            return Derivatives(np.inf, gradient, hessian, on_bound=False)
        if not on_bound:
            on_bound = vector_sum(outputs[_EXCESS, :n]) > 0.0
        chunk_ones = ones[:n]
        for a in range(k):
            column = sums.columns[a, first : first + n]
            gradient[a] += _sum_of_products(column, outputs[_FIRST_SLOPE + roles[a], :n], chunk_ones)
            # The roles rise with the coefficients, so each pair (a, b) is in the lower triangle.
            triangle_row = first_curvature + roles[a] * (roles[a] + 1) // 2
            for b in range(a + 1):
                curvatures = outputs[triangle_row + roles[b], :n]
                hessian[a, b] += _sum_of_products(column, curvatures, sums.columns[b, first : first + n])
                hessian[b, a] = hessian[a, b]
    if not math.isfinite(vector_sum(hessian.ravel())):  # The sum is finite only if every entry is.
        value = np.inf
    return Derivatives(value, gradient, hessian, on_bound)


@kernel
def values(sums: RowSum, responses: Array, weights: Array, resamples: Indices, coefficients: Array) -> Array:
    """Return the objective of each of the numbered `resamples`, at the matching row of `coefficients`.

    `responses` and `weights` are resamples x rows, or one row for all. The weights include the prior ones.
    """
    totals = np.zeros(len(resamples))
    predictors = np.empty((len(sums.scales), CHUNK))
    terms = np.empty(CHUNK)
    # The chunks are the outer loop, so that the design stays in the cache.
    for first in range(0, len(sums.offset), CHUNK):
        for place, resample in enumerate(resamples):
            y = responses[row_number(len(responses), resample), first:]
            row_weights = weights[row_number(len(weights), resample), first:]
            n = _predict(sums, coefficients[place], first, predictors, with_offsets=True)
            apply(sums.address, n, (y, row_weights, predictors[_FIRST], predictors[_FIRST + 1 :], terms))
            totals[place] += vector_sum(terms[:n])
    return totals


@kernel
def is_short(sums: RowSum, weights: Array, step: Array, limit: float) -> bool:
    """Tell whether a step changes each predictor, in every row that has weight, by at most `limit` times its scale."""
    changes = np.empty((len(sums.scales), CHUNK))
    is_long = False
    for first in range(0, len(weights), CHUNK):
        n = _predict(sums, step, first, changes, with_offsets=False)
        chunk_weights = weights[first:]
        for role, scale in enumerate(sums.scales):
            for i in range(n):  # This loop has no branch, so that it is vectorised.
                is_long |= (chunk_weights[i] > 0.0) & (abs(changes[role, i]) > limit * scale)
    return not is_long


@kernel
def mark_absent(sums: RowSum, weights: Array, basis: Array, reported: Array) -> int:
    """Write NaN to each entry of `reported` = `basis` @ coefficients that the rows with weight do not determine.

    That happens when a level of a factor is absent from them. It returns the rank of their design, summed over the
    predictors.
    """
    products = np.zeros((len(sums.roles), len(sums.roles)))
    for a, role in enumerate(sums.roles):
        for b in range(a + 1):
            if sums.roles[b] == role:
                products[a, b] = _sum_of_products(sums.columns[a], sums.columns[b], weights) / sums.scales[role] ** 2
    factor, rank = cholesky(products, tol.CANCELLED * vector_sum(weights))
    mark_undetermined(factor, basis, reported)
    return rank


@kernel
def absent(sums: RowSum, weights: Array, basis: Array) -> Array:
    """Tell which entries of `basis` @ coefficients each resample leaves undetermined. `weights` is resamples x units.

    The result is resamples x entries: NaN for such an entry, and otherwise 0. So it can be added to estimates.
    """
    marks = np.zeros((len(weights), len(basis)))
    row_weights = np.empty(len(sums.units))
    for resample in range(len(weights)):
        for i in range(len(row_weights)):
            row_weights[i] = sums.prior[i] * weights[resample, sums.units[i]]
        mark_absent(sums, row_weights, basis, marks[resample])
    return marks


@summing_kernel
def _sum_of_products(a: Array, b: Array, c: Array) -> float:
    """Return the sum of a[i] b[i] c[i], for three vectors of the same length."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] * c[i]
    return total
