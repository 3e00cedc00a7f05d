"""A bootstrap's intervals and its account of the run, for a result in Python or in R."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, choice, proportion, warn, whole_number
from ..engine.columns import means, standard_deviations
from ..engine.outcomes import OK, SINGULAR, Failed, Status, Warned
from .failures import failure_reach
from .intervals import Request, endpoints, read_interval
from .pvalues import pvalues
from .replicates import NotSaved, Replicates

_NOTABLE = 0.01  # A share of an interval's width.
_FEWEST_IN_TAIL = 2  # Replicates beyond an end. With fewer, even its Monte Carlo error is unknown.


@dataclass
class Report:
    replicates: Replicates
    level: float
    interval: str
    """The default method."""
    seed: int
    heading: list[str]
    """The model, the data and the resamples."""
    intervals: dict[Request, Array] = field(default_factory=dict)
    """Those that have been verified, as `endpoints` returns them."""
    tests: dict[Request, Array] = field(default_factory=dict)
    """Likewise the p-values against 0 that go with some of them."""

    def __post_init__(self) -> None:
        n_exact = self.replicates.n_exact
        self._intervals_as_of = dict.fromkeys(self.intervals, n_exact)
        self._tests_as_of = dict.fromkeys(self.tests, n_exact)
        self._warned = bool(self.intervals)

    def request(
        self,
        level: Any = None,
        method: Any = None,
        scale: Any = "variance",
        alternative: Any = "two-sided",
        n_inner: Any = None,
    ) -> Request:
        """The arguments of `confint`, checked."""
        method = read_interval(self.interval if method is None else method)
        if n_inner is not None and method != "studentized":
            raise ValueError('n_inner is for method="studentized".')
        return Request(
            proportion("level", self.level if level is None else level),
            method,
            choice("alternative", alternative, ("two-sided", "less", "greater")),
            choice("scale", scale, ("variance", "sd")),
            None if n_inner is None else whole_number("n_inner", n_inner, 2),
        )

    def _is_stale(self, request: Request, as_of: dict[Request, int]) -> bool:
        return as_of.get(request) != self.replicates.n_exact

    def endpoints(self, request: Request) -> Array:
        """They stand until the next refit."""
        if self._is_stale(request, self._intervals_as_of):
            self.intervals[request] = endpoints(self.replicates, request)
            self._intervals_as_of[request] = self.replicates.n_exact
            self._warned = self._warned or warn_of_faults(self.replicates.state.status)
        return self.intervals[request]

    def pvalues(self, request: Request, null: Array | None = None) -> Array:
        """Against a `null` for each statistic, or 0. One that has no interval has no p-value."""
        self.endpoints(request)
        if null is not None and null.any():
            found = pvalues(self.replicates, request, null)
        else:
            if self._is_stale(request, self._tests_as_of):
                self.tests[request] = self._against_zero(request)
                self._tests_as_of[request] = self.replicates.n_exact
            found = self.tests[request]
        return np.where(np.isnan(self.endpoints(request)[0]).any(axis=0), np.nan, found)

    def _against_zero(self, request: Request) -> Array:
        zeros = np.zeros(len(self.replicates.names(request.scale)))
        try:
            return pvalues(self.replicates, request, zeros)
        except NotSaved:  # A file may have the ends of an interval, and not what they were made from.
            return np.nan * zeros

    def refresh(self) -> None:
        """Find again each interval and test that a later one's refits may have moved."""
        n_exact = -1
        while n_exact != self.replicates.n_exact:
            n_exact = self.replicates.n_exact
            for request in list(self.intervals):
                self.endpoints(request)
            for request in list(self.tests):
                self.pvalues(request)

    def columns(self, request: Request) -> dict[str, Any]:
        tested = self.pvalues(request)
        while self._is_stale(request, self._tests_as_of):
            tested = self.pvalues(request)
        found, source = self.endpoints(request), self.replicates
        values, estimate = source.values(request.scale), source.estimate(request.scale)
        bias = means(values, source.weights) - np.where(np.isinf(estimate), np.nan, estimate)
        spread = standard_deviations(values, source.weights)
        biased = source.biased()
        bias[biased] = spread[biased] = np.nan
        columns = {"estimate": estimate, "bias": bias, "std_error": spread}
        columns |= {"lower": found[0, 0], "upper": found[0, 1], "p_value": tested}
        for kind, (lower, upper) in zip(("mc_", "pred_"), found[1:], strict=True):
            columns |= {f"{kind}lower": lower, f"{kind}upper": upper}
        if (reach := failure_reach(source, request, found[0])) is not None:
            columns |= {"failed_lower": reach[0], "failed_upper": reach[1]}
        return {**columns, "n": np.sum(~np.isnan(values), axis=0)}

    def table(self, request: Request) -> pd.DataFrame:
        return pd.DataFrame(self.columns(request), index=self.replicates.names(request.scale))

    def account(self) -> list[str]:
        """How the run went, in full."""
        state = self.replicates.state
        failures, n_refitted = _counted(state.status, Failed), int(state.refitted.sum())
        reasons = failures + _counted(state.status, Warned)
        return [
            *self.heading,
            f"{n_refitted:,} refitted, {len(state.refitted) - n_refitted:,} predicted; "
            f"{np.sum(state.status == SINGULAR):,} singular, {failures.total():,} failed",
            *(f"  {count:,} {reason}" for reason, count in reasons.most_common(3)),
            *self._missing_and_infinite(),
            *state.note.splitlines(),
            *state.cautions.splitlines(),
        ]

    def footnotes(self, request: Request) -> list[str]:
        """One line on how the intervals were made and how exact they are, and then whatever calls for caution."""
        state, columns = self.replicates.state, self.columns(request)
        n_in_tail = (len(state.status) + 1) * request.tails[0] if self.replicates.weights is None else np.inf
        how = self.heading[-1][0].lower() + self.heading[-1][1:]
        lines = [f"{request.caption}s ({how}){_exactness(columns, state.verified, n_in_tail)}."]
        if n_failed := int(state.failed.sum()):
            lines.append(f"{n_failed:,} of the resamples could not be fitted, and are left out.")
        if "failed_lower" in columns and (share := _largest_share(columns, "failed_")) >= _NOTABLE:
            size = f"{share:.0%} of its width" if np.isfinite(share) else "any amount"
            lines.append(f"The resamples that have no value could move an end of an interval by {size}.")
        return [*lines, *self._biased(), *state.cautions.splitlines()]

    def _biased(self) -> list[str]:
        """The reason is among the cautions."""
        names = np.array(self.replicates.names("variance"))[self.replicates.biased()]
        return [f"There is no interval for {', '.join(names)}."] if len(names) else []

    def _missing_and_infinite(self) -> list[str]:
        """The lines that tell why some statistic lacks replicates, a standard error or an interval."""
        source, lines = self.replicates, []
        names, values = np.array(source.names("variance")), source.values("variance")
        k = len(source.param_names)
        lacking = np.isnan(values[:, :k]) & ~np.isnan(source.estimate("variance")[:k])
        if n_lacking := int(np.sum(lacking.any(axis=1) & ~source.state.failed)):
            lines.append(f"{n_lacking:,} leave a parameter undetermined, and are missing from its interval.")
        if (infinite := np.isinf(values)).any():
            lines.append(
                f"{infinite.any(axis=1).sum():,} are infinite in {', '.join(names[infinite.any(axis=0)])}. "
                "Quantiles count them, but the bias and standard error cannot."
            )
        return [*lines, *self._biased()]


