"""The deviance of a generalised model with no random effect.

Half of it, F, is a weighted sum of the rows' own negative log-likelihoods l. A row has the weight of its *unit*, which
is what the bootstrap draws. `arguments` describes what the kernel takes and returns.

The rows are taken `CHUNK` at a time into the working array `work`, which has a column for each and a *line* for each
quantity (see `rows`): l is in `VALUE`, its slope in the predictor `ETA` is in `SLOPE`, and what the deviance leaves out
of it is in `LEAST`. A *further* predictor is one of the family's beyond the mean, such as a dispersion.
"""

import numpy as np

from ...core import Array, Indices
from ...kernels.compiled import summing_kernel
from ...kernels.rowwise import CHUNK
from . import rows
from .arguments import Batch, Evaluation, Request, RowData, resample_at, zero_evaluation
from .rows import ETA, FIXED, LEAST, SLOPE, VALUE, RowFunctions, Scratch, Stretch

_N_RANDOM_EFFECTS = 0  # The number of random effects that a row has in the working array.

# Lines of the working array.
_UNIT_WEIGHT = rows.SPARE  # The resample's weight for the row's unit.
_WEIGHTED_SLOPE = rows.SECOND_SPARE  # That weight times the row's `SLOPE`.


@summing_kernel
def evaluate(functions: RowFunctions, data: RowData, units: Indices, batch: Batch, request: Request) -> Evaluation:
    """Return F and its gradient at each point of the request. `units` has the number of each row's unit."""
    n_rows = len(units)
    n_further = functions.n_further
    n_units = batch.weights.shape[1]
    work, scratch = rows.allocate(CHUNK, _N_RANDOM_EFFECTS, functions)
    n_terms = n_units if request.wants_terms else 0  # There may be many units, so unwanted terms get no room.
    evaluation = zero_evaluation(request, n_terms)
    terms = evaluation.terms

    for point in range(len(request.resamples)):
        resample = resample_at(batch, request, point)
        weights = resample.weights
        for source in range(0, n_rows, CHUNK):
            n = min(CHUNK, n_rows - source)
            stretch = Stretch(source=source, first=0, last=n)
            rows.gather(data, resample, stretch, work)
            for i in range(n):
                unit = np.uintp(units[np.uintp(source + i)])
                work[ETA, i] = work[FIXED, i]
                work[_UNIT_WEIGHT, i] = weights[unit]
            if functions.n_inputs > 0:
                rows.gather_inputs(data, resample.further, stretch, work)
            rows.compute(functions.main, n, work, scratch, rows.N_VALUE_AND_SLOPE, VALUE)
            if n_further > 0:
                line = _further_slopes(functions, n, work, scratch)
                rows.add_input_slopes(data, stretch, work, line, n_further, evaluation.in_further[point])
            evaluation.values[point] += _weigh(n, work)
            rows.add_slopes(data.x, stretch, work, _WEIGHTED_SLOPE, evaluation.in_beta[point])
            if request.wants_terms:
                for i in range(n):
                    terms[units[source + i]] += work[VALUE, i] - work[LEAST, i]
    return evaluation


@summing_kernel
def _weigh(n: int, work: Array) -> float:
    """Return the weighted sum of l over the first n columns of `work`, and write each one's weighted slope."""
    total = 0.0
    for i in range(n):
        weight = work[_UNIT_WEIGHT, i]
        is_drawn = weight > 0.0  # A row that was not drawn may be infinite, so it is not enough to multiply by 0.
        total += weight * (work[VALUE, i] - work[LEAST, i]) if is_drawn else 0.0
        work[_WEIGHTED_SLOPE, i] = weight * work[SLOPE, i] if is_drawn else 0.0
    return total


@summing_kernel
def _further_slopes(functions: RowFunctions, n: int, work: Array, scratch: Scratch) -> int:
    """Write each row's weighted slope in each further predictor to `work`, and return the first of those lines.

    It also adds to `VALUE` the terms of l that the main row function leaves out.
    """
    n_further = functions.n_further
    lines = rows.further_lines(_N_RANDOM_EFFECTS, n_further)
    n_outputs = rows.count_rest_and_slopes(n_further)
    rows.compute(functions.further, n, work, scratch, n_outputs, lines.rest)
    for i in range(n):
        work[VALUE, i] += work[lines.rest, i]
    for line in range(lines.of_value, lines.of_value + n_further):
        for i in range(n):
            weight = work[_UNIT_WEIGHT, i]
            work[line, i] = weight * work[line, i] if weight > 0.0 else 0.0
    return lines.of_value
