"""lme4's Laplace deviance for a family with a dispersion, as a function of sums over clusters.

lme4 takes the dispersion from the residual deviance, which ties the clusters together. But its modes do not depend on
the dispersion, so a few sums from each cluster give any resample's deviance. That is the modes' penalty, plus the
family's `aic` as R defines it. The `aic` is split here into a *constant* for each row, which no parameter changes, and
a *criterion* of two totals: the residual deviance, and the rows' *sizes*, which are what each counts for in the
dispersion.

The *modes* are the spherical random effects at their conditional optimum, and the *pivots* are the squared diagonal of
the Cholesky factor of their information. A cluster's *share* is the sum of its residual deviance, its squared modes and
the logarithms of its pivots. R's `aic` is minus twice the log-likelihood where the dispersion is the residual deviance
over the total size, plus 2 for that one parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ...core import Array
from ...models.glmm.quadrature import Quadrature
from ...models.mixed.layout import Layout
from ...models.mixed.scaled import Scaled
from ...models.mixed.states import States
from ...models.mixed.sums import ClusterSums
from .generalised import DevianceAndSigma, ForeignGeneralised, Shares
from .interface import Builder


class _Rows(NamedTuple):
    """What a family's `aic` takes from each row, whatever the parameters."""

    sizes: Array
    constants: Array


@dataclass(frozen=True)
class _Aic:
    """The `aic` of one family, in its two parts."""

    rows: Callable[[Array, Array], _Rows]
    """The function from the responses and the prior weights to the rows' sizes and constants."""
    criterion: Callable[[Array, Array], Array]
    """The function from the residual deviance and the total size to the rest of the `aic`."""


def _gamma_rows(y: Array, weights: Array) -> _Rows:
    """Give a gamma row its weight as its size. Its constant comes from the density's factor 1 / y."""
    return _Rows(sizes=weights, constants=2 * weights * np.log(y))


def _inverse_gaussian_rows(y: Array, weights: Array) -> _Rows:
    """Give an inverse Gaussian row its weight as its size. Its constant comes from the density's factor y^(-3/2)."""
    return _Rows(sizes=weights, constants=3 * weights * np.log(y))


def _gaussian_rows(y: Array, weights: Array) -> _Rows:
    """Give a Gaussian row the size 1. Its weight divides its variance, and that gives its constant."""
    return _Rows(sizes=np.ones(len(y)), constants=-np.log(weights))


def _gamma_criterion(deviance: Array, size: Array) -> Array:
    """Give the gamma family's criterion.

    With the shape a, a row of weight 1 and residual deviance d adds a d + 2 (log Gamma(a) + a - a log a) to minus twice
    the log-likelihood, beyond its constant. At a = size / deviance, the weighted sum of the terms a d is the size.
    """
    shape = size / deviance
    return np.asarray(size * (1 + 2 * (gammaln(shape) + shape - shape * np.log(shape))) + 2)


def _normal_criterion(deviance: Array, size: Array) -> Array:
    """Give the criterion of the Gaussian and inverse Gaussian families.

    With the dispersion s, minus twice the log-likelihood is deviance / s + size log(2 pi s), beyond the constants. Here
    s is deviance / size.
    """
    return np.asarray(size * (1 + np.log(2 * np.pi * deviance / size)) + 2)


AIC_BY_FAMILY = {
    "Gamma": _Aic(_gamma_rows, _gamma_criterion),
    "inverse.gaussian": _Aic(_inverse_gaussian_rows, _normal_criterion),
    "gaussian": _Aic(_gaussian_rows, _normal_criterion),
}


class _Sums(NamedTuple):
    """The sums over a cluster or a resample that its deviance and sigma depend on. In a table they are the columns."""

    penalty: Array
    """The sum of the squared modes, the logarithms of the pivots, and the rows' constants."""
    residual_deviance: Array
    size: Array
    penalised_squares: Array
    """The sum of the squared weighted residuals and the squared modes."""
    n_rows: Array

    @classmethod
    def from_table(cls, table: Array) -> "_Sums":
        """Name the sums in an array whose last axis has the fields in order."""
        columns = np.moveaxis(table, -1, 0)
        return cls(*columns)

    @property
    def sigma(self) -> Array:
        """The estimate of sigma that lme4 makes from these sums."""
        return np.sqrt(self.penalised_squares / self.n_rows)


class ForeignDispersed(ForeignGeneralised):
    """The Laplace deviance for a family in `AIC_BY_FAMILY`, in which a weight on a cluster stands for its copies."""

    def __init__(self, builder: Builder, quadrature: Quadrature, data: Scaled, layout: Layout) -> None:
        super().__init__(builder, quadrature, data, layout)
        self.aic = AIC_BY_FAMILY[quadrature.family.name]
        self.additive = True

    def _table_of_sums(self, shares: Shares, y: Array) -> Array:
        """Give clusters x the fields of `_Sums`, from the `shares` of the response `y`."""
        function = self.function
        evaluation = shares.evaluation
        assert evaluation.squares is not None
        rows = self.aic.rows(y, self.data.weights)
        residual_deviance = function.sum_rows(evaluation.residuals)
        sums = _Sums(
            penalty=shares.of_clusters - residual_deviance + function.sum_rows(rows.constants),
            residual_deviance=residual_deviance,
            size=function.sum_rows(rows.sizes),
            penalised_squares=function.sum_rows(evaluation.squares) + function.squared_modes(evaluation),
            n_rows=function.sum_rows(np.ones(len(y))),
        )
        return np.column_stack(sums)

    def _deviance_from(self, sums: _Sums) -> Array:
        """Give the deviance that follows from the sums of one resample, or of many."""
        return sums.penalty + self.aic.criterion(sums.residual_deviance, sums.size)

    def deviance_and_sigma(self, shares: Shares, weights: Array, y: Array) -> DevianceAndSigma:
        """Give the deviance and sigma of the resample that has these `weights` over the clusters."""
        sums = _Sums.from_table(weights @ self._table_of_sums(shares, y))
        return DevianceAndSigma(float(self._deviance_from(sums)), float(sums.sigma))

    def fingerprinter(self, optimum: States, order: int | None) -> None:
        """Offer no derivatives from which to predict optima, since sigma maximises no sum over the clusters."""

    def cluster_sums(self) -> ClusterSums:
        """Give the deviance of the original response as a function of weighted sums over its clusters."""
        y = self.data.y

        def table_at(point: Array) -> Array:
            return self._table_of_sums(self.shares(point, y), y)

        def profile(weights: Array, totals: Array) -> Array:
            """Give half the deviance, and sigma, on a last axis. The sums count the rows, so no weights are needed."""
            sums = _Sums.from_table(totals)
            return np.stack([self._deviance_from(sums) / 2, sums.sigma], axis=-1)

        return ClusterSums(table_at, len(_Sums._fields), profile)
