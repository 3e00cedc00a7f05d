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
"""The number of resamples that count as extreme by their radius, and also the number that do by their correction."""


@dataclass(frozen=True)
class Guesses:
    """The fingerprints of all the resamples, with no NaN left in them. Each array has a row for each resample."""

    defined: Mask
    """Which resamples have a fingerprint. Any other has the original estimate as its guess, and features of 0."""
    params: Array
    """The guess at each resample's optimum."""
    usable: Mask
    """Which guesses may be trusted. One on or beyond a bound may not, unless the fingerprinter knows the bounds."""
    features: Array
    """The features, each of which is standardised over the resamples that have a fingerprint."""
    radius: Array
    """The length of the features, which tells how unusual the resample is."""
    correction: Array
    """The size of the last correction that went into the guess."""
    scales: Array
    """The likely size of the error in each resample's prediction, relative to the others'."""

    @classmethod
    def of(cls, fingerprints: Fingerprints, fingerprinter: Fingerprinter, problem: Problem) -> "Guesses":
        """Read the fingerprints that this fingerprinter gave for all of a problem's resamples."""
        has_guess = np.isfinite(fingerprints.guess).all(axis=1)
        has_features = np.isfinite(fingerprints.features).all(axis=1)
        defined = np.asarray(has_guess & has_features)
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
