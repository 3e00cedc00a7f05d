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
from .budget import MOST_POINTS, ROUGH_DOUBT, Budget, TaylorDoubts, refit_calls, taylor_doubts
from .doubt import MOST_DOUBT
from .interpolation import less_first
from .minima import FailedCalls, Surrogate
from .search import Minima
from .sums import Sums
from .tuning import FIRST_METRIC, tuned

_FIRST_SPREAD = 1.1  # The first stage's points are spread this many times as widely as the cloud.
_SHRINKAGE = 0.8  # A later point is centred this share of the way to a minimum in the cloud.
_JITTER = 0.6  # The noise that is added to a later point has this share of the cloud's spread.
# The cloud's spread counts as at least this many standard errors. A narrower design would learn only rounding errors.
_LEAST_SCALE = 0.1
_MOST_RELATIVE_DOUBT = 10  # In drawing calls towards it, no doubt counts as over this many times the median.
# A point is on a cliff, and is left out, if its objective is above the least by this many times the median's rise.
_STEEP = 8.0
_STEEP_MARGIN = 2  # This is first added to the median's rise, so that a nearly level objective shows no cliffs.

_N_EXAMPLES = 16  # The axes are tuned on this many resamples.
_TUNED_ON = 500  # The axes are tuned on at most this many points beyond the number of monomials.

# If this share of the calls fail, an edge runs through the cloud, and no interpolant is smooth there.
_MOST_FAILURES = 0.1
_POINTS_PER_MONOMIAL = 1.2  # An interpolant needs more than this many points for each monomial.
_NO_GAIN = 0.9  # A stage has gained nothing if it leaves this share of the median doubt.
_MOST_EXTRA_UNPREDICTED = 0.05  # The share of the resamples by which Taylor guesses may cover more than a surrogate.
_NARROW = 0.5  # A cloud is narrow if it has less than this share of the spread that the standard errors foretell.
# A bound is reason enough for a cloud to be narrow, so this many standard errors are added to its width there.
_WIDTH_LOST_TO_BOUND = 1


def learn(sums: Sums, pilot: PilotSample, taylor: Callable[[], Fingerprinter | Unavailable]) -> Surrogate | None:
    """Learn a surrogate. Return None unless it costs less, all told, than refitting what Taylor guesses leave in doubt.

    `taylor` makes the fingerprinter of those guesses. It is not called if a surrogate could not pay even against the
    roughest guesses.
    """
    if Budget(sums, pilot).next_size(n_calls=0, doubt=ROUGH_DOUBT) is None:
        return None
    examples = pilot.draws.take(pilot.indices[:_N_EXAMPLES])
    fingerprinter = taylor()
    guesses = None if isinstance(fingerprinter, Unavailable) else pilot.each(fingerprinter, fingerprinter.cost)
    doubts_of_guesses = None if guesses is None else taylor_doubts(guesses, sums.n_units)
    # Weights with an SD of 1, as the case bootstrap's have, spread the optima by about one standard error.
    scale = max(float(np.mean(examples.std(axis=1))), tol.TINY)
    budget = Budget(sums, pilot, scale)
    design = _Design(sums, pilot, examples, max(scale, _LEAST_SCALE))

    surrogate = None
    cloud: Minima | None = None
    doubt = ROUGH_DOUBT if doubts_of_guesses is None else doubts_of_guesses.doubt
    while True:
        size = budget.next_size(design.n_calls, doubt)
        if size is None:
            break
        design.grow(size, cloud)
        surrogate = design.surrogate()
        if surrogate is None:
            return None
        earlier_cloud = cloud
        cloud = pilot.each(surrogate.minima, surrogate.cost)
        if _is_degenerate(sums, cloud, scale):
            return None
        surrogate.refit_calls = refit_calls(sums, cloud, guesses)
        doubt = np.where(cloud.sound, cloud.doubt, MOST_DOUBT)
        if earlier_cloud is not None and _is_too_rough(earlier_cloud, cloud, size):
            break

    if cloud is not None and doubts_of_guesses is not None and _predicts_fewer(cloud, doubts_of_guesses):
        return None
    return surrogate


