"""The deviance of a linear mixed model with any grouping factors, from their blocked Cholesky factor."""

import copy
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ...core import Array, Indices, Transform, dense
from ...core.interrupts import interruptibly
from ...engine.outcomes import all_ok
from ...engine.protocol import Cost, Fingerprinter
from ...kernels.compiled import kernel
from ..mixed import cholesky, supernodes
from ..mixed.deviance import BatchDeviance, Deviance, Values
from ..mixed.fingerprints import ClusterTerms
from ..mixed.states import States
from . import expansion
from .expansion import Resamples, System
from .linear import LinearDeviance, as_values, cluster_products, gaussian_terms
from .scoring import Expansion
from .searches import Searches
from .shared_factor import SharedFactor

_STEPS_OF_A_FIT = 6  # About; and each effect adds the work of two more, to look for a second mode.


class BlockedDeviance(LinearDeviance):
    has_newton = True
    n_evaluations = 3
    factorises_all_levels = True
    takes_short_cuts = True
    """As `Searches` has it."""

    def without_short_cuts(self) -> Deviance:
        exact = copy.copy(self)
        exact.takes_short_cuts = False
        return exact

    @cached_property
    def _design(self) -> tuple[supernodes.Supernodes, NDArray[np.int32], Array]:
        nodes = supernodes.analyse(self.data)
        return nodes, *supernodes.row_effects(nodes, self.data)

    def _reduce(self, vectors: Array) -> Array:
        """Z' times each."""
        nodes, effects, z = self._design
        return _sums(effects, z, dense(vectors), len(nodes.places))

    @cached_property
    def system(self) -> System:
        (nodes, effects, z), data, layout = self._design, self.data, self.layout
        shapes = np.array([(factor.z.shape[1], factor.n_levels) for factor in data.factors], dtype=np.intp)
        parts = np.split(nodes.places, np.cumsum(shapes.prod(axis=1))[:-1])
        order = np.concatenate([part.reshape(-1, q).T.ravel() for part, q in zip(parts, shapes[:, 0], strict=True)])
        clusters = data.effect_clusters()[np.argsort(nodes.places)]
        products, fixed = supernodes.cross_products(nodes, effects, z), dense(self._reduce(data.x.T).T)
        return System(
            nodes, products, fixed, clusters, order, shapes, layout.covariance.entries, layout.fixed.basis, self.reml
        )

    @cached_property
    def _zy(self) -> Array:
        return self._reduce(self.data.y[None])

    @cached_property
    def cost(self) -> Cost:
        nodes, (m, p), k = self.system.nodes, self.system.fixed.shape, self.layout.covariance.size
        solves = (0.3 * len(self.system.products) + 15 * m) * (2 * p + 2 + k)
        return Cost(supernodes.nanoseconds(nodes) + solves + 100 * m + 10 * k**3 + 10_000, compiled=True)

    def _run(self, kernel: Callable[[Indices], object], n: int) -> None:
        """A `kernel` that factorises n times."""
        fit = 3 * supernodes.work(self.system.nodes) * (_STEPS_OF_A_FIT + 2 * self.layout.covariance.n_effects)
        interruptibly(kernel, n * self.cost.nanoseconds, fit)

    def resamples(self, weights: Array | None = None, responses: Array | None = None) -> Resamples:
        weights = np.ones((1, len(self.sizes))) if weights is None else dense(weights)
        zy = self._zy if responses is None else self._reduce(responses)
        return Resamples(weights, zy, *self.totals(weights, responses))

    def _evaluate(self, resamples: Resamples, rows: Indices, psi: Array, derivatives: bool) -> tuple[Array, ...]:
        """Psi with its ridge, and what `expansion.evaluate` writes."""
        system, (n, k), psi = self.system, psi.shape, np.array(psi, order="C")
        (m, p), each, (q, n_levels) = system.fixed.shape, n * derivatives, system.shapes.T
        values = np.full((n, p + 2), np.nan), np.full((n, p + 1, p + 1), np.nan)
        more = np.zeros((each, p + 1, m)), np.zeros((each, k, k)), np.zeros((each, q * (q + 1) @ n_levels))
        self._run(partial(expansion.evaluate, system, resamples, rows, psi, *values, *more), n)
        return psi, *values, *more

    def _factor(self, psi: Array) -> tuple[Array, Array, Array]:
        """Lambda, its inverse, and L."""
        root, inverse = expansion.ridged_root(self.system, psi.copy(), True)
        values, scratch = np.empty_like(self.system.products), np.empty(self.system.nodes.room)
        self._run(partial(expansion.factor_at, self.system, root, values, scratch), 1)
        return root, inverse, values

    def solver(self, root: Array) -> Transform:
        """What multiplies by A^-1 at this Lambda. Vectors are columns, in the order of `Scaled.random_design`."""
        values = self._factor(self.layout.covariance.packed((root @ root.T)[None])[0])[2]
        return partial(_solve, self.system.nodes, values)

    def expand(self, resamples: Resamples, rows: Indices, psi: Array) -> Expansion:
        weights = resamples.weights[rows % len(resamples.weights)].take(self.system.clusters[self.system.order], axis=1)
        return Expansion.of(self.system, weights, *self._evaluate(resamples, rows, psi, True))

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        resamples, layout = self.resamples(weights, responses), self.layout

        def evaluate(rows: Indices, points: Array) -> Values:
            return as_values(
                *self._evaluate(resamples, rows, layout.covariance.packed(layout.squares(points)), False)[1:3]
            )

        alike = responses is None and bool((weights == weights[0]).all())
        squares = resamples.totals[:, -1, -1]
        expand = partial(self.expand, resamples)
        searches = Searches(layout, self.system, expand, squares, self.cost.nanoseconds, self.takes_short_cuts, alike)
        return BatchDeviance(evaluate, all_ok(len(squares)), searches)

    def response_fingerprinter(self, optimum: States) -> Fingerprinter:
        psi, system, k = optimum.psi[0], self.system, self.layout.covariance.size
        expand = partial(self.expand, self.resamples(), np.arange(1))
        shared = SharedFactor(system, self.layout, psi, *self._factor(psi), expand)
        nanoseconds = 0.1 * len(system.products) * (k + 20) + len(system.order) * (300 + 30 * k) + 60 * k**3
        return Fingerprinter(lambda batch: shared.fingerprints(self.resamples(None, batch)), Cost(nanoseconds, True))

    def cluster_terms(self, state: States) -> ClusterTerms:
        root = self.layout.covariance.root(state.psi[0])
        system, r, n = self.system, self.layout.fixed.size + 1, len(self.sizes)
        root, _, values = self._factor(self.layout.covariance.packed((root @ root.T)[None])[0])
        unused = np.empty((1, r + 1)), np.empty((1, r, r))
        solved = expansion.project(system, self.resamples(), np.arange(1), values, root, *unused)
        log_dets = dense(np.bincount(system.clusters, -2 * np.log(values[system.nodes.diagonals]), n))
        products = self.products - cluster_products(solved, solved, system.clusters, n)
        return partial(gaussian_terms, log_dets, products, self.sizes)

    def solutions(self, responses: Array, points: Array) -> tuple[Array, Array]:
        """The modes are Lambda's transpose times the scores."""
        layout, nodes, rows = self.layout, self.system.nodes, np.arange(len(points))
        found = self._evaluate(
            self.resamples(None, responses), rows, layout.covariance.packed(layout.squares(points)), True
        )
        roots, scores = layout.roots(points), found[3][:, -1, np.argsort(self.system.order)]
        modes = np.zeros_like(scores)
        for shift in range(nodes.rest.max()):
            own = np.flatnonzero(nodes.rest > shift)
            modes[:, own] += roots[:, nodes.slots[own] + shift, nodes.slots[own]] * scores[:, own + shift]
        return modes[:, nodes.places], found[1][:, 1:-1]


def _solve(nodes: supernodes.Supernodes, values: Array, vectors: Array) -> Array:
    solved = np.empty(vectors.shape)
    solved[nodes.places] = vectors
    for up in (False, True):
        cholesky.solve(nodes, values, solved, up)
    return solved[nodes.places]


@kernel
def _sums(effects: NDArray[np.int32], z: Array, vectors: Array, m: int) -> Array:
    sums = np.zeros((len(vectors), m))
    for vector in range(len(vectors)):
        for i in range(len(z)):
            for a in range(z.shape[1]):
                sums[vector, np.uint32(effects[i, a])] += z[i, a] * vectors[vector, i]
    return sums
