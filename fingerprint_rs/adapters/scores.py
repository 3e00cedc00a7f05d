"""A fit whose rows' scores are known at any parameters. A resample's optimum is the root of their weighted sum.

Points are in coordinates where the original Hessian is the identity and a unit is about one bootstrap SD. A resample
whose root is not plainly found is left to the fit's own package.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core import Array, Indices, Mask, Transform, quietly, tolerances as tol
from ..engine.convergence import FAR
from ..engine.outcomes import Unavailable, Warned, all_ok
from ..engine.protocol import Cost, Fingerprinter, Fits
from ..engine.taylor import UnitDerivatives, affordable_order, best_order
from ..models.sample import Sample
from ..optimise import differences, quasi_newton
from .refitted import LEAST_INFORMATION, FitterProblem, informative, whiten

_MOST_STEPS = 40
_LAST_STEP = 5e-4  # It is still taken, and leaves a fraction of itself.
_LONGEST_STEP = 1.0  # Along any one coordinate.
_ASYMMETRY = 0.05  # Beyond it, the scores are the gradient of nothing.
_IMPROPER = "a variance is negative, or a covariance matrix is not positive definite"


@dataclass(frozen=True)
class Scores:
    """Of the log-likelihood, or of any positive multiple."""

    at: Array
    rows: Callable[[Array], Array]
    """From parameters to rows x parameters."""
    totals: Callable[[Array, Array], Array]
    """From resamples x parameters and resamples x rows of weights, to their weighted sums. NaN where undefined."""
    report: Transform = np.asarray
    """From rows of these parameters to rows of the user's."""
    margins: Transform = lambda params: params[:, :0]
    """From rows of the user's parameters to variances and eigenvalues. Any that is negative makes a fit improper."""


