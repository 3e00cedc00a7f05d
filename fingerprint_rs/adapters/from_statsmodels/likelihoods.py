"""The statsmodels fits whose likelihood is a sum over rows, as this package's models.

These are least squares, GLMs, discrete models and subclasses of `GenericLikelihoodModel`. A *result* is what such a
model's `fit()` returns, and `endog` is its response. The *plain* likelihood is the one with no penalty or constraint.
That is maximised here from the result's estimate, and the fit is refused unless it proves to be the same.

statsmodels' classes are told apart by name, since it is never imported and they do not declare what they can do.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core import Array
from ...models.base import Model
from ...models.sample import Sample
from ...optimise.objective import LOWER, unbounded
from ..adoption import NO_KNOWN_CAUSE, refusal
from .adapted import AdaptedLeastSquares, AdaptedModel
from .classes import class_name, class_names, is_least_squares
from .naming import known_cause, refuse
from .proof import require_same_model
from .rows import likelihood_of_rows, row_logliks

# A model that derives from one of these classes has a likelihood.
_LIKELIHOOD_CLASSES = {"GLM", "DiscreteModel", "GenericLikelihoodModel"}
_LEAST_ALPHA = 1e-5  # With a dispersion nearer to 0 than this, statsmodels' negative binomial loses its digits.
_FITTED_EXACTLY = 1e-7  # A mean that is this near to its response stands for an optimum at infinity.
# These values of `cov_type`, in lower case, take the rows to be independent.
_INDEPENDENT_ROWS = ("nonrobust", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3")


class _Start(NamedTuple):
    """The place from which our search starts, and the region that it may search."""

    params: pd.Series
    """The result's estimates, by name."""
    bounds: Array
    """The parameters' bounds, as (lower, upper) x parameters."""


def adapt(result: Any) -> Model:
    """Fit our model to a result's likelihood. It raises ValueError unless that is shown to be the same model."""
    _require_a_likelihood(result)
    start, bounds = _start_and_bounds(result)
    logliks = row_logliks(result, start.to_numpy())
    likelihood = likelihood_of_rows(result, _sample(result), logliks)
    model_class = AdaptedLeastSquares if is_least_squares(result.model) else AdaptedModel
    try:
        adapted = model_class(result, likelihood, start, bounds)
    except ValueError as error:
        cause = known_cause(result)
        if cause != NO_KNOWN_CAUSE:
            raise refusal("statsmodels", "the plain likelihood cannot be fitted in its place", cause) from error
        if _is_separated_glm(result):
            refuse("a separated GLM", "Its likelihood is clipped there. Fit it by glmer(), which finds the limit")
        raise
    require_same_model(result, adapted, start.to_numpy())
    return adapted


def _require_a_likelihood(result: Any) -> None:
    """Raise ValueError unless the model is of a class that has a likelihood, and the result is a full fit of it."""
    model = result.model
    names = class_names(model)
    has_likelihood = is_least_squares(model) or not names.isdisjoint(_LIKELIHOOD_CLASSES)
    if not has_likelihood or "GEE" in names:  # A GEE derives from GLM, but has only estimating equations.
        refuse(f"{class_name(model)} models", "Write the likelihood for mle(), or the whole fit for statistic()")
    if not hasattr(result, "cov_params"):  # Not even its scale is known.
        raise refusal("statsmodels", "it has estimates, but no likelihood", known_cause(result))


def _is_separated_glm(result: Any) -> bool:
    """Tell whether a result is of a *separated* GLM: one whose optimum is at infinity, and fits some row exactly."""
    if "GLM" not in class_names(result.model):
        return False
    residuals = result.mu - result.model.endog
    return bool((np.abs(residuals) < _FITTED_EXACTLY).any())


def _start_and_bounds(result: Any) -> _Start:
    """Return a result's estimates by name, and their bounds.

    Only a negative binomial's dispersion, alpha, has a bound. Its estimate is raised to that if it is below it.
    """
    values = np.asarray(result.params, dtype=np.float64)
    names = _parameter_names(result, values)
    if not np.isfinite(values).all():
        refuse("a fit whose parameters are not finite", "Refit it until it converges")
    column_by_column = values.ravel(order="F")
    start = pd.Series(column_by_column, names, copy=True)  # The result must not be changed with it.
    bounds = unbounded(values.size)
    alpha_place = len(names) - 1  # statsmodels puts any dispersion after the coefficients.
    if _is_negative_binomial(result.model) and names[alpha_place] == "alpha":
        bounds[LOWER, alpha_place] = _LEAST_ALPHA
        start.iloc[alpha_place] = max(start.iloc[alpha_place], _LEAST_ALPHA)
    return _Start(start, bounds)


def _is_negative_binomial(model: Any) -> bool:
    """Tell whether a model is some negative binomial: plain, zero-inflated or truncated. They share only a name."""
    return any("NegativeBinomial" in name for name in class_names(model))


def _parameter_names(result: Any, values: Array) -> list[str]:
    """Name each of a result's estimates, `values`. One that statsmodels does not name is called theta and its position.

    A multinomial model's are a matrix, with a column for each outcome but the first. They are named column by column.
    """
    model = result.model
    predictor_names = [] if model.exog_names is None else list(model.exog_names)
    if values.ndim == 2:
        _reference, *other_outcomes = model._ynames_map.values()
        names = []
        for outcome in other_outcomes:
            names += [f"{predictor}|{outcome}" for predictor in predictor_names]
    elif isinstance(result.params, pd.Series):
        names = list(result.params.index)
    else:
        names = predictor_names
    unnamed_positions = range(len(names), values.size)
    names += [f"theta{position}" for position in unnamed_positions]
    return [str(name) for name in names[: values.size]]


def _sample(result: Any) -> Sample:
    """Make the sample whose data is the rows' positions. Its units are the rows, or a cluster-robust fit's clusters."""
    model = result.model
    rows = np.arange(len(model.endog))
    cov_type = str(getattr(result, "cov_type", "nonrobust")).lower()
    if cov_type in _INDEPENDENT_ROWS:
        labels = getattr(model.data, "row_labels", None)
        if labels is None or len(labels) != len(rows):
            labels = rows
        return Sample(rows, units=pd.Index(labels))

    is_clustered = cov_type.startswith("cluster") and "groups" in result.cov_kwds
    if not is_clustered:
        refuse(f"a fit with cov_type={result.cov_type!r}", "Its rows may be dependent, and would be drawn as if not")
    cluster_labels = np.squeeze(np.asarray(result.cov_kwds["groups"]))
    if cluster_labels.shape != rows.shape:
        refuse("two-way clusters", "Give one cluster label for each row")
    every_row = np.ones(len(rows), dtype=bool)
    return Sample.of(rows, every_row, pd.Series(cluster_labels))
