"""`gev_sites` for an xarray DataArray, whose dimensions are time and those of the sites. The result is a Dataset.

xarray is optional, so it is imported only once the user has passed one of its objects.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...core import Array, suggestion
from .many import BY_PERIOD, VARIABLES, Computation, warn_of_faults

if TYPE_CHECKING:
    import xarray

_IN_UNITS_OF_MAXIMA = (*BY_PERIOD, "location", "scale")
"""The variables of the result that have the same units as the maxima."""
_ONE_CHUNK = -1
"""This is Dask's size for a chunk that spans its whole dimension."""
_NUMERIC_KINDS = "iuf"
"""These are NumPy's letters for signed integers, unsigned integers and floats."""


def is_xarray(maxima: object) -> bool:
    """Tell whether this is any of xarray's objects, without importing it."""
    return type(maxima).__module__.startswith("xarray.")


def of_array(maxima: object, dim: str | None, periods: pd.Index, computation: Computation) -> "xarray.Dataset":
    """Analyse each series along the dimension `dim`. From Dask the result is lazy, and gives no warning."""
    import xarray

    if not isinstance(maxima, xarray.DataArray):
        raise TypeError(f"maxima must be a DataArray, not a {type(maxima).__name__}. Choose one of its variables.")
    _check_array(maxima, dim)
    is_lazy = maxima.chunks is not None
    if is_lazy:
        maxima = maxima.chunk({dim: _ONE_CHUNK})  # Each site's whole series must be in one chunk.
        computation = replace(computation, n_jobs=1, progress=False)  # Dask's scheduler shares out the chunks.

    variables = xarray.apply_ufunc(
        partial(_results_in_order, computation),
        maxima,
        input_core_dims=[[dim]],
        exclude_dims={dim},
        output_core_dims=[["period"] if name in BY_PERIOD else [] for name in VARIABLES],
        output_dtypes=list(VARIABLES.values()),
        keep_attrs="drop_conflicts",
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {"period": len(periods)}},
    )
    result = xarray.Dataset(dict(zip(VARIABLES, variables, strict=True)), coords={"period": periods.to_numpy()})
    for name, variable in result.items():
        has_units = name in _IN_UNITS_OF_MAXIMA and "units" in maxima.attrs
        variable.attrs = {"units": maxima.attrs["units"]} if has_units else {}
    if not is_lazy:
        statuses = result["status"]
        warn_of_faults(statuses.to_numpy().ravel(), partial(_site_name, statuses))
    return result


def _check_array(maxima: "xarray.DataArray", dim: str | None) -> None:
    """Raise an error unless the array has that dimension, holds numbers, and leaves the result's names free."""
    if dim not in maxima.dims:
        raise ValueError(f"dim must name the dimension of time, not {dim!r}. {suggestion(dim, maxima.dims)}")
    if maxima.dtype.kind not in _NUMERIC_KINDS:
        raise ValueError(f"maxima must hold numbers, not {maxima.dtype}. Convert it with astype(float).")
    site_coordinates = [name for name, coordinate in maxima.coords.items() if dim not in coordinate.dims]
    inherited_names = {*maxima.dims, *site_coordinates} - {dim}
    clashes = inherited_names & {"period", *VARIABLES}
    if clashes:
        raise ValueError(f"The result has a variable called {clashes.pop()!r}, so rename that coordinate of maxima.")


def _results_in_order(computation: Computation, maxima: Array) -> tuple[np.ndarray, ...]:
    """Analyse some sites, and return the `VARIABLES` as the tuple that xarray expects."""
    results = computation.results(maxima)
    return tuple(results[name] for name in VARIABLES)


def _site_name(sites: "xarray.DataArray", flat_place: int) -> str:
    """Name a site by its coordinates, as in "lat=52.1, lon=5.2", from its place in the flattened array."""
    if not sites.dims:
        return "the one site"
    places = np.unravel_index(flat_place, sites.shape)
    coordinates = [f"{dim}={sites[dim].to_numpy()[place]}" for dim, place in zip(sites.dims, places, strict=True)]
    return ", ".join(coordinates)
