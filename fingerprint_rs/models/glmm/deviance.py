"""The deviance of a generalised mixed model with one grouping factor, on our own kernels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ...engine.protocol import Cost
from ...families.base import Family, trace
from ...kernels.rowwise import compile_rows, evaluate_rows
from ...optimise import differences
from ..conditioning import Basis, orthogonalise
from ..design import Design
from ..mixed.deviance import BatchDeviance, Deviance, Values
from ..mixed.layout import Layout, combine
from ..mixed.scaled import Pilot, Scaled
from ..regression.problem import fit_rows
from ..regression.standardised import Standardised
from ..response import Response
from ..sample import Sample
from . import laplace
from .separation import Screen


class QuadratureDeviance(Deviance):
    """With one node, the Laplace approximation."""

    # Far beyond this, the Laplace approximation to small binary clusters has optima that the likelihood does not.
    large_psi = 4.0
    n_evaluations = 8

    def __init__(self, data: Scaled, layout: Layout, family: Family, n_nodes: int) -> None:
        super().__init__(data, layout)
        self.family, self.n_nodes, self.outputs = family, n_nodes, laplace.row_outputs(family)
        self.screen = Screen(data, family.canonical, layout.beta_basis)
        self.order, bounds = data.by_cluster
        z = data.factors[0].z if data.factors else data.x[:, :0]
        points, weights = np.polynomial.hermite_e.hermegauss(n_nodes if data.factors else 1)
        nodes = np.array([points, np.log(weights / weights.sum()) + points**2 / 2])
        x, z, offset, self.prior = (dense(part[self.order].T) for part in (data.x, z, data.offset, data.weights))
        self.constants: tuple[Any, ...] = (x, z, offset, self.prior, bounds, nodes)
        self._own_responses = self._responses(data.y[None])

    @cached_property
    def cost(self) -> Cost:
        (n, p), q = self.data.x.shape, len(self.layout.effect_basis)
        each_pass = 4 if self.family.link in ("logit", "log") else 25
        per_row = (each_pass * (3 + self.n_nodes) + 0.4 * p + 2 * q * q) * (2 * len(self.family.parameters) - 1)
        return Cost(n * per_row + 300 * q * self.data.n_clusters, compiled=True)

    def on(self, data: Scaled) -> Deviance:
        return QuadratureDeviance(data, self.layout, self.family, self.n_nodes)

    def regular(self, weights: Array) -> Mask:
        faults, absent = self.screen(weights, self.data.y[None])
        return (faults == "") & ~np.isnan(absent).any(axis=1)

    def _responses(self, responses: Array) -> tuple[Array, Array]:
        ordered = dense(np.take(responses, self.order, axis=1))
        return ordered, laplace.least_terms(self.family, ordered, self.prior)

    def _run(self, data: Any, rows: Indices, roots: Array, terms: Array, beta: Array) -> tuple[Array, ...]:
        """`beta` ends with the family's further parameters."""
        p, address = self.data.x.shape[1], compile_rows(*self.outputs).address
        others = self.layout.beta_origin[p:] + beta[:, p:] * np.diag(self.layout.beta_basis)[p:]
        arrays: Any = *self.constants, *data, rows, dense(beta[:, :p]), dense(others), dense(roots), terms
        return laplace.evaluate(address, *arrays)

    def of(self, weights: Array, responses: Array | None = None) -> BatchDeviance:
        responses = self.data.y[None] if responses is None else responses
        layout, (faults, absent), p = self.layout, self.screen(weights, responses), self.data.x.shape[1]
        modes = np.zeros((len(faults), self.data.n_clusters, len(layout.effect_basis)))
        data, terms = (*self._responses(responses), dense(weights), modes), np.empty(self.data.n_clusters)

        def evaluate(rows: Indices, points: Array) -> Values:
            beta, others = points[:, : layout.n_fixed], np.eye(layout.n_fixed)[p:]
            run = partial(self._run, data, rows, layout.roots(points), terms)
            in_others = differences.first(lambda move: run(beta + move)[0], others, tol.GRADIENT_STEP)
            values, in_beta, in_root = run(beta)
            gradient = np.column_stack([in_beta, *in_others, layout.packed(in_root)])
            profiled = np.column_stack([combine(beta, layout.beta_basis.T) + 0 * absent[rows], np.ones(len(rows))])
            return Values(2 * values, profiled, 2 * gradient)

        return BatchDeviance(evaluate, faults)

    def _once(self, beta: Array, root: Array) -> tuple[Array, Array]:
        """Each cluster's term and mode, on the original data."""
        n, rows = self.data.n_clusters, np.zeros(1, dtype=np.intp)
        modes, terms = np.zeros((1, n, len(root))), np.empty(n)
        self._run((*self._own_responses, np.ones((1, n)), modes), rows, root[None], terms, beta[None])
        return terms, modes.ravel()

    def cluster_terms(self, root: Array) -> Callable[[Array, float], Array]:
        return lambda beta, sigma: self._once(beta, root)[0]

    def modes(self, point: Array) -> Array:
        return self._once(point[: self.layout.n_fixed], self.layout.roots(point[None])[0])[1]


@dataclass(frozen=True)
class Quadrature:
    """How the random effects are integrated out. The bridge to R puts lme4 in its place."""

    family: Family
    n_agq: int
    has_sigma: bool = False

    @property
    def kind(self) -> Any:
        """Equal for deviances that can be compared."""
        return trace(self.family).value.key, self.n_agq

    def pilot(self, basis: Basis, design: Design) -> Pilot:
        response, n_others = design.response, len(self.family.parameters) - 1
        ones = np.ones((len(response.values), 1))
        predictors = replace(design.predictors, others=((ones, []),) * n_others)
        data = Standardised.of(self.family, response, [basis, *[orthogonalise(ones)] * n_others], predictors)
        optimum, sums = fit_rows(data, Sample(ones, response.index), response).optimum, data.sums
        curvatures = evaluate_rows(
            [laplace.working_weight(self.family, data.objective)], data.y, data.predictors(optimum)
        )[0]
        return Pilot(optimum * sums.scales[sums.roles], float(np.mean(np.abs(curvatures) * sums.prior)), sums.scales)

    def saturated_loglik(self, response: Response) -> float:
        """What the deviance leaves out."""
        least = laplace.least_terms(self.family, response.values, response.weights)
        return float(response.constant(self.family) - least.sum())

    def deviance(self, data: Scaled, layout: Layout) -> Deviance:
        return QuadratureDeviance(data, layout, self.family, self.n_agq)
