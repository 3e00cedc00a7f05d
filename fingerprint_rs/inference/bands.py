"""Confidence bands for a curve: an interval at each of its points, or one band that holds everywhere at once.

A *curve* is a function from a data frame of parameters to a column for each point. Some replicates are predicted, and
to *verify* something is to refit those that could move it by more than the run's tolerance. A `Goal` says what is to be
verified. Parameters are *held* in the model's own form, which has a large number for any that is infinite.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, one_blas_thread, tolerances as tol
from ..engine.columns import quantiles, standard_deviations
from ..engine.run import Goal
from ..engine.workers import even_blocks
from ..kernels.normal import normal_quantiles
from ..schemes.streams import uniforms
from .intervals import Request, verified_endpoints
from .replicates import Replicates
from .statistics import CurveStatistics, Statistics

_COVARIATE_RENAMES = {name: f"{name}_covariate" for name in ("estimate", "lower", "upper")}
"""New names for any of a curve's covariates that are called as a band's own columns are."""

# These constants verify the symmetric band.
_VERIFIED_MULTIPLES = (-4, 4)
"""A goal is made of endpoints, so a curve's standard deviations are verified as its mean plus these multiples of them.
The multiples are about the widest that a band gets."""
_WIDTH_UNIT = 0.5
"""The band's half-width, in standard deviations, is verified to the run's tolerance times this factor."""

# Any other simultaneous band gets its pointwise level from simulated normal curves.
_N_NORMAL_CURVES = 20_000
"""The number of normal curves that are simulated."""
_KEY = np.uint64(2)
"""The key of the normal curves' random numbers. The curves only do an integral, so they are the same for every seed."""
_TRIMMED = 0.01
"""The share of the replicates, on each side, whose size has no say in how the points go together."""


def band(
    replicates: Replicates, curve: Callable[[pd.DataFrame], Any], level: float, method: str, *, simultaneous: bool
) -> pd.DataFrame:
    """Give a row for each of the curve's points, with its `estimate`, `lower` and `upper` after any covariates.

    A simultaneous band by the percentile method is symmetric about the estimate. By any other method, it is that
    method's interval at each point, at a level that is high enough to hold them all.
    """
    statistics = _checked_statistics(replicates, curve)
    curve_statistics = CurveStatistics(statistics)
    curve_replicates = replicates.of_curve(curve_statistics)
    if simultaneous and method == "percentile":
        lower, upper = _symmetric_band(replicates, curve_statistics, level)
    else:
        pointwise_level = level
        if simultaneous:
            pointwise_level = _pointwise_level(curve_replicates.values("variance"), level)
        request = Request(pointwise_level, method, alternative="two-sided", scale="variance", n_inner=None)
        lower, upper = verified_endpoints(curve_replicates, request).ends
    statistics.warn_of_undefined(replicates.state.params)

    columns = {"estimate": curve_replicates.estimate("variance"), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, curve_statistics.names())
    if statistics.model_curve is None:  # A plain function does not tell its points' covariates.
        return table
    return pd.concat([statistics.model_curve.points.rename(columns=_COVARIATE_RENAMES), table], axis=1)


def _checked_statistics(replicates: Replicates, curve: Callable[[pd.DataFrame], Any]) -> Statistics:
    """Make the statistics that are the parameters and then the curve. Refuse if the replicates can give it no band."""
    n_params = len(replicates.param_names)
    estimate = pd.Series(replicates.estimate("variance")[:n_params], replicates.param_names)
    held = replicates.held()
    statistics = Statistics(estimate, held.components, curve)

    biased_names = estimate.index[replicates.biased()[:n_params]]
    is_point_biased = statistics.depending_on(biased_names, held.estimate)[n_params:]
    if is_point_biased.any():
        raise ValueError(
            f"This curve depends on {', '.join(biased_names)}, which this scheme biases. Use another scheme."
        )

    # A model holds large numbers for infinite coefficients, which tell what they cancel to. A file has only infinities.
    if not held.components.has_stand_ins:
        params = replicates.state.params
        with_infinities = params[np.isinf(params).any(axis=1)]
        if np.isnan(statistics.derived_values(with_infinities)).any():
            raise ValueError(
                "Infinite coefficients cancel in this curve, and a loaded result cannot tell to what. Bootstrap again, "
                "with its seed as rng."
            )
    return statistics


