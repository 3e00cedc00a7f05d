"""The deviance of a linear mixed model with any grouping factors, from their blocked Cholesky factor.

X and Z are the designs of the p fixed and m random effects. Psi = Lambda Lambda' is the random effects' covariance over
sigma^2, with k free entries, and A = I + Lambda'Z'Z Lambda = LL'. This file prepares the data for `blocked_kernels`,
which has the mathematics, and connects them with the search and the fingerprints.

An *expansion* is a deviance at one Psi, with the scores and information that extend it to any other Psi. A
*fingerprint* is a cheap summary of a resample, with a guess at its optimum. A *pulse* is the array by which a running
kernel is stopped, and tells how far it is.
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
from .linear import BestEffects, LinearDeviance, as_values, cluster_products, gaussian_terms
from .profile import no_profiles
from .resamples import Resamples
from .searches import Searches
from .shared_factor import SharedFactor
from .spans import factor_shapes, factor_spans

_STEPS_OF_A_FIT = 6
"""The usual number of steps of the original fit, by which its progress is reported."""
_STEPS_FOR_AN_EFFECT = 2
"""The number of steps that each row of Psi adds to the original fit, to look for a second mode."""

# Rough nanoseconds for the parts of an expansion. They decide only how the work is shared out and what is predicted.
_SOLVE_FOR_AN_ENTRY = 0.3  # The time that each entry of L adds to one solve.
_SOLVE_FOR_AN_EFFECT = 15
_TABLE_FOR_AN_EFFECT = 100
_MINIMUM_FOR_K_CUBED = 10
_EXPANSION_OVERHEAD = 10_000
# Rough nanoseconds for the parts of a fingerprint. Its cost for each entry of L and each effect grows with k.
_FINGERPRINT_SOLVE_FOR_AN_ENTRY = 0.1
_FINGERPRINT_FOR_AN_EFFECT = 300
_FINGERPRINT_FOR_AN_EFFECT_AND_K = 30
_FINGERPRINT_FOR_K_CUBED = 60

_FINGERPRINT_SOLVES_BEYOND_K = 20
"""The number of solves that a fingerprint takes, besides one for each free entry of Psi."""


class _RandomDesign(NamedTuple):
    """The random effects' design Z, held as its entries that are not zero."""

    nodes: supernodes.Supernodes
    """The description of how the Cholesky factor L is stored."""
    columns: NDArray[np.int32]
    """For each row of the data, the columns of L that belong to its effects."""
    z: Array
    """For each row of the data, Z's entries in that row's `columns`."""


