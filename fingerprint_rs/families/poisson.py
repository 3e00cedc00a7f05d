"""Counts whose variance is their mean."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..core import Array, Mask, are_counts
from ..kernels.counts import draw_counts
from .base import Family


class Poisson(Family):
    name, parameters, link = "poisson", ("log_mean",), "log"
    links: ClassVar = {"log": np.exp}
    requirement = "hold counts"

    def mean(self, eta: Any) -> Any:
        return np.exp(eta)

    information = mean

    def loglik(self, y: Any, eta: Any) -> Any:
        return y * eta - np.exp(eta)

    def start(self, y: Array, /) -> Any:
        return np.log((y.sum() + 0.5) / len(y))

    def accepts(self, y: Array, /) -> Mask:
        return are_counts(y)

    def saturated(self, y: Array) -> Array:
        return -special.entr(y) - y

    def constant(self, y: Array, weights: Array, trials: Array | None) -> float:
        return float(-weights @ special.gammaln(y + 1))

    def simulate(self, uniforms: Array, eta: Array) -> Array:
        return draw_counts(uniforms, self.mean(eta), np.empty(0))


Poisson.canonical = Poisson()
