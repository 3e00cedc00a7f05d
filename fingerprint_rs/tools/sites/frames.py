"""`gev_sites` for a table, which has a column of maxima for each site. The result is a data frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, warn
from ...formula.frame import as_frame
from .many import BY_PERIOD, Computation, warn_of_faults

_FEWEST_TO_COUNT = 3
"""The fewest values in a column that is suspected of being the years. Fewer may well go up by one through chance."""


def of_frame(maxima: Any, periods: pd.Index, computation: Computation) -> pd.DataFrame:
    """Analyse each column of a table. Return a row for each site and period."""
    table = _read_table(maxima)
    sites = table.columns
    values = table.to_numpy(np.float64, na_value=np.nan).T
    results = computation.results(values)
    _warn_of_counters(values, sites)
    warn_of_faults(results["status"], lambda place: repr(sites[place]))

    results["status"] = results["status"].astype(object)
    columns = {}
    for name, variable in results.items():
        columns[name] = variable.ravel() if name in BY_PERIOD else variable.repeat(len(periods))
    return pd.DataFrame(columns, _sites_by_periods(sites, periods))


def _read_table(maxima: Any) -> pd.DataFrame:
    """Make a data frame of what the user gave, and check that each column can be a site."""
    table = _as_table(maxima).infer_objects()
    if len(table.columns) == 0:
        raise ValueError("maxima has no columns. It needs one for each site.")
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()]
        raise ValueError(f"Two sites are both called {repeated[0]!r}. Rename one of the columns.")
    for site, kind in table.dtypes.items():
        if not pd.api.types.is_any_real_numeric_dtype(kind) and table[site].notna().any():
            raise ValueError(f"Each column is a site, but {site!r} holds {kind} values. Make it the index, or drop it.")
    return table


def _as_table(maxima: Any) -> pd.DataFrame:
    """Make a data frame of a mapping, an array, a series or any other kind of table."""
    if isinstance(maxima, Mapping):  # Its series may differ in length.
        return as_frame({site: pd.Series(values).reset_index(drop=True) for site, values in maxima.items()})
    if isinstance(maxima, np.ndarray) and maxima.ndim > 2:
        raise ValueError("maxima must have a column for each site. Make a grid an xarray DataArray, and give its dim.")
    is_array_without_names = isinstance(maxima, np.ndarray) and maxima.dtype.names is None
    if is_array_without_names or isinstance(maxima, pd.Series):
        return pd.DataFrame(maxima)
    return as_frame(maxima)


def _warn_of_counters(values: Array, sites: pd.Index) -> None:
    """Warn of the first site that looks like the years, left in the table by mistake. `values` is sites x times."""
    n_times = values.shape[1]
    counts_up = (np.diff(values) == 1).all(axis=1)
    if n_times >= _FEWEST_TO_COUNT and counts_up.any():
        first_counter = sites[np.flatnonzero(counts_up)[0]]
        warn(
            f"The column {first_counter!r} counts up by one, as years do, but is taken for a site. "
            "If it is no site, make it the index, or drop it."
        )


def _sites_by_periods(sites: pd.Index, periods: pd.Index) -> pd.MultiIndex:
    """Make the index of every site with every period. Sites that are named on several levels keep those levels."""
    repeated_sites = sites.repeat(len(periods))
    site_keys = [repeated_sites.get_level_values(level) for level in range(sites.nlevels)]
    site_names = sites.names if sites.nlevels > 1 else ["site"]
    period_keys = np.tile(periods, len(sites))
    return pd.MultiIndex.from_arrays([*site_keys, period_keys], names=[*site_names, "period"])
