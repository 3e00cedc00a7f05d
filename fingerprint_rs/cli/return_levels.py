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
from .options import together

# Two numbers of rows in a year that differ by this factor differ by more than a leap day or a small gap.
_CLEAR_MISMATCH = 1.15
_LOGICALS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}

return_level_options = together(
    click.option("--period", "periods", type=float, multiple=True, help="Add the level for so many rows. Repeatable."),
    click.option("--rows-per-year", type=float, default=1.0, help="Complete ones. Periods then count years."),
    click.option("--at", metavar="NAME=VALUE", multiple=True, help="A covariate's value for the return levels."),
)


@dataclass(frozen=True)
class ReturnLevels:
    """The values of `return_level_options`."""

    periods: tuple[float, ...]
    rows_per_year: float
    at: tuple[str, ...]
    """Texts of the form NAME=VALUE."""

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
        usual = float(np.median(rows_in_each_year))
        ratio = self.rows_per_year / usual
        is_about_a_year = 1 / _CLEAR_MISMATCH < ratio < _CLEAR_MISMATCH
        if not is_about_a_year:
            warn(
                f"A year has about {usual:,.0f} complete rows, but a period of 1 is {self.rows_per_year:g} of them. "
                "For periods in years, give that figure as --rows-per-year."
            )

    def check_plot(self, model: ExtremesFit, places: pd.DataFrame | None) -> None:
        """Refuse a plot of return levels that could not be drawn, before any time goes into resamples."""
        if places is not None and len(places) > 1:
            raise click.UsageError("The plot of return levels is for one place, so give each --at once.")
        # These two are called only for the errors that they raise.
        model_of(model).rows_per_year(self.rows_per_year)
        model_of(model).places(places)


def _parse_setting(text: str, data: pd.DataFrame) -> tuple[str, object]:
    """Return the name and the value in NAME=VALUE, with the value in the type of that column."""
    if "=" not in text:
        raise click.UsageError(f"--at takes NAME=VALUE, not {text!r}.")
    name, value = text.split("=", maxsplit=1)
    name = name.strip()
    value = value.strip()
    if name not in data:
        raise ValueError(f"--at names {name!r}, which the model does not use.")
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
            raise ValueError(f"{text!r} is not a logical.")
        return _LOGICALS[text.lower()]
    if kind == "datetime64":
        return pd.Timestamp(text)
    return float(text)
