"""Generalised mixed models, beside lme4, glmmTMB, clmm and the Python package glmm."""

import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fingerprint_rs as fr
from fingerprint_rs.api.fits import read_model
from fingerprint_rs.api.result import report_of
from fingerprint_rs.core.threads import available_cores

from .generalised_models import EXAMPLES, Example
from .measure import RESAMPLES, Figure, seconds, shares, with_intervals, with_percentiles

_IN_GLMM = {"binomial": "binomial", "poisson": "poisson", "nbinom2": "negativebinomial"}
_TIMED = ["VerbAgg", "grouseticks", *(name for name in EXAMPLES if "zi" in name), "Salamanders", "wine"]


def _job(example: Example, data: pd.DataFrame, n_resamples: int = RESAMPLES, **options: Any) -> fr.BootstrapResult:
    with warnings.catch_warnings(action="ignore"):
        return with_intervals(example.fit(data), n_resamples, **options)


def _resamples(example: Example, data: pd.DataFrame, result: fr.BootstrapResult, n: int) -> list[pd.DataFrame]:
    """The first n as data sets, in which each copy of a cluster has labels of its own."""
    replicates: Any = report_of(result).replicates
    model, found, name = replicates.model, [], example.formula.partition(" ~")[0]
    for draw in replicates.plan.draws.take(np.arange(n)):
        if replicates.plan.weights is not None:
            rows, copy = model.sample.drawn_rows(draw)
            part = data.iloc[rows].reset_index(drop=True)
            found.append(
                part.assign(
                    **{
                        each: part[each].astype(str) + "." + copy.astype(str)
                        for each in (example.group, *example.inner)
                    }
                )
            )
        elif name.startswith("cbind"):
            found.append(data.assign(**{name[6:].partition(",")[0]: np.round(draw * model.design.response.weights)}))
        else:
            kind = data[name].dtype
            found.append(
                data.assign(
                    **{name: pd.Categorical.from_codes(draw.astype(int), dtype=kind) if kind == "category" else draw}
                )
            )
    return found


def _in_r(example: Example, tables: list[pd.DataFrame], how: str) -> list[np.ndarray]:
    """For the data and then each resample, the line of generalised_loop.R."""
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(tables, keys=range(len(tables)), names=["resample"]).droplevel(1).to_csv(
            path := Path(folder, "data.csv")
        )
        command = [
            "Rscript",
            "--vanilla",
            Path(__file__).with_name("generalised_loop.R"),
            path,
            example.formula,
            example.call,
            how,
        ]
        lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    return [np.array(line.replace("NA", "nan").split(), dtype=float) for line in lines]


def _glmm(example: Example, columns: dict[str, Any], start: Any = None) -> Any:
    import glmm

    with warnings.catch_warnings(action="ignore"):
        options = {"satterthwaite": False, "anova_test": "Wald", "wald_se": "rx", "warm_start": start}
        return glmm.fit(columns, example.formula, _IN_GLMM[example.family], **options)


def _glmm_loop(example: Example, tables: list[dict[str, Any]], start: Any) -> float:
    """The seconds of each refit, from the original fit or from glmm's own start if that is quicker."""
    times = []
    for each in (start, None):
        _glmm(example, tables[0], each)
        began = time.perf_counter()
        for columns in tables:
            _glmm(example, columns, each)
        times.append((time.perf_counter() - began) / len(tables))
    return min(times)


def _glmm_seconds(example: Example, tables: list[pd.DataFrame]) -> float:
    """For the whole job, with a loop on every core."""
    groups, cores = [each.name for each in read_model(example.fit(tables[0])).groupings], available_cores()

    def columns(table: pd.DataFrame) -> dict[str, Any]:
        found = {name: table[name].array for name in table if name in example.formula.split()}
        found |= {name: pd.Categorical(table[name].astype(str)) for name in groups}
        return found | ({"r2": table["r2"].cat.codes.to_numpy(float)} if "r2" in found else {})

    original, *others = map(columns, tables)
    fit = _glmm(example, original)
    start = {"beta": list(fit.beta), "theta": [float(np.sqrt(each[0])) for each in fit.varcorr]}
    start |= {"dispersion": fit.dispersion} if example.family == "nbinom2" else {}
    with ProcessPoolExecutor(cores, get_context("spawn")) as pool:
        times = list(pool.map(partial(_glmm_loop, example, start=start), [others[i::cores] for i in range(cores)]))
    return float(np.mean(times)) * RESAMPLES / cores


