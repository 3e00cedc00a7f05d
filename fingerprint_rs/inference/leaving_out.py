"""Refitting without each group of units in turn, as a problem for the engine."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, Indices, tolerances as tol
from ..engine.columns import means
from ..engine.pilot import PilotSample
from ..engine.protocol import Cost, Fingerprinter, Problem
from ..engine.wrappers import Decoded
from ..models.base import Model

# With more units than this, fingerprints come from each unit's own derivatives, and not from a row of weights each.
_MANY_UNITS = 1000
# An acceleration that needs a refit for each unit takes random groups instead, as many as keep their number times the
# units' below the last figure. That leaves an error of 0.4 / their number, and four times that, in SD, in an endpoint.
_FEWEST_GROUPS, _MOST_GROUPS, _MOST_WORK = 400, 5000, 5 * 10**8


@dataclass(frozen=True)
class LeftOut(Decoded):
    """Batches hold the number of a group."""

    single: bool
    """Group i is unit i."""

    @classmethod
    def of(cls, problem: Problem, groups: Indices) -> "LeftOut":
        single = bool((groups == np.arange(len(groups))).all())
        return cls(problem, lambda batch: 1.0 * (groups != batch[:, :1]), len(groups), single)

    def _influence(self, order: int | None) -> Any:
        return self.single and self.width > _MANY_UNITS and influence(self.inner, order)

    def prepared(self, pilot: PilotSample) -> Any:
        """One unit of so many moves the optimum so little that derivatives tell all."""
        return self if self._influence(None) else super().prepared(pilot)

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        if not (without := self._influence(order)):
            return super().fingerprinter(order)
        return Fingerprinter(lambda batch: without(batch[:, 0].astype(np.intp)), Cost(1e3, compiled=True))


def influence(problem: Problem, order: int | None = None) -> Any:
    """From some units to the fingerprints of the data without each, if that needs no pass over the others."""
    found = problem.fingerprinter(order)
    return None if isinstance(found, str) or found.units is None else found.units.without


def acceleration_groups(model: Model, strata: Indices | None, run_length: int, exact: bool) -> tuple[Indices, Indices]:
    """Each unit's group, and each group's stratum. `exact` means that every group will be refitted."""
    n = len(model.units)
    most = int(np.clip(_MOST_WORK // n, _FEWEST_GROUPS, _MOST_GROUPS))
    strata = np.zeros(n, dtype=np.intp) if strata is None else strata
    if run_length > 1 or n <= most or (not exact and influence(model.case_problem())):
        groups = np.minimum(np.arange(n) // run_length, max(n // run_length - 1, 1))
    else:
        order, sizes = np.lexsort([np.random.default_rng(0).random(n), strata]), np.bincount(strata)
        counts = np.minimum(sizes, np.maximum(sizes * most // n, 20))
        groups = np.empty(n, dtype=np.intp)
        groups[order] = (np.cumsum(counts) - counts)[strata[order]] + np.arange(n) % counts[strata[order]]
    return groups, strata[np.unique(groups, return_index=True)[1]]


def influence_values(values: Array, strata: Indices) -> Array:
    """From each group's leave-out `values`, up to a factor. They are 0 where only rounding error varies."""
    influences = np.empty_like(values)
    for stratum in np.unique(strata):
        own = strata == stratum
        influences[own] = (means(values[own]) - values[own]) * (1 - 1 / own.sum())
    return influences * (means(influences**2) > (tol.TIE * means(values)) ** 2)


def acceleration(influences: Array) -> Array:
    """A sixth of their skewness, over the root of their number. It is 0 if none varies."""
    squares, cubes = (np.nansum(influences**power, axis=0) for power in (2, 3))
    return np.where(np.isnan(influences).all(axis=0), np.nan, cubes / (6 * np.where(squares > 0, squares, 1) ** 1.5))
