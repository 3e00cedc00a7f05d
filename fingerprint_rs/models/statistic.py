"""`statistic`: a function of the data, with nothing to optimise."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.text import Summary
from ..engine.protocol import FAILED, OK, Cost, Fingerprinter, Fits, Problem
from .base import Model
from .likelihood.function import quietly
from .sample import Sample, as_rows, labelled_rows, row_values


def statistic(func: Callable[[Any], Any], data: Any, clusters: Any = None) -> "StatisticModel":
    """Any function of the data, ready for `bootstrap`.

    `func(data)` returns a number, a sequence of numbers, or a dict, series, named tuple or result object that names
    them. `data` is an array or a data frame, whose rows are resampled. `clusters` is a column's name or a label for
    each row. For the Bayesian bootstrap, `func` must also take an optional argument `weights`, one for each row.

    >>> import fingerprint_rs as fr
    >>> model = fr.statistic(lambda x: {"median": np.median(x)}, np.arange(25.0))
    >>> fr.bootstrap(model, rng=1).estimate.to_dict()
    {'median': 12.0}
    """
    if not callable(func):
        raise TypeError("func must be a function of the data. The call is statistic(func, data).")
    data = as_rows(data)
    labels = row_values(data, clusters, "clusters")
    return StatisticModel(func, Sample.of(data, labelled_rows(data, labels), labels))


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

    _takes_any_data = True

    def __init__(self, func: Callable[[Any], Any], sample: Sample) -> None:
        params = _series(func(sample.data.copy()))
        if params.isna().all():
            raise ValueError("func gives no number on the original data. Does the data have missing values?")
        if sample.cluster_column is not None and not _ignores_labels(func, sample, params):
            sample = replace(sample, cluster_column=None)
        self._takes_fractions = _has_weights(func)
        self._problem = _StatisticProblem(func, sample, params.index, params.to_numpy(copy=True))
        super().__init__("Statistic", sample, params, np.nan)

    def summary(self) -> Summary:
        """The values, as text."""
        return self._summarise(self.params.to_frame("estimate"))

    def _case_problem(self) -> Problem:
        return self._problem

    def _data_problem(self, data: Callable[[Array], Any]) -> Problem:
        return replace(self._problem, decode=data)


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
    return again.index.equals(params.index) and np.allclose(again, params, rtol=1e-9, atol=0, equal_nan=True)


@dataclass(frozen=True)
class _StatisticProblem:
    func: Callable[..., Any]
    sample: Sample
    names: pd.Index
    estimate: Array
    decode: Callable[[Array], Any] | None = None

    @property
    def cost(self) -> Cost:
        return Cost(1e6 + 50 * len(self.sample.data), compiled=False)

    def refit(self, batch: Array, starts: Array) -> Fits:
        params, status = np.full(starts.shape, np.nan), np.full(len(batch), OK, dtype=object)
        with quietly():
            for row, counts in enumerate(batch):
                try:
                    params[row] = self._values(self._apply(counts))
                except Exception as error:  # The function is the user's, so anything may come out of it.
                    status[row] = f"{FAILED}{type(error).__name__}: {error}"
        return Fits(params, status, np.ones(len(batch), dtype=np.int64), np.zeros(len(batch), dtype=bool))

    def _apply(self, resample: Array) -> Any:
        if self.decode is None and (resample != np.floor(resample)).any():
            return self.func(self.sample.data.copy(), weights=self.sample.row_weights(resample))
        return self.func((self.decode or self.sample.materialise)(resample))

    def _values(self, result: Any) -> Array:
        named = _named(result)
        values = np.ravel(np.asarray(result if named is None else named.reindex(self.names), dtype=np.float64))
        if len(values) != len(self.names):
            raise ValueError(f"func returned {len(values)} values, not {len(self.names)}")
        if np.isnan(values).all():
            raise ValueError("func returned NaN")
        return values

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        return "a statistic has no objective to take derivatives of"

    def surface(self) -> str:
        return "a statistic has nothing to optimise"

    def margins(self, params: Array) -> Array:
        return params[:, :0]
