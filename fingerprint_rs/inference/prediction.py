"""Intervals for the expected response of some rows, and for new observations of them.

Each is made of quantiles over draws of the parameters, of the rows' random effects and of any response. All rows share
their random numbers, so a row's interval does not depend on the others, and is smooth in its predictors.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..core import Array, Indices, quietly
from ..engine.columns import quantiles
from ..engine.workers import even_blocks
from ..kernels.counts import by_quantiles
from ..kernels.normal import normal_quantiles
from ..models.design import Predictors
from ..models.prediction_capabilities import HasIndependentRows, HasRandomEffects, Predicts
from ..models.response import Response
from ..schemes.positions import uniforms_at
from ..schemes.streams import uniforms

DRAWS = 4000
"""At least. Fewer parameters are repeated."""
_SHORTFALL = 0.4  # Of 1 - level: how much less an interval may cover, where a discrete response cannot meet its level.


@dataclass(frozen=True)
class Predictions:
    model: Predicts
    new: Predictors
    """With the model's factors, in its order."""
    weights: Array | None
    """Given for new observations: their trials or prior weights."""
    key: np.uint64

    def estimate(self) -> Array:
        model = self.model
        if isinstance(model, HasRandomEffects):
            return model.expected(self.new)
        return np.asarray(model.means(self.new)(model.estimate[None])[0])

    @cached_property
    def _levels(self) -> list[Indices]:
        """For each factor, each row's place among the fitted levels, or -1."""
        pairs = zip(self.model.design.predictors.groupings, self.new.groupings, strict=True)
        return [known.labels.get_indexer(each.labels)[each.codes] for known, each in pairs]

    def ends(self, params: Array, level: float) -> Array:
        """(lower, upper) x rows, from draws of the parameters."""
        params = np.tile(params, (-(-DRAWS // len(params)), 1))
        numbers, effects = self._spread_evenly(len(params)), self._effects(params)
        found = []
        for rows in even_blocks(len(self.new.offset), len(params)):
            with quietly(), by_quantiles():
                values = self._draws(params, rows, effects, np.repeat(numbers[:, :1], len(rows), axis=1))
            tails = (1 - level) / 2, (1 + level) / 2
            found.append(quantiles(values, tails) if self.weights is None else _nearest_cover(values, level))
        return np.hstack(found)

    def _spread_evenly(self, n: int) -> Array:
        """A Latin hypercube, with a column for the response and one for each effect of a new cluster."""
        width = 1 + sum(len(each.effect_names) for each in self.new.groupings)
        return (np.argsort(uniforms(self.key, np.arange(width), n), axis=1).T + 0.5) / n

    def _normals(self, draws: Indices, positions: Indices) -> Array:
        return normal_quantiles(uniforms_at(self.key ^ np.uint64(1), draws, positions))

    def _effects(self, params: Array) -> list[tuple[Array, Indices]]:
        """For each factor, draws x some levels x effects, and each row's place among those. The last is a new one."""
        if not isinstance(model := self.model, HasRandomEffects):
            return []
        wanted = [np.unique(each[each >= 0]) for each in self._levels]
        known = [np.empty((len(params), 0, len(each.effect_names))) for each in model.groupings]
        if any(map(len, wanted)):
            known = model.conditional_effects(params, wanted, self._normals)
        fresh = [np.zeros((len(params), 1, each.shape[2])) for each in known]
        if self.weights is not None:
            normals = normal_quantiles(self._spread_evenly(len(params))[:, 1:].copy())
            ends = np.cumsum([each.shape[2] for each in known], dtype=np.intp)
            effects = model.simulated_effects(params, self.new.groupings)
            parts = zip(effects, np.split(normals, ends, axis=1), strict=False)
            fresh = [np.einsum("nij,nj->ni", each.root, own)[:, None] for each, own in parts]
        return [
            (np.concatenate(both, axis=1), np.where(levels < 0, -1, np.searchsorted(own, levels)))
            for *both, own, levels in zip(known, fresh, wanted, self._levels, strict=True)
        ]

    def _draws(self, params: Array, rows: Indices, effects: list[tuple[Array, Indices]], numbers: Array) -> Array:
        """Draws x rows."""
        model, new = self.model, self.new.take(rows)
        response = None if self.weights is None else _with_weights(model.design.response, self.weights[rows])
        if not isinstance(model, HasRandomEffects):
            if response is None:
                return np.asarray(model.means(new)(params))
            assert isinstance(model, HasIndependentRows)
            return model.observations_at(params, new, response, numbers)
        eta = model.fixed_part(new, params)
        for each, (values, places) in zip(new.groupings, effects, strict=True):
            eta += np.einsum("nrj,rj->nr", values[:, places[rows]], each.effects)
        if response is None:
            return model.mean(eta, params, new)
        drawn = model.responder(params, new, response)(eta, numbers)
        return replace(response, values=drawn).observed


def _with_weights(response: Response, weights: Array) -> Response:
    return Response(0 * weights, response.name, pd.RangeIndex(len(weights)), weights, levels=response.levels)


def _nearest_cover(values: Array, level: float) -> Array:
    """Equal tails, at values that can occur. With ties those cover more than `level`, and the ends then move in.

    What one tail cannot use, as below a count of 0, is left to the other.
    """
    ordered, n = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)

    def at(places: Array) -> Array:
        return np.take_along_axis(ordered, np.clip(places, 0, n - 1).astype(np.intp)[None], 0)[0]

    def below(ends: Array) -> Array:
        return np.asarray(np.sum(ordered < ends, axis=0))

    def up_to(ends: Array) -> Array:
        return np.asarray(np.sum(ordered <= ends, axis=0))

    lower, upper, wanted = at(tail := np.floor(n * (1 - level) / 2)), at(n - 1 - tail), np.ceil(n * level)
    low, high = np.maximum(at(up_to(upper) - wanted), lower), np.minimum(at(below(lower) + wanted - 1), upper)
    next_low, next_high = at(up_to(low)), at(below(high) - 1)
    options = np.array([(lower, high), (low, upper), (lower, next_high), (next_low, upper)])
    excess = np.array([(up_to(last) - below(first)) / n - level for first, last in options])
    chosen = np.where(excess >= -_SHORTFALL * (1 - level), np.abs(excess), np.inf).argmin(axis=0)
    return np.take_along_axis(options, chosen[None, None], 0)[0]
