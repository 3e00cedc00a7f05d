"""A linear mixed model's deviance, from a foreign package's deviance function.

X is the matrix of the p fixed effects, y the response, and sigma^2 V its covariance. At one theta, a cluster adds to
the deviance only through its log det V and its (p + 1) x (p + 1) matrix C = [X y]'V^-1 [X y]. A resample's are the
weighted sums of its clusters', and beta and sigma are profiled out of those.

The words are lme4's. *Theta* has the Cholesky factor of the random effects' covariance, and *beta* is the fixed
effects. The *modes*, u, are the spherical random effects at their conditional optimum. *RZX* is the block of the joint
Cholesky factor that links them to the fixed effects, and each of its rows belongs to one *pivot* of that factor. The
base class has each cluster's [X y]'[X y] as its `products`, and its number of rows as its `sizes`.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...core import Array, dense
from ...engine.outcomes import all_ok
from ...engine.protocol import Cost
from ...models.glmm.separation import Screen
from ...models.lmm.linear import (
    BestEffects,
    LinearDeviance,
    cluster_products,
    gaussian_terms,
    many_profiled_values,
    profiled_values,
)
from ...models.lmm.model import compiled
from ...models.lmm.profile import absent_columns
from ...models.mixed.deviance import BatchDeviance
from ...models.mixed.fingerprints import ClusterTerms
from ...models.mixed.layout import Layout
from ...models.mixed.scaled import Scaled
from ...models.mixed.states import States
from ...models.mixed.sums import ClusterSums
from ...optimise.differences import QUICK
from .function import Evaluated, ForeignFunction, for_each_resample, one_at_a_time
from .interface import Builder

_NANOSECONDS_A_ROW = 100  # Each row is taken to add this much to the cost of a call of the foreign function.
_LOG_DET = 0  # This column of a table of clusters' terms, or of their sums, has log det V.
_ENTRIES_OF_C = slice(1, None)  # These columns of such a table have the entries of C.


class _ByCluster(NamedTuple):
    """What one call of the foreign function tells of each cluster."""

    log_dets: Array
    """Each cluster's log det V."""
    c: Array
    """Each cluster's matrix C, as clusters x (p + 1) x (p + 1)."""
    warning: str | None
    """The text of the call's warning, or None if it gave none."""


