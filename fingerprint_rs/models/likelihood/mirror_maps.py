"""The affine maps that take parameters to their *mirror images*, which give every unit the same likelihood.

A map is worked out from the original optimum and one image of it, and then serves every resample. The *witnesses* are
the shares of the negative log-likelihood by which `likeness.py` compares two points, and their slopes are the *scores*.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, dense, tolerances as tol
from ...optimise.careful import Optimum
from ...optimise.coordinates import Coordinates
from ...optimise.noise import balanced_step
from .likeness import Likeness, Witnesses

_MOST_IMAGES = 250  # No more images than this are listed, since their number grows as a factorial.
_SAME_PLACE = 1.0  # Points that differ by no more than this many standard errors in any parameter are the same.
# At two exact images, half the difference in any witness is below this, even though their searches stop short.
_TIE = 0.01
_NO_ENTRY = 0.05  # An entry of a map's matrix that is this near to 0, in standard errors, is taken to be 0.
_WHOLE_ENTRY = 0.1  # An entry of a map's matrix that is this near to a whole number other than 0 is rounded to it.


@dataclass(frozen=True)
class MirrorMap:
    """The map from the parameters theta to matrix @ theta + shift."""

    matrix: Array
    shift: Array

    def __call__(self, theta: Array) -> Array:
        image: Array = self.matrix @ theta + self.shift
        return image

    def after(self, other: "MirrorMap") -> "MirrorMap":
        """Make the map that applies `other`, and then this one."""
        return MirrorMap(self.matrix @ other.matrix, self(other.shift))

    def inverse(self) -> "MirrorMap":
        """Make the map that undoes this one."""
        matrix = dense(np.linalg.inv(self.matrix))
        return MirrorMap(matrix, -matrix @ self.shift)


def all_products(generators: list[MirrorMap], coords: Coordinates) -> list[MirrorMap]:
    """List the maps that come of applying some `generators` in any order, beginning with the one that changes nothing.

    Two maps are the same if they take the optimum, which is the centre of `coords`, to the same place.
    """
    k = len(coords.centre)
    maps = [MirrorMap(np.eye(k), np.zeros(k))]
    images = [coords.centre]
    n_extended = 0  # Each map in the list is extended by every generator, until that gives no new ones.
    while n_extended < len(maps):
        for generator in generators:
            product = generator.after(maps[n_extended])
            image = product(coords.centre)
            if len(maps) < _MOST_IMAGES and is_new_place(image, images, coords.spread):
                maps.append(product)
                images.append(image)
        n_extended += 1
    return maps


def is_new_place(theta: Array, known: list[Array], spread: Array) -> bool:
    """Tell whether `theta` is over a standard error, in some parameter, from each of the `known` points."""
    distances = np.abs((np.array(known) - theta) / spread).max(axis=1)
    return bool((distances > _SAME_PLACE).all())


def map_to(witnesses: Witnesses, optimum: Optimum, mode: Array) -> MirrorMap | None:
    """Find the map that takes the original optimum to another `mode`. Give None if that is a rival, and no image.

    The two *tie* if every witness has the same value at both. An image that is only near, as under simulation, is
    accepted if it is a change of signs.
    """
    centre = optimum.theta
    likeness = Likeness.of(witnesses, centre, mode)
    is_tie = np.abs(likeness.odd).max() < _TIE + likeness.rounding
    if not (is_tie or likeness.is_near):
        return None
    scores = _scores(witnesses, optimum, centre)
    mode_scores = _scores(witnesses, optimum, mode)
    if not (np.isfinite(scores).all() and np.isfinite(mode_scores).all()):
        return None

    # A parameter whose sign changes has scores that change sign.
    agreements = np.sum(scores * mode_scores, axis=0)
    signs = np.where(agreements < 0, -1.0, 1.0)
    flipped = signs * centre
    flipped_likeness = Likeness.of(witnesses, centre, flipped)
    flipped_is_image = flipped_likeness.is_exact or (not is_tie and flipped_likeness.is_near)
    spread = optimum.coords.spread
    distance_from_flipped = np.abs((flipped - mode) / spread).max()
    distance_from_centre = np.abs((centre - mode) / spread).max()
    flipped_is_mode = distance_from_flipped < distance_from_centre / 2  # The flip takes it over half of the way.
    if flipped_is_image and flipped_is_mode:
        return MirrorMap(np.diag(signs), np.zeros(len(centre)))
    if not is_tie:
        return None

    matrix = _matrix_from_scores(scores, mode_scores)
    if np.linalg.matrix_rank(matrix) < len(centre):
        return None
    return MirrorMap(matrix, shift=mode - matrix @ centre)


def _matrix_from_scores(scores: Array, image_scores: Array) -> Array:
    """Solve for a map's matrix by least squares, and round the entries that are nearly whole.

    By the chain rule, the scores at a point are those at its image times the matrix. Each parameter's scores are first
    brought to a length of 1, which puts the entries in about standard errors.
    """
    sizes = np.linalg.norm(scores, axis=0)
    image_sizes = np.linalg.norm(image_scores, axis=0) + tol.TINY
    normalised_scores = scores / (sizes + tol.TINY)
    normalised_image_scores = image_scores / image_sizes
    standardised, _residuals, _rank, _singular = np.linalg.lstsq(normalised_image_scores, normalised_scores, rcond=None)
    standardised = np.where(np.abs(standardised) < _NO_ENTRY, 0, standardised)
    matrix = standardised * sizes / image_sizes[:, None]
    rounded = matrix.round()
    is_whole = (np.abs(matrix - rounded) < _WHOLE_ENTRY) & (rounded != 0)
    return np.where(is_whole, rounded, matrix)


def _scores(witnesses: Witnesses, optimum: Optimum, theta: Array) -> Array:
    """Give the scores at `theta` as witnesses x parameters, less their means. They are central differences."""
    coords = optimum.coords
    step = max(tol.COARSE_STEP, balanced_step(optimum.noise))
    moves = np.diag(step * coords.conditional_spread)
    ahead = np.clip(theta + moves, *coords.bounds)
    behind = np.clip(theta - moves, *coords.bounds)
    values = witnesses.at([*ahead, *behind])  # Row j of `ahead` and of `behind` has only parameter j moved.
    values_ahead, values_behind = np.split(values, 2)
    with np.errstate(invalid="ignore"):
        slopes = (values_ahead - values_behind).T / np.diag(ahead - behind)
        centred_slopes: Array = slopes - slopes.mean(axis=0)
    return centred_slopes
