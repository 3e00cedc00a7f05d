"""The ways by which one resample's searches have run off, and the limits at their ends.

A *limit* is where such a way ends: mostly an optimum at infinity, and at times a finite one that was too flat for the
search. The *objective* is the resample's negative log-likelihood. A search has `reached` some parameters, where the
objective has some `value`. A parameter's *run* is its signed distance from the original optimum, in standard errors.
A *valley* is the ground about one local minimum, and `least_lead` is by how much one value must be lower to be better.
"""

from typing import NamedTuple

import numpy as np

from ...core import Array
from ...optimise.limits import Limit, limit_towards
from ...optimise.objective import Objective, is_outside
from .original import OriginalFit

_ON_ITS_WAY = 4.0  # A search that ends unusually, this many standard errors out, may have been running to a limit.
_NEARLY_THERE = 0.1  # The most log-likelihood that a search on the way to a limit has left to gain.
_ANOTHER_VALLEY = 2e-3  # A point that is better than a limit by this much log-likelihood lies in another valley.


class _Way(NamedTuple):
    """A way out is known by the parameter that has run furthest, and by its direction."""

    parameter: int
    is_upwards: bool


class WaysOut:
    """One resample's ways out, and the best of their limits.

    A way is followed again only for a point that is clearly better than its limit. The search that owns this record
    keeps `finite_value` up to date.
    """

    def __init__(self, original: OriginalFit) -> None:
        self._original = original
        self._limits: dict[_Way, Limit | None] = {}
        """The limit of each way that has been followed, or None if none was found."""
        self.best: Limit | None = None
        """The best of the limits, or None until one is found."""
        self.finite_value = np.inf
        """The value of the resample's best finite optimum so far. It is infinite until there is one."""

    def follow(self, objective: Objective, reached: Array, value: float) -> None:
        """Look for the limit that a search was running to, unless it is far worse than the best that is known."""
        if value > self._best_value + _NEARLY_THERE:
            return
        reached = self._original.on_our_side(reached, objective)  # It undoes any swap of labels or change of sign.
        way = self._way_to(reached)
        if way not in self._limits:
            self._keep(way, limit_towards(objective, self._original.bowl, reached))
        if value < self._best_value - _ANOTHER_VALLEY and not self.accounts_for(objective, reached, value):
            self._follow_in_its_valley(objective, reached)

    def _follow_in_its_valley(self, objective: Objective, reached: Array) -> None:
        """Follow a way again, for a point that the way from the original optimum did not come by.

        It starts from that point's own parameters, pulled in to a few standard errors.
        """
        coords = self._original.coords
        short_runs = np.clip(self._runs(reached), -_ON_ITS_WAY, _ON_ITS_WAY)
        foot = coords.centre + short_runs * coords.spread
        if objective(foot) < objective(coords.centre):
            limit = limit_towards(objective, self._original.bowl, reached, foot)
            if limit is not None and limit.value < self._best_value:
                self._keep(self._way_to(reached), limit)

    def _keep(self, way: _Way, limit: Limit | None) -> None:
        """Record where a way ends, and make that the best limit if it clearly is."""
        self._limits[way] = limit
        if limit is None:
            return
        if self.best is None or limit.value < self.best.value - self._original.optimum.least_lead:
            self.best = limit

    def lead_to_a_limit(self, objective: Objective, reached: Array, value: float) -> bool:
        """Follow the way of a search if it is far out, and tell whether it has then found nothing but a limit."""
        if np.abs(self._runs(reached)).max() < _ON_ITS_WAY:
            return False
        self.follow(objective, reached, value)
        return self.accounts_for(objective, reached, value)

    def accounts_for(self, objective: Objective, reached: Array, value: float) -> bool:
        """Tell whether a point is no better than a limit at infinity, or is level with one whose box it has left."""
        if self.best is not None and self.best.is_infinite and self.outdoes(value):
            return True
        for limit in self._limits.values():
            if limit is not None and is_outside(reached, limit.explored):
                # Beyond the box that was explored the objective is level, so the point is judged on the box's face.
                lower, upper = limit.explored
                trusted_value = objective(np.clip(reached, lower, upper))
                return trusted_value > limit.value - _ANOTHER_VALLEY
        return False

    def is_on_way_to_best(self, reached: Array, value: float) -> bool:
        """Tell whether a search has come onto the way to the best limit, and so need not go on."""
        if self.best is None or self._limits.get(self._way_to(reached)) is not self.best:
            return False
        is_far_out = np.abs(self._runs(reached)).max() > _ON_ITS_WAY
        return bool(is_far_out and 0 < value - self.best.value < _NEARLY_THERE)

    def outdoes(self, value: float) -> bool:
        """Tell whether the best limit is to be preferred to a point with this value. One at infinity wins a tie."""
        if self.best is None:
            return False
        least_lead = self._original.optimum.least_lead
        if self.best.is_infinite:
            return bool(self.best.value < value + least_lead)
        return bool(self.best.value < value - least_lead)

    @property
    def _best_value(self) -> float:
        """The lowest value of any optimum or limit so far."""
        if self.best is None:
            return self.finite_value
        return min(self.finite_value, self.best.value)

    def _runs(self, theta: Array) -> Array:
        """Give each parameter's run. That of an undetermined one, which is NaN, counts as 0."""
        coords = self._original.coords
        return np.nan_to_num((theta - coords.centre) / coords.spread)

    def _way_to(self, reached: Array) -> _Way:
        """Name the way on which a point lies."""
        runs = self._runs(reached)
        furthest = int(np.abs(runs).argmax())
        return _Way(furthest, is_upwards=bool(runs[furthest] > 0))
