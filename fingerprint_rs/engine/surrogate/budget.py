"""What a surrogate costs and what it saves. Costs are declared, and errors are the surrogate's own estimates.

A *surrogate* interpolates every resample's objective from calls that they all share. Its *size* is the number of those
calls, and it grows in *stages*, after each of which it is tried on the *pilot sample* of the first few resamples.

A *doubt* is about the error of one resample's predicted optimum, in standard errors, and a *band* is a bound on that
error. More calls leave less doubt, and so fewer resamples to refit. The alternative to a surrogate is the guesses from
Taylor expansions. k is the number of parameters that are searched.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, quietly, tolerances as tol
from ..pilot import PilotSample
from ..protocol import Fingerprints
from ..verified import start_up_size
from .axes import n_monomials
from .doubt import MOST_DOUBT
from .run import FEWEST_REFITS
from .search import Minima
from .sums import Sums

MOST_POINTS = 2000
"""The algebra for more would outlast the refits of a quick function."""
ROUGH = np.full(1, 0.3)
"""The doubt of fingerprints that predict nothing well enough."""

_MOST_CELLS = 2 * 10**7  # 160 MB of the units' values.
_USUAL_RESAMPLES = 2000  # The size is chosen for this many, so that adding resamples to a run does not change it.
_BAND = 4.0  # An error band, in doubts.
_DENSITY_AT_ENDPOINT = 0.06  # Of standardised replicates, at an end of a 95% interval.
_USUAL_DEGREE = 4  # Raising a polynomial's degree to this takes 1 + k / degree times the points, ...
_GAIN_PER_DEGREE = 6  # ... and divides its error by about this.
_DOUBT_FROM_FEW_UNITS = 0.2  # The least doubt of a Taylor guess, times its squared distance over the number of units.

# Nanoseconds.
_STAGE_TIME = 1e8  # To tune the axes and to solve the pilot sample.
_PRODUCT_TIME = 0.05  # For one multiplication in a product of matrices.
_KERNEL_TIME = 150  # For all that one resample's search does with one point of the interpolant.

# The sizes to choose from.
_SPARE_POINTS = 8  # The smallest has this many points beyond two for each term of the interpolant's polynomial.
_GROWTH = 1.25  # Each is this many times the one before.
_MOST_SIZES = 40
_FIRST_STAGE_CHOICES = 2  # The first stage takes one of this many smallest, ...
_LATER_STAGE_CHOICES = 4  # ... and a later stage one of the next so many.

# A real search.
_CONTRACTION = 4.0  # Each step divides its error by this, ...
_LAST_STEP = 3e-3  # ... down to this many standard errors.
_WORST_START = 2  # Standard errors. No start counts as further than this from its optimum.
_RESTART_STEPS = 8  # Of a search from one of the other starts.


@dataclass(frozen=True)
class Budget:
    """The times that decide a surrogate's size, in nanoseconds."""

    sums: Sums
    pilot: PilotSample
    scale: float = 1.0
    """The spread of the resamples' optima, in standard errors."""

    def next_size(self, n_calls: int, doubt: Array) -> int | None:
        """Choose the next stage's size, given the `doubt` that `n_calls` leave. Return None if no more would pay.

        Before any call the doubt is that of the Taylor guesses, which are about as good as the smallest surrogate.
        """
        k = len(self.sums.centre)
        sizes = [size for size in self._sizes() if size > n_calls]
        if k == 0 or not sizes:
            return None
        if n_calls == 0:
            size_of_doubt = sizes[0]
            time_if_stopped = self._refit_time(doubt, n_first=start_up_size(k))
            n_choices = _FIRST_STAGE_CHOICES
        else:
            size_of_doubt = n_calls
            time_if_stopped = self._solving_time(n_calls) + self._refit_time(doubt)
            n_choices = _LATER_STAGE_CHOICES

        # The doubt falls as a power of the size. A gain is the factor by which it is foreseen to fall.
        power = np.log(_GAIN_PER_DEGREE) / np.log1p(k / _USUAL_DEGREE)
        gains = (np.array(sizes) / size_of_doubt) ** power
        times = np.empty(len(sizes))
        for i, size in enumerate(sizes):
            time_to_use = self._solving_time(size) + self._refit_time(doubt / gains[i])
            times[i] = self._growing_time(n_calls, size) + time_to_use
        if times.min() >= time_if_stopped:
            return None
        quickest = int(times.argmin())
        return sizes[min(quickest, n_choices - 1)]  # A larger one is approached in stages, which test the forecast.

    def _sizes(self) -> list[int]:
        """List the sizes to choose from. None takes more calls than half of one step for each resample would."""
        half_a_step_each = self.pilot.draws.n_resamples * self.sums.searching.worth / 2
        most = min(MOST_POINTS, _MOST_CELLS // self.sums.call_width, half_a_step_each)
        smallest = 2 * n_monomials(len(self.sums.centre)) + _SPARE_POINTS
        sizes = [round(smallest * _GROWTH**power) for power in range(_MOST_SIZES)]
        return [size for size in sizes if size <= most]

    def _growing_time(self, n_calls: int, size: int) -> float:
        """Return the time of a stage from `n_calls` to this size: that of its calls, tuning and factorising."""
        return (size - n_calls) * self.sums.cost.nanoseconds + _STAGE_TIME + _PRODUCT_TIME * size**3

    def _solving_time(self, size: int) -> float:
        """Return the time to find every resample's minimum on a surrogate of this size."""
        n_products = self.sums.call_width + 2 * size  # To sum the units' values at a point, and to solve the system.
        for_each_point = _KERNEL_TIME + _PRODUCT_TIME * n_products
        return _USUAL_RESAMPLES * size * for_each_point

    def _refit_time(self, doubt: Array, n_first: int = FEWEST_REFITS) -> float:
        """Return the time of the refits that verify predictions with doubts like these. `n_first` are always made.

        A further resample is refitted if its error band reaches either end of any of the k 95% intervals.
        """
        n_endpoints = 2 * len(self.sums.centre)
        bands = _BAND * doubt / self.scale  # In bootstrap SD, as the tolerance is.
        reaches = np.maximum(bands - self.pilot.tolerance / 2, 0)
        endpoints_reached = n_endpoints * _DENSITY_AT_ENDPOINT * 2 * reaches  # On average, with a band on both sides.
        chance_of_refit = -np.expm1(-endpoints_reached)  # That of a Poisson count being above 0.
        n_steps = np.mean((n_first + _USUAL_RESAMPLES * chance_of_refit) * _search_steps(doubt))
        return float(n_steps * self.sums.searching.worth * self.sums.cost.nanoseconds)


@quietly()
def taylor_doubt(taylor: Fingerprints | None, n_units: int) -> Array:
    """Estimate the doubt of each Taylor guess. Without any, the answer is the one number `ROUGH`.

    The next term of a series is about the last times its ratio to the first. Few units leave some doubt in any case.
    """
    if taylor is None:
        return ROUGH
    distances = np.linalg.norm(taylor.features, axis=1)
    next_terms = taylor.correction**2 / distances
    doubt = np.maximum(next_terms, _DOUBT_FROM_FEW_UNITS * distances**2 / n_units)
    has_guess = np.isfinite(taylor.guess.sum(axis=1) + doubt)  # A sum is finite only if all of its terms are.
    return np.where(has_guess, doubt, MOST_DOUBT)


@quietly()
def refit_calls(sums: Sums, minima: Minima, taylor: Fingerprints | None) -> float:
    """Estimate the calls that a refit would make without the surrogate, from the pilot sample's minima and guesses.

    It searches from its Taylor guess, and also from other starts if its curvature is not typical.
    """
    if taylor is None:
        start_errors = np.full(len(minima.points), _WORST_START, dtype=np.float64)
    else:
        optima = sums.report(minima.points, minima.profiled)
        misses = (sums.clipped(taylor.guess) - optima) / np.maximum(optima.std(axis=0), tol.TINY)  # In bootstrap SD.
        standard_errors_per_sd = np.std(minima.points / sums.spread, axis=0).max()
        start_errors = np.linalg.norm(misses, axis=1) * standard_errors_per_sd
    restart_steps = np.where(minima.typical, 0, _RESTART_STEPS * sums.searching.n_restarts)
    n_steps = _search_steps(start_errors) + restart_steps
    return 1 + float(n_steps.mean()) * sums.searching.calls  # The first call is at the start.


def _search_steps(start_errors: Array) -> Array:
    """Estimate the steps of searches that start this many standard errors from their optima. NaN is the worst."""
    distances = np.fmin(start_errors, _WORST_START)
    return 1 + np.log1p(distances / _LAST_STEP) / np.log(_CONTRACTION)
