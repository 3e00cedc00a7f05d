"""A mixed model's parameters as a new response's fingerprint tells them: one scoring step from the fit.

That step is zero just where a refit would give the fit again. Unlike a refit, it goes on past a variance of 0. The
coordinates are beta, the matrix logarithm of I + Psi / D, and any log sigma. D is about the noise in a level's
effects, so the error of that logarithm hardly depends on Psi.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...engine.protocol import Cost, Fingerprinter
from ...optimise import differences
from ...optimise.differences import TIGHT
from ..capabilities import Unsuited
from ..estimators import Estimates, Estimator, Simulate, Simulations, at_the_fit
from .deviance import SimulatedScores
from .layout import Layout
from .problem import ResponseProblem

_CLEARANCE = 1e-3  # Of Psi's eigenvalues from 0, where the gradient in its factor vanishes.
_LEAST_TOTAL = 0.25  # A step can leave an eigenvalue of I + Psi / D negative, so below this its logarithm is mirrored.
_SURE = 1.2  # A pilot's standard error may be this many times too large by chance.
_FEWEST, _TOO_FEW = 20, "too few simulated responses have a likelihood at the fit"


@dataclass(frozen=True)
class _Steps:
    """The state that one step reaches in each simulation."""

    of: Simulate
    pilot: Array
    cost: Cost
    width: int
    has_responses: bool
    """It simulates them as the parametric bootstrap does."""


def one_step(problem: ResponseProblem, simulations: Simulations) -> Estimator:
    if problem.irregularity:
        raise Unsuited(problem.irregularity)
    layout, shared = problem.search.layout, problem.fingerprinter(None)
    if isinstance(shared, Fingerprinter) and shared.project is not None:
        steps = _by_fingerprints(problem, simulations, shared)
    else:
        steps = _by_scoring(problem, simulations)
    pilot = steps.pilot[np.isfinite(steps.pilot[:, :-1]).all(axis=1)]
    if len(pilot) < _FEWEST:
        raise Unsuited(_TOO_FEW)
    scale = _Logarithmic(layout, _noise(problem, pilot[:, layout.psi]))

    def estimates(states: Array) -> Estimates:
        return Estimates(scale.coordinates(states), np.ones(len(states), np.intp))

    return Estimator(
        lambda params, numbers: estimates(steps.of(params, numbers)),
        scale.coordinates(problem.search.centre[None])[0],
        estimates(pilot),
        scale.nearest,
        steps.cost,
        steps.width,
        (lambda params: scale.coordinates(layout.states(params))) if steps.has_responses else None,
    )


def _by_fingerprints(problem: ResponseProblem, simulations: Simulations, fingerprinter: Fingerprinter) -> _Steps:
    def states(params: Array, numbers: Indices) -> Array:
        return problem.search.layout.states(fingerprinter(simulations.batch(params, numbers)).guess)

    pilot = np.vstack(at_the_fit(states, problem.estimate, simulations.width))
    return _Steps(states, pilot, fingerprinter.cost, simulations.width, has_responses=True)


def _by_scoring(problem: ResponseProblem, simulations: Simulations) -> _Steps:
    """The information is the covariance of the pilot's scores."""
    search, layout, p = problem.search, problem.search.layout, problem.search.layout.n_searched
    centre = search.centre[None].copy()
    centre[:, layout.psi] = layout.spectral(centre[:, layout.psi], lambda values: np.maximum(values, _CLEARANCE))
    point = layout.points(centre)[0]
    root = layout.roots(point[None])[0]
    sizes = np.linalg.norm(root, axis=1)[layout.entries[:, 0]]
    axes = np.diag(sizes) if search.deviance.has_newton else search.basis.T

    if (sums := search.deviance.simulated_scores(point)) is not None:
        scores = partial(_scores_of_sums, sums, layout, simulations, axes)
        cost, width = sums.cost, sums.n_uniforms
    else:
        scores = partial(_scores_of_responses, problem, simulations, point, axes)
        each, width = problem.deviance.cost, simulations.width
        cost = Cost(problem.reading + 3 * each.nanoseconds, each.compiled)
    pilot = np.vstack(at_the_fit(scores, problem.estimate, width))
    slopes = pilot[np.isfinite(pilot[:, : len(axes)]).all(axis=1), : len(axes)]
    if len(slopes) <= 2 * len(axes):
        raise Unsuited(_TOO_FEW)
    steps = np.linalg.pinv(np.atleast_2d(np.cov(slopes.T)), tol.CANCELLED, hermitian=True) @ axes
    half = layout.roots(steps) @ root.T
    in_beta, in_psi = steps[:, :p] @ layout.beta_basis.T[:p], layout.packed(half + half.transpose(0, 2, 1))

    def stepped(scored: Array) -> Array:
        slopes, profiled = np.split(scored, [len(axes)], axis=1)
        beta = centre[:, :p] + slopes @ in_beta if p else profiled[:, :-1]
        return np.column_stack([beta, centre[:, layout.psi] + slopes @ in_psi, profiled[:, -1], slopes[:, 0]])

    return _Steps(lambda params, numbers: stepped(scores(params, numbers)), stepped(pilot), cost, width, sums is None)


def _scores_of_responses(
    problem: ResponseProblem, simulations: Simulations, point: Array, axes: Array, params: Array, numbers: Indices
) -> Array:
    """For each simulation, the log-likelihood's slopes at `point` along the `axes`, and then what is profiled out."""
    ((_, deviances),) = problem.parts(simulations.batch(params, numbers))
    rows, points = np.arange(len(numbers)), np.tile(point, (len(numbers), 1))
    values = deviances.evaluate(rows, points)
    if values.gradient is None:
        step = (problem.deviance.precision or TIGHT).step
        slopes = differences.first(lambda move: deviances.evaluate(rows, points + move).deviance, axes, step).T
    else:
        slopes = values.gradient @ axes.T
        slopes[~np.isfinite(values.deviance)] = np.nan
    return np.hstack([-slopes / 2, values.profiled])


def _scores_of_sums(
    sums: SimulatedScores, layout: Layout, simulations: Simulations, axes: Array, params: Array, numbers: Indices
) -> Array:
    """The same as `_scores_of_responses`, with no response made."""
    gradient, profiled = sums.of(layout.states(params), simulations.uniforms(numbers, sums.n_uniforms))
    return np.hstack([-gradient @ axes.T / 2, profiled])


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
