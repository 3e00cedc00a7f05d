"""From a formula's text to its terms: R's algebra (`a * b`, `a / b`, `- 1`), and lme4's random effects.

A *variable* is an expression that is computed from the data, such as `x` or `log(x)`. A *term* is one variable or an
interaction of several, so `a * b` expands to the terms a, b and a:b. A *bar* is lme4's `(effects | group)`, or
`(effects || group)` for effects that are uncorrelated.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from ..core import limits
from .syntax import Call, Constant, Expression, Name, column_names, deparse, is_operator, parse

Term = tuple[Expression, ...]
"""The variables that interact in one term."""
_UnorderedTerm = frozenset[Expression]
"""A term during the expansion, where a:b and b:a must be equal."""


@dataclass(frozen=True)
class Terms:
    """One linear predictor. Its terms, and the variables within each, are in the order that R gives them."""

    intercept: bool
    """Whether the predictor has an intercept."""
    terms: tuple[Term, ...]
    """The predictor's terms, other than the intercept and the offsets."""
    offsets: tuple[Expression, ...] = ()
    """The calls of `offset`, whose values are added to the predictor without a coefficient."""

    @property
    def variables(self) -> list[Expression]:
        """The distinct variables of the terms, followed by the offsets."""
        in_terms = [variable for term in self.terms for variable in term]
        return list(dict.fromkeys([*in_terms, *self.offsets]))


@dataclass(frozen=True)
class RandomTerm:
    """One set of correlated random effects, which each level of a grouping factor has."""

    effects: Terms
    """The terms whose coefficients vary from level to level."""
    group: Term
    """The variables whose combinations are the levels."""
    group_name: str
    """The name that lme4 gives the grouping factor."""


@dataclass(frozen=True)
class Formula:
    """A whole formula, after expansion."""

    response: Expression | None
    """The expression on the left of the `~`, or None for a one-sided formula."""
    fixed: Terms
    """The linear predictor of the fixed effects."""
    random: tuple[RandomTerm, ...]
    """The random terms that the formula's bars expand to."""

    @property
    def variables(self) -> list[Expression]:
        """All the variables that must be present for a row to be used. Some may be listed more than once."""
        variables = [] if self.response is None else [self.response]
        variables += self.fixed.variables
        for term in self.random:
            variables += term.effects.variables
            variables += term.group
        return variables


def read_formula(text: str) -> Formula:
    """Split a one- or two-sided formula into its response, fixed part and random terms."""
    tree = parse(text)
    if not (isinstance(tree, Call) and tree.function == "~"):
        raise ValueError(f"The formula {text!r} has no '~'. Write it as 'response ~ predictors'.")
    if len(tree.args) == 2:
        response, right_side = tree.args
    else:
        response = None
        (right_side,) = tree.args

    expansion = _Expansion(right_side)
    fixed = expansion.predictor(response)
    random = []
    for bar in expansion.bars:
        random += _random_terms(bar)
    return Formula(response, fixed, tuple(random))


class ColumnRoles(NamedTuple):
    """The columns that some formulas use, divided by what they are used for."""

    for_values: set[str]
    """The names of the columns whose values are computed with."""
    for_labels: set[str]
    """The names of the columns that only label groups."""


def column_roles(*texts: str) -> ColumnRoles:
    """Return the names of the columns that some formulas use for their values, and of those that only label groups."""
    for_values: set[str] = set()
    for_labels: set[str] = set()
    for text in texts:
        formula = read_formula(text)
        valued = [] if formula.response is None else [formula.response]
        valued += formula.fixed.variables
        for term in formula.random:
            valued += term.effects.variables
            for variable in term.group:
                if _only_labels(variable):
                    for_labels.update(column_names(variable))
                else:
                    valued.append(variable)
        for variable in valued:
            for_values.update(column_names(variable))
    return ColumnRoles(for_values, for_labels - for_values)


def _only_labels(variable: Expression) -> bool:
    """Tell whether a grouping variable takes its column as labels. `g` and `factor(g)` do, but not `floor(g)`."""
    if isinstance(variable, Call):
        return variable.function in ("factor", "as.factor")
    return isinstance(variable, Name)


# Random terms.


class _Group(NamedTuple):
    """A grouping factor, with the name that lme4 gives it."""

    variables: Term
    """The variables whose combinations are the factor's levels."""
    name: str
    """The name that lme4 gives the factor, such as a:b."""


