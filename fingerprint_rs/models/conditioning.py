"""Well-conditioned stand-ins for design matrices, so that a fit does not depend on the columns' origins or units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..core import Array, dense, tolerances as tol, warn

_BLOCK_CELLS = 2**22  # A larger design is worked on in blocks of rows, so that it is never copied whole.


@dataclass(frozen=True)
class Basis:
    """Calling it on the design gives `design[:, kept] @ to_original`: orthogonal columns, each with mean square 1.

    `to_original` is upper triangular, and maps coefficients of those columns to those of the kept design columns.
    """

    to_original: Array
    kept: list[int]
    means: Array
    transform: Array

    def __call__(self, design: Array) -> Array:
        """Centring first keeps the digits of a column such as a date."""
        kept = slice(None) if len(self.kept) == design.shape[1] else self.kept
        columns = np.empty((len(design), self.transform.shape[1]))
        for rows in _row_blocks(design):
            np.matmul(design[rows][:, kept] - self.means, self.transform, out=columns[rows])
        return columns

    def times(self, scale: float) -> "Basis":
        return replace(self, to_original=self.to_original * scale, transform=self.transform * scale)

    def without_intercept(self) -> "Basis":
        """The other columns, which stay centred."""
        return Basis(dense(self.to_original[1:, 1:]), self.kept[1:], self.means[1:], self.transform[1:, 1:])


def _row_blocks(design: Array) -> list[slice]:
    size = _BLOCK_CELLS // max(design.shape[1], 1)
    return [slice(first, first + size) for first in range(0, max(len(design), 1), size)]


def _triangle(design: Array, means: Array) -> Array:
    """The R of the centred design's QR decomposition."""
    first, *others = _row_blocks(design)
    triangle = np.linalg.qr(design[first] - means, mode="r")
    for rows in others:
        triangle = np.linalg.qr(np.vstack([triangle, design[rows] - means]), mode="r")
    return np.asarray(triangle)


def orthonormal_span(design: Array) -> Array:
    """Orthonormal columns that span a design, whose own columns must be of about one size."""
    _, sizes, directions = np.linalg.svd(_triangle(design, np.zeros(design.shape[1])), full_matrices=False)
    present = sizes > tol.CANCELLED * sizes[0]
    return design @ (directions[present].T / sizes[present])


def orthogonalise(design: Array) -> Basis:
    """Orthogonalise from left to right, passing over each column that depends on earlier ones."""
    n_rows, n_columns = design.shape
    centring = np.eye(n_columns)
    means = np.zeros(n_columns)
    if n_columns and (design[:, 0] == 1).all():
        means = np.concatenate([[0.0], design[:, 1:].mean(axis=0)])
        centring[0] -= means
    triangle = _triangle(design, means)
    sizes = np.sqrt(np.einsum("ij,ij->j", design, design))
    # What earlier columns leave of a collinear one is below lme4's share of its spread, or is only rounding error.
    floors = np.maximum(tol.RANK * np.linalg.norm(triangle, axis=0), tol.ROUNDING * sizes)
    kept = list(range(n_columns))
    while (dependent := np.abs(np.diag(triangle)) <= floors[kept][: len(triangle)]).any():
        first = int(dependent.argmax())
        del kept[first]
        triangle = np.asarray(np.linalg.qr(np.delete(triangle, first, axis=1), mode="r"))
    kept = kept[: len(triangle)]
    triangle = triangle[:, : len(kept)]
    transform = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) * np.sqrt(n_rows)
    return Basis(dense(centring[np.ix_(kept, kept)] @ transform), kept, means[kept], transform)


def spans(design: Array, others: Array) -> bool:
    """Whether each of the other columns is a combination of the design's."""
    return max(orthogonalise(np.hstack([design, others])).kept, default=-1) < design.shape[1]


def least_squares(columns: Array, y: Array) -> tuple[Array, Array]:
    """Coefficients and residuals on a basis's columns. The second pass removes the rounding error of a large mean."""
    coefficients, residuals = np.zeros(columns.shape[1]), y
    for _ in range(2):
        step = residuals @ columns / len(y)
        coefficients, residuals = coefficients + step, residuals - columns @ step
    return coefficients, residuals


def block_diagonal(blocks: list[Array]) -> Array:
    return dense(block_diag(np.empty((0, 0)), *blocks))


def full_rank_basis(design: Array, names: list[str]) -> tuple[Basis, list[str]]:
    """The basis of a design and the names of its kept columns, with a warning that names the dropped ones."""
    basis = orthogonalise(design)
    dropped = [name for position, name in enumerate(names) if position not in basis.kept]
    if dropped:
        warn(f"The design is rank deficient, so dropping {len(dropped)} collinear column(s): {', '.join(dropped)}.")
    return basis, [names[position] for position in basis.kept]
