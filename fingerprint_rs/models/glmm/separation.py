"""Telling whether a binomial or count model has a finite optimum in its fixed effects.

It has one if some residuals r, orthogonal to the design, have the strict sign of y - mean in every row whose response
is at an end of its range. Newton's step d for a plain logistic or Poisson regression gives r = y - mean - W Xd, which
has those signs once the step is short. Under separation it never is. Links and offsets make no difference to that.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Array, Indices, Mask, dense
from ...engine.protocol import Status
from ...kernels.compiled import kernel, summing_kernel
from ...kernels.numerics import cholesky, cholesky_solve, fill, mark_undetermined
from ..mixed.scaled import Scaled
from .rows import CHUNK, CURVE, LOG, LOGIT, SLOPE, VALUE, row_terms

SEPARATED = "separation: the predictors fit some responses perfectly, so a coefficient is infinite"
PURE = "separation: no cluster has both outcomes, so a variance is infinite"
_FLAT = 1e-10  # Curvature below this share of the largest is none.


@dataclass(frozen=True)
class Screen:
    data: Scaled
    link: int
    """`LOGIT` or `LOG`."""
    basis: Array
    """From coefficients of the kernels' columns to the user's."""

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Indices]:
        return dense(self.data.x.T), dense(self.data.weights), np.array(self.data.clusters, dtype=np.intp)

    @cached_property
    def original(self) -> tuple[bool, Array]:
        """Whether the original data is separated, and where the regression stopped."""
        x, y = self.data.x, self.data.y
        guess = np.log((y + 0.2) / (1.2 - y)) if self.link == LOGIT else np.log(y + 0.5)
        start = guess @ x / np.maximum(np.sum(x * x, axis=0), 1e-300)
        ones = np.ones((1, self.data.n_clusters))
        separated, ends, _ = _screen(self.link, *self._arrays, ones, dense(y[None]), start, self.basis, 1e-2)
        return bool(separated[0]), ends[0]

    def __call__(self, weights: Array, responses: Array) -> tuple[Status, Array]:
        """Each resample's fault, if any; and a row that is NaN for each coefficient that it lacks, and otherwise 0."""
        start = np.zeros(len(self.basis)) if self.original[0] else self.original[1]
        arrays = dense(weights), dense(responses), start, self.basis
        separated, _, absent = _screen(self.link, *self._arrays, *arrays, np.inf)
        faults = np.where(separated, SEPARATED, "").astype(object)
        if self.link == LOGIT and len(self.data.factors) == 1:
            faults[~separated & _all_pure(dense(weights), dense(responses), *self._arrays[1:])] = PURE
        return faults, absent


def screen_for(family: Any, data: Scaled, basis: Array) -> Screen | None:
    """None unless the mean reaches the end of its range only at infinity, so that separation is possible."""
    if family.name == "binomial" and family.link in ("logit", "probit", "cloglog", "cauchit"):
        return Screen(data, LOGIT, basis)
    return (
        Screen(data, LOG, basis)
        if family.link == "log" and family.name != "binomial" and not family.has_sigma
        else None
    )


@kernel
def _all_pure(weights: Array, responses: Array, prior: Array, clusters: Indices) -> Mask:
    pure, seen = np.ones(max(len(weights), len(responses)), np.bool_), np.empty(weights.shape[1])
    for row in range(len(pure)):
        drawn, y = weights[row % len(weights)], responses[row % len(responses)]
        fill(seen, -1.0)
        for i, cluster in enumerate(clusters):
            if drawn[cluster] > 0.0 and prior[i] > 0.0:
                if 0.0 < y[i] < 1.0 or seen[cluster] == 1.0 - y[i]:
                    pure[row] = False
                    break
                seen[cluster] = y[i]
    return pure


