"""The linear system whose solution is a draw of some random effects, given the data.

A draw is the mode of a problem with noise added to its data and to its prior, which takes only products with Z'WZ.
Z has the kernels' orthogonal columns. They run through the effects, then the levels, then the factors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core import Array, Indices
from ..capabilities import Unsuited
from .fitted import FittedModel
from .scaled import Factor

_ERROR = 0.01  # In standard deviations, over all the effects of some draws together.
_ROUNDING = 1e-12  # Of the right-hand side: a smaller residual cannot be reached.
_MOST_STEPS = 2000
_AT_A_LIMIT = 500.0  # A separated row's predictor has moved by far more, and any other by far less.

Levels = dict[int, Indices]
"""Some levels of each of some factors, which are known by their places in the model."""


def _basis(model: FittedModel, factor: int) -> Array:
    """From a factor's own columns to the kernels'."""
    own = model.effect_spans[factor]
    return model.layout.covariance.basis[own, own]


def _inverses(matrices: Array) -> Array:
    return np.asarray(1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices))


@dataclass(frozen=True)
class EffectSystem:
    model: FittedModel
    levels: Levels
    gram: Any
    """Z'WZ, which may be sparse."""

    @cached_property
    def _blocks(self) -> list[Array]:
        """For each factor, levels x effects x effects: the diagonal blocks of Z'WZ."""
        blocks, start = [], 0
        for factor, levels in self.levels.items():
            q = len(self.model.groupings[factor].effect_names)
            block = np.empty((len(levels), q, q))
            for i, j in np.ndindex(q, q):
                block[:, i, j] = self.gram.diagonal(abs(i - j))[start + min(i, j) :: q][: len(levels)]
            blocks.append(block)
            start += q * len(levels)
        return blocks

    def _parts(self, values: Array) -> list[Array]:
        """From draws x all effects to each factor's draws x levels x effects."""
        ends = np.cumsum([each.shape[0] * each.shape[1] for each in self._blocks])[:-1]
        parts = zip(np.split(values, ends, axis=1), self._blocks, strict=True)
        return [part.reshape(len(values), len(block), -1) for part, block in parts]

    def _times(self, values: Array, matrices: list[Any]) -> Array:
        """Each level's effects, as a row, times its factor's matrix in that draw."""
        parts = zip(self._parts(values), matrices, strict=True)
        return np.hstack([(part @ matrix).reshape(len(part), -1) for part, matrix in parts])

    def _roots(self, params: Array) -> dict[int, Array]:
        """For each factor, draws x effects x effects: a root of their covariance, on the user's scale."""
        effects = self.model.effects(params)
        return {factor: effects[factor].root for factor in self.levels}

    def _lambdas(self, roots: dict[int, Array], sigma: Array) -> list[Any]:
        """lme4's Lambda for each factor: its root over sigma, in the kernels' columns."""
        return [np.linalg.solve(_basis(self.model, factor), root / sigma[..., None]) for factor, root in roots.items()]

    def _spherical_covariances(self, lambdas: list[Array]) -> list[Array]:
        """For each factor, draws x levels x effects x effects: (I + Lambda' Z'WZ Lambda)^-1 for each level alone."""
        return [
            _inverses(np.eye(block.shape[1]) + root.transpose(0, 2, 1)[:, None] @ block @ root[:, None])
            for block, root in zip(self._blocks, lambdas, strict=True)
        ]

    def covariances(self, params: Array) -> Array:
        """Levels x effects x effects, for one factor and one row of parameters: their covariances over sigma^2."""
        lambdas = self._lambdas(self._roots(params[None]), self.model.layout.sigma_in(params[None]))
        root = lambdas[0][0]
        return np.asarray(root @ self._spherical_covariances(lambdas)[0][0] @ root.T)

    def draw(self, params: Array, pulls: Array, noise: Array, prior: Array) -> dict[int, Array]:
        """For each factor, draws x levels x effects, on the user's scale.

        The arguments are draws x effects. `pulls` is Z'W times the residuals, `noise` has the covariance Z'WZ, and
        `prior` is standard normal.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        n = len(params)
        roots = self._roots(params)
        sigma = self.model.layout.sigma_in(params)
        lambdas = self._lambdas(roots, sigma)
        transposed = [each.transpose(0, 2, 1) for each in lambdas]
        inverses = self._spherical_covariances(lambdas)
        given = self._times(pulls / sigma + noise, lambdas) + prior

        def precision(flat: Array) -> Any:
            return flat + self._times(self._times(flat.reshape(n, -1), transposed) @ self.gram, lambdas).ravel()

        def by_levels(flat: Array) -> Any:
            parts = zip(inverses, self._parts(flat.reshape(n, -1)), strict=True)
            return np.hstack([np.einsum("nlij,nlj->nli", *each).reshape(n, -1) for each in parts]).ravel()

        whole, rough = (LinearOperator((given.size,) * 2, each, dtype=np.float64) for each in (precision, by_levels))
        spherical, fault = cg(whole, given.ravel(), rtol=_ROUNDING, atol=_ERROR, maxiter=_MOST_STEPS, M=rough)
        if fault:
            raise Unsuited("the draws of the fitted clusters' effects do not converge. New clusters can be predicted")
        parts = zip(self.levels, self._parts(spherical.reshape(n, -1)), strict=True)
        return {factor: part @ roots[factor].transpose(0, 2, 1) for factor, part in parts}


class RowEvidence:
    """What some of a model's rows tell of the effects of some of its `factors`."""

    def __init__(self, model: FittedModel, rows: Indices, factors: list[int]) -> None:
        self.model = model
        self.predictors = model.design.predictors.take(rows)
        self.weights, self._target = (each[rows] for each in model.working_response)
        levels, columns = {}, []
        for factor in factors:
            grouping = self.predictors.groupings[factor]
            levels[factor], codes = np.unique(grouping.codes, return_inverse=True)
            columns.append(Factor(codes, grouping.effects @ _basis(model, factor)))
        self.z = replace(model.problem.deviance.data, y=self._target, factors=tuple(columns)).random_design()
        self.system = EffectSystem(model, levels, (self.z.T @ self.z.multiply(self.weights[:, None])).tocsr())

    def weighted_residuals(self, params: Array) -> Array:
        """Draws x rows, about the fixed effects alone.

        The quadratic says nothing of a row that is at its limit, so that has the fit's residual.
        """
        fixed = self.model.fixed_part(self.predictors, params)
        escaped = self.model.problem.have_escaped(params)
        if escaped.any():
            fitted = self.model.fixed_part(self.predictors, self.model.estimate)
            fixed[escaped] = np.where(np.abs(fixed[escaped] - fitted) > _AT_A_LIMIT, fitted, fixed[escaped])
        return np.asarray(self._target - self.weights * fixed)
