"""`threshold_stability`, which fits and bootstraps the generalised Pareto distribution over each of some thresholds.

A *peak* is a value over the threshold that declustering keeps, and only the peaks are fitted. The *modified scale* is
scale - shape * threshold. Like the shape, it does not depend on the threshold wherever the model holds. A *height* is a
threshold as a bare number, whereas a `Threshold` also knows how to decluster.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..api.default_interval import USUAL
from ..api.resampling import bootstrap
from ..api.result import BootstrapResult
from ..api.settings import read_resamples, read_seed
from ..core import Array, choice, limits, proportion, warn
from ..core.checks import FingerprintWarning
from ..core.progress import progress_bar
from ..engine.outcomes import OK, Failed, Outcome, Warned, are_failed, status_as_text
from ..inference.intervals import read_interval, shown_name
from ..models.design import Design
from ..models.design_builders import constant_design
from ..models.regression.peaks import PeaksModel
from ..models.regression.threshold import FEWEST_PEAKS, Threshold
from ..models.sample import row_values
from ..models.series import as_series_table, numeric_column
from ..models.timeline import Timeline

_N_THRESHOLDS = 20
"""By default there are at most this many thresholds."""
_SHARE_ABOVE_LOWEST = 0.1
"""The lowest default threshold has this share of the values above it, or `_COUNT_ABOVE_LOWEST` if that is more."""
_COUNT_ABOVE_LOWEST = 100
"""The lowest default threshold has at least this many values above it, unless the series is short."""
_COUNT_ABOVE_HIGHEST = 25
"""The highest default threshold has this many values above it, unless the series is short."""


class _Row(NamedTuple):
    """One threshold's row of the table. The estimates are NaN if it could not be fitted."""

    peaks: int
    shape: float = np.nan
    shape_lower: float = np.nan
    shape_upper: float = np.nan
    modified_scale: float = np.nan
    modified_scale_lower: float = np.nan
    modified_scale_upper: float = np.nan
    status: Outcome = OK


