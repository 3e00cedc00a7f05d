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
    rest = matrices.copy()  # This is what the columns so far leave unexplained.
    roots = np.zeros_like(matrices)
    for j in range(matrices.shape[1]):
        is_positive = rest[:, j, j] > tol.ROUNDING * np.abs(matrices[:, j, j])
        # A vanishing pivot's column is divided by infinity, and not set to 0, so that an undefined entry stays NaN.
        divisors = np.sqrt(np.where(is_positive, rest[:, j, j], np.inf))
        roots[:, j:, j] = rest[:, j:, j] / divisors[:, None]
        column = roots[:, :, j]
        rest -= column[:, :, None] * column[:, None, :]
    return roots


def least_eigenvalues(matrices: Array) -> Array:
    """Give the least eigenvalue of each symmetric matrix. Up to 2 x 2, the closed form is many times quicker."""
    size = matrices.shape[1]
    if size == 1:
        return matrices[:, 0, 0]
    if size == 2:
        mean, radius = _mean_and_radius(matrices)
        return mean - radius
    return np.asarray(np.linalg.eigvalsh(matrices).min(axis=1), np.float64)


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Give the eigenvalues and eigenvectors of symmetric matrices, as `np.linalg.eigh` does.

    For 2 x 2 matrices, the closed form is many times quicker. The larger eigenvalue of [[a, b], [b, c]] has the vector
    (cos t, sin t), where tan 2t = 2b / (a - c). The other vector is at right angles to that.
    """
    if matrices.shape[1] != 2:
        values, vectors = np.linalg.eigh(matrices)
        return values, vectors
    mean, radius = _mean_and_radius(matrices)
    a = matrices[:, 0, 0]
    # For a strided array, NumPy 1's arctan2 picks its routine by where the array lies, and so rounds unpredictably.
    b = np.ascontiguousarray(matrices[:, 1, 0])
    c = matrices[:, 1, 1]
    angle = np.arctan2(b, (a - c) / 2) / 2
    sine = np.sin(angle)
    cosine = np.cos(angle)
    values = np.column_stack([mean - radius, mean + radius])
    of_smaller = [-sine, cosine]
    of_larger = [cosine, sine]
    vectors = np.array([of_smaller, of_larger]).T  # The result is matrices x entries x eigenvectors.
    return values, vectors


def _mean_and_radius(matrices: Array) -> tuple[Array, Array]:
    """Give the mean of the two eigenvalues of each matrix [[a, b], [b, c]], and half the distance between them."""
    a = matrices[:, 0, 0]
    b = matrices[:, 1, 0]
    c = matrices[:, 1, 1]
    mean = (a + c) / 2
    radius = np.hypot((a - c) / 2, b)
    return mean, radius
