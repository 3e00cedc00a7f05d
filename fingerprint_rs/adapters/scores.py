"""Another package's fit whose rows' scores are known at any parameters, so that it can be refitted here.

A row's *score* is the gradient of its log-likelihood. A resample's optimum is the *root* of its rows' scores: where
their weighted sum is 0. A resample whose root is not plainly found is left to the fit's own package.

The parameters have three forms:

- *theta* is the k parameters in which the scores are given.
- The user's *params* are a function of theta, and often the same.
- A *point* is a linear change of theta. Its origin is the original estimate, and a unit is about one bootstrap SD.

The *objective* is minus the log-likelihood as a function of a point, scaled so that the original data's Hessian is the
identity. A *batch* has a row for each resample, with the count of each *unit*, which is a row or a cluster.

A resample's *fingerprint* is its objective's derivatives at the origin, from which comes a *guess* at its root. Each
unit's derivatives are kept in a *table*: the k first derivatives, then the Hessian's upper triangle, then any third
derivatives. A resample's are its counts times that table.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Mask, Transform, quietly, tolerances as tol
from ..engine.convergence import FAR
from ..engine.outcomes import Unavailable, Warned, all_ok
from ..engine.protocol import Cost, Fingerprinter, Fits
from ..engine.taylor import UnitDerivatives, affordable_order, best_order
from ..models.sample import Sample
from ..optimise import differences
from .information import LEAST_INFORMATION, are_informative, whiten
from .refitted import FitterProblem, no_margins
from .score_roots import Searches, find_roots

# If the Hessian, scaled to about the identity, is further than this from its transpose, the scores are the gradient of
# no function.
_MOST_ASYMMETRY = 0.05
_LEAST_STARTING_CURVATURE = 4 * LEAST_INFORMATION  # A search's first Hessian has no eigenvalue below this.
_LOWEST_ORDER = 2  # A fingerprint has at least the objective's Hessian.
_HIGHEST_ORDER = 3  # No derivative of the objective is of a higher order.
# This is the warning for a root that is improper.
_IMPROPER = "a variance is negative, or a covariance matrix is not positive definite"

# The engine plans by these rough costs. The times are in nanoseconds.
_EVALUATIONS_PER_REFIT = 5  # A search evaluates the scores about this many times.
_EVALUATION_TIME = 1e5  # An evaluation of one resample's scores takes this, besides the time for its entries.
_ENTRY_TIME = 30  # An entry, which is one row's score in one parameter, takes this long.
_REFIT_BATCH_TIME = 2e7  # A batch of refits takes this, whatever its size.
_REPORT_BATCH_TIME = 2e6  # To turn a batch of guesses into the user's parameters may take a call of the other package.


def _unchanged(rows: Array) -> Array:
    """Return the rows as they are, where no change of parameters is needed."""
    return rows


@dataclass(frozen=True)
class Scores:
    """The rows' scores, as functions of theta. They may be those of any positive multiple of the log-likelihood."""

    at: Array
    """The value of theta at the original estimate."""
    rows: Callable[[Array], Array]
    """The function that takes one theta, and returns the scores as rows x k."""
    totals: Callable[[Array, Array], Array]
    """The function that takes resamples x k of thetas and resamples x rows of weights. It returns each resample's
    weighted sum of scores, which is NaN where they are undefined."""
    report: Transform = _unchanged
    """The function that takes rows of theta to rows of the user's parameters."""
    margins: Transform = no_margins
    """The function from rows of the user's parameters to variances and eigenvalues. A negative one is improper."""


class Roots(NamedTuple):
    """The roots that the search found for a batch. Each array has a row for each resample."""

    params: Array
    """The user's parameters at the root. They are NaN for a resample that was given up."""
    evaluations: Indices
    """The number of times that the scores were evaluated."""


