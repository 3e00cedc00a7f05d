"""Confidence bands for a curve: an interval at each point, or one band that holds everywhere at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, one_blas_thread, tolerances as tol
from ..engine.columns import quantiles, standard_deviations
from ..engine.run import Goal
from ..engine.workers import even_blocks
from ..kernels.normal import normal_quantiles
from ..models.curves import Curve
from ..schemes.streams import uniforms
from .intervals import Request, endpoints
from .replicates import Replicates
from .statistics import CurveStatistics, Statistics

_RENAMED = {name: f"{name}_covariate" for name in ("estimate", "lower", "upper")}
_KEY, _DRAWS = np.uint64(2), 20_000  # Normal curves that only do an integral, and are the same for every seed.
_TRIMMED = 0.01  # Of the replicates on each side, whose size has no say in how the points go together.


def band(
    replicates: Replicates, curve: Callable[[pd.DataFrame], Any], level: float, method: str, simultaneous: bool
) -> pd.DataFrame:
    statistics = _statistics(replicates, curve)
    of_curve = replicates.of_curve(CurveStatistics(statistics))
    if simultaneous and method == "percentile":
        lower, upper = _symmetric(replicates, CurveStatistics(statistics), level)
    else:
        if simultaneous:
            level = _pointwise_level(of_curve.values("variance"), level)
        lower, upper = endpoints(of_curve, Request(level, method, "two-sided", "variance", None))[0]
    statistics.warn_of_undefined(replicates.state.params)
    columns = {"estimate": of_curve.estimate("variance"), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, statistics.derived_names)
    return table if not isinstance(curve, Curve) else pd.concat([curve.points.rename(columns=_RENAMED), table], axis=1)


def _statistics(replicates: Replicates, curve: Callable[[pd.DataFrame], Any]) -> Statistics:
    """The parameters and the curve, if these replicates can give it a band."""
    k = len(replicates.param_names)
    params = pd.Series(replicates.estimate("variance")[:k], replicates.param_names)
    components, optimum = replicates.held()
    statistics = Statistics(params, components, curve)
    own = replicates.biased()[:k]
    if statistics.depending_on(params.index[own], optimum)[k:].any():
        raise ValueError(f"This curve depends on {', '.join(params.index[own])}, which this scheme biases.")
    held = replicates.state.params
    if components.limits is None and np.isnan(statistics.values(held[np.isinf(held).any(axis=1)])[:, k:]).any():
        raise ValueError(
            "Infinite coefficients cancel in this curve, and a loaded result cannot tell to what. Bootstrap again, "
            "with its seed as rng."
        )
    return statistics


def _symmetric(replicates: Replicates, curve: CurveStatistics, level: float) -> tuple[Array, Array]:
    """The estimate +- q SD, where q is a quantile of each replicate's largest standardised deviation."""
    estimate = curve.values(replicates.held()[1][None])[0]
    replicates.verify(Goal(curve.values, multiples=(-4, 4)))
    spread = standard_deviations(curve.values(replicates.state.params), replicates.weights)

    def largest(rows: Array) -> Array:
        deviations = np.abs(curve.values(rows) - estimate) / np.where(spread > 0, spread, np.inf)
        return np.asarray(np.max(deviations, axis=1, keepdims=True))

    replicates.verify(Goal(largest, probabilities=(level,), unit=np.array([0.5])))
    reach = quantiles(largest(replicates.state.params), (level,), replicates.weights)[0] * spread
    return estimate - reach, estimate + reach


@one_blas_thread()
def _pointwise_level(values: Array, level: float) -> float:
    """The level at which intervals hold a whole normal curve, if its points are correlated as the replicates' are."""
    from scipy.special import ndtr

    values = np.clip(values, *quantiles(np.where(np.isfinite(values), values, np.nan), (_TRIMMED, 1 - _TRIMMED)))
    deviations = np.nan_to_num(values - quantiles(values, (0.5,)))
    deviations = deviations[:, np.ptp(deviations, axis=0) > 0]
    if deviations.shape[1] < 2:
        return level
    deviations -= deviations.mean(axis=0)
    _, sizes, axes = np.linalg.svd(deviations / np.linalg.norm(deviations, axis=0), full_matrices=False)
    axes *= np.sign(axes[:, :1])  # So that the same draws give nearly the same curves from nearly the same replicates.
    root = (sizes[:, None] * axes)[sizes > tol.NEGLIGIBLE]
    largest = [
        np.abs(normal_quantiles(uniforms(_KEY, block, len(root))) @ root).max(axis=1)
        for block in even_blocks(_DRAWS, root.shape[1])
    ]
    return max(float(2 * ndtr(np.quantile(np.concatenate(largest), level)) - 1), level)
