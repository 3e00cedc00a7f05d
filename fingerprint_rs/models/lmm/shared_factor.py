"""Fingerprints of new responses, which all share the fit's Cholesky factor. Names follow `expansion` and `levels`.

The scores of many resamples are one solve with that factor, and the minimum of the levels' approximation is a first
guess. It is then improved by the same steps as a refit takes, but with no new factor:

- The scores after a change E solve s + Z'PZ E s = s_0. A few products with Z'PZ, which the factor gives, find them.
- log det V is one function for all resamples, and is learnt once. Each factor's G is multiplied, and its levels'
  weights divided, by the number that gives them the exact Fisher information. What that leaves is a quadratic in phi =
  E (I + G E)^-1, with the factor's mean G, as it would be to second order in what links equal levels.

Where a guess is singular, the step that the bounds forbid is added to its Psi. It then changes smoothly as a resample
crosses the bound, and tells how far beyond it lies.
"""

from collections.abc import Callable

import numpy as np

from ...core import Array, Indices, dense, tolerances as tol
from ...core.interrupts import stop_if_told
from ...engine.protocol import Fingerprints
from ..conditioning import block_diagonal
from ..mixed import cholesky
from ..mixed.layout import Layout
from ..mixed.states import as_features
from . import expansion, levels
from .expansion import Resamples, System
from .levels import LENGTH, LOG_DET, Approximation, Minima
from .scoring import Expansion

_MOST_ROUNDS, _PRODUCTS = 3, 3
_SETTLED = 0.05**2  # After a step this short, in squared standard errors, another would be about a twentieth of it.


