"""What the kernels of every generalised mixed model compute for a row of data: its predictors and its formulas.

l is a row's negative log-likelihood, times its prior weight. A prime is a derivative in the first predictor, eta. W is
the curvature that goes into the determinant of Laplace's approximation: l'', or its expectation. v is any one of the
family's further predictors, such as a dispersion. `arguments` describes the data.

A *row function* is a compiled loop that evaluates some of these formulas for up to `CHUNK` rows. It is called by its
address. The *modes* are the likeliest random effects, and Newton's step towards them *promises* twice the fall in the
objective that it expects.

Kernels keep their values in a *working array*, called `work`. It has a column for each row of data that is in hand,
and a *line* for each quantity. In order, the lines are:

- those that the constants below name;
- from `EFFECTS` on, two for each of a row's q random effects, which each kernel uses in its own way;
- those of `FurtherLines`;
- one for each *further input*: each further predictor, and then the number of trials if the density reads that.

Indices in inner loops are made unsigned, so that Numba need not allow for counting from the end.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...core import Array
from ...families.base import Family, exponential, trace
from ...kernels.compiled import borrowing_kernel, borrowing_summing_kernel, kernel
from ...kernels.rowwise import CHUNK, RowObjective, apply, compile_rows, weighted
from ...kernels.symbolic import derivative, split
from ...kernels.tracing import Node, Traced
from .arguments import Resample, RowData

MODE_TOLERANCE = 1e-11
"""The modes are found when Newton's step promises less than this. What is left is corrected for to first order."""
SLACK = 1e-3
"""Within a search for the optimum, the modes are near enough once a step promises this share of the first's promise."""
_LOOSEST_TOLERANCE = 1e-4
"""However much slack is allowed, the last step to the modes must promise less than this."""
NO_SLACK = 0.0
"""The slack with which the search for the modes goes on to `MODE_TOLERANCE`."""
MOST_STEPS = 200
"""The search for the modes fails after so many steps."""
MOST_RETREATS = 12
"""From a start where the likelihood is undefined, the search for the modes takes up to so many steps towards 0. As many
more then go ever further to where predictors are larger, since the fixed effects alone may make a mean negative."""

# The lines of the working array. The first five are the outputs of the main row function, in their order.
VALUE = 0  # The row's negative log-likelihood l.
SLOPE = 1  # The slope l'.
CURVE = 2  # The curvature l''.
W = 3  # The curvature W, which goes into the determinant.
W_SLOPE = 4  # The slope W'.
Y = 5  # The response.
PRIOR = 6  # The prior weight.
FIXED = 7  # The fixed part of the first predictor, offset + x'beta.
ETA = 8  # The first predictor.
LEAST = 9  # What the deviance leaves out of l.
SPARE = 10  # This line and the next are named by the kernel that uses them.
SECOND_SPARE = 11
EFFECTS = 12  # The first of the lines for the row's random effects.

N_MAIN_OUTPUTS = 5  # The number of outputs of the main row function.
N_VALUE_AND_SLOPE = 2  # The number of its outputs to ask for, if only l and l' are needed.
_N_OUTPUTS_A_PREDICTOR = 3  # The further row function gives the slopes of l, l' and W in each further predictor.
_NO_ADDRESS = 0  # The address of a function that does not exist. A kernel cannot take None, and asks `n_further`.
_FIRST_PREDICTOR = 0  # The place of eta among a formula's predictors.
_FURTHER_PREDICTORS = slice(1, None)  # The places of the others.

# The two further inputs of an ordered response are the thresholds above and below a row's category.
_N_THRESHOLD_INPUTS = 2
_ABOVE = 0
_BELOW = 1


class Formulas(NamedTuple):
    """One row's l and W as traced formulas, without its prior weight."""

    objective: RowObjective
    w: Traced


class RowFunctions(NamedTuple):
    """The addresses of a family's two compiled row functions, which `compute` calls, with their sizes."""

    main: int
    """The address of the function that gives l, l', l'', W and W'. The search for the modes calls nothing else."""
    further: int
    """The address of the function that gives what `FurtherLines` lists, if `n_further` is above 0."""
    n_further: int
    """The number of further predictors."""
    n_inputs: int
    """The number of further inputs, which are those predictors and any number of trials."""


class FurtherLines(NamedTuple):
    """Where the working array has the outputs of the further row function.

    Each field after `rest` is the first of several lines, one for each further predictor v.
    """

    rest: int
    """The line of the terms of l that do not depend on eta. The main row function leaves them out of its l."""
    of_value: int
    """The first line of the slopes dl/dv."""
    of_slope: int
    """The first line of the slopes dl'/dv."""
    of_w: int
    """The first line of the slopes dW/dv."""
    spare: int
    """The first of the lines that follow the outputs, and are free for a kernel's use."""


