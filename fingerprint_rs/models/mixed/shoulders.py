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

_N_STEPS = 9
"""The most steps along a ray, which change its variance about 500-fold."""
_N_FIRST_STEPS = 3
"""The number of steps that are taken in a first round. In a large sample they go far enough."""
_ALL_BUT_LAST_STEP = slice(None, -1)
_LEAST_PSI = 0.01
"""The least variance from which the steps begin, since doubling would not move a variance of zero."""
_TOO_HIGH = 2 * WITHIN_REACH
"""The rise in negative log-likelihood at which a ray is given up. A mode so high could not lead in any resample."""
_CLEAR_CHANGE = 0.01
"""The least change of slope that is taken for more than rounding error, in log-likelihood for a step."""


def has_shoulder(deviance: Deviance, optimum: States, least_value: float) -> bool:
    """Tell whether some ray from the `optimum`, where the negative log-likelihood is `least_value`, has a shoulder."""
    if deviance.layout.covariance.n_effects == 0:
        return False
    values = _values_along_rays(deviance, optimum, least_value)
    slopes = np.diff(values, prepend=least_value)
    steepest_so_far = np.fmax.accumulate(slopes, axis=1)
    # A slope of NaN, where a ray was given up, neither eases nor steepens.
    has_eased = slopes < steepest_so_far - _CLEAR_CHANGE
    steepens_next = np.diff(slopes) > _CLEAR_CHANGE
    return bool((has_eased[:, _ALL_BUT_LAST_STEP] & steepens_next).any())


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
    first_round = np.arange(1, _N_FIRST_STEPS + 1)
    second_round = np.arange(_N_FIRST_STEPS + 1, _N_STEPS + 1)
    for steps in (first_round, second_round):
        states = centre.repeated(len(rays) * len(steps))
        growths = psi_factors[rays, None] ** steps[:, None]  # The shape is rays x steps x entries of Psi.
        states.psi[:] *= growths.reshape(len(states), -1)
        original_data = np.zeros(len(states), dtype=np.intp)  # It is the batch's only resample.
        deviances = evaluate(original_data, layout.points(states)).deviance
        values[np.ix_(rays, steps - 1)] = deviances.reshape(len(rays), -1) / 2
        is_too_high = values >= least_value + _TOO_HIGH
        for ray, step in np.argwhere(is_too_high):
            values[ray, step + 1 :] = np.nan
        rays = np.flatnonzero(~is_too_high.any(axis=1))
        if not len(rays):
            break
    return values
