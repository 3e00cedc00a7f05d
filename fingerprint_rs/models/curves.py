"""*Curves*: functions of a model's parameters at a set of points, such as return levels or a fitted line.

A curve can be given to `bootstrap` as `derived`, the function that computes further statistics from each replicate's
parameters. This file also catches a mistake that a curve avoids: a `derived` that calls the fitted model's `predict`.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Transform
from ..formula.frame import as_frame

_PREDICT_WAS_CALLED: ContextVar[bool] = ContextVar("predicted", default=False)
"""This is true if a fitted model's `predict` has been called since the trial of `derived` began."""


class Curve:
    """A model's values at some points. It can be given to `bootstrap` as `derived`.

    Attributes
    ----------
    points : DataFrame
        The point at which each value is taken, in a row that has the value's name.
    estimate : Series
        The values under the fitted model.
    """

    points: pd.DataFrame
    estimate: pd.Series

    def __init__(
        self, points: pd.DataFrame, values: Transform, params: pd.Series, fixed: Mapping[str, Any] | None = None
    ) -> None:
        """Make the curve that `values` computes, which takes rows of parameters to rows of values at the `points`.

        `params` is the fitted model's estimate. `fixed` has, by name, any constants of that fit on which the values
        depend too, such as a threshold.
        """
        if points.index.has_duplicates:
            repeated_names = points.index[points.index.duplicated()]
            raise ValueError(f"{repeated_names[0]} is asked for twice. Give each point once.")
        self.points = points
        self._values = values
        self._param_names = list(params.index)
        self._fixed = {} if fixed is None else fixed
        as_one_row = params.to_frame().T
        one_row_of_values = self(as_one_row)
        self.estimate = one_row_of_values.iloc[0].rename("estimate")

    def __call__(self, params: pd.DataFrame) -> pd.DataFrame:
        """Evaluate the curve.

        Parameters
        ----------
        params : DataFrame
            Rows of the model's parameters.

        Returns
        -------
        DataFrame
            The values for each row.
        """
        values = self._values(params[self._param_names].to_numpy(dtype=np.float64))
        return pd.DataFrame(values, index=params.index, columns=self.points.index)

    def __repr__(self) -> str:
        return str(self.points.assign(estimate=self.estimate))


def as_curve(derived: Any) -> Curve | None:
    """Read the argument `derived=` or `curve=`. Give the curve if a model made it, and None for a user's function."""
    return derived if isinstance(derived, Curve) else None


def require_own(derived: Any, fixed: Mapping[str, Any]) -> None:
    """Refuse a `Curve` that was made with other constants than a model's `fixed` ones. Anything else passes."""
    curve = as_curve(derived)
    if curve is None:
        return
    for name, value in curve._fixed.items():  # noqa: SLF001
        if fixed.get(name) != value:
            raise ValueError(f"These return levels are those of a fit with another {name}. Use this model's own.")


def read_points(at: Any) -> pd.DataFrame:
    """Read the argument `at=` as a data frame. A dict of single values is one row."""
    if isinstance(at, Mapping) and all(np.ndim(value) == 0 for value in at.values()):
        return pd.DataFrame([at])
    return as_frame(at)


def linear_predictor(coefficients: Array, design: Array) -> Array:
    """Return `coefficients @ design.T`, as replicates x rows of the design, but with 0 times anything as 0.

    So a coefficient that is NaN or infinite affects only the rows in which its column is not 0.
    """
    is_not_finite = ~np.isfinite(coefficients)
    values = np.where(is_not_finite, 0, coefficients) @ design.T
    for column in np.flatnonzero(is_not_finite.any(axis=0)):
        replicates = np.flatnonzero(is_not_finite[:, column])
        rows = np.flatnonzero(design[:, column])
        with np.errstate(invalid="ignore"):  # Infinities of both signs add up to NaN.
            values[np.ix_(replicates, rows)] += np.outer(coefficients[replicates, column], design[rows, column])
    return values


def note_prediction() -> None:
    """Record, for `fixed_values_refused`, that a fitted model's `predict` was called."""
    _PREDICT_WAS_CALLED.set(True)


@contextmanager
def fixed_values_refused() -> Iterator[Callable[[], None]]:
    """Watch a trial of `derived` for calls of `predict`, which gives the original fit's values in every replicate.

    Such a call is refused only once it seems to do harm. If the trial raises an error after one, that error is replaced
    by a ValueError which explains the mistake. The context also yields a function that raises this ValueError if there
    was such a call. It is for the caller to use if a derived statistic turns out to be constant.
    """

    def refuse_if_predict_was_called() -> None:
        """Raise the ValueError, and forget the call so that it is raised only once."""
        if _PREDICT_WAS_CALLED.get():
            _PREDICT_WAS_CALLED.set(False)
            raise ValueError(
                "derived calls model.predict, which gives the original fit's values in every replicate. For "
                "predictions with intervals, give derived=model.curve(new_data)."
            )

    token = _PREDICT_WAS_CALLED.set(False)
    try:
        yield refuse_if_predict_was_called
    except Exception:
        refuse_if_predict_was_called()
        raise
    finally:
        _PREDICT_WAS_CALLED.reset(token)
