"""*Mirror images* of a mode: a column of loadings with the other sign, or components with each other's labels.

They give every unit the same likelihood, and a search may end at any of them. So each resample's optimum is replaced by
its image nearest to the original one. Images are dear to find, and are sought only once something points to them: a
*clue*, which is a point that may be an image or be near one. The *objective* is the original data's negative
log-likelihood, and a *ridge* is a rise in it between two points.
"""

from itertools import combinations

import numpy as np

from ...core import Array, tolerances as tol
from ...optimise.careful import Optimum
from ...optimise.objective import is_outside
from .likeness import Witnesses
from .mirror_maps import MirrorMap
from .mirror_search import MirrorSearch, swapped
from .signs import scaled

_CLEARLY = 2.0  # A parameter's side of 0, or of another, is clear if they differ by this many standard errors.
_NEARER = 4.0  # A point is suspect if a change of sign or a swap brings it this many squared standard errors nearer.
# Halfway to the optimum, a bowl has a quarter of the rise and a concave likelihood at most half. A ridge has more.
_RIDGE_SHARE = 0.75
# The line from the optimum to the start is scanned at these shares of the way, which go as far again beyond the start.
_ALONG_THE_LINE = np.arange(1, 13) / 6
_PASSES_OVER_SIGNS = 2  # The signs are gone through this many times, since one change may pay only after another.
_PAIRS_PER_PARAMETER = 2  # This many pairs are tried for each parameter, so that the cost does not grow as a square.
_MOST_GUESSED_CLUES = 3  # No more guesses than this are kept as clues, since each will cost a search.


