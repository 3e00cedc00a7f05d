"""What a fitted mixed model says of responses: its random effects, its predictions, and how to simulate from it.

`params` is one vector of the user's parameters, or a row of them for each resample. The *linear predictor* eta is a
fixed part plus the random effects of each grouping factor. A *conditional mode* is the most likely value of a level's
effect, given the data. A *root* of a covariance matrix is any R for which that is RR'.

A *state* has the parameters on the scale at which the compiled kernels work, and a *point* is the part of it that a
search moves. There the effects' covariance is sigma^2 Psi. On the user's scale, its root is multiplied by the layout's
`unit` and by the covariance's `basis`.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Indices
from ...engine.protocol import Problem
from ..base import Model
from ..capabilities import Scorer, Unsuited
from ..curves import linear_predictor
from ..design import Design, Grouping, Predictors
from ..estimators import Estimator, Simulations, by_refits
from ..prediction_capabilities import Normals
from ..response import Response
from ..simulation import Effects, Simulator, with_effects
from .conditional import conditional_effects
from .deviance import Deviance, SimulatedScores
from .layout import Layout
from .one_step import one_step
from .problem import MixedProblem
from .scaling import Scaling
from .states import FIXED
from .unweighted import ResponseProblem

_ALL_ROWS = slice(None)


class MixedPredictor(Model):
    """The part of `model.MixedModel` that predicts and simulates. That class's `fit` sets these attributes."""

    design: Design
    scaling: Scaling
    layout: Layout
    groupings: list[Grouping]
    problem: MixedProblem

    # Random effects.

    @property
    def effect_spans(self) -> list[slice]:
        """Tell where each factor's effects lie among those of all the factors."""
        spans = []
        start = 0
        for grouping in self.groupings:
            end = start + len(grouping.effect_names)
            spans.append(slice(start, end))
            start = end
        return spans

    def effects(self, params: Array) -> list[Effects]:
        """Give each factor's distribution of random effects, on the user's scale.

        One vector of parameters gets a root from the Cholesky factor. Rows get symmetric roots, which never jump.
        """
        covariance = self.layout.covariance
        unit = self.layout.unit
        states = self.layout.states(np.atleast_2d(params))
        if params.ndim == 1:
            (sigma,) = states.sigma
            (psi,) = states.psi
            root = sigma * (unit * covariance.basis @ covariance.root(psi))
        else:
            to_users_scale = states.sigma[:, None, None] * unit * covariance.basis
            root = to_users_scale @ covariance.symmetric_roots(states.psi)
        by_factor = []
        for grouping, span in zip(self.groupings, self.effect_spans, strict=True):
            by_factor.append(Effects(grouping.codes, grouping.effects, root[..., span, span]))
        return by_factor

    @cached_property
    def spherical_modes(self) -> list[Array]:
        """Give each factor's conditional modes as levels x effects, on the scale where effects have variance 1."""
        state = self.layout.states(self.estimate[None])
        (point,) = self.layout.points(state)
        (sigma,) = state.sigma
        all_modes = self.problem.deviance.modes(point) / sigma
        by_factor = []
        start = 0
        for grouping in self.groupings:
            n_levels = len(grouping.labels)
            end = start + n_levels * len(grouping.effect_names)
            by_factor.append(all_modes[start:end].reshape(n_levels, -1))
            start = end
        return by_factor

    @cached_property
    def modes(self) -> list[Array]:
        """Give each factor's conditional modes as levels x effects, on the user's scale."""
        factors = zip(self.spherical_modes, self.effects(self.estimate), strict=True)
        return [spherical @ effects.root.T for spherical, effects in factors]

    def conditional_effects(self, params: Array, wanted: list[Indices], normals: Normals) -> list[Array]:
        """Draw the effects of each factor's `wanted` levels given the data, once for each row of `params`."""
        return conditional_effects(self, params, wanted, normals)

    @cached_property
    def working_response(self) -> tuple[Array, Array]:
        """Give each row's weight W, and W times its response, in the linear model that is nearest at the fit."""
        response = self.design.response
        return response.weights, response.weights * response.values

    # Predictions.

    def fixed_part(self, predictors: Predictors, params: Array) -> Array:
        """Give the linear predictor without random effects."""
        beta = params[..., self.layout.in_params[FIXED]]
        x = predictors.fixed[:, self.scaling.fixed.kept]
        products = x @ beta.T  # These have a column for each row of `params`, if that is a table.
        return products.T + predictors.offset

    def fitted_predictor(self, new: Predictors) -> Array:
        """Give the linear predictor at the fit, with the conditional modes if `new` has the grouping factors.

        It must have all of them or none. A level that was not fitted gets 0.
        """
        eta = self.fixed_part(new, self.estimate)
        if not new.groupings:
            return eta
        for fitted, grouping, modes in zip(self.groupings, new.groupings, self.modes, strict=True):
            of_fitted_levels = pd.DataFrame(modes, index=fitted.labels)
            by_level = of_fitted_levels.reindex(grouping.labels, fill_value=0.0).to_numpy()
            eta += np.sum(grouping.effects * by_level[grouping.codes], axis=1)
        return eta

    def mean(self, eta: Array, params: Array, predictors: Predictors, rows: Any = _ALL_ROWS) -> Array:
        """Give the expected response of some rows, from their linear predictor.

        `params` may have a row for each row of `eta`. A model with a link function overrides this.
        """
        return eta

    def expected(self, new: Predictors) -> Array:
        return self.mean(self.fitted_predictor(new), self.estimate, new)

    def predict(self, data: Any = None, random_effects: bool = True) -> pd.Series:
        """Give the expected response of each row of `data`, or of the fit. An incomplete row of `data` gets NaN."""
        if data is None:
            new = self.design.predictors
        else:
            needed_factors = [grouping.name for grouping in self.groupings] if random_effects else []
            new = self.design.recode(data, needed_factors)
        if not random_effects:
            new = replace(new, groupings=[])
        predictions = np.full(len(new.index), np.nan)
        predictions[new.rows] = self.expected(new)
        series = pd.Series(predictions, new.index, name="prediction")
        return series[new.rows] if data is None else series

    def means(self, predictors: Predictors) -> Callable[..., Array]:
        """Make the function from rows of parameters to expected responses, with random effects of 0.

        It may be given the numbers of some rows of data as well.
        """
        x = predictors.fixed[:, self.scaling.fixed.kept]
        return partial(self._means, x, predictors)

    def _means(self, x: Array, predictors: Predictors, params: Array, rows: Indices | slice = _ALL_ROWS) -> Array:
        """Give the expected responses of some rows of `x`, which has the columns that have a coefficient."""
        beta = params[:, self.layout.in_params[FIXED]]
        eta = linear_predictor(beta, x[rows]) + predictors.offset[rows]
        return self.mean(eta, params, predictors, rows)

    def scorer(self) -> Scorer:
        """Make what scores parameters by their expected responses, with random effects of 0."""
        if (self.design.response.weights == 0).any():
            raise Unsuited("some rows have no trials or no weight, and so no loss. Leave them out of the fit")
        return Scorer(self.design.response.observed, self.means(self.design.predictors))

    # Simulation.

    @abstractmethod
    def responder(self, params: Array, predictors: Predictors, response: Response) -> Callable[[Array, Array], Array]:
        """Make the function from linear predictors and as many uniform numbers to responses.

        The new responses have the same weights as `response`.
        """

    def simulator(self, params: Array, design: Design | None = None) -> Simulator:
        """Make the mechanism that simulates new random effects and responses, for this design or else its own."""
        if design is None:
            design = self.design
        predictors = design.predictors
        effects = self.simulated_effects(params, predictors.groupings)
        respond = self.responder(params, predictors, design.response)
        return with_effects(effects, self.fixed_part(predictors, params), respond)

    def simulated_effects(self, params: Array, groupings: list[Grouping]) -> list[Effects]:
        """Give the distributions of random effects for `groupings`: our factors, in our order, on any rows."""
        factors = zip(groupings, self.effects(params), strict=True)
        return [Effects(grouping.codes, grouping.effects, fitted.root) for grouping, fitted in factors]

    def estimator(self, problem: Problem, simulations: Simulations) -> Estimator:
        """Make the estimator for simulated data: one scoring step for new responses, or refits for new data sets."""
        if not isinstance(problem, ResponseProblem):
            return by_refits(problem, simulations)
        return one_step(problem, simulations, self.simulated_scores)

    @property
    def simulated_scores(self) -> Callable[[Deviance, Array], SimulatedScores] | None:
        """Give the way to simulate the deviance's gradient at a point without any responses, if there is one."""
        return None
