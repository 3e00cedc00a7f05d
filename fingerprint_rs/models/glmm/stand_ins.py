"""Reading a separated resample's parameters: which of them stand in for infinity.

A resample is *separated* if its fixed effects can fit some rows perfectly, and *pure* if no cluster has both outcomes.
Its optimum is then at infinity, and the engine holds large numbers for it, the *stand-ins*. Users see what they stand
for: plus or minus infinity, or NaN for a coefficient that could be any number.

That is read from the parameters alone, by their *changes* from the fit without random effects. A stand-in takes some
rows' predictors *far*, beyond anything that data could give, along directions that leave every other row alone. A row's
*side* is 1 if it has gone far up, -1 if far down, 0 if neither, and NaN if that rests on a coefficient which is NaN.
Distances are in *natural steps* of the predictor, which `_natural_step` defines. The *kernels'*
coefficients are for orthogonal columns, and the *user's* are those that are reported.
"""

import hashlib
from functools import cached_property

import numpy as np

from ...core import Array, Mask, dense, tolerances as tol
from ..curves import linear_predictor
from ..free_directions import infinite_signs, null_space
from ..mixed.infinities import Escaped, EscapeReader
from ..mixed.layout import Layout
from ..mixed.matrices import combine
from ..mixed.scaled import Scaled
from ..mixed.states import COVARIANCE

STAND_IN = 1e5
"""The large number held for infinity: the least move of a separated row, or a pure resample's standard deviation."""
# A row is far once it has moved this much. The gap is so wide that a row which was not drawn seldom falls short of it.
_FAR = 500.0
_APPROACH = 50.0  # The distance that the far rows go on the nearer of the two ways to a limit.
_SIDESTEP = 10.0  # The most that a detour adds to a row, on the farther of those ways.
_DETOUR_SEED = 0  # A detour's direction is arbitrary, but the same in every run.
_NO_SIGN = 0.02  # Beside an infinite standard deviation, a coefficient below this share of it could be any number.
_DECIMALS = 12  # Rows of a design count as the same if they agree to this many decimals.
_UNKNOWN_SIDE = 2  # The code for a side of NaN, in the integers from which the key of a cache is made.
_INTERCEPT = 0  # The intercept's place among a factor's effects, and its variance's among their covariance's entries.


def has_intercepts(data: Scaled) -> bool:
    """Tell whether there is one grouping factor, whose first effect is the same in every row."""
    if len(data.factors) != 1:
        return False
    (factor,) = data.factors
    first_effect = factor.z[:, _INTERCEPT]
    return bool(np.ptp(first_effect) <= tol.NO_SPREAD * abs(first_effect[0]))


def place_of_variance(layout: Layout) -> int:
    """Return the place of the intercepts' variance among the user's parameters, in a model that `has_intercepts`."""
    return int(layout.places(COVARIANCE)[_INTERCEPT])


def infinite_psi(data: Scaled, layout: Layout) -> Array:
    """Return the entries of the random effects' covariance Psi that stand in for an infinite variance of intercepts."""
    (factor,) = data.factors
    intercept_column = factor.z[0, _INTERCEPT]  # It is this same number in every row.
    psi = np.zeros(layout.covariance.size)
    psi[_INTERCEPT] = (STAND_IN / intercept_column) ** 2
    return psi


