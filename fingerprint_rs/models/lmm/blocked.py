"""The deviance of a linear mixed model with any grouping factors, from their blocked Cholesky factor.

X and Z are the designs of the p fixed and m random effects. Psi = Lambda Lambda' is the random effects' covariance over
sigma^2, with k free entries, and A = I + Lambda'Z'Z Lambda = LL'. This file prepares the data for `blocked_kernels`,
which has the mathematics, and connects them with the search and the fingerprints.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core import Array, Indices, Transform, dense
from ...core.interrupts import interruptibly
from ...engine.outcomes import all_ok
from ...engine.protocol import Cost, Fingerprinter, Fingerprints
from ...kernels.compiled import kernel
from ..mixed import cholesky, supernodes
from ..mixed.deviance import BatchDeviance, Values
from ..mixed.fingerprints import ClusterTerms
from ..mixed.states import States
from . import blocked_kernels
from .blocked_kernels import Evaluations, Factorisation, System
from .expansion import Expansion
from .linear import LinearDeviance, as_values, cluster_products, gaussian_terms
from .profile import no_profiles
from .resamples import Resamples
from .searches import Searches
from .shared_factor import SharedFactor
from .spans import factor_shapes, factor_spans

_STEPS_OF_A_FIT = 6
"""The original fit takes about so many steps, by which its progress is reported."""
_STEPS_FOR_AN_EFFECT = 2
"""Each row of Psi adds the work of so many more, to look for a second mode."""


class _RandomDesign(NamedTuple):
    """Z, by its entries that are not zero."""

    nodes: supernodes.Supernodes
    """How L is stored."""
    columns: NDArray[np.int32]
    """For each row of the data, the columns of L that belong to its effects."""
    z: Array
    """Z's entries in those columns."""


