"""The operations that traced formulas are made of.

Each is a *template* of Python source, with a gap for each of its arguments. `tracing` builds formulas from them,
`symbolic` differentiates those, and `loop_source` fills in the gaps. The functions that they call are global names of
`special`, which gives their details.

Some operations take *aids* after their true arguments. An aid is computed from the true arguments, and is a separate
part of the formula so that it is computed only once. Differentiation ignores it.

A template's text goes into the digest by which the operands of sums and products are ordered. So even a change of
spelling here can change the last digits of results. Only the names in braces can be changed freely.
"""

from .special import Tails


def _template(source: str, *arguments: str) -> str:
    """Return `source` in the form that `str.format` fills from a list of the operation's `arguments`, in this order.

    Each argument's name in braces becomes its number in braces, so "{a} + {b}" becomes "{0} + {1}". The name of a field
    of `special.Tails` in braces becomes that field's index.
    """
    gaps = {name: "{" + str(number) + "}" for number, name in enumerate(arguments)}
    indices = {name: index for index, name in enumerate(Tails._fields)}
    return source.format(**gaps, **indices)


def _call(function: str, *arguments: str) -> str:
    """Return the template that calls a function with these arguments, in this order."""
    gaps = ", ".join("{" + name + "}" for name in arguments)
    return _template(f"{function}({gaps})", *arguments)


SUM = _template("{a} + {b}", "a", "b")
PRODUCT = _template("{a} * {b}", "a", "b")
RECIPROCAL = _template("1.0 / {x}", "x")
SQRT = _call("math.sqrt", "x")
EXP = _call("vector_exp", "x")
LOG = _call("logarithm", "x")
WHERE = _template("{if_true} if {condition} else {if_false}", "condition", "if_true", "if_false")

CONDITIONS = {
    "less": _template("{a} < {b}", "a", "b"),
    "less_equal": _template("{a} <= {b}", "a", "b"),
    "greater": _template("{a} > {b}", "a", "b"),
    "greater_equal": _template("{a} >= {b}", "a", "b"),
    "equal": _template("{a} == {b}", "a", "b"),
    "not_equal": _template("{a} != {b}", "a", "b"),
    "bitwise_and": _template("{a} & {b}", "a", "b"),
    "bitwise_or": _template("{a} | {b}", "a", "b"),
}
"""The operations that give true or false, by the names of NumPy's functions."""

EXPM1 = _call("expm1", "x", "exponential")
"""The template for exp(x) - 1. Its aid is the exponential exp(x)."""

# F is the logistic or normal distribution function. The aid `tails` holds log F and its slope at |x|, which is *above*
# 0, and at -|x|, which is *below*.
LOG_CDF = _template("{tails}[{log_cdf_above}] if {x} > 0.0 else {tails}[{log_cdf_below}]", "x", "tails")
"""The template for log F(x)."""
LOG_CDF_SLOPE = _template("{tails}[{slope_above}] if {x} > 0.0 else {tails}[{slope_below}]", "x", "tails")
"""The template for the derivative of log F(x), which is the density over F(x)."""
LOG_ADD_EXP = _template("({a} if {a} > {b} else {b}) - {tails}[{log_cdf_above}]", "a", "b", "tails")
"""The template for log(exp(a) + exp(b)), as max(a, b) - log F(|a - b|). Its aid is the logistic tails at a - b."""

# Here h(u) = log(1 + u) / u. The aid `h` is its value, which is a `LOG_RATIO`.
GUMBEL = _template("{z} * {h}", "z", "shape", "h")
"""The template for log(1 + shape z) / shape, as z h(shape z). The shape is an argument so that the derivative in it can
be taken."""
LOG_RATIO_SLOPE = _template("log_ratio_slopes({u}, {h})[int({index})]", "u", "h", "index")
"""The template for one of the first three derivatives of h(u), which has this index among them. The `int` is there
because every number in a formula is a float."""
FIRST_SLOPE_INDEX = 0.0
"""The index at which `LOG_RATIO_SLOPE` finds the first derivative of h(u)."""

STIRLING_DERIVATIVE = _template("{derivatives}[int({order})]", "x", "derivatives", "order")
"""The template for the derivative of order 0 to 3 of Stirling's remainder, which is what his formula lacks of
log Gamma(x). Its aid is `STIRLING` at x, which has all four."""

# The following operations are used only in aids, and so have no derivatives.
ABS = _call("abs", "x")
LOG_OF_POSITIVE = _call("vector_log", "x")
LOG_RATIO = _call("log_ratio", "u")
MILLS_RATIO = _call("mills_ratio", "t")
LOGISTIC_TAILS = _call("logistic_tails", "t", "odds", "log1p_odds")
NORMAL_TAILS = _call("normal_tails", "t", "density", "mills", "log_mills", "log_cdf")
STIRLING = _call("stirling", "x", "log_share", "log_steps")
STIRLING_SHARE = _call("stirling_share", "x")
STIRLING_STEPS = _call("stirling_steps", "x")

SLOW = (EXP, LOG, LOG_OF_POSITIVE, LOG_RATIO, MILLS_RATIO, STIRLING_SHARE, STIRLING_STEPS)
"""The operations that evaluate a long polynomial. Each use of one gets a loop over the rows to itself."""
