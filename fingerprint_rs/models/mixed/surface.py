"""The deviance by its values alone, over any searched fixed effects and lme4's theta on the user's scale."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...core.arrays import Array
from ...engine.protocol import Cost, Evaluate, Surface
from ...optimise import tolerances as tol
from .layout import Layout, lower_roots


def theta_surface(layout: Layout, optimum: Array, cost: Cost, bind: Callable[[Array], Evaluate]) -> Surface:
    """`bind` evaluates at the kernels' points, giving the deviance, the change in beta, and sigma."""
    (a, b), p, basis = layout.entries.T, layout.n_searched, layout.effect_basis
    root = lower_roots(basis @ layout.matrices(optimum[None, layout.n_fixed : -2]) @ basis.T)[0]
    # An effect's typical size: its own, or that at which it would be lost in an average cluster's noise.
    sizes = np.maximum(np.linalg.norm(root, axis=1), 0.3 * np.linalg.norm(basis, axis=1))
    lower = np.concatenate([np.full(p, -np.inf), np.where(a == b, 0, -np.inf)])
    return Surface(
        optimum=np.concatenate([layout.beta_origin[:p] + optimum[:p], root[a, b]]),
        naive=np.concatenate([layout.beta_origin[:p], a == b]),
        steps=tol.FINE_STEP * np.concatenate([1 / np.linalg.norm(layout.inverse_beta_basis, axis=0)[:p], sizes[a]]),
        bounds=np.array([lower, np.full(len(lower), np.inf)]),
        cost=cost,
        bind=partial(_bind, layout, bind),
        report=partial(_report, layout),
        n_profiled=layout.n_fixed + 1,
        mirror=partial(_positive_diagonal, layout),
    )


def _states(layout: Layout, points: Array, profiled: Array) -> Array:
    roots, p = layout.inverse_effect_basis @ layout.roots(points), layout.n_searched
    beta = np.hstack([points[:, :p] - layout.beta_origin[:p], profiled[:, p:-1]])
    return np.hstack([beta, layout.packed(roots @ roots.transpose(0, 2, 1)), profiled[:, [-1, -1]]])


def _bind(layout: Layout, bind: Callable[[Array], Evaluate], batch: Array) -> Evaluate:
    evaluate = bind(batch)
    return lambda rows, at: evaluate(rows, layout.points(_states(layout, at, np.zeros((len(at), layout.n_fixed + 1)))))


def _report(layout: Layout, points: Array, profiled: Array) -> Array:
    params = layout.params(_states(layout, points, profiled))
    params[:, np.argsort(layout.user_order)[: layout.n_fixed]] += 0 * profiled[:, :-1]  # NaN where undetermined.
    return params


def _positive_diagonal(layout: Layout, points: Array) -> Array:
    """The sign of a Cholesky factor's column is arbitrary."""
    (a, b), p = layout.entries.T, layout.n_searched
    return np.hstack([points[:, :p], points[:, p:] * np.where(points[:, p:][:, a == b] < 0, -1, 1)[:, b]])
