"""What the plots of a model of extremes show, for Python or R to draw.

The i-th of n values is placed at the probability i / (n + 1).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..families.gev import from_gumbel
from ..models.design import Predictors
from ..models.extremes_capabilities import DescribesExtremes
from .bands import band
from .intervals import shown_name
from .replicates import Replicates

_SHORTEST, _RECORDS, _N_PERIODS = 1.02, 10, 40  # A curve goes from about one value's period to so many records' length.


@dataclass(frozen=True)
class Picture:
    """Points and a band, which have the columns `x` and `y`; and `x`, `y`, `lower` and `upper`."""

    points: pd.DataFrame
    band: pd.DataFrame
    labels: dict[str, str]
    """For `x`, `y`, the `points` and the `band`."""


def _positions(n: int) -> Array:
    return np.arange(1, n + 1) / (n + 1)


def quantile_pairs(model: DescribesExtremes, level: float) -> Picture:
    """The probability of the i-th of n values has a beta distribution, which gives the envelope."""
    from scipy.special import betaincinv

    values, reduced = model.observed()
    rank, name = np.arange(1, len(values) + 1), model.design.response.name
    ends = (betaincinv(rank, rank[::-1], tail) for tail in ((1 - level) / 2, (1 + level) / 2))
    curves = model.reduced_quantiles(np.array([_positions(len(values)), *ends]))
    labels = {"x": f"{model.reduced_name} quantile", "y": f"standardised {name}"}
    if model.is_stationary:
        location, log_scale, shape = (each[0, 0] for each in model.distribution(model.estimate[None]))
        curves, reduced = from_gumbel(location, log_scale, shape, curves), values
        labels = {"x": "fitted quantile", "y": f"observed {name}"}
    envelope = pd.DataFrame({"x": curves[0], "y": curves[0], "lower": curves[1], "upper": curves[2]})
    labels |= {"points": model.observed_name, "band": f"{100 * level:g}% pointwise envelope"}
    return Picture(pd.DataFrame({"x": curves[0], "y": reduced}), envelope, labels)


def return_levels(
    replicates: Replicates, model: DescribesExtremes, place: pd.DataFrame, new: Predictors, periods: Any,
    rows_per_year: Any, level: float, method: str,
) -> Picture:  # fmt: skip
    """With covariates, each value is moved to the same quantile of the distribution at `new`."""
    if len(new.offset) != 1:
        raise ValueError("at must be one row for this plot, since the observed points are moved there.")
    values, reduced = model.observed()
    rate, rows_in_a_period = model.rates(new).item(), model.rows_per_year(rows_per_year)
    frequency = rate * rows_in_a_period
    if periods is None:
        periods = np.geomspace(_SHORTEST, _RECORDS * len(values), _N_PERIODS) / frequency
    curve = model.levels(periods, pd.DataFrame(index=[0]), new, rows_per_year)
    table = band(replicates, curve, level, method, simultaneous=False).sort_values("period")
    if not model.is_stationary:
        location, log_scale, shape = (each[0] for each in model.distribution(model.estimate[None], new))
        values = from_gumbel(location, log_scale, shape, reduced)
    where = ", ".join(f"{name} = {value.iloc[0]}" for name, value in place.items())
    unit = " (rows)" if rate < 1 else ""
    if rows_in_a_period != 1:
        unit = " (years)"
    labels = {
        "x": f"return period{unit}",
        "y": f"return level of {model.design.response.name}",
        "points": f"observed {model.observed_name}" + f", adjusted to {where}" * (not model.is_stationary),
        "band": f"{100 * level:g}% pointwise {shown_name(method)} band",
    }
    points = pd.DataFrame({"x": 1 / (frequency * _positions(len(values))[::-1]), "y": values})
    return Picture(points, table.rename(columns={"period": "x", "estimate": "y"}), labels)
