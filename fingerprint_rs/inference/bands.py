"""Confidence bands for a curve: pointwise percentile intervals, or one band that holds everywhere at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..engine.columns import quantiles, standard_deviations
from ..engine.run import Goal
from ..models.curves import Curve
from .replicates import Replicates
from .statistics import Statistics

_RENAMED = {name: f"{name}_covariate" for name in ("estimate", "lower", "upper")}


def band(
    replicates: Replicates, curve: Callable[[pd.DataFrame], Any], level: float, simultaneous: bool
) -> pd.DataFrame:
    """The simultaneous band is estimate +- q SD, where q is a quantile of the largest standardised deviation."""
    k = len(replicates.param_names)
    params = pd.Series(replicates.estimate("variance")[:k], replicates.param_names)
    components, optimum = replicates.held()
    statistics = Statistics(params, components, curve)

    def values(rows: Array) -> Array:
        return statistics.values(rows)[:, k:]

    estimate, tails = values(optimum[None])[0], ((1 - level) / 2, (1 + level) / 2)
    own = replicates.biased()[:k]
    if statistics.depending_on(params.index[own], optimum)[k:].any():
        raise ValueError(f"This curve depends on {', '.join(params.index[own])}, which this scheme biases.")
    held = replicates.state.params
    if components.limits is None and np.isnan(values(held[np.isinf(held).any(axis=1)])).any():
        raise ValueError(
            "Infinite coefficients cancel in this curve, and a loaded result cannot tell to what. Bootstrap again, "
            "with its seed as rng."
        )
    if simultaneous:
        replicates.verify(Goal(values, multiples=(-4, 4)))
        spread = standard_deviations(values(replicates.state.params), replicates.weights)

        def largest(rows: Array) -> Array:
            return np.max(np.abs(values(rows) - estimate) / np.where(spread > 0, spread, np.inf), axis=1, keepdims=True)

        replicates.verify(Goal(largest, probabilities=(level,), unit=np.array([0.5])))
        reach = quantiles(largest(replicates.state.params), (level,), replicates.weights)[0] * spread
        lower, upper = estimate - reach, estimate + reach
    else:
        replicates.verify(Goal(values, probabilities=tails))
        lower, upper = quantiles(values(replicates.state.params), tails, replicates.weights)
    statistics.warn_of_undefined(replicates.state.params)
    table = pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, statistics.derived_names)
    return table if not isinstance(curve, Curve) else pd.concat([curve.points.rename(columns=_RENAMED), table], axis=1)
