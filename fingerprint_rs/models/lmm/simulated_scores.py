"""The scores at one Psi of a linear mixed model's responses, where those are simulated from any other parameters.

X and Z are the designs of the fixed and random effects, and Psi = Lambda Lambda' is the random effects' covariance over
sigma^2. Let V = I + Z Psi Z' and A = I + Lambda'Z'Z Lambda, and let P be the V^-1 that also projects off X. A response
y has the *scores* s = Z'Py, and the residual sum of squares Q = y'Py. The deviance depends on y only through dof log Q,
where dof is the residual degrees of freedom.

A simulated response is X beta + sigma (Z b + e), for some parameters that are called its *truth*. Adding X beta adds
beta to its estimate and changes nothing else, and sigma only sets the scale. So once a resample's noise e has been
reduced to Z'Pe, e'Pe and its own fixed effects, each further truth needs only a product with Z'PZ:

    s = Z'PZ b + Z'Pe,    Q = b'Z'PZ b + 2 b'Z'Pe + e'Pe.

Vectors over the random effects are columns, in the order of `Scaled.random_design`: by factor, then level, then effect.
A `Span` says where one factor lies in those, and in Psi. *Spherical* effects are independent and standard normal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...core import Array, Indices, Transform, dense, tolerances as tol
from ...engine.protocol import Cost
from ...kernels.normal import normal_quantiles
from ..mixed.deviance import Deviance, Scores, SimulatedScores
from ..mixed.nested import are_nested
from ..mixed.scaled import Factor, Scaled
from ..mixed.states import Profiled, States
from .blocked import BlockedDeviance
from .one_factor import OneFactorDeviance
from .spans import Span, factor_shapes, factor_spans

_TRUTHS_OF_A_DRAW = 4
"""The usual number of truths that share one draw of the noise."""

# These are rough costs, in nanoseconds. A product with a sparse matrix takes about 1 for each of its entries.
_PER_NORMAL_NUMBER = 8
_PER_ENTRY_OF_X = 0.25
_PER_RANDOM_EFFECT = 20
_PER_ENTRY_OF_BLOCKED_FACTOR = 0.2
_PER_TRUTH = 1000

Kind = TypeVar("Kind", BlockedDeviance, OneFactorDeviance)
Sparse = Any
"""One of SciPy's sparse matrices. SciPy is imported only where it is needed."""


@dataclass(frozen=True)
class _Noise:
    """What matters of some resamples' noise e. The resample is the last axis of each array."""

    scores: Array
    """The scores Z'Pe of the noise alone."""
    fixed: Array
    """The estimate of beta from e alone, whitened so that its covariance is I."""
    squares: Array
    """The residual sum of squares e'Pe of the noise alone."""


@dataclass(frozen=True)
class _Shrinking:
    """A way to multiply vectors by Lambda A^-1 Lambda'."""

    steps: list[Transform]
    """The products that are applied in turn."""
    nanoseconds: float
    """The time that all the steps take for one vector."""