class BlockedDeviance(LinearDeviance):
    """The deviance for any grouping factors, crossed or nested. It has a search of its own, which is in `scoring`."""

    has_newton = True
    n_evaluations = 3
    factorises_all_levels = True

    @cached_property
    def _design(self) -> _RandomDesign:
        """Give Z, with its columns in the order in which the effects are eliminated."""
        nodes = supernodes.analyse(self.data)
        columns, z = supernodes.row_effects(nodes, self.data)
        return _RandomDesign(nodes, columns, z)

    def _times_z(self, vectors: Array) -> Array:
        """Multiply each row of `vectors` by Z. The results are in the order of L's columns."""
        design = self._design
        return _sparse_products(design.columns, design.z, dense(vectors), len(design.nodes.places))

    @cached_property
    def system(self) -> System:
        """Gather what the kernels need to know of the data, whatever the resample."""
        design = self._design
        places = design.nodes.places  # L's columns by factor, then level, then effect.
        shapes = factor_shapes(self.data)
        by_effect = []  # The same columns by factor, then effect, then level.
        for span in factor_spans(shapes):
            levels_by_effects = places[span.effects].reshape(span.n_levels, span.q)
            by_effect.append(levels_by_effects.T.ravel())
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
        """Give Z'y for the original response, as one row."""
        return self._times_z(self.data.y[None])

    @cached_property
    def cost(self) -> Cost:
        """Estimate the time of one expansion: to factorise and invert, to solve, and to minimise the approximation."""
        m, p = self.system.zx.shape
        k = self.layout.covariance.size
        factorising = supernodes.nanoseconds(self.system.nodes)
        one_solve = _SOLVE_FOR_AN_ENTRY * len(self.system.products) + _SOLVE_FOR_AN_EFFECT * m
        n_solves = 2 * (p + 1) + k  # Each column of [X y] forwards and backwards, and one for each entry of Psi.
        tables = _TABLE_FOR_AN_EFFECT * m
        minimising = _MINIMUM_FOR_K_CUBED * k**3
        nanoseconds = factorising + one_solve * n_solves + tables + minimising + _EXPANSION_OVERHEAD
        return Cost(nanoseconds, compiled=True)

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
        n_cells = (q * (q + 1)) @ n_levels  # A level's table has its q x q information and its q scores.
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
        root, inverse_root = blocked_kernels.ridged_root(system.entries, psi.copy(), needs_inverse=True)
        values = np.empty_like(system.products)
        scratch = np.empty(system.nodes.room)
        self._run(partial(blocked_kernels.factorise_at, system, root, values, scratch), 1)
        return Factorisation(root, inverse_root, values)

    def _factorise_at_root(self, root: Array) -> Factorisation:
        """Factorise at the Psi whose Lambda is `root`."""
        square = root @ root.T
        (psi,) = self.layout.covariance.packed(square[None])
        return self._factorise(psi)

    def solver(self, root: Array) -> Transform:
        """Make the function that multiplies by A^-1 at this Lambda.

        Its vectors are columns, in the order of `Scaled.random_design`.
        """
        return partial(_solve, self.system.nodes, self._factorise_at_root(root).values)

    def expand(self, resamples: Resamples, rows: Indices, psi: Array) -> Expansion:
        """Expand the deviance of each of these `rows` of the resamples about the free entries in its row of `psi`."""
        if len(resamples.weights) == 1:  # New responses all share the one row of weights.
            cluster_weights = np.repeat(resamples.weights, len(rows), axis=0)
        else:
            cluster_weights = resamples.weights[rows]
        effect_clusters = self.system.clusters[self.system.order]
        evaluations = self._evaluate(resamples, rows, psi, with_derivatives=True)
        return Expansion.of(self.system, cluster_weights.take(effect_clusters, axis=1), evaluations)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        """Make the deviance of a batch of weights or responses, with its search."""
        resamples = self.resamples(weights, responses)

        def evaluate(rows: Indices, points: Array) -> Values:
            evaluations = self._evaluate(resamples, rows, self._psi_at(points), with_derivatives=False)
            return as_values(evaluations.profiles)

        p = self.layout.fixed.size
        squares = resamples.totals.products[:, p, p]  # This corner of [X y]'[X y] is y'y.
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
        only_row = np.arange(1)
        expand_original = partial(self.expand, self.resamples(), only_row)
        shared = SharedFactor(system, self.layout, psi, self._factorise(psi), expand_original)

        def fingerprints(responses: Array) -> Fingerprints:
            return shared.fingerprints(self.resamples(responses=responses))

        k = self.layout.covariance.size
        solving = _FINGERPRINT_SOLVE_FOR_AN_ENTRY * len(system.products) * (k + _FINGERPRINT_SOLVES_BEYOND_K)
        for_an_effect = _FINGERPRINT_FOR_AN_EFFECT + _FINGERPRINT_FOR_AN_EFFECT_AND_K * k
        nanoseconds = solving + len(system.order) * for_an_effect + _FINGERPRINT_FOR_K_CUBED * k**3
        return Fingerprinter(fingerprints, Cost(nanoseconds, compiled=True))

    def cluster_terms(self, state: States) -> ClusterTerms:
        """Make the function from beta and sigma to each cluster's negative log-likelihood, at the state's Psi."""
        system = self.system
        n_clusters = len(self.sizes)
        factorisation = self._factorise_at_root(self.layout.covariance.root(state.psi[0]))
        unused_profiles = no_profiles(1, self.layout.fixed.size)
        only_row = np.arange(1)
        # This is L^-1 Lambda'Z'[X y]. Taking its squares from [X y]'[X y] leaves [X y]'V^-1 [X y].
        solved = blocked_kernels.project(
            system, self.resamples(), only_row, factorisation, unused_profiles, first_place=0
        )
        log_pivots = -2 * np.log(factorisation.values[system.nodes.diagonals])  # The diagonal holds reciprocals.
        log_dets = dense(np.bincount(system.clusters, log_pivots, n_clusters))
        products = self.products - cluster_products(solved, solved, system.clusters, n_clusters)
        return partial(gaussian_terms, log_dets, products, self.sizes)

    def best_effects(self, responses: Array, points: Array) -> BestEffects:
        """Give the spherical modes, which are Lambda' times the scores, and the change in the user's beta."""
        nodes = self.system.nodes
        resamples = self.resamples(responses=responses)
        evaluations = self._evaluate(resamples, np.arange(len(points)), self._psi_at(points), with_derivatives=True)
        roots = self.layout.roots(points)
        scores = evaluations.scores[:, np.argsort(self.system.order)]  # In the order of L's columns.
        modes = np.zeros_like(scores)
        # Lambda' gives each effect a part of the later ones at its level. For each of L's columns, `rest` is how many
        # its level has from that one on, and `slots` is its place in Lambda.
        for shift in range(nodes.rest.max()):
            columns = np.flatnonzero(nodes.rest > shift)
            slots = nodes.slots[columns]
            modes[:, columns] += roots[:, slots + shift, slots] * scores[:, columns + shift]
        return BestEffects(modes[:, nodes.places], evaluations.profiles.beta)


def _solve(nodes: supernodes.Supernodes, values: Array, vectors: Array) -> Array:
    """Multiply columns by A^-1, from L's `values`. They are in the order of `Scaled.random_design`."""
    solved = np.empty(vectors.shape)
    solved[nodes.places] = vectors
    cholesky.solve(nodes, values, solved, transposed=False)
    cholesky.solve(nodes, values, solved, transposed=True)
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