class SeparationStandIns(EscapeReader):
    """A reader that tells what the parameters of a model's resamples stand for.

    `n_thresholds` is 0 unless the response is ordered. Its thresholds then run off with the fixed effects.
    """

    def __init__(self, data: Scaled, layout: Layout, n_thresholds: int = 0) -> None:
        self.data = data
        self.layout = layout
        self.n_thresholds = n_thresholds
        can_run_off = slice(0, data.x.shape[1] + n_thresholds)  # These coefficients come before any others.
        self.places = layout.coefficient_places[can_run_off]
        self._origin = layout.coefficients.origin[can_run_off]
        self._to_user = layout.coefficients.basis[can_run_off, can_run_off]
        self._infinities_by_changes: dict[bytes, Array] = {}
        self._infinities_by_sides: dict[bytes, Array] = {}

    @cached_property
    def _to_kernel(self) -> Array:
        """The matrix that takes changes in the user's coefficients to the kernels' coefficients."""
        return dense(np.linalg.inv(self._to_user))

    @cached_property
    def _natural_step(self) -> float:
        """A natural change in the predictor, which is the root mean square of the kernels' design.

        It is 1 if there are no fixed effects to measure. It is 1 for an ordered response too, whose predictor is
        subtracted from thresholds, and so must stay on their scale.
        """
        if self.n_thresholds > 0 or not self.data.x.any():
            return 1.0
        return float(np.sqrt(np.mean(self.data.x**2)))

    @cached_property
    def _largest_moves(self) -> Array:
        """The most that a change of 1 in each of the kernels' coefficients moves a row."""
        of_fixed_effects = np.abs(self.data.x).max(axis=0) / self._natural_step
        return np.append(of_fixed_effects, np.ones(self.n_thresholds))

    @cached_property
    def _rows(self) -> Array:
        """The matrix from the kernels' coefficients to the predictor of each distinct row of the design.

        For an ordered response it gives each threshold less each of those predictors, one threshold after another.
        """
        x = self.data.x[self.data.weights > 0] / self._natural_step
        _, distinct = np.unique(x.round(_DECIMALS), axis=0, return_index=True)
        x = x[distinct]
        if self.n_thresholds == 0:
            return x
        thresholds = np.repeat(np.eye(self.n_thresholds), len(x), axis=0)
        return np.hstack([np.tile(-x, (self.n_thresholds, 1)), thresholds])

    @cached_property
    def _user_rows(self) -> Array:
        """The matrix from the user's changes to the same rows. Its zeros are exact, so that a NaN does not spread."""
        rows = self._rows @ self._to_kernel
        is_rounding_error = np.abs(rows) < tol.CANCELLED * np.abs(rows).max(axis=0)
        rows[is_rounding_error] = 0
        return rows

    @cached_property
    def _can_be_pure(self) -> bool:
        """Whether a variance can be infinite, which takes random intercepts and a response that is not ordered."""
        return self.n_thresholds == 0 and has_intercepts(self.data)

    @cached_property
    def _least_infinite_variance(self) -> float:
        """The user's variance of the intercepts is taken for a stand-in above this, which is half the stand-in."""
        on_kernels_scale = infinite_psi(self.data, self.layout)[_INTERCEPT]
        stand_in = on_kernels_scale * self.layout.covariance.basis[_INTERCEPT, _INTERCEPT] ** 2
        return float(stand_in / 2)

    def shown(self, params: Array) -> Escaped:
        """Read resamples x the user's parameters. Return which resamples have run off, and what each number stands for.

        That is 0 for a finite parameter, and else an infinity or NaN.
        """
        changes = params[:, self.places] - self._origin
        pure = self._are_pure(params)
        infinities = np.zeros_like(params)
        if not pure.any() and self._are_all_near(changes):
            return Escaped(rows=np.zeros(len(params), dtype=bool), infinities=infinities)

        is_shown_already = np.isinf(changes).any(axis=1)  # Such a resample's coefficients stand for themselves.
        changes[is_shown_already] = 0
        coefficients = combine(np.nan_to_num(changes), self._to_kernel.T)
        may_be_far = np.abs(coefficients) @ self._largest_moves > _FAR
        for resample in np.flatnonzero(may_be_far & ~pure):
            infinities[resample, self.places] = self._infinities(changes[resample])
        for resample in np.flatnonzero(pure & ~is_shown_already):
            has_sign = self._are_beyond(changes[resample], _NO_SIGN * STAND_IN)
            infinities[resample, self.places] = np.where(has_sign, np.copysign(np.inf, changes[resample]), np.nan)
        if pure.any():
            infinities[pure, place_of_variance(self.layout)] = np.inf
        have_run_off = np.asarray(~np.isfinite(infinities).all(axis=1))
        return Escaped(have_run_off, infinities)

    def approaches(self, params: Array) -> tuple[Array, Array]:
        """Give two finite values of each resample's coefficients on the way to its limit, or NaN if no row is far.

        The second goes twice as far as the first, and also takes a detour. So a statistic that is the same at both
        does not depend on how the limit is approached. Coefficients that are infinite already do not tell the way,
        and give NaN too.
        """
        nearer = np.full((len(params), len(self._origin)), np.nan)
        farther = nearer.copy()
        for resample, changes in enumerate(params[:, self.places] - self._origin):
            if np.isinf(changes).any():
                continue
            sides = self._sides(changes)
            is_far = np.abs(sides) == 1
            if not is_far.any():
                continue
            far_rows = self._rows[is_far]
            # Split the coefficients into the part that moves only the far rows, and the rest.
            free = null_space(self._rows[sides == 0])
            coefficients = self._to_kernel @ np.nan_to_num(changes)
            outwards = free @ (free.T @ coefficients)
            finite_part = coefficients - outwards

            least_move = np.abs(far_rows @ outwards).min()
            step = outwards * _APPROACH / max(least_move, _APPROACH)
            generator = np.random.default_rng(_DETOUR_SEED)
            detour = free @ generator.normal(size=free.shape[1])
            largest_sidestep = np.abs(far_rows @ detour).max()
            detour *= _SIDESTEP / max(largest_sidestep, tol.TINY)
            nearer[resample] = self._origin + self._to_user @ (finite_part + step)
            farther[resample] = self._origin + self._to_user @ (finite_part + 2 * step + detour)
        return nearer, farther

    def _are_pure(self, params: Array) -> Mask:
        """Tell which of these resamples x the user's parameters hold a stand-in for the intercepts' variance."""
        if not self._can_be_pure:
            return np.zeros(len(params), dtype=bool)
        return np.asarray(params[:, place_of_variance(self.layout)] > self._least_infinite_variance)

    def _are_all_near(self, changes: Array) -> bool:
        """Try to prove quickly that none of these resamples x `changes` takes any row far. A NaN proves nothing."""
        largest_move_per_change = (self._largest_moves @ np.abs(self._to_kernel)).sum()
        return bool(np.abs(changes).max(initial=0) * largest_move_per_change < _FAR)

    def _sides(self, changes: Array) -> Array:
        """Return the side to which one resample's changes take each of the `_rows`."""
        (moves,) = linear_predictor(changes[None], self._user_rows)
        is_near = np.abs(moves) <= _FAR
        return np.where(is_near, 0, np.sign(moves))  # A move of NaN is not near, and its sign is NaN.

    def _are_beyond(self, changes: Array, distance: float) -> Mask:
        """Tell which changes are larger than the kernels' coefficients can make them by moving this far."""
        return np.asarray(np.abs(changes) > distance * np.linalg.norm(self._to_user, axis=1))

    def _infinities(self, changes: Array) -> Array:
        """Tell what one resample's coefficients stand for: 0 for one that is finite, and else an infinity or NaN."""
        key = changes.tobytes()
        if key not in self._infinities_by_changes:
            sides = self._sides(changes)
            infinities = self._infinities_of_sides(sides)
            if np.isnan(sides).any():  # A level is absent, so the rows that ran off may be among the unknown.
                ran_off_unseen = (infinities == 0) & self._are_beyond(changes, _FAR)
                infinities = np.where(ran_off_unseen, np.copysign(np.inf, changes), infinities)
            self._infinities_by_changes[key] = infinities
        return self._infinities_by_changes[key]

    def _infinities_of_sides(self, sides: Array) -> Array:
        """Tell what becomes of each coefficient when the `_rows` go to these sides. Many resamples have the same."""
        codes = np.nan_to_num(sides, nan=_UNKNOWN_SIDE).astype(np.int8)
        key = hashlib.sha256(codes.tobytes()).digest()
        if key not in self._infinities_by_sides:
            free = null_space(self._rows[sides == 0])
            is_far = np.abs(sides) == 1
            # For each free direction: how it moves each far row to its side, and its relative pull on each coefficient.
            outwards = (sides[is_far, None] * self._rows[is_far]) @ free
            pulls = self._to_user @ free / np.linalg.norm(self._to_user, axis=1, keepdims=True)
            self._infinities_by_sides[key] = infinite_signs(outwards, pulls)
        return self._infinities_by_sides[key]
