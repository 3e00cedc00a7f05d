"""From many runs to curves of error against cost, and from those to speed-ups.

A *run* is one bootstrap, which estimates each parameter's 2.5th percentile at several *checkpoints* on its way. The
*truth* is that percentile over the exact optima of all runs, and *cost* counts evaluations of the objective. The
*baseline*, "original", searches for every optimum from the original one. A *variant* is another method, such as F1P4.
Its *speed-up* is the baseline's cost to reach a target error, over its own.

The variant F<g>P<p> predicts each optimum from a *fingerprint*, which is the resample's derivatives up to order g. For
each optimum that it searches for, it accepts p more predictions as they are.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, Indices
from ._trials import BASELINE_SEARCH_COST, VARIANT_SEARCH_COST, checkpoints, percentile

ACCURACIES = {"medium": 2.1, "high": 1.05}
"""The targets, as multiples of the baseline's final error. At exactly 1, chance would decide whether one is reached."""

# The baseline's final error counts as at least this many bootstrap SD. A single run is its own truth, and would
# otherwise have to be matched exactly.
_LEAST_ERROR = 1e-3
# The runs are resampled so many times, for the standard errors of the speed-ups.
_N_RESAMPLED_SETS = 200
# These are the columns of a method's record, which is runs x checkpoints x columns.
_COST = 0
_PERCENTILES = slice(1, None)


class Curve(NamedTuple):
    """A method's cost and error at each checkpoint, as means over runs."""

    costs: Array
    """The number of evaluations up to each checkpoint."""
    errors: Array
    """The absolute errors, as checkpoints x parameters. They are NaN while there is no estimate."""

    def costs_to_reach(self, targets: Array) -> Array:
        """Return the cost of reaching each target error. Both arrays are parameters x accuracies."""
        costs = np.empty(targets.shape)
        for parameter, accuracy in np.ndindex(targets.shape):
            target = float(targets[parameter, accuracy])
            costs[parameter, accuracy] = _cost_to_reach(self.costs, self.errors[:, parameter], target)
        return costs


def _cost_to_reach(costs: Array, errors: Array, target: float) -> float:
    """Return the cost at which the errors first fall to `target`, interpolated linearly. It is NaN if they never do."""
    reached = np.flatnonzero(errors <= target)
    if not len(reached):
        return np.nan
    first = reached.min()
    if first == 0 or np.isnan(errors[first - 1]):
        return float(costs[first])
    by_rising_error = [first, first - 1]
    return float(np.interp(target, errors[by_rising_error], costs[by_rising_error]))


