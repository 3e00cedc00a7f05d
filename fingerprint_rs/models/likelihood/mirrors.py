"""Mirror images of a mode: a column of loadings with the other sign, or components with each other's labels.

They are sought only once something points to them, by searches of the original data from far starts. Where one ends at
an image, the units' scores at the two give the linear map between them, which then serves every resample.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from ...core import Array, dense, tolerances as tol
from ...optimise.careful import Optimum
from ...optimise.objective import Objective, is_outside
from ...optimise.quasi_newton import descend
from .likeness import Likeness, Parts

# Searches for images: all that may be made, and those in a row that find none before there are taken to be no more.
_MOST_SEARCHES, _FRUITLESS_SEARCHES = 40, 8
_MOST_SWAPS, _SWAPS_SEARCHED = 200, 3
_MOST_IMAGES = 250
_ROUNDS = 3  # Of BFGS in one search, since the original's curvature is a poor guide far from it.
_SAME_PLACE, _CLEARLY = 1.0, 2.0  # Standard errors.
_NO_ENTRY, _WHOLE_ENTRY = 0.05, 0.1  # An entry of a map this near to 0, in standard errors, or to a whole number is so.
_TIE = 0.01  # In log-likelihood, for a unit or for all. Exact images differ by less, though their searches stop short.
_NEARER = 4.0  # In squared standard errors. A change of sign or a swap that gains this much makes a point suspect.
# Halfway to the optimum, a bowl has a quarter of the rise and a concave likelihood at most half. A ridge has more.
_RIDGE_SHARE = 0.75
_ALONG_THE_LINE = np.arange(1, 13) / 6  # From the optimum at 0, through the start at 1.


@dataclass(frozen=True)
class _Map:
    matrix: Array
    shift: Array

    def __call__(self, theta: Array) -> Array:
        return np.asarray(self.matrix @ theta + self.shift)

    def after(self, other: "_Map") -> "_Map":
        return _Map(self.matrix @ other.matrix, self(other.shift))

    def inverse(self) -> "_Map":
        matrix = dense(np.linalg.inv(self.matrix))
        return _Map(matrix, -matrix @ self.shift)


class Mirrors:
    """Those of the original data's `optimum`. `leads` are points that may be images of it, or be near some."""

    def __init__(self, parts: Parts, optimum: Optimum, start: Array, leads: list[Array]) -> None:
        self._parts, self._optimum, self._start, self._leads = parts, optimum, start, leads
        self._coords = optimum.coords
        self._maps: list[_Map] | None = None
        self._calls = 0

    @property
    def evaluations(self) -> int:
        """The calls of the likelihood so far."""
        return self._calls + self._parts.evaluations

    @property
    def are_known(self) -> bool:
        """Whether they have been sought, and some were found."""
        return self._maps is not None and len(self._maps) > 1

    def centre_on(self, optimum: Optimum) -> None:
        """From now on, take this image of the optimum for the original's."""
        self._optimum, self._coords = optimum, optimum.coords

    def nearest_image(self, theta: Array, reference: Array) -> Array:
        """The image of `theta` that is nearest to `reference`. That is `theta` itself unless another is clearly so."""
        if self._maps is None:
            self._maps = self._all_maps(self._search())
        # Parameters that can take each other's places must have the same unit.
        units = np.sqrt(np.mean([each.matrix**2 @ self._coords.spread**2 for each in self._maps], axis=0))
        every_image = [each(theta) for each in self._maps]
        images = [image for image in every_image if not is_outside(image, self._coords.bounds)]
        distances = np.sum(((np.array([theta, *images]) - reference) / units) ** 2, axis=1)
        best = int(distances.argmin())
        return theta if distances[best] > distances[0] - tol.NEGLIGIBLE else images[best - 1]

    def may_be_across(self, theta: Array) -> bool:
        """Whether a resample's optimum may be on another side of a mirror than the original's. It seldom calls."""
        centre, spread = self._coords.centre, self._coords.spread
        squares = ((theta - centre) / spread) ** 2
        flipped = ((theta + centre) / spread) ** 2
        swapped = ((theta - centre[:, None]) / spread[:, None]) ** 2
        gains = squares + squares[:, None] - swapped - swapped.T
        if max((squares - flipped).max(), gains.max()) < _NEARER:
            return False
        rise, rise_halfway = (self._value(at) - self._optimum.value for at in (theta, (theta + centre) / 2))
        return bool(rise_halfway > _RIDGE_SHARE * rise)

    def start_may_be_across(self) -> bool:
        """Whether there is another valley on the start's side of the optimum."""
        centre, start = self._coords.centre, self._start
        values = [self._optimum.value, *(self._value(centre + share * (start - centre)) for share in _ALONG_THE_LINE)]
        with np.errstate(invalid="ignore"):
            falls = np.diff(values) < -tol.CLEAR_CHANGE
        if falls.any():
            self._leads = [*self._leads, centre + _ALONG_THE_LINE[np.flatnonzero(falls)[-1]] * (start - centre)]
            return True
        guesses = [*self._with_signs_of_start(), *self._in_order_of_start()]
        across = [guess for guess in guesses if self._is_beyond_a_ridge(guess)]
        self._leads = [*self._leads, *across[:_SWAPS_SEARCHED]]
        return bool(across)

    def _with_signs_of_start(self) -> list[Array]:
        """The optimum with the start's signs, if it clearly has others, and then with any change of sign that helps."""
        centre, k = self._coords.centre, len(self._start)
        differs = self._start * centre < 0
        if not (differs & (np.abs(centre) > _CLEARLY * self._coords.spread)).any():
            return []
        guess = np.where(differs, -centre, centre)
        value = self._value(guess)
        for j in [*range(k), *range(k)]:
            trial = np.where(np.arange(k) == j, -guess, guess)
            if (trial != centre).any() and (trial_value := self._value(trial)) < value:
                guess, value = trial, trial_value
        return [guess]

    def _in_order_of_start(self) -> list[Array]:
        """The optimum with a pair of parameters swapped, for some pairs that are clearly in the other order."""
        centre, start, spread = self._coords.centre, self._start, self._coords.spread
        pairs = list(combinations(range(len(start)), 2))
        reversed_pairs = [
            (i, j)
            for i, j in pairs
            if (centre[i] - centre[j]) * np.sign(start[j] - start[i]) > _CLEARLY * np.hypot(spread[i], spread[j])
        ]
        # The nearer two starts are to each other, the likelier is a search to have crossed between them.
        reversed_pairs.sort(key=lambda pair: abs(np.diff(start[list(pair)]) / np.diff(centre[list(pair)])).item())
        guesses = [_swapped(centre, *pair) for pair in reversed_pairs[: 2 * len(start)]]
        if guesses:  # A component's other parameters mostly have equal starts, and are swapped with it.
            value = self._value(guesses[0])
            for i, j in [(i, j) for i, j in pairs if start[i] == start[j]][: 2 * len(start)]:
                trial = _swapped(guesses[0], i, j)
                if (trial_value := self._value(trial)) < value:
                    guesses[0], value = trial, trial_value
        return guesses

    def _objective(self) -> Objective:
        return self._parts.likelihood.objective(None, self._parts.scale)

    def _value(self, theta: Array) -> float:
        objective = self._objective()
        value = objective(theta)
        self._calls += objective.evaluations
        return value

    def _is_beyond_a_ridge(self, theta: Array) -> bool:
        value = self._value(theta)
        return value < np.inf and value < self._value((theta + self._coords.centre) / 2)

    def _search(self) -> list[_Map]:
        maps: list[_Map] = []
        fruitless = 0
        for start in islice(self._starts(), _MOST_SEARCHES):
            mode = self._descend(start)
            known = [each(self._coords.centre) for each in self._all_maps(maps)]
            if mode is not None and self._is_new(mode, known) and (found := self._map_to(mode)) is not None:
                maps += [found, found.inverse()]
                fruitless = 0
            else:
                fruitless += 1
            if fruitless == _FRUITLESS_SEARCHES:
                break
        return maps

    def _starts(self) -> Iterator[Array]:
        """The likeliest come first."""
        centre = self._coords.centre
        k = len(self._start)
        random = np.random.default_rng(0)
        may_turn = self._coords.bounds[0] < -np.abs(centre)
        yield from self._leads
        yield np.where(may_turn, -centre, centre)
        yield 2 * self._start - centre
        pairs = random.permutation(list(combinations(range(k), 2)))[:_MOST_SWAPS]
        every_swap = [_swapped(centre, *pair) for pair in pairs]
        swaps = [swap for swap in every_swap if self._is_beyond_a_ridge(swap)]
        yield from sorted(swaps, key=self._value)[:_SWAPS_SEARCHED]
        reach = np.hypot(centre - self._start, 3 * self._coords.spread)
        while True:
            yield centre * np.where(may_turn, random.choice([-1, 1], k), 1)
            yield self._start + reach * random.normal(size=k)
            yield from (swaps[i] for i in random.permutation(len(swaps))[:1])

    def _descend(self, start: Array) -> Array | None:
        """A mode of the original data, from `start` or from nearer to the user's. None if none is reached."""
        coords, precision, objective = self._coords, self._optimum.precision, self._objective()
        if precision is None:
            return None
        objective.has_reached(self._optimum.value)
        points = (self._start + share * (start - self._start) for share in 0.7 ** np.arange(8))
        inside = (coords.x(point) for point in points if not is_outside(point, coords.bounds))
        x, mode = next((each for each in inside if coords.value(objective, each) < np.inf), None), None
        for _ in range(_ROUNDS):
            if x is None or (value := coords.value(objective, x)) == np.inf:
                break
            descent = descend(objective, coords, x, value, self._optimum.hessian, precision)
            x = descent.x
            if descent.converged:
                mode = coords.theta(x)
                break
        self._calls += objective.evaluations
        return mode

    def _is_new(self, theta: Array, known: list[Array]) -> bool:
        return bool((np.abs((np.array(known) - theta) / self._coords.spread).max(axis=1) > _SAME_PLACE).all())

    def _map_to(self, mode: Array) -> _Map | None:
        """The map that takes the optimum to this mode. None if that is a rival, and no image."""
        centre, spread = self._coords.centre, self._coords.spread
        likeness = Likeness.of(self._parts, centre, mode)
        ties = np.abs(likeness.odd).max() < _TIE + likeness.rounding
        if not (ties or likeness.is_near):
            return None
        here, there = self._scores(centre), self._scores(mode)
        if not (np.isfinite(here).all() and np.isfinite(there).all()):
            return None
        signs = np.where(np.sum(here * there, axis=0) < 0, -1.0, 1.0)
        flipped = Likeness.of(self._parts, centre, signs * centre)
        is_same_mode = np.abs((signs * centre - mode) / spread).max() < np.abs((centre - mode) / spread).max() / 2
        if is_same_mode and (flipped.is_exact or (not ties and flipped.is_near)):
            return _Map(np.diag(signs), np.zeros(len(centre)))
        if not ties:
            return None
        # By the chain rule, the scores here are those there times the map's matrix.
        sizes = np.linalg.norm(there, axis=0) + tol.TINY
        relative = np.linalg.lstsq(there / sizes, here / (np.linalg.norm(here, axis=0) + tol.TINY), rcond=None)[0]
        matrix = np.where(np.abs(relative) < _NO_ENTRY, 0, relative) * np.linalg.norm(here, axis=0) / sizes[:, None]
        is_whole = (np.abs(matrix - matrix.round()) < _WHOLE_ENTRY) & (matrix.round() != 0)
        matrix = np.where(is_whole, matrix.round(), matrix)
        return _Map(matrix, mode - matrix @ centre) if np.linalg.matrix_rank(matrix) == len(centre) else None

    def _scores(self, theta: Array) -> Array:
        """Parts x parameters, less their means."""
        moves = np.diag(max(tol.COARSE_STEP, (30 * self._optimum.noise) ** (1 / 3)) * self._coords.conditional_spread)
        ahead, behind = (np.clip(theta + sign * moves, *self._coords.bounds) for sign in (1, -1))
        values = self._parts.at([*ahead, *behind])
        with np.errstate(invalid="ignore"):
            slopes = (values[: len(theta)] - values[len(theta) :]).T / np.diag(ahead - behind)
            return np.asarray(slopes - slopes.mean(axis=0))

    def _all_maps(self, generators: list[_Map]) -> list[_Map]:
        """Every product of them, beginning with the map that changes nothing."""
        centre = self._coords.centre
        maps, images = [_Map(np.eye(len(centre)), np.zeros(len(centre)))], [centre]
        for known in maps:  # It grows meanwhile.
            for generator in generators:
                product = generator.after(known)
                if len(maps) < _MOST_IMAGES and self._is_new(product(centre), images):
                    maps.append(product)
                    images.append(product(centre))
        return maps


def _swapped(theta: Array, first: int, second: int) -> Array:
    changed = theta.copy()
    changed[[first, second]] = theta[[second, first]]
    return changed
