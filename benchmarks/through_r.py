"""R as the objective, and the R package. Everything runs in one process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

import fingerprint_rs as fr
import r_bridge

from . import extremes, mixed
from .measure import RESAMPLES, ROOT, Figure, lme4_seconds, percentile_error, r_data, r_loop_seconds, real_data
from .structures import CONTRACEPTION


def _beside_loop(name: str, fit: Callable[[Any], Any], loop: float, target: float, **draws: Any) -> Iterator[Figure]:
    """`fit` takes either package. The first, short run loads R's packages and our kernels."""
    fr.bootstrap(fit(r_bridge), 2, rng=1)
    start = time.perf_counter()
    result = fr.bootstrap(fit(r_bridge), RESAMPLES, rng=1, **draws)
    ours = time.perf_counter() - start
    yield Figure(f"{name}: through R", ours, "s")
    yield Figure(f"{name}: speed-up over R's own loop", loop / ours, "x", at_least=target)
    yield Figure(f"{name}: share refitted", result.refitted.mean(), "")
    exact = fr.bootstrap(fit(fr), RESAMPLES, method="refit", rng=1, **draws).replicates
    if draws:
        exact = pd.read_csv(str(real_data("../reference/sadness_lme4_replicates.csv"))).iloc[:, : exact.shape[1]]
    yield replace(percentile_error(result, exact), label=f"{name}: largest error of a percentile")
    start = time.perf_counter()
    result.confint()
    yield Figure(f"{name}: speed-up with the default interval", loop / (ours + time.perf_counter() - start), "x")


def bridge() -> Iterator[Figure]:
    """Fit, 2,000 resamples and percentiles with R's objective. The sadness model has lme4's reference resamples."""
    sadness, wind, women = mixed.sadness_data(), extremes.wind_data(), r_data("Contraception", "mlmRev")
    path = real_data("../reference/sadness_counts.csv.gz")
    draws = {"counts": pd.read_csv(path, header=None)} if path else {}
    yield from _beside_loop("sadness", lambda p: p.lmer(mixed.FORMULA, sadness, False), mixed.lme4_loop(), 50, **draws)
    loop = lme4_seconds(women, 30, CONTRACEPTION, "binomial", "district")
    yield from _beside_loop("Contraception", lambda p: p.glmer(CONTRACEPTION, women), loop, 50)
    yield from _beside_loop("wind", lambda p: p.gev("wind ~ day", wind), extremes.evd_loop(), 10)


@contextmanager
def installed() -> Iterator[str]:
    """A library that holds the R package, which is to use this Python."""
    os.environ["RETICULATE_PYTHON"] = sys.executable
    with tempfile.TemporaryDirectory() as library:
        subprocess.run(
            ["R", "CMD", "INSTALL", "-l", library, ROOT / "r_bridge/fingerprintr"], check=True, capture_output=True
        )
        yield library


def r_package() -> Iterator[Figure]:
    """confint(fp_boot(fit)) from Rscript on the sadness fit, once Python is loaded."""
    with installed() as library:
        ours = r_loop_seconds("from_r.R", mixed.sadness_data(), library)
    yield Figure("fingerprintr", ours, "s")
    yield Figure("speed-up over lme4", mixed.lme4_loop() / ours, "x", at_least=500)


BENCHMARKS = {"r_package": r_package, "bridge": bridge}
