"""The negative binomial family for counts with variance mean + mean^2 / dispersion, which glmmTMB calls nbinom2.

The linear predictor eta is the logarithm of the mean. The count is Poisson, with a rate that is drawn from a gamma
distribution. That distribution's shape is called the *size*, and here it is the dispersion. At an infinite size this is
the Poisson family.
"""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Mask, are_counts
from ..kernels.counts import draw_counts
from ..kernels.gamma import draw_log_gammas
from ..kernels.tracing import Traced, log_rising
from .base import Family
from .poisson import Poisson


class NegativeBinomial(Family):
    """The negative binomial distribution whose variance is quadratic in its mean. `Family` explains the options."""

    name = "nbinom2"
    parameters = ("log_mean", "log_dispersion")
    links: ClassVar = {"log": np.exp}
    link = "log"
    requirement = "hold counts"
    dimensionless = True
    limits = ("log_dispersion",)
    canonical = Poisson()

    def log_size(self, eta: Any, log_dispersion: Any) -> Any:
        """Return the logarithm of the size, which is the dispersion here, but not in the family nbinom1."""
        return log_dispersion

    def mean(self, eta: Any, log_dispersion: Any) -> Any:
        return np.exp(eta)

    def loglik(self, y: Traced, eta: Traced, log_dispersion: Traced) -> Traced:
        """Return the log-probability of the count, without its term -log(y!).

        `log_rising` is log Gamma(size + y) - log Gamma(size) - y log(size). In this form no digits are lost as the
        size grows and the whole tends to the Poisson's y eta - mean.
        """
        log_size = self.log_size(eta, log_dispersion)
        size = np.exp(log_size)
        mean_over_size = np.exp(eta - log_size)
        return log_rising(size, y) + y * eta - (size + y) * np.log1p(mean_over_size)

    def information(self, eta: Traced, log_dispersion: Traced) -> Traced:
        """Return mean / (1 + mean / dispersion), the curvature in the Laplace determinant of lme4's `glmer.nb`."""
        return np.exp(eta) / (1 + np.exp(eta - log_dispersion))

    def start(self, y: Array, /) -> Any:
        """Return the Poisson's eta, and the logarithm of the dispersion sqrt(mean), which is kept at 1 or more.

        On a log scale, that dispersion is halfway between those that give the variances 2 mean and mean + mean^2. It is
        the same number for both negative binomial families.
        """
        log_dispersion = np.log(max(y.mean(), 1)) / 2
        return Poisson().start(y), log_dispersion

    def accepts(self, y: Array, /) -> Mask:
        return are_counts(y)

    def simulate(self, uniforms: Array, eta: Array, log_dispersion: Array) -> Array:
        """Return a Poisson count for each uniform number, whose rate is the mean times a gamma variate of mean 1."""
        sizes = np.exp(self.log_size(eta, log_dispersion))
        rates = np.exp(eta + draw_log_gammas(uniforms, sizes))
        return draw_counts(uniforms, rates)
