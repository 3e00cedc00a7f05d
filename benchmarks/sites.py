"""Return levels at many simulated sites, and how often they cover the truth."""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import fingerprint_rs as fr

from .measure import RESAMPLES, Figure, peak_megabytes, r_loop_seconds, seconds, shares, with_percentiles

SITES, YEARS, DRAWS, PERIODS = 1000, 50, 1000, [10, 100]
_seeds = itertools.count()  # A new one for each job, so that none finds the grid of shapes that another made.


def simulated_maxima(n_sites: int = SITES, seed: int = 1) -> pd.DataFrame:
    """Shapes go from -0.15 to 0.25."""
    rng = np.random.default_rng(seed)
    shape, location = rng.uniform(-0.15, 0.25, n_sites), rng.uniform(20, 200, n_sites)
    return pd.DataFrame(stats.genextreme.rvs(-shape, location, location / 4, (YEARS, n_sites), random_state=rng))


def whole_job(maxima: Any, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # A few sites' shapes are below -0.5.
        return fr.gev_sites(maxima, PERIODS, DRAWS, **{"rng": next(_seeds)} | options)


def scipy_loop(fits: list[tuple[float, ...]], n_resamples: int) -> None:
    rng = np.random.default_rng(1)
    for c, location, scale in fits:
        for sample in stats.genextreme.rvs(c, location, scale, (n_resamples, YEARS), random_state=rng):
            stats.genextreme.fit(sample, c, loc=location, scale=scale)


def lazy_grid(n_chunks: int) -> None:
    import dask.array
    import xarray

    values = dask.array.random.default_rng(1).gumbel(30, 5, (YEARS, 500 * n_chunks), chunks=(YEARS, 500))
    whole_job(xarray.DataArray(values, dims=["year", "cell"]), dim="year")["upper"].mean().compute()


def few_in_memory() -> None:
    whole_job(simulated_maxima())


def many_in_memory() -> None:
    whole_job(simulated_maxima(20 * SITES))


def few_lazy() -> None:
    lazy_grid(2)


def many_lazy() -> None:
    lazy_grid(40)


def sites() -> Iterator[Figure]:
    """1,000 simulated sites x 50 maxima x 1,000 resamples. evd is timed on 5,000 refits and SciPy on 200."""
    maxima = simulated_maxima()
    ragged = maxima.mask(np.arange(YEARS)[:, None] >= np.random.default_rng(1).integers(30, YEARS + 1, SITES))
    options = [{}, {"n_jobs": 1}, {"method": "refit"}, {"scheme": "case"}, {"interval": "percentile"}]
    jobs = [partial(whole_job, maxima, **each) for each in options]
    ours, one_thread, refit, case, plain, uneven = seconds(*jobs, partial(whole_job, ragged), repeats=1)
    auto, exact = (whole_job(maxima, method=method, rng=1) for method in ("auto", "refit"))
    fits = [(-row.shape, row.location, row.scale) for row in auto.xs(100, level="period").head(20).itertuples()]
    scipy = seconds(partial(scipy_loop, fits, 10), repeats=1)[0] / 200 * SITES * DRAWS
    evd = r_loop_seconds("evd_sites.R", maxima.iloc[:, :50], "100") / RESAMPLES * SITES * DRAWS
    yield from (Figure("fingerprint-rs", ours, "s"), Figure("SciPy loop", scipy, "s"), Figure("evd loop", evd, "s"))
    yield Figure("speed-up over SciPy", scipy / ours, "x", at_least=1000)
    yield Figure("speed-up over evd", evd / ours, "x", at_least=100)
    yield from shares(evd, refit, ours)
    yield Figure("speed-up over evd, on one thread", evd / one_thread, "x")
    yield from with_percentiles(evd, plain, 100)
    yield from (Figure("the case scheme", case, "s"), Figure("series of 30 to 50 maxima", uneven, "s"))
    distance = (auto[["lower", "upper"]] - exact[["lower", "upper"]]).abs().max(axis=1)
    width = exact["upper"] - exact["lower"]
    yield Figure("largest endpoint error, over a quarter of the width", (4 * distance / width).max(), "", at_most=0.01)
    for name, few, many in [("a data frame", few_in_memory, many_in_memory), ("a Dask array", few_lazy, many_lazy)]:
        yield Figure(f"peak memory of the process, {name}", least := peak_megabytes(few), "MB")
        yield Figure("with 20 times the sites, over that", peak_megabytes(many) / least, "x", at_most=1.2)


def sites_coverage() -> Iterator[Figure]:
    """95% intervals of the 100-year level from 50 simulated maxima, with a shape of 0.1.

    The sites of one call share their random numbers, so there are 20 calls of 50 sites.
    """
    maxima, truth = stats.genextreme.rvs(-0.1, size=(YEARS, SITES), random_state=1), stats.genextreme.isf(0.01, -0.1)
    for scheme in ("parametric", "case"):
        parts = [whole_job(part, scheme=scheme, rng=seed) for seed, part in enumerate(np.hsplit(maxima, 20))]
        found = pd.concat(parts).xs(100, level="period")
        share = ((found["lower"] <= truth) & (truth <= found["upper"])).mean()
        yield Figure(scheme, 100 * share, "%", at_least=93)


BENCHMARKS = {"sites": sites, "sites_coverage": sites_coverage}
