"""The binomial family, for successes in independent trials.

The response y is the share of a row's trials that succeed, and the number of trials is part of the row's weight. The
linear predictor eta gives the chance of success p through a link.
"""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..core import Array, Mask
from ..kernels.counts import draw_counts
from ..kernels.symbolic import derivative
from ..kernels.tracing import Traced
from .base import Family
from .links import INVERSES, apply_link, log_tails


class Binomial(Family):
    """The binomial distribution of a share of successes. `Family` explains the options."""

    name = "binomial"
    parameters = ("link",)
    links: ClassVar = INVERSES
    link = "logit"
    requirement = "lie from 0 to 1"
    advice = "Write counts as cbind(successes, failures)."
    has_trials = True
    dimensionless = True

    def mean(self, eta: Any) -> Any:
        return self.links[self.link](eta)

    def loglik(self, y: Traced, eta: Traced) -> Traced:
        """Return y log(p) + (1 - y) log(1 - p), which is the average log-probability of the row's trials."""
        log_success, log_failure = log_tails(self.link, eta)
        return y * log_success + (1 - y) * log_failure

    def information(self, eta: Traced) -> Traced:
        """Return one trial's expected information about eta, which is p'^2 / (p (1 - p)), with p' the slope of p."""
        score_of_success = derivative(self.loglik(1, eta), eta)  # p' / p
        score_of_failure = derivative(self.loglik(0, eta), eta)  # -p' / (1 - p)
        return -score_of_success * score_of_failure

    def start(self, y: Array, /) -> Any:
        """Return the eta of the mean response. An extra response of 0.5 keeps that mean away from 0 and 1."""
        mean = (y.sum() + 0.5) / (len(y) + 1)
        return apply_link(self.link, mean)

    def accepts(self, y: Array, /) -> Mask:
        return (y >= 0) & (y <= 1)

    def saturated(self, y: Array) -> Array:
        """Return the most that `loglik` can be, which is its value at p = y. Here `entr(y)` is -y log(y)."""
        return -special.entr(y) - special.entr(1 - y)

    def constant(self, y: Array, weights: Array, trials: Array | None) -> float:
        """Return the weighted sum of the log binomial coefficients, which `loglik` leaves out.

        As in R, the weights are taken for the numbers of trials unless some row is known to have several.
        """
        n = weights
        if trials is not None and (trials > 1).any():
            n = trials
        whole_n = np.round(n)
        successes = np.round(n * y)
        failures = whole_n - successes
        log_coefficients = special.gammaln(whole_n + 1) - special.gammaln(successes + 1) - special.gammaln(failures + 1)
        weights_per_trial = weights / np.where(n > 0, n, 1)  # A row without trials adds 0, and must not divide by 0.
        return float(np.sum(weights_per_trial * log_coefficients))

    def simulate(self, uniforms: Array, eta: Array, trials: Array) -> Array:
        """Return a share of successes for each uniform number. A row without trials gets 0."""
        successes = draw_counts(uniforms, self.mean(eta), trials)
        return shares_of_successes(successes, trials)


Binomial.canonical = Binomial()  # With any link, the canonical family is the binomial with the logit link.


def shares_of_successes(successes: Array, trials: Array) -> Array:
    """Return successes / trials. A row with less than one trial is not divided, so one without trials gets 0."""
    divisors = np.where(trials < 1, 1, trials)
    return successes / divisors
