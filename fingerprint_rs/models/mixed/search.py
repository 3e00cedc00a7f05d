"""Finding a mixed model's optimum, for the original data and for resamples. Terms follow `layout`."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...engine.convergence import BETTER, NO_CONVERGENCE, Stops, Surroundings, are_modes, best_optima
from ...engine.protocol import rows_of
from ...optimise import differences, lockstep
from ...optimise.coordinates import positive_definite
from ...optimise.differences import symmetric
from ...optimise.newton import NO_RESIDUAL, ON_BOUND
from . import second_modes
from .deviance import Bound, Deviance
from .layout import Layout, combine

# A fit stops when the deviance is this near its minimum, which is within 1e-4 standard errors of the optimum.
_TOLERANCE = 1e-8
# The gradient in theta vanishes at 0, so a search starts at least this far from it, and is doubted if it ends nearer.
_CLEARANCE = 0.05
_ZERO_VARIANCE = 1e-5
# The share of the response's spread below which sigma is rounding error, and so is all that holds the likelihood back.
_LEAST_SIGMA = 1e-12
_NO_RESIDUAL = "no residual variance is left"


def halved(bound: Bound, rows: Indices, points: Array) -> tuple[Array, Array | None, Array]:
    """The negative log-likelihood, as `lockstep` wants it."""
    values = bound.evaluate(rows, points)
    return values.deviance / 2, None if values.gradient is None else values.gradient / 2, values.profiled


@dataclass(frozen=True)
class Search:
    deviance: Deviance
    centre: Array
    """The state where the curvature is measured: the original optimum, once that is known."""
    wide: bool = False
    """Whether every resample is searched from all the `other_starts`."""

    @property
    def layout(self) -> Layout:
        return self.deviance.layout

    @cached_property
    def basis(self) -> Array:
        """Steps from a point that are about one standard error long, and independent."""
        point = self.clear_of_zero(self.centre[None])[0]
        sizes = np.maximum(np.abs(point), 0.3)
        hessian = np.nan_to_num(self.hessian(self.deviance.unchanged(), 0, point, np.diag(sizes), 3e-3)[0])
        values, vectors = np.linalg.eigh(positive_definite(hessian, 0) + np.diag(np.minimum(sizes, 1) ** 2) / 4)
        return sizes[:, None] * vectors / np.sqrt(values)

    def hessian(self, bound: Bound, row: int, point: Array, basis: Array, step: float) -> tuple[Array, int]:
        """Of the negative log-likelihood along the columns of `basis`; and the evaluations that it took."""
        k = len(point)
        if self.deviance.precision is None:
            gradients = halved(bound, np.full(2 * k, row), point + step * np.vstack([basis.T, -basis.T]))[1]
            assert gradients is not None
            change = (gradients[:k] - gradients[k:]) @ basis
            return (change + change.T) / (4 * step), 2 * k
        at = np.array([row])
        columns = differences.central(lambda x: halved(bound, at, (point + basis @ x)[None])[0][0], 0 * point, 2, step)
        return symmetric(np.array(list(columns))[k:], k), 1 + k * (k + 1)

    def clear_of_zero(self, states: Array) -> Array:
        points = self.layout.points(states)
        diagonal = self.layout.n_searched + np.flatnonzero(np.equal(*self.layout.entries.T))
        points[:, diagonal] = np.maximum(points[:, diagonal], 2 * _CLEARANCE)
        return points

    def optima(self, bound: Bound, starts: Array) -> tuple[Stops, Mask]:
        """As `best_optima`. The points are states."""
        descend = partial(self.descend, bound)
        return best_optima(descend(np.arange(len(starts)), starts), descend, self.surroundings)

    @cached_property
    def surroundings(self) -> Surroundings:
        layout, (a, b), p = self.layout, self.layout.entries.T, self.layout.n_searched
        sizes = np.sqrt(np.maximum(self.centre[layout.n_fixed : -2][a == b], 1))
        spread = np.concatenate([np.full(layout.n_fixed, np.inf), sizes[a] * sizes[b], [np.inf, np.inf]])
        if p:
            spread[:p] = np.linalg.norm(layout.beta_basis @ self.basis[:p], axis=1)
        starts = self.other_starts
        if not (self.wide or self.deviance.has_newton or max(layout.blocks, default=0) > 1):
            # With many levels and no correlations, any optimum beyond one at the boundary is reached from above.
            starts = self.centre[None].copy()
            starts[:, layout.n_fixed : -2] = np.maximum(starts[:, layout.n_fixed : -2], 2)
        return Surroundings(self.centre, spread, starts, self.wide)

    @cached_property
    def other_starts(self) -> Array:
        """Psi nearly zero, large, and with two or more effects large in each alone."""
        layout, (a, b) = self.layout, self.layout.entries.T
        q, p = len(layout.effect_basis), layout.n_searched
        large = np.vstack([np.zeros(q), np.ones(q), *(np.eye(q) if q > 1 else ())])
        states = np.tile(self.centre, (len(large), 1))
        states[:, :p] = 0
        states[:, layout.n_fixed : -2] = (a == b) * (0.01 + self.deviance.large_psi * large[:, a])
        if not p or self.centre[p:-2].max(initial=0) < self.deviance.large_psi:
            return states
        # Beside a large variance, the Laplace approximation can have an optimum on each side of the fixed effects' 0.
        sides = np.tile(self.centre, (2, 1))
        sides[0, :p], sides[1, :p] = 0, -2 * layout.beta_origin - self.centre[:p]
        return np.vstack([states, sides])

    def descend(self, bound: Bound, rows: Indices, starts: Array, tolerance: float = _TOLERANCE) -> Stops:
        """A resample that is known to have no optimum is not searched."""
        n, layout, usable = len(rows), self.layout, bound.faults[rows] == ""
        found, outcomes = np.full((n, starts.shape[1] + 1), np.nan), np.zeros((n, 2), np.int64)
        if usable.any():
            found[usable], outcomes[usable] = self._solve(bound, rows[usable], starts[usable], tolerance)
        states, on_bound = found[:, :-1], outcomes[:, 0] == ON_BOUND
        faults = np.where(np.isfinite(found[:, -1]), "", bound.faults[rows])
        faults[(outcomes[:, 0] == NO_RESIDUAL) | (states[:, -2] < _LEAST_SIGMA)] = _NO_RESIDUAL
        doubtful = on_bound | (not bound.newton and (layout.least_eigenvalues(states) < _CLEARANCE**2).any(axis=1))
        return Stops(states, states[:, -1] / 2, found[:, -1], on_bound, doubtful, faults, outcomes[:, 1])

    def _solve(self, bound: Bound, rows: Indices, starts: Array, tolerance: float) -> tuple[Array, Indices]:
        """As `newton.fit_weights`."""
        layout, precision = self.layout, self.deviance.precision
        if precision is not None and tolerance != _TOLERANCE:  # The original fit, which is worth more care.
            precision = replace(precision, central=True, step=max(precision.step, 1e-3))
        if bound.newton is not None:
            return bound.newton(rows, starts[:, layout.n_fixed : -2], tolerance)
        tolerance = max(tolerance, 0 if precision is None else precision.tolerance * tolerance / _TOLERANCE)
        points = self.clear_of_zero(starts)
        unprofiled = layout.beta_searched and not layout.has_sigma and precision is None
        found = lockstep.minimise(partial(halved, bound), rows, points, self.basis, precision, tolerance, unprofiled)
        psi, singular = _snapped(layout, layout.squares(found.points + found.last_steps))
        p = layout.n_searched
        beta = found.kept[:, :-1] + combine(found.last_steps[:, :p], layout.beta_basis.T[:p])
        results = np.column_stack([beta, layout.packed(psi), found.kept[:, -1], 2 * found.values, found.remaining])
        return results, np.column_stack([ON_BOUND * (singular > 0), found.evaluations])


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


def fit(deviance: Deviance) -> tuple[Search, bool]:
    """Fit the original data, from several starts since a small sample can have several optima. True if singular."""
    layout = deviance.layout
    search = Search(deviance, np.concatenate([np.zeros(layout.n_fixed), np.equal(*layout.entries.T), [1.0, np.nan]]))
    starts = np.vstack([search.centre, search.other_starts])
    bound, rows = deviance.unchanged(len(starts)), np.arange(len(starts))
    stops = search.descend(bound, rows, starts, _TOLERANCE * (1e-4 if bound.newton else 10))
    values = np.where(stops.converged, stops.values, np.inf)
    best = rows_of(stops, values.argmin(axis=0, keepdims=True))
    several = are_modes(values.min(), values, max((each.n_levels for each in deviance.data.factors), default=0)).any()
    if best.converged[0] and bound.newton is None:
        search = replace(search, centre=best.points[0])
        # Some starts depend on where the fit is. And it is searched once more, now that its curvature is known.
        around = replace(search.surroundings, other_starts=search.other_starts[len(starts) - 1 :], wide=True)
        best, second_mode = best_optima(best, partial(search.descend, bound), around)
        several, search = several or second_mode[0], replace(search, centre=best.points[0].copy())
        again = search.descend(bound, rows[:1], best.points, 1e-3 * _TOLERANCE)
        best = again if again.converged[0] and again.values[0] < best.values[0] + BETTER else best
    if not best.converged[0]:
        raise ValueError(
            f"The model could not be fitted ({best.faults[0] or NO_CONVERGENCE}). Check that the response varies "
            "within clusters, beyond what the fixed and random effects can reproduce exactly."
        )
    wide = bool(several) or second_modes.are_likely(deviance, best.points[0])
    return Search(deviance, best.points[0], wide=wide), bool(best.on_bound[0])
