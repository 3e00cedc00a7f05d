"""The Poisson family, for counts y whose variance is their mean. The linear predictor eta is the mean's logarithm."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..core import Array, Mask, are_counts
from ..kernels.counts import draw_counts
from ..kernels.tracing import Traced
from .base import Family


class Poisson(Family):
    """The Poisson distribution of a count. `Family` explains the options."""

    name = "poisson"
    parameters = ("log_mean",)
    links: ClassVar = {"log": np.exp}
    link = "log"
    requirement = "hold counts"

    def mean(self, eta: Any) -> Any:
        return np.exp(eta)

    def loglik(self, y: Traced, eta: Traced) -> Traced:
        """Return the log-probability of the count, without its term -log(y!)."""
        return y * eta - np.exp(eta)

    def information(self, eta: Traced) -> Traced:
        """Return the expected information about eta, which is the mean."""
        return np.exp(eta)

    def start(self, y: Array, /) -> Any:
        """Return the logarithm of the mean count. Half a count is added to the total, in case all are 0."""
        return np.log((y.sum() + 0.5) / len(y))

    def accepts(self, y: Array, /) -> Mask:
        return are_counts(y)

    def saturated(self, y: Array) -> Array:
        """Return the most that `loglik` can be, which is its value at a mean of y. Here `entr(y)` is -y log(y)."""
        return -special.entr(y) - y

    def constant(self, y: Array, weights: Array, trials: Array | None) -> float:
        """Return the weighted sum of -log(y!), which `loglik` leaves out."""
        return float(-weights @ special.gammaln(y + 1))

    def simulate(self, uniforms: Array, eta: Array) -> Array:
        """Return a count for each uniform number."""
        return draw_counts(uniforms, self.mean(eta))


Poisson.canonical = Poisson()  # A Poisson regression is concave, so the family needs no simpler one.
