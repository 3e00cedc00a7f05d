"""How often do 95% intervals hold the truth? `python -m benchmarks.coverage [CELL ...]`, on simulated data.

An interval that is undefined counts as a miss. A width is the calibrated interval's median over the exact one's.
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

import fingerprint_rs as fr

from .studies import Study, crossed, generalised, return_level, slopes, treatment, variance

DATA_SETS, RESAMPLES = int(os.environ.get("DATA_SETS", "1000")), 599
FIRST_SEED = int(os.environ.get("FIRST_SEED", "0"))
METHODS = ("percentile", "basic", "normal", "bc", "bca", "studentized", "calibrated")
BRIEF, BOTH = ("percentile", "bca", "calibrated"), ("case", "parametric")
Make = Callable[[np.random.Generator], Study]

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
    # The construction was settled before the rest were run.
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
}


TIMES = {"8 unequal clusters": 3}
"""So many times the data sets. In this cell's first thousand, the exact interval itself covers only 94%."""
IN_FULL = "8 equal clusters", "30 equal clusters", "100 skewed clusters", "100 maxima"
"""These have every method and scheme that suits them. The rest have the `BRIEF` ones."""


def run(make: Make, schemes: tuple[str, ...], in_full: bool, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    study, rows = make(np.random.default_rng(seed)), []
    mixed = hasattr(study.model, "singular")
    for scheme in [*schemes, *["residual"] * (in_full and mixed)]:
        options: dict[str, Any] = {"derived": study.derived, "rng": seed, "n_jobs": 1, "progress": False}
        result = fr.bootstrap(study.model, RESAMPLES, scheme=scheme, **options)
        ends = {}
        for method in METHODS if in_full else BRIEF:
            with suppress(ValueError):  # It does not suit the model or the scheme.
                if method != "studentized" or not mixed:  # That would be a nested bootstrap.
                    ends[method] = result.confint(method=method)
        for name, truth in study.truths.items():
            held = {
                method: each.loc[name, "lower"] <= truth <= each.loc[name, "upper"] for method, each in ends.items()
            }
            width = np.ptp(ends["calibrated"].loc[name]) if "calibrated" in ends else np.nan
            widths = {"width": width, "exact": study.exact.get(name, np.nan)}
            rows.append({"statistic": name, "scheme": scheme, **held, **widths})
    return rows


def main(wanted: list[str]) -> None:
    print(f"| cell | statistic | scheme | {' | '.join(METHODS)} | width |\n|{'---|' * (4 + len(METHODS))}")
    for name, (make, schemes) in CELLS.items():
        if not wanted or any(name.startswith(part) for part in wanted):
            runs = Parallel(-1)(
                delayed(run)(make, schemes, name in IN_FULL, FIRST_SEED + i)
                for i in range(DATA_SETS * TIMES.get(name, 1))
            )
            table = pd.DataFrame([row for rows in runs for row in rows])
            for labels, own in table.groupby(["statistic", "scheme"], sort=False):
                held = own.reindex(columns=METHODS).astype(float)
                shares = [f"{100 * each.sum() / len(own):.1f}" * bool(each.count()) for _, each in held.items()]
                width = f"{own['width'].median() / own['exact'].median():.2f}".replace("nan", "")
                print(f"| {' | '.join([name, *labels, *shares, width])} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
