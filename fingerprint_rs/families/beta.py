"""The beta family, for proportions with variance mean * (1 - mean) / (1 + dispersion).

The linear predictor eta gives the mean through a link. The distribution's two shapes are mean * dispersion and
(1 - mean) * dispersion. So a greater dispersion, as glmmTMB calls it, is a smaller variance.
"""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Mask, tolerances as tol
from ..kernels.gamma import draw_shares
from ..kernels.special import LOG_ROOT_TWO_PI
from ..kernels.tracing import Traced, stirling
from .base import Family
from .links import INVERSES, apply_link, log_tails


class Beta(Family):
    """The beta distribution of a response between 0 and 1. `Family` explains the options."""

    name = "beta"
    parameters = ("link", "log_dispersion")
    links: ClassVar = INVERSES
    link = "logit"
    requirement = "lie strictly between 0 and 1"
    advice = 'For a response with zeros, give zi="~1". For counts of successes there is the betabinomial family.'
    continuous = True
    dimensionless = True
    limits = ()

    def mean(self, eta: Any, log_dispersion: Any) -> Any:
        return self.links[self.link](eta)

    def loglik(self, y: Traced, eta: Traced, log_dispersion: Traced) -> Traced:
        """Return the log-density, in a form that keeps its digits at a large dispersion.

        With the shapes a and b, it is log Gamma(a + b) - log Gamma(a) - log Gamma(b) + (a - 1) log(y) +
        (b - 1) log(1 - y). Each log Gamma is written as Stirling's formula plus its remainder, `stirling`, and the
        large terms are cancelled by hand.
        """
        dispersion = np.exp(log_dispersion)
        log_mean, log_complement = log_tails(self.link, eta)
        terms_of_dispersion = log_dispersion / 2 + stirling(dispersion) - LOG_ROOT_TWO_PI
        terms_of_a = _terms_of_one_shape(np.log(y), log_mean, dispersion)
        terms_of_b = _terms_of_one_shape(np.log(1 - y), log_complement, dispersion)
        return terms_of_dispersion + terms_of_a + terms_of_b

    def linked(self, y: Array) -> Array:
        """Return the responses on the scale of eta, after moving each halfway to their mean and so off the ends."""
        halfway = (y + y.mean()) / 2
        return apply_link(self.link, halfway)

    def start(self, y: Array, /) -> Any:
        """Return a rough eta and log dispersion, from the mean and the variance of the responses."""
        mean = y.mean()
        dispersion = mean * (1 - mean) / y.var()
        return apply_link(self.link, mean), np.log(dispersion)

    def accepts(self, y: Array, /) -> Mask:
        return (y > 0) & (y < 1)

    def simulate(self, uniforms: Array, eta: Array, log_dispersion: Array) -> Array:
        """Return a response for each uniform number. Any that rounds to 0 or 1 is moved just inside the range."""
        shares = draw_shares(uniforms, self.mean(eta, log_dispersion), np.exp(log_dispersion))
        just_below_one = np.nextafter(1, 0)
        return np.clip(shares, tol.TINY, just_below_one)


def _terms_of_one_shape(log_share: Traced, log_mean: Traced, dispersion: Traced) -> Traced:
    """Return the log-density's terms for the shape a, given the logs of y and its mean, or for b, given 1 - y's."""
    shape = np.exp(log_mean) * dispersion
    return shape * (log_share - log_mean) + log_mean / 2 - log_share - stirling(shape)
