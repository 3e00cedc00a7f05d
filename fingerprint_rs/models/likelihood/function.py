"""A user's log-likelihood function and its data, as objectives for any resample.

A *unit* is what the case bootstrap draws: a row or a cluster. A *resample* is one row of a batch, which as a rule holds
a weight for each unit. The *objective* is the negative log-likelihood, a *term* is one row's or one unit's share of it,
and `theta` is a vector of parameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...core import Array, Function, Indices, Mask, Transform, dense, quietly, tolerances as tol
from ...optimise.objective import Objective, is_outside
from ..sample import Sample
from .certain_rows import CertainRows

Binder = Callable[[Any], tuple[Function, Function | None]]
"""A function that takes a data set to its log-likelihood, and to the gradient of that or None. Both take `theta`."""

ROUNDING_MARGIN = 10
"""A difference is put down to rounding if it is within this many times a function's usual rounding error."""
_SAME_TOTAL = 10 * tol.NO_SPREAD
"""A total may change by this share when only the order of its clusters does."""


class WeightedTerms(NamedTuple):
    """The terms of one resample's units, and how much each counts."""

    terms_at: Transform
    """The function from parameters to the terms."""
    weights: Array | None
    """The weight of each term, or None if they are all 1."""


@dataclass(frozen=True)
class UserLikelihood:
    """A log-likelihood function, its original data, and what is known of how it treats its data."""

    sample: Sample
    bind: Binder
    """The maker of a data set's log-likelihood, which may return one total, or values to add up.

    A log-likelihood from another language has the attribute `remark`. That is the warning of its last call, and is
    empty if it gave none.
    """
    additive: bool = False
    """Whether there is a value for each row or each unit, and each depends on its own unit alone."""
    weighted: Binder | None = None
    """A binder that takes row weights in place of data, to avoid copies. Only a package's model has one."""
    decode: Function | None = None
    """The function that makes the data set that a resample stands for, or None if resamples are weights."""
    bounds: Array | None = None
    """The parameters' bounds, as (lower, upper) x parameters. The function is never called outside them."""
    rounding: float = 0.0
    """The error of the function's total, where that is far above double precision's."""

    @property
    def n_units(self) -> int:
        """The number of units in the original data."""
        return len(self.sample.units)

    @property
    def is_known_sum(self) -> bool:
        """Whether this is a package's model that takes weights, and so is known without trial to be additive."""
        return self.weighted is not None

    def loglik_of(self, data: Any) -> Function:
        """Make a data set's log-likelihood, as a function of the parameters."""
        loglik, _gradient = self.bind(data)
        return loglik

    def objective(self, resample: Array | None, scale: float = 1.0, home: Array | None = None) -> Objective:
        """Make a resample's objective, divided by `scale`. If `resample` is None, it is the original data's.

        If the original optimum is given as `home`, a row that is NaN only because its outcome has become certain
        counts as 0.
        """
        try:
            loglik, gradient = self._bind_resample(resample)
        except Exception as error:  # The user's simulation, or the conversion of its data, failed for this resample.
            if resample is None:
                raise
            loglik = partial(_raise, error)  # So every call reports that fault.
            gradient = None
        functions = _DataSetFunctions(loglik, gradient, home)
        return Objective(
            functions.value,
            gradient=None if gradient is None else functions.gradient,
            scale=scale,
            last_remark=functions.last_remark,
            bounds=self.bounds,
            further_calls=functions.further_calls,
        )

    def _bind_resample(self, resample: Array | None) -> tuple[Function, Function | None]:
        """Give a resample's log-likelihood and gradient. The function sees resampled data wherever that exists."""
        if resample is None:
            if self.weighted is not None:
                return self.weighted(np.ones(len(self.sample.data)))
            return self.bind(self.sample.data)
        if self.decode is not None:
            return self.bind(self.decode(resample))
        if self.weighted is not None:
            return self.weighted(self.sample.row_weights(resample))
        are_counts = (resample == np.floor(resample)).all()
        if are_counts:
            return self.bind(self.sample.materialise(resample))

        # No data set has fractions of units, so the original's terms are weighted.
        unit_terms = self.unit_terms()
        drawn = resample > 0

        def loglik(theta: Array) -> Array:
            return -(resample[drawn] @ unit_terms(theta)[drawn])

        return loglik, None

    def unit_terms(self) -> Transform:
        """Make the function from parameters to each unit's term in the original data. It may raise.

        Values that are one for each row are summed within the units. Any others are only negated.
        """
        loglik = self.loglik_of(self.sample.data)
        sample = self.sample

        def terms(theta: Array) -> Array:
            """Give the terms, which are all infinite outside the bounds."""
            if is_outside(theta, self.bounds):
                return np.full(self.n_units, np.inf)
            values = -_flat_values(loglik, theta)
            return sample.unit_sums(values) if len(values) == len(sample.data) else values

        return terms

    def resample_terms(self, resample: Array) -> WeightedTerms:
        """Make the terms of a resample's units. The user's function must return a value for each row or unit."""
        if self.decode is None:
            unit_terms = self.unit_terms()
            drawn = resample > 0

            def drawn_terms(theta: Array) -> Array:
                return unit_terms(theta)[drawn]

            return WeightedTerms(drawn_terms, weights=resample[drawn])

        data = self.decode(resample)
        loglik = self.loglik_of(data)
        clusters = self._clusters_of(data)

        def new_terms(theta: Array) -> Array:
            """Give the terms, summing any that are one for each row within the clusters."""
            values = -_flat_values(loglik, theta)
            if clusters is None or len(values) != len(clusters):
                return values
            return dense(np.bincount(clusters, values))

        return WeightedTerms(new_terms, weights=None)

    def _clusters_of(self, data: Any) -> Indices | None:
        """Number the clusters of a new data set's rows: by its own column, or else as in the original if it can be."""
        column = self.sample.cluster_column
        if column is not None and hasattr(data, "columns") and column in data.columns:
            _, clusters = np.unique(data[column], return_inverse=True)
            return clusters
        return self.sample.clusters if len(data) == len(self.sample.data) else None

    def row_terms(self, theta: Array, rows: Indices) -> Array:
        """Give the terms of some of the original rows, for a function that returns one value for each row.

        The function is called on those rows alone if they can stand alone, and otherwise on all the data.
        """
        if self.bounds is not None:
            lower, upper = self.bounds
            theta = np.clip(theta, lower, upper)
        rows_are_independent = self.additive and self.sample.clusters is None
        can_stand_alone = rows_are_independent and not self.is_known_sum and len(rows) > 1
        with quietly():
            data = self.sample.take(rows) if can_stand_alone else self.sample.data
            loglik = self.loglik_of(data)
            values = -_flat_values(loglik, theta)
        return values if can_stand_alone else values[rows]

    def examined(self, theta: Array, probes: Array) -> "UserLikelihood":
        """Find out by trial at `theta` how the function treats its data, and give the likelihood that knows it.

        Resamples keep their cluster labels if the function reads those as values. It is `additive` if its totals add up
        on the `probes`, which are a few resamples' counts.
        """
        likelihood = self
        if self.sample.cluster_column is not None and self._reads_labels_as_values(theta):
            likelihood = replace(self, sample=replace(self.sample, cluster_column=None))
        if self.is_known_sum:
            return likelihood
        terms_at = likelihood.unit_terms()
        terms = terms_at(theta)
        if len(terms) != self.n_units:
            return likelihood
        objectives = (likelihood.objective(counts) for counts in probes)
        totals = np.array([objective(theta) for objective in objectives])
        usable = np.isfinite(totals)
        additive = usable.any() and self.adds_up(totals, probes, terms)[usable].all()
        return replace(likelihood, additive=bool(additive))

    def _reads_labels_as_values(self, theta: Array) -> bool:
        """Tell whether the log-likelihood changes when the clusters are renumbered, as it may if they are years."""
        relabelled_sample = replace(self.sample, data=self.sample.relabelled())
        relabelled_objective = replace(self, sample=relabelled_sample).objective(resample=None)
        relabelled_value = relabelled_objective(theta)
        objective = self.objective(resample=None)
        value = objective(theta)
        return not np.isclose(relabelled_value, value, rtol=_SAME_TOTAL, atol=ROUNDING_MARGIN * self.rounding)

    def adds_up(self, totals: Array, counts: Array, terms: Array) -> Mask:
        """Tell which resamples' `totals` are their rows of `counts` times the units' `terms`, to within rounding."""
        allowed_errors = tol.SAME_SUM * (counts @ np.abs(terms)) + ROUNDING_MARGIN * self.rounding
        errors: Array = np.abs(totals - counts @ terms)
        is_within_rounding: Mask = errors <= allowed_errors
        return is_within_rounding


