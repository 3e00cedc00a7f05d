"""A *limit*, or optimum at infinity, of any smooth objective.

A search that runs away ends wherever its steps or the function's digits give out. So the way is walked again from the
original optimum, the *bowl*. One parameter, the *leader*, is held at each *rung* of a *ladder* while the others are
fitted, until a further rung gains nothing. That follows a curved ridge too, and it stops while the function can still
be trusted. The first rung is the *foot*, the last is the *top*, and the objective along the rungs is the *profile*.

A *wall* is where the objective has become a step, as when a correlation tends to 1. A *pole* is a point towards which
it falls without limit.

Distances are in the bowl's standard errors. A parameter's *run* is how far the search had taken it, with its sign. The
*noise* is the standard deviation of the objective's rounding error.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ..core import Array, tolerances as tol
from .ladder_ends import FLAT_GROWTH, ends_at_top
from .ladders import Ladder, best_of, height_above_lowest, next_starts, noise_at
from .objective import Objective, unbounded
from .profiles import Bowl, Profile, ProfilePoint

FARTHEST = 1e8
"""No ladder goes further than this many standard errors."""

_MOST_LEADERS = 3  # At most this many parameters are tried as leaders, since each costs a ladder.
_LEAST_RUN = 0.1  # A parameter that a search has moved less cannot be its leader.
_IN_FRONT = 0.95  # A leader that has run less than this share of another parameter's way was the wrong one.

_MOST_RUNGS = 60  # A climb gives up after this many tries, which is twice what doubling takes to reach `FARTHEST`.
_MOST_DOUBLINGS = 12  # A level ladder gets at most this many more rungs, for parameters that are still settling.
_FIRST_STEP = 1.0  # The leader moves this far from the foot to the next rung.
# Steps double until each gains less than this share of the one before. A tail like 1/x gives a half.
_SLOW_DECAY = 0.4
_MOST_GROWTH = 3  # One more rung multiplies the leader's distance by at most about this.
_SHORTER = 3.0  # A step is divided by this if the function is undefined there, or has lost its digits.
_LEVEL_NOISES = 5  # A rung is level if it changes the objective by no more than about this many times the noise.

# These four are in log-likelihood.
_MOST_NOISE = 1e-4  # A function has lost its digits if its noise is over this, and over twice the bowl's.
_NEARLY_LEVEL = 2e-3  # A long rung that gains less is the last, if the function has lost its digits beyond it.
_LEVEL = 0.01  # A bound that is met by a rung which gains more is no end of a plateau, and a plain search finds it.
_STEEP = 1.0  # The profile is steep if one rung changes it by more than this.

# A rising profile that is still steep this far out goes up a wall.
_TO_A_WALL = 64.0
# A falling one that is still steep this far out goes into a pole. Rows that are only just separated take nearly as long
# to level off.
_TO_A_POLE = 1e5


@dataclass(frozen=True)
class Limit:
    """Where a runaway search's way ends. That may be a finite optimum after all, which is too flat for a search."""

    point: Array
    """Finite parameters at which the objective is its limit, as nearly as the function can tell."""
    value: float
    ends: Array
    """Each parameter's end: 0 for a finite limit, plus or minus infinity if it runs away, and NaN if undetermined."""
    explored: Array
    """Bounds, as (lower, upper) x parameters, beyond which the objective is level but for its rounding errors."""

    @property
    def is_infinite(self) -> bool:
        return bool(np.isinf(self.ends).any())


def limit_towards(objective: Objective, bowl: Bowl, reached: Array, foot: Array | None = None) -> Limit | None:
    """Find the limit that a search was approaching when it had `reached` these parameters.

    The result is None if the objective is not seen to have a finite value there. The parameters that have run furthest
    are tried as leaders in turn. The ladders stand at the original optimum, unless they are given a `foot` in another
    valley.
    """
    if foot is None:
        foot = bowl.coords.centre
    runs = np.nan_to_num((reached - foot) / bowl.coords.spread)
    last_resort: Ladder | None = None
    furthest_first = np.argsort(-np.abs(runs))
    for leader in furthest_first[:_MOST_LEADERS]:
        if abs(runs[leader]) < _LEAST_RUN:
            break
        ladder = _Climb(objective, bowl, leader, runs[leader]).from_foot(foot)
        if ladder is None:
            continue
        if not ladder.ends_at_its_lowest:
            finite_optimum = _optimum_on_the_way(ladder)
            if finite_optimum is not None:
                return finite_optimum
        elif ladder.leader_matters:
            return _limit_at_top(ladder)
        elif last_resort is None:
            last_resort = ladder
    return None if last_resort is None else _limit_at_top(last_resort)


class _Decision(Enum):
    """What follows a try at a rung, if that does not complete the ladder."""

    GO_ON = auto()
    GIVE_UP = auto()


