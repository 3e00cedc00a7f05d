"""Write the simulated twins that ship in the package: `python data/make_twins.py`.

Each is simulated from parameters fitted to the real data. No real observation goes into it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

DESTINATION = Path(__file__).parents[1] / "fingerprint_rs" / "datasets"


def sadness_twin() -> pd.DataFrame:
    """9,114 pairs from 129 subjects, from the ML fit of `sad ~ sad_lag + (sad_lag | subject)`."""
    rng = np.random.default_rng(2015)
    means, covariance, sigma = [1.3031, 0.4207], [[0.3611, -0.0502], [-0.0502, 0.0244]], 1.1318
    sizes = rng.multinomial(9114, rng.dirichlet(np.full(129, 8.0)))
    coefficients = means + rng.standard_normal((129, 2)) @ np.linalg.cholesky(covariance).T
    subjects = []
    for subject, (size, (intercept, slope)) in enumerate(zip(sizes, coefficients, strict=True), 1):
        series = [intercept / (1 - slope)]
        for shock in rng.normal(0, sigma, size + 20):  # The first values are a burn-in.
            series.append(round(intercept + slope * series[-1] + shock, 2))
        subjects.append(pd.DataFrame({"subject": subject, "sad": series[-size:], "sad_lag": series[-size - 1 : -1]}))
    return pd.concat(subjects, ignore_index=True)


TWINS = {"simulated_sadness": sadness_twin}

if __name__ == "__main__":
    for name, simulate in TWINS.items():
        simulate().to_csv(DESTINATION / f"{name}.csv.gz", index=False, compression={"method": "gzip", "mtime": 0})
