"""Write the simulated twins that ship in the package: `python data/make_twins.py`.

Each is simulated from parameters fitted to the real data. No real observation goes into it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

DESTINATION = Path(__file__).parents[1] / "fingerprint_rs" / "datasets"

N_PAIRS = 9114
N_SUBJECTS = 129
# So many values at the start of each subject's series are thrown away, so that it forgets where it began.
BURN_IN = 20
N_DAYS = 39_760
DAYS_PER_CENTURY = 36_525


def sadness_twin() -> pd.DataFrame:
    """Simulate 9,114 pairs from 129 subjects, from the ML fit of `sad ~ sad_lag + (sad_lag | subject)`."""
    rng = np.random.default_rng(2015)
    # These are the mean and the covariance of a subject's intercept and slope, and the residuals' SD.
    means = [1.3031, 0.4207]
    covariance = [[0.3611, -0.0502], [-0.0502, 0.0244]]
    sigma = 1.1318

    shares_of_pairs = rng.dirichlet(np.full(N_SUBJECTS, 8.0))
    sizes = rng.multinomial(N_PAIRS, shares_of_pairs)
    coefficients = means + rng.standard_normal((N_SUBJECTS, 2)) @ np.linalg.cholesky(covariance).T
    tables = []
    for subject, size in enumerate(sizes):
        intercept, slope = coefficients[subject]
        shocks = rng.normal(0, sigma, size + BURN_IN)
        series = autoregression(intercept, slope, shocks)
        kept = series[-(size + 1) :]
        tables.append(pd.DataFrame({"subject": subject + 1, "sad": kept[1:], "sad_lag": kept[:-1]}))
    return pd.concat(tables, ignore_index=True)


def autoregression(intercept: float, slope: float, shocks: np.ndarray) -> list[float]:
    """Return a series that starts at its long-run mean, and has one more value for each shock, to two decimals."""
    series = [intercept / (1 - slope)]
    for shock in shocks:
        series.append(round(intercept + slope * series[-1] + shock, 2))
    return series


def wind_twin() -> pd.DataFrame:
    """Simulate 39,760 consecutive days, from the GEV fit of `wind ~ day` to De Bilt, to 0.1 m/s as KNMI's are."""
    day = np.arange(N_DAYS)
    location = 5.2023 - 2.1062 * (day - 20_000) / DAYS_PER_CENTURY
    scale = 1.9124
    shape = -0.00114
    gumbel = np.random.default_rng(1906).gumbel(size=N_DAYS)
    wind = location + scale * np.expm1(shape * gumbel) / shape
    return pd.DataFrame({"wind": np.round(wind, 1)})


TWINS = {"simulated_sadness": sadness_twin, "simulated_wind": wind_twin}

if __name__ == "__main__":
    for name, simulate in TWINS.items():
        # With no time of writing in it, the file changes only if its data does.
        simulate().to_csv(DESTINATION / f"{name}.csv.gz", index=False, compression={"method": "gzip", "mtime": 0})
