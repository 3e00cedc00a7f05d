"""How often do 95% intervals hold the truth? `python -m benchmarks.coverage [CELL ...]`, on simulated data.

An interval that is undefined counts as a miss, and data that has no fit is drawn again. The last three columns are of
the calibrated interval: its median width over the exact one's; the furthest that an end ever was from the estimate,
over the profile likelihood's further end; and how many had no width. `SCHEME=default` runs only each model's default.
"""

import os
import re
import sys
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fingerprint_rs as fr

from .profiles import profile_reach
from .studies import (
    Make,
    Study,
    crossed,
    doses,
    generalised,
    lifetimes,
    peaks,
    rare_events,
    return_level,
    slopes,
    strong_predictor,
    treatment,
    variance,
)

DATA_SETS, RESAMPLES = int(os.environ.get("DATA_SETS", "1000")), int(os.environ.get("RESAMPLES", "2000"))
FIRST_SEED = int(os.environ.get("FIRST_SEED", "0"))
ONLY_DEFAULT = os.environ.get("SCHEME") == "default"
METHODS = "calibrated", "percentile", "bca"
BOTH = "case", "parametric"
"""A cell's first scheme is its model's default."""

CELLS: dict[str, tuple[Make, tuple[str, ...]]] = {
    **{
        f"{n} {'equal' if balanced else 'unequal'} clusters": (partial(variance, n, balanced), BOTH)
        for n in (8, 30, 100)
        for balanced in (True, False)
    },
    "100 skewed clusters": (partial(variance, 100, True, law="skewed"), BOTH),
    "10 equal clusters, half treated": (partial(treatment, 10, True), BOTH),
    "10 unequal clusters, half treated": (partial(treatment, 10, False), BOTH),
    **{f"{n} maxima": (partial(return_level, n), BOTH) for n in (50, 100)},
    "8 skewed clusters": (partial(variance, 8, True, law="skewed"), ("case",)),
    "30 skewed clusters": (partial(variance, 30, True, law="skewed"), ("case",)),
    "50 heavy-tailed clusters": (partial(variance, 50, False, law="heavy-tailed"), ("case",)),
    "15 clusters, variance 0.03": (partial(variance, 15, False, size=0.03), BOTH),
    "15 clusters, variance 0": (partial(variance, 15, True, size=0.0), BOTH),
    "12 unequal clusters, a quarter treated": (partial(treatment, 12, False, every=4), BOTH),
    "15 clusters with slopes": (partial(slopes, 15), BOTH),
    "16 subjects by 8 items": (crossed, ("parametric",)),
    "15 Poisson clusters": (partial(generalised, "poisson", 15), BOTH),
    "30 binary clusters": (partial(generalised, "binomial", 30), BOTH),
    "40 maxima, shape -0.2": (partial(return_level, 40, shape=-0.2), BOTH),
    "70 maxima, shape 0.3": (partial(return_level, 70, shape=0.3), BOTH),
    **{f"{n} peaks": (partial(peaks, n), BOTH) for n in (50, 300)},
    "rare binary events": (rare_events, BOTH),
    "a strong predictor": (strong_predictor, BOTH),
    "a Weibull likelihood": (lifetimes, ("case",)),
    "a logistic likelihood": (doses, ("case",)),
}


def fitted(make: Make, seed: int) -> Study:
    rng = np.random.default_rng(seed)
    while True:
        try:
            return make(rng)
        except ValueError as error:
            if not re.search("no finite|the likelihood is flat", str(error)):
                raise


def spreads(result: fr.BootstrapResult, names: pd.Index) -> np.ndarray:
    """About each parameter's standard error, whatever its replicates at a bound or at infinity."""
    inside = result.replicates[names].replace(0, np.nan)
    distances = (inside - result.estimate[names]).abs().replace([0, np.inf], np.nan)
    return 1.5 * distances.median().fillna(0.1).to_numpy()


def run(make: Make, schemes: tuple[str, ...], seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    study, rows, reaches = fitted(make, seed), [], {}
    for scheme in schemes:
        result = fr.bootstrap(study.model, RESAMPLES, scheme=scheme, derived=study.derived, rng=seed, n_jobs=1)
        ends = {"calibrated": result.confint()}
        for method in METHODS[1:]:
            with suppress(ValueError):  # Crossed factors have no BCa.
                ends[method] = result.confint(method=method)
        for name, truth in study.truths.items():
            if name not in reaches:
                reaches[name] = profile_reach(study, name, spreads(result, study.model.params.index)).max()
            own = ends["calibrated"].loc[name]
            row = {method: each.loc[name, "lower"] <= truth <= each.loc[name, "upper"] for method, each in ends.items()}
            row["width"], row["exact"] = np.ptp(own), study.exact.get(name, np.nan)
            row["furthest"] = (own - result.estimate[name]).abs().max() / reaches[name]
            rows.append({"statistic": name, "scheme": scheme} | row)
    return rows


def figures(runs: pd.DataFrame) -> list[str]:
    held = runs.reindex(columns=METHODS).astype(float)
    shares = [f"{100 * each.sum() / len(runs):.1f}" if each.count() else "" for _, each in held.items()]
    ratios = [runs["width"].median() / runs["exact"].median(), runs["furthest"].max()]
    n_without_width = len(runs) - np.sum(runs["width"] > 0)
    return [*shares, *("" if np.isnan(ratio) else f"{ratio:.2f}" for ratio in ratios), str(n_without_width)]


def main(wanted: list[str]) -> None:
    columns = ["cell", "statistic", "scheme", *METHODS, "width", "furthest", "no width"]
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for name in [name for part in wanted or [""] for name in CELLS if name.startswith(part)]:
        make, schemes = CELLS[name]
        schemes = schemes[:1] if ONLY_DEFAULT else schemes
        runs = Parallel(-1)(delayed(run)(make, schemes, FIRST_SEED + i) for i in range(DATA_SETS))
        table = pd.DataFrame([row for rows in runs for row in rows])
        for labels, own in table.groupby(["statistic", "scheme"], sort=False):
            print(f"| {' | '.join([name, *labels, *figures(own)])} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
