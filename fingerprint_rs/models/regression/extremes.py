"""What models of extremes share, and what a GEV regression has beyond any other.

A model of extremes describes either the *maxima* of blocks such as years, or the *peaks* over a threshold. Either
distribution is location + scale * (exp(shape * r) - 1) / shape, where the *reduced variate* r is standard Gumbel for
maxima and standard exponential for peaks. Return levels, residuals and plots all go by way of it. The *return level* of
a period is the value that is exceeded once in that time, on average.
"""

import numbers
from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core import Array, Mask, warn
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
"""The shape below which the maximum-likelihood estimate is not asymptotically normal (Smith 1985)."""
# Values are heavily tied if more than this share of all pairs are equal, as after rounding to 0.4 to 0.8 of the scale.
_TIED_SHARE = 0.2
_LARGEST_SHAPE = 10.0  # A user may hold the shape at no more than this.


class ShapeArgument(NamedTuple):
    """What the argument `shape=` asks for."""

    formula: str
    held: float | None
    """The value at which the shape is held, or None if it is estimated."""


class Distribution(NamedTuple):
    """The parameters of a distribution of extremes, in arrays of equal dimensions."""

    location: Array
    log_scale: Array
    shape: Array


class Places(NamedTuple):
    """The values of the covariates at which return levels are wanted, with a row for each place."""

    covariates: pd.DataFrame
    predictors: Predictors


def read_shape(shape: Any) -> ShapeArgument:
    """Read the argument `shape=`, which is a formula or a number to hold the shape at."""
    if isinstance(shape, str):
        without_spaces = "".join(shape.split())
        if without_spaces == "~0":  # A formula with no terms, which makes the shape 0.
            return ShapeArgument("~1", held=0.0)
        return ShapeArgument(shape, held=None)
    if isinstance(shape, bool) or not isinstance(shape, numbers.Real):
        raise TypeError(f"shape must be a formula such as '~1', or a number to hold it at, not {shape!r}.")
    if not LEAST_SHAPE < float(shape) <= _LARGEST_SHAPE:
        raise ValueError(f"A fixed shape must be above {LEAST_SHAPE} and at most {_LARGEST_SHAPE:g}, not {shape}.")
    return ShapeArgument("~1", held=float(shape))


def label_with_shape(label: str, held_shape: float | None) -> str:
    """Add to a model's label the value at which its shape is held, if it is."""
    if held_shape is None:
        return label
    return f"{label}, shape fixed at {held_shape:g}"


def are_heavily_tied(values: Array) -> bool:
    """Tell whether so many pairs of the values are equal that they must have been rounded coarsely."""
    _, counts = np.unique(values, return_counts=True)
    n_tied_pairs = counts @ (counts - 1)  # Each pair counts in both orders, here and below.
    return bool(n_tied_pairs > _TIED_SHARE * len(values) * (len(values) - 1))


def warn_of_irregularity(values: Array, shapes: Array) -> None:
    """Warn if the values are heavily tied, or if any fitted shape is too low for the usual theory to hold."""
    if are_heavily_tied(values):
        warn(
            f"The {len(values):,} values that are fitted are heavily tied, with {len(np.unique(values))} distinct. The "
            "likelihood takes them as exact, so such rounding biases the fit, and the shape most."
        )
    least = shapes.min()
    if least < IRREGULAR_SHAPE:
        warn(
            f"The shape is {least:.3f}. Below -0.5 maximum likelihood is irregular, so standard errors and "
            "intervals are unreliable. The shape is kept above -1, where the likelihood becomes unbounded."
        )


