"""Schemes that keep the predictors and make new responses: the parametric and wild bootstraps, and given responses.

A *batch* of these schemes is resamples x rows of responses. A *simulator* turns uniform random numbers into such a
batch, and a *key* selects the stream of those numbers. The schemes of `residuals` build on this file.

`having(model, capability)` gives the model back, or raises `Unsuited` if it lacks that. A *unit* is a row or a cluster.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, Indices, choice, warn
from ..engine.protocol import Draws, Problem
from ..models.base import Model
from ..models.capabilities import HasResiduals, ReadsResponses, RefitsResponses, Simulates, Unsuited, having
from ..models.simulation import Decomposition, Simulator
from .case import NUMBER_KINDS, given_rows
from .plan import Plan, nested_key, require_units
from .streams import uniforms
from .user_simulations import Simulate, plan_user_simulations

_UNIFORMS_AT_A_TIME = 2**15
"""Responses are made from about this many random numbers at a time, which stay in the processor's cache."""


def simulated_draws(simulator: Simulator, n_resamples: int, n_rows: int, key: np.uint64) -> Draws:
    """Make draws whose batches are the simulator's responses, for data of `n_rows` rows."""
    return Draws(n_resamples, n_rows, partial(_simulated_responses, key, simulator))


def _simulated_responses(key: np.uint64, simulator: Simulator, numbers: Indices) -> Array:
    """Simulate resamples x rows, for the resamples that have these numbers."""
    if len(numbers) == 0:
        return np.empty(0)
    block_size = max(_UNIFORMS_AT_A_TIME // simulator.n_uniforms, 1)

    def simulate(block: slice) -> Array:
        return simulator.respond(uniforms(key, numbers[block], simulator.n_uniforms))

    # The first block's responses tell how many rows there are.
    first_block = slice(0, block_size)
    first_responses = simulate(first_block)
    responses = np.empty((len(numbers), first_responses.shape[1]))
    responses[first_block] = first_responses
    for start in range(block_size, len(numbers), block_size):
        block = slice(start, start + block_size)
        responses[block] = simulate(block)
    return responses


def plan_of_simulator(model: Model, n_resamples: int, key: np.uint64, simulator: Simulator) -> Plan:
    """Make the plan that refits the model to a simulator's responses."""
    return Plan(_response_problem, simulated_draws(simulator, n_resamples, model.n_obs, key))


def _response_problem(model: Model) -> Problem:
    """Give the problem of refitting to batches of responses. It raises `Unsuited` if the model has no response."""
    return having(model, RefitsResponses).response_problem()


@dataclass(frozen=True)
class Parametric:
    """Simulate from the fitted model.

    Parameters
    ----------
    simulate : callable, optional
        Mixed and GEV models know how. For `mle` and `statistic`, `simulate(params, data, rng)` returns a new data set
        from a series of the parameters, a copy of the data and a NumPy Generator.
    """

    simulate: Simulate | None = None

    name = "parametric"

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        """Set up the resamples. `bootstrap` calls this.

        Parameters
        ----------
        model : Model
            The model to simulate from.
        n_resamples : int
            The number of resamples.
        key : uint64
            Selects the random numbers.

        Returns
        -------
        Plan
            The draws, and the problem of refitting to them.
        """
        if self.simulate is not None:
            return plan_user_simulations(model, n_resamples, key, self.simulate)
        simulator = having(model, Simulates).simulator(model.estimate)
        plan = plan_of_simulator(model, n_resamples, key, simulator)
        return replace(_with_further_simulations(plan, model, key), is_simulated=True)


def _with_further_simulations(plan: Plan, model: Model, key: np.uint64) -> Plan:
    """Let a plan simulate from the model at other parameters, as studentized and calibrated intervals need."""
    nested = partial(_nested_responses, model, nested_key(key))
    simulate = partial(_responses_at, model, key)
    return replace(plan, nested=nested, simulate=simulate)


def _responses_at(model: Model, key: np.uint64, params: Array, numbers: Indices) -> Array:
    """Simulate each of the resamples that have these numbers, from its own row of parameters."""
    simulator = having(model, Simulates).simulator(params)
    return simulator.respond(uniforms(key, numbers, simulator.n_uniforms))


def _nested_responses(model: Model, key: np.uint64, response: Array, params: Array, numbers: Indices) -> Array:
    """Simulate from one resample's fitted `params`. `Plan.nested` passes its `response` too, which is not needed."""
    simulator = having(model, Simulates).simulator(params)
    return _simulated_responses(key, simulator, numbers)


def plan_from_responses(model: Model, responses: Any, key: np.uint64) -> Plan:
    """Check the user's argument `responses=`, and plan the bootstrap that has those resamples."""
    having(model, RefitsResponses)  # This refuses a model that has no response.
    table = _as_floats(responses)
    _require_shape(table, model.n_obs)
    for number, row in enumerate(table, start=1):
        if not np.isfinite(row).all():
            raise ValueError(
                f"responses must have no missing or infinite value. Resample {number} of {len(table)} has one. "
                "Leave it out, or fill the value in."
            )
    if isinstance(model, ReadsResponses):
        table = model.read_responses(table)
    plan = Plan(_response_problem, given_rows(table))
    return _with_further_simulations(plan, model, key)


def _as_floats(responses: Any) -> Array:
    """Copy the user's responses into an array, with NaN for whatever is missing or masked."""
    if isinstance(responses, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, responses.dtypes)):
        responses = responses.to_numpy(np.float64, na_value=np.nan)
    try:
        table = np.asarray(responses)
    except ValueError:
        raise ValueError(
            "responses must be a table, but its resamples differ in length. Give each a value for every row."
        ) from None
    if table.dtype.kind not in NUMBER_KINDS:
        raise ValueError(f"responses must hold numbers, not {table.dtype}.")
    table = np.array(table, np.float64, order="C")
    if np.ma.is_masked(responses):
        table[responses.mask] = np.nan
    return table


