"""A regression of the peaks' sizes, with how often they come as one parameter more."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core import Array, Indices
from ...engine.protocol import FAILED, Fingerprinter, Fingerprints, Fits
from ...engine.wrappers import Wrapper

Tally = Callable[[Array], Array]
"""From a batch to rows of (peaks, rows)."""


@dataclass(frozen=True)
class WithRate(Wrapper):
    """The likelihood is a product of the sizes' and a binomial one, so each resample's rate is its share of peaks.

    The log-likelihoods are the sizes' alone, as in evd. The other factor cancels in any ratio.
    """

    inner: Any
    rate: float
    tally: Tally

    @property
    def estimate(self) -> Array:
        return np.append(self.inner.estimate, self.rate)

    def _rates(self, batch: Array) -> Array:
        return np.asarray(np.divide(*self.tally(batch).T))

    def refit(self, batch: Array, starts: Array) -> Fits:
        fits, rates = self.inner.refit(batch, starts[:, :-1]), self._rates(batch)
        params, status = np.column_stack([fits.params, rates]), fits.status.copy()
        status[rates == 0] = FAILED + "no value exceeds the threshold"
        params[[each.startswith(FAILED) for each in status]] = np.nan
        return Fits(params, status, fits.evaluations, fits.second_mode)

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        if isinstance(found := self.inner.fingerprinter(order), str):
            return found

        def with_rates(batch: Array) -> Fingerprints:
            return replace(own := found(batch), guess=np.column_stack([own.guess, self._rates(batch)]))

        return Fingerprinter(with_rates, found.cost)

    def surface(self) -> str:
        return "its rate is counted, and not searched for"

    def margins(self, params: Array) -> Array:
        return np.column_stack([self.inner.margins(params[:, :-1]), params[:, -1]])

    def logliks(self, batch: Array, params: Array) -> Array:
        return np.asarray(self.inner.logliks(batch, params[:, :-1]))

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        sizes, evaluations = self.inner.covariances(batch, params[:, :-1])
        covariances, rates = np.pad(sizes, ((0, 0), (0, 1), (0, 1))), params[:, -1]
        covariances[:, -1, -1] = rates * (1 - rates) / self.tally(batch)[:, 1]
        return covariances, evaluations
