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


def wind_twin() -> pd.DataFrame:
    """39,760 consecutive days, from the fit of `wind ~ day` to De Bilt, rounded to 0.1 m/s as KNMI's values are."""
    location, scale, shape = 5.2023 - 2.1062 * (np.arange(39_760) - 20_000) / 36_525, 1.9124, -0.00114
    gumbel = np.random.default_rng(1906).gumbel(size=len(location))
    return pd.DataFrame({"wind": np.round(location + scale * np.expm1(shape * gumbel) / shape, 1)})


TWINS = {"simulated_sadness": sadness_twin, "simulated_wind": wind_twin}

if __name__ == "__main__":
    for name, simulate in TWINS.items():
        simulate().to_csv(DESTINATION / f"{name}.csv.gz", index=False, compression={"method": "gzip", "mtime": 0})
