"""Other *modes* of a likelihood: local optima beside the one that the first search found.

The *objective* is the negative log-likelihood, so a mode is the bottom of a *valley*, and a *ridge* lies between two.
Valleys are found by scanning lines through the optimum, in coordinates whose unit is about one standard error. A
mode's *lag* is by how much its objective is above the best one's. A *mirror image* is other parameters that give every
unit of the data the same likelihood.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array, tolerances as tol
from ...optimise.careful import Optimum, minimise_carefully
from ...optimise.coordinates import Coordinates
from ...optimise.flatness import is_strict_minimum, probing_directions
from ...optimise.objective import Objective
from .mirrors import Mirrors
from .signs import scaled

_SCAN = 1.4 ** np.arange(2, 24)  # Another valley is looked for at these numbers of standard errors from the optimum.
_RIDGE = 50.0  # A resample's scan stops where its objective has risen by this much.
_RIDGE_PER_UNIT = 5  # The original data's scan goes on until it has risen further, by this much for each unit.

# These limit the calls that are spent. A resample gets fewer than the original data, since there are many resamples.
_MOST_LINES = 16  # The original data is scanned along this many lines, or one for each parameter if that is more.
_MOST_VALLEYS = 4  # At most this many of the original data's valleys are searched.
_MOST_RESAMPLE_LINES = 4  # A resample is scanned along at most this many lines.
_MOST_RESAMPLE_VALLEYS = 2  # At most this many of a resample's valleys are searched.

# A mode may lead in a resample if it trails by less than this many standard deviations of its lag over resamples, plus
# this much log-likelihood.
_LAG_DEVIATIONS = 8.0
_LAG_MARGIN = 5

_CLEAR_OF_ZERO = 2  # Within this many standard errors of 0, a parameter with the other sign is in the same valley.
_SAME_MODE = 1  # Two searches that end within this many standard errors of each other have found one mode.


class Modes(NamedTuple):
    """The modes of the original data's likelihood."""

    best: Optimum
    others: list[Optimum]
    """The modes other than the best, from better to worse."""


class _LowPoint(NamedTuple):
    """A point beyond a ridge, from which a search may find another mode."""

    theta: Array
    value: float


def find_modes(objective: Objective, optimum: Optimum, n_units: int) -> Modes:
    """Rank the original data's `optimum` and the modes that are found in other valleys.

    Where the optimum is smooth, a mode must be so too.
    """
    coords = optimum.coords
    n_lines = max(len(coords.centre), _MOST_LINES)
    directions = probing_directions(coords)[:n_lines]
    low_points = _scan(objective, coords, directions, _RIDGE + _RIDGE_PER_UNIT * n_units)
    low_points += _with_other_signs(objective, coords)
    modes = [optimum]
    for point in _lowest(low_points, _MOST_VALLEYS):
        mode = minimise_carefully(objective, coords.at(point.theta), point.value)
        is_as_smooth = mode.is_smooth or not optimum.is_smooth
        if _is_new(mode, modes) and mode.converged and is_as_smooth and is_strict_minimum(objective, mode):
            modes.append(mode)

    def rank(mode: Optimum) -> float:
        """Give the key to sort by. A tie is a relabelling of one fit, so the start's own mode wins it."""
        return mode.value - tol.NO_GAIN if mode is optimum else mode.value

    best, *others = sorted(modes, key=rank)
    return Modes(best, others)


def resample_valleys(objective: Objective, coords: Coordinates) -> list[Array]:
    """Give a resample's lowest points beyond a ridge, along the first few parameters' axes through the centre.

    A valley beyond a higher ridge than is scanned here shows in the original data too.
    """
    n_lines = min(len(coords.centre), _MOST_RESAMPLE_LINES)
    directions = probing_directions(coords)[:n_lines]
    low_points = _scan(objective, coords, directions, _RIDGE)
    return [point.theta for point in _lowest(low_points, _MOST_RESAMPLE_VALLEYS)]


