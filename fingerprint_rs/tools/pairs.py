"""Two nested models that are refitted to the same resamples, and their likelihood ratio."""

from dataclasses import dataclass, replace

import numpy as np

from ..core import Array
from ..engine.outcomes import OK, Unavailable, are_failed
from ..engine.protocol import Cost, Fingerprinter, Fingerprints, Fits, Likelihood, Problem, is_built_in, with_multistart
from ..engine.wrappers import Extended


def with_ratio(large: Problem, small: Problem, observed: float) -> Extended:
    """Its parameters are both models', and then twice the gain in log-likelihood."""
    pair = _Pair(large, small)
    return _Ratios(pair, pair.ratios, np.array([observed]), replace(pair.cost, nanoseconds=pair.cost.nanoseconds / 4))


@dataclass(frozen=True)
class _Pair:
    """Both models' parameters, side by side."""

    large: Problem
    small: Problem

    @property
    def estimate(self) -> Array:
        return np.concatenate([self.large.estimate, self.small.estimate])

    @property
    def cost(self) -> Cost:
        return self.large.cost + self.small.cost

    def _each(self, params: Array) -> list[tuple[Problem, Array]]:
        return list(zip((self.large, self.small), np.split(params, [len(self.large.estimate)], axis=1), strict=True))

    def refit(self, batch: Array, starts: Array) -> Fits:
        a, b = (problem.refit(batch, own) for problem, own in self._each(starts))
        second = (a.status == OK) | are_failed(b.status)
        status = np.where(second, b.status, a.status)
        params = np.hstack([a.params, b.params])
        return Fits(params, status, a.evaluations + b.evaluations, a.second_mode | b.second_mode)

    @property
    def is_built_in(self) -> bool:
        return is_built_in(self.large) and is_built_in(self.small)

    def with_multistart(self) -> Problem | None:
        large, small = with_multistart(self.large), with_multistart(self.small)
        return (large or small) and _Pair(large or self.large, small or self.small)

    def ratios(self, batch: Array, params: Array) -> tuple[Array, int]:
        a, b = (each.logliks(batch, own) for each, own in self._each(params) if isinstance(each, Likelihood))
        with np.errstate(invalid="ignore"):
            return 2 * (a - b)[:, None], 2

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Its `logliks` are the difference between the models'."""
        first, second = self.large.fingerprinter(order), self.small.fingerprinter(order)
        if isinstance(first, Unavailable):
            return first
        if first.logliks and (isinstance(second, Unavailable) or not second.logliks):
            second = _by_refits(self.small)  # Such a model has at most nested factors, and costs little.
        if isinstance(second, Unavailable):
            return second
        a_logliks, b_logliks, k = first.logliks, second.logliks, len(self.large.estimate)

        def both(batch: Array) -> Fingerprints:
            a, b = first(batch), second(batch)
            gains = [(a_logliks(a) - b_logliks(b))[:, None]] if a_logliks and b_logliks else []
            wide = np.hstack([a.features, b.features, *gains]), np.hstack([a.guess, b.guess])
            return Fingerprints(*wide, a.correction + b.correction, a.evaluations + b.evaluations)

        def project(guess: Array) -> Array:
            return np.hstack([first.optima(guess[:, :k]), second.optima(guess[:, k:])])

        if a_logliks and b_logliks:
            return Fingerprinter(both, first.cost + second.cost, project=project, logliks=_last_feature)
        return Fingerprinter(both, first.cost + second.cost)

    def surface(self) -> Unavailable:
        return Unavailable("it has two objectives")

    def margins(self, params: Array) -> Array:
        return np.hstack([problem.margins(own) for problem, own in self._each(params)])


def _last_feature(found: Fingerprints) -> Array:
    return found.features[:, -1]


def _by_refits(problem: Problem) -> Fingerprinter:
    """The optimum itself."""
    assert isinstance(problem, Likelihood)

    def optima(batch: Array) -> Fingerprints:
        fits = problem.refit(batch, np.tile(problem.estimate, (len(batch), 1)))
        features = np.column_stack([fits.params, problem.logliks(batch, fits.params)])
        return Fingerprints(features, fits.params, np.zeros(len(batch)), fits.evaluations + 1)

    return Fingerprinter(optima, problem.cost, logliks=_last_feature)


class _Ratios(Extended):
    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Where the fingerprints tell the ratio, no likelihood is evaluated for the guess."""
        found = self.inner.fingerprinter(order)
        if isinstance(found, Unavailable) or (gains := found.logliks) is None:
            return found if isinstance(found, Unavailable) else self.extending(found)

        def with_ratios(batch: Array) -> Fingerprints:
            own = found(batch)
            return replace(own, guess=np.column_stack([own.guess, 2 * gains(own)]))

        return Fingerprinter(with_ratios, found.cost, project=self.projection(found))
