"""`threshold_stability`."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..api.default_interval import USUAL
from ..api.resampling import bootstrap
from ..api.settings import read_resamples, read_seed
from ..core import Array, choice, limits, proportion, warn
from ..core.checks import FingerprintWarning
from ..core.progress import progress_bar
from ..engine.outcomes import OK, Failed, Warned, are_failed, status_as_text
from ..inference.intervals import read_interval, shown_name
from ..models.design import Design, constant_design
from ..models.regression.peaks import PeaksModel
from ..models.regression.threshold import FEWEST_PEAKS, Threshold
from ..models.sample import row_values
from ..models.series import as_series_table, numeric_column
from ..models.timeline import Timeline

_N_THRESHOLDS = 20
# By default they go from this share of the rows, or so many if that is more, down to so many.
_MOST_SHARE, _MOST_ABOVE, _FEWEST_ABOVE = 0.1, 100, 25
_NAMES = ["shape", "modified_scale"]


@dataclass(frozen=True, repr=False, eq=False)
class ThresholdStability:
    """What `threshold_stability` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each threshold: `peaks`; `shape` and `modified_scale`, each with its `_lower` and `_upper`; and
        `status`, which is `"ok"`, or `"warning: "` or `"failed: "` and the reason.
    level : float
        Of the intervals.
    seed : int
        Given as `rng`, it reproduces this result.
    interval : str
        Their kind.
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
            Two, to draw on. By default, a new figure's.

        Returns
        -------
        ndarray of Axes
            One for each.
        """
        from ..api import extreme_plots

        return extreme_plots.over_thresholds(self.table, self.level, ax)

    def __repr__(self) -> str:
        shown = self.table.drop(columns="status").to_string(float_format="{:.4g}".format)
        notes = [f"At {threshold:g}, {text}" for threshold, text in self.table["status"].items() if text != str(OK)]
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
        The name of its column.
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
        With a `table` and `plot`. A threshold that cannot be fitted is NaN there, with its reason.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> found = fr.threshold_stability(fr.datasets.simulated_wind(), "wind", [10.05, 12.05], 100, rng=1)
    >>> found.table["status"].tolist()
    ['ok', 'ok']
    """
    table, seed, level = as_series_table(data, value), read_seed(rng), proportion("level", level)
    design = constant_design(numeric_column(table, value), str(value), 2, row_values(table, clusters, "clusters"))
    design = replace(
        design, data=table[[value]].set_axis([str(value)], axis=1)[design.predictors.rows]
    )  # Its own type.
    timeline = Timeline.of(table, design.predictors.rows, clusters, time)
    heights = _read_thresholds(thresholds, design.response.values)
    tried = [Threshold.of(each, run_length, design, timeline) for each in heights]
    scheme, n_resamples = choice("scheme", scheme, ("case", "parametric")), read_resamples(n_resamples)
    interval = read_interval(interval)
    options: dict[str, Any] = {"scheme": scheme, "level": level, "interval": interval, "rng": seed, "n_jobs": n_jobs}
    run = partial(bootstrap, n_resamples=n_resamples, **options)
    rows = []
    with progress_bar(progress, len(tried), "thresholds", "") as bar:
        for threshold in tried:
            rows.append(_row(design, threshold, run))
            bar.update()
    names = ["peaks", *(name + end for name in _NAMES for end in ("", "_lower", "_upper")), "status"]
    found = pd.DataFrame(rows, pd.Index([each.value for each in tried], name="threshold"), names)
    failed = are_failed(found["status"].to_numpy())
    if failed.all():
        raise ValueError(found["status"].iloc[0].reason)
    odd = found["status"] != OK
    found["status"] = status_as_text(found["status"].to_numpy())
    if odd.any():
        warn(
            f"Of {len(found)} thresholds, {failed.sum()} could not be fitted and {odd.sum() - failed.sum()} gave a "
            f"warning. At {odd.idxmax():g}, {found['status'][odd].iloc[0]}"
        )
    return ThresholdStability(found, level, seed, interval)


def _read_thresholds(given: Any, values: Array) -> list[float]:
    if given is not None:
        found = np.unique(np.asarray(given, dtype=np.float64))
        limits.require(len(found), limits.THRESHOLDS, "The number of thresholds", "Ask for fewer.")
        if not len(found):
            raise ValueError("thresholds must hold at least one number.")
        return list(found)
    ordered, distinct, n = np.sort(values), np.unique(values), len(values)
    if n <= FEWEST_PEAKS or len(distinct) < 2:
        raise ValueError(f"Thresholds need more than {FEWEST_PEAKS} values, which are not all equal.")
    most = min(max(int(_MOST_SHARE * n), _MOST_ABOVE), n - 1)
    fewest = max(min(_FEWEST_ABOVE, most // 2), FEWEST_PEAKS)
    below = np.searchsorted(distinct, np.linspace(ordered[-most - 1], ordered[-fewest - 1], _N_THRESHOLDS), "right") - 1
    below = np.unique(np.minimum(below, len(distinct) - 2))
    return list((distinct[below] + distinct[below + 1]) / 2)


def _row(design: Design, threshold: Threshold, run: Any) -> list[Any]:
    def modified(params: pd.DataFrame) -> dict[str, Any]:
        return {"modified_scale": params["scale"] - params["shape"] * threshold.value}

    peaks = np.count_nonzero(threshold.excesses(design.response.values))
    with warnings.catch_warnings(record=True, action="always", category=FingerprintWarning) as caught:
        try:
            model = PeaksModel(design.response.name, design, threshold)
        except ValueError as error:
            return [peaks, *[np.nan] * 6, Failed(str(error))]
        result = run(model, derived=modified, progress=False)
        table = pd.concat([result.estimate, result.confint()], axis=1).loc[_NAMES]
    return [peaks, *table.to_numpy().ravel(), Warned(str(caught[0].message)) if caught else OK]