def may_lead(mode: Optimum, best: Optimum, resamples: list[Objective]) -> bool:
    """Tell whether a `mode` could be better than the `best` one in some resample, judging by a few `resamples`.

    One whose lag is the same in all of them is a mirror image of the best, and never leads.
    """
    lag = mode.value - best.value
    lags = np.array([resample(mode.theta) - resample(best.theta) for resample in resamples])
    finite_lags = lags[np.isfinite(lags)]
    if len(finite_lags) == 0:
        return False
    deviation = np.sqrt(np.mean((finite_lags - lag) ** 2))
    return bool(deviation > tol.CLEAR_CHANGE and lag < _LAG_DEVIATIONS * deviation + _LAG_MARGIN)


def without_images(objective: Objective, modes: Modes, mirrors: Mirrors, start: Array) -> Modes:
    """Keep one mirror image of each mode, and centre the `mirrors` on the best.

    The best mode takes its image on the side of the `start`. Each other takes its image on the side of that one, and
    is dropped if it then coincides with one that is kept.
    """
    best = _on_side_of(start, objective, modes.best, mirrors)
    others: list[Optimum] = []
    for mode in modes.others:
        image = _on_side_of(best.theta, objective, mode, mirrors)
        if _is_new(image, [best, *others]):
            others.append(image)
    mirrors.centre_on(best)
    return Modes(best, others)


def _on_side_of(reference: Array, objective: Objective, mode: Optimum, mirrors: Mirrors) -> Optimum:
    """Search again from a mode's image nearest to `reference`. Give the mode itself if no usable image is nearer."""
    image = mirrors.nearest_image(mode.theta, reference)
    if image is None:
        return mode
    value = objective(image)
    if value < np.inf:
        return minimise_carefully(objective, mode.coords.at(image), value)
    return mode


def _scan(objective: Objective, coords: Coordinates, directions: Array, ridge: float) -> list[_LowPoint]:
    """Find the dips along each line through the centre, both ways, up to where the objective has risen by `ridge`."""
    centre_value = objective(coords.centre)
    if centre_value == np.inf:
        return []
    low_points = []
    for ray in np.vstack([directions, -directions]):
        values = []
        for distance in _SCAN:
            value = coords.value(objective, distance * ray)
            values.append(value)
            if value > centre_value + ridge:
                break
        for i in range(1, len(values)):
            has_fallen = values[i] < values[i - 1] - tol.CLEAR_CHANGE
            falls_further = i + 1 < len(values) and values[i + 1] < values[i]
            if has_fallen and not falls_further:
                low_points.append(_LowPoint(coords.theta(_SCAN[i] * ray), values[i]))
    return low_points


def _with_other_signs(objective: Objective, coords: Coordinates) -> list[_LowPoint]:
    """Find the points beyond a ridge that come of changing one sign of the centre.

    A sign that the data hardly decides is a common source of two modes.
    """
    centre = coords.centre
    lower, upper = coords.bounds
    is_clear_of_zero = np.abs(centre) > _CLEAR_OF_ZERO * coords.spread
    may_change_sign = (lower <= -centre) & (-centre <= upper)
    low_points = []
    for j in np.flatnonzero(is_clear_of_zero & may_change_sign).tolist():
        flipped = scaled(centre, j, -1)
        value = objective(flipped)
        halfway = objective((flipped + centre) / 2)
        if value < halfway:
            low_points.append(_LowPoint(flipped, value))
    return low_points


def _lowest(points: list[_LowPoint], n: int) -> list[_LowPoint]:
    """Give the n points with the lowest values, lowest first."""
    return sorted(points, key=lambda point: point.value)[:n]


def _is_new(mode: Optimum, known_modes: list[Optimum]) -> bool:
    """Tell whether a mode is more than a standard error from each known one, in that one's coordinates."""
    distances = (np.linalg.norm(known.coords.inverse @ (mode.theta - known.theta)) for known in known_modes)
    return all(distance > _SAME_MODE for distance in distances)
