"""How often do the 95% intervals of `predict` hold? `python -m benchmarks.predictions`, on simulated data.

Each data set has 20 clusters of 8 rows. There is a new row for each of them, and for each of 20 new clusters.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fingerprint_rs as fr

DATA_SETS, RESAMPLES, CLUSTERS = 200, 399, 20
MODELS = {"linear": "y ~ x + (x | g)", "poisson": "y ~ x + (1 | g)", "nbinom2": "y ~ x + (1 | g)"}
INTERCEPTS = {"linear": 1, "poisson": 1, "nbinom2": 0}


def run(family: str, seed: int) -> list[float]:
    warnings.simplefilter("ignore")
    rng, n = np.random.default_rng(seed), 8 * CLUSTERS
    g = np.concatenate([np.arange(n) // 8, np.arange(2 * CLUSTERS)])
    x, effects = rng.normal(size=len(g)), rng.normal(size=(2 * CLUSTERS, 2)) * [0.6, 0.3 * (family == "linear")]
    typical = INTERCEPTS[family] + 0.4 * x
    eta, link = typical + effects[g, 0] + effects[g, 1] * x, np.asarray if family == "linear" else np.exp
    rates = link(eta) * (rng.gamma(3, 1 / 3, len(g)) if family == "nbinom2" else 1)
    data = pd.DataFrame({"g": g, "x": x, "y": rng.normal(eta) if family == "linear" else rng.poisson(rates)})
    model = fr.lmer(MODELS[family], data[:n]) if family == "linear" else fr.glmer(MODELS[family], data[:n], family)
    boot, known = fr.bootstrap(model, RESAMPLES, rng=seed, n_jobs=1, progress=False), g[n:] < CLUSTERS
    truths, shares = {"prediction": data["y"][n:], "confidence": link(np.where(known, eta[n:], typical[n:]))}, []
    for interval, truth in truths.items():
        ends = boot.predict(data[n:], interval=interval)
        held = (ends["lower"] <= truth) & (truth <= ends["upper"])
        shares += [held[known].mean(), held[~known].mean()]
    return shares


def main() -> None:
    print("| model | observation, known cluster | observation, new cluster | mean, known | mean, new |\n|" + "---|" * 5)
    for family in MODELS:
        shares = 100 * np.array(Parallel(-1)(delayed(run)(family, seed) for seed in range(DATA_SETS)))
        cells = zip(shares.mean(axis=0), shares.std(axis=0) / DATA_SETS**0.5, strict=True)
        print(f"| {family} | {' | '.join(f'{share:.1f} ± {error:.1f}' for share, error in cells)} |", flush=True)


if __name__ == "__main__":
    main()