class ExtremesModel(Model):
    """A model of maxima or of peaks. The defaults are for maxima, of which every row is one."""

    design: Design
    family: Family
    observed_name: str
    """What plots call the values that are fitted."""
    reduced_name: str
    """What plots call the distribution of the reduced variate."""
    many_units = 1000  # With fewer, resamples tell too little of the tails, and a case interval leans on the model's.

    @abstractmethod
    def distribution(self, params: Array, new: Predictors | None = None) -> Distribution:
        """Return the distribution, in arrays of rows of parameters x rows of the `new` data, or else of our own."""

    @abstractmethod
    def reduced_levels(self, params: Array, new: Predictors, periods: Array) -> Array:
        """Return the reduced variates of the return levels, for periods that are counted in rows.

        They broadcast to rows of parameters x new rows x periods.
        """

    @abstractmethod
    def reduced_quantiles(self, probabilities: Array) -> Array:
        """Return quantiles of the reduced variate."""

    def rates(self, new: Predictors) -> Array:
        """Return the fitted chance that each new row is a maximum or a peak, or one chance for all."""
        return np.ones(1)

    def rows_per_year(self, argument: Any) -> float:
        """Read the argument `rows_per_year=`, and return how many rows there are in a period of 1."""
        return read_positive("rows_per_year", argument)

    @property
    def fitted_rows(self) -> Mask | slice:
        """An index of the rows that are maxima or peaks. In a model of maxima, it selects them all."""
        return slice(None)

    @property
    def is_of_rate(self) -> Mask:
        """A mask of the parameters that tell how often peaks come. A model of maxima has none."""
        return np.zeros(len(self.params), dtype=bool)

    def fitted_distribution(self) -> Distribution:
        """Return the location, the log scale and the shape at the estimate, for each of the maxima or the peaks."""
        every_row = self.distribution(self.estimate[None])
        return Distribution(
            location=every_row.location.squeeze(axis=0)[self.fitted_rows],
            log_scale=every_row.log_scale.squeeze(axis=0)[self.fitted_rows],
            shape=every_row.shape.squeeze(axis=0)[self.fitted_rows],
        )

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors. With the shape on its bound, all but those of the rate of peaks are NaN.

        The curvature there is that of the bound's penalty, and tells nothing.
        """
        is_inside = (self.problem.margins(self.estimate[None]) > 0).all()
        if is_inside:
            return super().std_errors
        return super().std_errors.where(self.is_of_rate)

    @property
    def is_stationary(self) -> bool:
        """Whether every row has the same distribution, since neither the offset nor any design varies."""
        predictors = self.design.predictors
        inputs = [predictors.offset] + [x for x, _ in predictors.matrices]
        return not any(np.ptp(columns, axis=0).any() for columns in inputs)

    def places(self, at: Any) -> Places:
        """Read the argument `at=`, and return the covariates' values there, with their predictors."""
        names = list(self.covariates)
        if at is None and names:
            raise ValueError(f"The distribution depends on {names[0]}. Say where, as in at={{{names[0]!r}: ...}}.")
        one_row_without_covariates = pd.DataFrame(index=[0])
        table = one_row_without_covariates if at is None else read_points(at)
        predictors = self.design.at(table)
        return Places(table[names], predictors)

    def check_level_arguments(self, at: Any, rows_per_year: Any) -> None:
        """Refuse an `at=` or a `rows_per_year=` that does not suit this model. Each is checked by reading it."""
        self.rows_per_year(rows_per_year)
        self.places(at)

    def observed(self) -> Observed:
        """Return the maxima or the peaks with their fitted reduced variates, in the order of those."""
        location, log_scale, shape = self.fitted_distribution()
        values = self.design.response.values[self.fitted_rows]
        reduced = gumbel_residuals(location, log_scale, shape, y=values)
        order = np.argsort(reduced)
        return Observed(values[order], reduced[order])

    def levels(self, periods: Any, table: pd.DataFrame, new: Predictors, rows_per_year: Any = 1) -> Curve:
        """Return the return levels as a function of the parameters, for each period at each row of covariates.

        `table` and `new` are those covariates and their predictors, as `places` gives them.
        """
        rows_per_period = self.rows_per_year(rows_per_year)
        least_frequency = float(self.rates(new).min()) * rows_per_period
        periods = read_periods(periods, least_frequency)
        points = table.merge(pd.DataFrame({"period": periods}), how="cross", suffixes=("_covariate", ""))
        points.index = pd.Index(_level_names(table, periods))
        return Curve(points, partial(self._levels, new, periods * rows_per_period), self.params, self.fixed)

    def _levels(self, new: Predictors, periods: Array, params: Array) -> Array:
        """Take rows of parameters to rows of levels, with the periods running fastest."""
        location, log_scale, shape = self.distribution(params, new)
        reduced = self.reduced_levels(params, new, periods)
        levels = from_gumbel(location[:, :, None], log_scale[:, :, None], shape[:, :, None], reduced)
        return self.with_unknown_levels(levels, reduced).reshape(len(params), -1)

    def with_unknown_levels(self, levels: Array, reduced: Array) -> Array:
        """Return the `levels`. A subclass may fill in some that are NaN, from their `reduced` variates."""
        return levels

    def holds(self, small: "ExtremesModel") -> bool:
        """Tell whether a smaller model's shape is one that ours can have."""
        return self.family.held is None or self.family.held == small.family.held


