"""The generalised Pareto family, for an excess y over a threshold. A positive shape is a heavy tail.

With z = y / scale, the *reduced variate* log(1 + shape z) / shape has the standard exponential distribution. That is
the same transform as for the generalised extreme-value family at a location of 0, so this file borrows from `gev`.
"""

import math
from typing import Any, ClassVar

import numpy as np

from ..core import Array, Mask
from ..kernels.tracing import Traced, to_gumbel
from .base import Family
from .gev import LEAST_SHAPE, WIDEST_STARTING_SHAPE, from_gumbel, has_density

_OTHER_STARTING_SHAPES = (0.0, -0.4, 0.4)
"""Searches also start from these shapes, in case the estimate from moments is poor."""
_PLOTTING_OFFSET = 0.65
"""Hosking and Wallis put the excess of rank i, counted from 0, at the probability (i + 0.65) / n."""


class GPD(Family):
    """The generalised Pareto distribution. `Family` explains the options."""

    name = "gpd"
    parameters = ("log_scale", "shape")
    requirement = "be an excess, which is not negative"
    advice = "gpd() takes a series and its threshold."
    scale_first = True
    dimensionless = True
    lower: ClassVar = {"shape": LEAST_SHAPE}

    def accepts(self, y: Array, /) -> Mask:
        return np.isfinite(y) & (y >= 0)

    def loglik(self, y: Traced, log_scale: Traced, shape: Traced) -> Traced:
        """Return the log-density. It is -inf beyond the upper end of the support, and at a shape of -1 or less."""
        z = y / np.exp(log_scale)
        log_density = -log_scale - (1 + shape) * to_gumbel(z, shape)
        return np.where(has_density(z, shape), log_density, -np.inf)

    def start(self, y: Array, /) -> Any:
        """Return several rows of log scale and shape, from which to search.

        The first shape comes from the probability-weighted moments a0 and a1 of Hosking and Wallis (1987), and the
        others are fixed. Each scale matches the median, which a heavy tail has though it may have no mean.
        """
        ascending = np.sort(y[y > 0])
        n = len(ascending)
        probabilities = (np.arange(n) + _PLOTTING_OFFSET) / n
        a0 = ascending.mean()
        a1 = np.mean(ascending * (1 - probabilities))
        shape_from_moments = 2 - a0 / (a0 - 2 * a1)
        estimated_shape = np.clip(shape_from_moments, -WIDEST_STARTING_SHAPE, WIDEST_STARTING_SHAPE)
        shapes = np.array([estimated_shape, *_OTHER_STARTING_SHAPES])

        reduced_median = math.log(2)
        medians_at_scale_1 = from_gumbel(location=0.0, log_scale=0.0, shape=shapes, reduced=reduced_median)
        log_scales = np.log(np.median(ascending) / medians_at_scale_1)
        return np.column_stack([log_scales, shapes])

    def mean(self, log_scale: Array, shape: Array) -> Array:
        """Return the mean, scale / (1 - shape). It is infinite from a shape of 1 on."""
        with np.errstate(divide="ignore"):
            return np.where(shape >= 1, np.inf, np.exp(log_scale) / (1 - shape))

    def simulate(self, uniforms: Array, log_scale: Array, shape: Array) -> Array:
        """Return the quantile at each uniform number."""
        reduced = -np.log1p(-uniforms)
        return from_gumbel(location=0.0, log_scale=log_scale, shape=shape, reduced=reduced)
