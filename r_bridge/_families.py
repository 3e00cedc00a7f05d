"""R's families: ours that are the same, and others as far as a model that lme4 fits needs them."""

from typing import Any

import numpy as np

from fingerprint_rs.core.arrays import Array, dense
from fingerprint_rs.families.base import Family, read_family
from fingerprint_rs.families.binomial import Binomial
from fingerprint_rs.families.nbinom2 import NegativeBinomial
from fingerprint_rs.families.poisson import Poisson
from fingerprint_rs.families.zero_inflation import ZeroInflated

from ._calls import RFunction

_IN_LME4 = {"binomial": "binomial", "poisson": "poisson", "cumulative": "cumulative"}
_IN_GLMMTMB = _IN_LME4 | {name: name.lower() for name in ("nbinom2", "nbinom1", "Gamma", "beta", "betabinomial")}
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


class _NegativeBinomial(RFamily):
    size: Array

    def simulate(self, uniforms: Array, eta: Array) -> Array:
        return NegativeBinomial().simulate(uniforms, np.log(self.mean(eta)), np.log(self.size))


_SIMULATED: dict[str, type[RFamily]] = {"binomial": _Binomial, "poisson": _Poisson}


def r_family(described: dict[str, Any]) -> RFamily:
    name, link, size = described["name"][0], described["link"][0], described.get("size")
    kind = _SIMULATED.get(name, RFamily) if size is None else _NegativeBinomial
    family = kind(name, link, bool(described["has_sigma"][0]), described["mean"])
    if isinstance(family, _NegativeBinomial):
        family.size = np.asarray(size)
    return family


def compiled_family(name: str, link: str, package: str = "lme4") -> Family | None:
    """Ours that is the same as one of a package's. lme4's gamma is another model, since it does not maximise sigma."""
    ours = (_IN_GLMMTMB if package == "glmmTMB" else _IN_LME4).get(name)
    return read_family(ours, link) if ours and link in read_family(ours).links else None


def described_family(described: dict[str, Any]) -> Family | None:
    """That of a whole fit."""
    name, link = (described["family"][part][0] for part in ("name", "link"))
    if (described.get("estimated_size") or [0])[0]:
        return compiled_family("nbinom2", link, "glmmTMB")
    family = compiled_family(name, link, described.get("package", ["lme4"])[0])
    return ZeroInflated(family) if family and "zi" in (described.get("others") or ()) else family
