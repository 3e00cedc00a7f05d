"""The scores of a structural equation model for normal rows, in McArdle and McDonald's form.

A row's *score* is the gradient of its log-likelihood with respect to *theta*, the free parameters. The vector x of all
the variables, observed and latent, satisfies

    x = m + A x + e,    cov(e) = S.

A *path* is one entry of the coefficients A, the covariances S or the intercepts m. It is either fixed or an entry of
theta. A model with no intercepts has a *free mean* for each observed variable instead, which counts as a path too.

Let E = (I - A)^-1, and let G be its rows for the variables y that were observed in one row of the data. Then y has the
covariance Sigma = G S G', and its mean mu is G m plus any free means. With

    u = Sigma^-1 (y - mu),    v = G'u,    C = G' Sigma^-1 G,

that row's scores are (vv' - C) S E' + v (Em)' for A, (vv' - C) / 2 for S, v for m, and u for the free means. They
follow by the chain rule from the normal log-density's derivatives, which are u in mu and (uu' - Sigma^-1) / 2 in Sigma.

The code works on *stacks*: arrays that hold a matrix for each resample. In a stack, a vector is a matrix of one column.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array, Indices, Mask, Transform
from .scores import Scores

# These are the kinds of path. R's `path_kinds` has the same numbers, counted from 1.
_COEFFICIENT = 0
_COVARIANCE = 1
_INTERCEPT = 2
_FREE_MEAN = 3
_N_KINDS = 4

_FIXED = -1  # A fixed path has this in place of a position in theta.

_VECTOR_COLUMN = slice(0, 1)  # The intercepts and the free means fill only this column of their matrices.

_MOST_CELLS = 2**20  # A stack with a matrix for each row of the data is split, to hold at most about so many numbers.


class _Pattern(NamedTuple):
    """The rows of a group in which the same variables were observed."""

    rows: Indices
    """The positions of the rows in their group."""
    observed: Indices
    """The numbers of the variables that were observed."""


class _Moments(NamedTuple):
    """Stacks of weighted sums over some rows of one pattern. The sum of those rows' scores depends on nothing else."""

    observed: Indices
    """The numbers of the pattern's variables, y."""
    total_weight: Array
    """The sum of the weights."""
    sums: Array
    """The weighted sum of the observed values, y."""
    products: Array
    """The weighted sum of the outer products, yy'."""


class _Matrices(NamedTuple):
    """The values of a group's paths, as stacks."""

    coefficients: Array
    """The coefficients A, as resamples x variables x variables."""
    covariances: Array
    """The covariances S, as resamples x variables x variables."""
    intercepts: Array
    """The intercepts m, as resamples x variables x 1."""
    free_means: Array
    """The free means, as resamples x variables x 1."""


