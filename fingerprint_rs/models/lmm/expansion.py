"""A linear mixed model's deviance at one Psi, with all that is needed to approximate it at any other.

Psi is the random effects' covariance over sigma^2, and is given by its k free entries. Up to a constant the deviance is
log det V + dof log Q. Here sigma^2 V is the covariance of the response y, Q is what the fixed effects' design X leaves
of its sum of squares, and dof is the degrees of freedom of that. `blocked_kernels` computes the deviance, with the
information G and the score s of each level of a grouping factor. `approximation` treats the levels as if they were
independent, and adds a quadratic for what links them.
"""

from dataclasses import dataclass, fields

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from . import levels
from .approximation import Approximation, Minima, minima
from .blocked_kernels import Evaluations, System
from .profile import Profiles


@dataclass(frozen=True)
class Expansion:
    """The expansions of some resamples, each about its own Psi. Every array has a row for each."""

    weights: Array
    """The levels' weights, once for each of their effects."""
    loadings: Array
    """The loadings, which tell how beta moves with Psi. Each is a matrix of fixed effects x random effects."""
    tables: Array
    """Every level's information and score, [G s], laid out as `levels` describes."""
    c_roots: Array
    """The Cholesky factor of [X y]'V^-1 [X y]."""
    psi: Array
    deviance: Array
    residual_squares: Array
    """The residual sum of squares Q."""
    dof: Array
    fisher: Array
    """The k x k Fisher information of the levels alone."""
    links: Array
    """The k x k curvature that is added for what links the levels. A search may correct it in place."""
    gradient: Array
    hessian: Array
    """The k x k Hessian of the approximation, with the `links` as they were before any correction."""

    @classmethod
    def of(cls, system: System, weights: Array, evaluations: Evaluations) -> "Expansion":
        """Make the expansions from evaluations that have derivatives.

        The `links` are the exact average information less that of the levels alone, since between different levels the
        average information stands in for the Hessian. The rest of the gradient and the Hessian is that of the levels,
        from their `LevelSums`: log det V gives `traces` and -`fisher`, and Q gives -`squares` and 2 `average`.
        """
        sums = levels.sums(system.shapes, system.entries, weights, evaluations.tables)
        residuals = residual_scales(evaluations.profiles)
        precisions = residuals.precision[:, None, None]
        links = precisions * (evaluations.information - sums.average)
        pull = residuals.precision[:, None] * sums.squares  # This is minus the gradient of dof log Q.
        from_the_logarithm = outer_products(pull, pull / residuals.dof[:, None])
        hessian = links + 2 * precisions * sums.average - sums.fisher - from_the_logarithm
        return cls(
            weights=weights,
            loadings=evaluations.loadings,
            tables=evaluations.tables,
            c_roots=evaluations.profiles.c_roots,
            psi=evaluations.psi,
            deviance=evaluations.profiles.deviance,
            residual_squares=residuals.squares,
            dof=residuals.dof,
            fisher=sums.fisher,
            links=links,
            gradient=sums.traces - pull,
            hessian=hessian,
        )

    def minima(self, system: System, starts: Array, damping: Array) -> Minima:
        """Minimise each approximation from its row of `starts`, with `damping` times the information added."""
        approximation = Approximation(
            weights=self.weights,
            fisher=self.fisher,
            tables=self.tables,
            centres=self.psi,
            residual_squares=self.residual_squares,
            dof=self.dof,
            tilts=np.zeros_like(starts),
            links=self.links,
        )
        return minima(system.shapes, system.entries, approximation, starts, damping)

    def fixed_effects(self, system: System, ends: Minima) -> Array:
        """Give beta at each approximation's minimum, in the user's units, less that of the fit with no random part."""
        steps = ends.psi - self.psi
        basis = system.criterion.basis
        return levels.fixed_effects_at(
            system.shapes, system.entries, basis, dense(self.loadings), self.c_roots, steps, ends.tables
        )

    @property
    def coupling(self) -> Array:
        """Give the share of the curvature that links the levels: the largest of the `links`, in units of `fisher`."""
        fisher_diagonals = np.einsum("nii->ni", self.fisher)
        scales = 1 / np.sqrt(np.abs(fisher_diagonals) + tol.TINY)
        return np.abs(self.links * scales[:, :, None] * scales[:, None]).max(axis=(1, 2))

    def overwrite(self, chosen: Mask, source: "Expansion", source_rows: Indices) -> None:
        """Replace the `chosen` rows of every array with those rows of `source`."""
        for field in fields(self):
            own_array = getattr(self, field.name)
            source_array = getattr(source, field.name)
            own_array[chosen] = source_array[source_rows]


@dataclass(frozen=True)
class ResidualScales:
    """The three terms of sigma^2 = Q / dof, with an entry for each evaluation."""

    squares: Array
    """The residual sum of squares Q."""
    precision: Array
    """The reciprocal of sigma^2, or NaN if there is no residual."""
    dof: Array
    """The residual degrees of freedom, or NaN if there is no residual."""


def residual_scales(profiles: Profiles) -> ResidualScales:
    """Work out each evaluation's Q, 1 / sigma^2 and dof."""
    response = profiles.beta.shape[1]  # In [X y], its column follows those of the fixed effects.
    residual_squares = profiles.c_roots[:, response, response] ** 2
    sigma = np.where(profiles.sigma > 0, profiles.sigma, np.nan)
    precision = 1 / sigma**2
    return ResidualScales(residual_squares, precision, dof=residual_squares * precision)


def outer_products(left: Array, right: Array) -> Array:
    """Give the outer product of each row of `left` with the same row of `right`."""
    return left[:, :, None] * right[:, None]
