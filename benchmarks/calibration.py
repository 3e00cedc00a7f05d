"""Does "auto" keep its promise? `python -m benchmarks.calibration [CELL ...]` sets it beside "refit" on the same draws.

Every seed has simulated data of its own. The learner is forced on. Each run asks for percentile and BCa intervals at
90, 95 and 99%, and its error is the largest of all their endpoints', in bootstrap SD. Crossed factors have
no jackknife, and get BC for BCa. `INTERVAL=default` asks only for the default. Exits with 1 if a cell fails.
"""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import fingerprint_rs as fr
from fingerprint_rs.api.fits import read_model
from fingerprint_rs.api.result import report_of

from .experiments import INTERCEPTS, MAXIMAL, maximal, ratings
from .six_likelihoods import EXAMPLES

Generator = np.random.Generator
INTERVALS = [(level, method) for method in ("percentile", "bca") for level in (0.95, 0.9, 0.99)]
if os.environ.get("INTERVAL") == "default":
    INTERVALS = [(0.95, "calibrated")]


def _clusters(rng: Generator, n: int, size: int, sd: tuple[float, float]) -> pd.DataFrame:
    g = np.repeat(np.arange(n), rng.integers(size // 2, 3 * size // 2 + 1, n))
    x, effects = rng.normal(size=len(g)), rng.normal(size=(n, 2)) * sd
    return pd.DataFrame({"g": g, "x": x, "eta": 0.5 * x + effects[g, 0] + effects[g, 1] * x})


def linear(n: int, sd: tuple[float, float], outlier: float, rng: Generator) -> Any:
    d = _clusters(rng, n, 10, sd)
    return fr.lmer("y ~ x + (x | g)", d.assign(y=rng.normal(d["eta"] + outlier * (d["g"] == 0))))


def nested(rng: Generator) -> Any:
    d = _clusters(rng, 240, 6, (0.6, 0)).assign(top=lambda d: d["g"] // 4)
    return fr.lmer("y ~ x + (1 | top/g)", d.assign(y=rng.normal(d["eta"] + rng.normal(0, 0.5, 60)[d["top"]])))


def crossed(rng: Generator) -> Any:
    """Items lie in 12 groups, whose variance is often estimated as 0."""
    d = ratings(rng, 1000, 360, 12).assign(group=lambda d: d["item"] % 12)
    return fr.lmer(f"{INTERCEPTS} + (1 | group)", d.assign(y=d["y"] + rng.normal(0, 0.15, 12)[d["group"]]))


def maximal_model(missing: float, rng: Generator) -> Any:
    return fr.lmer(MAXIMAL, maximal(rng, missing))


def rare(n: int, family: str, rng: Generator) -> Any:
    """About one row in twenty-five has an event."""
    d = _clusters(rng, n, 20, (1, 0)).assign(arm=lambda d: d["g"] % 4 == 0)
    y = rng.poisson(np.exp(d["eta"] - 3.8)) if family == "poisson" else rng.logistic(d["eta"] - 3.7) > 0
    return fr.glmer("y ~ x + arm + (1 | g)", d.assign(y=y), family)


def crossed_binomial(rng: Generator) -> Any:
    """Each of 100 subjects answers 30 items."""
    subject, item = np.divmod(np.arange(3000), 30)
    x, eta = rng.normal(size=3000), rng.normal(0.5, 1, 100)[subject] + rng.normal(0, 0.6, 30)[item]
    data = {"subject": subject, "item": item, "x": x, "y": rng.logistic(eta + 0.4 * x) > 0}
    return fr.glmer("y ~ x + (1 | subject) + (1 | item)", data)


def inflated(n: int, share: float, rng: Generator) -> Any:
    """Negative binomial counts. With a small `share` of extra zeros, many resamples have none."""
    d = _clusters(rng, n, 12, (0.6, 0))
    y = rng.negative_binomial(3, 3 / (3 + np.exp(1.3 + d["eta"]))) * (rng.random(len(d)) > share)
    return fr.glmer("y ~ x + (1 | g)", d.assign(y=y), "nbinom2", zi="~ 1")


def extreme(n: int, shape: float, rng: Generator) -> Any:
    t = np.linspace(0, 1, n)
    return fr.gev("y ~ t", pd.DataFrame({"t": t, "y": stats.genextreme.rvs(-shape, t, random_state=rng)}))


def skewed(total: bool, rng: Generator) -> Any:
    def rows(t: Any, x: Any) -> Any:
        return t[0] * np.log(t[1] * x) - t[1] * x - special.gammaln(t[0])

    loglik = (lambda t, x: rows(t, x).sum()) if total else rows
    return fr.mle(loglik, rng.gamma(0.6, size=60), [1, 1], bounds=[(0, None)] * 2)


def bounded(rng: Generator) -> Any:
    """A mixing weight whose true value is near 0."""
    x = rng.normal(2.5 * (rng.random(150) < 0.03))

    def rows(t: Any, x: Any) -> Any:
        return np.log((1 - t[0]) * np.exp(-((x - t[1]) ** 2) / 2) + t[0] * np.exp(-((x - 2.5) ** 2) / 2))

    return fr.mle(rows, x, [0.1, 0], bounds=[(0, 0.9), (None, None)])


def leverage(rng: Generator) -> Any:
    x = np.append(rng.normal(size=78), [5, 8])
    data = np.column_stack([x, rng.poisson(np.exp(0.5 + 0.3 * x))])
    return fr.mle(lambda t, d: d[:, 1] * (t[0] + t[1] * d[:, 0]) - np.exp(t[0] + t[1] * d[:, 0]), data, [0, 0])


def kinked(rng: Generator) -> Any:
    return fr.mle(lambda t, x: -np.abs(x - t[0]), rng.normal(size=101), [0.1])


def bimodal(rng: Generator) -> Any:
    x = rng.normal(np.repeat([-3, 3], [32, 28]), 0.7)
    return fr.mle(lambda t, x: -np.log1p((x - t[0]) ** 2), x, [-1.0])


COMPILED: dict[str, Callable[[Generator], Any]] = {
    **{f"lmer, {n} clusters": partial(linear, n, (1, 0.5), 0) for n in (8, 30, 200)},
    **{f"lmer, {n} clusters, variances near 0": partial(linear, n, (0.15, 0.1), 0) for n in (30, 200)},
    **{f"lmer, {n} clusters, one outlying": partial(linear, n, (1, 0.5), 10) for n in (30, 200)},
    "lmer, nested, 60 clusters": nested,
    "lmer, crossed, 1,000 x 360 x 12 levels": crossed,
    **{f"lmer, maximal, 56 x 32, {share:.0%} missing": partial(maximal_model, share) for share in (0, 0.15)},
    **{f"glmer, {f}, rare events, {n} clusters": partial(rare, n, f) for n, f in [(30, "poisson"), (100, "binomial")]},
    "glmer, binomial, crossed, 100 x 30": crossed_binomial,
    **{
        f"glmer, zero-inflated, {n} clusters, {s:.0%} zeros": partial(inflated, n, s)
        for n, s in [(150, 0.25), (60, 0.04)]
    },
    **{f"gev, {n:,} rows, shape {s}": partial(extreme, n, s) for n in (30, 300, 5000) for s in (-0.4, 0, 0.4)},
}
PYTHON: dict[str, Callable[[Generator], Any]] = {
    "mle, skewed": partial(skewed, False),
    "mle, skewed black box": partial(skewed, True),
    "mle, bounded": bounded,
    "mle, high leverage": leverage,
    "mle, kinked": kinked,
    "mle, bimodal": bimodal,
    **{f"mle, {name}": EXAMPLES[name].fit for name in ("selection", "mixture of regressions", "Q-learning")},
}


def run(make: Callable[[Generator], Any], seed: int) -> dict[str, float]:
    """Data with no finite optimum, which the fit refuses, is drawn again."""
    warnings.simplefilter("ignore")
    rng, model = np.random.default_rng(seed), None
    while model is None:
        try:
            model = make(rng)
        except ValueError as error:
            if "no finite" not in str(error):
                raise
    options: dict[str, Any] = {"rng": seed, "n_jobs": 1, "progress": False}
    auto, refit = (fr.bootstrap(model, method=m, **options) for m in (fr.Auto(always_learn=True), "refit"))
    first_share, errors, held = auto.refitted.mean(), [], []
    spread = np.maximum(refit.to_frame(method="percentile")[["std_error"]].to_numpy(), 1e-300)
    for level, method in INTERVALS:
        method = "bc" if method == "bca" and not read_model(model).has_units else method
        # The table would refit more, for its p-values.
        ends, _, bounds = report_of(auto).endpoints(report_of(auto).request(level, method))
        a, b = ends.T, refit.confint(level, method).to_numpy()
        gaps = np.where((np.isnan(a) & np.isnan(b)) | (a == b), 0, np.nan_to_num(np.abs(a - b), nan=np.inf))
        errors.append(np.max(gaps / np.nan_to_num(spread, nan=1e-300)))
        # A millionth of an SD is allowed for rounding.
        held.append(np.mean(~(gaps > bounds.T + 1e-6 * spread)))
    return {"error": max(errors), "held": float(np.mean(held)), "first": first_share, "last": auto.refitted.mean()}


def main(wanted: list[str]) -> int:
    print("| cell | seeds | within 0.01 SD | largest error | bound holds | refitted | at the end |")
    print("|---|---|---|---|---|---|---|")
    failed = 0
    for name, make in (COMPILED | PYTHON).items():
        if not wanted or any(part in name for part in wanted):
            seeds = range(100 if name in COMPILED else 20)
            runs = pd.DataFrame(Parallel(-1)(delayed(run)(make, seed) for seed in seeds))
            within, largest = (runs["error"] <= 0.01).mean(), runs["error"].max()
            shares = " | ".join(f"{runs[part].mean():.0%}" for part in ("first", "last"))
            print(
                f"| {name} | {len(runs)} | {within:.0%} | {largest:.4f} | {runs['held'].mean():.1%} | {shares} |",
                flush=True,
            )
            failed += within < 0.95 or largest > 0.05
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