def _symmetric_band(replicates: Replicates, curve: CurveStatistics, level: float) -> tuple[Array, Array]:
    """Give the lower and upper edges of the band that is the estimate plus or minus q standard deviations.

    Each replicate has a largest distance from the estimate over all the points, in those standard deviations. The
    number q is the quantile of those at the `level`.
    """
    held_params = replicates.held().estimate
    (estimate,) = curve.values(held_params[None])
    replicates.verify(Goal(curve.values, multiples=_VERIFIED_MULTIPLES))
    spread = standard_deviations(curve.values(replicates.state.params), replicates.weights)
    varies = spread > 0

    def largest_distances(params: Array) -> Array:
        """Give one column, with each row's largest distance from the estimate in standard deviations."""
        deviations = np.abs(curve.values(params) - estimate)
        # A point that does not vary is at a distance of 0, so long as it has a finite value.
        distances = np.where(np.isfinite(deviations), 0.0, np.nan)
        distances[:, varies] = deviations[:, varies] / spread[varies]
        return np.asarray(np.max(distances, axis=1, keepdims=True))

    replicates.verify(Goal(largest_distances, probabilities=(level,), unit=np.array([_WIDTH_UNIT])))
    q = quantiles(largest_distances(replicates.state.params), (level,), replicates.weights).item()
    return estimate - q * spread, estimate + q * spread


@one_blas_thread()
def _pointwise_level(values: Array, level: float) -> float:
    """Find the level at which intervals for each point hold a whole curve with probability `level`.

    `values` is resamples x points. The curve is taken to be normal, with its points correlated as those are.

    Such curves are simulated, and the critical value c is the quantile at `level` of their largest sizes over the
    points. The result is the probability that one standard normal number is between -c and c, and at least `level`.
    """
    from scipy.special import ndtr

    deviations = _trimmed_deviations(values)
    n_points = deviations.shape[1]
    if n_points < 2:
        return level
    root = _correlation_root(deviations)
    largest_by_block = []
    for block in even_blocks(_N_NORMAL_CURVES, n_points):
        independent_normals = normal_quantiles(uniforms(_KEY, block, len(root)))
        curves = independent_normals @ root
        largest_by_block.append(np.abs(curves).max(axis=1))
    critical_value = np.quantile(np.concatenate(largest_by_block), level)
    return max(float(2 * ndtr(critical_value) - 1), level)


def _trimmed_deviations(values: Array) -> Array:
    """Centre the columns that vary, and drop the others. Extreme values are pulled in, and missing ones are medians."""
    finite_values = np.where(np.isfinite(values), values, np.nan)
    low, high = quantiles(finite_values, (_TRIMMED, 1 - _TRIMMED))
    trimmed = np.clip(values, low, high)
    (medians,) = quantiles(trimmed, (0.5,))
    deviations = np.nan_to_num(trimmed - medians)
    varies = np.ptp(deviations, axis=0) > 0
    deviations = deviations[:, varies]
    deviations -= deviations.mean(axis=0)
    return deviations


def _correlation_root(deviations: Array) -> Array:
    """Give a matrix R, with as few rows as will do, for which R'R is nearly the correlation of the centred columns."""
    unit_columns = deviations / np.linalg.norm(deviations, axis=0)
    _, singular_values, axes = np.linalg.svd(unit_columns, full_matrices=False)
    # An axis's sign is arbitrary. With it fixed, nearly the same replicates give nearly the same curves.
    first_point = 0
    signs = np.where(axes[:, first_point] < 0, -1.0, 1.0)
    axes *= signs[:, None]
    root = singular_values[:, None] * axes
    return root[singular_values > tol.NEGLIGIBLE]
