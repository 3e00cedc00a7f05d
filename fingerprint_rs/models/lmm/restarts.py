"""Further starts for one resample, at little cost where factorising is dear."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...core import Array, Indices, joined, rows_of, tolerances as tol
from .expansion import System
from .levels import LENGTH
from .scoring import Expansion, Last, search

_DEAR, _DEAR_ONCE = 2e5, 2e6  # Nanoseconds of one factorisation: for a resample, and for the original fit.
_LOOSE = 0.25  # A coupling, as of a factor with few levels, at which the original fit distrusts the approximation.
_SAME = 0.1**2  # A squared distance in standard errors.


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
    """Of one expansion. With 0, every start is searched in earnest."""
    alike: bool
    """All the resamples are the same data."""
    known: dict[int, tuple[Array, Indices, Expansion, int]] = field(default_factory=dict)

    def __call__(self, rows: Indices, starts: Array, tolerance: float) -> tuple[Array, Indices]:
        original = tolerance < tol.CONVERGED
        if self.nanoseconds < (_DEAR_ONCE if original else _DEAR):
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
            doubted = ~np.isfinite(found.psi).all(axis=1) | (original & (near.coupling > _LOOSE))
            rest[again] = doubted | ~(found.told[:, LENGTH] < _SAME)
            starts[again[~doubted]] = found.psi[~doubted]
        if rest.any():
            results[rest], outcomes[rest], _ = self._search(rows[rest], starts[rest], tolerance)
        return results, outcomes

    def _search(self, rows: Indices, starts: Array, tolerance: float) -> tuple[Array, Indices, Last]:
        return search(
            self.system, lambda which, at: self.expand(rows[which], at), self.squares[rows], starts, tolerance
        )
