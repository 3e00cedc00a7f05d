"""Rows whose log-likelihood is NaN only because their outcome has become certain.

A Bernoulli term is often written with `(1 - y) * log(1 - p)`, which is 0 x infinity once p rounds to 1. That happens on
the way to an optimum at infinity, in a resample whose predictors separate its outcomes. The term is then truly 0. The
*terms* are the rows' log-likelihoods, and `theta` is a vector of parameters.
"""

import numpy as np

from ...core import Array, Mask, Transform

_CERTAIN = 1e-9  # A log-likelihood this near to 0 is that of a certain outcome.
_MOST_HALVINGS = 40  # This many bisections narrow the way to a NaN to 1e-12 of its length.


class CertainRows:
    """The adder of one data set's terms, with 0 for each NaN row that has been seen to become certain.

    `terms_at` gives the terms for any parameters, and all of them are finite at `home`. The way from there to a NaN is
    searched by further calls, which `calls` counts.
    """

    def __init__(self, terms_at: Transform, home: Array) -> None:
        self.calls = 0
        self._terms_at = terms_at
        self._home = home
        self._terms_at_home: Array | None = None
        self._certain: Mask | None = None
        """The rows that were certain at any point that was tried, or None until the number of rows is known."""
        self._has_other_cause = False
        """Whether some NaN was not that of a certain row. No more calls are then spent on explaining any."""

    def total(self, theta: Array, terms: Array) -> float:
        """Add up the `terms` at `theta`, of which some are NaN. The total is NaN unless each of those is certain."""
        undefined = np.isnan(terms)
        if self._has_other_cause or undefined.all():
            return np.nan
        if self._certain is None:
            self._certain = np.zeros(len(terms), dtype=bool)
        while True:  # The search for one row mostly shows others to be certain too.
            unexplained = np.flatnonzero(undefined & ~self._certain)
            if len(unexplained) == 0:
                return float(terms[~undefined].sum())
            first_unexplained = unexplained[0]
            if not self._becomes_certain(first_unexplained, theta):
                self._has_other_cause = True
                return np.nan

    def _becomes_certain(self, row: int, theta: Array) -> bool:
        """Tell whether the way from home to `theta` has a point where the row is still defined, and already certain.

        That is sought by bisection. The row's term must rise towards 0 all the way.
        """
        if self._terms_at_home is None:
            self._terms_at_home = self._call(self._home)
        are_probabilities = (self._terms_at_home <= 0).all()  # Only a density can exceed 1.
        if not are_probabilities:
            return False
        defined_at = self._home
        undefined_at = theta
        best_term = self._terms_at_home[row]
        for _ in range(_MOST_HALVINGS):
            if abs(best_term) < _CERTAIN:
                return True
            middle = (defined_at + undefined_at) / 2
            term = self._call(middle)[row]
            if np.isnan(term):
                undefined_at = middle
            elif best_term <= term <= 0:
                defined_at = middle
                best_term = term
            else:
                return False
        return False

    def _call(self, theta: Array) -> Array:
        """Give the terms at `theta`, and note which rows are certain there."""
        assert self._certain is not None
        self.calls += 1
        terms = self._terms_at(theta)
        self._certain |= np.abs(terms) < _CERTAIN
        return terms
