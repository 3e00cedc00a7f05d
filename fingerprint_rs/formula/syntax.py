"""The part of R's syntax that formulas use: parsing text to a tree, and printing a tree as R does.

The tree is an `Expression`: a name, a constant or a call. As in R, an operator is a call too, so `y ~ log(x)` is
`Call("~", (Name("y"), Call("log", (Name("x"),))))`. Nothing in a formula is ever run as Python or R code.
"""

import re
from dataclasses import dataclass

from ..core import limits


@dataclass(frozen=True)
class Name:
    """The name of a column, without any backticks."""

    text: str


@dataclass(frozen=True)
class Constant:
    """A number, a quoted text or a logical."""

    value: float | str | bool


@dataclass(frozen=True)
class Call:
    """A function, an operator or a pair of brackets, applied to some arguments."""

    function: str
    """The function's name, the operator's symbol, or "(" for brackets."""
    args: tuple["Expression", ...]
    """The arguments that have no keyword."""
    keywords: tuple[tuple[str, "Expression"], ...] = ()
    """The keyword and the value of each other argument."""


Expression = Name | Constant | Call

_PLAIN_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
"""The pattern of a name without backticks. It starts with a letter, an underscore, or a dot that no digit follows."""
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)L?  # R writes an integer as 1L.
        |(?P<name>{_PLAIN_NAME})
        |`(?P<backticked>(?:[^`\\]|\\.)+)`
        |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
        |(?P<symbol>%in%|%/%|%%|\|\||\*\*|[<>=!]=|[-+*/^:|&<>!~(),=])
    )""",
    re.VERBOSE,
)
_WITHIN_QUOTES = slice(1, -1)
"""The part of a string's token that lies between its two quotes."""
_ESCAPE = re.compile(r"""\\(?P<character>[\\`'"nt])""")
_CONTROL_CHARACTERS = {"n": "\n", "t": "\t"}
_LOGICALS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_SHORT_LOGICALS: dict[Expression, Expression] = {Name("T"): Constant(True), Name("F"): Constant(False)}
"""The names that are read as logicals only after a keyword, as in `raw = T`. Anywhere else they name columns."""

# These are R's precedences. An operator with a higher number binds more tightly.
_LOOSEST = 0
_INFIX_PRECEDENCE = {
    "~": 1,
    **dict.fromkeys(["|", "||"], 2),
    "&": 3,
    **dict.fromkeys(["<", ">", "<=", ">=", "==", "!="], 5),
    **dict.fromkeys(["+", "-"], 6),
    **dict.fromkeys(["*", "/"], 7),
    **dict.fromkeys(["%in%", "%%", "%/%"], 8),
    ":": 9,
    "^": 11,
}
_PREFIX_PRECEDENCE = {"~": 1, "!": 4, "+": 10, "-": 10}

_PRINTED_WITHOUT_SPACES = {"/", "^", ":", "%%", "%/%"}
_LONGEST_CHAIN = 32
"""The most operands in a sum that is not split in halves. Splitting keeps the tree of a long sum shallow."""


def is_operator(symbol: str) -> bool:
    """Tell whether a symbol is an operator, which stands before its operand or between two."""
    return symbol in _INFIX_PRECEDENCE or symbol in _PREFIX_PRECEDENCE


def column_names(node: Expression) -> list[str]:
    """Return every name in an expression other than those of functions, in order and with any repeats."""
    if isinstance(node, Name):
        return [node.text]
    names = []
    for child in _children(node):
        names += column_names(child)
    return names


def _children(node: Expression) -> list[Expression]:
    """Return all the arguments of a call, with keywords or without. A name or a constant has none."""
    if not isinstance(node, Call):
        return []
    keyword_values = [value for _, value in node.keywords]
    return [*node.args, *keyword_values]


# Printing.