def _largest_share(columns: dict[str, Any], kind: str) -> float:
    """The largest of some errors of the ends, over its interval's width. One that has no two ends gets four SD."""
    with np.errstate(invalid="ignore", divide="ignore"):
        widths = columns["upper"] - columns["lower"]
        widths = np.where(np.isfinite(widths), widths, 4 * columns["std_error"])
        errors = np.where(
            np.isfinite([columns["lower"], columns["upper"]]), [columns[f"{kind}lower"], columns[f"{kind}upper"]], 0
        )
        shares = errors[:, widths > 0] / widths[widths > 0]
    return float(np.nan_to_num(shares, posinf=np.inf).max(initial=0))


def _exactness(columns: dict[str, Any], verified: bool, n_in_tail: float) -> str:
    if not verified:
        return ", from predictions whose error was not measured"
    share = np.hypot(_largest_share(columns, "mc_"), _largest_share(columns, "pred_"))
    if not share < 1 or n_in_tail < _FEWEST_IN_TAIL:
        return ", from too few resamples to be relied on"
    if share == 0:
        return ", with no error from random numbers"
    return f", whose ends are good to about {max(share, _NOTABLE):.0%} of their width"


def _counted(status: Status, kind: type[Failed | Warned]) -> Counter[Failed | Warned]:
    return Counter(each for each in status[status != OK] if isinstance(each, kind))


def warn_of_faults(status: Status) -> bool:
    """One warning if resamples failed, and one if they gave warnings. True if there was either."""
    texts: dict[type[Failed | Warned], tuple[str, str]] = {
        Failed: ("failed", "They are left out, and the print-out shows how far they could move the result."),
        Warned: ("gave a warning", "They are kept."),
    }
    found = {kind: counts for kind in texts if (counts := _counted(status, kind))}
    for kind, counts in found.items():
        reason, total = counts.most_common(1)[0][0].reason, counts.total()
        warn(
            f"{total:,} of {len(status):,} resamples ({total / len(status):.1%}) {texts[kind][0]}, most often with: "
            f"{reason}. {texts[kind][1]}"
        )
    return bool(found)
