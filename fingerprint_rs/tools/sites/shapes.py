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
from ...engine.protocol import OK
from .samples import refit_simulated, standard_problem

SPACING = 0.1
LEAST, MOST = -0.6, 1.2
"""Shapes beyond these are not predicted. Below, many resamples are on the bound; above, there are few sites."""
_MOST_BYTES = 2**26  # Of the grid's optima. Those used longest ago are found again when they are needed.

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
            while len(_grid) > max(_MOST_BYTES // found.nbytes, 8):
                _grid.popitem(last=False)
        return found
