"""The deviance of a linear mixed model with one grouping factor, which has a Newton search of its own.

Each cluster has q random effects with the design Z. The fixed effects' design and the response, [X y], have r columns.
Psi is the random effects' covariance over sigma^2, with k free entries. `reduction` turns each cluster's rows into two
small matrices, `between` and `within`, after which the time of an evaluation does not depend on the number of rows.
The first is chunks of clusters x q x (q + r) x the clusters of a chunk. A cluster's y has the covariance sigma^2 V.

A *fingerprint* is a cheap summary of a resample, from which its optimum is predicted.
"""

from functools import cached_property

import numpy as np

from ...core import Array, Indices, dense
from ...engine.outcomes import Unavailable, all_ok
from ...engine.protocol import Cost, Fingerprinter
from ..mixed.deviance import BatchDeviance, Values
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled
from ..mixed.states import Endings, States
from . import newton, per_cluster
from .linear import as_endings, as_values
from .optima import no_optima
from .profile import absent_columns
from .reduction import Reduced, reduce_clusters
from .sparse import SparseDeviance

# These constants give the rough cost of an evaluation.
_NANOSECONDS_PER_OPERATION = 0.3
_FIXED_OPERATIONS_PER_CLUSTER = 30
_OVERHEAD_IN_CLUSTERS = 100
"""The cost of starting the loops over the clusters and adding up their sums, as a number of further clusters."""
_OVERHEAD_NANOSECONDS = 3000


class OneFactorDeviance(SparseDeviance):
    """The deviance for one factor. What is asked only once, such as the modes, is left to `SparseDeviance`."""

    has_newton = True
    n_evaluations = 3
    """The usual number of evaluations in a refit."""

    def __init__(self, data: Scaled, layout: Layout, reml: bool) -> None:
        super().__init__(data, layout, reml)
        self.order, self.bounds = data.by_cluster  # Cluster i has the rows order[bounds[i] : bounds[i + 1]].
        (factor,) = data.factors
        columns = [*factor.z.T, *data.x.T]
        self.columns = np.empty((len(columns), len(self.order)))
        """The transposed designs [Z X]', with the data's rows in order of cluster."""
        for number, column in enumerate(columns):
            self.columns[number] = column[self.order]
        reduced = self._reduce(data.y[None])
        (self.between,) = reduced.between
        (self.within,) = reduced.within

    @cached_property
    def cost(self) -> Cost:
        """Estimate the time of one evaluation with its derivatives."""
        _, q, width, _ = self.between.shape
        k = self.layout.covariance.size
        r = width - q
        n_pairs = r * r / 2 if self.reml else r  # The pairs of [X y]'s columns that the Hessian needs.
        for_the_value = q * width * (q + r)
        for_the_derivatives = k * (k + n_pairs)
        n_operations = _FIXED_OPERATIONS_PER_CLUSTER + for_the_value + for_the_derivatives
        for_a_cluster = _NANOSECONDS_PER_OPERATION * n_operations
        n_clusters = len(self.sizes)
        return Cost(for_a_cluster * (n_clusters + _OVERHEAD_IN_CLUSTERS) + _OVERHEAD_NANOSECONDS, compiled=True)

    @cached_property
    def products(self) -> Array:
        """Give each cluster's [X y]'[X y], as clusters x r x r. That is its C = [X y]'V^-1 [X y] at Psi = 0."""
        q = self.layout.covariance.n_effects
        products = per_cluster.products_at(self.between, self.within, np.zeros((q, q)))
        return dense(np.moveaxis(products.c, 2, 0))

    def _reduce(self, responses: Array) -> Reduced:
        """Give `between` and `within` for each row of `responses`."""
        ordered = dense(np.take(responses, self.order, axis=1))
        return reduce_clusters(self.columns, ordered, self.bounds, self.layout.covariance.n_effects)

    def _batch(self, weights: Array, responses: Array | None) -> newton.Batch:
        """Prepare a batch for the kernels.

        It is either resamples x clusters of `weights`, or resamples x rows of `responses` with one row of weights.
        """
        n_obs = weights @ self.sizes
        weighted_products = np.tensordot(weights, self.products, axes=1)
        absent = absent_columns(weighted_products, n_obs)  # The fixed effects that each resample lacks.
        if responses is None:
            reduced = Reduced(self.between[None], self.within[None])
        else:
            reduced = self._reduce(responses)
            if len(weights) == 1:
                n_obs = np.repeat(n_obs, len(responses))
                absent = np.repeat(absent, len(responses), axis=0)
        return newton.Batch(reduced.between, reduced.within, dense(weights), n_obs, absent, self.criterion)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """Make the deviance of a batch of weights or responses, with its search."""
        layout = self.layout
        batch = self._batch(weights, responses)

        def evaluate(rows: Indices, points: Array) -> Values:
            """Evaluate some resamples at a point each, which holds the free entries of a Cholesky factor of Psi."""
            psi = dense(layout.squares(points))
            return as_values(newton.evaluate(batch, rows, psi))

        def search(rows: Indices, starts: States, tolerance: float, *, is_original_fit: bool) -> Endings:
            """Search by Newton's method, in the same way whether or not it is the original fit."""
            optima = no_optima(len(rows), layout.fixed.size, layout.covariance.size)
            newton.fit(batch, layout.covariance.entries, tolerance, rows, dense(starts.psi), optima)
            return as_endings(layout, optima)

        n_resamples = len(batch.n_obs)
        return BatchDeviance(evaluate, all_ok(n_resamples), search)

    def fingerprinter(self, optimum: States, order: int | None) -> Fingerprinter | Unavailable:
        """Make fingerprints of weights from each cluster's exact derivatives at the `optimum`, or tell why not.

        They use derivatives up to this `order`, or for None the best that can be afforded.
        """
        psi = self.layout.covariance.matrices(optimum.psi)[0]
        products = per_cluster.products_at(self.between, self.within, psi)
        return per_cluster.fingerprinter(products, self.sizes, self.layout, optimum, self.reml, order)
