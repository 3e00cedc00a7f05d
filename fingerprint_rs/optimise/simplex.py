"""A search that needs no derivatives, for one objective that has kinks or too much noise for finite differences.

It is SciPy's Nelder-Mead, in coordinates x whose unit is about one standard error. The *box* is the bounds in x.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, tolerances as tol
from .coordinates import Coordinates
from .objective import Objective

_FIRST_SIDE = 0.5  # Each other vertex of a new simplex is this many standard errors from the start.
_UNDEFINED = 1e300  # This stands in for an infinite value, so that SciPy can subtract one value from another.
_MOST_CALLS_PER_PARAMETER = 500  # One run calls the objective at most this many times for each parameter.
_MOST_WITHOUT_ADAPTING = 4  # With more parameters than this, the method's coefficients are adapted to their number.


@dataclass(frozen=True)
class SimplexResult:
    """Where the last run of the simplex ended."""

    x: Array
    value: float
    remaining: float
    """Twice what the last run gained, which stands for the squared distance that is left to the optimum."""


def minimise_by_simplex(objective: Objective, coords: Coordinates, x: Array, most_runs: int = 12) -> SimplexResult:
    """Run Nelder-Mead from `x` again and again, at new angles, since it stalls along the ridge of a kink.

    It stops after two runs in a row that gain nothing, or after one if there is only one parameter.
    """
    from scipy.optimize import minimize

    def penalised_value(point: Array) -> float:
        """Give a value that rises beyond the box, so that the simplex slides along a side without collapsing."""
        inside = coords.clipped(point)
        penalty = np.sum(np.abs(point - inside))
        return min(coords.value(objective, inside) + penalty, _UNDEFINED)

    k = len(x)
    random = np.random.default_rng(0)
    value = penalised_value(x)
    most_fruitless = 1 if k == 1 else 2
    n_fruitless = 0
    for _ in range(most_runs):
        rotation, _ = np.linalg.qr(random.normal(size=(k, k)))
        options = {
            "initial_simplex": x + np.vstack([np.zeros(k), _FIRST_SIDE * rotation]),
            "xatol": tol.FINEST_STEP,
            "fatol": np.inf,  # Only the size of the simplex decides when a run stops.
            "adaptive": k > _MOST_WITHOUT_ADAPTING,
            "maxfev": _MOST_CALLS_PER_PARAMETER * k,
        }
        run = minimize(penalised_value, x, method="Nelder-Mead", options=options)
        fall = value - float(run.fun)
        x = coords.clipped(run.x)
        value = float(run.fun)
        if fall < tol.NO_GAIN:
            n_fruitless += 1
        else:
            n_fruitless = 0
        if n_fruitless >= most_fruitless:
            break
    return SimplexResult(x, value, remaining=2 * fall)
