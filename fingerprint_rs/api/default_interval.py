"""The interval that a result gives when none is named. R, the shell and every tool take it from here."""

from ..models.base import Model
from ..schemes.plan import Plan

USUAL = "calibrated"


def default_interval(scheme: str, plan: Plan, model: Model) -> str:
    """Where there is no calibrated interval, it is the one that covers best in the study of docs/choosing.md."""
    if plan.draws_cases or plan.is_simulated:
        return USUAL
    return "percentile"
