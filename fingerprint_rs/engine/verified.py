"""Verified fingerprint resampling: predict, measure the error, and refit whatever could matter."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Array, Indices, Mask, one_blas_thread, tolerances as tol
from .columns import standard_deviations
from .error_bounds import check_quantiles, error_bands, error_scales, moment_errors
from .learning import held_out_predictions, standardise
from .outcomes import OK, SINGULAR, are_successes, ok_or_singular
from .protocol import Fingerprinter, Fingerprints, are_inside
from .run import Goal, Job, Run

AUDIT_SIZE = 24
"""Fresh random refits that must all fall within their error bands before any prediction is accepted."""
_RANDOM_START_UP = 32
FEWEST_TO_LEARN = 16
_RETRAIN_GROWTH = 1.5
_MAX_ROUNDS = 30
# Where over this share is refitted, beside those guessed to be on a bound, errors are erratic: some resamples jump to
# another optimum. Trusting the rest then gains little.
_MOST_REFITTED = 0.6
_WORTH_REFINING = 0.45  # The share of resamples whose refits would cost more than refining every fingerprint does.
# Held-out errors this large, in bootstrap SD, mean that the optimum is no smooth function of the fingerprint.
_UNLEARNABLE = 0.35
# An error this many times its band, and this many times the tolerance, is no bad luck.
_GROSS_BANDS, _GROSS_TOLERANCES = 3.0, 5.0


class _RefitEverything(Exception):
    """Predictions cannot be trusted. The message says why."""


def start_up_size(n_params: int) -> int:
    """About the fewest refits that a verified run makes."""
    return _RANDOM_START_UP + AUDIT_SIZE + min(4 * n_params, 60)


class VerifiedRun(Run):
    """Every refit starts from its own fingerprint and never from the learner, so it tests the learner fairly."""

    def __init__(self, job: Job, fingerprinter: Fingerprinter, learner: Any, tolerance: float) -> None:
        super().__init__(job)
        self.learner, self.tolerance, self.generator = learner, tolerance, job.generator
        self.optima, self.predicts_bounds = fingerprinter.project or np.asarray, fingerprinter.project is not None
        self.fingerprinter, self._started = fingerprinter, False
        self._begin(self.fingerprint(fingerprinter))

    def _begin(self, found: Fingerprints) -> None:
        self.defined: Mask = np.isfinite(found.guess.sum(axis=1) + found.features.sum(axis=1))
        self.guess = np.where(self.defined[:, None], found.guess, self.problem.estimate)
        self.usable: Mask = self.fingerprinter.usable(self.problem, self.guess)
        self.features, self.correction = np.zeros_like(found.features), np.where(self.defined, found.correction, 0)
        if self.defined.any():
            self.features[self.defined] = standardise(found.features[self.defined])[0]
        self.radius = np.linalg.norm(self.features, axis=1)
        self.scales = error_scales(self.radius, self.correction)
        self.predicted = self.guess
        self.n_trained = 0
        self.audited = False

    @one_blas_thread()
    def verify(self, goal: Goal) -> Array:
        self.audit()
        try:
            for _ in range(_MAX_ROUNDS):
                if not len(self.pending):
                    break
                if self.second_mode:
                    raise _RefitEverything("the audit found a kink or a second mode")
                errors = self._round(goal) if self._started else self._start_up()
                if errors is not None:
                    return errors
            else:
                raise _RefitEverything("the endpoints did not settle")
        except _RefitEverything as reason:
            self.note = f"Everything was refitted because {reason}."
        return super().verify(goal)

    @property
    def refit_evaluations(self) -> float:
        """A predicted resample would take what the refits nearest to it did, by their distance from the estimate."""
        order = np.argsort(self.radius)
        known = np.flatnonzero((self.refitted & self.usable)[order])
        if not len(known):
            return self.n_evaluations
        costs = np.interp(np.flatnonzero(~self.refitted[order]), known, self.evaluations[order][known])
        return self.n_evaluations + float(costs.sum())

    def held_out(self) -> Array:
        return np.where(self.defined[:, None], self.optima(self.predicted), np.nan)

    @property
    def _seen(self) -> Mask:
        """The resamples that the learner's error is measured on. As in the paper none is on a bound, unless the
        fingerprints know the bounds.
        """
        return self.refitted & self.defined & ((self.status == OK) | ((self.status == SINGULAR) & self.predicts_bounds))

    def _start_up(self) -> Array | None:
        self._refit_regular(np.flatnonzero(self._first_refits() & ~self.refitted))
        self._started = True
        return None

    def _first_refits(self) -> Mask:
        """The extreme resamples, so that the learner need not extrapolate, and a random few."""
        chosen, axes = self._extremes(), self.features[:, : start_up_size(len(self.problem.estimate)) // 4]
        chosen[axes.argmin(axis=0)] = chosen[axes.argmax(axis=0)] = True
        return chosen | self._at_random(self.usable & ~chosen, _RANDOM_START_UP + 2 * axes.shape[1])

    def _extremes(self) -> Mask:
        """With those whose fingerprint is undefined."""
        chosen = ~self.defined
        chosen[np.argsort(self.radius)[-4:]] = chosen[np.argsort(self.correction)[-4:]] = True
        return chosen

    def _bands(self, goal: Goal, predicted: Array, optima: Array) -> Array:
        return error_bands(goal.statistics, predicted, optima, self.scales)

    def _culprits(self, goal: Goal, values: Array, bands: Array, allowed: Array) -> tuple[Array, Mask]:
        return check_quantiles(values, bands, goal.probabilities, allowed)

    def _round(self, goal: Goal) -> Array | None:
        """Return the endpoints' errors if they are within the tolerance and audited. Otherwise refit some more."""
        self._learn()
        seen, pending, predicted = self._seen, self.pending, self.optima(self.predicted)
        self.params[pending] = predicted[pending]
        # The learner may know nothing of optima on a bound. But one that it put inside shows how wrong it can be.
        astray = self.refitted & self.defined & (self.status == SINGULAR)
        astray[astray] = are_inside(self.problem, predicted[astray])
        optima = np.where((seen | astray)[:, None], self.params, np.nan)
        values = goal.statistics(self.params)
        bands = self._bands(goal, predicted, optima)
        bands[self.refitted] = 0
        # The second term is rounding error, which is all that a constant statistic has.
        size = np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0)
        allowed = self.tolerance * np.nan_to_num(standard_deviations(values) if goal.unit is None else goal.unit)
        allowed += tol.TIE * size

        near_bound = self._near_bound(predicted, optima)
        needed = (near_bound | np.isinf(bands).any(axis=1)) & ~self.refitted
        bands[np.isinf(bands)] = 0
        errors, culprits = self._culprits(goal, values, bands, allowed)
        needed |= culprits
        if goal.thresholds is not None:
            needed |= ((bands > 0) & (np.abs(values - goal.thresholds) <= bands)).any(axis=1)

        with np.errstate(invalid="ignore"):
            held_out = values[seen] - goal.statistics(predicted[seen])
        mixes = [(0.0, 1.0), *((1.0, multiple) for multiple in goal.multiples)]
        moments = np.array(
            [moment_errors(values, held_out, self.scales, np.flatnonzero(seen), pending, mix) for mix in mixes]
        )
        within = (errors <= allowed).all() and (moments[int(goal.unit is not None) :] <= allowed).all()
        if within and self.audited and not needed.any():
            return np.concatenate([errors, moments[1:]])

        n_random = 0 if self.audited else AUDIT_SIZE
        if not within and not needed.any():
            n_random = max(AUDIT_SIZE, int(seen.sum()) // 2)
        chosen = np.flatnonzero(needed | self._at_random(~needed & ~self.refitted, n_random))
        avoidable = self.refitted.copy()
        avoidable[chosen] = True
        avoidable &= ~self.defined | self.usable
        if self.fingerprinter.refine and np.mean(needed & self.usable) > _WORTH_REFINING:
            return self._refine()
        if avoidable.sum() > _MOST_REFITTED * len(avoidable) > 2 * start_up_size(values.shape[1]):
            raise _RefitEverything("the predictions were too rough to save much")
        self._refit_regular(chosen)
        chosen = chosen[~near_bound[chosen]]  # Their predictions were never to be trusted.
        self._audit(goal.statistics(self.params[chosen]), values[chosen], bands[chosen], allowed, needed[chosen])
        return None

    def _refine(self) -> Array | None:
        refine, self.fingerprinter = self.fingerprinter.refine, replace(self.fingerprinter, refine=None)
        self._begin(self._guess(self.fingerprinter, refine, self.starts.copy(), label="refined fingerprints"))
        self._refit_regular(np.flatnonzero(self._extremes() & ~self.refitted))
        return None

    def _near_bound(self, predicted: Array, optima: Array) -> Mask:
        """The predictions that may be on the wrong side of a bound. Those clearly beyond one are marked singular."""
        margins, seen = self.problem.margins(self.predicted), self._seen
        if not self.predicts_bounds:
            return np.asarray(
                ~(margins > error_bands(self.problem.margins, predicted, optima, self.scales)).all(axis=1)
            )
        bands = error_bands(self.problem.margins, predicted[seen], optima[seen], self.scales[seen])
        clearance = self.scales[:, None] * np.max(bands / self.scales[seen, None], axis=0)
        beyond = (margins < -clearance).any(axis=1)
        self.status[self.pending] = ok_or_singular(beyond[self.pending])
        return np.asarray(~(beyond | (margins > clearance).all(axis=1)))

    def _audit(self, optima: Array, predictions: Array, bands: Array, allowed: Array, needed: Mask) -> None:
        """Compare fresh refits with the predictions and bands that were given for them."""
        with np.errstate(invalid="ignore"):
            errors = np.where(bands > 0, np.abs(optima - predictions), 0)
        if (errors > np.maximum(_GROSS_BANDS * bands, _GROSS_TOLERANCES * allowed)).any():
            raise _RefitEverything("the audit found a prediction far outside its error bound")
        if (errors > np.maximum(bands, allowed)).any():
            self.audited = False  # The bands widen to take in the new error, and must then pass again.
        elif not needed.all():
            self.audited = True

    def _refit_regular(self, indices: Indices) -> None:
        """Refit, and give up predicting at any outcome that a prediction would have hidden."""
        if not len(indices):
            return
        fits = self.refit(indices)
        unforeseen = self.defined[indices]
        if self.second_mode:
            raise _RefitEverything("the audit found a kink or a second mode")
        if not are_successes(fits.status[unforeseen]).all():
            raise _RefitEverything("the audit found a failure or a warning that its fingerprint did not foretell")
        if not np.isfinite(fits.params[unforeseen]).all():
            raise _RefitEverything("the audit found a resample that leaves a parameter undetermined")

    def _learn(self) -> None:
        seen = np.flatnonzero(self._seen)
        if len(seen) < FEWEST_TO_LEARN:
            raise _RefitEverything("too few resamples have a fingerprint and an optimum inside the bounds")
        # Training takes about n^3 ns, and may have a fiftieth of what refitting everything would.
        most = int(np.clip(np.cbrt(self.problem.cost.nanoseconds * len(self.params) / 50), 120, 400))
        if min(len(seen), most) < _RETRAIN_GROWTH * self.n_trained:
            return
        training = self.generator.permutation(seen)[:most]
        singular = self.status[training] == SINGULAR
        for _ in range(1 + singular.any()):
            # A refit does not tell how far beyond its bound it would have gone, so that is as last predicted.
            beyond = self.predicted[training] - self.optima(self.predicted[training])
            remainder = self.params[training] + singular[:, None] * beyond - self.guess[training]
            learned = held_out_predictions(self.learner, self.features, training, remainder, self.scales[training])
            self.predicted, self.n_trained = self.guess + learned, len(training)
        typical = np.median(np.abs(remainder - learned[training]), axis=0)
        rounding = tol.NO_SPREAD * np.abs(self.params[seen[0]])
        if not (typical <= _UNLEARNABLE * self.params[seen].std(axis=0) + rounding).all():
            raise _RefitEverything("the fingerprints do not predict the optima")

    def _at_random(self, among: Mask, count: int) -> Mask:
        chosen = np.zeros_like(among)
        chosen[self.generator.permutation(np.flatnonzero(among))[:count]] = True
        return chosen
