"""The simulated twins. `data/make_twins.py` in the repository makes them."""

from importlib.resources import files

import pandas as pd


def simulated_sadness() -> pd.DataFrame:
    """Simulated data the size of the sadness study, from the model fitted to it: `subject`, `sad` and `sad_lag`."""
    return _load("simulated_sadness")


def _load(name: str) -> pd.DataFrame:
    with (files(__package__) / f"{name}.csv.gz").open("rb") as file:
        data = pd.read_csv(file, compression="gzip")
    data.attrs["simulated"] = True  # Summaries of a model fitted to it say so.
    return data