class Mirrors:
    """The images of the original data's `optimum`, which was found from the user's `start`."""

    def __init__(self, witnesses: Witnesses, optimum: Optimum, start: Array, clues: list[Array]) -> None:
        self._witnesses = witnesses
        self._optimum = optimum
        self._start = start
        self._clues = list(clues)
        self._maps: list[MirrorMap] | None = None
        """The maps to all the images, the optimum itself among them; or None until they have been sought."""

    @property
    def evaluations(self) -> int:
        """The number of calls of the likelihood so far."""
        return self._witnesses.evaluations

    @property
    def are_known(self) -> bool:
        """Whether images have been sought, and some were found."""
        return self._maps is not None and len(self._maps) > 1

    def centre_on(self, optimum: Optimum) -> None:
        """From now on, take this image of the optimum for the original's."""
        self._optimum = optimum

    def nearest_image(self, theta: Array, reference: Array) -> Array | None:
        """Give the image of `theta` that is nearest to `reference`, or None if none is clearly nearer than `theta`.

        The first call seeks the images.
        """
        if self._maps is None:
            self._maps = MirrorSearch(self._witnesses, self._optimum, self._start, self._clues).maps()
        coords = self._optimum.coords
        # Parameters that can take each other's places must be measured alike. So each has the root of its mean
        # variance over all the images.
        variances = [mirror_map.matrix**2 @ coords.spread**2 for mirror_map in self._maps]
        common_spread = np.sqrt(np.mean(variances, axis=0))
        all_images = [mirror_map(theta) for mirror_map in self._maps]
        allowed_images = [image for image in all_images if not is_outside(image, coords.bounds)]
        if not allowed_images:
            return None
        squared_distances = np.sum(((np.array(allowed_images) - reference) / common_spread) ** 2, axis=1)
        nearest = int(squared_distances.argmin())
        own_squared_distance = np.sum(((theta - reference) / common_spread) ** 2)
        is_clearly_nearer = squared_distances[nearest] < own_squared_distance - tol.NEGLIGIBLE
        return allowed_images[nearest] if is_clearly_nearer else None

    def may_be_across(self, theta: Array) -> bool:
        """Tell whether a resample's optimum may be on another side of a mirror than the original's.

        A change of one sign, or a swap of two parameters, must bring it much nearer. Only then are two calls spent on
        looking for a ridge between them.
        """
        centre = self._optimum.theta
        spread = self._optimum.coords.spread
        squares = ((theta - centre) / spread) ** 2
        gains_by_sign = squares - ((theta + centre) / spread) ** 2
        # Entry (i, j) is the square that parameter i would have, if it took the value of parameter j.
        swapped_squares = ((theta - centre[:, None]) / spread[:, None]) ** 2
        gains_by_swap = squares + squares[:, None] - swapped_squares - swapped_squares.T
        if max(gains_by_sign.max(), gains_by_swap.max()) < _NEARER:
            return False
        rise = self._witnesses.original_value(theta) - self._optimum.value
        rise_halfway = self._witnesses.original_value((theta + centre) / 2) - self._optimum.value
        return bool(rise_halfway > _RIDGE_SHARE * rise)

    def look_towards_start(self) -> bool:
        """Look for another valley on the start's side of the optimum. Keep any as clues, and tell if there were any.

        First the line through the start is scanned. Then the optimum is tried with the start's signs, and in its order.
        """
        centre = self._optimum.theta
        line = [centre + share * (self._start - centre) for share in _ALONG_THE_LINE]
        values = [self._witnesses.original_value(theta) for theta in line]
        with np.errstate(invalid="ignore"):
            changes = np.diff([self._optimum.value, *values])  # Each is that on the way to one point of the line.
            falling = np.flatnonzero(changes < -tol.CLEAR_CHANGE)
        if len(falling) > 0:
            furthest_fall = falling[-1]
            self._clues.append(line[furthest_fall])
            return True
        guesses = []
        guess_by_sign = self._guess_by_sign()
        if guess_by_sign is not None:
            guesses.append(guess_by_sign)
        guesses.extend(self._guesses_by_order())
        across = [guess for guess in guesses if self._witnesses.has_ridge_between(guess, centre)]
        self._clues.extend(across[:_MOST_GUESSED_CLUES])
        return len(across) > 0

    def _guess_by_sign(self) -> Array | None:
        """Give a guess at an image if the optimum clearly has other signs than the start, and otherwise None.

        It is the optimum with the start's signs, and then with any further change of sign that lowers the objective.
        """
        centre = self._optimum.theta
        differs = self._start * centre < 0
        is_clear = np.abs(centre) > _CLEARLY * self._optimum.coords.spread
        if not (differs & is_clear).any():
            return None
        guess = np.where(differs, -centre, centre)
        value = self._witnesses.original_value(guess)
        for _ in range(_PASSES_OVER_SIGNS):
            for j in range(len(centre)):
                trial = scaled(guess, j, -1)
                if (trial == centre).all():
                    continue
                trial_value = self._witnesses.original_value(trial)
                if trial_value < value:
                    guess = trial
                    value = trial_value
        return guess

    def _guesses_by_order(self) -> list[Array]:
        """Give guesses at images: the optimum with a pair swapped, for some pairs that the start has reversed."""
        centre = self._optimum.theta
        spread = self._optimum.coords.spread
        start = self._start
        most_pairs = _PAIRS_PER_PARAMETER * len(start)
        pairs = list(combinations(range(len(start)), 2))

        def is_clearly_reversed(pair: tuple[int, int]) -> bool:
            """Tell whether the one that starts lower ends clearly higher."""
            i, j = pair
            reversal = (centre[i] - centre[j]) * np.sign(start[j] - start[i])
            return bool(reversal > _CLEARLY * np.hypot(spread[i], spread[j]))

        def relative_gap_at_start(pair: tuple[int, int]) -> float:
            """Give the gap between two parameters at the start, as a share of their gap at the optimum."""
            i, j = pair
            return float(abs((start[j] - start[i]) / (centre[j] - centre[i])))

        # The nearer two starts are to each other, the likelier is a search to have crossed between them.
        reversed_pairs = sorted(filter(is_clearly_reversed, pairs), key=relative_gap_at_start)
        guesses = [swapped(centre, i, j) for i, j in reversed_pairs[:most_pairs]]
        if not guesses:
            return []
        # A component's other parameters mostly have equal starts, and are swapped with it.
        equal_pairs = [(i, j) for i, j in pairs if start[i] == start[j]]
        likeliest, *others = guesses
        return [self._improved_by_swaps(likeliest, equal_pairs[:most_pairs]), *others]

    def _improved_by_swaps(self, guess: Array, pairs: list[tuple[int, int]]) -> Array:
        """Swap each of these pairs of parameters in turn, and keep the swaps that lower the objective."""
        value = self._witnesses.original_value(guess)
        for i, j in pairs:
            trial = swapped(guess, i, j)
            trial_value = self._witnesses.original_value(trial)
            if trial_value < value:
                guess = trial
                value = trial_value
        return guess
