"""What a problem may do once it has seen some resamples, and before any of them is predicted."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..core import Array, Indices, Transform
from .protocol import Cost, Draws, Problem
from .workers import Workers

SIZE = 200
"""Resamples. With those that are refitted, a fault that touches one in a hundred is seen nine times in ten."""


@dataclass(frozen=True)
class Calls:
    """Of the objective, with a row for each."""

    values: Array
    points: Array
    evaluations: Indices


@dataclass(frozen=True)
class PilotSample:
    """The first resamples, which are a random few and stay the same when more are added."""

    draws: Draws
    workers: Workers
    tolerance: float
    evaluations: list[int] = field(default_factory=list)

    @property
    def indices(self) -> Indices:
        return np.arange(min(self.draws.n_resamples, SIZE))

    def decoded(self, decode: Transform, width: int) -> "PilotSample":
        """For the batches that these stand for."""
        take = self.draws.take
        return replace(self, draws=Draws(self.draws.n_resamples, width, lambda indices: decode(take(indices))))

    def spend(self, work: Callable[..., Any], cost: Cost, draws: Draws, *per_row: Any, label: str) -> Any:
        """`Workers.map`, for work that calls the objective. It is counted, and a checkpoint keeps it."""
        record = self.workers.map(work, cost, draws, *per_row, label=label)
        self.evaluations.append(int(record.evaluations.sum()))
        return record

    def each(self, work: Callable[[Array], Any], cost: Cost) -> Any:
        """The records of the sample's resamples, for work that calls nothing."""
        return Workers(1, progress=False).map(work, cost, self.draws, self.indices, label="")


@runtime_checkable
class Preparable(Protocol):
    def prepared(self, pilot: PilotSample) -> Problem:
        """The same problem, with whatever makes resamples like these cheaper to predict and to refit."""


def prepared(problem: Problem, pilot: PilotSample) -> Problem:
    return problem.prepared(pilot) if isinstance(problem, Preparable) else problem
