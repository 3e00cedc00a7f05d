"""The parametric replicates of every site, predicted from its number of maxima and its shape.

Maximum likelihood commutes with a change of location and scale. So where all sites use the same random numbers, a
resample's optimum, in units of the site's own fit, depends on those two numbers alone: they are its fingerprint. The
optimum is smooth in the shape, and is interpolated between refits on a grid of shapes, which the sites share.

*Node* j of the grid holds each resample's optimum when it is simulated with a location of 0, a scale of 1 and a shape
of j times the spacing. Each optimum there is a row of (location, log scale, shape). A prediction's *band* is a bound on
its error.
"""

import math
import threading
from collections import OrderedDict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array, Transform
from ...engine.outcomes import OK
from ...models.regression.problem import RegressionProblem
from .samples import LOCATION, SCALE, SHAPE, refit_simulated, standard_problem

_SPACING = 0.1  # The shapes of neighbouring nodes differ by this much.
_N_NEIGHBOURS = 4  # A cubic goes through this many nodes, half of them on each side of where it is read.
_LEAST_SHAPE = -0.6  # A site with a lower shape is not predicted, since many of its resamples are on the bound.
_MOST_SHAPE = 1.2  # A site with a higher shape is not predicted, since too few sites would share its nodes.
_SOLUTIONS_REACH = 4.0  # A solution's shape is within this, over the root of the number of maxima, of the site's.
_LEAST_SOLUTION = -0.8  # No solution is sought at a shape below this.
_SAFETY = 4.0  # A prediction's band is this many times the distance between its two quadratics.
_MOST_BYTES = 2**26  # The nodes that are kept may take this many bytes. Beyond that, those used longest ago go.
_FEWEST_KEPT = 24  # This many nodes are kept whatever their size, which is all that one site needs.

_nodes: OrderedDict[tuple["ShapeGrid", int], Array] = OrderedDict()
"""The nodes that are kept, by their grid and their number. The one that was used last comes last."""
_lock = threading.Lock()
"""The lock that a thread holds while it reads or changes the nodes that are kept."""


class Interpolated(NamedTuple):
    """Something of each resample, as interpolated from four neighbouring nodes. Each array has a row for each."""

    cubic: Array
    """The prediction, which is the value of the cubic through all four nodes."""
    left_quadratic: Array
    """The value of the quadratic through the first three nodes."""
    right_quadratic: Array
    """The value of the quadratic through the last three nodes."""


def can_predict(fitted: RegressionProblem) -> bool:
    """Tell whether the grid serves this site. Its shape must be in range, and one start must do for each refit."""
    return not fitted.multistart and _LEAST_SHAPE <= fitted.estimate[SHAPE] <= _MOST_SHAPE


def interpolation_bands(interpolated: Interpolated, transform: Transform) -> Array:
    """Bound the error of `transform(interpolated.cubic)`, by how far the two quadratics disagree about it."""
    return _SAFETY * np.abs(transform(interpolated.left_quadratic) - transform(interpolated.right_quadratic))


