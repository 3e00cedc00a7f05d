"""A linear mixed model as the engine sees it: refitted to weights over clusters, or to new responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...arrays import Array, Indices, dense
from ...engine.protocol import FAILED, OK, SINGULAR, Cost, Evaluate, Fingerprinter, Fits, Surface
from . import newton
from .layout import Layout
from .per_cluster import ClusterTerms, cluster_terms, fingerprinter
from .reduction import reduce_clusters
from .surface import bind_clusters, theta_surface

Solver = Callable[[Array, Array], tuple[Array, Indices]]

# A fit stops when the deviance is this near its minimum, which is within 1e-4 standard errors of the optimum.
_TOLERANCE = 1e-8
# Local optima arise on the boundary, and inside it with fewer clusters than this.
_FEW_CLUSTERS = 16
# Another optimum replaces the first if its deviance is lower by this much.
_BETTER = 1e-6
_STATUS = np.array([OK, SINGULAR, FAILED + "no convergence", FAILED + "no residual variance is left"], dtype=object)


@dataclass(frozen=True)
class CaseProblem:
    """A weight of 2 on a cluster stands for two independent copies of it."""

    layout: Layout
    between: Array
    within: Array
    sizes: Array
    reml: bool
    optimum: Array
    """The kernels' result for the original data."""

    @cached_property
    def estimate(self) -> Array:
        return self.to_params(self.optimum[None])[0]

    @cached_property
    def psi(self) -> Array:
        return self.optimum[self.layout.n_fixed : -2]

    @cached_property
    def terms(self) -> ClusterTerms:
        return cluster_terms(self.between, self.within, self.layout.matrices(self.psi[None])[0])

    @property
    def cost(self) -> Cost:
        _, q, width, _ = self.between.shape
        k, r = len(self.psi), width - q
        per_cluster = 0.3 * (30 + q * width * (q + r) + k * (k + (r * r / 2 if self.reml else r)))
        return Cost(3 * (per_cluster * (len(self.sizes) + 100) + 3000), compiled=True)

    def solve(self, weights: Array, psi: Array, tolerance: float = _TOLERANCE) -> tuple[Array, Indices]:
        return newton.fit_weights(
            self.between, self.within, self.sizes, dense(weights), dense(psi),
            self.layout.entries, self.layout.beta_basis, self.reml, tolerance,
        )  # fmt: skip

    def refit(self, batch: Array, starts: Array) -> Fits:
        return self.to_fits(*self.search(self.solve, batch, self.layout.psi(starts)))

    def search(self, solve: Solver, batch: Array, psi: Array) -> tuple[Array, Indices]:
        """Solve from `psi`, and from other starts too where that may have led to a local optimum."""
        results, outcomes = solve(batch, psi)
        doubtful = np.flatnonzero((outcomes[:, 0] != newton.CONVERGED) | (len(self.sizes) < _FEW_CLUSTERS))
        for start in self.other_starts if len(doubtful) else ():
            again, their_outcomes = solve(batch[doubtful], np.tile(start, (len(doubtful), 1)))
            outcomes[doubtful, 1] += their_outcomes[:, 1]
            better = again[:, -1] < np.nan_to_num(results[doubtful, -1], nan=np.inf) - _BETTER
            results[doubtful[better]], outcomes[doubtful[better], 0] = again[better], their_outcomes[better, 0]
        return results, outcomes

    @property
    def other_starts(self) -> Array:
        """Psi nearly zero, large, and with two or more effects large in each alone."""
        a, b = self.layout.entries.T
        q = len(self.layout.effect_basis)
        large = np.vstack([np.zeros(q), np.ones(q), *(np.eye(q) if q > 1 else ())])
        return (a == b) * (0.01 + 100 * large[:, a])

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        return fingerprinter(self.terms, self.sizes, self.layout, self.optimum, self.reml, order or 2)

    def surface(self) -> Surface:
        bind = partial(
            bind_clusters, self.between[None], self.within[None], self.sizes, self.layout.beta_basis, self.reml
        )
        return theta_surface(self.layout, self.psi, Cost(self.cost.nanoseconds / 6, compiled=True), bind)

    def margins(self, params: Array) -> Array:
        """The least eigenvalue of Psi."""
        return self.layout.least_eigenvalues(self.layout.psi(params))[:, None]

    def to_params(self, results: Array) -> Array:
        p = self.layout.n_fixed
        return self.layout.params(results[:, :p], results[:, p:-2], results[:, -2])

    def to_fits(self, results: Array, outcomes: Indices) -> Fits:
        rough = np.zeros(len(results), dtype=bool)
        return Fits(self.to_params(results), _STATUS[outcomes[:, 0]], outcomes[:, 1].astype(np.int64), rough)


