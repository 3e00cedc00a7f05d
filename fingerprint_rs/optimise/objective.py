"""One data set's objective, made safe to search."""

from collections.abc import Callable

import numpy as np

from ..core import Array, Transform


def is_outside(theta: Array, bounds: Array | None) -> bool:
    return bounds is not None and bool(((theta < bounds[0]) | (theta > bounds[1])).any())


class Objective:
    """A function to minimise, divided by `scale`. It counts its calls, and is infinite wherever it is undefined.

    The function is never called outside the `bounds`. `further_calls` says how many it has made of its own accord.
    """

    def __init__(
        self,
        value: Callable[[Array], float],
        gradient: Transform | None = None,
        scale: float = 1.0,
        last_remark: Callable[[], str] = str,
        bounds: Array | None = None,
        further_calls: Callable[[], int] = int,
    ) -> None:
        self._value, self._gradient, self.scale = value, gradient, scale
        self._last_remark, self._further_calls = last_remark, further_calls
        self.calls = 0
        self._bounds, self._ceiling = bounds if bounds is not None and np.isfinite(bounds).any() else None, np.inf
        self.remark = ""
        """The warning that came with the last finite value."""
        self.fault = ""
        """Why it was last undefined. A likelihood of zero is no fault."""

    @property
    def evaluations(self) -> int:
        return self.calls + self._further_calls()

    def has_reached(self, value: float) -> None:
        """From now on a value vastly above this one is infinite, as is meant by a log-likelihood of -1e10."""
        self._ceiling = min(self._ceiling, (value + 10 * abs(value) + 1000) * self.scale)

    def __call__(self, theta: Array) -> float:
        if is_outside(theta, self._bounds):
            return np.inf
        self.calls += 1
        try:
            value = self._value(theta.copy())
        except Exception as error:  # The function is the user's, so anything may come out of it.
            self.fault = f"{type(error).__name__}: {error}"
            return np.inf
        if not value > -np.inf:
            self.fault = f"the log-likelihood is {-value}" + (f" ({said})" if (said := self._last_remark()) else "")
            return np.inf
        if not value < self._ceiling:
            return np.inf
        self.remark = self._last_remark()
        return value / self.scale

    def gradient(self, theta: Array) -> Array | None:
        """The analytic gradient, if there is one here."""
        if self._gradient is None or is_outside(theta, self._bounds):
            return None
        try:
            gradient = self._gradient(theta.copy()) / self.scale
        except Exception:  # Differences of the values will stand in, and report any fault.
            return None
        return gradient if np.isfinite(gradient).all() else None


def unbounded(n_params: int) -> Array:
    """(lower, upper) x parameters."""
    return np.tile([[-np.inf], [np.inf]], n_params)


def box_margins(params: Array, bounds: Array) -> Array:
    """For rows of parameters, the distance to each finite bound."""
    return np.hstack([params - bounds[0], bounds[1] - params])[:, np.isfinite(bounds).ravel()]
