"""Variance components as variances and covariances, or as standard deviations and correlations.

A *scale* is "variance" or "sd", and says which of those two is shown. A *place* is a position among a model's
parameters. A *stand-in* is the large number that a model holds for a parameter whose optimum is at infinity, and
the *limit* is that optimum itself. `with_logs` makes one more change of scale, to the logarithms of some parameters.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Mask, Transform, choice
from .parameter_names import Component


class CovariancePlaces(NamedTuple):
    """The places of one covariance and of the variances of its two effects."""

    covariance: int
    row_variance: int
    column_variance: int


@dataclass(frozen=True)
class VarianceComponents:
    """Where the variance components are among a model's parameters, and how the parameters are shown."""

    by_place: Mapping[int, Component] = field(default_factory=dict)
    """The variance component at each place that has one."""
    unidentified: tuple[int, ...] = ()
    """The model holds one of many equally good values at these places, and none is shown."""
    limits: Transform | None = None
    """The function from rows of parameters to the limits that are shown, or None if the model holds no stand-ins."""
    approaches: Callable[[Array], tuple[Array, Array]] | None = None
    """The function from rows of parameters to a nearer and a farther finite point on the way to each row's limit, or
    None if the model knows no such points."""
    stand_ins_cancel: bool = False
    """Whether a statistic in which infinite parameters cancel has its limit at the stand-ins themselves."""

    @property
    def has_stand_ins(self) -> bool:
        """Tell whether the model holds a large number for any parameter that is infinite."""
        return self.limits is not None

    @cached_property
    def variances(self) -> tuple[int, ...]:
        """List the places of the variances."""
        return tuple(place for place, component in self.by_place.items() if component.is_variance)

    @cached_property
    def covariances(self) -> tuple[CovariancePlaces, ...]:
        """List the places of each covariance and its variances."""
        covariances = []
        for place, component in self.by_place.items():
            if component.is_variance:
                continue
            row = Component(component.group, component.row_effect, component.row_effect)
            column = Component(component.group, component.column_effect, component.column_effect)
            covariances.append(CovariancePlaces(place, self.place_of(row), self.place_of(column)))
        return tuple(covariances)

    @cached_property
    def _places(self) -> dict[Component, int]:
        """Give the place of each variance component."""
        return {component: place for place, component in self.by_place.items()}

    def place_of(self, component: Component) -> int:
        """Find the place of a component, and raise ValueError if the model has no such one."""
        if component not in self._places:
            raise ValueError(f"The model has no parameter {component.name}. Use a name from its params.")
        return self._places[component]

    def names(self, names: list[str], scale: str) -> list[str]:
        """Give the parameters' names on `scale`, from their `names` on the scale of variances."""
        choice("scale", scale, ("variance", "sd"))  # This refuses any other.
        if scale == "variance":
            return names
        sd_names = []
        for place, name in enumerate(names):
            component = self.by_place.get(place)
            sd_names.append(name if component is None else component.sd_name)
        return sd_names

    def convert(self, params: Array, scale: str) -> Array:
        """Give rows of parameters as they are shown on `scale`. A correlation is NaN where a variance is zero."""
        if self.limits is not None:
            params = self.limits(params)
        if self.unidentified:
            is_unidentified = np.isin(np.arange(params.shape[1]), self.unidentified)
            params = np.where(is_unidentified, np.nan, params)
        if scale == "variance":
            return params
        converted = params.copy()
        converted[:, self.variances] = np.sqrt(np.maximum(params[:, self.variances], 0))
        for places in self.covariances:
            product = converted[:, places.row_variance] * converted[:, places.column_variance]
            correlations = np.full(len(params), np.nan)
            np.divide(params[:, places.covariance], product, out=correlations, where=product > 0)
            converted[:, places.covariance] = np.clip(correlations, -1, 1)
        return converted


def with_logs(params: Array, columns: Indices | Mask) -> Array:
    """Copy rows of parameters, with some columns as their logarithms."""
    params = params.copy()
    with np.errstate(invalid="ignore", divide="ignore"):
        params[:, columns] = np.log(params[:, columns])
    return params
