"""Two nested models that are refitted to the same resamples, and their likelihood ratio, as one problem for the engine.

A *batch* has a row for each resample. A *fingerprint* is a cheap summary of a resample: some *features* for the
learner, and a *guess* at its optimum. The *gain* is the larger model's log-likelihood less the smaller's, and the
*ratio* is twice that. A fingerprinter whose `logliks` is not None can also tell the log-likelihood at each guess, and
its `order` is that of the highest derivatives that it uses. *Evaluations* count the calls of a likelihood.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..core import Array
from ..engine.outcomes import OK, Unavailable, are_failed
from ..engine.protocol import Cost, Fingerprinter, Fingerprints, Fits, Likelihood, Problem, is_built_in, with_multistart
from ..engine.wrappers import Extended

STATISTIC = -1
"""The place of a test's statistic in a row of parameters. It is appended after those of the models."""
_LOGLIK_FEATURE = -1
"""The place of the log-likelihood among the features of a model that is simply refitted."""
_GAIN_FEATURE = -1
"""The place of the gain among the two models' joined features, if they tell it."""
_STATISTICS_IN_A_REFIT = 4
"""A refit is declared to cost as much as working out this many statistics from their optima."""


def with_ratio(large: Problem, small: Problem, observed: float) -> Extended:
    """Make a problem whose parameters are both models', and then the ratio. The data's own ratio is `observed`."""
    pair = _Pair(large, small)
    return _WithRatio(pair, extra=pair.ratios, at_estimate=np.array([observed]), extra_cost=statistic_cost(pair))


def statistic_cost(problem: Problem) -> Cost:
    """Declare the cost of working out a test's statistic from one of the problem's optima."""
    return replace(problem.cost, nanoseconds=problem.cost.nanoseconds / _STATISTICS_IN_A_REFIT)


@dataclass(frozen=True)
class _Pair:
    """The problem of refitting both models. Its parameters are the larger model's, and then the smaller's."""

    large: Problem
    small: Problem

    @property
    def estimate(self) -> Array:
        return np.concatenate([self.large.estimate, self.small.estimate])

    @property
    def cost(self) -> Cost:
        return self.large.cost + self.small.cost

    @property
    def is_built_in(self) -> bool:
        return is_built_in(self.large) and is_built_in(self.small)

    def _split(self, params: Array) -> tuple[Array, Array]:
        """Split rows of parameters into the larger model's and the smaller's."""
        n_large = len(self.large.estimate)
        large_params = params[:, :n_large]
        small_params = params[:, n_large:]
        return large_params, small_params

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Refit both models. A resample has the larger one's status, unless that is OK or the smaller one failed."""
        large_starts, small_starts = self._split(starts)
        large = self.large.refit(batch, large_starts)
        small = self.small.refit(batch, small_starts)
        takes_small_status = (large.status == OK) | are_failed(small.status)
        return Fits(
            params=np.hstack([large.params, small.params]),
            status=np.where(takes_small_status, small.status, large.status),
            evaluations=large.evaluations + small.evaluations,
            second_mode=large.second_mode | small.second_mode,
        )

    def with_multistart(self) -> Problem | None:
        """Give the pair with a wider search for each model that has one, or None if neither has."""
        large = with_multistart(self.large)
        small = with_multistart(self.small)
        if large is None and small is None:
            return None
        if large is None:
            large = self.large
        if small is None:
            small = self.small
        return _Pair(large, small)

    def ratios(self, batch: Array, params: Array) -> tuple[Array, int]:
        """Give a column of each resample's ratio at its parameters, and the evaluations that each takes."""
        large_params, small_params = self._split(params)
        large_logliks = cast(Likelihood, self.large).logliks(batch, large_params)
        small_logliks = cast(Likelihood, self.small).logliks(batch, small_params)
        with np.errstate(invalid="ignore"):
            ratios = 2 * (large_logliks - small_logliks)
        n_evaluations = 2  # Each model's likelihood is called once.
        return ratios[:, None], n_evaluations

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer both models' fingerprints side by side."""
        both = self.both_fingerprinters(order)
        if isinstance(both, Unavailable):
            return both
        return both.joined()

    def both_fingerprinters(self, order: int | None) -> "_BothFingerprinters | Unavailable":
        """Choose a fingerprinter for each model, or say why one of them has none."""
        large = self.large.fingerprinter(order)
        small = self.small.fingerprinter(order)
        if isinstance(large, Unavailable):
            return large
        if _tells_logliks(large) and not _tells_logliks(small):
            # Only the larger model's fingerprints tell its log-likelihood. The smaller one then has at most nested
            # factors, and costs so little that it is simply refitted.
            small = _by_refits(self.small)
        if isinstance(small, Unavailable):
            return small
        return _BothFingerprinters(large, small, n_large=len(self.large.estimate))

    def surface(self) -> Unavailable:
        """Say why there is no single objective for the paper's own methods to search."""
        return Unavailable("it has two objectives")

    def margins(self, params: Array) -> Array:
        """Give the distance from each row of parameters to each bound, first the larger model's."""
        large_params, small_params = self._split(params)
        return np.hstack([self.large.margins(large_params), self.small.margins(small_params)])


