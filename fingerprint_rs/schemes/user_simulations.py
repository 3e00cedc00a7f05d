"""The parametric bootstrap with a function of the user's, which simulates whole data sets.

A data set can be any table, so a batch cannot hold it. Each row of a batch is a *request* instead: the resample's
number, its depth, and then the parameters to simulate from. The data set is made from that when it is refitted. The
*depth* tells an ordinary resample from a *nested* one, which is simulated from another resample's fit.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, Indices
from ..engine.protocol import Draws
from ..models.base import Model
from ..models.capabilities import Unsuited
from .plan import Plan

Simulate = Callable[[pd.Series, Any, np.random.Generator], Any]
"""The user's function. It takes the parameters, a copy of the data and a generator, and returns a new data set."""

# A depth is part of the generator's seed, so that a nested resample has other random numbers than any resample.
_OUTER_DEPTH = 0
_NESTED_DEPTH = 1

# The columns of a batch hold the parts of each request in this order.
_NUMBER_COLUMN = 0
_DEPTH_COLUMN = 1
_PARAMS_COLUMNS = slice(2, None)


def plan_user_simulations(model: Model, n_resamples: int, key: np.uint64, simulate: Simulate) -> Plan:
    """Plan a parametric bootstrap whose data sets come from the user's function."""
    if not model.takes_any_data:
        raise Unsuited("simulate= is for mle and statistic")
    simulator = _UserSimulator(simulate, model.sample.data, model.params.index, model.estimate, key)
    width = _PARAMS_COLUMNS.start + len(model.estimate)
    draws = Draws(n_resamples, width, take=partial(_requests, _OUTER_DEPTH, model.estimate))
    # One is simulated now, so that a mistake in the function is raised and not counted as a failed resample.
    (first_request,) = draws.take(np.arange(1))
    simulator.data_set(first_request)
    return Plan(
        problem_of=lambda refitted_model: refitted_model.data_problem(simulator.data_set),
        draws=draws,
        materialise=simulator.data_set,
        nested=_nested_requests,
        simulate=partial(_requests, _OUTER_DEPTH),
        is_simulated=True,
    )


class _Request(NamedTuple):
    """What one row of a batch asks for."""

    number: int
    depth: int
    params: Array

    @classmethod
    def read(cls, row: Array) -> "_Request":
        """Read a row that `_requests` made."""
        return cls(number=int(row[_NUMBER_COLUMN]), depth=int(row[_DEPTH_COLUMN]), params=row[_PARAMS_COLUMNS])


def _requests(depth: int, params: Array, numbers: Indices) -> Array:
    """Make the batch of the resamples that have these numbers. `params` is one vector for all, or a row for each."""
    depths = np.full(len(numbers), float(depth))
    n_params = params.shape[-1]
    rows_of_params = np.broadcast_to(params, (len(numbers), n_params))
    return np.column_stack([numbers, depths, rows_of_params])


def _nested_requests(outer_request: Array, params: Array, numbers: Indices) -> Array:
    """Request simulations from one resample's fitted `params`. `outer_request` is passed by every plan, and unused."""
    return _requests(_NESTED_DEPTH, params, numbers)


@dataclass(frozen=True)
class _UserSimulator:
    """The user's function, with all that is needed to call it."""

    simulate: Simulate
    data: Any
    param_names: pd.Index
    estimate: Array
    key: np.uint64
    """The key that, together with a request's number and depth, seeds the generator."""

    def data_set(self, row: Array) -> Any:
        """Simulate the data set that one row of a batch asks for."""
        request = _Request.read(row)
        is_from_a_fit = request.depth == _NESTED_DEPTH or np.array_equal(request.params, self.estimate, equal_nan=True)
        if is_from_a_fit:
            return self._call(request)
        # The calibrated interval is trying parameters that no fit gave, which may be impossible. NumPy only warns of
        # some such parameters, such as a correlation above 1.
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            return self._call(request)

    def _call(self, request: _Request) -> Any:
        """Call the user's function with the request's parameters and its own generator."""
        rng = np.random.default_rng([int(self.key), request.number, request.depth])
        params = pd.Series(request.params, self.param_names)
        data_set = self.simulate(params, self.data.copy(), rng)
        if data_set is None:
            raise TypeError("simulate must return the new data set.")
        return data_set
