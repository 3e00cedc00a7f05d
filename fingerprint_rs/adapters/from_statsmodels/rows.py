"""The log-likelihood of a statsmodels model on some of its rows, or with weights on them.

A *result* is what a model's `fit()` returns. In statsmodels' words, `endog` is the response and `exog` the design
matrix, and `wendog` and `wexog` are those times the square roots of any weights. In a multinomial logit, `wendog` is
instead rows x outcomes, with a 1 for each row's outcome. The `scale` is the residual variance or the dispersion, and is
held at its estimate. A *score* is the gradient of a log-likelihood with respect to the parameters, `theta`.

To *bind* is to fix one resample's rows or weights, which leaves functions of theta alone. statsmodels' classes are told
apart by name, since they do not declare what their likelihoods are like.
"""

from functools import partial
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, Indices, tolerances as tol
from ...models.likelihood.function import UserLikelihood
from ...models.sample import Sample
from .classes import SINGLE_INDEX, class_name, is_glm, is_least_squares, is_multinomial
from .naming import refuse

# These classes have an analytic score only for the total, and not for each row.
_TOTAL_SCORE_ONLY = ("NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson")
# These are the outcomes of a multinomial logit that have coefficients. The first is the reference, and has none.
_OUTCOMES_WITH_COEFFICIENTS = slice(1, None)


def likelihood_of_rows(result: Any, sample: Sample, logliks: Function | None) -> UserLikelihood:
    """Make a result's likelihood, for a sample whose data is the rows' positions.

    `logliks` is what `row_logliks` gave. Without it, each resample needs a copy of the model with that resample's rows.
    """
    model = result.model
    if logliks is None:
        return UserLikelihood(sample, bind=partial(_bind_to_copy, model))
    return UserLikelihood(
        sample,
        bind=partial(_bind_to_rows, logliks),
        additive=True,
        weighted=partial(_bind_to_weights, model, logliks, _score_factors(result)),
    )


def row_logliks(result: Any, start: Array) -> Function | None:
    """Return the function from the parameters to each row's log-likelihood, up to a constant.

    It returns None if the model gives only a total. That is tried at the parameters `start`.
    """
    model = result.model
    if is_least_squares(model):
        return partial(_least_squares_logliks, model, result.scale)
    if is_glm(model):
        return partial(_glm_logliks, model, model._offset_exposure, result.scale)
    if is_multinomial(model):
        return partial(_multinomial_logliks, model)
    if _has_row_logliks(model, start):
        return partial(_statsmodels_logliks, model)
    # A copy with other rows would still hold the inner models, with their original rows.
    if any(hasattr(attribute, "loglike") for attribute in vars(model).values()):
        refuse(f"{class_name(model)} models", "It is made of other models. Write the likelihood for mle()")
    return None


def with_rows(model: Any, rows: Indices) -> Any:
    """Return a copy of a model that has these rows. Every attribute with a value for each row is resampled."""
    # `copy.copy` would initialise the model again, and so change how it reads its parameters.
    resampled = object.__new__(type(model))
    vars(resampled).update(vars(model))
    for name, value in vars(model).items():
        is_array = isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
        has_value_for_each_row = is_array and value.ndim > 0 and len(value) == len(model.endog)
        if has_value_for_each_row:
            setattr(resampled, name, value.take(rows, axis=0))
        elif isinstance(value, MethodType) and value.__self__ is model:  # It would go on reading the original rows.
            setattr(resampled, name, MethodType(value.__func__, resampled))
        elif name == "nobs":
            setattr(resampled, name, len(rows))
    return resampled


def _least_squares_logliks(model: Any, scale: float, theta: Array) -> Array:
    """Return each row's normal log-likelihood up to a constant: -weight * residual^2 / (2 scale)."""
    weighted_residuals = model.wendog - model.wexog @ theta
    return -(weighted_residuals**2) / (2 * scale)


def _glm_logliks(model: Any, offset: Array | float, scale: float, theta: Array) -> Array:
    """Return minus half of each row's scaled deviance, which is the square of its deviance residual."""
    means = model.family.fitted(model.exog @ theta + offset)
    deviance_residuals = model.family.resid_dev(model.endog, means, model.var_weights, scale)
    return -(deviance_residuals**2) / 2


def _multinomial_logliks(model: Any, theta: Array) -> Array:
    """Return the logarithm of the probability of each row's observed outcome."""
    # Each row of `wendog` is 1 at the observed outcome, and 0 at the others.
    return np.sum(model.wendog * _log_probabilities(model, theta), axis=1)


