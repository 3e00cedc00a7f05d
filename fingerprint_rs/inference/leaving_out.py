"""Refitting without each group of units in turn, as a problem for the engine."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, tolerances as tol
from ..engine.columns import means
from ..engine.outcomes import Unavailable
from ..engine.pilot import PilotSample
from ..engine.protocol import Cost, Draws, Fingerprinter, Problem, are_inside, is_built_in
from ..engine.workers import Workers
from ..engine.wrappers import Decoded
from ..models.base import Model
from ..schemes.plan import numbered

# With more units than this, fingerprints come from each unit's own derivatives, and not from a row of weights each.
_MANY_UNITS = 1000
# An acceleration that needs a refit for each unit takes random groups instead, as many as keep their number times the
# units' below the last figure. That leaves an error of 0.4 / their number, and four times that, in SD, in an endpoint.
_FEWEST_GROUPS, _MOST_GROUPS, _MOST_WORK = 400, 5000, 5 * 10**8
# Groups for the calibrated interval. So many leave an error of 0.007 SD in an endpoint, and a dear refit gets fewer.
_FEW_GROUPS, _ENOUGH_GROUPS, _RESAMPLES_FOR_A_GROUP = 50, 250, 4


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

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        if not (without := self._influence(order)):
            return super().fingerprinter(order)
        return Fingerprinter(lambda batch: without(batch[:, 0].astype(np.intp)), Cost(1e3, compiled=True))


def unit_derivatives(problem: Problem, order: int | None = None) -> Any:
    """The problem's `UnitDerivatives`, if it has them."""
    found = problem.fingerprinter(order)
    return None if isinstance(found, Unavailable) else found.units


def influence(problem: Problem, order: int | None = None) -> Any:
    """From some units to the fingerprints of the data without each, if that needs no pass over the others."""
    table = unit_derivatives(problem, order)
    return None if table is None else table.without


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


@dataclass(frozen=True)
class GroupOptima:
    params: Array
    """A row for the data without each group."""
    strata: Indices
    n_evaluations: int


def few_groups(
    problem: Problem, strata: Indices, n_resamples: int, workers: Workers, is_mixed: bool = False
) -> GroupOptima:
    """A jackknife that costs little beside the bootstrap, and is the same whatever its method.

    Where a refit is dear or a group is small, the units' own derivatives stand in for it. A mixed model's few clusters
    are always refitted, so that every engine gives it the same interval.
    """
    refits_each = len(strata) <= _FEW_GROUPS and (is_built_in(problem) or is_mixed)
    table = None if refits_each else unit_derivatives(problem)
    most = _ENOUGH_GROUPS
    if table is None and not is_built_in(problem):
        most = int(np.clip(n_resamples // _RESAMPLES_FOR_A_GROUP, _FEW_GROUPS, most))
    groups, group_strata = _pooled(strata, most)
    without, draws = LeftOut.of(problem, groups), numbered(len(group_strata))
    params, rows = np.tile(problem.estimate, (len(group_strata), 1)), np.arange(len(group_strata))
    if table is not None:
        fingerprinter = table.fingerprinter()
        weights = Draws(len(rows), len(groups), lambda numbers: without.decode(draws.take(numbers)))
        here = Workers(workers.n_jobs if problem.cost.compiled else 1, progress=False)  # A guess may call back into R.
        guess = here.map(fingerprinter.of, fingerprinter.cost, weights, rows, label="").guess
        inside = are_inside(problem, guess)
        params[inside], rows = guess[inside], rows[~inside]
    if not len(rows):
        return GroupOptima(params, group_strata, 0)
    fits = workers.map(without.refit, problem.cost, draws, rows, params[rows], label=f"jackknife of {len(params)}")
    params[rows] = fits.params
    return GroupOptima(params, group_strata, int(fits.evaluations.sum()))


def _pooled(strata: Indices, most: int) -> tuple[Indices, Indices]:
    """Each unit's group, of about `most` random ones, and each group's stratum.

    A stratum is split into parts, at least two. Where that leaves too many, strata with as many parts are merged, and a
    group holds one part of each.
    """
    n, sizes = len(strata), np.bincount(strata)
    if n <= most:
        return np.arange(n), strata
    order, places = np.lexsort([np.random.default_rng(0).random(n), strata]), np.empty(n, np.intp)
    places[order] = np.arange(n) - (np.cumsum(sizes) - sizes)[strata[order]]
    n_parts = np.clip(sizes * most // n, np.minimum(sizes, 2), None)
    merged_as_one = max(round(n_parts.sum() / most), 1)
    turns = pd.Series(n_parts).groupby(n_parts).cumcount().to_numpy() // merged_as_one
    merged = pd.factorize(n_parts * len(sizes) + turns)[0][strata]
    groups = pd.factorize(merged * n_parts.max() + places % n_parts[strata])[0]
    return groups, merged[np.unique(groups, return_index=True)[1]]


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
