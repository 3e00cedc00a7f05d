"""Interpolating many functions on one set of points: a polynomial, and a radial kernel for what that leaves.

The kernel is -(1 + r^2)^(5/2), less the terms that the polynomial has. Where r is small it acts as a polynomial whose
degree rises with the number of points, so there is no degree to choose and any number of points will do.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array, tolerances as tol

_POWERS = np.arange(3, 6)  # Of each parameter alone. With many parameters, most of what is not quadratic is in these.
_REACH = 3.0  # Standard errors. The powers are of a parameter over this.
_LEAST_BEND = 1e-7
_RIDGE = 1e-14  # As a share of the kernel's norm. It only keeps the factorisation from failing.


def n_monomials(k: int) -> int:
    return math.comb(k + 2, 2) + len(_POWERS) * k


@dataclass(frozen=True)
class Axes:
    """Each parameter is standardised to z, and bent to u = (exp(bend z) - 1) / bend. Functions are of u."""

    centre: Array
    spread: Array
    bends: Array
    whitening: Array
    """u @ whitening has about unit covariance."""
    metric: Array
    """The kernel's distance is that of u @ whitening @ metric."""

    @cached_property
    def _rates(self) -> Array:
        return np.where(np.abs(self.bends) < _LEAST_BEND, _LEAST_BEND, self.bends)

    @cached_property
    def stretch(self) -> Array:
        return self.whitening @ self.metric

    def bent(self, points: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.expm1(self._rates * (points - self.centre) / self.spread) / self._rates

    def points(self, u: Array) -> Array:
        return self.centre + self.spread * np.log1p(self._rates * u) / self._rates

    def slopes(self, u: Array) -> Array:
        """Of u in its own parameter."""
        return (1 + self._rates * u) / self.spread

    def by_bend(self, u: Array) -> Array:
        """The derivative of u in its bend."""
        z = np.log1p(self._rates * u) / self._rates
        return (z * (1 + self._rates * u) - u) / self._rates

    def monomials(self, u: Array) -> Array:
        x, (i, j) = u @ self.whitening, np.triu_indices(u.shape[1])
        return np.hstack([np.ones((len(u), 1)), x, x[:, i] * x[:, j], *((u / _REACH) ** power for power in _POWERS)])


@dataclass(frozen=True)
class Polynomials:
    """c + g'u + u'Hu / 2 + the powers of each u, with a row of each array for each function."""

    constant: Array
    gradient: Array
    hessian: Array
    powers: Array
    """Functions x powers x parameters."""

    @classmethod
    def of(cls, axes: Axes, coefficients: Array) -> "Polynomials":
        """From functions x `Axes.monomials`."""
        n, k, root = len(coefficients), len(axes.centre), axes.whitening
        constant, linear, squares, powers = np.split(coefficients, [1, 1 + k, math.comb(k + 2, 2)], axis=1)
        half = np.zeros((n, k, k))
        half[:, *np.triu_indices(k)] = squares
        hessian = root @ (half + half.transpose(0, 2, 1)) @ root.T
        return cls(constant[:, 0], linear @ root.T, hessian, powers.reshape(n, -1, k) / _REACH ** _POWERS[:, None])

    def at(self, u: Array) -> tuple[Array, Array]:
        """Each one's value and gradient at its own row of `u`, as NumPy broadcasts them."""
        turn, lower = (self.hessian @ u[..., None])[..., 0], self.powers * u[..., None, :] ** (_POWERS[:, None] - 1)
        values = self.constant + np.sum((self.gradient + turn / 2 + lower.sum(axis=-2)) * u, axis=-1)
        return values, self.gradient + turn + _POWERS @ lower

    def hessians(self, u: Array) -> Array:
        own = (_POWERS * (_POWERS - 1)) @ (self.powers * u[:, None] ** (_POWERS[:, None] - 2))
        return self.hessian + own[:, :, None] * np.eye(u.shape[1])


def kernel(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Between the rows of `a` and those of `b`: the kernel, and its first two derivatives in r^2 over -2.5 and -3.75.

    With t = sqrt(1 + r^2) they are powers of t - 1 times polynomials, in which nothing cancels.
    """
    squares = a @ (-2 * b.T)
    squares += np.sum(a**2, axis=1)[:, None]
    squares += np.sum(b**2, axis=1)
    e = squares / (1 + np.sqrt(1 + squares))
    slopes = e * e
    return slopes * e * (-2.5 - e * (3.125 + e)), slopes * (1.5 + e), e


@dataclass(frozen=True)
class Functions:
    """Some interpolants, with a row for each."""

    weights: Array
    """Of the kernel at each point."""
    coefficients: Array
    """Of the monomials."""


class Interpolation:
    """With K the kernel at the points and U an orthonormal basis of the monomials there, the kernel's weights solve
    (I - UU') K (I - UU') a = (I - UU') y. Adding a multiple of UU' makes that matrix positive definite.
    """

    def __init__(self, axes: Axes, points: Array) -> None:
        from scipy.linalg import lapack

        self.axes, self.u = axes, axes.bent(points)
        self.nodes = self.u @ axes.stretch
        left, sizes, right = np.linalg.svd(axes.monomials(self.u), full_matrices=False)
        kept = sizes > tol.CANCELLED * sizes[0]
        self.basis, self.to_coefficients = left[:, kept], right[kept] / sizes[kept, None]
        matrix = np.vstack([kernel(part, self.nodes)[0] for part in _parts(self.nodes, len(points))])
        self.pull, self.level = matrix @ self.basis, float(np.abs(matrix).mean())
        inner = self.basis.T @ self.pull + self.level * np.eye(kept.sum())
        half = self.pull - self.basis @ inner / 2
        matrix -= np.hstack([half, self.basis]) @ np.hstack([self.basis, half]).T
        diagonal, ridge, failed = np.diag(matrix).copy(), _RIDGE * self.level * len(points), 1
        while failed:
            np.fill_diagonal(matrix, diagonal + ridge)
            self.factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=True)
            ridge *= 30

    @property
    def n_free(self) -> int:
        """The points, less the monomials."""
        return len(self.basis) - self.basis.shape[1]

    def through(self, values: Array) -> Functions:
        """For functions x points."""
        from scipy.linalg import lapack

        along = values @ self.basis
        weights = lapack.dpotrs(self.factor, (values - along @ self.basis.T).T, lower=True)[0].T
        weights -= weights @ self.basis @ self.basis.T
        return Functions(weights, (along - weights @ self.pull) @ self.to_coefficients)

    def inverse(self) -> Array:
        """The matrix that takes values to the kernel's weights. A weight over its diagonal is a held-out error."""
        from scipy.linalg import lapack

        lower = lapack.dpotri(self.factor, lower=True)[0]
        return lower + np.tril(lower, -1).T - self.basis @ self.basis.T / self.level

    def at(self, weights: Array, polynomials: Polynomials, u: Array) -> tuple[Array, Array]:
        """Each function's value and gradient at its own row of `u`."""
        y, values, gradients = u @ self.axes.stretch, [], []
        for part, own in zip(*(_parts(each, len(self.nodes)) for each in (y, weights)), strict=True):
            heights, slopes, _ = kernel(part, self.nodes)
            slopes *= own
            values.append(np.einsum("ij,ij->i", heights, own))
            gradients.append(5 * (slopes @ self.nodes - slopes.sum(axis=1)[:, None] * part))
        value, gradient = polynomials.at(u)
        return value + np.concatenate(values), gradient + np.vstack(gradients) @ self.axes.stretch.T

    def all_gradients(self, weights: Array, polynomials: Polynomials, u: Array) -> Array:
        """Rows of `u` x functions x parameters."""
        y, (n, k), found = u @ self.axes.stretch, (len(weights), u.shape[1]), []
        moments = (weights.T[:, :, None] * self.nodes[:, None]).reshape(len(self.nodes), -1)
        for part in _parts(y, len(self.nodes) // 4):
            slopes = kernel(part, self.nodes)[1]
            found.append((slopes @ moments).reshape(-1, n, k) - (slopes @ weights.T)[:, :, None] * part[:, None])
        return 5 * np.vstack(found) @ self.axes.stretch.T + polynomials.at(u[:, None])[1]

    def hessians(self, weights: Array, polynomials: Polynomials, u: Array) -> Array:
        y, found, k = u @ self.axes.stretch, [], u.shape[1]
        for part, own in zip(*(_parts(each, k * len(self.nodes)) for each in (y, weights)), strict=True):
            _, slopes, curves = kernel(part, self.nodes)
            offsets = self.nodes.T - part[:, :, None]
            bowl = np.einsum("ij,ij->i", slopes, own)[:, None, None] * np.eye(k)
            found.append(-5 * bowl - 15 * (offsets * (curves * own)[:, None]) @ offsets.transpose(0, 2, 1))
        return polynomials.hessians(u) + self.axes.stretch @ np.vstack(found) @ self.axes.stretch.T


def _parts(rows: Array, width: int) -> list[Array]:
    """Few enough at a time that what is made of them stays in the processor's cache."""
    size = max(2**15 // width, 4)
    return [rows[first : first + size] for first in range(0, len(rows), size)]