class SharedFactor:
    """Vectors over the random effects are rows, by factor, then effect, then level."""

    def __init__(
        self, system: System, layout: Layout, psi: Array, root: Array, inverse: Array, values: Array,
        expand: Callable[[Array], Expansion],
    ) -> None:  # fmt: skip
        """`values` is the factor at `psi`, and `expand` works on the original data."""
        self.system, self.layout, self.psi = system, layout, psi
        self.root, self.inverse, self.values = root, inverse, values
        original, (q, n) = expand(psi[None]), system.shapes.T
        self.centre, self.loadings, self.table = original.psi[0], dense(original.loadings), original.tables
        self.slots, self.effects, self.cells = (_spans(sizes) for sizes in (q, q * n, q * (q + 1) * n))
        self.mean = block_diagonal([each[0, :, :-1].mean(axis=2) for each in self._split(self.table)])
        self.doubled = 2.0 - np.equal(*system.entries.T)

        fisher, self.weights = self._exact_fisher(original, expand), original.weights
        for slots, effects, table in zip(self.slots, self.effects, self._split(self.table), strict=True):
            own = np.ix_(*[(slots.start <= system.entries[:, 0]) & (system.entries[:, 0] < slots.stop)] * 2)
            ratio = np.diag(np.linalg.lstsq(original.fisher[0][own], fisher[own], rcond=tol.RANK)[0]).mean()
            root = self.root[slots, slots]  # No level may know its effects better than Psi allows.
            most = np.linalg.eigvalsh(root.T @ table[0, :, :-1].T @ root).max()
            ratio = max(min(ratio, 1 / max(most, tol.TINY) - tol.RANK), 1)
            table[0, :, :-1] *= ratio
            self.weights[0, effects] /= ratio
        self.fisher = self._sums(self.table)[1][:, 0]
        self.remainder = self.fisher[0] - fisher

    def _split(self, tables: Array) -> list[Array]:
        """Each factor's view of [G s]."""
        return [
            tables[:, own].reshape(-1, q, q + 1, n) for own, (q, n) in zip(self.cells, self.system.shapes, strict=True)
        ]

    def _sums(self, tables: Array) -> tuple[Array, Array]:
        return levels.sums(self.system.shapes, self.system.entries, self.weights, tables)

    def _exact_fisher(self, original: Expansion, expand: Callable[[Array], Expansion]) -> Array:
        """By differences of what the levels alone get wrong of the gradient, along changes that keep Psi positive."""
        (a, b), system, axes = self.system.entries.T, self.system, np.eye(len(self.mean))
        axes /= np.sqrt(np.maximum(np.diag(self.mean), tol.CANCELLED))
        steps = tol.COARSE_STEP * self.layout.covariance.packed(np.einsum("ki,kj->kij", *[(axes[a] + axes[b]) / 2] * 2))
        errors = np.empty_like(steps)
        for step, error in zip(steps, errors, strict=True):
            moved, alone = expand((self.psi + step)[None]), np.zeros_like(self.table)
            change = self.layout.covariance.matrices(moved.psi - original.psi)[0]
            for slots, table, out in zip(self.slots, self._split(self.table), self._split(alone), strict=True):
                g = table[0, :, :-1].T
                out[0, :, :-1] = np.linalg.solve(np.eye(g.shape[1]) + g @ change[slots, slots], g).T
            error[:] = levels.sums(system.shapes, system.entries, original.weights, moved.tables - alone)[0][0, 0]
        links = np.linalg.solve(steps, errors)
        return original.fisher[0] - (links + links.T) / 2

    def _times(self, matrices: Array, vectors: Array) -> Array:
        """Multiply each level's effects by its factor's block of one matrix, or of one for each vector."""
        found = np.empty_like(vectors)
        for slots, own, (q, n) in zip(self.slots, self.effects, self.system.shapes, strict=True):
            product = np.matmul if q > 1 else np.multiply
            product(matrices[..., slots, slots], vectors[:, own].reshape(-1, q, n), out=found[:, own].reshape(-1, q, n))
        return found

    def _projected(self, vectors: Array) -> Array:
        """Z'PZ times each."""
        scaled, order, loadings = self._times(self.inverse, vectors), self.system.order, self.loadings[0]
        solved = np.empty(scaled.shape[::-1])
        solved[order] = scaled.T
        for up in (False, True):
            stop_if_told()
            cholesky.solve(self.system.nodes, self.values, solved, up)
        scaled -= solved[order].T
        return self._times(self.inverse.T, scaled) - vectors @ loadings.T @ loadings

    def _scores(self, first: Array, change: Array, tables: Array) -> Array:
        """After the `change`, by GMRES from those in `tables`. Its preconditioner is the levels' own (I + G E)^-1."""
        parts = self._split(tables)

        def preconditioned(vectors: Array) -> Array:
            moved = self._times(change, vectors)
            for own, table in zip(self.effects, parts, strict=True):
                each = moved[:, own].reshape(len(moved), -1, table.shape[-1])
                vectors[:, own] -= np.einsum("nabl,nbl->nal", table[:, :, :-1], each).reshape(len(moved), -1)
            return vectors

        def product(vectors: Array) -> Array:
            return vectors + self._projected(self._times(change, vectors))

        scores = np.hstack([table[:, :, -1].reshape(len(first), -1) for table in parts])
        residual, earlier = preconditioned(first - product(scores)), list[tuple[Array, Array]]()
        for _ in range(_PRODUCTS - 1):
            step, effect = residual.copy(), preconditioned(product(residual))
            for other_step, other in earlier:
                share = _share(effect, other)
                step, effect = step - share * other_step, effect - share * other
            share = _share(residual, effect)
            scores, residual = scores + share * step, residual - share * effect
            earlier.append((step, effect))
        return scores + residual

    def _with_scores(self, tables: Array, scores: Array) -> Array:
        for own, table in zip(self.effects, self._split(tables), strict=True):
            table[:, :, -1] = scores[:, own].reshape(table[:, :, -1].shape)
        return tables

    def _minima(self, near: Approximation, starts: Array) -> Minima:
        return levels.minima(self.system.shapes, self.system.entries, near, starts, np.zeros(len(starts)))

    @np.errstate(all="ignore")
    def fingerprints(self, resamples: Resamples) -> Fingerprints:
        """The features are the guess's state and its deviance. They have a NaN where the steps fail."""
        system, layout = self.system, self.layout
        n, k, (m, p) = len(resamples.zy), len(self.psi), system.fixed.shape
        results, factors = np.empty((n, p + 2)), np.empty((n, p + 1, p + 1))
        scores, information = np.empty((p + n, m)), np.empty((n, k, k))
        solved = expansion.project(system, resamples, np.arange(n), self.values, self.root, results, factors)
        expansion.score(system, self.values, self.inverse, solved, factors, scores, information)
        scores, tables = scores[p:], self._with_scores(np.repeat(self.table, n, axis=0), scores[p:])
        left, precision = factors[:, p, p] ** 2, 1 / np.where(results[:, -1] > 0, results[:, -1], np.nan) ** 2
        links = self.remainder + 2 * precision[:, None, None] * (information - self._sums(tables)[1][:, 1])
        dof, centres, units = left * precision, np.tile(self.centre, (n, 1)), layout.covariance.matrices(np.eye(k))
        near = Approximation(self.weights, self.fisher, tables, centres, left, dof, np.zeros((n, k)), links)
        found = self._minima(near, np.tile(self.psi, (n, 1)))
        log_det, deviance = found.told[:, LOG_DET].copy(), results[:, 0] - found.fall
        rows = np.flatnonzero(np.isfinite(deviance))
        for _ in range(_MOST_ROUNDS):
            if not len(rows):
                break
            psi, tables = found.psi[rows], found.tables[rows]
            change = layout.covariance.matrices(psi - self.centre)
            moved = self._scores(scores[rows], change, tables)
            shrink = np.linalg.inv(np.eye(len(self.mean)) + change @ self.mean)
            phi, jacobian = (
                layout.covariance.packed(shrink @ change),
                shrink[:, None] @ units @ shrink.transpose(0, 2, 1)[:, None],
            )
            jacobian, pull = jacobian[:, :, *system.entries.T], phi @ self.remainder
            now = left[rows] - np.einsum("ni,ni->n", scores[rows], self._times(change, moved))
            near = Approximation(
                self.weights, self._sums(tables)[1][:, 0], self._with_scores(tables, moved), psi, now, dof[rows],
                np.einsum("nef,nf->ne", jacobian, pull), jacobian @ links[rows] @ jacobian.transpose(0, 2, 1),
            )  # fmt: skip
            again = self._minima(near, psi)
            rise = log_det[rows] + np.sum(phi * pull, axis=1) / 2 + dof[rows] * np.log(now / left[rows])
            deviance[rows] = results[rows, 0] + rise - again.fall
            log_det[rows] += again.told[:, LOG_DET]
            for whole, part in zip(found, again, strict=True):
                whole[rows] = part
            rows = rows[again.told[:, LENGTH] > _SETTLED]
        ends = self.loadings, factors, found.psi - self.centre, found.tables
        beta = levels.fixed_effects_at(system.shapes, system.entries, system.basis, *ends)
        states = layout.as_states(np.empty((n, layout.n_params)))
        states.coefficients[:] = beta
        states.psi[:] = found.psi + found.beyond
        states.sigma[:] = np.sqrt(found.left / dof)
        features = as_features(states, deviance)
        return Fingerprints(features, layout.params(states), np.sqrt(found.told[:, LENGTH]), np.ones(n, np.intp))


def _spans(sizes: Indices) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def _share(vectors: Array, others: Array) -> Array:
    """The multiple of each of `others` that is nearest to its vector."""
    return (np.einsum("ni,ni->n", vectors, others) / (np.einsum("ni,ni->n", others, others) + tol.TINY))[:, None]
