"""Positive responses whose standard deviation is mean * dispersion."""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Mask, tolerances as tol
from ..kernels.gamma import draw_log_gammas
from ..kernels.special import LOG_ROOT_TWO_PI
from ..kernels.symbolic import stirling
from .base import Family


class Gamma(Family):
    name, parameters, link = "gamma", ("link", "log_dispersion"), "log"
    links: ClassVar = {"log": np.exp, "inverse": lambda eta: 1 / eta, "identity": lambda eta: eta}
    requirement, advice = "be positive", 'For a response with zeros, give zi="~1".'
    continuous, limits = True, ()
    dispersion_gain = -2.0  # glmmTMB's is the logarithm of the shape.

    def mean(self, eta: Any, log_dispersion: Any) -> Any:
        return self.links[self.link](eta)

    def loglik(self, y: Any, eta: Any, log_dispersion: Any) -> Any:
        shape, mean = np.exp(-2 * log_dispersion), self.mean(eta, log_dispersion)
        deviation = np.log(y) - np.log(mean) - y / mean + 1
        return shape * deviation - log_dispersion - stirling(shape) - np.log(y) - LOG_ROOT_TWO_PI

    def linked(self, y: Array) -> Array:
        return np.log(y) if self.link == "log" else (2 - y / y.mean()) / y.mean() if self.link == "inverse" else y

    def start(self, y: Array, /) -> Any:
        return self.linked(y).mean(), np.log(min(np.log(y).std(), 1))

    def accepts(self, y: Array, /) -> Mask:
        return y > 0

    def simulate(self, uniforms: Array, eta: Array, log_dispersion: Array) -> Array:
        shares = np.exp(draw_log_gammas(uniforms, np.exp(-2 * log_dispersion)))
        return np.asarray(self.mean(eta, log_dispersion) * np.maximum(shares, np.sqrt(tol.TINY)))
