"""lme4's deviance function as a mixed model's `Deviance`.

It is built once, on the original data. One call of it leaves each cluster's terms in its environment, and a resample's
deviance is made of their weighted sums.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fingerprint_rs.core.arrays import Array, Indices, Mask, dense
from fingerprint_rs.engine.outcomes import OK, Failed, Status, Warned, all_ok
from fingerprint_rs.engine.protocol import Cost
from fingerprint_rs.models.conditioning import Basis
from fingerprint_rs.models.design import Design
from fingerprint_rs.models.glmm.further import Further
from fingerprint_rs.models.glmm.infinite import FlaggedBatch
from fingerprint_rs.models.glmm.quadrature import Quadrature
from fingerprint_rs.models.glmm.separation import Screen
from fingerprint_rs.models.glmm.stand_ins import STAND_IN, SeparationStandIns
from fingerprint_rs.models.lmm.linear import (
    LinearDeviance,
    cluster_products,
    gaussian_terms,
    many_profiled_values,
    profiled_values,
)
from fingerprint_rs.models.lmm.model import compiled
from fingerprint_rs.models.lmm.profile import absent_columns
from fingerprint_rs.models.mixed.deviance import BatchDeviance, Deviance, Values
from fingerprint_rs.models.mixed.fingerprints import ClusterTerms
from fingerprint_rs.models.mixed.layout import Layout
from fingerprint_rs.models.mixed.scaled import Scaled
from fingerprint_rs.models.mixed.scaling import Baseline
from fingerprint_rs.models.mixed.states import COVARIANCE, FIXED, Profiled, States
from fingerprint_rs.models.mixed.sums import ClusterSums
from fingerprint_rs.models.response import Response
from fingerprint_rs.optimise.differences import NOISY, QUICK, Precision

from ._calls import RError, RFunction
from ._dispersions import DISPERSED
from ._families import compiled_family, r_family

# With these links lme4 finds the modes by Newton's method, so its deviance is smooth enough for one-sided differences.
_CANONICAL = {("binomial", "logit"), ("poisson", "log")}
_ONE_SIDED = Precision(4e-3, central=False, tolerance=2e-5)
_CENTRAL = replace(NOISY, tolerance=1e-5)
_NEAR = 100.0  # The kernels' coefficients sum to far more at a stand-in for infinity.
_NO_WEIGHT = 1e-10  # With none at all, lme4 could not factor the fixed effects' information.


class _Built:
    """lme4's model of one data set. It lives in one R, so another process builds it again."""

    def __init__(self, build: RFunction, data: Scaled, layout: Layout, options: dict[str, Any]) -> None:
        self.build, self.data, self.options = build, data, options
        self.kept = ~absent_columns(
            np.pad(data.x.T @ data.x, (0, 1))[None], np.full(1, np.sum(data.x**2) / max(data.x.shape[1], 1))
        )[0]
        # lme4 lists the random effects term by term, and we list them factor by factor.
        self.terms, places, sizes, first = [], [], iter(layout.covariance.term_sizes), 0
        for factor in data.factors:
            own, column = first + np.arange(factor.n_levels * factor.z.shape[1]).reshape(factor.n_levels, -1), 0
            while column < factor.z.shape[1]:
                term = slice(column, column := column + next(sizes))
                self.terms.append({"codes": factor.codes, "z": factor.z[:, term]})
                places.append(own[:, term].ravel())
            first += own.size
        self.places = np.concatenate(places)
        self.effect_clusters = data.effect_clusters()[self.places]

    @cached_property
    def function(self) -> tuple[RFunction, list[Array]]:
        """And, in a list, the response that it holds."""
        data = self.data
        model = {"x": data.x[:, self.kept], "y": data.y, "weights": data.weights, "offset": data.offset}
        return self.build.attempt({**model, "terms": self.terms, **self.options})[0], [data.y]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "function"}

    def __call__(self, parameters: Array, y: Array, *other_rows: dict[str, Array]) -> dict[str, Any]:
        function, held = self.function
        changed, held[0] = not (held[0] is y is self.data.y), y
        terms, warnings = function.attempt(parameters, y if changed else None, *other_rows)
        order = terms["order"].astype(np.intp) if len(terms["order"]) else slice(None)
        beta = np.zeros(len(self.kept))
        beta[self.kept] = terms["beta"]
        return terms | {"beta": beta, "pivot_clusters": self.effect_clusters[order], "remark": "".join(warnings[:1])}

    def sums(self, clusters: Indices, values: Array) -> Array:
        return dense(np.bincount(clusters, values, self.data.n_clusters))

    def cost(self, nanoseconds_a_row: float) -> Cost:
        return Cost(3e5 + nanoseconds_a_row * len(self.data.y), compiled=False)