def _random_terms(bar: Call) -> list[RandomTerm]:
    """Return the random terms of one bar: each block of effects on its left, for each factor on its right."""
    effects_side, group_side = bar.args
    effects_expansion = _Expansion(effects_side)
    group_expansion = _Expansion(group_side)
    effects = effects_expansion.predictor()
    group_terms = group_expansion.predictor().terms

    has_inner_bar = len(effects_expansion.bars) > 0 or len(group_expansion.bars) > 0
    has_effects = effects.intercept or len(effects.terms) > 0
    if has_inner_bar or effects.offsets or not has_effects or not group_terms:
        raise ValueError(f"Cannot read the random term ({deparse(bar)}). Write it as (effects | group).")

    blocks = _uncorrelated_blocks(effects) if bar.function == "||" else [effects]
    limits.require(len(blocks) * len(group_terms), limits.RANDOM_EFFECTS, "The number of random terms", "Use fewer.")
    groups = _nested_groups(group_side)
    if groups is None:
        groups = [_plain_group(term) for term in group_terms]
    random_terms = []
    for group in groups:
        random_terms += [RandomTerm(block, group.variables, group.name) for block in blocks]
    return random_terms


def _uncorrelated_blocks(effects: Terms) -> list[Terms]:
    """Return the intercept, if there is one, and each term as a block of its own, which is what `||` asks for."""
    blocks = []
    if effects.intercept:
        blocks.append(Terms(intercept=True, terms=()))
    for term in effects.terms:
        blocks.append(Terms(intercept=False, terms=(term,)))
    return blocks


def _plain_group(term: Term) -> _Group:
    """Return a term as a grouping factor with a name like a:b. A column's name gets no backticks."""
    names = [variable.text if isinstance(variable, Name) else deparse(variable) for variable in term]
    return _Group(term, ":".join(names))


def _nested_groups(node: Expression) -> list[_Group] | None:
    """Return the grouping factors of a/b/c, innermost first and under lme4's names: c:(b:a), b:a and a.

    It returns None if the expression is not such a chain of single terms.
    """
    match node:
        case Call("(", (inner,)):
            return _nested_groups(inner)
        case Call("/", (outer_side, inner_side)):
            return _groups_within(outer_side, inner_side)
    return None


def _groups_within(outer_side: Expression, inner_side: Expression) -> list[_Group] | None:
    """Return the grouping factors of `outer_side / inner_side`, innermost first.

    It returns None unless the inner side is a single term, and the outer side is one too or is a chain of them.
    """
    outer_terms = _Expansion(outer_side).predictor().terms
    inner_terms = _Expansion(inner_side).predictor().terms
    outer_groups = _nested_groups(outer_side)
    if outer_groups is None and len(outer_terms) == 1:
        (outer_term,) = outer_terms
        outer_groups = [_plain_group(outer_term)]
    if outer_groups is None or len(inner_terms) != 1:
        return None

    (inner_term,) = inner_terms
    child = _plain_group(inner_term)
    parent = max(outer_groups, key=lambda group: len(group.variables))  # The innermost has the most variables.
    parent_is_nested = len(outer_groups) > 1
    parent_name = f"({parent.name})" if parent_is_nested else parent.name
    innermost = _Group(child.variables + parent.variables, f"{child.name}:{parent_name}")
    return [innermost, *outer_groups]


# The algebra of terms.


