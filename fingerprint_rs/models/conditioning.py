"""Well-conditioned versions of design matrices, so that a fit does not depend on the columns' origins or units.

A *design* is a matrix of rows x columns. Its *basis* is a set of orthogonal columns that span the same space. A model
is fitted on those, and its coefficients are then mapped back. A design's column that is a combination of earlier ones
is *collinear*, and gets no coefficient. The others are *kept*. An *intercept* is a first column that is all ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..core import Array, dense, tolerances as tol, warn

_BLOCK_CELLS = 2**22
"""The most entries in a block of rows. A larger design is worked on in blocks, so that it is never copied whole."""
_INTERCEPT = 0
"""The position of a design's intercept, if it has one."""
_AFTER_INTERCEPT = slice(1, None)
"""The positions of the other columns of a design that has an intercept."""
_REGRESSION_PASSES = 2
"""The number of times that `least_squares` regresses. The second pass removes the rounding error of the first."""


@dataclass(frozen=True)
class Basis:
    """The map from a design's columns to those of its basis.

    Calling it on a design gives `design[:, kept] @ to_original`. For the design that `orthogonalise` made it from,
    those columns are orthogonal, and each has the mean square 1.
    """

    to_original: Array
    """An upper triangular matrix, which takes coefficients of the basis to those of the kept columns."""
    kept: list[int]
    """The positions of the kept columns in the design."""
    means: Array
    """The number that is subtracted from each kept column. It is 0 for an intercept, and for all if there is none."""
    transform: Array
    """The matrix that takes the centred columns to the basis."""

    def __call__(self, design: Array) -> Array:
        """Return the basis's columns for a design. Centring comes first, so that large values keep their digits."""
        keeps_all = len(self.kept) == design.shape[1]
        columns = np.empty((len(design), self.transform.shape[1]))
        for rows in _row_blocks(design):
            block = design[rows]
            if not keeps_all:
                block = block[:, self.kept]
            np.matmul(block - self.means, self.transform, out=columns[rows])
        return columns

    def times(self, scale: float) -> "Basis":
        """Return the basis whose columns are these, multiplied by `scale`."""
        return replace(self, to_original=self.to_original * scale, transform=self.transform * scale)

    def without_intercept(self) -> "Basis":
        """Return the basis without its first column, which must be the intercept. The others stay centred."""
        return Basis(
            to_original=dense(self.to_original[_AFTER_INTERCEPT, _AFTER_INTERCEPT]),
            kept=self.kept[_AFTER_INTERCEPT],
            means=self.means[_AFTER_INTERCEPT],
            transform=self.transform[_AFTER_INTERCEPT, _AFTER_INTERCEPT],
        )


def orthogonalise(design: Array) -> Basis:
    """Find a design's basis, from left to right, passing over each column that depends on earlier ones."""
    n_rows, n_columns = design.shape
    means = np.zeros(n_columns)
    centring = np.eye(n_columns)  # The design times this is the centred design.
    has_intercept = n_columns > 0 and (design[:, _INTERCEPT] == 1).all()
    if has_intercept:
        means[_AFTER_INTERCEPT] = design[:, _AFTER_INTERCEPT].mean(axis=0)
        centring[_INTERCEPT] -= means  # Each column loses its mean times the intercept.

    triangle = _qr_triangle(design, means)
    # A column is collinear if what the earlier ones leave of it is below a small share of its spread, as in lme4, or
    # is only rounding error. The triangle's columns are as long as those of the centred design.
    spreads = np.linalg.norm(triangle, axis=0)
    lengths = np.sqrt(np.einsum("ij,ij->j", design, design))
    floors = np.maximum(tol.RANK * spreads, tol.ROUNDING * lengths)
    kept, triangle = _without_collinear_columns(triangle, floors)

    with_positive_diagonal = triangle * np.sign(np.diag(triangle))[:, None]
    transform = np.linalg.inv(with_positive_diagonal) * np.sqrt(n_rows)
    to_original = centring[np.ix_(kept, kept)] @ transform
    return Basis(dense(to_original), kept, means[kept], transform)


