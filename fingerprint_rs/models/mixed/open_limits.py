"""The further parameters of a user's family in a mixed model, when they are best at infinity.

The package's own families keep their digits at such a *limit*, and know where it is. A user's may do neither, so a
search that runs off is followed step by step, as one of a user's likelihood is. The engine then holds a large finite
*stand-in* for each infinite parameter.

A *point* is the vector that a search moves, and a *state* is all the parameters, both on the kernels' scale. The work
here is done on *positions*: points whose coefficients are on the user's scale, with the logarithms of positive ones.
The *coefficients* are the fixed effects and the further parameters together. A limit's *ends* say of each coordinate
whether it goes to plus or minus infinity, is undetermined (NaN), or stays finite (0).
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
from .deviance import BatchDeviance, Values
from .escapes import AtLimits
from .search import Search
from .states import COEFFICIENTS, FAMILY, Profiled


@dataclass(frozen=True)
class FamilyStandIns:
    """The reader of the family's stand-ins in rows of all a model's parameters. It leaves the others as they are."""

    of_family: StandIns
    """The stand-ins of the family's parameters alone."""
    columns: slice
    """The columns of the family's parameters among all the user's."""

    def are_limits(self, params: Array) -> Mask:
        """Tell which rows of parameters have a stand-in."""
        return self.of_family.are_limits(params[:, self.columns])

    def points(self, params: Array) -> Array:
        """Replace each stand-in by a value at which the family can be evaluated."""
        finite = params.copy()
        finite[:, self.columns] = self.of_family.points(params[:, self.columns])
        return finite

    def shown(self, params: Array) -> Array:
        """Replace each stand-in by what it stands for."""
        shown = params.copy()
        shown[:, self.columns] = self.of_family.shown(params[:, self.columns])
        return shown


@dataclass(frozen=True)
class OpenLimits:
    """A follower of the searches that run off towards infinity, for the resamples of one data set."""

    search: Search

    @cached_property
    def stand_ins(self) -> FamilyStandIns:
        """Give the stand-ins for the user's parameters, of which only the family's can have one."""
        layout = self.search.layout
        assert layout.family is not None
        is_logged = np.array(layout.family.is_logged, dtype=bool)
        columns = layout.in_params[FAMILY]
        (centre,) = with_logs(layout.params(self.search.centre)[:, columns], is_logged)
        spread = self._bowl.coords.spread[layout.in_point[FAMILY]]
        return FamilyStandIns(StandIns(centre, spread, unbounded(len(centre)), is_logged), columns)

    @quietly()
    def find(self, limiting: AtLimits, optima: LocalOptima) -> None:
        """Follow each search that did not converge, and put any limit that it was running to into `optima`."""
        has_a_state = np.isfinite(optima.points).any(axis=1)
        for row in np.flatnonzero(~optima.converged & has_a_state):
            self._follow(limiting, optima, int(row))

    def _follow(self, limiting: AtLimits, optima: LocalOptima, row: int) -> None:
        """Follow one resample's search on from where it stopped, and put any limit that it finds into `optima`.

        A limit at which more than the family's parameters are infinite is taken only if the resample is separated.
        """
        layout = self.search.layout
        stopped = layout.as_states(optima.points[[row]])
        finite = layout.as_states(np.nan_to_num(stopped.table))
        objective = self._objective(limiting.deviances, row)
        (last_point,) = layout.points(finite)
        limit = limit_towards(objective, self._bowl, self._position(last_point))
        optima.evaluations[row] += objective.evaluations
        if limit is None:
            return
        other_ends = np.delete(limit.ends, layout.in_point[FAMILY])
        if np.isinf(other_ends).any() and row not in limiting.escapes:
            return
        profiled = Profiled(stopped.coefficients, stopped.sigma)
        state = layout.states_at(self._point(limit.point)[None], profiled)
        state[FAMILY][:] += self._shifts(limit)
        optima.put_limit(row, state.table.ravel(), limit.value, is_infinite=limit.is_infinite)

    def _objective(self, deviances: BatchDeviance, row: int) -> Objective:
        """Make one resample's negative log-likelihood and its gradient, as functions of a position."""

        def evaluate(position: Array) -> Values:
            return deviances.evaluate(np.array([row]), self._point(position)[None])

        def value(position: Array) -> float:
            return float(evaluate(position).deviance.item() / 2)

        def gradient(position: Array) -> Array:
            """Take the deviance's gradient from the coordinates of points to those of positions, and halve it."""
            gradients = evaluate(position).gradient
            assert gradients is not None
            (in_point,) = gradients
            return np.asarray(in_point @ self._inverse_basis / 2)

        return Objective(value, gradient)

    def _shifts(self, limit: Limit) -> Array:
        """Give what takes each of the family's parameters from its value in the `limit` to its stand-in."""
        ends = limit.ends[self.search.layout.in_point[FAMILY]]
        # The stand-ins of a limit whose point is 0 are the shifts themselves.
        at_zero = replace(limit, point=np.zeros(len(ends)), ends=ends)
        return self.stand_ins.of_family.of(at_zero)

    @cached_property
    def _bowl(self) -> Bowl:
        """Give the fit's position, with coordinates about it in which its curvature is the identity."""
        curvature = self.search.curvature
        centre = self._position(curvature.point)
        n_coordinates = len(centre)
        none_aligned = np.zeros(n_coordinates, dtype=bool)
        coordinates = Coordinates(centre, self._basis @ curvature.basis, unbounded(n_coordinates), aligned=none_aligned)
        return Bowl(coordinates, np.eye(n_coordinates))

    # The methods below convert between points and positions.

    def _position(self, point: Array) -> Array:
        return self._origin + self._basis @ point

    def _point(self, position: Array) -> Array:
        return self._inverse_basis @ (position - self._origin)

    @cached_property
    def _origin(self) -> Array:
        """Give the position of the point 0."""
        layout = self.search.layout
        origin = np.zeros(layout.n_coordinates)
        origin[layout.in_point[COEFFICIENTS]] = layout.coefficients.origin
        return origin

    @cached_property
    def _basis(self) -> Array:
        """Give the matrix that takes a step between points to a step between positions."""
        layout = self.search.layout
        coefficients = layout.in_point[COEFFICIENTS]
        basis = np.eye(layout.n_coordinates)
        basis[coefficients, coefficients] = layout.coefficients.basis
        return basis

    @cached_property
    def _inverse_basis(self) -> Array:
        return np.asarray(np.linalg.inv(self._basis), np.float64)
