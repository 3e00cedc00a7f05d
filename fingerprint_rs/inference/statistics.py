"""The statistics that a bootstrap reports: the model's parameters, and then whatever the user derives from them.

The user's function `derived` takes a data frame with a row of parameters for each resample, and returns a dict of
further columns. A *scale* ("variance" or "sd") says how variance components are shown.

Where a resample's optimum is at infinity, the model holds a large number for it, which is its *stand-in*. The model's
`VarianceComponents` convert parameters as they are held into those that are shown, in which a stand-in is infinite.
A `Curve` is a `derived` that a model made, such as its return levels.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Mask, tolerances as tol, warn
from ..models.base import Model
from ..models.curves import Curve, as_curve, fixed_values_refused, require_own
from ..models.scales import VarianceComponents
from ..optimise.objective import unbounded
from .endpoints import LOWER, UPPER

Derived = Callable[[pd.DataFrame], Mapping[str, Any]]

_TRIAL_FACTORS = np.array([[1], [0.999], [0.997]])
"""The estimate times each of these gives the rows on which `derived` is first tried."""
_ROW_OF_ESTIMATE = 0
"""The place of the estimate itself, among any rows on which `derived` is tried."""
_NEARBY_ROW = 1
"""The place of the trial row that is also tried alone, to see that the other rows do not affect it."""
_SAME_ALONE = 100 * tol.SAME_SUM
"""A row's derived values, alone and among other rows, must agree to this share of their size."""
_N_PIECES = 4
"""Rows for which `derived` raises an error are split into so many pieces, to find those that cause it."""
_NUDGE = 0.01
"""The share of its size by which a parameter is moved, to see what depends on it. One that is 0 moves by this much."""

# A derived statistic is followed to two points on the way to an optimum at infinity, the second twice as far.
_SETTLED = 1e-6
"""If a statistic's two values agree to this share of their size, they are its limit."""
_LARGE = 20.0
"""The size that a statistic must exceed at the nearer point, for its limit to be infinite."""
_GROWTH = 1.5
"""The factor by which a statistic must grow from the nearer point to the further, for its limit to be infinite."""


