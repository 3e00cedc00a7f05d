"""Interpolating many functions on one set of points: a polynomial, and a radial kernel for what that leaves.

An *interpolant* is a function of the bent coordinates u, which `axes.py` defines with the polynomial and its monomials:

    s(u) = polynomial(u) + sum_j weight_j kernel(r_j).

The *nodes* are the points in the kernel's coordinates, y = u @ stretch, and r_j is the distance from y to node j. The
kernel is -(1 + r^2)^(5/2), less the first three terms of its series in r^2, which the polynomial makes redundant. Where
r is small it acts as a polynomial whose degree rises with the number of points. So there is no degree to choose, and
any number of points will do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, rows_of, tolerances as tol
from .axes import Axes, Polynomials

_RIDGE = 1e-14  # As a share of the kernel's norm. It only keeps the factorisation from failing.
_RIDGE_GROWTH = 30  # Each time that it fails all the same.
_CACHED_CELLS = 2**15  # An array of this many numbers stays in the processor's cache.
_FEWEST_ROWS_AT_ONCE = 4
_LARGER_CHUNKS = 4  # `all_gradients` takes this many times as many rows at once, so that its products are efficient.

# The factors that `RadialKernel` leaves out of the kernel's derivatives in y.
SLOPE_FACTOR = 5
_CURVATURE_FACTOR = 15


class RadialKernel(NamedTuple):
    """The kernel between two sets of points. Each array is the first set x the second."""

    values: Array
    slopes: Array
    """Its derivative in r^2, over -2.5. So its gradient in y is -5 slope (y - node)."""
    curvatures: Array
    """Its second derivative in r^2, over -3.75. So its Hessian is -5 slope I - 15 curvature (y - node)(y - node)'."""


def radial_kernel(a: Array, b: Array) -> RadialKernel:
    """Evaluate the kernel between each row of `a` and each row of `b`.

    With e = sqrt(1 + r^2) - 1, it and its derivatives are powers of e times polynomials in which nothing cancels.
    Putting r^2 = e (2 + e) gives the kernel -e^3 (5/2 + 25e/8 + e^2), the slope e^2 (3/2 + e) and the curvature e.
    """
    r_squared = a @ (-2 * b.T)
    r_squared += np.sum(a**2, axis=1)[:, None]
    r_squared += np.sum(b**2, axis=1)
    e = r_squared / (1 + np.sqrt(1 + r_squared))
    e_squared = e * e
    values = e_squared * e * (-2.5 - e * (3.125 + e))
    return RadialKernel(values, slopes=e_squared * (1.5 + e), curvatures=e)


@dataclass(frozen=True)
class Interpolants:
    """Some interpolants on the same points, ready to be evaluated. There is a row for each."""

    weights: Array
    """The weight of the kernel at each node."""
    polynomials: Polynomials

    def rows(self, rows: Indices) -> "Interpolants":
        """Pick some of them."""
        return Interpolants(self.weights[rows], rows_of(self.polynomials, rows))


