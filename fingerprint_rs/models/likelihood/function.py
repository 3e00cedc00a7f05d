"""A log-likelihood function and its data, as objectives for any weights over the units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core import Array, Function, Indices, Transform, dense, quietly, tolerances as tol
from ...optimise.objective import Objective, is_outside
from ..sample import Sample
from .certain_rows import CertainRows


def _terms_at(loglik: Function, theta: Array) -> Array:
    """What a user's function returns, as a flat array. It is given a copy, which it may change."""
    return np.ravel(np.asarray(loglik(theta.copy()), dtype=np.float64))


@dataclass(frozen=True)
class UserLikelihood:
    sample: Sample
    bind: Callable[[Any], tuple[Function, Function | None]]
    """From a data set to its log-likelihood (one total, or terms to add up) and the gradient of that, if known.

    A log-likelihood from another language has the attribute `remark`: the warning of its last call, if any.
    """
    additive: bool = False
    """The terms belong to the rows, or else to the units, and each depends on its own unit alone."""
    weighted: Callable[[Array], tuple[Function, Function | None]] | None = None
    """Like `bind`, but from row weights. Given where the function is known to be additive, to avoid copies."""
    decode: Function | None = None
    """Given if a row of a batch is not weights. It makes the data set that the row stands for."""
    bounds: Array | None = None
    """(lower, upper) x parameters. The function is never called outside them."""
    rounding: float = 0.0
    """The error of its total, where that is far above double precision's."""

    def unit_terms(self) -> Transform:
        """From parameters to each unit's share of the original data's objective."""
        loglik, sample = self.bind(self.sample.data)[0], self.sample

        def terms(theta: Array) -> Array:
            if is_outside(theta, self.bounds):
                return np.full(len(sample.units), np.inf)
            values = -_terms_at(loglik, theta)
            return sample.unit_sums(values) if len(values) == len(sample.data) else values

        return terms

    def resample_terms(self, weights: Array) -> tuple[Transform, Array]:
        """For a function with a value for each unit: from parameters to a resample's terms, and the weight of each."""
        if self.decode is None:
            terms, drawn = self.unit_terms(), weights > 0
            return lambda theta: terms(theta)[drawn], weights[drawn]
        data = self.decode(weights)
        loglik, sample = self.bind(data)[0], self.sample
        column = sample.cluster_column
        clusters = sample.clusters if len(data) == len(sample.data) else None
        if column is not None and column in getattr(data, "columns", ()):
            clusters = np.unique(data[column], return_inverse=True)[1]

        def new_terms(theta: Array) -> Array:
            values = -_terms_at(loglik, theta)
            return values if clusters is None or len(values) != len(clusters) else dense(np.bincount(clusters, values))

        return new_terms, np.ones(1)

    def row_terms(self, theta: Array, rows: Indices) -> Array:
        """The negative log-likelihood of some rows, for a function that gives one value for each."""
        alone = self.additive and self.sample.clusters is None and self.weighted is None and len(rows) > 1
        theta = theta if self.bounds is None else np.clip(theta, *self.bounds)
        with quietly():
            values = -_terms_at(self.bind(self.sample.take(rows) if alone else self.sample.data)[0], theta)
        return values if alone else values[rows]

    def objective(self, weights: Array | None, scale: float = 1.0, home: Array | None = None) -> Objective:
        """For the original data if `weights` is None. The function sees a real resample wherever there is one.

        Given the original optimum as `home`, a row that is NaN only for being certain counts as such.
        """
        try:
            loglik, gradient = self._functions(weights)
        except Exception as error:  # The user's simulation, or the conversion of its data, failed for this resample.
            if weights is None:
                raise
            loglik, gradient = partial(_raise, error), None

        def slope(theta: Array) -> Array:
            assert gradient is not None
            return -np.asarray(gradient(theta), dtype=np.float64).reshape(-1, len(theta)).sum(axis=0)

        certain_rows = None if home is None else CertainRows(partial(_terms_at, loglik), home)

        def value(theta: Array) -> float:
            terms = np.asarray(loglik(theta.copy()))
            total = float(np.add.reduce(terms, None, np.float64))
            if math.isnan(total) and certain_rows is not None:
                total = certain_rows.total(theta, np.ravel(terms))
            return -total

        def remark() -> str:
            return getattr(loglik, "remark", "")

        def further_calls() -> int:
            return 0 if certain_rows is None else certain_rows.calls

        return Objective(value, gradient and slope, scale, remark, self.bounds, further_calls)

    def _functions(self, weights: Array | None) -> tuple[Function, Function | None]:
        if self.decode is not None and weights is not None:
            return self.bind(self.decode(weights))
        if self.weighted is not None:
            return self.weighted(
                np.ones(len(self.sample.data)) if weights is None else self.sample.row_weights(weights)
            )
        if weights is None or (weights == np.floor(weights)).all():
            return self.bind(self.sample.data if weights is None else self.sample.materialise(weights))
        terms, drawn = self.unit_terms(), weights > 0
        return lambda theta: -(weights[drawn] @ terms(theta)[drawn]), None

    def examined(self, theta: Array, probes: Array) -> "UserLikelihood":
        """Find out by trial, at `theta` and on a few `probes` (rows of counts), how the function treats its data."""
        likelihood = self
        if self.sample.cluster_column is not None:
            relabelled = replace(self, sample=replace(self.sample, data=self.sample.relabelled()))
            both = relabelled.objective(None)(theta), self.objective(None)(theta)
            if not np.isclose(*both, rtol=10 * tol.NO_SPREAD, atol=10 * self.rounding):
                likelihood = replace(self, sample=replace(self.sample, cluster_column=None))
        if self.weighted is not None:
            return likelihood
        terms = likelihood.unit_terms()(theta)
        if len(terms) != len(self.sample.units):
            return likelihood
        totals = np.array([likelihood.objective(counts)(theta) for counts in probes])
        usable = np.isfinite(totals)
        return replace(likelihood, additive=bool(usable.any() and self.adds_up(totals, probes, terms)[usable].all()))

    def adds_up(self, totals: Array, counts: Array, terms: Array) -> Any:
        """Whether each resample's objective is its counts times the units' terms, to within rounding."""
        return np.abs(totals - counts @ terms) <= tol.SAME_SUM * (counts @ np.abs(terms)) + 10 * self.rounding


def _raise(error: Exception, theta: Array) -> None:
    raise error
