"""The value of each variable in a formula: columns of the data, and R's functions of them."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Function, Mask, Transform, limits, suggestion
from . import bases
from .syntax import Call, Constant, Expression, Name, deparse, format_number, is_operator

Value = Any
"""A float vector or matrix with NaN for missing, a `pd.Categorical`, or a constant."""


def column(data: pd.DataFrame, name: Any) -> pd.Series:
    """The column called `name`."""
    if name not in data.columns:
        raise ValueError(f"The data has no column {name!r}. {suggestion(name, data.columns)}")
    if isinstance(found := data[name], pd.DataFrame):
        raise ValueError(f"The data has more than one column called {name!r}. Rename or drop all but one.")
    return found


def is_missing(value: Value) -> Mask:
    return np.asarray(pd.isna(value).reshape(len(value), -1).any(axis=1))


def is_logical(value: Value) -> bool:
    return isinstance(value, pd.Categorical) and value.categories.dtype == bool


def level_name(level: Any) -> str:
    """A factor level as R writes it in a column name."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    return format_number(level) if isinstance(level, float) else str(level)


def numbers(value: Value) -> Array:
    """`value` as floats, with logicals as 0 and 1."""
    if isinstance(value, str) or (isinstance(value, pd.Categorical) and not is_logical(value)):
        raise ValueError("it needs numbers, but was given text or a factor")
    return np.asarray(value, dtype=np.float64)


class Evaluator:
    """Evaluates variables on one data frame. `learned` keeps each basis from the first data that it saw."""

    def __init__(self, data: pd.DataFrame, learned: dict[Expression, Transform]) -> None:
        self.data = data
        self.learned = learned

    def __call__(self, node: Expression) -> Value:
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Name):
            if node.text == "pi" and "pi" not in self.data.columns:
                return np.pi
            return _convert(column(self.data, node.text))
        name = node.function.removeprefix("np.")
        if name not in _FUNCTIONS and name not in _BASES:
            known = [name for name in (*_FUNCTIONS, *_BASES) if name != "(" and not is_operator(name)]
            raise ValueError(f"The function {node.function!r} is not available in formulas. {suggestion(name, known)}")
        args = [self.labels(arg) if name in _FACTOR_MAKERS else self(arg) for arg in node.args]
        keywords = {key: self(value) for key, value in node.keywords}
        try:
            with np.errstate(all="ignore"):
                return self.basis(node, *args, **keywords) if name in _BASES else _FUNCTIONS[name](*args, **keywords)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Cannot compute {deparse(node)}: {error}.") from error

    def labels(self, node: Expression) -> Any:
        """A variable that only names groups. A column stays as it is, so that long integers and dates stay exact."""
        return column(self.data, node.text).array if isinstance(node, Name) else self(node)

    def basis(self, node: Call, values: Value, /, *args: Value, **keywords: Value) -> Array:
        x = numbers(values)
        if np.isinf(x).any() or np.isnan(x).all():
            raise ValueError("its argument has infinite values, or no values at all")
        if node not in self.learned:
            sizes = [
                each for each in (*args[:1], keywords.get("df"), keywords.get("degree")) if isinstance(each, float)
            ]
            width = max(sizes, default=1) if node.function in ("poly", "bs", "ns") else 1
            limits.require(width, limits.PARAMETERS, "its number of columns", "Ask for fewer")
            self.learned[node] = _BASES[node.function](x[~np.isnan(x)], *args, **keywords)
        return self.learned[node](x)


def _convert(series: pd.Series) -> Value:
    """Numbers become floats, dates days since 1970, durations days, and anything else a factor."""
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in {"floating", "integer", "mixed-integer-float", "decimal", "empty"}:
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    if kind == "period":
        return _convert(series.dt.to_timestamp())
    if kind in {"datetime64", "datetime", "date"}:
        return _convert(pd.to_datetime(series, utc=True) - pd.Timestamp(0, unit="s", tz="UTC"))
    if kind in {"timedelta64", "timedelta"}:
        return _convert(pd.to_timedelta(series).dt.total_seconds() / 86400)
    if kind == "boolean":
        return _logical(series.to_numpy(dtype=np.float64, na_value=np.nan))
    if kind in {"complex", "mixed-integer", "mixed"}:
        text = series[series.map(lambda value: isinstance(value, str))]
        example = f", such as {text.iloc[0]!r} in row {text.index[0]}" if len(text) else ""
        raise ValueError(f"Column {series.name!r} mixes real numbers with other values{example}. Make it one type.")
    return pd.Categorical(series)