class _Climb:
    """The state of one ladder while it is being climbed, in the direction of the leader's `run`."""

    def __init__(self, objective: Objective, bowl: Bowl, leader: int, run: float) -> None:
        self._objective = objective
        self._bowl = bowl
        self._leader = leader
        self._run = run
        self._profile = Profile(objective, bowl, leader)
        self._rungs: list[ProfilePoint] = []
        self._step = _FIRST_STEP
        self._distance = 0.0
        """How far the leader has come from the foot."""
        self._last_change = 0.0
        """How much the objective changed over the last rung on which it was not level."""
        self._has_met_wall = False

    def from_foot(self, foot: Array) -> Ladder | None:
        """Climb until the profile levels off, or rises beyond where the search had got to.

        The result is None if it does neither: if it falls until it is undefined or meets a bound, or stays steep.
        """
        value = self._objective(foot)
        if value == np.inf:
            return None
        self._rungs.append(self._profile.lowest(foot, value, self._bowl.noise))
        for _ in range(_MOST_RUNGS):
            outcome = self._try_rung()
            if isinstance(outcome, Ladder):
                return outcome
            if outcome is _Decision.GIVE_UP:
                break
        return None

    def _try_rung(self) -> Ladder | _Decision:
        """Add a rung one step further out, if the function can be trusted there, and judge it."""
        coords = self._bowl.coords
        move = np.sign(self._run) * self._step * coords.spread[self._leader]
        starts = next_starts(self._rungs, self._leader, move, coords.bounds)
        start, value = best_of(self._objective, starts)
        noise = max(noise_at(self._objective, start, value, self._leader, move), self._bowl.noise)
        if noise > max(_MOST_NOISE, 2 * self._bowl.noise):
            return self._after_untrusted_step(noise)

        # The other parameters' standard errors may grow as quickly as the leader's distance does.
        stretch = 1 + self._step / max(self._distance, _FIRST_STEP)
        rung = self._profile.lowest(start, value, noise, stretch)
        change = abs(rung.value - self._rungs[-1].value)
        self._rungs.append(rung)
        self._distance += self._step
        if change < tol.NO_GAIN + _LEVEL_NOISES * noise:
            return self._after_level_rung(noise)
        return self._after_sloping_rung(change, noise)

    def _after_untrusted_step(self, noise: float) -> Ladder | _Decision:
        """Decide what to do when the objective is undefined at the next rung, or has lost its digits there.

        The `noise` that was measured there is infinite if the objective is undefined.
        """
        was_nearly_level = len(self._rungs) > 2 and self._step >= _FIRST_STEP and self._last_change < _NEARLY_LEVEL
        if noise < np.inf and was_nearly_level:
            # This is the noise at which the last rung would have counted as level.
            return self._ladder(self._last_change / _LEVEL_NOISES, levels_off=True)
        self._step /= _SHORTER
        if self._step < tol.NEGLIGIBLE * max(self._distance, _FIRST_STEP):
            return _Decision.GIVE_UP
        return _Decision.GO_ON

    def _after_level_rung(self, noise: float) -> Ladder | _Decision:
        """End the ladder at a rung that changed nothing, unless that is because its search failed.

        The first time that happens, the objective may have become a wall. The careful search then takes over for that
        rung, and the next level one is the last.
        """
        top = self._rungs[-1]
        if top.converged or self._has_met_wall:
            return self._ladder(noise, levels_off=True, against_a_wall=self._has_met_wall)
        top = self._profile.lowest_carefully(top.theta, top.value)
        if not top.converged:
            return _Decision.GIVE_UP
        self._rungs[-1] = top
        self._has_met_wall = True
        return _Decision.GO_ON

    def _after_sloping_rung(self, change: float, noise: float) -> Ladder | _Decision:
        """Decide what to do after a rung over which the objective rose or fell by `change`, and set the next step."""
        top = self._rungs[-1]
        height = height_above_lowest(self._rungs)
        if self._distance > abs(self._run) and height > tol.CLEAR_CHANGE:
            return self._ladder(noise, levels_off=False)

        furthest_if_steep = _TO_A_WALL if height > 0 else _TO_A_POLE
        if change > _STEEP and self._distance > furthest_if_steep:
            return _Decision.GIVE_UP
        lower, upper = self._bowl.coords.bounds[:, self._leader]
        is_on_bound = top.theta[self._leader] in (lower, upper)
        if change > _LEVEL and is_on_bound:
            return _Decision.GIVE_UP
        if _MOST_GROWTH * self._distance > FARTHEST:  # Another rung could go too far.
            # A tail like 1/x may still gain a little, as a skew-normal's does.
            if change < tol.CLEAR_CHANGE and top.converged:
                return self._ladder(noise, levels_off=True)
            return _Decision.GIVE_UP

        if change > _SLOW_DECAY * self._last_change:
            self._step *= 2
        self._last_change = change
        return _Decision.GO_ON

    def _ladder(self, noise: float, *, levels_off: bool, against_a_wall: bool = False) -> Ladder:
        return Ladder(
            objective=self._objective,
            bowl=self._bowl,
            leader=self._leader,
            profile=self._profile,
            rungs=self._rungs,
            noise=noise,
            levels_off=levels_off,
            against_a_wall=against_a_wall,
        )


