"""Fingerprints computed from the resampled data itself: its moments, or a function that the user gives."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, dense
from .protocol import Cost, Fingerprinter, Fingerprints
from .run import Job

_MOST_CORRELATED_COLUMNS = 8  # Correlations grow as the square of the columns, and would swamp the learner.


def check_fingerprint(fingerprint: Any) -> None:
    if not (callable(fingerprint) or fingerprint in (1, 2, "moments")):
        raise ValueError(f"fingerprint must be 1, 2, 'moments' or a function of the data, not {fingerprint!r}.")


def moments(data: Any) -> Array:
    """The mean, SD, skewness and kurtosis of each numeric column, and the columns' correlations if they are few."""
    table = pd.DataFrame(data).select_dtypes(["number", "bool"]).dropna(axis=1).to_numpy(dtype=np.float64)
    spread = table.std(axis=0)
    z = (table - table.mean(axis=0)) / np.where(spread > 0, spread, 1)
    parts = [table.mean(axis=0), spread, np.mean(z**3, axis=0), np.mean(z**4, axis=0)]
    if table.shape[1] <= _MOST_CORRELATED_COLUMNS:
        parts.append((z.T @ z / len(z))[np.triu_indices(table.shape[1], 1)])
    return np.concatenate(parts)


def read_fingerprint(fingerprint: Any, job: Job) -> int | Fingerprinter:
    """An order of derivatives, or a fingerprinter. A function is tried here, so that a mistake in it is raised."""
    if not (isinstance(fingerprint, str) or callable(fingerprint)):
        return int(fingerprint)
    function, materialise = moments if isinstance(fingerprint, str) else fingerprint, job.materialise
    width, estimate = dense(function(materialise(job.draws.take(np.arange(1))[0]))).size, job.problem.estimate
    if not width:
        raise ValueError("The fingerprint is empty: it must be one or more numbers.")

    def of(batch: Array) -> Fingerprints:
        features, n = np.full((len(batch), width), np.nan), len(batch)
        for row, resample in zip(features, batch, strict=True):
            with suppress(Exception):  # The fingerprint is undefined, so this resample will be refitted.
                row[:] = np.ravel(function(materialise(resample)))
        return Fingerprints(features, np.tile(estimate, (n, 1)), np.zeros(n), np.zeros(n, dtype=np.intp))

    return Fingerprinter(of, Cost(1e5, compiled=False))
