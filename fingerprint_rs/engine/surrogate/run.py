"""Verifying a surrogate's predictions, with as few refits as will do.

A *surrogate* interpolates each resample's objective. This is the verified run of `engine/verified.py`, with the
surrogate's minima as its *guesses* at the optima. The surrogate also gives each a *doubt*, which is about the size of
its error. So refits have only to measure what a doubt is worth, and no regression, or *learner*, need correct them.

The first refits are the *start-up set*. From their errors each prediction gets a *band*, which bounds its own. An
*audit* is some further refits that test the bands, or that look for a second mode by *multistart*: searching from
several starts. The *goal* lists the *endpoints*, such as quantiles, that must come out as if all had been refitted.
"""

from dataclasses import replace

import numpy as np

from ...core import Array, Indices, Mask
from ...optimise.differences import both_ways
from ..columns import standard_deviations
from ..convergence import TYPICAL
from ..distrust import Distrust, RefitEverything
from ..error_bounds import error_bands
from ..guesses import N_EXTREMES
from ..learning import Regressor
from ..outcomes import Unavailable, are_successes
from ..protocol import Fingerprinter, Fingerprints, Problem, with_multistart
from ..run import WIDE_REFITS, Goal, Job
from ..settling import QuantileCheck, are_at_quantiles, check_quantiles, check_quantiles_sparingly
from ..verified import AUDIT_SIZE, FEWEST_TO_LEARN, VerifiedRun
from .minima import least_curvatures

_N_FIRST = 10  # The start-up set has this many refits, beside those of the extreme resamples.
FEWEST_REFITS = 2 * N_EXTREMES + _N_FIRST + AUDIT_SIZE
"""About the fewest refits that a run makes: the start-up set, and one audit."""

_MOST_TELLING = 2  # The audit for a second mode picks up to this many resamples because they look suspect.
_USUAL_ENDS = np.array([0.025, 0.975])  # The probabilities at the ends of a 95% interval.
# Far in a tail an error is now and then this many times its band. That shows where one resample makes the endpoint.
_AT_ENDPOINT = 2.5
_SEARCH_ERROR = 1e-3  # Searches from two starts end about this many bootstrap SD apart.
_LEAST_DOUBT = 3e-4  # Even a refit may be this many standard errors from the optimum.


