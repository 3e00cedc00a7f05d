"""Reading a separated resample's parameters: which of them stand in for infinity.

They are read from the parameters alone. A stand-in has rows whose predictors are far beyond anything that data could
give, along directions that leave every other row alone.
"""

import hashlib
from functools import cached_property

import numpy as np

from ...core import Array, dense, tolerances as tol
from ..curves import linear_predictor
from ..free_directions import infinite_signs, null_space
from ..mixed.infinities import Escaped, EscapeReader
from ..mixed.layout import Layout
from ..mixed.matrices import combine
from ..mixed.scaled import Scaled
from ..mixed.states import COVARIANCE

STAND_IN = 1e5
"""The least that it moves a separated row's predictor, in natural steps; and an infinite standard deviation's."""
# A row is far once it has moved this many. The gap is so wide that a row which was not drawn seldom falls short of it.
_FAR = 500.0
_APPROACH, _SIDESTEP = 50.0, 10.0  # How far the rows go on the nearer way to a limit; and the most that a detour adds.
_NO_SIGN = 0.02  # Beside an infinite standard deviation, a coefficient below this share of it could be any number.


def has_intercepts(data: Scaled) -> bool:
    """Whether there is one factor, whose first effect is the same in every row."""
    return len(data.factors) == 1 and np.ptp(first := data.factors[0].z[:, 0]) <= tol.NO_SPREAD * abs(first[0])


def infinite_psi(data: Scaled, layout: Layout) -> Array:
    """The entries of Psi that stand in for an infinite variance of those intercepts."""
    psi = np.zeros(layout.covariance.size)
    psi[0] = (STAND_IN / data.factors[0].z[0, 0]) ** 2
    return psi


