"""Likelihoods that users write, and statsmodels results."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

import fingerprint_rs as fr
from fingerprint_rs.models.likelihood.model import read_bounds

from .extremes import wind_data
from .measure import RESAMPLES, Figure, endpoint_error, percentile_error, seconds

Loglik = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Counted:
    """A log-likelihood that counts its calls, and gives its rows' values or their sum."""

    def __init__(self, loglik: Loglik, form: Callable[[np.ndarray], Any]) -> None:
        self.loglik, self.form, self.calls = loglik, form, 0

    def __call__(self, theta: np.ndarray, data: np.ndarray) -> Any:
        self.calls += 1
        return self.form(self.loglik(theta, data))


def _gev(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    location, slope, scale, shape = theta
    s = 1 + shape * (data[:, 1] - location - slope * data[:, 0]) / scale
    return -np.log(scale) - (1 + 1 / shape) * np.log(s) - s ** (-1 / shape)


def _weibull(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    """For the columns: log time, whether it was seen, and the design."""
    z = (data[:, 0] - data[:, 2:] @ theta[1:]) * np.exp(-theta[0])
    return data[:, 1] * (z - theta[0]) - np.exp(z)


def _censored_times() -> np.ndarray:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.normal(size=(2000, 6))])
    times = x @ np.linspace(1, -0.5, 7) + 0.7 * np.log(rng.exponential(size=2000))
    return np.column_stack([np.minimum(times, 2), times < 2, x])


def bfgs_calls(loglik: Loglik, data: np.ndarray, exact: fr.BootstrapResult, bounds: Any = None) -> float:
    """SciPy's, for each of 100 resamples, at the loosest tolerance that is good to 0.01 SD.

    It starts at the original optimum, in coordinates where the estimates are uncorrelated and have variance 1. Where
    optima lie on the `bounds` it is SLSQP, which is BFGS with constraints.
    """
    counted, replicates = Counted(loglik, np.sum), exact.replicates.to_numpy()
    start, root = exact.estimate.to_numpy(), np.linalg.cholesky(np.cov(replicates.T))

    def fit(resample: np.ndarray, tolerance: float) -> np.ndarray:
        def objective(x: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(-counted(start + root @ x, resample), nan=1e300))

        if (exact.status == "singular").any():
            limits = read_bounds(bounds, list(exact.estimate.index), start) - start
            some = np.isfinite(limits).any(axis=0)
            way: dict[str, Any] = {
                "constraints": optimize.LinearConstraint(root[some], *limits[:, some]),
                "options": {"ftol": tolerance**2},
            }
        else:
            way = {"options": {"gtol": tolerance}}
        way["options"]["eps"] = 1e-5
        return start + root @ optimize.minimize(objective, 0 * start, **way).x

    resamples = [np.repeat(data, row, axis=0) for row in exact.counts()[:100]]
    for tolerance in 0.1 * 0.7 ** np.arange(20):
        counted.calls = 0
        errors = np.abs([fit(resample, tolerance) for resample in resamples] - replicates[:100])
        if (errors < 0.01 * replicates.std(axis=0)).all():
            return counted.calls / len(resamples)
    raise RuntimeError("BFGS and our refits disagree.")


def _our_calls(loglik: Counted, data: np.ndarray, start: list[float], method: str) -> tuple[fr.BootstrapResult, float]:
    loglik.calls = 0
    result = fr.bootstrap(fr.mle(loglik, data, start), RESAMPLES, method=method, rng=1)
    return result, loglik.calls / RESAMPLES


def default_interval(
    label: str, result: fr.BootstrapResult, exact: fr.BootstrapResult, loglik: Counted, so_far: int
) -> Iterator[Figure]:
    """What it adds to a `result` whose percentiles took `so_far` calls."""
    loglik.calls = 0
    result.confint()
    yield Figure(f"{label}: the default's calls, over that", 1 + loglik.calls / so_far, "x", at_most=2)
    yield replace(endpoint_error(result, exact), label=f"{label}: its largest endpoint error")


