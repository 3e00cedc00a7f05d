"""What models of extremes share, and what a GEV regression has beyond any other.

Either distribution is location + scale * (exp(shape * r) - 1) / shape, where the *reduced variate* r is standard Gumbel
for maxima and standard exponential for peaks. Return levels, residuals and plots all go by way of it.
"""

import numbers
from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, warn
from ...families.base import Family
from ...families.gev import GEV, LEAST_SHAPE, from_gumbel, gumbel_residuals
from ..base import Model
from ..curves import Curve, read_points
from ..design import Design, Predictors
from ..extremes_capabilities import Observed
from ..series import refuse_missing_codes
from ..simulation import Decomposition
from .model import RegressionModel
from .record import read_positive

IRREGULAR_SHAPE = -0.5
"""Below this, the maximum-likelihood estimate is not asymptotically normal (Smith 1985)."""
_TIED = 0.2  # The chance that two values are equal. Rounding to steps of 0.4 to 0.8 of the scale gives that.
_LARGEST_SHAPE = 10.0


def read_shape(shape: Any) -> tuple[str, float | None]:
    """From the argument `shape=` to a formula, and the value at which the shape is held, if it is."""
    if isinstance(shape, str):
        return ("~1", 0.0) if "".join(shape.split()) == "~0" else (shape, None)
    if isinstance(shape, bool) or not isinstance(shape, numbers.Real):
        raise TypeError(f"shape must be a formula such as '~1', or a number to hold it at, not {shape!r}.")
    if not LEAST_SHAPE < float(shape) <= _LARGEST_SHAPE:
        raise ValueError(f"A fixed shape must be above {LEAST_SHAPE} and at most {_LARGEST_SHAPE:g}, not {shape}.")
    return "~1", float(shape)


def held_at(family: Family, shape: float | None, label: str) -> tuple[Family, str]:
    family.held = shape
    return family, label if shape is None else f"{label}, shape fixed at {shape:g}"


def are_heavily_tied(values: Array) -> bool:
    counts = np.unique(values, return_counts=True)[1]
    return bool(counts @ (counts - 1) > _TIED * len(values) * (len(values) - 1))


def warn_of_irregularity(values: Array, shapes: Array) -> None:
    if are_heavily_tied(values):
        warn(
            f"The {len(values):,} values that are fitted are heavily tied, with {len(np.unique(values))} distinct. The "
            "likelihood takes them as exact, so such rounding biases the fit, and the shape most."
        )
    if (least := shapes.min()) < IRREGULAR_SHAPE:
        warn(
            f"The shape is {least:.3f}. Below -0.5 maximum likelihood is irregular, so standard errors and "
            "intervals are unreliable. The shape is kept above -1, where the likelihood becomes unbounded."
        )


