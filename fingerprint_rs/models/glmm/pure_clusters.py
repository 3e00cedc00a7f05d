"""The limit of a binomial model with random intercepts, in which no cluster has both outcomes.

Its likelihood rises for ever with the intercepts' standard deviation s. Write the fixed effects as s gamma. A cluster
is all successes if its effect is above -s min(x'gamma) over its rows, whose designs are x. A row's *side* is 1 for a
success and -1 for a failure, and its *margin* is its side times x'gamma. So at the limit, whatever the link, a
cluster's probability is Phi(its least margin), where Phi is the standard normal distribution function.

The logarithm of that is concave in gamma, but has kinks. It is maximised with ever sharper *soft minima* in place of
the minimum: -t log(mean(exp(-margin / t))), for a *softness* t.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...kernels.special import LOG_ROOT_TWO_PI

# The softness of each search in turn. Each starts where the one before it ended.
_SOFTNESSES = (0.1, 0.01, 0.001, 0.0001)


class PureLimit(NamedTuple):
    """The best fit of a model whose intercepts have an infinite standard deviation."""

    gamma: Array
    """The fixed effects over that standard deviation."""
    loglik: float


def fit_pure_clusters(signed: Array, cluster_of_row: Indices, cluster_weights: Array) -> PureLimit:
    """Return the best gamma, and the log-likelihood at the limit there.

    `signed` has each row's x times its side. Clusters that have none of these rows are left out.
    """
    from scipy.optimize import minimize
    from scipy.special import log_ndtr

    present, clusters = np.unique(cluster_of_row, return_inverse=True)
    weights = cluster_weights[present]
    sizes = np.bincount(clusters)

    def least_by_cluster(margins: Array) -> Array:
        """Return each cluster's least margin."""
        least = np.full(len(present), np.inf)
        np.minimum.at(least, clusters, margins)
        return least

    def loss(gamma: Array, softness: float) -> tuple[float, Array]:
        """Return the negative log-likelihood with soft minima, and its gradient."""
        margins = signed @ gamma
        least = least_by_cluster(margins)
        exponentials = np.exp((least[clusters] - margins) / softness)  # From the least, so that none overflows.
        totals = np.bincount(clusters, exponentials)
        soft_minima = least - softness * np.log(totals / sizes)
        logliks = log_ndtr(soft_minima)
        # The slopes of the log-likelihood, by the chain rule. A soft minimum's slope in one of its margins is that
        # row's share of the cluster's exponentials.
        in_soft_minima = np.exp(-(soft_minima**2) / 2 - LOG_ROOT_TWO_PI - logliks)  # The slope of log Phi.
        per_exponential = weights * in_soft_minima / totals
        in_margins = per_exponential[clusters] * exponentials
        return -weights @ logliks, -in_margins @ signed

    gamma = np.zeros(signed.shape[1])
    if len(gamma) > 0:
        for softness in _SOFTNESSES:
            gamma = minimize(loss, gamma, args=(softness,), method="BFGS", jac=True).x
    least_margins = least_by_cluster(signed @ gamma)
    return PureLimit(gamma, loglik=float(weights @ log_ndtr(least_margins)))
