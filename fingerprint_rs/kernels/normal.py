"""The normal quantile function, exact to rounding error and several times quicker than SciPy's.

By symmetry it is enough to treat a probability u of at most a half. The floats up to a half are divided into *cells*,
each of those that share their exponent and leading bits. So the bits of u tell its cell without a search. A table holds
the *knot* u0 in the middle of each cell, which is within 0.2% of u, and the quantile x there. With
t = (u - u0) / density(x), Taylor's series for the quantile of u is

    x + t + x t^2 / 2 + (1 + 2x^2) t^3 / 6 + x (7 + 6x^2) t^4 / 24 + (7 + 46x^2 + 24x^4) t^5 / 120.
"""

import math
from functools import cache

import numpy as np

from ..core import Array
from .compiled import kernel

_DROPPED_BITS = 44
"""A cell's number is a float's bits without this many of the last. The sign, the exponent and 8 more are left."""
_SMALLEST_TAIL = 2.0**-53
"""No uniform number of this package is nearer than this to 0 or to 1."""
_FIRST_CELL = int(np.float64(_SMALLEST_TAIL).view(np.int64)) >> _DROPPED_BITS
"""The number of the cell in the table's first row, which holds the smallest uniform number."""
_LAST_CELL = int(np.float64(0.5).view(np.int64)) >> _DROPPED_BITS
"""The number of the cell in the table's last row, which holds a half."""

# These are the positions of the table's columns.
_KNOT = 0
_QUANTILE = 1
_INVERSE_DENSITY = 2


def normal_quantiles(uniforms: Array) -> Array:
    """Return the standard normal quantile of each uniform number, in a new array of the same shape.

    The numbers must be no nearer to 0 or 1 than 2^-53, as is true of those from `schemes.streams.uniforms`.
    """
    quantiles = np.array(uniforms, np.float64, order="C")
    _replace_by_quantiles(quantiles.reshape(-1), _table())
    return quantiles


@cache
def _table() -> Array:
    """Return a row for each cell, with its knot, the quantile there, and 1 over the density at that quantile."""
    from scipy.special import ndtri

    cells = np.arange(_FIRST_CELL, _LAST_CELL + 1)
    half_a_cell = 1 << (_DROPPED_BITS - 1)
    knot_bits = (cells << _DROPPED_BITS) + half_a_cell
    knots = knot_bits.view(np.float64)
    quantiles = ndtri(knots)
    inverse_densities = math.sqrt(2 * math.pi) * np.exp(quantiles**2 / 2)
    return np.column_stack([knots, quantiles, inverse_densities])


@kernel
def _replace_by_quantiles(values: Array, table: Array) -> None:
    """Overwrite each probability in the vector `values` with its quantile, by the series at the top of this file."""
    last_row = _LAST_CELL - _FIRST_CELL
    for i in range(len(values)):
        u = min(values[i], 1.0 - values[i])
        cell = np.float64(u).view(np.int64) >> _DROPPED_BITS
        signed_row = int(cell) - _FIRST_CELL
        if signed_row < 0 or signed_row > last_row:  # Even a value that is not allowed must not read beyond the table.
            signed_row = last_row
        row = np.uint64(signed_row)  # Numba would test a signed index for counting from the end.
        x = table[row, _QUANTILE]
        t = (u - table[row, _KNOT]) * table[row, _INVERSE_DENSITY]

        # This is Horner's rule in t. Each `from_` is the series from that power on, over that power of t.
        square = x * x
        fifth_coefficient = 7 / 120 + square * (46 / 120 + square * (24 / 120))
        from_fourth = x * (7 / 24 + square / 4) + t * fifth_coefficient
        from_third = 1 / 6 + square * (1 / 3) + t * from_fourth
        from_second = x / 2 + t * from_third
        from_first = 1.0 + t * from_second
        lower_quantile = x + t * from_first
        values[i] = math.copysign(lower_quantile, values[i] - 0.5)