def _level_names(table: pd.DataFrame, periods: Array) -> list[str]:
    """Name each period's level at each row of covariates. With several rows, a name is like `return_level_10|x=1`."""
    names = [f"return_level_{period:.12g}" for period in periods]
    if len(table) <= 1:
        return names
    with_places = []
    for row in table.to_dict("records"):
        place = ",".join(f"{covariate}={value}" for covariate, value in row.items())
        with_places += [f"{name}|{place}" for name in names]
    return with_places


def read_periods(periods: Any, frequency: float = 1.0) -> Array:
    """Read the argument `periods`. `frequency` is how many maxima or peaks there are in a period of 1."""
    periods = np.atleast_1d(np.asarray(periods, dtype=np.float64))
    is_usable = np.isfinite(periods) & (periods * frequency > 1)
    if periods.ndim == 1 and len(periods) > 0 and is_usable.all():
        return periods
    rule = f"periods must be one or more finite numbers above {1 / frequency:.4g}"
    if frequency != 1:
        rule += ", the mean time between the values that are fitted. They count rows, unless rows_per_year is given"
    raise ValueError(f"{rule}.")


def gumbel_levels(periods: Array) -> Array:
    """Return the value that a standard Gumbel variate exceeds with a chance of 1 / period, for each period."""
    return np.asarray(-np.log(-np.log1p(-1 / periods)))


class GEVModel(RegressionModel, ExtremesModel):
    """A regression of maxima, with the generalised extreme value distribution. A `shape` that is given is held."""

    observed_name = "maxima"
    reduced_name = "standard Gumbel"

    def __init__(self, label: str, design: Design, shape: float | None = None) -> None:
        refuse_missing_codes(design.response.values, design.response.name)
        family = GEV()
        family.held = shape
        title = "Gumbel model" if shape == 0 else "GEV model"
        super().__init__(family, label_with_shape(label, shape), design, title)
        self.fixed = {"fixed shape": shape}
        warn_of_irregularity(design.response.values, self.fitted_distribution().shape)

    def distribution(self, params: Array, new: Predictors | None = None) -> Distribution:
        location, log_scale, shape = self.predictors(params, new)
        return Distribution(location, log_scale, shape)

    def reduced_levels(self, params: Array, new: Predictors, periods: Array) -> Array:
        return gumbel_levels(periods)

    def reduced_quantiles(self, probabilities: Array) -> Array:
        return np.asarray(-np.log(-np.log(probabilities)))

    def decomposition(self) -> Decomposition:
        """Write the maxima as a transform of their reduced variates, which are the residuals that can be resampled."""
        location, log_scale, shape = self.fitted_distribution()
        return Decomposition(
            mean=np.zeros(self.n_obs),
            spread=np.ones(self.n_obs),
            residuals=gumbel_residuals(location, log_scale, shape, y=self.design.response.values),
            effects=[],
            modes=[],
            transform=partial(from_gumbel, location, log_scale, shape),
        )