@dataclass(frozen=True)
class Experiment:
    """All the runs of one study. Where a function takes `runs`, it uses those alone, and they may repeat."""

    records: dict[str, Array]
    """The records that `_trials.trial` describes, with a leading axis for the runs."""
    parameters: list[str]
    """The parameters' labels in the table."""

    @property
    def all_runs(self) -> Indices:
        """The number of each run."""
        return np.arange(len(self.records["exact"]))

    @property
    def n_resamples(self) -> int:
        """The number of resamples in each run."""
        _n_runs, n_resamples, _n_parameters = self.records["exact"].shape
        return n_resamples

    def curve(self, variant: str, runs: Indices) -> Curve:
        """Return the curve of a variant, or of the baseline."""
        record = self.records[variant][runs]
        costs = record[:, :, _COST]
        percentiles = record[:, :, _PERCENTILES]
        errors = np.abs(percentiles - self._truth)
        return Curve(costs.mean(axis=0), errors.mean(axis=0))

    def targets(self, runs: Indices) -> Array:
        """Return the errors that count as each of the `ACCURACIES`, as parameters x accuracies."""
        baseline = self.curve("original", runs)
        at_last_checkpoint = baseline.errors[-1]
        final_errors = np.maximum(at_last_checkpoint, self._least_errors)
        return np.outer(final_errors, list(ACCURACIES.values()))

    def table(self, variants: list[str]) -> pd.DataFrame:
        """Return the speed-up of each variant, parameter and accuracy, with a standard error from resampling runs."""
        labels = itertools.product(variants, self.parameters, ACCURACIES)
        table = pd.DataFrame(labels, columns=["variant", "parameter", "accuracy"])
        speedups = self._speedups(variants, self.all_runs)

        n_runs = len(self.all_runs)
        resampled_sets = np.random.default_rng(0).choice(self.all_runs, (_N_RESAMPLED_SETS, n_runs))
        resampled_speedups = pd.DataFrame([self._speedups(variants, runs) for runs in resampled_sets])
        has_standard_error = np.isfinite(speedups) & (n_runs > 1)
        return table.assign(speedup=speedups, se=resampled_speedups.std().where(has_standard_error))

    def parallel_speedups(self, core_counts: Indices) -> Array:
        """Return the speed-up of F1P1000 at high accuracy on each number of cores, as core counts x parameters.

        The searches go in batches of one for each core, and those in a batch cannot learn from each other. As in the
        paper, this is recalculated from the sequential runs. The cost is that of all cores together.
        """
        high = list(ACCURACIES).index("high")
        targets = self.targets(self.all_runs)
        baseline = self.curve("original", self.all_runs)
        baseline_costs = baseline.costs_to_reach(targets)[:, high]
        speedups = []
        for n_cores in core_counts:
            curve = self._batched_curve(n_cores)
            # A batch is paid for as a whole, so nothing is interpolated.
            costs = np.full(len(self.parameters), np.nan)
            for parameter, target in enumerate(targets[:, high]):
                reached = np.flatnonzero(curve.errors[:, parameter] <= target)
                if len(reached):
                    costs[parameter] = curve.costs[reached.min()]
            speedups.append(baseline_costs / costs)
        return np.array(speedups)

    def _batched_curve(self, batch_size: int) -> Curve:
        """Return the curve of F1P1000 with a point at the end of each batch of searches.

        The first batch costs what the baseline's searches did. In a later one, each search costs what the sequential
        run paid at the point where that batch begins.
        """
        sequential = self.curve("F1P1000", self.all_runs)
        searches_at_checkpoints = checkpoints(self.n_resamples)
        mean_search_costs = self.records["searches_F1"].mean(axis=0)
        learned_costs = mean_search_costs[:, VARIANT_SEARCH_COST]
        baseline_costs = mean_search_costs[:, BASELINE_SEARCH_COST]
        # What the sequential run paid beyond its searches went into fingerprints.
        cost_of_searches = np.cumsum(learned_costs)[searches_at_checkpoints - 1]
        cost_of_fingerprints = np.nanmax(sequential.costs - cost_of_searches)

        searches = np.arange(self.n_resamples)
        batch_starts = (searches // batch_size) * batch_size  # For each search, this is the first of its batch.
        is_in_first_batch = batch_starts == 0
        search_costs = np.where(is_in_first_batch, baseline_costs, learned_costs[batch_starts])
        batch_ends = np.minimum(np.unique(batch_starts) + batch_size, self.n_resamples)
        costs = np.cumsum(search_costs)[batch_ends - 1] + cost_of_fingerprints
        latest_checkpoints = np.searchsorted(searches_at_checkpoints, batch_ends, side="right") - 1
        return Curve(costs, sequential.errors[latest_checkpoints])

    def _speedups(self, variants: list[str], runs: Indices) -> Array:
        """Return the speed-ups as one vector, ordered by variant, then by parameter, and then by accuracy."""
        targets = self.targets(runs)
        baseline_costs = self.curve("original", runs).costs_to_reach(targets)
        variant_costs = [self.curve(variant, runs).costs_to_reach(targets) for variant in variants]
        return np.ravel(baseline_costs / np.array(variant_costs))

    @cached_property
    def _pooled_optima(self) -> Array:
        """The exact optima of all runs together, as resamples x parameters."""
        return self.records["exact"].reshape(-1, len(self.parameters))

    @cached_property
    def _truth(self) -> Array:
        """Each parameter's percentile over the exact optima of all runs."""
        return percentile(self._pooled_optima)

    @cached_property
    def _least_errors(self) -> Array:
        """The least that the baseline's final error counts as, for each parameter."""
        return _LEAST_ERROR * np.nanstd(self._pooled_optima, axis=0)
