"""Shares of successes, in trials whose probability is beta. Two trials have the correlation 1 / (1 + dispersion)."""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Mask
from ..kernels.counts import draw_counts
from ..kernels.gamma import draw_shares
from ..kernels.symbolic import log_rising
from .base import Family
from .binomial import Binomial
from .links import INVERSES, linked, log_tails, short_of_certain

_FIRST_DISPERSION = 10.0


class BetaBinomial(Family):
    name, parameters, link = "betabinomial", ("link", "log_dispersion"), "logit"
    links: ClassVar = INVERSES
    requirement, advice, canonical = Binomial.requirement, Binomial.advice, Binomial()
    has_trials = reads_trials = dimensionless = True
    limits = ("log_dispersion",)

    def mean(self, eta: Any, log_dispersion: Any) -> Any:
        return self.links[self.link](eta)

    def loglik(self, y: Any, eta: Any, log_dispersion: Any, trials: Any) -> Any:
        total = -log_rising(np.exp(log_dispersion), trials) / trials
        log_means = log_tails(self.link, short_of_certain(self.link, y, eta))
        for share, log_mean in zip((y, 1 - y), log_means, strict=True):
            total += share * log_mean + log_rising(np.exp(log_mean) * np.exp(log_dispersion), share * trials) / trials
        return total

    def start(self, y: Array, /) -> Any:
        return linked(self.link, y.mean()), np.log(_FIRST_DISPERSION)

    def accepts(self, y: Array, /) -> Mask:
        return Binomial().accepts(y)

    def simulate(self, uniforms: Array, eta: Array, log_dispersion: Array, trials: Array) -> Array:
        chances = draw_shares(uniforms, self.mean(eta, log_dispersion), np.exp(log_dispersion))
        return draw_counts(uniforms, chances, trials) / np.maximum(trials, 1)
