"""A quick estimate of a mixed model's parameters from a simulated response: one step of Fisher scoring from the fit.

That step is the inverse information times the response's *slopes*, which are its log-likelihood's gradient at the fit.
It is zero just where a refit would give the fit again. Unlike a refit, it goes on past a variance of 0.

A *state* is a row of all the parameters, on the scale at which the compiled kernels work. A *point* is the part of it
that a search moves, without what is *profiled out*, whose best values the deviance finds by itself. Psi is the random
effects' covariance over sigma^2. The estimator's *coordinates* are a state, but with the matrix logarithm of I + Psi /
D for Psi, and log sigma for sigma. D is about the noise in a level's effects, so the error of that logarithm hardly
depends on Psi.

`Outcomes` are functions that belong to a list of resamples. They take places in that list and true parameters for each,
and return what the simulations from those give.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core import Array, Indices, Mask, joined, rows_of, tolerances as tol
from ...engine.protocol import Cost
from ...optimise import differences
from ...optimise.differences import TIGHT
from ..capabilities import Unsuited
from ..estimators import Estimates, Estimator, Outcomes, Simulations, at_the_fit
from .deviance import BatchDeviance, Deviance, SimulatedScores
from .layout import Layout
from .states import COVARIANCE, RESIDUAL, Profiled, States
from .unweighted import ResponseProblem

_LEAST_EIGENVALUE = 1e-3
"""The least eigenvalue of Psi where slopes are taken. At 0, the gradient in Psi's Cholesky factor would vanish."""
_LEAST_TOTAL = 0.25
"""The eigenvalue of I + Psi / D below which the logarithm is continued by reflection. A step can leave one negative."""
_CHANCE_EXCESS = 1.2
"""The ratio by which a standard error from the simulations at the fit may be too large by chance."""
_LEAST_NOISE = 1
"""The least value of D. On the kernels' scale, it is an average level's noise if the other parameters are known."""

_FEWEST_SIMULATIONS = 20
"""The fewest simulations at the fit that must have a likelihood, since the information is estimated from them."""
_SIMULATIONS_FOR_AN_AXIS = 2
"""The number of simulations with a likelihood that are needed for each axis, so that the information has full rank."""

_EVALUATIONS_FOR_SCORES = 3
"""The number of evaluations of the deviance that cost about as much as the scores of one new response."""


@dataclass(frozen=True)
class _Scores:
    """What some responses give at the fit's point, with a row for each."""

    slopes: Array
    """The slopes of the log-likelihood, along the axes of `_Scoring`."""
    coefficients: Array
    """The coefficients that the deviance reported at the point, as `Profiled` has them."""
    sigma: Array
    """The residual standard deviation that the deviance reported at the point, as `Profiled` has it."""

    @property
    def are_finite(self) -> Mask:
        """Tell which responses have only finite numbers here."""
        table = np.column_stack([self.slopes, self.coefficients, self.sigma])
        return np.asarray(np.isfinite(table).all(axis=1))


