"""Counts with variance mean + mean^2 / dispersion."""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Mask, are_counts
from ..kernels.counts import draw_counts
from ..kernels.gamma import draw_log_gammas
from ..kernels.symbolic import log_rising
from .base import Family
from .poisson import Poisson


class NegativeBinomial(Family):
    name, parameters, link = "nbinom2", ("log_mean", "log_dispersion"), "log"
    links: ClassVar = {"log": np.exp}
    requirement, canonical = "hold counts", Poisson()
    dimensionless, limits = True, ("log_dispersion",)

    def log_size(self, eta: Any, log_dispersion: Any) -> Any:
        return log_dispersion

    def mean(self, eta: Any, log_dispersion: Any) -> Any:
        return np.exp(eta)

    def loglik(self, y: Any, eta: Any, log_dispersion: Any) -> Any:
        size = np.exp(log_size := self.log_size(eta, log_dispersion))
        return log_rising(size, y) + y * eta - (size + y) * np.log1p(np.exp(eta - log_size))

    def information(self, eta: Any, log_dispersion: Any) -> Any:
        """lme4's `glmer.nb` has this in the Laplace determinant."""
        return np.exp(eta) / (1 + np.exp(eta - log_dispersion))

    def start(self, y: Array, /) -> Any:
        """Halfway between the variances 2 mean and mean^2, which is the same number for both negative binomials."""
        return Poisson().start(y), np.log(max(y.mean(), 1)) / 2

    def accepts(self, y: Array, /) -> Mask:
        return are_counts(y)

    def simulate(self, uniforms: Array, eta: Array, log_dispersion: Array) -> Array:
        rates = np.exp(eta + draw_log_gammas(uniforms, np.exp(self.log_size(eta, log_dispersion))))
        return draw_counts(uniforms, rates, np.empty(0))