def _logical(truth: Array) -> pd.Categorical:
    return pd.Categorical.from_codes(np.where(np.isnan(truth), -1, truth != 0), [False, True])


def _factor(x: Value, levels: Any = None, ordered: bool | None = None) -> pd.Categorical:
    factor = pd.Categorical(x, ordered=ordered)
    return factor if levels is None else factor.set_categories(levels)


def _relevel(x: Value, ref: Value) -> pd.Categorical:
    factor = pd.Categorical(x)
    names = [level_name(level) for level in factor.categories]
    if level_name(ref) not in names:
        raise ValueError(f"{ref!r} is not one of its levels")
    first = names.index(level_name(ref))
    return factor.reorder_categories([factor.categories[first], *factor.categories.delete(first)])


def _compare(test: Callable[[Any, Any], Any], left: Value, right: Value) -> pd.Categorical:
    if isinstance(left, pd.Categorical) and isinstance(right, str) and test in (operator.eq, operator.ne):
        left = left.rename_categories(level_name)
    truth = test(*(np.asarray(side) if isinstance(side, pd.Categorical) else side for side in (left, right)))
    return _logical(np.where(pd.isna(left) | pd.isna(right), np.nan, truth))


def _if_else(test: Value, yes: Value, no: Value) -> Value:
    truth = numbers(test)
    chosen = np.where(truth != 0, np.asarray(yes, dtype=object), np.asarray(no, dtype=object))
    return _convert(pd.Series(np.where(np.isnan(truth), np.nan, chosen)))


def _as_numeric(x: Value) -> Array:
    if isinstance(x, pd.Categorical) and not is_logical(x):
        raise ValueError("the numbers meant by text or a factor are ambiguous, so convert the column first")
    return numbers(x)


def _numeric(function: Callable[..., Any]) -> Callable[..., Array]:
    return lambda *args, **keywords: function(*map(numbers, args), **keywords)


_SUMMARIES: dict[str, Function] = {
    "mean": np.mean,
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "min": np.min,
    "max": np.max,
}


def _summary(name: str, x: Array, **options: Value) -> Transform:
    """A number that is learned like a basis, so that `x - mean(x)` means the same on new data."""
    if set(options) - {"na.rm"}:
        raise ValueError("the only option it takes is na.rm")
    return partial(np.full_like, fill_value=_SUMMARIES[name](x))


_BASES: dict[str, Callable[..., Transform]] = {
    "scale": bases.scale,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    **{name: partial(_summary, name) for name in _SUMMARIES},
}
_FACTOR_MAKERS = {"factor", "as.factor", "C", "ordered"}
_SAME_IN_NUMPY = ("exp", "expm1", "log2", "log10", "log1p", "sqrt", "abs", "sign", "floor", "sin", "cos", "tan", "tanh")
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "(": lambda x: x,
    "I": lambda x: x,
    "offset": numbers,
    "as.numeric": _as_numeric,
    "factor": _factor,
    "as.factor": _factor,
    "C": _factor,
    "ordered": partial(_factor, ordered=True),
    "relevel": _relevel,
    "ifelse": _if_else,
    "c": lambda *items: list(items),
    "+": _numeric(lambda a, b=0.0: a + b),
    "-": _numeric(lambda a, b=None: -a if b is None else a - b),
    "*": _numeric(operator.mul),
    "/": _numeric(operator.truediv),
    "^": _numeric(operator.pow),
    "%%": _numeric(operator.mod),
    "%/%": _numeric(operator.floordiv),
    "!": _numeric(lambda a: _logical(1 - np.abs(np.sign(a)))),
    "&": _numeric(lambda a, b: _logical(a * b)),
    "|": _numeric(lambda a, b: _logical(np.abs(a) + np.abs(b))),
    "%in%": lambda x, items: _logical(pd.Series(x).isin(np.atleast_1d(items)).to_numpy(dtype=np.float64)),
    "log": _numeric(lambda x, base=np.e: np.log(x) / np.log(base)),
    "ceiling": _numeric(np.ceil),
    "pmin": _numeric(lambda a, b: np.minimum(a, b)),
    "pmax": _numeric(lambda a, b: np.maximum(a, b)),
    **{name: _numeric(getattr(np, name)) for name in _SAME_IN_NUMPY},
    **{symbol: partial(_compare, getattr(operator, name)) for symbol, name in _COMPARISONS.items()},
}
