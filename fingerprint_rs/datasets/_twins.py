"""The simulated *twins* of the paper's two data sets, which ship with the package in their place.

`data/make_twins.py` in the repository makes them.
"""

from importlib.resources import files

import pandas as pd


def simulated_sadness() -> pd.DataFrame:
    """Load simulated data the size of the sadness study, from the model fitted to it.

    Returns
    -------
    DataFrame
        The columns are `subject`, `sad` at one time, and `sad_lag` at the time before.
    """
    return _load("simulated_sadness")


def simulated_wind() -> pd.DataFrame:
    """Load simulated data the size of the wind study, from the GEV fitted to De Bilt.

    Returns
    -------
    DataFrame
        The columns are `date`, `day` (since 1906-01-01) and `wind` (m/s).
    """
    data = _load("simulated_wind")
    data["date"] = pd.date_range("1906-01-01", periods=len(data))
    data["day"] = range(len(data))
    return data[["date", "day", "wind"]]


def _load(name: str) -> pd.DataFrame:
    """Read a twin from the package's own files, and mark it as simulated."""
    with (files(__package__) / f"{name}.csv.gz").open("rb") as file:
        data = pd.read_csv(file, compression="gzip")
    data.attrs["simulated"] = True  # Summaries of a model fitted to these data then say that they are simulated.
    return data