class _StartingHessians(NamedTuple):
    """The curvatures with which a batch's searches start. Each array has a row for each resample."""

    hessians: Array
    """A positive definite k x k Hessian for each resample."""
    is_regular: Mask
    """Whether each resample is clear of being singular, and so is worth searching."""


@dataclass(frozen=True)
class ScoreProblem:
    """The problem of refitting to batches of counts by finding the roots of the scores. Make one by `of`."""

    scores: Scores
    """The rows' scores, as functions of theta."""
    fallback: FitterProblem
    """The problem of refitting by the fit's own package."""
    sample: Sample
    """The sample, which tells the unit of each row."""
    basis: Array
    """The k x k matrix for which theta is `scores.at + basis @ point`."""
    to_gradient: Array
    """The k x k matrix for which the objective's gradient is `score @ to_gradient`."""

    @classmethod
    @quietly()
    def of(cls, scores: Scores, fallback: FitterProblem, sample: Sample) -> "ScoreProblem":
        """Make the problem and choose its points' axes. It raises ValueError unless the estimate is a regular maximum.

        With W' I W = 1 for the observed information I, and s the typical bootstrap SD along the columns of W, the basis
        is s W. The objective is then minus the log-likelihood over s^2, whose gradient is -score W / s.
        """
        row_scores = scores.rows(scores.at)
        whitening = _whitening(_observed_information(scores, row_scores))

        # After the change of parameters by `whitening`, the sum of the units' squared scores along an axis is the
        # sandwich estimate of the variance along it, which is about the bootstrap's.
        whitened_scores = row_scores @ whitening
        variances = [np.sum(sample.unit_sums(column) ** 2) for column in whitened_scores.T]
        typical_sd = np.sqrt(np.mean(variances))
        if np.isnan(typical_sd) or typical_sd == 0:
            raise ValueError("its scores are all 0")
        return cls(scores, fallback, sample, basis=whitening * typical_sd, to_gradient=-whitening / typical_sd)

    @property
    def estimate(self) -> Array:
        return self.fallback.estimate

    @property
    def cost(self) -> Cost:
        """The cost of one refit, which is declared as that of a few evaluations of the scores."""
        evaluation_time = _EVALUATION_TIME + _ENTRY_TIME * len(self.sample.data) * self._k
        return Cost(_EVALUATIONS_PER_REFIT * evaluation_time, compiled=False, overhead=_REFIT_BATCH_TIME)

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Find each resample's root, or else have the fit's own package refit it. An improper root gets a warning."""
        params, evaluations = self.roots(batch)
        status = all_ok(len(batch))
        is_improper = (self.margins(params) < 0).any(axis=1)
        status[is_improper] = Warned(_IMPROPER)

        given_up = np.flatnonzero(np.isnan(params).all(axis=1))
        if len(given_up) > 0:
            refits = self.fallback.refit(batch[given_up], starts[given_up])
            params[given_up] = refits.params
            status[given_up] = refits.status
        return Fits(params, status, evaluations, second_mode=np.zeros(len(batch), dtype=bool))

    @quietly()
    def roots(self, batch: Array) -> Roots:
        """Search for each resample's root by BFGS, from the guess that its derivatives at the origin give."""
        fingerprint = self._derivatives.fingerprinter()
        guesses = fingerprint(batch).guess
        starts = np.nan_to_num(guesses)  # With no guess, or with one that is far off, a search starts at the origin.
        is_far_off = np.abs(starts).max(axis=1) > FAR
        starts[is_far_off] = 0
        hessians, is_regular = self._starting_hessians(batch)
        weights = self.sample.row_weights(batch)

        def gradients_at(resamples: Indices, points: Array) -> Array:
            return self.scores.totals(self._thetas(points), weights[resamples]) @ self.to_gradient

        # The gradient is known at the origin, so the move from there to the start counts as a first step.
        first_derivatives = self._derivatives.table[:, : self._k]
        gradients_at_origin = batch @ first_derivatives
        searches = Searches(points=starts, steps=starts.copy(), gradients=gradients_at_origin, hessians=hessians)
        roots = find_roots(gradients_at, searches, np.flatnonzero(is_regular))
        return Roots(self._params(roots.points), roots.evaluations)

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer fingerprints from the units' derivatives up to `order`, but to the second order at least."""
        if not self._has_second_derivatives:
            return Unavailable("its scores' derivatives are too many to keep, or undefined")
        used_order = _HIGHEST_ORDER if order is None else max(order, _LOWEST_ORDER)
        n_used = differences.table_width(self._k, used_order)
        table = self._derivatives.table[:, :n_used]
        derivatives = replace(self._derivatives, table=table, report=self._params)
        fingerprinter = derivatives.fingerprinter()
        cost = replace(fingerprinter.cost, compiled=False, overhead=_REPORT_BATCH_TIME)
        return replace(fingerprinter, cost=cost)

    def surface(self) -> Unavailable:
        """Say why the objective's values cannot be had: only its gradients are known here."""
        return self.fallback.surface()

    def margins(self, params: Array) -> Array:
        """Return the variances and eigenvalues that must not be negative, with a row for each row of `params`."""
        return self.scores.margins(params)

    @property
    def _k(self) -> int:
        """The number of entries in theta, and of coordinates in a point."""
        return len(self.basis)

    def _thetas(self, points: Array) -> Array:
        """Take rows of points to rows of theta."""
        return self.scores.at + points @ self.basis.T

    def _params(self, points: Array) -> Array:
        """Take rows of points to rows of the user's parameters. A point that is not finite gives NaN."""
        params = np.full((len(points), len(self.estimate)), np.nan)
        is_finite = np.isfinite(points).all(axis=1)
        if is_finite.any():
            params[is_finite] = self.scores.report(self._thetas(points[is_finite]))
        return params

    def _unit_gradients(self, point: Array) -> Array:
        """Return the gradient of each unit's objective at one point, as k x units."""
        theta = self.scores.at + self.basis @ point
        row_gradients = self.scores.rows(theta) @ self.to_gradient
        return np.array([self.sample.unit_sums(column) for column in row_gradients.T])

    @cached_property
    def _derivatives(self) -> UnitDerivatives:
        """Each unit's derivatives at the origin, to the highest order that pays and can be had.

        The guesses that they give are points, and not the user's parameters.
        """
        k = self._k
        gradients = self._unit_gradients(np.zeros(k))
        table = self._with_higher_derivatives(gradients)
        return UnitDerivatives(table.T, curvature=np.eye(k), gradient_offset=np.zeros(k), report=_unchanged)

    def _with_higher_derivatives(self, gradients: Array) -> Array:
        """Return the units' derivatives at the origin as derivatives x units, by central differences of the gradients.

        `gradients` is k x units, and becomes the first rows. A derivative's *index* lists the axes along which it is
        taken, and the rows are in the order of `derivative_indices`. If the scores are undefined this near to the
        estimate, it returns the gradients alone.
        """
        k, n_units = gradients.shape
        order = affordable_order(n_units, k, best_order(k))
        row_of_index = {index: row for row, index in enumerate(differences.derivative_indices(k, order))}
        higher_derivatives = np.empty((len(row_of_index) - k, n_units))
        table = np.vstack([gradients, higher_derivatives])

        # Entry j of the gradient's derivative along the axes `index` is the objective's along (j, *index). The table
        # holds only the indices that never decrease, so j goes no higher than the lowest of those axes.
        indices = differences.derivative_indices(k, order - 1)
        try:
            with quietly():
                derivatives = differences.central(
                    self._unit_gradients, np.zeros(k), order - 1, differences.CURVATURE_STEP
                )
                for index, derivative in zip(indices, derivatives, strict=True):
                    n_entries = min(index) + 1
                    rows = [row_of_index[(j, *index)] for j in range(n_entries)]
                    table[rows] = derivative[:n_entries]
        except ValueError:
            return gradients
        return table if np.isfinite(table).all() else gradients

    @property
    def _has_second_derivatives(self) -> bool:
        """Whether the table holds more than the gradients."""
        _, n_derivatives = self._derivatives.table.shape
        return bool(n_derivatives > self._k)

    def _starting_hessians(self, batch: Array) -> _StartingHessians:
        """Return a positive definite Hessian for each resample, and whether the resample is clear of being singular.

        It is made from the resample's own Hessian at the origin if that is known, and is otherwise the identity.
        """
        k = self._k
        hessians = np.tile(np.eye(k), (len(batch), 1, 1))
        if not self._has_second_derivatives:
            return _StartingHessians(hessians, is_regular=self._are_informative(batch))

        rows, columns = np.triu_indices(k)
        upper_triangle = slice(k, k + len(rows))
        second_derivatives = batch @ self._derivatives.table[:, upper_triangle]
        hessians[:, rows, columns] = second_derivatives
        hessians[:, columns, rows] = second_derivatives

        # Away from its optimum a resample may curve downwards, so only the sizes of the eigenvalues count.
        eigenvalues, eigenvectors = np.linalg.eigh(hessians)
        curvatures = np.abs(eigenvalues)
        raised_curvatures = np.maximum(curvatures, _LEAST_STARTING_CURVATURE)
        positive_hessians = (eigenvectors * raised_curvatures[:, None]) @ eigenvectors.transpose(0, 2, 1)

        # Where it hardly curves, its rows' scores decide whether it is singular.
        is_regular = curvatures.min(axis=1) > LEAST_INFORMATION
        is_doubtful = ~is_regular
        is_regular[is_doubtful] = self._are_informative(batch[is_doubtful])
        return _StartingHessians(positive_hessians, is_regular)

    @cached_property
    def _whitened_scores(self) -> Array | None:
        """An orthonormal basis for the rows' scores at the estimate, or None if their columns are dependent."""
        return whiten(self.scores.rows(self.scores.at))

    def _are_informative(self, batch: Array) -> Mask:
        """Tell which resamples keep enough of the variation of the rows' scores in every direction."""
        if len(batch) == 0 or self._whitened_scores is None:
            return np.zeros(len(batch), dtype=bool)
        return are_informative(self._whitened_scores, self.sample.row_weights(batch))


