"""The further parameters of a user's family, when they are best at infinity.

The package's own families keep their digits at their limits, and know where those are. A user's may do neither, so a
search that runs off is followed step by step, as one of a user's likelihood is.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core import Array, Mask, quietly
from ...engine.convergence import LocalOptima
from ...optimise.coordinates import Coordinates
from ...optimise.limits import Limit, limit_towards
from ...optimise.objective import Objective, unbounded
from ...optimise.profiles import Bowl
from ..conditioning import block_diagonal
from ..scales import with_logs
from ..stand_ins import StandIns
from .escapes import AtLimits
from .search import Search

_NEVER = 1e100  # As the standard error of a parameter, this puts its stand-ins out of reach.


@dataclass(frozen=True)
class OpenLimits:
    """It works on the user's beta, with the logarithms of positive parameters, followed by theta."""

    search: Search

    @cached_property
    def _to_user(self) -> Array:
        """From a point to those coordinates, less their `_origin`."""
        layout = self.search.layout
        return block_diagonal([layout.beta_basis, np.eye(len(layout.entries))])

    @cached_property
    def _origin(self) -> Array:
        return np.pad(self.search.layout.beta_origin, (0, len(self.search.layout.entries)))

    @cached_property
    def _further(self) -> slice:
        layout = self.search.layout
        return slice(layout.n_fixed - len(layout.others), layout.n_fixed)

    @cached_property
    def _bowl(self) -> Bowl:
        centre = self._origin + self._to_user @ self.search.clear_of_zero(self.search.centre[None])[0]
        k = len(centre)
        return Bowl(Coordinates(centre, self._to_user @ self.search.basis, unbounded(k), np.zeros(k, bool)), np.eye(k))

    @cached_property
    def stand_ins(self) -> StandIns:
        """For the user's parameters, of which the further ones come last."""
        layout = self.search.layout
        k, n_further = len(layout.user_order), len(layout.others)
        logged = np.isin(layout.user_order, layout.logged)
        spread = np.append(np.full(k - n_further, _NEVER), self._bowl.coords.spread[self._further])
        return StandIns(with_logs(layout.params(self.search.centre[None]), logged)[0], spread, unbounded(k), logged)

    @quietly()
    def keep(self, limiting: AtLimits, optima: LocalOptima) -> None:
        """Replace each of the `optima` that was not found by the limit that its search was running to, if any."""
        for row in np.flatnonzero(~optima.converged & np.isfinite(optima.points).any(axis=1)):
            self._keep(limiting, optima, int(row))

    def _keep(self, limiting: AtLimits, optima: LocalOptima, row: int) -> None:
        layout, to_point = self.search.layout, np.linalg.inv(self._to_user)

        def evaluate(at: Array) -> tuple[float, Array]:
            values = limiting.deviances.evaluate(np.array([row]), (to_point @ (at - self._origin))[None])
            assert values.gradient is not None
            return values.deviance[0] / 2, values.gradient[0] @ to_point / 2

        objective = Objective(lambda at: evaluate(at)[0], lambda at: evaluate(at)[1])
        reached = self._origin + self._to_user @ layout.points(np.nan_to_num(optima.points[[row]]))[0]
        limit = limit_towards(objective, self._bowl, reached)
        optima.evaluations[row] += objective.evaluations
        if limit is None or (row not in limiting.escapes and self._others_run(limit.ends).any()):
            return
        state = optima.points[row].copy()
        point = to_point @ (limit.point - self._origin)
        changes = limit.point - self._origin
        changes[self._further] += self._shifts(limit)
        state[: layout.n_fixed] = changes[: layout.n_fixed] + 0 * state[: layout.n_fixed]  # An absent one stays NaN.
        state[layout.psi] = layout.packed(layout.squares(point[None]))[0]
        state[-1] = 2 * limit.value
        optima.put_limit(row, state, limit.value, limit.is_infinite)

    def _others_run(self, ends: Array) -> Mask:
        return np.isinf(np.delete(ends, self._further))

    def _shifts(self, limit: Limit) -> Array:
        """What takes each further parameter from its value in the `limit` to its stand-in."""
        further = limit.ends[self._further]
        ends = np.pad(further, (len(self.stand_ins.centre) - len(further), 0))
        return self.stand_ins.of(replace(limit, point=np.zeros(len(ends)), ends=ends))[-len(further) :]