def _statsmodels_logliks(model: Any, theta: Array) -> Array:
    """Return each row's log-likelihood by the model's own method. If that gives several for a row, they are added."""
    logliks = np.asarray(model.loglikeobs(theta))
    return logliks if logliks.ndim == 1 else logliks.sum(axis=1)


def _has_row_logliks(model: Any, theta: Array) -> bool:
    """Tell whether the model's own method gives a log-likelihood for each row, and those add up to its total."""
    try:
        logliks = _statsmodels_logliks(model, theta)
    except (AttributeError, NotImplementedError, RecursionError):  # These are the ways in which it may lack the method.
        return False
    if logliks.shape != (len(model.endog),):
        return False
    return bool(np.isclose(logliks.sum(), model.loglike(theta), rtol=tol.SAME_SUM))


def _log_probabilities(model: Any, theta: Array) -> Array:
    """Return the logarithms of a multinomial logit's probabilities, as rows x outcomes.

    The model's own method overflows before a separated resample has reached its limit. Here each row's largest linear
    predictor is subtracted first.
    """
    n_rows, n_columns = model.exog.shape
    coefficients = theta.reshape(-1, n_columns)  # It has a row for each outcome but the first.
    reference_predictor = np.zeros(n_rows)
    predictors = np.column_stack([reference_predictor, model.exog @ coefficients.T])
    predictors -= predictors.max(axis=1, keepdims=True)
    log_totals = np.log(np.exp(predictors).sum(axis=1, keepdims=True))
    return np.asarray(predictors - log_totals)


def _score_factors(result: Any) -> Function | None:
    """Return the function from the parameters to a factor for each row, or None if the model has no such function.

    A row's score is its factor times its row of the design matrix.
    """
    model = result.model
    if is_least_squares(model):
        return partial(_least_squares_score_factors, model, result.scale)
    if class_name(model) not in SINGLE_INDEX or not hasattr(model, "score_factor"):
        return None
    if is_glm(model):
        return partial(model.score_factor, scale=result.scale)
    return model.score_factor


def _least_squares_score_factors(model: Any, scale: float, theta: Array) -> Array:
    """Return the factor of each row's score under least squares: weight * residual / scale."""
    residuals = model.endog - model.exog @ theta
    return model.weights * residuals / scale


def _bind_to_copy(model: Any, rows: Indices) -> tuple[Function, None]:
    """Return the total log-likelihood of some rows as a function of the parameters, and None for its score."""
    return with_rows(model, rows).loglike, None


def _bind_to_rows(logliks: Function, rows: Indices) -> tuple[Function, None]:
    """Return the log-likelihood of each of some rows as a function of the parameters, and None for the score."""

    def logliks_of_rows(theta: Array) -> Array:
        return logliks(theta)[rows]

    return logliks_of_rows, None


def _bind_to_weights(
    model: Any, logliks: Function, score_factors: Function | None, weights: Array
) -> tuple[Function, Function | None]:
    """Return two functions of the parameters: the rows' weighted log-likelihood, and its score if that is known."""
    weights_are_whole = (weights == np.floor(weights)).all()
    if class_name(model) in _TOTAL_SCORE_ONLY and weights_are_whole:
        # Whole weights can be had by repeating the rows, and then the model's own score serves.
        repeated_rows = np.repeat(np.arange(len(weights)), weights.astype(np.intp))
        resampled = with_rows(model, repeated_rows)
        return resampled.loglike, resampled.score

    drawn = np.flatnonzero(weights)  # A row that was not drawn may have an infinite log-likelihood.

    def weighted_loglik(theta: Array) -> float:
        return weights[drawn] @ logliks(theta)[drawn]

    if is_multinomial(model):
        return weighted_loglik, partial(_multinomial_score, model, weights)
    if score_factors is not None:
        return weighted_loglik, partial(_single_index_score, model, score_factors, weights)
    return weighted_loglik, None


def _single_index_score(model: Any, score_factors: Function, weights: Array, theta: Array) -> Array:
    """Return the weighted sum of the rows' scores, where each is a factor times a row of the design matrix."""
    return (weights * score_factors(theta)) @ model.exog


def _multinomial_score(model: Any, weights: Array, theta: Array) -> Array:
    """Return the weighted sum of a multinomial logit's scores, for one outcome after another. The first has none."""
    residuals = model.wendog - np.exp(_log_probabilities(model, theta))
    weighted_residuals = residuals[:, _OUTCOMES_WITH_COEFFICIENTS].T * weights
    return np.ravel(weighted_residuals @ model.exog)
