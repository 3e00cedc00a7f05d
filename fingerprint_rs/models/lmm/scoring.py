"""The search for the optimum: factorise, go to the minimum of the levels' approximation, and factorise again."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from ...core import Array, Indices, Mask, dense, tolerances as tol
from ...optimise.newton import GAVE_UP, INSIDE, NO_RESIDUAL, ON_BOUND
from . import levels
from .expansion import System
from .levels import LENGTH, SINGULAR, Approximation, Minima
from .optima import Optima, no_optima

_MOST_STEPS = 100
_PATIENCE = 4  # Steps near the optimum that gain no more than rounding error.
_LITTLE = 0.05  # A fall in the deviance. A short step promises no more, even one to a bound.
_SHARES = np.array([1, 0.9, 0.4, 0.5])  # Of a step, by the failures so far. With 0.9 a variance can still fall tenfold.
_LEAST_RATE = 0.05  # What is left after a step is taken to be at least this share of it.
_QUADRATIC = 0.5  # A squared length in standard errors, over which the gradient is nearly linear.


@dataclass(frozen=True)
class Expansion:
    """Some resamples, each at a Psi, as `expansion` and `levels` describe them."""

    weights: Array
    loadings: Array
    tables: Array
    factors: Array
    psi: Array
    deviance: Array
    left: Array
    dof: Array
    fisher: Array
    links: Array
    gradient: Array
    hessian: Array
    """With the `links` as they first were."""

    @classmethod
    def of(
        cls, system: System, weights: Array, psi: Array, results: Array, factors: Array, scores: Array,
        information: Array, tables: Array,
    ) -> "Expansion":  # fmt: skip
        """From what `expansion.evaluate` writes. The average information between levels stands in for their Hessian."""
        slopes, curves = levels.sums(system.shapes, system.entries, weights, tables)
        left, precision = factors[:, -1, -1] ** 2, 1 / np.where(results[:, -1:] > 0, results[:, -1:], np.nan) ** 2
        links, pull = precision[:, None] * (information - curves[:, 1]), precision * slopes[:, 1]
        dof = left * precision[:, 0]
        hessian = links + 2 * precision[:, None] * curves[:, 1] - curves[:, 0] - _outer(pull, pull / dof[:, None])
        profiled = weights, scores[:, :-1], tables, factors, psi, results[:, 0], left, dof
        return cls(*profiled, curves[:, 0], links, slopes[:, 0] - pull, hessian)

    def minima(self, system: System, starts: Array, damping: Array) -> Minima:
        own = self.weights, self.fisher, self.tables, self.psi, self.left, self.dof, np.zeros_like(starts), self.links
        return levels.minima(system.shapes, system.entries, Approximation(*own), starts, damping)

    def fixed_effects(self, system: System, minima: Minima) -> Array:
        """Give the change in the user's beta at each of the approximation's minima."""
        moved = dense(self.loadings), self.factors, minima.psi - self.psi, minima.tables
        return levels.fixed_effects_at(system.shapes, system.entries, system.basis, *moved)

    @property
    def coupling(self) -> Array:
        """The share of the curvature that links the levels."""
        scales = 1 / np.sqrt(np.abs(np.einsum("nii->ni", self.fisher)) + tol.TINY)
        return np.abs(self.links * scales[:, :, None] * scales[:, None]).max(axis=(1, 2))


Last = dict[int, tuple[Expansion, int]]
"""For each search that converged: the expansion that it ended on, and its row there."""


def search(
    system: System, expand: Callable[[Indices, Array], Expansion], squares: Array, starts: Array, tolerance: float
) -> tuple[Optima, Last]:
    """Search each resample from its row of Psi's free entries in `starts`. `squares` is each resample's y'y.

    A step that does not lower the deviance is shortened, and then also damped, as by Levenberg and Marquardt. The last
    step is not evaluated. Where rounding error keeps the steps from shrinking, the shortest one stands.
    """
    (n, k), p = starts.shape, len(system.basis)
    optima = no_optima(n, p, k)
    optima.deviance[:] = np.inf
    optima.remaining[:] = np.inf
    optima.evaluations[:] = 1
    last = Last()
    live, psi, own, secants = np.arange(n), starts.copy(), expand(np.arange(n), starts), np.zeros((n, k, k))
    (failures, stalls), earlier, shortest = np.zeros((2, n), np.intp), np.full(n, np.inf), optima.remaining
    for _ in range(_MOST_STEPS):
        damping = np.where(failures[live] > 2, 4.0 ** (failures[live] - 3), 0)
        found, share = own.minima(system, psi[live], damping), own.left / squares[live]
        length, spent = found.told[:, LENGTH] * (1 + damping) ** 2, ~(share > 100 * tol.ROUNDING)
        remaining = length * np.clip(
            np.fmax(np.minimum(own.coupling, 1) ** 2, length / earlier[live]), _LEAST_RATE**2, 1
        )
        noise = tol.ROUNDING * (np.abs(own.deviance) + own.dof / np.where(spent, 1, share))
        near = ~spent & (length < tol.MOST_REMAINING) & (np.abs(found.fall) < _LITTLE + noise)
        shortest[live[own.deviance < optima.deviance[live] - noise - tol.NO_GAIN]] = np.inf
        if len(best := np.flatnonzero(near & (remaining < shortest[live]))):
            improved = live[best]
            optima.beta[improved] = own.fixed_effects(system, found)[best]
            optima.psi[improved] = found.psi[best]
            optima.sigma[improved] = np.sqrt(found.left / own.dof)[best]
            optima.deviance[improved] = (own.deviance - found.fall)[best]
            optima.remaining[improved] = remaining[best]
            optima.codes[improved] = np.where(found.told[best, SINGULAR] > 0, ON_BOUND, INSIDE)
            last |= {live[place]: (own, place) for place in best}
        optima.codes[live[spent]] = NO_RESIDUAL
        shortest[live[spent]] = np.inf
        done = spent | (shortest[live] < np.where(stalls[live] < _PATIENCE, tolerance, np.inf))
        if not len(going := np.flatnonzero(~done & np.isfinite(found.psi).all(axis=1))):
            break

        live, share = live[going], _SHARES[np.minimum(failures[live[going]], len(_SHARES) - 1)]
        there = found.psi[going] + (1 - share[:, None]) * (psi[live] - found.psi[going])
        trial, promised, noise = expand(live, there), share * np.fmax(found.fall[going], 0), noise[going]
        gain = own.deviance[going] - trial.deviance
        fell = gain + noise >= tol.NEWTON_DECREASE * promised
        secants[live] = _updated(secants[live], own, going, trial, (length[going] < _QUADRATIC) & fell & (gain > noise))
        trial.links[:] += secants[live]
        for part in fields(trial) if not fell.all() else ():
            getattr(trial, part.name)[~fell] = getattr(own, part.name)[going[~fell]]
        own, failures[live] = trial, np.where(fell, np.maximum(failures[live] - 1, 0), failures[live] + 1)
        psi[live[fell]], earlier[live[fell]] = there[fell], length[going][fell] + tol.TINY
        stalls[live] = np.where(gain > noise, 0, stalls[live] + 1)
        optima.evaluations[live] += 1
    lost = np.isinf(shortest)
    for field in (optima.beta, optima.psi, optima.sigma, optima.deviance):
        field[lost] = np.nan
    optima.codes[lost & (optima.codes != NO_RESIDUAL)] = GAVE_UP
    return optima, {row: each for row, each in last.items() if not lost[row]}


def _updated(secants: Array, before: Expansion, rows: Indices, after: Expansion, short: Mask) -> Array:
    """What the Hessian lacks, by Powell's symmetric update from each `short` step. After any other it is forgotten.

    That matters where two variances can nearly stand in for each other, as with factors that nearly coincide.
    """
    step = np.where(short[:, None], after.psi - before.psi[rows], 0)
    missed = after.gradient - before.gradient[rows] - _times((before.hessian[rows] + after.hessian) / 2 + secants, step)
    across = _times(after.fisher, step)
    across /= np.sum(across * step, axis=1, keepdims=True) + tol.TINY
    half = _outer(missed - across * np.sum(missed * step, axis=1, keepdims=True) / 2, across)
    return np.where(short[:, None, None], secants + half + half.transpose(0, 2, 1), 0)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None]
