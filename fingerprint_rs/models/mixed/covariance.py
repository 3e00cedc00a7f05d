"""The block of a mixed model's variance components.

Psi is the covariance of all factors' random effects, on the kernels' scale. A *term* is a set of correlated effects, as
in lme4, and Psi is zero between terms. Its *free entries* are each term's lower triangle, by columns, and a matrix is
*packed* when only those are given.

The parameters are held in three ways, and `Block` describes the methods between them. *Params* are the variances and
covariances that users see. A *state* holds Psi, packed. A *point*, which is what a search moves, holds theta, which is
Psi's Cholesky factor, packed. On the *kernels' scale*, a variance of 1 is as large as the noise in an average level.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, Indices, Mask, Transform, dense, tolerances as tol
from ..parameter_names import Component
from .block import Block, Snapped
from .matrices import combine, eigen, least_eigenvalues, lower_roots
from .states import COVARIANCE, ByBlock, Profiled, States

# The gradient in theta vanishes at 0. So an optimum whose theta is nearer to 0 than this is doubted.
_CLEARANCE = 0.05
_LEAST_START = 2 * _CLEARANCE  # A search starts with theta's diagonal at least this large, well clear of that doubt.
_ZERO_VARIANCE = 1e-5  # A smaller eigenvalue of Psi at an optimum is taken to be 0.
_IMPOSSIBLE = (
    "No random effects have these variances and covariances: a correlation would lie beyond 1 or -1, or some "
    "contradict others. Give the covariances too, or give sd_ and cor_ in their place."
)


@dataclass(frozen=True)
class Term:
    """Some random effects of one grouping factor that are correlated with each other, and with no others."""

    group: str
    effects: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Covariance(Block):
    """The variances and covariances of the random effects. A model with no random effect has no terms."""

    terms: tuple[Term, ...]
    basis: Array
    """The matrix T, which is zero between terms, such that the user's Psi is T Psi T'."""
    is_relative: bool = True
    """If true, the user's components are sigma^2 times the user's Psi, as in a linear model. If not, they equal it."""

    key = COVARIANCE
    can_run_off = False  # An infinite variance is found by screening, before any search.
    describes_noise = False

    @property
    def residual_spreads(self) -> list[int]:
        return []

    # Its shape.

    @property
    def n_effects(self) -> int:
        """Give the number of rows of Psi."""
        return len(self.basis)

    @cached_property
    def term_sizes(self) -> tuple[int, ...]:
        """Count the effects of each term."""
        return tuple(len(term.effects) for term in self.terms)

    @property
    def has_correlations(self) -> bool:
        """Tell whether any term has more than one effect."""
        return any(size > 1 for size in self.term_sizes)

    @cached_property
    def spans(self) -> list[slice]:
        """Tell where each term's effects lie among the rows of Psi."""
        spans = []
        start = 0
        for size in self.term_sizes:
            spans.append(slice(start, start + size))
            start += size
        return spans

    @cached_property
    def entries(self) -> Indices:
        """Give the place in Psi of each free entry, as entries x (row, column)."""
        pairs: list[tuple[int, int]] = []
        for span in self.spans:
            for column in range(span.start, span.stop):
                pairs.extend((row, column) for row in range(column, span.stop))
        return np.array(pairs, dtype=np.intp).reshape(len(pairs), 2)  # It has two columns even if there is no entry.

    @cached_property
    def is_variance(self) -> Mask:
        """Tell which free entries are on the diagonal."""
        rows, columns = self.entries.T
        return np.asarray(rows == columns)

    @cached_property
    def components(self) -> list[Component]:
        """Tell what each free entry is for the user."""
        effects = [effect for term in self.terms for effect in term.effects]
        groups = [term.group for term in self.terms for _ in term.effects]
        return [Component(groups[row], effects[row], effects[column]) for row, column in self.entries]

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(component.name for component in self.components)

    # Matrices and their free entries.

    def packed(self, matrices: Array) -> Array:
        """Give the free entries of each matrix."""
        rows, columns = self.entries.T
        return matrices[:, rows, columns]

    def triangles(self, packed: Array) -> Array:
        """Unpack rows of free entries, such as theta, into lower triangular matrices."""
        rows, columns = self.entries.T
        matrices = np.zeros((len(packed), self.n_effects, self.n_effects))
        matrices[:, rows, columns] = packed
        return matrices

    def matrices(self, packed: Array) -> Array:
        """Unpack rows of free entries into symmetric matrices."""
        rows, columns = self.entries.T
        matrices = self.triangles(packed)
        matrices[:, columns, rows] = packed
        return matrices

    def squares(self, theta: Array) -> Array:
        """Give the matrix Psi for each row of theta."""
        roots = self.triangles(theta)
        return roots @ roots.transpose(0, 2, 1)

    def root(self, psi: Array) -> Array:
        """Give the Cholesky factor, as a matrix, of one packed Psi."""
        (root,) = lower_roots(self.matrices(psi[None]))
        return np.asarray(root)

    def symmetric_roots(self, psi: Array) -> Array:
        """Give the symmetric square root, as a matrix, of each packed Psi. Unlike a Cholesky factor, it never jumps."""
        packed_roots = self.spectral(psi, lambda eigenvalues: np.sqrt(np.maximum(eigenvalues, 0)))
        return self.matrices(packed_roots)

    def least_eigenvalues(self, psi: Array) -> Array:
        """Give the least eigenvalue of each term, in a column each, for each packed Psi. A NaN counts as 0."""
        matrices = self.matrices(np.nan_to_num(psi))
        least = np.empty((len(psi), len(self.terms)))
        for number, span in enumerate(self.spans):
            least[:, number] = least_eigenvalues(matrices[:, span, span])
        return least

    def spectral(self, packed: Array, function: Transform) -> Array:
        """Apply a function to the eigenvalues of packed symmetric matrices. A row that is not finite becomes NaN."""
        is_finite = np.isfinite(packed)
        matrices = self.matrices(np.where(is_finite, packed, 0))
        for span in self.spans:
            term = matrices[:, span, span]
            if term.shape[1] == 1:
                matrices[:, span, span] = function(term)
            else:
                eigenvalues, vectors = eigen(term)
                matrices[:, span, span] = _from_spectrum(function(eigenvalues), vectors)
        is_finite_row = is_finite.all(axis=1, keepdims=True)
        return np.where(is_finite_row, self.packed(matrices), np.nan)

    def congruence(self, basis: Array) -> Array:
        """Give the matrix that takes a row of free entries of any M to those of basis @ M @ basis.T."""
        one_for_each_entry = self.matrices(np.eye(self.size))
        return self.packed(basis @ one_for_each_entry @ basis.T)

    # Transforms.

    @cached_property
    def inverse_basis(self) -> Array:
        """Give the inverse of the matrix T."""
        return dense(np.linalg.inv(self.basis))

    @cached_property
    def _to_user(self) -> Array:
        """Give the matrix that takes a packed Psi from the kernels' scale to the user's."""
        return self.congruence(self.basis)

    @cached_property
    def _to_kernel(self) -> Array:
        """Give the matrix that takes a packed Psi from the user's scale to the kernels'."""
        return self.congruence(self.inverse_basis)

    def to_params(self, values: Array, sigma: Array) -> Array:
        users_psi = combine(values, self._to_user)
        return users_psi * sigma**2 if self.is_relative else users_psi

    def from_params(self, params: Array, sigma: Array) -> Array:
        users_psi = params / sigma**2 if self.is_relative else params
        return combine(users_psi, self._to_kernel)

    def to_point(self, states: States) -> Array:
        roots = lower_roots(self.matrices(states.psi))
        return self.packed(roots)

    def from_point(self, points: ByBlock, profiled: Profiled) -> Array:
        return self.packed(self.squares(points[COVARIANCE]))

    def tangents(self, point: ByBlock, steps: ByBlock) -> Array:
        """Give the first-order change in Psi, SL' + LS', for each step S from the one point's Cholesky factor L."""
        (root,) = self.triangles(point[COVARIANCE])
        half = self.triangles(steps[COVARIANCE]) @ root.T
        return self.packed(half + half.transpose(0, 2, 1))

    # Bounds. Psi must be positive semi-definite, and a fit is singular if it is not definite.

    @property
    def bounds(self) -> Array:
        """Give (lower, upper) x the block's parameters. The only bound is 0, below each variance."""
        lower = np.where(self.is_variance, 0.0, -np.inf)
        upper = np.full(self.size, np.inf)
        return np.array([lower, upper])

    def margins(self, params: Array, sigma: Array) -> Array:
        """Give the least eigenvalue of each term, which tells how far inside its bound Psi is."""
        return self.least_eigenvalues(self.from_params(params, sigma))

    def check_truth(self, params: Array, sigma: Array) -> None:
        """Refuse a Psi with an eigenvalue that is clearly negative. One of 0 is allowed."""
        psi = self.from_params(params, sigma)
        rounding = tol.RANK * np.abs(psi).max(initial=0)
        if (self.least_eigenvalues(psi) < -rounding).any():
            raise ValueError(_IMPOSSIBLE)

    def projected(self, values: Array) -> Array:
        """Put each negative eigenvalue at 0."""
        return self.spectral(np.nan_to_num(values), lambda eigenvalues: np.maximum(eigenvalues, 0))

    def snapped(self, values: Array) -> Snapped:
        """Put each vanishing eigenvalue of Psi at 0, and tell which rows had one and so are singular."""
        matrices = self.matrices(values)
        is_singular = np.zeros(len(values), dtype=bool)
        for span in self.spans:
            term = matrices[:, span, span]
            eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(term))
            vanishes = eigenvalues < _ZERO_VARIANCE
            kept = np.where(vanishes, 0, eigenvalues)
            rebuilt = _from_spectrum(kept, vectors)
            has_vanished = vanishes.any(axis=1)
            matrices[has_vanished, span, span] = rebuilt[has_vanished]
            is_singular |= has_vanished
        return Snapped(self.packed(matrices), is_singular)

    def are_near_bounds(self, values: Array) -> Mask:
        is_small = self.least_eigenvalues(values) < _CLEARANCE**2
        return np.asarray(is_small.any(axis=1))

    def clear_of_bounds(self, coordinates: Array) -> Array:
        """Raise the diagonal of Psi's Cholesky factor where it is near 0."""
        return np.where(self.is_variance, np.maximum(coordinates, _LEAST_START), coordinates)

    # Starts.

    def first_start(self) -> Array:
        """Give the identity, at which an average level's signal equals its noise."""
        return self.diagonal(np.ones(self.n_effects))

    def diagonal(self, variances: Array) -> Array:
        """Give the packed Psi of uncorrelated effects with these variances, or one for each row of them."""
        leading_shape = variances.shape[:-1]
        psi = np.zeros((*leading_shape, self.size))
        psi[..., self.is_variance] = variances
        return psi

    def variances(self, psi: Array) -> Array:
        """Give the diagonal of a packed Psi, or of each row of them."""
        return psi[..., self.is_variance]

    def usual_spread(self, values: Array) -> Array:
        """Take each entry to vary by about the product of its two standard deviations, counting each as at least 1."""
        rows, columns = self.entries.T
        (psi,) = values
        deviations = np.sqrt(np.maximum(self.variances(psi), 1))
        return deviations[rows] * deviations[columns]


def _from_spectrum(eigenvalues: Array, vectors: Array) -> Array:
    """Make the symmetric matrices V D V' that have these eigenvalues D, and the eigenvectors V as columns."""
    scaled_vectors = vectors * eigenvalues[:, None, :]
    return scaled_vectors @ vectors.transpose(0, 2, 1)