class Interpolation:
    """The linear system for interpolating on some points, factorised once to serve any number of functions.

    Let K be the kernel between the nodes, U an orthonormal basis of the monomials there, and P = I - UU'. The weights a
    for the values f solve PKP a = Pf, with U'a = 0. The polynomial then takes up f - Ka. PKP is singular, but adding
    a multiple of UU' makes it positive definite and leaves a as it is.
    """

    def __init__(self, axes: Axes, points: Array) -> None:
        self.axes = axes
        self.u = axes.bent(points)
        self.nodes = self.u @ axes.stretch
        left, singular_values, right = np.linalg.svd(axes.monomials(self.u), full_matrices=False)
        independent = singular_values > tol.CANCELLED * singular_values.max()
        self.basis = left[:, independent]
        """U."""
        self.to_coefficients = right[independent] / singular_values[independent, None]
        """It takes a row of coefficients of U's columns to one of the monomials'."""

        n_points = len(points)
        chunks = _chunks(n_points, row_length=n_points)
        matrix = np.vstack([radial_kernel(self.nodes[rows], self.nodes).values for rows in chunks])
        self.kernel_times_basis = matrix @ self.basis
        """KU."""
        self.kernel_size = float(np.abs(matrix).mean())
        """The typical size of K's entries, which is the multiple of UU' that is added."""

        # PKP + size UU' is K - WU' - UW', where W = KU - U (U'KU + size I) / 2. That takes only one large product.
        inner = self.basis.T @ self.kernel_times_basis + self.kernel_size * np.eye(independent.sum())
        w = self.kernel_times_basis - self.basis @ inner / 2
        matrix -= np.hstack([w, self.basis]) @ np.hstack([self.basis, w]).T
        self.factor = _cholesky_with_ridge(matrix, _RIDGE * self.kernel_size * n_points)
        """The lower Cholesky factor of that matrix."""

    @property
    def n_free(self) -> int:
        """The number of points, less the number of independent monomials."""
        n_points, n_independent = self.basis.shape
        return n_points - n_independent

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Interpolate functions x points. Return their kernel weights, and their coefficients of the monomials."""
        from scipy.linalg import lapack

        along_basis = values @ self.basis
        residuals = values - along_basis @ self.basis.T
        solution, _ = lapack.dpotrs(self.factor, residuals.T, lower=True)
        weights = solution.T
        weights -= weights @ self.basis @ self.basis.T  # Only rounding has put anything there.
        coefficients = (along_basis - weights @ self.kernel_times_basis) @ self.to_coefficients
        return weights, coefficients

    def through(self, values: Array) -> Interpolants:
        """Return the interpolants that pass through these values, which are functions x points."""
        weights, coefficients = self.solve(values)
        return Interpolants(weights, Polynomials.of(self.axes, coefficients))

    def inverse(self) -> Array:
        """Return the matrix that takes values to weights.

        A point's weight over its entry on this diagonal is the error there of the interpolant that leaves it out.
        """
        from scipy.linalg import lapack

        lower_triangle, _ = lapack.dpotri(self.factor, lower=True)
        whole = lower_triangle + np.tril(lower_triangle, -1).T
        return whole - self.basis @ self.basis.T / self.kernel_size

    def at(self, interpolants: Interpolants, u: Array) -> tuple[Array, Array]:
        """Return each interpolant's value, and its gradient in u, at its own row of `u`."""
        y = u @ self.axes.stretch
        kernel_values = []
        gradients_in_y = []
        for rows in _chunks(len(y), row_length=len(self.nodes)):
            weights = interpolants.weights[rows]
            kernel = radial_kernel(y[rows], self.nodes)
            slopes = np.multiply(kernel.slopes, weights, out=kernel.slopes)
            kernel_values.append(np.einsum("ij,ij->i", kernel.values, weights))
            pulls = slopes @ self.nodes - slopes.sum(axis=1)[:, None] * y[rows]  # Sums of weight x slope x (node - y).
            gradients_in_y.append(SLOPE_FACTOR * pulls)
        polynomial_values, polynomial_gradients = interpolants.polynomials.at(u)
        values = polynomial_values + np.concatenate(kernel_values)
        gradients = polynomial_gradients + np.vstack(gradients_in_y) @ self.axes.stretch.T
        return values, gradients

    def all_gradients(self, interpolants: Interpolants, u: Array) -> Array:
        """Return every interpolant's gradient in u at every row of `u`, as rows x interpolants x parameters."""
        y = u @ self.axes.stretch
        weights = interpolants.weights
        n_interpolants, n_nodes = weights.shape
        weighted_nodes = (weights.T[:, :, None] * self.nodes[:, None]).reshape(n_nodes, -1)
        pulls = []  # Each is the sum over the nodes of weight x slope x (node - y).
        for rows in _chunks(len(y), row_length=n_nodes // _LARGER_CHUNKS):
            slopes = radial_kernel(y[rows], self.nodes).slopes
            of_nodes = (slopes @ weighted_nodes).reshape(-1, n_interpolants, y.shape[1])
            of_y = (slopes @ weights.T)[:, :, None] * y[rows, None]
            pulls.append(of_nodes - of_y)
        _, polynomial_gradients = interpolants.polynomials.at(u[:, None])
        return SLOPE_FACTOR * np.vstack(pulls) @ self.axes.stretch.T + polynomial_gradients

    def hessians(self, interpolants: Interpolants, u: Array) -> Array:
        """Return each interpolant's Hessian in u, at its own row of `u`."""
        stretch = self.axes.stretch
        y = u @ stretch
        k = u.shape[1]
        hessians_in_y = []
        for rows in _chunks(len(y), row_length=k * len(self.nodes)):
            weights = interpolants.weights[rows]
            kernel = radial_kernel(y[rows], self.nodes)
            offsets = self.nodes.T - y[rows, :, None]  # Rows x parameters x nodes.
            of_slopes = np.einsum("ij,ij->i", kernel.slopes, weights)[:, None, None] * np.eye(k)
            weighted_offsets = offsets * (kernel.curvatures * weights)[:, None]
            of_curvatures = _CURVATURE_FACTOR * weighted_offsets @ offsets.transpose(0, 2, 1)
            hessians_in_y.append(-SLOPE_FACTOR * of_slopes - of_curvatures)
        return interpolants.polynomials.hessians(u) + stretch @ np.vstack(hessians_in_y) @ stretch.T


def less_first(values: Array) -> Array:
    """Take from each row of functions x points its value at the first point, so that a large level costs no digits."""
    at_first_point = values[:, :1]
    return values - at_first_point


def _cholesky_with_ridge(matrix: Array, ridge: float) -> Array:
    """Factorise a symmetric matrix plus a ridge, which is raised until that succeeds. The diagonal is overwritten."""
    from scipy.linalg import lapack

    diagonal = np.diag(matrix).copy()
    while True:
        np.fill_diagonal(matrix, diagonal + ridge)
        factor, error_code = lapack.dpotrf(matrix.T, lower=True, clean=True)
        if error_code == 0:
            return factor
        ridge *= _RIDGE_GROWTH


def _chunks(n_rows: int, row_length: int) -> Iterator[slice]:
    """Split some rows into chunks, so that an array with rows of this length stays in the processor's cache."""
    size = max(_CACHED_CELLS // row_length, _FEWEST_ROWS_AT_ONCE)
    for first in range(0, n_rows, size):
        yield slice(first, first + size)
