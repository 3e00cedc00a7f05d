"""Small compiled building blocks that several kernels share: log and exp, Cholesky factors, and loops over arrays.

The libraries' own would be slower here. On matrices this small, a call of LAPACK costs more than the arithmetic, and a
call of the C library's log or exp keeps a loop from vectorising.
"""

import math

import numpy as np

from ..core import Array
from .compiled import kernel, summing_kernel

_ORTHOGONAL = 1e-12
"""A squared cosine this small is only rounding error."""

# The bits of a float are its sign, its exponent plus a bias, and its fraction.
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
"""The bits of the float sqrt(1/2), read as an integer."""

_LOG_2 = math.log(2.0)
_LOG_2_HIGH = float(np.float32(_LOG_2))
"""The leading bits of log(2). They are so few that their product with an exponent is exact."""
_LOG_2_LOW = -1.904654299957768e-09
"""The difference between log(2) and its leading bits, to full precision."""
_EXP_RANGE = 700.0
"""Within this distance of 0, exp neither overflows nor underflows."""

# With so many terms, each series is exact to rounding over the range in which it is used.
_ATANH_TERMS = 10
_EXP_TERMS = 14
_ATANH_SERIES = tuple(2.0 / (2 * n + 1) for n in reversed(range(_ATANH_TERMS)))
"""The coefficients of 2 atanh(s) / s, as a polynomial in s^2."""
_EXP_SERIES = tuple(1.0 / math.factorial(n) for n in reversed(range(_EXP_TERMS)))
"""The coefficients of exp(r), as a polynomial in r."""


@kernel
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Return a polynomial's value at x. It must have an even number of coefficients, with the highest power's first.

    The odd and the even powers each get Horner's rule in x^2. The processor overlaps the two, so that they take half
    as long as one rule for all.
    """
    square = x * x
    odd = coefficients[0]
    even = coefficients[1]
    for i in range(1, len(coefficients) // 2):
        odd = odd * square + coefficients[2 * i]
        even = even * square + coefficients[2 * i + 1]
    return odd * x + even


@kernel
def vector_log(x: float) -> float:
    """Return log(x) in a way that vectorises. The result is meaningless unless x is positive, finite and not subnormal.

    With x = m 2^e and m between sqrt(1/2) and sqrt(2), it is e log(2) + 2 atanh(s), where s = (m - 1) / (m + 1).
    """
    bits = np.float64(x).view(np.int64)
    # The bits of positive floats are in the floats' own order, and doubling a float adds 1 to its exponent's bits.
    e = (bits - _SQRT_HALF_BITS) >> _FRACTION_BITS
    m = np.int64(bits - (e << _FRACTION_BITS)).view(np.float64)
    s = (m - 1.0) / (m + 1.0)
    # AVX can turn 32-bit integers into floats several at a time, but not 64-bit ones.
    return np.int32(e) * _LOG_2 + s * polynomial(_ATANH_SERIES, s * s)


@kernel
def vector_exp(x: float) -> float:
    """Return exp(x) in a way that vectorises, with x clipped to [-700, 700].

    With x = e log(2) + r, where e is whole and r is small, it is 2^e exp(r).
    """
    x = min(max(x, -_EXP_RANGE), _EXP_RANGE)
    e = np.floor(x * (1.0 / _LOG_2) + 0.5)
    r = (x - e * _LOG_2_HIGH) - e * _LOG_2_LOW
    exp_r = polynomial(_EXP_SERIES, r)
    biased_exponent = np.int32(e) + _EXPONENT_BIAS
    two_to_the_e = np.int64(biased_exponent << _FRACTION_BITS).view(np.float64)
    return exp_r * two_to_the_e


@kernel
def cholesky(matrix: Array, floor: float) -> tuple[Array, int]:
    """Return the lower triangular L for which L L' is a symmetric n x n `matrix`, and the rank of L.

    Only the matrix's lower triangle is read. A column's pivot is what would be the square of its diagonal entry. If
    that is not above `floor`, the column is left zero, and does not count towards the rank.
    """
    n = len(matrix)
    factor = np.zeros((n, n))
    rank = 0
    for j in range(n):
        pivot = matrix[j, j]
        for m in range(j):
            pivot -= factor[j, m] * factor[j, m]
        if pivot > floor:
            factor[j, j] = math.sqrt(pivot)
            rank += 1
            for i in range(j + 1, n):
                remainder = matrix[i, j]
                for m in range(j):
                    remainder -= factor[i, m] * factor[j, m]
                factor[i, j] = remainder / factor[j, j]
    return factor, rank


@kernel
def cholesky_solve(factor: Array, vector: Array) -> Array:
    """Return the x that solves L L' x = vector, for a `factor` L from `cholesky`. It is 0 where L has a zero column."""
    n = len(vector)
    x = np.zeros(n)
    # Solve L y = vector from the top down. Keeping y in x saves an allocation, since this runs in inner loops.
    for i in range(n):
        if factor[i, i] > 0.0:
            remainder = vector[i]
            for j in range(i):
                remainder -= factor[i, j] * x[j]
            x[i] = remainder / factor[i, i]
    # Solve L' x = y from the bottom up.
    for i in range(n - 1, -1, -1):
        if factor[i, i] > 0.0:
            remainder = x[i]
            for j in range(i + 1, n):
                remainder -= factor[j, i] * x[j]
            x[i] = remainder / factor[i, i]
    return x


@kernel
def mark_undetermined(factor: Array, basis: Array, coefficients: Array) -> None:
    """Write NaN to each of the `coefficients` = `basis` @ x that a system L L' x = b does not determine.

    The `factor` L is n x n, from `cholesky`, and `basis` is coefficients x n. Each zero column of L gives a direction
    in which x can move without changing L' x. A coefficient is undetermined if it changes in any such direction.
    """
    n = basis.shape[1]
    for j in range(n):
        if factor[j, j] > 0.0:
            continue
        # Solve L' direction = 0 from the bottom up, with entry j set to 1.
        direction = np.zeros(n)
        direction[j] = 1.0
        for i in range(j - 1, -1, -1):
            if factor[i, i] > 0.0:
                for m in range(i + 1, j + 1):
                    direction[i] -= factor[m, i] * direction[m] / factor[i, i]
        for row in range(len(basis)):
            change = dot(basis[row], direction)
            row_squared_length = dot(basis[row], basis[row])
            direction_squared_length = dot(direction, direction)
            if change**2 > _ORTHOGONAL * row_squared_length * direction_squared_length:
                coefficients[row] = np.nan


@kernel
def fill(array: Array, value: float) -> None:
    """Set every entry of a contiguous array to `value`. Numba would not vectorise `array[:] = value`."""
    for i in range(array.size):
        array.flat[i] = value


@kernel
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy a contiguous array to the start of another. Numba takes seconds to compile `target[:] = source`."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@summing_kernel
def vector_sum(values: Array) -> float:
    """Return the sum of a vector, which is added up in whichever order vectorises."""
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel
def dot(a: Array, b: Array) -> float:
    """Return the inner product of two vectors. It is added up in order, which suits short ones."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
