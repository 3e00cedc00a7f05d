"""A *ladder*: an objective's profile, followed outwards from the original optimum until it levels off or rises.

One parameter, the *leader*, is held at each *rung* while the others are fitted. The first rung is the *foot*, and the
last the *top*. Distances are in the standard errors of the original optimum, which is the *bowl*. The *noise* is the
standard deviation of the objective's rounding error. The climbing itself is in `limits.py`.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask, tolerances as tol
from .noise import NOISE_MARGIN, noise_in
from .objective import LOWER, UPPER, Objective
from .profiles import Bowl, Profile, ProfilePoint

# The noise is measured at points this share of a rung's step apart, where the objective's own differences are nothing.
_NOISE_STEP = 1e-6
_NOISE_ORDER = 3  # The noise is measured by differences of this order.
_POINTS_BEHIND = 4  # This many points behind a rung give, with the rung itself, two differences for the noise.
_POSITION_MARGIN = 3  # Noise moves a minimum by about its square root. This many times that is put down to it.

# A parameter's pace is the standard errors that it moves for each unit of the logarithm of the leader's distance.
_SLOWING = 0.9  # A parameter whose pace falls to this share from one rung to the next has a finite limit.
_SETTLED = 0.003  # A parameter that is slowing is at its limit once its pace is below this.
_RUNGS_FOR_PACES = 3  # Two paces take this many rungs, none of which may be the foot.


@dataclass(frozen=True)
class Ladder:
    """A ladder that has been climbed."""

    objective: Objective
    bowl: Bowl
    leader: int
    profile: Profile
    """The search that fitted the rungs. Its coordinates suit the top."""
    rungs: list[ProfilePoint]
    noise: float
    """The noise that is allowed for at the top."""
    levels_off: bool
    """Whether the last rung changed nothing. Otherwise the profile is rising there."""
    against_a_wall: bool = False
    """Whether some row's likelihood is a step at the top, as when a correlation tends to 1. It has no curvature."""

    @property
    def foot(self) -> ProfilePoint:
        return self.rungs[0]

    @property
    def top(self) -> ProfilePoint:
        return self.rungs[-1]

    @property
    def below_top(self) -> ProfilePoint:
        return self.rungs[-2]

    @property
    def ends_at_its_lowest(self) -> bool:
        """Whether the ladder levels off, with no rung that is clearly lower than the top."""
        return self.levels_off and height_above_lowest(self.rungs) < tol.INNER_ERROR + NOISE_MARGIN * self.noise

    @property
    def leader_matters(self) -> bool:
        """Whether moving the leader gained anything. Otherwise it only drifted along, while others ran away."""
        return self.foot.value > self.top.value + tol.CLEAR_CHANGE

    @property
    def position_error(self) -> float:
        """How many standard errors a parameter may move from rung to rung through noise alone."""
        return float(_POSITION_MARGIN * np.sqrt(self.noise))

    def still_settling(self) -> Mask:
        """Tell which parameters move less each time that the leader's distance doubles, and yet still move."""
        spread = self.bowl.coords.spread
        if len(self.rungs) <= _RUNGS_FOR_PACES:
            return np.zeros(len(spread), dtype=bool)
        thetas = np.array([rung.theta for rung in self.rungs[-_RUNGS_FOR_PACES:]])
        leader_distances = np.abs(thetas[:, self.leader] - self.foot.theta[self.leader])
        log_steps = np.diff(np.log(leader_distances))
        moves = np.abs(np.diff(thetas, axis=0))
        earlier_pace, latest_pace = moves / log_steps[:, None] / spread
        is_slowing: Mask = latest_pace < _SLOWING * earlier_pace
        still_moves: Mask = latest_pace > _SETTLED + self.position_error
        return is_slowing & still_moves


def height_above_lowest(rungs: list[ProfilePoint]) -> float:
    """Give how much higher the objective is at the last rung than at the lowest."""
    return rungs[-1].value - min(rung.value for rung in rungs)


def next_starts(rungs: list[ProfilePoint], leader: int, move: float, bounds: Array) -> Array:
    """Give up to three guesses at the next rung as rows, for a leader that goes on by `move`.

    The other parameters stay, or go on in a line, or go on at the rate at which each has slowed.
    """
    last = rungs[-1].theta
    guesses = [last]
    if len(rungs) > 1:
        second_last = rungs[-2].theta
        latest_change = last - second_last
        growth = move / latest_change[leader]
        guesses.append(last + growth * latest_change)
        if len(rungs) > 2:
            third_last = rungs[-3].theta
            earlier_change = second_last - third_last
            was_moving = earlier_change != 0
            rates = np.zeros(len(last))
            rates[was_moving] = latest_change[was_moving] / earlier_change[was_moving]
            guesses.append(last + np.clip(rates, 0, growth) * latest_change)
    starts = np.array(guesses)
    starts[:, leader] = last[leader] + move
    return np.clip(starts, bounds[LOWER], bounds[UPPER])


def best_of(objective: Objective, points: Array) -> tuple[Array, float]:
    """Give the row of `points` at which the objective is lowest, and its value."""
    values = [objective(point) for point in points]
    return points[np.argmin(values)], min(values)


def noise_at(objective: Objective, theta: Array, value: float, leader: int, move: float) -> float:
    """Measure the noise at `theta`, where the objective has this `value`, from four more points just behind it.

    The leader has come there by `move`. The result is infinite if the objective is undefined at any of the points.
    """
    if value == np.inf:
        return np.inf
    back = np.zeros(len(theta))
    back[leader] = -_NOISE_STEP * move
    behind = [objective(theta + multiple * back) for multiple in range(1, _POINTS_BEHIND + 1)]
    return noise_in(np.array([value, *behind]), _NOISE_ORDER)