@dataclass(frozen=True, repr=False, eq=False)
class ThresholdStability:
    """What `threshold_stability` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each threshold: `peaks`; `shape` and `modified_scale`, each with its `_lower` and `_upper`; and
        `status`, which is `"ok"`, or `"warning: "` or `"failed: "` and the reason.
    level : float
        The confidence level of the intervals.
    seed : int
        Given as `rng`, it reproduces this result.
    interval : str
        The kind of the intervals.
    """

    table: pd.DataFrame
    level: float
    seed: int
    interval: str

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the shape and the modified scale against the threshold.

        Parameters
        ----------
        ax : sequence of Axes, optional
            The two axes to draw on. By default, those of a new figure.

        Returns
        -------
        ndarray of Axes
            The shape's axes, and then the modified scale's.
        """
        from ..api import extreme_plots

        return extreme_plots.over_thresholds(self.table, self.level, ax)

    def __repr__(self) -> str:
        shown = self.table.drop(columns="status").to_string(float_format="{:.4g}".format)
        status = self.table["status"]
        faults = status[status != str(OK)]
        notes = [f"At {threshold:g}, {text}" for threshold, text in faults.items()]
        intervals = f"{100 * self.level:g}% {shown_name(self.interval)} intervals"
        return "\n".join([f"Generalised Pareto fits with {intervals}, seed {self.seed}", shown, *notes])


def threshold_stability(
    data: Any,
    value: str,
    thresholds: Any = None,
    n_resamples: int = 1000,
    *,
    run_length: int | None = None,
    clusters: Any = None,
    time: Any = None,
    scheme: str = "case",
    level: float = 0.95,
    interval: str = USUAL,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ThresholdStability:
    """Fit and bootstrap `gpd` at each of some thresholds, to choose one.

    Above a threshold at which the model holds, the shape is constant, and so is the modified scale, which is
    scale - shape * threshold. So choose the lowest from which both stay within their intervals.

    Parameters
    ----------
    data : DataFrame
        The whole series.
    value : str
        The name of the column of values.
    thresholds : sequence of float, optional
        By default up to 20 over the top tenth of the values, or the top hundred. Each is midway between two values.
    run_length, clusters, time
        As in `gpd`.
    scheme : {"case", "parametric"}
        What is resampled.
    n_resamples, level, interval, rng, n_jobs, progress
        As in `bootstrap`.

    Returns
    -------
    ThresholdStability
        The result has a `table` and a `plot`. A threshold that cannot be fitted is NaN there, with its reason.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> result = fr.threshold_stability(fr.datasets.simulated_wind(), "wind", [10.05, 12.05], 100, rng=1)
    >>> result.table["status"].tolist()
    ['ok', 'ok']
    """
    series = as_series_table(data, value)
    seed = read_seed(rng)
    level = proportion("level", level)
    design = _design(series, value, clusters)
    timeline = Timeline.of(series, design.predictors.rows, clusters, time)
    heights = _default_heights(design.response.values) if thresholds is None else _read_heights(thresholds)
    candidates = [Threshold.of(height, run_length, design, timeline) for height in heights]
    scheme = choice("scheme", scheme, ("case", "parametric"))
    n_resamples = read_resamples(n_resamples)
    interval = read_interval(interval)
    run_bootstrap = partial(
        bootstrap,
        n_resamples=n_resamples,
        scheme=scheme,
        level=level,
        interval=interval,
        rng=seed,
        n_jobs=n_jobs,
        progress=False,
    )

    rows = []
    with progress_bar(progress, len(candidates), "thresholds", unit="") as bar:
        for threshold in candidates:
            rows.append(_row(design, threshold, run_bootstrap))
            bar.update()

    index = pd.Index([threshold.value for threshold in candidates], name="threshold")
    table = pd.DataFrame(rows, index=index, columns=list(_Row._fields))
    outcomes = table["status"]
    _report_faults(outcomes)
    table["status"] = status_as_text(outcomes.to_numpy())
    return ThresholdStability(table, level, seed, interval)


def _design(series: pd.DataFrame, value: str, clusters: Any) -> Design:
    """Make the design of the column `value`, for a distribution whose scale and shape are constant."""
    name = str(value)
    values = numeric_column(series, value)
    labels = row_values(series, clusters, "clusters")
    design = constant_design(values, name, n_parameters=2, labels=labels)
    # The response is in double precision, but the design's data keeps the column's own type.
    original_column = series[[value]].set_axis([name], axis=1)
    is_used = design.predictors.rows
    return replace(design, data=original_column[is_used])


def _read_heights(thresholds: Any) -> list[float]:
    """Read the argument `thresholds` as distinct numbers in rising order."""
    heights = np.unique(np.asarray(thresholds, dtype=np.float64))
    limits.require(len(heights), limits.THRESHOLDS, "The number of thresholds", "Ask for fewer.")
    if len(heights) == 0:
        raise ValueError("thresholds must hold at least one number. Leave it out to have some chosen.")
    return list(heights)


def _default_heights(values: Array) -> list[float]:
    """Choose thresholds that are about evenly spaced over the upper tail, each midway between two distinct values."""
    n_values = len(values)
    distinct = np.unique(values)
    if n_values <= FEWEST_PEAKS or len(distinct) < 2:
        raise ValueError(
            f"Thresholds need more than {FEWEST_PEAKS} values, which are not all equal. Give a longer series."
        )

    most_above = max(int(_SHARE_ABOVE_LOWEST * n_values), _COUNT_ABOVE_LOWEST)
    most_above = min(most_above, n_values - 1)
    fewest_above = min(_COUNT_ABOVE_HIGHEST, most_above // 2)
    fewest_above = max(fewest_above, FEWEST_PEAKS)
    descending = np.sort(values)[::-1]  # Entry i has i values above it, ties aside.
    targets = np.linspace(descending[most_above], descending[fewest_above], _N_THRESHOLDS)

    # Each target moves to the middle of its gap between distinct values. Gap i lies between values i and i + 1.
    gaps = np.searchsorted(distinct, targets, side="right") - 1
    last_gap = len(distinct) - 2
    gaps = np.unique(np.minimum(gaps, last_gap))
    return list((distinct[gaps] + distinct[gaps + 1]) / 2)


def _row(design: Design, threshold: Threshold, run_bootstrap: Callable[..., BootstrapResult]) -> _Row:
    """Fit and bootstrap the peaks over one threshold. A failure to fit, or the first warning, becomes the status."""

    def modified_scale(params: pd.DataFrame) -> dict[str, Any]:
        return {"modified_scale": params["scale"] - params["shape"] * threshold.value}

    excesses = threshold.excesses(design.response.values)  # They are 0 for all but the peaks.
    n_peaks = int(np.count_nonzero(excesses))
    with warnings.catch_warnings(record=True, action="always", category=FingerprintWarning) as caught:
        try:
            model = PeaksModel(design.response.name, design, threshold)
        except ValueError as error:
            return _Row(n_peaks, status=Failed(str(error)))
        result = run_bootstrap(model, derived=modified_scale)
        estimate = result.estimate
        intervals = result.confint()
    shape_lower, shape_upper = intervals.loc["shape"]
    scale_lower, scale_upper = intervals.loc["modified_scale"]
    status: Outcome = OK
    if caught:
        first_warning = caught[0]
        status = Warned(str(first_warning.message))
    return _Row(
        peaks=n_peaks,
        shape=estimate["shape"],
        shape_lower=shape_lower,
        shape_upper=shape_upper,
        modified_scale=estimate["modified_scale"],
        modified_scale_lower=scale_lower,
        modified_scale_upper=scale_upper,
        status=status,
    )


def _report_faults(outcomes: pd.Series) -> None:
    """Raise ValueError if every threshold failed, and otherwise warn once if any failed or gave a warning.

    `outcomes` is indexed by the thresholds. The reason that is told is that of the lowest one with a fault.
    """
    n_failed = int(are_failed(outcomes.to_numpy()).sum())
    if n_failed == len(outcomes):
        lowest_failure = outcomes.iloc[0]
        raise ValueError(lowest_failure.reason)
    faults = outcomes[outcomes != OK]
    if faults.empty:
        return
    n_warned = len(faults) - n_failed
    lowest_threshold = faults.index[0]
    lowest_fault = faults.iloc[0]
    warn(
        f"Of {len(outcomes)} thresholds, {n_failed} could not be fitted and {n_warned} gave a "
        f"warning. At {lowest_threshold:g}, {lowest_fault}"
    )
