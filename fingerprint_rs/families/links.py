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


def linked(link: str, probabilities: Any) -> Array:
    return np.asarray(_LINKS.get(link, special.logit)(probabilities))


def log_tails(link: str, eta: Any) -> tuple[Any, Any]:
    """The logarithms of the probability and of its complement."""
    return np.log(INVERSES[link](eta)), -np.exp(eta) if link == "cloglog" else np.log(INVERSES[link](-eta))
