"""One data set's objective, made safe to search.

An *objective* is a function to minimise: as a rule, a negative log-likelihood. `theta` is a vector of its parameters.
*Bounds* are an array of (lower, upper) x parameters, which is infinite where there is no bound.
"""

import math
from collections.abc import Callable

import numpy as np

from ..core import Array

# These are the rows of an array of bounds.
LOWER = 0
UPPER = 1

# Values beyond a ceiling count as infinite. It lies above a value that has been reached by this multiple of that
# value's size, and by this much more.
_CEILING_MULTIPLE = 10
_CEILING_MARGIN = 1000


class Objective:
    """A function to minimise, which counts its calls, never raises, and is infinite wherever it is undefined.

    `value` and `gradient` are functions of the parameters, and their results are divided by `scale`. They are never
    called outside the `bounds`. `gradient` may give None where it is not known.

    `last_remark` gives the warning that came with the latest call of `value`, or None.
    `further_calls` gives the number of calls of a user's function that `value` has made beyond one for each of its own.
    """

    def __init__(
        self,
        value: Callable[[Array], float],
        gradient: Callable[[Array], Array | None] | None = None,
        scale: float = 1.0,
        last_remark: Callable[[], str | None] = lambda: None,
        bounds: Array | None = None,
        further_calls: Callable[[], int] = lambda: 0,
    ) -> None:
        self._value = value
        self._gradient = gradient
        self._last_remark = last_remark
        self._further_calls = further_calls
        has_bounds = bounds is not None and np.isfinite(bounds).any()
        self._bounds = bounds if has_bounds else None
        self._ceiling = np.inf
        self._calls = 0
        self.scale = scale
        self.remark: str | None = None
        """The warning that came with the last finite value, if any did."""
        self.fault: str | None = None
        """Why the function last raised, or gave NaN or minus infinity. A likelihood of zero is no fault."""

    @property
    def evaluations(self) -> int:
        """The number of calls that have been spent on this data set. Analytic gradients are not counted."""
        return self._calls + self._further_calls()

    def charge(self, n_calls: int) -> None:
        """Add to `evaluations` some calls that were made elsewhere for this data set's sake."""
        self._calls += n_calls

    def lower_ceiling(self, reached: float) -> None:
        """From now on, treat as infinite any value that is vastly above one which a search has `reached`.

        Users often return a log-likelihood such as -1e10 to mean a likelihood of zero.
        """
        ceiling = reached + _CEILING_MULTIPLE * abs(reached) + _CEILING_MARGIN
        self._ceiling = min(self._ceiling, ceiling * self.scale)

    def __call__(self, theta: Array) -> float:
        if is_outside(theta, self._bounds):
            return np.inf
        self._calls += 1
        try:
            value = self._value(theta.copy())
        except Exception as error:  # The function is the user's, so anything may come out of it.
            self.fault = f"{type(error).__name__}: {error}"
            return np.inf
        if math.isnan(value) or value == -np.inf:
            self.fault = f"the log-likelihood is {-value}"
            remark = self._last_remark()
            if remark is not None:
                self.fault += f" ({remark})"
            return np.inf
        if value >= self._ceiling:
            return np.inf
        self.remark = self._last_remark()
        return value / self.scale

    def gradient(self, theta: Array) -> Array | None:
        """Give the analytic gradient at `theta`, or None if there is none or it is not finite there."""
        if self._gradient is None or is_outside(theta, self._bounds):
            return None
        try:
            unscaled = self._gradient(theta.copy())
            if unscaled is None:
                return None
            gradient = unscaled / self.scale
        except Exception:  # Differences of the values will stand in, and report any fault.
            return None
        return gradient if np.isfinite(gradient).all() else None


def is_outside(theta: Array, bounds: Array | None) -> bool:
    """Tell whether any parameter is strictly beyond one of its bounds."""
    if bounds is None:
        return False
    is_beyond = (theta < bounds[LOWER]) | (theta > bounds[UPPER])
    return bool(is_beyond.any())


def unbounded(n_params: int) -> Array:
    """Make bounds that are all infinite."""
    return np.tile([[-np.inf], [np.inf]], n_params)


def box_margins(params: Array, bounds: Array) -> Array:
    """Give the distance from each row of `params` to each finite bound. It is negative beyond the bound.

    The columns are those of the lower bounds, and then those of the upper ones.
    """
    lower, upper = bounds
    margins = np.hstack([params - lower, upper - params])
    return margins[:, np.isfinite(bounds).ravel()]