class SurrogateRun(VerifiedRun):
    """A verified run whose guesses come from a surrogate. `plain` is the job's problem without that surrogate."""

    _least_curvatures: Array
    """The least curvature at each resample's minimum, relative to the original data's. It is NaN without a guess."""

    def __init__(
        self, job: Job, fingerprinter: Fingerprinter, learner: Regressor | None, tolerance: float, plain: Problem
    ) -> None:
        super().__init__(job, fingerprinter, learner, tolerance)
        self._plain = plain

    def _begin(self, fingerprints: Fingerprints) -> None:
        """Start predicting. A resample's error is expected to be in proportion to its doubt, above a floor."""
        super()._begin(fingerprints)
        self._least_curvatures = np.where(self.guesses.defined, least_curvatures(fingerprints), np.nan)
        floor = max(np.median(self._doubts) / 2, _LEAST_DOUBT)
        self.guesses = replace(self.guesses, scales=np.hypot(self._doubts, floor))

    @property
    def _doubts(self) -> Array:
        """Each resample's doubt, which a surrogate gives as the correction of its guess."""
        return self.guesses.correction

    @property
    def refit_evaluations(self) -> float:
        """About how many evaluations refitting everything would take, without the surrogate.

        A refit that was dear with the surrogate would be no cheaper without it.
        """
        if self.second_mode:
            return self.n_evaluations
        assert self.fingerprinter.surrogate is not None
        calls_of_each = np.maximum(self.evaluations, self.fingerprinter.surrogate.refit_calls)
        foreseen = float(calls_of_each.sum())
        if len(self.pending):
            return foreseen
        return max(foreseen, self.n_evaluations)  # Everything was refitted, so nothing was saved.

    def verify(self, goal: Goal) -> Array:
        """Refit what the goal needs, and return a bound on each endpoint's error.

        A refit from the surrogate's optimum does not end exactly where that of `method="refit"` does, and that counts
        as error too. After a second mode the refits are the same.
        """
        errors = super().verify(goal)
        if self.second_mode:
            return errors
        unit = standard_deviations(goal.statistics(self.params)) if goal.unit is None else goal.unit
        search_errors = min(_SEARCH_ERROR, self.tolerance) * np.nan_to_num(unit)
        return np.maximum(errors, search_errors)

    def _search_widely(self, multistart: Problem, count: int) -> None:
        """Audit for a second mode, and keep the optima if all are sound.

        Two of the usual resamples give way to the one most in doubt, and to the flattest if that is unusual.
        """
        telling = [self._doubts.argmax()]
        if (self._least_curvatures < TYPICAL.least).any():
            telling.append(np.nanargmin(self._least_curvatures))
        chosen = np.union1d(np.arange(count - _MOST_TELLING), telling)
        fits = self._search(multistart, chosen, WIDE_REFITS)
        if are_successes(fits.status).all() and np.isfinite(fits.params).all():
            self._keep(chosen, fits)

    def _widen(self, multistart: Problem) -> Problem:
        """Drop the surrogate, and return the plain problem with its wider search.

        Which mode a search finds depends on where it starts, so each becomes just the one that `method="refit"` makes.
        """
        self.starts[:] = self._plain.estimate
        fingerprinter = self._plain.fingerprinter(order=None)
        if not isinstance(fingerprinter, Unavailable):
            self.fingerprint(fingerprinter)
        plain_multistart = with_multistart(self._plain)
        return self._plain if plain_multistart is None else plain_multistart

    def _start_up_set(self) -> Mask:
        """Choose the extreme resamples, and some at the ends of the usual intervals, where refits do most good.

        Of those at the ends, the ones most in doubt are taken. If there are too few, random ones make up the number.
        """
        guesses = self.guesses
        usable = np.flatnonzero(guesses.usable)
        at_ends = usable[_rows_at_usual_ends(guesses.params[usable])]
        most_doubtful_first = at_ends[np.argsort(-guesses.scales[at_ends], kind="stable")]
        chosen = guesses.extremes()
        chosen[most_doubtful_first[:_N_FIRST]] = True
        n_random = max(_N_FIRST - len(at_ends), 0)
        return chosen | self._at_random(guesses.usable & ~chosen, n_random)

    def _learn(self) -> None:
        """Refit at random until there are enough errors to measure, and train the learner only if one was asked for.

        The surrogate leaves nothing that a few refits could teach.
        """
        enough = _N_FIRST if self.learner is None else FEWEST_TO_LEARN
        while self._seen.sum() < enough:
            candidates = self.guesses.usable & ~self.refitted
            if not candidates.any():
                raise RefitEverything(Distrust.TOO_FEW_TO_LEARN)
            n_lacking = enough - self._seen.sum()
            self._refit_or_give_up(np.flatnonzero(self._at_random(candidates, n_lacking)))
        if self.learner is not None:
            super()._learn()

    def _bands(self, goal: Goal, predicted: Array, optima: Array) -> Array:
        """Bound each statistic's error. It has none if it depends only on parameters that their bounds clearly hold."""
        bands = super()._bands(goal, predicted, optima)
        if not self.predicts_bounds:
            return bands
        param_bands = error_bands(_params_as_statistics, predicted, optima, self.guesses.scales)
        distances_beyond = np.abs(self.predictions - predicted)
        held = distances_beyond > param_bands
        rows = np.flatnonzero(held.any(axis=1))
        if len(rows):
            free_bands = np.where(held[rows], 0, param_bands[rows])
            can_move = self._can_move(goal, predicted[rows], free_bands)
            bands[rows] = np.where(can_move, bands[rows], 0)
        return bands

    def _can_move(self, goal: Goal, params: Array, param_bands: Array) -> Mask:
        """Tell which statistics of some rows of parameters change as each parameter goes to either end of its band."""
        values = goal.statistics(params)
        can_move = np.zeros(values.shape, dtype=bool)
        for direction in both_ways(params.shape[1]):
            moved = self.fingerprinter.optima(params + direction * param_bands)
            can_move |= goal.statistics(moved) != values
        return can_move

    def _check_quantiles(self, goal: Goal, values: Array, bands: Array, allowed: Array) -> QuantileCheck:
        """Check the endpoints that are quantiles, and choose the fewest refits that will settle them.

        None is chosen before the first audit, since its refits narrow the bands.
        """
        at_quantiles = are_at_quantiles(values, goal.probabilities)
        bands = np.where(at_quantiles, _AT_ENDPOINT * bands, bands)
        if not self.audited and self._seen.sum() < AUDIT_SIZE + _N_FIRST:
            check = check_quantiles(values, bands, goal.probabilities, allowed)
            return replace(check, to_refit=np.zeros(len(values), dtype=bool))
        check = check_quantiles_sparingly(values, bands, goal.probabilities, allowed)
        if goal.thresholds is None:
            return check
        # One resample on the wrong side of a threshold moves an endpoint by a whole rank.
        near_threshold = (np.abs(values - goal.thresholds) < _AT_ENDPOINT * bands).any(axis=1)
        return replace(check, to_refit=check.to_refit | near_threshold)


def _params_as_statistics(params: Array) -> Array:
    """Return the parameters themselves, as the statistics whose errors are to be bounded."""
    return params


def _rows_at_usual_ends(params: Array) -> Indices:
    """Find the rows that hold an end of some parameter's 95% percentile interval."""
    if not len(params):
        return np.empty(0, dtype=np.intp)
    ranks = (_USUAL_ENDS * len(params)).astype(int)
    rows_by_rank = np.argsort(params, axis=0)
    return np.unique(rows_by_rank[ranks])