@kernel
def _screen(
    link: int, x: Array, prior: Array, clusters: Indices, weights: Array, responses: Array, start: Array, basis: Array,
    tolerance: float,
) -> tuple[Mask, Array, Array]:  # fmt: skip
    """`weights` and `responses` may be one row for all. A regression also goes on while it gains over `tolerance`."""
    n, p = max(len(weights), len(responses)), len(x)
    separated, ends, absent = np.ones(n, np.bool_), np.empty((n, p)), np.zeros((n, p))
    w, terms, eta = np.empty(len(prior)), np.empty((2, len(prior))), np.empty(len(prior))
    for row in range(n):
        y, drawn, beta, step = responses[row % len(responses)], weights[row % len(weights)], ends[row], np.zeros(p)
        for i in range(len(w)):
            w[i] = prior[i] * drawn[clusters[i]]
        for j in range(p):
            beta[j] = start[j]
        best, needed = np.inf, p
        for _ in range(100):
            value, downhill, hessian = _regression(link, x, y, w, beta, eta, terms)
            if not value <= best + 1e-9 * abs(best):
                for j in range(p):
                    step[j] /= 2
                    beta[j] -= step[j]
                continue
            factor, rank = _factorise(hessian)
            if rank < p and best == np.inf:  # Are some columns absent, whatever the response?
                plain, needed = _factorise(_regression(LOGIT, x, y, w, np.zeros(p), eta, np.empty_like(terms))[2])
                mark_undetermined(plain, basis, absent[row])
            if rank < needed or (best - value < 1e-9 and value < 1e-9 and link == LOGIT):
                break
            best, step, gain = value, cholesky_solve(factor, downhill), 0.0
            for j in range(p):
                beta[j] += step[j]
                gain += step[j] * downhill[j]
            if gain < tolerance and _keeps_signs(link, x, y, step, eta, terms):
                separated[row] = False
                break
    return separated, ends, absent


@kernel
def _factorise(matrix: Array) -> tuple[Array, int]:
    largest = 0.0
    for j in range(len(matrix)):
        largest = max(largest, matrix[j, j])
    return cholesky(matrix, _FLAT * largest)


@kernel
def _predict(x: Array, beta: Array, eta: Array) -> None:
    fill(eta, 0.0)
    for j in range(len(x)):
        for i in range(len(eta)):
            eta[i] += beta[j] * x[j, i]


@summing_kernel
def _regression(
    link: int, x: Array, y: Array, weights: Array, beta: Array, eta: Array, terms: Array
) -> tuple[float, Array, Array]:
    """The negative log-likelihood, minus its gradient, and its Hessian. The rows' two derivatives go to `terms`."""
    p, value, scratch = len(x), 0.0, np.empty((5, CHUNK))
    downhill, hessian = np.zeros(p), np.zeros((p, p))
    _predict(x, beta, eta)
    for first in range(0, len(y), CHUNK):
        last, at = min(first + CHUNK, len(y)), np.uintp(first)
        n = np.uintp(last - first)
        row_terms(link, y[first:last], weights[first:last], eta[first:last], scratch)
        for i in range(n):
            value += scratch[VALUE, i]
            terms[0, at + i], terms[1, at + i] = scratch[SLOPE, i], scratch[CURVE, i]
        for a in range(p):
            total = 0.0
            for i in range(n):
                total += scratch[SLOPE, i] * x[a, at + i]
            downhill[a] -= total
            for b in range(a + 1):
                total = 0.0
                for i in range(n):
                    total += scratch[CURVE, i] * x[a, at + i] * x[b, at + i]
                hessian[a, b] += total
    return value, downhill, hessian


@kernel
def _keeps_signs(link: int, x: Array, y: Array, step: Array, change: Array, terms: Array) -> bool:
    """Whether the step leaves at least half of each residual at an end of the range."""
    _predict(x, step, change)
    lost = 0
    for i in range(len(y)):
        at_an_end = (y[i] == 0.0) | ((y[i] == 1.0) & (link == LOGIT))
        lost += at_an_end & (terms[1, i] * change[i] / terms[0, i] < -0.5)
    return lost == 0
