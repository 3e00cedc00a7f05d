"""The search for the optimum: factorise, go to the minimum of the levels' approximation, and factorise again."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import numpy as np

from ...core import Array, Indices, dense, joined, rows_of, tolerances as tol
from ...optimise.newton import GAVE_UP, INSIDE, NO_RESIDUAL, ON_BOUND
from . import levels
from .expansion import System
from .levels import LENGTH, SINGULAR, Approximation, Minima

_MOST_STEPS = 100
_DEAR, _DEAR_ONCE = 2e5, 2e6  # Nanoseconds of one factorisation: for a resample, and for the original fit.
_SAME = 0.1**2  # A squared distance in standard errors.
_LEAST_RATE = 0.05  # What is left after a step is taken to be at least this share of it.


@dataclass(frozen=True)
class Expansion:
    """Some resamples, each at a Psi, as `expansion` and `levels` describe them."""

    weights: Array
    loadings: Array
    tables: Array
    factors: Array
    psi: Array
    deviance: Array
    left: Array
    dof: Array
    fisher: Array
    links: Array

    @classmethod
    def of(
        cls, system: System, weights: Array, psi: Array, results: Array, factors: Array, scores: Array,
        information: Array, tables: Array,
    ) -> "Expansion":  # fmt: skip
        """From what `expansion.evaluate` writes. The average information between levels stands in for their Hessian."""
        curves, left = levels.sums(system.shapes, system.entries, weights, tables)[1], factors[:, -1, -1] ** 2
        precision = 1 / np.where(results[:, -1] > 0, results[:, -1], np.nan) ** 2
        links = precision[:, None, None] * (information - curves[:, 1])
        return cls(
            weights, scores[:, :-1], tables, factors, psi, results[:, 0], left, left * precision, curves[:, 0], links
        )

    def minima(self, system: System, starts: Array, damping: Array) -> Minima:
        own = self.weights, self.fisher, self.tables, self.psi, self.left, self.dof, np.zeros_like(starts), self.links
        return levels.minima(system.shapes, system.entries, Approximation(*own), starts, damping)

    def states(self, system: System, found: Minima) -> Array:
        moved = dense(self.loadings), self.factors, found.psi - self.psi, found.tables
        beta = levels.fixed_effects_at(system.shapes, system.entries, system.basis, *moved)
        return np.column_stack([beta, found.psi, np.sqrt(found.left / self.dof), self.deviance - found.fall])

    @property
    def coupling(self) -> Array:
        """The share of the curvature that links the levels."""
        scales = 1 / np.sqrt(np.einsum("nii->ni", self.fisher) + tol.CONVERGED)
        return np.abs(self.links * scales[:, :, None] * scales[:, None]).max(axis=(1, 2))


Last = dict[int, tuple[Expansion, int]]
"""For each search that converged: the expansion that it ended on, and its row there."""


def search(
    system: System, expand: Callable[[Indices, Array], Expansion], squares: Array, starts: Array, tolerance: float
) -> tuple[Array, Indices, Last]:
    """As `newton.fit`. `squares` is each resample's y'y.

    A step that does not lower the deviance is damped, as by Levenberg and Marquardt. The last step is not evaluated.
    """
    (n, k), p = starts.shape, len(system.basis)
    results, outcomes = np.full((n, p + k + 3), np.nan), np.tile([GAVE_UP, 1], (n, 1))
    own, psi, damping, earlier = expand(live := np.arange(n), starts), starts.copy(), np.zeros(n), np.full(n, np.inf)
    last: Last = {}
    for _ in range(_MOST_STEPS):
        found, share = own.minima(system, psi, damping), own.left / squares[live]
        states, length = own.states(system, found), found.told[:, LENGTH] * (1 + damping) ** 2
        remaining = length * np.clip(np.fmax(own.coupling**2, length / earlier), _LEAST_RATE**2, 1)
        spent = ~(share > 100 * tol.ROUNDING)
        noise = tol.ROUNDING * (np.abs(own.deviance) + own.dof / np.where(spent, 1, share))
        done = ~spent & (remaining < np.maximum(tolerance, noise**2 / own.dof))
        results[live[done]] = np.column_stack([states, remaining])[done]
        outcomes[live[done], 0] = np.where(found.told[done, SINGULAR] > 0, ON_BOUND, INSIDE)
        outcomes[live[spent], 0] = NO_RESIDUAL
        last |= {row: (own, place) for place, row in zip(np.flatnonzero(done), live[done], strict=True)}
        if not len(going := np.flatnonzero(~(done | spent) & np.isfinite(states[:, p:]).all(axis=1))):
            break
        live, trial = live[going], expand(live[going], found.psi[going])
        outcomes[live, 1] += 1
        fell = (own.deviance + noise - tol.NEWTON_DECREASE * found.fall)[going] >= trial.deviance
        for part in fields(trial) if not fell.all() else ():
            getattr(trial, part.name)[~fell] = getattr(own, part.name)[going[~fell]]
        own, damping = trial, np.where(fell, damping[going] / 4 * (damping[going] > 0.2), 4 * damping[going] + 0.5)
        psi, earlier = (
            np.where(fell[:, None], found.psi[going], psi[going]),
            np.where(fell, length[going], earlier[going]),
        )
    return results, outcomes, last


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
    known: dict[int, tuple[Array, Indices, Expansion, int]] = field(default_factory=dict)

    def __call__(self, rows: Indices, starts: Array, tolerance: float) -> tuple[Array, Indices]:
        if self.nanoseconds < (_DEAR if tolerance >= tol.CONVERGED else _DEAR_ONCE):
            return self._search(rows, starts, tolerance)[:2]
        rows, starts, n = rows * (not self.alike), starts.copy(), len(rows)
        results, outcomes = np.empty((n, len(self.system.basis) + starts.shape[1] + 3)), np.empty((n, 2), np.intp)
        new, rest = np.unique(rows, return_index=True)[1], np.ones(n, dtype=bool)
        if len(new := new[~np.isin(rows[new], list(self.known))]):
            results[new], outcomes[new], last = self._search(rows[new], starts[new], tolerance)
            rest[new] = False
            self.known |= {
                rows[new[i]]: (results[new[i]].copy(), outcomes[new[i]] * [1, 0], *own) for i, own in last.items()
            }
        if len(again := np.flatnonzero(rest & np.isin(rows, list(self.known)))):
            results[again], outcomes[again], *lasts = zip(*(self.known[row] for row in rows[again]), strict=True)
            near = joined([rows_of(own, slice(place, place + 1)) for own, place in zip(*lasts, strict=True)])
            found = near.minima(self.system, starts[again], np.zeros(len(again)))
            rest[again] = ~(found.told[:, LENGTH] < _SAME)
            starts[again] = np.where(np.isfinite(found.psi), found.psi, starts[again])
        if rest.any():
            results[rest], outcomes[rest], _ = self._search(rows[rest], starts[rest], tolerance)
        return results, outcomes

    def _search(self, rows: Indices, starts: Array, tolerance: float) -> tuple[Array, Indices, Last]:
        return search(
            self.system, lambda which, at: self.expand(rows[which], at), self.squares[rows], starts, tolerance
        )
