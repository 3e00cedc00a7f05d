"""How many rows make a year. A table of peaks alone does not tell, since it lacks the calm rows between them."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..timeline import Timeline

# Shares of the rows that exceed the threshold.
_NEARLY_ALL = 0.9  # A threshold at a table's least values leaves a few rows that do not.
_MOST = 0.5
_MANY_DROPPED = 0.1  # As a share of all the rows.
_MONTHLY = 12  # No regular series has fewer rows in a year, so a smaller number must be that of the peaks.
_DAILY = 365  # With fewer rows in a year, a table that lacks most rows of another may be one season of it.
_FAR_MORE = 2.0  # Times the rows that the dates show in any year.


def read_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Record:
    timeline: Timeline
    years: float | None
    """Its length, if the user gave that."""
    exceeding: float
    """The share of the complete rows that exceed the threshold."""

    @property
    def has_peaks_alone(self) -> bool:
        many_dropped = 1 - self.timeline.rows.mean() > _MANY_DROPPED
        return self.exceeding > (_MOST if many_dropped else _NEARLY_ALL)

    def rows_per_year(self, given: float) -> float:
        """From the argument `rows_per_year=`, which is 1 by default. It is refused if the table belies it."""
        if self.years is not None:
            if given != 1:
                raise ValueError("With record_years the periods count years already, so leave out rows_per_year.")
            return int(self.timeline.rows.sum()) / self.years
        if doubt := self._doubt(given):
            raise ValueError(
                f"{doubt}, as when a table has only the peaks. A return level needs to know how often they come. Fit "
                "the whole series, or give the years that these rows stand for as record_years."
            )
        return given

    def _doubt(self, rows_per_year: float) -> str:
        """Why the rows may not be the whole series, if they may not."""
        exceeding = f"{self.exceeding:.0%} of the complete rows exceed the threshold"
        if rows_per_year == 1 and self.has_peaks_alone:
            return exceeding
        if rows_per_year < _MONTHLY:
            return ""
        if self.exceeding > _MOST:
            return exceeding
        most = self.timeline.most_rows_in_a_year()
        if most is not None and rows_per_year > _FAR_MORE * most:
            return f"rows_per_year is {rows_per_year:g}, but no year has more than {most:,} rows"
        kept = self.timeline.share_of_rows_kept()
        if most is None and rows_per_year >= _DAILY and kept < 1 / _FAR_MORE:
            return f"The rows' numbers show that they are {kept:.0%} of a longer table"
        if most is None and len(self.timeline.rows) < int(rows_per_year):
            return f"At {rows_per_year:g} rows a year, the {len(self.timeline.rows):,} rows are less than one year"
        return ""
