"""The deviance of a generalised model with no random effect, which is a weighted sum of the rows' own terms."""

import numpy as np

from ...core import Array, Indices
from ...kernels.compiled import summing_kernel
from ...kernels.rowwise import CHUNK
from . import rows
from .rows import EFFECTS, ETA, FIXED, LEAST, PULL, SHARE, SLOPE, VALUE


@summing_kernel
def evaluate(
    loops: tuple[int, int, int, int], x: Array, offset: Array, prior: Array, columns: Array, roles: Indices,
    units: Indices, responses: Array, least: Array, weights: Array, resamples: Indices, betas: Array, others: Array,
    terms: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """As `one_factor.evaluate`, with `units` for each row's cluster. Their l are added to any `terms`."""
    address, further, n_others, n_inputs = loops
    work, scratch = rows.room(CHUNK, 0, n_others, n_inputs)
    values, in_beta, in_others = np.zeros(len(resamples)), np.zeros_like(betas), np.zeros_like(others)
    for at, row in enumerate(resamples):
        drawn, y, floor = weights[row % len(weights)], responses[row % len(responses)], least[row % len(least)]
        for source in range(0, len(offset), CHUNK):
            n, total = min(CHUNK, len(offset) - source), 0.0
            rows.gather(x, offset, prior, y, floor, betas[at], source, 0, n, work)
            rows.gather_inputs(columns, roles, others[at], source, 0, n, work)
            for i in range(n):
                work[ETA, i], work[PULL, i] = work[FIXED, i], drawn[np.uintp(units[np.uintp(source + i)])]
            rows.compute(address, n, work, scratch, 2, VALUE)
            if n_others:
                rows.compute(further, n, work, scratch, 1 + n_others, EFFECTS)
                for i in range(n):
                    work[VALUE, i] += work[EFFECTS, i]
                for j in range(EFFECTS + 1, EFFECTS + 1 + n_others):
                    for i in range(n):
                        work[j, i] = work[PULL, i] * work[j, i] if work[PULL, i] > 0.0 else 0.0
                rows.add_input_slopes(columns, roles, source, 0, n, work, EFFECTS + 1, n_others, in_others[at])
            for i in range(n):  # A row that was not drawn may be infinite.
                total += work[PULL, i] * (work[VALUE, i] - work[LEAST, i]) if work[PULL, i] > 0.0 else 0.0
                work[SHARE, i] = work[PULL, i] * work[SLOPE, i] if work[PULL, i] > 0.0 else 0.0
            for i in range(n if len(terms) else 0):
                terms[units[source + i]] += work[VALUE, i] - work[LEAST, i]
            rows.add_slopes(x, source, 0, n, work, SHARE, in_beta[at])
            values[at] += total
    return values, in_beta, in_others