def one_step(
    problem: ResponseProblem, simulations: Simulations, shortcut: Callable[[Deviance, Array], SimulatedScores] | None
) -> Estimator:
    """Make the estimator. `shortcut` is given if the scores at a point can be simulated without the responses."""
    if problem.irregularity is not None:
        raise Unsuited(problem.irregularity.reason)
    layout = problem.layout
    scoring = _Scoring.of(problem)
    scores_of: Callable[[Indices], Outcomes[_Scores]]
    if shortcut is None:
        scores_of = partial(scoring.of_responses, simulations)
        width = simulations.width
        evaluation = problem.deviance.cost
        nanoseconds = problem.reading + _EVALUATIONS_FOR_SCORES * evaluation.nanoseconds
        cost = Cost(nanoseconds, compiled=evaluation.compiled)
    else:
        simulated = shortcut(problem.deviance, scoring.point)
        scores_of = scoring.without_responses(simulations, simulated)
        width = simulated.n_uniforms
        cost = simulated.cost

    from_fit = joined(at_the_fit(scores_of, problem.estimate, width))
    from_fit = rows_of(from_fit, np.flatnonzero(from_fit.are_finite))
    n_needed = max(_FEWEST_SIMULATIONS, _SIMULATIONS_FOR_AN_AXIS * len(scoring.axes))
    if len(from_fit.slopes) < n_needed:
        raise Unsuited("too few simulated responses have a likelihood at the fit")
    stepped = scoring.step(from_fit)
    noise = _noise(problem, stepped(from_fit).psi)
    scale = _Logarithmic(layout, noise)

    def estimates(scores: _Scores) -> Estimates:
        one_each = np.ones(len(scores.slopes), np.intp)
        return Estimates(scale.coordinates(stepped(scores)), evaluations=one_each)

    def of(numbers: Indices) -> Outcomes[Estimates]:
        scores = scores_of(numbers)
        return lambda places, params: estimates(scores(places, params))

    def coordinates(params: Array) -> Array:
        return scale.coordinates(layout.states(params))

    (estimate,) = scale.coordinates(problem.search.centre)
    return Estimator(
        of=of,
        estimate=estimate,
        from_the_fit=estimates(from_fit),
        nearest=scale.nearest,
        cost=cost,
        width=width,
        coordinates=coordinates if shortcut is None else None,  # A shortcut does not simulate as the bootstrap does.
    )


@dataclass(frozen=True)
class _Scoring:
    """The scores of new responses at the fit, and the step that they give."""

    problem: ResponseProblem
    centre: States
    """The fit's state, clear of any bound."""
    point: Array
    """The point of the state `centre`."""
    axes: Array
    """The steps from the point along which slopes are taken, with a row for each."""

    @classmethod
    def of(cls, problem: ResponseProblem) -> "_Scoring":
        """Choose the axes. With a Newton search no curvature has been measured, so each effect's own size serves."""
        layout = problem.layout
        centre = problem.search.centre.copy()
        centre.psi[:] = layout.covariance.spectral(centre.psi, lambda values: np.maximum(values, _LEAST_EIGENVALUE))
        points = layout.points(centre)
        (point,) = points
        if not problem.deviance.has_newton:
            return cls(problem, centre, point, problem.search.curvature.basis.T)
        rows, _ = layout.covariance.entries.T
        sizes = np.ones(layout.n_coordinates)
        (root,) = layout.roots(points)
        effect_sds = np.linalg.norm(root, axis=1)
        sizes[layout.in_point[COVARIANCE]] = effect_sds[rows]
        return cls(problem, centre, point, np.diag(sizes))

    def _scores(self, deviances: BatchDeviance) -> _Scores:
        """Evaluate a batch at the point. Its slopes are taken by differences if it has no gradient."""
        n = len(deviances.faults)
        rows = np.arange(n)
        points = np.tile(self.point, (n, 1))
        values = deviances.quickest(rows, points)
        if values.gradient is None:
            deviance = self.problem.deviance
            step = deviance.differences.step if deviance.needs_differences else TIGHT.step

            def deviances_after(move: Array) -> Array:
                return deviances.evaluate(rows, points + move).deviance

            slopes = differences.first(deviances_after, self.axes, step).T
        else:
            slopes = values.gradient @ self.axes.T
            slopes[~np.isfinite(values.deviance)] = np.nan
        # Those slopes are the deviance's, which is minus twice the log-likelihood.
        return _Scores(-slopes / 2, values.profiled.coefficients, values.profiled.sigma)

    def of_responses(self, simulations: Simulations, numbers: Indices) -> Outcomes[_Scores]:
        """Make the function that simulates the responses of some resamples, and gives their scores."""

        def scores(places: Indices, params: Array) -> _Scores:
            responses = simulations.batch(params, numbers[places])
            return self._scores(self.problem.deviances_of(responses))

        return scores

    def without_responses(
        self, simulations: Simulations, simulated: SimulatedScores
    ) -> Callable[[Indices], Outcomes[_Scores]]:
        """Make the counterpart of `of_responses` that simulates the scores themselves.

        The original data tells the constant that their gradients lack.
        """
        (observed,) = self._scores(self.problem.deviance.unchanged()).slopes
        constant = observed + self.axes @ simulated.observed() / 2

        def of(numbers: Indices) -> Outcomes[_Scores]:
            """Draw the noise of some resamples once, for all the truths that will be tried."""
            drawn = simulated.drawn(simulations.uniforms(numbers, simulated.n_uniforms))

            def scores(places: Indices, params: Array) -> _Scores:
                gradient, profiled = drawn(places, self.problem.layout.states(params))
                return _Scores(constant - gradient @ self.axes.T / 2, profiled.coefficients, profiled.sigma)

            return scores

        return of

    def step(self, from_fit: _Scores) -> Callable[[_Scores], States]:
        """Make the scoring step. The information is the covariance of the slopes that were simulated `from_fit`."""
        layout = self.problem.layout
        information = np.atleast_2d(np.cov(from_fit.slopes.T))
        steps = np.linalg.pinv(information, rcond=tol.CANCELLED, hermitian=True) @ self.axes
        tangents = layout.tangents(self.point, steps)
        point = layout.as_points(self.point[None])

        def stepped(scores: _Scores) -> States:
            """Move the searched blocks along the slopes, and take the others as they were profiled out."""
            states = layout.as_states(self.centre.table + scores.slopes @ tangents.table)
            for block in layout.profiled_blocks:
                states[block.key][:] = block.from_point(point, Profiled(scores.coefficients, scores.sigma))
            return states

        return stepped


