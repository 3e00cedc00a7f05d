"""The scores of a structural equation model for normal rows, in McArdle and McDonald's form.

Every variable, seen or latent, is x = m + A x + e with cov(e) = S. Let E = (I - A)^-1 and G be its rows for what was
seen. For a row, let u = Sigma^-1 (y - mu) and v = G'u, and let C = G'Sigma^-1 G. Then the scores are
(vv' - C) S E' + v (Em)' for A, (vv' - C) / 2 for S, v for m, and u for a mean that the model leaves free.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Array, Indices, Transform
from .scores import Scores

PATH, COVARIANCE, INTERCEPT, FREE_MEAN = range(4)
_CELLS = 2**20  # Of one stack of matrices.


@dataclass(frozen=True)
class Group:
    """The arrays `kinds` to `values` have an entry for each of its paths. The variables that are seen come first."""

    rows: Indices
    y: Array
    """NaN where missing."""
    kinds: Indices
    targets: Indices
    sources: Indices
    places: Indices
    """Among the free parameters, or -1."""
    values: Array

    @cached_property
    def size(self) -> int:
        return int(max(self.targets.max(), self.sources.max(), self.y.shape[1] - 1)) + 1

    @cached_property
    def patterns(self) -> list[tuple[Indices, Indices]]:
        """The rows that have the same variables, and those variables."""
        seen, codes = np.unique(~np.isnan(self.y), axis=0, return_inverse=True)
        return [(np.flatnonzero(codes.ravel() == code), np.flatnonzero(each)) for code, each in enumerate(seen)]

    def matrices(self, thetas: Array) -> Array:
        """Kinds x resamples x variables x variables. A vector is a first column."""
        found = np.zeros((4, len(thetas), self.size, self.size))
        values, mirrored = np.where(self.places >= 0, thetas[:, self.places], self.values).T, self.kinds == COVARIANCE
        found[self.kinds, :, self.targets, self.sources] = values
        found[COVARIANCE, :, self.sources[mirrored], self.targets[mirrored]] = values[mirrored]
        return found

    def margins(self, thetas: Array) -> Array:
        """Resamples x 1: the least eigenvalue of S, among the variables whose variance is not fixed at 0."""
        variances = (self.kinds == COVARIANCE) & (self.targets == self.sources)
        varying = self.targets[variances & ((self.places >= 0) | (self.values != 0))]
        covariances = self.matrices(thetas)[COVARIANCE][:, varying][:, :, varying]
        known = np.isfinite(covariances).all(axis=(1, 2))
        least = np.full((len(thetas), 1), np.nan)
        least[known] = np.linalg.eigvalsh(covariances[known])[:, :1]
        return least

    def collected(self, scores: Array, n_params: int) -> Array:
        """Resamples x parameters, from scores in the shape of the `matrices`."""
        shares = np.where((self.kinds == COVARIANCE) & (self.targets == self.sources), 0.5, 1)
        owners = (self.places[:, None] == np.arange(n_params)) * shares[:, None]
        return np.asarray(scores[self.kinds, :, self.targets, self.sources].T @ owners)

    def scores(self, thetas: Array, moments: Iterator[tuple[Indices, Array, Array, Array]]) -> Array:
        """Resamples x parameters. `moments` has each pattern's variables, and each resample's sums of 1, y and yy'."""
        paths, covariances, intercepts, means = self.matrices(thetas)
        e = _inverse(np.eye(self.size) - paths)
        es, em = e @ covariances, e @ intercepts[:, :, :1]
        spread = v = u = np.zeros(())
        for seen, n, sums, squares in moments:
            g, mu = e[:, seen], (em + means[:, :, :1])[:, seen]
            inverse = _inverse(sigma := es[:, seen] @ _t(g), positive=True)
            residuals = sums - n * mu
            excess = squares - sums @ _t(mu) - mu @ _t(residuals) - n * sigma
            to_v = _t(g) @ inverse
            spread, v = spread + to_v @ excess @ _t(to_v), v + to_v @ residuals
            u = u + np.eye(self.size)[:, seen] @ inverse @ residuals
        return self.collected(
            np.array(np.broadcast_arrays(spread @ _t(es) + v @ _t(em), spread, v, u)), thetas.shape[1]
        )

    def totals(self, thetas: Array, weights: Array) -> Array:
        def moments() -> Iterator[tuple[Indices, Array, Array, Array]]:
            for rows, seen in self.patterns:
                y, own = self.y[rows][:, seen], weights[:, self.rows[rows]]
                squares = np.stack([own @ (y * column[:, None]) for column in y.T], axis=1)
                yield seen, own.sum(axis=1)[:, None, None], (own @ y)[:, :, None], squares

        return self.scores(thetas, moments())

    def by_row(self, theta: Array) -> Array:
        found = np.empty((len(self.rows), len(theta)))
        for rows, seen in self.patterns:
            for some in np.array_split(rows, 1 + len(rows) * self.size**2 // _CELLS):
                y = self.y[some][:, seen, None]
                found[some] = self.scores(theta[None], iter([(seen, np.ones(()), y, y @ _t(y))]))
        return found


def _inverse(matrices: Array, positive: bool = False) -> Array:
    """NaN for any that is singular or, if it should be, not positive definite."""
    try:
        if positive:
            np.linalg.cholesky(matrices)
        return np.asarray(np.linalg.inv(matrices), np.float64)
    except np.linalg.LinAlgError:
        halves = np.array_split(matrices, 2) if len(matrices) > 1 else ()
        return np.concatenate([_inverse(each, positive) for each in halves]) if halves else matrices * np.nan


def _t(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def path_scores(groups: list[Group], at: Array, report: Transform, reported: Indices) -> Scores:
    """`reported` has the position of each parameter among the user's. A free mean, which has none, may have any."""
    order = np.argsort(np.concatenate([each.rows for each in groups]))
    return Scores(
        at,
        lambda theta: np.vstack([each.by_row(theta) for each in groups])[order],
        lambda thetas, weights: np.sum([each.totals(thetas, weights) for each in groups], axis=0),
        report,
        lambda params: np.hstack([each.margins(params[:, reported]) for each in groups]),
    )
