"""The special functions that compiled log-likelihoods call.

`rowwise` compiles a traced formula to loops over rows, and their source uses this file's global names. The functions
are inlined and call no library, so that those loops vectorise. Where one has two ways to its result, it often computes
both and then chooses, as a vectorised loop does in any case.

Some are given the exponentials and logarithms that they need as arguments. `tracing` makes those separate parts of the
formula, so that each gets a loop of its own.

F is the distribution function of the standard logistic or normal distribution, and f is its density.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from scipy.special import erfcx

from .compiled import inline_kernel
from .numba_internals import constant_value, intrinsic_with_constants
from .numerics import polynomial, vector_exp, vector_log  # noqa: F401  Only the loops call vector_exp.

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


# Logarithms and exponentials. Each series has its highest power first, as `polynomial` takes it.

_LAST_POWER = 14
"""The Taylor series of log(1 + u) / u and of exp(x) are cut after this power, since their ranges are so short."""
_LOG_RATIO_SERIES_RANGE = 0.08
"""Below this |u|, the derivatives of log(1 + u) / u come from a series. Above it, the third's closed form keeps 11
digits."""
_LOG_RATIO_POWERS = range(3, _LAST_POWER + 1)
"""The powers n in the series log(1 + u) / u = sum of (-u)^n / (n + 1) that have a third derivative."""
_LOG_RATIO_THIRD_SERIES = tuple((-1.0) ** n * n * (n - 1) * (n - 2) / (n + 1) for n in reversed(_LOG_RATIO_POWERS))
"""The coefficients of the third derivative of log(1 + u) / u, as a polynomial in u."""
_EXPM1_SERIES_RANGE = 0.5
"""Below this |x|, exp(x) - 1 comes from a series, since the subtraction would lose digits."""
_EXPM1_SERIES = tuple(1 / math.factorial(n) for n in reversed(range(1, _LAST_POWER + 1)))
"""The coefficients of (exp(x) - 1) / x, as a polynomial in x."""


@inline_kernel
def logarithm(x: float) -> float:
    """Return log(x). Unlike `vector_log`, it is -inf at 0, and NaN if x is negative, infinite or NaN."""
    log_x = vector_log(x)
    if 0.0 < x < np.inf:
        return log_x
    return -np.inf if x == 0.0 else np.nan


@inline_kernel
def log_ratio(u: float) -> float:
    """Return h(u) = log(1 + u) / u, which is 1 at u = 0.

    Dividing by (1 + u) - 1 in place of u cancels the error of rounding 1 + u. That device is Kahan's.
    """
    rounded_sum = 1.0 + u
    ratio = logarithm(rounded_sum) / (rounded_sum - 1.0)
    return 1.0 if rounded_sum == 1.0 else ratio


@inline_kernel
def log_ratio_slopes(u: float, h: float) -> tuple[float, ...]:
    """Return the first three derivatives of h(u) = log(1 + u) / u, in order, given h(u) itself.

    With w = 1 / (1 + u), differentiating u h = log(1 + u) links each derivative to the next:

        h + u h1 = w,    2 h1 + u h2 = -w^2,    3 h2 + u h3 = 2 w^3.

    Far from 0 these are solved upwards from h. Near 0 that would lose digits, so they are solved downwards from a
    series for h3.
    """
    w = 1.0 / (1.0 + u)
    inverse = 1.0 / u

    near_h3 = polynomial(_LOG_RATIO_THIRD_SERIES, u)
    near_h2 = (2.0 * w * w * w - u * near_h3) * (1.0 / 3.0)
    near_h1 = -0.5 * (w * w + u * near_h2)

    far_h1 = (w - h) * inverse
    far_h2 = -(w * w + 2.0 * far_h1) * inverse
    far_h3 = (2.0 * w * w * w - 3.0 * far_h2) * inverse

    is_near = abs(u) < _LOG_RATIO_SERIES_RANGE
    h1 = near_h1 if is_near else far_h1
    h2 = near_h2 if is_near else far_h2
    h3 = near_h3 if is_near else far_h3
    return h1, h2, h3


@inline_kernel
def expm1(x: float, exponential: float) -> float:
    """Return exp(x) - 1, given the `exponential` exp(x). It keeps its digits near x = 0."""
    if abs(x) < _EXPM1_SERIES_RANGE:
        return x * polynomial(_EXPM1_SERIES, x)
    return exponential - 1.0


# The tails of the logistic and normal distributions.


class Tails(NamedTuple):
    """The logarithm of F and its derivative, at some t >= 0 and at -t."""

    log_cdf_above: float
    """The logarithm of F(t)."""
    log_cdf_below: float
    """The logarithm of F(-t)."""
    slope_above: float
    """The derivative of log F at t, which is f(t) / F(t)."""
    slope_below: float
    """The derivative of log F at -t, which is f(t) / F(-t)."""


_MILLS_CENTRE = 6.0
"""The value of t about which the polynomial for Mills's ratio is centred."""
_MILLS_TERMS = 22
"""With this many terms, the polynomial for Mills's ratio has an error of 2e-15."""
_DENSITY_UNDERFLOWS = 37.0
"""Beyond this distance from 0, a normal density is about to underflow, and is taken as 0."""