class LinearScores(SimulatedScores):
    """The gradients of a linear mixed model's deviance at one point, for responses that are never made in full."""

    def __init__(self, deviance: Deviance, point: Array) -> None:
        """The `point` holds the free entries of Lambda."""
        data = deviance.data
        p = deviance.layout.fixed.size
        self.data = data
        self.layout = deviance.layout
        self.root = deviance.layout.roots(point[None])[0]
        """The Cholesky factor Lambda, for one level of every factor."""
        self.spans = factor_spans(factor_shapes(data))
        self.dof = len(data.y) - p if deviance.reml else len(data.y)

        self.design = _fewest_rows(deviance) if len(data.factors) == 1 else data
        """The rows for which noise is drawn. They have the same cross-products of [Z X] as the data."""
        self.n_spared_rows = len(data.y) - len(self.design.y)
        """The number of rows that `design` lacks. Their noise adds only to the sum of squares."""
        self.zt = self.design.random_design().T.tocsr()
        """The transposed design Z', for the rows of `design`."""
        self.gram = (self.zt @ self.zt.T).tocsr()
        """The cross-products Z'Z."""
        self.shrinking = self._plan_shrinking(deviance)
        self.information = None
        """The matrix Z'V^-1 Z if there is one factor, where it is as sparse as Z'Z. Otherwise it is None."""
        if len(self.spans) == 1:
            self.information = self.gram - self.gram @ self._shrink(self.gram)

        zx = self.zt @ self.design.x
        self.shrunk_zx = self._shrink(zx)
        fixed_information = self.design.x.T @ self.design.x - zx.T @ self.shrunk_zx  # This is X'V^-1 X.
        self.whitening = np.linalg.inv(np.linalg.cholesky(fixed_information))
        self.loadings = (zx - self.gram @ self.shrunk_zx) @ self.whitening.T
        """The B for which Z'PZ = Z'V^-1 Z - BB'."""

        n_rows = len(self.design.y)
        n_effects = self.gram.shape[0]
        self.n_uniforms = n_rows + n_effects + 1  # One is for the spared rows' sum of squares.
        self.cost = self._cost_of_a_truth()

    def _cost_of_a_truth(self) -> Cost:
        """Estimate the time for one resample at one truth, with its share of drawing the noise."""
        n_rows, p = self.design.x.shape
        n_effects = self.gram.shape[0]
        drawing = n_rows * (_PER_NORMAL_NUMBER + _PER_ENTRY_OF_X * p) + self.zt.nnz
        nanoseconds = drawing / _TRUTHS_OF_A_DRAW + self.shrinking.nanoseconds + self.gram.nnz
        return Cost(nanoseconds + _PER_RANDOM_EFFECT * n_effects + _PER_TRUTH, compiled=True)

    def _plan_shrinking(self, deviance: Deviance) -> _Shrinking:
        """Choose the products that `_shrink` applies.

        For nested factors, Lambda A^-1 Lambda' is half' half, for a sparse `half`. Others need a Cholesky factor of A.
        """
        from scipy import sparse

        blocks = [sparse.kron(sparse.eye(span.n_levels), self.root[span.slots, span.slots]) for span in self.spans]
        whole_root = sparse.block_diag(blocks, format="csr")  # This is Lambda for all the levels.
        if are_nested(self.data):
            half = _inverse_root(whole_root.T @ self.gram @ whole_root, self.spans) @ whole_root.T
            return _Shrinking([half.tocsr().dot, half.T.tocsr().dot], nanoseconds=2.0 * half.nnz)
        blocked = _computed_by(BlockedDeviance, deviance)
        steps = [whole_root.T.tocsr().dot, blocked.solver(self.root), whole_root.dot]
        return _Shrinking(steps, nanoseconds=_PER_ENTRY_OF_BLOCKED_FACTOR * len(blocked.system.products))

    def _shrink(self, vectors: Array) -> Array:
        """Multiply each column by Lambda A^-1 Lambda', which takes Z'y to the random effects' modes."""
        for step in self.shrinking.steps:
            vectors = step(vectors)
        return vectors

    def _times_information(self, effects: Array) -> Array:
        """Multiply each column by Z'V^-1 Z."""
        if self.information is not None:
            return np.asarray(self.information @ effects)
        products = self.gram @ effects
        return np.asarray(products - self.gram @ self._shrink(products))

    def _reduced_noise(self, ze: Array, xe: Array, squares: Array) -> _Noise:
        """Reduce some resamples' noise e, from their Z'e, X'e and e'e.

        This uses V^-1 = I - Z Lambda A^-1 Lambda'Z'. Then P takes off what the whitened estimate of beta explains.
        """
        modes = self._shrink(ze)
        fixed = self.whitening @ (xe - self.shrunk_zx.T @ ze)
        scores = ze - self.gram @ modes - self.loadings @ fixed
        residual_squares = squares - _column_products(ze, modes) - np.sum(fixed**2, axis=0)
        return _Noise(scores, fixed, residual_squares)

    def observed(self) -> Array:
        """Give the gradient for the original response, less the part that is the same for every response."""
        data = self.data
        y = data.y[:, None]
        reduced = self._reduced_noise(data.random_design().T @ y, data.x.T @ y, data.y @ data.y)
        (gradient,) = self._gradient(reduced.scores, reduced.squares)
        return gradient

    def drawn(self, uniforms: Array) -> Callable[[Indices, States], Scores]:
        """Draw some resamples, and give the function from positions among them, and a truth for each, to `Scores`.

        A resample's row of `uniforms` has a number for each row of the design, one for each random effect, and one for
        the spared rows' sum of squares, which is chi-squared.
        """
        from scipy.special import gammaincinv

        n_rows = len(self.design.y)
        n_normals = n_rows + self.gram.shape[0]
        for_normals = uniforms[:, :n_normals]
        for_spared_rows = uniforms[:, n_normals]
        normals = normal_quantiles(for_normals)
        errors = normals[:, :n_rows]
        spherical = dense(normals[:, n_rows:].T)
        squares = np.einsum("ni,ni->n", errors, errors)
        if self.n_spared_rows > 0:
            squares += 2 * gammaincinv(self.n_spared_rows / 2, for_spared_rows)  # This is chi-squared.
        noise = self._reduced_noise(self.zt @ errors.T, (errors @ self.design.x).T, squares)
        return partial(self._scores, noise, spherical)

    def _scores(self, noise: _Noise, spherical: Array, places: Indices, truths: States) -> Scores:
        """Give the gradient, beta and sigma of the resamples at these `places`, each simulated from its own truth."""
        effects = self._true_effects(spherical.take(places, axis=1), truths.psi)
        noise_scores = noise.scores.take(places, axis=1)
        fixed = self.loadings.T @ effects
        scores = self._times_information(effects)
        scores -= self.loadings @ fixed
        scores += noise_scores
        # Q = b's + b'Z'Pe + e'Pe, since s has one Z'Pe in it already.
        squares = _column_products(effects, scores) + _column_products(effects, noise_scores) + noise.squares[places]

        whitened_errors = fixed + noise.fixed[:, places]
        beta_errors = whitened_errors.T @ self.whitening @ self.layout.fixed.basis.T  # Their unit is sigma.
        beta = truths.coefficients + truths.sigma[:, None] * beta_errors
        sigma = truths.sigma * np.sqrt(squares / self.dof)
        return Scores(self._gradient(scores, squares), Profiled(beta, sigma))

    def _true_effects(self, spherical: Array, psi: Array) -> Array:
        """Give b, by multiplying each column of standard normal numbers by the symmetric root of its row of `psi`."""
        roots = dense(np.moveaxis(self.layout.covariance.symmetric_roots(psi), 0, 2))
        effects = np.empty(spherical.shape)
        for span in self.spans:
            block = roots[span.slots, span.slots]
            np.einsum("abn,lbn->lan", block, _by_level(spherical, span), out=_by_level(effects, span))
        return effects

    def _gradient(self, scores: Array, squares: Array) -> Array:
        """Give the gradient of dof log Q in Lambda's free entries, from each column's s and Q.

        It is -2 dof / Q times the sum over levels of s s' Lambda.
        """
        products = np.zeros((scores.shape[1], *self.root.shape))
        for span in self.spans:
            level_scores = _by_level(scores, span)
            products[:, span.slots, span.slots] = np.einsum("lan,lbn->abn", level_scores, level_scores).T
        scales = -2 * (self.dof / squares)
        return self.layout.covariance.packed(scales[:, None, None] * products @ self.root)


