"""Finding a mixed model's optimum, for the original data and for resamples. Terms follow `layout`."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core import Array, Indices, Mask, dense, rows_of, tolerances as tol
from ...engine.convergence import BETTER, LocalOptima, Restarts, are_modes, best_optima
from ...engine.outcomes import NO_FINITE_OPTIMUM, OK, Failed, all_ok
from ...optimise import differences
from ...optimise.coordinates import positive_definite
from ...optimise.differences import QUICK, Precision
from ...optimise.newton import AT_LIMIT, INSIDE, NO_RESIDUAL, ON_BOUND, ON_PLATEAU, RAN_OFF
from . import second_modes
from .descents import Descents
from .deviance import BatchDeviance, Deviance
from .escapes import AtLimits
from .layout import Layout, combine

# The gradient in theta vanishes at 0, so a search starts at least this far from it, and is doubted if it ends nearer.
_CLEARANCE = 0.05
_ZERO_VARIANCE = 1e-5
_MOST_STRETCHES = 5
_FLAT = 0.02  # A curvature that the least which a search assumes would swamp.
# The share of the response's spread below which sigma is rounding error, and so is all that holds the likelihood back.
_LEAST_SIGMA = 1e-12
_NO_RESIDUAL = Failed("no residual variance is left")


@dataclass(frozen=True)
class Search:
    deviance: Deviance
    centre: Array
    """The state where the curvature is measured: the original optimum, once that is known."""
    multistart: bool = False
    """Whether every resample is searched from all the `other_starts`."""
    has_modes: bool = False
    """The original data has several. Unless it has, a search that stalls on a plateau must not pass for one."""
    typical: Array | None = None
    """Given if the centre is not the data's own optimum: responses on the kernels' scale, to average the curvature."""

    @property
    def layout(self) -> Layout:
        return self.deviance.layout

    @cached_property
    def basis(self) -> Array:
        """Steps from a point that are about one standard error long, and independent."""
        point, p = self.clear_of_zero(self.centre[None])[0], self.layout.n_searched
        axes = np.diag(np.maximum(np.abs(point), 0.3))
        floor, deviances = np.minimum(axes, 1) ** 2 / 4, self.deviance.unchanged(1, self.typical)
        rows = range(1 if self.typical is None else len(self.typical))
        # An outlying covariate that is fitted perfectly leaves a fixed effect far flatter than its column suggests.
        for last in [False] * _MOST_STRETCHES + [True]:
            each = [self.hessian(deviances, row, point, axes, 3 * tol.FINE_STEP)[0] for row in rows]
            hessian = np.nan_to_num(each).mean(axis=0)
            values, vectors = np.linalg.eigh(hessian[:p, :p])
            if last or (np.abs(values) > _FLAT).all():
                break
            axes[:p, :p] = axes[:p, :p] @ vectors / np.sqrt(np.clip(np.abs(values), _FLAT / 10, 1))
        values, vectors = np.linalg.eigh(positive_definite(hessian, 0) + floor)
        return axes @ vectors / np.sqrt(values)

    @cached_property
    def drift(self) -> Array:
        """How far each step of `basis` moves the user's fixed effects, where they are profiled out."""
        point, rows = self.clear_of_zero(self.centre[None]), np.zeros(len(self.basis), np.intp)
        evaluate, steps = self.deviance.unchanged().evaluate, [self.basis.T]
        return differences.first(lambda move: evaluate(rows, point + move).profiled[:, :-1], steps, tol.COARSE_STEP)[0]

    def hessian(self, deviances: BatchDeviance, row: int, point: Array, basis: Array, step: float) -> tuple[Array, int]:
        """Of the negative log-likelihood along the columns of `basis`; and the evaluations that it took."""
        k, analytic = len(point), self.deviance.precision is None

        def at(moves: Array) -> Any:
            points = np.atleast_2d(point + moves @ basis.T)
            found = deviances.evaluate(np.full(len(points), row), points)
            return (found.deviance[0] if found.gradient is None else found.gradient @ basis) / 2

        return differences.hessian(at, k, step, analytic), 2 * k if analytic else 1 + k * (k + 1)

    def slopes(
        self, deviances: BatchDeviance, rows: Indices, points: Array, values: Array, precision: Precision
    ) -> tuple[Array, int]:
        """Gradients along `basis` by differences, and the evaluations for each row."""

        def value_at(which: Indices, axes: Indices, step: float) -> Array:
            found = deviances.evaluate(rows[which], points[which] + step * self.basis.T[axes]).deviance / 2
            return np.where(np.isnan(found), np.inf, found)

        spent = len(self.basis) * (1 + precision.central)
        return differences.gradients(value_at, values, np.ones_like(points), precision), spent

    def clear_of_zero(self, states: Array) -> Array:
        points = self.layout.points(states)
        diagonal = self.layout.n_searched + np.flatnonzero(np.equal(*self.layout.entries.T))
        points[:, diagonal] = np.maximum(points[:, diagonal], 2 * _CLEARANCE)
        return points if self.deviance.limits is None else self.deviance.limits.pulled_in(points)

    def optima(self, deviances: BatchDeviance, starts: Array) -> tuple[LocalOptima, Mask]:
        """As `best_optima`. The points are states."""
        descend = partial(self.descend, deviances)
        first = descend(np.arange(len(starts)), starts)
        return best_optima(first, descend, self.restarts, partial(descend, known=first))

    @cached_property
    def restarts(self) -> Restarts:
        layout, (a, b), p = self.layout, self.layout.entries.T, self.layout.n_searched
        sizes = np.sqrt(np.maximum(self.centre[layout.psi][a == b], 1))
        spread = np.concatenate([np.full(layout.n_fixed, np.inf), sizes[a] * sizes[b], [np.inf, np.inf]])
        if p:
            spread[:p] = np.linalg.norm(layout.beta_basis @ self.basis[:p], axis=1)
        starts, limits = self.other_starts, self.deviance.limits
        plain = not (self.deviance.has_newton or max(layout.blocks, default=0) > 1)
        if not self.multistart and (plain or self.deviance.restarts_from_above):
            # With many levels, an optimum beyond one at the boundary is reached from above.
            starts = self.centre[None].copy()
            starts[:, layout.psi] = (a == b) * np.maximum(starts[:, layout.psi], 2)
        if limits is not None:
            spread[limits.coordinates] = np.inf
        return Restarts(self.centre, spread, starts, self.multistart)

    @cached_property
    def other_starts(self) -> Array:
        """Psi nearly zero, large, and with two or more effects large in each alone."""
        layout, (a, b) = self.layout, self.layout.entries.T
        q, p = len(layout.effect_basis), layout.n_searched
        large = np.vstack([np.zeros(q), np.ones(q), *(np.eye(q) if q > 1 else ())])
        states = np.tile(self.centre, (len(large), 1))
        states[:, :p] = 0
        if self.deviance.limits is not None:
            states[1, :p] = layout.beta_basis @ self.deviance.limits.with_large_variances(np.zeros(p), self.has_modes)
        states[:, layout.psi] = (a == b) * (tol.NEGLIGIBLE + self.deviance.large_psi * large[:, a])
        if not p or self.centre[p:-2].max(initial=0) < self.deviance.large_psi:
            return states
        # Beside a large variance, the Laplace approximation can have an optimum on each side of the fixed effects' 0.
        sides = np.tile(self.centre, (2, 1))
        sides[0, :p], sides[1, :p] = 0, -2 * layout.beta_origin - self.centre[:p]
        return np.vstack([states, sides[: 1 + self.deviance.two_sided]])

    def descend(
        self, deviances: BatchDeviance, rows: Indices, starts: Array, tolerance: float = tol.CONVERGED,
        known: LocalOptima | None = None,
    ) -> LocalOptima:  # fmt: skip
        """A resample that is known to have no optimum is not searched. `known` has an earlier one for each."""
        n, layout, usable = len(rows), self.layout, deviances.faults[rows] == OK
        found, outcomes = np.full((n, starts.shape[1] + 1), np.nan), np.zeros((n, 2), np.intp)
        if usable.any():
            found[usable], outcomes[usable] = self._solve(deviances, rows[usable], starts[usable], tolerance, known)
        states, on_bound = found[:, :-1], outcomes[:, 0] == ON_BOUND
        faults = np.where(np.isfinite(found[:, -1]), all_ok(n), deviances.faults[rows])
        faults[(outcomes[:, 0] == NO_RESIDUAL) | (states[:, -2] < _LEAST_SIGMA)] = _NO_RESIDUAL
        faults[outcomes[:, 0] == RAN_OFF] = NO_FINITE_OPTIMUM
        doubtful = on_bound | (not deviances.newton and (layout.least_eigenvalues(states) < _CLEARANCE**2).any(axis=1))
        doubtful, on_bound = doubtful | (outcomes[:, 0] == ON_PLATEAU), on_bound | (outcomes[:, 0] == AT_LIMIT)
        return LocalOptima(states, states[:, -1] / 2, found[:, -1], on_bound, doubtful, faults, outcomes[:, 1])

    def _solve(
        self, deviances: BatchDeviance, rows: Indices, starts: Array, tolerance: float, known: LocalOptima | None
    ) -> tuple[Array, Indices]:
        """As `newton.fit`."""
        layout, given, p = self.layout, self.deviance.precision, self.layout.n_searched
        if deviances.newton is not None:
            return deviances.newton(rows, starts[:, layout.psi], tolerance)
        # What is profiled out is read at the last evaluation, so the step after that has to be short.
        unprofiled = layout.beta_searched and not layout.has_sigma and given is None
        least = tolerance * (given.tolerance / tol.CONVERGED if given else 1)
        precision = replace(given or QUICK, tolerance=least, extrapolate=unprofiled, rounding=tol.ROUNDING)
        # The original fit is worth more care. Its first searches need that only where the steps are coarse.
        if tolerance < tol.CONVERGED or (tolerance > tol.CONVERGED and given is not QUICK):
            precision = replace(precision, central=True, step=max(precision.step, tol.FINE_STEP))
        if deviances.roughly is not None and tolerance == tol.CONVERGED:
            precision = replace(precision, slack=tol.INNER_ERROR)
        limits, slopes = self.deviance.limits, None if given is None else partial(self.slopes, deviances)
        descents = Descents(deviances, rows, self.clear_of_zero(starts), self._inverse_basis, slopes)
        if known is None and self.has_modes and limits is not None and limits.are_likely:
            descents.among_modes(limits.coordinates)  # Not its rivals, since searches of two kinds find more modes.
        if known is not None and limits is not None:
            values = np.where(known.converged, known.values, np.nan)[rows]
            descents.stop_near(layout.points(known.points[rows]), values, limits.are_same, self.has_modes)
            if limits.vies_with_a_variance:
                descents.hold_apart(limits.coordinates)
        on_plateau = descents.search(precision, limits is not None and limits.are_likely)
        psi, singular = _snapped(layout, layout.squares(descents.points))
        outcomes = np.where(on_plateau, ON_PLATEAU, INSIDE)
        if limits is None:
            outcomes[singular > 0] = ON_BOUND
            outcomes[descents.ran_off(np.eye(len(self.basis))[p - len(layout.others) : p])] = RAN_OFF
        else:
            outcomes[reached := limits.reached(descents.points)] = AT_LIMIT
            outcomes[(singular > 0) | (reached & on_plateau)] = ON_BOUND
        beta, sigma = descents.profiled[:, :-1], descents.profiled[:, -1]
        beta = 0 * beta + combine(descents.points[:, :p], layout.beta_basis.T) if p else beta
        results = np.column_stack([beta, layout.packed(psi), sigma, 2 * descents.values, descents.remaining])
        return results, np.column_stack([outcomes, descents.evaluations])

    @cached_property
    def _inverse_basis(self) -> Array:
        return dense(np.linalg.inv(self.basis))