def fit(layout: Layout, between: Array, within: Array, sizes: Array, reml: bool) -> tuple[CaseProblem, bool]:
    """Fit the original data, from several starts since a small sample can have several optima. True if singular."""
    unfitted = CaseProblem(layout, between, within, sizes, reml, np.empty(0))
    starts = np.vstack([np.equal(*layout.entries.T), unfitted.other_starts])
    results, outcomes = unfitted.solve(np.ones((len(starts), len(sizes))), starts, 1e-4 * _TOLERANCE)
    if np.isnan(results[:, -1]).all():
        raise ValueError(
            f"The model could not be fitted ({_STATUS[outcomes[0, 0]].removeprefix(FAILED)}). Check that the response "
            "varies within clusters, beyond what the fixed and random effects can reproduce exactly."
        )
    best = np.nanargmin(results[:, -1])
    return replace(unfitted, optimum=results[best]), bool(outcomes[best, 0] == newton.ON_BOUNDARY)


@dataclass(frozen=True)
class ResponseProblem:
    """Batches hold responses on the kernels' scale, in the row order of `columns`."""

    case: CaseProblem
    columns: Array
    bounds: Indices

    @property
    def estimate(self) -> Array:
        return self.case.estimate

    @property
    def cost(self) -> Cost:
        return Cost(self.case.cost.nanoseconds + self.columns.shape[1] * (20 + len(self.columns) ** 2), compiled=True)

    def refit(self, batch: Array, starts: Array) -> Fits:
        return self.case.to_fits(*self.case.search(self.solve, batch, self.case.layout.psi(starts)))

    def solve(self, responses: Array, psi: Array) -> tuple[Array, Indices]:
        layout = self.case.layout
        return newton.fit_responses(
            self.columns, self.bounds, len(layout.effect_basis), dense(responses), dense(psi),
            layout.entries, layout.beta_basis, self.case.reml, _TOLERANCE,
        )  # fmt: skip

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        return "reading a new response costs as much as refitting to it"

    def surface(self) -> Surface:
        return theta_surface(self.case.layout, self.case.psi, self.case.surface().cost, self._bind)

    def _bind(self, responses: Array) -> Evaluate:
        case, q = self.case, len(self.case.layout.effect_basis)
        reduced = [reduce_clusters(np.vstack([self.columns[:-1], y]), self.bounds, q) for y in responses]
        between, within = (np.array(part) for part in zip(*reduced, strict=True))
        ones = np.ones((len(responses), len(case.sizes)))
        return bind_clusters(between, within, case.sizes, case.layout.beta_basis, case.reml, ones)

    def margins(self, params: Array) -> Array:
        return self.case.margins(params)

    def respond(self, uniforms: Array) -> Array:
        """Simulate y = X beta + Z b + e from resamples x (rows + clusters * q) uniform numbers."""
        from scipy.special import ndtri

        layout, n_obs = self.case.layout, self.columns.shape[1]
        q = len(layout.effect_basis)
        values, vectors = np.linalg.eigh(layout.matrices(self.case.psi[None])[0])
        loadings = (vectors * np.sqrt(np.maximum(values, 0))).T @ self.columns[:q]
        normals = ndtri(uniforms)
        noise = normals[:, :n_obs]
        for loading, effects in zip(loadings, np.split(normals[:, n_obs:], q, axis=1), strict=True):
            noise += loading * np.repeat(effects, np.diff(self.bounds), axis=1)
        beta = np.linalg.solve(layout.beta_basis, self.case.optimum[: layout.n_fixed])
        return dense(beta @ self.columns[q:-1] + self.case.optimum[-2] * noise)
