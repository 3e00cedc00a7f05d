"""Whether a resample keeps enough of the data's information to determine every parameter.

A row's *score* is the gradient of its log-likelihood. With the rows' scores as the rows of a matrix Q, a resample that
gives them the weights W has the *information* Q'WQ. The scores are *whitened* if Q'Q is the identity. The eigenvalues
of Q'WQ are then shares of the original data's information. The rows' influences on the estimate serve as well as their
scores, since the one is a linear change of the other.
"""

import numpy as np

from ..core import Array, Mask, tolerances as tol

LEAST_INFORMATION = 0.05
"""With less than this share of the data's information in some direction, a resample may not determine its optimum."""


def whiten(scores: Array) -> Array | None:
    """Return an orthonormal basis for the columns of rows x parameters of `scores`.

    It returns None if those columns are not finite, or are dependent or nearly so.
    """
    lengths = np.linalg.norm(scores, axis=0)
    if not np.isfinite(lengths).all() or (lengths == 0).any():
        return None
    basis, singular_values, _ = np.linalg.svd(scores / lengths, full_matrices=False)
    n_rows, n_params = scores.shape
    are_independent = n_rows >= n_params and singular_values[-1] > tol.FINEST_STEP * singular_values[0]
    return basis if are_independent else None


def are_informative(whitened: Array, weights: Array) -> Mask:
    """Tell which resamples keep enough information in every direction. `weights` is resamples x rows."""
    least_shares = np.empty(len(weights))
    for resample, row_weights in enumerate(weights):
        information = (whitened.T * row_weights) @ whitened
        least_shares[resample] = np.linalg.eigvalsh(information)[0]
    return least_shares > LEAST_INFORMATION
