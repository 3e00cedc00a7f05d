"""A regression on the kernels' scale: orthogonal columns, and predictors in which a natural step is about 1.

Each of the family's parameters has a linear predictor. A coefficient's *role* is the number of the predictor that it
feeds. The same fit can be written in three ways:

    coefficients    those of the orthogonal columns, which the kernels search
    changes         `basis @ coefficients`, which is the user's coefficients less their `origin`
    params          the user's coefficients, except that each `logged` one is replaced by its exponential

A *natural step* in a predictor changes a row's distribution by about its own spread. The family's *starts* are its
rough values of the predictors, from which searches begin.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ...families.base import Family, trace
from ...kernels.rowwise import RowObjective
from ...optimise import newton, row_sums
from ...optimise.newton import Minima, Rules
from ...optimise.row_sums import Derivatives, RowSum, newton_kernel
from ..conditioning import Basis, block_diagonal, least_squares
from ..design import Predictors
from ..parameter_names import is_logarithm
from ..response import Response
from ..scales import with_logs

FIRST_PREDICTOR = 0  # The first predictor gets the offset. In a location-scale family it is the location.
_LOG_SCALE = 1  # In a location-scale family, the second predictor is the log scale.
_FURTHER_PREDICTORS = slice(1, None)
LAST_PREDICTOR = -1  # A family may hold its last predictor at a value, and that then has no coefficients.
_FIRST_START = 0  # The first of a family's starts is its best guess.

_SHORT = 0.01  # A last step that changes a predictor by more is on its way to infinity, however little it gains.
_SHAPE_REACH = 0.25  # The most that a coefficient of the shape moves in one step, at first.
_FAR_OUT = 1e3  # A start is nearly outside the support if the standardised rows' mean objective is above this.
_WIDENING = 0.2  # Each retreat from outside the support adds this much to the log scale.
_HALF_WAY = 0.5  # Each retreat multiplies by this the distance of a coefficient from where it retreats to.


def has_scale_and_shape(family: Family) -> bool:
    """Tell whether a family is one of extremes, whose support depends on its predictors `log_scale` and `shape`."""
    return family.location_scale or family.scale_first


@dataclass(frozen=True)
class Standardised:
    """A regression on the kernels' scale.

    The user's coefficients are `origin + basis @ coefficients`, and the user's response is `centre + divisor * y`.
    """

    family: Family
    objective: RowObjective
    """The formula of one row's negative log-likelihood."""
    sums: RowSum
    """The design and the weights by which the rows' objectives are summed. It also has the address of the compiled
    formula, which must be looked up again before use, since it differs between processes."""
    y: Array
    centre: Array
    divisor: float
    origin: Array
    basis: Array
    logged: Mask
    """A mask of the constants that are reported as themselves, though their predictors are their logarithms."""
    starts: Array
    """The family's starts, as rows of coefficients."""
    n_weighted: int
    """The number of rows that have weight in the original data."""

    @classmethod
    def of(cls, family: Family, response: Response, bases: Sequence[Basis], predictors: Predictors) -> "Standardised":
        """Standardise a regression. `bases` has one for each predictor, which makes its design orthogonal."""
        designs = [design for design, _ in predictors.matrices]
        columns = [basis(design) for basis, design in zip(bases, designs, strict=True)]
        roles = np.repeat(np.arange(len(bases)), [len(basis.kept) for basis in bases])
        is_constant = [design.shape[1] == 1 and bool((design == 1).all()) for design in designs]
        is_log = np.array([is_logarithm(name) for name in family.parameters])

        if family.location_scale:
            scaled = _scaled_response(response, predictors.offset, columns, roles)
        else:
            scaled = _ScaledResponse(response.values, predictors.offset, divisor=1.0, origin=np.zeros(len(roles)))
        y = dense(scaled.y)

        # If any predictor after the first differs between rows, all of them are compiled as if they did.
        further_are_constant = is_constant[_FURTHER_PREDICTORS]
        further_vary = not all(further_are_constant)
        objective = trace(family, varying=[further_vary for _ in further_are_constant])
        sums = RowSum(
            address=newton_kernel(objective),
            columns=dense(np.hstack(columns).T),
            roles=roles,
            scales=np.ones(len(bases)),
            offset=dense(scaled.offset),
            prior=dense(response.weights),
            units=np.arange(len(y)),
            held=0.0 if family.held is None else family.held,
        )
        starts = _starts(family, y, sums)
        if not (family.dimensionless or is_log.all()):
            scales = _natural_steps(sums, y, starts[_FIRST_START], is_log)
            sums = sums._replace(columns=sums.columns * scales[roles, None], scales=scales)
            starts = starts / scales[roles]

        to_user = block_diagonal([basis.to_original for basis in bases])
        user_scales = sums.scales.copy()
        user_scales[FIRST_PREDICTOR] *= scaled.divisor  # A location is on the scale of the response.
        # The first predictor is reported by its coefficients even if it is constant, unless it is a log scale.
        may_be_logged = (roles != FIRST_PREDICTOR) | family.scale_first
        is_constant_log = is_log & is_constant
        return cls(
            family=family,
            objective=objective,
            sums=sums,
            y=y,
            centre=response.values - scaled.divisor * y,
            divisor=scaled.divisor,
            origin=to_user @ scaled.origin,
            basis=to_user * user_scales[roles],
            logged=is_constant_log[roles] & may_be_logged,
            starts=starts,
            n_weighted=int(np.count_nonzero(sums.prior)),
        )

    @property
    def first_start(self) -> Array:
        """The coefficients of the first of the family's starts."""
        return np.asarray(self.starts[_FIRST_START])

    @cached_property
    def inverse(self) -> Array:
        """The inverse of `basis`."""
        return dense(np.linalg.inv(self.basis))

    @cached_property
    def rules(self) -> Rules:
        """The rules of a search.

        From outside the support, a model of extremes retreats towards a shape of 0 and a wide scale. Any other goes
        half way to its first start. A retreat multiplies the coefficients by factors, and then adds shifts. It is
        repeated until the objective is below the `ceiling`. The `reach` is the longest step in each coefficient.
        """
        k = len(self.origin)
        if not has_scale_and_shape(self.family):
            return Rules(
                tolerance=tol.CONVERGED,
                short=_SHORT,
                reach=np.ones(k),
                ceiling=np.inf,  # Any finite objective will do.
                retreat_factors=np.full(k, _HALF_WAY),
                retreat_shifts=self.first_start * (1 - _HALF_WAY),
            )
        is_scale = self.sums.roles == self.family.parameters.index("log_scale")
        is_shape = self.sums.roles == self.family.parameters.index("shape")
        # The columns are orthogonal, so their means are the coefficients that come nearest to a predictor of 1.
        widening = _WIDENING * self.sums.columns.mean(axis=1)
        return Rules(
            tolerance=tol.CONVERGED,
            short=_SHORT,
            reach=np.where(is_shape, _SHAPE_REACH, 1),
            ceiling=_FAR_OUT * len(self.y),
            retreat_factors=np.where(is_shape, _HALF_WAY, 1),
            retreat_shifts=np.where(is_scale, widening, 0),
        )

    def minimise(self, units: Indices, responses: Array, weights: Array, starts: Array) -> Minima:
        """Search from rows of coefficients, and give the optima as changes. `units` numbers each row's unit."""
        sums = self.sums._replace(address=newton_kernel(self.objective), units=units)
        return newton.minimise(sums, dense(responses), dense(weights), dense(starts), self.basis, self.rules)

    def derivatives(self, y: Array, weights: Array, coefficients: Array) -> Derivatives:
        """Differentiate the objective in the coefficients. `weights` multiply the rows' prior ones."""
        sums = self.sums._replace(address=newton_kernel(self.objective))
        return row_sums.derivatives(sums, dense(y), sums.prior * weights, dense(coefficients))

    def predictors(self, coefficients: Array) -> Array:
        """Return predictors x rows, on the kernels' scale."""
        n_predictors = len(self.sums.scales)
        feeds = self.sums.roles == np.arange(n_predictors)[:, None]  # The mask is predictors x coefficients.
        predictors = np.where(feeds, coefficients, 0) @ self.sums.columns
        predictors[FIRST_PREDICTOR] += self.sums.offset
        predictors[LAST_PREDICTOR] += self.sums.held
        return predictors

    def params(self, changes: Array) -> Array:
        """Take rows of changes to rows of the user's parameters."""
        params = self.origin + changes
        params[:, self.logged] = np.exp(params[:, self.logged])
        return params

    def coefficients(self, params: Array) -> Array:
        """Take rows of the user's parameters to rows of coefficients."""
        changes = with_logs(params, self.logged) - self.origin
        return dense(np.einsum("ij,rj->ri", self.inverse, changes))


