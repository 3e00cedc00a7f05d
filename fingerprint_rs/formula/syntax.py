"""The part of R's expression syntax that formulas use: parsing it, and printing it as R does."""

import re
from dataclasses import dataclass
from functools import reduce

from ..core import limits


@dataclass(frozen=True)
class Name:
    text: str


@dataclass(frozen=True)
class Constant:
    value: float | str | bool


@dataclass(frozen=True)
class Call:
    """A function, an operator or a pair of brackets (`"("`), applied to arguments that may have keywords."""

    function: str
    args: tuple["Expression", ...]
    keywords: tuple[tuple[str, "Expression"], ...] = ()


Expression = Name | Constant | Call

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)L?|(?P<name>{_NAME})|`(?P<quoted>(?:[^`\\]|\\.)+)`
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|(?P<symbol>%in%|%/%|%%|\|\||\*\*|[<>=!]=|[-+*/^:|&<>!~(),=]))""",
    re.VERBOSE,
)
_ESCAPED = re.compile(r"""\\([\\`'"nt])""")
_CONTROLS = {"n": "\n", "t": "\t"}
_LEVELS = ("~", "| ||", "&", "!", "< > <= >= == !=", "+ -", "* /", "%in% %% %/%", ":", "sign", "^")
_PRECEDENCE = {symbol: rank for rank, symbols in enumerate(_LEVELS, 1) for symbol in symbols.split()}
_PREFIX = {"~": "~", "!": "!", "+": "sign", "-": "sign"}
_LONGEST_CHAIN = 32
_UNSPACED = {"/", "^", ":", "%%", "%/%"}
_LOGICALS = {"TRUE": True, "True": True, "FALSE": False, "False": False}


