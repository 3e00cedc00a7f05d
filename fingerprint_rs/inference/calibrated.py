"""The calibrated interval, and its p-values. Ends, and whatever goes with them, are (lower, upper) x statistics.

Each end is the outermost of the estimate and of up to two others: a quantile of the `inversion`'s solutions, and one of
the replicates at the level that the `calibration` gives.
"""

from dataclasses import replace

import numpy as np

from ..core import Array, Mask
from ..engine.columns import Ordered
from .calibrated_ends import KNOTS, OUTWARDS, Corrected, Solved, outermost, scores_of
from .calibration import SCORES
from .median_bias import verified_bias
from .reach import USUAL_SCORE
from .replicates import Replicates

_HALVINGS = 24


def verified_ends(replicates: Replicates, scale: str, tails: tuple[float, float]) -> list[Array]:
    """The ends, their Monte Carlo errors and their prediction errors."""
    estimate = replicates.estimate(scale)
    scores = scores_of(tails, len(estimate))
    predicted = [_verify(replicates, scale, part, scores) for part in _parts(replicates, scale)]
    parts = _parts(replicates, scale)
    ends = outermost(estimate, parts, scores)
    errors, prediction_errors = np.zeros_like(ends), np.zeros_like(ends)
    for part, own in zip(parts, predicted, strict=True):
        chosen = part.ends(scores) == ends
        errors = np.where(chosen, part.errors(scores), errors)
        prediction_errors = np.where(chosen, own, prediction_errors)
    return [ends, errors, prediction_errors]


def failure_reach(replicates: Replicates, scale: str, tails: tuple[float, float], unknown: Mask) -> Array:
    """How far each end moves if the `unknown` replicates are all put on one side. The solutions do without them."""
    values, estimate, parts = replicates.values(scale), replicates.estimate(scale), _parts(replicates, scale)

    def ends_if(filled: float) -> Array:
        ordered = Ordered(np.where(unknown, filled, values))
        own = [replace(part, values=ordered) if isinstance(part, Corrected) else part for part in parts]
        return outermost(estimate, own, scores_of(tails, len(estimate)))

    with np.errstate(invalid="ignore"):
        known = ends_if(np.nan)
        moves = [np.where(moved == known, 0, np.abs(moved - known)) for moved in map(ends_if, (-np.inf, np.inf))]
    return np.asarray(np.maximum(*moves))


def tail_areas(replicates: Replicates, scale: str, null: Array) -> Array:
    """The least tail at which the lower end is above `null`, and the least at which the upper end is below it."""
    from scipy.special import ndtr, ndtri

    if replicates.can_improve:
        extreme = -ndtri(1 / (len(replicates.state.status) + 1))
        for part in _parts(replicates, scale):
            scores = _scores_at(part, null)
            # A null that is beyond every draw needs no refit, and the ends of the usual interval have had theirs.
            _verify(replicates, scale, part, np.where(np.abs(scores) < extreme, scores, OUTWARDS * USUAL_SCORE))
    estimate = replicates.estimate(scale)
    areas = np.max([ndtr(-OUTWARDS * _scores_at(part, null)) for part in _parts(replicates, scale)], axis=0)
    return np.where(np.isfinite(estimate) & (OUTWARDS * (null - estimate) <= 0), np.maximum(areas, 0.5), areas)


def _scores_at(part: Solved | Corrected, null: Array) -> Array:
    """Where each end passes the null, by bisection."""
    excluding = np.tile(OUTWARDS * SCORES[0], (1, len(null)))
    including = -excluding
    for _ in range(_HALVINGS):
        middle = (excluding + including) / 2
        includes = OUTWARDS * (part.ends(middle) - null) >= 0
        excluding, including = np.where(includes, excluding, middle), np.where(includes, middle, including)
    return including


def _parts(replicates: Replicates, scale: str) -> list[Solved | Corrected]:
    parts: list[Solved | Corrected] = []
    if (correction := replicates.correction(scale)) is not None:
        parts.append(
            Corrected.of(replicates.values(scale), replicates.estimate(scale), replicates.bounds(scale), correction)
        )
    if (solutions := replicates.solutions(scale)) is not None:
        parts.append(Solved(Ordered(solutions)))
    return parts


def _verify(replicates: Replicates, scale: str, part: Solved | Corrected, scores: Array) -> Array:
    """Refit what a part's ends need, and give their prediction errors. The part is then out of date."""
    if isinstance(part, Solved):
        return replicates.verify_solutions(scale, part.probabilities(scores))
    from_bias = np.zeros_like(scores)
    if replicates.can_improve:
        corrected = part.corrected(scores)
        slopes = (part.at(corrected + KNOTS) - part.at(corrected - KNOTS)) / (2 * KNOTS)
        from_bias = verified_bias(replicates, scale, 2 * np.nan_to_num(slopes, posinf=0) * ~part.on_bound)
        part = Corrected.of(replicates.values(scale), part.estimate, part.bounds, part.correction)
    below, above = np.split(replicates.verify(replicates.goal(scale, probabilities=part.probabilities(scores))), 2)
    return np.asarray(np.maximum(from_bias, part.stretches(part.corrected(scores)) * np.maximum(below, above)))
