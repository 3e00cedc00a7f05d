"""Finding a mixed model's optimum, for the original data and for resamples. Terms follow `layout`."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...arrays import Array, Indices
from ...engine.optimisers import differences, lockstep
from ...engine.optimisers.chart import positive_definite
from ...engine.protocol import FAILED, OK, SINGULAR, WARNED, Status
from ...engine.taylor import symmetric
from .deviance import CONVERGED, NOT_CONVERGED, ON_BOUNDARY, Bound, Deviance
from .layout import Layout, combine

# A fit stops when the deviance is this near its minimum, which is within 1e-4 standard errors of the optimum.
_TOLERANCE = 1e-8
# Local optima arise on the boundary, and inside it with fewer clusters than this.
_FEW_CLUSTERS = 16
# Another optimum replaces the first if its deviance is lower by this much.
_BETTER = 1e-6
# The gradient in theta vanishes at 0, so a search starts at least this far from it, and is doubted if it ends nearer.
_CLEARANCE = 0.05
_ZERO_VARIANCE = 1e-5
_STATUS = np.array([OK, SINGULAR, FAILED + "no convergence", FAILED + "no residual variance is left"], dtype=object)


def halved(bound: Bound, rows: Indices, points: Array) -> tuple[Array, Array | None, Array]:
    """The negative log-likelihood, as `lockstep` wants it."""
    values = bound.evaluate(rows, points)
    return values.deviance / 2, None if values.gradient is None else values.gradient / 2, values.profiled


@dataclass(frozen=True)
class Search:
    deviance: Deviance
    centre: Array
    """The state where the curvature is measured: the original optimum, once that is known."""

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

    def optima(self, bound: Bound, starts: Array) -> tuple[Array, Status, Indices]:
        """States, statuses and evaluations. Other starts are tried too where a local optimum may have been reached."""
        rows = np.flatnonzero(bound.faults == "")
        states, outcomes = np.full_like(starts, np.nan), np.tile([NOT_CONVERGED, 0], (len(starts), 1))
        if len(rows):
            states[rows], outcomes[rows] = self.solve(bound, rows, starts[rows], _TOLERANCE)
        doubtful = (outcomes[rows, 0] != CONVERGED) | self._few_levels
        if bound.newton is None:
            doubtful |= (self.layout.least_eigenvalues(states[rows]) < _CLEARANCE**2).any(axis=1)
        rows = rows[doubtful]
        for start in self._second_thoughts(bound) if len(rows) else ():
            again, their_outcomes = self.solve(bound, rows, np.tile(start, (len(rows), 1)), _TOLERANCE)
            outcomes[rows, 1] += their_outcomes[:, 1]
            better = again[:, -1] < np.nan_to_num(states[rows, -1], nan=np.inf) - _BETTER
            states[rows[better]], outcomes[rows[better], 0] = again[better], their_outcomes[better, 0]
        return states, _statuses(bound, outcomes[:, 0]), outcomes[:, 1]

    def _second_thoughts(self, bound: Bound) -> Array:
        """With many levels and no correlations, any optimum beyond one at the boundary is reached from above."""
        if bound.newton is not None or self._few_levels or max(self.layout.blocks, default=0) > 1:
            return self.other_starts
        start = self.centre.copy()
        start[self.layout.n_fixed : -2] = np.maximum(start[self.layout.n_fixed : -2], 2)
        return start[None]

    @cached_property
    def _few_levels(self) -> bool:
        return any(factor.n_levels < _FEW_CLUSTERS for factor in self.deviance.data.factors)

    @cached_property
    def other_starts(self) -> Array:
        """Psi nearly zero, large, and with two or more effects large in each alone."""
        a, b = self.layout.entries.T
        q = len(self.layout.effect_basis)
        large = np.vstack([np.zeros(q), np.ones(q), *(np.eye(q) if q > 1 else ())])
        states = np.tile(self.centre, (len(large), 1))
        states[:, self.layout.n_fixed : -2] = (a == b) * (0.01 + self.deviance.large_psi * large[:, a])
        return states

    def solve(self, bound: Bound, rows: Indices, starts: Array, tolerance: float) -> tuple[Array, Indices]:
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
        states = np.column_stack([beta, layout.packed(psi), found.kept[:, -1], 2 * found.values])
        states[~found.converged] = np.nan
        outcomes = np.where(found.converged, np.where(singular, ON_BOUNDARY, CONVERGED), NOT_CONVERGED)
        return states, np.column_stack([outcomes, found.evaluations])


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


def _statuses(bound: Bound, outcomes: Indices) -> Status:
    status, failed = _STATUS[outcomes], outcomes > ON_BOUNDARY
    explained = failed & (bound.faults != "")
    status[explained] = FAILED + bound.faults[explained]
    if bound.remarks is not None:
        warned = ~failed & (bound.remarks != "")
        status[warned] = WARNED + bound.remarks[warned]
    return status


def fit(deviance: Deviance) -> tuple[Search, bool]:
    """Fit the original data, from several starts since a small sample can have several optima. True if singular."""
    layout = deviance.layout
    search = Search(deviance, np.concatenate([np.zeros(layout.n_fixed), np.equal(*layout.entries.T), [1.0, np.nan]]))
    starts = np.vstack([search.centre, search.other_starts])
    bound, rows = deviance.unchanged(len(starts)), np.arange(len(starts))
    states, outcomes = search.solve(bound, rows, starts, _TOLERANCE * (1e-4 if bound.newton else 10))
    if np.isnan(states[:, -1]).all():
        raise ValueError(
            f"The model could not be fitted ({_statuses(bound, outcomes[:, 0])[0].removeprefix(FAILED)}). Check that "
            "the response varies within clusters, beyond what the fixed and random effects can reproduce exactly."
        )
    best = np.nanargmin(states[:, -1])
    search, outcome = replace(search, centre=states[best]), outcomes[best, 0]
    if bound.newton is None:  # Once more, now that the curvature at the optimum is known.
        states, outcomes = search.solve(bound, rows[:1], search.centre[None], 1e-3 * _TOLERANCE)
        if states[0, -1] < search.centre[-1] + _BETTER:
            search, outcome = replace(search, centre=states[0]), outcomes[0, 0]
    return search, bool(outcome == ON_BOUNDARY)