class _ScaledResponse(NamedTuple):
    """A response as the kernels see it."""

    y: Array
    offset: Array
    """The part of the offset that is still to be added to the first predictor."""
    divisor: float
    """The number that the response was divided by."""
    origin: Array
    """The coefficients of the orthogonal columns that the centring and the scaling account for."""


def _scaled_response(response: Response, offset: Array, columns: list[Array], roles: Indices) -> _ScaledResponse:
    """Scale the response of a location-scale family: its residuals from least squares, over their mean size.

    `columns` has each predictor's orthogonal design, of which the first two are the location's and the log scale's.
    """
    location_columns = columns[FIRST_PREDICTOR]
    scale_columns = columns[_LOG_SCALE]
    n = len(offset)
    without_offset = response.values - offset
    location, residuals = least_squares(location_columns, without_offset)
    if np.ptp(residuals) <= tol.ROUNDING * np.abs(without_offset).max():
        raise ValueError(
            f"The response {response.name} is constant, or fitted exactly by the location. Check the data, or give "
            "the location fewer terms."
        )
    _, left_of_intercept = least_squares(scale_columns, np.ones(n))
    if not np.allclose(left_of_intercept, 0):
        raise ValueError("The formula for the scale needs an intercept, or the fit would depend on the units. Add one.")

    divisor = float(np.mean(np.abs(residuals)))
    origin = np.zeros(len(roles))
    origin[roles == FIRST_PREDICTOR] = location
    origin[roles == _LOG_SCALE] = scale_columns.mean(axis=0) * np.log(divisor)
    return _ScaledResponse(residuals / divisor, offset=np.zeros(n), divisor=divisor, origin=origin)


