"""Linear mixed models."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import fingerprint_rs as fr

from .measure import (
    RESAMPLES,
    Figure,
    lme4_seconds,
    peak_megabytes,
    percentile_error,
    real_data,
    seconds,
    shares,
    with_intervals,
    with_percentiles,
)

FORMULA = "sad ~ sad_lag + (sad_lag | subject)"


def whole_job(data: pd.DataFrame, **options: Any) -> fr.BootstrapResult:
    return with_intervals(fr.lmer(FORMULA, data, reml=False), **options)


def plain_job(data: pd.DataFrame, **options: Any) -> fr.BootstrapResult:
    return whole_job(data, interval="percentile", **options)


def simulated(n_clusters: int, size: int = 50) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(n_clusters), size)
    x = rng.normal(2, 1.4, len(subject))
    intercept, slope = rng.multivariate_normal([1.3, 0.42], [[0.36, -0.05], [-0.05, 0.024]], n_clusters)[subject].T
    return pd.DataFrame({"subject": subject, "sad_lag": x, "sad": intercept + slope * x + rng.normal(0, 1.13, len(x))})


def mixedlm_rs_loop(data: pd.DataFrame, n_resamples: int) -> None:
    """The quickest way that its interface allows: arrays, and no formula."""
    from mixedlm_rs import MixedLM

    y, x = data["sad"].to_numpy(float), np.column_stack([np.ones(len(data)), data["sad_lag"]])
    rows = list(data.groupby("subject").indices.values())
    rng = np.random.default_rng(1)
    for _ in range(n_resamples):
        drawn = [rows[i] for i in rng.integers(len(rows), size=len(rows))]
        index, groups = np.concatenate(drawn), np.repeat(np.arange(len(rows)), [len(each) for each in drawn])
        MixedLM(y[index], x[index], groups, exog_re=x[index]).fit(reml=False)


def sadness_data() -> pd.DataFrame:
    path = real_data("sadness.csv")
    return pd.read_csv(path) if path else fr.datasets.simulated_sadness()


@cache
def lme4_loop() -> float:
    return lme4_seconds(sadness_data(), 200, FORMULA, "ML", "subject")


def sadness() -> Iterator[Figure]:
    """Fit, 2,000 case resamples and intervals. lme4's loop is timed on 200 resamples and scaled."""
    data = sadness_data()
    jobs = [{}, {"n_jobs": 1}, {"method": "refit"}, {"interval": "percentile"}]
    ours, one_thread, refit, plain = seconds(*(partial(whole_job, data, **options) for options in jobs), repeats=15)
    lme4 = lme4_loop()
    (rust,) = seconds(partial(mixedlm_rs_loop, data, RESAMPLES), repeats=1)
    yield Figure("fingerprint-rs", ours, "s")
    yield Figure("lme4 loop", lme4, "s")
    yield Figure("mixedlm-rs loop", rust, "s")
    yield Figure("speed-up over lme4", lme4 / ours, "x", at_least=500)
    yield from shares(lme4, refit, ours)
    yield Figure("speed-up over lme4, on one thread", lme4 / one_thread, "x")
    yield from with_percentiles(lme4, plain, 1000)
    yield Figure("speed-up over mixedlm-rs", rust / ours, "x")
    yield Figure("speed-up over mixedlm-rs, with percentiles", rust / plain, "x", at_least=25)
    yield Figure("share refitted", whole_job(data).refitted.mean(), "")


def studentized() -> Iterator[Figure]:
    """A nested bootstrap of the sadness model, 2,000 x 100, for every statistic."""
    data = sadness_data()
    (ours,) = seconds(lambda: plain_job(data).confint(method="studentized", n_inner=100), repeats=1)
    yield Figure("fingerprint-rs", ours, "s")
    yield Figure("lme4 refits that take as long", ours / lme4_loop() * RESAMPLES, "", at_most=200)


def million_rows() -> None:
    whole_job(simulated(20_000))


def clusters() -> Iterator[Figure]:
    """The fit, resamples and percentiles by "auto" and by "refit", on simulated clusters of 50 rows."""
    for n_clusters in (20, 129, 500, 1000, 2000, 5000, 20_000):
        data = simulated(n_clusters)
        auto, refit = seconds(partial(plain_job, data), partial(plain_job, data, method="refit"), repeats=9)
        target = 3 if n_clusters == 20_000 else round(1 / 1.2, 3)
        yield Figure(f"speed-up of auto over refit, {n_clusters:,} clusters", refit / auto, "x", at_least=target)
    result = plain_job(data)
    yield Figure("auto, 20,000 clusters", auto, "s")
    yield Figure("share refitted", result.refitted.mean(), "")
    yield percentile_error(result, plain_job(data, method="refit").replicates)
    yield Figure("peak memory of the process, a million rows", peak_megabytes(million_rows), "MB", at_most=1000)


def demo() -> Iterator[Figure]:
    """`fingerprint-rs demo` as a whole process."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "fingerprint_rs", "demo"]
        run = partial(subprocess.run, command, env={**os.environ, "NUMBA_CACHE_DIR": cache}, capture_output=True)
        for label, limit in [("first run, which compiles", np.inf), ("second run", 3)]:
            start = time.perf_counter()
            run().check_returncode()
            yield Figure(label, time.perf_counter() - start, "s", at_most=limit)


BENCHMARKS = {"sadness": sadness, "studentized": studentized, "clusters": clusters, "demo": demo}
