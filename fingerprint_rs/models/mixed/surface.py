"""The deviance by its values alone, over any searched fixed effects and lme4's theta on the user's scale."""

from collections.abc import Callable

import numpy as np

from ...core import Array, tolerances as tol
from ...engine.protocol import Cost, Evaluate, Surface
from .layout import Layout, lower_roots


def theta_surface(layout: Layout, optimum: Array, cost: Cost, bind: Callable[[Array], Evaluate]) -> Surface:
    """`bind` evaluates at the kernels' points, giving the deviance, the change in beta, and sigma."""
    (a, b), p, basis = layout.entries.T, layout.n_searched, layout.effect_basis
    root = lower_roots(basis @ layout.matrices(optimum[None, layout.psi]) @ basis.T)[0]
    # An effect's typical size: its own, or that at which it would be lost in an average cluster's noise.
    sizes = np.maximum(np.linalg.norm(root, axis=1), 0.3 * np.linalg.norm(basis, axis=1))
    lower = np.concatenate([np.full(p, -np.inf), np.where(a == b, 0, -np.inf)])
    steps = tol.FINE_STEP * np.concatenate([1 / np.linalg.norm(layout.inverse_beta_basis, axis=0)[:p], sizes[a]])
    origin, bounds = layout.beta_origin[:p], np.array([lower, np.full(len(lower), np.inf)])

    def states(points: Array, profiled: Array) -> Array:
        roots = layout.inverse_effect_basis @ layout.roots(points)
        psi = layout.packed(roots @ roots.transpose(0, 2, 1))
        return np.hstack([points[:, :p] - origin, profiled[:, p:-1], psi, profiled[:, [-1, -1]]])

    def bind_theta(batch: Array) -> Evaluate:
        evaluate = bind(batch)
        return lambda rows, at: evaluate(rows, layout.points(states(at, np.zeros((len(at), layout.n_fixed + 1)))))

    def report(points: Array, profiled: Array) -> Array:
        params = layout.params(states(points, profiled))
        params[:, np.argsort(layout.user_order)[: layout.n_fixed]] += 0 * profiled[:, :-1]  # NaN where undetermined.
        return params

    def mirror(points: Array) -> Array:
        """The sign of a Cholesky factor's column is arbitrary."""
        return np.hstack([points[:, :p], points[:, p:] * np.where(points[:, p:][:, a == b] < 0, -1, 1)[:, b]])

    theta, naive = np.append(origin + optimum[:p], root[a, b]), np.append(origin, a == b)
    return Surface(theta, naive, steps, bounds, cost, bind_theta, report, layout.n_fixed + 1, mirror)
