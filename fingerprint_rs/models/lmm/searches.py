"""The Newton searches of one batch, in a linear mixed model with any grouping factors.

Where `mixed.starts` says so, a resample's further starts are tried on its *approximation* first: the one made from
the expansion on which its first search ended (see `scoring`). A second mode comes from levels that disagree with the
rest, which the approximation sees as well as the deviance does. Only a start that does not lead back to the known
optimum there is searched *in earnest*, on the deviance itself, from the approximation's minimum if that is trusted.

A start is a Psi, the random effects' covariance over sigma^2. An *expansion* is the deviance at one Psi, with the
derivatives that approximate it at any other. The *coupling* is the share of the curvature that links one level with
another, which the approximation knows least well. `rows` has the number of the resample that each start is for, and a
*place* is a position in `rows`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, joined, rows_of
from ..mixed.layout import Layout
from ..mixed.starts import tries_approximation_first
from ..mixed.states import Endings, States
from .blocked_kernels import System
from .expansion import Expansion
from .linear import as_endings
from .optima import Optima, no_optima
from .scoring import Expand, Searched, search

_MOST_TRUSTED_COUPLING = 0.25
"""Above this coupling, as of a factor with few levels, the original fit distrusts the approximation."""
_SAME_OPTIMUM = 0.1**2
"""Within this squared distance in standard errors, a minimum is the known optimum."""


class _Known(NamedTuple):
    """Where one resample's first search converged. Each field has one row."""

    optimum: Optima
    expansion: Expansion


@dataclass(frozen=True)
class Searches:
    """The `NewtonSearch` of one batch. It remembers each resample's first optimum."""

    layout: Layout
    system: System
    expand: Expand
    """The function from the numbers of some resamples, and a Psi for each, to their expansions."""
    squares: Array
    """The sum of squares of each resample's response."""
    nanoseconds: float
    """The time that one expansion takes."""
    takes_short_cuts: bool
    """Whether further starts may be tried on the approximation first. Otherwise every start is searched in earnest."""
    are_alike: bool
    """Whether all the resamples are the same data."""
    known: dict[int, _Known] = field(default_factory=dict)
    """The first optimum of each resample that has one, by the resample's number. Searches add to it."""

    def __call__(self, rows: Indices, starts: States, tolerance: float, *, is_original_fit: bool) -> Endings:
        """Search each of `rows` from its own start, until less than `tolerance` remains."""
        if self.takes_short_cuts and tries_approximation_first(self.nanoseconds, is_original_fit=is_original_fit):
            optima = self._by_short_cut(rows, starts.psi.copy(), tolerance, is_original_fit=is_original_fit)
        else:
            optima = self._in_earnest(rows, starts.psi, tolerance).optima
        return as_endings(self.layout, optima)

    def _in_earnest(self, rows: Indices, starts: Array, tolerance: float) -> Searched:
        """Search on the deviance itself, from a Psi for each of `rows`."""

        def expand(places: Indices, psi: Array) -> Expansion:
            return self.expand(rows[places], psi)

        return search(self.system, expand, self.squares[rows], starts, tolerance)

    def _by_short_cut(self, rows: Indices, starts: Array, tolerance: float, *, is_original_fit: bool) -> Optima:
        """Search in earnest from each resample's first start, and from those others that may lead somewhere else.

        It overwrites each further start with the approximation's minimum from there, where that is trusted.
        """
        if self.are_alike:
            rows = np.zeros_like(rows)  # Resample 0 stands for them all, so they share one known optimum.
        optima = no_optima(len(rows), self.layout.fixed.size, self.layout.covariance.size)
        is_left = np.ones(len(rows), dtype=bool)

        _, firsts = np.unique(rows, return_index=True)
        firsts = firsts[~self._are_known(rows[firsts])]
        if len(firsts):
            first_optima = self._search_and_remember(rows[firsts], starts[firsts], tolerance)
            optima.put(firsts, first_optima)
            is_left[firsts] = False

        repeats = np.flatnonzero(is_left & self._are_known(rows))
        if len(repeats):
            known = [self.known[row] for row in rows[repeats]]
            for place, resample in zip(repeats, known, strict=True):
                optima.put(np.array([place]), resample.optimum)
            expansions = joined([resample.expansion for resample in known])
            minima = expansions.minima(self.system, starts[repeats], damping=np.zeros(len(repeats)))
            is_trusted = np.isfinite(minima.psi).all(axis=1)
            if is_original_fit:
                is_strongly_coupled = expansions.coupling > _MOST_TRUSTED_COUPLING
                is_trusted &= ~is_strongly_coupled  # A coupling of NaN does not count as strong.
            # The length is that of the step from where the expansion was made, which is the known optimum.
            leads_back = is_trusted & (minima.squared_length < _SAME_OPTIMUM)
            is_left[repeats] = ~leads_back
            starts[repeats[is_trusted]] = minima.psi[is_trusted]

        left = np.flatnonzero(is_left)
        if len(left):
            searched = self._in_earnest(rows[left], starts[left], tolerance)
            optima.put(left, searched.optima)
        return optima

    def _are_known(self, rows: Indices) -> Mask:
        """Tell which of these resamples have a remembered optimum."""
        return np.isin(rows, list(self.known))

    def _search_and_remember(self, rows: Indices, starts: Array, tolerance: float) -> Optima:
        """Search some different resamples in earnest, and remember the optima of those that converge."""
        searched = self._in_earnest(rows, starts, tolerance)
        for place, last in searched.last_expansions.items():  # It has only the searches that converged.
            optimum = searched.optima.take(np.array([place]))
            optimum.evaluations[:] = 0  # A later start that leads back to it costs no evaluation.
            expansion = rows_of(last.expansions, slice(last.row, last.row + 1))
            self.known[rows[place]] = _Known(optimum, expansion)
        return searched.optima