class Statistics:
    """Turns rows of a model's parameters into rows of statistics, and names those.

    Making one tries the user's function on the estimate, which is `params`, so that a mistake in it is raised at once.
    After that, a row for which the function raises an error gets NaN.
    """

    def __init__(self, params: pd.Series, components: VarianceComponents, derived: Derived | None) -> None:
        if derived is not None and not callable(derived):
            raise TypeError("derived must be a function from a data frame of parameters to a dict of columns.")
        self.param_names = list(params.index)
        self.components = components
        self.derived = derived
        self._last_error: str | None = None
        """The text of the error that `derived` last raised for a single row, if it raised any."""

        estimate = params.to_numpy()
        # A function that calls the fitted model's `predict` gets the same values in every replicate. That is refused if
        # it makes a statistic constant, or leads to an error.
        with fixed_values_refused() as refuse_if_predict_was_called:
            # With two rows, a function that gives one number in place of a column is caught.
            estimate_twice = np.tile(estimate, (2, 1))
            self.derived_names = list(self._call_derived(estimate_twice))
            if self.derived_names:
                trial_values = self._checked_trial(estimate)
                is_constant = (trial_values == trial_values[_ROW_OF_ESTIMATE]).all(axis=0)
                if is_constant.any():
                    refuse_if_predict_was_called()

        reserved_names = {*self.param_names, *components.names(self.param_names, "sd")}
        clashes = set(self.derived_names) & reserved_names
        if clashes:
            raise ValueError(f"derived returns {clashes.pop()!r}, which is already the name of a parameter. Rename it.")

    @classmethod
    def of(cls, model: Model, derived: Derived | None) -> "Statistics":
        """Make a model's statistics. It refuses a `derived` that is a curve made with another fit's constants."""
        require_own(derived, model.fixed)
        return cls(model.params, model.components, derived)

    @property
    def model_curve(self) -> Curve | None:
        """Give the curve that is derived if a model made it, and None if `derived` is a user's function or absent."""
        return as_curve(self.derived)

    def _checked_trial(self, estimate: Array) -> Array:
        """Give the derived values of a few rows near the estimate, and refuse a function that does not work row by row.

        A mean or a maximum over a column would mix the replicates.
        """
        rows = estimate * _TRIAL_FACTORS
        together = self._derived_or_nan(rows)
        (nearby_alone,) = self._derived_or_nan(rows[[_NEARBY_ROW]])
        rounding = tol.NO_SPREAD * np.abs(np.nan_to_num(estimate)).max()
        is_same = np.isclose(together[_NEARBY_ROW], nearby_alone, rtol=_SAME_ALONE, atol=rounding, equal_nan=True)
        if not is_same.all():
            first_differing = np.flatnonzero(~is_same)[0]
            name = self.derived_names[first_differing]
            raise ValueError(
                f"derived must work row by row, but its {name!r} depends on the other rows. Take no mean, sum or "
                "maximum down a column."
            )
        single_row = rows[[_ROW_OF_ESTIMATE]]
        estimate_alone = self._derived_or_nan(single_row)
        if np.isnan(estimate_alone).all() and self._last_error is not None:
            # The function cannot take a single row, so no row could be told from one that makes it raise an error.
            # This call lets that error through to the user.
            self._call_derived(single_row)
        self._last_error = None
        return together

    def names(self, scale: str = "variance") -> list[str]:
        """Give the statistics' names."""
        return [*self.components.names(self.param_names, scale), *self.derived_names]

    def values(self, params: Array, scale: str = "variance") -> Array:
        """Turn rows of parameters, as the model holds them, into rows of statistics.

        The user's function never sees the row of a failed fit, which is all NaN.
        """
        is_fitted = ~np.isnan(params).all(axis=1)
        derived_values = np.full((len(params), len(self.derived_names)), np.nan)
        if self.derived_names and is_fitted.any():
            derived_values[is_fitted] = self._derived_with_limits(params[is_fitted])
        return np.hstack([self.components.convert(params, scale), derived_values])

    def derived_values(self, params: Array) -> Array:
        """Give the `values` of the derived statistics alone, which are the same on every scale."""
        return self.values(params)[:, len(self.param_names) :]

    def bounds(self, param_bounds: Array, params: Array, estimate: Array, scale: str) -> Array:
        """Give (lower, upper) x statistics, from the parameters' bounds, their replicates and their estimate.

        A derived statistic is bounded below by 0, or above by 1, if parameters on their bounds give that value and no
        replicate passes it.
        """
        bounds = np.hstack([param_bounds, unbounded(len(self.derived_names))])
        if scale == "sd":
            correlations = [places.covariance for places in self.components.covariances]
            bounds[LOWER, correlations] = -1
            bounds[UPPER, correlations] = 1
        if not (self.derived_names and np.isfinite(param_bounds).any()):
            return bounds

        earlier_error = self._last_error
        on_bounds = self.derived_values(self._points_on_bounds(param_bounds, estimate))
        replicates = self.derived_values(params)
        self._last_error = earlier_error  # An error at one of those points is nothing to tell the user of.
        stops_at_zero = (on_bounds == 0).any(axis=0) & ~(replicates < 0).any(axis=0)
        stops_at_one = (on_bounds == 1).any(axis=0) & ~(replicates > 1).any(axis=0)
        n_params = len(estimate)
        bounds[LOWER, n_params:] = np.where(stops_at_zero, 0, -np.inf)
        bounds[UPPER, n_params:] = np.where(stops_at_one, 1, np.inf)
        return bounds

    def _points_on_bounds(self, param_bounds: Array, estimate: Array) -> Array:
        """Give rows of parameters: the estimate with one moved to each finite bound, and then with all variances 0."""
        points = []
        for side, place in np.argwhere(np.isfinite(param_bounds)):
            point = estimate.copy()
            point[place] = param_bounds[side, place]
            points.append(point)
        without_variances = estimate.copy()
        without_variances[list(self.components.variances)] = 0
        return np.array([*points, without_variances])

    def depending_on(self, names: Collection[str], estimate: Array) -> Mask:
        """Tell which statistics are the parameters that have these names, or change when one of those is moved."""
        is_named = np.isin(self.param_names, list(names))
        if not is_named.any() or not self.derived_names:
            return np.append(is_named, np.zeros(len(self.derived_names), dtype=bool))
        steps = np.where(estimate == 0, _NUDGE, _NUDGE * estimate)
        nudged = estimate + np.diag(steps)[is_named]  # It has a row for each named parameter.
        derived_values = self.derived_values(np.vstack([estimate, nudged]))
        at_estimate = derived_values[_ROW_OF_ESTIMATE]
        at_nudged = np.delete(derived_values, _ROW_OF_ESTIMATE, axis=0)
        is_same = np.isclose(at_nudged, at_estimate, rtol=tol.TIE, atol=0, equal_nan=True)
        return np.append(is_named, ~is_same.all(axis=0))

    def warn_of_undefined(self, params: Array) -> None:
        """Warn of the first derived statistic that has no value in some replicates whose parameters all have one."""
        if not self.derived_names:
            return
        self._last_error = None
        is_complete = ~np.isnan(params).any(axis=1)
        derived_values = self.derived_values(params[is_complete])
        n_missing = np.sum(np.isnan(derived_values), axis=0)
        if not n_missing.any():
            return
        first = np.flatnonzero(n_missing)[0]
        cause = "" if self._last_error is None else f" (derived raised {self._last_error})"
        warn(
            f"{self.derived_names[first]} is NaN in {n_missing[first]:,} replicates{cause}. They are left out, and a "
            "summary shows how far they could move its interval."
        )

    def _derived_with_limits(self, params: Array) -> Array:
        """Give the derived values of rows of parameters, some of which may stand for infinite ones.

        Infinite coefficients may cancel. A model's own curve reads their stand-ins, which tell to what. A user's
        function is given the infinities. Where that leaves it NaN, `_derived_at_limits` is asked.
        """
        if self.model_curve is not None:
            return self._derived_or_nan(params)
        shown = self.components.convert(params, "variance")
        values = self._derived_or_nan(shown)
        knows_limits = self.components.stand_ins_cancel or self.components.approaches is not None
        if not knows_limits:
            return values
        needs_limit = np.isinf(shown).any(axis=1) & np.isnan(values).any(axis=1)
        if needs_limit.any():
            limits = self._derived_at_limits(params[needs_limit])
            values[needs_limit] = np.where(np.isnan(values[needs_limit]), limits, values[needs_limit])
        return values

    def _derived_at_limits(self, params: Array) -> Array:
        """Give what the derived values tend to, for rows of parameters that hold stand-ins.

        They are evaluated at the stand-ins if those cancel, and otherwise at two finite points on the way to the limit.
        """
        if self.components.stand_ins_cancel:
            return self._derived_or_nan(params)
        assert self.components.approaches is not None
        near, far = self.components.approaches(params)
        return _limits(self._derived_or_nan(near), self._derived_or_nan(far))

    def _derived_or_nan(self, params: Array) -> Array:
        """Give rows x derived statistics, with NaN for each row that makes the user's function raise an error.

        If it raises one, the rows are split again and again until those that cause it stand alone.
        """
        try:
            columns = self._call_derived(params)
            return np.column_stack([columns[name] for name in self.derived_names])
        except Exception as error:  # The function is the user's, so anything may come out of it.
            if len(params) == 1:
                self._last_error = f"{type(error).__name__}: {error}"
                return np.full((1, len(self.derived_names)), np.nan)
        pieces = np.array_split(params, min(len(params), _N_PIECES))
        return np.vstack([self._derived_or_nan(piece) for piece in pieces])

    def _call_derived(self, params: Array) -> dict[str, Array]:
        """Call the user's function on rows of parameters, and check that each of its columns has a value for each."""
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


