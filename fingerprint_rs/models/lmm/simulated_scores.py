"""The scores at one Psi of responses that are simulated from any other. Names follow `expansion`.

A response is X beta + sigma (Z b + e). Adding X beta adds beta to its estimate and changes nothing else, and sigma only
sets the scale. So once a resample's noise e has been reduced to Z'Pe, e'Pe and its own fixed effects, each further
truth needs only a product with Z'PZ:

    s = Z'PZ b + Z'Pe,    Q = b'Z'PZ b + 2 b'Z'Pe + e'Pe.

Vectors over the random effects are columns, in the order of `Scaled.random_design`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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

_STEPS = 4  # About so many truths share one draw of the noise.


@dataclass(frozen=True)
class _Noise:
    """Each array has a column for each resample."""

    scores: Array
    """Z'Pe."""
    fixed: Array
    """The estimates of beta, whitened."""
    squares: Array
    """e'Pe."""


class LinearScores(SimulatedScores):
    def __init__(self, deviance: Deviance, point: Array) -> None:
        from scipy import sparse

        data, layout = deviance.data, deviance.layout
        self.layout, self.root, self.data = layout, layout.roots(point[None])[0], data
        self.shapes = [(factor.n_levels, factor.z.shape[1]) for factor in data.factors]
        self.dof = len(data.y) - layout.fixed.size * deviance.reml
        self.design = _fewest_rows(deviance) if len(data.factors) == 1 else data
        self.n_rest = len(data.y) - len(self.design.y)
        self.zt = self.design.random_design().T.tocsr()

        self.gram = (self.zt @ self.zt.T).tocsr()
        blocks = [sparse.kron(sparse.eye(n), self.root[span, span]) for (n, _), span in self._factors()]
        self.shrinking, nanoseconds = self._shrinking(deviance, sparse.block_diag(blocks, format="csr"))
        self.information = None
        """Z'V^-1 Z, if it is as sparse as Z'Z."""
        if len(self.shapes) == 1:
            self.information = self.gram - self.gram @ self._shrink(self.gram)

        crossed = self.zt @ self.design.x
        self.shrunk = self._shrink(crossed)
        factor = np.linalg.cholesky(self.design.x.T @ self.design.x - crossed.T @ self.shrunk)
        self.whitening = np.linalg.inv(factor)
        self.loadings = (crossed - self.gram @ self.shrunk) @ self.whitening.T

        n_rows, n_effects = len(self.design.y), self.gram.shape[0]
        self.n_uniforms = n_rows + n_effects + 1
        drawing = n_rows * (8 + layout.fixed.size / 4) + self.zt.nnz
        self.cost = Cost(drawing / _STEPS + nanoseconds + self.gram.nnz + 20 * n_effects + 1000, compiled=True)

    def _factors(self) -> list[tuple[tuple[int, int], slice]]:
        """Each one's levels and effects, and where those lie in Psi."""
        ends = np.cumsum([q for _, q in self.shapes])
        return [(shape, slice(end - shape[1], end)) for shape, end in zip(self.shapes, ends, strict=True)]

    def _by_factor(self, vectors: Array) -> list[Array]:
        """Views of levels x effects x columns."""
        parts = np.split(vectors, np.cumsum([n * q for n, q in self.shapes])[:-1])
        return [part.reshape(*shape, -1) for part, shape in zip(parts, self.shapes, strict=True)]

    def _shrinking(self, deviance: Deviance, root: Any) -> tuple[list[Transform], float]:
        """The steps of `_shrink` at the sparse Lambda `root`, and their nanoseconds for each vector."""
        if are_nested(self.data):
            half = _inverse_root(root.T @ self.gram @ root, self._by_factor) @ root.T
            return [half.tocsr().dot, half.T.tocsr().dot], 2.0 * half.nnz
        if not isinstance(deviance, BlockedDeviance):
            deviance = BlockedDeviance(self.data, self.layout, deviance.reml)
        return [root.T.tocsr().dot, deviance.solver(self.root), root.dot], 0.2 * len(deviance.system.products)

    def _shrink(self, vectors: Array) -> Array:
        """Lambda A^-1 Lambda' times each. It takes Z'y to the random effects' modes."""
        for step in self.shrinking:
            vectors = step(vectors)
        return vectors

    def _informed(self, effects: Array) -> Array:
        """Z'V^-1 Z times each."""
        if self.information is not None:
            return np.asarray(self.information @ effects)
        products = self.gram @ effects
        return np.asarray(products - self.gram @ self._shrink(products))

    def _noise(self, zy: Array, xy: Array, squares: Array) -> _Noise:
        """From Z'e, X'e and e'e."""
        modes = self._shrink(zy)
        fixed = self.whitening @ (xy - self.shrunk.T @ zy)
        scores = zy - self.gram @ modes - self.loadings @ fixed
        return _Noise(scores, fixed, squares - np.einsum("in,in->n", zy, modes) - np.sum(fixed**2, axis=0))

    def observed(self) -> Array:
        data = self.data
        noise = self._noise(data.random_design().T @ data.y[:, None], data.x.T @ data.y[:, None], data.y @ data.y)
        return self._gradient(noise.scores, noise.squares)[0]

    def drawn(self, uniforms: Array) -> Callable[[Indices, States], Scores]:
        from scipy.special import gammaincinv

        normals, n_rows = normal_quantiles(uniforms[:, :-1]), len(self.design.y)
        rows = normals[:, :n_rows]
        squares = np.einsum("ni,ni->n", rows, rows)
        if self.n_rest > 0:
            squares += 2 * gammaincinv(self.n_rest / 2, uniforms[:, -1])
        noise = self._noise(self.zt @ rows.T, (rows @ self.design.x).T, squares)
        return partial(self._scores, noise, dense(normals[:, n_rows:].T))

    def _scores(self, noise: _Noise, spherical: Array, places: Indices, states: States) -> Scores:
        layout, roots = self.layout, dense(np.moveaxis(self.layout.covariance.symmetric_roots(states.psi), 0, 2))
        effects, own = np.empty((len(spherical), len(places))), noise.scores.take(places, axis=1)
        parts = zip(
            self._factors(), self._by_factor(spherical.take(places, axis=1)), self._by_factor(effects), strict=True
        )
        for (_, span), drawn, scaled in parts:
            np.einsum("abn,lbn->lan", roots[span, span], drawn, out=scaled)
        fixed, moved = self.loadings.T @ effects, self._informed(effects)
        moved -= self.loadings @ fixed
        moved += own
        squares = np.einsum("in,in->n", effects, moved) + np.einsum("in,in->n", effects, own) + noise.squares[places]
        sigma, beta = states.sigma, (fixed + noise.fixed[:, places]).T @ self.whitening @ layout.fixed.basis.T
        profiled = Profiled(states.coefficients + sigma[:, None] * beta, sigma * np.sqrt(squares / self.dof))
        return Scores(self._gradient(moved, squares), profiled)

    def _gradient(self, scores: Array, squares: Array) -> Array:
        """That of dof log Q in Psi's factor."""
        products = np.zeros((scores.shape[1], *self.root.shape))
        for (_, span), own in zip(self._factors(), self._by_factor(scores), strict=True):
            products[:, span, span] = np.einsum("lan,lbn->abn", own, own).T
        return self.layout.covariance.packed(-2 * (self.dof / squares)[:, None, None] * products @ self.root)


