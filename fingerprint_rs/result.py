"""Internal home of `BootstrapResult`."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .arrays import Array, Mask
from .checks import warn
from .engine.protocol import FAILED, SINGULAR
from .engine.run import Goal, Run
from .engine.workers import one_blas_thread
from .inference.columns import means, standard_deviations
from .inference.intervals import Interval, interval
from .inference.statistics import Statistics
from .text import Summary, format_table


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
        self, run: Run, statistics: Statistics, level: float, seed: int, heading: list[str], draws_units: bool
    ) -> None:
        self._run, self._statistics, self._heading, self._draws_units = run, statistics, heading, draws_units
        self._verified: dict[tuple[Interval, str], tuple[int, Array]] = {}
        self._warned = False
        self.level, self.seed = level, seed
        self.estimate = pd.Series(statistics.values(run.problem.estimate[None])[0], statistics.names(), name="estimate")
        self._verify(interval("percentile", level), "variance")

    @property
    def replicates(self) -> pd.DataFrame:
        """One row for each resample, in draw order. NaN where a fit failed or left a statistic undetermined."""
        return pd.DataFrame(self._statistics.values(self._run.params), columns=self._statistics.names())

    @property
    def refitted(self) -> Mask:
        """Which resamples were optimised. The others were predicted."""
        return self._run.refitted.copy()

    @property
    def status(self) -> pd.Series:
        """For each resample: `"ok"`, `"singular"` (its optimum is on a bound), or `"failed: "` and the reason."""
        return pd.Series(self._run.status, name="status", copy=True)

    @property
    def verified(self) -> bool:
        """False if the method accepted predictions without measuring their error."""
        return self._run.verified

    @property
    def n_evaluations(self) -> int:
        """How often the bootstrap has evaluated the objective, for fingerprints and refits together."""
        return self._run.n_evaluations

    def counts(self) -> NDArray[np.int32]:
        """Resamples x units: how often each of `model.units` was drawn."""
        if not self._draws_units:
            raise ValueError("This bootstrap simulated new responses. It drew no units, so it has no counts.")
        draws = self._run.draws
        counts = np.empty((draws.n_resamples, draws.width), dtype=np.int32)
        for block in np.array_split(np.arange(draws.n_resamples), -(-draws.n_resamples // 16)):
            counts[block] = draws.take(block)
        return counts

    def confint(
        self, level: float | None = None, method: str = "percentile", *, scale: str = "variance"
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns `lower` and `upper`.

        `method` is `"percentile"`, `"basic"`, or `"normal"` (corrected for bias). With `scale="sd"`, variance
        components are given as standard deviations and correlations.
        """
        return self.to_frame(level, method, scale=scale)[["lower", "upper"]]

    def to_frame(
        self, level: float | None = None, method: str = "percentile", *, scale: str = "variance"
    ) -> pd.DataFrame:
        """The table of `summary`, for the arguments of `confint`.

        Beside `estimate`, `bias`, `std_error`, `lower` and `upper`, it has each endpoint's Monte Carlo standard error
        (`mc_lower`, `mc_upper`), the estimated bound on its prediction error (`pred_lower`, `pred_upper`), and `n`,
        the number of replicates that have a value.
        """
        kind = interval(method, self.level if level is None else level)
        names = self._statistics.names(scale)
        predicted = self._verify(kind, scale)
        values = self._statistics.values(self._run.params, scale)
        estimate = self._statistics.values(self._run.problem.estimate[None], scale)[0]
        columns = {"estimate": estimate, "bias": means(values) - estimate, "std_error": standard_deviations(values)}
        pairs = {"": kind.endpoints(values, estimate), "mc_": kind.monte_carlo_errors(values), "pred_": predicted}
        for prefix, (lower, upper) in pairs.items():
            columns |= {f"{prefix}lower": lower, f"{prefix}upper": upper}
        return pd.DataFrame({**columns, "n": np.sum(~np.isnan(values), axis=0)}, index=names)

    def summary(self, level: float | None = None, method: str = "percentile", *, scale: str = "variance") -> Summary:
        """The intervals with their errors and an account of the run, as text. Arguments are those of `confint`."""
        table = self.to_frame(level, method, scale=scale)
        run, failures = self._run, self._failures()
        n_refitted = int(run.refitted.sum())
        lines = [
            *self._heading,
            f"{n_refitted:,} refitted, {len(run.refitted) - n_refitted:,} predicted; "
            f"{np.sum(run.status == SINGULAR):,} singular, {failures.total():,} failed",
            *(f"  {count:,} {reason}" for reason, count in failures.most_common(3)),
            *([run.note] if run.note else []),
            "",
            f"{100 * (self.level if level is None else level):g}% {method} intervals",
            format_table(table),
            "",
            "mc: the endpoint's Monte Carlo error. pred: its prediction error, at most. n: replicates with a value.",
        ]
        return Summary("\n".join(lines))

    def plot(self, level: float | None = None, method: str = "percentile", *, scale: str = "variance") -> Any:
        """Draw each statistic's replicates with its estimate and interval. Returns an array of Matplotlib axes."""
        from .plots import distributions

        table = self.to_frame(level, method, scale=scale)
        caption = f"{100 * (self.level if level is None else level):g}% {method} interval"
        return distributions(self._statistics.values(self._run.params, scale), table, caption)

    def __repr__(self) -> str:
        return str(self.summary())

    def _verify(self, kind: Interval, scale: str) -> Array:
        """The prediction errors of an interval's endpoints. They stand until the next refit."""
        run = self._run
        if self._verified.get((kind, scale), (-1,))[0] != run.refitted.sum():
            goal = Goal(partial(self._statistics.values, scale=scale), kind.probabilities, kind.multiples)
            with one_blas_thread():
                errors = run.verify(goal)
            self._verified[kind, scale] = int(run.refitted.sum()), errors
            self._warn_of_failures()
        return self._verified[kind, scale][1]

    def _failures(self) -> Counter[str]:
        return Counter(status for status in self._run.status if status.startswith(FAILED))

    def _warn_of_failures(self) -> None:
        failures, total = self._failures(), len(self._run.status)
        if failures and not self._warned:
            self._warned = True
            reason = failures.most_common(1)[0][0].removeprefix(FAILED)
            warn(
                f"{failures.total():,} of {total:,} resamples ({failures.total() / total:.1%}) failed, most often "
                f"with: {reason}. Intervals from the survivors can be biased. See the result's status."
            )
