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

# Columns of length 1 count as dependent unless their least singular value is above this share of their greatest.
_LEAST_SINGULAR_RATIO = tol.FINEST_STEP


def whiten(scores: Array) -> Array | None:
    """Return an orthonormal basis for the columns of `scores`, which is rows x parameters.

    It returns None if those columns are not finite, or are dependent or nearly so.
    """
    lengths = np.linalg.norm(scores, axis=0)
    if not np.isfinite(lengths).all() or (lengths == 0).any():
        return None
    basis, singular_values, _ = np.linalg.svd(scores / lengths, full_matrices=False)
    n_rows, n_params = scores.shape
    if n_rows < n_params:
        return None
    are_independent = singular_values.min() > _LEAST_SINGULAR_RATIO * singular_values.max()
    return basis if are_independent else None


def are_informative(whitened: Array, weights: Array) -> Mask:
    """Tell which resamples keep enough information in every direction.

    `whitened` is what `whiten` returned, and `weights` is resamples x rows.
    """
    least_shares = np.empty(len(weights))
    for resample, row_weights in enumerate(weights):
        information = (whitened.T * row_weights) @ whitened
        least_shares[resample] = np.linalg.eigvalsh(information).min()
    return least_shares > LEAST_INFORMATION
