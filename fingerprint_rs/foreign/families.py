"""The families that a bridge gives to a generalised mixed model: one of ours, or an outline of a foreign one.

A *family* is the distribution of one row's response. Its *link* takes the mean to the linear predictor, *eta*.
Responses are *separated* if the predictors fit some of them perfectly, with an infinite eta. *Foreign* means that
another language computes it.
"""

import numpy as np

from ..core import Array, Function, dense
from ..families.base import Family, read_family
from ..families.binomial import Binomial
from ..families.nbinom2 import NegativeBinomial
from ..families.poisson import Poisson
from ..families.zero_inflation import ZeroInflated

__all__ = ["Family", "ZeroInflated", "built_in_family", "foreign_family"]

# With these links a mean reaches 0 or 1 only where eta is infinite.
_LINKS_OF_PROBABILITIES = ("logit", "probit", "cloglog", "cauchit")


def built_in_family(name: str, link: str) -> Family | None:
    """Return our family of this name with this link, or None if it has no such link."""
    if link not in read_family(name).links:
        return None
    return read_family(name, link)


def foreign_family(name: str, link: str, inverse_link: Function, *, has_sigma: bool, size: Array | None) -> Family:
    """Make the family of a model whose likelihood is foreign. If it is a count or a binomial, it can simulate.

    `inverse_link` takes an array of eta to the means, in the same shape. `has_sigma` tells whether the family has a
    dispersion. `size` is given only for a negative binomial, and is its known size.
    """
    if size is not None:
        return _ForeignNegativeBinomial(name, link, inverse_link, size, has_sigma=has_sigma)
    if name == "binomial":
        return _ForeignBinomial(name, link, inverse_link, has_sigma=has_sigma)
    if name == "poisson":
        return _ForeignPoisson(name, link, inverse_link, has_sigma=has_sigma)
    return _ForeignFamily(name, link, inverse_link, has_sigma=has_sigma)


class _ForeignFamily(Family):
    """A family that has no density of its own. It knows only its mean, and how its responses can be separated."""

    def __init__(self, name: str, link: str, inverse_link: Function, *, has_sigma: bool) -> None:
        self.name = name
        self.link = link
        self.parameters = ("link",)  # This names its one predictor, eta.
        self.inverse_link = inverse_link
        has_link_of_probability = link in _LINKS_OF_PROBABILITIES
        self.dimensionless = has_link_of_probability  # A change of 1 in eta is then a natural step.
        # Separation is possible where the mean reaches the end of its range only at infinity. Resamples are then
        # screened for it by a regression with the `canonical` family.
        if name == "binomial" and has_link_of_probability:
            self.canonical = Binomial()
        elif name != "binomial" and link == "log" and not has_sigma:
            self.canonical = Poisson()
        else:
            self.canonical = None

    def mean(self, eta: Array) -> Array:
        """Give the mean for each eta. The foreign link is not called for an empty array."""
        if eta.size == 0:
            return eta
        return dense(self.inverse_link(eta))


class _ForeignBinomial(_ForeignFamily, Binomial):
    """A binomial family with our checks and simulation, and a foreign link."""


class _ForeignPoisson(_ForeignFamily, Poisson):
    """A Poisson family with our checks and simulation, and a foreign link."""


class _ForeignNegativeBinomial(_ForeignFamily):
    """A negative binomial family of known size, with our simulation and a foreign link."""

    def __init__(self, name: str, link: str, inverse_link: Function, size: Array, *, has_sigma: bool) -> None:
        super().__init__(name, link, inverse_link, has_sigma=has_sigma)
        self.size = size

    def simulate(self, uniforms: Array, eta: Array) -> Array:
        """Draw a count from each uniform number, by our own family, which takes the logarithms of its parameters."""
        log_mean = np.log(self.mean(eta))
        return NegativeBinomial().simulate(uniforms, log_mean, np.log(self.size))
