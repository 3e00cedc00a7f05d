"""The operations that traced formulas are made of.

Each is a template of Python source, in which {0}, {1}, ... stand for its arguments. `tracing` builds formulas from
them, `symbolic` differentiates those, and `loop_source` fills in the templates. The functions that they call are
global names of `special`, which gives their details.

Some operations take *aids* after their true arguments. An aid is computed from the true arguments, and is a separate
part of the formula so that it is computed only once. Differentiation ignores it.

A template's text goes into the digest by which the operands of sums and products are ordered. So even a change of
spelling here can change the last digits of results.
"""

SUM = "{0} + {1}"
PRODUCT = "{0} * {1}"
RECIPROCAL = "1.0 / {0}"
SQRT = "math.sqrt({0})"
EXP = "vector_exp({0})"
LOG = "logarithm({0})"

WHERE = "{1} if {0} else {2}"
"""It takes a condition and two values, as `numpy.where` does."""

CONDITIONS = {
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "greater": "{0} > {1}",
    "greater_equal": "{0} >= {1}",
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
}
"""The operations that give true or false, by the names of NumPy's functions."""

EXPM1 = "expm1({0}, {1})"
"""exp(x) - 1. It takes x, and the aid exp(x)."""

# With F the logistic or normal distribution function, the next three read the aid `special.Tails` at |x|. Its items are
# log F(|x|), log F(-|x|), and the derivative of log F at each of those two points.
LOG_CDF = "{1}[0] if {0} > 0.0 else {1}[1]"
"""log F(x). It takes x and the tails."""
LOG_CDF_SLOPE = "{1}[2] if {0} > 0.0 else {1}[3]"
"""The derivative of log F(x), which is the density over F(x). It takes x and the tails."""
LOG_ADD_EXP = "({0} if {0} > {1} else {1}) - {2}[0]"
"""log(exp(a) + exp(b)), as max(a, b) - log F(|a - b|). It takes a, b, and the logistic tails at a - b."""

GUMBEL = "{0} * {2}"
"""log(1 + shape z) / shape, as z h(shape z). It takes z, the shape, and the aid h(shape z), which is a `LOG_RATIO`."""
LOG_RATIO_SLOPE = "log_ratio_slopes({0}, {1})[int({2})]"
"""A derivative of h(u) = log(1 + u) / u. It takes u, the aid h(u), and the derivative's order less 1."""

STIRLING_DERIVATIVE = "{1}[int({2})]"
"""Stirling's remainder or a derivative of it. It takes x, the aid `STIRLING` at x, and the order, from 0 to 3."""

# These are used only in aids, and so have no derivatives.
ABS = "abs({0})"
LOG_OF_POSITIVE = "vector_log({0})"
LOG_RATIO = "log_ratio({0})"
MILLS_RATIO = "mills_ratio({0})"
LOGISTIC_TAILS = "logistic_tails({0}, {1}, {2})"
NORMAL_TAILS = "normal_tails({0}, {1}, {2}, {3}, {4})"
STIRLING = "stirling({0}, {1}, {2})"
STIRLING_SHARE = "stirling_share({0})"
STIRLING_STEPS = "stirling_steps({0})"

SLOW = (EXP, LOG, LOG_OF_POSITIVE, LOG_RATIO, MILLS_RATIO, STIRLING_SHARE, STIRLING_STEPS)
"""The operations that evaluate a long polynomial. Each use of one gets a loop over the rows to itself."""
