"""A bootstrap's intervals, p-values and table, for a result in Python or in R.

Some replicates are predicted, and each new interval may refit a few more of them. That can move the intervals that were
found before. So a report keeps each with the count of refits at which it was found, and finds it again when it is
*stale*. A *request* is the checked arguments of `confint`. The count of refits is the replicates' `n_exact`.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, choice, proportion, warn, whole_number
from ..engine.columns import means, standard_deviations
from ..engine.outcomes import Failed, Status, Warned
from . import wording
from .endpoints import Endpoints
from .failures import largest_moves
from .intervals import SCALES, Request, read_interval, verified_endpoints
from .pvalues import pvalues
from .replicates import NotSaved, Replicates


@dataclass(frozen=True)
class Heading:
    """The lines at the top of a summary."""

    on_model: list[str]
    """The lines that describe the model and the data."""
    on_resamples: str
    """The line that describes the resamples."""

    @classmethod
    def from_lines(cls, lines: list[str]) -> "Heading":
        """Read a heading back from its `lines`, which is the form that a file holds it in."""
        *on_model, on_resamples = lines
        return cls(on_model, on_resamples)

    @property
    def lines(self) -> list[str]:
        """All the lines, in the order in which they are printed."""
        return [*self.on_model, self.on_resamples]


@dataclass
class Report:
    """All that a result shows: its replicates, its defaults, and the intervals and tests that have been asked for."""

    replicates: Replicates
    level: float
    """The default confidence level."""
    interval: str
    """The default method."""
    seed: int
    heading: Heading
    intervals: dict[Request, Endpoints] = field(default_factory=dict)
    """The intervals that have been verified."""
    tests: dict[Request, Array] = field(default_factory=dict)
    """The p-values against 0 that go with some of the intervals."""
    was_loaded: bool = False
    """Whether the report was read from a file. It then gave its warnings before it was saved."""

    _intervals_as_of: dict[Request, int] = field(init=False)
    """The replicates' `n_exact` when each interval was found."""
    _tests_as_of: dict[Request, int] = field(init=False)
    """The replicates' `n_exact` when each test was made."""
    _has_told_of_failures: bool = field(default=False, init=False)
    """Whether the user has been told that some resamples failed."""
    _has_told_of_warnings: bool = field(default=False, init=False)
    """Whether the user has been told that some resamples gave warnings."""

    def __post_init__(self) -> None:
        n_exact = self.replicates.n_exact
        self._intervals_as_of = dict.fromkeys(self.intervals, n_exact)
        self._tests_as_of = dict.fromkeys(self.tests, n_exact)

    def request(
        self,
        level: Any = None,
        method: Any = None,
        scale: Any = "variance",
        alternative: Any = "two-sided",
        n_inner: Any = None,
    ) -> Request:
        """Check the arguments of `confint`. A `level` or a `method` of None stands for the report's default."""
        method = read_interval(self.interval if method is None else method)
        if n_inner is not None and method != "studentized":
            raise ValueError('n_inner is for method="studentized". Leave it out, or use that method.')
        if level is None:
            level = self.level
        return Request(
            level=proportion("level", level),
            method=method,
            alternative=choice("alternative", alternative, ("two-sided", "less", "greater")),
            scale=choice("scale", scale, SCALES),
            n_inner=None if n_inner is None else whole_number("n_inner", n_inner, minimum=2),
        )

    def _is_stale(self, request: Request, as_of: dict[Request, int]) -> bool:
        """Tell whether a request has not been answered yet, or not since the last refit."""
        return as_of.get(request) != self.replicates.n_exact

    def endpoints(self, request: Request) -> Endpoints:
        """Give the verified interval of each statistic. The first call to see failed resamples warns of them."""
        if self._is_stale(request, self._intervals_as_of):
            self.intervals[request] = verified_endpoints(self.replicates, request)
            self._intervals_as_of[request] = self.replicates.n_exact
            if not self.was_loaded:
                self._tell_of_new_faults()
        return self.intervals[request]

    def _tell_of_new_faults(self) -> None:
        """Tell of resamples that failed, and of those that gave warnings, the first time that each kind is seen."""
        status = self.replicates.state.status
        if not self._has_told_of_failures:
            self._has_told_of_failures = _tell_of_failures(status)
        if not self._has_told_of_warnings:
            self._has_told_of_warnings = _tell_of_warnings(status)

    def pvalues(self, request: Request, null: Array | None = None) -> Array:
        """Test each statistic against its `null`, which is 0 by default. One that has no interval has no p-value."""
        self.endpoints(request)  # A p-value rests on the refits that its interval needs.
        if null is None or not null.any():
            p_values = self._pvalues_against_zero(request)
        else:
            p_values = pvalues(self.replicates, request, null)
        has_no_interval = np.isnan(self.endpoints(request).ends).any(axis=0)
        return np.where(has_no_interval, np.nan, p_values)

    def _pvalues_against_zero(self, request: Request) -> Array:
        """Give the p-values against 0, which are kept in `tests` until they are stale."""
        if self._is_stale(request, self._tests_as_of):
            n_statistics = len(self.replicates.names(request.scale))
            try:
                self.tests[request] = pvalues(self.replicates, request, np.zeros(n_statistics))
            except NotSaved:  # A file may have the ends of an interval, and not what they were made from.
                self.tests[request] = np.full(n_statistics, np.nan)
            self._tests_as_of[request] = self.replicates.n_exact
        return self.tests[request]

    def refresh(self) -> None:
        """Find each stale interval and test again, until that needs no more refits."""
        while True:
            n_exact_before = self.replicates.n_exact
            for request in list(self.intervals):
                self.endpoints(request)
            for request in list(self.tests):
                self.pvalues(request)
            if self.replicates.n_exact == n_exact_before:
                return

    def columns(self, request: Request) -> dict[str, np.ndarray]:
        """Give the columns of the table, by name.

        Those of each end's Monte Carlo error begin with `mc_`, those of its prediction error with `pred_`, and those of
        how far failed resamples could move it with `failed_`. `n` counts the replicates that have a value.
        """
        p_values = self.pvalues(request)
        while self._is_stale(request, self._tests_as_of):  # The interval was found again after them, and refitted more.
            p_values = self.pvalues(request)
        endpoints = self.endpoints(request)

        replicates = self.replicates
        values = replicates.values(request.scale)
        estimate = replicates.estimate(request.scale)
        finite_estimate = np.where(np.isinf(estimate), np.nan, estimate)
        is_biased = replicates.biased()
        columns = {
            "estimate": estimate,
            "bias": np.where(is_biased, np.nan, means(values, replicates.weights) - finite_estimate),
            "std_error": np.where(is_biased, np.nan, standard_deviations(values, replicates.weights)),
        }
        columns["lower"], columns["upper"] = endpoints.ends
        columns["p_value"] = p_values
        columns["mc_lower"], columns["mc_upper"] = endpoints.monte_carlo_errors
        columns["pred_lower"], columns["pred_upper"] = endpoints.prediction_errors
        moves = largest_moves(replicates, request, endpoints.ends)
        if moves is not None:
            columns["failed_lower"], columns["failed_upper"] = moves
        columns["n"] = np.sum(~np.isnan(values), axis=0)
        return columns

    def table(self, request: Request) -> pd.DataFrame:
        """Give the `columns` as a data frame, with a row for each statistic."""
        return pd.DataFrame(self.columns(request), index=self.replicates.names(request.scale))

    def account(self) -> list[str]:
        """Give the lines that tell how the run went, in full."""
        return [*self.heading.lines, *wording.account(self.replicates)]

    def footnotes(self, request: Request) -> list[str]:
        """Give one line on how the intervals were made and how exact they are, and then whatever calls for caution."""
        return wording.footnotes(self.replicates, request, self.columns(request), self.heading.on_resamples)


def warn_of_faults(status: Status) -> None:
    """Warn once if resamples failed, and once if they gave warnings."""
    _tell_of_failures(status)
    _tell_of_warnings(status)


def _tell_of_failures(status: Status) -> bool:
    """Warn the user if any resamples failed, and return whether any did."""
    failures = wording.count_outcomes(status, Failed)
    if failures:
        how_many = wording.how_many_and_why(failures, len(status), "failed")
        warn(f"{how_many} They are left out, and the print-out shows how far they could move the result.")
    return len(failures) > 0


def _tell_of_warnings(status: Status) -> bool:
    """Warn the user if any resamples gave warnings, and return whether any did."""
    warnings = wording.count_outcomes(status, Warned)
    if warnings:
        how_many = wording.how_many_and_why(warnings, len(status), "gave a warning")
        warn(f"{how_many} They are kept.")
    return len(warnings) > 0
