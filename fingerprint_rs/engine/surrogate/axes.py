"""The coordinates in which a surrogate interpolates, and the polynomial part of an interpolant.

A *surrogate* stands in for an objective, by an *interpolant* of its values: a polynomial, plus a radial function about
each point at which it is known.

Each of a point's k parameters is standardised to z, and then *bent* to u = (exp(bend z) - 1) / bend, which straightens
a skewed cloud of optima. An interpolant is a function of u. Its polynomial is a quadratic in u, with the third to fifth
powers of each coordinate alone. The terms that it is a sum of are the *monomials*.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import Array

# These are the powers of each coordinate alone. With many parameters, they hold most of what is not quadratic.
_POWERS = np.arange(3, 6)
_POWER_SCALE = 3.0  # A coordinate is divided by this many standard errors before its powers are taken.
_LEAST_BEND = 1e-7  # A bend that is nearer to 0 is replaced by this one, since the formulas divide by it.


def n_monomials(k: int) -> int:
    """Count the monomials of k parameters."""
    return _n_quadratic_terms(k) + len(_POWERS) * k


def n_cubic_terms(k: int) -> int:
    """Count the terms of a full cubic in k parameters."""
    return math.comb(k + 3, 3)


def _n_quadratic_terms(k: int) -> int:
    """Count the terms of a full quadratic in k parameters."""
    return math.comb(k + 2, 2)


@dataclass(frozen=True)
class Axes:
    """The change from points to bent coordinates u, and the measure of distance there."""

    centre: Array
    """The original optimum, at which z and u are 0."""
    spread: Array
    """Each parameter's standard error, so that z is (point - centre) / spread."""
    bends: Array
    """Each parameter's bend. The nearer it is to 0, the nearer u is to z."""
    whitening: Array
    """The k x k matrix for which u @ whitening has about unit covariance."""
    metric: Array
    """The k x k matrix for which the radial function measures distance in u @ whitening @ metric."""

    @cached_property
    def _nonzero_bends(self) -> Array:
        return np.where(np.abs(self.bends) < _LEAST_BEND, _LEAST_BEND, self.bends)

    @cached_property
    def stretch(self) -> Array:
        """The matrix that takes rows of u to the coordinates of the radial function."""
        return self.whitening @ self.metric

    def bent(self, points: Array) -> Array:
        """Take rows of points to rows of u."""
        bends = self._nonzero_bends
        with np.errstate(over="ignore"):
            return np.expm1(bends * (points - self.centre) / self.spread) / bends

    def points(self, u: Array) -> Array:
        """Take rows of u back to points."""
        bends = self._nonzero_bends
        return self.centre + self.spread * np.log1p(bends * u) / bends

    def slopes(self, u: Array) -> Array:
        """Return the derivative of each entry of u in its own parameter."""
        return (1 + self._nonzero_bends * u) / self.spread

    def by_bend(self, u: Array) -> Array:
        """Return the derivative of each entry of u in its own bend, with the point held still.

        Since exp(bend z) = 1 + bend u, that is (z (1 + bend u) - u) / bend.
        """
        bends = self._nonzero_bends
        z = np.log1p(bends * u) / bends
        return (z * (1 + bends * u) - u) / bends

    def monomials(self, u: Array) -> Array:
        """Return the monomials at each row of u: 1, the whitened coordinates, their products, and the powers of u."""
        whitened = u @ self.whitening
        i, j = np.triu_indices(u.shape[1])
        products = whitened[:, i] * whitened[:, j]
        powers = [(u / _POWER_SCALE) ** power for power in _POWERS]
        return np.hstack([np.ones((len(u), 1)), whitened, products, *powers])


@dataclass(frozen=True)
class Polynomials:
    """Some functions c + g'u + u'Hu / 2 + powers of each coordinate of u. Each array has a row for each function."""

    constant: Array
    """The constant c of each function."""
    gradient: Array
    """The gradients g at u = 0, as functions x parameters."""
    hessian: Array
    """The Hessians H at u = 0, as functions x parameters x parameters."""
    powers: Array
    """The coefficient of each power of each coordinate, as functions x powers x parameters."""

    @classmethod
    def of(cls, axes: Axes, coefficients: Array) -> "Polynomials":
        """Make the polynomials from their coefficients, which are functions x `Axes.monomials`."""
        n_functions = len(coefficients)
        k = len(axes.centre)
        end_of_constant = 1
        end_of_linear = end_of_constant + k
        end_of_products = _n_quadratic_terms(k)
        constant, linear, products, powers = np.hsplit(coefficients, [end_of_constant, end_of_linear, end_of_products])
        i, j = np.triu_indices(k)
        upper_triangles = np.zeros((n_functions, k, k))
        upper_triangles[:, i, j] = products
        whitened_hessian = upper_triangles + upper_triangles.transpose(0, 2, 1)
        return cls(
            constant=constant.squeeze(axis=1),
            gradient=linear @ axes.whitening.T,
            hessian=axes.whitening @ whitened_hessian @ axes.whitening.T,
            powers=powers.reshape(n_functions, -1, k) / _POWER_SCALE ** _POWERS[:, None],
        )

    def at(self, u: Array) -> tuple[Array, Array]:
        """Return each function's value and gradient at its own row of `u`.

        NumPy broadcasts the rows against the functions, so a `u` of points x 1 x k gives every function at every point.
        """
        hessian_times_u = (self.hessian @ u[..., None]).squeeze(axis=-1)
        # A term c u^p is c u^(p - 1) times u, and its slope is p times c u^(p - 1).
        power_terms_over_u = self.powers * u[..., None, :] ** (_POWERS[:, None] - 1)
        all_terms_over_u = self.gradient + hessian_times_u / 2 + power_terms_over_u.sum(axis=-2)
        values = self.constant + np.sum(all_terms_over_u * u, axis=-1)
        gradients = self.gradient + hessian_times_u + _POWERS @ power_terms_over_u
        return values, gradients

    def hessians(self, u: Array) -> Array:
        """Return each function's Hessian at its own row of `u`. The powers add only to its diagonal."""
        power_terms_over_squares = self.powers * u[:, None] ** (_POWERS[:, None] - 2)
        diagonals = (_POWERS * (_POWERS - 1)) @ power_terms_over_squares
        return self.hessian + diagonals[:, :, None] * np.eye(u.shape[1])
