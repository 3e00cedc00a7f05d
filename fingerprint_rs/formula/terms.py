"""The algebra of model terms (`a * b`, `a / b`, `- 1`), and lme4's random-effect bars."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from ..core import limits
from .syntax import Call, Constant, Expression, Name, column_names, deparse, is_operator, parse

Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Terms:
    """One linear predictor. Terms, and the variables within each, are in the order R gives them."""

    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...] = ()

    @property
    def variables(self) -> list[Expression]:
        return list(dict.fromkeys([*(variable for term in self.terms for variable in term), *self.offsets]))


@dataclass(frozen=True)
class RandomTerm:
    """Correlated random effects for each level of `group`, an interaction of one or more variables."""

    effects: Terms
    group: Term
    group_name: str


@dataclass(frozen=True)
class Formula:
    response: Expression | None
    fixed: Terms
    random: tuple[RandomTerm, ...]

    @property
    def variables(self) -> list[Expression]:
        """Everything that must be present for a row to be used."""
        random = [variable for term in self.random for variable in (*term.effects.variables, *term.group)]
        return [*([self.response] if self.response else []), *self.fixed.variables, *random]


def read_formula(text: str) -> Formula:
    """Split a one- or two-sided formula into its response, fixed part and random terms."""
    tree = parse(text)
    if not (isinstance(tree, Call) and tree.function == "~"):
        raise ValueError(f"The formula {text!r} has no '~'. Write it as 'response ~ predictors'.")
    response = tree.args[0] if len(tree.args) == 2 else None
    expansion = _Expansion(tree.args[-1])
    fixed = expansion.result(without=response)
    return Formula(response, fixed, tuple(term for bar in expansion.bars for term in _random_terms(bar)))


def column_roles(*texts: str) -> tuple[set[str], set[str]]:
    """The columns that formulas use for their values, and those that they use only to label groups."""
    values: set[str] = set()
    labels: set[str] = set()
    for formula in map(read_formula, texts):
        groups = [part for term in formula.random for part in term.group]
        labels |= {name for part in groups for name in column_names(part)}
        others = Counter(formula.variables) - Counter(part for part in groups if _only_labels(part))
        values |= {name for variable in others for name in column_names(variable)}
    return values, labels - values


def _only_labels(group: Expression) -> bool:
    return isinstance(group, Name) or (isinstance(group, Call) and group.function in ("factor", "as.factor"))


def _random_terms(bar: Call) -> list[RandomTerm]:
    left, right = _Expansion(bar.args[0]), _Expansion(bar.args[1])
    effects, groups = left.result(), right.result().terms
    if left.bars or right.bars or effects.offsets or not groups or not (effects.intercept or effects.terms):
        raise ValueError(f"Cannot read the random term ({deparse(bar)}). Write it as (effects | group).")
    blocks = [effects]
    if bar.function == "||":
        blocks = [Terms(True, ())] * effects.intercept + [Terms(False, (term,)) for term in effects.terms]
    limits.require(len(blocks) * len(groups), limits.RANDOM_EFFECTS, "The number of random terms", "Use fewer.")
    named = _nested(bar.args[1]) or [(group, _label(group)) for group in groups]
    return [RandomTerm(block, *group) for group in named for block in blocks]


def _label(group: Term) -> str:
    return ":".join(part.text if isinstance(part, Name) else deparse(part) for part in group)


def _nested(node: Expression) -> list[tuple[Term, str]]:
    """The groups of a/b/c under lme4's names, c:(b:a), b:a and a. Nothing unless it has that form."""
    match node:
        case Call("(", (inner,)):
            return _nested(inner)
        case Call("/", (left, right)):
            sides = [_Expansion(side).result().terms for side in (left, right)]
            outer = _nested(left) or [(group, _label(group)) for group in sides[0] if len(sides[0]) == 1]
            if outer and len(sides[1]) == 1:
                (nested,), (group, name) = sides[1], outer[0]
                return [((*nested, *group), f"{_label(nested)}:" + (f"({name})" if len(outer) > 1 else name)), *outer]
    return []


class _Expansion:
    """Expands one right-hand side into sets of variables, noting its intercept, offsets and bars on the way."""

    def __init__(self, tree: Expression) -> None:
        self.intercept = True
        self.bars: list[Call] = []
        self.offsets: list[Expression] = []
        self.variables: list[Expression] = []
        self.sets = self.expand(tree, True)

    def result(self, without: Expression | None = None) -> Terms:
        distinct = sorted(dict.fromkeys(term for term in self.sets if term != {without}), key=len)
        terms = tuple(tuple(sorted(term, key=self.variables.index)) for term in distinct)
        return Terms(self.intercept, terms, tuple(dict.fromkeys(self.offsets)))

    def expand(self, node: Expression, adding: bool) -> list[frozenset[Expression]]:
        match node:
            case Constant(0.0 | 1.0 as value):
                self.intercept = adding == bool(value)
                return []
            case Call("(" | "+", (inner,)):
                return self.expand(inner, adding)
            case Call("+", (left, right)):
                return _distinct(self.expand(left, adding) + self.expand(right, adding))
            case Call("-", (*kept, removed)):
                terms = self.expand(kept[0], adding) if kept else []
                unwanted = set(self.expand(removed, not adding))
                return [term for term in terms if term not in unwanted]
            case Call("^", (base, Constant(float(power)))) if power >= 1 and power.is_integer():
                terms = factors = self.expand(base, adding)
                for _ in range(min(int(power), len(factors)) - 1):
                    terms = _distinct(a | b for a in factors for b in terms)
                return terms
            case Call(":" | "*" | "/" | "%in%", (_, _)):
                return self.combine(node, adding)
            case Call("|" | "||", _) if adding:
                self.bars.append(node)
                return []
            case Call("offset", (_,)):
                self.offsets.append(node)
                return []
            case Name("."):
                raise ValueError("'.' for all other columns is not supported in a formula: name the columns.")
        if isinstance(node, Constant) or (isinstance(node, Call) and is_operator(node.function)):
            raise ValueError(f"{deparse(node)} is not a model term. Put arithmetic inside I(), as in I(x^2).")
        self.variables.append(node)
        return [frozenset([node])]

    def combine(self, node: Call, adding: bool) -> list[frozenset[Expression]]:
        left, right = (self.expand(side, adding) for side in node.args)
        if not left or not right:
            raise ValueError(f"{deparse(node)} is not a model term: each side of '{node.function}' needs a variable.")
        if node.function == "/":
            return _distinct(left + [term.union(*left) for term in right])
        if node.function == "%in%":
            return [term.union(*right) for term in left]
        products = _distinct(a | b for a in left for b in right)
        return _distinct(left + right + products) if node.function == "*" else products


def _distinct(terms: Iterable[frozenset[Expression]]) -> list[frozenset[Expression]]:
    """They are counted as they come, since products grow exponentially."""
    found: dict[frozenset[Expression], None] = {}
    for term in terms:
        found[term] = None
        if len(found) > limits.TERMS:
            raise ValueError(
                f"The formula expands to too many terms: the limit is {limits.TERMS:,}. "
                "For interactions up to pairs, write (a + b + c)^2."
            )
    return list(found)