def parse(text: str) -> Expression:
    """Parse a formula. Nothing in it is ever run as Python or R code."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be text such as 'y ~ x', not {type(text).__name__}.")
    limits.require(len(text), limits.FORMULA_LENGTH, "The formula's length", "Use fewer terms.")
    parser = _Parser(text.strip())
    expression = parser.expression(0)
    parser.expect("end")
    level, depth = [expression], 0
    while level := [part for node in level for part in _parts(node)]:
        _check_depth(depth := depth + 1)
    return expression


def _check_depth(depth: int) -> None:
    limits.require(depth, limits.DEPTH, "The formula's depth", "Compute its inner parts as columns.")


def _parts(node: Expression) -> list[Expression]:
    return [*node.args, *(value for _, value in node.keywords)] if isinstance(node, Call) else []


def _sum(terms: list[Expression]) -> Expression:
    """A long sum is split in halves, which keeps the tree shallow and prints the same."""
    if len(terms) > _LONGEST_CHAIN:
        return Call("+", (_sum(terms[: len(terms) // 2]), _sum(terms[len(terms) // 2 :])))
    return reduce(lambda left, right: Call("+", (left, right)), terms)


def deparse(node: Expression) -> str:
    """The text that R prints for an expression, which is what it names columns by."""
    match node:
        case Name(text):
            return text if re.fullmatch(_NAME, text) and not text.startswith("_") else _quoted(text, "`")
        case Constant(bool(value)):
            return str(value).upper()
        case Constant(str(value)):
            return _quoted(value, '"')
        case Constant(float(value)):
            return format_number(value)
        case Call("(", (inner,)):
            return f"({deparse(inner)})"
        case Call(symbol, (operand,)) if symbol in _PREFIX:
            return symbol + deparse(operand)
        case Call(symbol, (left, right)) if is_operator(symbol):
            gap = "" if symbol in _UNSPACED else " "
            return gap.join([deparse(left), symbol, deparse(right)])
    assert isinstance(node, Call)
    parts = [*map(deparse, node.args), *(f"{key} = {deparse(value)}" for key, value in node.keywords)]
    return f"{node.function}({', '.join(parts)})"


def _quoted(text: str, quote: str) -> str:
    escaped = text.replace("\\", "\\\\").replace(quote, "\\" + quote).replace("\n", "\\n").replace("\t", "\\t")
    return quote + escaped + quote


def _unescaped(text: str) -> str:
    """What stands between quotes or backticks, as R reads it. Before any other character, a backslash is itself."""
    return _ESCAPED.sub(lambda escape: _CONTROLS.get(escape[1], escape[1]), text)


def format_number(value: float) -> str:
    """A number as R prints it: 15 digits, in scientific notation only where that is shorter."""
    digits, _, exponent = f"{value:.14e}".partition("e")
    scientific = f"{digits.rstrip('0').rstrip('.')}e{exponent}"
    plain = f"{value:.15g}"
    return scientific if len(scientific) < len(plain) else plain


def is_operator(symbol: str) -> bool:
    return symbol in _PRECEDENCE and not symbol.isalpha()


def column_names(node: Expression) -> list[str]:
    """Every name in an expression, other than those of functions."""
    return [node.text] if isinstance(node, Name) else [name for part in _parts(node) for name in column_names(part)]


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    position: int


class _Parser:
    """Precedence climbing, with R's operator table."""

    def __init__(self, text: str) -> None:
        self.text, self.depth = text, 0
        self.tokens: list[_Token] = []
        position = 0
        while position < len(text):
            found = _TOKEN.match(text, position)
            if found is None or found.lastgroup is None:
                raise self.error(len(text) - len(text[position:].lstrip()))
            kind, word = found.lastgroup, found[found.lastgroup]
            self.tokens.append(_Token(word.replace("**", "^") if kind == "symbol" else kind, word, found.start(kind)))
            position = found.end()
        self.tokens.append(_Token("end", "", len(text)))

    def error(self, position: int) -> ValueError:
        where = f"at {self.text[position:]!r}" if position < len(self.text) else "at its end: something is missing"
        return ValueError(f"Cannot read the formula {self.text!r} {where}. Put unusual column names in `backticks`.")

    def accept(self, kind: str) -> bool:
        found = self.tokens[0].kind == kind
        if found:
            del self.tokens[0]
        return found

    def expect(self, kind: str) -> None:
        if not self.accept(kind):
            raise self.error(self.tokens[0].position)

    def expression(self, tighter_than: int) -> Expression:
        self.depth += 1
        _check_depth(self.depth)
        terms = [self.operand()]
        while (symbol := self.tokens[0].kind) != "!" and _PRECEDENCE.get(symbol, 0) > tighter_than:
            del self.tokens[0]
            right_associative = symbol == "^"
            right = self.expression(_PRECEDENCE[symbol] - right_associative)
            if symbol == "+":
                terms.append(right)
            else:
                terms = [Call(symbol, (_sum(terms), right))]
        self.depth -= 1
        return _sum(terms)

    def operand(self) -> Expression:
        token = self.tokens.pop(0)
        match token.kind:
            case "number":
                return Constant(float(token.text))
            case "string":
                return Constant(_unescaped(token.text[1:-1]))
            case "name" if self.accept("("):
                return self.call(token.text)
            case "name" if token.text in _LOGICALS:
                return Constant(_LOGICALS[token.text])
            case "name" | "quoted":
                return Name(_unescaped(token.text))
            case "(":
                inner = self.expression(0)
                self.expect(")")
                return Call("(", (inner,))
            case symbol if symbol in _PREFIX:
                return Call(symbol, (self.expression(_PRECEDENCE[_PREFIX[symbol]]),))
        raise self.error(token.position)

    def call(self, function: str) -> Call:
        args: list[Expression] = []
        keywords: list[tuple[str, Expression]] = []
        while not self.accept(")"):
            if args or keywords:
                self.expect(",")
            value = self.expression(0)
            if isinstance(value, Name) and self.accept("="):
                short_logicals: dict[Expression, Expression] = {Name("T"): Constant(True), Name("F"): Constant(False)}
                given = self.expression(0)
                keywords.append((value.text, short_logicals.get(given, given)))
            else:
                args.append(value)
        return Call(function, tuple(args), tuple(keywords))
