"""Small linear algebra for a batch, in which no resample's result depends on the other resamples."""

import numpy as np

from ...core import Array, dense, tolerances as tol
from ...kernels.compiled import kernel


def combine(rows: Array, linear: Array) -> Array:
    """Compute rows @ linear, with each sum taken in an order that does not depend on the other rows."""
    return _combine(dense(rows), dense(linear))


@kernel
def _combine(rows: Array, linear: Array) -> Array:
    """Return the n x m product of n x k `rows` and the k x m matrix `linear`."""
    total = np.zeros((len(rows), linear.shape[1]))
    for row in range(len(rows)):
        for j in range(len(linear)):
            for column in range(linear.shape[1]):
                total[row, column] += rows[row, j] * linear[j, column]
    return total


def lower_roots(matrices: Array) -> Array:
    """Give the Cholesky factors of positive semi-definite matrices, with a zero column for each vanishing pivot."""
    rest = matrices.copy()  # What the columns so far leave unexplained.
    roots = np.zeros_like(matrices)
    for j in range(matrices.shape[1]):
        is_positive = rest[:, j, j] > tol.ROUNDING * np.abs(matrices[:, j, j])
        divisors = np.sqrt(np.where(is_positive, rest[:, j, j], np.inf))  # Dividing by infinity gives the zero column.
        roots[:, j:, j] = rest[:, j:, j] / divisors[:, None]
        rest -= roots[:, :, j, None] * roots[:, None, :, j]
    return roots


def least_eigenvalues(matrices: Array) -> Array:
    """Give the least eigenvalue of each symmetric matrix. Up to 2 x 2, the closed form is many times quicker."""
    size = matrices.shape[1]
    if size == 1:
        return matrices[:, 0, 0]
    if size == 2:
        mean, radius = _mean_and_radius(matrices)
        return mean - radius
    ascending = np.linalg.eigvalsh(matrices)
    return np.asarray(ascending[:, 0], np.float64)


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Give the eigenvalues and eigenvectors of symmetric matrices, as `np.linalg.eigh` does.

    For 2 x 2 matrices, the closed form is many times quicker. The larger eigenvalue of [[a, b], [b, c]] has the vector
    (cos t, sin t), where tan 2t = 2b / (a - c). The other vector is at right angles to that.
    """
    if matrices.shape[1] != 2:
        values, vectors = np.linalg.eigh(matrices)
        return values, vectors
    mean, radius = _mean_and_radius(matrices)
    half_difference = (matrices[:, 0, 0] - matrices[:, 1, 1]) / 2
    angle = np.arctan2(matrices[:, 1, 0], half_difference) / 2
    sine = np.sin(angle)
    cosine = np.cos(angle)
    values = np.column_stack([mean - radius, mean + radius])
    vectors = np.array([[-sine, cosine], [cosine, sine]]).T
    return values, vectors


def _mean_and_radius(matrices: Array) -> tuple[Array, Array]:
    """Give the mean of the two eigenvalues of each symmetric 2 x 2 matrix, and half the distance between them."""
    first = matrices[:, 0, 0]
    last = matrices[:, 1, 1]
    return (first + last) / 2, np.hypot((first - last) / 2, matrices[:, 1, 0])
