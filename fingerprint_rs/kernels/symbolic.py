"""Formulas as graphs, traced from NumPy code and differentiated exactly.

Equal formulas are one object, so a derivative shares its parts with the value. A general package would take longer to
import than a small bootstrap takes to run, and would not know the functions of `special`.
"""

import hashlib
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .special import LOG_ROOT_TWO_PI


class Node(NDArrayOperatorsMixin):
    """`code` computes it from `args`, which are formulas or floats. With none it is an input. It may vary by row i."""

    __hash__ = object.__hash__

    def __init__(self, code: str, *args: Any) -> None:
        self.code, self.args = code, args
        self.varies = code.endswith("i]") or any(getattr(arg, "varies", False) for arg in args)
        self.key = hashlib.sha256(repr([code, *(getattr(arg, "key", arg) for arg in args)]).encode()).hexdigest()[:16]

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.code, *self.args)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        if method != "__call__" or ufunc.__name__ not in FUNCTIONS:
            raise TypeError(f"it uses {ufunc.__name__}")
        return FUNCTIONS[ufunc.__name__](*map(as_node, args))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return self.__array_ufunc__(function, "__call__", *args)

    def __bool__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("it needs the values themselves, as an if statement and scipy.stats do")

    __array__ = __float__ = __bool__


@cache
def node(code: str, *args: Any) -> Node:
    return Node(code, *args)


def as_node(value: Any) -> Any:
    return value if isinstance(value, Node) else float(value)


def _is_zero(a: Any) -> bool:
    return isinstance(a, float) and a == 0


def _factors(a: Any) -> tuple[float, Any]:
    """The constant factor, and the rest or None."""
    if isinstance(a, float):
        return a, None
    return a.args if a.code == _PRODUCT and isinstance(a.args[0], float) else (1.0, a)


def _product(a: Any, b: Any) -> Any:
    (c, a), (d, b) = _factors(a), _factors(b)
    rest = a if b is None else b if a is None else node(_PRODUCT, *sorted([a, b], key=lambda each: each.key))
    return c * d if rest is None or c * d == 0 else rest if c * d == 1 else node(_PRODUCT, c * d, rest)


def _sum(a: Any, b: Any) -> Any:
    (c, x), (d, y) = sorted(map(_factors, (a, b)), key=lambda pair: getattr(pair[1], "key", ""))
    if x is y or c == 0:
        return _product(c + d, 1.0 if y is None else y)
    if x is None and c == -d and y.code == _EXP and getattr(y.args[0], "code", "") == _LOG_CDF:
        argument, tails = y.args[0].args  # 1 - F(t) = F(-t), which keeps its digits.
        return c * node(_EXP, node(_LOG_CDF, -argument, tails))
    return node(_SUM, a, b)


def _log(a: Any) -> Any:
    return a.args[0] if getattr(a, "code", "") == _EXP else node(_LOG, a)


def _reciprocal(a: Any) -> Any:
    return 1 / a if isinstance(a, float) else node(_EXP, -a.args[0]) if a.code == _EXP else node(_RECIPROCAL, a)


def _power(a: Any, b: Any) -> Any:
    if isinstance(b, float) and b.is_integer() and abs(b) <= 16:
        return math.prod([a if b > 0 else _reciprocal(a)] * int(abs(b)), start=1.0)
    return node(_EXP, b * _log(a))


def _log_cdf(tails: str, x: Any) -> Any:
    sign, rest = _factors(x)
    t = node(_SIZE, rest if sign == -1 and rest is not None else x)
    if tails == _LOGISTIC:
        odds = node(_EXP, -t)
        return node(_LOG_CDF, x, node(tails, t, odds, node(_QUICK_LOG, 1 + odds)))
    density, ratio = node(_EXP, -0.5 * t * t - LOG_ROOT_TWO_PI), node(_MILLS, t)
    logs = node(_QUICK_LOG, ratio), node(_QUICK_LOG, 1 - density * ratio)
    return node(_LOG_CDF, x, node(tails, t, density, ratio, *logs))


def _log_add_exp(a: Any, b: Any) -> Any:
    return node(_LOG_ADD_EXP, a, b, _log_cdf(_LOGISTIC, a - b).args[1])


def _log_add_exp_slopes(f: Any, a: Any, b: Any, tails: Any) -> list[Any]:
    return [node(_HAZARD, -(a - b), tails), node(_HAZARD, a - b, tails)]


def _hazard_slope(f: Any, x: Any, tails: Any) -> list[Any]:
    return [-f * (x + f if tails.code == _NORMAL else node(_HAZARD, -x, tails))]


def to_gumbel(z: Any, shape: Any) -> Any:
    """log(1 + shape * z) / shape, which is smooth through a shape of 0."""
    return node(_GUMBEL, z, shape, node(_LOG_RATIO, shape * z))


def stirling(x: Any) -> Any:
    """What Stirling's formula leaves out of log Gamma(x). Densities written with it keep their digits at a large x."""
    return node(_STIRLING_PART, x, node(_STIRLING, x, node(_STIRLING_SHARE, x), node(_STIRLING_STEPS, x)), 0.0)


def log_rising(x: Any, n: Any) -> Any:
    """log Gamma(x + n) - log Gamma(x) - n log x, which vanishes as x grows."""
    return (x + n - 0.5) * np.log1p(n / x) - n + stirling(x + n) - stirling(x)