@dataclass(frozen=True)
class ScoreProblem:
    """Batches hold counts."""

    scores: Scores
    own: FitterProblem
    sample: Sample
    basis: Array
    """From a point to a change in the parameters."""
    slopes: Array
    """From scores to the objective's gradient at a point."""

    @classmethod
    @quietly()
    def of(cls, scores: Scores, own: FitterProblem, sample: Sample) -> "ScoreProblem":
        """It raises ValueError unless the estimate is at a regular maximum."""
        rows, at = scores.rows(scores.at), scores.at
        by_size = tol.GRADIENT_STEP * np.maximum(np.abs(at), 1)
        steps = np.fmin(tol.COARSE_STEP / np.linalg.norm(rows, axis=0), by_size)
        moves, ones = np.diag(steps), np.ones((len(at), len(rows)))
        hessian = (scores.totals(at - moves, ones) - scores.totals(at + moves, ones)) / (2 * steps[:, None])
        if not np.isfinite(hessian).all():
            raise ValueError("its scores are undefined beside the estimate")
        try:
            root = np.linalg.inv(np.linalg.cholesky((hessian + hessian.T) / 2)).T
        except np.linalg.LinAlgError:
            raise ValueError("its likelihood is flat beside the estimate") from None
        if np.abs(root.T @ (hessian - hessian.T) @ root).max() > _ASYMMETRY:
            raise ValueError("its scores are not those of a likelihood")
        spread = np.sqrt(np.mean([np.sum(sample.unit_sums(each) ** 2) for each in (rows @ root).T]))
        if not spread > 0:
            raise ValueError("its scores are all 0")
        return cls(scores, own, sample, root * spread, -root / spread)

    @property
    def estimate(self) -> Array:
        return self.own.estimate

    @property
    def cost(self) -> Cost:
        return Cost(5 * (1e5 + 30 * len(self.sample.data) * len(self.basis)), compiled=False, overhead=2e7)

    def _params(self, points: Array) -> Array:
        params, known = np.full((len(points), len(self.estimate)), np.nan), np.isfinite(points).all(axis=1)
        if known.any():
            params[known] = self.scores.report(self.scores.at + points[known] @ self.basis.T)
        return params

    def _gradients(self, point: Array) -> Array:
        """Coordinates x units."""
        rows = self.scores.rows(self.scores.at + self.basis @ point) @ self.slopes
        return np.array([self.sample.unit_sums(each) for each in rows.T])

    @cached_property
    def derivatives(self) -> UnitDerivatives:
        """Each unit's at the estimate, to the highest order that pays and can be had."""
        k, n = len(self.basis), len(self.sample.units)
        order, table = affordable_order(n, k, best_order(k)), self._gradients(np.zeros(k))
        further = differences.central(self._gradients, np.zeros(k), order - 1, differences.CURVATURE_STEP)
        places = {index: place for place, index in enumerate(differences.derivative_indices(k, order))}
        whole = np.vstack([table, np.empty((len(places) - k, n))])
        try:
            with quietly():
                for index, values in zip(differences.derivative_indices(k, order - 1), further, strict=True):
                    whole[[places[first, *index] for first in range(index[0] + 1)]] = values[: index[0] + 1]
        except ValueError:  # The scores are undefined this near.
            whole = table
        return UnitDerivatives((whole if np.isfinite(whole).all() else table).T, np.eye(k), np.zeros(k), np.asarray)

    def _hessians(self, batch: Array) -> tuple[Array, Mask]:
        """Each resample's at the estimate, and whether it is clear of singular."""
        k, table = len(self.basis), self.derivatives.table
        hessians = np.tile(np.eye(k), (len(batch), 1, 1))
        if table.shape[1] == k:
            return hessians, self._informative(batch)
        i, j = np.triu_indices(k)
        hessians[:, i, j] = hessians[:, j, i] = batch @ table[:, k : k + len(i)]
        values, vectors = np.linalg.eigh(hessians)
        # Away from its optimum a resample may curve downwards. Where it hardly curves, its rows' scores decide.
        sizes = np.maximum(np.abs(values), 4 * LEAST_INFORMATION)
        regular = np.abs(values).min(axis=1) > LEAST_INFORMATION
        regular[~regular] = self._informative(batch[~regular])
        return vectors * sizes[:, None] @ vectors.transpose(0, 2, 1), regular

    @cached_property
    def _whitened(self) -> Array | None:
        return whiten(self.scores.rows(self.scores.at))

    def _informative(self, batch: Array) -> Mask:
        if not len(batch) or self._whitened is None:
            return np.zeros(len(batch), dtype=bool)
        return informative(self._whitened, self.sample.row_weights(batch))

    @quietly()
    def roots(self, batch: Array) -> tuple[Array, Indices]:
        """By BFGS from each resample's guess. Gives the parameters, NaN where it gave up, and the evaluations."""
        points = np.nan_to_num(self.derivatives.fingerprinter()(batch).guess)
        points[np.abs(points).max(axis=1) > FAR] = 0
        (hessians, regular), weights = self._hessians(batch), self.sample.row_weights(batch)
        found, evaluations = np.full_like(points, np.nan), np.zeros(len(batch), dtype=np.intp)
        gradients, steps = batch @ self.derivatives.table[:, : len(self.basis)], points.copy()
        live = np.flatnonzero(regular)
        for _ in range(_MOST_STEPS):
            if not len(live):
                break
            new = self.scores.totals(self.scores.at + points[live] @ self.basis.T, weights[live]) @ self.slopes
            evaluations[live] += 1
            defined = np.isfinite(new).all(axis=1)
            beyond, live, new = live[~defined], live[defined], new[defined]
            steps[beyond] /= 2
            points[beyond] -= steps[beyond]
            for row, gradient in zip(live, new, strict=True):
                quasi_newton.update(hessians[row], steps[row], gradient - gradients[row])
            step = -np.linalg.solve(hessians[live], new[:, :, None])[:, :, 0]
            lengths = np.abs(step).max(axis=1, initial=0)
            gradients[live], steps[live] = new, step / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
            points[live] += steps[live]
            done = np.maximum(lengths, np.abs(new).max(axis=1, initial=0)) < _LAST_STEP
            found[live[done]] = points[live[done]]
            live = np.append(live[~done & (np.abs(points[live]).max(axis=1, initial=0) < 2 * FAR)], beyond)
        return self._params(found), evaluations

    def refit(self, batch: Array, starts: Array) -> Fits:
        params, evaluations = self.roots(batch)
        status = all_ok(len(batch))
        status[(self.margins(params) < 0).any(axis=1)] = Warned(_IMPROPER)
        if len(left := np.flatnonzero(np.isnan(params).all(axis=1))):
            theirs = self.own.refit(batch[left], starts[left])
            params[left], status[left] = theirs.params, theirs.status
        return Fits(params, status, evaluations, np.zeros(len(batch), dtype=bool))

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        k, table = len(self.basis), self.derivatives.table
        if table.shape[1] == k:
            return Unavailable("its scores' derivatives are too many to keep, or undefined")
        kept = table[:, : differences.table_width(k, max(order or 3, 2))]
        found = replace(self.derivatives, table=kept, report=self._params).fingerprinter()
        return replace(found, cost=replace(found.cost, compiled=False, overhead=2e6))

    def surface(self) -> Unavailable:
        return self.own.surface()

    def margins(self, params: Array) -> Array:
        return self.scores.margins(params)
