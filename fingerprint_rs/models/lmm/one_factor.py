"""The deviance of a linear mixed model with one grouping factor, which has a Newton search of its own."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from ...core.arrays import Array, Indices, dense
from ...engine.protocol import Cost, Fingerprinter
from ..mixed.deviance import Bound, Values, blanks
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled
from . import newton, per_cluster, values
from .reduction import reduce_clusters
from .sparse import SparseDeviance, as_values


class OneFactorDeviance(SparseDeviance):
    """What is asked only once, such as the modes, is left to the general kernels."""

    has_newton, n_evaluations = True, 3

    def __init__(self, data: Scaled, layout: Layout, reml: bool) -> None:
        super().__init__(data, layout, reml)
        self.order, self.bounds = data.by_cluster()
        self.columns = np.array([column[self.order] for column in (*data.factors[0].z.T, *data.x.T, data.y)])
        self.between, self.within = reduce_clusters(self.columns, self.bounds, len(layout.effect_basis))

    @cached_property
    def cost(self) -> Cost:
        _, q, width, _ = self.between.shape
        k, r = len(self.layout.entries), width - q
        per_cluster = 0.3 * (30 + q * width * (q + r) + k * (k + (r * r / 2 if self.reml else r)))
        return Cost(per_cluster * (len(self.sizes) + 100) + 3000, compiled=True)

    def weighted(self, weights: Array) -> Bound:
        layout = self.layout

        def search(rows: Indices, psi: Array, tolerance: float) -> tuple[Array, Indices]:
            chosen = dense(weights if len(rows) == len(weights) else weights[rows])
            return newton.fit_weights(
                self.between, self.within, self.sizes, chosen, dense(psi),
                layout.entries, layout.beta_basis, self.reml, tolerance,
            )  # fmt: skip

        evaluate = self._evaluator(lambda: (self.between[None], self.within[None]), weights)
        return Bound(evaluate, blanks(len(weights)), search)

    def responding(self, responses: Array) -> Bound:
        layout, q, ordered = self.layout, len(self.layout.effect_basis), np.take(responses, self.order, axis=1)

        def search(rows: Indices, psi: Array, tolerance: float) -> tuple[Array, Indices]:
            return newton.fit_responses(
                self.columns, self.bounds, q, dense(ordered[rows]), dense(psi),
                layout.entries, layout.beta_basis, self.reml, tolerance,
            )  # fmt: skip

        def reduced() -> tuple[Array, Array]:
            each = [reduce_clusters(np.vstack([self.columns[:-1], y]), self.bounds, q) for y in ordered]
            return np.array([between for between, _ in each]), np.array([within for _, within in each])

        return Bound(self._evaluator(reduced, np.ones((len(ordered), len(self.sizes)))), blanks(len(ordered)), search)

    def _evaluator(
        self, reduced: Callable[[], tuple[Array, Array]], weights: Array
    ) -> Callable[[Indices, Array], Values]:
        @cache
        def prepared() -> tuple[np.ndarray, ...]:
            between, within = reduced()
            return between, *values.prepare(between, within, self.sizes, dense(weights))

        def evaluate(rows: Indices, points: Array) -> Values:
            psi = dense(self.layout.squares(points))
            between, lanes, totals, n_obs, absent = prepared()
            basis = self.layout.beta_basis
            return as_values(*values.evaluate(between, lanes, totals, n_obs, absent, basis, self.reml, rows, psi))

        return evaluate

    def fingerprinter(self, optimum: Array, order: int | None) -> Fingerprinter | str:
        psi = self.layout.matrices(optimum[None, self.layout.n_fixed : -2])[0]
        terms = per_cluster.cluster_terms(self.between, self.within, psi)
        return per_cluster.fingerprinter(terms, self.sizes, self.layout, optimum, self.reml, order)