def _limits(near: Array, far: Array) -> Array:
    """Tell what some statistics tend to, from their values at two points on the way to infinity.

    The result is NaN for a statistic that has neither settled nor is growing without bound.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        is_growing = (np.abs(near) > _LARGE) & (far / near > _GROWTH)
    is_settled = np.isclose(near, far, rtol=_SETTLED, atol=tol.NO_SPREAD)
    unsettled_limits = np.where(is_growing, np.copysign(np.inf, far), np.nan)
    return np.where(is_settled, far, unsettled_limits)


@dataclass(frozen=True)
class CurveStatistics:
    """The values of a curve at its points, without the parameters. It can stand in for `Statistics` in a bootstrap.

    A curve is the same on every scale, so its methods ignore the scale that they are given.
    """

    whole: Statistics
    """The statistics that are the parameters and then the curve's values."""

    @property
    def param_names(self) -> list[str]:
        return self.whole.param_names

    @property
    def components(self) -> VarianceComponents:
        return self.whole.components

    @property
    def derived(self) -> Derived | None:
        return self.whole.derived

    def names(self, scale: str = "variance") -> list[str]:
        """Give the names of the curve's points."""
        return self.whole.derived_names

    def values(self, params: Array, scale: str = "variance") -> Array:
        """Turn rows of parameters into rows of the curve's values."""
        return self.whole.derived_values(params)

    def bounds(self, param_bounds: Array, params: Array, estimate: Array, scale: str) -> Array:
        """Give (lower, upper) x points, all infinite. No bounds are sought for a curve."""
        return unbounded(len(self.names()))

    def depending_on(self, names: Collection[str], estimate: Array) -> Mask:
        """Tell which points depend on the named parameters, which is none of them.

        This is asked only of those that the scheme biases, and `bands` has refused any curve that depends on those.
        """
        return np.zeros(len(self.names()), dtype=bool)
