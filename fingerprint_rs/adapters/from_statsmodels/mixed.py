"""`MixedLM` as our linear mixed model."""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...core import tolerances as tol
from ...models.design import Design, Grouping, Predictors
from ...models.lmm.model import LinearMixedModel
from ...models.response import Response
from ..adoption import Evidence, adopt
from .naming import cause, refuse, response


def adapt(result: Any) -> LinearMixedModel:
    model = result.model
    if model.k_vc:
        refuse("variance components (vc_formula or exog_vc)", "Write the model for lmer()")
    # A variance that is held at 0 may well be at our optimum too, so no proof would show this.
    if (free := getattr(result, "freepat", None)) is not None and not np.all(free.get_packed(False, True)):
        refuse("a fit with parameters held fixed by free=", "For uncorrelated effects, write (x || g) for lmer()")
    codes, labels = pd.factorize(np.asarray(model.groups))
    effects = np.asarray(model.exog_re, dtype=np.float64)
    given = getattr(model.data, "exog_re_names", None) or [f"z{i + 1}" for i in range(effects.shape[1])]
    names = ["(Intercept)" if (values == 1).all() else str(name) for name, values in zip(given, effects.T, strict=True)]
    grouping = Grouping("Group", codes, pd.Index(labels), [(effects, names)], "Group")
    y, x = np.asarray(model.endog, dtype=np.float64), np.asarray(model.exog, dtype=np.float64)
    data = pd.DataFrame(x, columns=list(model.exog_names)[: x.shape[1]])
    predictors = Predictors(data.index, np.ones(len(y), dtype=bool), x, list(data), np.zeros(len(y)), [grouping])
    observed = Response(y, str(model.endog_names), data.index, np.ones(len(y)))
    design = Design(data.assign(response=y, Group=codes), observed, predictors)
    adapted = LinearMixedModel(response(model), design, result.method == "REML")
    adopt(_evidence(result, adapted), stopped_short=hasattr(result, "hist"))  # Only the plain fitter keeps that.
    return adapted


def _evidence(result: Any, adapted: LinearMixedModel) -> Evidence:
    """Both criteria are profiled over the fixed effects and sigma. Theirs is right only well inside the boundary."""
    covariance = adapted.layout.covariance
    fixed_names = adapted.fixed_names
    estimate = np.atleast_2d(np.asarray(result.cov_re_unscaled, dtype=np.float64))
    basis = covariance.basis
    a, b = covariance.entries.T
    moves = np.vstack([np.zeros(len(basis)), (basis[:, a] + basis[:, b]).T])
    psi = np.array([estimate, *(estimate + 0.1 * (basis @ basis.T + np.outer(move, move)) for move in moves)])
    twin, theirs = copy.copy(result.model), np.full(len(psi), np.nan)
    twin.reml, twin.cov_pen = adapted.reml, getattr(result, "cov_pen", None)  # The model keeps its latest fit's.
    with warnings.catch_warnings(action="ignore"):
        for row in np.flatnonzero(np.linalg.eigvalsh(psi)[:, 0] > tol.RANK * np.maximum(np.trace(psi.T), 1)):
            point = type(result.params_object).from_components(
                np.asarray(result.fe_params), psi[row], vcomp=np.empty(0)
            )
            theirs[row] = twin.loglike(point, profile_fe=True)
    ours, optimum = adapted.logliks(np.zeros((len(psi), len(fixed_names))), covariance.packed(psi)), adapted.loglik
    if len(fixed_names) == len(result.fe_params):
        fixed = (np.asarray(result.fe_params) - adapted.params[fixed_names]) / adapted.std_errors
        optimum = max(optimum, ours[0] + np.max(fixed.to_numpy() ** 2, initial=0) / 2)
    return Evidence("statsmodels", theirs, ours, optimum, cause(result), error=tol.SAME_VALUE)
