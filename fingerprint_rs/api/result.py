"""`BootstrapResult` and `load`."""

import os
from collections import Counter
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array, Mask
from ..core.checks import choice, proportion, warn, whole_number
from ..core.columns import means, standard_deviations
from ..core.text import Summary, format_cells, format_table
from ..engine.protocol import FAILED, OK, SINGULAR, WARNED, Status
from ..inference.bands import band
from ..inference.intervals import Request, endpoints
from ..inference.replicates import Replicates
from . import saving

_LEGEND = "mc: the endpoint's Monte Carlo error. pred: its prediction error, at most. n: replicates with a value."


class BootstrapResult:
    """What `bootstrap` returns.

    Each interval is verified when it is first asked for. That may refit a few more resamples, which updates
    `replicates`, `refitted` and `n_evaluations`.

    Attributes
    ----------
    estimate
        The statistics of the original data.
    level
        The default confidence level.
    seed
        Given as `rng`, it reproduces this result.
    """

    def __init__(
        self, replicates: Replicates, account: saving.Account, rerun: Callable[[int], "BootstrapResult"] | None = None
    ) -> None:
        self._replicates, self._heading, self._rerun = replicates, account.heading, rerun
        n_refitted = int(replicates.state.refitted.sum())
        self._intervals = {request: (n_refitted, found) for request, found in account.intervals.items()}
        self._warned = bool(account.intervals)
        self.level, self.seed = account.level, account.seed
        self.estimate = pd.Series(replicates.estimate("variance"), replicates.names("variance"), name="estimate")
        self._endpoints(self._request())

    @property
    def replicates(self) -> pd.DataFrame:
        """One row for each resample, in draw order. NaN where a fit failed or left a statistic undetermined."""
        return pd.DataFrame(self._replicates.values("variance"), columns=self._replicates.names("variance"))

    @property
    def refitted(self) -> Mask:
        """Which resamples were optimised. The others were predicted."""
        return self._replicates.state.refitted.copy()

    @property
    def status(self) -> pd.Series:
        """For each resample: `"ok"`, `"singular"` (on a bound), or `"failed: "` or `"warning: "` and the reason."""
        return pd.Series(self._replicates.state.status, name="status", copy=True)

    @property
    def probabilities(self) -> Array:
        """Each replicate's weight in the summaries. They are equal, except in an exhaustive bootstrap."""
        weights, n = self._replicates.weights, len(self._replicates.state.status)
        return np.full(n, 1 / n) if weights is None else weights.copy()

    @property
    def verified(self) -> bool:
        """False if the method accepted predictions without measuring their error."""
        return self._replicates.state.verified

    @property
    def n_evaluations(self) -> int:
        """How often the bootstrap has evaluated the objective, for fingerprints and refits together."""
        return self._replicates.state.n_evaluations

    def counts(self) -> np.ndarray:
        """Resamples x units: how often each of `model.units` was drawn, or its weight in a Bayesian bootstrap."""
        return self._replicates.counts()

    def confint(self, level: float | None = None, method: str = "percentile", **options: Any) -> pd.DataFrame:
        """Confidence intervals, in the columns `lower` and `upper`.

        Parameters
        ----------
        method
            `"percentile"`, `"basic"`, `"normal"` (corrected for bias), `"bc"`, `"bca"` or `"studentized"`.
        scale : keyword
            With `"sd"`, variance components are given as standard deviations and correlations.
        alternative : keyword
            As in SciPy, `"less"` gives only an upper limit and `"greater"` only a lower one.
        n_inner : keyword
            A studentized interval uses the model's standard errors where there are some, and otherwise 100 nested
            resamples. With `n_inner`, it uses that many for every statistic.
        """
        request = self._request(level, method, **options)
        lower, upper = self._endpoints(request)[0]
        return pd.DataFrame({"lower": lower, "upper": upper}, self._replicates.names(request.scale))

    def to_frame(self, level: float | None = None, method: str = "percentile", **options: Any) -> pd.DataFrame:
        """The table of `summary`, for the arguments of `confint`.

        Beside `estimate`, `bias`, `std_error`, `lower` and `upper`, it has each endpoint's Monte Carlo standard error
        (`mc_lower`, `mc_upper`), the estimated bound on its prediction error (`pred_lower`, `pred_upper`), and `n`,
        the number of replicates that have a value.
        """
        request = self._request(level, method, **options)
        return pd.DataFrame(self._columns(request), index=self._replicates.names(request.scale))

    def _columns(self, request: Request) -> dict[str, Any]:
        found, source = self._endpoints(request), self._replicates
        values, estimate = source.values(request.scale), source.estimate(request.scale)
        bias, spread = means(values, source.weights) - estimate, standard_deviations(values, source.weights)
        columns = {"estimate": estimate, "bias": bias, "std_error": spread}
        for prefix, (lower, upper) in zip(("", "mc_", "pred_"), found, strict=True):
            columns |= {f"{prefix}lower": lower, f"{prefix}upper": upper}
        return {**columns, "n": np.sum(~np.isnan(values), axis=0)}

    def summary(self, level: float | None = None, method: str = "percentile", **options: Any) -> Summary:
        """The intervals with their errors and an account of the run, as text. Arguments are those of `confint`."""
        table, caption = self.to_frame(level, method, **options), self._request(level, method, **options).caption + "s"
        lines = self._account()
        html = (
            f"<p>{'<br>'.join(map(escape, lines))}</p><b>{caption}</b>{format_cells(table).to_html()}<p>{_LEGEND}</p>"
        )
        return Summary("\n".join([*lines, "", caption, format_table(table), "", _LEGEND]), html)

    def band(self, curve: Any, level: float | None = None, *, simultaneous: bool = True) -> pd.DataFrame:
        """A confidence band, in the columns `estimate`, `lower` and `upper`, with a row for each point.

        `curve` is what a model's `curve` or `return_levels` returns, or a function like `derived`. A simultaneous band
        covers the whole curve at this level. Otherwise each point gets its own percentile interval.
        """
        return band(self._replicates, curve, proportion("level", self.level if level is None else level), simultaneous)

    def plot(
        self,
        level: float | None = None,
        method: str = "percentile",
        *,
        kind: str = "distribution",
        names: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw the statistics, or those in `names`. Returns an array of Matplotlib axes, which are `ax` if it is given.

        `kind` is `"distribution"` (histograms with the intervals), `"forest"` (the intervals on one axis),
        `"stability"` (percentile endpoints as resamples accumulate) or `"predictions"` (predicted against refitted
        optima). The other arguments are those of `confint`.
        """
        from . import plots

        draw, request = plots.KINDS[choice("kind", kind, plots.KINDS)], self._request(level, method, **options)
        table = self.to_frame(level, method, **options)
        wanted = table.index if names is None else [names] if isinstance(names, str) else names
        return draw(self._replicates, request, table.loc[[choice("name", name, table.index) for name in wanted]], ax)

    def plot_band(self, curve: Any, level: float | None = None, *, ax: Any = None) -> Any:
        """Draw a curve with its pointwise and simultaneous bands. Returns the Matplotlib axes."""
        from . import plots

        bands = [self.band(curve, level, simultaneous=each) for each in (True, False)]
        return plots.bands(bands[0], bands[1], self.level if level is None else level, ax)

    def extend(self, n_more: int) -> "BootstrapResult":
        """The result with `n_more` further resamples, as if they had been asked for at first. No work is repeated."""
        if self._rerun is None:
            raise ValueError(
                "Only a bootstrap of random draws that still has its model can be extended. To add to a run from "
                "another process, call bootstrap again with its checkpoint= and more resamples."
            )
        return self._rerun(len(self.refitted) + whole_number("n_more", n_more, 1))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result for `load`, with every interval that has been asked for. The model is not saved."""
        while stale := [each for each, (n, _) in self._intervals.items() if n != self.refitted.sum()]:
            self._endpoints(stale[0])
        intervals = {request: found for request, (_, found) in self._intervals.items()}
        saving.write(Path(path), self._replicates, saving.Account(self.level, self.seed, self._heading, intervals))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _request(
        self,
        level: float | None = None,
        method: str = "percentile",
        *,
        scale: str = "variance",
        alternative: str = "two-sided",
        n_inner: int | None = None,
    ) -> Request:
        return Request.of(self.level if level is None else level, method, alternative, scale, n_inner)

    def _endpoints(self, request: Request) -> Array:
        """They stand until the next refit."""
        if self._intervals.get(request, (-1,))[0] != self.refitted.sum():
            found = endpoints(self._replicates, request)
            self._intervals[request] = int(self.refitted.sum()), found
            self._warned = self._warned or warn_of_faults(self._replicates.state.status)
        return self._intervals[request][1]

    def _account(self) -> list[str]:
        state = self._replicates.state
        failures, n_refitted = _counted(state.status, FAILED), int(state.refitted.sum())
        partial = int(np.isnan(state.params).any(axis=1).sum()) - failures.total()
        return [
            *self._heading,
            f"{n_refitted:,} refitted, {len(state.refitted) - n_refitted:,} predicted; "
            f"{np.sum(state.status == SINGULAR):,} singular, {failures.total():,} failed",
            *(f"  {count:,} {reason}" for reason, count in (failures + _counted(state.status, WARNED)).most_common(3)),
            *[f"{partial:,} leave a parameter undetermined, and are missing from its interval."] * (partial > 0),
            *state.note.splitlines(),
        ]


def load(path: str | os.PathLike[str]) -> BootstrapResult:
    """Read what `BootstrapResult.save` wrote, in this release or any earlier one. No code in the file is run."""
    return BootstrapResult(*saving.read(Path(path)))


def _counted(status: Status, prefix: str) -> Counter[str]:
    return Counter(each for each in status[status != OK] if each.startswith(prefix))


def warn_of_faults(status: Status) -> bool:
    """One warning if resamples failed, and one if they gave warnings. True if there was either."""
    texts = {
        FAILED: ("failed", "Intervals from the survivors can be biased."),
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
