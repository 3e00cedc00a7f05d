"""The parametric replicates of every site, predicted from its number of maxima and its shape.

Maximum likelihood commutes with a change of location and scale. So where all sites use the same random numbers, a
resample's optimum, in units of the site's own fit, depends on those two numbers alone: they are its fingerprint. The
optimum is smooth in the shape, and is interpolated between refits on a grid of shapes, which the sites share.
"""

import math
import threading
from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from ...core import Array
from ...engine.outcomes import OK
from .samples import refit_simulated, standard_problem

SPACING = 0.1
LEAST, MOST = -0.6, 1.2
"""Shapes beyond these are not predicted. Below, many resamples are on the bound; above, there are few sites."""
_SPREAD, _LEAST_NODE = 4.0, -0.8  # Solutions are within this over the root of n of the shape, and are sought to that.
_MOST_BYTES = 2**26  # Of the grid's optima. Those used longest ago are found again when they are needed.
_FEWEST_KEPT = 24  # Nodes: all that one site needs.

_grid: OrderedDict[tuple["Simulations", int], Array] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True)
class Simulations:
    """Those of `bootstrap` with this key, for a sample of `n` maxima."""

    key: np.uint64
    n_resamples: int
    n: int

    def predict(self, shape: float) -> tuple[Array, list[Array]]:
        """Resamples x (location, log scale, shape) by a cubic, and by the two quadratics that leave out an end node.

        A resample is NaN if any of the four nodes has no inner optimum for it.
        """
        first = math.floor(shape / SPACING) - 1
        a, b, c, d = (self._node(first + j) for j in range(4))
        t = shape / SPACING - first - 1
        line = b + t * (c - b)
        left, right = (line + t * (t - 1) / 2 * bend for bend in (a - 2 * b + c, b - 2 * c + d))
        return left + (t + 1) / 3 * (right - left), [left, right]

    def solutions(self, estimate: Array) -> tuple[Array, list[Array]]:
        """Resamples x the parameters from which each gives this estimate, by a cubic and by two quadratics.

        Only the shape has to be solved for. The interpolation is turned round, so that it goes by the estimated shape.
        A resample is NaN unless that rises through ours over four nodes.
        """
        location, scale, shape = estimate
        spread = _SPREAD / math.sqrt(self.n)
        first = math.floor(max(shape - spread, _LEAST_NODE) / SPACING) - 1
        nodes = np.array([self._node(j) for j in range(first, math.ceil((shape + spread) / SPACING) + 2)])
        four = np.clip(np.argmax(nodes[:, :, 2] >= shape, axis=0) - 2, 0, len(nodes) - 4) + np.arange(4)[:, None]
        optima = nodes[four, np.arange(self.n_resamples)]
        places, heights = optima[:, :, 2:] - shape, np.dstack([optima[:, :, :2], SPACING * (first + four)])
        rises_through = (np.diff(places, axis=0) > 0).all(axis=0) & (places[0] < 0) & (places[-1] > 0)

        def params(standard: Array) -> Array:
            shift, log_ratio, true_shape = np.where(rises_through, standard, np.nan).T
            true_scale = scale / np.exp(log_ratio)
            return np.column_stack([location - true_scale * shift, true_scale, true_shape])

        with np.errstate(invalid="ignore", divide="ignore"):
            lines = _raised(heights, places, 1)
            quadratics = _raised(lines, places, 2)
            return params(_raised(quadratics, places, 3)[0]), [params(each) for each in quadratics]

    def _node(self, number: int) -> Array:
        with _lock:
            if (found := _grid.get((self, number))) is not None:
                _grid.move_to_end((self, number))
                return found
        fits = refit_simulated(standard_problem(self.n, number * SPACING), self.key, np.arange(self.n_resamples))
        found = np.where(((fits.status == OK) & ~fits.second_mode)[:, None], fits.params, np.nan)
        found[:, 1] = np.log(found[:, 1])
        with _lock:
            _grid[self, number] = found
            while len(_grid) > max(_MOST_BYTES // found.nbytes, _FEWEST_KEPT):
                _grid.popitem(last=False)
        return found


def _raised(values: Array, places: Array, degree: int) -> Array:
    """Neville's step: from the values at 0 of polynomials through neighbouring `places` to those of this degree."""
    left, right = places[:-degree], places[degree:]
    return np.asarray((right * values[:-1] - left * values[1:]) / (right - left))
