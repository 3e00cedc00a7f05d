"""Fingerprints computed from the resampled data itself: its moments, or a function that the user gives.

A *fingerprint* is a cheap summary of a resample, from which its optimum is predicted. These serve where the objective's
derivatives cannot, as where it is undefined at the original optimum. A *batch* has a row for each of some resamples.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Function, dense
from .learning import standardise
from .protocol import Cost, Fingerprinter, Fingerprints
from .run import Job

FingerprintOption = int | str | Callable[[Any], Any]
"""A value of `fingerprint=`: an order of derivatives, "moments", or a function from a data set to some numbers."""

_MOST_CORRELATED_COLUMNS = 8  # Correlations grow as the square of the columns, and would swamp the learner.
_PRESUMED_COST = Cost(1e5, compiled=False)  # Building a data frame takes about this many nanoseconds.


def check_fingerprint(fingerprint: object) -> None:
    """Raise an error unless this is a valid value of `fingerprint=`."""
    if not (callable(fingerprint) or fingerprint in (1, 2, "moments")):
        raise ValueError(f"fingerprint must be 1, 2, 'moments' or a function of the data, not {fingerprint!r}.")


def read_fingerprint(fingerprint: FingerprintOption, job: Job) -> int | Fingerprinter:
    """Turn a value of `fingerprint=` into an order of derivatives, or into a fingerprinter of the data."""
    if isinstance(fingerprint, str):  # The one name that `check_fingerprint` allows is "moments".
        return _data_fingerprinter(moments, job)
    if callable(fingerprint):
        return _data_fingerprinter(fingerprint, job)
    return int(fingerprint)


def moments(data: pd.DataFrame | np.ndarray) -> Array:
    """Return the mean, SD, skewness and kurtosis of each complete numeric column, and correlations if they are few."""
    numeric = pd.DataFrame(data).select_dtypes(["number", "bool"]).dropna(axis=1)
    standardised = standardise(numeric.to_numpy(dtype=np.float64))
    z = standardised.values
    skewness = np.mean(z**3, axis=0)
    kurtosis = np.mean(z**4, axis=0)
    summaries = [standardised.centre, standardised.spread, skewness, kurtosis]
    n_columns = z.shape[1]
    if n_columns <= _MOST_CORRELATED_COLUMNS:
        correlations = z.T @ z / len(z)
        summaries.append(correlations[np.triu_indices(n_columns, k=1)])
    return np.concatenate(summaries)


def _data_fingerprinter(function: Callable[[Any], Any], job: Job) -> Fingerprinter:
    """Make a fingerprinter of a function. It is tried here on the first resample, so that a mistake in it is raised."""
    (first_resample,) = job.draws.take(np.arange(1))
    first_fingerprint = function(job.materialise(first_resample))
    n_features = dense(first_fingerprint).size
    if n_features == 0:
        raise ValueError("The fingerprint is empty: it must be one or more numbers. Check what the function returns.")
    return Fingerprinter(_OfData(function, job.materialise, n_features, job.problem.estimate), _PRESUMED_COST)


@dataclass(frozen=True)
class _OfData:
    """A way to fingerprint a batch by a function of each resampled data set. Every guess is the original estimate."""

    function: Callable[[Any], Any]
    materialise: Function
    """The function that takes one row of a batch to the data set that the row stands for."""
    n_features: int
    estimate: Array

    def __call__(self, batch: Array) -> Fingerprints:
        n_resamples = len(batch)
        features = np.full((n_resamples, self.n_features), np.nan)
        for row, resample in enumerate(batch):
            with suppress(Exception):  # The fingerprint is undefined, so this resample will be refitted.
                features[row] = np.ravel(self.function(self.materialise(resample)))
        return Fingerprints(
            features,
            guess=np.tile(self.estimate, (n_resamples, 1)),
            correction=np.zeros(n_resamples),
            evaluations=np.zeros(n_resamples, dtype=np.intp),
        )
