"""Signs in the original fit of a mixed model that its resamples may have second modes."""

import numpy as np

from ...core import Array
from ...engine.convergence import WITHIN_REACH
from .deviance import Deviance

_FEW_LEVELS = 16  # Local optima arise on the boundary, and inside it with fewer levels than this.
# On the scale of the link. Beyond it many clusters have one outcome only, and the Laplace approximation has modes of
# its own.
_LARGE_VARIANCE = 8.0
# Each step doubles or halves a variance. In a large sample the first few go far enough.
_STEPS = ((1, 2, 3), (4, 5, 6, 7, 8, 9))
_LEAST_PSI = 0.01  # Where the steps begin for a variance of zero.
_CLEAR = 0.01  # In log-likelihood: a change of slope that is no rounding error.


def are_likely(deviance: Deviance, optimum: Array) -> bool:
    """`optimum` is a state."""
    if not deviance.balanced and any(factor.n_levels < _FEW_LEVELS for factor in deviance.data.factors):
        return True
    if deviance.limits is not None and deviance.limits.vies_with_a_variance:
        return True
    return _has_large_variance(deviance, optimum) or _has_shoulder(deviance, optimum)


def _has_large_variance(deviance: Deviance, optimum: Array) -> bool:
    layout, (a, b) = deviance.layout, deviance.layout.entries.T
    if layout.has_sigma:
        return False
    squares = [np.mean(column**2) for factor in deviance.data.factors for column in factor.z.T]
    return bool(optimum[layout.psi][a == b] @ squares > _LARGE_VARIANCE)


def _has_shoulder(deviance: Deviance, optimum: Array) -> bool:
    """Along the logarithm of some variance, the slope away from the optimum eases and then steepens again."""
    layout, (a, b) = deviance.layout, deviance.layout.entries.T
    psi, q = layout.psi, len(layout.effect_basis)
    centre = optimum.copy()
    centre[psi] = np.where(a == b, np.maximum(centre[psi], _LEAST_PSI), centre[psi])
    factors = np.sqrt(2) ** np.vstack([np.eye(q), -np.eye(q)])
    factors, rays, deviances = factors[:, a] * factors[:, b], np.arange(2 * q), deviance.unchanged()
    values = np.full((2 * q, _STEPS[-1][-1]), np.nan)
    for steps in map(np.array, _STEPS if q else ()):
        states = np.tile(centre, (len(rays) * len(steps), 1))
        states[:, psi] *= (factors[rays, None] ** steps[:, None]).reshape(len(states), -1)
        found = deviances.evaluate(np.zeros(len(states), dtype=np.intp), layout.points(states)).deviance / 2
        values[np.ix_(rays, steps - 1)] = found.reshape(len(rays), -1)
        beyond = np.logical_or.accumulate(values >= optimum[-1] / 2 + 2 * WITHIN_REACH, axis=1)
        values[:, 1:][beyond[:, :-1]] = np.nan
        if not len(rays := np.flatnonzero(~beyond[:, -1])):
            break
    slopes = np.diff(values, prepend=optimum[-1] / 2)
    eased = slopes < np.fmax.accumulate(slopes, axis=1) - _CLEAR
    return bool((eased[:, :-1] & (np.diff(slopes) > _CLEAR)).any())