def _predicts_fewer(cloud: Minima, taylor: TaylorDoubts) -> bool:
    """Tell whether a surrogate leaves clearly more resamples without a prediction than the Taylor guesses do."""
    share_unsound = np.mean(~cloud.sound)
    share_without_guess = np.mean(~taylor.has_guess)
    return bool(share_unsound > share_without_guess + _MOST_EXTRA_UNPREDICTED)


def _is_too_rough(earlier: Minima, cloud: Minima, size: int) -> bool:
    """Tell whether a stage gained nothing, with points to spare for a cubic. The objective is then too rough."""
    _, k = cloud.points.shape
    gained_nothing = np.median(cloud.doubt) > _NO_GAIN * np.median(earlier.doubt)
    return bool(gained_nothing and size > 2 * n_cubic_terms(k))


def _is_degenerate(sums: Sums, cloud: Minima, scale: float) -> bool:
    """Tell whether the original optimum is far flatter than the resamples', as where two modes have just merged.

    Its standard errors are then too long to tell one valley from the next by.
    """
    widths = np.std(cloud.points, axis=0) / sums.spread
    held_by_a_bound = (cloud.beyond != 0).any(axis=0)
    widths[held_by_a_bound] += _WIDTH_LOST_TO_BOUND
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
        """The resamples to tune on, of which the first `_N_EXAMPLES` with a defined objective are used. The original
        data is among them as a spare, since its objective is defined at every point that is kept."""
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
        """The calls' numbers, in the form of draws. Workers and checkpoints treat each call as a resample."""

    @property
    def is_usable(self) -> bool:
        """Whether few enough calls have failed, and enough have been kept, to interpolate."""
        few_failed = len(self.failed.distances_inside) < _MOST_FAILURES * self.n_calls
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
        if kept.all():
            self.tables.append(calls.values)  # Indexing would copy the whole of a large table.
        else:
            self.tables.append(calls.values[kept])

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
        chances = np.where(has_point, doubt**2, 0) + tol.TINY  # Their sum is divided by, and must not be 0.
        # This is stratified sampling, by the inverse of the cumulative chances.
        evenly_spread_uniforms = (self.generator.permutation(n_points) + 0.5) / n_points
        chosen = np.searchsorted(np.cumsum(chances) / chances.sum(), evenly_spread_uniforms)
        moves_to_minima = np.nan_to_num(cloud.points[chosen] - sums.centre)
        return _SHRINKAGE * moves_to_minima + _JITTER * noise

    def _note_failures(self, points: Array) -> None:
        """Take account of the calls that failed at these points."""
        on_bound = self.sums.on_bound(points)
        distances_inside = self.sums.distances(points)[~on_bound]
        self.failed = FailedCalls(
            n_on_bounds=self.failed.n_on_bounds + int(on_bound.sum()),
            distances_inside=(*self.failed.distances_inside, *distances_inside),
        )

    def _are_off_cliffs(self, objectives: Array) -> Mask:
        """Tell which of these values of the original data's objective are not far above those of the other calls."""
        least, median = np.quantile(self._objectives, [0, 0.5])
        return objectives - least < _STEEP * (median - least + _STEEP_MARGIN)

    def surrogate(self) -> Surrogate | None:
        """Make a surrogate of the calls so far. Return None if they cannot be interpolated."""
        if not self.is_usable:
            return None
        try:
            return self._tuned_surrogate()
        except np.linalg.LinAlgError:  # A surrogate only saves time, so the run can go on without one.
            return None

    def _tuned_surrogate(self) -> Surrogate:
        """Interpolate the calls so far. The axes are tuned first, on the latest points.

        Tuning stops for good once it has been done with twice as many points to hand as it uses.
        """
        objectives = self.sums.values(self.tables, self.examples).objectives
        defined = np.isfinite(objectives).all(axis=1)
        defined_objectives = objectives[defined]
        examples = less_first(defined_objectives[:_N_EXAMPLES])
        n_used = n_monomials(len(self.sums.centre)) + _TUNED_ON
        if self._n_points_when_tuned < 2 * n_used:
            latest = slice(-n_used, None)
            self.axes = tuned(self.axes, self.points[latest], examples[:, latest])
            self._n_points_when_tuned = len(self.points)
        return Surrogate(self.sums, self.axes, self.points, list(self.tables), examples, self.failed)


def _numbers_as_batch(indices: Indices) -> Array:
    """Make a batch whose one column holds these numbers."""
    return indices[:, None].astype(np.float64)
