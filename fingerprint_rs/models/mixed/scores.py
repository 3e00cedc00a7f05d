"""Fingerprints from each resample's own gradient at the original optimum, and from what is profiled out there.

A *fingerprint* is a cheap summary of a resample: some *features* to learn from, and a *guess* at its optimum. A *state*
is a row of all the parameters, on the scale at which the compiled kernels work. A *point* is the part of it that a
search moves, without what is *profiled out*, whose best values the deviance finds by itself. The *coefficients* are the
fixed effects together with the family's further parameters, such as a dispersion.

*Slopes* are the negative log-likelihood's gradient along the columns of `Curvature.basis`, where the original curvature
is 1. So Newton's step is minus the slopes.
"""

from dataclasses import replace

import numpy as np

from ...core import Array, tolerances as tol
from ...engine.protocol import Fingerprints
from .deviance import BatchDeviance, Values
from .matrices import combine
from .search import Search
from .states import COEFFICIENTS

# A *gain* is the original curvature over a resample's. One step tells it only roughly, so it is kept within this range.
_LEAST_GAIN = 0.4
_MOST_GAIN = 2.5


def scores(search: Search, deviances: BatchDeviance) -> Fingerprints:
    """Give the fingerprints of a batch, whose guesses are one Newton step from the original optimum, or two.

    A generalised model's curvature depends on the response: a level whose rows all have one outcome tells little. The
    slopes do not show that. So if gradients are analytic it takes a second step, whose length tells where the guess is
    in doubt.
    """
    layout = search.layout
    curvature = search.curvature
    n = len(deviances.faults)
    rows = np.arange(n)
    points = np.tile(curvature.point, (n, 1))
    evaluate = deviances.quickest

    values = evaluate(rows, points)
    if not search.deviance.needs_differences:
        slopes = _slopes(values, curvature.basis)
        evaluations = 1
        takes_second_step = not layout.has_sigma  # A model without sigma is a generalised one.
    else:
        one_sided = replace(search.deviance.differences, central=False)
        slopes, slope_evaluations = curvature.slopes(deviances, rows, points, values.deviance / 2, one_sided)
        evaluations = 1 + slope_evaluations
        takes_second_step = False
    profiled = [block.from_point(layout.as_points(points), values.profiled) for block in layout.profiled_blocks]
    features = np.hstack([slopes, *profiled])

    last_slopes = slopes
    correction = np.zeros(n)
    if takes_second_step:
        points = points - combine(np.nan_to_num(slopes), curvature.basis.T)
        values = evaluate(rows, points)
        evaluations += 1
        last_slopes = _second_slopes(slopes, values, curvature.basis)
        correction = np.linalg.norm(last_slopes, axis=1)
    steps = -combine(last_slopes, curvature.basis.T)
    states = layout.states_at(points + steps, values.profiled)
    if not layout.fixed.is_profiled:
        moves = steps[:, layout.in_point[COEFFICIENTS]] @ layout.coefficients.basis.T
        states.coefficients[:] = values.profiled.coefficients + moves
    elif takes_second_step:
        # The coefficients were profiled out before the last step, and so must follow it.
        states.coefficients[:] -= combine(last_slopes, curvature.drift)
    return Fingerprints(features, layout.params(states), correction, evaluations=np.full(n, evaluations, dtype=np.intp))


def _slopes(values: Values, basis: Array) -> Array:
    """Give the slopes along the columns of `basis`, from the deviance's analytic gradient."""
    assert values.gradient is not None
    return combine(values.gradient / 2, basis)


def _second_slopes(first_slopes: Array, values: Values, basis: Array) -> Array:
    """Give the slopes after the first step, over the curvature that it showed. They are NaN where it failed.

    With the slopes g before the step and h after it, the secant's curvature along the step is g'(g - h) / g'g. Its
    reciprocal is the *gain*.
    """
    slopes = _slopes(values, basis)
    slopes[~np.isfinite(values.deviance)] = np.nan
    expected_fall = np.sum(first_slopes**2, axis=1)
    fall = np.sum(first_slopes * (first_slopes - slopes), axis=1)
    gains = expected_fall / np.maximum(fall, tol.NO_SPREAD)
    return np.asarray(slopes * np.clip(gains, _LEAST_GAIN, _MOST_GAIN)[:, None])
