"""Measuring an objective's *noise*, and choosing finite differences that can bear it.

The noise is the standard deviation of the rounding error in the objective's values. Steps are in standard errors.
"""

import math

import numpy as np

from ..core import Array

NOISE_MARGIN = 10
"""Two values that differ by less than this many times the noise may be the same."""
CURVATURE_STEP_RATIO = 3
"""Second differences lose more to the noise, so their step is this many times that of first differences."""

_STEP_CUBED_PER_NOISE = 30  # A balanced step's cube is this many times the noise: 3 over a third derivative of 0.1.
_TOLERANCE_MARGIN = 3  # A tolerance is this many times the squared length that the noise alone gives a step.


def noise_in(values: Array, order: int) -> float:
    """Estimate the noise from values at evenly spaced points. It is infinite if any value is not finite.

    The points must be so close that the function's own differences of this `order` are nothing. Such a difference of
    independent errors has (2 order choose order) times their variance.
    """
    if not np.isfinite(values).all():
        return np.inf
    mean_square = np.mean(np.diff(values, order) ** 2)
    return float(np.sqrt(mean_square / math.comb(2 * order, order)))


def balanced_step(noise: float) -> float:
    """Give the step of a central difference that balances the noise against a third derivative of about a tenth.

    With a step h and a third derivative t, the error is about noise / h + t h² / 6. That is least at h³ = 3 noise / t.
    """
    return float((_STEP_CUBED_PER_NOISE * noise) ** (1 / 3))


def attainable_tolerance(noise: float, step: float, n_params: int) -> float:
    """Give the least squared length of a search's next step that stands out from the noise.

    A slope that is taken over `step` is out by about noise / step, in each of the parameters.
    """
    return _TOLERANCE_MARGIN * n_params * (noise / step) ** 2
