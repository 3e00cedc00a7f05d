"""Fingerprints computed from the resampled data itself: its moments, or a function that the user gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from .protocol import Cost, Draws, Fingerprints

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


@dataclass(frozen=True)
class DataFingerprinter:
    function: Callable[[Any], Any]
    materialise: Callable[[Array], Any]
    estimate: Array
    width: int

    cost = Cost(1e5, compiled=False)

    def __call__(self, batch: Array) -> Fingerprints:
        features = np.full((len(batch), self.width), np.nan)
        for row, resample in zip(features, batch, strict=True):
            try:
                row[:] = np.ravel(self.function(self.materialise(resample)))
            except Exception:  # The fingerprint is undefined, so this resample will be refitted.
                continue
        guess = np.tile(self.estimate, (len(batch), 1))
        return Fingerprints(features, guess, np.zeros(len(batch)), np.zeros(len(batch), dtype=np.int64))


def data_fingerprinter(
    function: str | Callable[[Any], Any], materialise: Callable[[Array], Any], draws: Draws, estimate: Array
) -> DataFingerprinter:
    """Try `function` ("moments" or the user's) on the first resample, so that a mistake in it is raised at once."""
    function = moments if isinstance(function, str) else function
    first = np.asarray(function(materialise(draws.take(np.arange(1))[0])), dtype=np.float64)
    if first.size == 0:
        raise ValueError("The fingerprint is empty: it must be one or more numbers.")
    return DataFingerprinter(function, materialise, estimate, first.size)
