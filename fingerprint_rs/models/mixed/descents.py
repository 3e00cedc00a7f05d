"""Quasi-Newton searches over the points of some resamples, which advance in step."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ...optimise import quasi_newton
from ...optimise.differences import Precision
from ...optimise.objective import unbounded
from .deviance import BatchDeviance
from .layout import Layout
from .matrices import combine
from .states import Profiled

Slopes = Callable[[Indices, Array, Array, Precision], tuple[Array, int]]

_MOST_STEPS = 300
_PROBES = (1, -1, tol.GRADIENT_STEP, -tol.GRADIENT_STEP)
_SAME_BASIN = 0.3  # Standard errors. A search that comes down to within this of a known optimum would end there.
# With a squared step this short, a search that lags a known optimum by less than this, at the same limits, is taken to
# have found that one. With more of a lag it would seldom come to lead.
_ROUGH, _ROUGHLY_SAME = 3e-3, 0.05
_NEARLY = 3e-5  # From here, an optimum that a limit would hide is within a hundredth of a standard error of it.


class Descents:
    """Each array has a row for each search. `inverse` takes a step to standard errors, and `slopes` is for a deviance
    with no gradient.
    """

    def __init__(
        self,
        deviances: BatchDeviance,
        rows: Indices,
        points: Array,
        inverse: Array,
        slopes: Slopes | None,
        layout: Layout,
    ) -> None:
        self.deviances, self.rows, self.points, self.inverse, self.slopes = deviances, rows, points, inverse, slopes
        self.values, self.remaining = np.full((2, len(rows)), np.nan)
        self.evaluations: Indices = np.zeros(len(rows), np.intp)
        self.profiled = Profiled.unknown(len(rows), layout.coefficients.size)
        self._hessians, self._to_errors = np.tile(inverse.T @ inverse, (len(rows), 1, 1)), dense(inverse.T)
        self._known: tuple[Array, Array] | None = None
        self._joined, self._reach = np.zeros(len(rows), dtype=bool), 1

    def stop_near(self, points: Array, values: Array, same_limits: Callable[[Array, Array], Mask], drop: bool) -> None:
        """Give each an optimum that it need not find again, or a NaN value. With `drop`, nor need it find a worse."""
        self._known, self._same_limits, self._drop = (points, values), same_limits, drop

    def among_modes(self, coordinates: Indices) -> None:
        """Stiffen these, which are nearly flat at first, and take longer steps in the rest.

        Fewer searches then leap to a limit before the other parameters have followed, and end at a low mode.
        """
        self._hessians[:, coordinates, coordinates] += 1
        self._reach = 2

    def hold_apart(self, coordinates: Indices) -> None:
        """Do not expect these to follow the rest, as they do near the fit."""
        own = np.isin(np.arange(len(self.inverse)), coordinates)
        self._hessians *= own[:, None] == own

    def search(self, precision: Precision, limits_are_likely: bool) -> Mask:
        """To the optima, with any limits taken. Tells which may have stopped on a plateau."""
        going, doubtful = np.arange(len(self.rows)), np.zeros(len(self.rows), dtype=bool)
        if self._known is not None:  # Most such searches find nothing better, and it is soon clear.
            self._descend(going, replace(precision, tolerance=_ROUGH, extrapolate=False))
            self._settle(going[~self._joined], doubtful)
            lags = np.where(np.isfinite(self.remaining), self.values - self._known[1], np.nan)
            self._joined |= (lags >= 0) & (lags < _ROUGHLY_SAME) & self._same_limits(self.points, self._known[0])
            self._end_joined()
            ended = self._joined | ((lags >= _ROUGHLY_SAME) & self._drop)
            self.remaining[ended], going = 0, np.flatnonzero(~ended)
        if limits_are_likely and precision.slack and len(going):  # The last digits of a limit take many steps.
            self._descend(going, replace(precision, tolerance=_NEARLY, extrapolate=False))
            self._settle(going := going[~self._joined[going]], doubtful)
        for _ in range(2):  # The other parameters follow a limit a little way.
            if len(going):
                self._descend(going, precision)
                going = self._settle(going[~self._joined[going]], doubtful)
        return doubtful

    def _settle(self, some: Indices, doubtful: Mask) -> Indices:
        """Returns those that moved."""
        if self.deviances.settle is None:
            return some[:0]
        points, values = self.points[some], self.values[some]
        doubtful[some] = self.deviances.settle(self.rows[some], points, values, partial(self._values_among, some))
        moved = some[(points != self.points[some]).any(axis=1)]
        self.points[some], self.values[some] = points, values
        return moved

    def ran_off(self, axes: list[Array]) -> Mask:
        """Far out on a plateau, rounding error passes for an optimum. It is as large at any step along the axis."""
        everything, found = np.arange(len(self.rows)), np.zeros(len(self.rows), dtype=bool)
        for axis in axes:
            rises = [self._values_among(everything, everything, self.points + step * axis) for step in _PROBES]
            far, near = np.split(np.nan_to_num(rises - self.values, nan=np.inf, posinf=np.inf), 2)
            found |= far.min(axis=0) <= tol.CLEAR_CHANGE + 10 * np.abs(near).max(axis=0)
        return found

    def _values_among(self, some: Indices, which: Indices, points: Array) -> Array:
        self.evaluations[some[which]] += 1
        return self.deviances.evaluate(self.rows[some[which]], points).deviance / 2

    def _descend(self, some: Indices, precision: Precision) -> None:
        rows, gradients, evaluations = self.rows[some], np.empty_like(self.points[some]), np.zeros(len(some), np.intp)
        evaluate = self.deviances.roughly if precision.slack and self.deviances.roughly else self.deviances.evaluate
        first = evaluate(rows, self.points[some])
        gradients[:] = first.gradient
        latest = first.profiled  # At each search's last trial.
        profiled = Profiled.unknown(*latest.coefficients.shape)  # At the last point that it accepted.

        def values_at(which: Indices, at: Array) -> Array:
            found = evaluate(rows[which], at)
            gradients[which] = found.gradient
            latest.put(which, found.profiled)
            evaluations[which] += 1
            return found.deviance / 2

        def gradients_at(which: Indices, at: Array, values: Array, _: Array) -> Array:
            profiled.put(which, latest.take(which))
            if self.slopes is None:
                return gradients[which] / 2 * ~self._join(some[which], at, values)[:, None]
            slopes, spent = self.slopes(rows[which], at, values, precision)
            evaluations[which] += spent
            return combine(slopes, self.inverse)

        starts = self.points[some], first.deviance / 2, self._hessians[some]
        found = quasi_newton.minimise(
            values_at,
            gradients_at,
            *starts,
            box=unbounded(len(self.inverse)),
            precision=precision,
            reach=self._reach,
            most_steps=_MOST_STEPS,
        )
        self.points[some], self.values[some], self.remaining[some] = found.x, found.value, found.remaining
        self.profiled.put(some, profiled)
        self._hessians[some] = found.hessian
        self.evaluations[some] += 1 + evaluations
        self._end_joined()

    def _end_joined(self) -> None:
        if self._known is not None:
            self.points[self._joined], self.values[self._joined] = (part[self._joined] for part in self._known)

    def _join(self, which: Indices, points: Array, values: Array) -> Mask:
        """Which have come to a known optimum. With a gradient of 0, they stop."""
        if self._known is not None:
            distances = np.linalg.norm(combine(points - self._known[0][which], self._to_errors), axis=1)
            self._joined[which] = (distances < _SAME_BASIN) & (values > self._known[1][which])
        return self._joined[which]
