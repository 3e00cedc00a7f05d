"""A GEV regression as the engine sees it: refitted to weights over units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Indices, dense
from ...engine.convergence import NO_FINITE_OPTIMUM, Stops, Surroundings, are_modes, best_optima
from ...engine.protocol import Cost, Evaluate, Fingerprinter, Fits, Surface
from ...engine.taylor import UnitDerivatives, affordable_order, best_order
from ...optimise.differences import derivative_indices
from ..curves import linear_predictor
from ..sample import Sample
from . import newton
from .density import RowDerivatives
from .values import objectives

Solver = Callable[[Array, Array], tuple[Array, Indices]]

# A fit stops when Newton's step is below 1e-4 standard errors, and then takes that step.
_TOLERANCE = 1e-8
_FAULTS = np.array(["", "", NO_FINITE_OPTIMUM], dtype=object)
# Fewer rows can have several inner maxima. Each method must then find the same one, so all use the same starts.
_FEW_ROWS = 100
# The likelihood may rise again towards the shape's bound, beyond which it is unbounded. Added to the objective there,
# this makes any inner maximum the better one.
_LAST_RESORT = 1e9
_STARTING_SHAPES = (0.0, -0.3, 0.3)


@dataclass(frozen=True)
class Design:
    """The data on the kernels' scale. The user's coefficients are `origin + basis @ coefficients`."""

    columns: Array
    roles: Indices
    y: Array
    unit: float
    """Of the response."""
    origin: Array
    basis: Array
    plain_scale: bool
    """The scale is a constant, and is reported as itself instead of as its logarithm."""

    @cached_property
    def inverse(self) -> Array:
        return dense(np.linalg.inv(self.basis))

    def predictors(self, coefficients: Array) -> list[Array]:
        return [coefficients[self.roles == role] @ self.columns[self.roles == role] for role in range(3)]

    def params(self, changes: Array) -> Array:
        """Rows of the user's parameters, from rows of `basis @ coefficients`."""
        params = self.origin + changes
        if self.plain_scale:
            params[:, self.roles == 1] = np.exp(params[:, self.roles == 1])
        return params

    def linear(self, params: Array) -> Array:
        """Rows of the user's parameters, with a plain scale as its logarithm."""
        logged = (self.roles == 1) & self.plain_scale
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(logged, np.log(params), params)

    def coefficients(self, params: Array) -> Array:
        return dense(np.einsum("ij,rj->ri", self.inverse, self.linear(params) - self.origin))

    def constant(self, location: float, scale: float, shape: float) -> Array:
        """The coefficients that come nearest to giving every row this distribution."""
        return np.array([location, math.log(scale), shape])[self.roles] * self.columns.mean(axis=1)


@dataclass(frozen=True)
class Distributions:
    """From rows of the user's parameters to the location, scale and shape at each row of some designs."""

    designs: list[Array]
    offset: Array
    plain_scale: bool

    def __call__(self, params: Array, rows: Indices | slice = slice(None)) -> tuple[Array, Array, Array]:
        parts = np.split(params, np.cumsum([design.shape[1] for design in self.designs[:2]]), axis=1)
        location, scale, shape = (linear_predictor(part, x[rows]) for part, x in zip(parts, self.designs, strict=True))
        return location + self.offset[rows], scale if self.plain_scale else np.exp(scale), shape


def l_moment_fit(y: Array, shape: float | None = None) -> tuple[float, float, float]:
    """Location, scale and shape by the probability-weighted moments of Hosking, Wallis and Wood (1985)."""
    ordered, n, rank = np.sort(y), len(y), np.arange(len(y))
    b0, b1 = ordered.mean(), np.mean(ordered * rank) / (n - 1)
    if shape is None:
        b2 = np.mean(ordered * rank * (rank - 1)) / ((n - 1) * (n - 2))
        c = (2 * b1 - b0) / (3 * b2 - b0) - math.log(2) / math.log(3)
        shape = float(np.clip(-7.859 * c - 2.9554 * c**2, -0.8, 0.8))
    k = -shape if abs(shape) > 1e-6 else 1e-6
    scale = (2 * b1 - b0) * k / (math.gamma(1 + k) * (1 - 2**-k))
    return float(b0 + scale * (math.gamma(1 + k) - 1) / k), float(scale), shape