def _each(data: Scaled, weights: Array, responses: Array | None) -> tuple[Array, list[Array]]:
    """Weights and a response for every resample."""
    if responses is None:
        return weights, [data.y] * len(weights)
    return np.repeat(weights, len(responses), axis=0), list(responses)


def _batch(evaluate_one: Callable[[int, Array], tuple[Values, str]], faults: Status, n_fixed: int) -> BatchDeviance:
    """Make a batch's deviance from the function that gives one resample's values at a point, and any warning."""
    warnings = all_ok(len(faults))

    def evaluate(rows: Indices, points: Array) -> Values:
        """Call lme4 for each resample in turn. One at which it fails gets a fault, and NaN for its values."""
        deviance = np.full(len(rows), np.nan)
        profiled = Profiled.unknown(len(rows), n_fixed)
        factors = np.full((len(rows), n_fixed, n_fixed), np.nan)
        for place, (row, point) in enumerate(zip(rows, points, strict=True)):
            try:
                values, remark = evaluate_one(row, point)
            except RError as error:
                faults[row] = Failed.by(error)
                continue
            warnings[row] = Warned(remark) if remark else OK
            deviance[place] = values.deviance[0]
            profiled.put(np.array([place]), values.profiled)
            if values.factor is not None:
                factors[place] = values.factor[0]
        return Values(deviance, profiled, None, factors)

    return BatchDeviance(evaluate, faults, warnings=warnings)


class Lme4Linear(LinearDeviance):
    is_built_in = False
    precision = QUICK

    def __init__(self, build: RFunction, data: Scaled, layout: Layout, reml: bool) -> None:
        super().__init__(data, layout, reml, partial(Lme4Linear, build))
        self.model = _Built(build, data, layout, {"reml": reml})
        self._ours = compiled(data, layout, reml)

    @cached_property
    def cost(self) -> Cost:
        return self.model.cost(100)

    def solutions(self, responses: Array, points: Array) -> tuple[Array, Array]:
        """They are no part of the objective, and are left to our own kernels."""
        return self._ours.solutions(responses, points)

    def terms(self, theta: Array, y: Array) -> tuple[Array, Array, str]:
        """Each cluster's log det V and C = [X y]'V^-1 [X y], and any warning."""
        model, data, p = self.model, self.data, self.layout.fixed.size
        found = model(theta, y)
        beta, residuals = found["beta"], found["residuals"]
        rzx = np.zeros((len(found["u"]), p))
        rzx[:, model.kept] = found["rzx"].reshape(-1, len(rzx)).T
        c = self.products * np.outer(*[np.append(model.kept, 0)] * 2)
        c[:, :p, :p] -= cluster_products(rzx, rzx, found["pivot_clusters"], len(c))
        # V^-1 (y - X beta) is the conditional residual.
        scores = cluster_products(data.x * model.kept, residuals[:, None], data.clusters, len(c))[:, :, 0]
        c[:, p, :p] = c[:, :p, p] = scores + c[:, :p, :p] @ beta
        penalised = model.sums(data.clusters, residuals**2) + model.sums(model.effect_clusters, found["u"] ** 2)
        c[:, p, p] = penalised + (scores + c[:, p, :p]) @ beta
        return model.sums(found["pivot_clusters"], np.log(found["pivots"])), c, found["remark"]

    def of(self, weights: Array, given: Array | None = None) -> BatchDeviance:
        weights, responses = _each(self.data, weights, given)
        basis, n_obs = self.layout.fixed.basis, weights @ self.sizes
        absent = absent_columns(dense(np.tensordot(weights, self.products, 1)), n_obs)
        lacking = (
            Screen(self.data, None, basis)(weights, self.data.y[None]).stops if absent.any() else np.zeros(len(weights))
        )

        def one(row: int, theta: Array) -> tuple[Values, str]:
            log_dets, c, remark = self.terms(theta, responses[row])
            total, usable = dense(np.tensordot(weights[row], c, 1)), dense(basis * self.model.kept)
            values = profiled_values(float(weights[row] @ log_dets), total, absent[row], n_obs[row], usable, self.reml)
            values.profiled.coefficients[:] += lacking[row]
            return values, remark

        return _batch(one, all_ok(len(weights)), len(basis))

    def cluster_terms(self, state: States) -> ClusterTerms:
        log_dets, c, _ = self.terms(self.layout.covariance.to_point(state)[0], self.data.y)
        return partial(gaussian_terms, log_dets, c, self.sizes)

    def cluster_sums(self) -> ClusterSums:
        return ClusterSums(self._stacked_terms, 1 + self.products[0].size, self._profiles)

    def _stacked_terms(self, theta: Array) -> Array:
        log_dets, c, _ = self.terms(theta, self.data.y)
        return np.column_stack([log_dets, c.reshape(len(c), -1)])

    def _profiles(self, weights: Array, sums: Array) -> Array:
        _, n_obs, absent = self.totals(weights, None)
        c, n_obs = sums[:, :, 1:].reshape(-1, *self.products.shape[1:]), np.where(absent.any(axis=1), np.nan, n_obs)
        log_dets = sums[:, :, 0].ravel()
        values = many_profiled_values(log_dets, c, n_obs.repeat(sums.shape[1]), self.layout.fixed.basis, self.reml)
        return np.column_stack([values.deviance / 2, values.profiled.as_table()]).reshape(*sums.shape[:2], -1)


