"""Least-squares support vector regression (LS-SVM), tuned by its closed-form leave-one-out error.

The prediction at x is b + sum_i a_i K(x, x_i), over the training points x_i, which are called the *support*. K is the
radial function exp(-gamma d), where d is the mean squared difference between two points' standardised features. Its
values between the training points are the *Gram matrix*. The *coefficients* a and the *bias* b solve

    (K + ridge N^2) a + b = y,   sum(a) = 0,

where y holds the targets, and the diagonal matrix N holds the relative size of each one's error. Each column of targets
is an *output*, and gets its own gamma and ridge.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core import Array, Mask, tolerances as tol

GAMMAS = (0.01, 0.1)
"""The gammas for learning what a Taylor expansion leaves over. With such small ones, the fit is like a polynomial."""
WIDE_GAMMAS = (0.003, 0.03, 0.3, 3.0)
"""A wider choice of gammas, for learning the whole map from fingerprints to optima."""
RIDGES = tuple(10.0**power for power in range(-11, 3))
"""The ridges to choose from, which run from next to exact interpolation to a nearly constant fit."""

_ROWS_AT_ONCE = 1000  # The number of points that are predicted together, which bounds the memory for their distances.


@dataclass(frozen=True)
class _Scaling:
    """What the training set tells of each feature's location and scale."""

    centre: Array
    """Each feature's mean."""
    spread: Array
    """Each feature's SD."""
    varies: Mask
    """For each feature, whether it varies by more than rounding error."""

    @classmethod
    def of(cls, features: Array) -> "_Scaling":
        """Measure the training set's points x features."""
        centre = features.mean(axis=0)
        spread = features.std(axis=0)
        return cls(centre, spread, varies=spread > tol.NO_SPREAD * np.abs(centre))

    def standardised(self, features: Array) -> Array:
        """Standardise points x features. A feature that was constant in training becomes 0, or NaN if not finite."""
        values = features - self.centre
        np.divide(values, self.spread, out=values, where=self.varies)
        of_constants = values[:, ~self.varies]
        values[:, ~self.varies] = np.where(np.isfinite(of_constants), 0.0, np.nan)
        return values


@dataclass(frozen=True)
class Machine:
    """One trained LS-SVM for each output, on a shared support."""

    scaling: _Scaling
    """The way in which the features are standardised."""
    support: Array
    """The training points, as points x standardised features."""
    gamma: Array
    """The gamma that was chosen for each output."""
    ridge: Array
    """The ridge that was chosen for each output."""
    coefficients: Array
    """The coefficients a, as training points x outputs."""
    bias: Array
    """The bias b of each output."""
    loo_residuals: Array
    """Each training target minus its prediction from the other points."""

    def predict(self, features: Array) -> Array:
        """Predict points x outputs from points x features."""
        predictions = np.empty((len(features), len(self.bias)))
        for first in range(0, len(features), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            distances = _distances(self.scaling.standardised(features[rows]), self.support)
            for gamma in np.unique(self.gamma):
                outputs = self.gamma == gamma
                predictions[rows, outputs] = np.exp(-gamma * distances) @ self.coefficients[:, outputs]
        return predictions + self.bias


def train(
    features: Array,
    targets: Array,
    noise: Array | None = None,
    gammas: Sequence[float] = GAMMAS,
    ridges: Sequence[float] = RIDGES,
) -> Machine:
    """Fit points x features to points x outputs, choosing each output's gamma and ridge by leave-one-out error.

    `noise` is the diagonal of N. By default it is 1 for every point.
    """
    scaling = _Scaling.of(features)
    support = scaling.standardised(features)
    distances = _distances(support, support)
    weights = np.ones(len(targets)) if noise is None else 1 / noise
    target_means = targets.mean(axis=0)
    centred = targets - target_means

    fits = []
    for gamma in gammas:
        gram = np.exp(-gamma * distances)
        fits.append(_fit_one_gamma(gram, centred, weights, np.asarray(ridges)))
    best = np.argmin([fit.loss for fit in fits], axis=0)
    outputs = np.arange(targets.shape[1])

    def from_best_fit(one_for_each_gamma: list[Array]) -> Array:
        """Take each output, which is the last axis of these arrays, from the array of its best gamma."""
        by_gamma = np.stack(one_for_each_gamma, axis=-1)
        return by_gamma[..., outputs, best]

    return Machine(
        scaling,
        support,
        gamma=np.asarray(gammas)[best],
        ridge=from_best_fit([fit.ridge for fit in fits]),
        coefficients=from_best_fit([fit.coefficients for fit in fits]),
        bias=from_best_fit([fit.bias for fit in fits]) + target_means,
        loo_residuals=from_best_fit([fit.loo_residuals for fit in fits]),
    )


@dataclass(frozen=True)
class _GammaFit:
    """The LS-SVMs for one gamma, each with the best ridge for its output. The last axis of each array is the output."""

    loss: Array
    """The weighted sum of the squared leave-one-out residuals."""
    ridge: Array
    coefficients: Array
    bias: Array
    loo_residuals: Array


def _fit_one_gamma(gram: Array, targets: Array, weights: Array, ridges: Array) -> _GammaFit:
    """Solve for every ridge and output with one Gram matrix K, and keep each output's best. `weights` is 1 / N.

    Let H be the inverse of K + ridge N^2, and u = H1. Then b = u'y / 1'u and a = Hy - ub. That is a = Py for
    P = H - uu' / 1'u, and point i's leave-one-out residual is a_i / P_ii.

    One eigendecomposition serves every ridge: if N^-1 K N^-1 = Q L Q' and V = N^-1 Q, then H = V (L + ridge)^-1 V'.
    Below, `vectors` is V, and a vector x is *rotated* to V'x. The axes of every array are in this order, where it has
    them: points or eigenvalues, then ridges, then outputs.
    """
    eigenvalues, vectors = np.linalg.eigh(gram * np.outer(weights, weights))
    vectors *= weights[:, None]
    reciprocals = 1 / (np.maximum(eigenvalues, 0)[:, None] + ridges)
    rotated_ones = vectors.sum(axis=0)
    rotated_targets = vectors.T @ targets

    u = vectors @ (reciprocals * rotated_ones[:, None])
    u_total = rotated_ones**2 @ reciprocals
    bias = (reciprocals.T * rotated_ones) @ rotated_targets / u_total[:, None]
    h_y = np.tensordot(vectors, reciprocals[:, :, None] * rotated_targets[:, None, :], axes=1)
    coefficients = h_y - u[:, :, None] * bias
    p_diagonal = vectors**2 @ reciprocals - u**2 / u_total
    residuals = coefficients / p_diagonal[:, :, None]

    loss = np.tensordot(weights**2, residuals**2, axes=1)
    best = loss.argmin(axis=0)
    outputs = np.arange(targets.shape[1])
    return _GammaFit(
        loss=loss[best, outputs],
        ridge=ridges[best],
        coefficients=coefficients[:, best, outputs],
        bias=bias[best, outputs],
        loo_residuals=residuals[:, best, outputs],
    )


def _distances(a: Array, b: Array) -> Array:
    """Return the mean squared difference between each row of `a` and each row of `b`, as mean(a² - 2ab + b²)."""
    distances = a @ (b.T * (-2 / a.shape[1]))
    distances += np.mean(a**2, axis=1)[:, None]
    distances += np.mean(b**2, axis=1)
    return distances
