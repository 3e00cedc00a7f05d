"""Where each parameter ends, in the limit that a ladder has reached.

A *ladder* is a profile that was followed outwards until it levelled off. Its *leader* was held at each *rung* while the
other parameters were fitted, and the last rung is its *top*. A parameter's *end* is 0 if it has a finite limit, plus or
minus infinity if it runs away, and NaN if the limit does not determine it. Distances are in the standard errors of the
original optimum, which is the *bowl*. The *noise* is the standard deviation of the objective's rounding error.
"""

import numpy as np

from ..core import Array, Mask, tolerances as tol
from .ladders import Ladder, best_of
from .noise import NOISE_MARGIN
from .objective import LOWER, UPPER
from .profiles import Profile

FLAT_GROWTH = 100.0
"""A standard error that has grown by this factor is that of a flat direction."""

# These are the two ends that are not infinite.
_FINITE = 0.0
_UNDETERMINED = np.nan

_STILL_MOVING = 0.02  # A parameter that moves this far on the last rung runs with the leader.
_LEAST_INFINITE = 3.0  # A parameter that is nearer than this to the original optimum is not infinite.
_SUSPECT = 8.0  # A parameter that is further than this from the original optimum may have run away on its own.
_FURTHER = 0.25  # The share by which a parameter's distance is increased, to see whether it may be any larger.


def ends_at_top(ladder: Ladder) -> Array:
    """Give each parameter's end.

    Those that still move with the leader are infinite, or undetermined if the leader gained nothing. But there may be
    other ways to the same limit, or a second limit beside it. So a parameter that is flat at the top, or has stopped
    far out, is a *suspect*, and is held elsewhere to see whether the limit is still attained.
    """
    coords = ladder.bowl.coords
    offsets = ladder.top.theta - coords.centre
    distances = np.abs(offsets) / coords.spread
    infinities = np.copysign(np.inf, offsets)
    moving = _moving_with_leader(ladder)
    flat = _flat_at_top(ladder)
    ends_if_moving = infinities if ladder.leader_matters else _UNDETERMINED
    ends = np.where(moving & ~flat, ends_if_moving, _FINITE)

    suspects = flat | (~moving & (distances > _SUSPECT))
    running = moving | suspects
    for j in np.flatnonzero(suspects).tolist():
        if flat[j] and _attains_limit(ladder, j, running, share=0):
            ends[j] = _UNDETERMINED
        elif distances[j] > _LEAST_INFINITE and _attains_limit(ladder, j, running, share=1 + _FURTHER):
            ends[j] = infinities[j]
        elif flat[j]:
            ends[j] = _UNDETERMINED
    return ends


def _moving_with_leader(ladder: Ladder) -> Mask:
    """Tell which parameters moved on the last rung, and are not slowing down. The leader is always one."""
    last_moves = np.abs(ladder.top.theta - ladder.below_top.theta) / ladder.bowl.coords.spread
    moving = (last_moves > _STILL_MOVING + ladder.position_error) & ~ladder.still_settling()
    moving[ladder.leader] = True
    return moving


def _flat_at_top(ladder: Ladder) -> Mask:
    """Tell which parameters' standard errors have grown vastly by the top. None have if that cannot be measured."""
    original_spread = ladder.bowl.coords.spread
    if ladder.against_a_wall:
        return np.zeros(len(original_spread), dtype=bool)
    return ladder.profile.spreads(ladder.top.theta, ladder.noise) > FLAT_GROWTH * original_spread


def _attains_limit(ladder: Ladder, j: int, running: Mask, share: float) -> bool:
    """Tell whether the top's value is also reached with parameter j held elsewhere, and the others fitted.

    It is held at this `share` of the way from the original optimum to the top. The search starts with that parameter
    alone moved so, or with all the `running` ones, whichever is better.
    """
    coords = ladder.bowl.coords
    top = ladder.top
    moved = coords.centre + share * (top.theta - coords.centre)
    moved_alone = top.theta.copy()
    moved_alone[j] = moved[j]
    moved_together = np.where(running, moved, top.theta)
    starts = np.clip([moved_alone, moved_together], coords.bounds[LOWER], coords.bounds[UPPER])
    start, value = best_of(ladder.objective, starts)

    good_enough = top.value + tol.CLEAR_CHANGE + NOISE_MARGIN * ladder.noise
    if good_enough <= value < np.inf:
        profile = Profile(ladder.objective, ladder.bowl, held=j)
        value = profile.lowest(start, value, ladder.noise).value
    return value < good_enough
