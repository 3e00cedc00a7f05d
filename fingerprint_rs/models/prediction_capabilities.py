"""The capabilities by which a model predicts new rows. Each is a protocol that a model has or lacks.

Throughout, `params` has one row of parameters for each *draw*, such as a bootstrap replicate. `new` and `predictors`
are the design matrices of the rows to predict, and a result for those is draws x rows. A `Response` is passed only to
give the new rows' weights or trials.
"""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from ..core import Array, Indices
from .design import Design, Grouping, Predictors
from .response import Response
from .simulation import Effects

Normals = Callable[[Indices, Indices], Array]
"""A function that takes the numbers of some draws and some positions, and returns a standard normal number for each
draw at each position. That number does not depend on what else is asked for."""


@runtime_checkable
class Predicts(Protocol):
    """A model that gives new rows' expected responses. It is also `HasIndependentRows` or `HasRandomEffects`."""

    design: Design
    estimate: Array

    def means(self, new: Predictors, /) -> Callable[[Array], Array]:
        """Make the function from rows of parameters to these rows' expected responses, with no random effects."""

    def row_values(self, values: Any, argument: str) -> pd.Series:
        """Read an argument that gives a value for each row that was fitted. Errors give the name of the `argument`."""


@runtime_checkable
class HasIndependentRows(Predicts, Protocol):
    """A model that draws each new observation on its own."""

    def observations_at(self, params: Array, new: Predictors, response: Response, uniforms: Array) -> Array:
        """Draw the new rows' responses, from draws x rows of uniform numbers."""


@runtime_checkable
class HasRandomEffects(Predicts, Protocol):
    """A model whose linear predictor, eta, is a fixed part plus the random effects of any grouping factors."""

    groupings: list[Grouping]

    def fixed_part(self, predictors: Predictors, params: Array) -> Array:
        """Give the linear predictor without random effects, for each row of parameters."""

    def expected(self, new: Predictors) -> Array:
        """Give the new rows' expected responses at the fit, with the modes of their random effects."""

    def mean(self, eta: Array, params: Array, predictors: Predictors) -> Array:
        """Give the expected responses where the linear predictor is `eta`."""

    def responder(self, params: Array, predictors: Predictors, response: Response) -> Callable[[Array, Array], Array]:
        """Make the function that draws responses, from linear predictors and as many uniform numbers."""

    def simulated_effects(self, params: Array, groupings: list[Grouping]) -> list[Effects]:
        """Give each factor's distribution of random effects, from which those of new clusters are drawn."""

    def conditional_effects(self, params: Array, wanted: list[Indices], normals: Normals) -> list[Array]:
        """Draw the effects of each factor's `wanted` levels, given the data, as draws x levels x effects."""

    def with_spreads_filled(self, params: Array) -> Array:
        """Give the fit's value to each variance or dispersion that separation leaves undetermined.

        Separation is when rows can be fitted perfectly, by infinite coefficients. Any other value would do as well.
        """