class Scratch(NamedTuple):
    """What a row function reads and writes, for `CHUNK` rows at a time."""

    inputs: Array
    outputs: Array


class Stretch(NamedTuple):
    """Neighbouring rows of data from `source` on, which are in the working array's columns from `first` to `last`."""

    source: int
    first: int
    last: int
    """The column after the stretch's final one."""


def first_predictor(objective: RowObjective) -> Node:
    """Return the symbol that stands for eta in a row's formula."""
    return objective.predictors[_FIRST_PREDICTOR]


def formulas(
    family: Any, varying: tuple[bool, ...] | None = None, *, expected: bool, saturated: bool = False
) -> Formulas:
    """Return the formulas of l and of W, which is the `expected` curvature or else the observed one.

    `varying` tells for each further predictor whether it differs between rows. By default only thresholds do.
    A model is `saturated` if its random effects can fit every row.
    """
    objective = trace(family, varying, saturated=saturated)
    if expected:
        return Formulas(objective, family.information(*objective.predictors))
    eta = first_predictor(objective)
    return Formulas(objective, derivative(objective.value, eta, eta))


@cache
def compiled(traced: Formulas, *, reads_trials: bool) -> RowFunctions:
    """Compile the row functions for these formulas. Their addresses hold only in this process."""
    whole = traced.objective.value
    eta = first_predictor(traced.objective)
    further_predictors = traced.objective.predictors[_FURTHER_PREDICTORS]
    n_further = len(further_predictors)
    n_inputs = n_further + 1 if reads_trials else n_further

    value = whole
    rest: Traced = 0.0
    if further_predictors:  # The search for the modes is spared the terms that do not depend on eta.
        value, rest = split(whole, eta)
    slope = derivative(whole, eta)
    curvature = derivative(slope, eta)
    w_slope = derivative(traced.w, eta)
    main = _address_of([value, slope, curvature, traced.w, w_slope])
    if not further_predictors:
        return RowFunctions(main, _NO_ADDRESS, n_further, n_inputs)

    further_outputs = [rest]
    for formula in (whole, slope, traced.w):
        further_outputs.extend(derivative(formula, v) for v in further_predictors)
    return RowFunctions(main, _address_of(further_outputs), n_further, n_inputs)


def _address_of(outputs: list[Traced]) -> int:
    """Compile the row function that gives these formulas times each row's prior weight, and return its address."""
    weighted_outputs = [weighted(formula) for formula in outputs]
    return int(compile_rows(*weighted_outputs).address)


def least_terms(family: Family, y: Array, weights: Array) -> Array:
    """Return what the deviance leaves out of each row's l. Leaving it out keeps the digits of large counts.

    It is the least that l can be in the exponential family that this one is or extends, as the negative binomial
    extends the Poisson. With no such family, or with binary responses, it is 0. If `y` is resamples x rows, one row of
    zeros then serves all the resamples.
    """
    exponential_family = exponential(family)
    is_binary = family.has_trials and ((y == 0) | (y == 1)).all()
    if exponential_family is not None and not is_binary:
        return -weights * exponential_family.saturated(y)
    if y.ndim == 1:
        return np.zeros_like(y)
    return np.zeros((1, y.shape[1]))


@kernel
def loosened(tolerance: float, wanted: float) -> float:
    """Raise the tolerance of the search for the modes to what is `wanted`, but not beyond the loosest allowed."""
    return max(tolerance, min(wanted, _LOOSEST_TOLERANCE))


@kernel
def further_lines(q: int, n_further: int) -> FurtherLines:
    """Lay out those lines in the working array of a model whose rows have q random effects."""
    rest = EFFECTS + 2 * q
    of_value = rest + 1
    of_slope = of_value + n_further
    of_w = of_slope + n_further
    return FurtherLines(rest, of_value, of_slope, of_w, of_w + n_further)


@kernel
def count_further_outputs(n_further: int) -> int:
    """Return the number of outputs of the further row function: the rest of l, and the slopes of l, l' and W."""
    return 1 + _N_OUTPUTS_A_PREDICTOR * n_further


@kernel
def count_rest_and_slopes(n_further: int) -> int:
    """Return the number of those outputs to ask for, if only the rest of l and the slopes dl/dv are needed."""
    return 1 + n_further


@kernel
def allocate(n_rows: int, q: int, functions: RowFunctions) -> tuple[Array, Scratch]:
    """Allocate a working array for `n_rows` rows of data with q random effects, and the scratch space of `compute`."""
    n_further = functions.n_further
    n_lines = further_lines(q, n_further).spare + n_further + functions.n_inputs
    inputs = np.empty((functions.n_inputs, CHUNK))
    # This is room enough for the outputs of either row function.
    outputs = np.empty((N_MAIN_OUTPUTS + _N_OUTPUTS_A_PREDICTOR * n_further, CHUNK))
    return np.empty((n_lines, n_rows)), Scratch(inputs, outputs)


