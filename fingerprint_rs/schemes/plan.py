"""What a scheme is, and what it hands to the engine."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ..core import Array, Function, Indices, Transform
from ..engine.protocol import Draws, Problem
from ..models.base import Model


def numbered(n_resamples: int) -> Draws:
    """Each row is only the resample's number, for whoever can make the resample from that."""
    return Draws(n_resamples, 1, lambda indices: indices[:, None].astype(np.float64))


@dataclass(frozen=True)
class Plan:
    problem_of: Callable[[Model], Problem]
    """The problem of refitting a model to these batches."""
    draws: Draws
    materialise: Function = np.copy
    """From one row of a batch to the data set that it stands for."""
    weights: Transform | None = None
    """From a batch to each unit's weight in it, if units are drawn."""
    nested: Callable[[Array, Array, Indices], Array] | None = None
    """From one row of a batch and its parameters, to the resamples of that resample which have these numbers."""
    probabilities: Array | None = None
    """Each resample's, unless they are random draws."""
    strata: Indices | None = None
    """Each unit's."""
    run_length: int = 1
    """How many neighbouring units are drawn, and so are left out by a jackknife, together."""
    note: str = ""
    simulate: Callable[[Array, Indices], Array] | None = None
    """For a parametric scheme. From rows of parameters, and a resample's number for each, to their batch."""
    is_simulated: bool = False
    """The draws are those of `simulate` at the estimate, and not the user's own."""
    draws_cases: bool = False
    """Each resample is units drawn independently with replacement, within any strata."""
    biased: Collection[str] = ()
    """The parameters whose replicates are known to mislead. They get no interval, nor does what depends on them."""


@runtime_checkable
class Planner(Protocol):
    @property
    def name(self) -> str: ...

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        """It raises `Unsuited` for a model that lacks what it needs, as may the plan's `problem_of`."""


def case_problem(model: Model) -> Problem:
    return model.case_problem()


def inner_key(key: np.uint64) -> np.uint64:
    """The stream of a nested bootstrap."""
    return np.uint64(np.random.SeedSequence(int(key)).generate_state(1, np.uint64)[0])
