"""Likelihoods that are sums over units, where a surrogate learnt from shared calls does the work."""

import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import fingerprint_rs as fr
from fingerprint_rs.api.result import report_of

from .likelihoods import Counted, bfgs_calls, default_interval
from .measure import RESAMPLES, Figure, allocated, peak_megabytes, percentile_error
from .six_likelihoods import EXAMPLES


def _timed(model: Any, loglik: Counted, method: str) -> tuple[fr.BootstrapResult, int, float]:
    loglik.calls, start = 0, time.perf_counter()
    result = fr.bootstrap(model, RESAMPLES, method=method, rng=1)
    return result, loglik.calls, time.perf_counter() - start


def sums() -> Iterator[Figure]:
    """Calls of six likelihoods on simulated data, for 2,000 resamples and percentiles. Every way needs the fit."""
    gains: dict[str, list[float]] = {'"refit"': [], "BFGS": []}
    with_fit: dict[str, list[float]] = {peer: [] for peer in gains}
    for name, example in EXAMPLES.items():
        loglik, data = Counted(example.loglik, np.asarray), example.data(np.random.default_rng(0))
        model = fr.mle(loglik, data, example.truth, bounds=example.bounds)
        yield Figure(f"{name}: the fit", fit := loglik.calls, "")
        (exact, refit, slow), (result, ours, quick) = (_timed(model, loglik, method) for method in ("refit", "auto"))
        theirs = {'"refit"': refit, "BFGS": RESAMPLES * bfgs_calls(example.loglik, data, exact, example.bounds)}
        yield Figure(f'{name}: "auto"', ours, "")
        for peer, calls in theirs.items():
            gains[peer].append(calls / ours)
            with_fit[peer].append((calls + fit) / (ours + fit))
            yield Figure(f"{name}: {peer}", calls, "")
            yield Figure(f"{name}: fewer than {peer}", calls / ours, "x", at_least=2)
        foreseen = report_of(result).replicates.run.refit_evaluations  # type: ignore[attr-defined]
        yield Figure(f"{name}: the summary's estimate, over what it was", foreseen / refit, "x", 0.5, 2)
        yield Figure(f'{name}: speed-up over "refit", which took {slow:.0f} s', slow / quick, "x", at_least=1)
        yield replace(percentile_error(result, exact.replicates), label=f"{name}: largest error of a percentile")
        yield from default_interval(name, result, exact, loglik, ours)
    for peer, target in zip(gains, (10, 50), strict=True):
        yield Figure(f"median: fewer than {peer}", statistics.median(gains[peer]), "x", at_least=target)
        yield Figure("  with the fit's calls added to both", statistics.median(with_fit[peer]), "x")


def _mixture(n_rows: int) -> Any:
    example, rng = EXAMPLES["mixture of regressions"], np.random.default_rng(0)
    return fr.mle(example.loglik, np.vstack([example.data(rng) for _ in range(n_rows // 1000)]), example.truth)


def million_rows() -> None:
    fr.bootstrap(_mixture(10**6), RESAMPLES, rng=1).confint()


def twenty_thousand_rows() -> None:
    fr.bootstrap(_mixture(20_000), RESAMPLES, rng=1).confint()


def sums_memory() -> Iterator[Figure]:
    """The mixture of regressions, with its 8 parameters, on simulated data."""
    model = _mixture(1000)
    few, many = (allocated(partial(fr.bootstrap, model, n, rng=1)) for n in (RESAMPLES, 10 * RESAMPLES))
    yield Figure("1,000 rows: allocated", few / 1e6, "MB")
    yield Figure("with ten times the resamples", many / few, "x", at_most=1.5)
    yield Figure("20,000 rows: peak", peak_megabytes(twenty_thousand_rows), "MB", at_most=2000)
    yield Figure("a million rows: peak", peak_megabytes(million_rows), "MB", at_most=2000)


BENCHMARKS = {"sums": sums, "sums_memory": sums_memory}
