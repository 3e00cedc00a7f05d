"""A regression of the peaks' sizes, with the parameters of how often they come after its own."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core import Array, Indices
from ...engine.outcomes import OK, SINGULAR, Failed, Unavailable, are_failed
from ...engine.protocol import Fingerprinter, Fingerprints, Fits
from ...engine.wrappers import Wrapper
from .occurrence import Occurrence, Tally


@dataclass(frozen=True)
class WithRate(Wrapper):
    """The likelihood is a product of the sizes' and a binomial one, so each is maximised on its own.

    The log-likelihoods are the sizes' alone, as in evd.
    """

    inner: Any
    occurrence: Occurrence
    tallies: Callable[[Array], Iterable[Tally]]
    """From a batch to the counts of its resamples, in one piece or several."""

    @property
    def estimate(self) -> Array:
        return np.append(self.inner.estimate, self.occurrence.estimate)

    @property
    def rate(self) -> float:
        """The share of the original rows that are peaks."""
        return float(self.occurrence.estimate[-1])

    def _sizes(self, params: Array) -> Array:
        return params[:, : len(self.inner.estimate)]

    def _rates(self, batch: Array) -> Array:
        return np.vstack([self.occurrence.fit(tally) for tally in self.tallies(batch)])

    def refit(self, batch: Array, starts: Array) -> Fits:
        fits, rates = self.inner.refit(batch, self._sizes(starts)), self._rates(batch)
        params, status = np.hstack([fits.params, rates]), fits.status.copy()
        status[(status == OK) & np.isinf(self.occurrence.shown(rates)).any(axis=1)] = SINGULAR
        status[rates[:, -1] == 0] = Failed("no value exceeds the threshold")
        params[are_failed(status)] = np.nan
        return Fits(params, status, fits.evaluations, fits.second_mode)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        of_sizes = self.inner.fingerprinter(order)
        if isinstance(of_sizes, Unavailable):
            return of_sizes

        def with_rates(batch: Array) -> Fingerprints:
            fingerprints = of_sizes(batch)
            return replace(fingerprints, guess=np.hstack([fingerprints.guess, self._rates(batch)]))

        return Fingerprinter(with_rates, of_sizes.cost)

    def surface(self) -> Unavailable:
        return Unavailable("its rate is counted, and not searched for")

    def margins(self, params: Array) -> Array:
        return np.column_stack([self.inner.margins(self._sizes(params)), params[:, -1]])

    def logliks(self, batch: Array, params: Array) -> Array:
        return np.asarray(self.inner.logliks(batch, self._sizes(params)))

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        of_sizes, evaluations = self.inner.covariances(batch, self._sizes(params))
        n_sizes = len(self.inner.estimate)
        covariances = np.zeros((len(params), params.shape[1], params.shape[1]))
        covariances[:, :n_sizes, :n_sizes] = of_sizes
        first = 0
        for tally in self.tallies(batch):
            piece = slice(first, first + len(tally.peaks))
            covariances[piece, n_sizes:, n_sizes:] = self.occurrence.covariances(tally, params[piece, n_sizes:])
            first = piece.stop
        return covariances, evaluations
