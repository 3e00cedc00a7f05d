"""Functions of the parameters at a set of points, such as return levels or a fitted line."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Transform
from ..formula.frame import as_frame

_PREDICTED: ContextVar[bool] = ContextVar("predicted", default=False)


def note_prediction() -> None:
    """A model's `predict` calls this. Its values are the original fit's, whatever replicate is being derived."""
    _PREDICTED.set(True)


@contextmanager
def fixed_values_refused() -> Iterator[Callable[[], None]]:
    """Around a trial of `derived`. If it called `predict` and fails, or the caller finds it constant, that is why."""

    def refuse_if_used() -> None:
        if _PREDICTED.get():
            _PREDICTED.set(False)
            raise ValueError(
                "derived calls model.predict, which gives the original fit's values in every replicate. For "
                "predictions with intervals, give derived=model.curve(new_data)."
            )

    token = _PREDICTED.set(False)
    try:
        yield refuse_if_used
    except Exception:
        refuse_if_used()
        raise
    finally:
        _PREDICTED.reset(token)


class Curve:
    """A model's values at some points. It can be given to `bootstrap` as `derived`.

    Attributes
    ----------
    points : DataFrame
        What each value is for, by the value's name.
    estimate : Series
        The values under the fitted model.
    """

    def __init__(self, points: pd.DataFrame, values: Transform, params: pd.Series, fixed: Any = None) -> None:
        if points.index.has_duplicates:
            raise ValueError(f"{points.index[points.index.duplicated()][0]} is asked for twice.")
        self._fixed = fixed or {}
        self.points, self._values, self._names = points, values, list(params.index)
        self.estimate = self(params.to_frame().T).iloc[0].rename("estimate")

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
        values = self._values(params[self._names].to_numpy(dtype=np.float64))
        return pd.DataFrame(values, params.index, self.points.index)

    def __repr__(self) -> str:
        return str(self.points.assign(estimate=self.estimate))


def require_own(curve: Any, fixed: Mapping[str, Any]) -> None:
    """Refuse a curve that was made with other constants than the model's."""
    for name, value in (curve._fixed if isinstance(curve, Curve) else {}).items():  # noqa: SLF001
        if fixed.get(name) != value:
            raise ValueError(f"These return levels are those of a fit with another {name}. Use this model's own.")


def read_points(at: Any) -> pd.DataFrame:
    """The argument `at=` as a data frame. A dict of single values is one row."""
    return pd.DataFrame([at]) if isinstance(at, Mapping) and not any(map(np.ndim, at.values())) else as_frame(at)


def linear_predictor(coefficients: Array, design: Array) -> Array:
    """coefficients @ design.T, in which a coefficient that is NaN or infinite counts only where it is needed."""
    odd = ~np.isfinite(coefficients)
    values = np.where(odd, 0, coefficients) @ design.T
    for column in np.flatnonzero(odd.any(axis=0)):
        rows, needed = np.flatnonzero(odd[:, column]), np.flatnonzero(design[:, column])
        with np.errstate(invalid="ignore"):
            values[np.ix_(rows, needed)] += np.outer(coefficients[rows, column], design[needed, column])
    return values
