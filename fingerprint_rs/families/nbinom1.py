"""The negative binomial family for counts with variance mean * (1 + dispersion), which glmmTMB calls nbinom1.

The linear predictor eta is the logarithm of the mean. A negative binomial count has the variance mean + mean^2 / size,
so this is the family of `nbinom2` with size = mean / dispersion. At a dispersion of 0 it is the Poisson family.
"""

from typing import Any

from ..kernels.tracing import Traced
from .links import short_of_certain
from .nbinom2 import NegativeBinomial


class LinearNegativeBinomial(NegativeBinomial):
    """The negative binomial distribution whose variance is linear in its mean. `Family` explains the options."""

    name = "nbinom1"
    tighter = -1.0  # The variance falls as the dispersion does.

    def log_size(self, eta: Any, log_dispersion: Any) -> Any:
        """Return the logarithm of the size, which is mean / dispersion."""
        return eta - log_dispersion

    def loglik(self, y: Traced, eta: Traced, log_dispersion: Traced) -> Traced:
        """Return the log-probability of the count, without its term -log(y!).

        The size vanishes with the mean, and the formula would then overflow. So for a count of 0, eta is held where
        that count has become certain.
        """
        return super().loglik(y, short_of_certain(self.link, y, eta), log_dispersion)
