"""The residual and semiparametric bootstraps, which make new responses from the pieces of a fit.

A model's `Decomposition` writes the response as mean + random effects + spread * residuals. For a response that is no
such sum, as the GEV's is not, it also has a transform that is applied last. A *key* selects the random numbers.

Each grouping factor has `effects`, whose `root` is a matrix R for which R R' is their fitted covariance. Its `modes`
are the predicted effects before R is applied, as levels x effects. A *pool* is what a resample draws from.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..core import Array, tolerances as tol
from ..models.base import Model
from ..models.capabilities import HasResiduals, having
from ..models.simulation import Simulator, with_noise
from .plan import Plan
from .responses import additive_decomposition, plan_of_simulator


def plan_semiparametric(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Plan a bootstrap that adds normal noise to the fitted values, which include the predicted random effects."""
    decomposition = additive_decomposition(model)
    respond = partial(with_noise, decomposition.fitted, spread=decomposition.spread)
    plan = plan_of_simulator(model, n_resamples, key, Simulator(model.n_obs, respond))
    if len(decomposition.effects) == 0:
        return plan
    note = "The random effects were held at their predictions, so the intervals are for these clusters only."
    return replace(plan, note=note)


def plan_residual(model: Model, n_resamples: int, key: np.uint64) -> Plan:
    """Plan a bootstrap that draws the residuals, and each factor's predicted effects, with replacement.

    Predictions are shrunk, so both are first centred and reflated to the fitted covariance (Carpenter, Goldstein and
    Rasbash). A GEV's residuals are drawn as they are, on the Gumbel scale.
    """
    decomposition = having(model, HasResiduals).decomposition()
    residual_pool = decomposition.residuals
    if decomposition.transform is None:
        residual_pool = _whitened(residual_pool[:, None]).ravel()
    effect_pools = []
    for effects, modes in zip(decomposition.effects, decomposition.modes, strict=True):
        effect_pools.append(_whitened(modes) @ effects.root.T)

    # A resample spends one uniform number on each row, and then one on each level of each factor.
    columns_for_rows = slice(0, model.n_obs)
    columns_by_factor = []
    n_uniforms = model.n_obs
    for pool in effect_pools:
        columns_by_factor.append(slice(n_uniforms, n_uniforms + len(pool)))
        n_uniforms += len(pool)

    def respond(uniform_numbers: Array) -> Array:
        """Turn a row of uniform numbers for each resample into resamples x rows of responses."""
        residuals = _drawn_from(residual_pool, uniform_numbers[:, columns_for_rows])
        responses = decomposition.mean + decomposition.spread * residuals
        for effects, pool, columns in zip(decomposition.effects, effect_pools, columns_by_factor, strict=True):
            effects.add_to(responses, _drawn_from(pool, uniform_numbers[:, columns]))
        if decomposition.transform is None:
            return responses
        return decomposition.transform(responses)

    return plan_of_simulator(model, n_resamples, key, Simulator(n_uniforms, respond))


def _drawn_from(pool: Array, uniform_numbers: Array) -> Array:
    """Pick one row of the pool for each uniform number."""
    rows = (uniform_numbers * len(pool)).astype(np.intp)
    return pool[rows]


def _whitened(values: Array) -> Array:
    """Centre the columns, and transform them so that their covariance is the identity.

    A direction in which the rows do not vary stays at 0.
    """
    centred = values - values.mean(axis=0)
    covariance = centred.T @ centred / len(values)
    variances, axes = np.linalg.eigh(covariance)
    varies = variances > tol.NO_SPREAD * variances.max()
    scaled_axes = np.zeros_like(axes)
    scaled_axes[:, varies] = axes[:, varies] / np.sqrt(variances[varies])
    return centred @ scaled_axes @ axes.T