@dataclass(frozen=True)
class CaseProblem:
    design: Design
    sample: Sample
    starts: Array
    """The L-moment estimate, and the same with the shape held at a few values."""
    estimate: Array
    wide: bool = False
    """Whether every resample is searched from all those starts."""

    @cached_property
    def optimum(self) -> Array:
        return self.design.coefficients(self.estimate[None])[0]

    @cached_property
    def units(self) -> Indices:
        return np.arange(len(self.design.y)) if self.sample.clusters is None else self.sample.clusters.astype(np.intp)

    @cached_property
    def curvature(self) -> Array:
        design = self.design
        return newton.evaluate(design.columns, design.roles, design.y, np.ones(len(design.y)), self.optimum)[2]

    @property
    def cost(self) -> Cost:
        k, n = self.design.columns.shape
        return Cost(3 * (n * (4 + 0.05 * k * k) + 2000), compiled=True)

    def solve(self, weights: Array, starts: Array, responses: Array | None = None) -> tuple[Array, Indices]:
        design = self.design
        y = design.y[None] if responses is None else dense(responses)
        return newton.fit_rows(
            design.columns, design.roles, y, dense(weights), self.units, dense(starts), design.basis, _TOLERANCE
        )

    def refit(self, batch: Array, starts: Array) -> Fits:
        return self.search(self.solve, batch, starts)

    def widened(self) -> "CaseProblem | None":
        return None if self.wide else replace(self, wide=True)

    def search(self, solve: Solver, batch: Array, starts: Array) -> Fits:
        """The points that are searched are `basis @ coefficients`."""
        design = self.design

        def descend(rows: Indices, points: Array) -> Stops:
            own = batch if np.array_equal(rows, np.arange(len(batch))) else batch[rows]
            return _stops(*solve(own, np.einsum("ij,rj->ri", design.inverse, points)))

        starts = starts if len(design.y) >= _FEW_ROWS else np.tile(self.estimate, (len(starts), 1))
        first = _stops(*solve(batch, design.coefficients(starts)))
        stops, second_mode = best_optima(first, descend, self.surroundings)
        params = design.params(np.where(stops.converged[:, None], stops.points, np.nan))
        return Fits(params, stops.statuses(), stops.evaluations, second_mode)

    @cached_property
    def surroundings(self) -> Surroundings:
        basis = self.design.basis
        variances = np.sum(basis @ np.linalg.pinv(self.curvature, hermitian=True) * basis, axis=1)
        spread = np.sqrt(np.maximum(np.abs(variances), 1e-300))
        return Surroundings(basis @ self.optimum, spread, self.starts[1:] @ basis.T, self.wide)

    def fingerprinter(self, order: int | None) -> Fingerprinter | str:
        design, k = self.design, len(self.estimate)
        if self.margins(self.estimate[None]).min() <= 0:
            return "the shape of the original fit is on its bound"
        order = affordable_order(len(self.sample.units), k, order or best_order(k))
        rows, known = RowDerivatives(design.y, *design.predictors(self.optimum)), {}
        indices = derivative_indices(k, order)
        table = np.empty((len(indices), len(self.sample.units)))
        for column, index in zip(table, indices, strict=True):
            orders = tuple(np.bincount(design.roles[list(index)], minlength=3))
            if orders not in known:
                known[orders] = rows(*orders)
            column[:] = self.sample.unit_sums(math.prod((design.columns[j] for j in index), start=known[orders]))
        return UnitDerivatives(table.T, self.curvature, np.zeros(k), self._report).fingerprinter()

    def surface(self) -> Surface:
        design, k = self.design, len(self.estimate)
        inverse, plain = design.inverse, (design.roles == 1) & design.plain_scale
        spread = np.where(plain, self.estimate, 1) / np.sqrt(np.abs(np.sum(inverse * (self.curvature @ inverse), 0)))
        return Surface(
            optimum=self.estimate,
            naive=design.params(self.starts[:1] @ design.basis.T)[0],
            steps=0.01 * spread,
            bounds=np.tile([[-np.inf], [np.inf]], k),
            cost=Cost(self.cost.nanoseconds / 6, compiled=True),
            bind=lambda weights: self.bind(design.y[None], self.sample.row_weights(weights)),
        )

    def bind(self, responses: Array, weights: Array) -> Evaluate:
        design, data = self.design, (dense(responses), dense(weights))
        return lambda rows, at: objectives(design.columns, design.roles, *data, rows, design.coefficients(at))[:, None]

    def logliks(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        return self.inspect(np.broadcast_to(self.design.y, (len(batch), len(self.units))), batch, params)[::2]

    def covariances(self, batch: Array, params: Array) -> tuple[Array, Indices]:
        return self.inspect(np.broadcast_to(self.design.y, (len(batch), len(self.units))), batch, params)[1:]

    def inspect(self, responses: Array, weights: Array, params: Array) -> tuple[Array, Array, Indices]:
        """Log-likelihoods, covariances from the observed information, and evaluations."""
        design, k = self.design, params.shape[1]
        values, hessians = np.empty(len(params)), np.empty((len(params), k, k))
        for row, point in enumerate(design.coefficients(np.where(np.isnan(params), self.estimate, params))):
            drawn = dense(weights[row][self.units])
            value, _, hessians[row], _ = newton.evaluate(
                design.columns, design.roles, dense(responses[row]), drawn, point
            )
            values[row] = value + drawn.sum() * math.log(design.unit)
        outside = ~np.isfinite(values)
        hessians[outside] = 0
        slopes = design.basis * np.where((design.roles == 1) & design.plain_scale, params, 1)[:, :, None]
        covariances = slopes @ np.linalg.pinv(hessians, 1e-13, hermitian=True) @ slopes.transpose(0, 2, 1)
        values[outside], covariances[outside] = np.nan, np.nan
        return -values, covariances, np.ones(len(params), dtype=np.intp)

    def _report(self, steps: Array) -> Array:
        return self.design.params((self.optimum + steps) @ self.design.basis.T)

    @cached_property
    def _shape_rows(self) -> Array:
        """The distinct rows of the shape's design."""
        columns = self.design.columns[self.design.roles == 2]
        return columns[:, :1] if np.ptp(columns, axis=1).max() < 1e-9 else np.unique(columns.round(9), axis=1)

    def margins(self, params: Array) -> Array:
        """How far the least shape of any row is above its bound."""
        if (self.design.roles == 2).sum() == 1 and self._shape_rows.size == 1:
            return (
                np.nan_to_num(params[:, -1:] * self.design.inverse[-1, -1] * self._shape_rows, nan=1.0)
                - newton.LEAST_SHAPE
            )
        shapes = self.design.coefficients(np.nan_to_num(params, nan=1.0))[:, self.design.roles == 2]
        blocks = np.array_split(shapes, 1 + shapes.size * self._shape_rows.shape[1] // 10**6)
        return (
            np.concatenate([(block @ self._shape_rows).min(axis=1) for block in blocks])[:, None] - newton.LEAST_SHAPE
        )


def _stops(results: Array, outcomes: Indices) -> Stops:
    on_bound, evaluations = outcomes[:, 0] == newton.ON_BOUND, outcomes[:, 1].astype(np.int64)
    values, faults = results[:, -2] + _LAST_RESORT * on_bound, _FAULTS[outcomes[:, 0]]
    return Stops(results[:, :-2], values, results[:, -1], on_bound, on_bound.copy(), faults, evaluations)


def fit(design: Design, sample: Sample) -> tuple[CaseProblem, float]:
    """The problem with the original data's optimum, and the objective there."""
    starts = np.array([design.constant(*l_moment_fit(design.y, shape)) for shape in (None, *_STARTING_SHAPES)])
    unfitted = CaseProblem(design, sample, starts, np.empty(0))
    results, outcomes = unfitted.solve(np.ones((1, len(sample.units))), starts)
    stops = _stops(results, outcomes)
    if not stops.converged.any():
        raise ValueError(
            "The GEV likelihood has no finite maximum on this data. That happens with very few rows, with many ties "
            "at the smallest value, or with a scale covariate that singles out a row or two."
        )
    values = np.where(stops.converged, stops.values, np.inf)
    best, n = values.argmin(), len(design.y)
    wide = n < _FEW_ROWS or bool(are_modes(values.min(), values, n).any())
    return replace(unfitted, estimate=design.params(stops.points[[best]])[0], wide=wide), float(results[best, -2])
