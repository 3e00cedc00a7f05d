"""The thresholds of an ordered response, in resamples that lack some of its categories.

With k thresholds the categories are 0 to k. A resample's *table* has k + 2 entries: its thresholds, between two that
stand for minus and plus infinity. A response y lies between the entries y and y + 1. A *point* is what a search moves.
It has the p fixed effects, and then each threshold's change from its *origin* in the fit without random effects.

The two thresholds about an empty category are best where they meet, and one beyond the last response is best at
infinity. So each such entry is made a copy of another, and the fit is singular. A large number, the *stand-in*, is held
for infinity.

Each row states two *facts*: it is below one entry, and above another. The optimum is finite just when that of a
logistic regression of those facts is, which is how a resample is screened for *separation*: fixed effects and
thresholds that run off to infinity, because they can fit some rows perfectly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...engine.outcomes import Failed, Status, all_ok
from ...optimise import newton
from ..mixed.infinities import Limits
from ..mixed.layout import Layout
from ..mixed.matrices import combine
from ..mixed.scaled import Scaled
from ..mixed.states import FAMILY
from .cones import logistic_sums, may_be_separated, screening_rules
from .separation import SEPARATED
from .shared_rows import row_of, rows_of

ONE_CATEGORY = Failed("every response is in one category")

# Places in a table.
_FIRST_ENTRY = 0
_THRESHOLDS = slice(1, -1)
_LAST_ENTRY = -1

# Distances from the mean of the thresholds' origins.
_STAND_IN = 300.0  # A threshold that is infinite is held at this distance, once a search has stopped.
_LIMIT = 150.0  # A threshold beyond this is taken for a stand-in.
OUTSIDE = 1e15  # The table's first and last entries during a search. No row's predictor comes near them.

_LEAST_GAP = 0.05  # The least gap between thresholds at the start of a search, if it was given some at a limit.


class Facts(NamedTuple):
    """What some rows state about the finite thresholds, as the data of a logistic regression."""

    design: Array
    """The matrix of facts x coefficients that gives each fact's threshold less its row's predictor."""
    sides: Array
    """The side of each fact: 1 if the row is below that threshold, and -1 if it is above."""
    rows: Indices
    """The row that states each fact."""


@dataclass(frozen=True)
class Categories:
    """Which categories each resample of a batch has, and so which of its thresholds are copies."""

    origin: Array
    """Each threshold in the fit without random effects."""
    in_point: slice
    """Where the thresholds are in a point."""
    lacking: Mask
    """Which resamples lack a category."""
    sources: Indices
    """For each resample and entry of its table, the entry that it copies. That is itself if no category is lacking."""

    @classmethod
    def of(cls, origin: Array, data: Scaled, weights: Array, responses: Array) -> "Categories":
        """Describe a batch, in which either the `weights` over clusters or the `responses` are one row for all."""
        k = len(origin)
        n_categories = k + 1
        if len(responses) == 1:
            by_cluster = _count_categories(data, responses, data.clusters, data.n_clusters, n_categories)
            present = weights @ by_cluster > 0
        else:
            resamples = np.arange(len(responses))[:, None]
            present = _count_categories(data, responses, resamples, len(responses), n_categories) > 0

        # The entry above a category copies the one above the nearest category, at or below it, that is present. With
        # none it copies the first entry. Those above the highest such category copy the last entry.
        last_entry = k + 1
        entry_above = np.where(present, np.arange(1, last_entry + 1), _FIRST_ENTRY)
        above_nearest = np.maximum.accumulate(entry_above, axis=1)
        above_highest = above_nearest.max(axis=1, keepdims=True)
        later_sources = np.where(above_nearest == above_highest, last_entry, above_nearest)
        first_source = np.full(len(present), _FIRST_ENTRY)  # The first entry is its own source.
        sources = np.column_stack([first_source, later_sources])

        p = data.x.shape[1]
        return cls(origin, in_point=slice(p, p + k), lacking=np.asarray(~present.all(axis=1)), sources=sources)

    def _are_thresholds(self, entries: Indices) -> Mask:
        """Tell which of these places in a table are those of thresholds, and not of its two infinite ends."""
        return (entries > _FIRST_ENTRY) & (entries <= len(self.origin))

    def screen(self, data: Scaled, weights: Array, responses: Array) -> Status:
        """Return `OK` for each resample of the batch, or else that it may be separated or that it has one category.

        The logistic regression has 2n facts: that each of the n rows is below an entry, and then that each is above
        one. Its predictor is that threshold less the row's x'beta. A fact about an infinite entry gets no weight.
        """
        n, p = data.x.shape
        k = len(self.origin)
        faults = all_ok(len(self.lacking))

        # The design is columns x facts: minus the fixed effects', and then one that marks the facts of each threshold.
        design = np.zeros((p + k, 2 * n))
        design[:p] = -np.tile(data.x.T, 2)
        prior = np.tile(data.weights, 2)
        sums = logistic_sums(design, prior.copy(), units=np.tile(data.clusters, 2).astype(np.intp))
        is_below = np.append(np.ones(n), np.zeros(n))[None]  # The response of each fact.
        basis = np.eye(p + k)
        rules = screening_rules(p + k, scale=1.0)

        # `sums` shares its design and its prior weights, which are set in place for one group after another.
        for group in self._groups_with_one_design(share_responses=len(responses) == 1):
            first_resample = group[0]
            y = row_of(responses, first_resample)
            group_weights = rows_of(weights, group)

            entries = self._entries(first_resample, y)
            is_finite = self._are_thresholds(entries)
            finite_facts = np.flatnonzero(is_finite)
            threshold_columns = p + entries[is_finite] - _THRESHOLDS.start
            design[threshold_columns, finite_facts] = 1
            sums.prior[:] = np.where(is_finite, prior, 0)
            starts = np.zeros((len(group), p + k))
            minima = newton.minimise(sums, is_below, group_weights, starts, basis, rules)
            design[threshold_columns, finite_facts] = 0
            faults[group[may_be_separated(minima)]] = SEPARATED
        has_finite_threshold = self._are_thresholds(self.sources).any(axis=1)
        faults[~has_finite_threshold] = ONE_CATEGORY
        return faults

    def _groups_with_one_design(self, *, share_responses: bool) -> list[Indices]:
        """Group the resamples. Those that share responses and lack no category go together, and the rest alone."""
        if not share_responses:
            return [np.array([resample]) for resample in range(len(self.lacking))]
        groups = []
        if not self.lacking.all():
            groups.append(np.flatnonzero(~self.lacking))
        for resample in np.flatnonzero(self.lacking):
            groups.append(np.array([resample]))
        return groups

    def _entries(self, resample: int, y: Array) -> Indices:
        """Return the entry of the table that each response is below, and then the one that each is above."""
        categories = y.astype(np.intp)
        return self.sources[resample, np.concatenate([categories + 1, categories])]

    def facts(self, resample: int, x: Array, y: Array) -> Facts:
        """List the facts that some rows of one resample state, given their fixed effects' design and responses."""
        k = len(self.origin)
        entries = self._entries(resample, y)
        is_finite = self._are_thresholds(entries)
        rows = np.tile(np.arange(len(y)), 2)[is_finite]
        thresholds = entries[is_finite] - _THRESHOLDS.start
        threshold_indicators = np.eye(k)[thresholds]
        design = np.hstack([-x[rows], threshold_indicators])
        sides = np.repeat([1.0, -1.0], len(y))[is_finite]
        return Facts(design, sides, rows)

    def with_lacking(self, resample: int, direction: Array, x: Array) -> Array:
        """Complete a direction in the coefficients, so that each threshold which is a copy moves with its source.

        One that copies an infinite entry moves further than any other threshold, and any row of the design `x`.
        """
        fixed = direction[: self.in_point.start]
        thresholds = direction[self.in_point]
        largest_moves = np.abs(x @ fixed).max() + np.abs(thresholds).max()
        beyond = largest_moves + 1  # A separating direction moves each separated row by at least 1.
        table = np.concatenate([[-beyond], thresholds, [beyond]])
        threshold_sources = self.sources[resample, _THRESHOLDS]
        return np.concatenate([fixed, table[threshold_sources]])

    def table(self, resamples: Indices, changes: Array, outside: float = OUTSIDE) -> Array:
        """Return these resamples' tables, given the changes in their thresholds. `outside` stands for infinity."""
        middle = self.origin.mean()
        table = np.empty((len(resamples), len(self.origin) + 2))
        table[:, _FIRST_ENTRY] = middle - outside
        table[:, _THRESHOLDS] = self.origin + changes
        table[:, _LAST_ENTRY] = middle + outside
        lacking = np.flatnonzero(self.lacking[resamples])
        if len(lacking) > 0:
            sources = self.sources[resamples[lacking]]
            table[lacking] = np.take_along_axis(table[lacking], sources, axis=1)
        return table

    def gradient(self, resamples: Indices, in_table: Array) -> Array:
        """Take gradients in these resamples' tables, which it overwrites, to gradients in their thresholds.

        A source gets the slopes of all its copies, and they get none.
        """
        lacking = np.flatnonzero(self.lacking[resamples])
        if len(lacking) > 0:
            sources = self.sources[resamples[lacking]]
            n_entries = in_table.shape[1]
            jacobians = np.eye(n_entries)[sources]  # Resamples x entries x sources: 1 where one copies the other.
            in_table[lacking] = np.sum(in_table[lacking, :, None] * jacobians, axis=1)
        return in_table[:, _THRESHOLDS]

    def settle(
        self, resamples: Indices, points: Array, values: Array, values_at: Callable[[Indices, Array], Array]
    ) -> Mask:
        """Write each copy's value or stand-in to the points where these resamples' searches stopped.

        Every way to settle a search has these arguments. But this one changes no likelihood, so it needs neither the
        `values` nor a way to others. It returns which searches may have stopped short on a plateau, which is none.
        """
        lacking = np.flatnonzero(self.lacking[resamples])
        table = self.table(resamples[lacking], points[lacking, self.in_point], outside=_STAND_IN)
        points[lacking, self.in_point] = table[:, _THRESHOLDS] - self.origin
        return np.zeros(len(resamples), dtype=bool)


