"""The deviance of a generalised mixed model with one grouping factor, on our own kernels."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Indices, Mask, dense
from ...engine.protocol import Cost
from ..mixed.deviance import Bound, Deviance, Values
from ..mixed.layout import Layout, combine
from ..mixed.scaled import Scaled
from . import laplace
from .rows import LOG, LOGIT, PROBIT, saturated_terms
from .separation import Screen


class QuadratureDeviance(Deviance):
    """With one node, the Laplace approximation."""

    # Far beyond this, the Laplace approximation to small binary clusters has optima that the likelihood does not.
    large_psi = 4.0
    n_evaluations = 8

    def __init__(self, data: Scaled, layout: Layout, link: int, n_nodes: int) -> None:
        super().__init__(data, layout)
        self.link, self.n_nodes = link, n_nodes
        self.screen = Screen(data, LOG if link == LOG else LOGIT, layout.beta_basis)
        self.order, bounds = data.by_cluster()
        z = data.factors[0].z if data.factors else data.x[:, :0]
        points, weights = np.polynomial.hermite_e.hermegauss(n_nodes if data.factors else 1)
        nodes = np.array([points, np.log(weights / weights.sum()) + points**2 / 2])
        x, z, offset, self.prior = (dense(part[self.order].T) for part in (data.x, z, data.offset, data.weights))
        self.constants = (link, x, z, offset, self.prior, bounds, nodes)

    @cached_property
    def cost(self) -> Cost:
        (n, p), q = self.data.x.shape, len(self.layout.effect_basis)
        each_pass = 25 if self.link == PROBIT else 4
        per_row = each_pass * (3 + self.n_nodes) + 0.4 * p + 2 * q * q
        return Cost(n * per_row + 300 * q * self.data.n_clusters, compiled=True)

    def on(self, data: Scaled) -> Deviance:
        return QuadratureDeviance(data, self.layout, self.link, self.n_nodes)

    def weighted(self, weights: Array) -> Bound:
        return self._bind(dense(weights), self.data.y[None])

    def responding(self, responses: Array) -> Bound:
        return self._bind(np.ones((1, self.data.n_clusters)), responses)

    def regular(self, weights: Array) -> Mask:
        faults, absent = self.screen(weights, self.data.y[None])
        return (faults == "") & ~np.isnan(absent).any(axis=1)

    def _responses(self, responses: Array) -> tuple[Array, Array]:
        ordered = dense(np.take(responses, self.order, axis=1))
        return ordered, saturated_terms(self.link, ordered, self.prior)

    @cached_property
    def _own_responses(self) -> tuple[Array, Array]:
        return self._responses(self.data.y[None])

    def _bind(self, weights: Array, responses: Array) -> Bound:
        layout, (faults, absent) = self.layout, self.screen(weights, responses)
        modes = np.zeros((len(faults), self.data.n_clusters, len(layout.effect_basis)))
        data, terms = (*self._responses(responses), weights, modes), np.empty(self.data.n_clusters)

        def evaluate(rows: Indices, points: Array) -> Values:
            beta = dense(points[:, : layout.n_fixed])
            values, in_beta, in_root = laplace.evaluate(*self.constants, *data, rows, beta, layout.roots(points), terms)
            profiled = np.column_stack([combine(beta, layout.beta_basis.T) + absent[rows], np.ones(len(rows))])
            return Values(2 * values, profiled, 2 * np.hstack([in_beta, layout.packed(in_root)]))

        return Bound(evaluate, faults)

    def _once(self, beta: Array, root: Array) -> tuple[Array, Array]:
        """Each cluster's term and mode, on the original data."""
        n, rows = self.data.n_clusters, np.zeros(1, dtype=np.intp)
        modes, terms, at = np.zeros((1, n, len(root))), np.empty(n), (dense(beta[None]), dense(root[None]))
        laplace.evaluate(*self.constants, *self._own_responses, np.ones((1, n)), modes, rows, *at, terms)
        return terms, modes.ravel()

    def cluster_terms(self, root: Array) -> Callable[[Array, float], Array]:
        return lambda beta, sigma: self._once(beta, root)[0]

    def modes(self, point: Array) -> Array:
        return self._once(point[: self.layout.n_fixed], self.layout.roots(point[None])[0])[1]
