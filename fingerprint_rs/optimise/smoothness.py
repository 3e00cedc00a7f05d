"""Which finite differences an objective can bear at its optimum: it may be smooth, noisy or kinked."""

from dataclasses import replace

import numpy as np

from ..core import Array, tolerances as tol
from .coordinates import Coordinates
from .differences import CURVATURE_STEP, NOISY, QUICK, Precision
from .objective import Objective

_LEAST_NOISE = 1e-9


def smooth_precision(objective: Objective, coords: Coordinates, value: float) -> Precision | None:
    """A smooth objective shows the same curvature at every small step. Beside an edge, only the smallest are small."""

    def curvatures(step: float) -> Array:
        axes = np.eye(len(coords.centre))
        return np.array([coords.second_difference(objective, value, step * axis)[0] for axis in axes]) / step**2

    def agree(one: Array, other: Array) -> bool:
        with np.errstate(invalid="ignore"):
            return bool((np.abs(one - other) < 0.1 * np.abs(one) + 0.02).all() and np.isfinite(one).all())

    coarse, middle, fine = map(curvatures, (CURVATURE_STEP, tol.COARSE_STEP, tol.FINE_STEP))
    if agree(coarse, middle):
        return QUICK if agree(coarse, fine) else _for_noise(_noise(objective, coords), len(coarse)) or NOISY
    if (fine > 0.1).all() and agree(fine, curvatures(2 * tol.GRADIENT_STEP)):
        return replace(QUICK, step=tol.FINEST_STEP, curvature_step=2 * tol.FINE_STEP)
    return None


def noisy_precision(objective: Objective, coords: Coordinates) -> Precision | None:
    """For an objective that is smooth but for its rounding, as in single precision.

    Rounding error is as large at any spacing, whereas that of kinks grows with it.
    """
    noise, k = _noise(objective, coords), len(coords.centre)
    if (precision := _for_noise(noise, k)) is None:
        return None
    spacing = precision.step / 4
    line = _line(objective, coords, coords.inside(np.zeros(k), 10 * spacing), spacing)
    return precision if _roughness(line) < 5 * noise else None


def _for_noise(noise: float, k: int) -> Precision | None:
    """The steps that balance the noise against the third and fourth derivatives, which are about a tenth."""
    step = max((30 * noise) ** (1 / 3), NOISY.step)
    tolerance = max(3 * k * (noise / step) ** 2, NOISY.tolerance)
    if not (noise > _LEAST_NOISE and tolerance < tol.MOST_REMAINING):
        return None
    return Precision(step, True, tolerance, float(np.clip(3 * step, NOISY.curvature_step, 0.45)), noise)


def _noise(objective: Objective, coords: Coordinates) -> float:
    """On the flank of the bowl, at the least spacing that changes the value."""
    flank = coords.inside(np.full(len(coords.centre), 0.5), 0.2)
    for spacing in 3 * tol.FINEST_STEP * 4.0 ** np.arange(5):
        if np.count_nonzero(np.diff(values := _line(objective, coords, flank, spacing))) > len(values) / 2:
            break
    return _roughness(values)


def _line(objective: Objective, coords: Coordinates, x: Array, spacing: float) -> Array:
    direction = np.full(len(x), spacing / np.sqrt(len(x)))
    return np.array([coords.value(objective, x + multiple * direction) for multiple in range(-9, 10)])


def _roughness(values: Array) -> float:
    """The standard deviation of independent errors that would give these fourth differences."""
    return float(np.sqrt(np.mean(np.diff(values, 4) ** 2) / 70)) if np.isfinite(values).all() else np.inf