@dataclass(frozen=True)
class ShapeGrid:
    """The grid for the resamples that `bootstrap` simulates with this key, for a site with this many maxima."""

    key: np.uint64
    n_resamples: int
    n_maxima: int

    def predict(self, shape: float) -> Interpolated:
        """Interpolate each resample's optimum, for a site with this shape, a location of 0 and a scale of 1.

        The rows are (location, log scale, shape). The cubic is NaN if any of the four nodes has no optimum for it.
        """
        first = math.floor(shape / _SPACING) - 1
        a, b, c, d = (self._node(number) for number in range(first, first + _N_NEIGHBOURS))
        t = shape / _SPACING - first - 1  # It goes from 0 at node b to 1 at node c.
        # By Newton's formula, a quadratic is the line through b and c plus t (t - 1) / 2 times a second difference.
        line = b + t * (c - b)
        bend = t * (t - 1) / 2
        left = line + bend * (a - 2 * b + c)
        right = line + bend * (b - 2 * c + d)
        # By Neville's, the cubic goes linearly from the left one at node a (t = -1) to the right one at d (t = 2).
        cubic = left + (t + 1) / 3 * (right - left)
        return Interpolated(cubic, left, right)

    def solutions(self, estimate: Array) -> Interpolated:
        """Interpolate each resample's solution: the (location, scale, shape) from which it gives this estimate.

        Only the shape has to be solved for. So the interpolation is turned round: it goes by each node's estimated
        shape, and is read at the site's. A resample is NaN unless its estimated shape rises through that, over
        four nodes.

        Suppose that at a solution's shape the standard optimum has the location m and the scale s. A true location L
        and scale S then give the estimates L + S m and S s. Setting those to the site's own gives S, and then L.
        """
        shape = estimate[SHAPE]
        half_width = _SOLUTIONS_REACH / math.sqrt(self.n_maxima)
        least_shape = max(shape - half_width, _LEAST_SOLUTION)
        first = math.floor(least_shape / _SPACING) - 1
        last = math.ceil((shape + half_width) / _SPACING) + 1
        nodes = np.array([self._node(number) for number in range(first, last + 1)])  # Nodes x resamples x 3.

        # Each resample takes the two nodes before its estimated shape reaches the site's, and the two from there on.
        first_to_reach = np.argmax(nodes[:, :, SHAPE] >= shape, axis=0)
        first_chosen = np.clip(first_to_reach - _N_NEIGHBOURS // 2, 0, len(nodes) - _N_NEIGHBOURS)
        chosen = first_chosen + np.arange(_N_NEIGHBOURS)[:, None]  # Neighbours x resamples.
        optima = nodes[chosen, np.arange(self.n_resamples)]  # Neighbours x resamples x 3.
        misses = optima[:, :, SHAPE, None] - shape  # They are the abscissae, so the site's shape is at 0.
        always_rises = (np.diff(misses, axis=0) > 0).all(axis=0)  # It is false if any of the four optima is NaN.
        rises_through = always_rises & (misses.min(axis=0) < 0) & (misses.max(axis=0) > 0)
        true_shapes = _SPACING * (first + chosen)
        at_nodes = np.dstack([optima[:, :, LOCATION], optima[:, :, SCALE], true_shapes])

        def solutions_from(interpolated: Array) -> Array:
            """Take rows of the standard optimum's location and log scale, and the true shape, to the site's units."""
            location, log_scale, true_shape = np.where(rises_through, interpolated, np.nan).T
            true_scale = estimate[SCALE] / np.exp(log_scale)
            return np.column_stack([estimate[LOCATION] - true_scale * location, true_scale, true_shape])

        with np.errstate(invalid="ignore", divide="ignore"):
            lines = _neville_step(at_nodes, misses, degree=1)
            quadratics = _neville_step(lines, misses, degree=2)
            (cubic,) = _neville_step(quadratics, misses, degree=3)
            left, right = quadratics
            return Interpolated(solutions_from(cubic), solutions_from(left), solutions_from(right))

    def _node(self, number: int) -> Array:
        """Return a node that is kept, or else refit it and keep it. Two threads may both refit the same one."""
        with _lock:
            if (self, number) in _nodes:
                _nodes.move_to_end((self, number))
                return _nodes[self, number]
        node = self._refit_node(number)
        with _lock:
            _nodes[self, number] = node
            most_kept = max(_MOST_BYTES // node.nbytes, _FEWEST_KEPT)
            while len(_nodes) > most_kept:
                _nodes.popitem(last=False)
        return node

    def _refit_node(self, number: int) -> Array:
        """Refit every resample at a node. One is NaN if it failed, is on a bound or has a second mode."""
        problem = standard_problem(self.n_maxima, number * _SPACING)
        fits = refit_simulated(problem, self.key, np.arange(self.n_resamples))
        is_regular = (fits.status == OK) & ~fits.second_mode
        optima = np.where(is_regular[:, None], fits.params, np.nan)
        optima[:, SCALE] = np.log(optima[:, SCALE])
        return optima


def _neville_step(values: Array, abscissae: Array, degree: int) -> Array:
    """Raise some interpolating polynomials to this degree, by a step of Neville's algorithm. All are read at 0.

    Along the first axis, `values[i]` belongs to the polynomial of one degree less that starts at `abscissae[i]`. The
    result is shorter by one.
    """
    left = abscissae[:-degree]
    right = abscissae[degree:]
    left_values = values[:-1]
    right_values = values[1:]
    raised: Array = (right * left_values - left * right_values) / (right - left)
    return raised
