"""The GEV's negative log-density and its derivatives, smooth through shape 0.

With z = (y - location) / scale, shape x and L = log(1 + xz) / x, it is log(scale) + F(z, x) for

    F = (1 + x) L + exp(-L).

L = z h(xz) with h(u) = log(1 + u) / u, so everything that is delicate at x = 0 lies in h and its derivatives.
"""

import numpy as np

from ...core.arrays import Array
from ...kernels.compiled import inline_kernel, kernel
from ...kernels.numerics import polynomial, vector_exp, vector_log

# Below this |u|, h comes from a series. Above it, the closed form of its third derivative keeps 11 digits.
_SERIES_RANGE = 0.08
_THIRD_SERIES = tuple((-1.0) ** n * n * (n - 1) * (n - 2) / (n + 1) for n in reversed(range(3, 15)))

PARTIALS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3)]
"""The orders in (z, x) of what `partials` returns."""


@inline_kernel
def _log_ratio(u: float, w: float) -> tuple[float, float, float, float]:
    """h and three derivatives, given w = 1 / (1 + u). Differentiating u h = log(1 + u) links each to the next."""
    near3 = polynomial(_THIRD_SERIES, u)
    near2 = (2.0 * w * w * w - u * near3) * (1.0 / 3.0)
    near1 = -0.5 * (w * w + u * near2)
    near0 = w - u * near1
    inverse = 1.0 / u
    far0 = vector_log(1.0 + u) * inverse
    far1 = (w - far0) * inverse
    far2 = -(w * w + 2.0 * far1) * inverse
    far3 = (2.0 * w * w * w - 3.0 * far2) * inverse
    near = abs(u) < _SERIES_RANGE
    return near0 if near else far0, near1 if near else far1, near2 if near else far2, near3 if near else far3


@inline_kernel
def partials(z: float, x: float) -> tuple[float, ...]:
    """F and its partial derivatives to third order, for 1 + xz > 0."""
    u = x * z
    w = 1.0 / (1.0 + u)
    h0, h1, h2, h3 = _log_ratio(u, w)
    log, lx, lxx, lxxx = z * h0, z * z * h1, z * z * z * h2, z * z * z * z * h3
    lzz, lzx = -x * w * w, -z * w * w
    e = vector_exp(-log)
    a = 1.0 + x - e
    return (
        (1.0 + x) * log + e,
        a * w,
        log + a * lx,
        e * w * w + a * lzz,
        w + e * w * lx + a * lzx,
        2.0 * lx + e * lx * lx + a * lxx,
        e * w * (3.0 * lzz - w * w) - 2.0 * a * x * w * lzz,
        lzz + e * (2.0 * w * lzx + lzz * lx - w * w * lx) + a * w * w * (2.0 * u * w - 1.0),
        2.0 * lzx + e * (2.0 * lx * lzx + w * lxx - w * lx * lx) - 2.0 * a * z * w * lzx,
        3.0 * lxx + e * lx * (3.0 * lxx - lx * lx) + a * lxxx,
    )


@kernel
def _all_partials(z: Array, x: Array) -> Array:
    out = np.empty((10, len(z)))
    for i in range(len(z)):
        values = partials(z[i], x[i])
        for j in range(10):
            out[j, i] = values[j]
    return out


class RowDerivatives:
    """Each row's negative log-density, differentiated in (location, log scale, shape) up to three times in all."""

    def __init__(self, y: Array, location: Array, log_scale: Array, shape: Array) -> None:
        self.log_scale, self.rate = log_scale, np.exp(-log_scale)
        self.z = (y - location) * self.rate
        self.partials = dict(zip(PARTIALS, _all_partials(self.z, np.array(shape)), strict=True))

    def __call__(self, in_location: int, in_log_scale: int, in_shape: int) -> Array:
        """With D = d/dz, the location acts as -D / scale, and after m of those the log scale acts as -(m + zD)."""
        coefficients = np.ones(1)  # Of z^t D^t.
        for _ in range(in_log_scale):
            powers = in_location + np.arange(len(coefficients))
            coefficients = -np.append(powers * coefficients, 0) - np.append(0, coefficients)
        total = np.zeros_like(self.z)
        for t in reversed(range(len(coefficients))):
            total = total * self.z + coefficients[t] * self.partials[in_location + t, in_shape]
        if in_location == in_shape == 0 and in_log_scale < 2:
            total += 1.0 if in_log_scale else self.log_scale
        return total * (-self.rate) ** in_location if in_location else total


def quantile(gumbel: Array, location: Array, scale: Array, shape: Array) -> Array:
    """The GEV's quantile at the probability where the standard Gumbel distribution's is `gumbel`."""
    from scipy.special import exprel

    return location + scale * gumbel * exprel(shape * gumbel)


def gumbel_residuals(y: Array, location: Array, scale: Array, shape: Array) -> Array:
    """The inverse of `quantile`."""
    z = (y - location) / scale
    u = np.where(shape * z == 0, 1e-300, shape * z)
    return z * (np.log1p(u) / u)


def mean(location: Array, scale: Array, shape: Array) -> Array:
    """Infinite from a shape of 1."""
    from scipy.special import gammaln

    x = np.where(np.abs(shape) < 1e-8, 1e-8, shape)
    return np.where(shape >= 1, np.inf, location + scale * np.expm1(gammaln(1 - np.minimum(x, 1 - 1e-12))) / x)
