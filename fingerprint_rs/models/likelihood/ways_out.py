"""The ways by which one resample's searches have run off, and the limits at their ends."""

import numpy as np

from ...core import Array
from ...optimise.limits import Limit, limit_towards
from ...optimise.objective import Objective, is_outside
from .original import OriginalFit, lead

_ON_ITS_WAY = 4.0  # Standard errors. A search that ends unusually this far out may have been running to a limit.
# In log-likelihood: the most that a search on the way to a limit has left to gain, and the least by which a point that
# is better than a limit must be so to lie in another valley.
_NEARLY_THERE, _ANOTHER_VALLEY = 0.1, 2e-3


class WaysOut:
    """A way is known by the parameter that has run furthest, and by its direction. It is followed only once."""

    def __init__(self, original: OriginalFit) -> None:
        self.original = original
        self._ends: dict[tuple[int, bool], Limit | None] = {}
        self.best: Limit | None = None
        self.finite_value = np.inf
        """That of the resample's best finite optimum so far. No way is followed from a point that is far worse."""

    def follow(self, objective: Objective, reached: Array, value: float) -> None:
        """Look for the limit of a search that has `reached` this point, where the objective has this `value`."""
        if value > self._best_value + _NEARLY_THERE:
            return
        reached = self.original.on_our_side(reached, objective)
        if (way := self._way(reached)) not in self._ends:
            self._keep(way, limit_towards(objective, self.original.bowl, reached))
        if value < self._best_value - _ANOTHER_VALLEY and not self.accounts_for(objective, reached, value):
            self._follow_in_its_valley(objective, reached)

    def _follow_in_its_valley(self, objective: Objective, reached: Array) -> None:
        """The way from the original optimum did not come by this point, so start from its parameters, pulled in."""
        coords = self.original.coords
        foot = coords.centre + np.clip(self._runs(reached), -_ON_ITS_WAY, _ON_ITS_WAY) * coords.spread
        if objective(foot) < objective(coords.centre):
            limit = limit_towards(objective, self.original.bowl, reached, foot)
            if limit is not None and limit.value < self._best_value:
                self._keep(self._way(reached), limit)

    def _keep(self, way: tuple[int, bool], limit: Limit | None) -> None:
        self._ends[way] = limit
        if limit is not None and (self.best is None or limit.value < self.best.value - self._lead):
            self.best = limit

    @property
    def _best_value(self) -> float:
        return min(self.finite_value, np.inf if self.best is None else self.best.value)

    def lead_to_a_limit(self, objective: Objective, reached: Array, value: float) -> bool:
        """Whether a search that is far out has found nothing but a limit."""
        if np.abs(self._runs(reached)).max() < _ON_ITS_WAY:
            return False
        self.follow(objective, reached, value)
        return self.accounts_for(objective, reached, value)

    def accounts_for(self, objective: Objective, reached: Array, value: float) -> bool:
        """Whether such a point is no better than a limit, or is better only by the rounding errors beyond one."""
        if self.best is not None and self.best.is_infinite and self.outdoes(value):
            return True
        for limit in self._ends.values():
            if limit is not None and is_outside(reached, limit.explored):
                return objective(np.clip(reached, *limit.explored)) > limit.value - _ANOTHER_VALLEY
        return False

    def have_passed(self, reached: Array, value: float) -> bool:
        """Whether a search has come onto the way to the best limit, and so need not go on."""
        if self.best is None or self._ends.get(self._way(reached)) is not self.best:
            return False
        return bool(np.abs(self._runs(reached)).max() > _ON_ITS_WAY and 0 < value - self.best.value < _NEARLY_THERE)

    def outdoes(self, value: float) -> bool:
        """Whether the best limit is to be preferred to a point with this value. One at infinity wins a tie."""
        if self.best is None:
            return False
        return bool(self.best.value < value + (self._lead if self.best.is_infinite else -self._lead))

    @property
    def _lead(self) -> float:
        return lead(self.original.optimum)

    def _runs(self, theta: Array) -> Array:
        coords = self.original.coords
        return np.nan_to_num((theta - coords.centre) / coords.spread)

    def _way(self, reached: Array) -> tuple[int, bool]:
        runs = self._runs(reached)
        furthest = int(np.abs(runs).argmax())
        return furthest, bool(runs[furthest] > 0)
