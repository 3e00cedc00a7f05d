"""Jackknives: refitting without each group of units in turn, and the influence values that come of that.

A *unit* is a row of the data, or a cluster. With few units each is a *group* of its own, and with many they are pooled
at random. A group lies within a *stratum*, and without strata they all have stratum 0. A group's *influence value* is
how far a statistic falls, below its mean over the stratum's groups, when that group is left out.

A *fingerprint* is a cheap summary of a resample, which comes with a guess at its optimum. Where the objective is a sum
over units, it can be made from a table of the units' own derivatives, up to some `order`. A *batch* has a row for each
of some resamples. Refits are *cheap* for a built-in model, and otherwise *dear*.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, Indices, tolerances as tol
from ..engine.columns import means
from ..engine.outcomes import Unavailable
from ..engine.pilot import PilotSample
from ..engine.protocol import Cost, Draws, Fingerprinter, Problem, UnitTable, are_inside, is_built_in
from ..engine.workers import Workers
from ..engine.wrappers import Decoded
from ..models.base import Model
from ..schemes.plan import numbered, numbers_in

_MANY_UNITS = 1000
"""With more units than this, the fingerprint of the data without one comes straight from that unit's derivatives, and
not from a row of weights."""
_SINGLE_UNIT_COST = Cost(1e3, compiled=True)
"""The declared cost of a fingerprint that comes straight from one unit's derivatives."""

# BCa's jackknife takes random groups if it would otherwise need a refit for each of many units. There are as many as
# keep groups x units below `_MOST_BCA_WORK`, within the two limits. With g groups, that leaves an error of 0.4 / g in
# the acceleration, and of four times that, in bootstrap SD, in an endpoint.
_MOST_BCA_WORK = 5 * 10**8
"""The most that the number of groups times the number of units may be."""
_FEWEST_BCA_GROUPS = 400
"""The least number of random groups, whatever the work. It leaves an error of 0.004 bootstrap SD in an endpoint."""
_MOST_BCA_GROUPS = 5000
"""The greatest number of random groups, beyond which more would gain next to nothing."""
_FEWEST_BCA_GROUPS_IN_STRATUM = 20
"""The least number of groups that a stratum is split into, if it has so many units."""

# These constants give the groups of the calibrated interval's jackknife.
_ENOUGH_GROUPS = 250
"""The usual number of groups, which leaves an error of 0.007 bootstrap SD in an endpoint."""
_RESAMPLES_FOR_A_GROUP = 4
"""Where refits are dear, there is only one group for so many resamples, though at least `_FEW_GROUPS`."""
_FEW_GROUPS = 50
"""With no more units than this, each is left out on its own, and is refitted if refits are cheap."""

_SHUFFLE_SEED = 0
"""The seed of the order in which units are pooled, which is the same whatever the bootstrap's seed."""


@dataclass(frozen=True)
class LeftOut(Decoded):
    """The problem of refitting without a group of units. Each row of a batch holds the number of that group."""

    groups_are_units: bool
    """Whether group i is unit i alone."""

    @classmethod
    def of(cls, problem: Problem, groups: Indices) -> "LeftOut":
        """Wrap a problem whose batches are weights over the units. `groups` gives each unit's group."""
        n_units = len(groups)
        groups_are_units = np.array_equal(groups, np.arange(n_units))
        decode = partial(_weights_without, groups)
        return cls(inner=problem, decode=decode, width=n_units, groups_are_units=groups_are_units)

    def prepared(self, pilot: PilotSample) -> Any:
        """Let the inner problem learn from a pilot sample of the groups, unless each group is one unit of many.

        The effect of such a unit is so small that its derivatives tell it all.
        """
        if self._derivatives_of_single_units(order=None) is not None:
            return self
        return super().prepared(pilot)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Give the way to fingerprint a batch. For one unit of many, that needs no pass over the others."""
        derivatives = self._derivatives_of_single_units(order)
        if derivatives is None:
            return super().fingerprinter(order)
        return Fingerprinter(lambda batch: derivatives.without(numbers_in(batch)), _SINGLE_UNIT_COST)

    def _derivatives_of_single_units(self, order: int | None) -> UnitTable | None:
        """Give the units' own derivatives, if there are some and each group is one unit of many."""
        n_units = self.width
        if self.groups_are_units and n_units > _MANY_UNITS:
            return _unit_derivatives(self.inner, order)
        return None


def _weights_without(groups: Indices, batch: Array) -> Array:
    """Give a row of weights for each group in the batch: 0 for that group's units, and 1 for all the others."""
    is_kept = groups != numbers_in(batch)[:, None]
    return is_kept.astype(np.float64)


def _unit_derivatives(problem: Problem, order: int | None = None) -> UnitTable | None:
    """Give the table of the units' own derivatives, if the problem's fingerprints come from one."""
    fingerprinter = problem.fingerprinter(order)
    if isinstance(fingerprinter, Unavailable):
        return None
    return fingerprinter.units