def _observed_information(scores: Scores, row_scores: Array) -> Array:
    """Return minus the Hessian of the data's log-likelihood in theta, by central differences of the total score.

    `row_scores` holds the scores at the estimate. The result is not made symmetric.
    """
    theta = scores.at
    # One over the length of a column of scores is about that parameter's standard error, if the others are known.
    steps_by_error = tol.COARSE_STEP / np.linalg.norm(row_scores, axis=0)
    steps_by_size = tol.GRADIENT_STEP * np.maximum(np.abs(theta), 1)
    steps = np.fmin(steps_by_error, steps_by_size)  # Where the first is NaN, this takes the second.

    moves = np.diag(steps)
    weights = np.ones((len(theta), len(row_scores)))
    behind = scores.totals(theta - moves, weights)
    ahead = scores.totals(theta + moves, weights)
    return np.asarray((behind - ahead) / (2 * steps[:, None]))


def _whitening(information: Array) -> Array:
    """Return a matrix W for which W' information W is the identity.

    It raises ValueError unless the information is finite, positive definite and nearly symmetric.
    """
    if not np.isfinite(information).all():
        raise ValueError("its scores are undefined beside the estimate")
    try:
        factor = np.linalg.cholesky((information + information.T) / 2)
        whitening = np.linalg.inv(factor).T
    except np.linalg.LinAlgError:
        raise ValueError("its likelihood is flat beside the estimate") from None
    asymmetry = whitening.T @ (information - information.T) @ whitening
    if np.abs(asymmetry).max() > _MOST_ASYMMETRY:
        raise ValueError("its scores are not those of a likelihood")
    return np.asarray(whitening)