class SeparationStandIns(EscapeReader):
    """`n_thresholds` is 0 unless the response is ordered. Its thresholds then run off with the fixed effects."""

    def __init__(self, data: Scaled, layout: Layout, n_thresholds: int = 0) -> None:
        self.data = data
        self.layout = layout
        self.n_thresholds = n_thresholds
        self.own = slice(data.x.shape[1] + n_thresholds)
        """Where those that can run off are among the coefficients."""
        self.places = layout.coefficient_places[self.own]
        self._by_changes: dict[bytes, Array] = {}
        self._by_sides: dict[bytes, Array] = {}

    @cached_property
    def _to_user(self) -> Array:
        return self.layout.coefficients.basis[self.own, self.own]

    @cached_property
    def _to_kernel(self) -> Array:
        return dense(np.linalg.inv(self._to_user))

    @cached_property
    def _step(self) -> float:
        return float(np.sqrt(np.mean(self.data.x**2))) if self.data.x.any() else 1.0

    @cached_property
    def _largest_moves(self) -> Array:
        """The most that each of the kernels' coefficients moves a row."""
        return np.append(np.abs(self.data.x).max(axis=0) / self._step, np.ones(self.n_thresholds))

    @cached_property
    def _rows(self) -> Array:
        """From the kernels' coefficients to each distinct predictor, or to each threshold less each predictor."""
        x = self.data.x[self.data.weights > 0] / self._step
        x = x[np.unique(x.round(12), axis=0, return_index=True)[1]]
        if not self.n_thresholds:
            return x
        thresholds = np.repeat(np.eye(self.n_thresholds), len(x), axis=0)
        return np.hstack([np.tile(-x, (self.n_thresholds, 1)), thresholds])

    @cached_property
    def _user_rows(self) -> Array:
        rows = self._rows @ self._to_kernel
        rows[np.abs(rows) < tol.CANCELLED * np.abs(rows).max(axis=0)] = 0
        return rows

    @cached_property
    def _least_infinite_variance(self) -> float:
        if self.n_thresholds or not has_intercepts(self.data):
            return np.inf
        return float(infinite_psi(self.data, self.layout)[0] * self.layout.covariance.basis[0, 0] ** 2 / 2)

    def shown(self, params: Array) -> Escaped:
        layout = self.layout
        changes = params[:, self.places] - layout.coefficients.origin[self.own]
        first_variance = layout.places(COVARIANCE)[:1]  # That of the intercepts, or none if there is no factor.
        pure = np.asarray((params[:, first_variance] > self._least_infinite_variance).any(axis=1))
        added = np.zeros_like(params)
        if not pure.any() and self._are_all_near(changes):
            return Escaped(pure, added)
        changes[np.isinf(changes).any(axis=1)] = 0
        reach = np.abs(combine(np.nan_to_num(changes), self._to_kernel.T)) @ self._largest_moves
        for row in np.flatnonzero((reach > _FAR) & ~pure):
            added[row, self.places] = self._infinities(changes[row])
        for row in np.flatnonzero(pure):
            added[row, self.places] = self._signs_beyond(changes[row], _NO_SIGN * STAND_IN, np.nan)
            added[row, first_variance] = np.inf
        return Escaped((added != 0).any(axis=1), added)

    def approaches(self, params: Array) -> tuple[Array, Array]:
        origin = self.layout.coefficients.origin[self.own]
        near, far = np.full((2, len(params), len(origin)), np.nan)
        for row, changes in enumerate(params[:, self.places] - origin):
            sides = self._sides(changes)
            gone = np.abs(sides) == 1
            if not gone.any():
                continue
            free = null_space(self._rows[sides == 0])
            point = self._to_kernel @ np.nan_to_num(changes)
            outwards = free @ (free.T @ point)
            step = outwards * _APPROACH / max(np.abs(self._rows[gone] @ outwards).min(), _APPROACH)
            detour = free @ np.random.default_rng(0).normal(size=free.shape[1])
            detour *= _SIDESTEP / max(np.abs(self._rows[gone] @ detour).max(), tol.TINY)
            near[row] = origin + self._to_user @ (point - outwards + step)
            far[row] = origin + self._to_user @ (point - outwards + 2 * step + detour)
        return near, far

    def _are_all_near(self, changes: Array) -> bool:
        """A quick proof that none of these resamples x `changes` takes any row far."""
        most_for_a_unit = (self._largest_moves @ np.abs(self._to_kernel)).sum()
        return bool(np.abs(changes).max(initial=0) * most_for_a_unit < _FAR)

    def _sides(self, changes: Array) -> Array:
        """1 or -1 for each of the rows that the user's `changes` take far, 0 for another, and NaN if it is unknown."""
        moves = linear_predictor(changes[None], self._user_rows)[0]
        return np.where(np.abs(moves) > _FAR, np.sign(moves), 0 * moves)

    def _signs_beyond(self, changes: Array, distance: float, otherwise: float) -> Array:
        """Infinite where a change is larger than the kernels' coefficients make it by moving this far."""
        beyond = np.abs(changes) > distance * np.linalg.norm(self._to_user, axis=1)
        return np.where(beyond, np.copysign(np.inf, changes), otherwise)

    def _infinities(self, changes: Array) -> Array:
        """As `infinite_signs`, from the changes in the user's coefficients."""
        if (key := changes.tobytes()) not in self._by_changes:
            sides = self._sides(changes)
            found = self._of_sides(sides)
            if np.isnan(sides).any():  # A level is absent, so the rows that ran off may be among the unknown.
                found = np.where(found == 0, self._signs_beyond(changes, _FAR, 0.0), found)
            self._by_changes[key] = found
        return self._by_changes[key]

    def _of_sides(self, sides: Array) -> Array:
        key = hashlib.sha256(np.nan_to_num(sides, nan=2).astype(np.int8).tobytes()).digest()
        if key not in self._by_sides:
            free = null_space(self._rows[sides == 0])
            far = np.abs(sides) == 1
            pulls = self._to_user @ free / np.linalg.norm(self._to_user, axis=1, keepdims=True)
            self._by_sides[key] = infinite_signs(sides[far, None] * self._rows[far] @ free, pulls)
        return self._by_sides[key]
