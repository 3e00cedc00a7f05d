"""The limit of a binomial model in which no cluster has both outcomes.

Its likelihood rises for ever with the intercepts' standard deviation s. With beta = s gamma, a cluster is all successes
if its effect is above -s min(x gamma) over its rows. So at the limit its probability is Phi(min(side x gamma)),
whatever the link. That is concave in gamma, and is maximised with ever sharper stand-ins for the minimum.
"""

import numpy as np

from ...core import Array, Indices
from ...kernels.special import LOG_ROOT_TWO_PI

_SOFTNESS = 0.1, 0.01, 0.001, 0.0001  # Of the minimum, in units of gamma.


def fit_pure_clusters(signed: Array, clusters: Indices, weights: Array) -> tuple[Array, float]:
    """gamma and the log-likelihood. `signed` is each row's x times its side, and each cluster has one of `weights`."""
    from scipy.optimize import minimize
    from scipy.special import log_ndtr

    present, clusters = np.unique(clusters, return_inverse=True)
    weights = weights[present]
    sizes = np.bincount(clusters)

    def least(margins: Array) -> Array:
        found = np.full(len(present), np.inf)
        np.minimum.at(found, clusters, margins)
        return found

    def loss(gamma: Array, softness: float) -> tuple[float, Array]:
        margins = signed @ gamma
        lowest = least(margins)
        shares = np.exp((lowest[clusters] - margins) / softness)
        totals = np.bincount(clusters, shares)
        soft = lowest - softness * np.log(totals / sizes)
        logliks = log_ndtr(soft)
        hazards = np.exp(-(soft**2) / 2 - LOG_ROOT_TWO_PI - logliks)
        return -weights @ logliks, -((weights * hazards / totals)[clusters] * shares) @ signed

    gamma = np.zeros(signed.shape[1])
    for softness in _SOFTNESS if len(gamma) else ():
        gamma = minimize(loss, gamma, (softness,), method="BFGS", jac=True).x
    return gamma, float(weights @ log_ndtr(least(signed @ gamma)))
