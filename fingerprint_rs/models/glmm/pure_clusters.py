"""The limit of a binomial model with random intercepts, in which no cluster has both outcomes.

Its likelihood rises for ever with the intercepts' standard deviation s. Write the fixed effects as s gamma. A cluster
is all successes if its effect is above -s min(x gamma) over its rows. So at the limit its probability is
Phi(min(side x gamma)), whatever the link, where a row's *side* is 1 for a success and -1 for a failure. Each
side x gamma is a row's *margin*.

The logarithm of that is concave in gamma, but has kinks. It is maximised with ever sharper *soft minima* in place of
the minimum: -t log(mean(exp(-margin / t))), for a *softness* t.
"""

import numpy as np

from ...core import Array, Indices
from ...kernels.special import LOG_ROOT_TWO_PI

_SOFTNESSES = (0.1, 0.01, 0.001, 0.0001)  # Each search starts where the one before it ended.


def fit_pure_clusters(signed: Array, clusters: Indices, weights: Array) -> tuple[Array, float]:
    """Return the best gamma, and the log-likelihood at the limit there.

    `signed` has each row's x times its side, `clusters` numbers each row's cluster, and `weights` has each cluster's.
    """
    from scipy.optimize import minimize
    from scipy.special import log_ndtr

    present, clusters = np.unique(clusters, return_inverse=True)
    weights = weights[present]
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
        in_soft_minima = np.exp(-(soft_minima**2) / 2 - LOG_ROOT_TWO_PI - logliks)  # The slope of log Phi.
        in_margins = (weights * in_soft_minima / totals)[clusters] * exponentials
        return -weights @ logliks, -in_margins @ signed

    gamma = np.zeros(signed.shape[1])
    if len(gamma):
        for softness in _SOFTNESSES:
            gamma = minimize(loss, gamma, args=(softness,), method="BFGS", jac=True).x
    return gamma, float(weights @ log_ndtr(least_by_cluster(signed @ gamma)))
