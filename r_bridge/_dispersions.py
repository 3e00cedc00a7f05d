"""lme4's log-likelihood for a family with a dispersion, as a function of sums over rows.

lme4 takes the dispersion from the residual deviance, which ties the clusters together. But its modes do not depend on
the dispersion, so a few sums from each cluster give any resample's criterion.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from fingerprint_rs.core import Array


@dataclass(frozen=True)
class Dispersed:
    """The `aic` of one of R's families."""

    rows: Callable[[Array, Array], tuple[Array, Array]]
    """From responses and prior weights to each row's size, and its part of what no parameter changes."""
    criterion: Callable[[Array, Array], Array]
    """From the residual deviance and the total size, to the rest."""


def _gamma_rows(y: Array, weights: Array) -> tuple[Array, Array]:
    return weights, 2 * weights * np.log(y)


def _inverse_gaussian_rows(y: Array, weights: Array) -> tuple[Array, Array]:
    return weights, 3 * weights * np.log(y)


def _gaussian_rows(y: Array, weights: Array) -> tuple[Array, Array]:
    return np.ones(len(y)), -np.log(weights)


def _gamma_criterion(deviance: Array, size: Array) -> Array:
    shape = size / deviance
    return np.asarray(size * (1 + 2 * (gammaln(shape) + shape - shape * np.log(shape))) + 2)


def _normal_criterion(deviance: Array, size: Array) -> Array:
    return np.asarray(size * (1 + np.log(2 * np.pi * deviance / size)) + 2)


DISPERSED = {
    "Gamma": Dispersed(_gamma_rows, _gamma_criterion),
    "inverse.gaussian": Dispersed(_inverse_gaussian_rows, _normal_criterion),
    "gaussian": Dispersed(_gaussian_rows, _normal_criterion),
}
