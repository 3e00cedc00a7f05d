"""The special functions that traced formulas call. Most are inlined, so that a loop over rows still vectorises."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .compiled import inline_kernel, kernel
from .numerics import polynomial, vector_exp, vector_log

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Below this |u|, derivatives of log(1 + u) / u come from a series. Above it, the third's closed form keeps 11 digits.
_SERIES_RANGE = 0.08
_THIRD_SERIES = tuple((-1.0) ** n * n * (n - 1) * (n - 2) / (n + 1) for n in reversed(range(3, 15)))
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_STIRLING, _STIRLING_1, _STIRLING_2, _STIRLING_3 = (
    tuple(b * math.gamma(2 * k + 1 + order) / math.gamma(2 * k + 3) for k, b in enumerate(_BERNOULLI))[::-1]
    for order in range(4)
)
_STIRLING_FROM = 8  # Its series is exact to rounding from here on.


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
    t, log_density = abs(x), -0.5 * x * x - LOG_ROOT_TWO_PI
    density = vector_exp(log_density)
    if t > 35.0:  # erfc is about to underflow.
        far = t + 1.0 / (t + 2.0 / (t + 3.0 / (t + 4.0 / t)))
        return 0.0, log_density - vector_log(far), density, far
    tail = 0.5 * math.erfc(t * math.sqrt(0.5))
    return vector_log(1.0 - tail), vector_log(tail), density / (1.0 - tail), density / tail


@inline_kernel
def stirling(x: float) -> tuple[float, float, float, float]:
    """log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2 for x > 0, and three derivatives. All vanish as x grows.

    A small x is first raised by the recurrence of the gamma function.
    """
    near = x < _STIRLING_FROM
    w = x + _STIRLING_FROM if near else x
    product, first, second, third = 1.0, 0.0, 0.0, 0.0
    for j in range(1, _STIRLING_FROM):
        inverse = 1.0 / (x + j)
        product, first = product * (x + j), first + inverse
        second, third = second + inverse * inverse, third + inverse * inverse * inverse
    r, v, log_w, log_x = 1.0 / w, 1.0 / x, vector_log(w), logarithm(x)
    value = (w - 0.5) * log_w - (x + 0.5) * log_x - _STIRLING_FROM - vector_log(product)
    first = log_w - log_x - 0.5 * (r + v) - first
    second += r - v + 0.5 * (r * r + v * v)
    third = v * v * (1.0 - v) - r * r * (1.0 + r) - 2.0 * third
    return (
        r * polynomial(_STIRLING, r * r) + (value if near else 0.0),
        -r * r * polynomial(_STIRLING_1, r * r) + (first if near else 0.0),
        r * r * r * polynomial(_STIRLING_2, r * r) + (second if near else 0.0),
        -r * r * r * r * polynomial(_STIRLING_3, r * r) + (third if near else 0.0),
    )


@intrinsic(prefer_literal=True)
def stack(context: Any, size: Any) -> Any:
    """Room for a constant number of floats."""
    signature = types.CPointer(types.float64)(size)
    return signature, lambda _, builder, *__: builder.alloca(ir.DoubleType(), size.literal_value)
