"""The parametric bootstrap: simulate new responses from the fitted model. A resample is a vector of responses."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices
from ..models.base import Model
from ..models.capabilities import Simulator
from .plan import Plan
from .streams import uniforms


@dataclass(frozen=True)
class SimulatedResponses:
    key: np.uint64
    n_resamples: int
    width: int
    simulator: Simulator

    def take(self, indices: Indices) -> Array:
        return self.simulator.respond(uniforms(self.key, indices, self.simulator.n_uniforms))


def plan(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    simulator = model._simulator()
    draws = SimulatedResponses(key, n_resamples, model.n_obs, simulator)
    return Plan(model._response_problem(), draws, np.copy, draws_units=False)