class _DataSetFunctions:
    """The user's functions for one data set, in the form that an `Objective` calls."""

    def __init__(self, loglik: Function, gradient: Function | None, home: Array | None) -> None:
        self._loglik = loglik
        self._gradient = gradient
        self._certain_rows = None if home is None else CertainRows(partial(_flat_values, loglik), home)

    def value(self, theta: Array) -> float:
        """Give the negative of the total log-likelihood."""
        values = np.asarray(self._loglik(theta.copy()))
        total = float(np.add.reduce(values, axis=None, dtype=np.float64))  # It is `np.sum` with less overhead.
        if math.isnan(total) and self._certain_rows is not None:
            total = self._certain_rows.total(theta, np.ravel(values))
        return -total

    def gradient(self, theta: Array) -> Array:
        """Give the gradient of `value`. The user's may be one total, or have a row for each row of the data."""
        assert self._gradient is not None
        rows = np.asarray(self._gradient(theta), dtype=np.float64).reshape(-1, len(theta))
        return -rows.sum(axis=0)

    def last_remark(self) -> str | None:
        """Give the warning of the log-likelihood's last call, if it keeps them and there was one."""
        remark = getattr(self._loglik, "remark", None)
        return None if remark == "" else remark

    def further_calls(self) -> int:
        """Count the calls that were spent on explaining NaN rows."""
        return 0 if self._certain_rows is None else self._certain_rows.calls


def _flat_values(loglik: Function, theta: Array) -> Array:
    """Give what a user's function returns, as a flat array. It is handed a copy of `theta`, which it may change."""
    return np.ravel(np.asarray(loglik(theta.copy()), dtype=np.float64))


def _raise(error: Exception, theta: Array) -> None:
    """Stand in for a log-likelihood that could not be made, by raising that error at any `theta`."""
    raise error
