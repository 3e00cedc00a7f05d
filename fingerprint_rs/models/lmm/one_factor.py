"""The deviance of a linear mixed model with one grouping factor, which has a Newton search of its own.

Each cluster has q random effects with the design Z. The fixed effects' design and the response, [X y], have r columns.
Psi is the random effects' covariance over sigma^2, with k free entries. `reduction` turns each cluster's rows into two
small matrices, `between` and `within`, after which the time of an evaluation does not depend on the number of rows.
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
from .reduction import reduce_clusters
from .sparse import SparseDeviance


class OneFactorDeviance(SparseDeviance):
    """The deviance for one factor. What is asked only once, such as the modes, is left to the nested factors' code."""

    has_newton = True
    n_evaluations = 3

    def __init__(self, data: Scaled, layout: Layout, reml: bool) -> None:
        super().__init__(data, layout, reml)
        self.order, self.bounds = data.by_cluster
        (factor,) = data.factors
        columns = [*factor.z.T, *data.x.T]
        self.columns = np.empty((len(columns), len(self.order)))
        """[Z X]', with the data's rows in order of cluster."""
        for number, column in enumerate(columns):
            self.columns[number] = column[self.order]
        between, within = self._reduce(data.y[None])
        self.between = between[0]
        self.within = within[0]

    @cached_property
    def cost(self) -> Cost:
        """The time of one evaluation with its derivatives."""
        _, q, width, _ = self.between.shape
        k = self.layout.covariance.size
        r = width - q
        n_pairs = r * r / 2 if self.reml else r  # The pairs of [X y]'s columns that the Hessian needs.
        for_a_cluster = 0.3 * (30 + q * width * (q + r) + k * (k + n_pairs))
        return Cost(for_a_cluster * (len(self.sizes) + 100) + 3000, compiled=True)

    @cached_property
    def products(self) -> Array:
        """Each cluster's [X y]'[X y], which is its [X y]'V^-1 [X y] at Psi = 0."""
        psi = np.zeros_like(self.layout.covariance.basis)
        products = per_cluster.products_at(self.between, self.within, psi)
        return dense(np.moveaxis(products.c, 2, 0))

    def _reduce(self, responses: Array) -> tuple[Array, Array]:
        """Give `between` and `within` for each row of `responses`."""
        ordered = dense(np.take(responses, self.order, axis=1))
        return reduce_clusters(self.columns, ordered, self.bounds, self.layout.covariance.n_effects)

    def _batch(self, weights: Array, responses: Array | None) -> newton.Batch:
        """Prepare a batch for the kernels: a row of weights for each resample, or a response each and one for all."""
        if responses is None:
            between = self.between[None]
            within = self.within[None]
        else:
            between, within = self._reduce(responses)
        n_obs = weights @ self.sizes
        absent = absent_columns(np.tensordot(weights, self.products, 1), n_obs)
        n_resamples = max(len(weights), len(within))
        weight_rows = np.arange(n_resamples) % len(weights)
        return newton.Batch(between, within, dense(weights), n_obs[weight_rows], absent[weight_rows], self.criterion)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """Make the deviance of a batch of weights or responses, with its search."""
        layout = self.layout
        batch = self._batch(weights, responses)

        def evaluate(rows: Indices, points: Array) -> Values:
            return as_values(newton.evaluate(batch, rows, dense(layout.squares(points))))

        def search(rows: Indices, starts: States, tolerance: float, *, is_original_fit: bool) -> Endings:
            """Search by Newton's method, in the same way whether or not it is the original fit."""
            optima = no_optima(len(rows), layout.fixed.size, layout.covariance.size)
            newton.fit(batch, layout.covariance.entries, tolerance, rows, dense(starts.psi), optima)
            return as_endings(layout, optima)

        return BatchDeviance(evaluate, all_ok(len(batch.n_obs)), search)

    def fingerprinter(self, optimum: States, order: int | None) -> Fingerprinter | Unavailable:
        """Make fingerprints of weights from each cluster's exact derivatives at the `optimum`, or tell why not."""
        psi = self.layout.covariance.matrices(optimum.psi)[0]
        products = per_cluster.products_at(self.between, self.within, psi)
        return per_cluster.fingerprinter(products, self.sizes, self.layout, optimum, self.reml, order)
