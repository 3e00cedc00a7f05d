"""The weighted negative log-likelihood without its derivatives. Arrays are as in `newton`."""

import numpy as np

from ...core.arrays import Array, Indices
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import fill, vector_exp, vector_log
from .newton import LEAST_SHAPE

_CHUNK = 512


@kernel
def objectives(
    columns: Array, roles: Indices, responses: Array, weights: Array, rows: Indices, coefficients: Array
) -> Array:
    """Of resample `rows[i]` at `coefficients[i]`. `responses` and the rows' `weights` may be one row for all."""
    totals, predictors = np.zeros(len(rows)), np.empty((3, _CHUNK))
    one_scale = np.sum(roles == 1) == 1
    for first in range(0, columns.shape[1], _CHUNK):  # The outer loop, so that the design stays in the cache.
        chunk = slice(first, first + _CHUNK)
        for i, row in enumerate(rows):
            fill(predictors, 0.0)
            for j in range(len(roles)):
                predictor, column, coefficient = predictors[roles[j]], columns[j, chunk], coefficients[i, j]
                for n in range(len(column)):
                    predictor[n] += coefficient * column[n]
            y, w = responses[row % len(responses), chunk], weights[row % len(weights), chunk]
            _logs(y, predictors[0], predictors[1], predictors[2], one_scale)
            totals[i] += _total(w, predictors[0], predictors[1], predictors[2])
    return totals


@kernel
def _logs(y: Array, location: Array, log_scale: Array, shape: Array, one_scale: bool) -> None:
    """Overwrite `location` with L = log(1 + xz) / x, or NaN outside the support. Short loops overlap better."""
    if one_scale:
        rate = vector_exp(-log_scale[0])
        for n in range(len(y)):
            location[n] = (y[n] - location[n]) * rate
    else:
        for n in range(len(y)):
            location[n] = (y[n] - location[n]) * vector_exp(-log_scale[n])
    for n in range(len(y)):
        # Dividing by the rounded (1 + u) - 1 in place of u cancels the rounding of 1 + u (Kahan).
        s = 1.0 + shape[n] * location[n]
        ratio = 1.0 if s == 1.0 else vector_log(s) / (s - 1.0)
        location[n] = location[n] * ratio if s > 0.0 and shape[n] >= LEAST_SHAPE else np.nan


@kernel
def _total(weights: Array, logs: Array, log_scale: Array, shape: Array) -> float:
    for n in range(len(weights)):
        logs[n] = log_scale[n] + (1.0 + shape[n]) * logs[n] + vector_exp(-logs[n])
    return _drawn_sum(weights, logs)


@summing_kernel
def _drawn_sum(weights: Array, terms: Array) -> float:
    total = 0.0
    for n in range(len(weights)):
        total += weights[n] * terms[n] if weights[n] > 0.0 else 0.0
    return total
