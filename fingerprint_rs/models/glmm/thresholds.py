"""The thresholds of an ordered response, in resamples that lack some of its categories.

The two thresholds about an empty category are best where they meet, and one beyond the last response is best at
infinity. Such a fit is singular. A large number stands in for infinity, as in `limits`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ...engine.outcomes import Failed, all_ok
from ...families.base import trace
from ...families.binomial import Binomial
from ...optimise import newton
from ...optimise.row_sums import RowSum, newton_kernel
from ..mixed.infinities import Limits
from ..mixed.layout import Layout
from ..mixed.matrices import combine
from ..mixed.scaled import Scaled
from ..mixed.states import FAMILY
from .cones import may_be_separated, screening_rules
from .separation import SEPARATED, Screened

ONE_CATEGORY = Failed("every response is in one category")
_STAND_IN, _LIMIT = 300.0, 150.0  # From the mean of the baseline's thresholds.
_OUTSIDE = 1e15  # The thresholds outside the first and the last category. No row's predictor comes near them.
_LEAST_GAP = 0.05  # Where a search starts, if the thresholds that it was given are out of order.


@dataclass(frozen=True)
class Categories:
    """Those of a batch."""

    origin: Array
    own: slice
    """Where the thresholds are in a point."""
    lacking: Mask
    sources: Indices
    """For each resample and entry of `table`, the entry that it copies."""

    @classmethod
    def of(cls, origin: Array, data: Scaled, weights: Array, responses: Array) -> "Categories":
        k, n = len(origin) + 1, max(len(responses), data.n_clusters * (len(responses) == 1))
        owners = data.clusters if len(responses) == 1 else np.arange(len(responses))[:, None]
        cells = (responses.astype(np.intp) + k * owners)[:, data.weights > 0]
        counts = np.bincount(cells.ravel(), minlength=k * n).reshape(n, k)
        present, p = (weights @ counts if len(responses) == 1 else counts) > 0, data.x.shape[1]
        below = np.maximum.accumulate(present * np.arange(1, k + 1), axis=1)
        sources = np.pad(np.where(below == below[:, -1:], k, below), ((0, 0), (1, 0)))
        return cls(origin, slice(p, p + k - 1), np.asarray(~present.all(axis=1)), sources)

    def screen(self, data: Scaled, weights: Array, responses: Array) -> Screened:
        """As `Screen`, with the kernels' fixed effects.

        A row is below one threshold and above another. The optimum is finite just when that of a logistic regression of
        those two facts is.
        """
        (n, p), k = data.x.shape, len(self.origin)
        faults, ends, facts = all_ok(len(self.lacking)), np.zeros((len(self.lacking), p)), np.repeat([[1.0, 0.0]], n, 1)
        columns, prior, basis = np.zeros((p + k + 2, 2 * n)), np.tile(data.weights, 2), np.eye(p + k)
        columns[2 : 2 + p], rows = -np.tile(data.x.T, 2), np.arange(2 * n)
        places, units = np.concatenate([[0], 2 + p + np.arange(k), [1]]), np.tile(data.clusters, 2).astype(np.intp)
        sums = RowSum(
            newton_kernel(trace(Binomial())),
            columns[2:],
            np.zeros(p + k, np.intp),
            np.ones(1),
            0 * prior,
            prior.copy(),
            units,
        )
        rules, alike = screening_rules(p + k, 1.0), ~self.lacking & (len(responses) == 1)
        for some in filter(len, [np.flatnonzero(alike), *np.flatnonzero(~alike)[:, None]]):
            y = responses[some[0] % len(responses)].astype(np.intp)
            own = places[self.sources[some[0], np.concatenate([y + 1, y])]]
            columns[own, rows], sums.prior[:] = 1, prior * (own > 1)
            found, outcomes = newton.minimise(
                sums, facts, weights[some % len(weights)], np.zeros((len(some), p + k)), basis, rules
            )
            columns[own, rows] = 0
            ends[some] = found[:, :p]
            faults[some[may_be_separated(found, outcomes)]] = SEPARATED
        faults[np.isin(self.sources, (0, k + 1)).all(axis=1)] = ONE_CATEGORY
        return Screened(faults, ends)

    def facts(self, row: int, x: Array, y: Array) -> tuple[Array, Array, Indices]:
        """For some rows of one resample: the design and the sides of those facts, and the row that each is about."""
        k, y = len(self.origin), y.astype(np.intp)
        entries = self.sources[row, np.concatenate([y + 1, y])]
        finite = (entries > 0) & (entries <= k)
        owners = np.tile(np.arange(len(y)), 2)[finite]
        design = np.hstack([-x[owners], np.eye(k)[entries[finite] - 1]])
        return design, np.repeat([1.0, -1.0], len(y))[finite], owners

    def with_lacking(self, row: int, direction: Array, x: Array) -> Array:
        """One resample's direction, with the thresholds that it lacks kept to their copies or beyond every row."""
        beyond = np.abs(x @ direction[: self.own.start]).max() + np.abs(direction[self.own]).max() + 1
        table = np.concatenate([[-beyond], direction[self.own], [beyond]])
        return np.concatenate([direction[: self.own.start], table[self.sources[row, 1:-1]]])

    def table(self, rows: Indices, changes: Array, outside: float = _OUTSIDE) -> Array:
        """The thresholds of these resamples, between those at infinity."""
        table, middle = np.empty((len(rows), len(self.origin) + 2)), self.origin.mean()
        table[:, 0], table[:, 1:-1], table[:, -1] = middle - outside, self.origin + changes, middle + outside
        if len(lacking := np.flatnonzero(self.lacking[rows])):
            table[lacking] = np.take_along_axis(table[lacking], self.sources[rows[lacking]], 1)
        return table

    def gradient(self, rows: Indices, in_table: Array) -> Array:
        if len(lacking := np.flatnonzero(self.lacking[rows])):
            copies = self.sources[rows[lacking], :, None] == np.arange(in_table.shape[1])
            in_table[lacking] = np.sum(in_table[lacking, :, None] * copies, axis=1)
        return in_table[:, 1:-1]

    def settle(self, rows: Indices, points: Array, values: Array, values_at: Callable[[Indices, Array], Array]) -> Mask:
        lacking = np.flatnonzero(self.lacking[rows])
        table = self.table(rows[lacking], points[lacking, self.own], _STAND_IN)
        points[lacking, self.own] = table[:, 1:-1] - self.origin
        return np.zeros(len(rows), dtype=bool)


