"""The interval that a result gives when none is named. R, the shell and every tool take it from here."""

import numpy as np

from ..core import one_blas_thread
from ..engine.protocol import Likelihood, Problem
from ..models.base import Model
from ..schemes.plan import Plan

USUAL = "calibrated"


def default_interval(scheme: str, plan: Plan, model: Model, problem: Problem) -> str:
    """Where there is no calibrated interval, it is the one that covers best in the study of docs/choosing.md.

    Responses that the user made get percentiles, since a calibrated interval would use the model's own in their place.
    """
    if plan.draws_cases or plan.is_simulated:
        return USUAL
    if scheme == "wild" and _has_standard_errors(model, plan, problem):
        return "studentized"
    return "bc" if scheme == "moving-block" else "percentile"


@one_blas_thread()
def _has_standard_errors(model: Model, plan: Plan, problem: Problem) -> bool:
    """For every parameter that the scheme gives an interval."""
    if not isinstance(problem, Likelihood):
        return False
    return bool((np.diag(model.covariance)[~model.params.index.isin(plan.biased)] > 0).all())
