"""Fingerprints from each cluster's derivatives in all of a mixed model's parameters.

Unlike the profiled deviance, the likelihood in those is a sum over clusters. A *step* from the optimum has the columns
of a state, but holds changes in the kernels' coefficients, in Psi, in log sigma^2, and in the state of any added block.
`layout` defines the other terms.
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
from .states import RESIDUAL, States

_STEP = 0.02  # In the kernels' coefficients, and as a share of each variance.
_LEAST_PSI = 1e-3  # Below this, second differences in Psi are mostly rounding error.

ClusterTerms = Callable[[Array, float], Array]
"""From the kernels' coefficients and sigma to each cluster's negative log-likelihood."""


def by_differences(
    cluster_terms: Callable[[States], ClusterTerms], layout: Layout, optimum: States, order: int | None
) -> Fingerprinter | Unavailable:
    """Make fingerprints from differences of `Deviance.cluster_terms`, or tell why there are none.

    A step E in Psi = LL' moves it to L(I + E)L', which stays positive definite.
    """
    covariance = layout.covariance
    if covariance.least_eigenvalues(optimum.psi).min(initial=1) < _LEAST_PSI:
        return Unavailable("the original fit is singular, or nearly")
    stretch = covariance.congruence(covariance.root(optimum.psi[0]))
    coefficients = layout.coefficients.inverse_basis @ optimum.coefficients[0]
    sigma = optimum.sigma[0]

    # `cluster_terms` does its dear work on these entries of a step, so its results are kept for those that recur.
    is_held = layout.as_states(np.ones((1, layout.n_params)))
    is_held.coefficients[:] = 0
    is_held[RESIDUAL][:] = 0
    held = np.flatnonzero(is_held.table)

    @lru_cache(maxsize=2 * len(held) + 2)
    def terms_given(*held_moves: float) -> ClusterTerms:
        """Make the clusters' terms after a step in Psi and the added blocks alone."""
        step = layout.as_states(np.zeros((1, layout.n_params)))
        step.table[0, held] = held_moves
        step.psi[0] = step.psi[0] @ stretch
        return cluster_terms(layout.as_states(optimum.table + step.table))

    def terms(moves: Array) -> Array:
        """Give each cluster's negative log-likelihood after one step."""
        step = layout.as_states(moves[None])
        moved_sigma = sigma * np.exp(step[RESIDUAL].sum() / 2)
        return terms_given(*moves[held])(coefficients + step.coefficients[0], moved_sigma)

    n = layout.n_params
    derivatives = differences.central(terms, np.zeros(n), 2, _STEP)
    gradient = np.array(list(itertools.islice(derivatives, n)))
    hessian_rows = (np.array(list(itertools.islice(derivatives, n - i))) for i in range(n))
    to_params = partial(report, layout, optimum, stretch)
    return from_derivatives(gradient, hessian_rows, -gradient.sum(axis=1), order, to_params)


def from_derivatives(
    gradient: Array, second: Iterable[Array], offset: Array, order: int | None, to_params: Transform
) -> Fingerprinter | Unavailable:
    """Make fingerprints from each cluster's derivatives, or tell why there are none.

    `gradient` is parameters x clusters. `second` gives each row of the clusters' Hessians, from the diagonal on.
    `offset` is added to every resample's gradient, and `to_params` takes steps to the user's parameters.

    In a variance, the likelihood's curvature moves with its slope, which makes Newton's step overshoot where Fisher
    scoring is exact for balanced data. So the part of each cluster's Hessian that its gradient predicts is removed. The
    step changes only by a quadratic in itself, which the learner supplies.
    """
    if not np.isfinite(gradient).all():
        return Unavailable("the likelihood is undefined near the original optimum")
    n_params, n_clusters = gradient.shape
    keeps_hessians = affordable_order(n_clusters, n_params, order or 2) > 1
    columns = [gradient]
    curvature = np.zeros((n_params, n_params))
    centred = gradient - gradient.mean(axis=1, keepdims=True)
    regression = centred.T @ np.linalg.pinv(centred @ centred.T, hermitian=True)
    for i, row in enumerate(second):
        curvature[i, i:] = row.sum(axis=1)
        curvature[i:, i] = curvature[i, i:]
        if keeps_hessians:
            columns.append(row - (row @ regression) @ centred)
    if not (np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0):
        return Unavailable("the likelihood is not curved in every direction at the original optimum")
    return UnitDerivatives(np.vstack(columns).T, curvature, offset, to_params).fingerprinter()


def report(layout: Layout, optimum: States, stretch: Array, steps: Array) -> Array:
    """Give the user's parameters after each of some steps, whose entries for Psi go through `stretch`.

    The step is taken linearly in the variances sigma^2 and sigma^2 Psi, where scoring is exact.
    """
    moves = layout.as_states(steps)
    growth = np.maximum(1 + moves[RESIDUAL].sum(axis=1, keepdims=True), tol.NEGLIGIBLE)
    states = optimum.repeated(len(steps))
    states.coefficients[:] += moves.coefficients @ layout.coefficients.basis.T
    states.psi[:] += moves.psi @ stretch / growth
    states[RESIDUAL][:] *= np.sqrt(growth)
    for block in layout.added_blocks:
        states[block.key][:] += moves[block.key]
    return layout.params(states)
