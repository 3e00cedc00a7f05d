"""Simulated data sets with a known truth, for `coverage`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, signal, special, stats

import fingerprint_rs as fr

VARIANCE, TAILS = "var_(Intercept)|g", np.array([0.025, 0.975])
LAWS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "heavy-tailed": lambda rng, n: rng.standard_t(5, size=n) * 0.6**0.5,
}
"""Each has variance 1."""


@dataclass(frozen=True)
class Study:
    model: Any
    truths: dict[str, float]
    derived: Any = None
    exact: dict[str, float] = field(default_factory=dict)
    """The width of each exact interval."""
    deviances: Callable[[np.ndarray], np.ndarray] | None = None
    """From rows of parameters. A linear mixed model needs it, since its own has the fixed effects profiled out."""


Make = Callable[[np.random.Generator], Study]


def icc(params: pd.DataFrame) -> dict[str, Any]:
    return {"icc": params[VARIANCE] / (params[VARIANCE] + params["sigma"] ** 2)}


def _clusters(n: int, balanced: bool) -> np.ndarray:
    """Of 8 rows each, or of 2 to 24."""
    return np.repeat(np.arange(n), 8 if balanced else np.geomspace(2, 24, n).round().astype(int))


def variance(n: int, balanced: bool, rng: np.random.Generator, law: str = "normal", size: float = 0.5) -> Study:
    effects, g = LAWS[law](rng, n) * size**0.5, _clusters(n, balanced)
    data = pd.DataFrame({"g": g, "x": (x := rng.normal(size=len(g))), "y": rng.normal(x + effects[g])})
    exact = {"icc": float(np.ptp(wald_icc(data)))} if law == "normal" else {}
    truths = {VARIANCE: size, "icc": size / (1 + size)}
    return Study(fr.lmer("y ~ x + (1 | g)", data), truths, icc, exact, partial(_gaussian, data, "x"))


def _gaussian(data: pd.DataFrame, predictor: str, params: np.ndarray) -> np.ndarray:
    """The deviances of a line with random intercepts."""
    g, (intercept, slope, between, sigma) = data["g"].to_numpy(), params.T[:, :, None]
    residuals, sizes = data["y"].to_numpy() - intercept - slope * data[predictor].to_numpy(), np.bincount(g)
    sums, totals = residuals @ np.eye(len(sizes))[g], sigma**2 + sizes * between
    clusters = np.log(totals) + (sizes - 1) * np.log(sigma**2) - between * sums**2 / totals / sigma**2
    return clusters.sum(axis=1) + np.sum((residuals / sigma) ** 2, axis=1)


def wald_icc(data: pd.DataFrame) -> np.ndarray:
    """Wald's exact interval, from the F test of each ratio of the variances. It holds for any cluster sizes."""
    x, z = np.column_stack([np.ones(len(data)), data["x"]]), pd.get_dummies(data["g"]).to_numpy(float)
    y, z = (each - x @ np.linalg.lstsq(x, each)[0] for each in (data["y"].to_numpy(), z))
    values, vectors = (part[..., 1:] for part in np.linalg.eigh(z.T @ z))
    squares, df = (y @ z @ vectors) ** 2 / values, len(y) - 2 - len(values)
    within = (y @ y - squares.sum()) / df

    def excess(share: float, f: float) -> float:
        return np.mean(squares / (1 + values * share / (1 - share))) / within - f

    critical = stats.f.isf(TAILS, len(values), df)
    return np.array([optimize.brentq(excess, 0, 1 - 1e-12, f) if excess(0, f) > 0 else 0 for f in critical])


def treatment(n: int, balanced: bool, rng: np.random.Generator, every: int = 2) -> Study:
    """One cluster in `every` is treated. In a balanced design the t test of the clusters' means is exact."""
    g, treated = _clusters(n, balanced), np.arange(n) % every == 0
    data = pd.DataFrame({"g": g, "treated": 1.0 * treated[g], "y": rng.normal(rng.normal(treated, 0.5**0.5)[g])})
    means = data.groupby("g")["y"].mean()
    exact = {"treated": float(np.ptp(stats.ttest_ind(means[treated], means[~treated]).confidence_interval()))}
    model = fr.lmer("y ~ treated + (1 | g)", data)
    return Study(model, {"treated": 1.0}, None, exact if balanced else {}, partial(_gaussian, data, "treated"))


def return_level(n: int, rng: np.random.Generator, shape: float = 0.1) -> Study:
    law = stats.genextreme(-shape)
    model = fr.gev("y ~ 1", pd.DataFrame({"y": law.rvs(n, random_state=rng)}))
    return Study(model, {"return_level_100": law.isf(0.01)}, model.return_levels(100))


def slopes(n: int, rng: np.random.Generator) -> Study:
    g, x = _clusters(n, True), np.tile(np.linspace(0, 2, 8), n)
    effects = rng.multivariate_normal([0, 1], [[0.5, 0.1], [0.1, 0.25]], n)[g]
    data = pd.DataFrame({"g": g, "x": x, "y": rng.normal(effects[:, 0] + effects[:, 1] * x)})
    return Study(fr.lmer("y ~ x + (x | g)", data), {"x": 1.0, "var_x|g": 0.25, "cov_x.(Intercept)|g": 0.1})


