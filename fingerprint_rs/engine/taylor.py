"""Fingerprints of objectives that are sums over units: one matrix product, then a Newton step or two.

A unit is what the case bootstrap draws, and a batch holds each resample's weights over the units. With k parameters,
and d a step away from the original optimum, a resample's objective has the Taylor *expansion*

    g'd + d'Hd / 2 + T[d, d, d] / 6.

A row of *derivatives* holds the gradient g, then the distinct entries of the Hessian H, and then those of T, in the
order of `differences.derivative_indices`. Its *order* is 1, 2 or 3, as it stops after g, H or T. The minimum of the
expansion is the fingerprint's guess at the optimum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Array, Indices, Transform, dense
from ..kernels.compiled import kernel
from ..kernels.numerics import cholesky, cholesky_solve
from ..optimise.differences import table_width
from .protocol import Cost, Fingerprinter, Fingerprints

MAX_TABLE_CELLS = 4 * 10**7
"""The most cells in a table of the units' derivatives, which then takes 320 MB. Beyond that, a lower order is used."""

_MOST_DERIVATIVES = 500  # Third derivatives pay while there are at most a few hundred derivatives in all.
# Up to this many multiplications in one call, OpenBLAS does not first copy the table, which takes half the time.
_SMALL_PRODUCT = 10**6
_FEWEST_UNITS_AT_ONCE = 256  # Each product takes at least this many units, so that the calls of BLAS stay few.
_PIVOT_FLOOR = 0.0  # The Cholesky factors here need only positive pivots, since curvature is judged afterwards.
# A resample with less than this share of the original curvature in some direction is too unlike it to expand about it.
_LEAST_CURVATURE = 0.05
# A resample is also too unlike the original data if its third derivatives change Newton's step by over this share.
_LARGEST_CORRECTION = 0.6
_CUBIC_ITERATIONS = 3  # Newton's step is corrected for the third derivatives this many times.

# The nanoseconds that a fingerprint is presumed to take. Solving for k parameters takes k³ more.
_TIME_PER_WEIGHT = 1.5
_TIME_PER_PRODUCT = 0.05
_TIME_PER_RESAMPLE = 500
_TIME_PER_BATCH = 2e5


def best_order(n_params: int) -> int:
    """Return the order of derivatives that pays best for this many parameters."""
    return 3 if table_width(n_params, 3) <= _MOST_DERIVATIVES else 2


def affordable_order(n_units: int, n_params: int, wanted: int) -> int:
    """Return the highest order up to `wanted` whose table fits in memory, or 1 if none does."""
    for order in range(wanted, 1, -1):
        if n_units * table_width(n_params, order) <= MAX_TABLE_CELLS:
            return order
    return 1