def _fewest_rows(deviance: Deviance) -> Scaled:
    """A design with the same cross-products: each cluster's [R U], and then a root of the sum of their W."""
    if not isinstance(deviance, OneFactorDeviance):
        deviance = OneFactorDeviance(deviance.data, deviance.layout, deviance.reml)
    between, n_clusters, p = deviance.between, len(deviance.within), deviance.layout.fixed.size
    q, width = between.shape[1], between.shape[2] - 1
    rows = np.moveaxis(between[:, :, :-1], 3, 1).reshape(-1, width)[: q * n_clusters]
    codes = np.repeat(np.arange(n_clusters), q)
    used = (np.abs(rows).max(axis=1) > tol.RANK) | (np.arange(len(rows)) % q == 0)

    total = np.zeros((p + 1, p + 1))
    total[np.tril_indices(p + 1)] = deviance.within.sum(axis=0)
    values, vectors = np.linalg.eigh(total[:p, :p])
    varies = values > tol.CANCELLED * len(deviance.data.y)
    within = np.pad((vectors[:, varies] * np.sqrt(values[varies])).T, ((0, 0), (q, 0)))

    rows, codes = np.vstack([rows[used], within]), np.pad(codes[used], (0, len(within)))
    return replace(deviance.data, x=rows[:, q:], y=np.zeros(len(rows)), factors=(Factor(codes, rows[:, :q]),))


def _inverse_root(products: Any, by_factor: Any) -> Any:
    """Sparse H with H'H = (I + products)^-1, for nested factors.

    One effect is eliminated at a time, at all its levels together, since those do not touch each other.
    """
    from scipy import sparse

    n = products.shape[0]
    identity, remaining = sparse.eye(n, format="csr"), np.ones(n)
    matrix, half = identity + products, identity
    effects = [places[:, a, 0] for places in by_factor(np.arange(n)) for a in range(places.shape[1])]
    for places in effects[:-1]:
        remaining[places], reciprocals = 0, np.zeros(n)
        reciprocals[places] = 1 / matrix.diagonal()[places]
        step = identity - sparse.diags(remaining) @ matrix @ sparse.diags(reciprocals)
        matrix, half = step @ matrix @ step.T, step @ half
    return (sparse.diags(matrix.diagonal() ** -0.5) @ half).tocsr()
