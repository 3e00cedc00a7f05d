"""The generalised Pareto distribution of an excess over a threshold. A positive shape is a heavy tail."""

import math
from typing import Any, ClassVar

import numpy as np

from ..core import Array, tolerances as tol
from ..kernels.symbolic import to_gumbel
from .base import Family
from .gev import LEAST_SHAPE, from_gumbel

_STARTING_SHAPES = (0.0, -0.4, 0.4)


class GPD(Family):
    name, parameters = "gpd", ("log_scale", "shape")
    scale_first = dimensionless = True
    lower: ClassVar = {"shape": LEAST_SHAPE}
    requirement, advice = "be an excess, which is not negative", "gpd() takes a series and its threshold."

    def accepts(self, y: Array) -> Any:
        return np.isfinite(y) & (y >= 0)

    def loglik(self, y: Any, log_scale: Any, shape: Any) -> Any:
        z = y / np.exp(log_scale)
        inside = (1 + shape * z > tol.ROUNDING) & (1 + shape > tol.ROUNDING)
        return np.where(inside, -log_scale - (1 + shape) * to_gumbel(z, shape), -np.inf)

    def start(self, y: Array, /) -> Any:
        """By the probability-weighted moments of Hosking and Wallis (1987), and with the shape held too.

        Each scale matches the median, which a heavy tail has though it may have no mean.
        """
        ordered = np.sort(y[y > 0])
        mean, weighted = ordered.mean(), np.mean(ordered * (1 - (np.arange(len(ordered)) + 0.65) / len(ordered)))
        shapes = np.array([np.clip(2 - mean / (mean - 2 * weighted), -0.8, 0.8), *_STARTING_SHAPES])
        medians = from_gumbel(0 * shapes, 0 * shapes, shapes, np.array(math.log(2)))
        return np.column_stack([np.log(np.median(ordered) / medians), shapes])

    def mean(self, log_scale: Array, shape: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.where(shape >= 1, np.inf, np.exp(log_scale) / (1 - shape))

    def simulate(self, uniforms: Array, *predictors: Array) -> Array:
        return from_gumbel(np.zeros(1), *predictors, -np.log1p(-uniforms))  # type: ignore[call-arg]
