"""Variance components as variances and covariances, or as standard deviations and correlations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core import Array, Indices, Mask, Transform, choice


@dataclass(frozen=True)
class VarianceComponents:
    """Where the variance components are among a model's parameters, and how the parameters are shown."""

    variances: tuple[int, ...] = ()
    covariances: tuple[tuple[int, int, int], ...] = ()
    """The position of each covariance, and those of its two variances."""
    unidentified: tuple[int, ...] = ()
    """The model holds one of many equally good values for these, and none is shown."""
    limits: Transform | None = None
    """Given if the model holds stand-ins for infinite parameters. It takes rows of those to what is shown."""
    approaches: Callable[[Array], tuple[Array, Array]] | None = None
    """Given if it can also tell two finite points on different ways to each row's limit, the second twice as far."""

    def names(self, names: list[str], scale: str) -> list[str]:
        if choice("scale", scale, ("variance", "sd")) == "variance":
            return names
        prefixes = dict.fromkeys(self.variances, "sd") | {position: "cor" for position, _, _ in self.covariances}
        return [prefixes[i] + name[3:] if i in prefixes else name for i, name in enumerate(names)]

    def convert(self, params: Array, scale: str) -> Array:
        """Rows of parameters on `scale`. A correlation is NaN where one of its variances is zero."""
        params = params if self.limits is None else self.limits(params)
        if self.unidentified:
            params = np.where(np.isin(np.arange(params.shape[1]), self.unidentified), np.nan, params)
        if scale == "variance":
            return params
        converted = params.copy()
        converted[:, self.variances] = np.sqrt(np.maximum(params[:, self.variances], 0))
        for position, first, second in self.covariances:
            product = converted[:, first] * converted[:, second]
            converted[:, position] = np.clip(params[:, position] / np.where(product > 0, product, np.nan), -1, 1)
        return converted


def with_logs(params: Array, columns: Indices | Mask) -> Array:
    """Rows of parameters, with some columns as their logarithms."""
    params = params.copy()
    with np.errstate(invalid="ignore", divide="ignore"):
        params[:, columns] = np.log(params[:, columns])
    return params