class ThresholdLimits(Limits):
    def __init__(self, origin: Array, layout: Layout) -> None:
        self.origin, self.layout = origin - origin.mean(), layout
        self.coordinates = np.arange(layout.n_coordinates)[layout.in_point[FAMILY]]

    def reached(self, points: Array) -> Mask:
        thresholds = self.origin + points[:, self.coordinates]
        return np.asarray((np.diff(thresholds) < tol.TOUCHING).any(axis=1) | (np.abs(thresholds) > _LIMIT).any(axis=1))

    def pulled_in(self, points: Array) -> Array:
        rows = np.flatnonzero(self.reached(points))
        thresholds = self.origin + points[np.ix_(rows, self.coordinates)]
        thresholds = np.sort(np.where(np.abs(thresholds) > _LIMIT, self.origin, thresholds))
        points[np.ix_(rows, self.coordinates)] = thresholds + _LEAST_GAP * np.arange(len(self.origin)) - self.origin
        return points

    def in_doubt(self, centre: Array, guesses: Array) -> Mask:
        return self.reached(guesses)

    def scattered(self) -> Array:
        return np.empty((0, self.layout.coefficients.size))

    def shown(self, coefficients: Array) -> Array:
        changes = np.nan_to_num(coefficients - self.layout.coefficients.origin, posinf=0, neginf=0)
        thresholds = self.origin + combine(changes, self.layout.coefficients.inverse_basis.T[:, self.coordinates])
        found = np.zeros_like(coefficients)
        found[:, self.coordinates] = np.where(np.abs(thresholds) > _LIMIT, np.copysign(np.inf, thresholds), 0)
        return found
