"""The links between a probability and a linear predictor. All but `linked` work on arrays and on traced formulas."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..core import Array

INVERSES: dict[str, Callable[[Any], Any]] = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}
_LINKS = {"logit": special.logit, "probit": special.ndtri, "cloglog": lambda p: np.log(-np.log1p(-p))}


# Beyond these values of exp(eta), the cloglog link's probability is exp(eta) or 1 to every digit.
_LEAST_RATE, _GREATEST_RATE = 1e-18, 50.0
_CERTAIN = {"logit": (-60.0, 60.0), "probit": (-11.0, 11.0), "cloglog": (-60.0, 4.0), "log": (-60.0, np.inf)}


def linked(link: str, probabilities: Any) -> Array:
    return np.asarray(_LINKS.get(link, special.logit)(probabilities))


def log_tails(link: str, eta: Any) -> tuple[Any, Any]:
    """The logarithms of the probability and of its complement."""
    if link != "cloglog":
        return np.log(INVERSES[link](eta)), np.log(INVERSES[link](-eta))
    # Further out, the derivatives of the plain formula would overflow.
    rate = np.exp(eta)
    held = np.where(rate < _LEAST_RATE, _LEAST_RATE, np.where(rate > _GREATEST_RATE, _GREATEST_RATE, rate))
    return np.where(rate < _LEAST_RATE, eta, np.log(-np.expm1(-held))), -rate


def short_of_certain(link: str, y: Any, eta: Any) -> Any:
    """The predictor, held where it makes a response of 0 or 1 certain. It is for formulas that overflow further out."""
    lowest, highest = _CERTAIN[link]
    floor = np.where(y == 0, lowest, -np.inf)
    eta = np.where(eta < floor, floor, eta)
    if np.isinf(highest):
        return eta
    ceiling = np.where(y == 1, highest, np.inf)
    return np.where(eta > ceiling, ceiling, eta)
