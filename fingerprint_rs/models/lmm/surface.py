"""The profiled deviance by its values alone, over lme4's theta: the Cholesky factor of the relative covariance."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...arrays import Array, Indices, Mask, dense
from ...compiled import kernel
from ...engine.protocol import Cost, Evaluate, Surface
from ...numerics import cholesky, dot
from .deviance import profiled_deviance, weighted_sums, whiten
from .layout import Layout
from .newton import absent_columns, factorise, fixed_effects
from .reduction import apply_weights


def theta_surface(layout: Layout, psi: Array, cost: Cost, bind: Callable[[Array], Evaluate]) -> Surface:
    """`bind` evaluates at rows of the kernels' Psi, giving the deviance, the change in beta, and sigma."""
    a, b = layout.entries.T
    basis = layout.effect_basis
    root = cholesky(dense(basis @ layout.matrices(psi[None])[0] @ basis.T), 0.0)[0]
    # An effect's typical size: its own, or that at which it would be lost in an average cluster's noise.
    sizes = np.maximum(np.linalg.norm(root, axis=1), 0.3 * np.linalg.norm(basis, axis=1))
    return Surface(
        optimum=root[a, b],
        naive=np.equal(a, b).astype(np.float64),
        steps=1e-3 * sizes[a],
        bounds=np.array([np.where(a == b, 0, -np.inf), np.full(len(a), np.inf)]),
        cost=cost,
        bind=partial(_bind, layout, bind),
        report=partial(_report, layout),
        n_profiled=layout.n_fixed + 1,
        mirror=partial(_positive_diagonal, layout.entries),
    )


def _psi(layout: Layout, thetas: Array) -> Array:
    a, b = layout.entries.T
    roots = np.zeros((len(thetas), *layout.effect_basis.shape))
    roots[:, a, b] = thetas
    roots = layout.inverse_effect_basis @ roots
    return roots @ roots.transpose(0, 2, 1)


def _bind(layout: Layout, bind: Callable[[Array], Evaluate], batch: Array) -> Evaluate:
    evaluate = bind(batch)
    return lambda rows, thetas: evaluate(rows, _psi(layout, thetas))


def _report(layout: Layout, thetas: Array, profiled: Array) -> Array:
    a, b = layout.entries.T
    return layout.params(profiled[:, :-1], _psi(layout, thetas)[:, a, b], profiled[:, -1])


def _positive_diagonal(entries: Indices, thetas: Array) -> Array:
    """The sign of a Cholesky factor's column is arbitrary."""
    a, b = entries.T
    return thetas * np.where(thetas[:, a == b] < 0, -1, 1)[:, b]


def bind_clusters(between: Array, within: Array, sizes: Array, basis: Array, reml: bool, weights: Array) -> Evaluate:
    """For rows of `weights`. `between` and `within` have a leading axis, of one entry for all rows or one for each."""
    prepared = _prepare(between, within, sizes, dense(weights))
    return lambda rows, psi: _evaluate(between, *prepared, basis, reml, rows, dense(psi))


@kernel
def _prepare(between: Array, within: Array, sizes: Array, weights: Array) -> tuple[Array, Array, Array, Mask]:
    """Each resample's `apply_weights`, number of rows, and absent fixed effects."""
    _, n_chunks, q, width, n_lanes = between.shape
    n, r = len(weights), width - q
    lanes, totals, n_obs = np.empty((n, n_chunks, n_lanes)), np.empty((n, r, r)), np.empty(n)
    absent, white, log_dets = np.empty((n, r - 1), np.bool_), np.empty_like(between[0]), np.empty((n_chunks, n_lanes))
    for row in range(n):
        own = row % len(between)
        lanes[row], totals[row] = apply_weights(between[own], within[own], weights[row])
        n_obs[row] = dot(weights[row], sizes)
        whiten(between[own], np.zeros((q, q)), white, log_dets)
        absent[row] = absent_columns(weighted_sums(white, log_dets, lanes[row], totals[row])[1], n_obs[row])
    return lanes, totals, n_obs, absent


@kernel
def _evaluate(
    between: Array, lanes: Array, totals: Array, n_obs: Array, absent: Mask, basis: Array, reml: bool, rows: Indices,
    psi: Array,
) -> Array:  # fmt: skip
    p = len(basis)
    results = np.empty((len(rows), p + 2))
    white, log_dets = np.empty_like(between[0]), np.empty_like(lanes[0])
    for i, row in enumerate(rows):
        whiten(between[row % len(between)], psi[i], white, log_dets)
        log_det, c = weighted_sums(white, log_dets, lanes[row], totals[row])
        factor, rank = factorise(c, absent[row])
        dof = n_obs[row] - rank if reml else n_obs[row]
        results[i, 0], results[i, -1] = profiled_deviance(log_det, factor, dof, reml), factor[p, p] / math.sqrt(dof)
        fixed_effects(factor, basis, results[i, 1:-1])
    return results