class ExtremesModel(Model):
    design: Design
    family: Family
    observed_name: str
    reduced_name: str
    many_units = 1000

    @abstractmethod
    def distribution(self, params: Array, new: Predictors | None = None) -> list[Array]:
        """The location, the log scale and the shape, each as rows of parameters x rows of the data."""

    @abstractmethod
    def reduced_levels(self, params: Array, new: Predictors, periods: Array) -> Array:
        """The reduced variates of the return levels. They broadcast to rows of parameters x new rows x periods."""

    @abstractmethod
    def reduced_quantiles(self, probabilities: Array) -> Array: ...

    def rates(self, new: Predictors) -> Array:
        """The fitted chance that each new row is a maximum or a peak."""
        return np.ones(1)

    def rows_per_year(self, given: Any) -> float:
        """The rows in a period of 1, from the argument `rows_per_year=`."""
        return read_positive("rows_per_year", given)

    @property
    def fitted_rows(self) -> Any:
        return slice(None)

    @property
    def std_errors(self) -> pd.Series:
        """On the shape's bound the curvature is that of its penalty, and tells nothing."""
        inside = (self.problem.margins(self.estimate[None]) > 0).all()
        return super().std_errors.where(inside | self.params.index.str.match("rate$|logit_rate_"))

    @property
    def is_stationary(self) -> bool:
        given = self.design.predictors
        return not any(np.ptp(each, axis=0).any() for each in (given.offset, *(x for x, _ in given.matrices)))

    def places(self, at: Any) -> tuple[pd.DataFrame, Predictors]:
        """From the argument `at=` to the covariates' values, and their predictors."""
        names = list(self.covariates)
        if at is None and names:
            raise ValueError(f"The distribution depends on {names[0]}. Say where, as in at={{{names[0]!r}: ...}}.")
        table = pd.DataFrame(index=[0]) if at is None else read_points(at)
        new = self.design.at(table)
        return table[names], new

    def observed(self) -> Observed:
        fitted = (each[0, self.fitted_rows] for each in self.distribution(self.estimate[None]))
        values = self.design.response.values[self.fitted_rows]
        reduced = gumbel_residuals(*fitted, y=values)  # type: ignore[misc]
        return Observed(*(each[np.argsort(reduced)] for each in (values, reduced)))

    def levels(self, periods: Any, table: pd.DataFrame, new: Predictors, rows_per_year: Any = 1) -> Curve:
        unit = self.rows_per_year(rows_per_year)
        periods = read_periods(periods, float(self.rates(new).min()) * unit)
        points = table.merge(pd.DataFrame({"period": periods}), how="cross", suffixes=("_covariate", ""))
        places = [",".join(f"{name}={value}" for name, value in row.items()) for row in table.to_dict("records")]
        suffixes = [f"|{place}" for place in places] if len(table) > 1 else [""]
        points.index = pd.Index([f"return_level_{period:.12g}{suffix}" for suffix in suffixes for period in periods])
        return Curve(points, partial(self._levels, new, periods * unit), self.params, self.fixed)

    def _levels(self, new: Predictors, periods: Array, params: Array) -> Array:
        """Rows of parameters to rows of levels, with the periods running fastest."""
        location, log_scale, shape = (each[:, :, None] for each in self.distribution(params, new))
        reduced = self.reduced_levels(params, new, periods)
        levels = from_gumbel(location, log_scale, shape, reduced)
        return self.with_unknown_levels(levels, reduced).reshape(len(params), -1)

    def with_unknown_levels(self, levels: Array, reduced: Array) -> Array:
        """The `levels`, with whatever is still known of those that are NaN."""
        return levels

    def holds(self, small: "ExtremesModel") -> bool:
        """Whether a smaller model's shape is one that ours can have."""
        return self.family.held in (None, small.family.held)


def read_periods(periods: Any, frequency: float = 1.0) -> Array:
    """`frequency` is how many maxima or peaks a period of 1 has."""
    periods = np.atleast_1d(np.asarray(periods, dtype=np.float64))
    if periods.ndim != 1 or not len(periods) or not (np.isfinite(periods) & (periods * frequency > 1)).all():
        reason = ", the mean time between the values that are fitted. They count rows, unless rows_per_year is given"
        raise ValueError(
            f"periods must be one or more finite numbers above {1 / frequency:.4g}{reason * (frequency != 1)}."
        )
    return periods


def gumbel_levels(periods: Array) -> Array:
    return np.asarray(-np.log(-np.log1p(-1 / periods)))


class GEVModel(RegressionModel, ExtremesModel):
    observed_name, reduced_name = "maxima", "standard Gumbel"

    def __init__(self, label: str, design: Design, shape: float | None = None) -> None:
        refuse_missing_codes(design.response.values, design.response.name)
        super().__init__(*held_at(GEV(), shape, label), design, "Gumbel model" if shape == 0 else "GEV model")
        self.fixed = {"fixed shape": shape}
        warn_of_irregularity(design.response.values, self.distribution(self.estimate[None])[2])

    def distribution(self, params: Array, new: Predictors | None = None) -> list[Array]:
        return self.predictors(params, new)

    def reduced_levels(self, params: Array, new: Predictors, periods: Array) -> Array:
        return gumbel_levels(periods)

    def reduced_quantiles(self, probabilities: Array) -> Array:
        return np.asarray(-np.log(-np.log(probabilities)))

    def decomposition(self) -> Decomposition:
        fitted, zeros = [each[0] for each in self.predictors(self.estimate[None])], np.zeros(self.n_obs)
        residuals = gumbel_residuals(*fitted, y=self.design.response.values)  # type: ignore[misc]
        return Decomposition(zeros, zeros + 1, residuals, [], [], partial(from_gumbel, *fitted))
