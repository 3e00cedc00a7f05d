"""Between the kernels' scaled quantities and the parameters that users see.

Psi is the covariance of all factors' random effects, relative to sigma^2, as one block-diagonal matrix. A *state* is a
row of (the change in the user's beta, Psi's free entries, sigma, deviance). A *point* is what a search moves: the
kernels' beta unless that is profiled out, and then theta, the free entries of Psi's Cholesky factor.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...core import Array, Indices, Transform, dense, tolerances as tol
from ...kernels.compiled import kernel
from ..scales import VarianceComponents, with_logs


@dataclass(frozen=True)
class Layout:
    """Kernels work on orthogonal columns, and on what a fit without random effects leaves."""

    beta_origin: Array
    """The coefficients of that fit."""
    beta_basis: Array
    """From the kernels' fixed effects to changes in the user's."""
    effect_basis: Array
    """T, block diagonal, such that the user's Psi is T Psi T'."""
    blocks: tuple[int, ...]
    """The sizes of the independent blocks of random effects."""
    unit: float = 1.0
    """The user's sigma where the kernels' is 1."""
    has_sigma: bool = True
    beta_searched: bool = False
    others: tuple[str, ...] = ()
    """The family's further parameters. They count as the last of beta, but come last of all for the user."""
    logged: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """Those of beta that are logarithms of the user's."""
    relative: bool = True
    """Psi is relative to sigma^2, as in a linear model. Otherwise it is the covariance itself."""

    @property
    def n_fixed(self) -> int:
        return len(self.beta_origin)

    @property
    def n_searched(self) -> int:
        """The number of fixed effects in a point."""
        return self.n_fixed if self.beta_searched else 0

    @property
    def psi(self) -> slice:
        """Where its entries are in a state."""
        return slice(self.n_fixed, -2)

    @cached_property
    def spans(self) -> list[range]:
        ends = np.cumsum(self.blocks, dtype=np.intp).tolist()
        return [range(end - size, end) for size, end in zip(self.blocks, ends, strict=True)]

    @cached_property
    def entries(self) -> Indices:
        """The (row, column) of each free entry of Psi: each block's lower triangle by columns."""
        pairs = [(a, b) for span in self.spans for b in span for a in span if a >= b]
        return np.array(pairs, dtype=np.intp).reshape(-1, 2)

    def names(self, fixed: list[str], effects: list[str], groups: list[str]) -> list[str]:
        """`groups` names the factor of each of the `effects`."""
        components = [
            (f"var_{effects[a]}" if a == b else f"cov_{effects[a]}.{effects[b]}") + f"|{groups[a]}"
            for a, b in self.entries
        ]
        return [*fixed, *components, *["sigma"] * self.has_sigma, *self.others]

    def covariances(self) -> VarianceComponents:
        entries = list(enumerate(self.entries.tolist(), self.n_fixed - len(self.others)))
        variances = {a: position for position, (a, b) in entries if a == b}
        pairs = tuple((position, variances[a], variances[b]) for position, (a, b) in entries if a != b)
        return VarianceComponents(tuple(variances.values()), pairs)

    def matrices(self, packed: Array) -> Array:
        """Rows of free entries as symmetric matrices."""
        full, (a, b) = np.zeros((len(packed), *self.effect_basis.shape)), self.entries.T
        full[:, a, b] = full[:, b, a] = packed
        return full

    def packed(self, matrices: Array) -> Array:
        return matrices[:, self.entries[:, 0], self.entries[:, 1]]

    def roots(self, points: Array) -> Array:
        """Each point's lower triangular factor of Psi."""
        roots = np.zeros((len(points), *self.effect_basis.shape))
        roots[:, self.entries[:, 0], self.entries[:, 1]] = points[:, self.n_searched :]
        return roots

    def root(self, packed: Array) -> Array:
        """That of one row of Psi's entries."""
        return lower_roots(self.matrices(packed[None]))[0]

    def squares(self, points: Array) -> Array:
        """Each point's Psi."""
        roots = self.roots(points)
        return roots @ roots.transpose(0, 2, 1)

    def params(self, states: Array) -> Array:
        p, sigma = self.n_fixed, states[:, -2:-1] * self.unit
        components = combine(states[:, p:-2], self._to_user) * (sigma**2 if self.relative else 1)
        return self.from_linear(
            np.hstack([self.beta_origin + states[:, :p], components, sigma[:, : int(self.has_sigma)]])
        )

    def from_linear(self, linear: Array) -> Array:
        """The inverse of `linear`, in place."""
        with np.errstate(over="ignore"):
            linear[:, self.logged] = np.exp(linear[:, self.logged])
        return linear[:, self.user_order]

    @cached_property
    def user_order(self) -> Indices:
        """Where each of the user's parameters is in (beta, Psi's entries, any sigma)."""
        places, first = np.arange(self.n_fixed + len(self.entries) + self.has_sigma), self.n_fixed - len(self.others)
        return np.concatenate([places[:first], places[self.n_fixed :], places[first : self.n_fixed]])

    def linear(self, params: Array) -> Array:
        """Rows of the user's parameters as (beta, the variance components, any sigma)."""
        return with_logs(params[:, np.argsort(self.user_order)], self.logged) if self.others else params

    def states(self, params: Array) -> Array:
        """The deviance is left NaN, and an undetermined fixed effect is put at its origin."""
        params = self.linear(params)
        p, sigma = self.n_fixed, params[:, -1:] if self.has_sigma else np.ones((len(params), 1))
        psi = combine(params[:, p : p + len(self.entries)] / (sigma**2 if self.relative else 1), self._to_kernel)
        return np.hstack([np.nan_to_num(params[:, :p] - self.beta_origin), psi, sigma / self.unit, sigma * np.nan])

    def points(self, states: Array) -> Array:
        beta = combine(states[:, : self.n_fixed], self.inverse_beta_basis.T[:, : self.n_searched])
        return np.hstack([beta, self.packed(lower_roots(self.matrices(states[:, self.psi])))])

    def least_eigenvalues(self, states: Array) -> Array:
        """One column for each block of Psi."""
        psi = self.matrices(np.nan_to_num(states[:, self.psi]))
        least = np.empty((len(psi), len(self.blocks)))
        for column, span in enumerate(self.spans):
            block = psi[:, span.start : span.stop, span.start : span.stop]
            if len(span) > 2:
                least[:, column] = np.linalg.eigvalsh(block)[:, 0]
            else:  # The closed form is many times quicker.
                first, last = block[:, 0, 0], block[:, -1, -1]
                least[:, column] = (first + last) / 2 - np.hypot((first - last) / 2, block[:, 0, 1:].sum(axis=1))
        return least

    def spectral(self, packed: Array, function: Transform) -> Array:
        """Rows of free entries, with a function applied to the eigenvalues of each block. A NaN makes its row so."""
        matrices = self.matrices(np.where(finite := np.isfinite(packed), packed, 0))
        for span in self.spans:
            block = matrices[:, span.start : span.stop, span.start : span.stop]
            if len(span) == 1:
                block[:] = function(block)
            else:
                values, vectors = _eigen_2x2(block) if len(span) == 2 else np.linalg.eigh(block)
                block[:] = vectors * function(values)[:, None, :] @ vectors.transpose(0, 2, 1)
        return np.where(finite.all(axis=1, keepdims=True), self.packed(matrices), np.nan)

    def symmetric_roots(self, states: Array) -> Array:
        """Of each state's Psi. Unlike a Cholesky factor, it never jumps."""
        return self.matrices(self.spectral(states[:, self.psi], lambda values: np.sqrt(np.maximum(values, 0))))

    def projected(self, params: Array) -> Array:
        """With each negative eigenvalue of Psi at zero."""
        states = self.states(params)
        if not len(rows := np.flatnonzero((self.least_eigenvalues(states) < 0).any(axis=1))):
            return params
        states[rows, self.psi] = self.spectral(np.nan_to_num(states[rows, self.psi]), lambda each: np.maximum(each, 0))
        found = params.copy()
        found[rows] = self.params(states[rows])
        return found

    @cached_property
    def inverse_beta_basis(self) -> Array:
        return dense(np.linalg.inv(self.beta_basis))

    @cached_property
    def inverse_effect_basis(self) -> Array:
        return dense(np.linalg.inv(self.effect_basis))

    @cached_property
    def _to_user(self) -> Array:
        return self.congruence(self.effect_basis)

    @cached_property
    def _to_kernel(self) -> Array:
        return self.congruence(self.inverse_effect_basis)

    def congruence(self, basis: Array) -> Array:
        """The linear map from the free entries of a matrix to those of basis @ matrix @ basis.T."""
        return self.packed(basis @ self.matrices(np.eye(len(self.entries))) @ basis.T)


