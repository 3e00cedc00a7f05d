"""Rows whose log-likelihood is NaN only because their outcome has become certain.

A Bernoulli term is often written with `(1 - y) * log(1 - p)`, which is 0 x infinity once p rounds to 1. That happens on
the way to a separated resample's limit, where the term is truly 0.
"""

import numpy as np

from ...core import Array, Mask, Transform

_CERTAIN = 1e-9  # A log-likelihood this near to 0 is that of a certain outcome.
_MOST_HALVINGS = 40


class CertainRows:
    """The total of the log-likelihoods that `terms_at` gives, with 0 for each NaN row that was seen to become certain.

    Every row is finite at `home`. The way from there is searched by further calls, which `calls` counts.
    """

    def __init__(self, terms_at: Transform, home: Array) -> None:
        self.calls = 0
        self._terms_at = terms_at
        self._home = home
        self._at_home: Array | None = None
        self._certain: Mask = np.zeros(1, dtype=bool)
        self._has_other_cause = False

    def total(self, theta: Array, terms: Array) -> float:
        """From the `terms` at `theta`, of which some are NaN."""
        undefined = np.isnan(terms)
        if self._has_other_cause or undefined.all():
            return np.nan
        while len(unexplained := np.flatnonzero(undefined & ~self._certain)):
            if not self._becomes_certain(unexplained[0], theta):
                self._has_other_cause = True
                return np.nan
        return float(terms[~undefined].sum())

    def _becomes_certain(self, row: int, theta: Array) -> bool:
        """Bisect the way to `theta` for a point where the row is still defined, and already certain."""
        if self._at_home is None:
            self._at_home = self._terms(self._home)
        if not (self._at_home <= 0).all():  # They are densities, and not probabilities.
            return False
        defined, undefined, last = self._home, theta, self._at_home[row]
        for _ in range(_MOST_HALVINGS):
            if abs(last) < _CERTAIN:
                return True
            middle = (defined + undefined) / 2
            value = self._terms(middle)[row]
            if np.isnan(value):
                undefined = middle
            elif last <= value <= 0:
                defined, last = middle, value
            else:
                return False
        return False

    def _terms(self, theta: Array) -> Array:
        self.calls += 1
        terms = self._terms_at(theta)
        self._certain = self._certain | (np.abs(terms) < _CERTAIN)
        return terms