@dataclass(frozen=True)
class Group:
    """Some rows of the data, and the paths of their model. Different groups may share entries of theta.

    The variables are numbered with the observed ones first. The arrays from `kinds` on have an entry for each path.
    """

    rows: Indices
    """The positions of the group's rows among all the rows."""
    y: Array
    """The group's data, as rows x observed variables. It is NaN where a value is missing."""
    kinds: Indices
    """The kind of each path: a coefficient, a covariance, an intercept or a free mean."""
    targets: Indices
    """The variable to which each path leads, which is its row in its matrix."""
    sources: Indices
    """The variable from which each path leads, which is its column. An intercept or a free mean is in column 0."""
    places: Indices
    """The position of each path in theta, or `_FIXED` for a fixed path."""
    values: Array
    """The value of each fixed path. The entries of the free paths are not used."""

    def row_scores(self, theta: Array) -> Array:
        """Return the scores of the group's rows at one theta, as rows x parameters."""
        scores = np.empty((len(self.rows), len(theta)))
        for pattern in self._patterns:
            n_cells = len(pattern.rows) * self._n_variables**2
            n_chunks = 1 + n_cells // _MOST_CELLS
            for rows in np.array_split(pattern.rows, n_chunks):
                # Each row is treated as a resample that holds that row alone.
                y = self.y[rows][:, pattern.observed, None]
                products = y @ _transposed(y)
                moments = _Moments(pattern.observed, total_weight=np.ones((1, 1, 1)), sums=y, products=products)
                scores[rows] = self._scores(theta[None], [moments])
        return scores

    def total_scores(self, thetas: Array, weights: Array) -> Array:
        """Return each resample's weighted sum of the group's scores at its own theta, as resamples x parameters.

        `weights` is resamples x all the rows, including those of other groups.
        """
        return self._scores(thetas, self._weighted_moments(weights))

    def least_eigenvalues(self, thetas: Array) -> Array:
        """Return the least eigenvalue of S at each theta. It is NaN where S is not finite.

        Only those variables count whose variance is not fixed at 0.
        """
        may_be_nonzero = self._is_free | (self.values != 0)
        varying = self.targets[self._is_variance & may_be_nonzero]
        all_covariances = self._matrices(thetas).covariances
        covariances = all_covariances[:, varying][:, :, varying]
        is_finite = np.isfinite(covariances).all(axis=(1, 2))
        least = np.full(len(thetas), np.nan)
        least[is_finite] = np.linalg.eigvalsh(covariances[is_finite]).min(axis=1)
        return least

    @cached_property
    def _n_variables(self) -> int:
        """The number of variables, observed and latent."""
        n_in_paths = int(max(self.targets.max(), self.sources.max())) + 1
        _, n_observed = self.y.shape
        return max(n_in_paths, n_observed)

    @cached_property
    def _is_free(self) -> Mask:
        """Whether each path is an entry of theta."""
        return self.places > _FIXED

    @cached_property
    def _is_variance(self) -> Mask:
        """Whether each path is on the diagonal of S."""
        return np.asarray((self.kinds == _COVARIANCE) & (self.targets == self.sources))

    @cached_property
    def _patterns(self) -> list[_Pattern]:
        """The group's rows, divided by which of their values are missing."""
        distinct_masks, pattern_of_row = np.unique(~np.isnan(self.y), axis=0, return_inverse=True)
        patterns = []
        for number, is_observed in enumerate(distinct_masks):
            rows = np.flatnonzero(pattern_of_row.ravel() == number)
            patterns.append(_Pattern(rows, observed=np.flatnonzero(is_observed)))
        return patterns

    def _weighted_moments(self, weights: Array) -> Iterator[_Moments]:
        """Yield the moments of each pattern in turn. `weights` is resamples x all the rows."""
        for pattern in self._patterns:
            y = self.y[pattern.rows][:, pattern.observed]
            row_weights = weights[:, self.rows[pattern.rows]]
            products_by_variable = [row_weights @ (y * column[:, None]) for column in y.T]
            yield _Moments(
                pattern.observed,
                total_weight=row_weights.sum(axis=1)[:, None, None],
                sums=(row_weights @ y)[:, :, None],
                products=np.stack(products_by_variable, axis=1),
            )

    def _matrices(self, thetas: Array) -> _Matrices:
        """Put the paths' values at each theta into their matrices."""
        values = np.empty((len(self.places), len(thetas)))  # It is paths x resamples.
        is_free = self._is_free
        values[is_free] = thetas[:, self.places[is_free]].T
        values[~is_free] = self.values[~is_free, None]

        matrices = np.zeros((_N_KINDS, len(thetas), self._n_variables, self._n_variables))
        matrices[self.kinds, :, self.targets, self.sources] = values
        # S is symmetric, and one path gives the entries on both sides of its diagonal.
        is_covariance = self.kinds == _COVARIANCE
        matrices[_COVARIANCE, :, self.sources[is_covariance], self.targets[is_covariance]] = values[is_covariance]
        return _Matrices(
            coefficients=matrices[_COEFFICIENT],
            covariances=matrices[_COVARIANCE],
            intercepts=matrices[_INTERCEPT, :, :, _VECTOR_COLUMN],
            free_means=matrices[_FREE_MEAN, :, :, _VECTOR_COLUMN],
        )

    def _scores(self, thetas: Array, patterns_moments: Iterable[_Moments]) -> Array:
        """Add up the scores of the rows that have these moments, by the formulas at the top of this file.

        It returns resamples x parameters. One theta alone serves for all the resamples.
        """
        matrices = self._matrices(thetas)
        identity = np.eye(self._n_variables)
        # These are E, ES and Em.
        e = _inverses(identity - matrices.coefficients)
        e_s = e @ matrices.covariances
        e_m = e @ matrices.intercepts
        means = e_m + matrices.free_means

        # These are weighted sums over the rows. In that of u, a variable that a row lacks counts as 0.
        # Each starts as a stack of one, which the first pattern's terms broadcast to all the resamples.
        total_u = np.zeros((1, self._n_variables, 1))
        total_v = np.zeros((1, self._n_variables, 1))
        total_vv_less_c = np.zeros((1, self._n_variables, self._n_variables))
        for moments in patterns_moments:
            observed = moments.observed
            g = e[:, observed]
            mu = means[:, observed]
            sigma = e_s[:, observed] @ _transposed(g)
            precision = _inverses(sigma, must_be_positive=True)

            # These are the sums of y - mu, of (y - mu)(y - mu)', and of the latter less Sigma.
            residuals = moments.sums - moments.total_weight * mu
            scatter = moments.products - moments.sums @ _transposed(mu) - mu @ _transposed(residuals)
            excess_scatter = scatter - moments.total_weight * sigma

            residuals_to_v = _transposed(g) @ precision
            total_u = total_u + identity[:, observed] @ precision @ residuals
            total_v = total_v + residuals_to_v @ residuals
            total_vv_less_c = total_vv_less_c + residuals_to_v @ excess_scatter @ _transposed(residuals_to_v)

        for_coefficients = total_vv_less_c @ _transposed(e_s) + total_v @ _transposed(e_m)
        by_kind = np.zeros((_N_KINDS, *for_coefficients.shape))
        by_kind[_COEFFICIENT] = for_coefficients
        by_kind[_COVARIANCE] = total_vv_less_c
        by_kind[_INTERCEPT, :, :, _VECTOR_COLUMN] = total_v
        by_kind[_FREE_MEAN, :, :, _VECTOR_COLUMN] = total_u
        path_totals = by_kind[self.kinds, :, self.targets, self.sources].T  # It is resamples x paths.
        _, n_params = thetas.shape
        return np.asarray(path_totals @ self._shares_of_paths(n_params))

    def _shares_of_paths(self, n_params: int) -> Array:
        """Return the matrix of paths x parameters that adds each free path's score to that of its entry of theta.

        It also supplies the half in the formula for S. Only a variance needs that, since a covariance is two entries.
        """
        shares = np.where(self._is_variance, 0.5, 1.0)
        belongs = self.places[:, None] == np.arange(n_params)
        return np.where(belongs, shares[:, None], 0.0)


