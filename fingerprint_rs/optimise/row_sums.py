"""An objective that is a weighted sum over rows, of a formula in some linear predictors."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, tolerances as tol
from ..kernels.compiled import inline_kernel, kernel, summing_kernel
from ..kernels.numerics import cholesky, fill, mark_undetermined, vector_sum
from ..kernels.rowwise import CHUNK, RowObjective, apply, compile_rows, weighted
from ..kernels.symbolic import derivative

_STIFFNESS = 1e5  # Of the penalty that holds a predictor at its bound.


class RowSum(NamedTuple):
    address: int
    """From `newton_kernel`, or `value_kernel`."""
    columns: Array
    """Coefficients x rows."""
    roles: Indices
    """The predictor that each coefficient feeds, in order."""
    scales: Array
    """For each predictor, the root mean square of its columns."""
    offset: Array
    """The first predictor's."""
    prior: Array
    units: Indices
    """Each row's."""
    constant: bool = False
    """Only the first row of each further predictor is computed. That suits `values`, where they do not vary."""
    held: float = 0.0
    """The last predictor's offset, if that is not the first."""


@cache
def newton_kernel(objective: RowObjective) -> int:
    """It gives the value, the excess over the bounds, the gradient, and the lower triangle of the Hessian."""
    value, inputs = objective.value + _STIFFNESS * objective.excess**2, objective.predictors
    second = [derivative(value, b, a) for j, a in enumerate(inputs) for b in inputs[: j + 1]]
    outputs = [value, objective.excess, *(derivative(value, a) for a in inputs), *second]
    return int(compile_rows(*map(weighted, outputs)).address)


@cache
def value_kernel(objective: RowObjective) -> int:
    """It gives the value alone, which is infinite beyond the bounds."""
    return int(compile_rows(weighted(np.where(objective.excess > 0, np.inf, objective.value))).address)


@inline_kernel
def _predict(sums: RowSum, coefficients: Array, first: int, with_offset: float, predictors: Array) -> int:
    """Write the predictors of a chunk of rows, and return their number."""
    offset = sums.offset[first : first + CHUNK]
    fill(predictors[1:-1], 0.0)
    fill(predictors[-1], with_offset * sums.held)
    for i in range(len(offset)):
        predictors[0, i] = with_offset * offset[i]
    for j, role in enumerate(sums.roles):
        predictor, column, coefficient = predictors[role], sums.columns[j, first : first + CHUNK], coefficients[j]
        for i in range(1 if role and sums.constant else len(column)):
            predictor[i] += coefficient * column[i]
    return len(offset)


@kernel
def weighted_rows(sums: RowSum, y: Array, weights: Array) -> tuple[RowSum, Array, Array]:
    """The same sum without the rows that have no weight, if that saves much. Its `prior` and `units` are stale."""
    if len(y) <= CHUNK:
        return sums, y, weights
    count = 0
    for i in range(len(weights)):
        count += weights[i] > 0.0
    if 2 * count > len(y):
        return sums, y, weights
    columns, offset, own, drawn = np.empty((len(sums.roles), count)), np.empty(count), np.empty(count), np.empty(count)
    count = 0
    for i in range(len(y)):
        if weights[i] > 0.0:
            offset[count], own[count], drawn[count] = sums.offset[i], y[i], weights[i]
            for j in range(len(columns)):
                columns[j, count] = sums.columns[j, i]
            count += 1
    fewer = RowSum(
        sums.address, columns, sums.roles, sums.scales, offset, sums.prior, sums.units, sums.constant, sums.held
    )
    return fewer, own, drawn


