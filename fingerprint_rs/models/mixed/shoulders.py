"""A sign in a mixed model's own fit that its resamples may have second modes.

A *shoulder* is a place where the negative log-likelihood, on its way up from the optimum, eases and then steepens
again. A little change in the data can make a second mode of it. It is looked for along *rays*, on each of which one
variance is doubled, or halved, at every step.

Psi is the random effects' covariance, on the scale at which the compiled kernels work. A *state* is a row of all the
parameters on that scale.
"""

import numpy as np

from ...core import Array
from ...engine.convergence import WITHIN_REACH
from .deviance import Deviance
from .states import States

# The numbers of the steps, in two rounds. In a large sample the first round goes far enough.
_ROUNDS = (np.arange(1, 4), np.arange(4, 10))
_N_STEPS = sum(map(len, _ROUNDS))
_ALL_BUT_FIRST = slice(1, None)
_ALL_BUT_LAST = slice(None, -1)
_LEAST_PSI = 0.01  # Where the steps begin for a variance of zero.
_TOO_HIGH = 2 * WITHIN_REACH  # In log-likelihood: twice the most by which a mode can lag, and lead in a resample.
_CLEAR = 0.01  # In log-likelihood: a change of slope that is no rounding error.


def has_shoulder(deviance: Deviance, optimum: States, least_value: float) -> bool:
    """Tell whether some ray from the `optimum`, where the negative log-likelihood is `least_value`, has a shoulder."""
    if deviance.layout.covariance.n_effects == 0:
        return False
    slopes = np.diff(_values_along_rays(deviance, optimum, least_value), prepend=least_value)
    steepest_so_far = np.fmax.accumulate(slopes, axis=1)
    # A slope of NaN, where a ray was given up, neither eases nor steepens.
    has_eased = slopes < steepest_so_far - _CLEAR
    steepens_next = np.diff(slopes) > _CLEAR
    return bool((has_eased[:, _ALL_BUT_LAST] & steepens_next).any())


def _values_along_rays(deviance: Deviance, optimum: States, least_value: float) -> Array:
    """Give the negative log-likelihood as rays x steps. It is NaN once a ray has risen too far for a mode to matter."""
    layout = deviance.layout
    covariance = layout.covariance
    centre = optimum.copy()
    centre.psi[:] = np.where(covariance.is_variance, np.maximum(centre.psi, _LEAST_PSI), centre.psi)

    # On each ray, a step multiplies or divides one effect's SD by sqrt(2), and so keeps its correlations.
    identity = np.eye(covariance.n_effects)
    sd_factors = np.sqrt(2) ** np.vstack([identity, -identity])
    rows, columns = covariance.entries.T
    psi_factors = sd_factors[:, rows] * sd_factors[:, columns]

    evaluate = deviance.unchanged().evaluate
    rays = np.arange(len(psi_factors))
    values = np.full((len(rays), _N_STEPS), np.nan)
    for steps in _ROUNDS:
        states = centre.repeated(len(rays) * len(steps))
        growths = psi_factors[rays, None] ** steps[:, None]  # Rays x steps x entries of Psi.
        states.psi[:] *= growths.reshape(len(states), -1)
        original_data = np.zeros(len(states), dtype=np.intp)  # It is the batch's only resample.
        deviances = evaluate(original_data, layout.points(states)).deviance
        values[np.ix_(rays, steps - 1)] = deviances.reshape(len(rays), -1) / 2
        is_too_high = values >= least_value + _TOO_HIGH
        has_been_too_high = np.logical_or.accumulate(is_too_high, axis=1)
        next_values = values[:, _ALL_BUT_FIRST]  # This is a view.
        next_values[has_been_too_high[:, _ALL_BUT_LAST]] = np.nan
        rays = np.flatnonzero(~is_too_high.any(axis=1))
        if not len(rays):
            break
    return values