def _speed(name: str) -> Iterator[Figure]:
    example, data = EXAMPLES[name], EXAMPLES[name].data()
    options = [{}, {"method": "refit"}, {"interval": "percentile"}]
    ours, refit, plain = seconds(*(partial(_job, example, data, **each) for each in options), repeats=3)
    result, package = _job(example, data), example.call.partition("(")[0].rpartition(":")[2]
    tables = [data, *_resamples(example, data, result, 100)]
    lines = _in_r(example, tables[: {"VerbAgg": 11, "wine": 101}.get(name, 31)], "quick")
    peer = RESAMPLES * np.mean([line[0] for line in lines[1:]])
    yield Figure(f"{name}: fingerprint-rs", ours, "s")
    yield Figure(f"speed-up over {package}", peer / ours, "x", at_least=700 if name == "VerbAgg" else -np.inf)
    yield from shares(peer, refit, ours)
    yield from with_percentiles(peer, plain, -np.inf if name == "Salamanders" else 300)
    if example.family in _IN_GLMM and not example.options:
        yield Figure("over glmm, with percentiles", _glmm_seconds(example, tables) / plain, "x", at_least=10)


def generalised() -> Iterator[Figure]:
    """Fit, 2,000 resamples of the default scheme and intervals. The peers are timed on the first 10 to 100 of them."""
    for name in _TIMED:
        yield from _speed(name)


def _agreement(name: str, scheme: str) -> Iterator[Figure]:
    example, data = EXAMPLES[name], EXAMPLES[name].data()
    result = _job(example, data, 200, scheme=scheme, method="refit", interval="percentile")
    spread, held = result.to_frame()["std_error"].to_numpy(), report_of(result).replicates.state.params
    rows = np.flatnonzero(~np.isnan(held).any(axis=1))[:20]
    tables = [data, *(_resamples(example, data, result, rows[-1] + 1)[row] for row in rows)]
    points = np.vstack([read_model(example.fit(data)).estimate, held[rows]])
    shown, verdicts = np.vstack([result.estimate, result.replicates.iloc[rows]]), []
    for table, line, point, values in zip(tables, _in_r(example, tables, "tight"), points, shown, strict=True):
        with warnings.catch_warnings(action="ignore"):
            model: Any = read_model(example.fit(table))
        if len(line) != 2 + len(point):  # The peer failed, or dropped an empty category.
            verdicts.append("unlike")
            continue
        gain = model.problem.logliks(np.ones((1, model.problem.deviance.data.n_clusters)), point[None])[0] - line[1]
        same = (np.abs(values - line[2:]) < 0.02 * spread)[np.isfinite(values)].all() and abs(gain) < 1e-3
        verdicts.append("same" if same else "better" if gain > 0 else "worse")
    counts = ", ".join(f"{verdicts.count(each)} {each}" for each in ("same", "better", "unlike") if each in verdicts)
    yield Figure(f"{name}, {scheme}: {counts}; worse", verdicts.count("worse"), "", at_most=0)


def agreement() -> Iterator[Figure]:
    """The fit and 20 replicates beside tight fits in R: the same to 0.001 in log-likelihood and 0.02 SD, or better."""
    for name, example in EXAMPLES.items():
        for scheme in ["case"] * bool(example.group) + ["parametric"]:
            yield from _agreement(name, scheme)


BENCHMARKS = {"generalised": generalised, "agreement": agreement}
