"""How often do 95% intervals hold the truth? `python -m benchmarks.coverage [CELL ...]`, on simulated data.

Each cell has 2,000 data sets and 599 resamples of each. An interval that is undefined counts as a miss.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import fingerprint_rs as fr

DATA_SETS, RESAMPLES = 2000, 599
METHODS = ("percentile", "basic", "normal", "bc", "bca", "studentized")
Study = tuple[Any, Any, str, float, tuple[str, ...]]
"""The model, its derived statistics, the one of interest, its true value, and the intervals to try."""


def variance(n: int, skewed: bool, rng: np.random.Generator) -> Study:
    """A random intercept with variance 0.5, in clusters of 8 rows. Skewed effects are exponential."""
    effects = (rng.exponential(size=n) - 1 if skewed else rng.normal(size=n)) * 0.5**0.5
    g, x = np.arange(8 * n) // 8, rng.normal(size=8 * n)
    model = fr.lmer("y ~ x + (1 | g)", pd.DataFrame({"g": g, "x": x, "y": rng.normal(x + effects[g])}))
    return model, None, "var_(Intercept)|g", 0.5, METHODS[:-1]


def return_level(n: int, rng: np.random.Generator) -> Study:
    """The 100-row level of a GEV with shape 0.1."""
    law = stats.genextreme(-0.1)
    model = fr.gev("y ~ 1", pd.DataFrame({"y": law.rvs(n, random_state=rng)}))
    return model, model.return_levels(100), "return_level_100", law.isf(0.01), METHODS


CELLS: dict[str, tuple[Callable[[np.random.Generator], Study], tuple[str, ...]]] = {
    **{f"variance, {n} clusters": (partial(variance, n, False), ("case", "parametric", "residual")) for n in (8, 30)},
    "variance, 100 skewed clusters": (partial(variance, 100, True), ("case", "parametric", "residual")),
    "return level, 100 rows": (partial(return_level, 100), ("case", "parametric")),
}


def run(make: Callable[[np.random.Generator], Study], schemes: tuple[str, ...], seed: int) -> list[list[bool]]:
    warnings.simplefilter("ignore")
    model, derived, name, truth, methods = make(np.random.default_rng(seed))
    options: dict[str, Any] = {"derived": derived, "rng": seed, "n_jobs": 1, "progress": False}
    results = (fr.bootstrap(model, RESAMPLES, scheme=scheme, **options) for scheme in schemes)
    ends = [[result.confint(method=method).loc[name] for method in methods] for result in results]
    return [[lower <= truth <= upper for lower, upper in row] for row in ends]


def main(wanted: list[str]) -> None:
    print(f"| cell | scheme | {' | '.join(METHODS)} |\n|{'---|' * (2 + len(METHODS))}")
    for name, (make, schemes) in CELLS.items():
        if not wanted or any(part in name for part in wanted):
            shares = np.mean(Parallel(-1)(delayed(run)(make, schemes, seed) for seed in range(DATA_SETS)), axis=0)
            for scheme, row in zip(schemes, shares, strict=True):
                cells = [f"{100 * share:.1f}" for share in row] + [""] * (len(METHODS) - len(row))
                print(f"| {name} | {scheme} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
