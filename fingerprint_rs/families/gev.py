"""The generalised extreme-value distribution. A positive shape is a heavy tail."""

import math
from typing import Any, ClassVar

import numpy as np

from ..core import Array, tolerances as tol
from ..kernels.symbolic import to_gumbel
from .base import Family

LEAST_SHAPE = -0.999
"""Below -1 the likelihood is unbounded."""
_STARTING_SHAPES = (0.0, -0.3, 0.3)
_ZERO_SHAPE = 1e-6  # Stands in for 0 in a formula that divides by the shape.


class GEV(Family):
    name, parameters, prefix = "gev", ("location", "log_scale", "shape"), "loc_"
    location_scale = dimensionless = True
    lower: ClassVar = {"shape": LEAST_SHAPE}

    def loglik(self, y: Any, location: Any, log_scale: Any, shape: Any) -> Any:
        z = (y - location) / np.exp(log_scale)
        gumbel, inside = to_gumbel(z, shape), (1 + shape * z > tol.ROUNDING) & (1 + shape > tol.ROUNDING)
        return np.where(inside, -log_scale - (1 + shape) * gumbel - np.exp(-gumbel), -np.inf)

    def start(self, y: Array, /) -> Any:
        """By the probability-weighted moments of Hosking, Wallis and Wood (1985), and with the shape held too."""
        ordered, n, rank = np.sort(y), len(y), np.arange(len(y))
        b0, b1 = ordered.mean(), np.mean(ordered * rank) / (n - 1)
        b2 = np.mean(ordered * rank * (rank - 1)) / ((n - 1) * (n - 2))
        c = (2 * b1 - b0) / (3 * b2 - b0) - math.log(2) / math.log(3)
        starts = []
        for shape in (np.clip(-7.859 * c - 2.9554 * c**2, -0.8, 0.8), *_STARTING_SHAPES):
            k = -shape if abs(shape) > _ZERO_SHAPE else _ZERO_SHAPE
            scale = (2 * b1 - b0) * k / (math.gamma(1 + k) * (1 - 2**-k))
            starts.append([b0 + scale * (math.gamma(1 + k) - 1) / k, math.log(scale), shape])
        return starts

    def mean(self, location: Array, log_scale: Array, shape: Array) -> Array:
        from scipy.special import gamma

        x = np.where(np.abs(shape) < _ZERO_SHAPE, _ZERO_SHAPE, shape)
        return np.where(shape >= 1, np.inf, location + np.exp(log_scale) * (gamma(1 - x) - 1) / x)

    def simulate(self, uniforms: Array, *predictors: Array) -> Array:
        return from_gumbel(*predictors, -np.log(-np.log(uniforms)))  # type: ignore[call-arg]


def from_gumbel(location: Array, log_scale: Array, shape: Array, gumbel: Array) -> Array:
    """The quantile at the probability where the standard Gumbel distribution's is `gumbel`."""
    from scipy.special import exprel

    return location + np.exp(log_scale) * gumbel * exprel(shape * gumbel)


def gumbel_residuals(location: Array, log_scale: Array, shape: Array, y: Array) -> Array:
    """The inverse of `from_gumbel`."""
    z = (y - location) / np.exp(log_scale)
    u = np.where(shape * z == 0, tol.TINY, shape * z)
    return z * (np.log1p(u) / u)
