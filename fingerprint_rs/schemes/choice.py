"""The values of `scheme=`."""

import re
from typing import Any

from ..core.checks import suggestion
from .case import Bayesian, Case, Exhaustive, Stratified
from .custom import Custom, Scheme
from .plan import Planner
from .responses import Parametric, Residual, Semiparametric, Wild
from .rows import MovingBlock, TwoStage

_PLAIN: list[Planner] = [
    Case(), Parametric(), Residual(), Semiparametric(), Wild(), Bayesian(), TwoStage(), MovingBlock(), Exhaustive(),
]  # fmt: skip
NAMES = [*(scheme.name for scheme in _PLAIN), Stratified.name]


def resolve(scheme: Any) -> Planner:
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
    for known in _PLAIN:
        if letters == known.name.replace("-", ""):
            return known
    raise ValueError(f"Unknown scheme {scheme!r}. {suggestion(scheme, NAMES)}")
