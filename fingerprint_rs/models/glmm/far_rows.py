"""The geometry of one further predictor that may be best at infinity: which of its rows are far out, and how they move.

A *further* predictor is one of a family's beyond the mean, such as a dispersion or a zero-inflation. Its coefficients
are on the kernels' scale, where 0 is the *baseline*, the fit without random effects. Here a *row* is a distinct row of
its design. Distances are measured from the ends of the predictor's *ordinary range*, which is centred on the baseline.
A row's *side* is 1 if it is more than some distance above that range, -1 if it is so far below, and otherwise 0.

A row that is best at infinity is held at a *stand-in*, where the likelihood is its limit to every digit.

A *log precision* is the predictor of a continuous family's dispersion, signed so that it grows as the variance falls.
It runs off where some rows are fitted exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core import Array, Indices, Mask, tolerances as tol
from ..free_directions import infinite_signs
from ..mixed.matrices import combine

Sides = NDArray[np.int8]

AT_LIMIT = 25.0
"""A row beyond this distance is at its limit."""
_STAND_IN = 36.0  # The least distance to which a stand-in takes its rows.
_WORTH_MOVING = (_STAND_IN - AT_LIMIT) / 2  # Rows that all have less than this still to go are left where they are.
_MOST_CELLS = 2**20  # The most entries of resamples x rows that are computed at a time, which bounds the memory.


class FarBlock(NamedTuple):
    """Some resamples, each of which has a row that is far out."""

    resamples: Indices
    sides: Sides
    """The side of each row, as those resamples x rows."""


class Moved(NamedTuple):
    """The result of moving some resamples' far rows on to a stand-in."""

    has_move: Mask
    """Whether each resample has such a move."""
    coefficients: Array
    """The new coefficients of those that have."""


