"""Learning a surrogate: where to call the objective, in stages, for as long as the calls save more than they cost.

The objective is a sum over *units*, which are the rows or clusters that a bootstrap draws. A *call* evaluates each
unit's term at one point, and so serves every resample. The *surrogate* interpolates those values, along *axes* that are
tuned to suit them. The interpolant includes a polynomial, whose terms are the *monomials*.

The *design* is the set of calls so far. After each stage the surrogate is tried on the pilot sample, which is the first
few resamples. Their minima are the *cloud*, and the *doubt* of each is about its error, in standard errors. A minimum
is *sound* if it may be used as a prediction. The alternative to a surrogate is the guesses from Taylor expansions.
"""

from collections.abc import Callable

import numpy as np

from ...core import Array, Indices, Mask, tolerances as tol
from ..convergence import TYPICAL
from ..outcomes import Unavailable
from ..pilot import PilotSample
from ..protocol import Draws, Fingerprinter
from .axes import Axes, n_cubic_terms, n_monomials
from .budget import MOST_POINTS, ROUGH, Budget, refit_calls, taylor_doubt
from .doubt import MOST_DOUBT
from .interpolation import less_first
from .minima import FailedCalls, Surrogate
from .search import Minima
from .sums import Sums
from .tuning import FIRST_METRIC, tuned

# Where the calls go. The first three are multiples of the cloud's spread.
_FIRST_SPREAD = 1.1  # The spread of the first stage's points.
_SHRINKAGE = 0.8  # A later point is this share of the way to a minimum in the cloud, ...
_JITTER = 0.6  # ... with this much noise about it.
_LEAST_SCALE = 0.1  # Of the cloud, in standard errors. A narrower design would learn the objective's rounding.
_MOST_RELATIVE_DOUBT = 10  # In drawing calls towards it, no doubt counts as over this many times the median.
# A point is on a cliff, and is left out, if its objective is above the least by this many times the median's rise plus
# a margin.
_STEEP = 8.0
_STEEP_MARGIN = 2

# What the axes are tuned on.
_N_EXAMPLES = 16  # Resamples.
_TUNED_ON = 500  # The most points beyond the number of monomials.

# When to give up, or to stop.
_MOST_FAILURES = 0.1  # Where more calls fail, an edge runs through the cloud, and no interpolant is smooth there.
_POINTS_PER_MONOMIAL = 1.2  # The fewest that will do.
_NO_GAIN = 0.9  # A stage has gained nothing if it leaves this share of the median doubt.
_MOST_EXTRA_UNPREDICTED = 0.05  # The share of the resamples by which Taylor guesses may cover more than a surrogate.
_NARROW = 0.5  # A cloud is narrow if it has less than this share of the spread that the standard errors foretell.


def learn(sums: Sums, pilot: PilotSample, taylor: Callable[[], Fingerprinter | Unavailable]) -> Surrogate | None:
    """Learn a surrogate. Return None unless it costs less, all told, than refitting what Taylor guesses leave in doubt.

    `taylor` makes the fingerprinter of those guesses. It is not called if a surrogate could not pay even against the
    roughest guesses.
    """
    if Budget(sums, pilot).next_size(n_calls=0, doubt=ROUGH) is None:
        return None
    examples = pilot.draws.take(pilot.indices[:_N_EXAMPLES])
    fingerprinter = taylor()
    guesses = None if isinstance(fingerprinter, Unavailable) else pilot.each(fingerprinter, fingerprinter.cost)
    doubt_of_guesses = taylor_doubt(guesses, sums.n_units)
    # Weights with an SD of 1, as the case bootstrap's have, spread the optima by about one standard error.
    scale = max(float(np.mean(examples.std(axis=1))), tol.TINY)
    budget = Budget(sums, pilot, scale)
    design = _Design(sums, pilot, examples, max(scale, _LEAST_SCALE))

    surrogate = None
    cloud: Minima | None = None
    doubt = doubt_of_guesses
    while True:
        size = budget.next_size(design.n_calls, doubt)
        if size is None:
            break
        design.grow(size, cloud)
        if not design.is_usable:
            return None
        surrogate = design.surrogate()
        earlier_cloud = cloud
        cloud = pilot.each(surrogate.minima, surrogate.cost)
        if _is_degenerate(sums, cloud, scale):
            return None
        surrogate.refit_calls = refit_calls(sums, cloud, guesses)
        doubt = np.where(cloud.sound, cloud.doubt, MOST_DOUBT)
        if earlier_cloud is not None and _is_too_rough(earlier_cloud, cloud, size):
            break

    if guesses is not None and _unpredicted(doubt) > _unpredicted(doubt_of_guesses) + _MOST_EXTRA_UNPREDICTED:
        return None
    return surrogate


def _unpredicted(doubt: Array) -> float:
    """Return the share of the resamples that have no prediction."""
    return float(np.mean(doubt == MOST_DOUBT))


def _is_too_rough(earlier: Minima, cloud: Minima, size: int) -> bool:
    """Tell whether a stage gained nothing, with points to spare for a cubic. The objective is then too rough."""
    k = cloud.points.shape[1]
    gained_nothing = np.median(cloud.doubt) > _NO_GAIN * np.median(earlier.doubt)
    return bool(gained_nothing and size > 2 * n_cubic_terms(k))


def _is_degenerate(sums: Sums, cloud: Minima, scale: float) -> bool:
    """Tell whether the original optimum is far flatter than the resamples', as where two modes have just merged.

    Its standard errors are then too long to tell one valley from the next by.
    """
    widths = np.std(cloud.points, axis=0) / sums.spread
    held_by_a_bound = (cloud.beyond != 0).any(axis=0)
    # A bound is reason enough for the cloud to be narrow, so there it is credited with a whole standard error.
    widths[held_by_a_bound] += 1
    is_narrow = widths.min() / scale < _NARROW
    is_sharper = np.median(cloud.greatest_curvature) > TYPICAL.greatest
    return bool(is_sharper and is_narrow)


