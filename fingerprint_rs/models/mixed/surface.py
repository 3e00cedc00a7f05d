"""The deviance by its values alone, in the coordinates that the paper's methods search.

A *state* is a row of all the parameters, on the scale at which the compiled kernels work. A *point* is the part of it
that a search moves, without what is *profiled out*, whose best values the deviance finds by itself. The *coefficients*
are the fixed effects together with the family's further parameters, such as a dispersion. Psi is the random effects'
covariance over sigma^2.

The paper's methods search *positions*. Those have the columns of a point, but are on the user's scale: any searched
coefficients, and lme4's theta, which is the Cholesky factor of the user's Psi. Any further block of parameters that a
model adds is as it is in a point.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ...engine.protocol import Cost, Evaluate, Surface
from ...optimise.objective import LOWER, unbounded
from .layout import Layout
from .matrices import lower_roots
from .states import COEFFICIENTS, COVARIANCE, Profiled, States

_LOST_IN_NOISE = 0.3
"""The standard deviation of an effect, on the kernels' scale, that an average cluster hardly shows."""


def theta_surface(layout: Layout, optimum: States, cost: Cost, bind: Callable[[Array], Evaluate]) -> Surface:
    """Make the surface about the `optimum`.

    `bind` takes a batch to the function that evaluates it at points, giving the deviance and `Profiled.as_table`.
    """
    covariance = layout.covariance
    theta_columns = layout.in_point[COVARIANCE]
    rows, _ = covariance.entries.T
    users_psi = covariance.basis @ covariance.matrices(optimum.psi) @ covariance.basis.T
    users_roots = lower_roots(users_psi)
    (users_root,) = users_roots
    # An effect's typical size is its own, or that at which it would be lost in an average cluster's noise.
    own_sizes = np.linalg.norm(users_root, axis=1)
    effect_sizes = np.maximum(own_sizes, _LOST_IN_NOISE * np.linalg.norm(covariance.basis, axis=1))

    (position,) = layout.points(optimum)
    (theta,) = covariance.packed(users_roots)
    position[theta_columns] = theta
    (naive,) = layout.points(layout.first_start())  # The naive method always starts where theta is the identity.
    sizes = np.ones(layout.n_coordinates)
    sizes[theta_columns] = effect_sizes[rows]
    if not layout.fixed.is_profiled:
        coefficients = layout.in_point[COEFFICIENTS]
        (changes,) = optimum.coefficients
        position[coefficients] = layout.coefficients.origin + changes
        naive[coefficients] = layout.coefficients.origin
        sizes[coefficients] = 1 / np.linalg.norm(layout.coefficients.inverse_basis, axis=0)
    bounds = unbounded(layout.n_coordinates)
    bounds[LOWER, theta_columns] = np.where(covariance.is_variance, 0, -np.inf)

    def bind_positions(batch: Array) -> Evaluate:
        return partial(_evaluate, layout, bind(batch))

    return Surface(
        optimum=position,
        naive=naive,
        steps=tol.FINE_STEP * sizes,
        bounds=bounds,
        cost=cost,
        bind=bind_positions,
        report=partial(_report, layout),
        n_profiled=layout.coefficients.size + 1,  # `Profiled.as_table` has the coefficients and sigma.
        mirror=partial(_mirror, layout),
    )


def _states(layout: Layout, positions: Array, profiled: Profiled) -> States:
    """Give the states at some positions, where the deviance reported `profiled`."""
    covariance = layout.covariance
    by_block = layout.as_points(positions)
    states = layout.as_states(np.empty((len(positions), layout.n_params)))
    if not layout.fixed.is_profiled:
        states.coefficients[:] = by_block[COEFFICIENTS] - layout.coefficients.origin
    roots = covariance.inverse_basis @ covariance.triangles(by_block[COVARIANCE])
    states.psi[:] = covariance.packed(roots @ roots.transpose(0, 2, 1))
    for block in [*layout.profiled_blocks, *layout.added_blocks]:
        states[block.key][:] = block.from_point(by_block, profiled)
    return states


def _evaluate(layout: Layout, at_points: Evaluate, rows: Indices, positions: Array) -> Array:
    """Evaluate some resamples at a position each, by a function that takes points."""
    not_yet_known = Profiled.unknown(len(positions), layout.coefficients.size)
    states = _states(layout, positions, not_yet_known)
    return at_points(rows, layout.points(states))


def _report(layout: Layout, positions: Array, profiled_table: Array) -> Array:
    """Give the user's parameters at some positions, with NaN for a coefficient that is undetermined."""
    profiled = Profiled.from_table(profiled_table)
    states = _states(layout, positions, profiled)
    states.coefficients[~np.isfinite(profiled.coefficients)] = np.nan
    return layout.params(states)


def _mirror(layout: Layout, positions: Array) -> Array:
    """Give the equivalent positions with no negative diagonal. The sign of a Cholesky factor's column is arbitrary."""
    covariance = layout.covariance
    _, columns = covariance.entries.T
    theta_columns = layout.in_point[COVARIANCE]
    theta = positions[:, theta_columns]
    has_negative_diagonal = theta[:, covariance.is_variance] < 0
    mirrored = positions.copy()
    mirrored[:, theta_columns] = np.where(has_negative_diagonal[:, columns], -theta, theta)
    return mirrored
