"""Going through many sites on threads, and gathering their results into one array for each variable."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...core import Array, one_blas_thread, warn
from ...core.progress import progress_bar
from ...engine.outcomes import OK, are_failed, status_from_text
from .levels import analyse_site
from .request import Request

# A status has a fixed number of characters, so that a lazy result can be written to NetCDF or Zarr as it is computed.
_STATUS_WIDTH = 88

VARIABLES = {
    "estimate": np.dtype(np.float64),
    "lower": np.dtype(np.float64),
    "upper": np.dtype(np.float64),
    "location": np.dtype(np.float64),
    "scale": np.dtype(np.float64),
    "shape": np.dtype(np.float64),
    "n": np.dtype(np.int64),
    "status": np.dtype(f"U{_STATUS_WIDTH}"),
}
"""The name and the type of each variable of the result, in order. They are the fields of `levels.Site`."""
BY_PERIOD = ("estimate", "lower", "upper")
"""The variables that have a value for each period. The others have one for each site."""

_SITES_AT_ONCE = 128  # This many sites are handed to the threads together, which keeps their queue short.


@dataclass(frozen=True)
class Computation:
    """A request, and how to run it."""

    request: Request
    n_jobs: int
    progress: bool | None
    """Whether to show a progress bar, or None to show one only for a long run."""

    def results(self, maxima: Array) -> dict[str, np.ndarray]:
        """Analyse an array whose last axis is time, and whose other axes are the sites'. Return each variable by name.

        A variable has the sites' axes, and then one for the periods if it is among `BY_PERIOD`.
        """
        sites_shape = maxima.shape[:-1]
        n_periods = len(self.request.reduced_variates)
        results = {}
        for name, dtype in VARIABLES.items():
            shape = (*sites_shape, n_periods) if name in BY_PERIOD else sites_shape
            results[name] = np.empty(shape, dtype)

        def fill(place: tuple[int, ...]) -> None:
            """Analyse the site at this place, and enter its results."""
            site = analyse_site(maxima[place].astype(np.float64), self.request)
            for name, value in site._asdict().items():
                results[name][place] = str(value) if name == "status" else value

        n_sites = math.prod(sites_shape)
        places = np.ndindex(sites_shape)
        with (
            one_blas_thread(),
            ThreadPoolExecutor(self.n_jobs) as pool,
            progress_bar(self.progress, n_sites, "sites", unit="") as bar,
        ):
            # The pool would queue every site at once, so it is handed a few at a time.
            for _round in range(math.ceil(n_sites / _SITES_AT_ONCE)):
                next_places = islice(places, _SITES_AT_ONCE)
                for _ in pool.map(fill, next_places):
                    bar.update()
        return results


def warn_of_faults(statuses: np.ndarray, name_of: Callable[[int], str]) -> None:
    """Warn once if any site's status is not "ok", and quote the first failure, or else the first warning.

    `statuses` holds the text for each site, and `name_of` takes a place in it to that site's name.
    """
    faulty = statuses != str(OK)
    if not faulty.any():
        return
    failed = are_failed(status_from_text(statuses))
    n_failed = failed.sum()
    n_warned = faulty.sum() - n_failed
    worth_quoting = failed if n_failed > 0 else faulty
    quoted = int(np.flatnonzero(worth_quoting)[0])
    warn(
        f"Of {len(statuses):,} sites, {n_failed:,} could not be fitted and {n_warned:,} gave a "
        f"warning. The result's status has each reason. For {name_of(quoted)}, {statuses[quoted]}."
    )