def _starts(family: Family, y: Array, sums: RowSum) -> Array:
    """Return rows of coefficients, whose predictors come as near as they can to each of the family's starts."""
    constants = np.array(family.start(y.copy()), dtype=np.float64, ndmin=2)
    if constants.shape[1:] != (len(sums.scales),) or not np.isfinite(constants).all():
        raise ValueError(f"The {family.name} family's start must give a finite number for each of its parameters.")
    # On orthogonal columns, least squares gives each coefficient as the mean of its column times the target.
    of_offset = np.where(sums.roles == FIRST_PREDICTOR, sums.columns @ sums.offset / len(y), 0)
    return constants[:, sums.roles] * sums.columns.mean(axis=1) - of_offset


def _natural_steps(sums: RowSum, y: Array, start: Array, is_log: Mask) -> Array:
    """Return each predictor's natural step, which is the standard error that one row's information gives it.

    It is 1 for a logarithm, and for a predictor that has no curvature at the start.
    """
    hessian = row_sums.derivatives(sums, y, sums.prior, start).hessian
    by_coefficient = np.abs(hessian.diagonal()) / sums.prior.sum()
    information = np.zeros(len(is_log))  # A predictor that has no coefficients has no information.
    for role in np.unique(sums.roles):
        information[role] = by_coefficient[sums.roles == role].max()
    is_rescaled = ~is_log & (information > 0)
    steps = np.ones(len(is_log))
    steps[is_rescaled] = information[is_rescaled] ** -0.5
    return steps
