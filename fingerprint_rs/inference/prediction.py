"""Intervals for the expected response of some rows, and for new observations of them.

Each is made of quantiles over *draws*. A draw is one row of parameters, with random effects for the rows' clusters and,
for a prediction interval, a response for each row. All rows share their random numbers, so a row's interval does not
depend on the others, and is smooth in its predictors.

A *factor* is a grouping of the rows into clusters. A cluster that was fitted draws its effects from their distribution
given the data. Any other label stands for a new cluster, whose effects are 0 in a confidence interval and are drawn
afresh in a prediction interval.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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
from ..schemes.streams import uniforms, uniforms_at
from .nearest_cover import nearest_cover

DRAWS = 4000
"""The least number of draws. If there are fewer rows of parameters, they are repeated."""
_FITTED_CLUSTERS_STREAM = np.uint64(1)
"""The number that is mixed into the key, so that fitted clusters' effects do not share the hypercube's numbers."""
_NEW_CLUSTER = -1
"""The place among the fitted clusters that pandas gives to a label which is not one of them."""
_RESPONSE_COLUMNS = slice(0, 1)
"""The one column of a Latin hypercube that is for the response."""
_EFFECT_COLUMNS = slice(1, None)
"""The columns of a Latin hypercube that are for a new cluster's effects."""


class _Hypercube(NamedTuple):
    """A Latin hypercube: uniform numbers of which each column is spread evenly, in a random order of its own."""

    for_response: Array
    """The numbers from which the response is drawn, as draws x 1."""
    for_new_effects: Array
    """The numbers from which a new cluster's effects are drawn, as draws x effects, for one factor after another."""


class _FactorEffects(NamedTuple):
    """The random effects of one factor, in every draw."""

    values: Array
    """The effects, as draws x clusters x effects. The fitted clusters that some row has come before one new cluster."""
    places: Indices
    """Each row's place among the clusters of `values`."""