_SUM, _PRODUCT, _RECIPROCAL, _WHERE = "{0} + {1}", "{0} * {1}", "1.0 / {0}", "{1} if {0} else {2}"
_EXP, _LOG, _EXPM1 = "vector_exp({0})", "logarithm({0})", "expm1({0}, {1})"
_SIZE, _QUICK_LOG, _MILLS = "abs({0})", "vector_log({0})", "mills_ratio({0})"
_LOG_ADD_EXP = "({0} if {0} > {1} else {1}) - {2}[0]"
_STIRLING, _STIRLING_PART = "stirling({0}, {1}, {2})", "{1}[int({2})]"
_STIRLING_SHARE, _STIRLING_STEPS = "stirling_share({0})", "stirling_steps({0})"
_LOG_CDF, _HAZARD = "{1}[0] if {0} > 0.0 else {1}[1]", "{1}[2] if {0} > 0.0 else {1}[3]"
_LOGISTIC, _NORMAL = "logistic_tails({0}, {1}, {2})", "normal_tails({0}, {1}, {2}, {3}, {4})"
_GUMBEL, _LOG_RATIO = "{0} * {2}", "log_ratio({0})"
_LOG_RATIO_SLOPE = "log_ratio_slopes({0}, {1})[int({2})]"
SLOW = (_EXP, _LOG, _QUICK_LOG, _LOG_RATIO, _MILLS, _STIRLING_SHARE, _STIRLING_STEPS)
_SMOOTH = {"sqrt": "math.sqrt({0})", "where": _WHERE}
_TESTS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==", "not_equal": "!="}
_TESTS |= {"bitwise_and": "&", "bitwise_or": "|"}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": _sum,
    "subtract": lambda a, b: _sum(a, -b),
    "multiply": _product,
    "negative": partial(_product, -1.0),
    "divide": lambda a, b: _product(a, _reciprocal(b)),
    "power": _power,
    "square": lambda a: a * a,
    "exp": partial(node, _EXP),
    "expm1": lambda a: node(_EXPM1, a, node(_EXP, a)),
    "log": _log,
    "log1p": lambda a: to_gumbel(a, 1.0),
    "logaddexp": _log_add_exp,
    "log_expit": partial(_log_cdf, _LOGISTIC),
    "expit": lambda a: node(_EXP, _log_cdf(_LOGISTIC, a)),
    "log_ndtr": partial(_log_cdf, _NORMAL),
    "ndtr": lambda a: node(_EXP, _log_cdf(_NORMAL, a)),
    "gammaln": lambda a: (a - 0.5) * _log(a) - a + LOG_ROOT_TWO_PI + stirling(a),
    **{name: partial(node, code) for name, code in _SMOOTH.items()},
    **{name: partial(node, f"{{0}} {sign} {{1}}") for name, sign in _TESTS.items()},
}
"""By the names of NumPy's and SciPy's functions."""

_SLOPES: dict[str, Callable[..., list[Any]]] = {
    _SUM: lambda f, a, b: [1.0, 1.0],
    _PRODUCT: lambda f, a, b: [b, a],
    _RECIPROCAL: lambda f, a: [-f * f],
    _EXP: lambda f, a: [f],
    _LOG: lambda f, a: [1 / a],
    _SMOOTH["sqrt"]: lambda f, a: [0.5 / f],
    _EXPM1: lambda f, a, exponential: [exponential],
    _LOG_ADD_EXP: _log_add_exp_slopes,
    _STIRLING_PART: lambda f, x, parts, order: [node(_STIRLING_PART, x, parts, order + 1)],
    _LOG_RATIO_SLOPE: lambda f, u, h, order: [node(_LOG_RATIO_SLOPE, u, h, order + 1)],
    _GUMBEL: lambda f, z, shape, h: [1 / (1 + shape * z), z * z * node(_LOG_RATIO_SLOPE, shape * z, h, 0.0)],
    _LOG_CDF: lambda f, x, tails: [node(_HAZARD, x, tails)],
    _HAZARD: _hazard_slope,
}
"""From a formula and its arguments, to its partial derivatives in the first few. Comparisons have none."""


@cache
def derivative(f: Any, x: Node, *more: Node) -> Any:
    """In the input `x`, and then in each of `more`, up to three in all."""
    if more:
        return derivative(derivative(f, x), *more)
    if isinstance(f, float) or not f.args:
        return float(f is x)
    if f.code == _WHERE:
        test, *sides = f.args
        slopes = [derivative(side, x) for side in sides]
        # Where a log-likelihood is infinite, its slope does not matter.
        unused = all(map(_is_zero, slopes)) or any(isinstance(side, float) and math.isinf(side) for side in sides)
        return _sum(*slopes) if unused else node(_WHERE, test, *slopes)
    inner = [derivative(arg, x) for arg in f.args]
    if f.code not in _SLOPES or all(map(_is_zero, inner)):
        return 0.0
    return sum((_product(a, b) for a, b in zip(_SLOPES[f.code](f, *f.args), inner, strict=False)), 0.0)


@cache
def _involves(f: Any, x: Node) -> bool:
    return f is x or any(_involves(arg, x) for arg in getattr(f, "args", ()))


def split(f: Any, x: Node) -> tuple[Any, ...]:
    """Two formulas whose sum is `f`. The second has those of its terms that do not involve the input `x`."""
    if not _involves(f, x):
        return 0.0, f
    if f.code == _SUM:
        return tuple(map(_sum, *(split(arg, x) for arg in f.args)))
    if f.code == _PRODUCT and not all(_involves(arg, x) for arg in f.args):
        factor, rest = sorted(f.args, key=lambda arg: _involves(arg, x))
        return tuple(_product(factor, part) for part in split(rest, x))
    if f.code == _WHERE and not _involves(f.args[0], x):
        return tuple(map(partial(node, _WHERE, f.args[0]), *(split(arg, x) for arg in f.args[1:])))
    return f, 0.0
