"""The options that describe a series of extremes: which rows are resampled together, and how peaks are declustered.

To *decluster* is to keep only the largest value, or *peak*, of each run of values over a threshold.
"""

from dataclasses import dataclass

import click
import pandas as pd

from ..models.series import read_times
from .options import together

unit_options = together(
    click.option("--clusters", metavar="COLUMN", help="Resample whole clusters, such as years."),
    click.option("--years", metavar="COLUMN", help="Resample the whole calendar years of these dates."),
)
declustering_options = together(
    click.option("--run-length", type=click.IntRange(1), help="Decluster: this many steps in time end a run."),
    click.option(
        "--time", metavar="COLUMN", help="The column of times, whose gaps no run crosses.  [default: the file's dates]"
    ),
)


@dataclass(frozen=True)
class Units:
    """The values of `unit_options`. If neither option is given, single rows are resampled."""

    clusters: str | None
    """A column of labels, whose clusters are resampled."""
    years: str | None
    """A column of dates, whose calendar years are resampled."""

    def __post_init__(self) -> None:
        if self.clusters and self.years:
            raise click.UsageError("Give --clusters or --years, not both.")

    def as_clusters(self, data: pd.DataFrame) -> pd.Series | str | None:
        """Return the library's argument `clusters`: each row's year, a column's name, or None."""
        if self.years:
            return read_times(data[self.years], self.years).dt.year
        return self.clusters


@dataclass(frozen=True)
class Declustering:
    """The values of `declustering_options`. By default there is no declustering."""

    run_length: int | None = None
    """The number of steps in time below the threshold that end a run of exceedances."""
    time: str | None = None
    """The column of times, which shows the gaps in the series."""

    def needs_any_dates(self, units: Units) -> bool:
        """Tell whether the gaps must be found from whichever dates the file has, since no option names a column."""
        if self.time or units.years:
            return False
        return self.run_length is not None
