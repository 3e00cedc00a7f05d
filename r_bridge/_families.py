"""R's families, as far as a model that lme4 fits needs them."""

from typing import Any

from fingerprint_rs.core.arrays import Array, dense
from fingerprint_rs.families.base import Family, family_names, read_family
from fingerprint_rs.families.binomial import Binomial
from fingerprint_rs.families.poisson import Poisson

from ._calls import RFunction

_ENDS_AT_INFINITY = ("logit", "probit", "cloglog", "cauchit")


class RFamily(Family):
    """lme4 has the likelihood, and R the inverse link."""

    def __init__(self, name: str, link: str, has_sigma: bool, inverse_link: RFunction) -> None:
        self.name, self.link, self.parameters, self.inverse_link = name, link, ("link",), inverse_link
        # Separation is possible where the mean reaches the end of its range only at infinity.
        self.dimensionless = link in _ENDS_AT_INFINITY
        counts = link == "log" and name != "binomial" and not has_sigma
        self.canonical = Binomial() if name == "binomial" and self.dimensionless else Poisson() if counts else None

    def mean(self, eta: Array) -> Array:
        return dense(self.inverse_link(eta).reshape(eta.shape, order="F")) if eta.size else eta


class _Binomial(RFamily, Binomial):
    """Our checks and simulation, with any of R's links."""


class _Poisson(RFamily, Poisson):
    """The same."""


def r_family(described: dict[str, Any]) -> RFamily:
    name, link = described["name"][0], described["link"][0]
    kind = {"binomial": _Binomial, "poisson": _Poisson}.get(name, RFamily)
    return kind(name, link, bool(described["has_sigma"][0]), described["mean"])


def compiled_family(name: str, link: str) -> Any:
    """Ours that is the same as one of R's, or None."""
    return read_family(name, link) if name in family_names() and link in read_family(name).links else None