def _mills_polynomial() -> tuple[float, ...]:
    """Return the coefficients of a polynomial in s = (t - c) / (t + c) that is (t + c) times Mills's ratio at t.

    Here c is `_MILLS_CENTRE`. As t goes from 0 to infinity, s goes from -1 to 1, and that product is smooth in s. So
    it is interpolated at Chebyshev's points.
    """
    s = np.cos(np.pi * (np.arange(_MILLS_TERMS) + 0.5) / _MILLS_TERMS)
    t = _MILLS_CENTRE * (1 + s) / (1 - s)
    # Mills's ratio is sqrt(pi / 2) erfcx(t / sqrt(2)).
    products = (t + _MILLS_CENTRE) * math.sqrt(math.pi / 2) * erfcx(t / math.sqrt(2))
    coefficients = np.linalg.solve(np.vander(s), products)
    return tuple(coefficients.tolist())


_MILLS_POLYNOMIAL = _mills_polynomial()


@inline_kernel
def mills_ratio(t: float) -> float:
    """Return Mills's ratio F(-t) / f(t) of the normal distribution, for t >= 0."""
    inverse = 1.0 / (t + _MILLS_CENTRE)
    s = 1.0 - 2.0 * _MILLS_CENTRE * inverse
    return inverse * polynomial(_MILLS_POLYNOMIAL, s)


@inline_kernel
def logistic_tails(t: float, odds: float, log1p_odds: float) -> Tails:
    """Return the logistic distribution's tails at t >= 0, given the `odds` exp(-t) and log(1 + odds)."""
    cdf = 1.0 / (1.0 + odds)
    return Tails(
        log_cdf_above=-log1p_odds,
        log_cdf_below=-log1p_odds - t,
        slope_above=odds * cdf,
        slope_below=cdf,
    )


@inline_kernel
def normal_tails(t: float, density: float, mills: float, log_mills: float, log_cdf: float) -> Tails:
    """Return the normal distribution's tails at t >= 0, given f(t), Mills's ratio and its logarithm, and log F(t)."""
    if t > _DENSITY_UNDERFLOWS:
        density = 0.0
    return Tails(
        log_cdf_above=log_cdf,
        log_cdf_below=log_mills - 0.5 * t * t - LOG_ROOT_TWO_PI,
        slope_above=density / (1.0 - density * mills),
        slope_below=1.0 / mills,
    )


# Stirling's remainder is S(x) = log Gamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2. A large x has a series for it. A
# small x is raised to w = x + 8 by the recurrence of the gamma function, which brings in x + 1, ..., x + 7. Those are
# taken as x + 4 and three pairs: (x + 1)(x + 7) = x w + 7, (x + 2)(x + 6) = x w + 12 and (x + 3)(x + 5) = x w + 15.

_STIRLING_FROM = 8.0
"""From this x on, the series for Stirling's remainder is exact to rounding."""
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
"""The Bernoulli numbers B2, B4, ..., B16."""


def _stirling_series(order: int) -> tuple[float, ...]:
    """Return the polynomial P for which the derivative of S of this order is (-1)^order P(1 / x^2) / x^(order + 1).

    It comes from differentiating each term of S(x) = sum over k >= 0 of B(2k + 2) / ((2k + 2) (2k + 1) x^(2k + 1)).
    """
    coefficients = []
    for k, bernoulli in enumerate(_BERNOULLI):
        coefficients.append(bernoulli * math.gamma(2 * k + 1 + order) / math.gamma(2 * k + 3))
    return tuple(reversed(coefficients))


_STIRLING_SERIES_0 = _stirling_series(0)
_STIRLING_SERIES_1 = _stirling_series(1)
_STIRLING_SERIES_2 = _stirling_series(2)
_STIRLING_SERIES_3 = _stirling_series(3)


