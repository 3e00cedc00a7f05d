"""The values of `scheme=`."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import suggestion
from ..models.base import Model
from .case import Stratified, plan_bayesian, plan_case, plan_exhaustive
from .custom import Custom, Scheme
from .plan import Plan, Planner
from .responses import Parametric, Wild, plan_residual, plan_semiparametric
from .rows import MovingBlock, plan_two_stage


@dataclass(frozen=True)
class _Named:
    """A scheme that has no options."""

    name: str

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        return _PLANS[self.name](model, n_resamples, key)


_PLANS = {
    "case": plan_case, "parametric": Parametric().plan, "residual": plan_residual,
    "semiparametric": plan_semiparametric, "wild": Wild().plan, "bayesian": plan_bayesian, "two-stage": plan_two_stage,
    "moving-block": MovingBlock().plan, "exhaustive": plan_exhaustive,
}  # fmt: skip
NAMES = [*_PLANS, Stratified.name]


def read_scheme(scheme: Any) -> Planner:
    """A name's hyphens do not matter."""
    if isinstance(scheme, Scheme):
        if scheme.name in NAMES:
            raise ValueError(f"A scheme of your own needs a name of its own, not {scheme.name!r}.")
        return Custom(scheme)
    if isinstance(scheme, Planner) and not isinstance(scheme, type):
        return scheme
    letters = re.sub(r"[-_ ]", "", str(scheme)).lower()
    if letters == Stratified.name:
        raise ValueError('The stratified scheme needs its strata: scheme=fr.Stratified("column").')
    for name in _PLANS:
        if letters == name.replace("-", ""):
            return _Named(name)
    raise ValueError(f"Unknown scheme {scheme!r}. {suggestion(scheme, NAMES)}")
