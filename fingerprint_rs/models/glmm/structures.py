"""The three deviances of a generalised model: for one grouping factor, for none, and for any.

Each arranges the data for its own kernel, calls that, and estimates how long a call takes. `deviance` has what they
share, and `arguments` describes what the kernels take. A row has q random effects, and `n_agq` is lme4's nAGQ.
The *modes* are the likeliest random effects. With `n_agq` 0 the fixed effects are *profiled*: found together with them.

A *fingerprint* is a cheap summary of a resample, made of its derivatives up to some order at the original optimum.
*Screening* is a quick regression that looks for resamples with no finite optimum.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...core import Array, Indices
from ...core.interrupts import interruptibly
from ...engine.outcomes import Unavailable
from ...engine.protocol import Cost, Fingerprinter
from ..mixed.states import States
from . import blocked, blocked_system, factors, no_factor, one_factor, runs
from .arguments import Batch, Request
from .deviance import KernelOutput, LaplaceDeviance

_N_STREAMS = 4
"""The blocked kernel takes its rows in turn from so many parts of the data."""
_MOST_EVEN_RATIO = 1.3
"""Clusters are even if the largest is less than this times the smallest. Theory allows 2 (see `is_balanced`), and
this leaves room for rows that differ in information."""
_FEW_CATEGORIES = 3
"""With no more categories than this, what an ordered response tells depends much on its mean."""
_FACTORISATIONS_OF_A_FIT = 400
"""A progress bar takes a fit to be about so many factorisations."""
_SCREENINGS_A_REFIT = 3
"""If screening fits the model itself, a refit takes about as long as this many screenings."""

# Rough times of the kernels' parts.
_NANOSECONDS_A_COEFFICIENT = 0.4  # The time for each coefficient in each row.
_NANOSECONDS_A_DENSE_PAIR = 2  # The time for each pair of a row's effects, with one factor.
_NANOSECONDS_A_SPARSE_PAIR = 5  # The blocked kernel's time for each of a row's effects and each column that it meets.
_NANOSECONDS_A_CLUSTER_EFFECT = 300  # The time for each effect of each cluster, with one factor.

# How often an evaluation does each thing.
_PASSES_FOR_THE_MODES = 3  # The passes over the rows' formulas, with one factor. Each node takes one more.
_BLOCKED_PASSES = 4  # The blocked kernel's passes over the rows' formulas.
_BLOCKED_OTHER_COLUMNS = 2  # Its passes over the predictor and its slope, each of which counts as a column.
_BLOCKED_FACTORISATIONS = 2  # The blocked kernel's factorisations, each of which is timed with an inversion.


class OneFactorDeviance(LaplaceDeviance):
    """The deviance for one grouping factor, whose clusters are integrated out one by one."""

    @property
    def order(self) -> Indices:
        """The order of the rows, in which those of each cluster are together."""
        rows_by_cluster, _ = self.data.by_cluster
        return rows_by_cluster

    @property
    def is_balanced(self) -> bool:  # type: ignore[override]
        """Whether there is one variance, whose clusters are so alike in information that it has only one optimum.

        With levels that differ by less than a factor of 2, the deviance of a normal model curves upwards wherever it is
        level. That carries over to families in which a row tells about as much whatever its mean: the gamma, and an
        ordered response with many categories.
        """
        data = self.data
        family = self.family
        if family.ordered:
            n_categories = len(self.further.names) + 1
            rows_are_alike = n_categories > _FEW_CATEGORIES
        else:
            rows_are_alike = family.name == "gamma"
        has_one_variance = self.layout.covariance.size == 1
        has_usual_link = family.link in ("logit", "probit", "log")
        if not (has_one_variance and rows_are_alike and has_usual_link):
            return False
        (factor,) = data.factors
        (z,) = factor.z.T  # The design of its one effect.
        sizes = np.bincount(data.clusters, data.weights * z**2)
        return bool(sizes.max() < _MOST_EVEN_RATIO * sizes.min())

    @cached_property
    def _structure(self) -> runs.Structure:
        """The factor's design in the kernel's order, and the Gauss-Hermite rule with `n_agq` nodes."""
        _, bounds = self.data.by_cluster
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.n_agq)
        log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
        (factor,) = self.data.factors
        return runs.Structure(self._ordered(factor.z), bounds, nodes, log_weights)

    @cached_property
    def cost(self) -> Cost:
        """The rough time of one evaluation."""
        q = self.layout.covariance.n_effects
        for_formulas = self._row_nanoseconds * (_PASSES_FOR_THE_MODES + self.n_agq)
        for_coefficients = _NANOSECONDS_A_COEFFICIENT * self.layout.coefficients.size
        for_effects = _NANOSECONDS_A_DENSE_PAIR * q * q
        per_row = for_formulas + for_coefficients + for_effects
        per_cluster = _NANOSECONDS_A_CLUSTER_EFFECT * q
        return Cost(len(self.data.y) * per_row + per_cluster * self.data.n_clusters, compiled=True)

    def _zero_modes(self, n_resamples: int) -> Array:
        return np.zeros((n_resamples, self.data.n_clusters, self.layout.covariance.n_effects))

    def _run(self, batch: Batch, request: Request) -> KernelOutput:
        evaluation = one_factor.evaluate(self._row_functions, self.row_data, self._structure, batch, request)
        return KernelOutput(evaluation)


class NoFactorDeviance(OneFactorDeviance):
    """The deviance with no random effect. Its clusters are the units that the bootstrap draws, and q is 0."""

    @cached_property
    def _units(self) -> Indices:
        """The number of each row's unit, in the kernel's order."""
        return self.data.clusters[self.order].astype(np.intp)

    def _run(self, batch: Batch, request: Request) -> KernelOutput:
        """Call the kernel, and mark an infinite value as undefined."""
        evaluation = no_factor.evaluate(self._row_functions, self.row_data, self._units, batch, request)
        evaluation.values[np.isinf(evaluation.values)] = np.nan
        return KernelOutput(evaluation)

    def fingerprinter(self, optimum: States, order: int | None) -> Fingerprinter | Unavailable | None:
        """Make the usual fingerprints, but count the screening in their cost if that fits the model itself."""
        fingerprinter = super().fingerprinter(optimum, order)
        if not (self._screens_itself and isinstance(fingerprinter, Fingerprinter)):
            return fingerprinter
        refit_nanoseconds = self.n_evaluations * self.cost.nanoseconds
        screening_cost = Cost(refit_nanoseconds / _SCREENINGS_A_REFIT, compiled=True)
        return replace(fingerprinter, cost=fingerprinter.cost + screening_cost)


class BlockedDeviance(LaplaceDeviance):
    """The deviance for several grouping factors, or for `n_agq` 0, from one sparse factor over all their levels."""

    factorises_all_levels = True

    @cached_property
    def order(self) -> Indices:
        """The order of the rows, which are taken in turn from a few long streams.

        Neighbouring rows tend to share a level, and each would wait for the last one's addition to that level's sum.
        """
        n_rows = len(self.data.y)
        stream_length = math.ceil(n_rows / _N_STREAMS)
        places_in_stream = np.arange(n_rows) % stream_length
        return np.argsort(places_in_stream, kind="stable")

    @cached_property
    def structure(self) -> blocked_system.Structure:
        """How the random effects enter the rows. Rows are in the kernel's order, and effects in the factor's."""
        data = self.data
        analysis = factors.analyse(data)
        effect_order = np.argsort(analysis.pattern.nodes.places)  # `places` has each effect's column in the factor.
        clusters = np.append(data.clusters[self.order], data.effect_clusters()[effect_order])
        if self.n_agq == 0:
            profiled = self.row_data.x
        else:
            profiled = np.empty((0, len(data.y)))
        return blocked_system.Structure(
            pattern=analysis.pattern,
            z=self._ordered(analysis.z),
            effects=np.ascontiguousarray(analysis.effects[self.order].T, np.uint32),
            pairs=analysis.pairs.take(self.order, axis=1),
            entries=self.layout.covariance.entries,
            clusters=clusters.astype(np.intp),
            profiled=profiled,
            w_is_observed=not self.expected or self._is_canonical,
        )

    @cached_property
    def cost(self) -> Cost:
        """The rough time of one evaluation."""
        q, n_rows = self.structure.z.shape
        n_profiled = len(self.structure.profiled)
        for_coefficients = _NANOSECONDS_A_COEFFICIENT * self.layout.coefficients.size
        n_columns_met = q + _BLOCKED_OTHER_COLUMNS + n_profiled
        for_effects = _NANOSECONDS_A_SPARSE_PAIR * q * n_columns_met
        per_row = _BLOCKED_PASSES * self._row_nanoseconds + for_coefficients + for_effects
        for_factorising = _BLOCKED_FACTORISATIONS * factors.nanoseconds(self.structure.pattern)
        return Cost(n_rows * per_row + for_factorising, compiled=True)

    def _zero_modes(self, n_resamples: int) -> Array:
        n_effects = len(self.structure.pattern.nodes.places)
        return np.zeros((n_resamples, n_effects + len(self.structure.profiled)))

    def _run(self, batch: Batch, request: Request) -> KernelOutput:
        """Call the kernel, which may take long, in such a way that it can be watched and stopped.

        Beside the evaluation it returns, for each point, the Cholesky factor of the curvature in the profiled fixed
        effects once the random ones are eliminated: that of a Schur complement.
        """
        n_points = len(request.resamples)
        n_profiled = len(self.structure.profiled)
        schurs = np.full((n_points, n_profiled, n_profiled), np.nan)
        run = partial(blocked.evaluate, self._row_functions, self.row_data, self.structure, batch, request, schurs)
        work_of_a_fit = _FACTORISATIONS_OF_A_FIT * factors.work(self.structure.pattern)
        evaluation = interruptibly(run, n_points * self.cost.nanoseconds, work_of_a_fit)
        return KernelOutput(evaluation, schurs)

    def fingerprinter(self, optimum: States, order: int | None) -> Fingerprinter | Unavailable | None:
        """Make the usual fingerprints, unless the fixed effects are found with the modes, which ties the clusters."""
        if self.n_agq == 0:
            return None
        return super().fingerprinter(optimum, order)

    def modes(self, point: Array) -> Array:
        """Give the modes for the original data at a point, in the data's order of the effects."""
        in_factor_order = super().modes(point)
        return in_factor_order[self.structure.pattern.nodes.places]