class Groups(NamedTuple):
    """A division of the units into groups, which are numbered from 0."""

    of_units: Indices
    """Each unit's group."""
    strata: Indices
    """Each group's stratum."""

    @classmethod
    def within(cls, unit_strata: Indices, unit_groups: Indices) -> "Groups":
        """Give each group the stratum of its first unit."""
        _, first_units = np.unique(unit_groups, return_index=True)
        return cls(unit_groups, unit_strata[first_units])


def acceleration_groups(model: Model, strata: Indices | None, run_length: int, *, refits_all: bool) -> Groups:
    """Divide the units into the groups that BCa's jackknife leaves out.

    A scheme that draws runs of `run_length` neighbouring units gets such runs as its groups. Otherwise each unit is a
    group, unless that would take too many refits. It takes few if the optima can be predicted from the units' own
    derivatives, which `refits_all` forbids.
    """
    n_units = len(model.units)
    if strata is None:
        strata = np.zeros(n_units, dtype=np.intp)
    if run_length > 1:
        # Any units that are left over join the last run, and there are always at least two groups.
        last_group = max(n_units // run_length - 1, 1)
        runs = np.arange(n_units) // run_length
        return Groups.within(strata, np.minimum(runs, last_group))
    most_groups = int(np.clip(_MOST_BCA_WORK // n_units, _FEWEST_BCA_GROUPS, _MOST_BCA_GROUPS))
    if n_units <= most_groups:
        return Groups.within(strata, np.arange(n_units))
    can_predict = not refits_all and _unit_derivatives(model.case_problem()) is not None
    if can_predict:
        return Groups.within(strata, np.arange(n_units))
    return _dealt_within_strata(strata, most_groups)


def _shuffled_within_strata(strata: Indices) -> Indices:
    """List the units by stratum, and in a random order within each."""
    random_keys = np.random.default_rng(_SHUFFLE_SEED).random(len(strata))
    return np.lexsort([random_keys, strata])


def _dealt_within_strata(strata: Indices, n_groups: int) -> Groups:
    """Deal the units at random into about `n_groups` groups, of which each stratum gets a share by its size."""
    n_units = len(strata)
    sizes = np.bincount(strata)
    allotted_counts = np.maximum(sizes * n_groups // n_units, _FEWEST_BCA_GROUPS_IN_STRATUM)
    group_counts = np.minimum(sizes, allotted_counts)
    first_groups = np.cumsum(group_counts) - group_counts
    shuffled_units = _shuffled_within_strata(strata)
    ordered_strata = strata[shuffled_units]
    groups = np.empty(n_units, dtype=np.intp)
    group_within_stratum = np.arange(n_units) % group_counts[ordered_strata]
    groups[shuffled_units] = first_groups[ordered_strata] + group_within_stratum
    return Groups.within(strata, groups)


@dataclass(frozen=True)
class GroupOptima:
    """The optima of the data without each group of units."""

    params: Array
    """The optima, as groups x parameters."""
    strata: Indices
    """Each group's stratum."""
    n_evaluations: int
    """The number of evaluations of the objective that the refits took."""


def few_groups(
    problem: Problem, strata: Indices, n_resamples: int, workers: Workers, *, always_refit_few_units: bool = False
) -> GroupOptima:
    """Make a jackknife that costs little beside a bootstrap of `n_resamples`, and is the same whatever its method.

    `strata` gives each unit's stratum. Where refits are dear or the units are many, a guess from the units' own
    derivatives stands in for each refit. With `always_refit_few_units`, few units are refitted even if that is dear.
    """
    refits_are_cheap = is_built_in(problem)
    refits_all = len(strata) <= _FEW_GROUPS and (refits_are_cheap or always_refit_few_units)
    derivatives = None
    if not refits_all:
        derivatives = _unit_derivatives(problem)
    most_groups = _ENOUGH_GROUPS
    if derivatives is None and not refits_are_cheap:
        most_groups = int(np.clip(n_resamples // _RESAMPLES_FOR_A_GROUP, _FEW_GROUPS, _ENOUGH_GROUPS))
    groups = _pooled(strata, most_groups)
    n_groups = len(groups.strata)

    params = np.tile(problem.estimate, (n_groups, 1))
    to_refit = np.arange(n_groups)
    if derivatives is not None:
        guesses = _guesses_without(problem, derivatives, groups, workers)
        is_usable = are_inside(problem, guesses)
        params[is_usable] = guesses[is_usable]
        to_refit = to_refit[~is_usable]
    if len(to_refit) == 0:
        return GroupOptima(params, groups.strata, n_evaluations=0)

    left_out = LeftOut.of(problem, groups.of_units)
    starts = params[to_refit]
    label = f"jackknife of {n_groups}"  # A checkpoint knows this work by its label.
    fits = workers.map(left_out.refit, problem.cost, numbered(n_groups), to_refit, starts, label=label)
    params[to_refit] = fits.params
    return GroupOptima(params, groups.strata, int(fits.evaluations.sum()))


def _guesses_without(problem: Problem, derivatives: UnitTable, groups: Groups, workers: Workers) -> Array:
    """Guess the optimum of the data without each group from the units' own derivatives, as groups x parameters."""
    n_groups = len(groups.strata)
    group_numbers = numbered(n_groups)

    def weights_of(numbers: Indices) -> Array:
        return _weights_without(groups.of_units, group_numbers.take(numbers))

    draws = Draws(n_groups, len(groups.of_units), weights_of)
    fingerprinter = derivatives.fingerprinter()
    # A guess may call back into R, so it stays on this thread unless the problem is compiled.
    n_jobs = workers.n_jobs if problem.cost.compiled else 1
    local_workers = Workers(n_jobs, progress=False)
    every_group = np.arange(n_groups)
    fingerprints = local_workers.map(
        fingerprinter.of, fingerprinter.cost, draws, every_group, label="jackknife guesses"
    )
    return fingerprints.guess


def _pooled(strata: Indices, most_groups: int) -> Groups:
    """Pool the units at random into about `most_groups` groups, unless there are no more units than that.

    Each stratum is split into *pieces*: a share of the groups by its size, and at least two if it has two units. Where
    that makes too many, strata that have equally many pieces are merged, and a group holds one piece of each. The
    result's strata are the merged ones.
    """
    n_units = len(strata)
    if n_units <= most_groups:
        return Groups(np.arange(n_units), strata)
    sizes = np.bincount(strata)
    n_pieces = np.maximum(sizes * most_groups // n_units, np.minimum(sizes, 2))

    # Each stratum's units are dealt into its pieces, in a random order.
    shuffled_units = _shuffled_within_strata(strata)
    stratum_starts = np.cumsum(sizes) - sizes
    place_in_stratum = np.empty(n_units, np.intp)
    place_in_stratum[shuffled_units] = np.arange(n_units) - stratum_starts[strata[shuffled_units]]
    unit_pieces = place_in_stratum % n_pieces[strata]

    # The strata that have equally many pieces are merged in their order, so many at a time.
    n_merged_as_one = max(round(n_pieces.sum() / most_groups), 1)
    place_among_equals = pd.Series(n_pieces).groupby(n_pieces).cumcount().to_numpy()
    merged_strata = _numbered_pairs(n_pieces, place_among_equals // n_merged_as_one)

    unit_strata = merged_strata[strata]
    return Groups.within(unit_strata, _numbered_pairs(unit_strata, unit_pieces))


def _numbered_pairs(first: Indices, second: Indices) -> Indices:
    """Number the distinct pairs (first[i], second[i]) from 0, in the order in which they occur."""
    one_integer_for_each_pair = first * (second.max() + 1) + second
    codes, _ = pd.factorize(one_integer_for_each_pair)
    return codes


def influence_values(values: Array, strata: Indices) -> Array:
    """Give the influence values up to a common factor, from groups x statistics of `values` without each group.

    In a stratum of n groups, each is (n - 1) / n times the mean of their values less its own. They are 0 for a
    statistic in which only rounding error varies, except that a value which is missing or infinite then gives NaN.
    """
    influences = np.empty_like(values)
    for stratum in np.unique(strata):
        members = strata == stratum
        n_members = members.sum()
        influences[members] = (means(values[members]) - values[members]) * (1 - 1 / n_members)
    varies = means(influences**2) > (tol.TIE * means(values)) ** 2
    influences[:, ~varies] = np.where(np.isfinite(influences[:, ~varies]), 0.0, np.nan)
    return influences


class JackknifeValues(NamedTuple):
    """Some statistics of the data without each group of units."""

    values: Array
    """The statistics without each group, as groups x statistics."""
    strata: Indices
    """Each group's stratum."""

    def influences(self) -> Array:
        """Give the influence values, as groups x statistics."""
        return influence_values(self.values, self.strata)

    def acceleration(self) -> Array:
        """Give each statistic's acceleration for BCa, which is sum(u^3) / (6 sum(u^2)^1.5) for influence values u.

        It is 0 if they are all 0, and NaN if they are all missing.
        """
        influences = self.influences()
        sum_of_squares = np.nansum(influences**2, axis=0)
        sum_of_cubes = np.nansum(influences**3, axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            accelerations = sum_of_cubes / (6 * sum_of_squares**1.5)
        accelerations[sum_of_squares == 0] = 0
        accelerations[np.isnan(influences).all(axis=0)] = np.nan
        return np.asarray(accelerations)
