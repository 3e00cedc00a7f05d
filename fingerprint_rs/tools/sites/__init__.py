"""`gev_sites`: its arguments, and its data frames and xarrays."""

import numbers
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ...api.default_interval import USUAL
from ...api.settings import read_resamples, read_seed, stream_key
from ...core import Array, choice, limits, one_blas_thread, proportion, suggestion, warn
from ...core.progress import progress_bar
from ...engine.outcomes import OK, are_failed, status_from_text
from ...engine.workers import job_count
from ...formula.frame import as_frame
from ...models.regression.extremes import gumbel_levels, read_periods
from .levels import Intervals

_BY_PERIOD, _BY_SITE = ("estimate", "lower", "upper"), ("location", "scale", "shape", "n", "status")
_IN_UNITS = (*_BY_PERIOD, "location", "scale")
_STATUS = np.dtype("U88")  # With a fixed width, a lazy result can be written to NetCDF or Zarr as it is computed.
_TYPES = [*[np.dtype(np.float64)] * 6, np.dtype(np.int64), _STATUS]
_SEEDS = 2**31  # One that we choose must fit an attribute of classic NetCDF.
_AT_ONCE = 128  # Sites that are handed to the threads together.


def gev_sites(
    maxima: Any,
    periods: Any,
    n_resamples: int = 1000,
    *,
    scheme: str = "parametric",
    level: float = 0.95,
    interval: str = USUAL,
    rng: Any = None,
    dim: str | None = None,
    method: str = "auto",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Fit a stationary GEV at every station or grid cell, and give its return levels with intervals.

    Each site gets what `bootstrap` gives for its own `gev` with the same seed, whatever the other sites are.

    Parameters
    ----------
    maxima : DataFrame or DataArray
        A column of block maxima for each site, or an xarray. NaN fills gaps and shorter series. A site needs ten
        values.
    periods : float or sequence of float
        They count blocks, so they are years for annual maxima.
    n_resamples : int
        For each site.
    scheme : {"parametric", "case"}
        Simulate from each site's fit, or draw its maxima with replacement.
    level : float
        The confidence level.
    interval : {"calibrated", "percentile"}
        As in `confint`.
    rng : int or Generator, optional
        A seed or a NumPy Generator. The seed, given or chosen, is the result's `attrs["seed"]`.
    dim : str, optional
        An xarray's dimension of time. All its others are those of the sites.
    method : {"auto", "refit"}
        `"auto"` predicts the simulations that cannot move an endpoint. `"refit"` fits them all.
    n_jobs : int, optional
        Threads, by default one for each core. Dask's scheduler decides for a lazy array.
    progress : bool, optional
        Whether to show a progress bar. By default, only for a long run in a terminal or notebook.

    Returns
    -------
    DataFrame or Dataset
        `estimate`, `lower` and `upper` by site and period. With them are each site's `location`, `scale`, `shape`, its
        number of maxima `n`, and `status`: `"ok"`, or `"warning: "` or `"failed: "` and the reason. A site that failed
        is NaN. From a Dask-backed array the result is lazy.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import fingerprint_rs as fr
    >>> simulated = pd.DataFrame(np.random.default_rng(1).gumbel(size=(50, 2)), columns=["north", "south"])
    >>> fr.gev_sites(simulated, [10, 100], rng=1).index.tolist()
    [('north', 10), ('north', 100), ('south', 10), ('south', 100)]
    """
    seed, n_resamples, lengths = read_seed(rng), read_resamples(n_resamples), read_periods(periods)
    seed = seed if isinstance(rng, numbers.Real) else seed % _SEEDS
    if (labels := pd.Index(np.atleast_1d(periods), name="period")).has_duplicates:
        raise ValueError(f"The period {labels[labels.duplicated()][0]} is asked for twice.")
    limits.require(n_resamples * len(lengths), limits.REPLICATE_CELLS // 10, "Resamples x periods", "Ask for fewer.")
    scheme, level = choice("scheme", scheme, ("parametric", "case")), proportion("level", level)
    predicts = choice("method", method, ("auto", "refit")) == "auto"
    interval = choice("interval", interval, ("calibrated", "percentile"))
    intervals = Intervals(gumbel_levels(lengths), n_resamples, scheme, interval, predicts, level, stream_key(seed))
    compute = partial(_compute, intervals, n_jobs=job_count(n_jobs), progress=progress)
    if type(maxima).__module__.startswith("xarray."):
        result = _of_array(maxima, dim, labels, compute)
    elif dim is not None:
        raise ValueError("dim is for an xarray DataArray. In a data frame, each column is a site.")
    else:
        result = _of_frame(maxima, labels, compute)
    result.attrs = {"seed": seed, "level": level, "scheme": scheme, "interval": interval, "n_resamples": n_resamples}
    return result


def _compute(intervals: Intervals, values: Array, n_jobs: int, progress: bool | None) -> tuple[np.ndarray, ...]:
    """From an array whose last axis is time, to one for each name of the result."""
    sites = values.shape[:-1]
    places, count = np.ndindex(sites), int(np.prod(sites))
    levels, params = np.empty((3, *sites, len(intervals.gumbels))), np.empty((3, *sites))
    sizes, statuses = np.empty(sites, np.int64), np.empty(sites, _STATUS)

    def fill(place: Any) -> None:
        found = intervals.of(values[place].astype(np.float64))
        levels[:, *place], params[:, *place], sizes[place], outcome = found
        statuses[place] = str(outcome)

    with one_blas_thread(), ThreadPoolExecutor(n_jobs) as pool, progress_bar(progress, count, "sites", "") as bar:
        while some := list(islice(places, _AT_ONCE)):
            for _ in pool.map(fill, some):
                bar.update()
    return *levels, *params, sizes, statuses


def _read_frame(maxima: Any) -> pd.DataFrame:
    if isinstance(maxima, Mapping):  # Its series may differ in length.
        maxima = {site: pd.Series(values).reset_index(drop=True) for site, values in maxima.items()}
    if isinstance(maxima, np.ndarray) and maxima.ndim > 2:
        raise ValueError("maxima must have a column for each site. Make a grid an xarray DataArray, and give its dim.")
    plain = isinstance(maxima, pd.Series) or (isinstance(maxima, np.ndarray) and maxima.dtype.names is None)
    table = (pd.DataFrame(maxima) if plain else as_frame(maxima)).infer_objects()
    if not table.shape[1]:
        raise ValueError("maxima has no columns. It needs one for each site.")
    if table.columns.has_duplicates:
        raise ValueError(f"Two sites are both called {table.columns[table.columns.duplicated()][0]!r}.")
    for site, kind in table.dtypes.items():
        if not pd.api.types.is_any_real_numeric_dtype(kind) and table[site].notna().any():
            raise ValueError(f"Each column is a site, but {site!r} holds {kind} values. Make it the index, or drop it.")
    return table


def _of_frame(maxima: Any, periods: pd.Index, compute: Callable[..., Any]) -> pd.DataFrame:
    table = _read_frame(maxima)
    values = table.to_numpy(np.float64, na_value=np.nan).T
    found = dict(zip(_BY_PERIOD + _BY_SITE, compute(values), strict=True))
    if (counters := (np.diff(values) == 1).all(axis=1) & (values.shape[1] > 2)).any():
        warn(f"The column {table.columns[counters.argmax()]!r} counts up by one, as years do, but is taken for a site.")
    _warn_of_faults(found["status"], lambda number: repr(table.columns[number]))
    sites = table.columns.repeat(len(periods))
    keys = [*map(sites.get_level_values, range(sites.nlevels)), np.tile(periods, len(values))]
    index = pd.MultiIndex.from_arrays(keys, names=[*(sites.names if sites.nlevels > 1 else ["site"]), "period"])
    found["status"] = found["status"].astype(object)
    columns = {name: each.ravel() if name in _BY_PERIOD else each.repeat(len(periods)) for name, each in found.items()}
    return pd.DataFrame(columns, index)


def _of_array(maxima: Any, dim: str | None, periods: pd.Index, compute: Callable[..., Any]) -> Any:
    import xarray

    if not isinstance(maxima, xarray.DataArray):
        raise TypeError(f"maxima must be a DataArray, not a {type(maxima).__name__}. Choose one of its variables.")
    if dim not in maxima.dims:
        raise ValueError(f"dim must name the dimension of time, not {dim!r}. {suggestion(dim, maxima.dims)}")
    if maxima.dtype.kind not in "iuf":
        raise ValueError(f"maxima must hold numbers, not {maxima.dtype}.")
    others = {*maxima.dims, *(name for name, each in maxima.coords.items() if dim not in each.dims)} - {dim}
    if taken := others & {"period", *_BY_PERIOD, *_BY_SITE}:
        raise ValueError(f"The result has a variable called {taken.pop()!r}, so rename that coordinate of maxima.")
    if lazy := maxima.chunks is not None:
        maxima, compute = maxima.chunk({dim: -1}), partial(compute, n_jobs=1, progress=False)
    found = xarray.apply_ufunc(
        compute, maxima, input_core_dims=[[dim]], exclude_dims={dim}, keep_attrs="drop_conflicts",
        output_core_dims=[["period"]] * len(_BY_PERIOD) + [[]] * len(_BY_SITE), dask="parallelized",
        output_dtypes=_TYPES, dask_gufunc_kwargs={"output_sizes": {"period": len(periods)}},
    )  # fmt: skip
    result = xarray.Dataset(dict(zip(_BY_PERIOD + _BY_SITE, found, strict=True)), {"period": periods.to_numpy()})
    for name, each in result.items():
        each.attrs = {"units": maxima.attrs["units"]} if name in _IN_UNITS and "units" in maxima.attrs else {}
    if not lazy:
        statuses = result["status"]
        _warn_of_faults(statuses.to_numpy().ravel(), lambda number: _position(statuses, number))
    return result


def _position(array: Any, number: int) -> str:
    places = zip(array.dims, np.unravel_index(number, array.shape), strict=True)
    return ", ".join(f"{name}={array[name].to_numpy()[place]}" for name, place in places) or "the one site"


def _warn_of_faults(statuses: np.ndarray, name: Callable[[int], str]) -> None:
    if (odd := statuses != str(OK)).any():
        failed = are_failed(status_from_text(statuses))
        first = int((failed if failed.any() else odd).argmax())
        warn(
            f"Of {len(statuses):,} sites, {failed.sum():,} could not be fitted and {odd.sum() - failed.sum():,} gave a "
            f"warning. The result's status has each reason. For {name(first)}, {statuses[first]}."
        )
