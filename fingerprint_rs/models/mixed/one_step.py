"""A mixed model's parameters as a new response's fingerprint tells them: one scoring step from the fit.

That step is zero just where a refit would give the fit again. Unlike a refit, it goes on past a variance of 0. The
coordinates are beta, the matrix logarithm of I + Psi / D, and any log sigma. D is about the noise in a level's
effects, so the error of that logarithm hardly depends on Psi.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core import Array, Indices, Transform, tolerances as tol
from ...engine.protocol import Cost
from ...optimise import differences
from ...optimise.differences import TIGHT
from ..capabilities import Unsuited
from ..estimators import Estimates, Estimator, Outcomes, Simulations, at_the_fit
from .deviance import BatchDeviance, Deviance, SimulatedScores
from .layout import Layout
from .problem import ResponseProblem

_CLEARANCE = 1e-3  # Of Psi's eigenvalues from 0, where the gradient in its factor vanishes.
_LEAST_TOTAL = 0.25  # A step can leave an eigenvalue of I + Psi / D negative, so below this its logarithm is mirrored.
_SURE = 1.2  # A pilot's standard error may be this many times too large by chance.
_FEWEST = 20


def one_step(
    problem: ResponseProblem, simulations: Simulations, shortcut: Callable[[Deviance, Array], SimulatedScores] | None
) -> Estimator:
    """`shortcut` is given if the scores at a point can be simulated without the responses."""
    if problem.irregularity:
        raise Unsuited(problem.irregularity.reason)
    scoring, layout = _Scoring.of(problem), problem.search.layout
    scores_of: Callable[[Indices], Outcomes[Array]]
    if shortcut is None:
        scores_of, width = partial(scoring.of_responses, simulations), simulations.width
        cost = Cost(problem.reading + 3 * problem.deviance.cost.nanoseconds, problem.deviance.cost.compiled)
    else:
        simulated = shortcut(problem.deviance, scoring.point)
        scores_of, width, cost = scoring.without_responses(simulations, simulated), simulated.n_uniforms, simulated.cost

    pilot = np.vstack(at_the_fit(scores_of, problem.estimate, width))
    pilot = pilot[np.isfinite(pilot).all(axis=1)]
    if len(pilot) < max(_FEWEST, 2 * len(scoring.axes)):
        raise Unsuited("too few simulated responses have a likelihood at the fit")
    stepped = scoring.step(pilot)
    scale = _Logarithmic(layout, _noise(problem, stepped(pilot)[:, layout.psi]))

    def estimates(scores: Array) -> Estimates:
        return Estimates(scale.coordinates(stepped(scores)), np.ones(len(scores), np.intp))

    def of(numbers: Indices) -> Outcomes[Estimates]:
        scores = scores_of(numbers)
        return lambda places, params: estimates(scores(places, params))

    def coordinates(params: Array) -> Array:
        return scale.coordinates(layout.states(params))

    estimate = scale.coordinates(problem.search.centre[None])[0]
    return Estimator(of, estimate, estimates(pilot), scale.nearest, cost, width, None if shortcut else coordinates)


@dataclass(frozen=True)
class _Scoring:
    """A row of *scores* has the log-likelihood's slopes at `point` along the `axes`, and then what is profiled out."""

    problem: ResponseProblem
    centre: Array
    """The fit's state, clear of any bound."""
    point: Array
    axes: Array

    @classmethod
    def of(cls, problem: ResponseProblem) -> "_Scoring":
        search, layout = problem.search, problem.search.layout
        centre = search.centre[None].copy()
        centre[:, layout.psi] = layout.spectral(centre[:, layout.psi], lambda values: np.maximum(values, _CLEARANCE))
        point = layout.points(centre)
        sizes = np.linalg.norm(layout.roots(point)[0], axis=1)[layout.entries[:, 0]]
        return cls(problem, centre[0], point[0], np.diag(sizes) if search.deviance.has_newton else search.basis.T)

    def _scores(self, deviances: BatchDeviance) -> Array:
        n = len(deviances.faults)
        rows, points = np.arange(n), np.tile(self.point, (n, 1))
        evaluate = deviances.roughly or deviances.evaluate
        values = evaluate(rows, points)
        if values.gradient is None:
            step = (self.problem.deviance.precision or TIGHT).step
            slopes = differences.first(lambda move: deviances.evaluate(rows, points + move).deviance, self.axes, step).T
        else:
            slopes = values.gradient @ self.axes.T
            slopes[~np.isfinite(values.deviance)] = np.nan
        return np.hstack([-slopes / 2, values.profiled])

    def of_responses(self, simulations: Simulations, numbers: Indices) -> Outcomes[Array]:
        def scores(places: Indices, params: Array) -> Array:
            ((_, deviances),) = self.problem.parts(simulations.batch(params, numbers[places]))
            return self._scores(deviances)

        return scores

    def without_responses(
        self, simulations: Simulations, simulated: SimulatedScores
    ) -> Callable[[Indices], Outcomes[Array]]:
        """The original data tells the constant that their gradients lack."""
        observed = self._scores(self.problem.deviance.unchanged())[0, : len(self.axes)]
        constant = observed + self.axes @ simulated.observed() / 2

        def of(numbers: Indices) -> Outcomes[Array]:
            drawn = simulated.drawn(simulations.uniforms(numbers, simulated.n_uniforms))

            def scores(places: Indices, params: Array) -> Array:
                gradient, profiled = drawn(places, self.problem.search.layout.states(params))
                return np.hstack([constant - gradient @ self.axes.T / 2, profiled])

            return scores

        return of

    def step(self, pilot: Array) -> Transform:
        """From scores to states. The information is the covariance of the `pilot`'s slopes."""
        layout, k = self.problem.search.layout, len(self.axes)
        p = layout.n_searched
        steps = np.linalg.pinv(np.atleast_2d(np.cov(pilot[:, :k].T)), tol.CANCELLED, hermitian=True) @ self.axes
        half = layout.roots(steps) @ layout.roots(self.point[None])[0].T
        in_beta, in_psi = steps[:, :p] @ layout.beta_basis.T[:p], layout.packed(half + half.transpose(0, 2, 1))

        def stepped(scores: Array) -> Array:
            slopes, profiled = scores[:, :k], scores[:, k:]
            beta = self.centre[:p] + slopes @ in_beta if p else profiled[:, :-1]
            return np.column_stack([beta, self.centre[layout.psi] + slopes @ in_psi, profiled[:, -1], slopes[:, 0]])

        return stepped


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