def _inverses(stack: Array, must_be_positive: bool = False) -> Array:
    """Invert each matrix of a stack. One gives NaN if it is singular, or is not positive definite when it must be."""
    try:
        if must_be_positive:
            np.linalg.cholesky(stack)  # This is only for the error that it raises.
        return np.asarray(np.linalg.inv(stack), np.float64)
    except np.linalg.LinAlgError:
        if len(stack) <= 1:
            return np.full_like(stack, np.nan)
        # NumPy does not tell which matrix is at fault, so the stack is halved until that one is alone.
        halves = np.array_split(stack, 2)
        return np.concatenate([_inverses(half, must_be_positive) for half in halves])


def _transposed(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return stack.transpose(0, 2, 1)


def path_scores(groups: list[Group], at: Array, report: Transform, places_in_params: Indices) -> Scores:
    """Put together the scores of a model's groups.

    `at` is theta at the original estimate, and `report` takes rows of theta to rows of the user's parameters.
    `places_in_params` has the position of each entry of theta among those. A free mean is not among them, and may be
    given any position, since only the covariances are read back.
    """
    stacked_rows = np.concatenate([group.rows for group in groups])
    data_order = np.argsort(stacked_rows)

    def row_scores(theta: Array) -> Array:
        stacked_scores = np.vstack([group.row_scores(theta) for group in groups])
        return stacked_scores[data_order]

    def total_scores(thetas: Array, weights: Array) -> Array:
        by_group = [group.total_scores(thetas, weights) for group in groups]
        return np.asarray(np.sum(by_group, axis=0))

    def margins(params: Array) -> Array:
        """Return each group's least eigenvalue of S, as resamples x groups. A fit with a negative one is improper."""
        thetas = params[:, places_in_params]
        return np.column_stack([group.least_eigenvalues(thetas) for group in groups])

    return Scores(at, rows=row_scores, totals=total_scores, report=report, margins=margins)
