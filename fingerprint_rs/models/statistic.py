"""The model that `fr.statistic` makes: a user's function of the data, with nothing to optimise.

The function's values are the model's parameters, and to refit a resample is to call the function on it. Its *result*
may be a number, a sequence of numbers, or something that names them: a dict, a series, a named tuple or an object.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Function, tolerances as tol
from ..engine.protocol import Cost, Problem
from ..engine.wrappers import FunctionProblem
from .base import Model
from .sample import Sample

_NANOSECONDS_PER_CALL = 1e6
"""The time that one call of the function is presumed to take, apart from its rows. The function is never timed."""
_NANOSECONDS_PER_ROW = 50
"""The time that each row of the data is presumed to add to a call."""

_NUMERIC_KINDS = "biuf"
"""NumPy's letters for booleans, signed and unsigned integers, and floats."""
_SIGNS_OF_PLAIN_VALUES = ("__array__", "__float__", "__iter__")
"""An object with one of these is read as a number or a sequence, and not by its attributes."""
_PARTS_OF_AN_OPTIMUM = ("x", "fun")
"""SciPy's names for where an optimum lies, and for the objective there."""


class StatisticModel(Model):
    """A statistic of the original data. It has no likelihood, so `loglik` is NaN."""

    takes_any_data = True
    problem: FunctionProblem
    func: Callable[..., Any]

    def __init__(self, func: Callable[..., Any], sample: Sample) -> None:
        params = _as_series(func(sample.data.copy()))
        if params.isna().all():
            raise ValueError("func gives no number on the original data. Does the data have missing values?")
        if sample.cluster_column is not None and not _ignores_labels(func, sample, params):
            # The function uses the clusters' labels as values, so resamples must not renumber them.
            sample = replace(sample, cluster_column=None)
        self.func = func
        self.takes_fractions = _takes_weights(func)
        cost = Cost(_NANOSECONDS_PER_CALL + _NANOSECONDS_PER_ROW * len(sample.data), compiled=False)
        self.problem = FunctionProblem(self._values_at_weights, params.to_numpy(copy=True), cost)
        super().__init__("Statistic", sample, params, loglik=None)

    def data_problem(self, data: Function) -> Problem:
        """Make the problem of calling the function on the data set that `data` makes from each resample."""

        def values_of_resample(resample: Array) -> Array:
            result = self.func(data(resample))
            return self._checked_values(result)

        return replace(self.problem, function=values_of_resample)

    def _values_at_weights(self, weights: Array) -> Array:
        """Call the function on one resample. Whole weights repeat the units, and any others are passed to it."""
        has_fractions = (weights != np.floor(weights)).any()
        if has_fractions:
            result = self.func(self.sample.data.copy(), weights=self.sample.row_weights(weights))
        else:
            result = self.func(self.sample.materialise(weights))
        return self._checked_values(result)

    def _checked_values(self, result: Any) -> Array:
        """Return a resample's result in the order of `params`. A name that the result lacks gets NaN."""
        names = self.params.index
        named = _named_values(result)
        in_order = result if named is None else named.reindex(names)
        values = np.ravel(np.asarray(in_order, dtype=np.float64))
        if len(values) != len(names):
            raise ValueError(f"func returned {len(values)} values, not {len(names)}")
        if np.isnan(values).all():
            raise ValueError("func returned NaN")
        return values


def _takes_weights(func: Callable[..., Any]) -> bool:
    """Tell whether the function has an argument called `weights`."""
    try:
        return "weights" in inspect.signature(func).parameters
    except (TypeError, ValueError):  # Some built-in functions do not tell.
        return False


def _ignores_labels(func: Callable[[Any], Any], sample: Sample, params: pd.Series) -> bool:
    """Tell whether the function gives `params` again when the clusters have other labels."""
    try:
        again = _as_series(func(sample.relabelled()))
    except Exception:  # The function is the user's, so anything may come out of it.
        return False
    if not again.index.equals(params.index):
        return False
    return np.allclose(again, params, rtol=tol.SAME_SUM, atol=0, equal_nan=True)


def _as_series(result: Any) -> pd.Series:
    """Return a result as a series of floats. Names are made up for values that have none."""
    if result is None:
        raise TypeError("func returned None. It must return one or more numbers.")
    named = _named_values(result)
    if named is not None:
        return named
    values = np.ravel(np.asarray(result, dtype=np.float64))
    if len(values) == 1:
        return pd.Series(values, index=["statistic"])
    return pd.Series(values, index=[f"statistic{number}" for number in range(len(values))])


def _named_values(result: Any) -> pd.Series | None:
    """Return a result as a series of floats if it names its values, and otherwise None."""
    if isinstance(result, pd.Series):
        return result.astype(np.float64).rename(index=str)
    if isinstance(result, Mapping) and not _is_scipy_optimum(result):
        return _flattened(result)
    attributes = _attributes(result)
    if attributes is None:
        return None
    return _flattened(_public_numbers(attributes, type(result).__name__))


def _flattened(by_name: Mapping[Any, Any]) -> pd.Series:
    """Return named numbers and arrays as one series. The entries of an array x are called x[0], x[1] and so on."""
    numbers: dict[str, Any] = {}
    for name, value in by_name.items():
        if np.ndim(value) == 0:
            numbers[str(name)] = value
            continue
        labels = value.index if isinstance(value, pd.Series) else range(np.size(value))
        for label, number in zip(labels, np.ravel(value), strict=True):
            numbers[f"{name}[{label}]"] = number
    return pd.Series(numbers, dtype=np.float64)


def _attributes(result: Any) -> dict[str, Any] | None:
    """Return the attributes of a named tuple or a result object, or None if the result is a number or a sequence."""
    if _is_scipy_optimum(result):
        return {name: result[name] for name in _PARTS_OF_AN_OPTIMUM if name in result}
    if hasattr(result, "_asdict"):
        return result._asdict()
    if is_dataclass(result):
        return {field.name: getattr(result, field.name) for field in fields(result)}
    if hasattr(result, "__dict__") and not any(hasattr(result, sign) for sign in _SIGNS_OF_PLAIN_VALUES):
        return vars(result)
    return None


def _public_numbers(attributes: dict[str, Any], type_name: str) -> dict[str, Any]:
    """Return the attributes that are public and numeric. If there are none, the error gives the result's type."""
    public = {name: value for name, value in attributes.items() if not name.startswith("_")}
    numbers = {name: value for name, value in public.items() if _is_numeric(value)}
    if not numbers:
        raise TypeError(f"func returned a {type_name}, which holds no numbers. Return a dict of them.")
    if "statistic" in attributes and "pvalue" in attributes:
        numbers.pop("correlation", None)  # Some releases of SciPy add this older name for a test's statistic.
    return numbers


def _is_scipy_optimum(result: Any) -> bool:
    """Tell whether this is what SciPy's optimisers return. That is a dict, but most of it only describes the search."""
    return type(result).__name__ == "OptimizeResult"  # Going by the name spares the slow import of scipy.optimize.


def _is_numeric(value: Any) -> bool:
    """Tell whether a value is a real number or an array of them."""
    try:
        return np.asarray(value).dtype.kind in _NUMERIC_KINDS
    except ValueError:  # It is a ragged sequence.
        return False
