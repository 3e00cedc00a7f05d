"""A regression on the kernels' scale: orthogonal columns, and predictors in which a natural step is about 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ...families.base import Family, trace
from ...kernels.rowwise import RowObjective
from ...optimise import newton, row_sums
from ...optimise.newton import Rules
from ...optimise.row_sums import RowSum, newton_kernel
from ..conditioning import Basis, block_diagonal, least_squares
from ..design import Predictors
from ..response import Response
from ..scales import with_logs

_SHORT = 0.01  # A last step that changes a predictor by more is on its way to infinity, however little it gains.
_SHAPE_REACH = 0.25
_FAR_OUT = 1e3  # A standardised row's objective. A start with more on average is nearly outside the support.


@dataclass(frozen=True)
class Standardised:
    """The user's coefficients are `origin + basis @ coefficients`, and the user's response `centre + unit * y`."""

    family: Family
    objective: RowObjective
    sums: RowSum
    """Without its address, which is another in each process."""
    y: Array
    centre: Array
    unit: float
    origin: Array
    basis: Array
    logged: Mask
    """The constants that are reported as themselves, though their predictors are their logarithms."""
    starts: Array
    n_weighted: int
    """The rows that have weight in the original data."""

    @classmethod
    def of(cls, family: Family, response: Response, bases: Sequence[Basis], given: Predictors) -> "Standardised":
        designs, offset = [design for design, _ in given.matrices], given.offset
        columns = [basis(design) for basis, design in zip(bases, designs, strict=True)]
        roles, n = np.repeat(np.arange(len(bases)), [len(basis.kept) for basis in bases]), len(offset)
        constant = [design.shape[1] == 1 and bool((design == 1).all()) for design in designs]
        logs = np.array([name.startswith("log_") for name in family.parameters])
        y, unit, origin, gains = response.values, 1.0, np.zeros(len(roles)), np.ones(len(bases))
        if family.location_scale:
            origin[roles == 0], y = least_squares(columns[0], y - offset)
            if np.ptp(y) <= tol.ROUNDING * np.abs(response.values - offset).max():
                raise ValueError(f"The response {response.name} is constant, or fitted exactly by the location.")
            if not np.allclose(least_squares(columns[1], np.ones(n))[1], 0):
                raise ValueError("The formula for the scale needs an intercept, or the fit would depend on the units.")
            unit = gains[0] = float(np.mean(np.abs(y)))
            y, offset, origin[roles == 1] = y / unit, np.zeros(n), columns[1].mean(axis=0) * np.log(unit)
        stacked, objective = dense(np.hstack(columns).T), trace(family, [not all(constant[1:])] * len(constant[1:]))
        prior = dense(response.weights)
        sums = RowSum(newton_kernel(objective), stacked, roles, np.ones(len(bases)), dense(offset), prior, np.arange(n))
        sums = sums._replace(held=family.held or 0.0)
        starts = np.array(family.start(y.copy()), dtype=np.float64, ndmin=2)
        if starts.shape[1:] != (len(bases),) or not np.isfinite(starts).all():
            raise ValueError(f"The {family.name} family's start must give a finite number for each of its parameters.")
        starts = starts[:, roles] * stacked.mean(axis=1) - (roles == 0) * (stacked @ offset) / n
        if not (family.dimensionless or logs.all()):  # The scale of such a predictor is that of one row's information.
            curvature = np.abs(row_sums.derivatives(sums, dense(y), prior, starts[0])[2].diagonal()) / prior.sum()
            means = np.array([curvature[roles == role].max(initial=0) for role in range(len(bases))])
            scales = np.where(logs | ~(means > 0), 1, means) ** -0.5
            sums, starts = sums._replace(columns=stacked * scales[roles, None], scales=scales), starts / scales[roles]
        to_user = block_diagonal([basis.to_original for basis in bases])
        logged = (logs & constant)[roles] & ((roles > 0) | family.scale_first)
        return cls(
            family, objective, sums, dense(y), response.values - unit * y, unit, to_user @ origin,
            to_user * (gains * sums.scales)[roles], logged, starts, int(np.count_nonzero(prior)),
        )  # fmt: skip

    @cached_property
    def inverse(self) -> Array:
        return dense(np.linalg.inv(self.basis))

    @cached_property
    def rules(self) -> Rules:
        """Outside the support a search retreats to its first start; or to a shape of 0 and a wide scale."""
        roles, ones = self.sums.roles, np.ones(len(self.origin))
        if not (self.family.location_scale or self.family.scale_first):
            return Rules(tol.CONVERGED, _SHORT, ones, np.inf, np.array([ones, self.starts[0]]) / 2)
        scale, shape = (roles == self.family.parameters.index(name) for name in ("log_scale", "shape"))
        retreat = np.array([np.where(shape, 0.5, 1), 0.2 * scale * self.sums.columns.mean(axis=1)])
        return Rules(tol.CONVERGED, _SHORT, np.where(shape, _SHAPE_REACH, 1), _FAR_OUT * len(self.y), retreat)

    def minimise(self, units: Indices, responses: Array, weights: Array, starts: Array) -> tuple[Array, Indices]:
        sums = self.sums._replace(address=newton_kernel(self.objective), units=units)
        return newton.minimise(sums, dense(responses), dense(weights), dense(starts), self.basis, self.rules)

    def derivatives(self, y: Array, weights: Array, coefficients: Array) -> tuple[float, Array, Array, bool]:
        sums = self.sums._replace(address=newton_kernel(self.objective))
        return row_sums.derivatives(sums, dense(y), sums.prior * weights, dense(coefficients))

    def predictors(self, coefficients: Array) -> Array:
        own = self.sums.roles == np.arange(len(self.sums.scales))[:, None]
        predictors = (coefficients * own) @ self.sums.columns
        predictors[0] += self.sums.offset
        predictors[-1] += self.sums.held
        return predictors

    def params(self, changes: Array) -> Array:
        """Rows of the user's parameters, from rows of `basis @ coefficients`."""
        params = self.origin + changes
        params[:, self.logged] = np.exp(params[:, self.logged])
        return params

    def coefficients(self, params: Array) -> Array:
        return dense(np.einsum("ij,rj->ri", self.inverse, with_logs(params, self.logged) - self.origin))
