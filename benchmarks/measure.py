"""Timing, memory and targets."""

import io
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info

import fingerprint_rs as fr
from fingerprint_rs.core.threads import available_cores

RESAMPLES = 2000
ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Figure:
    label: str
    value: float
    unit: str
    at_least: float = -np.inf
    at_most: float = np.inf

    @property
    def met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        bounds = {"at least": self.at_least, "at most": self.at_most}
        targets = [f"{words} {bound:g}" for words, bound in bounds.items() if np.isfinite(bound)]
        verdict = f"{'met' if self.met else 'MISSED'}: {targets[0]}" if targets else ""
        return f"{self.label:<62}{value:>9} {self.unit:<4}{verdict}".rstrip()


def describe_machine() -> str:
    blas = {f"{pool['internal_api']} ({pool.get('architecture')})" for pool in threadpool_info()}
    return f"{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}, {', '.join(blas)}"


def real_data(name: str) -> Path | None:
    """A file of the real data, or None with a notice that the simulated twin stands in."""
    if folder := os.environ.get("FINGERPRINT_RS_DATA"):
        return Path(folder, name)
    print("  FINGERPRINT_RS_DATA is not set, so these figures are for the simulated twin.")
    return None


def seconds(*jobs: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The median time of each job. They take turns, after a first turn that warms the caches."""
    times = []
    for _ in range(repeats + 1):
        for job in jobs:
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start)
    return [statistics.median(times[len(jobs) + i :: len(jobs)]) for i in range(len(jobs))]


def r_loop_seconds(script: str, data: pd.DataFrame, *args: str) -> float:
    """Run one of the R loops in this folder, which prints its seconds for each refit, and scale that to a full run."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        command = ["Rscript", "--vanilla", str(Path(__file__).with_name(script)), str(Path(folder, "data.csv")), *args]
        return RESAMPLES * float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def lme4_seconds(data: pd.DataFrame, n_resamples: int, *args: str) -> float:
    """For the formula, the kind of fit and the clusters, as lme4_loop.R takes them."""
    return r_loop_seconds("lme4_loop.R", data, str(n_resamples), *args)


def r_data(name: str, package: str) -> pd.DataFrame:
    code = "a <- commandArgs(TRUE); write.csv(get(data(list = a[1], package = a[2])), row.names = FALSE)"
    return pd.read_csv(
        io.BytesIO(subprocess.run(["Rscript", "-e", code, name, package], check=True, capture_output=True).stdout)
    )


def allocated(job: Callable[[], Any]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_megabytes(job: Callable[[], Any]) -> float:
    """The peak resident memory of a fresh process that calls `job`, a module-level function."""
    # ru_maxrss can carry over from the parent on Linux, so read the process's own high-water mark there.
    code = f"""
import pathlib, re, resource, {job.__module__}
{job.__module__}.{job.__name__}()
status = pathlib.Path("/proc/self/status")
kilobytes = re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1] if status.exists() else None
print(int(kilobytes) * 1024 if kilobytes else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    output = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, cwd=ROOT)
    return int(output.stdout.split()[-1]) / 1e6


def shares(peer: float, refit: float, ours: float) -> list[Figure]:
    """How a gain divides, from the seconds of the peer, of `method="refit"` and of the default."""
    return [Figure("of which kernels", peer / refit, "x"), Figure("of which fingerprints", refit / ours, "x")]


def with_intervals(model: Any, n_resamples: int = RESAMPLES, **options: Any) -> fr.BootstrapResult:
    """A bootstrap whose default intervals have been asked for, since their work is done only then."""
    result = fr.bootstrap(model, n_resamples, rng=1, **options)
    result.confint()
    return result


def with_percentiles(peer: float, ours: float, target: float) -> list[Figure]:
    """From the seconds of the peer and of `interval="percentile"`, which is the interval that the peer's loop gives."""
    return [Figure("with percentiles", ours, "s"), Figure("speed-up with percentiles", peer / ours, "x", target)]


def endpoint_error(result: fr.BootstrapResult, exact: fr.BootstrapResult) -> Figure:
    """How far the default interval's endpoints are from those of `method="refit"`."""
    ours, theirs = result.confint(), exact.to_frame()
    distances = (ours - theirs[["lower", "upper"]]).abs().div(theirs["std_error"], axis=0)
    return Figure("largest endpoint error", distances.max(axis=None), "SD", at_most=0.01)


def percentile_error(result: fr.BootstrapResult, replicates: Any) -> Figure:
    """How far 95% percentiles are from those of exact replicates."""
    ours, exact = result.confint(method="percentile").to_numpy().T, np.asarray(replicates)
    distances = np.abs(ours - np.quantile(exact, [0.025, 0.975], axis=0)) / exact.std(axis=0)
    return Figure("largest error of a percentile", distances.max(), "SD", at_most=0.01)
