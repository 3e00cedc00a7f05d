"""Shares of successes."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..core import Array, Mask
from ..kernels.counts import draw_counts
from ..kernels.symbolic import derivative
from .base import Family
from .links import INVERSES, linked, log_tails


class Binomial(Family):
    name, parameters, link = "binomial", ("link",), "logit"
    links: ClassVar = INVERSES
    requirement, advice = "lie from 0 to 1", "Write counts as cbind(successes, failures)."
    has_trials = dimensionless = True

    def mean(self, eta: Any) -> Any:
        return self.links[self.link](eta)

    def loglik(self, y: Any, eta: Any) -> Any:
        yes, no = log_tails(self.link, eta)
        return y * yes + (1 - y) * no

    def information(self, eta: Any) -> Any:
        return -derivative(self.loglik(1, eta), eta) * derivative(self.loglik(0, eta), eta)

    def start(self, y: Array, /) -> Any:
        return linked(self.link, (y.sum() + 0.5) / (len(y) + 1))

    def accepts(self, y: Array, /) -> Mask:
        return (y >= 0) & (y <= 1)

    def saturated(self, y: Array) -> Array:
        return -special.entr(y) - special.entr(1 - y)

    def constant(self, y: Array, weights: Array, trials: Array | None) -> float:
        n = trials if trials is not None and (trials > 1).any() else weights  # As in R.
        whole, successes = np.round(n), np.round(n * y)
        choices = special.gammaln(whole + 1) - special.gammaln(successes + 1) - special.gammaln(whole - successes + 1)
        return float(np.sum(weights / np.where(n > 0, n, 1) * choices))

    def simulate(self, uniforms: Array, eta: Array, trials: Array) -> Array:
        return draw_counts(uniforms, self.mean(eta), trials) / np.maximum(trials, 1)


Binomial.canonical = Binomial()
