"""What the draws of a fit's random effects need to know of it. The class `model.MixedModel` provides all of it."""

from typing import Protocol

from ...core import Array
from ..design import Design, Grouping, Predictors
from ..simulation import Effects
from .layout import Layout
from .problem import MixedProblem
from .scaling import Scaling


class FittedModel(Protocol):
    """A fitted mixed model, as the draws of its random effects see it."""

    design: Design
    groupings: list[Grouping]
    scaling: Scaling
    layout: Layout
    problem: MixedProblem
    estimate: Array
    n_obs: int

    @property
    def effect_spans(self) -> list[slice]:
        """Tell where each factor's effects lie among those of all the factors."""

    @property
    def working_response(self) -> tuple[Array, Array]:
        """Give each row's weight W, and W times its response, in the linear model that is nearest at the fit."""

    def effects(self, params: Array) -> list[Effects]:
        """Give each factor's distribution of random effects, on the user's scale."""

    def fixed_part(self, predictors: Predictors, params: Array) -> Array:
        """Give the linear predictor without random effects, for each row of parameters."""
