"""Which interval covers best under each scheme that has no calibrated one? `python -m benchmarks.schemes [SCHEME ...]`.

The data is simulated. An interval that is undefined counts as a miss. Nested bootstraps are not tried.
"""

import os
import sys
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fingerprint_rs as fr

from .studies import Make, line, return_level, series, skewed_mean, treatment, variance, within_clusters

DATA_SETS, RESAMPLES = int(os.environ.get("DATA_SETS", "1000")), 999
METHODS = ("percentile", "basic", "normal", "bc", "bca", "studentized")

CELLS: dict[str, Make] = {
    "8 clusters": partial(variance, 8, True),
    "8 clusters, variance 0.03": partial(variance, 8, True, size=0.03),
    "30 clusters": partial(variance, 30, False),
    "15 clusters, variance 0.03": partial(variance, 15, False, size=0.03),
    "10 clusters, half treated": partial(treatment, 10, False),
    "a slope within 15 clusters": within_clusters,
    "50 maxima": partial(return_level, 50),
    "a line through 30 rows": partial(line, False),
    "the same, with unequal variances": partial(line, True),
    "the mean of 30 skewed values": partial(skewed_mean, 30),
    "a series of 200": series,
}
_MIXED = ["8 clusters", "30 clusters", "15 clusters, variance 0.03", "10 clusters, half treated"]
SCHEMES = {
    "residual": [*_MIXED, "50 maxima", "a line through 30 rows"],
    "semiparametric": ["a slope within 15 clusters", "a line through 30 rows"],
    "wild": ["10 clusters, half treated", "a line through 30 rows", "the same, with unequal variances"],
    "bayesian": [*_MIXED[1:], "50 maxima", "the mean of 30 skewed values"],
    "two-stage": ["10 clusters, half treated"],
    "moving-block": ["a series of 200"],
    "exhaustive": ["8 clusters", "8 clusters, variance 0.03"],
}
_NESTS = ("exhaustive",)


def run(make: Make, scheme: str, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    study, ends = make(np.random.default_rng(seed)), {}
    n_resamples = RESAMPLES if scheme != "two-stage" else 199  # Each of its resamples is built anew.
    result = fr.bootstrap(study.model, n_resamples, scheme=scheme, derived=study.derived, rng=seed, n_jobs=1)
    for method in METHODS:
        with suppress(ValueError):  # It does not suit the model or the scheme.
            if method != "studentized" or scheme not in _NESTS:
                ends[method] = result.confint(method=method)
    return [
        {"statistic": name}
        | {method: each.loc[name, "lower"] <= truth <= each.loc[name, "upper"] for method, each in ends.items()}
        for name, truth in study.truths.items()
    ]


def main(wanted: list[str]) -> None:
    print(f"| scheme | cell | statistic | {' | '.join(METHODS)} |\n|{'---|' * (3 + len(METHODS))}")
    for scheme in wanted or SCHEMES:
        for cell in SCHEMES[scheme]:
            runs = Parallel(-1)(delayed(run)(CELLS[cell], scheme, seed) for seed in range(DATA_SETS))
            table = pd.DataFrame([row for rows in runs for row in rows]).reindex(columns=["statistic", *METHODS])
            for statistic, own in table.groupby("statistic", sort=False):
                shares = [100 * own[method].astype(float).sum() / len(own) for method in METHODS]
                cells = [f"{share:.1f}" if share else "" for share in shares]
                print(f"| {' | '.join([scheme, cell, str(statistic), *cells])} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
