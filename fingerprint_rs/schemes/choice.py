"""How the argument `scheme=` is read. It is a scheme's name, a scheme with options, or a user's own scheme."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import suggestion
from ..models.base import Model
from .case import Stratified, plan_bayesian, plan_case, plan_exhaustive
from .custom import Custom, Scheme
from .plan import Plan, Planner
from .residuals import plan_residual, plan_semiparametric
from .responses import Parametric, Wild
from .rows import MovingBlock, plan_two_stage

_PLAN_FUNCTIONS = {
    "case": plan_case,
    "parametric": Parametric().plan,
    "residual": plan_residual,
    "semiparametric": plan_semiparametric,
    "wild": Wild().plan,
    "bayesian": plan_bayesian,
    "two-stage": plan_two_stage,
    "moving-block": MovingBlock().plan,
    "exhaustive": plan_exhaustive,
}
"""The function that plans each scheme that can be chosen by its name alone."""
NAMES = [*_PLAN_FUNCTIONS, Stratified.name]
"""The names of all the built-in schemes."""


@dataclass(frozen=True)
class _Named:
    """A scheme that was chosen by its name, and so has the defaults of any options."""

    name: str

    def plan(self, model: Model, n_resamples: int, key: np.uint64) -> Plan:
        plan_function = _PLAN_FUNCTIONS[self.name]
        return plan_function(model, n_resamples, key)


def read_scheme(scheme: Any) -> Planner:
    """Check the argument `scheme=`, and give the scheme that it stands for.

    In a name, capitals, hyphens, underscores and spaces do not matter.
    """
    if isinstance(scheme, Scheme):
        if scheme.name in NAMES:
            raise ValueError(f"A scheme of your own needs a name of its own, not {scheme.name!r}.")
        return Custom(scheme)
    # A class such as `Wild` has a name and a plan too, but only an instance of it will do.
    if isinstance(scheme, Planner) and not isinstance(scheme, type):
        return scheme
    letters = re.sub(r"[-_ ]", "", str(scheme)).lower()
    if letters == Stratified.name:
        raise ValueError('The stratified scheme needs its strata: scheme=fr.Stratified("column").')
    for name in _PLAN_FUNCTIONS:
        if letters == name.replace("-", ""):
            return _Named(name)
    raise ValueError(f"Unknown scheme {scheme!r}. {suggestion(scheme, NAMES)}")