class _Design:
    """The calls so far, and the axes that have been tuned on them.

    `examples` is a batch of a few resamples, and `scale` is the cloud's spread in standard errors.
    """

    def __init__(self, sums: Sums, pilot: PilotSample, examples: Array, scale: float) -> None:
        k = len(sums.centre)
        self.sums = sums
        self.pilot = pilot
        self.scale = scale
        self.generator = np.random.default_rng(0)
        self.original_data = np.ones((1, sums.n_units))
        """The original data, as a batch."""
        self.examples = np.vstack([examples, self.original_data])
        """The original data comes last, and is used only in the place of an example whose objective is undefined."""
        self.axes = Axes(
            sums.centre, sums.spread, bends=np.zeros(k), whitening=sums.whitening, metric=FIRST_METRIC * np.eye(k)
        )
        self.n_calls = 0
        self.points = np.empty((0, k))
        """The points of the calls that were kept."""
        self.tables: list[Array] = []
        """The units' values at those points, with a table for each stage."""
        self.failed = FailedCalls()
        self._objectives = np.empty(0)
        """The original data's objective, from each call that did not fail."""
        self._n_points_when_tuned = 0
        self._call_numbers = Draws(MOST_POINTS, sums.call_width, _numbers_as_batch)
        """Workers and checkpoints treat each call as a resample with that number."""

    @property
    def is_usable(self) -> bool:
        """Whether few enough calls have failed, and enough have been kept, to interpolate."""
        few_failed = self.failed.n_inside < _MOST_FAILURES * self.n_calls
        enough_kept = len(self.points) > _POINTS_PER_MONOMIAL * n_monomials(len(self.sums.centre))
        return few_failed and enough_kept

    def grow(self, size: int, cloud: Minima | None) -> None:
        """Make more calls, up to `size` in all. Keep those that neither fail nor are on a cliff."""
        sums = self.sums
        numbers = np.arange(self.n_calls, size)
        points = sums.within_bounds(sums.centre + self._moves(len(numbers), cloud))
        calls = self.pilot.spend(
            sums.call_as_work, sums.cost, self._call_numbers, numbers, points, label="shared calls"
        )
        self.n_calls = size

        (objectives,) = sums.values([calls.values], self.original_data).objectives
        kept = np.isfinite(objectives)
        self._note_failures(calls.points[~kept])
        self._objectives = np.append(self._objectives, objectives[kept])
        if kept.any():
            kept &= self._are_off_cliffs(objectives)
        self.points = np.vstack([self.points, calls.points[kept]])
        self.tables.append(calls.values if kept.all() else calls.values[kept])  # The values are too many to copy idly.

    def _moves(self, n_points: int, cloud: Minima | None) -> Array:
        """Draw the moves from the original optimum to some new points.

        At first they are spread as its curvature suggests. Later they lie about the cloud's minima, and most of all
        about those in doubt.
        """
        sums = self.sums
        noise = self.scale * self.generator.normal(size=(n_points, len(sums.centre))) @ sums.root.T
        if cloud is None:
            return _FIRST_SPREAD * noise
        doubt = np.minimum(cloud.doubt, _MOST_RELATIVE_DOUBT * np.median(cloud.doubt))
        has_point = np.isfinite(cloud.points).all(axis=1)
        chances = np.where(has_point, doubt**2, 0) + tol.TINY
        # This is stratified sampling, by the inverse of the cumulative chances.
        evenly_spread_uniforms = (self.generator.permutation(n_points) + 0.5) / n_points
        chosen = np.searchsorted(np.cumsum(chances) / chances.sum(), evenly_spread_uniforms)
        return _SHRINKAGE * np.nan_to_num(cloud.points[chosen] - sums.centre) + _JITTER * noise

    def _note_failures(self, points: Array) -> None:
        """Take account of the calls that failed at these points."""
        on_bound = self.sums.on_bound(points)
        distances_inside = self.sums.distances(points)[~on_bound]
        self.failed = FailedCalls(
            n_on_bounds=self.failed.n_on_bounds + int(on_bound.sum()),
            n_inside=self.failed.n_inside + len(distances_inside),
            nearest_inside=distances_inside.min(initial=self.failed.nearest_inside),
        )

    def _are_off_cliffs(self, objectives: Array) -> Mask:
        """Tell which of these values of the original data's objective are not far above those of the other calls."""
        least, median = np.quantile(self._objectives, [0, 0.5])
        return objectives - least < _STEEP * (median - least + _STEEP_MARGIN)

    def surrogate(self) -> Surrogate:
        """Make a surrogate of the calls so far. The axes are tuned first, on the latest points.

        Tuning stops for good once it has been done with twice as many points to hand as it uses.
        """
        objectives = self.sums.values(self.tables, self.examples).objectives
        defined = np.isfinite(objectives).all(axis=1)
        defined_objectives = objectives[defined]
        examples = less_first(defined_objectives[:_N_EXAMPLES])
        n_used = n_monomials(len(self.sums.centre)) + _TUNED_ON
        if self._n_points_when_tuned < 2 * n_used:
            self.axes = tuned(self.axes, self.points[-n_used:], examples[:, -n_used:])
            self._n_points_when_tuned = len(self.points)
        return Surrogate(self.sums, self.axes, self.points, list(self.tables), examples, self.failed)


def _numbers_as_batch(indices: Indices) -> Array:
    """Make a batch whose one column holds these numbers."""
    return indices[:, None].astype(np.float64)
