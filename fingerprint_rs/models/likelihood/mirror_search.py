"""Seeking the *mirror images* of the original optimum: other parameters that give every unit the same likelihood.

The original data is searched from far starts. Each search that ends at a new image gives the map that leads there. A
*clue* is a point that may be an image, or be near one. The *objective* is the negative log-likelihood, a *mode* is a
local minimum of it, and a *ridge* is a rise in it between two points. The *generators* are the maps that have been
found, with their inverses, and every other map is a product of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from ...core import Array
from ...optimise.careful import Optimum
from ...optimise.objective import Objective, is_outside
from ...optimise.quasi_newton import descend
from .likeness import Witnesses
from .mirror_maps import MirrorMap, all_products, is_new_place, map_to

_MOST_SEARCHES = 40  # No more searches than this are made, since each costs about as much as a fit.
_FRUITLESS_SEARCHES = 8  # After this many searches in a row that find no image, there are taken to be no more.
_MOST_SWAPS = 200  # At most this many pairs of parameters are swapped and evaluated, since each costs calls.
_SWAPS_SEARCHED = 3  # This many of the best swaps are searched from before any random start is.
_DESCENTS = 3  # A search makes up to this many descents by BFGS, since the optimum's curvature is a poor guide far off.
# A start where the objective is undefined is brought back to these shares of its distance from the user's start.
_RETREATS = 0.7 ** np.arange(8)
_LEAST_SCATTER = 3  # Random starts scatter by this many standard errors, even if the user's start is the optimum.


@dataclass(frozen=True)
class MirrorSearch:
    """The search for images of an `optimum`, which was found from the `users_start`. The `witnesses` count calls."""

    witnesses: Witnesses
    optimum: Optimum
    users_start: Array
    clues: list[Array]

    def maps(self) -> list[MirrorMap]:
        """Search, and give a map to each image. Among them is the map that changes nothing."""
        generators: list[MirrorMap] = []
        n_fruitless = 0
        for start in islice(self._starts(), _MOST_SEARCHES):
            new_map = self._new_map_from(start, generators)
            if new_map is None:
                n_fruitless += 1
            else:
                generators += [new_map, new_map.inverse()]
                n_fruitless = 0
            if n_fruitless == _FRUITLESS_SEARCHES:
                break
        return all_products(generators, self.optimum.coords)

    def _starts(self) -> Iterator[Array]:
        """Yield starts without end, the likeliest first."""
        coords = self.optimum.coords
        centre = coords.centre
        k = len(centre)
        random = np.random.default_rng(0)
        lower, _upper = coords.bounds
        may_change_sign = lower < -np.abs(centre)
        yield from self.clues
        yield np.where(may_change_sign, -centre, centre)
        yield 2 * self.users_start - centre  # The optimum, reflected in the user's start.

        all_pairs = list(combinations(range(k), 2))
        pairs = random.permutation(all_pairs)[:_MOST_SWAPS]
        all_swaps = [swapped(centre, i, j) for i, j in pairs]
        swaps = [swap for swap in all_swaps if self.witnesses.has_ridge_between(swap, centre)]
        yield from sorted(swaps, key=self.witnesses.original_value)[:_SWAPS_SEARCHED]

        scatter = np.hypot(centre - self.users_start, _LEAST_SCATTER * coords.spread)
        while True:
            random_signs = random.choice([-1, 1], k)
            yield np.where(may_change_sign, random_signs * centre, centre)
            yield self.users_start + scatter * random.normal(size=k)
            if swaps:
                random_order = random.permutation(len(swaps))
                yield swaps[random_order[0]]

    def _new_map_from(self, start: Array, generators: list[MirrorMap]) -> MirrorMap | None:
        """Search from `start`, and give the map to where that ends, if it is an image that no `generators` reach."""
        objective = self.witnesses.original_objective()
        mode = self._mode_from(objective, start)
        self.witnesses.evaluations += objective.evaluations
        if mode is None:
            return None
        coords = self.optimum.coords
        known_images = [known_map(coords.centre) for known_map in all_products(generators, coords)]
        if not is_new_place(mode, known_images, coords.spread):
            return None
        return map_to(self.witnesses, self.optimum, mode)

    def _mode_from(self, objective: Objective, start: Array) -> Array | None:
        """Descend to a mode from `start`, or from nearer to the user's start. Give None if none is reached.

        No mode is sought if the objective is not smooth.
        """
        coords = self.optimum.coords
        if not self.optimum.is_smooth:
            return None
        objective.lower_ceiling(self.optimum.value)
        retreats = [self.users_start + share * (start - self.users_start) for share in _RETREATS]
        allowed = (coords.x(theta) for theta in retreats if not is_outside(theta, coords.bounds))
        x = coords.first_finite(objective, allowed)
        if x is None:
            return None
        for _ in range(_DESCENTS):
            value = coords.value(objective, x)
            if value == np.inf:
                return None
            descent = descend(objective, coords, x, value, self.optimum.hessian, self.optimum.differences)
            x = descent.x
            if descent.converged:
                return coords.theta(x)
        return None


def swapped(theta: Array, i: int, j: int) -> Array:
    """Copy some parameters, with two of them in each other's places."""
    changed = theta.copy()
    changed[i] = theta[j]
    changed[j] = theta[i]
    return changed
