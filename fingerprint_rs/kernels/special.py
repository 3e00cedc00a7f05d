"""The special functions that traced formulas call. They are inlined, so that a loop over rows still vectorises.

Some are given their exponentials and logarithms, which `symbolic` writes out so that each has a loop of its own.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy.special import erfcx

from .compiled import inline_kernel
from .numerics import polynomial, vector_exp, vector_log  # noqa: F401  Compiled formulas use this file's names.

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Below this |u|, derivatives of log(1 + u) / u come from a series. Above it, the third's closed form keeps 11 digits.
_SERIES_RANGE = 0.08
_THIRD_SERIES = tuple((-1.0) ** n * n * (n - 1) * (n - 2) / (n + 1) for n in reversed(range(3, 15)))
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_STIRLING, _STIRLING_1, _STIRLING_2, _STIRLING_3 = (
    tuple(b * math.gamma(2 * k + 1 + order) / math.gamma(2 * k + 3) for k, b in enumerate(_BERNOULLI))[::-1]
    for order in range(4)
)
_STIRLING_FROM = 8.0  # Its series is exact to rounding from here on.
_EXPM1_RANGE, _EXPM1_SERIES = 0.5, tuple(1 / math.factorial(n) for n in reversed(range(1, 15)))
_MILLS_CENTRE, _MILLS_TERMS = 6.0, 22  # They leave an error of 2e-15.
_NO_TAIL = 37.0  # Beyond this a normal density is about to underflow.


def _mills_polynomial() -> tuple[float, ...]:
    """(t + c) times Mills's ratio is smooth in s = (t - c) / (t + c), and is interpolated at Chebyshev's points."""
    s = np.cos(np.pi * (np.arange(_MILLS_TERMS) + 0.5) / _MILLS_TERMS)
    t = _MILLS_CENTRE * (1 + s) / (1 - s)
    values = (t + _MILLS_CENTRE) * math.sqrt(math.pi / 2) * erfcx(t / math.sqrt(2))
    return tuple(np.linalg.solve(np.vander(s), values).tolist())


_MILLS = _mills_polynomial()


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
def expm1(x: float, exponential: float) -> float:
    return x * polynomial(_EXPM1_SERIES, x) if abs(x) < _EXPM1_RANGE else exponential - 1.0


@inline_kernel
def logistic_tails(t: float, odds: float, log_total: float) -> tuple[float, float, float, float]:
    """For t >= 0, from exp(-t) and log(1 + exp(-t)): log F(t) and log F(-t), and the density over each probability."""
    near = 1.0 / (1.0 + odds)
    return -log_total, -log_total - t, odds * near, near


@inline_kernel
def mills_ratio(t: float) -> float:
    """The normal tail beyond t >= 0, over the density there."""
    inverse = 1.0 / (t + _MILLS_CENTRE)
    return inverse * polynomial(_MILLS, 1.0 - 2.0 * _MILLS_CENTRE * inverse)


@inline_kernel
def normal_tails(
    t: float, density: float, ratio: float, log_ratio: float, log_near: float
) -> tuple[float, float, float, float]:
    """As `logistic_tails`, from the density, Mills's ratio and its logarithm, and log F(t)."""
    density = 0.0 if t > _NO_TAIL else density
    return log_near, log_ratio - 0.5 * t * t - LOG_ROOT_TWO_PI, density / (1.0 - density * ratio), 1.0 / ratio


@inline_kernel
def stirling_share(x: float) -> float:
    """log(x / w), with w = x + 8."""
    return logarithm(x / (abs(x) + _STIRLING_FROM))


@inline_kernel
def stirling_steps(x: float) -> float:
    """The sum of log((x + j) / w) for j from 1 to 7. The pairs (x + j)(x + 8 - j) are x w + 7, 12 and 15."""
    w = x + _STIRLING_FROM
    return vector_log((x * w + 7.0) * (x * w + 12.0) * (x * w + 15.0) * (x + 4.0) / (w * (w * w) * ((w * w) * (w * w))))


@inline_kernel
def stirling(x: float, log_share: float, log_steps: float) -> tuple[float, float, float, float]:
    """log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2 for x > 0, and three derivatives. All vanish as x grows.

    A small x is first raised to w by the recurrence of the gamma function, which takes the two logarithms above.
    """
    near, w, middle = x < _STIRLING_FROM, x + _STIRLING_FROM, x + 4.0
    low, high = (x * w + 7.0) * (x * w + 12.0), (x * w + 15.0) * middle
    whole = 1.0 / (low * high)
    first = whole * low * (x * w + 15.0)
    second, third = first * first, first * first * first
    for inverse in (whole * high * (x * w + 12.0), whole * high * (x * w + 7.0), whole * low * middle):
        pair = 2.0 * middle * inverse  # Sums of the powers of 1 / (x + j) follow from each pair's sum and product.
        first, second = first + pair, second + (pair * pair - 2.0 * inverse)
        third += pair * (pair * pair - 3.0 * inverse)
    r, v = 1.0 / (w if near else x), 1.0 / x
    value = -(x + 0.5) * log_share - log_steps - _STIRLING_FROM
    first = -log_share - 0.5 * (r + v) - first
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
