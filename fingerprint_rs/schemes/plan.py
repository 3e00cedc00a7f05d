"""What a scheme is, and the plan that it hands to the engine.

A *scheme* is a way to resample. A *batch* is an array with a row for each of some resamples. What a row holds is up to
the scheme: a weight for each *unit* (a row of the data, or a cluster), a new response, or only the resample's number.
A *key* selects a stream of random numbers, as `streams` describes.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ..core import Array, Function, Indices, Transform
from ..engine.protocol import Draws, Problem
from ..models.base import Model

_NUMBER_COLUMN = 0
"""The only column in a batch of `numbered` draws."""


@dataclass(frozen=True)
class Plan:
    """The resamples of one bootstrap, how to refit to them, and what the intervals need to know about them."""

    problem_of: Callable[[Model], Problem]
    """The function that makes the problem of refitting a model to these batches."""
    draws: Draws
    """The source of the batch of any resamples, given their numbers."""
    materialise: Function = np.copy
    """The function from one row of a batch to the data set that it stands for, by default a copy of the row."""
    weights: Transform | None = None
    """The function from a batch to resamples x units of weights, or None if the scheme draws no units."""
    nested: Callable[[Array, Array, Indices], Array] | None = None
    """The function that resamples a resample, or None if the scheme cannot. It takes the resample's row of a batch, its
    fitted parameters and the numbers of some nested resamples, and gives their batch."""
    probabilities: Array | None = None
    """The probability of each resample. It is None if they are random draws."""
    strata: Indices | None = None
    """The stratum of each unit, if there are strata."""
    block_length: int = 1
    """The number of neighbouring units that are drawn together. A jackknife leaves as many out together."""
    note: str = ""
    """What anyone who reads the intervals should know about the scheme."""
    simulate: Callable[[Array, Indices], Array] | None = None
    """The function that simulates at any parameters, or None unless the scheme is parametric. It takes rows of
    parameters and a resample's number for each, and gives their batch."""
    is_simulated: bool = False
    """Whether the draws are those of `simulate` at the estimate, and not responses that the user made."""
    draws_cases: bool = False
    """Whether each resample is units drawn independently with replacement, within any strata."""
    biased: Collection[str] = ()
    """The parameters whose replicates are known to mislead. They get no interval, nor does what depends on them."""


@runtime_checkable
class Planner(Protocol):
    """A scheme, as `bootstrap` sees it."""

    @property
    def name(self) -> str:
        """What summaries and checkpoints call the scheme."""

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        """Set up the resamples of a model.

        It raises `Unsuited` if the model lacks what the scheme needs. The plan's `problem_of` may do so too.
        """


def case_problem(model: Model) -> Problem:
    """Give the problem of refitting to weights over the model's units. It raises `Unsuited` if there are no units."""
    return model.case_problem()


def require_units(model: Model) -> None:
    """Raise `Unsuited`, with the model's own reason, if it has no units to draw."""
    model.case_problem()


def own_weights(batch: Array) -> Array:
    """Give the weights of a batch whose rows are weights already."""
    return batch


def plan_of_counts(model: Model, draws: Draws) -> Plan:
    """Make the plan for batches that say how often each unit is drawn, and so are their own weights."""
    return Plan(case_problem, draws, materialise=model.sample.materialise, weights=own_weights)


def numbered(n_resamples: int) -> Draws:
    """Make draws whose rows hold only the resample's number, for a problem that makes the resample from that."""
    return Draws(n_resamples, width=1, take=_as_batch)


def _as_batch(numbers: Indices) -> Array:
    """Write the resamples' numbers as the one column of a batch."""
    return numbers[:, None].astype(np.float64)


def numbers_in(batch: Array) -> Indices:
    """Read the resamples' numbers back from a batch of `numbered` draws."""
    return batch[:, _NUMBER_COLUMN].astype(np.intp)


def nested_key(key: np.uint64) -> np.uint64:
    """Derive the key of the nested resamples from that of the resamples, so that their random numbers differ."""
    (word,) = np.random.SeedSequence(int(key)).generate_state(1, np.uint64)
    return np.uint64(word)
