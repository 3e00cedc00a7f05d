"""A function of the data, with nothing to optimise."""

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


def _named(result: Any) -> pd.Series | None:
    """The result as a series, if it names its values."""
    if isinstance(result, pd.Series):
        return result.astype(np.float64).rename(index=str)
    if (given := result if isinstance(result, Mapping) and not _is_optimum(result) else _fields(result)) is None:
        return None
    values: dict[str, Any] = {}
    for name, value in given.items():
        if np.ndim(value) == 0:
            values[str(name)] = value
        else:
            labels = value.index if isinstance(value, pd.Series) else range(np.size(value))
            values |= {f"{name}[{label}]": each for label, each in zip(labels, np.ravel(value), strict=True)}
    return pd.Series(values, dtype=np.float64)


def _fields(result: Any) -> dict[str, Any] | None:
    """The public numbers of a named tuple or a result object."""
    if _is_optimum(result):
        given = {name: result[name] for name in ("x", "fun") if name in result}
    elif hasattr(result, "_asdict"):
        given = result._asdict()
    elif is_dataclass(result):
        given = {part.name: getattr(result, part.name) for part in fields(result)}
    elif hasattr(result, "__dict__") and not any(
        hasattr(result, way) for way in ("__array__", "__float__", "__iter__")
    ):
        given = vars(result)
    else:
        return None
    # Some releases of SciPy add an older name for the statistic.
    aliases = {"correlation"} if "statistic" in given and "pvalue" in given else set()
    found = {name: value for name, value in given.items() if not name.startswith("_") and _is_numeric(value)}
    if not found:
        raise TypeError(f"func returned a {type(result).__name__}, which holds no numbers. Return a dict of them.")
    return {name: value for name, value in found.items() if name not in aliases}


def _is_optimum(result: Any) -> bool:
    """SciPy's is a dict, most of which describes the search."""
    return type(result).__name__ == "OptimizeResult"


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "biuf"
    except ValueError:  # A ragged sequence.
        return False


def _series(result: Any) -> pd.Series:
    if result is None:
        raise TypeError("func returned None. It must return one or more numbers.")
    if (named := _named(result)) is not None:
        return named
    values = np.ravel(np.asarray(result, dtype=np.float64))
    return pd.Series(values, ["statistic"] if len(values) == 1 else [f"statistic{i}" for i in range(len(values))])


class StatisticModel(Model):
    """A statistic of the original data. It has no likelihood, so `loglik` is NaN."""

    takes_any_data = True
    problem: FunctionProblem

    def __init__(self, func: Callable[..., Any], sample: Sample) -> None:
        params = _series(func(sample.data.copy()))
        if params.isna().all():
            raise ValueError("func gives no number on the original data. Does the data have missing values?")
        if sample.cluster_column is not None and not _ignores_labels(func, sample, params):
            sample = replace(sample, cluster_column=None)
        self.takes_fractions = _has_weights(func)
        self.func, cost = func, Cost(1e6 + 50 * len(sample.data), compiled=False)
        self.problem = FunctionProblem(self._of_weights, params.to_numpy(copy=True), cost)
        super().__init__("Statistic", sample, params, np.nan)

    def data_problem(self, data: Function) -> Problem:
        return replace(self.problem, function=lambda resample: self._values(self.func(data(resample))))

    def _of_weights(self, weights: Array) -> Array:
        if (weights != np.floor(weights)).any():
            return self._values(self.func(self.sample.data.copy(), weights=self.sample.row_weights(weights)))
        return self._values(self.func(self.sample.materialise(weights)))

    def _values(self, result: Any) -> Array:
        named, names = _named(result), self.params.index
        values = np.ravel(np.asarray(result if named is None else named.reindex(names), dtype=np.float64))
        if len(values) != len(names):
            raise ValueError(f"func returned {len(values)} values, not {len(names)}")
        if np.isnan(values).all():
            raise ValueError("func returned NaN")
        return values


def _has_weights(func: Callable[..., Any]) -> bool:
    try:
        return "weights" in inspect.signature(func).parameters
    except (TypeError, ValueError):  # Some built-in functions do not tell.
        return False


def _ignores_labels(func: Callable[[Any], Any], sample: Sample, params: pd.Series) -> bool:
    try:
        again = _series(func(sample.relabelled()))
    except Exception:
        return False
    return again.index.equals(params.index) and np.allclose(again, params, rtol=tol.SAME_SUM, atol=0, equal_nan=True)
