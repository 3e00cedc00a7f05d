"""`gev_sites`: return levels with intervals, at many sites at once.

| module | job |
|---|---|
| `frames`, `arrays` | Reading the maxima and laying out the result, for pandas and for xarray. |
| `request` | What is asked of every site. |
| `many` | Going through the sites, on threads. |
| `levels` | One site's fit and return levels. |
| `percentile`, `calibrated` | The two kinds of interval. |
| `shapes` | Predicting any site's resamples from refits that all the sites share. |
| `samples` | Fitting and refitting a GEV, with no formula. |
"""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ...api.default_interval import USUAL
from ...api.settings import read_resamples, read_seed, stream_key
from ...core import choice, limits, proportion
from ...engine.workers import job_count
from ...models.regression.extremes import gumbel_levels, read_periods
from .arrays import is_xarray, of_array
from .frames import of_frame
from .many import Computation
from .request import Request

_N_SEEDS = 2**31
"""A seed that we choose is below this, so that it fits an attribute of classic NetCDF."""
_MOST_REPLICATES = limits.REPLICATE_CELLS // 10
"""One site's resamples times its periods may be a tenth of a lone bootstrap's, since several are held at once."""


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
        A column of maxima, such as annual ones, for each site; or an xarray. NaN fills gaps and shorter series. A site
        needs ten values.
    periods : float or sequence of float
        The return periods. Their unit is the span of one maximum, so they are years for annual maxima.
    n_resamples : int
        The number of resamples for each site.
    scheme : {"parametric", "case"}
        Simulate from each site's fit, or draw its maxima with replacement.
    level : float
        The confidence level.
    interval : {"calibrated", "percentile"}
        The kind of interval, as in `confint`.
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
    seed = read_seed(rng)
    is_users_seed = isinstance(rng, numbers.Real)
    if not is_users_seed:
        seed %= _N_SEEDS
    n_resamples = read_resamples(n_resamples)
    period_lengths = read_periods(periods)
    labels = _period_labels(periods)
    limits.require(n_resamples * len(period_lengths), _MOST_REPLICATES, "Resamples x periods", "Ask for fewer.")
    scheme = choice("scheme", scheme, ("parametric", "case"))
    level = proportion("level", level)
    method = choice("method", method, ("auto", "refit"))
    interval = choice("interval", interval, ("calibrated", "percentile"))
    request = Request(
        reduced_variates=gumbel_levels(period_lengths),
        n_resamples=n_resamples,
        level=level,
        key=stream_key(seed),
        draws_cases=scheme == "case",
        is_calibrated=interval == "calibrated",
        may_predict=method == "auto",
    )
    computation = Computation(request, job_count(n_jobs), progress)

    if is_xarray(maxima):
        result = of_array(maxima, dim, labels, computation)
    elif dim is not None:
        raise ValueError("dim is for an xarray DataArray. In a data frame, each column is a site.")
    else:
        result = of_frame(maxima, labels, computation)
    result.attrs = {"seed": seed, "level": level, "scheme": scheme, "interval": interval, "n_resamples": n_resamples}
    return result


def _period_labels(periods: Any) -> pd.Index:
    """Make the result's index of periods, as the user wrote them. No period may be given twice."""
    labels = pd.Index(np.atleast_1d(periods), name="period")
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()]
        raise ValueError(f"The period {repeated[0]} is asked for twice. Give each period once.")
    return labels
