"""The record that the Newton searches of linear mixed models fill in.

Beta is the fixed effects, sigma the residuals' standard deviation, and Psi the random effects' covariance over sigma^2.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, Indices
from ...optimise.newton import GAVE_UP


class Optima(NamedTuple):
    """Where some searches ended, with a row for each. The parameters are scaled as in `mixed.states`."""

    beta: Array
    psi: Array
    """The free entries of Psi."""
    sigma: Array
    deviance: Array
    remaining: Array
    """The squared length of the step still to go, in standard errors. It is not finite if the search gave up."""
    codes: Indices
    """The code of each search's ending, such as `INSIDE`. See `optimise.newton` and `mixed.search_codes`."""
    evaluations: Indices
    """The number of times that each search evaluated the deviance."""

    def take(self, rows: Indices) -> "Optima":
        """Copy some rows."""
        return Optima._make(field[rows] for field in self)

    def put(self, rows: Indices, source: "Optima") -> None:
        """Overwrite some rows with all those of `source`."""
        for field, values in zip(self, source, strict=True):
            field[rows] = values


def no_optima(n_searches: int, n_fixed: int, n_entries: int) -> Optima:
    """Make the record of searches that have found nothing yet, for a Psi with `n_entries` free entries."""
    return Optima(
        beta=np.full((n_searches, n_fixed), np.nan),
        psi=np.full((n_searches, n_entries), np.nan),
        sigma=np.full(n_searches, np.nan),
        deviance=np.full(n_searches, np.nan),
        remaining=np.full(n_searches, np.nan),
        codes=np.full(n_searches, GAVE_UP, np.intp),
        evaluations=np.zeros(n_searches, np.intp),
    )
