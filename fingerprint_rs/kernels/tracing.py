"""Tracing: running NumPy code on symbols, so that it returns the formula that it computes.

A *formula* is a float or a `Node`. A node is either an *input*, such as the response, or one of the `operations`
applied to other formulas. NumPy hands arithmetic and functions of nodes to this file, which simplifies them a little
and returns new nodes. Formulas that are built alike are one object, so a derivative shares its parts with the value.

A general package for algebra would take longer to import than a small bootstrap takes to run, and would not know the
functions of `special`.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from . import operations as op
from .special import LOG_ROOT_TWO_PI

Traced = Any
"""The type of a formula, which is a `Node` or a float."""

_KEY_LENGTH = 16
"""A node's key has this many hexadecimal digits. With 64 bits, two formulas will not share one by chance."""
_LARGEST_MULTIPLIED_POWER = 16
"""A whole power up to this size becomes repeated multiplication, which suits a negative base too."""
_HAS_NO_VALUE = "it needs the values themselves, as an if statement and scipy.stats do"
"""The reason why code that asks for a node's value cannot be traced. Like every TypeError of this file, it is a clause,
which `families.base` puts into a sentence with advice for the user."""


class Node(NDArrayOperatorsMixin):
    """A formula that is not a plain number. Make one with `node`, `varying_input` or `constant_input`.

    Every operator traces a new formula, even `==`. So compare nodes with `is`.

    Attributes
    ----------
    code : str
        The template of the source that gives the node's value. It is one of `operations`, or else reads an input.
    args : tuple
        The formulas that the operation takes. An input has none.
    varies : bool
        Whether the node's value may differ between rows of data.
    key : str
        A digest of the whole formula, which is the same in every process.
    """

    __hash__ = object.__hash__  # The mixin's `==` would leave it unhashable.

    def __init__(self, code: str, args: tuple[Traced, ...], *, varies: bool) -> None:
        self.code = code
        self.args = args
        self.varies = varies
        argument_keys = [arg.key if isinstance(arg, Node) else arg for arg in args]
        description = repr([code, *argument_keys])
        self.key: str = hashlib.sha256(description.encode()).hexdigest()[:_KEY_LENGTH]

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickle through the cached functions, so that formulas which are built alike are again one object."""
        if self.args:
            return node, (self.code, *self.args)
        if self.varies:
            return varying_input, (self.code,)
        return constant_input, (self.code,)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Traced:  # type: ignore[override]
        """Trace an operator, or a function such as `np.exp`. Its other methods, such as `reduce`, are refused."""
        if method != "__call__":
            raise TypeError(f"it uses {ufunc.__name__}")
        return _trace_call(ufunc.__name__, args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Traced:
        """Trace a function of NumPy's that is not a ufunc, such as `np.where`."""
        return _trace_call(function.__name__, args)

    def __bool__(self) -> NoReturn:
        raise TypeError(_HAS_NO_VALUE)

    def __float__(self) -> NoReturn:
        raise TypeError(_HAS_NO_VALUE)

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError(_HAS_NO_VALUE)


@cache
def node(code: str, *args: Traced) -> Node:
    """Return the one node that applies this operation to these formulas, without any simplification."""
    varies = any(isinstance(arg, Node) and arg.varies for arg in args)
    return Node(code, args, varies=varies)


@cache
def varying_input(code: str) -> Node:
    """Return the one input that this source reads, and that has a value for each row of data."""
    return Node(code, (), varies=True)


@cache
def constant_input(code: str) -> Node:
    """Return the one input that this source reads, and that has the same value in all rows of data."""
    return Node(code, (), varies=False)


def as_traced(value: Any) -> Traced:
    """Return a node as it is, and any number as a float."""
    return value if isinstance(value, Node) else float(value)


def _trace_call(name: str, args: Sequence[Any]) -> Traced:
    """Return the formula for a call of NumPy's or SciPy's function of this name."""
    if name not in FUNCTIONS:
        raise TypeError(f"it uses {name}")
    formulas = [as_traced(arg) for arg in args]
    return FUNCTIONS[name](*formulas)


def _is_operation(formula: Traced, code: str) -> bool:
    """Tell whether the formula's outermost operation is this one."""
    return isinstance(formula, Node) and formula.code == code


# Arithmetic.


class _Multiple(NamedTuple):
    """A formula that is written as constant * rest."""

    constant: float
    """The formula's constant factor."""
    rest: Traced
    """The node that the constant multiplies, or None if the formula is only the constant."""