class BlockedDeviance(LinearDeviance):
    """The deviance for any grouping factors, crossed or nested. It has a search of its own, which is in `scoring`."""

    has_newton = True
    n_evaluations = 3
    factorises_all_levels = True

    @cached_property
    def _design(self) -> _RandomDesign:
        """Z, with its columns in the order in which the effects are eliminated."""
        nodes = supernodes.analyse(self.data)
        columns, z = supernodes.row_effects(nodes, self.data)
        return _RandomDesign(nodes, columns, z)

    def _times_z(self, vectors: Array) -> Array:
        """Multiply each row of `vectors` by Z. The results are in the order of L's columns."""
        design = self._design
        return _sparse_products(design.columns, design.z, dense(vectors), len(design.nodes.places))

    @cached_property
    def system(self) -> System:
        """What the kernels need to know of the data, whatever the resample."""
        design = self._design
        places = design.nodes.places  # L's columns by factor, then level, then effect.
        shapes = factor_shapes(self.data)
        by_effect = [places[span.effects].reshape(span.n_levels, span.q).T.ravel() for span in factor_spans(shapes)]
        return System(
            nodes=design.nodes,
            products=supernodes.cross_products(design.nodes, design.columns, design.z),
            zx=dense(self._times_z(self.data.x.T).T),
            clusters=self.data.effect_clusters()[np.argsort(places)],
            order=np.concatenate(by_effect),
            shapes=shapes,
            entries=self.layout.covariance.entries,
            criterion=self.criterion,
        )

    @cached_property
    def _zy(self) -> Array:
        return self._times_z(self.data.y[None])

    @cached_property
    def cost(self) -> Cost:
        """The time of one expansion: to factorise and invert, to solve, and to minimise the approximation."""
        m, p = self.system.zx.shape
        k = self.layout.covariance.size
        one_solve = 0.3 * len(self.system.products) + 15 * m
        solves = one_solve * (2 * p + 2 + k)
        return Cost(supernodes.nanoseconds(self.system.nodes) + solves + 100 * m + 10 * k**3 + 10_000, compiled=True)

    def _run(self, call: Callable[[Indices], object], n_factorisations: int) -> None:
        """Call a kernel that takes a pulse, so that it can be interrupted and can report its progress."""
        n_steps = _STEPS_OF_A_FIT + _STEPS_FOR_AN_EFFECT * self.layout.covariance.n_effects
        work_of_a_step = 3 * supernodes.work(self.system.nodes)  # Inverting is twice the work of factorising.
        interruptibly(call, n_factorisations * self.cost.nanoseconds, work_of_a_step * n_steps)

    def resamples(self, weights: Array | None = None, responses: Array | None = None) -> Resamples:
        """Reduce a batch of weights over the clusters, or of new responses. With neither, it is the original data."""
        weights = np.ones((1, len(self.sizes))) if weights is None else dense(weights)
        zy = self._zy if responses is None else self._times_z(responses)
        return Resamples(weights, zy, self.totals(weights, responses))

    def _evaluate(self, resamples: Resamples, rows: Indices, psi: Array, *, with_derivatives: bool) -> Evaluations:
        """Evaluate each of these `rows` of the resamples, at the free entries in its row of `psi`."""
        n, k = psi.shape
        m, p = self.system.zx.shape
        q, n_levels = self.system.shapes.T
        n_cells = (q * (q + 1)) @ n_levels
        n_derivatives = n if with_derivatives else 0
        evaluations = Evaluations(
            psi=np.array(psi, order="C"),
            profiles=no_profiles(n, p),
            has_derivatives=with_derivatives,
            loadings=np.zeros((n_derivatives, p, m)),
            scores=np.zeros((n_derivatives, m)),
            information=np.zeros((n_derivatives, k, k)),
            tables=np.zeros((n_derivatives, n_cells)),
        )
        self._run(partial(blocked_kernels.evaluate, self.system, resamples, rows, evaluations), n)
        return evaluations

    def _psi_at(self, points: Array) -> Array:
        """Give Psi's free entries for each row of Lambda's."""
        return self.layout.covariance.packed(self.layout.squares(points))

    def _factorise(self, psi: Array) -> Factorisation:
        """Factorise at one Psi, given by its free entries, with the ridge that gives Lambda an inverse."""
        system = self.system
        root, inverse_root = blocked_kernels.ridged_root(system.entries, psi.copy(), True)
        values = np.empty_like(system.products)
        scratch = np.empty(system.nodes.room)
        self._run(partial(blocked_kernels.factorise_at, system, root, values, scratch), 1)
        return Factorisation(root, inverse_root, values)

    def _factorise_at_root(self, root: Array) -> Factorisation:
        psi = self.layout.covariance.packed((root @ root.T)[None])
        return self._factorise(psi[0])

    def solver(self, root: Array) -> Transform:
        """Make the function that multiplies by A^-1 at this Lambda.

        Its vectors are columns, in the order of `Scaled.random_design`.
        """
        return partial(_solve, self.system.nodes, self._factorise_at_root(root).values)

    def expand(self, resamples: Resamples, rows: Indices, psi: Array) -> Expansion:
        """Expand the deviance of each of these `rows` of the resamples about the free entries in its row of `psi`."""
        cluster_weights = resamples.weights[rows % len(resamples.weights)]
        effect_clusters = self.system.clusters[self.system.order]
        evaluations = self._evaluate(resamples, rows, psi, with_derivatives=True)
        return Expansion.of(self.system, cluster_weights.take(effect_clusters, axis=1), evaluations)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """Make the deviance of a batch of weights or responses, with its search."""
        resamples = self.resamples(weights, responses)

        def evaluate(rows: Indices, points: Array) -> Values:
            return as_values(self._evaluate(resamples, rows, self._psi_at(points), with_derivatives=False).profiles)

        p = self.layout.fixed.size
        squares = resamples.totals.products[:, p, p]
        searches = Searches(
            layout=self.layout,
            system=self.system,
            expand=partial(self.expand, resamples),
            squares=squares,
            nanoseconds=self.cost.nanoseconds,
            takes_short_cuts=self.takes_short_cuts,
            are_alike=responses is None and bool((weights == weights[0]).all()),
        )
        return BatchDeviance(evaluate, all_ok(len(squares)), searches)

    def response_fingerprinter(self, optimum: States) -> Fingerprinter:
        """Make fingerprints of new responses, which all share the one L at the `optimum`."""
        system = self.system
        psi = optimum.psi[0]
        expand_original = partial(self.expand, self.resamples(), np.arange(1))
        shared = SharedFactor(system, self.layout, psi, self._factorise(psi), expand_original)

        def fingerprints(responses: Array) -> Fingerprints:
            return shared.fingerprints(self.resamples(responses=responses))

        k = self.layout.covariance.size
        nanoseconds = 0.1 * len(system.products) * (k + 20) + len(system.order) * (300 + 30 * k) + 60 * k**3
        return Fingerprinter(fingerprints, Cost(nanoseconds, compiled=True))

    def cluster_terms(self, state: States) -> ClusterTerms:
        """Make the function from beta and sigma to each cluster's negative log-likelihood, at the state's Psi."""
        system = self.system
        n_clusters = len(self.sizes)
        factorisation = self._factorise_at_root(self.layout.covariance.root(state.psi[0]))
        unused_profiles = no_profiles(1, self.layout.fixed.size)
        solved = blocked_kernels.project(system, self.resamples(), np.arange(1), factorisation, unused_profiles, 0)
        log_pivots = -2 * np.log(factorisation.values[system.nodes.diagonals])  # The diagonal holds reciprocals.
        log_dets = dense(np.bincount(system.clusters, log_pivots, n_clusters))
        products = self.products - cluster_products(solved, solved, system.clusters, n_clusters)
        return partial(gaussian_terms, log_dets, products, self.sizes)

    def solutions(self, responses: Array, points: Array) -> tuple[Array, Array]:
        """Give the spherical modes, which are Lambda' times the scores, and the change in the user's beta."""
        nodes = self.system.nodes
        resamples = self.resamples(responses=responses)
        evaluations = self._evaluate(resamples, np.arange(len(points)), self._psi_at(points), with_derivatives=True)
        roots = self.layout.roots(points)
        scores = evaluations.scores[:, np.argsort(self.system.order)]  # In the order of L's columns.
        modes = np.zeros_like(scores)
        for shift in range(nodes.rest.max()):  # Lambda' gives each effect a part of the later ones at its level.
            columns = np.flatnonzero(nodes.rest > shift)
            slots = nodes.slots[columns]
            modes[:, columns] += roots[:, slots + shift, slots] * scores[:, columns + shift]
        return modes[:, nodes.places], evaluations.profiles.beta


def _solve(nodes: supernodes.Supernodes, values: Array, vectors: Array) -> Array:
    """Multiply columns by A^-1, from L's `values`. They are in the order of `Scaled.random_design`."""
    solved = np.empty(vectors.shape)
    solved[nodes.places] = vectors
    cholesky.solve(nodes, values, solved, False)
    cholesky.solve(nodes, values, solved, True)
    return solved[nodes.places]


@kernel
def _sparse_products(columns: NDArray[np.int32], z: Array, vectors: Array, m: int) -> Array:
    """Return `vectors` @ Z, where Z has m columns, and its row i has the entries z[i] in the places columns[i]."""
    sums = np.zeros((len(vectors), m))
    for vector in range(len(vectors)):
        for i in range(len(z)):
            for a in range(z.shape[1]):
                # An unsigned index spares the test for counting from the end.
                sums[vector, np.uint32(columns[i, a])] += z[i, a] * vectors[vector, i]
    return sums