def calls() -> Iterator[Figure]:
    """Calls for each resample of NumPy likelihoods with no gradient. Ours include the fit's."""
    wind = wind_data().head(5000).assign(trend=lambda d: (d["day"] - 2500) / 2500)[["trend", "wind"]].to_numpy()
    cases = [("GEV", _gev, wind, [5, 0, 2, 0.1]), ("Weibull, simulated", _weibull, _censored_times(), [0.0] * 8)]
    for name, loglik, data, start in cases:
        bfgs = None
        for kind, form, target in [("by row", np.asarray, 20), ("black box", np.sum, 1.5)]:
            counted = Counted(loglik, form)
            (exact, refit), (result, auto) = (_our_calls(counted, data, start, method) for method in ("refit", "auto"))
            if bfgs is None:
                yield Figure(f"{name}: BFGS", bfgs := bfgs_calls(loglik, data, exact), "")
            label = f"{name}, {kind}"
            yield Figure(f'{label}: "refit"', refit, "")
            yield Figure(f'{label}: "auto"', auto, "")
            yield Figure(f"{label}: fewer than BFGS", bfgs / auto, "x", at_least=target)
            yield Figure(f'{label}: fewer than "refit"', refit / auto, "x")
            yield percentile_error(result, exact.replicates)
            yield from default_interval(label, result, exact, counted, round(auto * RESAMPLES))


def statsmodels() -> Iterator[Figure]:
    """2,000 resamples of simulated data with 5 coefficients, beside a loop of warm-started Newton refits on arrays."""
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    for n_rows in (1000, 5000):
        x = np.column_stack([np.ones(n_rows), rng.normal(size=(n_rows, 4))])
        eta = x @ [0.3, 0.5, -0.4, 0.2, 0]
        responses = {
            sm.Logit: rng.binomial(1, special.expit(eta)),
            sm.NegativeBinomial: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        }
        for kind, y in responses.items():
            fitted = kind(y, x).fit(method="newton", disp=0)
            (ours,) = seconds(partial(fr.bootstrap, fitted, RESAMPLES, rng=1))
            result = fr.bootstrap(fitted, RESAMPLES, rng=1)
            drawn = [np.repeat(np.arange(n_rows), counts) for counts in result.counts()]
            start = time.perf_counter()
            loop = [kind(y[rows], x[rows]).fit(fitted.params, method="newton", disp=0).params for rows in drawn]
            label = f"{kind.__name__}, {n_rows:,} rows"
            yield Figure(f"{label}: speed-up", (time.perf_counter() - start) / ours, "x", at_least=20)
            yield replace(percentile_error(result, loop), label=f"{label}: largest error of a percentile")


def _by_quadrature(theta: np.ndarray, counts: np.ndarray) -> float:
    """A Poisson-lognormal likelihood, integrated row by row."""

    def row(count: float) -> float:
        def density(z: float) -> float:
            eta = theta[0] + theta[1] * z
            return math.exp(count * eta - math.exp(min(eta, 50)) - z * z / 2 - math.lgamma(count + 1))

        return math.log(math.fsum(map(density, np.linspace(-5, 5, 101).tolist())) + 1e-300)

    return math.fsum(map(row, counts.tolist()))


def workers() -> Iterator[Figure]:
    """A slow black box in plain Python, on 60 simulated rows and 1,000 resamples. The time to start workers counts."""
    rng = np.random.default_rng(0)
    model = fr.mle(
        _by_quadrature, rng.poisson(rng.lognormal(1, 0.7, 60)), [1, 0.5], bounds=[(None, None), (0.01, None)]
    )
    times = []
    for n_jobs in (1, 2):
        start = time.perf_counter()
        fr.bootstrap(model, 1000, method="refit", rng=1, n_jobs=n_jobs)
        times.append(time.perf_counter() - start)
    yield Figure("one process", times[0], "s")
    yield Figure("speed-up on two", times[0] / times[1], "x", at_least=1.6)


BENCHMARKS = {"workers": workers, "calls": calls, "statsmodels": statsmodels}
