"""Exact derivatives of traced formulas, and the separation of a formula's terms by whether they involve an input.

A formula (see `tracing`) is a float, an input, or one of the `operations` applied to other formulas, its `args`. Some
operations end with *aids*, which are values that are computed from the true arguments. A rule for an operation's
derivatives already allows for those, so the chain rule does not go through them.

A node's `code` says which operation it is. F is the logistic or the normal distribution function, and the aid `tails`
says which of the two.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from . import operations as op
from .tracing import Node, Traced, add, multiply, node


@cache
def derivative(formula: Traced, x: Node, *more: Node) -> Traced:
    """Return the formula's derivative in the input `x`, and then in each of `more`, up to the third order."""
    if more:
        return derivative(derivative(formula, x), *more)
    if formula is x:
        return 1.0
    if isinstance(formula, float):
        return 0.0
    if formula.code == op.WHERE:
        return _derivative_of_where(formula, x)
    if formula.code not in _PARTIAL_DERIVATIVES:  # It is another input, a condition or an aid.
        return 0.0
    return _chain_rule(formula, x)


def _chain_rule(formula: Node, x: Node) -> Traced:
    """Return the sum over a formula's true arguments of its derivative in each, times that one's derivative in x."""
    inner_slopes = [derivative(arg, x) for arg in formula.args]
    if all(_is_zero(slope) for slope in inner_slopes):
        return 0.0
    outer_slopes = _PARTIAL_DERIVATIVES[formula.code](formula, *formula.args)
    n_true_arguments = len(outer_slopes)  # The aids come after them.
    total = 0.0
    for outer, inner in zip(outer_slopes, inner_slopes[:n_true_arguments], strict=True):
        total = add(total, multiply(outer, inner))
    return total


def _derivative_of_where(formula: Node, x: Node) -> Traced:
    """Return the derivative of `where(condition, if_true, if_false)`, which is that of the side that is chosen."""
    condition, if_true, if_false = formula.args
    slope_if_true = derivative(if_true, x)
    slope_if_false = derivative(if_false, x)
    if _is_zero(slope_if_true) and _is_zero(slope_if_false):
        return 0.0
    # Where a log-likelihood is infinite, its slope does not matter. So the other side's slope can serve everywhere.
    if _is_infinite(if_true):
        return slope_if_false
    if _is_infinite(if_false):
        return slope_if_true
    return node(op.WHERE, condition, slope_if_true, slope_if_false)


def _is_zero(formula: Traced) -> bool:
    return isinstance(formula, float) and formula == 0


def _is_infinite(formula: Traced) -> bool:
    return isinstance(formula, float) and math.isinf(formula)


def _partials_of_log_add_exp(result: Node, a: Traced, b: Traced, tails: Node) -> list[Traced]:
    """Return the derivatives of log(exp(a) + exp(b)) in a and in b, which are F(a - b) and F(b - a).

    Here F is the logistic distribution function, for which the derivative of log F(x) is F(-x).
    """
    difference = a - b
    return [node(op.LOG_CDF_SLOPE, -difference, tails), node(op.LOG_CDF_SLOPE, difference, tails)]


def _partials_of_log_cdf_slope(slope: Node, x: Traced, tails: Node) -> list[Traced]:
    """Return the derivative of the `slope` s(x) of log F(x): -s (x + s) if F is normal, and -s(x) s(-x) if logistic."""
    if tails.code == op.NORMAL_TAILS:
        return [-slope * (x + slope)]
    return [-slope * node(op.LOG_CDF_SLOPE, -x, tails)]


def _partials_of_gumbel(result: Node, z: Traced, shape: Traced, log_ratio: Node) -> list[Traced]:
    """Return the derivatives of z h(shape z) in z and in the shape, where h(u) = log(1 + u) / u is the `log_ratio`."""
    u = shape * z
    first_slope_of_h = node(op.LOG_RATIO_SLOPE, u, log_ratio, op.FIRST_SLOPE_INDEX)
    return [1 / (1 + u), z * z * first_slope_of_h]


def _partials_of_next_order(result: Node, x: Traced, aid: Node, index: float) -> list[Traced]:
    """Return the derivative of an operation that picks one of a function's derivatives: it picks the next one."""
    return [node(result.code, x, aid, index + 1)]


_PARTIAL_DERIVATIVES: dict[str, Callable[..., list[Traced]]] = {
    op.SUM: lambda result, a, b: [1.0, 1.0],
    op.PRODUCT: lambda result, a, b: [b, a],
    op.RECIPROCAL: lambda result, a: [-result * result],
    op.SQRT: lambda result, a: [0.5 / result],
    op.EXP: lambda result, a: [result],
    op.EXPM1: lambda result, a, exponential: [exponential],
    op.LOG: lambda result, a: [1 / a],
    op.LOG_ADD_EXP: _partials_of_log_add_exp,
    op.LOG_CDF: lambda result, x, tails: [node(op.LOG_CDF_SLOPE, x, tails)],
    op.LOG_CDF_SLOPE: _partials_of_log_cdf_slope,
    op.GUMBEL: _partials_of_gumbel,
    op.LOG_RATIO_SLOPE: _partials_of_next_order,
    op.STIRLING_DERIVATIVE: _partials_of_next_order,
}
"""Each operation's rule. It takes the formula itself and then its `args`, and returns the partial derivative in each
of the true arguments."""


class Parts(NamedTuple):
    """Two formulas whose sum is a given one, as `split` finds them for an input x."""

    with_x: Traced
    """The sum of the terms that involve x."""
    without_x: Traced
    """The sum of the terms that do not involve x."""


def split(formula: Traced, x: Node) -> Parts:
    """Separate the terms of a formula that involve the input x from those that do not.

    Terms are sought within sums, within products that have a factor free of x, and on both sides of a `where` whose
    condition is free of x.
    """
    if not _involves(formula, x):
        return Parts(with_x=0.0, without_x=formula)

    if formula.code == op.SUM:
        left, right = formula.args
        left_parts = split(left, x)
        right_parts = split(right, x)
        with_x = add(left_parts.with_x, right_parts.with_x)
        without_x = add(left_parts.without_x, right_parts.without_x)
        return Parts(with_x, without_x)

    if formula.code == op.PRODUCT:
        factor, rest = formula.args
        if _involves(factor, x):
            factor, rest = rest, factor
        if not _involves(factor, x):
            parts = split(rest, x)
            return Parts(multiply(factor, parts.with_x), multiply(factor, parts.without_x))

    if formula.code == op.WHERE:
        condition, if_true, if_false = formula.args
        if not _involves(condition, x):
            true_parts = split(if_true, x)
            false_parts = split(if_false, x)
            with_x = node(op.WHERE, condition, true_parts.with_x, false_parts.with_x)
            without_x = node(op.WHERE, condition, true_parts.without_x, false_parts.without_x)
            return Parts(with_x, without_x)

    return Parts(with_x=formula, without_x=0.0)


@cache
def _involves(formula: Traced, x: Node) -> bool:
    """Tell whether the input x occurs anywhere in the formula."""
    if formula is x:
        return True
    return isinstance(formula, Node) and any(_involves(arg, x) for arg in formula.args)