@borrowing_kernel
def compute(address: int, n: int, work: Array, scratch: Scratch, n_wanted: int, first_line: int) -> None:
    """Call a row function on the first n columns of `work`, at their `ETA` and their further inputs.

    Its first `n_wanted` outputs are written to the lines of `work` from `first_line` on.
    """
    inputs = scratch.inputs
    outputs = scratch.outputs
    first_input = len(work) - len(inputs)
    for first in range(0, n, CHUNK):
        start = np.uintp(first)
        size = np.uintp(min(CHUNK, n - first))
        for j in range(len(inputs)):
            for i in range(size):
                inputs[j, i] = work[first_input + j, start + i]
        arrays = (work[Y, first:], work[PRIOR, first:], work[ETA, first:], inputs, outputs)
        apply(address, np.intp(size), arrays)
        for j in range(n_wanted):
            for i in range(size):
                work[first_line + j, start + i] = outputs[j, i]


@borrowing_kernel
def gather(data: RowData, resample: Resample, stretch: Stretch, work: Array) -> None:
    """Fill in the lines `Y`, `PRIOR`, `LEAST` and `FIXED` of `work`, for a stretch of a resample's rows."""
    x = data.x
    offset = data.offset
    prior = data.prior
    y = resample.y
    least = resample.least
    beta = resample.beta
    first = np.uintp(stretch.first)
    source = np.uintp(stretch.source)
    n = np.uintp(stretch.last - stretch.first)
    for i in range(n):
        work[Y, first + i] = y[source + i]
        work[PRIOR, first + i] = prior[source + i]
        work[FIXED, first + i] = offset[source + i]
        work[LEAST, first + i] = least[source + i]
    for j in range(len(beta)):
        for i in range(n):
            work[FIXED, first + i] += beta[j] * x[j, source + i]


@borrowing_kernel
def gather_inputs(data: RowData, coefficients: Array, stretch: Stretch, work: Array) -> None:
    """Fill in the further inputs, which are the last lines of `work`, for a stretch that `gather` has filled.

    A further column's *role* is the number of the input that it feeds. An input is the sum of its columns, each times
    its coefficient. For an ordered response the coefficients are thresholds, and the two inputs are those above and
    below each row's category.
    """
    columns = data.further_columns
    roles = data.roles
    has_thresholds = data.has_thresholds
    first = np.uintp(stretch.first)
    source = np.uintp(stretch.source)
    n = np.uintp(stretch.last - stretch.first)
    if has_thresholds:
        first_input = len(work) - _N_THRESHOLD_INPUTS
        above = first_input + _ABOVE
        below = first_input + _BELOW
        for i in range(first, first + n):
            category = np.intp(work[Y, i])
            work[above, i] = coefficients[category + 1]
            work[below, i] = coefficients[category]
    for j, role in enumerate(roles):
        n_inputs = roles[-1] + 1  # The roles rise from 0, so the last is the highest.
        line = len(work) - n_inputs + role
        continues_sum = j > 0 and roles[j - 1] == role
        for i in range(n):
            so_far = work[line, first + i] if continues_sum else 0.0
            work[line, first + i] = coefficients[j] * columns[j, source + i] + so_far


@borrowing_summing_kernel
def add_slopes(x: Array, stretch: Stretch, work: Array, line: int, gradient: Array) -> None:
    """Add a stretch's part to the `gradient` in beta, given each row's slope in eta in a `line` of `work`.

    This is the chain rule for `gather`: each row adds its slope times its x.
    """
    first = np.uintp(stretch.first)
    source = np.uintp(stretch.source)
    n = np.uintp(stretch.last - stretch.first)
    for j in range(len(gradient)):
        total = 0.0
        for i in range(n):
            total += work[line, first + i] * x[j, source + i]
        gradient[j] += total


@borrowing_summing_kernel
def add_input_slopes(data: RowData, stretch: Stretch, work: Array, line: int, n_further: int, gradient: Array) -> None:
    """Add a stretch's part to the `gradient` in the further coefficients, by the chain rule for `gather_inputs`.

    Each row's slopes in the `n_further` further predictors are in `work`, from `line` on.
    """
    columns = data.further_columns
    roles = data.roles
    has_thresholds = data.has_thresholds
    first = np.uintp(stretch.first)
    source = np.uintp(stretch.source)
    n = np.uintp(stretch.last - stretch.first)
    if has_thresholds:
        above = line + _ABOVE
        below = line + _BELOW
        for i in range(first, first + n):
            category = np.intp(work[Y, i])
            gradient[category + 1] += work[above, i]
            gradient[category] += work[below, i]
    for j, role in enumerate(roles):
        if role < n_further:  # The number of trials is an input, but no predictor.
            total = 0.0
            for i in range(n):
                total += work[line + role, first + i] * columns[j, source + i]
            gradient[j] += total