@inline_kernel
def stirling_share(x: float) -> float:
    """Return log(x / w), with w = x + 8, which `stirling` needs. It is NaN for every negative x."""
    # The `abs` keeps the ratio negative below -8 too. An `if` would add a test to every row of an inner loop.
    return logarithm(x / (abs(x) + _STIRLING_FROM))


@inline_kernel
def stirling_steps(x: float) -> float:
    """Return the sum of log((x + j) / w) for j from 1 to 7, with w = x + 8, which `stirling` needs."""
    w = x + _STIRLING_FROM
    product = (x * w + 7.0) * (x * w + 12.0) * (x * w + 15.0) * (x + 4.0)
    square = w * w
    seventh_power = w * square * (square * square)
    return vector_log(product / seventh_power)


@inline_kernel
def _reciprocal_sums(x: float) -> tuple[float, ...]:
    """Return the sums of 1 / (x + j)^p over j from 1 to 7, for p = 1, 2 and 3. They take only one division."""
    w = x + _STIRLING_FROM
    pair_1_7 = x * w + 7.0
    pair_2_6 = x * w + 12.0
    pair_3_5 = x * w + 15.0
    middle = x + 4.0
    outer_four = pair_1_7 * pair_2_6
    inner_three = pair_3_5 * middle

    # Each reciprocal is that of all seven factors, times the other factors.
    inverse_of_all = 1.0 / (outer_four * inner_three)
    inverse_middle = inverse_of_all * outer_four * pair_3_5
    inverse_1_7 = inverse_of_all * inner_three * pair_2_6
    inverse_2_6 = inverse_of_all * inner_three * pair_1_7
    inverse_3_5 = inverse_of_all * outer_four * middle

    sum_1 = inverse_middle
    sum_2 = inverse_middle * inverse_middle
    sum_3 = inverse_middle * inverse_middle * inverse_middle
    # The reciprocals a and b of a pair have a known product. Their sum, and then a^2 + b^2 and a^3 + b^3, follow.
    for a_times_b in (inverse_1_7, inverse_2_6, inverse_3_5):
        a_plus_b = 2.0 * middle * a_times_b
        sum_1 += a_plus_b
        sum_2 += a_plus_b * a_plus_b - 2.0 * a_times_b
        sum_3 += a_plus_b * (a_plus_b * a_plus_b - 3.0 * a_times_b)
    return sum_1, sum_2, sum_3


@inline_kernel
def stirling(x: float, log_share: float, log_steps: float) -> tuple[float, ...]:
    """Return Stirling's remainder S(x) for x > 0 and its first three derivatives, in order. All vanish as x grows.

    The other arguments are `stirling_share(x)` and `stirling_steps(x)`. For x below 8, S(x) is the series at w = x + 8
    plus the shift -(x + 1/2) log_share - log_steps - 8. Below, v is 1 / x, and r is 1 over the point at which the
    series is taken. A shift's name ends with the order of its derivative, and a sum's name with its power.
    """
    is_small = x < _STIRLING_FROM
    w = x + _STIRLING_FROM
    sum_1, sum_2, sum_3 = _reciprocal_sums(x)
    series_point = w if is_small else x
    r = 1.0 / series_point
    v = 1.0 / x

    # The shift and its derivatives. They are used only for a small x, where r is 1 / w.
    shift_0 = -(x + 0.5) * log_share - log_steps - _STIRLING_FROM
    shift_1 = -log_share - 0.5 * (r + v) - sum_1
    shift_2 = sum_2 + (r - v + 0.5 * (r * r + v * v))
    shift_3 = v * v * (1.0 - v) - r * r * (1.0 + r) - 2.0 * sum_3
    if not is_small:
        shift_0 = 0.0
        shift_1 = 0.0
        shift_2 = 0.0
        shift_3 = 0.0

    return (
        r * polynomial(_STIRLING_SERIES_0, r * r) + shift_0,
        -r * r * polynomial(_STIRLING_SERIES_1, r * r) + shift_1,
        r * r * r * polynomial(_STIRLING_SERIES_2, r * r) + shift_2,
        -r * r * r * r * polynomial(_STIRLING_SERIES_3, r * r) + shift_3,
    )


# The loops' scratch space.


@intrinsic_with_constants
def stack(typing_context: Any, size_type: Any) -> Any:
    """In a kernel, `stack(size)` returns a pointer to room for a constant number of floats, until the kernel returns.

    This is an intrinsic: Numba calls it with the argument's type, and it returns the signature and a function that
    writes the instruction.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.alloca(ir.DoubleType(), constant_value(size_type))

    pointer_type = types.CPointer(types.float64)
    return pointer_type(size_type), emit
