"""A mixed model's parameters as a new response's fingerprint tells them: one scoring step from the fit.

That step is zero just where a refit would give the fit again. Unlike a refit, it goes on past a variance of 0. The
coordinates are beta, the matrix logarithm of I + Psi / D, and any log sigma. D is about the noise in a level's
effects, so the error of that logarithm hardly depends on Psi.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core import Array, Transform, tolerances as tol
from ...engine.protocol import Cost, Fingerprinter
from ...optimise import differences
from ...optimise.differences import TIGHT
from ..capabilities import Unsuited
from ..estimators import Estimator, Pilot
from .layout import Layout
from .problem import ResponseProblem

_CLEARANCE = 1e-3  # Of Psi's eigenvalues from 0, where the gradient in its factor vanishes.
_LEAST_TOTAL = 0.25  # A step can leave an eigenvalue of I + Psi / D negative, so below this its logarithm is mirrored.
_SURE = 1.2  # A pilot's standard error may be this many times too large by chance.
_FEWEST, _TOO_FEW = 20, "too few simulated responses have a likelihood at the fit"


def one_step(problem: ResponseProblem, pilot: Pilot) -> tuple[Estimator, Array]:
    """It comes with what it makes of the `pilot`'s batches."""
    if problem.irregularity:
        raise Unsuited(problem.irregularity)
    layout, shared = problem.search.layout, problem.fingerprinter(None)
    states: Transform
    if isinstance(shared, Fingerprinter) and shared.project is not None:
        states, cost = partial(_guessed, layout, shared), shared.cost
    else:
        states, cost = _by_scoring(problem, pilot), problem.deviance.cost
        cost = replace(cost, nanoseconds=problem.reading + 3 * cost.nanoseconds)
    seen = np.vstack([states(batch) for batch in pilot()])
    if len(seen := seen[np.isfinite(seen[:, :-1]).all(axis=1)]) < _FEWEST:
        raise Unsuited(_TOO_FEW)
    scale = _Logarithmic(layout, _noise(problem, seen[:, layout.psi]))
    estimate, cost = scale.coordinates(problem.search.centre[None])[0], Cost(cost.nanoseconds, cost.compiled)
    estimator = Estimator(lambda batch: scale.coordinates(states(batch)), estimate, scale.nearest, cost)
    return estimator, scale.coordinates(seen)


def _guessed(layout: Layout, fingerprinter: Fingerprinter, batch: Array) -> Array:
    return layout.states(fingerprinter(batch).guess)


def _by_scoring(problem: ResponseProblem, pilot: Pilot) -> Transform:
    """From a batch to states. The information is the covariance of the pilot's scores."""
    search, layout, p = problem.search, problem.search.layout, problem.search.layout.n_searched
    centre = search.centre[None].copy()
    centre[:, layout.psi] = layout.spectral(centre[:, layout.psi], lambda values: np.maximum(values, _CLEARANCE))
    point, step = layout.points(centre), (problem.deviance.precision or TIGHT).step
    sizes = np.linalg.norm(layout.roots(point)[0], axis=1)[layout.entries[:, 0]]
    axes = np.diag(sizes) if search.deviance.has_newton else search.basis.T

    def scores(batch: Array) -> tuple[Array, Array]:
        ((_, deviances),), rows = problem.parts(batch), np.arange(len(batch))
        found = deviances.evaluate(rows, points := np.repeat(point, len(batch), axis=0))
        if found.gradient is None:
            slopes = differences.first(lambda move: deviances.evaluate(rows, points + move).deviance, axes, step)
            return -slopes.T / 2, found.profiled
        return -found.gradient @ axes.T / 2 + 0 * found.deviance[:, None], found.profiled

    seen = np.vstack([scores(batch)[0] for batch in pilot()])
    if len(seen := seen[np.isfinite(seen).all(axis=1)]) <= 2 * len(axes):
        raise Unsuited(_TOO_FEW)
    steps = np.linalg.pinv(np.atleast_2d(np.cov(seen.T)), tol.CANCELLED, hermitian=True) @ axes
    half = layout.roots(steps) @ layout.roots(point)[0].T
    in_beta, in_psi = steps[:, :p] @ layout.beta_basis.T[:p], layout.packed(half + half.transpose(0, 2, 1))

    def states(batch: Array) -> Array:
        slopes, profiled = scores(batch)
        beta = centre[:, :p] + slopes @ in_beta if p else profiled[:, :-1]
        return np.column_stack([beta, centre[:, layout.psi] + slopes @ in_psi, profiled[:, -1], slopes[:, 0]])

    return states


def _noise(problem: ResponseProblem, steps: Array) -> Array:
    """D, as what divides each entry of Psi. A variance from n levels has the standard error (Psi + D) sqrt(2 / n)."""
    layout, factors = problem.search.layout, problem.deviance.data.factors
    (a, b), levels = layout.entries.T, np.array([each.n_levels for each in factors for _ in each.z.T])
    totals = steps[:, a == b].std(axis=0) * np.sqrt(levels / 2)
    noise = np.maximum(totals - _SURE * problem.search.centre[layout.psi][a == b], 1)
    return np.sqrt(noise[a] * noise[b])


def _log_total(values: Array) -> Array:
    total = np.maximum(1 + values, _LEAST_TOTAL)
    return np.log(total) - np.log1p((total - 1 - values) / _LEAST_TOTAL)


@dataclass(frozen=True)
class _Logarithmic:
    layout: Layout
    noise: Array

    def coordinates(self, states: Array) -> Array:
        layout = self.layout
        logs = layout.spectral(states[:, layout.psi] / self.noise, _log_total)
        return np.hstack([states[:, : layout.n_fixed], logs, np.log(states[:, -2:-1])[:, : int(layout.has_sigma)]])

    def nearest(self, coordinates: Array) -> tuple[Array, Array]:
        layout, allowed = self.layout, coordinates.copy()
        own = slice(layout.n_fixed, layout.n_fixed + len(layout.entries))
        allowed[:, own] = layout.spectral(coordinates[:, own], lambda values: np.maximum(values, 0))
        psi, sigma = self.noise * layout.spectral(allowed[:, own], np.expm1), np.exp(allowed[:, own.stop :].sum(axis=1))
        return allowed, layout.params(np.column_stack([allowed[:, : own.start], psi, sigma, sigma]))
