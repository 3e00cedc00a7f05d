"""Fingerprints from each cluster's derivatives in (beta, Psi, log sigma^2).

Unlike the profiled deviance, the likelihood in those parameters is a sum over clusters.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import lru_cache, partial

import numpy as np

from ...core import Array, Transform, tolerances as tol
from ...engine.outcomes import Unavailable
from ...engine.protocol import Fingerprinter
from ...engine.taylor import UnitDerivatives, affordable_order
from ...optimise import differences
from .layout import Layout

_STEP = 0.02  # In the kernels' beta, and as a share of each variance.
_LEAST_PSI = 1e-3  # Below this, second differences in Psi are mostly rounding error.


def by_differences(
    cluster_terms: Callable[[Array], Callable[[Array, float], Array]], layout: Layout, optimum: Array, order: int | None
) -> Fingerprinter | Unavailable:
    """Psi = LL' is moved to L(I + E)L', which stays positive definite."""
    if layout.least_eigenvalues(optimum[None]).min(initial=1) < _LEAST_PSI:
        return Unavailable("the original fit is singular, or nearly")
    p, k = layout.n_fixed, len(layout.entries)
    stretch = layout.congruence(layout.root(optimum[p:-2]))
    beta = layout.inverse_beta_basis @ optimum[:p]

    @lru_cache(maxsize=2 * k + 2)
    def given_psi(*moves: float) -> Callable[[Array, float], Array]:
        return cluster_terms(layout.root(optimum[p:-2] + np.array(moves) @ stretch))

    def terms(moves: Array) -> Array:
        return given_psi(*moves[p : p + k])(beta + moves[:p], optimum[-2] * np.exp(moves[p + k :].sum() / 2))

    n = p + k + layout.has_sigma
    columns = differences.central(terms, np.zeros(n), 2, _STEP)
    gradient = np.array(list(itertools.islice(columns, n)))
    rows = (np.array(list(itertools.islice(columns, n - i))) for i in range(n))
    return from_derivatives(gradient, rows, -gradient.sum(axis=1), order, partial(report, layout, optimum, stretch))


def from_derivatives(
    gradient: Array, second: Iterable[Array], offset: Array, order: int | None, to_params: Transform
) -> Fingerprinter | Unavailable:
    """`gradient` is parameters x clusters. `second` gives each row of the clusters' Hessians, from the diagonal on.

    In a variance, the likelihood's curvature moves with its slope, which makes Newton's step overshoot where Fisher
    scoring is exact for balanced data. So the part of each cluster's Hessian that its gradient predicts is removed. The
    step changes only by a quadratic in itself, which the learner supplies.
    """
    if not np.isfinite(gradient).all():
        return Unavailable("the likelihood is undefined near the original optimum")
    n_params, n_clusters = gradient.shape
    keep = affordable_order(n_clusters, n_params, order or 2) > 1
    columns, curvature = [gradient], np.zeros((n_params, n_params))
    centred = gradient - gradient.mean(axis=1, keepdims=True)
    regression = centred.T @ np.linalg.pinv(centred @ centred.T, hermitian=True)
    for i, row in enumerate(second):
        curvature[i, i:] = curvature[i:, i] = row.sum(axis=1)
        if keep:
            columns.append(row - (row @ regression) @ centred)
    if not (np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0):
        return Unavailable("the likelihood is not curved in every direction at the original optimum")
    return UnitDerivatives(np.vstack(columns).T, curvature, offset, to_params).fingerprinter()


def report(layout: Layout, optimum: Array, stretch: Array, steps: Array) -> Array:
    """The parameters at `steps`, whose coordinates for Psi go through `stretch`."""
    p, k = layout.n_fixed, len(stretch)
    # Take the step linearly in the variances sigma^2 and sigma^2 Psi, where scoring is exact.
    growth = np.maximum(1 + steps[:, p + k :].sum(axis=1), tol.NEGLIGIBLE)
    states = np.tile(optimum, (len(steps), 1))
    states[:, :p] += steps[:, :p] @ layout.beta_basis.T
    states[:, p:-2] += steps[:, p : p + k] @ stretch / growth[:, None]
    states[:, -2] *= np.sqrt(growth)
    return layout.params(states)
