"""Proportions with variance mean * (1 - mean) / (1 + dispersion)."""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Mask, tolerances as tol
from ..kernels.gamma import draw_shares
from ..kernels.special import LOG_ROOT_TWO_PI
from ..kernels.symbolic import stirling
from .base import Family
from .links import INVERSES, linked, log_tails


class Beta(Family):
    name, parameters, link = "beta", ("link", "log_dispersion"), "logit"
    links: ClassVar = INVERSES
    requirement = "lie strictly between 0 and 1"
    advice = 'For a response with zeros, give zi="~1". For counts of successes there is the betabinomial family.'
    continuous, dimensionless, limits = True, True, ()

    def mean(self, eta: Any, log_dispersion: Any) -> Any:
        return self.links[self.link](eta)

    def loglik(self, y: Any, eta: Any, log_dispersion: Any) -> Any:
        total = log_dispersion / 2 + stirling(np.exp(log_dispersion)) - LOG_ROOT_TWO_PI
        for log_share, log_mean in zip((np.log(y), np.log(1 - y)), log_tails(self.link, eta), strict=True):
            shape = np.exp(log_mean) * np.exp(log_dispersion)
            total += shape * (log_share - log_mean) + log_mean / 2 - log_share - stirling(shape)
        return total

    def linked(self, y: Array) -> Array:
        return linked(self.link, (y + y.mean()) / 2)

    def start(self, y: Array, /) -> Any:
        return linked(self.link, y.mean()), np.log(y.mean() * (1 - y.mean()) / y.var())

    def accepts(self, y: Array, /) -> Mask:
        return (y > 0) & (y < 1)

    def simulate(self, uniforms: Array, eta: Array, log_dispersion: Array) -> Array:
        shares = draw_shares(uniforms, self.mean(eta, log_dispersion), np.exp(log_dispersion))
        return np.clip(shares, tol.TINY, np.nextafter(1, 0))