@dataclass(frozen=True)
class Lme4Laplace(Quadrature):
    """lme4's, for one of R's families."""

    functions: dict[str, RFunction] = field(default_factory=dict)

    @property
    def name(self) -> tuple[str, str]:
        return self.family.name, self.family.link

    @property
    def kind(self) -> Any:
        return self.name

    @classmethod
    def of(cls, described: dict[str, Any], n_agq: int) -> "Lme4Laplace":
        given, family = described["family"], r_family(described["family"])
        functions = {name: given[name] for name in ("saturated", "pilot")} | {"build": described["build"]}
        has_sigma = bool(given["has_sigma"][0])
        relative = not has_sigma or bool(given["scales_covariances"]()[0])
        return cls(family, n_agq, has_sigma, relative=relative, functions=functions)

    def baseline(self, basis: Basis, design: Design) -> Baseline:
        response, predictors = design.response, design.predictors
        found = self.functions["pilot"](basis(predictors.fixed), response.values, response.weights, predictors.offset)
        reach = 1.0 if self.family.dimensionless else found["reach"][0]
        return Baseline.of_mean(np.nan_to_num(found["coefficients"]), found["information"][0], reach)

    def saturated_loglik(self, response: Response) -> float:
        trials = np.ones(len(response.values)) if response.trials is None else response.trials
        return (
            0.0 if self.has_sigma else float(self.functions["saturated"](response.values, response.weights, trials)[0])
        )

    def deviance(self, data: Scaled, layout: Layout, further: Further) -> Deviance:
        if data.factors and self.n_agq == 1 and self.family.name in DISPERSED and data.weights.all():
            return DispersedDeviance(self, data, layout)
        if data.factors:
            return GeneralisedDeviance(self, data, layout)
        if (ours := compiled_family(*self.name)) is None:  # lme4 fits no model without random effects.
            raise ValueError("With the {} family and {} link, both models need random effects.".format(*self.name))
        return Quadrature(ours, 1).deviance(data, layout, replace(further, family=ours))