def crossed(rng: np.random.Generator) -> Study:
    """16 subjects by 8 items."""
    g, item = np.divmod(np.arange(128), 8)
    y = rng.normal(item % 2 + rng.normal(0, 0.5**0.5, 16)[g] + rng.normal(0, 0.5, 8)[item])
    data = pd.DataFrame({"g": g, "item": item, "x": item % 2, "y": y})
    return Study(fr.lmer("y ~ x + (1 | g) + (1 | item)", data), {"x": 1.0, "var_(Intercept)|item": 0.25})


def generalised(family: str, n: int, rng: np.random.Generator) -> Study:
    g = _clusters(n, True)
    eta = 0.5 * (g % 2) + rng.normal(0, 0.5**0.5, n)[g]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    model = fr.glmer("y ~ x + (1 | g)", pd.DataFrame({"g": g, "x": g % 2, "y": y}), family)
    return Study(model, {"x": 0.5, VARIANCE: 0.5})


def rare_events(rng: np.random.Generator) -> Study:
    """30 clusters of 20 rows, half of them treated. That leaves about 11 events without treatment and 5 with it."""
    g = np.repeat(np.arange(30), 20)
    y = rng.binomial(1, special.expit(-3.5 - 0.8 * (g % 2) + rng.normal(0, 0.5**0.5, 30)[g]))
    return Study(fr.glmer("y ~ x + (1 | g)", {"g": g, "x": g % 2, "y": y}), {"x": -0.8, VARIANCE: 0.5})


def strong_predictor(rng: np.random.Generator) -> Study:
    """30 clusters of 10 binary rows, of which few are in any doubt."""
    g, x = np.repeat(np.arange(30), 10), rng.normal(size=300)
    y = rng.binomial(1, special.expit(7 * x + rng.normal(0, 0.7, 30)[g]))
    return Study(fr.glmer("y ~ x + (1 | g)", {"g": g, "x": x, "y": y}), {"x": 7.0, VARIANCE: 0.49})


def peaks(n: int, rng: np.random.Generator) -> Study:
    """One row in ten is a peak on average, and the level is that of a record twice as long."""
    y = np.where(rng.random(10 * n) < 0.1, stats.genpareto.rvs(0.1, size=10 * n, random_state=rng), -rng.random(10 * n))
    model = fr.gpd("y ~ 1", {"y": y}, 0)
    truths = {f"return_level_{20 * n}": stats.genpareto.isf(1 / (2 * n), 0.1)}
    return Study(model, truths, model.return_levels(20 * n))


def _weibull(theta: np.ndarray, times: np.ndarray) -> np.ndarray:
    shape, scale = theta
    return np.log(shape / times) + shape * np.log(times / scale) - (times / scale) ** shape


def lifetimes(rng: np.random.Generator) -> Study:
    """A user's Weibull likelihood of 30 times."""
    bounds = [(1e-3, None)] * 2
    model = fr.mle(_weibull, 2 * rng.weibull(1.5, 30), {"shape": 1.0, "scale": 1.0}, bounds=bounds)
    return Study(model, {"shape": 1.5, "scale": 2.0})


def _logistic(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
    return special.log_expit((2 * data[:, 1] - 1) * (theta[0] + theta[1] * data[:, 0]))


def doses(rng: np.random.Generator) -> Study:
    """A user's logistic likelihood of 30 outcomes, some of whose resamples are separated."""
    x = rng.normal(size=30)
    data = np.column_stack([x, rng.binomial(1, special.expit(1.5 * x))])
    return Study(fr.mle(_logistic, data, {"intercept": 0.0, "slope": 0.0}), {"slope": 1.5})


def within_clusters(rng: np.random.Generator) -> Study:
    g, x = _clusters(15, True), rng.normal(size=120)
    data = pd.DataFrame({"g": g, "x": x, "y": rng.normal(x + rng.normal(0, 0.5**0.5, 15)[g])})
    return Study(fr.lmer("y ~ x + (1 | g)", data), {"x": 1.0, "sigma": 1.0})


def line(unequal: bool, rng: np.random.Generator) -> Study:
    """By statsmodels. Unequal residuals are as large as the predictor."""
    from statsmodels.formula.api import ols

    x = rng.normal(size=30)
    data = pd.DataFrame({"x": x, "y": rng.normal(x, np.abs(x) if unequal else 1)})
    return Study(ols("y ~ x", data).fit(), {"x": 1.0})


def _weighted_mean(values: np.ndarray, weights: np.ndarray | None = None) -> dict[str, float]:
    return {"mean": np.average(values, weights=weights)}


def skewed_mean(n: int, rng: np.random.Generator) -> Study:
    return Study(fr.statistic(_weighted_mean, rng.exponential(size=n)), {"mean": 1.0})


def _moments(values: np.ndarray) -> dict[str, float]:
    return {"mean": values.mean(), "variance": values.var()}


def series(rng: np.random.Generator) -> Study:
    """200 values of an autoregression with a coefficient of 0.5 and variance 1."""
    values = signal.lfilter([0.75**0.5], [1, -0.5], rng.normal(size=250))[50:]
    return Study(fr.statistic(_moments, values), {"mean": 0.0, "variance": 1.0})