def _as_multiple(formula: Traced) -> _Multiple:
    """Separate a formula's constant factor from the rest. `multiply` always puts that factor first."""
    if isinstance(formula, float):
        return _Multiple(formula, None)
    if formula.code == op.PRODUCT:
        first, second = formula.args
        if isinstance(first, float):
            return _Multiple(first, second)
    return _Multiple(1.0, formula)


def _in_standard_order(a: Traced, b: Traced) -> tuple[_Multiple, _Multiple]:
    """Return two formulas as multiples, in an order that does not depend on which was given first.

    A plain number comes before a node, and nodes are in the order of their keys. Multiples of the same thing stay in
    the order given.
    """
    multiple_a = _as_multiple(a)
    multiple_b = _as_multiple(b)
    if multiple_a.rest is None:
        return multiple_a, multiple_b
    if multiple_b.rest is None or multiple_b.rest.key < multiple_a.rest.key:
        return multiple_b, multiple_a
    return multiple_a, multiple_b


def multiply(a: Traced, b: Traced) -> Traced:
    """Return the formula a * b, with its constant factors gathered in front. It is the same object as b * a."""
    first, second = _in_standard_order(a, b)
    constant = first.constant * second.constant
    are_both_numbers = second.rest is None  # A plain number always comes first.
    if constant == 0 or are_both_numbers:
        return constant
    rest = second.rest if first.rest is None else node(op.PRODUCT, first.rest, second.rest)
    if constant == 1:
        return rest
    return node(op.PRODUCT, constant, rest)


def add(a: Traced, b: Traced) -> Traced:
    """Return the formula a + b. A zero is dropped, and two multiples of the same thing are merged."""
    first, second = _in_standard_order(a, b)
    if second.rest is None:  # Both are plain numbers.
        return first.constant + second.constant
    if first.constant == 0:
        return multiply(second.constant, second.rest)
    if first.rest is second.rest:
        return multiply(first.constant + second.constant, second.rest)
    if first.rest is None and first.constant == -second.constant and _is_cdf(second.rest):
        # The sum is c - c F(x). Writing it as c F(-x) keeps its digits where F(x) is near 1.
        return first.constant * _complement_of_cdf(second.rest)
    return node(op.SUM, a, b)


def _subtract(a: Traced, b: Traced) -> Traced:
    return add(a, -b)


def _negative(a: Traced) -> Traced:
    return multiply(-1.0, a)


def _divide(a: Traced, b: Traced) -> Traced:
    return multiply(a, _reciprocal(b))


def _square(a: Traced) -> Traced:
    return multiply(a, a)


def _reciprocal(a: Traced) -> Traced:
    """Return the formula 1 / a. For a = exp(x), it is written as exp(-x)."""
    if isinstance(a, float):
        return 1 / a
    if a.code == op.EXP:
        (exponent,) = a.args
        return _exp(-exponent)
    return node(op.RECIPROCAL, a)


def _power(base: Traced, exponent: Traced) -> Traced:
    """Return the formula base ** exponent: a product for a small whole exponent, and else exp(exponent log(base))."""
    is_whole = isinstance(exponent, float) and exponent.is_integer()
    if not is_whole or abs(exponent) > _LARGEST_MULTIPLIED_POWER:
        return _exp(exponent * _log(base))
    factor = base if exponent > 0 else _reciprocal(base)
    product = 1.0
    for _ in range(int(abs(exponent))):
        product = multiply(product, factor)
    return product


# Exponentials and logarithms.


def _exp(a: Traced) -> Node:
    return node(op.EXP, a)


def _expm1(a: Traced) -> Node:
    return node(op.EXPM1, a, _exp(a))


def _log(a: Traced) -> Traced:
    """Return the formula log(a). For a = exp(x), it is written as x."""
    if _is_operation(a, op.EXP):
        (exponent,) = a.args
        return exponent
    return node(op.LOG, a)


def _log1p(a: Traced) -> Traced:
    """Return the formula log(1 + a), which is `to_gumbel` at a shape of 1, and keeps its digits near a = 0."""
    return to_gumbel(a, shape=1.0)


def _log_add_exp(a: Traced, b: Traced) -> Node:
    return node(op.LOG_ADD_EXP, a, b, _logistic_tails(a - b))


def to_gumbel(z: Traced, shape: Traced) -> Traced:
    """Return the formula log(1 + shape z) / shape, which is smooth through a shape of 0, where it is z.

    It takes a standardised extreme value to the Gumbel scale.
    """
    return node(op.GUMBEL, z, shape, node(op.LOG_RATIO, shape * z))


