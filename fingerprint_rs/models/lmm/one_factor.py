"""The deviance of a linear mixed model with one grouping factor, which has a Newton search of its own."""

from functools import cached_property

import numpy as np

from ...core import Array, Indices, dense
from ...engine.outcomes import Unavailable, all_ok
from ...engine.protocol import Cost, Fingerprinter
from ..mixed.deviance import BatchDeviance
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
    """What is asked only once, such as the modes, is left to the kernels of nested factors."""

    has_newton, n_evaluations = True, 3

    def __init__(self, data: Scaled, layout: Layout, reml: bool) -> None:
        super().__init__(data, layout, reml)
        self.order, self.bounds = data.by_cluster
        columns = [*data.factors[0].z.T, *data.x.T]
        self.columns = np.empty((len(columns), len(self.order)))
        for number, column in enumerate(columns):
            self.columns[number] = column[self.order]
        self.between, self.within = (each[0] for each in self._reduce(data.y[None]))

    @cached_property
    def cost(self) -> Cost:
        _, q, width, _ = self.between.shape
        k, r = self.layout.covariance.size, width - q
        per_cluster = 0.3 * (30 + q * width * (q + r) + k * (k + (r * r / 2 if self.reml else r)))
        return Cost(per_cluster * (len(self.sizes) + 100) + 3000, compiled=True)

    @cached_property
    def products(self) -> Array:
        psi = np.zeros_like(self.layout.covariance.basis)
        return dense(np.moveaxis(per_cluster.cluster_terms(self.between, self.within, psi)[2], 2, 0))

    def _reduce(self, responses: Array) -> tuple[Array, Array]:
        ordered = dense(np.take(responses, self.order, axis=1))
        return reduce_clusters(self.columns, ordered, self.bounds, self.layout.covariance.n_effects)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        between, within = (self.between[None], self.within[None]) if responses is None else self._reduce(responses)
        layout, n_obs, each = (
            self.layout,
            weights @ self.sizes,
            np.arange(max(len(weights), len(within))) % len(weights),
        )
        absent = absent_columns(np.tensordot(weights, self.products, 1), n_obs)
        batch = between, within, dense(weights), n_obs[each], absent[each], layout.fixed.basis, self.reml

        def search(rows: Indices, starts: States, tolerance: float, *, is_original_fit: bool) -> Endings:
            """Search by Newton's method, in the same way whether or not it is the original fit."""
            optima = no_optima(len(rows), layout.fixed.size, layout.covariance.size)
            newton.fit(*batch, layout.covariance.entries, tolerance, rows, dense(starts.psi), optima)
            return as_endings(layout, optima)

        return BatchDeviance(
            lambda rows, points: as_values(*newton.evaluate(*batch, rows, dense(layout.squares(points)))),
            all_ok(len(each)),
            search,
        )

    def fingerprinter(self, optimum: States, order: int | None) -> Fingerprinter | Unavailable:
        psi = self.layout.covariance.matrices(optimum.psi)[0]
        terms = per_cluster.cluster_terms(self.between, self.within, psi)
        return per_cluster.fingerprinter(*terms, self.sizes, self.layout, optimum, self.reml, order)
