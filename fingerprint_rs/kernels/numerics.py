"""Small compiled building blocks that several kernels share.

LAPACK's call overhead exceeds the work on matrices this small, and libm's log and exp keep a loop from vectorising.
"""

import math

import numpy as np

from ..core import Array
from .compiled import kernel, summing_kernel

_ORTHOGONAL = 1e-12  # A squared cosine that is only rounding error.
_LOG_2 = math.log(2.0)
_LOG_2_HIGH = float(np.float32(_LOG_2))  # Few enough bits that its product with an exponent is exact.
_LOG_2_LOW = -1.904654299957768e-09  # log(2) - _LOG_2_HIGH, to full precision.
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH_SERIES = tuple(2.0 / (2 * n + 1) for n in reversed(range(10)))
_EXP_SERIES = tuple(1.0 / math.factorial(n) for n in reversed(range(14)))


@kernel
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """An even number of coefficients, highest power first. Two chains of Horner's rule take half as long as one."""
    odd, even, square = coefficients[0], coefficients[1], x * x
    for i in range(1, len(coefficients) // 2):
        odd, even = odd * square + coefficients[2 * i], even * square + coefficients[2 * i + 1]
    return odd * x + even


@kernel
def vector_log(x: float) -> float:
    """log(x) for a positive normal x: with x = m 2^e and m near 1, it is e log 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(exponent) * _LOG_2 + s * polynomial(_ATANH_SERIES, s * s)


@kernel
def vector_exp(x: float) -> float:
    """exp(x), with x clipped to [-700, 700]: with x = e log 2 + r and r small, it is 2^e exp(r)."""
    x = min(max(x, -700.0), 700.0)
    exponent = np.floor(x * (1.0 / _LOG_2) + 0.5)
    r = (x - exponent * _LOG_2_HIGH) - exponent * _LOG_2_LOW
    return polynomial(_EXP_SERIES, r) * np.int64((np.int32(exponent) + 1023) << 52).view(np.float64)


@kernel
def cholesky(matrix: Array, floor: float) -> tuple[Array, int]:
    """The lower factor of a symmetric matrix and its rank. A column whose pivot is at most `floor` is left zero."""
    n = len(matrix)
    factor = np.zeros((n, n))
    rank = 0
    for j in range(n):
        for i in range(j, n):
            total = matrix[i, j]
            for m in range(j):
                total -= factor[i, m] * factor[j, m]
            if i > j:
                factor[i, j] = total / factor[j, j]
            elif total > floor:
                factor[j, j] = math.sqrt(total)
                rank += 1
            else:
                break
    return factor, rank


@kernel
def cholesky_solve(factor: Array, vector: Array) -> Array:
    """Solve L L' x = vector, holding x at zero where L has a zero column."""
    n = len(vector)
    x = np.zeros(n)
    for i in range(n):
        if factor[i, i] > 0.0:
            total = vector[i]
            for j in range(i):
                total -= factor[i, j] * x[j]
            x[i] = total / factor[i, i]
    for i in range(n - 1, -1, -1):
        if factor[i, i] > 0.0:
            total = x[i]
            for j in range(i + 1, n):
                total -= factor[j, i] * x[j]
            x[i] = total / factor[i, i]
    return x


@kernel
def mark_undetermined(factor: Array, basis: Array, coefficients: Array) -> None:
    """Set to NaN each of coefficients = basis @ x that changes as x moves in the null space of L L'."""
    n = basis.shape[1]
    for j in range(n):
        if factor[j, j] > 0.0:
            continue
        null = np.zeros(n)
        null[j] = 1.0
        for i in range(j - 1, -1, -1):
            if factor[i, i] > 0.0:
                for m in range(i + 1, j + 1):
                    null[i] -= factor[m, i] * null[m] / factor[i, i]
        for row in range(len(basis)):
            if dot(basis[row], null) ** 2 > _ORTHOGONAL * dot(basis[row], basis[row]) * dot(null, null):
                coefficients[row] = np.nan


@kernel
def fill(array: Array, value: float) -> None:
    """`array[:] = value` for a contiguous array, which Numba would not vectorise."""
    for i in range(array.size):
        array.flat[i] = value


@kernel
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """`target[:] = source` for contiguous arrays, which Numba takes seconds to compile."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@summing_kernel
def vector_sum(values: Array) -> float:
    total = 0.0
    for n in range(len(values)):
        total += values[n]
    return total


@kernel
def dot(a: Array, b: Array) -> float:
    """The inner product of two short vectors."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