def _without_collinear_columns(triangle: Array, floors: Array) -> tuple[list[int], Array]:
    """Return the positions of the columns to keep, and their own square QR triangle, from the triangle of them all.

    A diagonal entry's size is the length of what the earlier columns leave of its column. The first column for which
    that is not above its floor is dropped, and the rest are decomposed again, until there is no such column.
    """
    kept = list(range(len(floors)))
    while True:
        remainders = np.abs(np.diag(triangle))
        with_a_diagonal_entry = kept[: len(remainders)]
        is_collinear = remainders <= floors[with_a_diagonal_entry]
        if not is_collinear.any():
            break
        first_collinear = int(is_collinear.argmax())
        del kept[first_collinear]
        other_columns = np.delete(triangle, first_collinear, axis=1)
        triangle = np.asarray(np.linalg.qr(other_columns, mode="r"))
    # A design with fewer rows than columns can keep only as many columns as it has rows.
    kept = kept[: len(triangle)]
    return kept, triangle[:, : len(kept)]


def _qr_triangle(design: Array, means: Array) -> Array:
    """Return the R of the QR decomposition of `design - means`. It is updated by one block of rows at a time."""
    first_block, *later_blocks = _row_blocks(design)
    triangle = np.linalg.qr(design[first_block] - means, mode="r")
    for rows in later_blocks:
        stacked = np.vstack([triangle, design[rows] - means])
        triangle = np.linalg.qr(stacked, mode="r")
    return np.asarray(triangle)


def _row_blocks(design: Array) -> list[slice]:
    """Divide a design's rows into blocks of at most `_BLOCK_CELLS` entries. Even an empty design has one block."""
    n_rows, n_columns = design.shape
    if design.size == 0:
        return [slice(0, n_rows)]
    block_size = _BLOCK_CELLS // n_columns
    return [slice(start, start + block_size) for start in range(0, n_rows, block_size)]


def full_rank_basis(design: Array, names: list[str]) -> tuple[Basis, list[str]]:
    """Return a design's basis and the names of its kept columns, with a warning that names any dropped ones."""
    basis = orthogonalise(design)
    dropped = [name for position, name in enumerate(names) if position not in basis.kept]
    if dropped:
        warn(f"The design is rank deficient, so dropping {len(dropped)} collinear column(s): {', '.join(dropped)}.")
    return basis, [names[position] for position in basis.kept]


def orthonormal_span(design: Array) -> Array:
    """Return orthonormal columns that span a design, whose own columns must all be of about the same size."""
    triangle = _qr_triangle(design, means=np.zeros(design.shape[1]))
    _, singular_values, directions = np.linalg.svd(triangle, full_matrices=False)
    largest = singular_values.max()
    is_present = singular_values > tol.CANCELLED * largest
    return design @ (directions[is_present].T / singular_values[is_present])


def spans(design: Array, others: Array) -> bool:
    """Tell whether each column of `others` is a combination of the design's columns."""
    joint_basis = orthogonalise(np.hstack([design, others]))
    # The basis is found from left to right, so it keeps one of the others only if that adds to the design.
    return all(position < design.shape[1] for position in joint_basis.kept)


def least_squares(columns: Array, y: Array) -> tuple[Array, Array]:
    """Regress `y` on a basis's columns, which must have mean square 1. Return the coefficients and the residuals.

    The residuals are regressed a second time, which removes the rounding error that a large mean leaves in them.
    """
    coefficients = np.zeros(columns.shape[1])
    residuals = y
    for _ in range(_REGRESSION_PASSES):
        step = residuals @ columns / len(y)
        coefficients = coefficients + step
        residuals = residuals - columns @ step
    return coefficients, residuals


def block_diagonal(blocks: list[Array]) -> Array:
    """Return the matrix with these blocks along its diagonal."""
    if not blocks:
        return np.empty((0, 0))  # SciPy would give a matrix of 1 x 0.
    return dense(block_diag(*blocks))
