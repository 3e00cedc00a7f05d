"""The statistics that a bootstrap reports: the parameters, then whatever the user derives from them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Mask, tolerances as tol, warn
from ..models.base import Model
from ..models.curves import Curve, fixed_values_refused, require_own
from ..models.scales import VarianceComponents
from ..optimise.objective import unbounded

Derived = Callable[[pd.DataFrame], Mapping[str, Any]]
_NUDGE = 0.01  # A share of a parameter's size, by which it is moved to see what depends on it.
_SETTLED = 1e-6  # Two values on the way to a limit that agree to this are the limit.
_LARGE, _GROWTH = 20.0, 1.5  # A value so large, which grows so much when the way is doubled, is infinite.


def _limits(near: Array, far: Array) -> Array:
    """What some statistics tend to, from their values on the way there. NaN if that depends on the way."""
    with np.errstate(invalid="ignore", divide="ignore"):
        growing = (np.abs(near) > _LARGE) & (far / near > _GROWTH)
    settled = np.isclose(near, far, rtol=_SETTLED, atol=tol.NO_SPREAD)
    return np.where(settled, far, np.where(growing, np.copysign(np.inf, far), np.nan))


class Statistics:
    def __init__(
        self,
        params: pd.Series,
        covariances: VarianceComponents,
        derived: Derived | None,
    ) -> None:
        if derived is not None and not callable(derived):
            raise TypeError("derived must be a function from a data frame of parameters to a dict of columns.")
        self.param_names = list(params.index)
        self.covariances, self.derived = covariances, derived
        self.fault = ""
        """What the function last raised for some row, which is then NaN."""
        with fixed_values_refused() as refuse_if_used:
            self.derived_names = list(self._derive(np.tile(params.to_numpy(), (2, 1))))
            if self.derived_names and self._check_rows_are_independent(params.to_numpy()):
                refuse_if_used()
        if taken := set(self.derived_names) & {*self.param_names, *covariances.names(self.param_names, "sd")}:
            raise ValueError(f"derived returns {taken.pop()!r}, which is already the name of a parameter.")

    @classmethod
    def of(cls, model: Model, derived: Derived | None) -> "Statistics":
        require_own(derived, model.fixed)
        return cls(model.params, model.components, derived)

    def _check_rows_are_independent(self, estimate: Array) -> bool:
        """A mean or a maximum over the column would mix the replicates. True if some column did not vary."""
        rows = estimate * np.array([[1], [0.999], [0.997]])
        rounding = tol.NO_SPREAD * np.abs(np.nan_to_num(estimate)).max()
        together = self._columns(rows)
        same = np.isclose(together[1], self._columns(rows[1:2])[0], 100 * tol.SAME_SUM, rounding, equal_nan=True)
        for name in np.array(self.derived_names, dtype=object)[~same]:
            raise ValueError(f"derived must work row by row, but its {name!r} depends on the other rows.")
        if np.isnan(self._columns(rows[:1])).all() and self.fault:
            self._derive(rows[:1])  # It cannot take a single row, so no row could be told from one that raises.
        self.fault = ""
        return bool((together == together[0]).all(axis=0).any())

    def names(self, scale: str = "variance") -> list[str]:
        return [*self.covariances.names(self.param_names, scale), *self.derived_names]

    def values(self, params: Array, scale: str = "variance") -> Array:
        """Rows of parameters to rows of statistics. The user's function never sees the row of a failed fit."""
        fitted = ~np.isnan(params).all(axis=1)
        derived = np.full((len(params), len(self.derived_names)), np.nan)
        if self.derived_names and fitted.any():
            derived[fitted] = self._derived_at_limits(params[fitted])
        return np.hstack([self.covariances.convert(params, scale), derived])

    def bounds(self, of_params: Array, params: Array, estimate: Array, scale: str) -> Array:
        """(lower, upper) x statistics, from the parameters' bounds and replicates.

        A derived statistic is bounded by 0 or 1 if parameters on their bounds give that, and no replicate passes it.
        """
        bounds = np.hstack([of_params, unbounded(len(self.derived_names))])
        if scale == "sd":
            bounds[:, [place for place, _, _ in self.covariances.covariances]] = [[-1], [1]]
        finite = np.isfinite(of_params)
        if not (self.derived_names and finite.any()):
            return bounds
        k, one_at_a_time = len(estimate), np.eye(len(estimate), dtype=bool)
        corners = [np.where(one_at_a_time[j], of_params[side], estimate) for side, j in np.argwhere(finite)]
        corners.append(np.where(np.isin(np.arange(k), self.covariances.variances), 0, estimate))
        fault, at_corners, values = self.fault, self.values(np.array(corners))[:, k:], self.values(params)[:, k:]
        self.fault = fault
        bounds[0, k:][(at_corners == 0).any(axis=0) & ~(values < 0).any(axis=0)] = 0
        bounds[1, k:][(at_corners == 1).any(axis=0) & ~(values > 1).any(axis=0)] = 1
        return bounds

    def _derived_at_limits(self, params: Array) -> Array:
        """Infinite coefficients may cancel. A model's own curve reads their stand-ins, which tell to what.

        A user's function is given the infinities. Where that leaves it NaN, it is followed on two ways to the limit.
        """
        if isinstance(self.derived, Curve):
            return self._columns(params)
        shown = self.covariances.convert(params, "variance")
        found = self._columns(shown)
        if self.covariances.approaches is None:
            return found
        rows = np.isinf(shown).any(axis=1) & np.isnan(found).any(axis=1)
        if rows.any():
            near, far = map(self._columns, self.covariances.approaches(params[rows]))
            found[rows] = np.where(np.isnan(found[rows]), _limits(near, far), found[rows])
        return found

    def depending_on(self, names: Collection[str], estimate: Array) -> Mask:
        """Which statistics are these parameters, or change with one of them."""
        own = np.isin(self.param_names, list(names))
        if not own.any() or not self.derived_names:
            return np.append(own, np.zeros(len(self.derived_names), dtype=bool))
        steps = _NUDGE * np.where(estimate == 0, 1, estimate)
        derived = self.values(np.vstack([estimate, estimate + np.diag(steps)[own]]))[:, len(own) :]
        same = np.isclose(derived[1:], derived[0], rtol=tol.TIE, atol=0, equal_nan=True)
        return np.append(own, ~same.all(axis=0))

    def warn_of_undefined(self, params: Array) -> None:
        """Once, if a derived statistic has no value in replicates whose parameters all have one."""
        if not self.derived_names:
            return
        self.fault = ""
        values = self.values(params[~np.isnan(params).any(axis=1)])[:, -len(self.derived_names) :]
        if (counts := np.sum(np.isnan(values), axis=0)).any():
            first, raised = np.flatnonzero(counts)[0], self.fault and f" (derived raised {self.fault})"
            warn(
                f"{self.derived_names[first]} is NaN in {counts[first]:,} replicates{raised}. They are left out, and a "
                "summary shows how far they could move its interval."
            )

    def _columns(self, params: Array) -> Array:
        """If the function raises, the rows are split until those that cause it are found."""
        try:
            columns = self._derive(params)
            return np.column_stack([columns[name] for name in self.derived_names])
        except Exception as error:  # The function is the user's, so anything may come out of it.
            if len(params) == 1:
                self.fault = f"{type(error).__name__}: {error}"
                return np.full((1, len(self.derived_names)), np.nan)
        return np.vstack([self._columns(part) for part in np.array_split(params, min(len(params), 4))])

    def _derive(self, params: Array) -> dict[str, Array]:
        if self.derived is None:
            return {}
        with np.errstate(all="ignore"):
            result = self.derived(pd.DataFrame(params, columns=self.param_names, copy=True))
        if not isinstance(result, Mapping | pd.DataFrame):
            raise TypeError(
                f"derived must return a dict of columns, as in {{'name': values}}, not {type(result).__name__}."
            )
        columns = {name: np.asarray(values, dtype=np.float64) for name, values in result.items()}
        for name, values in columns.items():
            if values.shape != (len(params),):
                raise ValueError(f"derived must give one value of {name!r} for each row of parameters.")
        return columns


@dataclass(frozen=True)
class CurveStatistics:
    """The derived ones alone, which are the same on every scale."""

    whole: Statistics

    @property
    def derived(self) -> Derived | None:
        return self.whole.derived

    @property
    def covariances(self) -> VarianceComponents:
        return self.whole.covariances

    def names(self, scale: str = "variance") -> list[str]:
        return self.whole.derived_names

    def values(self, params: Array, scale: str = "variance") -> Array:
        return self.whole.values(params)[:, len(self.whole.param_names) :]
