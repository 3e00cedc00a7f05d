"""The interval that a result gives when none is named. R, the shell and every tool take it from here.

A `Plan` describes a bootstrap's resamples. It `draws_cases` under the case scheme, and `is_simulated` under the
parametric one. Its `biased` parameters are those whose replicates mislead, and they get no interval.
"""

import numpy as np

from ..core import one_blas_thread
from ..engine.protocol import Likelihood, Problem
from ..models.base import Model
from ..schemes.plan import Plan

USUAL = "calibrated"
"""The default interval under the case and parametric schemes."""


def default_interval(scheme: str, plan: Plan, model: Model, problem: Problem) -> str:
    """Choose the interval method for a bootstrap by the scheme of this name. `problem` refits to the plan's resamples.

    Where there is no calibrated interval, it is the one that covers best in the study of docs/choosing.md. Responses
    that the user made get percentiles, since a calibrated interval would use the model's own in their place.
    """
    if plan.draws_cases or plan.is_simulated:
        return USUAL
    if scheme == "wild" and _has_standard_errors(model, plan, problem):
        return "studentized"
    if scheme == "moving-block":
        return "bc"
    return "percentile"


@one_blas_thread()
def _has_standard_errors(model: Model, plan: Plan, problem: Problem) -> bool:
    """Tell whether the model has a standard error for every parameter to which the scheme gives an interval."""
    if not isinstance(problem, Likelihood):
        return False
    gets_an_interval = ~model.params.index.isin(plan.biased)
    variances = np.diag(model.covariance)
    return bool((variances[gets_an_interval] > 0).all())
