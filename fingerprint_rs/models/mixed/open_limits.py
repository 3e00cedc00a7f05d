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
from ..scales import with_logs
from ..stand_ins import StandIns
from .escapes import AtLimits
from .search import Search
from .states import COEFFICIENTS, FAMILY, Profiled

_NEVER = 1e100  # As the standard error of a parameter, this puts its stand-ins out of reach.


@dataclass(frozen=True)
class OpenLimits:
    """It works on *positions*: points whose coefficients are the user's, with the logarithms of positive ones."""

    search: Search

    @cached_property
    def _to_user(self) -> Array:
        """It takes a point to its position, less the `_origin`."""
        layout = self.search.layout
        coefficients = layout.in_point[COEFFICIENTS]
        to_user = np.eye(layout.n_coordinates)
        to_user[coefficients, coefficients] = layout.coefficients.basis
        return to_user

    @cached_property
    def _origin(self) -> Array:
        """The position of the point 0."""
        layout = self.search.layout
        origin = np.zeros(layout.n_coordinates)
        origin[layout.in_point[COEFFICIENTS]] = layout.coefficients.origin
        return origin

    @property
    def _further(self) -> slice:
        """Where the family's parameters are in a position."""
        return self.search.layout.in_point[FAMILY]

    @cached_property
    def _bowl(self) -> Bowl:
        """The fit's position, and its curvature there."""
        curvature = self.search.curvature
        centre = self._origin + self._to_user @ curvature.point
        k = len(centre)
        return Bowl(Coordinates(centre, self._to_user @ curvature.basis, unbounded(k), np.zeros(k, bool)), np.eye(k))

    @cached_property
    def stand_ins(self) -> StandIns:
        """For the user's parameters, of which only the family's can have one."""
        layout = self.search.layout
        assert layout.family is not None
        is_logged = np.zeros(layout.n_params, dtype=bool)
        is_logged[layout.in_params[FAMILY]] = layout.family.is_logged
        spread = np.full(layout.n_params, _NEVER)
        spread[layout.in_params[FAMILY]] = self._bowl.coords.spread[self._further]
        centre = with_logs(layout.params(self.search.centre), is_logged)[0]
        return StandIns(centre, spread, unbounded(layout.n_params), is_logged)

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
        stopped = layout.as_states(optima.points[[row]])
        reached = self._origin + self._to_user @ layout.points(layout.as_states(np.nan_to_num(stopped.table)))[0]
        limit = limit_towards(objective, self._bowl, reached)
        optima.evaluations[row] += objective.evaluations
        if limit is None or (row not in limiting.escapes and self._others_run(limit.ends).any()):
            return
        changes = limit.point - self._origin
        state = layout.states_at((to_point @ changes)[None], Profiled(stopped.coefficients, stopped.sigma))
        state[FAMILY][:] += self._shifts(limit)
        optima.put_limit(row, state.table[0], limit.value, limit.is_infinite)

    def _others_run(self, ends: Array) -> Mask:
        return np.isinf(np.delete(ends, self._further))

    def _shifts(self, limit: Limit) -> Array:
        """What takes each further parameter from its value in the `limit` to its stand-in."""
        layout = self.search.layout
        ends = np.zeros(layout.n_params)
        ends[layout.in_params[FAMILY]] = limit.ends[self._further]
        shifts = self.stand_ins.of(replace(limit, point=np.zeros(layout.n_params), ends=ends))
        return shifts[layout.in_params[FAMILY]]
