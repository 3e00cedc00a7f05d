"""The generalised extreme-value family, for maxima. A positive shape is a heavy tail.

With z = (y - location) / scale, the *reduced variate* log(1 + shape z) / shape has the standard Gumbel distribution,
whose distribution function is exp(-exp(-x)). At a shape of 0 it is z itself. The support is where 1 + shape z > 0.
"""

import math
from typing import Any, ClassVar

import numpy as np

from ..core import Array, tolerances as tol
from ..kernels.tracing import Traced, to_gumbel
from .base import Family

LEAST_SHAPE = -0.999
"""The lower bound on the shape. Below -1 the likelihood is unbounded."""
WIDEST_STARTING_SHAPE = 0.8
"""A shape that is estimated from moments is clipped to within this of 0, before a search starts from it."""
_OTHER_STARTING_SHAPES = (0.0, -0.3, 0.3)
"""Searches also start from these shapes, in case the estimate from moments is poor."""
_ZERO_SHAPE = 1e-6
"""A shape this small stands in for 0 in a formula that divides by the shape."""
_K_PER_C = 7.859
"""The coefficient of c in Hosking, Wallis and Wood's approximation to their k."""
_K_PER_C_SQUARED = 2.9554
"""The coefficient of c^2 in Hosking, Wallis and Wood's approximation to their k."""


class GEV(Family):
    """The generalised extreme-value distribution. `Family` explains the options."""

    name = "gev"
    parameters = ("location", "log_scale", "shape")
    prefix = "loc_"
    location_scale = True
    dimensionless = True
    lower: ClassVar = {"shape": LEAST_SHAPE}

    def loglik(self, y: Traced, location: Traced, log_scale: Traced, shape: Traced) -> Traced:
        """Return the log-density. It is -inf outside the support, and at a shape of -1 or less."""
        z = (y - location) / np.exp(log_scale)
        reduced = to_gumbel(z, shape)
        log_density = -log_scale - (1 + shape) * reduced - np.exp(-reduced)
        return np.where(has_density(z, shape), log_density, -np.inf)

    def start(self, y: Array, /) -> Any:
        """Return several rows of location, log scale and shape, from which to search.

        They come from the probability-weighted moments b0, b1 and b2 of Hosking, Wallis and Wood (1985), whose k is
        minus our shape. The first row has the shape that they estimate, and the others have fixed shapes.
        """
        n = len(y)
        ascending = np.sort(y)
        ranks = np.arange(n)
        b0 = ascending.mean()
        b1 = np.mean(ascending * ranks) / (n - 1)
        b2 = np.mean(ascending * ranks * (ranks - 1)) / ((n - 1) * (n - 2))

        # Their approximation to k is a quadratic in c.
        c = (2 * b1 - b0) / (3 * b2 - b0) - math.log(2) / math.log(3)
        estimated_k = _K_PER_C * c + _K_PER_C_SQUARED * c**2
        estimated_shape = np.clip(-estimated_k, -WIDEST_STARTING_SHAPE, WIDEST_STARTING_SHAPE)

        starts = []
        for shape in (estimated_shape, *_OTHER_STARTING_SHAPES):
            k = -shape if abs(shape) > _ZERO_SHAPE else _ZERO_SHAPE
            scale = (2 * b1 - b0) * k / (math.gamma(1 + k) * (1 - 2**-k))
            location = b0 + scale * (math.gamma(1 + k) - 1) / k
            starts.append([location, math.log(scale), shape])
        return starts

    def mean(self, location: Array, log_scale: Array, shape: Array) -> Array:
        """Return the mean, location + scale (Gamma(1 - shape) - 1) / shape. It is infinite from a shape of 1 on."""
        from scipy.special import gamma

        nonzero_shape = np.where(np.abs(shape) < _ZERO_SHAPE, _ZERO_SHAPE, shape)
        finite_mean = location + np.exp(log_scale) * (gamma(1 - nonzero_shape) - 1) / nonzero_shape
        return np.where(shape >= 1, np.inf, finite_mean)

    def simulate(self, uniforms: Array, location: Array, log_scale: Array, shape: Array) -> Array:
        """Return the quantile at each uniform number."""
        reduced = -np.log(-np.log(uniforms))
        return from_gumbel(location, log_scale, shape, reduced)


def has_density(z: Traced, shape: Traced) -> Traced:
    """Return the condition that z is inside the support and the shape is above -1, each by more than rounding."""
    return (1 + shape * z > tol.ROUNDING) & (1 + shape > tol.ROUNDING)


def from_gumbel(location: Array | float, log_scale: Array | float, shape: Array, reduced: Array | float) -> Array:
    """Return the value that has this `reduced` variate, which is location + scale (exp(shape reduced) - 1) / shape.

    `exprel(x)` is (exp(x) - 1) / x, which makes this right at a shape of 0 too.
    """
    from scipy.special import exprel

    return location + np.exp(log_scale) * reduced * exprel(shape * reduced)


def gumbel_residuals(location: Array, log_scale: Array, shape: Array, y: Array) -> Array:
    """Return the reduced variates of the values y. This is the inverse of `from_gumbel`."""
    z = (y - location) / np.exp(log_scale)
    u = shape * z
    log_terms = np.log1p(u)
    with np.errstate(invalid="ignore"):
        ratios = np.where(u == 0, 1.0, log_terms / u)  # At u = 0, the ratio has the limit 1.
    return z * ratios