def _count_categories(data: Scaled, responses: Array, groups: Indices, n_groups: int, n_categories: int) -> Indices:
    """Count the responses of rows with weight, as groups x categories. `groups` numbers each response's group."""
    cells = responses.astype(np.intp) + n_categories * groups
    counts = np.bincount(cells[:, data.weights > 0].ravel(), minlength=n_groups * n_categories)
    return counts.reshape(n_groups, n_categories)


class ThresholdLimits(Limits):
    """The limits of thresholds: two of them have met, or one is a stand-in. `origin` is kept centred on 0."""

    def __init__(self, origin: Array, layout: Layout) -> None:
        self.origin = origin - origin.mean()
        self.layout = layout
        self.coordinates = np.arange(layout.n_coordinates)[layout.in_point[FAMILY]]

    def reached(self, points: Array) -> Mask:
        """Tell which points have thresholds that touch or are out of order, or have a stand-in."""
        thresholds = self.origin + points[:, self.coordinates]
        touch = (np.diff(thresholds) < tol.TOUCHING).any(axis=1)
        has_stand_in = (np.abs(thresholds) > _LIMIT).any(axis=1)
        return np.asarray(touch | has_stand_in)

    def pulled_in(self, points: Array) -> Array:
        """In the points at a limit, put each stand-in back at its origin, and then sort and part the thresholds."""
        cells = np.ix_(np.flatnonzero(self.reached(points)), self.coordinates)
        thresholds = self.origin + points[cells]
        finite = np.where(np.abs(thresholds) > _LIMIT, self.origin, thresholds)
        parted = np.sort(finite) + _LEAST_GAP * np.arange(len(self.origin))
        points[cells] = parted - self.origin
        return points

    def in_doubt(self, centre: Array, guesses: Array) -> Mask:
        """Tell which guessed optima may stand for a limit, which are those that are at one."""
        return self.reached(guesses)

    def scattered(self) -> Array:
        """Give no further starts, since the data alone tells which limits a resample has."""
        return np.empty((0, self.layout.coefficients.size))

    def shown(self, coefficients: Array) -> Array:
        """For rows of the user's coefficients, give plus or minus infinity for each stand-in, and otherwise 0."""
        block = self.layout.coefficients
        changes = np.nan_to_num(coefficients - block.origin, posinf=0, neginf=0)
        to_thresholds = block.inverse_basis.T[:, self.coordinates]  # It gives their changes on the kernels' scale.
        thresholds = self.origin + combine(changes, to_thresholds)
        infinities = np.zeros_like(coefficients)
        infinities[:, self.coordinates] = np.where(np.abs(thresholds) > _LIMIT, np.copysign(np.inf, thresholds), 0)
        return infinities
