"""The surrogate itself: every resample's optimum as its interpolant predicts it, and advice for a real search.

The objective has been *called* at some points, which gives each resample's exact value there. The *interpolant* passes
through those values. It is a function of the bent coordinates u of `axes.py`. Its minimum is *sound* if it may be used
as a prediction, and its *doubt* is about its error, in standard errors.

A coordinate is *held* if a bound stops it. A *curvature* is an eigenvalue of a Hessian relative to the original data's,
and so is about 1 as a rule. The *profiled* parameters are those that the objective solves for at each point. A *batch*
has a row for each resample, with its weights over the *units* that a bootstrap draws.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, Indices, Mask, quietly, tolerances as tol
from ..protocol import Cost, Fingerprinter, Fingerprints
from .axes import Axes
from .doubt import Probes
from .interpolation import Interpolants, Interpolation, at_first_point, less_first
from .search import LEAST_CURVATURE, Minima, Minimiser, uphill_steps
from .sums import Sums

_FLAT = 0.2  # An optimum with less curvature than this is flat.
_APART = 0.1  # Two points that are this many standard errors apart are not the same minimum.
_VALUE_ERROR = 5.0  # The value at a minimum may be out by this many times its doubt.
_FAR_OUT = 50  # One in this many of the points lies beyond each of the other starts.
# An optimum is tried by a call if it is over this share of the way to the nearest call that failed. That call is seldom
# at the nearest point that would fail.
_TOWARDS_FAILURE = 0.6
_LEAST_CURVATURE_FEATURE = -1  # The least curvature is the last of a fingerprint's features.

# These times are presumed in declaring the cost of finding minima. All are in nanoseconds.
_PRODUCT_TIME = 0.07  # The time of one multiplication, in summing the units' values or in solving the system.
_RADIAL_TIME = 200  # The time that one search spends on the radial function about one point.
_RADIAL_TIME_PER_PARAMETER = 8  # The time that each parameter adds to `_RADIAL_TIME`.
_PROFILING_TIME = 500  # The time to solve for one resample's profiled parameters at one point.
_RESAMPLE_TIME = 2e4  # The further time that each resample takes, however many points there are.
_BATCH_TIME = 4e6  # The time that each batch takes, whatever its size.
_READING_TIME = 8  # The time that a batch takes to read one number of the tables or of the factorised system.


@dataclass(frozen=True)
class FailedCalls:
    """What is known of the calls that gave no finite value.

    A function that fails on a bound, as a logarithm does at 0, may be sound everywhere within the bounds.
    """

    n_on_bounds: int = 0
    """The number of calls that failed on a bound."""
    distances_inside: tuple[float, ...] = ()
    """The distance from the original optimum of each call that failed within the bounds, in standard errors."""

    @property
    def count(self) -> int:
        """The number of all calls that failed."""
        return self.n_on_bounds + len(self.distances_inside)


@dataclass(frozen=True)
class PredictedOptima(Minima):
    """The minima of some resamples' interpolants, with the rest of each resample's parameters."""

    profiled: Array
    """The parameters that the objective profiles out, as interpolated at each minimum."""


@dataclass(frozen=True)
class Advice:
    """What a surrogate can tell a real search of one resample. For several resamples, each array has a row for each."""

    hessian: Array
    """The objective's Hessian at the start of the search."""
    hessian_error: Array
    """The Hessian's likely error, as a share of it. It is infinite unless the start is near the surrogate's optimum."""
    flat: Mask
    """Whether the objective is so flat at the start that another valley may be near, beyond the points."""
    lowest: Array
    """The point that is best for this resample, of those that were called."""
    lowest_value: Array
    """The resample's objective at that best point."""


