"""Draws of the fitted clusters' random effects, given the data, at each of many parameters.

Each draw is the mode of a problem with noise added to its data and to its prior, which takes only products with Z'WZ.
That is exact for a linear model. Any other's likelihood is taken as quadratic.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...core import Array, Indices, limits, warn
from .model import MixedModel
from .scaled import Factor

_CELLS = 2**21  # Of draws x rows at a time.
_ERROR = 0.01  # In standard deviations, over all the effects of those draws together.
_ROUNDING = 1e-12  # Of the right-hand side: a smaller residual cannot be reached.
_MOST_STEPS = 2000


def conditional_effects(
    model: MixedModel, params: Array, wanted: list[Indices], normals: Callable[[Indices, int], Array]
) -> list[Array]:
    """For each factor, draws x its `wanted` levels x effects. `normals` gives some draws so many numbers each."""
    cells = len(params) * sum(
        len(own) * len(each.effect_names) for own, each in zip(wanted, model.groupings, strict=True)
    )
    limits.require(
        cells, limits.CELLS, "Draws x the random effects of these rows", "Predict for fewer clusters at once."
    )
    system, parts = _System(model), []
    width = sum(system.z.shape)
    for draws in np.array_split(np.arange(len(params)), min(-(-len(params) * width // _CELLS), len(params))):
        found = system.draw(params[draws], normals(draws, width))
        parts.append([each[:, own] for each, own in zip(found, wanted, strict=True)])
    if system.stalled:
        warn("Some draws of the clusters' random effects did not converge, so these intervals may be too narrow.")
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


class _System:
    """Its Z has the kernels' orthogonal columns."""

    def __init__(self, model: MixedModel) -> None:
        self.model, self.stalled, (weights, self.target) = model, False, model.working_response()
        ends = np.cumsum([0, *(len(each.effect_names) for each in model.groupings)])
        self.bases = [model.layout.effect_basis[a:b, a:b] for a, b in pairwise(ends)]
        factors = [
            Factor(each.codes, each.effects @ basis) for each, basis in zip(model.groupings, self.bases, strict=True)
        ]
        self.weights, self.z = weights, replace(model.problem.deviance.data, factors=tuple(factors)).random_design()
        self.gram, self.blocks = (self.z.T @ self.z.multiply(weights[:, None])).tocsr(), []
        for each in factors:
            self.blocks.append(np.zeros((each.n_levels, each.z.shape[1], each.z.shape[1])))
            np.add.at(self.blocks[-1], each.codes, weights[:, None, None] * each.z[:, :, None] * each.z[:, None])

    def _parts(self, values: Array) -> list[Array]:
        """From draws x all effects to each factor's draws x levels x effects."""
        ends = np.cumsum([each.shape[0] * each.shape[1] for each in self.blocks])[:-1]
        parts = zip(np.split(values, ends, axis=1), self.blocks, strict=True)
        return [part.reshape(len(values), len(block), -1) for part, block in parts]

    def _times(self, values: Array, matrices: list[Any]) -> Array:
        """Each level's effects, as a row, times its factor's matrix in that draw."""
        return np.hstack(
            [(part @ each).reshape(len(part), -1) for part, each in zip(self._parts(values), matrices, strict=True)]
        )

    def draw(self, params: Array, normals: Array) -> list[Array]:
        from scipy.sparse.linalg import LinearOperator, cg

        model, n, (noise, prior) = self.model, len(params), np.split(normals, [len(self.weights)], axis=1)
        roots, sigma = [each.root for each in model.effects(params)], params[:, -1:] ** model.layout.has_sigma
        own = [np.linalg.solve(basis, root / sigma[..., None]) for basis, root in zip(self.bases, roots, strict=True)]
        turned = [each.transpose(0, 2, 1) for each in own]
        pulls = (self.target - self.weights * model.fixed_part(model.design.predictors, params)) / sigma
        given = self._times((pulls + np.sqrt(self.weights) * noise) @ self.z, own) + prior
        inverses = [
            np.linalg.inv(np.eye(block.shape[1]) + left[:, None] @ block @ right[:, None])
            for left, block, right in zip(turned, self.blocks, own, strict=True)
        ]

        def precision(flat: Array) -> Any:
            return flat + self._times(self._times(flat.reshape(n, -1), turned) @ self.gram, own).ravel()

        def by_levels(flat: Array) -> Any:
            parts = zip(inverses, self._parts(flat.reshape(n, -1)), strict=True)
            return np.hstack([np.einsum("nlij,nlj->nli", *each).reshape(n, -1) for each in parts]).ravel()

        whole, rough = (LinearOperator((given.size,) * 2, each, dtype=np.float64) for each in (precision, by_levels))
        found, fault = cg(whole, given.ravel(), rtol=_ROUNDING, atol=_ERROR, maxiter=_MOST_STEPS, M=rough)
        self.stalled |= bool(fault)
        return [
            part @ root.transpose(0, 2, 1) for part, root in zip(self._parts(found.reshape(n, -1)), roots, strict=True)
        ]
