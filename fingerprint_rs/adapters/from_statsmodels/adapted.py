"""The models that stand for statsmodels fits whose likelihood is a sum over rows.

A *result* is what a statsmodels model's `fit()` returns. In statsmodels' words, `endog` is the response, `exog` the
design matrix, and `scale` the residual variance or the dispersion. A *batch* is an array with a row for each resample.
statsmodels' classes are told apart by name, since they do not declare what their likelihoods are like.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, Indices
from ...engine.protocol import Problem
from ...models.capabilities import Scorer, Unsuited
from ...models.curves import linear_predictor
from ...models.likelihood.function import UserLikelihood
from ...models.likelihood.model import LikelihoodModel
from ...models.simulation import Decomposition, Simulator, with_noise
from .classes import SINGLE_INDEX, class_name, is_least_squares
from .naming import model_label

# The likelihoods of these classes have a single maximum, so no search need look for another.
_WITH_ONE_MODE = (*SINGLE_INDEX, "MNLogit", "NegativeBinomial")


class AdaptedModel(LikelihoodModel):
    """A result's likelihood, maximised here from `start`.

    The data stays in statsmodels' model, and the sample holds only the rows' positions.
    """

    takes_any_data = False

    def __init__(self, result: Any, likelihood: UserLikelihood, start: pd.Series, bounds: Array) -> None:
        model = result.model
        self._their_model = model
        self._scale = float(getattr(result, "scale", 1.0))
        self._unscaled_covariance = getattr(result, "normalized_cov_params", None)
        title = f"statsmodels {class_name(model)}: {model_label(model)}"
        has_one_mode = is_least_squares(model) or class_name(model) in _WITH_ONE_MODE
        super().__init__(title, likelihood, start, bounds, one_mode=has_one_mode)

    def assumed_covariance(self) -> Array:
        """Return the result's own model-based covariance, or ours if it has none for these parameters."""
        n_params = len(self.params)
        unscaled = self._unscaled_covariance
        if unscaled is None or np.shape(unscaled) != (n_params, n_params):
            return super().assumed_covariance()
        return self._scale * np.asarray(unscaled, dtype=np.float64)

    def observations(self) -> list[Any]:
        """Refuse to give the rows' data, which a comparison of two likelihoods would need."""
        raise Unsuited("it comes from statsmodels. Write both likelihoods for mle()")

    def contents(self) -> list[Any]:
        """List the values that identify the model's data."""
        return [self._their_model.endog, self._their_model.exog, self.sample.clusters]


class AdaptedLeastSquares(AdaptedModel):
    """A fit by ordinary or weighted least squares, which can also be refitted to a new response."""

    @property
    def covariance(self) -> Array:
        """The covariance by which replicates would be studentized. It is all NaN, which means that there is none.

        Every refit holds the scale fixed, so its standard errors would not vary as they should. A studentized interval
        takes them from a nested bootstrap instead.
        """
        n_params = len(self.params)
        return np.full((n_params, n_params), np.nan)

    def decomposition(self) -> Decomposition:
        """Split the response into its mean and standardised residuals. There are no random effects."""
        mean = self._their_model.exog @ self.problem.estimate
        spread = self._residual_sds()
        residuals = (self._their_model.endog - mean) / spread
        return Decomposition(mean, spread, residuals, effects=[], modes=[])

    def simulator(self, params: Array) -> Simulator:
        """Return the simulator that adds normal noise to the means at `params`, which may have a row per resample."""
        means = (self._their_model.exog @ params.T).T
        respond = partial(with_noise, means, spread=self._residual_sds())
        return Simulator(self.n_obs, respond)

    def response_problem(self) -> Problem:
        """Return the problem of refitting to batches that hold a new response for each resample."""
        spread = self._residual_sds()
        scaled_x = self._their_model.exog / spread[:, None]
        bind = partial(_bind_to_response, scaled_x, spread)
        return self.problem.on_data(decode=_response_in_row, bind=bind)

    def scorer(self) -> Scorer:
        """Return the response, and the function that predicts some of its rows from some parameters."""
        x = self._their_model.exog

        def predict(params: Array, rows: Indices) -> Array:
            return linear_predictor(params, x[rows])

        return Scorer(observed=self._their_model.endog, predict=predict)

    def _residual_sds(self) -> Array:
        """Return each row's residual standard deviation."""
        weights = np.broadcast_to(self._their_model.weights, self.n_obs)  # Those of an OLS may be a single number.
        return np.asarray(np.sqrt(self._scale / weights))


def _response_in_row(row: Array) -> Array:
    """Return the response that a row of a batch stands for, which is that row itself."""
    return row


def _bind_to_response(scaled_x: Array, spread: Array, y: Array) -> tuple[Function, Function]:
    """Return two functions of the coefficients: each row's log-likelihood, and the gradient of their total.

    `y` is the response. `spread` has each row's residual standard deviation, and `scaled_x` is the design matrix
    divided by those.
    """

    def logliks(beta: Array) -> Array:
        residuals = y / spread - scaled_x @ beta
        return -(residuals**2) / 2

    def gradient(beta: Array) -> Array:
        residuals = y / spread - scaled_x @ beta
        return residuals @ scaled_x

    return logliks, gradient
