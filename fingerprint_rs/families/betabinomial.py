"""The beta-binomial family, for successes in trials whose chance of success is drawn from a beta distribution.

The response y is the share of a row's trials that succeed. The linear predictor eta gives its mean through a link. The
beta distribution has the shapes mean * dispersion and (1 - mean) * dispersion, so two trials of a row have the
correlation 1 / (1 + dispersion). At an infinite dispersion this is the binomial family.
"""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Mask
from ..kernels.counts import draw_counts
from ..kernels.gamma import draw_shares
from ..kernels.tracing import Traced, log_rising
from .base import Family
from .binomial import Binomial, shares_of_successes
from .links import INVERSES, apply_link, log_tails, short_of_certain

_STARTING_DISPERSION = 10.0
"""A search starts from this dispersion, at which the trials of a row have a mild correlation of 0.09."""


class BetaBinomial(Family):
    """The beta-binomial distribution of a share of successes. `Family` explains the options."""

    name = "betabinomial"
    parameters = ("link", "log_dispersion")
    links: ClassVar = INVERSES
    link = "logit"
    requirement = Binomial.requirement
    advice = Binomial.advice
    has_trials = True
    reads_trials = True
    dimensionless = True
    limits = ("log_dispersion",)
    canonical = Binomial()

    def mean(self, eta: Any, log_dispersion: Any) -> Any:
        return self.links[self.link](eta)

    def loglik(self, y: Traced, eta: Traced, log_dispersion: Traced, trials: Traced) -> Traced:
        """Return the log-probability divided by the number of trials, without the binomial coefficient.

        The probability is a ratio of rising factorials: one for the successes and one for the failures, over one for
        all trials. `log_rising(x, n)` is log Gamma(x + n) - log Gamma(x) - n log(x). Written with that, the probability
        is the binomial's times factors that go to 1 as the dispersion grows.
        """
        dispersion = np.exp(log_dispersion)
        safe_eta = short_of_certain(self.link, y, eta)  # Further out a shape vanishes, and the formula overflows.
        log_mean, log_complement = log_tails(self.link, safe_eta)
        terms_of_all_trials = -log_rising(dispersion, trials) / trials
        terms_of_successes = _terms_of_one_outcome(y, log_mean, dispersion, trials)
        terms_of_failures = _terms_of_one_outcome(1 - y, log_complement, dispersion, trials)
        return terms_of_all_trials + terms_of_successes + terms_of_failures

    def start(self, y: Array, /) -> Any:
        """Return the eta of the mean response, and a moderate log dispersion."""
        return apply_link(self.link, y.mean()), np.log(_STARTING_DISPERSION)

    def accepts(self, y: Array, /) -> Mask:
        return Binomial().accepts(y)

    def simulate(self, uniforms: Array, eta: Array, log_dispersion: Array, trials: Array) -> Array:
        """Return a share of successes for each uniform number. A row without trials gets 0."""
        chances = draw_shares(uniforms, self.mean(eta, log_dispersion), np.exp(log_dispersion))
        successes = draw_counts(uniforms, chances, trials)
        return shares_of_successes(successes, trials)


def _terms_of_one_outcome(share: Traced, log_mean: Traced, dispersion: Traced, trials: Traced) -> Traced:
    """Return the terms of `loglik` for the successes or for the failures, given their share and its log mean."""
    shape = np.exp(log_mean) * dispersion
    return share * log_mean + log_rising(shape, share * trials) / trials
