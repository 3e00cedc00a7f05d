"""Signs in the original fit of a mixed model that its resamples may have second modes."""

import numpy as np

from ...arrays import Array
from ...engine.convergence import WITHIN_REACH
from .deviance import Deviance

_FEW_LEVELS = 16  # Local optima arise on the boundary, and inside it with fewer levels than this.
# On the scale of the link. Beyond it many clusters have one outcome only, and the Laplace approximation has modes of
# its own.
_LARGE_VARIANCE = 8.0
_STEPS = 9  # Each doubles or halves a variance.
_LEAST_PSI = 0.01  # Where the steps begin for a variance of zero.
_CLEAR = 0.01  # In log-likelihood: a change of slope that is no rounding error.


def are_likely(deviance: Deviance, optimum: Array) -> bool:
    """`optimum` is a state."""
    if any(factor.n_levels < _FEW_LEVELS for factor in deviance.data.factors):
        return True
    return _has_large_variance(deviance, optimum) or _has_shoulder(deviance, optimum)


def _has_large_variance(deviance: Deviance, optimum: Array) -> bool:
    layout, (a, b) = deviance.layout, deviance.layout.entries.T
    if layout.has_sigma:
        return False
    squares = [np.mean(column**2) for factor in deviance.data.factors for column in factor.z.T]
    return bool(optimum[layout.n_fixed : -2][a == b] @ squares > _LARGE_VARIANCE)


def _has_shoulder(deviance: Deviance, optimum: Array) -> bool:
    """Along the logarithm of some variance, the slope away from the optimum eases and then steepens again."""
    layout, (a, b) = deviance.layout, deviance.layout.entries.T
    psi, q = slice(layout.n_fixed, -2), len(layout.effect_basis)
    centre = optimum.copy()
    centre[psi] = np.where(a == b, np.maximum(centre[psi], _LEAST_PSI), centre[psi])
    factors = np.sqrt(2) ** np.vstack([np.eye(q), -np.eye(q)])
    states, rays, bound = np.tile(centre, (2 * q, 1)), np.arange(2 * q), deviance.unchanged(2 * q)
    values = np.full((2 * q, _STEPS), np.nan)
    for step in range(_STEPS if q else 0):
        states[:, psi] *= factors[:, a] * factors[:, b]
        values[rays, step] = bound.evaluate(rays, layout.points(states[rays])).deviance / 2
        if not len(rays := rays[values[rays, step] < optimum[-1] / 2 + 2 * WITHIN_REACH]):
            break
    slopes = np.diff(values, prepend=optimum[-1] / 2)
    eased = slopes < np.fmax.accumulate(slopes, axis=1) - _CLEAR
    return bool((eased[:, :-1] & (np.diff(slopes) > _CLEAR)).any())
