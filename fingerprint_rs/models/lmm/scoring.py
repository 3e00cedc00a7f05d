"""The search for the optimum: factorise, go to the minimum of the levels' approximation, and factorise again."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import numpy as np

from ...core import Array, Indices, dense, rows_of, tolerances as tol
from ...optimise.newton import GAVE_UP, INSIDE, NO_RESIDUAL, ON_BOUND
from . import levels
from .expansion import System
from .levels import COUPLING, LENGTH, SINGULAR

_MOST_STEPS = 100
_DEAR, _DEAR_ONCE = 2e5, 2e6  # Nanoseconds of one factorisation: for a resample, and for the original fit.
_SAME = 0.1**2  # A squared distance in standard errors.
_LEAST_RATE = 0.05  # What is left after a step is taken to be at least this share of it.


@dataclass(frozen=True)
class Expansion:
    """Some resamples, each at a Psi, as `expansion` describes them. The first three may have one row for all."""

    weights: Array
    blocks: Array
    loadings: Array
    scores: Array
    information: Array
    factors: Array
    psi: Array
    results: Array

    def minima(self, system: System, starts: Array, damping: Array) -> tuple[Array, Array, Array]:
        """As `levels.minimise`."""
        parts = (dense(getattr(self, part.name)) for part in fields(self))
        return levels.minimise(system.shapes, system.entries, system.basis, *parts, dense(starts), damping)

    def take_from(self, rows: Indices, other: "Expansion", chosen: Indices) -> None:
        for part in fields(self):
            getattr(self, part.name)[rows] = getattr(other, part.name)[chosen]


def search(
    system: System, expand: Callable[[Indices, Array], Expansion], squares: Array, starts: Array, tolerance: float
) -> tuple[Array, Indices, Expansion]:
    """As `newton.fit`, and the last expansion of each resample. `squares` is each one's y'y.

    A step that does not lower the deviance is damped, as by Levenberg and Marquardt. The last step is not evaluated.
    """
    (n, k), p = starts.shape, len(system.basis)
    results, outcomes = np.full((n, p + k + 3), np.nan), np.tile([GAVE_UP, 1], (n, 1))
    current, psi, damping, earlier = expand(np.arange(n), starts), starts.copy(), np.zeros(n), np.full(n, np.inf)
    live = np.arange(n)
    for _ in range(_MOST_STEPS):
        left = current.factors[live, p, p] ** 2 / squares[live]
        spent = ~(np.isfinite(current.results[live, 0]) & (left > 100 * tol.ROUNDING))
        outcomes[live[spent], 0], live, left = NO_RESIDUAL, live[~spent], left[~spent]
        own = current if len(live) == n else rows_of(current, live)
        states, told, _ = own.minima(system, psi[live], damping[live])
        length = told[:, LENGTH] * (1 + damping[live]) ** 2
        rate = np.fmax(np.maximum(told[:, COUPLING], _LEAST_RATE) ** 2, length / earlier[live])
        dof = (own.factors[:, p, p] / own.results[:, -1]) ** 2
        noise = tol.ROUNDING * (np.abs(own.results[:, 0]) + dof / left)
        remaining = length * np.minimum(rate, 1)
        done = remaining < np.maximum(tolerance, (noise**2 / dof))
        results[live[done]] = np.column_stack([states, remaining])[done]
        outcomes[live[done], 0] = np.where(told[done, SINGULAR] > 0, ON_BOUND, INSIDE)
        going = ~done & np.isfinite(states[:, p:]).all(axis=1)
        if not len(live := live[going]):
            break
        states, before = states[going], own.results[going, 0]
        trial = expand(live, states[:, p:-2])
        outcomes[live, 1] += 1
        fell = before - trial.results[:, 0] + noise[going] >= tol.NEWTON_DECREASE * (before - states[:, -1])
        current.take_from(live[fell], trial, np.flatnonzero(fell))
        psi[live[fell]], earlier[live[fell]] = states[fell, p:-2], length[going][fell]
        damping[live] = np.where(fell, damping[live] / 4 * (damping[live] > 0.2), 4 * damping[live] + 0.5)
    return results, outcomes, current


@dataclass
class Searches:
    """Those of one batch. Where factorising is dear, a resample's further starts are tried on its approximation first.

    A second mode comes from levels that disagree with the rest, which the approximation sees as well as the deviance
    does. Only a start that does not lead back to the known optimum there is searched in earnest.
    """

    system: System
    expand: Callable[[Indices, Array], Expansion]
    squares: Array
    nanoseconds: float
    """Of one expansion."""
    alike: bool
    """All the resamples are the same data."""
    known: dict[int, tuple[Array, Indices, Expansion]] = field(default_factory=dict)

    def __call__(self, rows: Indices, starts: Array, tolerance: float) -> tuple[Array, Indices]:
        if self.nanoseconds < (_DEAR if tolerance >= tol.CONVERGED else _DEAR_ONCE):
            return self._search(rows, starts, tolerance)[:2]
        rows, starts, n = rows * (not self.alike), starts.copy(), len(rows)
        results, outcomes = np.empty((n, len(self.system.basis) + starts.shape[1] + 3)), np.empty((n, 2), np.intp)
        new, rest = np.unique(rows, return_index=True)[1], np.ones(n, dtype=bool)
        if len(new := new[~np.isin(rows[new], list(self.known))]):
            results[new], outcomes[new], last = self._search(rows[new], starts[new], tolerance)
            rest[new] = False
            for place, i in enumerate(new):
                if np.isfinite(results[i, -1]):
                    self.known[rows[i]] = results[i].copy(), outcomes[i] * [1, 0], rows_of(last, slice(place, place + 1))
        for i in np.flatnonzero(rest & np.isin(rows, list(self.known))):
            results[i], outcomes[i], last = self.known[rows[i]]
            state, told, _ = last.minima(self.system, starts[i : i + 1], np.zeros(1))
            rest[i] = not told[0, LENGTH] < _SAME
            starts[i] = state[0, len(self.system.basis) : -2] if np.isfinite(told[0, LENGTH]) else starts[i]
        if rest.any():
            results[rest], outcomes[rest], _ = self._search(rows[rest], starts[rest], tolerance)
        return results, outcomes

    def _search(self, rows: Indices, starts: Array, tolerance: float) -> tuple[Array, Indices, Expansion]:
        return search(self.system, lambda which, at: self.expand(rows[which], at), self.squares[rows], starts, tolerance)
