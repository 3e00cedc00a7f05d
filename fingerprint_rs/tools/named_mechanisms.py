"""The distributions that `population` knows by name, whose master equations have a closed form.

A sample of m values is a function of the parameters and of m uniform *seeds*. The *master equations* say that its
statistics equal the observed ones. For these distributions the seeds enter only through a sum or an extreme, whose
distribution is known. So those are drawn directly, from two uniform numbers u and v for each resample.

`gammaincinv(k, u)` is the quantile at u of the gamma distribution with shape k, which is that of a sum of k standard
exponential values. `ndtri` is the standard normal quantile.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..core import Array, tolerances as tol, whole_number

N_UNIFORMS = 2
"""Each resample is a row of this many uniform numbers, u and v. A distribution with one parameter uses only u."""
_U = 0
"""The place of u in such a row."""
_V = 1
"""The place of v in such a row."""


@dataclass(frozen=True)
class NamedMechanism(ABC):
    """One distribution, with the size and the statistics of a sample from it."""

    m: int
    """The number of values in the sample."""
    observed: dict[str, float]
    """The value of each of the `statistics`."""

    statistics: ClassVar[dict[str, Callable[[Array], Any]]]
    """The functions of a sample that tell all that it says of the parameters, by the names that users give them."""

    @staticmethod
    def can_give(value: float) -> bool:
        """Tell whether a sample may hold this value."""
        return value >= 0

    @abstractmethod
    def has_spread(self) -> bool:
        """Tell whether the statistics are those of values that vary, or lie above 0, by more than rounding error."""

    @abstractmethod
    def estimate(self) -> dict[str, float]:
        """Give the usual estimate of each parameter, by name."""

    @abstractmethod
    def solve(self, uniforms: Array) -> Array:
        """Solve the master equations for each row (u, v) of `uniforms`, as resamples x parameters."""


class _Exponential(NamedMechanism):
    """The exponential distribution. The sum of the values, times the rate, is gamma with shape m."""

    statistics: ClassVar = {"sum": np.sum}

    def has_spread(self) -> bool:
        return self.observed["sum"] > 0

    def estimate(self) -> dict[str, float]:
        return {"rate": self.m / self.observed["sum"]}

    def solve(self, uniforms: Array) -> Array:
        """Give a column of rates."""
        from scipy.special import gammaincinv

        u = uniforms[:, _U]
        rate = gammaincinv(self.m, u) / self.observed["sum"]
        return rate[:, None]


class _Uniform(NamedMechanism):
    """The uniform distribution from 0 to an upper end.

    The greatest value, over the upper end, is the greatest of m uniform seeds. That is distributed as u^(1/m).
    """

    statistics: ClassVar = {"max": np.max}

    def has_spread(self) -> bool:
        return self.observed["max"] > 0

    def estimate(self) -> dict[str, float]:
        return {"upper": self.observed["max"]}

    def solve(self, uniforms: Array) -> Array:
        """Give a column of upper ends."""
        u = uniforms[:, _U, None]
        return self.observed["max"] / u ** (1 / self.m)


class _Pareto(NamedMechanism):
    """The Pareto distribution. The sum of log(value / least value), times the shape, is gamma with shape m - 1.

    Independently of that, the scale over the least value is distributed as v^(1 / (m * shape)).
    """

    statistics: ClassVar = {"sum_log": lambda values: np.log(values).sum(), "min": np.min}

    @staticmethod
    def can_give(value: float) -> bool:
        return value > 0

    def _log_excess(self) -> float:
        """Give the sum of log(value / least value)."""
        return self.observed["sum_log"] - self.m * np.log(self.observed["min"])

    def has_spread(self) -> bool:
        return self.observed["min"] > 0 and self._log_excess() > tol.NO_SPREAD * abs(self.observed["sum_log"])

    def estimate(self) -> dict[str, float]:
        return {"shape": self.m / self._log_excess(), "scale": self.observed["min"]}

    def solve(self, uniforms: Array) -> Array:
        """Give the columns of shapes and scales."""
        from scipy.special import gammaincinv

        u = uniforms[:, _U]
        v = uniforms[:, _V]
        shape = gammaincinv(self.m - 1, u) / self._log_excess()
        scale = self.observed["min"] * v ** (1 / (self.m * shape))
        return np.column_stack([shape, scale])


class _Normal(NamedMechanism):
    """The normal distribution.

    The sample's variance over the true one, times m - 1, is chi-squared with m - 1 degrees of freedom.
    Independently of that, the sample's mean is normal about the true one, with the true SD over sqrt(m).
    """

    statistics: ClassVar = {"mean": np.mean, "sd": partial(np.std, ddof=1)}

    @staticmethod
    def can_give(value: float) -> bool:
        return True

    def has_spread(self) -> bool:
        return self.observed["sd"] > tol.NO_SPREAD * abs(self.observed["mean"])

    def estimate(self) -> dict[str, float]:
        return {"mean": self.observed["mean"], "sd": self.observed["sd"]}

    def solve(self, uniforms: Array) -> Array:
        """Give the columns of means and SDs."""
        from scipy.special import gammaincinv, ndtri

        u = uniforms[:, _U]
        v = uniforms[:, _V]
        df = self.m - 1
        chi_squared = 2 * gammaincinv(df / 2, u)
        sd = self.observed["sd"] * np.sqrt(df / chi_squared)
        mean = self.observed["mean"] - sd * ndtri(v) / np.sqrt(self.m)
        return np.column_stack([mean, sd])


MECHANISMS: dict[str, type[NamedMechanism]] = {
    "exponential": _Exponential,
    "uniform": _Uniform,
    "pareto": _Pareto,
    "normal": _Normal,
}
"""The distributions, by the names that the argument `mechanism` takes."""


def read_sample(name: str, sample: Any) -> NamedMechanism:
    """Read the argument `sample` for the distribution of this name. It holds the values, or m and their statistics."""
    distribution = MECHANISMS[name]
    statistics = distribution.statistics
    fewest_values = len(statistics)  # A sample needs a value for each statistic.
    if isinstance(sample, Mapping):
        if set(sample) != {"m", *statistics}:
            raise ValueError(
                f"The statistics of the {name} distribution are m, {', '.join(statistics)}; not {list(sample)}. "
                "Give just those, or the values themselves."
            )
        m = sample["m"]
        observed = {key: float(sample[key]) for key in statistics}
    else:
        values = np.asarray(sample, dtype=np.float64)
        if values.ndim != 1 or len(values) < fewest_values or not np.isfinite(values).all():
            raise ValueError(
                f"sample must be a sequence of at least {fewest_values} finite number(s). Drop any missing values."
            )
        if not distribution.can_give(values.min()):
            raise ValueError(
                f"The {name} distribution cannot give the value {values.min():g}. Choose another mechanism."
            )
        m = len(values)
        observed = {key: float(function(values)) for key, function in statistics.items()}

    m = whole_number("m", m, minimum=fewest_values)
    mechanism = distribution(m, observed)
    are_finite = np.isfinite(list(observed.values())).all()
    if not (are_finite and mechanism.has_spread()):
        raise ValueError(
            f"No {name} distribution has these statistics: they leave the values no spread. Check the sample."
        )
    return mechanism