def _eigen_2x2(matrices: Array) -> tuple[Array, Array]:
    """As `np.linalg.eigh`, and many times quicker."""
    first, between, last = matrices[:, 0, 0], matrices[:, 1, 0], matrices[:, 1, 1]
    mean, radius = (first + last) / 2, np.hypot((first - last) / 2, between)
    angle = np.arctan2(between, (first - last) / 2) / 2
    sine, cosine = np.sin(angle), np.cos(angle)
    return np.column_stack([mean - radius, mean + radius]), np.array([[-sine, cosine], [cosine, sine]]).T


def combine(rows: Array, linear: Array) -> Array:
    """rows @ linear, summed in an order that does not depend on the other rows."""
    return _combine(dense(rows), dense(linear))


@kernel
def _combine(rows: Array, linear: Array) -> Array:
    total = np.zeros((len(rows), linear.shape[1]))
    for row in range(len(rows)):
        for j in range(len(linear)):
            for column in range(linear.shape[1]):
                total[row, column] += rows[row, j] * linear[j, column]
    return total


def lower_roots(matrices: Array) -> Array:
    """The Cholesky factors of positive semi-definite matrices, with a zero column for each vanishing pivot."""
    rest, roots = matrices.copy(), np.zeros_like(matrices)
    for j in range(matrices.shape[1]):
        pivot = np.where(rest[:, j, j] > tol.ROUNDING * np.abs(matrices[:, j, j]), rest[:, j, j], np.inf)
        roots[:, j:, j] = rest[:, j:, j] / np.sqrt(pivot)[:, None]
        rest -= roots[:, :, j, None] * roots[:, None, :, j]
    return roots