class Surrogate:
    """A stand-in for every resample's objective, made from calls that they all share.

    The `tables` hold the units' values at the `points`, with a row for each point. `examples` are the objectives of a
    few resamples there, by which the interpolation's error is judged.
    """

    refit_calls: float
    """About how many calls a refit would make without the surrogate. `design.learn` sets it from the pilot sample."""

    def __init__(
        self, sums: Sums, axes: Axes, points: Array, tables: list[Array], examples: Array, failed: FailedCalls
    ) -> None:
        self.sums = sums
        self.axes = axes
        self.points = points
        self.tables = tables
        self.failed = failed
        self.interpolation = Interpolation(axes, points)
        self.probes = Probes(self.interpolation, examples)
        self.minimiser = Minimiser(sums, self.interpolation, self.probes, points)

    @property
    def cost(self) -> Cost:
        """The declared cost of finding one resample's minimum.

        For each point, the units' values are summed, the system is solved, and the radial function is evaluated.
        """
        n_points, k = self.points.shape
        width = self.sums.call_width
        n_products = width + 2 * n_points
        for_each_point = _PRODUCT_TIME * n_products + _RADIAL_TIME + _RADIAL_TIME_PER_PARAMETER * k
        if self.sums.profile is not None:
            for_each_point += _PROFILING_TIME
        overhead = _BATCH_TIME + _READING_TIME * n_points * (n_points + width)
        return Cost(n_points * for_each_point + _RESAMPLE_TIME, compiled=True, overhead=overhead)

    @quietly()
    def minima(self, batch: Array) -> PredictedOptima:
        """Find the minimum of each resample's interpolant, by a search from the original optimum.

        It is not sound if the resample's objective is undefined at some point, or if there is a sign of another valley.
        """
        objectives, profiled = self.sums.values(self.tables, batch)
        defined = np.isfinite(objectives).all(axis=1) & np.isfinite(profiled).all(axis=(1, 2))
        # The batch is solved as a whole, so these rows need finite values. Their minima are marked as unsound below.
        objectives[~defined] = 0
        profiled[~defined] = 0
        heights = less_first(objectives)
        interpolants = self.interpolation.through(heights)
        at_original_optimum = np.zeros((len(batch), len(self.sums.centre)))
        minima = self.minimiser.search(interpolants, starts=at_original_optimum)

        # Another valley shows as a point that was called and is better, or to a search from elsewhere.
        is_only_valley = minima.values < heights.min(axis=1) + tol.CLEAR_CHANGE + _VALUE_ERROR * minima.doubt
        unusual = np.flatnonzero(minima.sound & ~minima.typical)
        if len(unusual):
            with_another = self._with_another_valley(unusual, interpolants, heights, minima)
            is_only_valley[with_another] = False
        return PredictedOptima(
            points=minima.points,
            values=minima.values,
            beyond=minima.beyond,
            doubt=minima.doubt,
            sound=minima.sound & defined & is_only_valley,
            least_curvature=minima.least_curvature,
            greatest_curvature=minima.greatest_curvature,
            profiled=self._interpolated(profiled, minima.points),
        )

    def _with_another_valley(self, rows: Indices, interpolants: Interpolants, heights: Array, first: Minima) -> Indices:
        """Search these rows again, from their lowest points and from far out. Return those that end somewhere else."""
        lowest_points = self.interpolation.u[heights[rows].argmin(axis=1)]
        starts = np.vstack([lowest_points, self._other_starts.repeat(len(rows), axis=0)])
        n_starts_each = 1 + len(self._other_starts)
        searched = np.tile(rows, n_starts_each)
        again = self.minimiser.search(interpolants.rows(searched), starts)
        # A resample with more curvature has shorter standard errors.
        sharpness = np.sqrt(np.maximum(first.greatest_curvature[searched, None], 1))
        apart = np.abs(again.points - first.points[searched]) > _APART * self.sums.spread / sharpness
        return searched[again.sound & apart.any(axis=1)]

    @cached_property
    def _other_starts(self) -> Array:
        """Two of the points, in u: far out each way along the direction in which the objective is least like a bowl.

        The axes' metric stretches that direction most, so it is the nodes' first principal component.
        """
        nodes = self.interpolation.nodes - self.interpolation.nodes.mean(axis=0)
        _, _, components = np.linalg.svd(nodes, full_matrices=False)
        first_component = components[0]
        order = np.argsort(nodes @ first_component)
        n_beyond = len(order) // _FAR_OUT
        near_one_end = order[n_beyond]
        near_other_end = order[-1 - n_beyond]
        return self.interpolation.u[[near_one_end, near_other_end]]

    def _interpolated(self, profiled: Array, points: Array) -> Array:
        """Interpolate resamples x called points x profiled parameters, at one new point for each resample."""
        n_resamples, _, n_profiled = profiled.shape
        u = self.axes.bent(points)
        at_points = np.empty((n_resamples, n_profiled))
        for j in range(n_profiled):
            values = profiled[:, :, j]
            interpolants = self.interpolation.through(less_first(values))
            changes, _ = self.interpolation.at(interpolants, u)
            at_points[:, j] = at_first_point(values) + changes
        return at_points

    @quietly()
    def advice(self, batch: Array, starts: Array) -> Advice:
        """Advise a real search of each resample, from its row of `starts`."""
        objectives = self.sums.values(self.tables, batch).objectives
        interpolants = self.interpolation.through(less_first(objectives))
        u = np.clip(self.axes.bent(starts), *self.minimiser.box)
        lower, upper = self.sums.bounds
        held = (starts == lower) | (starts == upper)
        hessians = self.interpolation.hessians(interpolants, u)
        curvature = self.minimiser.curvature(hessians, u, held)

        _, gradients = self.interpolation.at(interpolants, u)
        steps = uphill_steps(curvature.inverse_hessians, gradients)
        is_near_minimum = (curvature.least > LEAST_CURVATURE) & (np.abs(steps) < _APART).all(axis=1)
        errors = self.probes.hessian_errors(curvature.inverse_hessians, u)

        hessians = _curved_across_bounds(hessians, curvature.inverse_hessians, held)
        slopes = self.axes.slopes(u)  # They take a Hessian in u to one in the parameters.
        return Advice(
            hessian=hessians * (slopes[:, :, None] * slopes[:, None]),
            hessian_error=np.where(is_near_minimum, errors, np.inf),
            flat=curvature.least < _FLAT,
            lowest=self.points[objectives.argmin(axis=1)],
            lowest_value=objectives.min(axis=1),
        )

    def fingerprinter(self) -> Fingerprinter:
        """Make the fingerprinter whose guesses are the surrogate's minima, and whose corrections are their doubts.

        A guess on a bound is carried beyond it, so that it tells how surely it is there. The features are the step to
        the minimum, and then the least curvature there.
        """
        project = self.sums.clipped if self.sums.has_bounds else None
        cost = self.cost
        if self.failed.count > 0:  # A minimum may then need a call of its own.
            cost = cost + self.sums.cost
        return Fingerprinter(self._fingerprints, cost, project=project, surrogate=self)

    def _fingerprints(self, batch: Array) -> Fingerprints:
        """Fingerprint a batch. A minimum that may be where the objective is undefined is tried by a call of its own."""
        sums = self.sums
        minima = self.minima(batch)
        tried = minima.sound & self._may_be_undefined(minima.points)
        sound = minima.sound.copy()
        for row in np.flatnonzero(tried):
            call = sums.call(np.atleast_2d(minima.points[row]))
            terms = call.values.reshape(sums.n_terms, sums.n_units)
            drawn_units = batch[row] > 0
            sound[row] = np.isfinite(terms[:, drawn_units]).all()
        guess = sums.report(minima.points + minima.beyond, minima.profiled)
        return Fingerprints(
            features=np.column_stack([sums.steps(minima.points), minima.least_curvature]),
            guess=np.where(sound[:, None], guess, np.nan),
            correction=minima.doubt,
            evaluations=np.where(tried, 1, 0).astype(np.intp),
        )

    def _may_be_undefined(self, points: Array) -> Mask:
        """Tell at which points the objective may fail, as some calls did. An interpolant goes on there regardless."""
        if self.failed.count == 0:
            return np.zeros(len(points), dtype=bool)
        on_bound = self.sums.on_bound(points)
        if not self.failed.distances_inside:
            return on_bound
        far_out = self.sums.distances(points) > _TOWARDS_FAILURE * np.min(self.failed.distances_inside)
        return far_out | on_bound


def least_curvatures(fingerprints: Fingerprints) -> Array:
    """Read each resample's least curvature from a surrogate's fingerprints, in which it is the last feature."""
    return fingerprints.features[:, _LEAST_CURVATURE_FEATURE]


def _curved_across_bounds(hessians: Array, free_inverses: Array, held: Mask) -> Array:
    """Add curvature in the held coordinates of each Hessian that is not clearly positive definite.

    Across a bound that holds it, an objective need not curve upwards, but a search needs a Hessian that does. A held
    coordinate gets 1 more than it lacks once the free ones have adjusted to it, times the number that are held.
    """
    # With F for the inverse in the free coordinates, H - HFH is the curvature that is left once those have adjusted.
    shortfalls = np.diagonal(hessians @ free_inverses @ hessians - hessians, axis1=1, axis2=2)
    additions = held.sum(axis=1, keepdims=True) * (np.maximum(shortfalls, 0) + 1)
    least_eigenvalues = np.linalg.eigvalsh(np.nan_to_num(hessians)).min(axis=1, keepdims=True)
    additions = np.where(held & (least_eigenvalues < LEAST_CURVATURE), additions, 0)
    return hessians + additions[:, None] * np.eye(held.shape[1])
