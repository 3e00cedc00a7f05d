"""Fingerprints from each cluster's derivatives in all of a mixed model's parameters.

A *fingerprint* is a cheap summary of a resample, from which a *learner* predicts its optimum. Here it is the resample's
gradient and Hessian at the original optimum. Unlike a profiled deviance, the log-likelihood in all the parameters is a
sum over clusters, so those are weighted sums of the clusters' own.

A *state* is a row of all the parameters, on the scale at which the compiled kernels work. The *coefficients* are the
fixed effects together with the family's further parameters, such as a dispersion. Psi is the random effects' covariance
over sigma^2. A *step* from the optimum has the columns of a state, but holds changes in the kernels' coefficients, in
Psi, in log sigma^2, and in any further *block* of parameters that a model adds.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial

import numpy as np

from ...core import Array, Transform, tolerances as tol
from ...engine.outcomes import Unavailable
from ...engine.protocol import Fingerprinter
from ...engine.taylor import UnitDerivatives, affordable_order
from ...optimise import differences
from .layout import Layout
from .states import COEFFICIENTS, COVARIANCE, RESIDUAL, States

_STEP = 0.02  # A difference moves a coefficient by this much, and a variance by this share of itself.
_WITH_HESSIANS = 2  # Derivatives up to this order are used, unless the caller asks for another.
_LEAST_PSI = 1e-3  # If Psi has an eigenvalue below this, second differences in it are mostly rounding error.

ClusterTerms = Callable[[Array, float], Array]
"""A function from the kernels' coefficients and sigma to each cluster's negative log-likelihood."""


def by_differences(
    cluster_terms: Callable[[States], ClusterTerms], layout: Layout, optimum: States, order: int | None
) -> Fingerprinter | Unavailable:
    """Make fingerprints from differences of `Deviance.cluster_terms`, or tell why there are none.

    A step E in Psi = LL' moves it to L(I + E)L', which stays positive definite.
    """
    covariance = layout.covariance
    if (covariance.least_eigenvalues(optimum.psi) < _LEAST_PSI).any():
        return Unavailable("the original fit is singular, or nearly")
    (psi,) = optimum.psi
    (changes_from_baseline,) = optimum.coefficients
    (sigma,) = optimum.sigma
    stretch = covariance.congruence(covariance.root(psi))
    coefficients = layout.coefficients.inverse_basis @ changes_from_baseline

    # `cluster_terms` does its dear work on these entries of a step, so its results are kept for those that recur.
    is_held = np.ones(layout.n_params, dtype=bool)
    is_held[layout.in_state[COEFFICIENTS]] = False
    is_held[layout.in_state[RESIDUAL]] = False
    held = np.flatnonzero(is_held)

    # There is room for a move each way in each of those, for no move, and for one move in two of them.
    @lru_cache(maxsize=2 * len(held) + 2)
    def terms_given(*held_moves: float) -> ClusterTerms:
        """Make the clusters' terms after a step in Psi and the added blocks alone."""
        step = np.zeros(layout.n_params)
        step[held] = held_moves
        of_psi = layout.in_state[COVARIANCE]
        step[of_psi] = step[of_psi] @ stretch
        return cluster_terms(layout.as_states(optimum.table + step))

    def terms(step: Array) -> Array:
        """Give each cluster's negative log-likelihood after one step."""
        moved_sigma = sigma
        if layout.has_sigma:
            (log_variance_change,) = step[layout.in_state[RESIDUAL]]
            moved_sigma = sigma * np.exp(log_variance_change / 2)
        terms_at = terms_given(*step[held])
        return terms_at(coefficients + step[layout.in_state[COEFFICIENTS]], moved_sigma)

    n = layout.n_params
    # These come one at a time: the n first derivatives, and then the Hessian's upper triangle by rows.
    derivatives = differences.central(terms, np.zeros(n), order=_WITH_HESSIANS, step=_STEP)
    gradient = _next_rows(derivatives, n)
    hessian_rows = (_next_rows(derivatives, n - i) for i in range(n))
    offset = -gradient.sum(axis=1)  # This makes the original data's gradient exactly 0.
    to_params = partial(report, layout, optimum, stretch)
    return from_derivatives(gradient, hessian_rows, offset, order, to_params)


def _next_rows(rows: Iterator[Array], count: int) -> Array:
    """Take so many rows from an iterator, and stack them."""
    return np.array(list(itertools.islice(rows, count)))


def from_derivatives(
    gradient: Array, hessian_rows: Iterable[Array], offset: Array, order: int | None, to_params: Transform
) -> Fingerprinter | Unavailable:
    """Make fingerprints from each cluster's derivatives, or tell why there are none.

    `gradient` is parameters x clusters. `hessian_rows` has each row of the clusters' Hessians, from the diagonal on.
    `offset` is added to every resample's gradient, and `to_params` takes steps to the user's parameters.

    In a variance, the likelihood's curvature moves with its slope, which makes Newton's step overshoot where Fisher
    scoring is exact for balanced data. So the part of each cluster's Hessian that its gradient predicts is removed. The
    step changes only by a quadratic in itself, which the learner supplies.
    """
    if not np.isfinite(gradient).all():
        return Unavailable("the likelihood is undefined near the original optimum")
    n_params, n_clusters = gradient.shape
    wanted_order = _WITH_HESSIANS if order is None else order
    keeps_hessians = affordable_order(n_clusters, n_params, wanted_order) >= _WITH_HESSIANS
    derivatives = [gradient]
    curvature = np.zeros((n_params, n_params))
    centred = gradient - gradient.mean(axis=1, keepdims=True)
    regression = centred.T @ np.linalg.pinv(centred @ centred.T, hermitian=True)
    for i, row in enumerate(hessian_rows):
        curvature[i, i:] = row.sum(axis=1)
        curvature[i:, i] = curvature[i, i:]
        if keeps_hessians:
            predicted = (row @ regression) @ centred
            derivatives.append(row - predicted)
    is_curved = np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature).min() > 0
    if not is_curved:
        return Unavailable("the likelihood is not curved in every direction at the original optimum")
    by_cluster = np.vstack(derivatives).T
    return UnitDerivatives(by_cluster, curvature, offset, to_params).fingerprinter()


def report(layout: Layout, optimum: States, stretch: Array, steps: Array) -> Array:
    """Give the user's parameters after each of some steps. `stretch` takes their entries for Psi to changes in Psi.

    The step is taken linearly in the variances sigma^2 and sigma^2 Psi, where scoring is exact. So sigma^2 is
    multiplied by a *growth* of 1 plus its entry, and the change in Psi is divided by that.
    """
    moves = layout.as_states(steps)
    states = optimum.repeated(len(steps))
    states.coefficients[:] += moves.coefficients @ layout.coefficients.basis.T
    psi_changes = moves.psi @ stretch
    if layout.has_sigma:
        growth = np.maximum(1 + moves[RESIDUAL], tol.NEGLIGIBLE)
        psi_changes = psi_changes / growth
        states[RESIDUAL][:] *= np.sqrt(growth)
    states.psi[:] += psi_changes
    for block in layout.added_blocks:
        states[block.key][:] += moves[block.key]
    return layout.params(states)
