"""Least-squares support vector regression with an RBF kernel, tuned by its closed-form leave-one-out error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core import Array, Indices, tolerances as tol

GAMMAS = (0.01, 0.1)
"""The kernel is exp(-gamma * mean squared difference of standardised features). Wide ones act as polynomials."""
WIDE_GAMMAS = (0.003, 0.03, 0.3, 3.0)
"""For learning the whole map, and not only what a Taylor expansion leaves over."""
RIDGES = tuple(10.0**power for power in range(-11, 3))


@dataclass(frozen=True)
class Machine:
    """One LS-SVM for each output, on shared support points."""

    centre: Array
    spread: Array
    support: Array
    gamma: Array
    ridge: Array
    coefficients: Array
    bias: Array
    loo_residuals: Array
    """Each training target minus its prediction from the other points."""

    def predict(self, features: Array) -> Array:
        predictions = np.empty((len(features), len(self.bias)))
        for first in range(0, len(features), 1000):
            rows = slice(first, first + 1000)
            distances = _distances((features[rows] - self.centre) / self.spread, self.support)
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

    The machine solves (K + ridge N^2) a + b = y with sum(a) = 0, where N = diag(`noise`). With H the inverse of that
    matrix and u = H1, the solution is a = Py for P = H - uu' / 1'u, and point i's leave-one-out residual is a_i / P_ii.
    One eigendecomposition for each gamma serves every ridge.
    """
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread = np.where(spread > tol.NO_SPREAD * np.abs(centre), spread, np.inf)
    support = (features - centre) / spread
    distances = _distances(support, support)
    weight = np.ones(len(targets)) if noise is None else 1 / noise
    level = targets.mean(axis=0)
    outputs: Indices = np.arange(targets.shape[1])
    candidates = []
    for gamma in gammas:
        values, vectors = np.linalg.eigh(np.exp(-gamma * distances) * np.outer(weight, weight))
        vectors *= weight[:, None]
        inverse = 1 / (np.maximum(values, 0)[:, None] + np.asarray(ridges))  # eigenvalues x ridges
        ones, rotated = vectors.sum(axis=0), vectors.T @ (targets - level)
        u, total = vectors @ (inverse * ones[:, None]), ones**2 @ inverse
        bias = (inverse.T * ones) @ rotated / total[:, None]  # ridges x outputs
        solved = np.tensordot(vectors, inverse[:, :, None] * rotated[:, None, :], 1)
        coefficients = solved - u[:, :, None] * bias  # points x ridges x outputs
        residuals = coefficients / (vectors**2 @ inverse - u**2 / total)[:, :, None]
        loss = np.tensordot(weight**2, residuals**2, 1)
        best = loss.argmin(axis=0)
        chosen = (loss[best, outputs], np.full(len(outputs), gamma), np.asarray(ridges)[best])
        candidates.append((*chosen, coefficients[:, best, outputs], bias[best, outputs], residuals[:, best, outputs]))
    losses, *parts = (np.stack(part, axis=-1) for part in zip(*candidates, strict=True))
    gamma_of, ridge_of, coefficients, bias, residuals = (part[..., outputs, losses.argmin(axis=1)] for part in parts)
    return Machine(centre, spread, support, gamma_of, ridge_of, coefficients, bias + level, residuals)


def _distances(a: Array, b: Array) -> Array:
    """Mean squared differences between the rows of `a` and those of `b`."""
    distances = a @ (b.T * (-2 / a.shape[1]))
    distances += np.mean(a**2, axis=1)[:, None]
    distances += np.mean(b**2, axis=1)
    return distances
