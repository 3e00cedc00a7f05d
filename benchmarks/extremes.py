"""GEV models."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import fingerprint_rs as fr

from .measure import (
    RESAMPLES,
    Figure,
    endpoint_error,
    peak_megabytes,
    r_loop_seconds,
    real_data,
    seconds,
    shares,
    with_intervals,
    with_percentiles,
)


def wind_data() -> pd.DataFrame:
    path = real_data("wind.csv")
    return pd.read_csv(path) if path else fr.datasets.simulated_wind()


@cache
def evd_loop() -> float:
    return r_loop_seconds("evd_loop.R", wind_data(), "40")


def whole_job(data: pd.DataFrame | None = None, formula: str = "wind ~ day", **options: Any) -> fr.BootstrapResult:
    return with_intervals(fr.gev(formula, wind_data() if data is None else data), **options)


def scipy_bootstrap(values: np.ndarray, start: pd.Series, n_resamples: int) -> None:
    from scipy import stats

    def fit(sample: np.ndarray) -> Any:
        return stats.genextreme.fit(sample, -start["shape"], loc=start.iloc[0], scale=start["scale"])

    stats.bootstrap((values,), fit, n_resamples=n_resamples, vectorized=False, method="percentile")


def wind() -> Iterator[Figure]:
    """Fit, 2,000 case resamples and intervals. evd is timed on 40 resamples and SciPy on 8, and both are scaled."""
    data = wind_data()
    jobs = [{}, {"n_jobs": 1}, {"method": "refit"}, {"formula": "wind ~ 1"}, {"interval": "percentile"}]
    ours, one_thread, refit, stationary, plain = seconds(*(partial(whole_job, data, **options) for options in jobs))
    evd = evd_loop()
    (few,) = seconds(partial(scipy_bootstrap, data["wind"].to_numpy(), fr.gev("wind ~ 1", data).params, 8), repeats=1)
    yield Figure("fingerprint-rs", ours, "s")
    yield Figure("evd loop", evd, "s")
    yield Figure("speed-up over evd", evd / ours, "x")
    yield from shares(evd, refit, ours)
    yield Figure("speed-up over evd, on one thread", evd / one_thread, "x")
    yield from with_percentiles(evd, plain, 500)
    yield Figure("scipy.stats.bootstrap, stationary model", few * RESAMPLES / 8, "s")
    yield Figure("speed-up over SciPy, stationary model", few * RESAMPLES / 8 / stationary, "x")
    result = whole_job(data)
    yield Figure("share refitted", result.refitted.mean(), "")
    yield endpoint_error(result, whole_job(data, method="refit"))
    yield Figure("peak memory of the process", peak_megabytes(whole_job), "MB", at_most=500)


BENCHMARKS = {"wind": wind}
