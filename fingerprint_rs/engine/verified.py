"""Verified fingerprint resampling: predict, measure the error, and refit whatever could matter.

A resample's *fingerprint* is a cheap summary of it: some *features*, whose length is its *radius*, and a *guess* at its
optimum. A *prediction* is that guess plus what a regression on the features, the *learner*, adds to it. A resample is
*pending* until it is refitted. An optimum on a bound is *singular*, and a *margin* is a distance inside a bound. A run
first refits the *start-up set*, and then goes in rounds:

1. Train the learner on the refits so far, and predict every resample.
2. Give each predicted statistic a *band*, which bounds its error, from the errors that the refits have shown.
3. Refit the resamples that may be on a bound, or whose bands could move an *endpoint* too far. The endpoints are the
   quantiles and moments of the replicates that the *goal* asks for.
4. *Audit* the bands: fresh random refits must all fall within theirs.

It stops once every endpoint is within the tolerance and an audit has passed. At any sign that the predictions cannot be
trusted, it refits everything. docs/method.md has more, under "Verification".
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core import Array, Indices, Mask, one_blas_thread, tolerances as tol
from .columns import standard_deviations
from .distrust import Distrust, RefitEverything
from .error_bounds import STANDARD_DEVIATION, Moment, error_bands, moment_errors
from .guesses import Guesses
from .learning import Regressor, held_out_predictions
from .outcomes import OK, SINGULAR, are_successes, ok_or_singular
from .protocol import Fingerprinter, Fingerprints, are_inside
from .run import Goal, Job, Run
from .settling import QuantileCheck, check_quantiles

AUDIT_SIZE = 24
"""The number of fresh random refits that must all fall within their error bands before any prediction is accepted."""
FEWEST_TO_LEARN = 16
"""The fewest refits that the learner is trained on."""

_RANDOM_START_UP = 32  # The start-up set has this many random resamples, beside those that come with each feature.
_RANDOM_PER_FEATURE = 2  # Each feature adds this many random resamples to the start-up set.
_EXTREMES_PER_FEATURE = 2  # Each feature also adds the resamples in which it is least and greatest.
_START_UP_PER_FEATURE = _EXTREMES_PER_FEATURE + _RANDOM_PER_FEATURE
_MOST_FOR_FEATURES = 60  # All the features together add at most this many resamples to `start_up_size`.
_MOST_ROUNDS = 30  # Endpoints that are not settled after this many rounds are unlikely ever to be.

_RETRAIN_GROWTH = 1.5  # The learner is trained again once its training set can be this many times as large.
# Training on n refits takes about n^3 nanoseconds, and refitting everything should take this many times as long.
_REFITTING_OVER_TRAINING = 50
_ALWAYS_AFFORDABLE = 120  # The learner may be trained on this many refits, however cheap a refit is.
_MOST_TRAINED = 400  # The learner is never trained on more refits than this, however dear a refit is.

# Where over this share is refitted, beside those guessed to be on a bound, errors are erratic: some resamples jump to
# another optimum. Trusting the rest then gains little.
_MOST_REFITTED = 0.6
# A run is judged by `_MOST_REFITTED` only if that share of its resamples is over this many times `start_up_size`.
_START_UPS_TO_JUDGE = 2
_WORTH_REFINING = 0.45  # The share of resamples whose refits would cost more than refining every fingerprint does.
# Held-out errors this large, in bootstrap SD, mean that the optimum is no smooth function of the fingerprint.
_UNLEARNABLE = 0.35
# An error that is both this many times its band, and this many times what is allowed, is no bad luck.
_GROSS_BANDS = 3.0
_GROSS_TOLERANCES = 5.0


def start_up_size(n_params: int) -> int:
    """Return about the fewest refits that a verified run makes: the start-up set, and one audit."""
    return _RANDOM_START_UP + AUDIT_SIZE + min(_START_UP_PER_FEATURE * n_params, _MOST_FOR_FEATURES)


@dataclass(frozen=True)
class _Assessment:
    """What one round finds of the predictions, for one goal."""

    values: Array
    """The refitted or predicted values, as resamples x statistics."""
    bands: Array
    """A bound on the error of each value. It is 0 for a refit, and for a value that is `needed` for want of a bound."""
    allowed: Array
    """The largest error that is allowed in each statistic's endpoints."""
    errors: Array
    """A bound on the error of each endpoint, as endpoints x statistics."""
    is_within_tolerance: bool
    """Whether the endpoints are near enough, and the standard errors too where they count."""
    needed: Mask
    """The resamples that must be refitted before the predictions can be accepted."""
    near_bound: Mask
    """The resamples whose predictions may be on the wrong side of a bound."""


