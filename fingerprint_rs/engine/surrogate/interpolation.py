"""Interpolating many functions on one set of points: a polynomial, and radial functions for what that leaves.

An *interpolant* is a function of the bent coordinates u, which `axes.py` defines with the polynomial and its monomials:

    s(u) = polynomial(u) + sum_j weight_j phi(r_j).

The *nodes* are the points in the coordinates y = u @ stretch, and r_j is the distance from y to node j. The *radial
function* phi is -(1 + r^2)^(5/2), less the first three terms of its series in r^2, which the polynomial makes
redundant. Where r is small, the sum acts as a polynomial whose degree rises with the number of points. So there is no
degree to choose. There must only be more points than monomials, or nothing is left for the radial functions to fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Array, Indices, rows_of, tolerances as tol
from .axes import Axes, Polynomials

# The ridge on the system's diagonal starts at this share of the matrix's norm. It only lets the factorisation succeed.
_RIDGE = 1e-14
_RIDGE_GROWTH = 30  # The ridge is multiplied by this each time that the factorisation fails.
_MOST_RIDGES = 15  # So many ridges are tried. The last is far above the matrix's norm, so a larger cannot help.
_CACHED_CELLS = 2**15  # An array of this many numbers stays in the processor's cache.
_FEWEST_ROWS_AT_ONCE = 4  # A chunk of rows has at least this many, however long they are.
_LARGER_CHUNKS = 4  # A chunk of `all_gradients` is about this many times the cache, so that its products are quick.

SLOPE_FACTOR = 5
"""The factor that `RadialTerms.slopes` leaves out of the radial function's derivatives in y."""
_CURVATURE_FACTOR = 15  # The factor that `RadialTerms.curvatures` leaves out of the radial function's Hessian in y.


class RadialTerms(NamedTuple):
    """The radial function phi between two sets of points. Each array is the first set x the second."""

    values: Array
    """The value of phi."""
    slopes: Array
    """The derivative of phi in r^2, over -2.5. So phi's gradient in y is -5 slope (y - node)."""
    curvatures: Array
    """The second derivative of phi in r^2, over -3.75. So phi's Hessian in y is
    -5 slope I - 15 curvature (y - node)(y - node)'."""


def radial_terms(a: Array, b: Array) -> RadialTerms:
    """Evaluate the radial function between each row of `a` and each row of `b`.

    With e = sqrt(1 + r^2) - 1, it and its derivatives are powers of e times polynomials in which nothing cancels.
    Putting r^2 = e (2 + e) gives the value -e^3 (5/2 + 25e/8 + e^2), the slope e^2 (3/2 + e) and the curvature e.
    """
    r_squared = a @ (-2 * b.T)
    r_squared += np.sum(a**2, axis=1)[:, None]
    r_squared += np.sum(b**2, axis=1)
    e = r_squared / (1 + np.sqrt(1 + r_squared))
    e_squared = e * e
    values = e_squared * e * (-2.5 - e * (3.125 + e))
    return RadialTerms(values, slopes=e_squared * (1.5 + e), curvatures=e)


@dataclass(frozen=True)
class Interpolants:
    """Some interpolants on the same points, ready to be evaluated. There is a row for each."""

    weights: Array
    """The weight of the radial function about each node."""
    polynomials: Polynomials
    """The polynomial part of each interpolant."""

    def rows(self, rows: Indices) -> "Interpolants":
        """Return the interpolants in these rows."""
        return Interpolants(self.weights[rows], rows_of(self.polynomials, rows))