@dataclass(frozen=True)
class LimitedPredictor:
    """A further predictor whose rows may run off to infinity."""

    places: Indices
    """Where its coefficients are among all the model's."""
    rows: Array
    """The distinct rows of its design, times the `magnification`."""
    cluster_weights: Any
    """Each cluster's weight of each row, as a sparse matrix of rows x clusters. It is None for a constant predictor."""
    ordinary: float
    """Half the width of its ordinary range. A log precision has no such range."""
    is_precision: bool = False
    """Whether the predictor is a log precision."""
    magnification: float = 1.0
    """The factor by which its distances are shortened. That is needed by a log precision, which loses digits."""
    relative: bool = False
    """Whether a row's distance is measured from the least of the rows, and not from the baseline."""

    def values(self, coefficients: Array) -> Array:
        """Return the predictor as resamples x rows, given resamples x its coefficients."""
        values = combine(coefficients, self.rows.T)
        if self.relative:
            return values - values.min(axis=1, keepdims=True)
        return values

    def far(self, coefficients: Array, distance: float) -> Iterator[FarBlock]:
        """Find the resamples whose coefficients take some row beyond this distance.

        It yields them a block at a time: their numbers, and their sides as resamples x rows.
        """
        boundary = self.ordinary + distance
        size_bounds = np.abs(coefficients) @ np.abs(self.rows).max(axis=0)  # They are quick, and clear most resamples.
        if self.relative:  # A value is then the difference of two.
            size_bounds *= 2
        candidates = np.flatnonzero(size_bounds > boundary)
        block_size = max(_MOST_CELLS // len(self.rows), 1)
        for first in range(0, len(candidates), block_size):
            resamples = candidates[first : first + block_size]
            values = self.values(coefficients[resamples])
            sides = np.zeros(values.shape, np.int8)
            sides[values > boundary] = 1
            sides[values < -boundary] = -1
            has_far_row = sides.any(axis=1)
            if has_far_row.any():
                yield FarBlock(resamples[has_far_row], sides[has_far_row])

    def limit_sides(self, points: Array) -> Sides:
        """Return the side of each row that is at its limit, as points x rows. A point has all the coefficients."""
        sides = np.zeros((len(points), len(self.rows)), np.int8)
        for resamples, far_sides in self.far(points[:, self.places], AT_LIMIT):
            sides[resamples] = far_sides
        return sides

    def shifted(self, all_coefficients: Array, change: float) -> Array:
        """Return a copy of all the model's coefficients, with each row changed by this much, or as near as can be."""
        shift, *_ = np.linalg.lstsq(self.rows, np.full(len(self.rows), change), rcond=None)
        shifted = all_coefficients.copy()
        shifted[self.places] += shift
        return shifted

    def present(self, weights: Array) -> Mask:
        """Take resamples x the clusters' weights to resamples x rows: whether the resample has that row."""
        if self.cluster_weights is None:
            return np.ones((len(weights), 1), dtype=bool)
        return np.asarray((self.cluster_weights @ weights.T).T > 0)

    def free(self, held: Mask) -> Array:
        """Find the directions that leave the `held` rows alone. `held` is resamples x rows.

        The result has a square matrix for each resample. Its columns span those directions, and are orthonormal or 0.
        """
        # Most resamples hold the same rows, so each distinct choice is solved once.
        keys = np.array([choice.tobytes() for choice in held], dtype=object)
        choice_of_resample, _ = pd.factorize(keys)
        _, first_resamples = np.unique(choice_of_resample, return_index=True)
        choices = held[first_resamples]
        # For each choice, the free directions are the null space of X'X, where X has the held rows.
        held_columns = np.where(choices[:, None, :], self.rows.T, 0.0)
        held_products = held_columns @ self.rows
        eigenvalues, eigenvectors = np.linalg.eigh(held_products)
        is_free = eigenvalues <= tol.NO_SPREAD * len(self.rows)
        return np.where(is_free[:, None, :], eigenvectors, 0)[choice_of_resample]

    def stand_ins(self, coefficients: Array, sides: Sides, present: Mask) -> Moved:
        """Move each resample's far rows on to a stand-in, along a direction that leaves its other rows alone.

        That direction is the part of its coefficients which moves none of the other rows that are `present` in it.

        It returns which resamples have such a move, and the coefficients of those. There is none if the other rows hold
        the far ones, if some far row would move inwards, or if they are all about there already.
        """
        free = self.free(present & (sides == 0))
        along_free = np.einsum("rij,ri->rj", free, coefficients)
        directions = np.einsum("rij,rj->ri", free, along_free)
        moves = combine(directions, self.rows.T)
        is_moved = np.abs(moves) > tol.FINE_STEP
        gone_so_far = np.sign(moves) * self.values(coefficients)
        still_to_go = np.where(is_moved, self.ordinary + _STAND_IN - gone_so_far, 0)

        matters = is_moved & present
        goes_astray = matters & (np.sign(moves) != sides)
        goes_outwards = matters.any(axis=1) & ~goes_astray.any(axis=1)
        is_short_of_it = still_to_go.max(axis=1) > _WORTH_MOVING
        has_move = goes_outwards & is_short_of_it

        # The step is as long as the row that needs the longest asks for.
        lengths_by_row = np.divide(still_to_go, np.abs(moves), out=np.zeros_like(moves), where=is_moved)
        lengths = lengths_by_row.max(axis=1, keepdims=True)
        moved = coefficients + lengths * directions
        return Moved(has_move, moved[has_move])

    def pull_within(self, coefficients: Array, sides: Sides, distance: float) -> Array:
        """Return the change in each resample's coefficients that brings its far rows back to this distance.

        It is fitted by least squares, among the directions that leave the other rows alone.
        """
        free = self.free(sides == 0)
        free_transposed = free.transpose(0, 2, 1)
        normal_matrices = free_transposed @ (self.rows.T @ self.rows) @ free
        inverses = np.linalg.pinv(normal_matrices, tol.CANCELLED, hermitian=True)
        values = self.values(coefficients)
        boundary = self.ordinary + distance
        wanted_moves = np.clip(values, -boundary, boundary) - values
        right_sides = combine(wanted_moves, self.rows)
        solvers = free @ inverses @ free_transposed
        return np.asarray(np.einsum("rij,rj->ri", solvers, right_sides))

    def infinities(self, sides: Sides, known: Mask, to_user: Array) -> Array:
        """Tell what becomes of each of the user's coefficients, when one resample's `known` rows go to these sides.

        The result is 0 for one that stays finite, infinite for one that every way to the limit takes there, and NaN for
        one that could be any number. `to_user` takes the kernels' coefficients to the user's.
        """
        held = known & (sides == 0)
        (free,) = self.free(held[None])
        # For each free direction: how far it moves each row to its side, and its relative pull on each coefficient.
        outwards = (sides[:, None] * self.rows) @ free
        pulls = to_user @ free / np.linalg.norm(to_user, axis=1, keepdims=True)
        return infinite_signs(outwards[known & (sides != 0)], pulls)
