"""The refits of a threshold model: a regression of the peaks' sizes, and a model of how often they come.

A *peak* is a row whose value is over the threshold. The parameters are those of the sizes, and then those of the
*occurrence*, which end with the *rate*: the share of all rows that are peaks. A *batch* has a row for each resample.

The occurrence is fitted exactly, from a *tally* of each resample's peaks and rows. A *fingerprint* is a cheap summary
of a resample, which comes with a *guess* at its optimum.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core import Array, Indices
from ...engine.outcomes import OK, SINGULAR, Failed, Unavailable, are_failed
from ...engine.protocol import Fingerprinter, Fingerprints, Fits
from ...engine.wrappers import Wrapper
from .occurrence import RATE, Occurrence, Tally

_NO_PEAK = Failed("no value exceeds the threshold")


@dataclass(frozen=True)
class WithRate(Wrapper):
    """The problem of the peaks' sizes, with the parameters of their occurrence after its own.

    The likelihood is a product of the sizes' and a binomial one, so each is maximised on its own. The log-likelihoods
    are the sizes' alone, as in R's package evd.
    """

    inner: Any
    """The problem of the sizes."""
    occurrence: Occurrence
    tallies: Callable[[Array], Iterable[Tally]]
    """The function that counts the peaks and the rows of a batch's resamples, in order, in one piece or several."""

    @property
    def estimate(self) -> Array:
        return np.append(self.inner.estimate, self.occurrence.estimate)

    @property
    def rate(self) -> float:
        """The share of the original rows that are peaks."""
        return float(self.occurrence.estimate[RATE])

    def _of_sizes(self, params: Array) -> Array:
        """Return the sizes' part of some rows of parameters."""
        return params[:, : len(self.inner.estimate)]

    def _fit_occurrence(self, batch: Array) -> Array:
        """Fit the occurrence to each resample, and return resamples x its parameters."""
        return np.vstack([self.occurrence.fit(tally) for tally in self.tallies(batch)])

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Fit both parts. A fit is singular if a coefficient of the occurrence is infinite, and fails with no peak."""
        size_fits = self.inner.refit(batch, self._of_sizes(starts))
        occurrence_params = self._fit_occurrence(batch)
        has_infinity = np.isinf(self.occurrence.shown(occurrence_params)).any(axis=1)
        status = size_fits.status.copy()
        status[(status == OK) & has_infinity] = SINGULAR
        status[occurrence_params[:, RATE] == 0] = _NO_PEAK
        params = np.hstack([size_fits.params, occurrence_params])
        params[are_failed(status)] = np.nan
        return Fits(params, status, size_fits.evaluations, size_fits.second_mode)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer the sizes' fingerprints, with each resample's exact fit of the occurrence added to their guess."""
        of_sizes = self.inner.fingerprinter(order)
        if isinstance(of_sizes, Unavailable):
            return of_sizes

        def with_occurrence(batch: Array) -> Fingerprints:
            fingerprints = of_sizes(batch)
            return replace(fingerprints, guess=np.hstack([fingerprints.guess, self._fit_occurrence(batch)]))

        return Fingerprinter(with_occurrence, of_sizes.cost)

    def surface(self) -> Unavailable:
        """Decline to offer an objective for a general optimiser to search."""
        return Unavailable("its rate is counted, and not searched for")

    def margins(self, params: Array) -> Array:
        """Return how far each row of parameters is from the sizes' bounds, and then from a rate of 0."""
        size_margins = self.inner.margins(self._of_sizes(params))
        return np.column_stack([size_margins, params[:, RATE]])

    def logliks(self, batch: Array, params: Array) -> Array:
        return np.asarray(self.inner.logliks(batch, self._of_sizes(params)))

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        """Return each resample's covariance, in which the two parts are independent, and the evaluations it took."""
        n_resamples, n_params = params.shape
        sizes = slice(len(self.inner.estimate))
        occurrence = slice(sizes.stop, None)
        of_sizes, evaluations = self.inner.covariances(batch, params[:, sizes])
        covariances = np.zeros((n_resamples, n_params, n_params))
        covariances[:, sizes, sizes] = of_sizes
        first = 0
        for tally in self.tallies(batch):
            piece = slice(first, first + len(tally.peaks))
            covariances[piece, occurrence, occurrence] = self.occurrence.covariances(tally, params[piece, occurrence])
            first = piece.stop
        return covariances, evaluations