def _snapped(layout: Layout, psi: Array) -> tuple[Array, Array]:
    """Psi with each vanishing eigenvalue at zero, and whether there was one."""
    singular = np.zeros(len(psi))
    for span in layout.spans:
        block = psi[:, span.start : span.stop, span.start : span.stop]
        values, vectors = np.linalg.eigh(np.nan_to_num(block))
        rows = values[:, 0] < _ZERO_VARIANCE
        kept = np.where(values < _ZERO_VARIANCE, 0, values)
        block[rows] = (vectors * kept[:, None, :] @ vectors.transpose(0, 2, 1))[rows]
        singular += rows
    return psi, singular


def fit(deviance: Deviance, given: Array | None = None) -> tuple[Search, bool]:
    """Fit the original data, from several starts since a small sample can have several optima. True if singular.

    Any states that are `given` are more starts.
    """
    layout = deviance.layout
    search = Search(deviance, np.concatenate([np.zeros(layout.n_fixed), np.equal(*layout.entries.T), [1.0, np.nan]]))
    starts = np.vstack([search.centre, search.other_starts])
    deviances, rows = AtLimits.of(deviance.unchanged(len(starts)), layout).deviances, np.arange(len(starts))
    optima = search.descend(deviances, rows, starts, tol.CONVERGED * (1 / 10_000 if deviances.newton else 10))
    values = np.where(optima.converged, optima.values, np.inf)
    best = rows_of(optima, values.argmin(axis=0, keepdims=True))
    several = are_modes(values.min(), values, max((each.n_levels for each in deviance.data.factors), default=0)).any()
    if best.converged[0] and deviances.newton is None:
        search = replace(search, centre=best.points[0])
        # Some starts depend on where the fit is. And it is searched once more, now that its curvature is known.
        restarts = replace(search.restarts, other_starts=search.other_starts[len(starts) - 1 :], multistart=True)
        best, second_mode = best_optima(best, partial(search.descend, deviances), restarts)
        best, more = _from_further_starts(search, best, given)
        several, search = several | second_mode[0] | more, replace(search, centre=best.points[0].copy())
        again = search.descend(deviances, rows[:1], best.points, tol.CONVERGED / 1000)
        best = again if again.converged[0] and again.values[0] < best.values[0] + BETTER else best
    if not best.converged[0]:
        raise ValueError(f"The model could not be fitted ({best.failure(0).reason}). {deviance.advice}")
    multistart = bool(several) or second_modes.are_likely(deviance, best.points[0])
    deviance = deviance.with_second_modes() if several else deviance
    return Search(deviance, best.points[0], multistart, bool(several)), bool(best.on_bound[0])


def _from_further_starts(search: Search, best: LocalOptima, given: Array | None) -> tuple[LocalOptima, bool]:
    """The best of all, and whether they found another mode. Resamples cannot afford these starts."""
    layout, limits, starts = search.layout, search.deviance.limits, [best.points[:0] if given is None else given]
    if limits is not None:
        changes = limits.scattered() @ layout.beta_basis.T
        starts.append(np.hstack([changes, np.tile(best.points[:, layout.n_fixed :], (len(changes), 1))]))
    if not len(states := np.vstack(starts)):
        return best, False
    found = search.descend(search.deviance.unchanged(len(states)), np.arange(len(states)), states)
    values = np.where(found.converged, found.values, np.inf)
    leads, several = values.min() < best.values[0] - tol.INNER_ERROR, are_modes(best.values[0], values).any()
    return rows_of(found, values.argmin(axis=0, keepdims=True)) if leads else best, bool(several)
