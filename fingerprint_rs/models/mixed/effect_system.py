"""The linear system whose solution is a draw of some of a mixed model's random effects, given the data.

Z is the design of those effects, and W has the rows' weights. Z has the kernels' orthogonal columns, which run through
the effects, then the levels, then the factors. Lambda is lme4's: it is block diagonal, with a root of the effects'
covariance over sigma^2 for each level. The effects are sigma Lambda u, where the *spherical* effects u are standard
normal before the data is seen. The *pulls* are Z'W times the residuals about the fixed effects.

A draw is the mode of a problem with noise added to its data and to its prior, which takes only products with Z'WZ:

    (I + Lambda'Z'WZ Lambda) u = Lambda'(pulls / sigma + noise) + prior.

Each draw is for its own row of parameters, and so has its own Lambda and sigma.

The *kernels' columns* are the user's, made orthogonal by a basis. A row is *separated* if some parameters send its
linear predictor towards infinity, and such parameters have *escaped*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core import Array, Indices
from ..capabilities import Unsuited
from ..design import Predictors
from .fitted import FittedModel
from .scaled import Factor, Scaled

# Conjugate gradients stop at a residual of this many standard deviations, over all the effects of some draws together.
_RESIDUAL_TOLERANCE = 0.01
# Conjugate gradients also stop at a residual of this share of the right-hand side, since rounding allows no less.
_LEAST_RESIDUAL_SHARE = 1e-12
_MOST_STEPS = 2000  # Conjugate gradients that need more steps than this are taken not to converge.
_AT_A_LIMIT = 500.0  # A separated row's predictor has moved by far more than this, and any other by far less.

Levels = dict[int, Indices]
"""Some levels of each of some factors, which are known by their places in the model."""


def _basis(model: FittedModel, factor: int) -> Array:
    """Give the matrix by which a factor's columns of the design are multiplied, to make the kernels' columns."""
    span = model.effect_spans[factor]
    return model.layout.covariance.basis[span, span]


def _inverses(matrices: Array) -> Array:
    """Invert each of a stack of matrices. If they are 1 x 1, plain division does."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    return np.asarray(np.linalg.inv(matrices))


@dataclass(frozen=True)
class EffectSystem:
    """The system for the effects of some `levels`. Each list in it has an item for each of their factors, in order."""

    model: FittedModel
    levels: Levels
    gram: Any
    """The matrix Z'WZ, which may be sparse."""

    def draw(self, params: Array, pulls: Array, noise: Array, prior: Array) -> dict[int, Array]:
        """Draw once for each row of `params`, and give each factor's draws x levels x effects on the user's scale.

        The other arguments are draws x all effects. `noise` has the covariance Z'WZ, and `prior` is standard normal.
        """
        roots = self._roots(params)
        sigma = self.model.layout.sigma_in(params)
        lambdas = self._lambdas(roots, sigma)
        right_side = self._times(pulls / sigma + noise, lambdas) + prior
        spherical = self._solve(lambdas, right_side)
        effects = {}
        for factor, of_factor in zip(self.levels, self._by_factor(spherical), strict=True):
            effects[factor] = of_factor @ roots[factor].transpose(0, 2, 1)
        return effects

    def covariances(self, params: Array) -> Array:
        """Give each level's covariance given the data, over sigma^2, as levels x effects x effects in Z's columns.

        The system must have only one factor, and `params` is one vector.
        """
        one_draw = params[None]
        sigma = self.model.layout.sigma_in(one_draw)
        (lambda_by_draw,) = self._lambdas(self._roots(one_draw), sigma)
        (spherical_by_draw,) = self._spherical_covariances([lambda_by_draw])
        (lambda_block,) = lambda_by_draw
        (spherical,) = spherical_by_draw
        return np.asarray(lambda_block @ spherical @ lambda_block.T)

    def _solve(self, lambdas: list[Array], right_side: Array) -> Array:
        """Solve for the spherical effects of all draws at once, by conjugate gradients. Both are draws x all effects.

        The preconditioner solves for each level as if it were alone.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        n_draws = len(right_side)
        transposes = [blocks.transpose(0, 2, 1) for blocks in lambdas]
        covariances = self._spherical_covariances(lambdas)

        def times_precision(flat: Array) -> Array:
            """Multiply each draw's u by I + Lambda'Z'WZ Lambda."""
            effects = self._times(flat.reshape(n_draws, -1), transposes)
            return flat + self._times(effects @ self.gram, lambdas).ravel()

        def precondition(flat: Array) -> Array:
            """Multiply each level's part of each draw by that level's own covariance."""
            products = []
            by_factor = self._by_factor(flat.reshape(n_draws, -1))
            for covariance, vectors in zip(covariances, by_factor, strict=True):
                product = np.einsum("nlij,nlj->nli", covariance, vectors)
                products.append(product.reshape(n_draws, -1))
            return np.hstack(products).ravel()

        shape = (right_side.size, right_side.size)
        precision = LinearOperator(shape, times_precision, dtype=np.float64)
        preconditioner = LinearOperator(shape, precondition, dtype=np.float64)
        solution, status = cg(
            precision,
            right_side.ravel(),
            rtol=_LEAST_RESIDUAL_SHARE,
            atol=_RESIDUAL_TOLERANCE,
            maxiter=_MOST_STEPS,
            M=preconditioner,
        )
        if status != 0:  # SciPy gives 0 for success.
            raise Unsuited("the draws of the fitted clusters' effects do not converge. New clusters can be predicted")
        return np.asarray(solution.reshape(n_draws, -1))

    @cached_property
    def _diagonal_blocks(self) -> list[Array]:
        """Give the diagonal blocks of Z'WZ, as levels x effects x effects for each factor."""
        by_factor = []
        start = 0
        for factor, levels in self.levels.items():
            n_effects = len(self.model.groupings[factor].effect_names)
            end = start + n_effects * len(levels)
            blocks = np.empty((len(levels), n_effects, n_effects))
            for i, j in np.ndindex(n_effects, n_effects):
                # Every level's entry (i, j) lies on one diagonal, `n_effects` places after the previous level's.
                diagonal = self.gram.diagonal(abs(i - j))
                of_first_level = start + min(i, j)
                blocks[:, i, j] = diagonal[of_first_level:end:n_effects]
            by_factor.append(blocks)
            start = end
        return by_factor

    def _by_factor(self, values: Array) -> list[Array]:
        """Split draws x all effects into each factor's draws x levels x effects."""
        by_factor = []
        start = 0
        for blocks in self._diagonal_blocks:
            n_levels, n_effects, _ = blocks.shape
            end = start + n_levels * n_effects
            by_factor.append(values[:, start:end].reshape(len(values), n_levels, n_effects))
            start = end
        return by_factor

    def _times(self, values: Array, matrices: list[Array]) -> Array:
        """Multiply each level's effects, as a row, by its factor's matrix for that draw.

        `values` and the result are draws x all effects. Each factor's `matrices` are draws x effects x effects.
        """
        products = []
        for of_factor, matrix in zip(self._by_factor(values), matrices, strict=True):
            products.append((of_factor @ matrix).reshape(len(values), -1))
        return np.hstack(products)

    def _roots(self, params: Array) -> dict[int, Array]:
        """Give a root of each factor's covariance on the user's scale, as draws x effects x effects."""
        effects = self.model.effects(params)
        return {factor: effects[factor].root for factor in self.levels}

    def _lambdas(self, roots: dict[int, Array], sigma: Array) -> list[Array]:
        """Give each factor's block of Lambda for each draw, which is its root over sigma, in the kernels' columns."""
        lambdas = []
        for factor, root in roots.items():
            relative = root / sigma[..., None]
            in_kernels_columns = np.linalg.solve(_basis(self.model, factor), relative)
            lambdas.append(np.asarray(in_kernels_columns, np.float64))
        return lambdas

    def _spherical_covariances(self, lambdas: list[Array]) -> list[Array]:
        """Give (I + Lambda'Z'WZ Lambda)^-1 for each level alone, as draws x levels x effects x effects by factor."""
        covariances = []
        for blocks, lambda_by_draw in zip(self._diagonal_blocks, lambdas, strict=True):
            transposes = lambda_by_draw.transpose(0, 2, 1)
            information = transposes[:, None] @ blocks @ lambda_by_draw[:, None]
            covariances.append(_inverses(np.eye(blocks.shape[1]) + information))
        return covariances


