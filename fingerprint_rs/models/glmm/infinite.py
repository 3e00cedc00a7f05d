"""What becomes of a resample that the screen has flagged: the way by which its optimum goes to infinity."""

from dataclasses import dataclass, replace

import numpy as np

from ...core import Array, Mask, dense, tolerances as tol
from ...engine.outcomes import Status
from ...optimise import row_sums
from ..mixed.deviance import Deviance
from ..mixed.infinities import Escape
from ..mixed.states import COVARIANCE, FAMILY
from .cones import Separation, find_separation
from .further import Further
from .pure_clusters import fit_pure_clusters
from .separation import PURE, SEPARATED, Screen, sums_of
from .stand_ins import STAND_IN, has_intercepts, infinite_psi
from .thresholds import Categories


@dataclass(frozen=True)
class FlaggedBatch:
    """Some resamples of a deviance's data. Either the `weights` or the `responses` are one row for all."""

    deviance: Deviance
    screen: Screen
    faults: Status
    weights: Array
    responses: Array
    further: Further | None = None
    categories: Categories | None = None

    def escapes(self) -> dict[int, Escape | None]:
        """For each resample that was flagged. It is None where the optimum is finite after all."""
        flagged = np.flatnonzero((self.faults == SEPARATED) | (self.faults == PURE)).tolist()
        return {row: self._escape(row) for row in flagged}

    def _escape(self, row: int) -> Escape | None:
        data = self.deviance.data
        weights = self.weights[row % len(self.weights)]
        y = self.responses[row % len(self.responses)]
        used = data.weights * weights[data.clusters] > 0
        if self.categories is not None:
            return self._of_categories(row, y, used)
        sides = self.screen.ends.sides(y)
        found = find_separation(data.x[used], sides[used])
        if not (found and found.rows.all()) and self._has_infinite_variance(weights, y, used):
            return self._of_pure_clusters(weights, sides, used)
        if found is None:
            return None
        left = used.copy()
        left[used] = ~found.rows
        # A success that is certain still tells that it was no extra zero.
        return self._along(found, self.screen.sums.scales[0], self._undetermined(left, left | (used & (sides > 0))))

    def _along(self, found: Separation, step: float, undetermined: Mask) -> Escape:
        """`step` is a natural change in the predictor."""
        n_further = self.deviance.layout.coefficients.size - len(found.direction)
        shift = np.pad(STAND_IN * step * found.direction, (0, n_further))
        return Escape(shift, np.pad(found.flat, ((0, n_further), (0, 0))), undetermined)

    def _of_categories(self, row: int, y: Array, used: Mask) -> Escape | None:
        assert self.categories is not None
        x = self.deviance.data.x[used]
        facts, sides, owners = self.categories.facts(row, x, y[used])
        found = find_separation(facts, sides)
        if found is None:
            return None
        left = np.zeros_like(used)
        left[np.flatnonzero(used)[owners[~found.rows]]] = True
        found = replace(found, direction=self.categories.with_lacking(row, found.direction, self.deviance.data.x))
        return self._along(found, 1.0, self._undetermined(left, left))

    def _undetermined(self, left: Mask, telling: Mask) -> Mask:
        """The user's variances that the rows which are `left` do not give; and the family's parameters that the rows
        which are `telling` do not.
        """
        data, layout = self.deviance.data, self.deviance.layout
        found = self.deviance.identification.lost_in(replace(data, weights=dense(left)))
        if self.further is not None and len(roles := self.further.roles):
            p = data.x.shape[1]
            sums = sums_of(data, data.others[:, : len(roles)], roles)._replace(prior=dense(telling))
            absent = row_sums.absent(sums, np.ones((1, data.n_clusters)), dense(layout.coefficients.basis[p:, p:]))
            found[layout.in_params[FAMILY]] = np.isnan(absent[0])
        return found

    def _has_infinite_variance(self, weights: Array, y: Array, used: Mask) -> bool:
        """A cluster of one trial cannot have both outcomes, so it is no sign of that."""
        data = self.deviance.data
        if not (self.screen.are_pure(weights[None], y[None])[0] and has_intercepts(data)):
            return False
        return bool(np.bincount(data.clusters[used], np.maximum(data.weights[used], 1)).max() > 1 + tol.TIE)

    def _of_pure_clusters(self, weights: Array, sides: Array, used: Mask) -> Escape:
        data, layout = self.deviance.data, self.deviance.layout
        p = data.x.shape[1]
        gamma, loglik = fit_pure_clusters(sides[used, None] * data.x[used], data.clusters[used], weights)
        undetermined = np.arange(layout.n_params) > layout.places(COVARIANCE)[0]  # All after the intercepts' variance.
        shift = np.pad(STAND_IN * gamma, (0, layout.coefficients.size - p))
        return Escape(shift, np.eye(layout.coefficients.size, p), undetermined, infinite_psi(data, layout), -2 * loglik)
