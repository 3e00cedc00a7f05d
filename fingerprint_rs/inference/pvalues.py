"""P-values that agree with an interval: the least error rate at which it leaves the null value out."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, choice
from ..engine.columns import Ordered, means, shares_below, standard_deviations
from . import calibrated
from .intervals import Request
from .replicates import Replicates


def read_null(null: Any, names: list[str]) -> Array:
    """A value for each statistic, from the argument `null`."""
    given = dict(null) if isinstance(null, Mapping | pd.Series) else dict.fromkeys(names, null)
    for name, value in given.items():
        choice("statistic", name, names)
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"null must be a finite number, or map the names of statistics to those, not {value!r}.")
    return np.array([given.get(name, 0) for name in names], dtype=np.float64)


def pvalues(replicates: Replicates, request: Request, null: Array) -> Array:
    """They are verified as an endpoint at the null would be. Random resamples give none below 1 / (B + 1) a side."""
    with np.errstate(invalid="ignore", divide="ignore"):
        above, below = _AREAS[request.method](replicates, request, null)
    if replicates.weights is None and request.method != "normal":
        least = 1 / (len(replicates.state.status) + 1)
        above, below = np.maximum(above, least), np.maximum(below, least)
    sides = {"greater": above, "less": below, "two-sided": np.minimum(2 * np.minimum(above, below), 1)}
    lower, upper = replicates.bounds(request.scale)
    return np.where((lower < null) & (null < upper), sides[request.alternative], np.nan)


def _shares_beyond(values: Array, thresholds: Array, weights: Array | None) -> Array:
    """The greatest tail whose lower quantile is at most the threshold; and whose upper one is at least that."""
    if weights is None:
        least, greatest = Ordered(values).probabilities(thresholds)
    else:
        least, tied = shares_below(values, thresholds, weights)
        greatest = least + tied
    return np.array([greatest, 1 - least])


def _of_replicates(replicates: Replicates, scale: str, thresholds: Array) -> Array:
    shares = _shares_beyond(replicates.values(scale), thresholds, replicates.weights)
    among = (shares > 0).all(axis=0)
    if not (replicates.can_improve and among.any()):
        return shares
    replicates.verify(replicates.goal(scale, probabilities=np.where(among, shares[:1], 0.5)))
    return _shares_beyond(replicates.values(scale), thresholds, replicates.weights)


def _percentile(replicates: Replicates, request: Request, null: Array) -> Array:
    return _of_replicates(replicates, request.scale, null)


def _basic(replicates: Replicates, request: Request, null: Array) -> Array:
    return _of_replicates(replicates, request.scale, 2 * replicates.estimate(request.scale) - null)[::-1]


def _normal(replicates: Replicates, request: Request, null: Array) -> Array:
    from scipy.special import ndtr

    values, weights = replicates.values(request.scale), replicates.weights
    centre = 2 * replicates.estimate(request.scale) - means(values, weights)
    score = (null - centre) / standard_deviations(values, weights)
    return np.nan_to_num(ndtr([score, -score]), nan=1.0)


def _bias_corrected(replicates: Replicates, request: Request, null: Array) -> Array:
    from scipy.special import ndtr, ndtri

    scale = request.scale
    acceleration = replicates.acceleration(scale) if request.method == "bca" else 0.0
    above, below = _of_replicates(replicates, scale, null)
    share, tied = shares_below(replicates.values(scale), replicates.estimate(scale), replicates.weights)
    bias = np.nan_to_num(ndtri(share + tied / 2), posinf=0, neginf=0)
    moved = ndtri([above, 1 - below]) - bias
    stretch = 1 + acceleration * moved
    scores = np.where(np.isfinite(moved) & (stretch > 0), moved / stretch, np.sign(moved) * np.inf) - bias
    return np.asarray(ndtr([scores[0], -scores[1]]))


def _studentized(replicates: Replicates, request: Request, null: Array) -> Array:
    pivots, errors, _ = replicates.studentized(request.scale, request.n_inner, request.tails[::-1])
    observed = np.nan_to_num((replicates.estimate(request.scale) - null) / errors)
    return _shares_beyond(np.where(errors == 0, 0, pivots), observed, replicates.weights)[::-1]


def _calibrated(replicates: Replicates, request: Request, null: Array) -> Array:
    return calibrated.tail_areas(replicates, request.scale, null)


_AREAS = {
    "percentile": _percentile,
    "basic": _basic,
    "normal": _normal,
    "bc": _bias_corrected,
    "bca": _bias_corrected,
    "studentized": _studentized,
    "calibrated": _calibrated,
}
"""Each gives the p-values against a statistic above the null, and against one below it."""
