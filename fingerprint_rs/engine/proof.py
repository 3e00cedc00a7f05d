"""Proving that stored optima belong to a problem, by finding a few of them again."""

import numpy as np

from ..core import Array, Indices, Mask, joined, tolerances as tol, warn
from .journal import Journal, agree, are_optima
from .outcomes import Failed, are_failed
from .protocol import Draws, Fits, Problem

_MOST_ENDS = 4  # Statistics whose least and greatest replicates are done again.


def reproduced(journal: Journal, problem: Problem, draws: Draws, tolerance: float) -> Mask:
    """Whether each of a few stored refits comes out the same. Failures that no longer fail are forgotten."""
    stored = {label: each for label, each in journal.earlier.items() if are_optima(label, each[1])}
    if not stored:
        return np.ones(0, dtype=bool)
    indices = np.concatenate([done for done, _ in stored.values()])
    fits = joined([record for _, record in stored.values()])
    failed = are_failed(fits.status)

    def refit(rows: Indices, starts: Array) -> Fits:
        return problem.refit(draws.take(indices[rows]), np.where(np.isnan(starts), problem.estimate, starts))

    rows = np.flatnonzero(failed & (indices < draws.n_resamples))[:1]
    if len(rows) and not isinstance(refit(rows, fits.params[rows]).status[0], Failed):
        for label in stored:
            journal.forget(label, indices[failed])
    if not len(rows := np.flatnonzero(~failed & (indices < draws.n_resamples))):
        return np.ones(0, dtype=bool)
    # Two functions that agree on the original data differ most where the resample is least like it, on either side.
    moves = np.nan_to_num(fits.params[rows] - problem.estimate)
    sizes = np.sum(np.abs(moves) / np.maximum(np.abs(moves).mean(axis=0), tol.TINY), axis=1)
    typical, ends = np.argsort(sizes, kind="stable")[[len(rows) // 2, -1]], moves[:, :_MOST_ENDS]
    rows = rows[np.unique([*typical, *ends.argmin(axis=0), *ends.argmax(axis=0)])]
    same = agree(fits.params, rows, refit(rows, fits.params[rows]).params, tolerance)
    if not len(rows := rows[~same]):
        return same
    # Where an optimum is not unique, it depends on the start.
    once, twice = (refit(rows, np.nan * fits.params[rows]).params for _ in range(2))
    if not np.allclose(once, twice, rtol=tolerance / 100, atol=0, equal_nan=True):
        warn("The function is random, so nothing shows that the checkpoint is its own. It is used all the same.")
        return np.ones(0, dtype=bool)
    same[~same] = agree(fits.params, rows, once, tolerance)
    return same
