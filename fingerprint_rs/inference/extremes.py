"""What the plots of a model of extremes show, for Python or R to draw.

The values that were fitted are maxima, or peaks over a threshold. A value's *reduced variate* is the same value on the
standard Gumbel scale, or a peak's on the standard exponential one. A model is *stationary* if it has no covariates. The
i-th least of n values is placed at the probability i / (n + 1), which is its *plotting position*. The *return
level* of a period is the value that is exceeded once in that period, on average.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..families.gev import from_gumbel
from ..models.design import Predictors
from ..models.extremes_capabilities import DescribesExtremes, periods_count_rows
from .bands import band
from .intervals import shown_name
from .replicates import Replicates

# These give the periods of a curve of return levels, if the user gives none.
_SHORTEST_PERIOD = 1.02
"""The curve's shortest period, as a multiple of the mean time between two values."""
_LONGEST_PERIOD = 10
"""The curve's longest period, as a multiple of the record's length."""
_N_PERIODS = 40
"""The number of periods, which is enough for the curve to look smooth."""


@dataclass(frozen=True)
class Picture:
    """Observed points, beside a fitted curve with its band."""

    points: pd.DataFrame
    """The observed points, with the columns `x` and `y`."""
    band: pd.DataFrame
    """The fitted curve and its band, with the columns `x`, `y`, `lower` and `upper`."""
    labels: dict[str, str]
    """The text for the axes `x` and `y`, for the `points` and for the `band`."""


def _plotting_positions(n: int) -> Array:
    return np.arange(1, n + 1) / (n + 1)


def quantile_pairs(model: DescribesExtremes, level: float) -> Picture:
    """Make the plot of the observed values against the fitted quantiles, with a pointwise envelope at this level.

    The probability of the i-th least of n values has the distribution beta(i, n + 1 - i), which gives the envelope.
    With covariates each value has a distribution of its own, so both axes are reduced variates.
    """
    from scipy.special import betaincinv

    observed = model.observed()
    n = len(observed.values)
    ranks = np.arange(1, n + 1)
    lower_probabilities = betaincinv(ranks, n + 1 - ranks, (1 - level) / 2)
    upper_probabilities = betaincinv(ranks, n + 1 - ranks, (1 + level) / 2)
    probabilities = np.array([_plotting_positions(n), lower_probabilities, upper_probabilities])
    curves = model.reduced_quantiles(probabilities)

    name = model.design.response.name
    if model.is_stationary:
        only_fit = 0
        any_row = 0  # Every row has the same distribution.
        distribution = model.distribution(model.estimate[None])
        location, log_scale, shape = (parameter[only_fit, any_row] for parameter in distribution)
        curves = from_gumbel(location, log_scale, shape, curves)
        heights = observed.values
        labels = {"x": "fitted quantile", "y": f"observed {name}"}
    else:
        heights = observed.reduced
        labels = {"x": f"{model.reduced_name} quantile", "y": f"standardised {name}"}
    labels["points"] = model.observed_name
    labels["band"] = f"{100 * level:g}% pointwise envelope"

    fitted, lower, upper = curves
    points = pd.DataFrame({"x": fitted, "y": heights})
    envelope = pd.DataFrame({"x": fitted, "y": fitted, "lower": lower, "upper": upper})
    return Picture(points, envelope, labels)


def return_levels(
    replicates: Replicates,
    model: DescribesExtremes,
    covariates: pd.DataFrame,
    new: Predictors,
    *,
    periods: Any,
    rows_per_year: Any,
    level: float,
    method: str,
) -> Picture:
    """Make the plot of return levels against their periods, with a pointwise band by this interval `method`.

    `covariates` is one row of their values, and `new` is its predictors. With covariates, each observed value is moved
    to the same quantile of the distribution there. `periods` and `rows_per_year` are the user's arguments.
    """
    if len(new.offset) != 1:
        raise ValueError("at must be one row for this plot, since the observed points are moved there. Choose one row.")
    observed = model.observed()
    n = len(observed.values)
    values_per_row = model.rates(new).item()
    rows_per_period = model.rows_per_year(rows_per_year)
    values_per_period = values_per_row * rows_per_period
    if periods is None:
        periods = np.geomspace(_SHORTEST_PERIOD, _LONGEST_PERIOD * n, _N_PERIODS) / values_per_period

    no_covariates = pd.DataFrame(index=[0])  # The band's table is to have no columns for covariates.
    curve = model.levels(periods, no_covariates, new, rows_per_year)
    table = band(replicates, curve, level, method, simultaneous=False).sort_values("period")

    heights = observed.values
    points_label = f"observed {model.observed_name}"
    if not model.is_stationary:
        distribution = model.distribution(model.estimate[None], new)  # Each parameter is for one fit and one row.
        location, log_scale, shape = (parameter.ravel() for parameter in distribution)
        heights = from_gumbel(location, log_scale, shape, observed.reduced)
        settings = ", ".join(f"{name} = {column.iloc[0]}" for name, column in covariates.items())
        points_label += f", adjusted to {settings}"
    exceedance_probabilities = _plotting_positions(n)[::-1]
    observed_periods = 1 / (values_per_period * exceedance_probabilities)
    points = pd.DataFrame({"x": observed_periods, "y": heights})

    labels = {
        "x": _period_label(values_per_row, rows_per_period),
        "y": f"return level of {model.design.response.name}",
        "points": points_label,
        "band": f"{100 * level:g}% pointwise {shown_name(method)} band",
    }
    return Picture(points, table.rename(columns={"period": "x", "estimate": "y"}), labels)


def _period_label(values_per_row: float, rows_per_period: float) -> str:
    """Name the axis of the periods. It needs a unit unless each row is one value and one period, as with maxima."""
    if not periods_count_rows(rows_per_period):
        return "return period (years)"
    if values_per_row < 1:
        return "return period (rows)"
    return "return period"
