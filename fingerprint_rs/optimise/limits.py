"""An optimum at infinity, of any smooth objective.

A search that runs away ends wherever its steps or the function's digits give out. So the way is walked again from the
original optimum. One parameter, the *leader*, is held at each rung of a ladder while the others are fitted, until a
further rung gains nothing. That follows a curved ridge too, and it stops while the function can still be trusted.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask, tolerances as tol
from .objective import Objective
from .profiles import Bowl, Profile, ProfilePoint

FARTHEST = 1e8
"""Standard errors. No ladder goes further."""

_MOST_LEADERS, _MOST_RUNGS, _MOST_DOUBLINGS = 3, 60, 12
# Steps double until each gains less than this share of the one before. A tail like 1/x gives a half.
_SLOW_DECAY = 0.4
_SLOWING = 0.9  # A parameter whose pace falls to this share from one rung to the next has a finite limit.
_SHORTER = 3.0  # A step is divided by this if the function is undefined there, or has lost its digits.
_MOST_NOISE = 1e-4  # In log-likelihood, as is the next.
_NEARLY_LEVEL = 2e-3  # A long rung that gains less is the last, if the function has lost its digits beyond it.
_FIRST_STEP = 1.0  # Standard errors, as are the next five.
_LEAST_RUN = 0.1  # A parameter that a search has moved less cannot be its leader.
_STILL_MOVING = 0.02  # One that moves this much on the last rung runs with the leader.
_SETTLED = 0.003  # One that is slowing is at its limit once its pace is below this.
_LEAST_INFINITE = 3.0  # One that is nearer to the original optimum is not infinite.
_SUSPECT = 8.0  # One that is further may have run away on its own.
_STEEP = 1.0  # In log-likelihood, for one rung.
# Standard errors. A profile that is still steep this far out goes up a wall; or, if it falls, into a pole. Rows that
# are only just separated take nearly as long to level off.
_TO_A_WALL, _TO_A_POLE = 64.0, 1e5
_NOISE_STEP = 1e-6  # As a share of a rung's. Over it the objective's own third differences are nothing.
_LEVEL = 0.01  # A bound that is met by a rung which gains more is no end of a plateau, and a plain search finds it.
_IN_FRONT = 0.95  # A leader that has run less than this share of another parameter's way was the wrong one.
_FLAT = 100.0  # A standard error that has grown by this factor is that of a flat direction.
_FURTHER = 0.25  # The share by which a parameter's distance is increased, to see whether it may be any larger.


@dataclass(frozen=True)
class Limit:
    """Where a way out ends. That may be at a finite optimum after all, which is too flat for a search to tell."""

    point: Array
    """Finite parameters at which the objective is its limit, as nearly as the function can tell."""
    value: float
    ends: Array
    """For each parameter: 0 if it has a finite limit, plus or minus infinity, or NaN if it is undetermined."""
    explored: Array
    """(lower, upper) x parameters. Beyond these the objective is level, and has only rounding errors to offer."""

    @property
    def is_infinite(self) -> bool:
        return bool(np.isinf(self.ends).any())


@dataclass(frozen=True)
class _Ladder:
    leader: int
    profile: Profile
    rungs: list[ProfilePoint]
    noise: float
    """At the last rung."""
    levels_off: bool
    """The last rung changed nothing. Otherwise the profile is rising there."""
    against_a_wall: bool = False
    """Some row's likelihood has become a step there, as when a correlation tends to 1. No curvature can be measured."""

    @property
    def ends_at_its_lowest(self) -> bool:
        excess = self.rungs[-1].value - min(rung.value for rung in self.rungs)
        return self.levels_off and excess < tol.INNER_ERROR + 10 * self.noise

    @property
    def leader_matters(self) -> bool:
        """Otherwise it only drifted along, while other parameters ran away."""
        return self.rungs[0].value > self.rungs[-1].value + tol.CLEAR_CHANGE


def limit_towards(objective: Objective, bowl: Bowl, reached: Array, foot: Array | None = None) -> Limit | None:
    """The limit that a search was approaching when it had `reached` this point. None if there is no finite one.

    The ladders stand at the original optimum, unless they are given a `foot` in another valley.
    """
    foot = bowl.coords.centre if foot is None else foot
    runs = np.nan_to_num((reached - foot) / bowl.coords.spread)
    last_resort: _Ladder | None = None
    for leader in np.argsort(-np.abs(runs))[:_MOST_LEADERS]:
        if abs(runs[leader]) < _LEAST_RUN or (ladder := _climb(objective, bowl, foot, leader, runs[leader])) is None:
            continue
        if not ladder.ends_at_its_lowest:
            if (peak := _peak(objective, bowl, ladder)) is not None:
                return peak
        elif ladder.leader_matters:
            return _top(objective, bowl, ladder)
        else:
            last_resort = last_resort or ladder
    return None if last_resort is None else _top(objective, bowl, last_resort)


def _top(objective: Objective, bowl: Bowl, ladder: _Ladder) -> Limit:
    _climb_until_settled(objective, bowl, ladder)
    top, ends = ladder.rungs[-1], _ends(objective, bowl, ladder)
    return Limit(top.theta, top.value, ends, _as_far_as(top.theta, np.sign(ends)))


