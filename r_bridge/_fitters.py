"""The functions by which R refits a resample or gives its scores, as the adapters take them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fingerprint_rs.adapters.path_models import Group, path_scores
from fingerprint_rs.adapters.scores import Scores
from fingerprint_rs.core import Array, Indices
from fingerprint_rs.engine.outcomes import OK, Failed, Warned
from fingerprint_rs.engine.protocol import Cost, Fits
from fingerprint_rs.models.sample import Sample

from ._calls import RFunction

_BATCH_SECONDS, _MOST_IN_A_BATCH = 1.0, 200
_MOST_ROWS = 2 * 10**6  # In one call of R.


def unknown_cost(seconds: float, n_jobs: float) -> Cost:
    """Any fitter is presumed to be slow. Its time sets only how many refits share a batch, and so no result."""
    size = max(_BATCH_SECONDS / max(seconds, _BATCH_SECONDS / _MOST_IN_A_BATCH), 1)
    return Cost(1e8, compiled=False, overhead=1e7 * n_jobs * size)


@dataclass(frozen=True)
class RFitter:
    function: RFunction
    """R's `in_batches`."""
    cost: Cost
    frequencies: Array | None
    """Each row's. A resample then has new frequencies, where it would have the numbers of its clusters."""
    takes_responses: bool = False
    """A resample has a new response in that place."""

    def rows(self, sample: Sample, weights: Array) -> tuple[Indices, Indices]:
        if self.frequencies is None:
            return sample.drawn_rows(weights)
        counts = np.rint(weights * self.frequencies).astype(np.intp)
        return np.flatnonzero(counts), counts[counts > 0]

    def shuffled(self, sample: Sample) -> Array:
        """The estimates from the original units, in another order."""
        rows, copies = sample.rows_of(np.random.default_rng(0).permutation(len(sample.units)))
        numbers = copies if self.frequencies is None else self.frequencies[rows].astype(np.intp)
        return np.asarray(self([(rows, numbers)]).params[0])

    def __call__(self, resamples: list[tuple[Indices, Any]]) -> Fits:
        size, params, status = max(_MOST_ROWS // len(resamples[0][0]), 1), [], []
        for first in range(0, len(resamples), size):
            some = resamples[first : first + size]
            rows, numbers = map(np.concatenate, zip(*some, strict=True))
            values = numbers if self.frequencies is not None or self.takes_responses else None
            found = self.function(rows + 1, numbers, values, np.array([len(each) for each, _ in some]))
            params.append(found["values"].reshape(len(some), -1))
            for failed, code in zip(found["failed"], found["codes"], strict=True):
                remark = " ".join(found["remarks"][int(code) - 1].split())
                status.append(Failed(remark) if failed else Warned(remark) if remark else OK)
        ones = np.ones(len(status), dtype=np.intp)
        return Fits(np.vstack(params), np.array(status, dtype=object), ones, ones == 0)


def r_scores(found: dict[str, Any]) -> Scores:
    """From R's `described_equations`."""
    report = np.asarray if found["report"] is None else partial(_by_rows, found["report"])
    if "groups" in found:
        return path_scores(
            list(map(_group, found["groups"])), found["at"], report, found["reported"].astype(np.intp) - 1
        )
    return Scores(found["at"], partial(_rows, found["scores"]), partial(_by_rows, found["totals"]), report)


def _group(found: dict[str, Array]) -> Group:
    positions = {name: values.astype(np.intp) - 1 for name, values in found.items() if name not in ("y", "values")}
    return Group(y=found["y"].reshape(-1, len(found["rows"])).T, values=found["values"], **positions)


def _rows(function: RFunction, theta: Array) -> Array:
    return np.asarray(function.attempt(theta)[0].reshape(len(theta), -1).T)


def _by_rows(function: RFunction, *tables: Array) -> Array:
    """R is given each row as a column."""
    return np.asarray(function.attempt(*(table.T for table in tables))[0].reshape(len(tables[0]), -1))
