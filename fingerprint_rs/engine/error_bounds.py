"""How far predictions may be from the optima, and how far that can move a mean or a standard deviation.

A resample is *seen* if it has been refitted, so that the error of its prediction is known. That error is *held out*:
the prediction was made without the resample's own optimum. A *scale* is the size of a resample's error relative to the
others'. A *band* is a bound on the error. `settling.py` tells what the bands mean for quantiles.
"""

from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Transform
from .columns import standard_deviations

# With n errors seen, a band is the worst of them times _LEAST_WIDENING + _WIDENING_FOR_FEW / n.
_LEAST_WIDENING = 1.1
_WIDENING_FOR_FEW = 30
_STANDARD_ERRORS = 2.5  # A bound on a moment's error lies this many standard errors beyond its expected size.


def error_scales(radius: Array, correction: Array) -> Array:
    """Return the relative size of each resample's prediction error, which is 1 near the original optimum.

    `radius` is each one's distance from the centre, and `correction` the size of the last correction to its guess.
    What a Taylor expansion and a learned quadratic leave over grows as the cube of the distance. So with r and c for
    the two over their means, the scale is the length of the vector (1, r³, c).
    """
    return np.sqrt(1 + (_relative_to_mean(radius) ** 6 + _relative_to_mean(correction) ** 2))


def _relative_to_mean(sizes: Array) -> Array:
    """Divide some sizes by their mean, unless they are all 0."""
    mean = sizes.mean()
    return sizes if mean == 0 else sizes / mean


def error_bands(transform: Transform, predicted: Array, optima: Array, scales: Array) -> Array:
    """Return a bound on the error of each entry of `transform(predicted)`.

    `predicted` and `optima` are resamples x parameters, and `optima` is NaN in each row that has not been seen. The
    bound is the worst held-out error seen, in units of `scales`, and is widened while few have been seen.
    """
    seen = ~np.isnan(optima).all(axis=1)
    widened_scales = scales[:, None] * (_LEAST_WIDENING + _WIDENING_FOR_FEW / seen.sum())
    values = transform(predicted)
    value_errors = _gap(transform(optima[seen]), values[seen]) / scales[seen, None]
    bands = widened_scales * np.max(value_errors, axis=0)

    # A transform may be steep where no error has been seen. So the errors of the resample in which a parameter was
    # worst predicted are also replayed, both ways, at every prediction.
    param_errors = (optima[seen] - predicted[seen]) / scales[seen, None]
    worst_rows = np.unique(np.abs(param_errors).argmax(axis=0))
    for worst_errors in param_errors[worst_rows]:
        moves = widened_scales * worst_errors
        bands = np.maximum(bands, _gap(transform(predicted - moves), values))
        bands = np.maximum(bands, _gap(transform(predicted + moves), values))
    return bands


def _gap(a: Array, b: Array) -> Array:
    """Return |a - b|. It is 0 where both are NaN or the same infinity, and infinite where only one is NaN."""
    with np.errstate(invalid="ignore"):
        gap = np.abs(a - b)
    undefined = np.isnan(gap)
    alike = (a[undefined] == b[undefined]) | (np.isnan(a[undefined]) & np.isnan(b[undefined]))
    gap[undefined] = np.where(alike, 0, np.inf)
    return gap


class Moment(NamedTuple):
    """A summary of a statistic's replicates: `of_mean` times their mean, plus `of_sd` times their SD."""

    of_mean: float
    of_sd: float


STANDARD_DEVIATION = Moment(of_mean=0.0, of_sd=1.0)


def moment_errors(
    values: Array, errors: Array, scales: Array, seen: Indices, pending: Indices, moment: Moment
) -> Array:
    """Return a bound on how far the predictions in the `pending` rows move a moment of each column of `values`.

    `errors` are the held-out errors of the `seen` rows. Among B replicates, an error e at the standardised value z
    moves the mean by e / B, and the SD by (z e + e^2 / 2 SD) / B. The bound has three terms:

    - the drift, which is what a weighted regression of e on (1, z) foresees for the pending rows;
    - some standard errors, of that regression and of the pending rows' own scatter about it;
    - the inflation of the SD by the squared errors.
    """
    spreads = standard_deviations(values)
    bounds = np.zeros(values.shape[1])
    for column in np.flatnonzero(spreads > 0):
        finite = np.isfinite(values[:, column])
        deviations = np.where(finite, values[:, column] - values[finite, column].mean(), 0)
        z = deviations / spreads[column]

        design = np.column_stack([np.ones(len(seen)), z[seen]]) / scales[seen, None]
        finite_errors = np.nan_to_num(errors[:, column], posinf=0, neginf=0)
        scaled_errors = finite_errors / scales[seen]
        covariance = np.linalg.pinv(design.T @ design)
        mean_square = np.mean(scaled_errors**2)

        # The moment, times B, moves by this much with each pending row's error, and with each coefficient.
        by_error = moment.of_mean + moment.of_sd * z[pending]
        by_coefficient = np.array([by_error.sum(), by_error @ z[pending]])

        drift = by_coefficient @ covariance @ (design.T @ scaled_errors)
        scatter = np.sum((by_error * scales[pending]) ** 2)
        variance = mean_square * (by_coefficient @ covariance @ by_coefficient + scatter)
        inflation = abs(moment.of_sd) * mean_square * np.sum(scales[pending] ** 2) / (2 * spreads[column])
        bounds[column] = (abs(drift) + _STANDARD_ERRORS * np.sqrt(variance) + inflation) / finite.sum()
    return bounds