class VerifiedRun(Run):
    """A run that predicts most optima, and refits those that could matter to a goal.

    Every refit starts from its own guess and never from the learner, so it tests the learner fairly. A `learner` of
    None is the built-in LS-SVM. The `tolerance` is in bootstrap standard deviations, unless a goal has its own unit.
    """

    guesses: Guesses
    predictions: Array
    """The held-out predictions, as resamples x parameters. They may lie beyond a bound."""
    n_trained: int
    """The number of refits that the learner was last trained on."""
    audited: bool
    """Whether the bands have passed an audit, with no refit outside its band since."""

    def __init__(self, job: Job, fingerprinter: Fingerprinter, learner: Regressor | None, tolerance: float) -> None:
        super().__init__(job)
        self.fingerprinter = fingerprinter
        self.learner = learner
        self.tolerance = tolerance
        self._has_started_up = False
        fingerprints = self.fingerprint(fingerprinter)
        self._begin(fingerprints)

    def _begin(self, fingerprints: Fingerprints) -> None:
        """Start predicting from these fingerprints, with nothing learned and nothing audited."""
        self.guesses = Guesses.of(fingerprints, self.fingerprinter, self.problem)
        self.predictions = self.guesses.params
        self.n_trained = 0
        self.audited = False

    @property
    def predicts_bounds(self) -> bool:
        """Whether a prediction beyond a bound stands for an optimum on it."""
        return self.fingerprinter.project is not None

    @property
    def refit_evaluations(self) -> float:
        """About how many evaluations refitting everything would take.

        A pending resample is presumed to take what the refits that are nearest to it in radius did.
        """
        by_radius = np.argsort(self.guesses.radius)
        is_known = self.refitted & self.guesses.usable
        known_ranks = np.flatnonzero(is_known[by_radius])
        if not len(known_ranks):
            return self.n_evaluations
        pending_ranks = np.flatnonzero(~self.refitted[by_radius])
        known_evaluations = self.evaluations[by_radius[known_ranks]]
        foreseen = np.interp(pending_ranks, known_ranks, known_evaluations)
        return self.n_evaluations + float(foreseen.sum())

    def held_out(self) -> Array:
        """Return each resample's parameters as predicted without its own optimum, or NaN if it has no fingerprint."""
        return np.where(self.guesses.defined[:, None], self.fingerprinter.optima(self.predictions), np.nan)

    @one_blas_thread()
    def verify(self, goal: Goal) -> Array:
        """Refit what the goal needs. Return a bound on each endpoint's prediction error, as endpoints x statistics."""
        self.look_for_second_mode()
        try:
            return self._go_in_rounds(goal)
        except RefitEverything as refusal:
            self.note_refitting(refusal.distrust)
        return super().verify(goal)

    def _go_in_rounds(self, goal: Goal) -> Array:
        """Refit until the predictions can be accepted or none is left, and return the endpoints' errors."""
        for _ in range(_MOST_ROUNDS):
            if not len(self.pending):
                return super().verify(goal)
            if self.second_mode:
                raise RefitEverything(Distrust.SECOND_MODE)
            if not self._has_started_up:
                self._refit_or_give_up(np.flatnonzero(self._start_up_set() & ~self.refitted))
                self._has_started_up = True
                continue
            self._learn()
            assessment = self._assess(goal)
            if assessment.is_within_tolerance and self.audited and not assessment.needed.any():
                return assessment.errors
            self._improve(goal, assessment)
        raise RefitEverything(Distrust.UNSETTLED)

    def _start_up_set(self) -> Mask:
        """Choose the first refits: the extreme ones, so that the learner need not extrapolate, and a random few."""
        most_features = start_up_size(len(self.problem.estimate)) // _START_UP_PER_FEATURE
        features = self.guesses.features[:, :most_features]
        chosen = self.guesses.extremes()
        chosen[features.argmin(axis=0)] = True
        chosen[features.argmax(axis=0)] = True
        n_random = _RANDOM_START_UP + _RANDOM_PER_FEATURE * features.shape[1]
        return chosen | self._at_random(self.guesses.usable & ~chosen, n_random)

    def _at_random(self, among: Mask, count: int) -> Mask:
        """Choose up to `count` of these resamples at random."""
        chosen = np.zeros_like(among)
        shuffled = self.job.generator.permutation(np.flatnonzero(among))
        chosen[shuffled[:count]] = True
        return chosen

    def _refit_or_give_up(self, indices: Indices) -> None:
        """Refit some resamples, and give up predicting at any outcome that a prediction would have hidden."""
        if not len(indices):
            return
        fits = self.refit(indices)
        predicted = self.guesses.defined[indices]
        if self.second_mode:
            raise RefitEverything(Distrust.SECOND_MODE)
        if not are_successes(fits.status[predicted]).all():
            raise RefitEverything(Distrust.UNFORESEEN_FAULT)
        if not np.isfinite(fits.params[predicted]).all():
            raise RefitEverything(Distrust.UNDETERMINED)

    # Learning.

    @property
    def _seen(self) -> Mask:
        """Which resamples have refits that the learner is trained and measured on.

        As in the paper none is on a bound, unless the fingerprints know the bounds.
        """
        learnable = self.status == OK
        if self.predicts_bounds:
            learnable |= self.status == SINGULAR
        return self.refitted & self.guesses.defined & learnable

    def _learn(self) -> None:
        """Train the learner and predict every resample, unless few refits have been added since that was last done."""
        seen = np.flatnonzero(self._seen)
        if len(seen) < FEWEST_TO_LEARN:
            raise RefitEverything(Distrust.TOO_FEW_TO_LEARN)
        affordable = np.cbrt(self.problem.cost.nanoseconds * len(self.params) / _REFITTING_OVER_TRAINING)
        most = int(np.clip(affordable, _ALWAYS_AFFORDABLE, _MOST_TRAINED))
        if min(len(seen), most) < _RETRAIN_GROWTH * self.n_trained:
            return
        training = self.job.generator.permutation(seen)[:most]
        errors = self._train(training)
        if (self.status[training] == SINGULAR).any():
            errors = self._train(training)  # Their targets rest on the predictions, which have just changed.

        typical_error = np.median(np.abs(errors), axis=0)
        any_optimum = self.params[seen[0]]  # It tells each parameter's size, and so the rounding of a constant one.
        rounding = tol.NO_SPREAD * np.abs(any_optimum)
        is_learned = typical_error <= _UNLEARNABLE * self.params[seen].std(axis=0) + rounding  # It is false for NaN.
        if not is_learned.all():
            raise RefitEverything(Distrust.UNLEARNABLE)

    def _train(self, training: Indices) -> Array:
        """Learn what the guesses leave over in these refits, and predict every resample. Return the refits' errors."""
        guesses = self.guesses
        # A refit does not tell how far beyond its bound it would have gone, so that is taken to be as last predicted.
        last_predicted = self.predictions[training]
        beyond = last_predicted - self.fingerprinter.optima(last_predicted)
        singular = self.status[training] == SINGULAR
        targets = self.params[training] + np.where(singular[:, None], beyond, 0)

        remainders = targets - guesses.params[training]
        learned = held_out_predictions(self.learner, guesses.features, training, remainders, guesses.scales[training])
        self.predictions = guesses.params + learned
        self.n_trained = len(training)
        return remainders - learned[training]

    # Assessing the predictions.

    def _assess(self, goal: Goal) -> _Assessment:
        """Give the pending resamples their predictions, and find what those may do to the goal's endpoints."""
        pending = self.pending
        predicted = self.fingerprinter.optima(self.predictions)
        self.params[pending] = predicted[pending]
        optima = self._optima_that_show_errors(predicted)
        # The statistics may be a view of the parameters. The audit needs them as they are now, before more refits.
        values = goal.statistics(self.params).copy(order="K")
        bands = self._bands(goal, predicted, optima)
        bands[self.refitted] = 0
        allowed = self._allowed_errors(goal, values)

        near_bound = self._check_bounds(predicted, optima)
        unbounded = np.isinf(bands)
        needed = (near_bound | unbounded.any(axis=1)) & ~self.refitted
        bands[unbounded] = 0
        check = self._check_quantiles(goal, values, bands, allowed)
        needed |= check.to_refit
        if goal.thresholds is not None:
            reaches_threshold = (bands > 0) & (np.abs(values - goal.thresholds) <= bands)
            needed |= reaches_threshold.any(axis=1)

        seen = np.flatnonzero(self._seen)
        with np.errstate(invalid="ignore"):
            held_out_errors = values[seen] - goal.statistics(predicted[seen])
        errors_of = partial(moment_errors, values, held_out_errors, self.guesses.scales, seen, pending)
        of_moments = [errors_of(Moment(of_mean=1.0, of_sd=multiple)) for multiple in goal.multiples]
        is_within = check.is_settled and all((errors <= allowed).all() for errors in of_moments)
        if goal.includes_standard_errors:
            is_within = is_within and bool((errors_of(STANDARD_DEVIATION) <= allowed).all())
        endpoint_errors = np.vstack([check.errors, *of_moments])
        return _Assessment(
            values, bands, allowed, endpoint_errors, is_within_tolerance=is_within, needed=needed, near_bound=near_bound
        )

    def _optima_that_show_errors(self, predicted: Array) -> Array:
        """Return the refitted optima that the bands are set by, with a row of NaN for every other resample."""
        # The learner may know nothing of optima on a bound. But one that it put inside shows how wrong it can be.
        singular = np.flatnonzero(self.refitted & self.guesses.defined & (self.status == SINGULAR))
        predicted_inside = singular[are_inside(self.problem, predicted[singular])]
        shows_error = self._seen.copy()
        shows_error[predicted_inside] = True
        return np.where(shows_error[:, None], self.params, np.nan)

    def _bands(self, goal: Goal, predicted: Array, optima: Array) -> Array:
        """Bound the error of each predicted statistic."""
        return error_bands(goal.statistics, predicted, optima, self.guesses.scales)

    def _allowed_errors(self, goal: Goal, values: Array) -> Array:
        """Return how far each statistic's endpoints may be out. Even a constant one may be out by rounding."""
        if goal.allows_any_error:
            return np.full(values.shape[1], np.inf)
        unit = standard_deviations(values) if goal.unit is None else goal.unit
        size = np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0)
        finite_unit = np.nan_to_num(unit)  # An unknown unit allows nothing, and an infinite one the largest number.
        return self.tolerance * finite_unit + tol.TIE * size

    def _check_bounds(self, predicted: Array, optima: Array) -> Mask:
        """Tell which predictions may be on the wrong side of a bound.

        If the fingerprints know the bounds, this also marks as singular each pending one that is clearly beyond.
        """
        margins = self.problem.margins(self.predictions)
        scales = self.guesses.scales
        if not self.predicts_bounds:
            bands = error_bands(self.problem.margins, predicted, optima, scales)
            clearly_inside = (margins > bands).all(axis=1)  # It is false where either is NaN.
            return np.asarray(~clearly_inside)
        seen = self._seen
        seen_bands = error_bands(self.problem.margins, predicted[seen], optima[seen], scales[seen])
        widest_per_scale = np.max(seen_bands / scales[seen, None], axis=0)
        bands = scales[:, None] * widest_per_scale
        clearly_beyond = (margins < -bands).any(axis=1)
        clearly_inside = (margins > bands).all(axis=1)
        self.status[self.pending] = ok_or_singular(clearly_beyond[self.pending])
        return np.asarray(~(clearly_beyond | clearly_inside))

    def _check_quantiles(self, goal: Goal, values: Array, bands: Array, allowed: Array) -> QuantileCheck:
        """Check the endpoints that are quantiles, and choose the refits that they need."""
        return check_quantiles(values, bands, goal.probabilities, allowed)

    # Improving on them.

    def _improve(self, goal: Goal, assessment: _Assessment) -> None:
        """Refit those that are needed and some at random, or else refine the fingerprints if that is cheaper."""
        needed = assessment.needed
        at_random = self._at_random(~needed & ~self.refitted, self._n_random_refits(assessment))
        chosen = needed | at_random
        if self.fingerprinter.refine is not None and np.mean(needed & self.guesses.usable) > _WORTH_REFINING:
            self._refine_fingerprints()
            return
        if self._would_refit_too_many(chosen, n_statistics=assessment.values.shape[1]):
            raise RefitEverything(Distrust.TOO_ROUGH)
        self._refit_or_give_up(np.flatnonzero(chosen))
        # A prediction near a bound was never to be trusted, so it is no test of the bands.
        self._audit_bands(goal, assessment, np.flatnonzero(chosen & ~assessment.near_bound))

    def _n_random_refits(self, assessment: _Assessment) -> int:
        """Tell how many resamples to refit at random, for an audit or to narrow the bands."""
        if not assessment.is_within_tolerance and not assessment.needed.any():
            # No one resample is to blame, so learn from half as many again.
            return max(AUDIT_SIZE, int(self._seen.sum()) // 2)
        return 0 if self.audited else AUDIT_SIZE

    def _would_refit_too_many(self, chosen: Mask, n_statistics: int) -> bool:
        """Tell whether refitting these too would leave little to save. A run of few resamples is never judged so."""
        guessed_on_bound = self.guesses.defined & ~self.guesses.usable
        n_avoidable = np.sum((self.refitted | chosen) & ~guessed_on_bound)
        most = _MOST_REFITTED * len(chosen)
        return bool(n_avoidable > most and most > _START_UPS_TO_JUDGE * start_up_size(n_statistics))

    def _refine_fingerprints(self) -> None:
        """Replace the fingerprints by refined ones, which can be done only once, and refit their extreme resamples."""
        refine = self.fingerprinter.refine
        assert refine is not None
        self.fingerprinter = replace(self.fingerprinter, refine=None)
        refined = self._guess_all(self.fingerprinter, refine, self.starts.copy(), label="refined fingerprints")
        self._begin(refined)
        self._refit_or_give_up(np.flatnonzero(self.guesses.extremes() & ~self.refitted))

    def _audit_bands(self, goal: Goal, assessment: _Assessment, fresh: Indices) -> None:
        """Compare the `fresh` refits with the predictions and bands that the assessment gave for them."""
        bands = assessment.bands[fresh]
        refitted_values = goal.statistics(self.params[fresh])
        with np.errstate(invalid="ignore"):
            errors = np.where(bands > 0, np.abs(refitted_values - assessment.values[fresh]), 0)
        gross_limits = np.maximum(_GROSS_BANDS * bands, _GROSS_TOLERANCES * assessment.allowed)
        if (errors > gross_limits).any() or np.isinf(errors).any():
            raise RefitEverything(Distrust.GROSS_ERROR)
        some_were_random = not assessment.needed[fresh].all()
        if (errors > np.maximum(bands, assessment.allowed)).any():
            self.audited = False  # The bands widen to take in the new error, and must then pass again.
        elif some_were_random:
            self.audited = True