def _limit_at_top(ladder: Ladder) -> Limit:
    """Make the limit of a ladder that has levelled off at its lowest."""
    ladder = _climbed_until_settled(ladder)
    ends = ends_at_top(ladder)
    top = ladder.top
    return Limit(top.theta, top.value, ends, explored=_bounds_at(top.theta, np.sign(ends)))


def _climbed_until_settled(ladder: Ladder) -> Ladder:
    """Add rungs to a level ladder, each twice as far out, while they stay level and some parameter is still settling.

    A parameter may near its finite limit long after the likelihood has, as a threshold does.
    """
    objective = ladder.objective
    coords = ladder.bowl.coords
    leader = ladder.leader
    for _ in range(_MOST_DOUBLINGS):
        top = ladder.top
        move = top.theta[leader] - ladder.foot.theta[leader]
        could_go_too_far = _MOST_GROWTH * abs(move) > FARTHEST * coords.spread[leader]
        if not ladder.still_settling().any() or could_go_too_far:
            break
        starts = next_starts(ladder.rungs, leader, move, coords.bounds)
        start, value = best_of(objective, starts)
        is_held_by_bound = start[leader] == top.theta[leader]
        if is_held_by_bound or noise_at(objective, start, value, leader, move) > tol.NO_GAIN:
            break
        rung = ladder.profile.lowest(start, value, ladder.noise, stretch=2)
        is_level = abs(rung.value - top.value) < tol.INNER_ERROR
        if not (rung.converged and is_level):
            break
        ladder = replace(ladder, rungs=[*ladder.rungs, rung])
    return ladder


def _optimum_on_the_way(ladder: Ladder) -> Limit | None:
    """Find the finite optimum beside the lowest rung of a ladder whose top is higher than that.

    The result is None unless that rung lies between two others, and no other parameter runs off or is flat there.
    """
    coords = ladder.bowl.coords
    leader = ladder.leader
    lowest = int(np.argmin([rung.value for rung in ladder.rungs]))
    distances = np.abs(ladder.rungs[lowest].theta - coords.centre) / coords.spread
    is_foot = lowest == 0
    if is_foot or distances[leader] < _IN_FRONT * distances.max():
        return None

    before = ladder.rungs[lowest - 1]
    middle = ladder.rungs[lowest]
    after = ladder.rungs[lowest + 1]
    move = middle.theta[leader] - before.theta[leader]
    noise = max(noise_at(ladder.objective, middle.theta, middle.value, leader, move), ladder.bowl.noise)
    profile = Profile(ladder.objective, ladder.bowl, leader)  # The ladder's own has been stretched to suit its top.
    best = _lowest_between(ladder.objective, profile, [before, middle, after], noise, stretch=1 + distances[leader])
    if not best.converged:
        return None
    is_flat = profile.spreads(best.theta, noise) > FLAT_GROWTH * coords.spread
    if is_flat.any():
        return None

    k = len(best.theta)
    explored = unbounded(k)
    if ladder.levels_off:
        directions = np.zeros(k)
        directions[leader] = np.sign(ladder.top.theta[leader] - best.theta[leader])
        explored = _bounds_at(ladder.top.theta, directions)
    return Limit(best.theta, best.value, ends=np.zeros(k), explored=explored)


def _lowest_between(
    objective: Objective, profile: Profile, rungs: list[ProfilePoint], noise: float, stretch: float
) -> ProfilePoint:
    """Minimise a profile by Brent's method, between the outer two of three rungs of which the middle one is lowest."""
    from scipy.optimize import minimize_scalar

    before, middle, after = rungs
    thetas = np.array([before.theta, middle.theta, after.theta])
    visited = [middle]

    def profile_at(place: float) -> float:
        """Give the profile at a place that runs from 0 at the first rung to 2 at the last."""
        start = np.array([np.interp(place, range(3), column) for column in thetas.T])
        value = objective(start)
        if value == np.inf:
            return before.value  # Brent's method needs a finite value, and this one is no minimum.
        point = profile.lowest(start, value, noise, stretch)
        visited.append(point)
        return point.value

    minimize_scalar(profile_at, bounds=(0, 2), method="bounded", options={"xatol": tol.FINE_STEP})
    return min(visited, key=lambda point: point.value)


def _bounds_at(theta: Array, directions: Array) -> Array:
    """Make bounds at `theta`: an upper one where the direction is positive, and a lower one where it is negative.

    A direction of 0 or NaN makes no bound.
    """
    lower = np.where(directions < 0, theta, -np.inf)
    upper = np.where(directions > 0, theta, np.inf)
    return np.array([lower, upper])