@kernel
def derivatives(sums: RowSum, y: Array, weights: Array, coefficients: Array) -> tuple[float, Array, Array, bool]:
    """The objective (infinite where undefined), its gradient and Hessian, and whether a predictor is on its bound."""
    k, m, roles = len(coefficients), len(sums.scales), sums.roles
    value, gradient, hessian, bounded = 0.0, np.zeros(k), np.zeros((k, k)), False
    predictors, terms, ones = np.empty((m, CHUNK)), np.empty((2 + m * (m + 3) // 2, CHUNK)), np.ones(CHUNK)
    for first in range(0, len(y), CHUNK):
        n = _predict(sums, coefficients, first, 1.0, predictors)
        apply(sums.address, n, (y[first:], weights[first:], predictors[0], predictors[1:], terms))
        value, bounded = value + vector_sum(terms[0, :n]), bounded or vector_sum(terms[1, :n]) > 0.0
        if not math.isfinite(value):
            return np.inf, gradient, hessian, False
        for a in range(k):
            column = sums.columns[a, first : first + n]
            gradient[a] += _sum_of_products(column, terms[2 + roles[a]], ones)
            for b in range(a + 1):
                second = terms[2 + m + roles[a] * (roles[a] + 1) // 2 + roles[b]]
                hessian[a, b] += _sum_of_products(column, second, sums.columns[b, first:])
                hessian[b, a] = hessian[a, b]
    return value if math.isfinite(vector_sum(hessian.ravel())) else np.inf, gradient, hessian, bounded


@kernel
def values(sums: RowSum, responses: Array, weights: Array, resamples: Indices, coefficients: Array) -> Array:
    """Of each of `resamples` at its row of `coefficients`. `responses` and the rows' `weights` may be one for all."""
    totals, predictors, terms = np.zeros(len(resamples)), np.empty((len(sums.scales), CHUNK)), np.empty(CHUNK)
    for first in range(0, len(sums.offset), CHUNK):  # The outer loop, so that the design stays in the cache.
        for at, row in enumerate(resamples):
            y, drawn = responses[row % len(responses), first:], weights[row % len(weights), first:]
            n = _predict(sums, coefficients[at], first, 1.0, predictors)
            apply(sums.address, n, (y, drawn, predictors[0], predictors[1:], terms))
            totals[at] += vector_sum(terms[:n])
    return totals


@kernel
def is_short(sums: RowSum, weights: Array, step: Array, limit: float) -> bool:
    """Whether the step changes no predictor, of any row that has weight, by `limit` times its scale."""
    changes, long = np.empty((len(sums.scales), CHUNK)), 0
    for first in range(0, len(weights), CHUNK):
        n, drawn = _predict(sums, step, first, 0.0, changes), weights[first:]
        for role, scale in enumerate(sums.scales):
            for i in range(n):
                long += (drawn[i] > 0.0) & (abs(changes[role, i]) > limit * scale)
    return long == 0


@kernel
def mark_absent(sums: RowSum, weights: Array, basis: Array, result: Array) -> int:
    """Set to NaN each of basis @ coefficients that the rows with weight do not determine. Returns their rank."""
    products = np.zeros((len(sums.roles), len(sums.roles)))
    for a, role in enumerate(sums.roles):
        for b in range(a + 1):
            if sums.roles[b] == role:
                products[a, b] = _sum_of_products(sums.columns[a], sums.columns[b], weights) / sums.scales[role] ** 2
    factor, rank = cholesky(products, tol.CANCELLED * vector_sum(weights))
    mark_undetermined(factor, basis, result)
    return rank


@kernel
def absent(sums: RowSum, weights: Array, basis: Array) -> Array:
    """For each row of weights over the units: NaN for each of basis @ coefficients that is undetermined, and else 0."""
    results, by_row = np.zeros((len(weights), len(basis))), np.empty(len(sums.units))
    for row in range(len(weights)):
        for i in range(len(by_row)):
            by_row[i] = sums.prior[i] * weights[row, sums.units[i]]
        mark_absent(sums, by_row, basis, results[row])
    return results


@summing_kernel
def _sum_of_products(a: Array, b: Array, c: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] * c[i]
    return total