def _by_level(vectors: Array, span: Span) -> Array:
    """Give a view of one factor's part of some columns, as levels x effects x columns."""
    return vectors[span.effects].reshape(span.n_levels, span.q, -1)


def _column_products(left: Array, right: Array) -> Array:
    """Give the inner product of each column of `left` with the same column of `right`."""
    return np.einsum("in,in->n", left, right)


def _computed_by(kind: type[Kind], deviance: Deviance) -> Kind:
    """Make the same deviance with this kind of kernels. One that has them already is reused, which saves its set-up."""
    if isinstance(deviance, kind):
        return deviance
    return kind(deviance.data, deviance.layout, deviance.reml)


def _fewest_rows(deviance: Deviance) -> Scaled:
    """Make a short design for a model with one factor, whose [Z X] has the same cross-products as the data's.

    `reduction` has split each cluster in two. `between` has q rows, which are its [Z X y] projected on an orthonormal
    basis of its Z. `within` has the cross-products of what is left of [X y], as a lower triangle. The design has the
    rows of `between` that are not zero, and then a root of the sum of `within`.
    """
    reduced = _computed_by(OneFactorDeviance, deviance)
    q = deviance.layout.covariance.n_effects
    p = deviance.layout.fixed.size
    n_clusters = len(reduced.within)

    # `between` is chunks of clusters x q x columns x the clusters of a chunk.
    without_response = reduced.between[:, :, : q + p]
    stored_rows = np.moveaxis(without_response, 3, 1).reshape(-1, q + p)
    between_rows = stored_rows[: q * n_clusters]  # The chunks may have spare room at the end.
    codes = np.repeat(np.arange(n_clusters), q)
    is_kept = np.abs(between_rows).max(axis=1) > tol.RANK
    first_rows = q * np.arange(n_clusters)
    is_kept[first_rows] = True  # Each cluster keeps a row, so that every level is present.

    within_sum = np.zeros((p + 1, p + 1))
    within_sum[np.tril_indices(p + 1)] = reduced.within.sum(axis=0)
    values, vectors = np.linalg.eigh(within_sum[:p, :p])
    varies = values > tol.CANCELLED * len(deviance.data.y)
    within_root = (vectors[:, varies] * np.sqrt(values[varies])).T
    within_rows = np.hstack([np.zeros((len(within_root), q)), within_root])
    within_codes = np.zeros(len(within_rows), codes.dtype)  # Their Z is 0, so any level will do.

    rows = np.vstack([between_rows[is_kept], within_rows])
    factor = Factor(np.concatenate([codes[is_kept], within_codes]), rows[:, :q])
    return replace(deviance.data, x=rows[:, q:], y=np.zeros(len(rows)), factors=(factor,))


def _inverse_root(products: Sparse, spans: list[Span]) -> Sparse:
    """Give a sparse H with H'H = (I + products)^-1, for nested factors.

    One effect is eliminated at a time, at all its levels together, since those do not touch each other. That leaves a
    diagonal matrix D = T (I + products) T', where T is the whole elimination, and H is D^-1/2 T.
    """
    from scipy import sparse

    n = products.shape[0]
    places_of_effects = []
    for span in spans:
        for a in range(span.q):
            places_of_effects.append(np.arange(span.effects.start + a, span.effects.stop, span.q))

    identity = sparse.eye(n, format="csr")
    matrix = identity + products
    elimination = identity
    remaining = np.ones(n)  # This is the diagonal of the projection on the places that are not yet eliminated.
    for places in places_of_effects[:-1]:  # The last has nothing left to be eliminated from.
        remaining[places] = 0
        reciprocals = np.zeros(n)
        reciprocals[places] = 1 / matrix.diagonal()[places]
        step = identity - sparse.diags(remaining) @ matrix @ sparse.diags(reciprocals)
        matrix = step @ matrix @ step.T
        elimination = step @ elimination
    return (sparse.diags(matrix.diagonal() ** -0.5) @ elimination).tocsr()
