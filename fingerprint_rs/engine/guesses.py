"""What the fingerprints of a verified run say about its resamples, before any of them is refitted.

A *fingerprint* is a cheap summary of a resample. Its *guess* is the resample's optimum as far as it tells, and its
*features* are what the learner sees. The *learner* is the regression that predicts what the guesses leave over.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask
from .error_bounds import error_scales
from .learning import standardise
from .protocol import Fingerprinter, Fingerprints, Problem

N_EXTREMES = 4
"""So many resamples are extreme by their radius, and so many by their correction."""


@dataclass(frozen=True)
class Guesses:
    """The fingerprints of all the resamples, with no NaN left in them. Each array has a row for each resample."""

    defined: Mask
    """Which have a fingerprint. Any other has the original estimate as its guess, and features of 0."""
    params: Array
    """The guesses themselves."""
    usable: Mask
    """Which guesses may be trusted. One on or beyond a bound may not, unless the fingerprinter knows the bounds."""
    features: Array
    """Each is standardised over the resamples that have a fingerprint."""
    radius: Array
    """The length of the features, which tells how unusual the resample is."""
    correction: Array
    """The size of the last correction that went into the guess."""
    scales: Array
    """How large the error of its prediction is likely to be, relative to the others'."""

    @classmethod
    def of(cls, fingerprints: Fingerprints, fingerprinter: Fingerprinter, problem: Problem) -> "Guesses":
        """Read the fingerprints that this fingerprinter gave for all of a problem's resamples."""
        row_totals = fingerprints.guess.sum(axis=1) + fingerprints.features.sum(axis=1)
        defined = np.isfinite(row_totals)  # A total is finite only if all of its terms are.
        params = np.where(defined[:, None], fingerprints.guess, problem.estimate)
        usable = fingerprinter.usable(problem, params)
        features = np.zeros_like(fingerprints.features)
        if defined.any():
            features[defined] = standardise(fingerprints.features[defined]).values
        radius = np.linalg.norm(features, axis=1)
        correction = np.where(defined, fingerprints.correction, 0)
        return cls(defined, params, usable, features, radius, correction, error_scales(radius, correction))

    def extremes(self) -> Mask:
        """Pick the resamples with no fingerprint, and the few with the largest radius or the largest correction."""
        chosen = ~self.defined
        chosen[np.argsort(self.radius)[-N_EXTREMES:]] = True
        chosen[np.argsort(self.correction)[-N_EXTREMES:]] = True
        return chosen