def _require_shape(table: Array, n_rows: int) -> None:
    """Refuse responses that are not resamples x rows. If they have the rows along their first axis, say what to do."""
    if table.ndim == 2 and table.shape[1] == n_rows and len(table) > 0:
        return
    message = (
        f"responses must have a row for each resample and a column for each of the {n_rows:,} rows that the "
        f"model kept, but its shape is {table.shape}."
    )
    if table.ndim > 0 and len(table) == n_rows:
        message += " Transpose it." if table.ndim == 2 else " Put a single resample in a list."
    raise ValueError(message)


def additive_decomposition(model: Model) -> Decomposition:
    """Split the response into its mean, random effects and noise. It raises `Unsuited` unless it is their sum."""
    decomposition = having(model, HasResiduals).decomposition()
    if decomposition.transform is not None:
        raise Unsuited("its response is not a mean plus noise")
    return decomposition


class _Multipliers(NamedTuple):
    """A discrete distribution of the wild bootstrap's multipliers, which has mean 0 and variance 1."""

    values: list[float]
    cumulative_probabilities: list[float]
    """The probability of each value or of an earlier one. That of the last value is 1, and is left out."""

    def draw(self, uniform_numbers: Array) -> Array:
        """Turn each uniform number into a multiplier."""
        chosen = np.searchsorted(self.cumulative_probabilities, uniform_numbers)
        return np.array(self.values)[chosen]


_ROOT_5 = math.sqrt(5)
_MULTIPLIERS = {
    "rademacher": _Multipliers(values=[-1, 1], cumulative_probabilities=[1 / 2]),
    "mammen": _Multipliers(
        values=[(1 - _ROOT_5) / 2, (1 + _ROOT_5) / 2],
        cumulative_probabilities=[(1 + _ROOT_5) / (2 * _ROOT_5)],
    ),
    "webb": _Multipliers(
        values=[-math.sqrt(1 / 2), -1, -math.sqrt(3 / 2), math.sqrt(1 / 2), 1, math.sqrt(3 / 2)],
        cumulative_probabilities=[1 / 6, 2 / 6, 3 / 6, 4 / 6, 5 / 6],
    ),
}


@dataclass(frozen=True)
class Wild:
    """Multiply all that the fixed effects leave of a unit's response by one random number.

    Parameters
    ----------
    multipliers : {"rademacher", "mammen", "webb"}
        Rademacher's are 1 or -1. Webb's six values suit a dozen clusters or fewer.
    """

    multipliers: str = "rademacher"

    name = "wild"

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        """Set up the resamples. `bootstrap` calls this.

        Parameters
        ----------
        model : Model
            The model whose residuals are multiplied.
        n_resamples : int
            The number of resamples.
        key : uint64
            Selects the random numbers.

        Returns
        -------
        Plan
            The draws, and the problem of refitting to them.
        """
        multipliers = _MULTIPLIERS[choice("multipliers", self.multipliers, _MULTIPLIERS)]
        decomposition = additive_decomposition(model)
        require_units(model)  # Crossed factors have none.
        observed = decomposition.fitted + decomposition.spread * decomposition.residuals
        marginal_residuals = observed - decomposition.mean
        units_to_rows = model.sample.row_weights

        def respond(uniform_numbers: Array) -> Array:
            row_multipliers = units_to_rows(multipliers.draw(uniform_numbers))
            return decomposition.mean + marginal_residuals * row_multipliers

        spread_names = model.spreads  # They are the variance components, and the scale of the residuals.
        note = "The wild bootstrap holds for the fixed effects, and not for the variances."
        has_random_effects = len(decomposition.effects) > 0
        if has_random_effects:
            warn(note)
        plan = plan_of_simulator(model, n_resamples, key, Simulator(len(model.units), respond))
        if len(spread_names) == 0:
            return plan
        return replace(plan, note=note, biased=spread_names)
