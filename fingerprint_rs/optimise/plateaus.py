"""A likelihood that levels off as a parameter grows, as in a negative binomial's size for data that is Poisson.

Far out on such a plateau the function loses its digits, and its rounding errors pass for peaks. Nearer in it can still
be trusted, so that is where to look.
"""

import numpy as np

from ..core import Array, Mask
from .objective import Objective

# The factor between the points that are tried, their number, and the change in value that counts as none. The second
# ladder suits a parameter that is a logarithm.
_LADDERS = ((0.1, 18, 1e-2), (0.7, 12, 1e-4))


def beyond_a_plateau(objective: Objective, theta: Array) -> Mask:
    """For each parameter: on the way back to zero, the objective is level somewhere, and then rises.

    Where it is exactly constant it is a step, as between the rows on either side of a change point.
    """
    return np.array([any(_levels_off(objective, theta, j, *ladder) for ladder in _LADDERS) for j in range(len(theta))])


def _levels_off(objective: Objective, theta: Array, j: int, factor: float, n_points: int, none: float) -> bool:
    own, level, previous = np.arange(len(theta)) == j, np.inf, np.inf
    for share in factor ** np.arange(n_points) if abs(theta[j]) > 10 else ():
        if (value := objective(np.where(own, share * theta, theta))) == np.inf:
            continue
        if value > level + 1:
            return True
        level, previous = value if 0 < abs(value - previous) < none else level, value
    return False