class Interpolation:
    """The linear system for interpolating on some points, factorised once to serve any number of functions.

    Let K hold the radial function between the nodes, let U be an orthonormal basis of the monomials there, and let
    P = I - UU'. The weights a for the values f solve PKP a = Pf, with U'a = 0. The polynomial then takes up f - Ka.
    PKP is singular, but adding a multiple of UU' makes it positive definite and leaves a as it is.
    """

    def __init__(self, axes: Axes, points: Array) -> None:
        self.axes = axes
        self.u = axes.bent(points)
        """The points in the bent coordinates."""
        self.nodes = self.u @ axes.stretch
        """The points in the coordinates y, in which the radial function measures distance."""
        left, singular_values, right = np.linalg.svd(axes.monomials(self.u), full_matrices=False)
        independent = singular_values > tol.CANCELLED * singular_values.max()
        self.basis = left[:, independent]
        """The orthonormal basis U of the monomials, as points x independent monomials."""
        self.to_coefficients = right[independent] / singular_values[independent, None]
        """The matrix that takes a row of coefficients of U's columns to one of the monomials'."""

        n_points = len(points)
        chunks = _chunks(n_points, size=_rows_in_cache(n_points))
        matrix = np.vstack([radial_terms(self.nodes[rows], self.nodes).values for rows in chunks])
        self.radial_times_basis = matrix @ self.basis
        """The product KU, of the radial function's matrix and the basis."""
        self.radial_size = float(np.abs(matrix).mean())
        """The typical size of K's entries, which is the multiple of UU' that is added."""

        # PKP + size UU' is K - WU' - UW', where W = KU - U (U'KU + size I) / 2. That takes only one large product.
        inner = self.basis.T @ self.radial_times_basis + self.radial_size * np.eye(independent.sum())
        w = self.radial_times_basis - self.basis @ inner / 2
        matrix -= np.hstack([w, self.basis]) @ np.hstack([self.basis, w]).T
        self.factor = _cholesky_with_ridge(matrix, _RIDGE * self.radial_size * n_points)
        """The lower Cholesky factor of PKP, plus that multiple of UU' and a small ridge."""

    @property
    def n_free(self) -> int:
        """The number of points, less the number of independent monomials."""
        n_points, n_independent = self.basis.shape
        return n_points - n_independent

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Interpolate functions x points. Return their radial weights, and their coefficients of the monomials."""
        from scipy.linalg import lapack

        along_basis = values @ self.basis
        residuals = values - along_basis @ self.basis.T
        solution, _ = lapack.dpotrs(self.factor, residuals.T, lower=True)
        weights = solution.T
        weights -= weights @ self.basis @ self.basis.T  # Only rounding has put anything there.
        coefficients = (along_basis - weights @ self.radial_times_basis) @ self.to_coefficients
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
        return whole - self.basis @ self.basis.T / self.radial_size

    def at(self, interpolants: Interpolants, u: Array) -> tuple[Array, Array]:
        """Return each interpolant's value, and its gradient in u, at its own row of `u`."""
        y = u @ self.axes.stretch
        radial_values = []
        gradients_in_y = []
        for rows in _chunks(len(y), size=_rows_in_cache(len(self.nodes))):
            weights = interpolants.weights[rows]
            radial = radial_terms(y[rows], self.nodes)
            slopes = radial.slopes
            slopes *= weights  # Doing this in place keeps the chunk in the cache.
            radial_values.append(np.einsum("ij,ij->i", radial.values, weights))
            # A pull is the sum over the nodes of weight x slope x (node - y).
            pulls = slopes @ self.nodes - slopes.sum(axis=1)[:, None] * y[rows]
            gradients_in_y.append(SLOPE_FACTOR * pulls)
        polynomial_values, polynomial_gradients = interpolants.polynomials.at(u)
        values = polynomial_values + np.concatenate(radial_values)
        gradients = polynomial_gradients + np.vstack(gradients_in_y) @ self.axes.stretch.T
        return values, gradients

    def all_gradients(self, interpolants: Interpolants, u: Array) -> Array:
        """Return every interpolant's gradient in u at every row of `u`, as rows x interpolants x parameters."""
        y = u @ self.axes.stretch
        weights = interpolants.weights
        n_interpolants, n_nodes = weights.shape
        weighted_nodes = (weights.T[:, :, None] * self.nodes[:, None]).reshape(n_nodes, -1)
        pulls = []  # Each is the sum over the nodes of weight x slope x (node - y).
        for rows in _chunks(len(y), size=_rows_in_large_chunk(n_nodes)):
            slopes = radial_terms(y[rows], self.nodes).slopes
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
        for rows in _chunks(len(y), size=_rows_in_cache(k * len(self.nodes))):
            weights = interpolants.weights[rows]
            radial = radial_terms(y[rows], self.nodes)
            offsets = self.nodes.T - y[rows, :, None]  # These are rows x parameters x nodes.
            of_slopes = np.einsum("ij,ij->i", radial.slopes, weights)[:, None, None] * np.eye(k)
            weighted_offsets = offsets * (radial.curvatures * weights)[:, None]
            of_curvatures = _CURVATURE_FACTOR * weighted_offsets @ offsets.transpose(0, 2, 1)
            hessians_in_y.append(-SLOPE_FACTOR * of_slopes - of_curvatures)
        return interpolants.polynomials.hessians(u) + stretch @ np.vstack(hessians_in_y) @ stretch.T


def less_first(values: Array) -> Array:
    """Take from each row of functions x points its value at the first point, so that a large level costs no digits."""
    return values - at_first_point(values)[:, None]


def at_first_point(values: Array) -> Array:
    """Return each function's value at the first point, given functions x points."""
    return values[:, 0]


def _cholesky_with_ridge(matrix: Array, ridge: float) -> Array:
    """Factorise a symmetric matrix plus a ridge, which is raised until that succeeds. The diagonal is overwritten.

    It raises `LinAlgError` if no ridge will do, as when the first is 0 because all the nodes coincide.
    """
    from scipy.linalg import lapack

    diagonal = np.diag(matrix).copy()
    for _ in range(_MOST_RIDGES):
        np.fill_diagonal(matrix, diagonal + ridge)
        factor, error_code = lapack.dpotrf(matrix.T, lower=True, clean=True)
        if error_code == 0:
            return factor
        ridge *= _RIDGE_GROWTH
    raise np.linalg.LinAlgError("The points cannot be interpolated, since no ridge makes their system solvable.")


def _rows_in_cache(row_length: int) -> int:
    """Return how many rows of this length to take at once, so that their array stays in the processor's cache."""
    return max(_CACHED_CELLS // row_length, _FEWEST_ROWS_AT_ONCE)


def _rows_in_large_chunk(row_length: int) -> int:
    """Return how many rows of this length fill the processor's cache about `_LARGER_CHUNKS` times.

    The last bits of a product of matrices can depend on its number of rows, so seeded results depend on this rounding.
    """
    cells_per_filling = max(row_length // _LARGER_CHUNKS, 1)  # Each row puts this many numbers into each filling.
    return max(_CACHED_CELLS // cells_per_filling, _FEWEST_ROWS_AT_ONCE)


def _chunks(n_rows: int, size: int) -> Iterator[slice]:
    """Split some rows into chunks of this size. The last may be shorter."""
    for first in range(0, n_rows, size):
        yield slice(first, first + size)