def _still_settling(bowl: Bowl, ladder: _Ladder) -> Mask:
    """The parameters that move less and less each time that the leader's distance doubles, and yet still move."""
    if len(ladder.rungs) < 4:
        return np.zeros(len(bowl.coords.centre), dtype=bool)
    thetas = np.array([rung.theta for rung in ladder.rungs[-3:]])
    distances = np.abs(thetas - ladder.rungs[0].theta)[:, ladder.leader]
    earlier, latest = np.abs(np.diff(thetas, axis=0)) / np.diff(np.log(distances))[:, None] / bowl.coords.spread
    return np.asarray((latest < _SLOWING * earlier) & (latest > _SETTLED + 3 * np.sqrt(ladder.noise)))


def _climb_until_settled(objective: Objective, bowl: Bowl, ladder: _Ladder) -> None:
    """Add rungs, since a parameter may near its finite limit long after the likelihood has, as a threshold does."""
    rungs, leader = ladder.rungs, ladder.leader
    for _ in range(_MOST_DOUBLINGS):
        move = rungs[-1].theta[leader] - rungs[0].theta[leader]
        if not _still_settling(bowl, ladder).any() or 3 * abs(move) > FARTHEST * bowl.coords.spread[leader]:
            return
        start, value = _best_of(objective, _next_starts(rungs, leader, move, bowl.coords.bounds))
        if start[leader] == rungs[-1].theta[leader] or _noise_at(objective, start, value, leader, move) > tol.NO_GAIN:
            return
        rung = ladder.profile.lowest(start, value, ladder.noise, stretch=2)
        if not (rung.converged and abs(rung.value - rungs[-1].value) < tol.INNER_ERROR):
            return
        rungs.append(rung)


def _as_far_as(theta: Array, directions: Array) -> Array:
    """Bounds at `theta`, for the parameters whose direction is 1 or -1 and on that side."""
    return np.array([np.where(directions < 0, theta, -np.inf), np.where(directions > 0, theta, np.inf)])


def _climb(objective: Objective, bowl: Bowl, foot: Array, leader: int, run: float) -> _Ladder | None:
    """None if the profile falls until it is undefined. The search had gone `run` standard errors in the leader."""
    coords = bowl.coords
    profile, value = Profile(objective, bowl, leader), objective(foot)
    if value == np.inf:
        return None
    rungs = [profile.lowest(foot, value, bowl.noise)]
    step, distance, last_change = _FIRST_STEP, 0.0, 0.0
    against_a_wall = False
    for _ in range(_MOST_RUNGS):
        move = np.sign(run) * step * coords.spread[leader]
        start, value = _best_of(objective, _next_starts(rungs, leader, move, coords.bounds))
        noise = max(_noise_at(objective, start, value, leader, move), bowl.noise)
        if noise > max(_MOST_NOISE, 2 * bowl.noise):
            if noise < np.inf and len(rungs) > 2 and step >= _FIRST_STEP and last_change < _NEARLY_LEVEL:
                return _Ladder(leader, profile, rungs, last_change / 5, levels_off=True)
            step /= _SHORTER
            if step < tol.NEGLIGIBLE * max(distance, _FIRST_STEP):
                return None
            continue
        rungs.append(profile.lowest(start, value, noise, stretch=1 + step / max(distance, _FIRST_STEP)))
        distance += step
        change = abs(rungs[-1].value - rungs[-2].value)
        excess = rungs[-1].value - min(rung.value for rung in rungs)
        if change < tol.NO_GAIN + 5 * noise:
            if rungs[-1].converged or against_a_wall:
                return _Ladder(leader, profile, rungs, noise, levels_off=True, against_a_wall=against_a_wall)
            rungs[-1] = profile.lowest_carefully(rungs[-1].theta, rungs[-1].value)
            if not rungs[-1].converged:
                return None
            against_a_wall = True
            continue
        if distance > abs(run) and excess > tol.CLEAR_CHANGE:
            return _Ladder(leader, profile, rungs, noise, levels_off=False)
        is_steep = change > _STEEP and distance > (_TO_A_WALL if excess > 0 else _TO_A_POLE)
        meets_a_bound = change > _LEVEL and start[leader] in coords.bounds[:, leader]
        if is_steep or meets_a_bound:
            return None
        if 3 * distance > FARTHEST:  # A tail like 1/x may still gain a little, as a skew-normal's does.
            is_level = change < tol.CLEAR_CHANGE and rungs[-1].converged
            return _Ladder(leader, profile, rungs, noise, levels_off=True) if is_level else None
        if change > _SLOW_DECAY * last_change:
            step *= 2
        last_change = change
    return None


