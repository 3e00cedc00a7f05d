"""How often do the tests reject a true null at 5%? `python -m benchmarks.sizes [CELL ...]`, on simulated data.

The trials randomise whole clusters of 20 rows, half to each arm. `power` simulates a critical value, which is tried on
the same data sets through `responses=`.
"""

import os
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import fingerprint_rs as fr
from fingerprint_rs.api.fits import read_model

from .trials import ROWS, binomial, cake, linear

DATA_SETS = int(os.environ.get("DATA_SETS", "2000"))
RESAMPLES = 399
ALPHA = 0.05
Fit = Callable[[np.random.Generator], Any]


CELLS: dict[str, tuple[Fit, str]] = {
    f"{fit.__name__}, {n} clusters": (partial(fit, n), "x") for fit in (linear, binomial) for n in (8, 12, 30)
} | {"cake": (cake, "recipe:temperature")}


def run(fit: Fit, term: str, seed: int) -> tuple[dict[str, float], np.ndarray] | None:
    """Each test's p-value, and the response. An interaction's p-values are those of its first coefficient."""
    warnings.simplefilter("ignore")
    with suppress(ValueError):  # The data has no fit.
        model, options = fit(np.random.default_rng(seed)), {"rng": seed, "n_jobs": 1}
        coefficient = read_model(model).design.term_columns(term)[0]
        pvalues = {
            scheme: fr.bootstrap(model, RESAMPLES, scheme=scheme, **options).pvalues()[coefficient]
            for scheme in ("case", "parametric")
        }
        for scheme in ("parametric", "case"):
            pvalues[f"anova, {scheme}"] = fr.anova(model, RESAMPLES, scheme=scheme, **options).loc[term, "p_value"]
        return pvalues, read_model(model).design.response.values
    return None


def power_beside_the_t_test() -> str:
    truth = {"(Intercept)": 0, "x": 0.5, "var_(Intercept)|g": 0.05, "sigma": 0.95**0.5}
    ours = fr.power(linear(12, np.random.default_rng(0)), "x", 20_000, params=truth, rng=1).table["power"].item()
    shift = 0.5 / np.sqrt(4 / 12 * (0.05 + 0.95 / ROWS))
    exact = stats.ncf.sf(stats.f.isf(ALPHA, 1, 10), 1, 10, shift**2)
    return f"Power at 12 clusters, for an effect of 0.5: {ours:.3f}, and {exact:.3f} by the noncentral t."


def main(wanted: list[str]) -> None:
    print(f"| cell | pvalues, case | pvalues, parametric | anova | anova, case | power | chi-squared |\n|{'---|' * 7}")
    for name, (fit, term) in CELLS.items():
        if not wanted or any(name.startswith(part) for part in wanted):
            runs = Parallel(-1)(delayed(run)(fit, term, seed) for seed in range(DATA_SETS))
            pvalues, responses = zip(*filter(None, runs), strict=True)
            shares = list((pd.DataFrame(pvalues) <= ALPHA).mean())
            with warnings.catch_warnings(action="ignore"):
                planned = partial(fr.power, fit(np.random.default_rng(0)), term, responses=responses, rng=1)
                shares += [planned(test=test).table["power"].item() for test in ("bootstrap", "lrt")]
            print(f"| {name} | {' | '.join(f'{100 * share:.1f}' for share in shares)} |", flush=True)
    print(power_beside_the_t_test())


if __name__ == "__main__":
    main(sys.argv[1:])
