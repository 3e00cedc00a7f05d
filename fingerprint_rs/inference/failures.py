"""How far the resamples that failed could move an interval, since their statistics could be anything."""

from typing import Any

import numpy as np

from ..core import Array, Mask
from ..engine.columns import quantiles, shares_below
from . import calibrated
from .intervals import Request
from .replicates import Replicates


def unknown_values(replicates: Replicates, scale: str) -> Mask:
    """Resamples x statistics: those of a fit that failed, and derived ones that have no value where the fit has."""
    missing = np.isnan(replicates.values(scale))
    if not missing.any():
        return missing
    k = len(replicates.param_names)
    failed = replicates.state.failed
    lacking = np.isnan(replicates.values("variance")[:, :k]) & ~np.isnan(replicates.estimate("variance")[:k])
    unknown = np.repeat(failed[:, None], missing.shape[1], axis=1)
    unknown[:, k:] |= missing[:, k:] & ~lacking.any(axis=1, keepdims=True)
    return unknown


def failure_reach(replicates: Replicates, request: Request, ends: Array) -> Array | None:
    """(lower, upper) x statistics: the most that each of the `ends` could move. None if nothing is unknown.

    For any method but the calibrated one, an endpoint is taken as a quantile of the replicates.
    """
    unknown = unknown_values(replicates, request.scale)
    if not unknown.any():
        return None
    values, weights = replicates.values(request.scale), replicates.weights
    if request.method == "calibrated" and replicates.can_calibrate:
        reach = calibrated.failure_reach(replicates, request.scale, request.tails, unknown)
    else:
        reach = quantile_reach(values, unknown, _levels(values, weights, request, ends), weights)
    if request.alternative != "two-sided":
        reach[int(request.alternative == "greater")] = 0
    return np.where(np.isnan(ends), np.nan, reach)


def quantile_reach(values: Array, unknown: Mask, levels: Any, weights: Array | None = None) -> Array:
    """Levels x columns: how far each quantile moves if the `unknown` values are all put on one side."""
    known = quantiles(values, levels, weights)
    reach = np.zeros_like(known)
    for extreme in -np.inf, np.inf:
        moved = quantiles(np.where(unknown, extreme, values), levels, weights)
        with np.errstate(invalid="ignore"):
            reach = np.maximum(reach, np.where(moved == known, 0, np.abs(moved - known)))
    return reach


def _levels(values: Array, weights: Array | None, request: Request, ends: Array) -> Array:
    """The share of the replicates that each endpoint rests on."""
    if request.method == "percentile":
        return np.array(request.tails)
    if request.method in ("basic", "studentized"):  # Each end comes from the other tail.
        return np.array(request.tails[::-1])
    return np.nan_to_num([shares_below(values, end, weights)[0] for end in ends])