@dataclass(frozen=True)
class UnitDerivatives:
    """Each unit's derivatives at the original optimum. A resample's derivatives are its weights times these."""

    table: Array
    """The derivatives, with a row for each unit."""
    curvature: Array
    """The Hessian of the original data."""
    gradient_offset: Array
    """The term that is added to every gradient, for any part of the objective that is not a sum over units."""
    report: Transform
    """The function that takes rows of steps away from the original optimum to rows of parameters."""

    def fingerprinter(self) -> Fingerprinter:
        """Make the fingerprinter that works from this table. It declares the time to sum it and solve for a step."""
        n_units, n_derivatives = self.table.shape
        summing_time = n_units * (_TIME_PER_WEIGHT + _TIME_PER_PRODUCT * n_derivatives)
        nanoseconds = summing_time + _TIME_PER_RESAMPLE + len(self.curvature) ** 3
        cost = Cost(nanoseconds, compiled=True, overhead=_TIME_PER_BATCH)
        return Fingerprinter(self._fingerprints, cost, units=self)

    def sums(self, batch: Array) -> Array:
        """Return batch @ table. It is taken over some units at a time, so that each product is a small one."""
        table = self._contiguous_table
        n_units, n_derivatives = table.shape
        size = max(_SMALL_PRODUCT // (len(batch) * n_derivatives), _FEWEST_UNITS_AT_ONCE)
        derivatives = batch[:, :size] @ table[:size]
        for first in range(size, n_units, size):
            units = slice(first, first + size)
            derivatives += batch[:, units] @ table[units]
        return derivatives

    def without(self, units: Indices) -> Fingerprints:
        """Fingerprint the original data less each of these units in turn."""
        return expand(self._original_derivatives - self.table[units], self.curvature, self.report)

    def _fingerprints(self, batch: Array) -> Fingerprints:
        """Fingerprint a batch of weights over the units."""
        derivatives = self.sums(batch)
        derivatives[:, self._gradient_columns] += self.gradient_offset
        return expand(derivatives, self.curvature, self.report)

    @property
    def _gradient_columns(self) -> slice:
        """The columns of a row of derivatives that hold the gradient."""
        return slice(len(self.curvature))

    @cached_property
    def _contiguous_table(self) -> Array:
        """The table of derivatives, laid out in memory as BLAS needs it."""
        return dense(self.table)

    @cached_property
    def _original_derivatives(self) -> Array:
        """The derivatives of the original data, in which every unit has a weight of 1."""
        derivatives = self.table.sum(axis=0)
        derivatives[self._gradient_columns] += self.gradient_offset
        return derivatives


def expand(derivatives: Array, curvature: Array, report: Transform) -> Fingerprints:
    """Make fingerprints from resamples x derivatives, with no evaluations counted.

    `curvature` is the Hessian of the original data, and `report` takes steps to parameters. The features are the steps
    to the expansions' minima, in standard errors. A resample too unlike the original data has no fingerprint.
    """
    n_params = len(curvature)
    factor, rank = cholesky(dense(curvature), _PIVOT_FLOOR)
    steps, lower_order_steps = _minimise_expansions(dense(derivatives), factor)
    # A row of steps times the Cholesky factor is in standard errors. The correction is what the last order added.
    correction = np.linalg.norm((steps - lower_order_steps) @ factor, axis=1)
    has_third_derivatives = derivatives.shape[1] > table_width(n_params, 2)
    if has_third_derivatives:
        newton_lengths = np.linalg.norm(lower_order_steps @ factor, axis=1)
        steps[correction > _LARGEST_CORRECTION * newton_lengths] = np.nan
    if rank < n_params:  # The original data has no strict minimum to expand about.
        steps[:] = np.nan
    return Fingerprints(
        features=steps @ factor,
        guess=report(steps),
        correction=correction,
        evaluations=np.zeros(len(steps), dtype=np.intp),
    )


@kernel
def _minimise_expansions(derivatives: Array, original_factor: Array) -> tuple[Array, Array]:
    """Minimise g'd + d'Hd / 2 + T[d, d, d] / 6 near d = 0, for each row (g, H, T) of resamples x derivatives.

    T may be absent, and then H too. The original data's Hessian then stands in for H: `original_factor` is its k x k
    Cholesky factor. With T, the equation Hd = -(g + T[., d, d] / 2) is iterated from Newton's step.

    It returns two arrays of resamples x k: the steps d, which are NaN where H has too little curvature; and the steps
    that one order less gives. At order 1 the two are the same.
    """
    n_resamples, n_derivatives = derivatives.shape
    k = len(original_factor)
    first_of_third = k + k * (k + 1) // 2
    has_hessian = n_derivatives > k
    has_third_derivatives = n_derivatives > first_of_third
    steps = np.empty((n_resamples, k))
    lower_order_steps = np.empty((n_resamples, k))
    hessian = np.empty((k, k))
    corrected_gradient = np.empty(k)
    for row, terms in enumerate(derivatives):
        gradient = terms[:k]
        # These two hold -d, which is the step uphill.
        uphill = cholesky_solve(original_factor, gradient)
        lower_order_uphill = uphill
        is_curved = True
        if has_hessian:
            column = k
            for i in range(k):
                for j in range(i, k):
                    hessian[i, j] = terms[column]
                    hessian[j, i] = terms[column]
                    column += 1
            factor, _ = cholesky(hessian, _PIVOT_FLOOR)
            for i in range(k):
                is_curved = is_curved and factor[i, i] ** 2 > _LEAST_CURVATURE * original_factor[i, i] ** 2
            uphill = cholesky_solve(factor, gradient)
            if has_third_derivatives:
                lower_order_uphill = uphill
                for _ in range(_CUBIC_ITERATIONS):
                    _cubic_gradient(gradient, terms[first_of_third:], uphill, corrected_gradient)
                    uphill = cholesky_solve(factor, corrected_gradient)
        for i in range(k):
            steps[row, i] = -uphill[i] if is_curved else np.nan
            lower_order_steps[row, i] = -lower_order_uphill[i]
    return steps, lower_order_steps


@kernel
def _cubic_gradient(gradient: Array, third: Array, d: Array, out: Array) -> None:
    """Write gradient + T[., d, d] / 2 to `out`. Each has length k, and `third` holds T's entries with i <= j <= m.

    In T[d, d, d] / 6, the product d_i d_j d_m has its entry of T over the number of orderings of (i, j, m) that leave
    it the same. This adds up the gradients of those terms.
    """
    k = len(d)
    for i in range(k):
        out[i] = gradient[i]
    column = 0
    for i in range(k):
        for j in range(i, k):
            for m in range(j, k):
                if i < j < m:
                    n_same_orderings = 1.0
                elif i < m:
                    n_same_orderings = 2.0
                else:
                    n_same_orderings = 6.0
                coefficient = third[column] / n_same_orderings
                out[i] += coefficient * d[j] * d[m]
                out[j] += coefficient * d[i] * d[m]
                out[m] += coefficient * d[i] * d[j]
                column += 1
