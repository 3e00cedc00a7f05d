"""Schemes that keep the predictors and make new responses."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, choice, tolerances as tol, warn
from ..engine.protocol import Draws, Problem
from ..models.base import Model
from ..models.capabilities import HasResiduals, ReadsResponses, RefitsResponses, Simulates, Unsuited, having
from ..models.simulation import Decomposition, Simulator, with_noise
from .case import given_rows
from .plan import Plan, inner_key
from .streams import uniforms

_CACHED = 2**15  # Responses are made about this many numbers at a time, which stay in the processor's cache.
_ROOT_5 = math.sqrt(5)
_MULTIPLIERS = {
    "rademacher": ([-1, 1], [1 / 2]),
    "mammen": ([(1 - _ROOT_5) / 2, (1 + _ROOT_5) / 2], [(1 + _ROOT_5) / (2 * _ROOT_5)]),
    "webb": ([sign * math.sqrt(size / 2) for sign in (-1, 1) for size in (1, 2, 3)], [i / 6 for i in range(1, 6)]),
}
"""The values of each distribution, and their cumulative probabilities."""


def _responses(key: np.uint64, simulator: Simulator, indices: Indices) -> Array:
    size, responses = max(_CACHED // simulator.n_uniforms, 1), np.empty(0)
    for first in range(0, len(indices), size):
        some = simulator.respond(uniforms(key, indices[first : first + size], simulator.n_uniforms))
        responses = responses if first else np.empty((len(indices), some.shape[1]))
        responses[first : first + size] = some
    return responses


def simulated_draws(simulator: Simulator, n_resamples: int, n_rows: int, key: np.uint64) -> Draws:
    return Draws(n_resamples, n_rows, partial(_responses, key, simulator))


def _plan(model: Model, n_resamples: int, key: np.uint64, simulator: Simulator, **more: Any) -> Plan:
    return Plan(_response_problem, simulated_draws(simulator, n_resamples, model.n_obs, key), **more)


def _response_problem(model: Model) -> Problem:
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

    simulate: Callable[[pd.Series, Any, np.random.Generator], Any] | None = None

    name = "parametric"

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        """Set up the resamples. `bootstrap` calls this.

        Parameters
        ----------
        model : Model
            What is resampled.
        n_resamples : int
            How many.
        key : uint64
            Selects the random numbers.

        Returns
        -------
        Plan
            The draws, and the problem of refitting to them.
        """
        if (simulate := self.simulate) is None:
            simulator = having(model, Simulates).simulator(model.estimate)
            return _plan(model, n_resamples, key, simulator, is_simulated=True, **_simulations(model, key))
        if not model.takes_any_data:
            raise Unsuited("simulate= is for mle and statistic")
        data, names, estimate = model.sample.data, model.params.index, model.estimate

        def simulated(request: Array) -> Any:
            """From its stream's number, whether it is nested, and the parameters to simulate from."""
            rng = np.random.default_rng([int(key), int(request[0]), int(request[1])])
            inverting = not request[1] and not np.array_equal(request[2:], estimate, equal_nan=True)
            # NumPy only warns of some impossible parameters, such as a correlation above 1.
            with warnings.catch_warnings(action="error", category=RuntimeWarning) if inverting else nullcontext():
                result = simulate(pd.Series(request[2:], names), data.copy(), rng)
            if result is None:
                raise TypeError("simulate must return the new data set.")
            return result

        draws = Draws(n_resamples, 1, partial(_requests, 0.0, None, model.estimate))
        simulated(draws.take(np.arange(1))[0])  # Let a mistake in the function be raised.
        more = {"nested": partial(_requests, 1.0), "simulate": partial(_requests, 0.0, None)}
        return Plan(lambda each: each.data_problem(simulated), draws, simulated, is_simulated=True, **more)  # type: ignore[arg-type]


def plan_from_responses(model: Model, responses: Any, key: np.uint64) -> Plan:
    having(model, RefitsResponses)
    table = _numbers(responses)
    if table.ndim != 2 or table.shape[1] != model.n_obs or not len(table):
        advice = " Transpose it." if table.ndim == 2 else " Put a single resample in a list."
        raise ValueError(
            f"responses must have a row for each resample and a column for each of the {model.n_obs:,} rows that the "
            f"model kept, but its shape is {table.shape}." + advice * (table.shape[:1] == (model.n_obs,))
        )
    for i, row in enumerate(table, 1):
        if not np.isfinite(row).all():
            raise ValueError(f"responses must have no missing or infinite value. Resample {i} of {len(table)} has one.")
    draws = given_rows(model.read_responses(table) if isinstance(model, ReadsResponses) else table)
    return Plan(_response_problem, draws, **_simulations(model, key))


