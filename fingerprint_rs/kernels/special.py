"""The special functions that traced formulas call. Most are inlined, so that a loop over rows still vectorises."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .compiled import inline_kernel, kernel
from .numerics import polynomial, vector_exp, vector_log

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Below this |u|, derivatives of log(1 + u) / u come from a series. Above it, the third's closed form keeps 11 digits.
_SERIES_RANGE = 0.08
_THIRD_SERIES = tuple((-1.0) ** n * n * (n - 1) * (n - 2) / (n + 1) for n in reversed(range(3, 15)))
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)


@inline_kernel
def logarithm(x: float) -> float:
    return vector_log(x) + (0.0 * x if x > 0.0 else -np.inf if x == 0.0 else np.nan)


@inline_kernel
def log_ratio(u: float) -> float:
    """h = log(1 + u) / u. Dividing by the rounded (1 + u) - 1 cancels the rounding of 1 + u (Kahan)."""
    ratio = logarithm(1.0 + u) / ((1.0 + u) - 1.0)
    return 1.0 if 1.0 + u == 1.0 else ratio


@inline_kernel
def log_ratio_slopes(u: float, h: float) -> tuple[float, float, float]:
    """Three derivatives of h. Differentiating u h = log(1 + u) links each to the next."""
    w, inverse = 1.0 / (1.0 + u), 1.0 / u
    near3 = polynomial(_THIRD_SERIES, u)
    near2 = (2.0 * w * w * w - u * near3) * (1.0 / 3.0)
    near1 = -0.5 * (w * w + u * near2)
    far1 = (w - h) * inverse
    far2 = -(w * w + 2.0 * far1) * inverse
    far3 = (2.0 * w * w * w - 3.0 * far2) * inverse
    near = abs(u) < _SERIES_RANGE
    return near1 if near else far1, near2 if near else far2, near3 if near else far3


@inline_kernel
def logistic_tails(x: float) -> tuple[float, float, float, float]:
    """With t = |x|: log F(t) and log F(-t), and the density over each of those probabilities."""
    e = vector_exp(-abs(x))
    log_near, near = -vector_log(1.0 + e), 1.0 / (1.0 + e)
    return log_near, log_near - abs(x), e * near, near


@kernel
def normal_tails(x: float) -> tuple[float, float, float, float]:
    """As `logistic_tails`."""
    t, log_density = abs(x), -0.5 * x * x - _LOG_ROOT_TWO_PI
    density = vector_exp(log_density)
    if t > 35.0:  # erfc is about to underflow.
        far = t + 1.0 / (t + 2.0 / (t + 3.0 / (t + 4.0 / t)))
        return 0.0, log_density - vector_log(far), density, far
    tail = 0.5 * math.erfc(t * math.sqrt(0.5))
    return vector_log(1.0 - tail), vector_log(tail), density / (1.0 - tail), density / tail


@kernel
def log_gamma(x: float, order: float) -> float:
    """log Gamma(x) for x > 0, or its derivative of order 1 to 3: by recurrence up to 10, and then Stirling's series."""
    if order == 0.0 or not x > 0.0:
        return math.lgamma(x) if x > 0.0 else np.inf if x == 0.0 else np.nan
    total, m = 0.0, int(order)
    while x < 10.0:
        total += max(m - 1, 1) / x**m
        x += 1.0
    power = 1.0 / x**m
    total += power * max(m - 1, 1) / 2.0 + (-math.log(x) if m == 1 else power * x)
    for k, bernoulli in enumerate(_BERNOULLI):
        total += bernoulli * power / x * (1.0 / (2 * k + 2), 1.0, 2 * k + 3.0)[m - 1]
        power /= x * x
    return total if order == 2.0 else -total


@intrinsic(prefer_literal=True)
def stack(context: Any, size: Any) -> Any:
    """Room for a constant number of floats."""
    signature = types.CPointer(types.float64)(size)
    return signature, lambda _, builder, *__: builder.alloca(ir.DoubleType(), size.literal_value)