@dataclass(frozen=True)
class _BothFingerprinters:
    """The fingerprinters of the two models, used together."""

    large: Fingerprinter
    small: Fingerprinter
    n_large: int
    """The number of the larger model's parameters."""

    @property
    def tells_gains(self) -> bool:
        """Whether both tell their log-likelihoods, so that the gain is among the joined features."""
        return _tells_logliks(self.large) and _tells_logliks(self.small)

    def joined(self) -> Fingerprinter:
        """Make the one fingerprinter that gives both models' fingerprints side by side."""
        cost = self.large.cost + self.small.cost
        if self.tells_gains:
            return Fingerprinter(self.fingerprints, cost, project=self.optima)
        return Fingerprinter(self.fingerprints, cost)

    def fingerprints(self, batch: Array) -> Fingerprints:
        """Join both models' fingerprints. If both tell their log-likelihoods, the gain is added as a last feature."""
        large = self.large(batch)
        small = self.small(batch)
        features = [large.features, small.features]
        if self.large.logliks is not None and self.small.logliks is not None:
            gains = self.large.logliks(large) - self.small.logliks(small)
            features.append(gains[:, None])
        return Fingerprints(
            features=np.hstack(features),
            guess=np.hstack([large.guess, small.guess]),
            correction=large.correction + small.correction,
            evaluations=large.evaluations + small.evaluations,
        )

    def optima(self, guess: Array) -> Array:
        """Give the optima that rows of joined guesses stand for, since a guess may lie beyond a bound."""
        large_optima = self.large.optima(guess[:, : self.n_large])
        small_optima = self.small.optima(guess[:, self.n_large :])
        return np.hstack([large_optima, small_optima])


def _tells_logliks(offer: Fingerprinter | Unavailable) -> bool:
    """Tell whether a problem offered a fingerprinter, and one that can tell the log-likelihood at each guess."""
    if isinstance(offer, Unavailable):
        return False
    return offer.logliks is not None


def _appended_logliks(fingerprints: Fingerprints) -> Array:
    """Read back the log-likelihood, which `_by_refits` appends to its features."""
    return fingerprints.features[:, _LOGLIK_FEATURE]


def _by_refits(problem: Problem) -> Fingerprinter:
    """Make a fingerprinter that simply refits. Its features are the optimum, and then the log-likelihood there."""
    assert isinstance(problem, Likelihood)

    def fingerprint(batch: Array) -> Fingerprints:
        """Refit a batch from the original estimate, and give the optima as guesses that needed no correction."""
        starts = np.tile(problem.estimate, (len(batch), 1))
        fits = problem.refit(batch, starts)
        features = np.column_stack([fits.params, problem.logliks(batch, fits.params)])
        evaluations = fits.evaluations + 1  # The log-likelihood takes one more.
        return Fingerprints(features, guess=fits.params, correction=np.zeros(len(batch)), evaluations=evaluations)

    return Fingerprinter(fingerprint, problem.cost, logliks=_appended_logliks)


class _WithRatio(Extended):
    """A `_Pair`, with the ratio as one further parameter."""

    inner: _Pair

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer the pair's fingerprints with a guess at the ratio. If they tell the gain, that takes no evaluation."""
        both = self.inner.both_fingerprinters(order)
        if isinstance(both, Unavailable):
            return both
        inner = both.joined()
        if not both.tells_gains:
            return self.extending(inner)

        def fingerprint(batch: Array) -> Fingerprints:
            """Fingerprint a batch, and append to each guess the ratio that its own features tell."""
            fingerprints = inner(batch)
            ratios = 2 * fingerprints.features[:, _GAIN_FEATURE]
            return replace(fingerprints, guess=np.column_stack([fingerprints.guess, ratios]))

        return Fingerprinter(fingerprint, inner.cost, project=self.projection(inner))
