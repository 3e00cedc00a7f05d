"""The cumulative family, for ordered categories.

The response y is a category's number, from 0. There is a *threshold* between each category and the next. With F the
inverse link and eta the linear predictor, the response is below a threshold with probability F(threshold - eta). So a
row's likelihood needs only two thresholds: the `upper` and the `lower` one of its own category.
"""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..core import Array, dense
from ..kernels.tracing import Traced
from .base import Family
from .links import INVERSES, apply_link

_CLOGLOG_CERTAIN = 30.0
"""The cloglog link's F(x) is 1 long before x is this large, and further out its derivatives would overflow."""


class Cumulative(Family):
    """The distribution of an ordered category, as in R's `clmm`. `Family` explains the options."""

    name = "cumulative"
    parameters = ("link", "upper", "lower")
    links: ClassVar = INVERSES
    link = "logit"
    ordered = True
    dimensionless = True

    def loglik(self, y: Traced, eta: Traced, upper: Traced, lower: Traced) -> Traced:
        """Return log(F(upper - eta) - F(lower - eta)), in a form for each link that keeps its digits in both tails."""
        high = upper - eta
        low = lower - eta
        if self.link == "logit":
            # The difference is F(high) F(-low) (1 - exp(low - high)), and eta cancels in the last factor.
            last_factor = 1 - np.exp(lower - upper)
            return special.log_expit(high) + special.log_expit(-low) + np.log(last_factor)
        if self.link == "cloglog":
            return _log_cloglog_between(low, high)
        return _log_normal_between(low, high)  # The link is the probit.

    def linked(self, y: Array) -> Array:
        """Return each response on the scale of eta: the link of the share of rows below the middle of its category."""
        categories = y.astype(np.intp)
        shares = np.bincount(categories) / len(y)
        shares_below_middle = np.cumsum(shares) - shares / 2
        return apply_link(self.link, shares_below_middle)[categories]

    def start(self, y: Array, /) -> Any:
        """Return 0 for eta, followed by all the thresholds that then give each category its share of the rows."""
        counts = np.bincount(y.astype(np.intp))
        counts_below_thresholds = np.cumsum(counts)[:-1]  # The top category has no threshold above it.
        thresholds = apply_link(self.link, counts_below_thresholds / len(y))
        eta = 0.0
        return eta, *thresholds

    def expected(self, scores: Array, eta: Array, *thresholds: Array) -> Array:
        """Return the mean score, where `scores` has a number for each category.

        It is the top category's score, less each step between scores times the chance of being below that step.
        """
        inverse_link = self.links[self.link]
        shortfall = 0.0
        for step, threshold in zip(np.diff(scores), thresholds, strict=True):
            shortfall = shortfall + step * inverse_link(threshold - eta)
        top_score = scores[-1]
        return np.asarray(top_score - shortfall)

    def simulate(self, uniforms: Array, eta: Array, *thresholds: Array) -> Array:
        """Return a category for each uniform number: how many thresholds lie below eta plus a variate from F."""
        latent = eta + apply_link(self.link, uniforms)
        n_below = np.zeros_like(latent)
        for threshold in thresholds:
            n_below = np.where(latent > threshold, n_below + 1, n_below)
        return dense(n_below)


def _log_cloglog_between(low: Traced, high: Traced) -> Traced:
    """Return log(F(high) - F(low)) for F(x) = 1 - exp(-exp(x)).

    With the rates a = exp(low) and b = exp(high), the difference is (1 - exp(a - b)) exp(-a).
    """
    low_rate = np.exp(low)
    capped_high = np.where(high < _CLOGLOG_CERTAIN, high, _CLOGLOG_CERTAIN)
    high_rate = np.exp(capped_high)
    return np.log(-np.expm1(low_rate - high_rate)) - low_rate


def _log_normal_between(low: Traced, high: Traced) -> Traced:
    """Return log(F(high) - F(low)) for the normal F.

    An interval that lies mostly above 0 is first mirrored, since F keeps its digits only in the lower tail.
    """
    is_mirrored = high + low > 0
    log_larger = special.log_ndtr(np.where(is_mirrored, -low, high))
    log_smaller = special.log_ndtr(np.where(is_mirrored, -high, low))
    return log_larger + np.log(1 - np.exp(log_smaller - log_larger))
