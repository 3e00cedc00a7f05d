"""R's functions and operators that a formula may use on its variables.

They take and return values as `variables` describes them: floats with NaN for what is missing, factors and logicals.
A *factor* is a `pd.Categorical`, whose categories are its *levels*, and a *logical* is a factor of False and True.
Their arguments' names are what users write as keywords in formulas. Their errors are the ends of sentences, which
`evaluator` starts with "Cannot compute ...:".
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Function, Transform
from . import bases
from .variables import Value, as_logical, as_numbers, is_non_logical_factor, level_name, value_of_column

# Factors and conversions.


def _identity(x: Value) -> Value:
    """Return x as it is, as brackets and R's `I` do."""
    return x


def _vector(*items: Value) -> list[Value]:
    """Return the arguments as one list, as R's `c` does."""
    return list(items)


def _as_numeric(x: Value) -> Array:
    """Return numbers or a logical as floats. R would give a factor's codes, which is seldom what is meant."""
    if is_non_logical_factor(x):
        raise ValueError("the numbers meant by text or a factor are ambiguous, so convert the column first")
    return as_numbers(x)


def _factor(x: Value, levels: Any = None, ordered: bool | None = None) -> pd.Categorical:
    """Return x as a factor. If `levels` are given, they set the order, and any other value becomes missing."""
    factor = pd.Categorical(x, ordered=ordered)
    if levels is None:
        return factor
    return factor.set_categories(levels)


def _relevel(x: Value, ref: Value) -> pd.Categorical:
    """Return x as a factor whose first level, which is the reference in a design, is the one that prints as `ref`."""
    factor = pd.Categorical(x)
    names = [level_name(level) for level in factor.categories]
    if level_name(ref) not in names:
        raise ValueError(f"{ref!r} is not one of its levels. Give one of them as ref")
    place = names.index(level_name(ref))
    reference = factor.categories[place]
    other_levels = factor.categories.delete(place)
    return factor.reorder_categories([reference, *other_levels])


# Conditions.


def _compare(comparison: Callable[[Any, Any], Any], left: Value, right: Value) -> pd.Categorical:
    """Return the logical from comparing two values, which is missing where either is.

    As in R, a factor equals a text on its right where its level prints as that text.
    """
    is_equality = comparison in (operator.eq, operator.ne)
    if is_equality and isinstance(left, pd.Categorical) and isinstance(right, str):
        left = left.rename_categories(level_name)
    truth = comparison(_without_levels(left), _without_levels(right))
    either_is_missing = pd.isna(left) | pd.isna(right)
    return as_logical(np.where(either_is_missing, np.nan, truth))


def _without_levels(value: Value) -> Value:
    """Return a factor as a plain array of its values, which pandas lets us compare freely, and all else as it is."""
    return np.asarray(value) if isinstance(value, pd.Categorical) else value


def _is_in(x: Value, items: Value) -> pd.Categorical:
    """Return the logical that tells which values of x are among the `items`."""
    is_among = pd.Series(x).isin(np.atleast_1d(items))
    return as_logical(is_among.to_numpy(dtype=np.float64))


def _if_else(test: Value, yes: Value, no: Value) -> Value:
    """Return `yes` where the test is true, `no` where it is false, and a missing value where it is missing."""
    truth = as_numbers(test)
    chosen = np.where(truth != 0, np.asarray(yes, dtype=object), np.asarray(no, dtype=object))
    chosen = np.where(np.isnan(truth), np.nan, chosen)
    return value_of_column(pd.Series(chosen))  # It may be numbers, a logical or a factor.


def _not(a: Array) -> pd.Categorical:
    """Return the logical that is true where a is 0, and missing where a is."""
    return as_logical(np.where(np.isnan(a), np.nan, a == 0))


def _and(a: Array, b: Array) -> pd.Categorical:
    """Return the logical that is true where neither number is 0, and missing where either is missing."""
    both_are_true = (a != 0) & (b != 0)
    either_is_missing = np.isnan(a) | np.isnan(b)
    return as_logical(np.where(either_is_missing, np.nan, both_are_true))


