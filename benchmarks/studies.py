"""Simulated data sets with a known truth, for `coverage`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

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


def icc(params: pd.DataFrame) -> dict[str, Any]:
    return {"icc": params[VARIANCE] / (params[VARIANCE] + params["sigma"] ** 2)}


def _clusters(n: int, balanced: bool) -> np.ndarray:
    """Of 8 rows each, or of 2 to 24."""
    return np.repeat(np.arange(n), 8 if balanced else np.geomspace(2, 24, n).round().astype(int))


def variance(n: int, balanced: bool, rng: np.random.Generator, law: str = "normal", size: float = 0.5) -> Study:
    effects, g = LAWS[law](rng, n) * size**0.5, _clusters(n, balanced)
    data = pd.DataFrame({"g": g, "x": (x := rng.normal(size=len(g))), "y": rng.normal(x + effects[g])})
    exact = {"icc": float(np.ptp(wald_icc(data)))} if law == "normal" else {}
    return Study(fr.lmer("y ~ x + (1 | g)", data), {VARIANCE: size, "icc": size / (1 + size)}, icc, exact)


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
    return Study(fr.lmer("y ~ treated + (1 | g)", data), {"treated": 1.0}, exact=exact if balanced else {})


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
