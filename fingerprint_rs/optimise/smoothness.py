"""Which finite differences an objective can bear at its optimum: it may be smooth, noisy or kinked.

The coordinates are centred on the optimum, and their unit is about one standard error, so the curvature along each is
about 1. The *noise* is the standard deviation of the objective's rounding error.
"""

from dataclasses import replace

import numpy as np

from ..core import Array, tolerances as tol
from .coordinates import Coordinates
from .differences import CURVATURE_STEP, NOISY, QUICK, Precision
from .noise import CURVATURE_STEP_RATIO, attainable_tolerance, balanced_step, noise_in
from .objective import Objective

# Two curvatures agree if they differ by less than this share of the first, plus this much.
_AGREEMENT_SHARE = 0.1
_AGREEMENT_MARGIN = 0.02
_LEAST_CURVATURE = 0.1  # With less curvature than this, the smallest steps alone cannot show smoothness.

_LEAST_NOISE = 1e-9  # Less noise than this needs no steps of its own.
_LONGEST_CURVATURE_STEP = 0.45  # Third differences go two steps out, and this keeps them within a standard error.
_MOST_NOISE_GROWTH = 5  # The factor by which the noise may seem to grow at a wider spacing, unless there are kinks.

# Noise is measured on a line of 19 points, by fourth differences.
_LINE_MULTIPLES = range(-9, 10)
_NOISE_ORDER = 4
_SPACINGS = 3 * tol.FINEST_STEP * 4.0 ** np.arange(5)  # These spacings of the points are tried in turn.
_FLANK = 0.5  # The line's middle is this far from the optimum in each coordinate, where the objective slopes.
_FLANK_ROOM = 0.2  # The line's middle is at least this far from any bound.
_SPACINGS_PER_STEP = 4  # The wider spacing is the step of the first differences over this.
_SPACINGS_OF_ROOM = 10  # The wider line's middle is this many spacings from any bound, so the whole line fits.


def smooth_precision(objective: Objective, coords: Coordinates, value: float) -> Precision | None:
    """Choose the differences for a smooth objective, whose `value` at the optimum is given. Give None if it is not.

    A smooth objective shows the same curvature at every small step. If only the smallest step disagrees, that is noise.
    If only the smallest steps agree, the optimum is beside an edge of the support, where no others are small.
    """
    coarse = coords.curvatures(objective, value, CURVATURE_STEP)
    middle = coords.curvatures(objective, value, tol.COARSE_STEP)
    fine = coords.curvatures(objective, value, tol.FINE_STEP)
    if _agree(coarse, middle):
        if _agree(coarse, fine):
            return QUICK
        precision = _precision_for_noise(_measure_noise(objective, coords), len(coarse))
        return NOISY if precision is None else precision
    if (fine > _LEAST_CURVATURE).all():
        finest = coords.curvatures(objective, value, 2 * tol.GRADIENT_STEP)
        if _agree(fine, finest):
            return replace(QUICK, step=tol.FINEST_STEP, curvature_step=2 * tol.FINE_STEP)
    return None


def noisy_precision(objective: Objective, coords: Coordinates) -> Precision | None:
    """Choose the differences for an objective that is smooth but for its rounding, as in single precision.

    Give None if it is not so. Rounding error is as large at any spacing, whereas that of kinks grows with it.
    """
    noise = _measure_noise(objective, coords)
    precision = _precision_for_noise(noise, len(coords.centre))
    if precision is None:
        return None
    spacing = precision.step / _SPACINGS_PER_STEP
    middle = coords.inside(coords.origin, _SPACINGS_OF_ROOM * spacing)
    values = _values_on_line(objective, coords, middle, spacing)
    wider_noise = noise_in(values, _NOISE_ORDER)
    return precision if wider_noise < _MOST_NOISE_GROWTH * noise else None


def _agree(curvatures: Array, others: Array) -> bool:
    """Tell whether two measurements of the curvatures are finite, and about the same."""
    with np.errstate(invalid="ignore"):
        are_close = np.abs(curvatures - others) < _AGREEMENT_SHARE * np.abs(curvatures) + _AGREEMENT_MARGIN
    return bool(are_close.all() and np.isfinite(curvatures).all())


def _precision_for_noise(noise: float, n_params: int) -> Precision | None:
    """Choose steps that balance the noise against the third and fourth derivatives, which are about a tenth.

    Give None if there is next to no noise, or so much that no search could be shown to have converged.
    """
    step = max(balanced_step(noise), NOISY.step)
    tolerance = max(attainable_tolerance(noise, step, n_params), NOISY.tolerance)
    is_noisy = noise > _LEAST_NOISE
    can_converge = tolerance < tol.MOST_REMAINING
    if not (is_noisy and can_converge):
        return None
    curvature_step = float(np.clip(CURVATURE_STEP_RATIO * step, NOISY.curvature_step, _LONGEST_CURVATURE_STEP))
    return Precision(step, central=True, tolerance=tolerance, curvature_step=curvature_step, noise=noise)


def _measure_noise(objective: Objective, coords: Coordinates) -> float:
    """Measure the noise a little way from the optimum, at the least spacing that mostly changes the value."""
    flank = coords.inside(np.full(len(coords.centre), _FLANK), _FLANK_ROOM)
    for spacing in _SPACINGS:
        values = _values_on_line(objective, coords, flank, spacing)
        n_changes = np.count_nonzero(np.diff(values))
        if n_changes > len(values) / 2:
            break
    return noise_in(values, _NOISE_ORDER)


def _values_on_line(objective: Objective, coords: Coordinates, middle: Array, spacing: float) -> Array:
    """Evaluate evenly spaced points about `middle`, on a line that moves every coordinate alike."""
    move = np.full(len(middle), spacing / np.sqrt(len(middle)))
    return np.array([coords.value(objective, middle + multiple * move) for multiple in _LINE_MULTIPLES])
