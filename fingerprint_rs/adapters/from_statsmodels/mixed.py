"""A fit of statsmodels' `MixedLM` as this package's linear mixed model.

*Their* means statsmodels' and *our* means this package's. In their words, `endog` is the response, `exog` the matrix of
fixed effects and `exog_re` that of the random effects. *Psi* is the random effects' covariance over sigma^2. The model
is adopted only if their log-likelihood and ours change alike over several values of Psi. To *adopt* it is to
bootstrap our model in its place. A *result* is what their model's `fit()` returns.
"""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, tolerances as tol
from ...models.design import Design, Grouping, NamedMatrix, Predictors
from ...models.lmm.model import LinearMixedModel
from ...models.response import Response
from ..adoption import AT_THEIR_ESTIMATE, Evidence, adopt
from .naming import is_by_plain_mixed_fitter, known_cause, model_label, refuse

_PERTURBATION = 0.1  # What is added to Psi is of about this size, on the scale on which our model searches.


def adapt(result: Any) -> LinearMixedModel:
    """Fit our model to the data of a MixedLM's result. It raises ValueError unless that is the same model."""
    model = result.model
    if model.k_vc > 0:  # It counts the variance components.
        refuse("variance components (vc_formula or exog_vc)", "Write the model for lmer()")
    # A variance that is held at 0 may well be at our optimum too, so no proof would show this.
    if _holds_parameters_fixed(result):
        refuse("a fit with parameters held fixed by free=", "For uncorrelated effects, write (x || g) for lmer()")
    is_reml = result.method == "REML"
    adapted = LinearMixedModel(model_label(model), _design(model), reml=is_reml)
    adopt(_evidence(result, adapted), stopped_short=is_by_plain_mixed_fitter(result))
    return adapted


def _holds_parameters_fixed(result: Any) -> bool:
    """Tell whether the fit was given a pattern `free=` that has a 0, which marks a parameter as fixed."""
    pattern = getattr(result, "freepat", None)
    if pattern is None:
        return False
    return not np.all(pattern.get_packed(use_sqrt=False, has_fe=True))


def _design(model: Any) -> Design:
    """Make our design from a MixedLM's matrices. They hold only complete rows, and there are no weights or offsets."""
    y = np.asarray(model.endog, dtype=np.float64)
    x = np.asarray(model.exog, dtype=np.float64)
    n_rows, n_fixed = x.shape
    grouping = _grouping(model)
    fixed_names = list(model.exog_names)[:n_fixed]
    table = pd.DataFrame(x, columns=fixed_names)
    predictors = Predictors(
        index=table.index,
        rows=np.ones(n_rows, dtype=bool),
        fixed=x,
        fixed_names=list(table.columns),
        offset=np.zeros(n_rows),
        groupings=[grouping],
    )
    response = Response(y, name=str(model.endog_names), index=table.index, weights=np.ones(n_rows))
    return Design(table.assign(response=y, Group=grouping.codes), response, predictors)


def _grouping(model: Any) -> Grouping:
    """Make a MixedLM's one grouping factor, whose random effects are all correlated. It is always called "Group"."""
    codes, labels = pd.factorize(np.asarray(model.groups))
    effects = np.asarray(model.exog_re, dtype=np.float64)
    their_names = getattr(model.data, "exog_re_names", None)
    if not their_names:
        _, n_effects = effects.shape
        their_names = [f"z{column + 1}" for column in range(n_effects)]
    names = []
    for name, values in zip(their_names, effects.T, strict=True):
        is_intercept = (values == 1).all()
        names.append("(Intercept)" if is_intercept else str(name))
    return Grouping("Group", codes, pd.Index(labels), terms=[NamedMatrix(effects, names)], column="Group")


def _evidence(result: Any, adapted: LinearMixedModel) -> Evidence:
    """Compare their log-likelihood with ours. Both are profiled over the fixed effects and sigma."""
    psis = _trial_psis(result, adapted)
    theirs = _their_logliks(result, psis, is_reml=adapted.reml)
    fixed_names = adapted.fixed_names
    ignored_coefficients = np.zeros((len(psis), len(fixed_names)))  # A linear model profiles them out.
    ours = adapted.logliks(ignored_coefficients, adapted.layout.covariance.packed(psis))

    # Profiling hides any difference in the fixed effects. So the optimum is raised if need be, until the evidence puts
    # their estimate at least as many standard errors away as its furthest fixed effect is. At d standard errors
    # from its maximum, a log-likelihood has fallen by about d^2 / 2.
    optimum = adapted.loglik
    if len(fixed_names) == len(result.fe_params):
        gaps = (np.asarray(result.fe_params) - adapted.params[fixed_names]) / adapted.std_errors
        largest_squared_gap = np.max(gaps.to_numpy() ** 2, initial=0)
        optimum = max(optimum, ours[AT_THEIR_ESTIMATE] + largest_squared_gap / 2)
    return Evidence("statsmodels", theirs, ours, optimum, known_cause(result), error=tol.SAME_VALUE)


def _trial_psis(result: Any, adapted: LinearMixedModel) -> Array:
    """Return the values of Psi at which the log-likelihoods are compared. The first is their estimate.

    The others all add a positive definite matrix to it, and so lie inside the boundary. One adds only that, and the
    rest each perturb one entry further.
    """
    covariance = adapted.layout.covariance
    basis = covariance.basis  # It takes Psi from the scale of our search to the user's, as basis @ Psi @ basis.T.
    estimate = np.atleast_2d(np.asarray(result.cov_re_unscaled, dtype=np.float64))
    inwards = basis @ basis.T  # On the scale of our search, this is the identity.
    psis = [estimate, estimate + _PERTURBATION * inwards]
    for row, column in covariance.entries:
        direction = basis[:, row] + basis[:, column]  # Its outer product has a part in this entry.
        psis.append(estimate + _PERTURBATION * (inwards + np.outer(direction, direction)))
    return np.array(psis)


def _their_logliks(result: Any, psis: Array, is_reml: bool) -> Array:
    """Return their log-likelihood at each Psi, or NaN where Psi is nearly singular, as theirs is wrong there."""
    # Their model keeps the settings of its latest fit, which may not be this one.
    model = copy.copy(result.model)
    model.reml = is_reml
    model.cov_pen = getattr(result, "cov_pen", None)

    params_class = type(result.params_object)
    fixed_effects = np.asarray(result.fe_params)
    logliks = np.full(len(psis), np.nan)
    with warnings.catch_warnings(action="ignore"):
        for trial, psi in enumerate(psis):
            least_eigenvalue = np.linalg.eigvalsh(psi).min()
            is_clear_of_boundary = least_eigenvalue > tol.RANK * np.maximum(np.trace(psi), 1)
            if is_clear_of_boundary:
                params = params_class.from_components(fixed_effects, psi, vcomp=np.empty(0))
                logliks[trial] = model.loglike(params, profile_fe=True)
    return logliks