def deparse(node: Expression) -> str:
    """Return the text that R prints for an expression, which is what R names the columns of a design by."""
    if isinstance(node, Name):
        # A name may start with an underscore here, but R prints such a name in backticks.
        is_plain = re.fullmatch(_PLAIN_NAME, node.text) is not None and not node.text.startswith("_")
        return node.text if is_plain else _quoted(node.text, "`")
    if isinstance(node, Constant):
        return _deparse_constant(node.value)

    match node:
        case Call("(", (inner,)):
            return f"({deparse(inner)})"
        case Call(symbol, (operand,)) if symbol in _PREFIX_PRECEDENCE:
            return symbol + deparse(operand)
        case Call(symbol, (left, right)) if is_operator(symbol):
            gap = "" if symbol in _PRINTED_WITHOUT_SPACES else " "
            return f"{deparse(left)}{gap}{symbol}{gap}{deparse(right)}"
    arguments = list(map(deparse, node.args))
    for keyword, value in node.keywords:
        arguments.append(f"{keyword} = {deparse(value)}")
    return f"{node.function}({', '.join(arguments)})"


def _deparse_constant(value: float | str | bool) -> str:
    """Return the text that R prints for a logical, a text or a number."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        return _quoted(value, '"')
    return format_number(value)


def format_number(value: float) -> str:
    """Return a number as R prints it: with up to 15 digits, and in scientific notation where that is shorter."""
    mantissa, _, exponent = f"{value:.14e}".partition("e")  # One digit is before the point, and 14 are after it.
    short_mantissa = mantissa.rstrip("0").rstrip(".")
    scientific = f"{short_mantissa}e{exponent}"
    plain = f"{value:.15g}"
    return scientific if len(scientific) < len(plain) else plain


def _quoted(text: str, quote: str) -> str:
    """Return the text between two of this `quote`, with backslashes, that quote, newlines and tabs escaped."""
    escaped = text.replace("\\", "\\\\")
    escaped = escaped.replace(quote, "\\" + quote)
    escaped = escaped.replace("\n", "\\n").replace("\t", "\\t")
    return quote + escaped + quote


# Parsing.


def parse(text: str) -> Expression:
    """Return the tree of a formula, or raise a ValueError that shows where it cannot be read."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be text such as 'y ~ x', not {type(text).__name__}.")
    limits.require(len(text), limits.FORMULA_LENGTH, "The formula's length", "Use fewer terms.")
    tree = _Parser(text.strip()).read_all()
    _check_tree_depth(tree)
    return tree


def _check_tree_depth(tree: Expression) -> None:
    """Refuse a tree that is too deep for the recursive functions that will walk it.

    The parser's own count of its depth is not enough, since it reads a chain such as a - b - c in a loop.
    """
    depth = 0
    generation = _children(tree)
    while generation:
        depth += 1
        _check_depth(depth)
        next_generation = []
        for node in generation:
            next_generation += _children(node)
        generation = next_generation


def _check_depth(depth: int) -> None:
    """Refuse a depth of nesting that is over the limit."""
    limits.require(depth, limits.DEPTH, "The formula's depth", "Compute its inner parts as columns.")


@dataclass(frozen=True)
class _Token:
    """One word of a formula."""

    kind: str
    """The kind of word: "number", "name", "backticked", "string" or "end". Each symbol is a kind of its own."""
    text: str
    """The word as it is written, without any backticks."""
    position: int
    """The position in the formula at which the word starts."""


def _tokenise(formula: str) -> list[_Token]:
    """Split a formula that has no outer spaces into tokens, and add one for its end."""
    tokens = []
    position = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None or match.lastgroup is None:
            unread = formula[position:].lstrip()
            raise _syntax_error(formula, len(formula) - len(unread))
        group = match.lastgroup
        text = match[group]
        if group != "symbol":
            kind = group
        elif text == "**":  # R reads ** as ^.
            kind = "^"
        else:
            kind = text
        tokens.append(_Token(kind, text, match.start(group)))
        position = match.end()
    tokens.append(_Token("end", "", len(formula)))
    return tokens


def _syntax_error(formula: str, position: int) -> ValueError:
    """Return the error for a formula that cannot be read from this position on."""
    unread = formula[position:]
    where = f"at {unread!r}" if unread else "at its end: something is missing"
    return ValueError(f"Cannot read the formula {formula!r} {where}. Put unusual column names in `backticks`.")


