"""Large and maximal crossed models, beside the Python package glmm."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import fingerprint_rs as fr
from fingerprint_rs.api.fits import read_model
from fingerprint_rs.core.threads import available_cores
from fingerprint_rs.schemes.responses import Parametric

from .experiments import INTERCEPTS, MAXIMAL, maximal, ratings
from .measure import (
    RESAMPLES,
    Figure,
    allocated,
    endpoint_error,
    peak_megabytes,
    r_data,
    seconds,
    shares,
    with_intervals,
    with_percentiles,
)

INSTEVAL = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"


def _job(formula: str, data: pd.DataFrame, **options: Any) -> fr.BootstrapResult:
    return with_intervals(fr.lmer(formula, data), **options)


def _glmm(formula: str, columns: dict[str, Any], start: Any = None, y: Any = None) -> Any:
    """With the options that skip what a bootstrap does not need."""
    import glmm

    with warnings.catch_warnings(action="ignore"):
        options = {"satterthwaite": False, "anova_test": "Wald", "wald_se": "rx", "warm_start": start}
        return glmm.fit(columns if y is None else columns | {"y": y}, formula, "gaussian", **options)


def _glmm_loop(formula: str, columns: dict[str, Any], start: Any, responses: Any) -> tuple[float, list[float]]:
    """Its seconds, and the log-likelihoods."""
    _glmm(formula, columns, start, responses[0])
    began = time.perf_counter()
    logliks = [_glmm(formula, columns, start, y).loglik for y in responses]
    return time.perf_counter() - began, logliks


def _warm_start(fit: Any) -> dict[str, Any]:
    theta = []
    for (_, names), entries in zip(fit.re_groups, fit.varcorr, strict=True):
        psi, (b, a) = np.zeros((len(names), len(names))), np.triu_indices(len(names))
        psi[a, b] = np.array(entries) / fit.dispersion
        theta += list(np.linalg.cholesky(psi + 1e-8 * np.eye(len(psi)))[a, b])
    return {"theta": theta, "beta": list(fit.beta)}


def _beside_glmm(
    formula: str, data: pd.DataFrame, each: int, plain_target: float, target: float = -np.inf, gain: float = -np.inf
) -> Iterator[Figure]:
    """Every core runs a loop of `each` refits at once, from the original fit.

    The targets are for percentiles, for the default interval, and for the fingerprints' gain with percentiles.
    """
    model, cores = read_model(fr.lmer(formula, data)), available_cores()
    columns = {name: data[name].to_numpy() for name in data if name in formula}
    columns |= {factor.name: pd.Categorical(data[factor.name].astype(str)) for factor in model.groupings}
    our_fit, their_fit = seconds(partial(fr.lmer, formula, data), partial(_glmm, formula, columns), repeats=3)
    yield Figure("one fit", our_fit, "s")
    yield Figure("one fit by glmm", their_fit, "s")
    yield Figure("speed-up of one fit", their_fit / our_fit, "x", at_least=1)

    responses = Parametric().plan(model, 1, np.uint64(1)).draws.take(np.arange(cores * each))
    with ProcessPoolExecutor(cores, get_context("spawn")) as pool:
        loop = partial(_glmm_loop, formula, columns, _warm_start(_glmm(formula, columns)))
        times, logliks = zip(*pool.map(loop, np.split(responses, cores)), strict=True)
    peer = their_fit + np.mean(times) * RESAMPLES / len(responses)
    ours, plain = seconds(partial(_job, formula, data), partial(_job, formula, data, interval="percentile"), repeats=3)
    began = time.perf_counter()
    exact = _job(formula, data, method="refit", interval="percentile")
    plain_refit = time.perf_counter() - began
    exact.interval = "calibrated"
    exact.confint()
    refit, result = time.perf_counter() - began, _job(formula, data)
    yield Figure("fingerprint-rs", ours, "s")
    yield Figure("glmm", peer, "s")
    yield Figure("speed-up over glmm", peer / ours, "x", at_least=target)
    yield from shares(peer, refit, ours)
    yield from with_percentiles(peer, plain, plain_target)
    yield Figure("of which fingerprints", plain_refit / plain, "x", at_least=gain)
    yield Figure("share refitted", result.refitted.mean(), "")
    yield endpoint_error(result, exact)
    ours = [fr.lmer(formula, data.assign(y=y)).loglik for y in responses]
    yield Figure("most that glmm's log-likelihood exceeds ours", np.max(np.ravel(logliks) - ours), "", at_most=5e-4)


def insteval_job() -> None:
    _job(INSTEVAL, r_data("InstEval", "lme4"))


def insteval() -> Iterator[Figure]:
    """lme4's InstEval, 73,421 rows, 2,972 x 1,128 x 14 levels, parametric. glmm is timed on 12 resamples a core."""
    yield from _beside_glmm(INSTEVAL, r_data("InstEval", "lme4"), 12, 30, target=50, gain=5)
    yield Figure("peak memory", peak_megabytes(insteval_job), "MB", at_most=2000)


def maximal_design(missing: float) -> Iterator[Figure]:
    yield from _beside_glmm(MAXIMAL, maximal(np.random.default_rng(0), missing), 30, 20)


def balanced() -> Iterator[Figure]:
    """A simulated 56 x 32 design with four correlated effects on each factor. glmm is timed on 30 resamples a core."""
    return maximal_design(0)


def unbalanced() -> Iterator[Figure]:
    """The same, with 15% of its rows missing."""
    return maximal_design(0.15)


def _ratings(n_subjects: int) -> pd.DataFrame:
    return ratings(np.random.default_rng(0), n_subjects, 1000)


def million_job() -> None:
    _job(INTERCEPTS, _ratings(50_000))


def million() -> Iterator[Figure]:
    """1,000 simulated items, and 20 rows for each of 50,000 subjects or of 5,000. Memory ratios are as traced."""
    tables = _ratings(5000), _ratings(50_000)
    for name, work in {"one fit": partial(fr.lmer, INTERCEPTS), "the whole job": partial(_job, INTERCEPTS)}.items():
        jobs = [partial(work, data) for data in tables]
        memory = allocated(jobs[1]) / allocated(jobs[0])
        small, large = seconds(*jobs, repeats=1)
        yield Figure(f"{name}, a million rows", large, "s")
        yield Figure(f"{name}, ten times the rows: time", large / small, "x", at_most=12)
        yield Figure(f"{name}, ten times the rows: memory", memory, "x", at_most=12)
    yield Figure("peak memory of the whole job", peak_megabytes(million_job), "MB", at_most=4000)


BENCHMARKS = {"insteval": insteval, "maximal": balanced, "maximal_missing": unbalanced, "million": million}
