"""Fingerprints of objectives that are sums over units: one matrix product, then a Newton step or two."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Array, Indices, Transform, dense
from ..kernels.compiled import kernel
from ..kernels.numerics import cholesky, cholesky_solve
from ..optimise.differences import table_width
from .protocol import Cost, Fingerprinter, Fingerprints

MAX_TABLE_CELLS = 4 * 10**7
"""320 MB of per-unit derivatives. Beyond that, a lower order is used."""

# Multiplications in one call of BLAS. Up to this, OpenBLAS does not first copy the table, which takes half the time.
_SMALL_PRODUCT = 10**6
# A resample with less than this share of the original curvature in some direction is too unlike it to expand about it.
_LEAST_CURVATURE = 0.05
# So is one whose third derivatives change Newton's step by more than this share of it.
_LARGEST_CORRECTION = 0.6


def best_order(n_params: int) -> int:
    """Third derivatives pay while there are at most a few hundred of them."""
    return 3 if table_width(n_params, 3) <= 500 else 2


def affordable_order(n_units: int, n_params: int, wanted: int) -> int:
    """The highest order up to `wanted` whose table fits in memory."""
    return max(n for n in range(1, wanted + 1) if n == 1 or n_units * table_width(n_params, n) <= MAX_TABLE_CELLS)


@dataclass(frozen=True)
class UnitDerivatives:
    """The derivatives of a resample's objective at the original optimum are its weights times those of the units."""

    table: Array
    """Units x `derivative_indices`."""
    curvature: Array
    """The Hessian of the original data."""
    gradient_offset: Array
    """Added to every gradient. It stands for any part of the objective that is not a sum over units."""
    report: Transform
    """From steps away from the original optimum to parameters, row by row."""

    def fingerprinter(self) -> Fingerprinter:
        n_units, width = self.table.shape
        nanoseconds = n_units * (1.5 + 0.05 * width) + 500 + len(self.curvature) ** 3
        return Fingerprinter(self._of, Cost(nanoseconds, compiled=True, overhead=2e5), self)

    def sums(self, batch: Array) -> Array:
        """batch @ table."""
        size, table = max(_SMALL_PRODUCT // (len(batch) * self.table.shape[1]), 256), self._by_rows
        derivatives = batch[:, :size] @ table[:size]
        for first in range(size, len(table), size):
            derivatives += batch[:, first : first + size] @ table[first : first + size]
        return derivatives

    def _of(self, batch: Array) -> Fingerprints:
        derivatives = self.sums(batch)
        derivatives[:, : len(self.curvature)] += self.gradient_offset
        return expand(derivatives, self.curvature, self.report)

    @cached_property
    def _by_rows(self) -> Array:
        return dense(self.table)

    @cached_property
    def _total(self) -> Array:
        return self.table.sum(axis=0) + np.pad(self.gradient_offset, (0, self.table.shape[1] - len(self.curvature)))

    def without(self, units: Indices) -> Fingerprints:
        """Of the data less each of those units in turn."""
        return expand(self._total - self.table[units], self.curvature, self.report)


def expand(derivatives: Array, curvature: Array, report: Transform) -> Fingerprints:
    """Fingerprints from resamples x `derivative_indices`, with no evaluations counted.

    The features are the steps to the expansions' minima, in standard errors.
    """
    root, rank = cholesky(dense(curvature), 0.0)
    steps, before = _minimise_expansions(dense(derivatives), root)
    correction, length = (np.linalg.norm(each @ root, axis=1) for each in (steps - before, before))
    unlike = (correction > _LARGEST_CORRECTION * length) & (derivatives.shape[1] > table_width(len(root), 2))
    steps[unlike | (rank < len(root))] = np.nan
    return Fingerprints(steps @ root, report(steps), correction, np.zeros(len(steps), dtype=np.intp))


@kernel
def _minimise_expansions(derivatives: Array, original: Array) -> tuple[Array, Array]:
    """Minimise g'd + d'Hd / 2 + T[d, d, d] / 6 near d = 0, for each row (g, H, T) of resamples x derivatives.

    T may be absent, and then H too, for which the Cholesky factor of the `original` one stands in. Returns the steps d,
    NaN where there is no minimum; and the same without the highest order.
    """
    n, k = len(derivatives), len(original)
    steps, lower, hessian, pull = np.empty((n, k)), np.empty((n, k)), np.empty((k, k)), np.empty(k)
    for row, terms in enumerate(derivatives):
        step = before = cholesky_solve(original, terms[:k])
        usable, column = True, k
        if len(terms) > k:
            for i in range(k):
                for j in range(i, k):
                    hessian[i, j] = hessian[j, i] = terms[column]
                    column += 1
            factor, _ = cholesky(hessian, 0.0)
            for i in range(k):
                usable &= factor[i, i] ** 2 > _LEAST_CURVATURE * original[i, i] ** 2
            step = cholesky_solve(factor, terms[:k])
            if len(terms) > column:
                before = step
                for _ in range(3):
                    _cubic_gradient(terms[:k], terms[column:], step, pull)
                    step = cholesky_solve(factor, pull)
        for i in range(k):
            steps[row, i], lower[row, i] = -step[i] if usable else np.nan, -before[i]
    return steps, lower


@kernel
def _cubic_gradient(gradient: Array, third: Array, d: Array, out: Array) -> None:
    """out = gradient + T[., d, d] / 2, where `third` holds T's distinct entries."""
    k, column = len(d), 0
    for i in range(k):
        out[i] = gradient[i]
    for i in range(k):
        for j in range(i, k):
            for m in range(j, k):
                coefficient = third[column] / (1.0 if i < j < m else 2.0 if i < m else 6.0)
                out[i] += coefficient * d[j] * d[m]
                out[j] += coefficient * d[i] * d[m]
                out[m] += coefficient * d[i] * d[j]
                column += 1
