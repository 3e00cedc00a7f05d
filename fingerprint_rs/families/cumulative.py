"""Ordered categories. The response is in a category or below it with probability F(threshold - eta)."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..core import Array, dense
from .base import Family
from .links import INVERSES, linked

_CERTAIN = 30.0  # The cloglog link's probability is 1 long before this, and later its derivatives would overflow.


class Cumulative(Family):
    name, parameters, link = "cumulative", ("link", "upper", "lower"), "logit"
    links: ClassVar = INVERSES
    ordered = dimensionless = True

    def loglik(self, y: Any, eta: Any, upper: Any, lower: Any) -> Any:
        """log(F(high) - F(low)), in forms that keep their digits in both tails."""
        high, low = upper - eta, lower - eta
        if self.link == "logit":
            return special.log_expit(high) + special.log_expit(-low) + np.log(1 - np.exp(lower - upper))
        if self.link == "cloglog":
            return np.log(-np.expm1(np.exp(low) - np.exp(np.where(high < _CERTAIN, high, _CERTAIN)))) - np.exp(low)
        near, far = (special.log_ndtr(np.where(high + low > 0, -a, b)) for a, b in [(low, high), (high, low)])
        return near + np.log(1 - np.exp(far - near))

    def linked(self, y: Array) -> Array:
        shares = np.bincount(y.astype(np.intp)) / len(y)
        return linked(self.link, np.cumsum(shares) - shares / 2)[y.astype(np.intp)]

    def start(self, y: Array, /) -> Any:
        """With every threshold."""
        return 0.0, *linked(self.link, np.cumsum(np.bincount(y.astype(np.intp)))[:-1] / len(y))

    def expected(self, scores: Array, eta: Array, *thresholds: Array) -> Array:
        """The mean of the categories' `scores`."""
        below = (gap * self.links[self.link](each - eta) for gap, each in zip(np.diff(scores), thresholds, strict=True))
        return np.asarray(scores[-1] - sum(below))

    def simulate(self, uniforms: Array, eta: Array, *thresholds: Array) -> Array:
        latent = eta + linked(self.link, uniforms)
        return dense(sum(latent > each for each in thresholds))
