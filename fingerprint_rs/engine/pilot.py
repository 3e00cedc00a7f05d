"""The pilot sample, which a problem may study before any resample is predicted.

A *problem* is one model's optimisation. It uses the sample to learn a *surrogate*, which is an interpolant of each
resample's objective, or to confirm that its objective is a sum over the rows or clusters that are drawn. A *batch* is
an array with a row for each of some resamples.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ..core import Array, Indices, Record, Transform
from .protocol import Cost, Draws, Problem
from .workers import Workers

SIZE = 200
"""The number of resamples in the pilot sample.

Between these and the refits, a fault that touches one resample in a hundred is seen nine times in ten.
"""


@dataclass(frozen=True)
class Calls:
    """Some calls of the objective, with a row for each. Checkpoints store these fields by position."""

    values: Array
    """The values that each call returned."""
    points: Array
    """The point at which each call was made."""
    evaluations: Indices

    @property
    def main_result(self) -> Array:
        """The values, by which a checkpoint's copy of this record is checked."""
        return self.values


@dataclass(frozen=True)
class PilotSample:
    """The first resamples of a run, which are a random few and stay the same when more are added."""

    draws: Draws
    """All of the run's resamples."""
    workers: Workers
    tolerance: float
    """The run's tolerance, in bootstrap standard deviations."""
    evaluations: list[int] = field(default_factory=list)
    """The number of calls in each use of `spend`. Copies of the sample share this list, so the run counts them all."""

    @property
    def indices(self) -> Indices:
        """The numbers of the sample's resamples."""
        return np.arange(min(self.draws.n_resamples, SIZE))

    def decoded(self, decode: Transform, width: int) -> "PilotSample":
        """Return the same sample, with each batch turned by `decode` into one whose rows have this width."""
        take = self.draws.take
        decoded_draws = Draws(self.draws.n_resamples, width, lambda indices: decode(take(indices)))
        return replace(self, draws=decoded_draws)

    def spend(
        self, work: Callable[..., Calls], cost: Cost, draws: Draws, indices: Indices, *per_row: Array, label: str
    ) -> Calls:
        """Call the objective through `Workers.map`. The calls are counted, and a checkpoint keeps them."""
        calls = self.workers.map(work, cost, draws, indices, *per_row, label=label)
        self.evaluations.append(int(calls.evaluations.sum()))
        return calls

    def each(self, work: Callable[[Array], Record], cost: Cost) -> Record:
        """Do work that calls no objective on the sample's resamples, on this thread, and return its record for them."""
        this_thread = Workers(n_jobs=1, progress=False)
        return this_thread.map(work, cost, self.draws, self.indices, label="pilot sample")


@runtime_checkable
class Preparable(Protocol):
    """A problem that can make use of a pilot sample."""

    def prepared(self, pilot: PilotSample) -> Problem:
        """Return the same problem, with whatever makes resamples like these cheaper to predict and to refit."""


def prepared(problem: Problem, pilot: PilotSample) -> Problem:
    """Return the problem as prepared by this pilot sample, or as it is if it has no use for one."""
    return problem.prepared(pilot) if isinstance(problem, Preparable) else problem
