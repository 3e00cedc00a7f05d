"""Draws of the fitted clusters' random effects, given the data, at each of many parameters.

Each draw is the mode of a problem with noise added to its data and to its prior, which takes only products with Z'WZ.
That is exact for a linear model. Any other's likelihood is taken as quadratic. Given the parameters, only the rows
that are linked to a cluster by shared levels tell of its effects, so no others are used.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...core import Array, Indices, limits
from ..capabilities import Unsuited
from ..design import Grouping
from .model import MixedModel
from .scaled import Factor

_CELLS = 2**21  # Of draws x rows at a time.
_ERROR = 0.01  # In standard deviations, over all the effects of those draws together.
_ROUNDING = 1e-12  # Of the right-hand side: a smaller residual cannot be reached.
_MOST_STEPS = 2000
_AT_A_LIMIT = 500.0  # A separated row's predictor has moved by far more, and any other by far less.


def conditional_effects(
    model: MixedModel, params: Array, wanted: list[Indices], normals: Callable[[Indices, Indices], Array]
) -> list[Array]:
    """For each factor, draws x its `wanted` levels x effects.

    `normals` gives some draws their numbers at some positions. Each row has a position, and then each effect.
    """
    cells = len(params) * sum(
        len(own) * len(each.effect_names) for own, each in zip(wanted, model.groupings, strict=True)
    )
    limits.require(
        cells, limits.CELLS, "Draws x the random effects of these rows", "Predict for fewer clusters at once."
    )
    system, parts = _System(model, _linked_rows(model.groupings, wanted)), []
    places = [np.searchsorted(levels, own) for levels, own in zip(system.levels, wanted, strict=True)]
    n_blocks = min(-(-len(params) * len(system.positions) // _CELLS), len(params))
    for draws in np.array_split(np.arange(len(params)), n_blocks):
        effects = system.draw(params[draws], normals(draws, system.positions))
        parts.append([each[:, own] for each, own in zip(effects, places, strict=True)])
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def _linked_rows(groupings: list[Grouping], wanted: list[Indices]) -> Indices:
    """The rows that a chain of shared levels joins to a wanted one. With crossed factors that is usually all."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *(len(each.labels) for each in groupings)])
    levels = np.array([start + each.codes for start, each in zip(starts, groupings, strict=False)], dtype=np.int32)
    pairs = np.tile(levels[0], len(levels)), levels.ravel()
    links = coo_array((np.ones(levels.size), pairs), shape=(starts[-1], starts[-1]))
    components = connected_components(links, directed=False)[1]
    asked = np.concatenate([start + own for start, own in zip(starts, wanted, strict=False)])
    return np.flatnonzero(np.isin(components[levels[0]], components[asked]))


def _positions(model: MixedModel, rows: Indices, levels: list[Indices]) -> Indices:
    """Those of some rows' and levels' random numbers, which do not depend on what else is drawn."""
    positions, first = [rows], model.n_obs
    for grouping, own in zip(model.groupings, levels, strict=True):
        n_effects = len(grouping.effect_names)
        positions.append((first + n_effects * own[:, None] + np.arange(n_effects)).ravel())
        first += n_effects * len(grouping.labels)
    return np.concatenate(positions)


def _inverses(matrices: Array) -> Array:
    return np.asarray(1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices))


class _System:
    """The problem of some rows and their levels. Its Z has the kernels' orthogonal columns."""

    def __init__(self, model: MixedModel, rows: Indices) -> None:
        self.model, self.predictors = model, model.design.predictors.take(rows)
        weights, self.target = (each[rows] for each in model.working_response())
        ends = np.cumsum([0, *(len(each.effect_names) for each in model.groupings)])
        self.bases = [model.layout.effect_basis[a:b, a:b] for a, b in pairwise(ends)]
        self.levels, factors = [], []
        for grouping, basis in zip(self.predictors.groupings, self.bases, strict=True):
            levels, codes = np.unique(grouping.codes, return_inverse=True)
            self.levels.append(levels)
            factors.append(Factor(codes, grouping.effects @ basis))
        self.positions = _positions(model, rows, self.levels)
        self.weights = weights
        self.z = replace(model.problem.deviance.data, y=self.target, factors=tuple(factors)).random_design()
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

    def _fixed_parts(self, params: Array) -> Array:
        """Draws x rows. The quadratic says nothing of a row that is at its limit, so that pulls as in the fit."""
        fixed = self.model.fixed_part(self.predictors, params)
        escaped = self.model.problem.have_escaped(params)
        if escaped.any():
            fitted = self.model.fixed_part(self.predictors, self.model.estimate)
            fixed[escaped] = np.where(np.abs(fixed[escaped] - fitted) > _AT_A_LIMIT, fitted, fixed[escaped])
        return fixed

    def draw(self, params: Array, normals: Array) -> list[Array]:
        from scipy.sparse.linalg import LinearOperator, cg

        model, n, (noise, prior) = self.model, len(params), np.split(normals, [len(self.weights)], axis=1)
        roots, sigma = [each.root for each in model.effects(params)], params[:, -1:] ** model.layout.has_sigma
        own = [np.linalg.solve(basis, root / sigma[..., None]) for basis, root in zip(self.bases, roots, strict=True)]
        turned = [each.transpose(0, 2, 1) for each in own]
        pulls = (self.target - self.weights * self._fixed_parts(params)) / sigma
        given = self._times((pulls + np.sqrt(self.weights) * noise) @ self.z, own) + prior
        inverses = [
            _inverses(np.eye(block.shape[1]) + left[:, None] @ block @ right[:, None])
            for left, block, right in zip(turned, self.blocks, own, strict=True)
        ]

        def precision(flat: Array) -> Any:
            return flat + self._times(self._times(flat.reshape(n, -1), turned) @ self.gram, own).ravel()

        def by_levels(flat: Array) -> Any:
            parts = zip(inverses, self._parts(flat.reshape(n, -1)), strict=True)
            return np.hstack([np.einsum("nlij,nlj->nli", *each).reshape(n, -1) for each in parts]).ravel()

        whole, rough = (LinearOperator((given.size,) * 2, each, dtype=np.float64) for each in (precision, by_levels))
        found, fault = cg(whole, given.ravel(), rtol=_ROUNDING, atol=_ERROR, maxiter=_MOST_STEPS, M=rough)
        if fault:
            raise Unsuited("the draws of the fitted clusters' effects do not converge. New clusters can be predicted")
        return [
            part @ root.transpose(0, 2, 1) for part, root in zip(self._parts(found.reshape(n, -1)), roots, strict=True)
        ]