def _peak(objective: Objective, bowl: Bowl, ladder: _Ladder) -> Limit | None:
    """The finite optimum beside the lowest rung. None unless it lies between two, and no other parameter runs off."""
    from scipy.optimize import minimize_scalar

    lowest = int(np.argmin([rung.value for rung in ladder.rungs]))
    runs = np.abs(ladder.rungs[lowest].theta - bowl.coords.centre) / bowl.coords.spread
    if lowest == 0 or runs[ladder.leader] < _IN_FRONT * runs.max():
        return None
    around = ladder.rungs[lowest - 1 : lowest + 2]
    thetas, seen = np.array([rung.theta for rung in around]), [around[1]]
    profile = Profile(objective, bowl, ladder.leader)  # The ladder's own has been stretched to suit its top.
    move = (thetas[1] - thetas[0])[ladder.leader]
    noise = max(_noise_at(objective, thetas[1], around[1].value, ladder.leader, move), bowl.noise)

    def profile_at(place: float) -> float:
        """From 0 at the rung before the lowest, to 2 at the one after it."""
        start = np.array([np.interp(place, range(3), column) for column in thetas.T])
        if (value := objective(start)) == np.inf:
            return around[0].value
        seen.append(profile.lowest(start, value, noise, stretch=1 + runs[ladder.leader]))
        return seen[-1].value

    minimize_scalar(profile_at, bounds=(0, 2), method="bounded", options={"xatol": tol.FINE_STEP})
    best = min(seen, key=lambda point: point.value)
    if not best.converged or (profile.spreads(best.theta, noise) > _FLAT * bowl.coords.spread).any():
        return None
    top, directions = ladder.rungs[-1].theta, np.zeros(len(best.theta))
    if ladder.levels_off:
        directions[ladder.leader] = np.sign(top - best.theta)[ladder.leader]
    return Limit(best.theta, best.value, np.zeros(len(top)), _as_far_as(top, directions))


def _next_starts(rungs: list[ProfilePoint], leader: int, move: float, bounds: Array) -> Array:
    """Guesses at the next rung: the others stay, go on in a line, or go on at the rate at which each has slowed."""
    last = rungs[-1].theta
    starts = [last]
    if len(rungs) > 1:
        latest = last - rungs[-2].theta
        growth = move / latest[leader]
        starts.append(last + growth * latest)
        if len(rungs) > 2:
            earlier = rungs[-2].theta - rungs[-3].theta
            rates = np.divide(latest, earlier, out=np.zeros(len(last)), where=earlier != 0)
            starts.append(last + np.clip(rates, 0, growth) * latest)
    guesses = np.array(starts)
    guesses[:, leader] = last[leader] + move
    return np.clip(guesses, *bounds)


def _best_of(objective: Objective, points: Array) -> tuple[Array, float]:
    values = [objective(point) for point in points]
    return points[np.argmin(values)], min(values)


def _noise_at(objective: Objective, theta: Array, value: float, leader: int, move: float) -> float:
    """The standard deviation of rounding errors that would give the third differences behind `theta`."""
    if value == np.inf:
        return np.inf
    back = -_NOISE_STEP * move * (np.arange(len(theta)) == leader)
    values = np.array([value, *(objective(theta + multiple * back) for multiple in range(1, 5))])
    return float(np.sqrt(np.mean(np.diff(values, 3) ** 2) / 20)) if np.isfinite(values).all() else np.inf


def _ends(objective: Objective, bowl: Bowl, ladder: _Ladder) -> Array:
    """Which parameters are infinite at the top of the ladder, and which are undetermined."""
    centre, spread = bowl.coords.centre, bowl.coords.spread
    top = ladder.rungs[-1]
    offsets = top.theta - centre
    distances = np.abs(offsets) / spread
    moving = np.abs(top.theta - ladder.rungs[-2].theta) / spread > _STILL_MOVING + 3 * np.sqrt(ladder.noise)
    moving &= ~_still_settling(bowl, ladder)
    moving[ladder.leader] = True
    flat = np.zeros(len(centre), dtype=bool)
    if not ladder.against_a_wall:
        flat = ladder.profile.spreads(top.theta, ladder.noise) > _FLAT * spread
    ends = np.where(moving & ~flat, np.copysign(np.inf, offsets) if ladder.leader_matters else np.nan, 0)
    # There may be other ways to the same limit, or a second limit beside it. Each suspect is then held to a test.
    suspects = flat | (~moving & (distances > _SUSPECT))
    running = moving | suspects

    def attains_limit(j: int, share: float) -> bool:
        """With parameter j held at this share of its offset."""
        alone = np.arange(len(centre)) == j
        starts = [np.where(which, centre + share * offsets, top.theta) for which in (alone, running)]
        start, value = _best_of(objective, np.clip(starts, *bowl.coords.bounds))
        level = top.value + tol.CLEAR_CHANGE + 10 * ladder.noise
        if level <= value < np.inf:
            value = Profile(objective, bowl, j).lowest(start, value, ladder.noise).value
        return value < level

    for j in np.flatnonzero(suspects).tolist():
        if flat[j] and attains_limit(j, 0):
            ends[j] = np.nan
        elif distances[j] > _LEAST_INFINITE and attains_limit(j, 1 + _FURTHER):
            ends[j] = np.copysign(np.inf, offsets[j])
        elif flat[j]:
            ends[j] = np.nan
    return ends