class ForeignLinear(LinearDeviance):
    """The deviance, or the REML criterion, of a linear mixed model whose V a foreign package factorises."""

    is_built_in = False
    precision = QUICK

    def __init__(self, builder: Builder, data: Scaled, layout: Layout, reml: bool) -> None:
        super().__init__(data, layout, reml, partial(ForeignLinear, builder))
        self.function = ForeignFunction(partial(builder.linear, reml=reml), data, layout)
        self._built_in = compiled(data, layout, reml)

    @cached_property
    def cost(self) -> Cost:
        """The cost of one evaluation."""
        return self.function.cost(_NANOSECONDS_A_ROW)

    def best_effects(self, responses: Array, points: Array) -> BestEffects:
        """Give the modes and beta for each response. They are no part of the objective, so our kernels find them."""
        return self._built_in.best_effects(responses, points)

    def _by_cluster(self, theta: Array, y: Array) -> _ByCluster:
        """Call the foreign function, and work out each cluster's log det V and C.

        With r = V^-1 (y - X beta), which is the conditional residual, and the modes u:

            X'V^-1 X = X'X - RZX'RZX
            X'V^-1 y = X'r + X'V^-1 X beta
            y'V^-1 y = r'r + u'u + (X'r + X'V^-1 y)'beta
        """
        function = self.function
        data = self.data
        p = self.layout.fixed.size
        evaluation = function(theta, y)
        beta = evaluation.beta
        residuals = evaluation.residuals

        # The rows and columns of C stay 0 for any fixed effect that the foreign package was not given.
        kept = np.flatnonzero(function.kept)
        kept_rows, kept_columns = np.ix_(kept, kept)
        c = np.zeros_like(self.products)
        c[:, kept_rows, kept_columns] = self.products[:, kept_rows, kept_columns]
        n_clusters = len(c)
        rzx = np.zeros((len(evaluation.modes), p))
        rzx[:, function.kept] = evaluation.rzx
        c[:, :p, :p] -= cluster_products(rzx, rzx, function.pivot_clusters(evaluation), n_clusters)

        kept_x = np.where(function.kept, data.x, 0.0)
        x_by_r = cluster_products(kept_x, residuals[:, None], data.clusters, n_clusters).squeeze(axis=2)
        x_by_y = x_by_r + c[:, :p, :p] @ beta
        c[:, p, :p] = x_by_y
        c[:, :p, p] = x_by_y

        penalised_squares = function.sum_rows(residuals**2) + function.squared_modes(evaluation)
        c[:, p, p] = penalised_squares + (x_by_r + x_by_y) @ beta
        return _ByCluster(function.log_determinants(evaluation), c, evaluation.warning)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """Make the deviance of a batch of weights over the clusters, or of new responses."""
        resamples = for_each_resample(self.data, weights, responses)
        weights = resamples.weights
        basis = self.layout.fixed.basis  # It takes beta to the coefficients of the user's own columns.
        kept_basis = dense(np.where(self.function.kept, basis, 0.0))
        n_obs = weights @ self.sizes
        products = dense(np.tensordot(weights, self.products, axes=1))
        is_absent = absent_columns(products, n_obs)  # In a resample, an absent column follows from the earlier ones.
        is_undetermined = np.zeros((len(weights), len(basis)), dtype=bool)
        if is_absent.any():
            # Without a family, the screen only marks by NaN the coefficients that a resample does not determine.
            screen = Screen(self.data, family=None, basis=basis)
            is_undetermined = np.isnan(screen(weights, self.data.y[None]).stops)

        def evaluate_one(resample: int, theta: Array) -> Evaluated:
            """Profile one resample at one theta."""
            by_cluster = self._by_cluster(theta, resamples.responses[resample])
            log_det = float(weights[resample] @ by_cluster.log_dets)
            c = dense(np.tensordot(weights[resample], by_cluster.c, axes=1))
            values = profiled_values(log_det, c, is_absent[resample], n_obs[resample], kept_basis, self.reml)
            values.profiled.coefficients[:, is_undetermined[resample]] = np.nan
            return Evaluated(values, by_cluster.warning)

        return one_at_a_time(evaluate_one, all_ok(len(weights)), len(basis))

    def cluster_terms(self, state: States) -> ClusterTerms:
        """Make the function from beta and sigma to each cluster's negative log-likelihood, at the state's theta."""
        (theta,) = self.layout.covariance.to_point(state)
        by_cluster = self._by_cluster(theta, self.data.y)
        return partial(gaussian_terms, by_cluster.log_dets, by_cluster.c, self.sizes)

    def cluster_sums(self) -> ClusterSums:
        """Give the deviance of the original response as a function of weighted sums over its clusters."""
        p = self.layout.fixed.size
        n_terms = 1 + (p + 1) ** 2  # They are log det V and the entries of C.
        return ClusterSums(self._table_of_terms, n_terms, self._profile_sums)

    def _table_of_terms(self, theta: Array) -> Array:
        """Give a row for each cluster, with its log det V and then the entries of its C."""
        by_cluster = self._by_cluster(theta, self.data.y)
        entries_of_c = by_cluster.c.reshape(len(by_cluster.c), -1)
        return np.column_stack([by_cluster.log_dets, entries_of_c])

    def _profile_sums(self, weights: Array, sums: Array) -> Array:
        """Profile resamples x points x the weighted sums of `_table_of_terms`.

        The last axis of the result has half the deviance, and then beta and sigma. A resample that lacks a fixed effect
        has a deviance of NaN.
        """
        n_resamples, n_points, _ = sums.shape
        totals = self.totals(weights, responses=None)
        lacks_an_effect = totals.absent.any(axis=1)
        n_obs = np.where(lacks_an_effect, np.nan, totals.n_obs)  # The NaN carries through to the deviance.
        p = self.layout.fixed.size
        log_dets = sums[:, :, _LOG_DET].ravel()
        c = sums[:, :, _ENTRIES_OF_C].reshape(-1, p + 1, p + 1)
        values = many_profiled_values(log_dets, c, n_obs.repeat(n_points), self.layout.fixed.basis, self.reml)
        table = np.column_stack([values.deviance / 2, values.profiled.as_table()])
        return table.reshape(n_resamples, n_points, -1)
