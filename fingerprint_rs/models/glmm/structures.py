"""Which kernel computes a generalised model's deviance, and what it is given."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core import Array, Indices
from ...core.interrupts import interruptibly
from ...engine.outcomes import Unavailable
from ...engine.protocol import Cost, Fingerprinter
from ..mixed.states import States
from . import blocked, factors, no_factor, one_factor
from .deviance import LaplaceDeviance

_STREAMS = 4
_EVEN = 1.3  # Of the largest cluster over the smallest. It leaves room for rows that differ in information.
_PASSES_OF_A_FIT = 400  # About; for a progress bar.


class OneFactorDeviance(LaplaceDeviance):
    @property
    def order(self) -> Indices:
        return self.data.by_cluster[0]

    @property
    def is_balanced(self) -> bool:  # type: ignore[override]
        """A row of these families tells about as much whatever its mean. With levels that differ by less than a factor
        of 2, the deviance of a normal model curves upwards wherever it is level.
        """
        data, family = self.data, self.family
        steady = len(self.further.names) > 2 if family.ordered else family.name == "gamma"
        if self.layout.covariance.size != 1 or not steady:
            return False
        sizes = np.bincount(data.clusters, data.weights * data.factors[0].z[:, 0] ** 2)
        return bool(sizes.max() < _EVEN * sizes.min()) and family.link in ("logit", "probit", "log")

    @cached_property
    def _structure(self) -> tuple[Array, Indices, Array]:
        data = self.data
        points, weights = np.polynomial.hermite_e.hermegauss(self.n_agq)
        nodes = np.array([points, np.log(weights / weights.sum()) + points**2 / 2])
        return self._ordered(data.factors[0].z), data.by_cluster[1], nodes

    @cached_property
    def cost(self) -> Cost:
        n, q = len(self.data.y), self.layout.covariance.n_effects
        per_row = self._row_cost * (3 + self.n_agq) + 0.4 * self.layout.coefficients.size + 2 * q * q
        return Cost(n * per_row + 300 * q * self.data.n_clusters, compiled=True)

    def _starts(self, n: int) -> Array:
        return np.zeros((n, self.data.n_clusters, self.layout.covariance.n_effects))

    def _run(self, data: Any, which: Indices, *parameters: Any, terms: Array | None = None) -> tuple[Array, ...]:
        terms = np.empty(self.data.n_clusters) if terms is None else terms
        arrays: Any = self._loops, *self.constants, *self._structure, *data, which, *parameters, terms
        return one_factor.evaluate(*arrays)


class NoFactorDeviance(OneFactorDeviance):
    @cached_property
    def _units(self) -> Indices:
        return self.data.clusters[self.order].astype(np.intp)

    def _run(self, data: Any, which: Indices, *parameters: Any, terms: Array | None = None) -> tuple[Array, ...]:
        (betas, others, roots, _), terms = parameters, np.empty(0) if terms is None else terms
        terms[:] = 0
        arrays: Any = self._loops, *self.constants, self._units, *data[:3], which, betas, others, terms
        values, *gradients = no_factor.evaluate(*arrays)
        return np.where(np.isfinite(values), values, np.nan), *gradients, roots

    def fingerprinter(self, optimum: States, order: int | None) -> Fingerprinter | Unavailable | None:
        found = super().fingerprinter(optimum, order)
        if not (self._screens_itself and isinstance(found, Fingerprinter)):
            return found
        # A fingerprint is screened too, which takes about a third as long as such a refit.
        return replace(found, cost=found.cost + Cost(self.n_evaluations * self.cost.nanoseconds / 3, compiled=True))


class BlockedDeviance(LaplaceDeviance):
    """For any factors, and for `n_agq` 0."""

    factorises_all_levels = True

    @cached_property
    def order(self) -> Indices:
        """Neighbouring rows tend to share a level, and each would wait for the last one's addition to it."""
        n = len(self.data.y)
        return np.argsort(np.arange(n) % -(-n // _STREAMS), kind="stable")

    @cached_property
    def structure(self) -> blocked.Structure:
        data, (pattern, effects, z, pairs) = self.data, factors.analyse(self.data)
        clusters = np.append(data.clusters[self.order], data.effect_clusters()[np.argsort(pattern.nodes.places)])
        observed = not self.expected or self._is_canonical
        effects, pairs = np.ascontiguousarray(effects[self.order].T, np.uint32), pairs.take(self.order, axis=1)
        profiled = self.constants[0][: None if self.n_agq == 0 else 0]
        return blocked.Structure(
            pattern,
            self._ordered(z),
            effects,
            pairs,
            self.layout.covariance.entries,
            clusters.astype(np.intp),
            profiled,
            observed,
        )

    @cached_property
    def cost(self) -> Cost:
        (q, n), p = self.structure.z.shape, len(self.structure.profiled)
        per_row = 4 * self._row_cost + 0.4 * self.layout.coefficients.size + 5 * q * (q + 2 + p)
        return Cost(n * per_row + 2 * factors.nanoseconds(self.structure.pattern), compiled=True)

    def _starts(self, n: int) -> Array:
        return np.zeros((n, len(self.structure.pattern.nodes.places) + len(self.structure.profiled)))

    def _run(self, data: Any, which: Indices, *parameters: Any, terms: Array | None = None) -> tuple[Array, ...]:
        schurs = np.full((len(which), p := len(self.structure.profiled), p), np.nan)
        terms = np.empty(0) if terms is None else terms
        arrays: Any = self._loops, *self.constants, self.structure, *data, which, *parameters, terms, schurs
        run = partial(blocked.evaluate, *arrays)
        whole = _PASSES_OF_A_FIT * factors.work(self.structure.pattern)
        return *interruptibly(run, len(which) * self.cost.nanoseconds, whole), schurs

    def fingerprinter(self, optimum: States, order: int | None) -> Fingerprinter | Unavailable | None:
        return super().fingerprinter(optimum, order) if self.n_agq else None

    def modes(self, point: Array) -> Array:
        return super().modes(point)[self.structure.pattern.nodes.places]
