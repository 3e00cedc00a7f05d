"""How far predictions may be from the optima, and how far that can move an interval."""

from bisect import bisect_left
from functools import partial
from typing import Any

import numpy as np

from ..core import Array, Indices, Mask, Transform
from .columns import quantiles, standard_deviations


def error_scales(radius: Array, correction: Array) -> Array:
    """The relative size of each resample's prediction error, which is 1 near the original optimum.

    What a Taylor expansion and a learned quadratic leave over grows as the cube of the distance.
    """
    radius, correction = (each / (each.mean() or 1) for each in (radius, correction))
    return np.sqrt(1 + (radius**6 + correction**2))


def error_bands(transform: Transform, predicted: Array, optima: Array, scales: Array) -> Array:
    """A bound on the error of each entry of `transform(predicted)`, from the rows whose `optima` are not NaN.

    The bound is the worst held-out error seen, in units of `scales`, widened while few have been seen. A transform
    may be steep where no error has been seen, so each parameter's worst error is also replayed at every prediction.
    """
    seen = ~np.isnan(optima[:, 0])
    widened = scales[:, None] * (1.1 + 30 / seen.sum())
    values = transform(predicted)
    bands = widened * np.max(_gap(transform(optima[seen]), values[seen]) / scales[seen, None], axis=0)
    errors = (optima[seen] - predicted[seen]) / scales[seen, None]
    for worst in errors[np.unique(np.abs(errors).argmax(axis=0))]:
        for sign in (-1, 1):
            bands = np.maximum(bands, _gap(transform(predicted + sign * widened * worst), values))
    return bands


def _gap(a: Array, b: Array) -> Array:
    """|a - b|, which is zero where both are undefined and infinite where only one is."""
    with np.errstate(invalid="ignore"):
        gap = np.abs(a - b)
    odd = np.isnan(gap)
    gap[odd] = np.where((a[odd] == b[odd]) | (np.isnan(a[odd]) & np.isnan(b[odd])), 0, np.inf)
    return gap


def check_quantiles(values: Array, bands: Array, probabilities: Any, allowed: Array) -> tuple[Array, Mask]:
    """The most that each quantile moves within the bands, and the resamples that could move one too far.

    A quantile rises with every value, so it lies between that of the bands' lower ends and that of the upper.
    """
    low, high = values - bands, values + bands
    centre = quantiles(values, probabilities)
    with np.errstate(invalid="ignore"):  # An infinite quantile that stays so has no error.
        errors = np.fmax(centre - quantiles(low, probabilities), quantiles(high, probabilities) - centre)
    rank = 1 / np.maximum(np.isfinite(values).sum(axis=0) - 1, 1)
    culprits = np.zeros(len(values), dtype=bool)
    for endpoint, j in np.argwhere(errors > allowed):
        # The two order statistics that the quantile is made of, and one more on each side since they may shift.
        window = np.clip(
            np.broadcast_to(probabilities[endpoint], len(rank))[j] + 1.5 * rank[j] * np.array([-1, 1]), 0, 1
        )
        below, above = quantiles(values[:, [j]], tuple(window))[:, 0]
        culprits |= (bands[:, j] > allowed[j]) & (low[:, j] <= above) & (high[:, j] >= below)
    return np.nan_to_num(errors), culprits


def at_quantiles(values: Array, probabilities: Any) -> Mask:
    """Which of the values are the two that some quantile of their column lies between."""
    found, order = np.zeros(values.shape, dtype=bool), np.argsort(values, axis=0)
    for wanted in probabilities:
        position = wanted * np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0)
        places = np.nan_to_num([np.floor(position), np.ceil(position)]).astype(np.intp)
        np.put_along_axis(found, np.take_along_axis(order, places, 0), True, 0)
    return found


def fewest_culprits(values: Array, bands: Array, probabilities: Any, allowed: Array, culprits: Mask) -> Mask:
    """Of the `culprits`, about the fewest that settle every quantile if their optima are as predicted.

    For each quantile they are taken in the order of how far their bands reach past it.
    """
    chosen, centre = np.zeros_like(culprits), quantiles(values, probabilities)
    for endpoint, j in np.argwhere(check_quantiles(values, bands, probabilities, allowed)[0] > allowed):
        left, probability = np.where(chosen, 0, bands[:, j]), np.broadcast_to(probabilities[endpoint], len(allowed))[j]
        rows = np.flatnonzero(culprits & (left > 0))
        rows = rows[np.argsort(np.abs(values[rows, j] - centre[endpoint, j]) - left[rows], kind="stable")]
        settles = partial(_settles, values[:, [j]], left, probability, allowed[[j]], rows)
        chosen[rows[: bisect_left(range(len(rows)), True, key=settles)]] = True
    return chosen


def _settles(values: Array, bands: Array, probability: float, allowed: Array, rows: Indices, count: int) -> bool:
    rest = bands.copy()
    rest[rows[:count]] = 0
    return bool(check_quantiles(values, rest[:, None], [probability], allowed)[0] <= allowed)


def moment_errors(
    values: Array, errors: Array, scales: Array, seen: Indices, pending: Indices, mix: tuple[float, float]
) -> Array:
    """A bound on the prediction error of mix[0] * mean + mix[1] * SD, for each column of `values`.

    `errors` are the held-out errors of the `seen` rows. An error e at standardised value z moves the mean by e / B and
    the SD by (z e + e^2 / 2 SD) / B. So regress e on (1, z) for the drift, and add 2.5 standard errors.
    """
    spread = standard_deviations(values)
    bounds = np.zeros(values.shape[1])
    for j in np.flatnonzero(spread > 0):
        finite = np.isfinite(values[:, j])
        z = np.where(finite, values[:, j] - values[finite, j].mean(), 0) / spread[j]
        design = np.column_stack([np.ones(len(seen)), z[seen]]) / scales[seen, None]
        scaled = np.nan_to_num(errors[:, j], posinf=0, neginf=0) / scales[seen]
        covariance = np.linalg.pinv(design.T @ design)
        influence = mix[0] + mix[1] * z[pending]
        exposure = np.array([influence.sum(), influence @ z[pending]])
        noise = np.mean(scaled**2)
        drift = exposure @ covariance @ (design.T @ scaled)
        variance = noise * (exposure @ covariance @ exposure + np.sum((influence * scales[pending]) ** 2))
        inflation = abs(mix[1]) * noise * np.sum(scales[pending] ** 2) / (2 * spread[j])
        bounds[j] = (abs(drift) + 2.5 * np.sqrt(variance) + inflation) / finite.sum()
    return bounds