def _or(a: Array, b: Array) -> pd.Categorical:
    """Return the logical that is true where either number is not 0, and missing where either is missing."""
    either_is_true = (a != 0) | (b != 0)
    either_is_missing = np.isnan(a) | np.isnan(b)
    return as_logical(np.where(either_is_missing, np.nan, either_is_true))


# Arithmetic.


def _plus(a: Array, b: Array | float = 0.0) -> Array:
    """Return a + b, or with one operand +a."""
    return a + b


def _minus(a: Array, b: Array | None = None) -> Array:
    """Return a - b, or with one operand -a."""
    return -a if b is None else a - b


def _log(x: Array, base: Array | float = np.e) -> Array:
    """Return the logarithm of x to this base."""
    return np.log(x) / np.log(base)


def _pmin(a: Array, b: Array) -> Array:
    """Return the smaller of two values in each row. This refuses a third, which NumPy would overwrite."""
    return np.minimum(a, b)


def _pmax(a: Array, b: Array) -> Array:
    """Return the larger of two values in each row. This refuses a third, which NumPy would overwrite."""
    return np.maximum(a, b)


def _on_numbers(function: Callable[..., Value]) -> Callable[..., Value]:
    """Wrap a function so that its positional arguments are first made floats, which refuses text and factors."""

    def wrapped(*args: Value, **keywords: Value) -> Value:
        numbers = [as_numbers(arg) for arg in args]
        return function(*numbers, **keywords)

    return wrapped


_SAME_IN_NUMPY = ("exp", "expm1", "log2", "log10", "log1p", "sqrt", "abs", "sign", "floor", "sin", "cos", "tan", "tanh")
"""The functions that NumPy has under the same names as R."""

FUNCTIONS: dict[str, Callable[..., Value]] = {
    "(": _identity,
    "I": _identity,
    "offset": as_numbers,
    "as.numeric": _as_numeric,
    "factor": _factor,
    "as.factor": _factor,
    "C": _factor,
    "ordered": partial(_factor, ordered=True),
    "relevel": _relevel,
    "ifelse": _if_else,
    "c": _vector,
    "+": _on_numbers(_plus),
    "-": _on_numbers(_minus),
    "*": _on_numbers(operator.mul),
    "/": _on_numbers(operator.truediv),
    "^": _on_numbers(operator.pow),
    "%%": _on_numbers(operator.mod),
    "%/%": _on_numbers(operator.floordiv),
    "!": _on_numbers(_not),
    "&": _on_numbers(_and),
    "|": _on_numbers(_or),
    "%in%": _is_in,
    "<": partial(_compare, operator.lt),
    "<=": partial(_compare, operator.le),
    ">": partial(_compare, operator.gt),
    ">=": partial(_compare, operator.ge),
    "==": partial(_compare, operator.eq),
    "!=": partial(_compare, operator.ne),
    "log": _on_numbers(_log),
    "ceiling": _on_numbers(np.ceil),
    "pmin": _on_numbers(_pmin),
    "pmax": _on_numbers(_pmax),
    **{name: _on_numbers(getattr(np, name)) for name in _SAME_IN_NUMPY},
}
"""The functions and operators that learn nothing from the data, by their names in a formula."""

FACTOR_MAKERS = {"factor", "as.factor", "C", "ordered"}
"""The functions that take a column as it is, without first converting it to a value."""


# Functions that learn from the data. Each returns a *transform*: a fixed function from values to columns.


def _summary(statistic: Function, x: Array, **options: Value) -> Transform:
    """Return the transform that gives every row this statistic of x, so that `x - mean(x)` keeps its meaning later.

    R's option na.rm is allowed and ignored, since x has no missing values.
    """
    if any(option != "na.rm" for option in options):
        raise ValueError("the only option it takes is na.rm. Leave the others out")
    return partial(np.full_like, fill_value=statistic(x))


LEARNING_FUNCTIONS: dict[str, Callable[..., Transform]] = {
    "scale": bases.scale,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "mean": partial(_summary, np.mean),
    "median": partial(_summary, np.median),
    "sd": partial(_summary, partial(np.std, ddof=1)),
    "min": partial(_summary, np.min),
    "max": partial(_summary, np.max),
}
"""The functions that take the values present in the original data, and return a transform for any data."""
