"""Minimising the weighted negative log-likelihood by Newton's method.

The k coefficients belong to the rows of `columns` (k x rows). `roles` says which predictor each feeds: 0 for the
location, 1 for the log scale and 2 for the shape.
"""

import math

import numpy as np

from ...core.arrays import Array, Indices
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import cholesky, dot, fill, mark_undetermined, vector_exp, vector_sum
from ...optimise.newton import descent_step
from .density import partials

INSIDE, ON_BOUND, NO_OPTIMUM = range(3)
"""How a search ended."""

LEAST_SHAPE = -0.999
"""Below a shape of -1 the likelihood is unbounded. A stiff penalty beyond this value keeps every row's above that."""
_STIFFNESS = 1e5
_CHUNK = 256  # Rows at a time, so that the working arrays stay in the fastest cache.
_MAX_EVALUATIONS = 600
_LARGEST_COEFFICIENT = 25.0  # Of the log scale or the shape. Beyond it, the fit is running off to a spike on one row.
_ABSENT = 1e-9  # Curvature for each row below which a resample does not determine a coefficient.


@kernel
def fit_rows(
    columns: Array, roles: Indices, responses: Array, weights: Array, units: Indices, starts: Array, basis: Array,
    tolerance: float,
) -> tuple[Array, Indices]:  # fmt: skip
    """Fit from each row of `starts`. `responses` and `weights` have a row for each start, or one row for all.

    Data row i has the weight of unit `units[i]`. Returns rows of (basis @ coefficients, objective, the squared length
    of the last step in standard errors), and rows of (outcome, evaluations).
    """
    k = len(roles)
    results, outcomes = np.full((len(starts), k + 2), np.nan), np.empty((len(starts), 2), np.intp)
    row_weights = np.empty(len(units))
    for row in range(len(starts)):
        drawn = weights[row % len(weights)]
        for i in range(len(units)):
            row_weights[i] = drawn[units[i]]
        y = responses[row % len(responses)]
        outcomes[row, 0], outcomes[row, 1] = _fit(
            columns, roles, y, row_weights, starts[row], basis, tolerance, results[row]
        )
    return results, outcomes


@kernel
def _fit(
    columns: Array, roles: Indices, y: Array, weights: Array, start: Array, basis: Array, tolerance: float,
    result: Array,
) -> tuple[int, int]:  # fmt: skip
    k = len(roles)
    point, trial, step = start.copy(), start.copy(), np.zeros(k)
    best, length, gain = np.inf, 1.0, 0.0
    for evaluations in range(1, _MAX_EVALUATIONS + 1):
        value, gradient, hessian, bounded = evaluate(columns, roles, y, weights, trial)
        if best == np.inf and not value < 1e3 * len(y):
            # Outside the support, or nearly. A shape of 0 has no edge, and a wide scale has no steep side.
            for j in range(k):
                trial[j] *= 0.5 if roles[j] == 2 else 1.0
                trial[j] += 0.2 * columns[j].mean() if roles[j] == 1 else 0.0
            continue
        if value <= best - 1e-3 * length * gain + 1e-14 * (abs(best) + len(y)):
            point, best = trial.copy(), value
            step, gain = descent_step(gradient, hessian)
            if gain < tolerance:
                for j in range(k):
                    result[j] = dot(basis[j], point) + dot(basis[j], step)
                mark_undetermined(cholesky(hessian, _ABSENT * len(y))[0], basis, result)
                result[k], result[k + 1] = best, gain
                return ON_BOUND if bounded else INSIDE, evaluations
            longest = 0.0
            for j in range(k):
                longest = max(longest, abs(step[j]) * (1.0, 1.0, 4.0)[roles[j]])
                if roles[j] and abs(point[j]) > _LARGEST_COEFFICIENT:
                    return NO_OPTIMUM, evaluations
            length = min(1.0, 1.0 / longest)
        else:
            length *= 0.4
        for j in range(k):
            trial[j] = point[j] + length * step[j]
    return NO_OPTIMUM, _MAX_EVALUATIONS


@kernel
def evaluate(
    columns: Array, roles: Indices, y: Array, weights: Array, coefficients: Array
) -> tuple[float, Array, Array, bool]:
    """The objective (infinite outside the support), its gradient and Hessian, and whether the shape is on its bound."""
    k = len(roles)
    value, gradient, hessian, bounded = 0.0, np.zeros(k), np.zeros((k, k)), False
    predictors, terms, ones = np.empty((3, _CHUNK)), np.empty((11, _CHUNK)), np.ones(_CHUNK)
    for first in range(0, len(y), _CHUNK):
        last = min(first + _CHUNK, len(y))
        fill(predictors, 0.0)
        for j in range(k):
            predictor, column, coefficient = predictors[roles[j]], columns[j, first:last], coefficients[j]
            for i in range(len(column)):
                predictor[i] += coefficient * column[i]
        _row_terms(y[first:last], weights[first:last], predictors, terms)
        total, excess = vector_sum(terms[9, : last - first]), vector_sum(terms[10, : last - first])
        if not math.isfinite(total):
            return np.inf, gradient, hessian, False
        value, bounded = value + total, bounded or excess > 0.0
        for j in range(k):
            gradient[j] += _sum_of_products(terms[roles[j]], columns[j, first:last], ones)
            for m in range(j + 1):
                second = terms[3 + roles[j] * (roles[j] + 1) // 2 + roles[m]]
                hessian[j, m] += _sum_of_products(second, columns[j, first:last], columns[m, first:last])
    for j in range(k):
        for m in range(j):
            hessian[m, j] = hessian[j, m]
    return value, gradient, hessian, bounded


@kernel
def _row_terms(y: Array, weights: Array, predictors: Array, out: Array) -> None:
    """Write 11 x `_CHUNK` terms to `out`.

    They are each row's three weighted first derivatives, the lower triangle of its second ones, its weighted
    objective, and how far its shape is beyond the bound.
    """
    flat = out.ravel()  # Constant offsets show the compiler that its rows do not overlap.
    for i in range(min(len(y), _CHUNK)):
        w, log_scale = weights[i], predictors[1, i]
        rate = vector_exp(-log_scale)
        z = (y[i] - predictors[0, i]) * rate if w > 0.0 else 0.0  # A row that was not drawn may be anywhere.
        x = predictors[2, i] if w > 0.0 else 0.0
        f, fz, fx, fzz, fzx, fxx, _, _, _, _ = partials(z, x)
        beyond, inside = max(LEAST_SHAPE - x, 0.0), min(1.0 + x * z, 1.0 + x) > 1e-14
        flat[9 * _CHUNK + i] = w * (log_scale + f + _STIFFNESS * beyond * beyond) if inside else np.inf
        flat[10 * _CHUNK + i] = beyond
        mixed = fz + z * fzz
        flat[i] = -w * rate * fz
        flat[_CHUNK + i] = w * (1.0 - z * fz)
        flat[2 * _CHUNK + i] = w * (fx - 2.0 * _STIFFNESS * beyond)
        flat[3 * _CHUNK + i] = w * rate * rate * fzz
        flat[4 * _CHUNK + i] = w * rate * mixed
        flat[5 * _CHUNK + i] = w * z * mixed
        flat[6 * _CHUNK + i] = -w * rate * fzx
        flat[7 * _CHUNK + i] = -w * z * fzx
        flat[8 * _CHUNK + i] = w * (fxx + (2.0 * _STIFFNESS if beyond > 0.0 else 0.0))


@summing_kernel
def _sum_of_products(a: Array, b: Array, c: Array) -> float:
    total = 0.0
    for i in range(len(b)):
        total += a[i] * b[i] * c[i]
    return total