class _Parser:
    """A reader of one formula, by precedence climbing. Each method consumes the tokens of what it returns."""

    def __init__(self, formula: str) -> None:
        self._formula = formula
        self._unread = _tokenise(formula)
        self._depth = 0

    @property
    def _next_token(self) -> _Token:
        """The first token that has not been consumed."""
        return self._unread[0]

    def _take_token(self) -> _Token:
        """Consume the next token, and return it."""
        return self._unread.pop(0)

    def read_all(self) -> Expression:
        """Read the whole formula as one expression."""
        tree = self._read_expression(_LOOSEST)
        self._expect("end")
        return tree

    def _read_expression(self, tighter_than: int) -> Expression:
        """Read an operand, and then each operator of a precedence above `tighter_than` with its right-hand side."""
        self._depth += 1
        _check_depth(self._depth)
        summands = [self._read_operand()]  # A run of pluses is gathered, so that `_sum_of` can keep its tree shallow.
        while True:
            symbol = self._next_token.kind
            precedence = _INFIX_PRECEDENCE.get(symbol)
            if precedence is None or precedence <= tighter_than:
                break
            self._expect(symbol)
            if symbol == "^":  # It groups from the right, so its right-hand side may hold another.
                right = self._read_expression(tighter_than=precedence - 1)
            else:
                right = self._read_expression(tighter_than=precedence)
            if symbol == "+":
                summands.append(right)
            else:
                left = _sum_of(summands)
                summands = [Call(symbol, (left, right))]
        self._depth -= 1
        return _sum_of(summands)

    def _read_operand(self) -> Expression:
        """Read a constant, a name, a call, an expression in brackets, or a prefix operator with what it applies to."""
        token = self._take_token()
        if token.kind == "number":
            return Constant(float(token.text))
        if token.kind == "string":
            between_quotes = token.text[_WITHIN_QUOTES]
            return Constant(_unescaped(between_quotes))
        if token.kind == "backticked":
            return Name(_unescaped(token.text))
        if token.kind == "name":
            if self._accept("("):
                return self._read_call(token.text)
            if token.text in _LOGICALS:
                return Constant(_LOGICALS[token.text])
            return Name(token.text)
        if token.kind == "(":
            inner = self._read_expression(_LOOSEST)
            self._expect(")")
            return Call("(", (inner,))
        if token.kind in _PREFIX_PRECEDENCE:
            operand = self._read_expression(_PREFIX_PRECEDENCE[token.kind])
            return Call(token.kind, (operand,))
        raise _syntax_error(self._formula, token.position)

    def _read_call(self, function: str) -> Call:
        """Read a call's arguments and its closing bracket. Its name and its opening bracket have been read."""
        args: list[Expression] = []
        keywords: list[tuple[str, Expression]] = []
        while not self._accept(")"):
            follows_an_argument = len(args) + len(keywords) > 0
            if follows_an_argument:
                self._expect(",")
            argument = self._read_expression(_LOOSEST)
            if isinstance(argument, Name) and self._accept("="):
                value = self._read_expression(_LOOSEST)
                value = _SHORT_LOGICALS.get(value, value)
                keywords.append((argument.text, value))
            else:
                args.append(argument)
        return Call(function, tuple(args), tuple(keywords))

    def _accept(self, kind: str) -> bool:
        """Consume the next token if it is of this kind, and tell whether it was."""
        if self._next_token.kind != kind:
            return False
        self._take_token()
        return True

    def _expect(self, kind: str) -> None:
        """Consume the next token, which must be of this kind."""
        if not self._accept(kind):
            raise _syntax_error(self._formula, self._next_token.position)


def _sum_of(summands: list[Expression]) -> Expression:
    """Join expressions with +. A long sum is split in halves, which keeps the tree shallow and prints the same."""
    if len(summands) > _LONGEST_CHAIN:
        middle = len(summands) // 2
        return Call("+", (_sum_of(summands[:middle]), _sum_of(summands[middle:])))
    total, *rest = summands
    for summand in rest:
        total = Call("+", (total, summand))
    return total


def _unescaped(text: str) -> str:
    """Return the text between quotes or backticks as R reads it. A backslash that starts no known escape stays."""

    def meaning(escape: re.Match[str]) -> str:
        """Return the character that one backslash and its follower stand for."""
        character = escape["character"]
        return _CONTROL_CHARACTERS.get(character, character)

    return _ESCAPE.sub(meaning, text)