@dataclass(frozen=True)
class Predictions:
    """The estimates and intervals of some rows, under one model."""

    model: Predicts
    new: Predictors
    """The rows to predict. They have the model's factors, in its order."""
    weights: Array | None
    """The trials or prior weights of the rows' new observations. None asks for their expected responses instead."""
    key: np.uint64
    """The key that selects the random numbers."""

    @property
    def are_of_means(self) -> bool:
        """Whether these are confidence intervals for expected responses, and not intervals for new observations."""
        return self.weights is None

    def estimate(self) -> Array:
        """Give each row's expected response at the original fit, with the modes of any random effects."""
        if isinstance(self.model, HasRandomEffects):
            return self.model.expected(self.new)
        means_at = self.model.means(self.new)
        (means,) = means_at(self.model.estimate[None])
        return np.asarray(means)

    def ends(self, params: Array, level: float) -> Array:
        """Give the intervals as (lower, upper) x rows, from rows of parameters that show their uncertainty."""
        n_repeats = math.ceil(DRAWS / len(params))
        params = np.tile(params, (n_repeats, 1))
        hypercube = self._hypercube(len(params))
        effects = self._effects(params, hypercube.for_new_effects)
        tails = ((1 - level) / 2, (1 + level) / 2)
        ends_by_block = []
        for rows in even_blocks(len(self.new.offset), len(params)):
            uniform_numbers = np.repeat(hypercube.for_response, len(rows), axis=1)
            with quietly(), by_quantiles():  # Counts are drawn by their quantile function, so they stay evenly spread.
                draws = self._draws(params, rows, effects, uniform_numbers)
            if self.are_of_means:
                ends_by_block.append(quantiles(draws, tails))
            else:  # Observations may be discrete, and then equal tails cover too much.
                ends_by_block.append(nearest_cover(draws, level))
        return np.hstack(ends_by_block)

    def _hypercube(self, n_draws: int) -> _Hypercube:
        """Make the uniform numbers of the response, and of each effect of a new cluster."""
        n_effects = sum(len(grouping.effect_names) for grouping in self.new.groupings)
        n_columns = 1 + n_effects
        random_orders = np.argsort(uniforms(self.key, np.arange(n_columns), n_draws), axis=1)
        uniform_numbers = (random_orders.T + 0.5) / n_draws
        return _Hypercube(uniform_numbers[:, _RESPONSE_COLUMNS], uniform_numbers[:, _EFFECT_COLUMNS])

    @cached_property
    def _fitted_clusters(self) -> list[Indices]:
        """For each factor, each row's place among the clusters that were fitted, or `_NEW_CLUSTER`."""
        places = []
        for fitted, new in zip(self.model.design.predictors.groupings, self.new.groupings, strict=True):
            places_of_labels = fitted.labels.get_indexer(new.labels)
            places.append(places_of_labels[new.codes])
        return places

    def _effects(self, params: Array, uniforms_for_new: Array) -> list[_FactorEffects]:
        """Draw each factor's random effects, once for each row of parameters."""
        model = self.model
        if not isinstance(model, HasRandomEffects):
            return []
        needed_clusters = [np.unique(clusters[clusters != _NEW_CLUSTER]) for clusters in self._fitted_clusters]
        if any(len(clusters) > 0 for clusters in needed_clusters):
            fitted_effects = model.conditional_effects(params, needed_clusters, self._normals)
        else:
            fitted_effects = [np.empty((len(params), 0, len(grouping.effect_names))) for grouping in model.groupings]
        n_effects = [values.shape[2] for values in fitted_effects]  # Each is draws x clusters x effects.
        new_effects = self._effects_of_new_cluster(model, params, n_effects, uniforms_for_new)

        factors = []
        for factor, row_clusters in enumerate(self._fitted_clusters):
            values = np.concatenate([fitted_effects[factor], new_effects[factor][:, None]], axis=1)
            place_of_new_cluster = values.shape[1] - 1
            places_among_needed = np.searchsorted(needed_clusters[factor], row_clusters)
            places = np.where(row_clusters == _NEW_CLUSTER, place_of_new_cluster, places_among_needed)
            factors.append(_FactorEffects(values, places))
        return factors

    def _normals(self, draws: Indices, positions: Indices) -> Array:
        """Give some draws their normal numbers at some positions. They do not depend on what else is drawn."""
        return normal_quantiles(uniforms_at(self.key ^ _FITTED_CLUSTERS_STREAM, draws, positions))

    def _effects_of_new_cluster(
        self, model: HasRandomEffects, params: Array, n_effects: list[int], uniform_numbers: Array
    ) -> list[Array]:
        """Give draws x effects for each factor, which has `n_effects` of them. They are 0 in a confidence interval."""
        if self.are_of_means:
            return [np.zeros((len(params), n)) for n in n_effects]
        normals = normal_quantiles(uniform_numbers)
        effects = []
        first = 0
        for distribution, n in zip(model.simulated_effects(params, self.new.groupings), n_effects, strict=True):
            # A draw's effects are its root of their covariance, times its normal numbers.
            factor_normals = normals[:, first : first + n]
            effects.append(np.einsum("nij,nj->ni", distribution.root, factor_normals))
            first += n
        return effects

    def _draws(self, params: Array, rows: Indices, effects: list[_FactorEffects], uniform_numbers: Array) -> Array:
        """Give draws x rows of expected responses, or of new observations if there are `weights`."""
        model = self.model
        new = self.new.take(rows)
        response = None
        if self.weights is not None:
            response = _blank_response(model.design.response, self.weights[rows])

        if not isinstance(model, HasRandomEffects):
            if response is None:
                means_at = model.means(new)
                return np.asarray(means_at(params))
            assert isinstance(model, HasIndependentRows)
            return model.observations_at(params, new, response, uniform_numbers)

        linear_predictor = model.fixed_part(new, params)
        for grouping, factor in zip(new.groupings, effects, strict=True):
            row_effects = factor.values[:, factor.places[rows]]  # This is draws x rows x effects.
            linear_predictor += np.einsum("nrj,rj->nr", row_effects, grouping.effects)
        if response is None:
            return model.mean(linear_predictor, params, new)
        respond = model.responder(params, new, response)
        simulated = replace(response, values=respond(linear_predictor, uniform_numbers))
        return simulated.observed


def _blank_response(fitted: Response, weights: Array) -> Response:
    """Make a response of the same kind as the `fitted` one, for rows that have these weights and no values yet."""
    return Response(np.zeros_like(weights), fitted.name, pd.RangeIndex(len(weights)), weights, levels=fitted.levels)