def _numbers(responses: Any) -> Array:
    """A copy, with NaN for what is missing or masked."""
    if isinstance(responses, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, responses.dtypes)):
        responses = responses.to_numpy(np.float64, na_value=np.nan)
    try:
        table = np.asarray(responses)
    except ValueError:
        raise ValueError("responses must be a table, but its resamples differ in length.") from None
    if table.dtype.kind not in "biuf":
        raise ValueError(f"responses must hold numbers, not {table.dtype}.")
    table = np.array(table, np.float64, order="C")
    if np.ma.is_masked(responses):
        table[responses.mask] = np.nan
    return table


def _simulations(model: Model, key: np.uint64) -> dict[str, Any]:
    """The fields of a `Plan` that simulate at other parameters."""
    return {"nested": partial(_simulated_again, model, inner_key(key)), "simulate": partial(_simulated_at, model, key)}


def _simulated_at(model: Model, key: np.uint64, params: Array, numbers: Indices) -> Array:
    simulator = having(model, Simulates).simulator(params)
    return simulator.respond(uniforms(key, numbers, simulator.n_uniforms))


def _simulated_again(model: Model, key: np.uint64, outer: Array, params: Array, numbers: Indices) -> Array:
    return _responses(key, having(model, Simulates).simulator(params), numbers)


def _requests(depth: float, outer: Any, params: Array, numbers: Indices) -> Array:
    return np.column_stack([numbers, 0 * numbers + depth, np.broadcast_to(params, (len(numbers), params.shape[-1]))])


def _gaussian(model: Model) -> Decomposition:
    if (parts := having(model, HasResiduals).decomposition()).transform is not None:
        raise Unsuited("its response is not a mean plus noise")
    return parts


def plan_semiparametric(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """The fitted values, with the predicted random effects, plus normal noise."""
    parts = _gaussian(model)
    note = "The random effects were held at their predictions, so the intervals are for these clusters only."
    simulator = Simulator(model.n_obs, partial(with_noise, parts.fitted, spread=parts.spread))
    return _plan(model, n_resamples, key, simulator, note=note if parts.effects else "")


def plan_residual(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Draw the residuals, and each factor's predicted effects, with replacement.

    Predictions are shrunk, so both are first centred and reflated to the fitted covariance (Carpenter, Goldstein and
    Rasbash). A GEV's residuals are drawn on the Gumbel scale.
    """
    parts = having(model, HasResiduals).decomposition()
    residuals = parts.residuals if parts.transform else _whitened(parts.residuals[:, None])[:, 0]
    pools = [_whitened(modes) @ each.root.T for each, modes in zip(parts.effects, parts.modes, strict=True)]
    ends = np.cumsum([model.n_obs, *map(len, pools)])

    def respond(numbers: Array) -> Array:
        own, *others = np.split(numbers, ends[:-1], axis=1)
        responses = parts.mean + parts.spread * residuals[(own * len(residuals)).astype(np.intp)]
        for effects, pool, chosen in zip(parts.effects, pools, others, strict=True):
            effects.add_to(responses, pool[(chosen * len(pool)).astype(np.intp)])
        return parts.transform(responses) if parts.transform else responses

    return _plan(model, n_resamples, key, Simulator(int(ends[-1]), respond))


def _whitened(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(values))
    return centred @ (axes / np.sqrt(np.where(variances > tol.NO_SPREAD * variances.max(), variances, np.inf))) @ axes.T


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
            What is resampled.
        n_resamples : int
            How many.
        key : uint64
            Selects the random numbers.

        Returns
        -------
        Plan
            The draws, and the problem of refitting to them.
        """
        law, parts = _MULTIPLIERS[choice("multipliers", self.multipliers, _MULTIPLIERS)], _gaussian(model)
        model.case_problem()  # Crossed factors have no units.
        marginal, by_row = parts.fitted + parts.spread * parts.residuals - parts.mean, model.sample.row_weights

        def respond(numbers: Array) -> Array:
            return parts.mean + marginal * by_row(np.array(law[0])[np.searchsorted(law[1], numbers)])

        note = "The wild bootstrap holds for the fixed effects, and not for the variances." if model.spreads else ""
        if parts.effects:
            warn(note)
        return _plan(model, n_resamples, key, Simulator(len(model.units), respond), note=note, biased=model.spreads)
