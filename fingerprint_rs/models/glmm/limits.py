"""Further predictors whose optimum is at infinity: a negative binomial that is Poisson, a group with no extra zeros.

A search slows down on the way there. So once it stops, rows whose predictor is far out are moved on to a *stand-in*,
where the likelihood is its limit to every digit, along a direction that leaves the other rows alone. If that is no
worse, it is the optimum. The engine works with stand-ins, and users see what they stand for.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ..curves import linear_predictor
from ..free_directions import infinite_signs
from ..mixed.infinities import Limits
from ..mixed.layout import Layout
from ..mixed.matrices import combine
from ..mixed.scaled import Scaled
from .further import Further

# Beyond a predictor's ordinary range: where a search starts; where a limit is tried, in turn; and the stand-in.
_START, _TRIED, _STAND_IN = 2.0, (15.0, 9.0, 5.0, 3.0), 36.0
_LIMIT = 25.0  # A row beyond this is at its limit.
# A precision loses digits as it grows, so all those distances are shorter by a factor: for a few rows, and for all.
_NEARER, _ALL_NEARER = 1.75, 2.5
_TIGHT = 6.0  # From this far out, a search fits the variances before it moves a dispersion.
_FEW_ROWS = 2.5  # That are not 0, for each effect. In simulations, a second mode became rare from 2 on.
_PLATEAU = 0.01  # In log-likelihood. With a limit this little worse, a search may have stopped for want of slope.
_BOLD = 0.75  # Newton's step in a logarithm points to the limit once it is 1.
_MOST_CELLS, _MOST_SCATTERED = 2**20, 16


@dataclass(frozen=True)
class _Predictor:
    own: Indices
    """Where its coefficients are among all the model's."""
    rows: Array
    """The distinct rows of its design, on the kernels' scale."""
    counts: Any
    """Which of them each cluster has, as a sparse matrix. None if there is only one."""
    ordinary: float
    """Half the width of its ordinary range, in whose middle the baseline is."""
    nearer: float = 1.0
    """Above 1 for a log precision, which has no ordinary range. `rows` have this factor."""
    relative: bool = False
    """A row is far out if it is far above the least."""

    def values(self, coefficients: Array) -> Array:
        values = combine(coefficients, self.rows.T)
        return values - values.min(axis=1, keepdims=True) if self.relative else values

    def far(self, coefficients: Array, distance: float) -> Iterator[tuple[Indices, np.ndarray]]:
        """In parts: those rows of coefficients that take some of `rows` this far; and the side of each, or 0."""
        reach, size = self.ordinary + distance, max(_MOST_CELLS // len(self.rows), 1)
        which = np.flatnonzero(np.abs(coefficients) @ np.abs(self.rows).max(axis=0) > reach / (1 + self.relative))
        for some in (which[first : first + size] for first in range(0, len(which), size)):
            values = self.values(coefficients[some])
            sides = (values > reach).astype(np.int8) - (values < -reach)
            if (far := sides.any(axis=1)).any():
                yield some[far], sides[far]

    def shifted(self, coefficients: Array, change: float) -> Array:
        """With this change in each of `rows`, or as nearly as can be."""
        coefficients = coefficients.copy()
        coefficients[self.own] += np.linalg.lstsq(self.rows, np.full(len(self.rows), change), rcond=None)[0]
        return coefficients

    def present(self, weights: Array) -> Mask:
        """Resamples x `rows`."""
        return np.ones((len(weights), 1), dtype=bool) if self.counts is None else (self.counts @ weights.T).T > 0

    def free(self, held: Mask) -> Array:
        """For each choice of `rows`: orthonormal columns, or ones of 0, that span the moves which leave those alone."""
        codes = pd.factorize(np.array([row.tobytes() for row in held], dtype=object))[0]  # Most choices are alike.
        kinds = held[np.unique(codes, return_index=True)[1]]
        values, vectors = np.linalg.eigh((kinds[:, None, :] * self.rows.T) @ self.rows)
        return np.asarray(vectors * (values <= tol.NO_SPREAD * len(self.rows))[:, None, :])[codes]

    def stand_ins(self, coefficients: Array, sides: np.ndarray, present: Mask) -> tuple[Mask, Array]:
        """Which have one, and those. They have none if the other rows hold the far ones, or those are there already."""
        free = self.free(present & (sides == 0))
        directions = np.einsum("rij,rj->ri", free, np.einsum("rij,ri->rj", free, coefficients))
        moves, values = combine(directions, self.rows.T), self.values(coefficients)
        moved = np.abs(moves) > tol.FINE_STEP
        left = np.where(moved, self.ordinary + _STAND_IN - np.sign(moves) * values, 0)
        outwards = (moved & present).any(axis=1) & ((np.sign(moves) == sides) | ~(moved & present)).all(axis=1)
        due = outwards & (left.max(axis=1) > (_STAND_IN - _LIMIT) / 2)
        lengths = np.max(left / np.where(moved, np.abs(moves), 1), axis=1, keepdims=True)
        return due, (coefficients + lengths * directions)[due]

    def infinities(self, sides: np.ndarray, known: Mask, to_user: Array) -> Array:
        """For each of the user's coefficients: 0 if it is finite, infinite if every way to the limit takes it there."""
        free = self.free((known & (sides == 0))[None])[0]
        outwards = (sides[:, None] * self.rows @ free)[known & (sides != 0)]
        return infinite_signs(outwards, to_user @ free / np.linalg.norm(to_user, axis=1, keepdims=True))


class PredictorLimits(Limits):
    def __init__(self, further: Further, data: Scaled, layout: Layout) -> None:
        self.layout, self.predictors, p = layout, list[_Predictor](), data.x.shape[1]
        for role, name in enumerate(further.family.parameters[1:]):
            # Random effects can fit all the rows of a precision exactly, and it may then be best infinite. That takes a
            # formula which singles out a few, or an effect for every row.
            own, precision = np.flatnonzero(further.roles == role), name not in (further.family.limits or ())
            if (relative := precision and not further.saturated) and len(own) == 1:
                continue
            rows, counts = data.others[:1, own], None
            if further.varying[role]:
                from scipy import sparse

                rows, codes = np.unique(data.others[:, own].round(12), axis=0, return_inverse=True)
                counts = sparse.csr_array((data.weights, (codes.ravel(), data.clusters)), (len(rows), data.n_clusters))
            if precision:
                nearer = _NEARER if relative else _ALL_NEARER
                rows = further.family.dispersion_gain * nearer * rows
                self.predictors.append(_Predictor(p + own, rows, counts, 0, nearer, relative))
            else:
                ordinary = max(float(np.mean(rows @ further.origin[own])), 0)
                self.predictors.append(_Predictor(p + own, rows, counts, ordinary))
        self.coordinates = np.concatenate([np.empty(0, np.intp), *(each.own for each in self.predictors)])
        effects = max((each.n_levels * each.z.shape[1] for each in data.factors), default=0)
        few_rows = int(np.count_nonzero(data.y * data.weights)) < _FEW_ROWS * effects and not further.family.continuous
        self.vies_with_a_variance = (further.saturated or few_rows) and "log_dispersion" in further.family.parameters
        self._tighter = further.family.tighter
        self._inflated = "zi" in further.family.parameters
        # A search that follows a precision to its last digits goes on into rounding error.
        self.are_likely = self._inflated or any(each.nearer > 1 for each in self.predictors)
        self._shown: dict[tuple[int, bytes], Array] = {}

    def reached(self, points: Array) -> Mask:
        found = np.zeros(len(points), dtype=bool)
        for each in self.predictors:
            for which, sides in each.far(points[:, each.own], _LIMIT):
                found[which] |= each.free(sides == 0).any(axis=(1, 2))
        return found

    def pulled_in(self, points: Array) -> Array:
        for each in self.predictors:
            for which, sides in each.far(points[:, each.own], _LIMIT):
                free, values = each.free(sides == 0), each.values(points[np.ix_(which, each.own)])
                reach = each.ordinary + _START
                fits = np.linalg.pinv(
                    free.transpose(0, 2, 1) @ (each.rows.T @ each.rows) @ free, tol.CANCELLED, hermitian=True
                )
                pulls = combine(np.clip(values, -reach, reach) - values, each.rows)
                points[np.ix_(which, each.own)] += np.einsum("rij,rj->ri", free @ fits @ free.transpose(0, 2, 1), pulls)
        return points

    def in_doubt(self, centre: Array, guesses: Array) -> Mask:
        found = np.zeros(len(guesses), dtype=bool)
        for each in self.predictors:
            for which, _ in each.far((guesses - centre)[:, each.own], _BOLD * each.nearer - each.ordinary):
                found[which] = True
        return found

    def are_same(self, points: Array, others: Array) -> Mask:
        found = np.ones(len(points), dtype=bool)
        for each in self.predictors:
            sides = np.zeros((2, len(points), len(each.rows)), np.int8)
            for own, given in zip(sides, (points, others), strict=True):
                for which, far in each.far(given[:, each.own], _LIMIT):
                    own[which] = far
            found &= np.equal(*sides).all(axis=1)
        return found

    def with_large_variances(self, coefficients: Array, has_modes: bool) -> Array:
        """From few extra zeros, a search finds the modes in which only a group or two has any. From little dispersion,
        it finds those in which the effects of small clusters take its place.
        """
        if has_modes and self._inflated and len(self.predictors[-1].own) > 1:
            coefficients = self.predictors[-1].shifted(coefficients, -_START)
        if self.vies_with_a_variance:
            dispersion = self.predictors[0]
            coefficients = dispersion.shifted(
                coefficients, self._tighter * (dispersion.ordinary + _TIGHT * dispersion.nearer)
            )
        return coefficients

    def scattered(self) -> Array:
        """A group's zeros may be put down to a low mean or to one of these predictors, so there are many modes."""
        own = [j for each in self.predictors if len(each.own) > 1 and each.nearer == 1 for j in each.own]
        found = np.zeros((min(2 * len(own), _MOST_SCATTERED), self.layout.coefficients.size))
        found[:, own] = np.random.RandomState(0).normal(size=(len(found), len(own)))  # Its numbers never change.
        return found

    def settle(
        self, weights: Array, rows: Indices, points: Array, values: Array, values_at: Callable[[Indices, Array], Array]
    ) -> Mask:
        """Given a batch's weights, its `Settle`."""
        doubtful = np.zeros(len(rows), dtype=bool)
        for each in self.predictors:
            tried = np.zeros(len(rows), np.intp)  # How many rows were far at the last trial.
            for distance in _TRIED:
                for which, sides in each.far(points[:, each.own], distance):
                    new, tried[which] = np.abs(sides).sum(axis=1) != tried[which], np.abs(sides).sum(axis=1)
                    which, present = which[new], each.present(weights[rows[which[new]] % len(weights)])
                    due, stand_ins = each.stand_ins(points[np.ix_(which, each.own)], sides[new], present)
                    if len(which := which[due]):
                        trials = points[which]
                        trials[:, each.own] = stand_ins
                        rises = values_at(which, trials) - values[which]
                        taken = rises < tol.INNER_ERROR
                        doubtful[which[~taken & (rises < _PLATEAU)]] = True
                        points[which[taken]], values[which[taken]] = trials[taken], (values[which] + rises)[taken]
        return doubtful

    def shown(self, coefficients: Array) -> Array:
        layout, found = self.layout, np.zeros_like(coefficients)
        for number, each in enumerate(self.predictors):
            to_user, changes = (
                layout.coefficients.basis[np.ix_(each.own, each.own)],
                (coefficients - layout.coefficients.origin)[:, each.own],
            )
            changes[np.isinf(changes).any(axis=1)] = 0
            inverse, missing = dense(np.linalg.inv(to_user)), np.isnan(changes)
            parts = each.far(combine(np.nan_to_num(changes), inverse.T), _LIMIT)
            for row, sides in (pair for part in parts for pair in zip(*part, strict=True)):
                if (key := (number, sides.tobytes() + missing[row].tobytes())) not in self._shown:
                    design = each.rows @ inverse
                    design[np.abs(design) < tol.CANCELLED * np.abs(design).max(axis=0)] = 0
                    known = ~np.isnan(linear_predictor(changes[[row]], design)[0])
                    self._shown[key] = each.infinities(sides, known, to_user)
                found[row, each.own] = self._shown[key]
        return found