class RowEvidence:
    """What some of a model's `rows` tell of the effects of some of its `factors`."""

    predictors: Predictors
    """The predictors of those rows."""
    weights: Array
    """The weights W of those rows."""
    z: Any
    """The sparse design Z of those rows, for the levels that they have."""
    system: EffectSystem
    """The system for the effects of those levels."""

    def __init__(self, model: FittedModel, rows: Indices, factors: list[int]) -> None:
        weights, weighted_response = model.working_response
        self._model = model
        self._weighted_response = weighted_response[rows]
        self.weights = weights[rows]
        self.predictors = model.design.predictors.take(rows)
        levels = {}
        scaled_factors = []
        for factor in factors:
            grouping = self.predictors.groupings[factor]
            present, codes = np.unique(grouping.codes, return_inverse=True)
            levels[factor] = present
            scaled_factors.append(Factor(codes, grouping.effects @ _basis(model, factor)))
        # These rows make a data set of one cluster, which has random effects and no fixed ones.
        n_rows = len(self.weights)
        data = Scaled(
            x=np.empty((n_rows, 0)),
            y=self._weighted_response,
            offset=np.zeros(n_rows),
            weights=self.weights,
            factors=tuple(scaled_factors),
            clusters=np.zeros(n_rows, np.intp),
        )
        self.z = data.random_design()
        gram = self.z.T @ self.z.multiply(self.weights[:, None])
        self.system = EffectSystem(model, levels, gram.tocsr())

    def weighted_residuals(self, params: Array) -> Array:
        """Give W times the residuals about the fixed effects alone, as draws x rows.

        Under separation, a draw may send some rows' predictors towards infinity. The quadratic that stands for the
        likelihood says nothing of such a row, so it keeps the fit's residual.
        """
        fixed = self._model.fixed_part(self.predictors, params)
        has_escaped = self._model.problem.have_escaped(params)
        if has_escaped.any():
            at_fit = self._model.fixed_part(self.predictors, self._model.estimate)
            is_at_limit = np.abs(fixed[has_escaped] - at_fit) > _AT_A_LIMIT
            fixed[has_escaped] = np.where(is_at_limit, at_fit, fixed[has_escaped])
        return np.asarray(self._weighted_response - self.weights * fixed)