# The logistic and normal distribution functions. Each F(x) is held as exp(log F(x)), so its logarithm loses nothing.
# SciPy calls them expit and ndtr.


def _log_expit(x: Traced) -> Node:
    return node(op.LOG_CDF, x, _logistic_tails(x))


def _expit(x: Traced) -> Node:
    return _exp(_log_expit(x))


def _log_ndtr(x: Traced) -> Node:
    return node(op.LOG_CDF, x, _normal_tails(x))


def _ndtr(x: Traced) -> Node:
    return _exp(_log_ndtr(x))


def _logistic_tails(x: Traced) -> Node:
    """Return the node for the logistic distribution's `special.Tails`: log F and its slope, at |x| and at -|x|."""
    t = _absolute(x)
    odds = _exp(-t)
    log1p_odds = node(op.LOG_OF_POSITIVE, 1 + odds)
    return node(op.LOGISTIC_TAILS, t, odds, log1p_odds)


def _normal_tails(x: Traced) -> Node:
    """Return the node for the normal distribution's `special.Tails`. Mills's ratio is F(-t) over the density at t."""
    t = _absolute(x)
    density = _exp(-0.5 * t * t - LOG_ROOT_TWO_PI)
    mills = node(op.MILLS_RATIO, t)
    log_mills = node(op.LOG_OF_POSITIVE, mills)
    log_cdf = node(op.LOG_OF_POSITIVE, 1 - density * mills)
    return node(op.NORMAL_TAILS, t, density, mills, log_mills, log_cdf)


def _absolute(x: Traced) -> Node:
    """Return the formula |x|. A minus sign in front of x is dropped, so that F(x) and F(-x) share their tails."""
    multiple = _as_multiple(x)
    if multiple.constant == -1 and multiple.rest is not None:
        return node(op.ABS, multiple.rest)
    return node(op.ABS, x)


def _is_cdf(formula: Node) -> bool:
    """Tell whether the formula is a distribution function F(x)."""
    if formula.code != op.EXP:
        return False
    (exponent,) = formula.args
    return _is_operation(exponent, op.LOG_CDF)


def _complement_of_cdf(cdf: Node) -> Node:
    """Return the formula F(-x), given F(x). Both distributions are symmetric, so this is 1 - F(x)."""
    (log_cdf,) = cdf.args
    x, tails = log_cdf.args
    return _exp(node(op.LOG_CDF, -x, tails))


# The gamma function.


def stirling(x: Traced) -> Traced:
    """Return the formula for Stirling's remainder, log Gamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2.

    It vanishes as x grows. A density that is written with it, and whose large terms are cancelled by hand, keeps its
    digits at a large x.
    """
    # These two logarithms raise a small x to where Stirling's series is exact. `special.stirling` has the details.
    log_share = node(op.STIRLING_SHARE, x)
    log_steps = node(op.STIRLING_STEPS, x)
    derivatives = node(op.STIRLING, x, log_share, log_steps)
    order = 0.0  # The derivative of order 0 is the remainder itself.
    return node(op.STIRLING_DERIVATIVE, x, derivatives, order)


def log_rising(x: Traced, n: Traced) -> Traced:
    """Return the formula log Gamma(x + n) - log Gamma(x) - n log(x), which vanishes as x grows.

    For a whole n it is the logarithm of the rising factorial x (x + 1) ... (x + n - 1) over x^n.
    """
    return (x + n - 0.5) * np.log1p(n / x) - n + stirling(x + n) - stirling(x)


def _log_gamma(x: Traced) -> Traced:
    """Return the formula log Gamma(x), as Stirling's formula plus its remainder."""
    return (x - 0.5) * _log(x) - x + LOG_ROOT_TWO_PI + stirling(x)


_CONDITION_BUILDERS = {name: partial(node, code) for name, code in op.CONDITIONS.items()}

FUNCTIONS: dict[str, Callable[..., Traced]] = {
    "add": add,
    "subtract": _subtract,
    "multiply": multiply,
    "negative": _negative,
    "divide": _divide,
    "power": _power,
    "square": _square,
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "logaddexp": _log_add_exp,
    "log_expit": _log_expit,
    "expit": _expit,
    "log_ndtr": _log_ndtr,
    "ndtr": _ndtr,
    "gammaln": _log_gamma,
    "sqrt": partial(node, op.SQRT),
    "where": partial(node, op.WHERE),
    **_CONDITION_BUILDERS,
}
"""The builder of a formula for each function that can be traced, by its name in NumPy or in scipy.special."""