class GeneralisedDeviance(Deviance):
    is_built_in = False
    is_approximate = True

    def __init__(self, way: Lme4Laplace, data: Scaled, layout: Layout) -> None:
        super().__init__(data, layout)
        self.way, self.screen = way, Screen(data, way.family.canonical, layout.fixed.basis)
        options = {"n_agq": way.n_agq, "theta": layout.covariance.is_variance}
        self.model = _Built(way.functions["build"], data, layout, options)
        self.precision = _ONE_SIDED if way.name in _CANONICAL else _CENTRAL
        # A dispersion, or a beta that is profiled out, ties the clusters together. Quadrature leaves no terms to read.
        self.additive = way.n_agq == 1 and not way.has_sigma
        if self.screen.ends.exist:
            self.separation = SeparationStandIns(data, layout)

    @property
    def cost(self) -> Cost:
        return self.model.cost(1000 * max(self.way.n_agq / 4, 1))

    def on(self, data: Scaled) -> Deviance:
        return type(self)(self.way, data, self.layout)

    def terms(self, point: Array, y: Array, weights: Array | None = None) -> dict[str, Any]:
        """What lme4 gives, with each cluster's share of the Laplace deviance as "clusters".

        Only the clusters that have `weights` need be right.
        """
        model = self.model
        searched = self.layout.in_point[FIXED]
        beta = point[searched] * model.kept[searched]
        kept = beta[model.kept[searched]]
        theta = point[self.layout.in_point[COVARIANCE]]
        if (other_rows := self._rows_at_a_limit(beta, y, weights)) is None:
            found = model(np.concatenate([theta, kept]), y)
        else:
            found = model(np.concatenate([theta, 0 * kept]), y, other_rows)
        shares = model.sums(self.data.clusters, found["residuals"]) + model.sums(model.effect_clusters, found["u"] ** 2)
        found["beta"][searched] = beta
        return found | {"clusters": shares + model.sums(found["pivot_clusters"], np.log(found["pivots"]))}

    def _rows_at_a_limit(self, beta: Array, y: Array, weights: Array | None) -> dict[str, Array] | None:
        """If `beta` stands in for infinity: offsets that take its place, and weights, with which lme4 can go on.

        The rows that are fitted perfectly add nothing to the deviance. So they stay behind, with next to no weight.
        """
        if np.abs(beta).sum() < _NEAR:
            return None
        data = self.data
        moves = data.x @ beta
        idle = moves * self.screen.ends.sides(y) > STAND_IN * self.screen.sums.scales[0] / 2
        if not idle.any():
            return None
        if weights is not None:
            idle |= weights[data.clusters] == 0
        return {
            "offset": data.offset + moves * ~idle,
            "weights": np.where(idle, _NO_WEIGHT, data.weights),
            "start": np.zeros(len(y)),
        }

    def weighted(self, terms: dict[str, Any], weights: Array, y: Array) -> tuple[float, float]:
        """One resample's deviance and sigma, from the `terms` of its response."""
        if self.way.has_sigma:
            return terms["deviance"][0], np.sqrt((terms["squares"].sum() + terms["u"] @ terms["u"]) / len(y))
        return terms["deviance"][0] if self.way.n_agq > 1 else float(weights @ terms["clusters"]), 1.0

    def regular(self, weights: Array) -> Mask:
        faults, lacking = self.screen(weights, self.data.y[None])
        return (faults == OK) & ~np.isnan(lacking).any(axis=1)

    def of(self, weights: Array, given: Array | None = None) -> BatchDeviance:
        weights, responses = _each(self.data, weights, given)
        basis = self.layout.fixed.basis
        stacked = np.array(responses)
        faults, lacking = self.screen(weights, stacked)
        flagged = FlaggedBatch(self, self.screen, faults.copy(), weights, stacked)

        def one(row: int, point: Array) -> tuple[Values, str]:
            found = self.terms(point, responses[row], weights[row])
            deviance, sigma = self.weighted(found, weights[row], responses[row])
            coefficients = np.where(np.isfinite(lacking[row]), basis @ found["beta"], np.nan)
            return Values(np.array([deviance]), Profiled(coefficients[None], np.array([sigma]))), found["remark"]

        return replace(_batch(one, faults, len(basis)), find_escapes=flagged.escapes)

    def cluster_terms(self, state: States) -> ClusterTerms:
        theta = self.layout.covariance.to_point(state)

        def terms(beta: Array, sigma: float) -> Array:
            point = self.layout.joined_points({FIXED: beta[None], COVARIANCE: theta})[0]
            return np.asarray(self.terms(point, self.data.y)["clusters"] / 2)

        return terms

    def cluster_sums(self) -> ClusterSums | None:
        return ClusterSums(lambda point: self.terms(point, self.data.y)["clusters"] / 2) if self.additive else None

    def modes(self, point: Array) -> Array:
        return dense(self.terms(point, self.data.y)["u"][np.argsort(self.model.places)])


class DispersedDeviance(GeneralisedDeviance):
    """Laplace's approximation for a family with a dispersion, from a few sums over each cluster."""

    def __init__(self, way: Lme4Laplace, data: Scaled, layout: Layout) -> None:
        super().__init__(way, data, layout)
        self.dispersed = DISPERSED[way.family.name]
        self.additive = True

    def _sums(self, terms: dict[str, Any], y: Array) -> Array:
        """Clusters x the five sums that `_profile` takes."""
        model = self.model
        by_cluster = partial(model.sums, self.data.clusters)
        sizes, constants = self.dispersed.rows(y, self.data.weights)
        deviances = by_cluster(terms["residuals"])
        penalties = terms["clusters"] - deviances + by_cluster(constants)
        squares = by_cluster(terms["squares"]) + model.sums(model.effect_clusters, terms["u"] ** 2)
        return np.column_stack([penalties, deviances, by_cluster(sizes), squares, by_cluster(np.ones(len(y)))])

    def _profile(self, sums: Array) -> Array:
        """Half the deviance, and sigma, along the last axis."""
        penalty, deviance, size, squares, n_rows = np.moveaxis(sums, -1, 0)
        return np.stack([(penalty + self.dispersed.criterion(deviance, size)) / 2, np.sqrt(squares / n_rows)], axis=-1)

    def weighted(self, terms: dict[str, Any], weights: Array, y: Array) -> tuple[float, float]:
        half, sigma = self._profile(weights @ self._sums(terms, y))
        return 2 * half, sigma

    def fingerprinter(self, optimum: States, order: int | None) -> None:
        """There is none, since sigma maximises no likelihood that is a sum over clusters."""

    def cluster_sums(self) -> ClusterSums:
        y = self.data.y
        return ClusterSums(lambda point: self._sums(self.terms(point, y), y), 5, lambda _, sums: self._profile(sums))
