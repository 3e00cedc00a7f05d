"""A linear mixed model's deviance at one Psi, with all that is needed to approximate it at any other.

Psi is the random effects' covariance over sigma^2, and is given by its k free entries. Up to a constant the deviance is
log det V + dof log Q, where Q is the residual sum of squares. `blocked_kernels` computes it, with each level's
information G and score s. `approximation` treats the levels as if they were independent, and adds a quadratic for what
links them.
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
    """Fixed effects x random effects. They tell how beta moves with Psi."""
    tables: Array
    """[G s] for every level, laid out as `levels` describes."""
    c_roots: Array
    """The Cholesky factor of [X y]'V^-1 [X y]."""
    psi: Array
    deviance: Array
    residual_squares: Array
    dof: Array
    fisher: Array
    """The k x k Fisher information of the levels alone."""
    links: Array
    """The k x k curvature that is added for what links the levels. A search may correct it in place."""
    gradient: Array
    hessian: Array
    """That of the approximation, with the `links` as they were before any correction."""

    @classmethod
    def of(cls, system: System, weights: Array, evaluations: Evaluations) -> "Expansion":
        """Make the expansions from evaluations that have derivatives.

        Between different levels, the average information stands in for the Hessian.
        """
        sums = levels.sums(system.shapes, system.entries, weights, evaluations.tables)
        residual_squares, precision = residual_scales(evaluations.profiles)
        dof = residual_squares * precision
        precisions = precision[:, None, None]
        links = precisions * (evaluations.information - sums.average)
        pull = precision[:, None] * sums.squares  # Minus the gradient of dof log Q.
        hessian = links + 2 * precisions * sums.average - sums.fisher - outer_products(pull, pull / dof[:, None])
        return cls(
            weights=weights,
            loadings=evaluations.loadings,
            tables=evaluations.tables,
            c_roots=evaluations.profiles.c_roots,
            psi=evaluations.psi,
            deviance=evaluations.profiles.deviance,
            residual_squares=residual_squares,
            dof=dof,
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
        """Give the change in the user's beta at each approximation's minimum."""
        steps = ends.psi - self.psi
        basis = system.criterion.basis
        return levels.fixed_effects_at(
            system.shapes, system.entries, basis, dense(self.loadings), self.c_roots, steps, ends.tables
        )

    @property
    def coupling(self) -> Array:
        """The share of the curvature that links the levels: the largest of the `links`, in units of `fisher`."""
        scales = 1 / np.sqrt(np.abs(np.einsum("nii->ni", self.fisher)) + tol.TINY)
        return np.abs(self.links * scales[:, :, None] * scales[:, None]).max(axis=(1, 2))

    def overwrite(self, chosen: Mask, source: "Expansion", source_rows: Indices) -> None:
        """Replace the `chosen` rows of every array with those rows of `source`."""
        for field in fields(self):
            getattr(self, field.name)[chosen] = getattr(source, field.name)[source_rows]


def residual_scales(profiles: Profiles) -> tuple[Array, Array]:
    """Give each evaluation's Q, and its 1 / sigma^2, which is NaN if there is no residual."""
    residual_squares = profiles.c_roots[:, -1, -1] ** 2
    sigma = np.where(profiles.sigma > 0, profiles.sigma, np.nan)
    return residual_squares, 1 / sigma**2


def outer_products(left: Array, right: Array) -> Array:
    """Give the outer product of each row of `left` with the same row of `right`."""
    return left[:, :, None] * right[:, None]
