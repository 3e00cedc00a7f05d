"""A likelihood that levels off as a parameter grows, as in a negative binomial's size for data that is Poisson.

Far out on such a *plateau* the function loses its digits, and its rounding errors pass for optima. Nearer in it can
still be trusted, so that is where to look. The objective is the negative log-likelihood, and `theta` its parameters.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask
from .objective import Objective

_LEAST_SIZE = 10  # A parameter that is no further than this from 0 is not examined.
_CLEAR_RISE = 1  # The objective has left a plateau once it is this much higher, in log-likelihood.


@dataclass(frozen=True)
class _Scan:
    """A way of bringing one parameter back towards 0."""

    factor: float
    """The parameter is multiplied by this from one point to the next."""
    n_points: int
    no_change: float
    """The objective is level between two points whose values differ by less than this."""


_SCANS = (
    _Scan(factor=0.1, n_points=18, no_change=1e-2),
    _Scan(factor=0.7, n_points=12, no_change=1e-4),  # This suits a parameter that is a logarithm.
)


def beyond_a_plateau(objective: Objective, theta: Array) -> Mask:
    """Tell for each parameter whether, on its way back to 0, the objective is level somewhere and then rises."""
    is_beyond = np.zeros(len(theta), dtype=bool)
    for j in range(len(theta)):
        if abs(theta[j]) > _LEAST_SIZE:
            is_beyond[j] = any(_is_level_and_then_rises(objective, theta, j, scan) for scan in _SCANS)
    return is_beyond


def _is_level_and_then_rises(objective: Objective, theta: Array, j: int, scan: _Scan) -> bool:
    """Make one scan of parameter j, skipping the points where the objective is undefined.

    A stretch that is exactly constant is no plateau but a step, as between the rows on either side of a change point.
    """
    plateau_value: float | None = None
    previous_value: float | None = None
    for share in scan.factor ** np.arange(scan.n_points):
        point = theta.copy()
        point[j] *= share
        value = objective(point)
        if value == np.inf:
            continue
        if plateau_value is not None and value > plateau_value + _CLEAR_RISE:
            return True
        if previous_value is not None and 0 < abs(value - previous_value) < scan.no_change:
            plateau_value = value
        previous_value = value
    return False
