"""A bootstrap's intervals and its account of the run, for a result in Python or in R."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, choice, proportion, warn, whole_number
from ..engine.columns import means, standard_deviations
from ..engine.protocol import FAILED, OK, SINGULAR, WARNED, Status
from .failures import failure_reach
from .intervals import METHODS, Request, endpoints
from .replicates import Replicates


@dataclass
class Report:
    replicates: Replicates
    level: float
    seed: int
    heading: list[str]
    intervals: dict[Request, Array] = field(default_factory=dict)
    """Those that have been verified, as `endpoints` returns them."""

    def __post_init__(self) -> None:
        self._n_refitted = dict.fromkeys(self.intervals, self.replicates.state.refitted.sum())
        self._warned = bool(self.intervals)

    def request(
        self,
        level: Any = None,
        method: Any = "percentile",
        scale: Any = "variance",
        alternative: Any = "two-sided",
        n_inner: Any = None,
    ) -> Request:
        """The arguments of `confint`, checked."""
        method = choice("interval method", method.lower() if isinstance(method, str) else method, METHODS)
        if n_inner is not None and method != "studentized":
            raise ValueError('n_inner is for method="studentized".')
        return Request(
            proportion("level", self.level if level is None else level),
            method,
            choice("alternative", alternative, ("two-sided", "less", "greater")),
            choice("scale", scale, ("variance", "sd")),
            None if n_inner is None else whole_number("n_inner", n_inner, 2),
        )

    def _is_current(self, request: Request) -> bool:
        return bool(self._n_refitted.get(request) == self.replicates.state.refitted.sum())

    def endpoints(self, request: Request) -> Array:
        """They stand until the next refit."""
        if not self._is_current(request):
            self.intervals[request] = endpoints(self.replicates, request)
            self._n_refitted[request] = self.replicates.state.refitted.sum()
            self._warned = self._warned or warn_of_faults(self.replicates.state.status)
        return self.intervals[request]

    def refresh(self) -> None:
        """Find again each interval that a later one's refits may have moved."""
        while stale := [each for each in self.intervals if not self._is_current(each)]:
            self.endpoints(stale[0])

    def columns(self, request: Request) -> dict[str, Any]:
        found, source = self.endpoints(request), self.replicates
        values, estimate = source.values(request.scale), source.estimate(request.scale)
        bias = means(values, source.weights) - np.where(np.isinf(estimate), np.nan, estimate)
        spread = standard_deviations(values, source.weights)
        biased = source.biased()
        bias[biased] = spread[biased] = np.nan
        columns = {"estimate": estimate, "bias": bias, "std_error": spread}
        for prefix, (lower, upper) in zip(("", "mc_", "pred_"), found, strict=True):
            columns |= {f"{prefix}lower": lower, f"{prefix}upper": upper}
        if (reach := failure_reach(source, request, found[0])) is not None:
            columns |= {"failed_lower": reach[0], "failed_upper": reach[1]}
        return {**columns, "n": np.sum(~np.isnan(values), axis=0)}

    def table(self, request: Request) -> pd.DataFrame:
        return pd.DataFrame(self.columns(request), index=self.replicates.names(request.scale))

    def account(self) -> list[str]:
        state = self.replicates.state
        failures, n_refitted = _counted(state.status, FAILED), int(state.refitted.sum())
        reasons = failures + _counted(state.status, WARNED)
        return [
            *self.heading,
            f"{n_refitted:,} refitted, {len(state.refitted) - n_refitted:,} predicted; "
            f"{np.sum(state.status == SINGULAR):,} singular, {failures.total():,} failed",
            *(f"  {count:,} {reason}" for reason, count in reasons.most_common(3)),
            *self._missing_and_infinite(),
            *state.note.splitlines(),
        ]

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
        if (biased := source.biased()).any():
            lines.append(f"There is no interval for {', '.join(names[biased])}, which this scheme biases.")
        return lines


def _counted(status: Status, prefix: str) -> Counter[str]:
    return Counter(each for each in status[status != OK] if each.startswith(prefix))


def warn_of_faults(status: Status) -> bool:
    """One warning if resamples failed, and one if they gave warnings. True if there was either."""
    texts = {
        FAILED: ("failed", "They are left out, and the print-out shows how far they could move the result."),
        WARNED: ("gave a warning", "They are kept."),
    }
    found = {prefix: counts for prefix in texts if (counts := _counted(status, prefix))}
    for prefix, counts in found.items():
        reason, total = counts.most_common(1)[0][0].removeprefix(prefix), counts.total()
        warn(
            f"{total:,} of {len(status):,} resamples ({total / len(status):.1%}) {texts[prefix][0]}, most often with: "
            f"{reason}. {texts[prefix][1]}"
        )
    return bool(found)
