"""How many rows of a series make a year, which return levels need to know.

The *peaks* are the rows whose values are over a threshold. A table of peaks alone does not tell how often they come,
since it lacks the calm rows between them. Such a table is refused unless the user gives the years that it stands for.

A row is *complete* if no value that the model needs is missing.
"""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..timeline import Timeline

# Nearly all rows exceed the threshold if more than this share do. One at a table's least values leaves a few below.
_NEARLY_ALL = 0.9
_MOST = 0.5  # Most rows exceed the threshold if more than this share do.
_MANY_DROPPED = 0.1  # Many rows were dropped if more than this share of them were incomplete.
_MONTHLY = 12  # No regular series has fewer rows in a year, so a smaller number must be that of the peaks.
_DAILY = 365  # With fewer rows in a year, a table that lacks most rows of another may be one season of it.
_FAR_MORE = 2.0  # Rows are taken to be missing if there should be this many times as many as the table has.


def read_positive(name: str, value: Any) -> float:
    """Read the argument with this name, which must be a finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Record:
    """What is known of the stretch of time that a table covers."""

    timeline: Timeline
    """The table's dates or row numbers. Its `rows` is a mask of those that are complete."""
    years: float | None
    """The length of the record in years, or None if the user did not give it."""
    share_exceeding: float
    """The share of the complete rows that exceed the threshold."""

    @property
    def has_peaks_alone(self) -> bool:
        """Whether nearly all the complete rows exceed the threshold, or most do and many others were incomplete."""
        share_dropped = 1 - self.timeline.rows.mean()
        if share_dropped > _MANY_DROPPED:
            return self.share_exceeding > _MOST
        return self.share_exceeding > _NEARLY_ALL

    def rows_per_year(self, claimed: float | None) -> float:
        """Return the rows in a period of 1. `claimed` is the user's number of rows in a year, or None if there is none.

        The record's length tells it, if that is known. Otherwise the claim is accepted, unless the table belies it.
        With neither, periods count rows.
        """
        if self.years is not None:
            if claimed is not None:
                raise ValueError("With record_years the periods count years already, so leave out rows_per_year.")
            return int(self.timeline.rows.sum()) / self.years
        sign = self._sign_of_missing_rows(claimed)
        if sign is not None:
            raise ValueError(
                f"{sign}, as when a table has only the peaks. A return level needs to know how often they come. Fit "
                "the whole series, or give the years that these rows stand for as record_years."
            )
        return 1.0 if claimed is None else claimed

    def _sign_of_missing_rows(self, rows_per_year: float | None) -> str | None:
        """Say why the rows may not be a whole series, or return None if they may well be.

        `rows_per_year` is the number that the user claims, or None if there is no claim.
        """
        too_many_exceed = f"{self.share_exceeding:.0%} of the complete rows exceed the threshold"
        if rows_per_year is None:
            return too_many_exceed if self.has_peaks_alone else None
        if rows_per_year < _MONTHLY:
            return None
        if self.share_exceeding > _MOST:
            return too_many_exceed

        most_in_a_year = self.timeline.most_rows_in_a_year()
        if most_in_a_year is not None:  # The rows have dates, which settle it.
            if rows_per_year > _FAR_MORE * most_in_a_year:
                return f"rows_per_year is {rows_per_year:g}, but no year has more than {most_in_a_year:,} rows"
            return None

        share_kept = self.timeline.share_of_rows_kept()
        if rows_per_year >= _DAILY and share_kept < 1 / _FAR_MORE:
            return f"The rows' numbers show that they are {share_kept:.0%} of a longer table"
        n_rows = len(self.timeline.rows)
        if n_rows < int(rows_per_year):
            return f"At {rows_per_year:g} rows a year, the {n_rows:,} rows are less than one year"
        return None
