"""The deviance of a linear mixed model with any grouping factors, from their blocked Cholesky factor."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ...core import Array, Indices, dense
from ...core.interrupts import interruptibly
from ...engine.protocol import Cost, Fingerprinter
from ...kernels.compiled import kernel
from ..mixed import cholesky, supernodes
from ..mixed.deviance import BatchDeviance, Deviance, Values, blanks
from ..mixed.layout import Layout
from ..mixed.scaled import Scaled
from . import expansion, scoring
from .expansion import Resamples, System
from .profile import absent_columns
from .scoring import Expansion, Searches
from .shared_factor import SharedFactor
from .sparse import SparseDeviance, as_values


class BlockedDeviance(SparseDeviance):
    has_newton, n_evaluations, restarts_from_above = True, 3, True

    @cached_property
    def _design(self) -> tuple[supernodes.Supernodes, NDArray[np.int32], Array]:
        nodes = supernodes.analyse(self.data)
        return nodes, *supernodes.row_effects(nodes, self.data)

    def _reduce(self, columns: Array) -> Array:
        """From vectors over the rows to Z' times each."""
        nodes, effects, z = self._design
        return _sums(effects, z, dense(columns), len(nodes.places))

    @cached_property
    def system(self) -> System:
        (nodes, effects, z), data, layout = self._design, self.data, self.layout
        shapes = np.array([(factor.z.shape[1], factor.n_levels) for factor in data.factors], dtype=np.intp)
        parts = np.split(nodes.places, np.cumsum(shapes.prod(axis=1))[:-1])
        order = np.concatenate([part.reshape(-1, q).T.ravel() for part, q in zip(parts, shapes[:, 0], strict=True)])
        clusters = data.effect_clusters()[np.argsort(nodes.places)]
        products, fixed = supernodes.cross_products(nodes, effects, z), dense(self._reduce(data.x.T).T)
        return System(nodes, products, fixed, clusters, order, shapes, layout.entries, layout.beta_basis, self.reml)

    @cached_property
    def _zy(self) -> Array:
        return self._reduce(self.data.y[None])

    @cached_property
    def cost(self) -> Cost:
        nodes, (m, p), k = self.system.nodes, self.system.fixed.shape, len(self.layout.entries)
        solves = (0.3 * len(self.system.products) + 15 * m) * (2 * p + 2 + k)
        return Cost(supernodes.nanoseconds(nodes) + solves + 100 * m + 10 * k**3 + 10_000, compiled=True)

    def resamples(self, weights: Array, responses: Array | None) -> Resamples:
        totals, zy = np.tensordot(weights, self.products, 1), self._zy
        if responses is not None:
            totals, zy = np.repeat(totals, len(responses), axis=0), self._reduce(responses)
            totals[:, -1, :-1], totals[:, -1, -1] = responses @ self.data.x, np.einsum("ni,ni->n", responses, responses)
        n_obs = np.resize(weights @ self.sizes, len(totals))
        return Resamples(dense(weights), zy, totals, n_obs, absent_columns(totals, n_obs))

    def expand(self, resamples: Resamples, rows: Indices, psi: Array, derivatives: bool = True) -> Expansion:
        system, (n, k), psi = self.system, psi.shape, np.array(psi, order="C")
        (m, p), each = system.fixed.shape, n * derivatives
        results, factors = np.full((n, p + 2), np.nan), np.full((n, p + 1, p + 1), np.nan)
        scores, information = np.zeros((each, p + 1, m)), np.zeros((each, k, k))
        blocks = np.zeros((each, system.shapes[:, 0] ** 2 @ system.shapes[:, 1]))
        outputs = results, factors, scores, information, blocks
        interruptibly(partial(expansion.evaluate, system, resamples, rows, psi, *outputs), n * self.cost.nanoseconds)
        weights = resamples.weights[rows[:each] % len(resamples.weights)][:, system.clusters[system.order]]
        return Expansion(weights, blocks, scores[:, :p], scores[:, p], information, factors, psi, results)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        resamples, layout = self.resamples(weights, responses), self.layout

        def evaluate(rows: Indices, points: Array) -> Values:
            found = self.expand(resamples, rows, layout.packed(layout.squares(points)), derivatives=False)
            return as_values(found.results, found.factors)

        alike = responses is None and bool((weights == weights[0]).all())
        squares, nanoseconds = resamples.totals[:, -1, -1], self.cost.nanoseconds
        searches = Searches(self.system, partial(self.expand, resamples), squares, nanoseconds, alike)
        return BatchDeviance(evaluate, blanks(len(squares)), searches)

    def response_fingerprinter(self, optimum: Array) -> Fingerprinter:
        ones, psi, system = np.ones((1, len(self.sizes))), optimum[self.layout.psi], self.system
        original = self.expand(self.resamples(ones, None), np.arange(1), psi[None])
        shared, k = SharedFactor.at(system, self.layout, psi, original, self.cost), len(psi)
        nanoseconds = 0.1 * len(system.products) * (k + 2) + len(system.order) * (100 + 10 * k) + 20 * k**3
        return Fingerprinter(lambda batch: shared.fingerprints(self.resamples(ones, batch)), Cost(nanoseconds, True))


@kernel
def _sums(effects: NDArray[np.int32], z: Array, vectors: Array, m: int) -> Array:
    sums = np.zeros((len(vectors), m))
    for vector in range(len(vectors)):
        for i in range(len(z)):
            for a in range(z.shape[1]):
                sums[vector, np.uint32(effects[i, a])] += z[i, a] * vectors[vector, i]
    return sums
