"""The gamma family, for positive responses whose standard deviation is mean * dispersion.

The linear predictor eta gives the mean through a link. The distribution's shape is 1 / dispersion^2.
"""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Mask, tolerances as tol
from ..kernels.gamma import draw_log_gammas
from ..kernels.special import LOG_ROOT_TWO_PI
from ..kernels.tracing import Traced, stirling
from .base import Family

_GREATEST_STARTING_DISPERSION = 1.0
"""A search starts from no greater dispersion, since the standard deviation of log(y) overstates a large one."""
_LEAST_RATIO = np.sqrt(tol.TINY)
"""A drawn response is at least this share of its mean, which leaves room for a small mean before it underflows."""


class Gamma(Family):
    """The gamma distribution of a positive response. `Family` explains the options."""

    name = "gamma"
    parameters = ("link", "log_dispersion")
    links: ClassVar = {"log": np.exp, "inverse": lambda eta: 1 / eta, "identity": lambda eta: eta}
    link = "log"
    requirement = "be positive"
    advice = 'For a response with zeros, give zi="~1".'
    continuous = True
    limits = ()
    dispersion_gain = -2.0  # glmmTMB's predictor is the logarithm of the shape.

    def mean(self, eta: Any, log_dispersion: Any) -> Any:
        return self.links[self.link](eta)

    def loglik(self, y: Traced, eta: Traced, log_dispersion: Traced) -> Traced:
        """Return the log-density, in a form that keeps its digits at a large shape.

        Its log Gamma(shape) is written as Stirling's formula plus the remainder, `stirling`, and the large terms are
        cancelled by hand.
        """
        shape = np.exp(-2 * log_dispersion)
        mean = self.mean(eta, log_dispersion)
        deviation = np.log(y) - np.log(mean) - y / mean + 1  # It is 0 where y is the mean, and negative elsewhere.
        return shape * deviation - log_dispersion - stirling(shape) - np.log(y) - LOG_ROOT_TWO_PI

    def linked(self, y: Array) -> Array:
        """Return the responses on the scale of eta. The inverse link is replaced by its tangent at their mean."""
        if self.link == "log":
            return np.log(y)
        if self.link == "inverse":
            return (2 - y / y.mean()) / y.mean()
        return y

    def start(self, y: Array, /) -> Any:
        """Return a rough eta and log dispersion. A small dispersion is about the standard deviation of log(y)."""
        dispersion = min(np.log(y).std(), _GREATEST_STARTING_DISPERSION)
        return self.linked(y).mean(), np.log(dispersion)

    def accepts(self, y: Array, /) -> Mask:
        return y > 0

    def simulate(self, uniforms: Array, eta: Array, log_dispersion: Array) -> Array:
        """Return a response for each uniform number. Its ratio to the mean is kept from underflowing to 0."""
        shapes = np.exp(-2 * log_dispersion)
        ratios = np.exp(draw_log_gammas(uniforms, shapes))
        positive_ratios = np.maximum(ratios, _LEAST_RATIO)
        responses: Array = self.mean(eta, log_dispersion) * positive_ratios
        return responses
