"""From many runs to curves of error against cost, and from those to speed-ups."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..core import Array, Indices
from ._trials import checkpoints, percentile

ACCURACIES = {"medium": 2.1, "high": 1.05}
"""Multiples of the baseline's final error. At exactly 1, chance would decide whether a variant gets there."""
_LEAST_ERROR = 1e-3  # Bootstrap SD. A single run is its own truth, and would otherwise have to be matched exactly.
_N_RESAMPLED_SETS = 200


def cost_to_reach(costs: Array, errors: Array, level: float) -> float:
    """Where a curve first falls to `level`, interpolated linearly. NaN if it never does."""
    if not (errors <= level).any():
        return np.nan
    i = int(np.argmax(errors <= level))
    if i == 0 or np.isnan(errors[i - 1]):
        return float(costs[i])
    return float(np.interp(level, errors[[i, i - 1]], costs[[i, i - 1]]))


@dataclass(frozen=True)
class Experiment:
    records: dict[str, Array]
    """What `trial` returns, with a leading axis for the runs."""
    parameters: list[str]

    @property
    def runs(self) -> Indices:
        return np.arange(len(self.records["exact"]))

    @cached_property
    def _optima(self) -> Array:
        return self.records["exact"].reshape(-1, len(self.parameters))

    @cached_property
    def _truth(self) -> Array:
        return percentile(self._optima)

    @cached_property
    def _least_error(self) -> Array:
        return _LEAST_ERROR * np.nanstd(self._optima, axis=0)

    def curve(self, variant: str, runs: Indices) -> tuple[Array, Array]:
        """The mean cost at each checkpoint, and checkpoints x parameters mean absolute errors."""
        record = self.records[variant][runs]
        return record[:, :, 0].mean(axis=0), np.abs(record[:, :, 1:] - self._truth).mean(axis=0)

    def levels(self, runs: Indices) -> Array:
        """Parameters x accuracies."""
        final = np.maximum(self.curve("original", runs)[1][-1], self._least_error)
        return np.outer(final, list(ACCURACIES.values()))

    def _costs(self, curve: tuple[Array, Array], levels: Array) -> Array:
        costs, errors = curve
        return np.array([[cost_to_reach(costs, errors[:, j], level) for level in row] for j, row in enumerate(levels)])

    def _speedups(self, variants: list[str], runs: Indices) -> Array:
        levels = self.levels(runs)
        baseline, *others = (self._costs(self.curve(variant, runs), levels) for variant in ("original", *variants))
        return np.ravel(baseline / np.array(others))

    def table(self, variants: list[str]) -> pd.DataFrame:
        """The speed-ups, with their standard errors from resampling the runs."""
        labels = itertools.product(variants, self.parameters, ACCURACIES)
        table = pd.DataFrame(labels, columns=["variant", "parameter", "accuracy"])
        drawn = np.random.default_rng(0).choice(self.runs, (_N_RESAMPLED_SETS, len(self.runs)))
        errors = pd.DataFrame([self._speedups(variants, runs) for runs in drawn]).std()
        speedups = self._speedups(variants, self.runs)
        return table.assign(speedup=speedups, se=errors.where(np.isfinite(speedups) & (len(self.runs) > 1)))

    def parallel_speedups(self, cores: Indices) -> Array:
        """Cores x parameters: F1P1000 at high accuracy, when the searches in one batch cannot learn from each other.

        As in the paper, this is recalculated. The first batch costs what the baseline's searches did, and a later one
        as much for each resample as the sequential run paid at the point where that batch begins.
        """
        learned, unlearned = self.records["searches_F1"].mean(axis=0).T
        n, levels = len(learned), self.levels(self.runs)[:, -1:]
        costs, errors = self.curve("F1P1000", self.runs)
        baseline, grid = self._costs(self.curve("original", self.runs), levels), checkpoints(n)
        fingerprints = np.nanmax(costs - np.cumsum(learned)[grid - 1])
        speedups = []
        for size in cores:
            ends = np.unique(np.minimum(np.arange(size, n + size, size), n))
            each = np.where(np.arange(n) < size, unlearned, learned[np.arange(n) // size * size])
            paid, reached = np.cumsum(each)[ends - 1] + fingerprints, errors[np.searchsorted(grid, ends, "right") - 1]
            first = [paid[np.argmax(done)] if done.any() else np.nan for done in (reached <= levels.T).T]
            speedups.append(baseline[:, 0] / first)
        return np.array(speedups)
