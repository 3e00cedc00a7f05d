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

from .extremes import wind_data
from .measure import RESAMPLES, Figure, endpoint_error, seconds


class CountedGEV:
    """A GEV log-likelihood in NumPy, for columns (trend, wind), that counts its calls."""

    def __init__(self, form: Callable[[np.ndarray], Any]) -> None:
        self.form, self.calls = form, 0

    def __call__(self, theta: np.ndarray, data: np.ndarray) -> Any:
        self.calls += 1
        location, slope, scale, shape = theta
        s = 1 + shape * (data[:, 1] - location - slope * data[:, 0]) / scale
        return self.form(-np.log(scale) - (1 + 1 / shape) * np.log(s) - s ** (-1 / shape))


def nelder_mead_calls(data: np.ndarray, start: np.ndarray, counts: np.ndarray, spread: np.ndarray) -> float:
    """Calls for each resample, from the original optimum, at the loosest tolerance that is good to 0.01 SD."""
    loglik = CountedGEV(np.sum)

    def fit(resample: np.ndarray, tolerance: float) -> np.ndarray:
        def objective(theta: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(-loglik(theta, resample), nan=np.inf))

        options = {"xatol": tolerance, "fatol": tolerance, "maxfev": 10_000, "maxiter": 10_000}
        return optimize.minimize(objective, start, method="Nelder-Mead", options=options).x

    resamples = [np.repeat(data, row, axis=0) for row in counts]
    exact = np.array([fit(resample, 1e-9) for resample in resamples])
    for tolerance in 10.0 ** -np.arange(2, 9):
        loglik.calls = 0
        if (np.abs([fit(resample, tolerance) for resample in resamples] - exact) < 0.01 * spread).all():
            break
    return loglik.calls / len(counts)


def calls() -> Iterator[Figure]:
    """A GEV likelihood in NumPy on 5,000 rows, with no gradient. Our calls include the fit's."""
    table = wind_data().head(5000).assign(trend=lambda d: (d["day"] - 2500) / 2500)
    data = table[["trend", "wind"]].to_numpy()
    exact = fr.bootstrap(fr.gev("wind ~ trend", table), RESAMPLES, method="refit", rng=1)
    baseline = nelder_mead_calls(
        data, exact.estimate.to_numpy(), exact.counts()[:30], exact.replicates.std().to_numpy()
    )
    yield Figure("Nelder-Mead's calls for each resample (30 resamples)", baseline, "")
    for label, form, target in [("per-row values", np.asarray, 50), ("black box", np.sum, 10)]:
        loglik = CountedGEV(form)
        model = fr.mle(loglik, data, [5, 0, 2, 0.1])
        in_fit = loglik.calls
        result = fr.bootstrap(model, RESAMPLES, rng=1)
        yield Figure(f"{label}: calls for each resample", loglik.calls / RESAMPLES, "")
        yield Figure(f"{label}: fewer calls", baseline * RESAMPLES / loglik.calls, "x", at_least=target)
        yield Figure(
            f"{label}: calls that n_evaluations misses",
            abs(loglik.calls - in_fit - result.n_evaluations),
            "",
            at_most=0,
        )
        yield endpoint_error(result.confint(), exact.replicates)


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
            yield replace(endpoint_error(result.confint(), loop), label=f"{label}: largest endpoint error")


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
