"""The normal quantile function, to rounding error and several times quicker than SciPy's.

A tail probability's exponent and leading bits pick a knot u0 within 0.2% of it. With x the quantile there and
t = (u - u0) / density(x), Taylor's series is

    x + t + x t^2 / 2 + (1 + 2x^2) t^3 / 6 + x (7 + 6x^2) t^4 / 24 + (7 + 46x^2 + 24x^4) t^5 / 120.
"""

import math
from functools import cache

import numpy as np

from ..core import Array
from .compiled import kernel

_DROPPED = 44  # Of a float's bits. The sign, the exponent and 8 more are left.
_LEAST = 2.0**-53  # The tail of the most extreme uniform number.
_FIRST, _LAST = (int(np.float64(each).view(np.int64)) >> _DROPPED for each in (_LEAST, 0.5))


@cache
def _knots() -> Array:
    from scipy.special import ndtri

    knots = ((np.arange(_FIRST, _LAST + 1) << _DROPPED) + (1 << (_DROPPED - 1))).view(np.float64)
    quantiles = ndtri(knots)
    return np.column_stack([knots, quantiles, math.sqrt(2 * math.pi) * np.exp(quantiles**2 / 2)])


def normal_quantiles(uniforms: Array) -> Array:
    """For resamples x numbers, which are no nearer to 0 or 1 than those of `streams.uniforms`."""
    found = np.array(uniforms, np.float64, order="C")
    _in_place(found.reshape(-1), _knots())
    return found


@kernel
def _in_place(values: Array, knots: Array) -> None:
    for i in range(len(values)):
        tail = min(values[i], 1.0 - values[i])
        knot = min(np.uint64((np.float64(tail).view(np.int64) >> _DROPPED) - _FIRST), np.uint64(_LAST - _FIRST))
        x, t = knots[knot, 1], (tail - knots[knot, 0]) * knots[knot, 2]
        square = x * x
        high = x * (7 / 24 + square / 4) + t * (7 / 120 + square * (46 / 120 + square * 0.2))
        lower = x + t * (1.0 + t * (x / 2 + t * (1 / 6 + square * (1 / 3) + t * high)))
        values[i] = math.copysign(lower, values[i] - 0.5)
