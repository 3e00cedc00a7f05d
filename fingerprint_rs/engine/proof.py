"""Proving that the optima in a checkpoint belong to a problem, by finding a few of them again.

A user's function may have been edited since the checkpoint was made, and still give the same fit to the original data.
The *journal* holds the checkpoint's finished work, under a *label* for each kind.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, Indices, Mask, joined, tolerances as tol, warn
from .journal import Journal, agree, are_optima, relative_tolerance
from .outcomes import are_failed
from .protocol import Draws, Fits, Problem

_MOST_ENDS = 4  # The least and greatest replicates are found again for at most this many parameters.


@dataclass(frozen=True)
class _StoredRefits:
    """The refits that a checkpoint holds, and the problem and draws that they are said to belong to."""

    indices: Indices
    """The resample that each row of the `fits` is for."""
    fits: Fits
    problem: Problem
    draws: Draws

    def repeat_from_optima(self, rows: Indices) -> Fits:
        """Refit some rows from their stored optima. The original estimate stands in for any parameter that is NaN."""
        optima = self.fits.params[rows]
        starts = np.where(np.isnan(optima), self.problem.estimate, optima)
        return self.problem.refit(self.draws.take(self.indices[rows]), starts)

    def fails_again(self, row: int) -> bool:
        """Tell whether a row that is stored as a failure still fails when it is refitted."""
        repeated = self.repeat_from_optima(np.array([row]))
        return bool(are_failed(repeated.status).all())

    def repeat_from_estimate(self, rows: Indices) -> Fits:
        """Refit some rows from the original estimate."""
        starts = np.tile(self.problem.estimate, (len(rows), 1))
        return self.problem.refit(self.draws.take(self.indices[rows]), starts)


def reproduced(journal: Journal, problem: Problem, draws: Draws, tolerance: float) -> Mask | None:
    """Tell whether each of a few of the journal's refits comes out the same, to within `tolerance` bootstrap SD.

    The answer is None if there is nothing to test them by. If the first stored failure no longer fails, the journal
    forgets all of its failures, so that they are tried again.
    """
    optima = {label: work for label, work in journal.earlier.items() if are_optima(label, work.record)}
    if not optima:
        return None
    indices = np.concatenate([work.indices for work in optima.values()])
    fits = joined([work.record for work in optima.values()])
    stored = _StoredRefits(indices, fits, problem, draws)
    failed = are_failed(fits.status)
    in_this_run = indices < draws.n_resamples

    failures = np.flatnonzero(failed & in_this_run)
    if len(failures) and not stored.fails_again(failures.min()):
        for label in optima:
            journal.forget(label, indices[failed])

    successes = np.flatnonzero(~failed & in_this_run)
    if not len(successes):
        return None
    tested = successes[_telling_rows(fits.params[successes], problem.estimate)]
    repeated = stored.repeat_from_optima(tested).params
    same = agree(fits.params, tested, repeated, tolerance)
    if same.all():
        return same

    # Where an optimum is not unique, it depends on the start. So those that differ get another chance.
    differing = tested[~same]
    once = stored.repeat_from_estimate(differing).params
    twice = stored.repeat_from_estimate(differing).params
    if not np.allclose(once, twice, rtol=relative_tolerance(tolerance), atol=0, equal_nan=True):
        warn(
            "The function is random, so nothing shows that the checkpoint is its own. It is used all the same. "
            "If the function has changed, delete the checkpoint and run again."
        )
        return None
    same[~same] = agree(fits.params, differing, once, tolerance)
    return same


def _telling_rows(params: Array, estimate: Array) -> Indices:
    """Choose a typical optimum, the one furthest from the estimate, and the least and greatest in a few parameters.

    Two functions that agree on the original data differ most where the resample is least like it, on either side.
    """
    moves = np.nan_to_num(params - estimate)
    usual_moves = np.maximum(np.abs(moves).mean(axis=0), tol.TINY)
    distances = np.sum(np.abs(moves) / usual_moves, axis=1)
    by_distance = np.argsort(distances, kind="stable")
    typical = by_distance[len(params) // 2]
    furthest = by_distance[-1]
    moves_of_a_few = moves[:, :_MOST_ENDS]
    least = moves_of_a_few.argmin(axis=0)
    greatest = moves_of_a_few.argmax(axis=0)
    return np.unique([typical, furthest, *least, *greatest])
