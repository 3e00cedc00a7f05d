"""Verifying a surrogate's predictions, with as few refits as will do.

The surrogate tells how much each prediction is in doubt, so refits have only to measure what a doubt is worth.
"""

from typing import Any

import numpy as np

from ...core import Array, Mask
from ...optimise.differences import both_ways
from ..columns import standard_deviations
from ..convergence import TYPICAL
from ..error_bounds import at_quantiles, error_bands, fewest_culprits
from ..outcomes import Unavailable, are_successes
from ..protocol import Fingerprinter, Fingerprints, Problem, with_multistart
from ..run import Goal, Job
from ..verified import AUDIT_SIZE, FEWEST_TO_LEARN, VerifiedRun

_N_FIRST = 10
FEWEST_REFITS = 8 + _N_FIRST + AUDIT_SIZE
# Far in a tail an error is now and then this many times its band. That shows where one resample makes the endpoint.
_AT_ENDPOINT = 2.5
_SEARCH_ERROR = 1e-3  # Bootstrap SD.
_LEAST_DOUBT = 3e-4  # Standard errors. A refit is no nearer to the optimum than this.


class SurrogateRun(VerifiedRun):
    """`plain` is the job's problem without its surrogate."""

    def __init__(self, job: Job, fingerprinter: Fingerprinter, learner: Any, tolerance: float, plain: Problem) -> None:
        super().__init__(job, fingerprinter, learner, tolerance)
        self._plain = plain

    def _begin(self, found: Fingerprints) -> None:
        super()._begin(found)
        self._curvatures = np.where(self.defined, found.features[:, -1], np.inf)
        self.scales = np.hypot(self.correction, max(np.median(self.correction) / 2, _LEAST_DOUBT))

    @property
    def refit_evaluations(self) -> float:
        """A refit that was dear with the surrogate would be no cheaper without it."""
        foreseen = float(np.maximum(self.evaluations, self.fingerprinter.surrogate.refit_calls).sum())
        return self.n_evaluations if self.second_mode else max(foreseen, self.n_evaluations * (not len(self.pending)))

    def verify(self, goal: Goal) -> Array:
        """A refit from the surrogate's optimum does not end exactly where that of `"refit"` does, and that counts."""
        errors = super().verify(goal)
        unit = standard_deviations(goal.statistics(self.params)) if goal.unit is None else goal.unit
        return np.maximum(errors, min(_SEARCH_ERROR, self.tolerance) * np.nan_to_num(unit) * (not self.second_mode))

    def _search_widely(self, multistart: Problem, count: int) -> None:
        """In place of two: the resample that the surrogate knows least about, and the flattest if that is unusual."""
        flattest = self._curvatures.argmin() if self._curvatures.min() < TYPICAL[0] else self.correction.argmax()
        chosen = np.union1d(np.arange(count - 2), [self.correction.argmax(), flattest])
        fits = self._search(multistart, chosen, "wide refits")
        if are_successes(fits.status).all() and np.isfinite(fits.params).all():
            self._keep(chosen, fits)

    def _widened(self, multistart: Problem) -> Problem:
        """Which mode a search finds depends on where it starts, so each is now just the one that `"refit"` makes."""
        self.starts[:] = self._plain.estimate
        if not isinstance(found := self._plain.fingerprinter(None), Unavailable):
            self.fingerprint(found)
        return with_multistart(self._plain) or self._plain

    def _first_refits(self) -> Mask:
        """The extreme resamples, and some that are at the ends of the usual intervals, where refits do most good."""
        chosen, rows = self._extremes(), np.flatnonzero(self.usable)
        ends = np.argsort(self.guess[rows], axis=0)[(np.array([0.025, 0.975]) * len(rows)).astype(int)[: len(rows)]]
        at_ends = rows[np.unique(ends)]
        chosen[at_ends[np.argsort(-self.scales[at_ends], kind="stable")[:_N_FIRST]]] = True
        return chosen | self._at_random(self.usable & ~chosen, max(_N_FIRST - len(at_ends), 0))

    def _learn(self) -> None:
        """The surrogate leaves nothing that a few refits could teach, but a learner that was asked for is used."""
        enough = _N_FIRST if self.learner is None else FEWEST_TO_LEARN
        while (lacking := enough - self._seen.sum()) > 0 and (among := self.usable & ~self.refitted).any():
            self._refit_regular(np.flatnonzero(self._at_random(among, lacking)))
        if self.learner is not None or lacking > 0:
            super()._learn()

    def _bands(self, goal: Goal, predicted: Array, optima: Array) -> Array:
        """A statistic has no error where it depends only on parameters that are clearly held by their bounds."""
        bands = super()._bands(goal, predicted, optima)
        if not self.predicts_bounds:
            return bands
        own = error_bands(np.asarray, predicted, optima, self.scales)
        held = np.abs(self.predicted - predicted) > own
        if len(rows := np.flatnonzero(held.any(axis=1))):
            values, moved = goal.statistics(predicted[rows]), np.zeros_like(bands[rows], dtype=bool)
            for axis in both_ways(own.shape[1]):
                moved |= goal.statistics(self.optima(predicted[rows] + axis * own[rows] * ~held[rows])) != values
            bands[rows] = np.where(moved, bands[rows], 0)
        return bands

    def _culprits(self, goal: Goal, values: Array, bands: Array, allowed: Array) -> tuple[Array, Mask]:
        """None is refitted before the audit, since its refits narrow the bands."""
        bands = np.where(at_quantiles(values, goal.probabilities), _AT_ENDPOINT * bands, bands)
        errors, culprits = super()._culprits(goal, values, bands, allowed)
        if self._seen.sum() < AUDIT_SIZE + _N_FIRST and not self.audited:
            return errors, np.zeros_like(culprits)
        chosen = fewest_culprits(values, bands, goal.probabilities, allowed, culprits)
        if goal.thresholds is not None:  # One resample on the wrong side moves an endpoint by a whole rank.
            chosen |= (np.abs(values - goal.thresholds) < _AT_ENDPOINT * bands).any(axis=1)
        return errors, chosen