class _Expansion:
    """The terms that one right-hand side expands to, with the intercept, offsets and bars that were met on the way."""

    def __init__(self, tree: Expression) -> None:
        self.bars: list[Call] = []
        self._intercept = True
        self._offsets: list[Expression] = []
        self._variables: list[Expression] = []  # They are kept in the order in which they are written.
        self._terms = self._expand(tree, is_added=True)

    def predictor(self, response: Expression | None = None) -> Terms:
        """Return the linear predictor, without the bars, and without any term that is just the `response`.

        As in R, main effects come first, then interactions of two, and so on. Within a term, the variables are in the
        order in which the formula first mentions them.
        """
        distinct_terms = dict.fromkeys(term for term in self._terms if term != {response})
        ordered_terms = []
        for term in sorted(distinct_terms, key=len):
            in_written_order = sorted(term, key=self._variables.index)
            ordered_terms.append(tuple(in_written_order))
        distinct_offsets = tuple(dict.fromkeys(self._offsets))
        return Terms(self._intercept, tuple(ordered_terms), distinct_offsets)

    def _expand(self, node: Expression, is_added: bool) -> list[_UnorderedTerm]:
        """Return the terms of an expression, and note any intercept, offset or bar in it.

        `is_added` is false if the expression is being subtracted.
        """
        match node:
            case Constant(1.0):
                self._intercept = is_added
                return []
            case Constant(0.0):  # To add 0 is to subtract the intercept.
                self._intercept = not is_added
                return []
            case Call("(" | "+", (inner,)):
                return self._expand(inner, is_added=is_added)
            case Call("+", (left, right)):
                left_terms = self._expand(left, is_added=is_added)
                right_terms = self._expand(right, is_added=is_added)
                return _distinct(left_terms + right_terms)
            case Call("-", (removed,)):
                # There are no terms to remove, but this notes whether it is the intercept that is removed.
                self._expand(removed, is_added=not is_added)
                return []
            case Call("-", (kept, removed)):
                terms = self._expand(kept, is_added=is_added)
                unwanted = set(self._expand(removed, is_added=not is_added))
                return [term for term in terms if term not in unwanted]
            case Call("^", (base, Constant(float(power)))) if power >= 1 and power.is_integer():
                base_terms = self._expand(base, is_added=is_added)
                return _interactions_up_to(base_terms, order=int(power))
            case Call(":" | "*" | "/" | "%in%", (left, right)):
                left_terms = self._expand(left, is_added=is_added)
                right_terms = self._expand(right, is_added=is_added)
                return _combined(node, left_terms, right_terms)
            case Call("|" | "||", _) if is_added:
                self.bars.append(node)
                return []
            case Call("offset", (_,)):
                self._offsets.append(node)
                return []
        _check_variable(node)
        self._variables.append(node)
        return [frozenset([node])]


def _check_variable(node: Expression) -> None:
    """Refuse an expression that is no part of the algebra of terms, and cannot be a variable either."""
    if node == Name("."):
        raise ValueError("'.' for all other columns is not supported in a formula: name the columns.")
    is_arithmetic = isinstance(node, Call) and is_operator(node.function)
    if is_arithmetic or isinstance(node, Constant):
        raise ValueError(f"{deparse(node)} is not a model term. Put arithmetic inside I(), as in I(x^2).")


def _combined(node: Call, left: list[_UnorderedTerm], right: list[_UnorderedTerm]) -> list[_UnorderedTerm]:
    """Return the terms of a call of `:`, `*`, `/` or `%in%`, given those of its two sides."""
    if not left or not right:
        raise ValueError(
            f"{deparse(node)} is not a model term: each side of '{node.function}' needs a variable. "
            "Put arithmetic inside I()."
        )
    if node.function == "/":  # (a + b) / c is a + b + a:b:c.
        nested = [term.union(*left) for term in right]
        return _distinct(left + nested)
    if node.function == "%in%":  # a %in% (b + c) is a:b:c.
        return [term.union(*right) for term in left]
    if node.function == "*":  # a * b is a + b + a:b.
        return _distinct(left + right + _interactions(left, right))
    return _interactions(left, right)


def _interactions(left: list[_UnorderedTerm], right: list[_UnorderedTerm]) -> list[_UnorderedTerm]:
    """Return the interaction of each term on the left with each on the right, which has the variables of both."""
    pairs = product(left, right)
    return _distinct(left_term.union(right_term) for left_term, right_term in pairs)


def _interactions_up_to(terms: list[_UnorderedTerm], order: int) -> list[_UnorderedTerm]:
    """Return the terms and all interactions of up to `order` of them, which is what `(a + b + c)^order` means."""
    highest_order = min(order, len(terms))
    interactions = terms
    for _ in range(highest_order - 1):
        interactions = _interactions(terms, interactions)
    return interactions


def _distinct(terms: Iterable[_UnorderedTerm]) -> list[_UnorderedTerm]:
    """Return the terms in order, without repeats. They are counted as they come, since products grow exponentially."""
    seen: dict[_UnorderedTerm, None] = {}  # Its keys serve as a set that keeps its order.
    for term in terms:
        seen[term] = None
        if len(seen) > limits.TERMS:
            raise ValueError(
                f"The formula expands to too many terms: the limit is {limits.TERMS:,}. "
                "For interactions up to pairs, write (a + b + c)^2."
            )
    return list(seen)
