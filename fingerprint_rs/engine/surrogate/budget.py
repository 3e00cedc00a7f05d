"""What a surrogate costs and what it saves. Costs are declared, and errors are the surrogate's own estimates.

A *surrogate* interpolates every resample's objective from calls that they all share. Its *size* is the number of those
calls, and it grows in *stages*, after each of which it is tried on the *pilot sample* of the first few resamples.

A *doubt* is about the error of one resample's predicted optimum, in standard errors, and a *band* is a bound on that
error. More calls leave less doubt, and so fewer resamples to refit. The alternative to a surrogate is the guesses from
Taylor expansions. k is the number of parameters that are searched.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array, Mask, quietly, tolerances as tol
from ..pilot import PilotSample
from ..protocol import Fingerprints
from ..verified import start_up_size
from .axes import n_monomials
from .doubt import MOST_DOUBT
from .minima import PredictedOptima
from .run import FEWEST_REFITS
from .sums import Sums

MOST_POINTS = 2000
"""The greatest size of a surrogate. The algebra for a larger one would outlast the refits of a quick function."""
ROUGH_DOUBT = 0.3
"""The doubt that is presumed where there are no guesses, or none that predict well enough."""

_MOST_CELLS = 2 * 10**7  # At most this many of the units' values are kept, which takes 160 MB.
_USUAL_RESAMPLES = 2000  # The size is chosen for this many resamples, so that adding to a run does not change it.
_BAND = 4.0  # An error band is about this many times the doubt.
_DENSITY_AT_ENDPOINT = 0.06  # The density of standardised replicates at an end of a 95% interval.
_USUAL_DEGREE = 4  # Raising a polynomial's degree by one, to this, takes 1 + k / degree times the points.
_GAIN_PER_DEGREE = 6  # One more degree divides a polynomial's error by about this.
# A Taylor guess's doubt is at least this factor, times its squared distance, over the number of units.
_DOUBT_FROM_FEW_UNITS = 0.2

_STAGE_TIME = 1e8  # The nanoseconds that it takes to tune the axes and to solve the pilot sample.
_PRODUCT_TIME = 0.05  # The nanoseconds of one multiplication in a product of matrices.
_RADIAL_TIME = 150  # The nanoseconds that one resample's search spends on one point of the interpolant.

_SPARE_POINTS = 8  # The smallest size has this many points beyond two for each term of the interpolant's polynomial.
_GROWTH = 1.25  # Each size to choose from is this many times the one before.
_MOST_SIZES = 40  # This many sizes are enough to pass `MOST_POINTS`, however small the first is.
_FIRST_STAGE_CHOICES = 2  # The first stage takes one of this many smallest sizes.
_LATER_STAGE_CHOICES = 4  # A later stage takes one of this many next sizes.

_CONTRACTION = 4.0  # Each step of a real search divides its error by this.
_LAST_STEP = 3e-3  # A real search stops once its error is this many standard errors.
_WORST_START = 2  # No start counts as more than this many standard errors from its optimum.
_RESTART_STEPS = 8  # A search from one of the other starts takes about this many steps.


@dataclass(frozen=True)
class Budget:
    """The times that decide a surrogate's size, in nanoseconds."""

    sums: Sums
    pilot: PilotSample
    scale: float = 1.0
    """The spread of the resamples' optima, in standard errors."""

    def next_size(self, n_calls: int, doubt: Array | float) -> int | None:
        """Choose the next stage's size, given the `doubt` that `n_calls` leave. Return None if no more would pay.

        There is a doubt for each resample of the pilot sample, or one number for all. Before any call it is that of the
        Taylor guesses, which are about as good as the smallest surrogate.
        """
        k = len(self.sums.centre)
        sizes = [size for size in self._sizes() if size > n_calls]
        if k == 0 or not sizes:
            return None
        doubt = np.atleast_1d(doubt)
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
        # For each point, the units' values are summed, and the system is solved forwards and backwards.
        n_products = self.sums.call_width + 2 * size
        for_each_point = _RADIAL_TIME + _PRODUCT_TIME * n_products
        return _USUAL_RESAMPLES * size * for_each_point

    def _refit_time(self, doubt: Array, n_first: int = FEWEST_REFITS) -> float:
        """Return the time of the refits that verify predictions with doubts like these. `n_first` are always made.

        A further resample is refitted if its error band reaches either end of any of the k 95% intervals.
        """
        n_endpoints = 2 * len(self.sums.centre)
        bands = _BAND * doubt / self.scale  # These are in bootstrap SD, as the tolerance is.
        reaches = np.maximum(bands - self.pilot.tolerance / 2, 0)
        # A band lies on both sides of its prediction, and reaches this many endpoints on average.
        endpoints_reached = n_endpoints * _DENSITY_AT_ENDPOINT * 2 * reaches
        chance_of_refit = -np.expm1(-endpoints_reached)  # This is the chance that a Poisson count is above 0.
        n_steps = np.mean((n_first + _USUAL_RESAMPLES * chance_of_refit) * _search_steps(doubt))
        return float(n_steps * self.sums.searching.worth * self.sums.cost.nanoseconds)


class TaylorDoubts(NamedTuple):
    """How good the Taylor guesses of some resamples are."""

    doubt: Array
    """Each resample's doubt. One that has no guess is given `MOST_DOUBT`."""
    has_guess: Mask
    """Whether each resample has a finite guess, with a finite doubt."""


@quietly()
def taylor_doubts(taylor: Fingerprints, n_units: int) -> TaylorDoubts:
    """Estimate the doubt of each Taylor guess.

    The next term of a series is about the last times its ratio to the first. Few units leave some doubt in any case.
    """
    distances = np.linalg.norm(taylor.features, axis=1)
    next_terms = taylor.correction**2 / distances
    doubt = np.maximum(next_terms, _DOUBT_FROM_FEW_UNITS * distances**2 / n_units)
    has_guess = np.isfinite(taylor.guess).all(axis=1) & np.isfinite(doubt)
    return TaylorDoubts(np.where(has_guess, doubt, MOST_DOUBT), has_guess)


@quietly()
def refit_calls(sums: Sums, minima: PredictedOptima, taylor: Fingerprints | None) -> float:
    """Estimate the calls that a refit would make without the surrogate, from the pilot sample's minima and guesses.

    It searches from its Taylor guess, and also from other starts if its curvature is not typical.
    """
    if taylor is None:
        start_errors = np.full(len(minima.points), _WORST_START, dtype=np.float64)
    else:
        optima = sums.report(minima.points, minima.profiled)
        bootstrap_sds = np.maximum(optima.std(axis=0), tol.TINY)
        misses = (sums.clipped(taylor.guess) - optima) / bootstrap_sds
        standard_errors_per_sd = np.std(minima.points / sums.spread, axis=0).max()
        start_errors = np.linalg.norm(misses, axis=1) * standard_errors_per_sd
    restart_steps = np.where(minima.typical, 0, _RESTART_STEPS * sums.searching.n_restarts)
    n_steps = _search_steps(start_errors) + restart_steps
    return 1 + float(n_steps.mean()) * sums.searching.calls  # The first call is at the start.


def _search_steps(start_errors: Array) -> Array:
    """Estimate the steps of searches that start this many standard errors from their optima.

    A start whose error is NaN counts as the worst.
    """
    distances = np.fmin(start_errors, _WORST_START)
    return 1 + np.log1p(distances / _LAST_STEP) / np.log(_CONTRACTION)