def _noise(problem: ResponseProblem, stepped_psi: Array) -> Array:
    """Give D, as what divides each entry of Psi, from the steps of responses that were simulated from the fit.

    A variance from n levels has the standard error (Psi + D) sqrt(2 / n).
    """
    covariance = problem.layout.covariance
    factors = problem.deviance.data.factors
    levels_by_effect = []
    for factor in factors:
        levels_by_effect.extend([factor.n_levels] * factor.n_effects)
    standard_errors = covariance.variances(stepped_psi).std(axis=0)
    totals = standard_errors * np.sqrt(np.array(levels_by_effect) / 2)  # These estimate Psi + D.
    (fitted_psi,) = problem.search.centre.psi
    fitted_variances = covariance.variances(fitted_psi)
    noise = np.maximum(totals - _CHANCE_EXCESS * fitted_variances, _LEAST_NOISE)
    rows, columns = covariance.entries.T
    return np.sqrt(noise[rows] * noise[columns])


def _log_total(values: Array) -> Array:
    """Give log(1 + values), continued smoothly to any negative number.

    With t for `_LEAST_TOTAL`, the result at a shortfall s below t is as far below log(t) as log(t + s) is above it.
    """
    total = np.maximum(1 + values, _LEAST_TOTAL)
    shortfall = total - 1 - values
    return np.log(total) - np.log1p(shortfall / _LEAST_TOTAL)


@dataclass(frozen=True)
class _Logarithmic:
    """The way between states and the estimator's coordinates."""

    layout: Layout
    noise: Array
    """The noise D by which each free entry of Psi is divided."""

    def coordinates(self, states: States) -> Array:
        """Take states to coordinates."""
        logs = states.copy()
        logs.psi[:] = self.layout.covariance.spectral(states.psi / self.noise, _log_total)
        # For a strided array, NumPy 1's log and exp pick their routine by where it lies, and so round unpredictably.
        logs[RESIDUAL][:] = np.log(np.ascontiguousarray(states[RESIDUAL]))
        return logs.table

    def nearest(self, coordinates: Array) -> tuple[Array, Array]:
        """Give the nearest coordinates at which Psi has no negative eigenvalue, and the user's parameters there."""
        covariance = self.layout.covariance
        allowed = self.layout.as_states(coordinates.copy())
        allowed.psi[:] = covariance.spectral(allowed.psi, lambda values: np.maximum(values, 0))
        states = allowed.copy()
        states.psi[:] = self.noise * covariance.spectral(allowed.psi, np.expm1)
        states[RESIDUAL][:] = np.exp(np.ascontiguousarray(allowed[RESIDUAL]))
        return allowed.table, self.layout.params(states)
