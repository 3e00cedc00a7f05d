"""The options of `gev` and `gpd` that ask for return levels.

A *return level* is exceeded once in a *period*, on average. A *place* is a value for each of the model's covariates,
at which the level is wanted.
"""

from dataclasses import dataclass
from itertools import product

import click
import numpy as np
import pandas as pd

from ..api.extremes import ExtremesFit
from ..api.fits import model_of, read_model
from ..core import warn
from ..models.extremes_capabilities import periods_count_rows
from .options import together

# Two numbers of rows in a year that differ by this factor differ by more than a leap day or a small gap.
_CLEAR_MISMATCH = 1.15
# These spellings of a logical covariate's value are accepted, in any letter case.
_LOGICALS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}

return_level_options = together(
    click.option(
        "--period",
        "periods",
        type=float,
        multiple=True,
        help="Add the return level for a period of this many rows. Repeatable.",
    ),
    click.option(
        "--rows-per-year",
        type=float,
        default=1.0,
        help="The number of complete rows in a year. Periods then count years.",
    ),
    click.option("--at", metavar="NAME=VALUE", multiple=True, help="A covariate's value for the return levels."),
)


@dataclass(frozen=True)
class ReturnLevels:
    """The values of `return_level_options`."""

    periods: tuple[float, ...]
    """The periods whose return levels are wanted."""
    rows_per_year: float
    """The number of rows in a period of 1."""
    at: tuple[str, ...]
    """The covariates' values at which the levels are wanted, as texts of the form NAME=VALUE."""

    @property
    def periods_count_rows(self) -> bool:
        """Whether a period of 1 is a single row."""
        return periods_count_rows(self.rows_per_year)

    def places(self, data: pd.DataFrame) -> pd.DataFrame | None:
        """Return a row for every mix of the values that `--at` gives for each name, or None if it gives none."""
        if not self.at:
            return None
        values_by_name: dict[str, list[object]] = {}
        for text in self.at:
            name, value = _parse_setting(text, data)
            values_by_name.setdefault(name, []).append(value)
        mixes = product(*values_by_name.values())
        distinct_mixes = list(dict.fromkeys(mixes))
        return pd.DataFrame(distinct_mixes, columns=list(values_by_name))

    def warn_unless_periods_are_years(self, model: ExtremesFit) -> None:
        """Warn if `--rows-per-year` is far from the usual size of the model's clusters, which are years."""
        sample = read_model(model).sample
        rows_in_each_year = sample.unit_sums(np.ones(model.n_obs))
        usual_rows = float(np.median(rows_in_each_year))
        ratio = self.rows_per_year / usual_rows
        is_about_a_year = 1 / _CLEAR_MISMATCH < ratio < _CLEAR_MISMATCH
        if not is_about_a_year:
            warn(
                f"A year has about {usual_rows:,.0f} complete rows, but a period of 1 is {self.rows_per_year:g} of "
                "them. For periods in years, give that figure as --rows-per-year."
            )

    def check_plot(self, model: ExtremesFit, places: pd.DataFrame | None) -> None:
        """Refuse a plot of return levels that could not be drawn, before any time goes into resamples."""
        if places is not None and len(places) > 1:
            raise click.UsageError("The plot of return levels is for one place, so give each --at once.")
        model_of(model).check_level_arguments(places, self.rows_per_year)


def _parse_setting(text: str, data: pd.DataFrame) -> tuple[str, object]:
    """Return the name and the value in NAME=VALUE, with the value in the type of that column."""
    if "=" not in text:
        raise click.UsageError(f"--at takes NAME=VALUE, not {text!r}.")
    name, value = text.split("=", maxsplit=1)
    name = name.strip()
    value = value.strip()
    if name not in data:
        raise ValueError(f"--at names {name!r}, which the model does not use. Name one of its covariates.")
    try:
        return name, _in_type_of(data[name], value)
    except ValueError:
        raise ValueError(f"{value!r} is no value of {name}. For several, repeat --at.") from None


def _in_type_of(column: pd.Series, text: str) -> object:
    """Return the text as a label, a logical, a date or a number, according to what the column holds."""
    kind = pd.api.types.infer_dtype(column)
    if kind in ("string", "categorical"):
        return text
    if kind == "boolean":
        if text.lower() not in _LOGICALS:
            raise ValueError(f"{text!r} is not a logical. Give true or false.")
        return _LOGICALS[text.lower()]
    if kind == "datetime64":
        return pd.Timestamp(text)
    return float(text)
