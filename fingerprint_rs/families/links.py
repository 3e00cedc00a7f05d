"""The links between a probability p and a linear predictor eta.

    logit      eta = log(p / (1 - p))
    probit     eta = the standard normal quantile of p
    cloglog    eta = log(-log(1 - p)), so that p = 1 - exp(-rate), with the *rate* exp(eta)

All but `apply_link` work both on arrays and on traced formulas (see `kernels.tracing`).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..core import Array
from ..kernels.tracing import Traced

_LEAST_RATE = 1e-18
"""Below this rate, the cloglog link's probability equals the rate to every digit."""
_GREATEST_RATE = 50.0
"""Above this rate, the cloglog link's probability is 1 to every digit."""

_CERTAINLY_ZERO = {"logit": -60.0, "probit": -11.0, "cloglog": -60.0, "log": -60.0}
"""For each link, a predictor at which a response of 0 is certain to every digit."""
_CERTAINLY_ONE = {"logit": 60.0, "probit": 11.0, "cloglog": 4.0}
"""For each link, a predictor at which a response of 1 is certain. The log link is for counts, and has none."""


def _cloglog(probability: Any) -> Any:
    return np.log(-np.log1p(-probability))


def _inverse_cloglog(eta: Any) -> Any:
    return -np.expm1(-np.exp(eta))


_LINKS = {"logit": special.logit, "probit": special.ndtri, "cloglog": _cloglog}
"""The function from p to eta, for each link."""
INVERSES: dict[str, Callable[[Any], Any]] = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": _inverse_cloglog,
}
"""The function from eta to p, for each link."""


def apply_link(link: str, probabilities: Any) -> Array:
    """Return the predictors that give these probabilities. For a link that only R has, the logit stands in."""
    if link not in _LINKS:
        link = "logit"
    return np.asarray(_LINKS[link](probabilities))


def log_tails(link: str, eta: Traced) -> tuple[Traced, Traced]:
    """Return log(p) and log(1 - p), for the probability p that eta gives."""
    if link != "cloglog":
        inverse = INVERSES[link]  # These links are symmetric, so 1 - p is the probability at -eta.
        return np.log(inverse(eta)), np.log(inverse(-eta))

    # The rate is clipped, since further out the derivatives of log(1 - exp(-rate)) would overflow.
    rate = np.exp(eta)
    is_tiny = rate < _LEAST_RATE
    capped_rate = np.where(rate > _GREATEST_RATE, _GREATEST_RATE, rate)
    clipped_rate = np.where(is_tiny, _LEAST_RATE, capped_rate)
    log_probability = np.where(is_tiny, eta, np.log(-np.expm1(-clipped_rate)))
    return log_probability, -rate


def short_of_certain(link: str, y: Traced, eta: Traced) -> Traced:
    """Return eta, but no further out than the point at which it makes the response y of 0 or 1 certain.

    The likelihood no longer changes beyond that point, but some formulas for it overflow there. For any other
    response, eta is unchanged.
    """
    # Other responses get infinite bounds. These depend on y alone, so each clip is one `where` that involves eta. To
    # write the formula another way would change the last digits of results (see `kernels.operations`).
    floor = np.where(y == 0, _CERTAINLY_ZERO[link], -np.inf)
    eta = np.where(eta < floor, floor, eta)
    if link not in _CERTAINLY_ONE:
        return eta
    ceiling = np.where(y == 1, _CERTAINLY_ONE[link], np.inf)
    return np.where(eta > ceiling, ceiling, eta)
