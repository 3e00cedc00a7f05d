"""What becomes of a resample that the screen has flagged: its *escape*, the way by which its optimum goes to infinity.

Either it is *separated*, so that the fixed effects can send some rows' predictors to the side, up or down, that fits
them perfectly (see `cones`). Or it is *pure*: no cluster has both outcomes, and the variance of the intercepts is best
infinite (see `pure_clusters`). The screen errs towards flagging, so a resample may also turn out to be neither.

The screen is a quick regression without random effects (see `separation`). An escape goes a distance `STAND_IN`, which
is so large that it stands for infinity. A model's coefficients are its p fixed effects, and then those of the family's
*further* parameters, such as a dispersion or thresholds.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core import Array, Mask, dense, tolerances as tol
from ...engine.outcomes import Status
from ...optimise import row_sums
from ..mixed.deviance import Deviance
from ..mixed.infinities import Escape
from ..mixed.states import FAMILY
from .cones import Separation, find_separation
from .further import Further
from .pure_clusters import fit_pure_clusters
from .separation import PURE, SEPARATED, Screen, sums_of
from .shared_rows import row_of
from .stand_ins import STAND_IN, has_intercepts, infinite_psi, place_of_variance
from .thresholds import Categories


@dataclass(frozen=True)
class FlaggedBatch:
    """Some resamples of a deviance's data. Either the `weights` or the `responses` are one row for all.

    In its methods, `used` tells which of the data's rows have weight in the resample.
    """

    deviance: Deviance
    screen: Screen
    faults: Status
    """What the screen said of each resample."""
    weights: Array
    """The weights of the clusters, as resamples x clusters."""
    responses: Array
    """The responses, as resamples x rows."""
    further: Further | None = None
    """The family's parameters beyond the mean, if it may have any."""
    categories: Categories | None = None
    """The categories that each resample has, or None if the response is not ordered."""

    def escapes(self) -> dict[int, Escape | None]:
        """Find the escape of each flagged resample, by its number. It is None where the optimum is finite after all."""
        flagged = np.flatnonzero((self.faults == SEPARATED) | (self.faults == PURE))
        return {resample: self._escape(resample) for resample in flagged.tolist()}

    def _escape(self, resample: int) -> Escape | None:
        """Find one resample's escape. If the fixed effects alone can fit every row, the variance need not run off."""
        data = self.deviance.data
        weights = row_of(self.weights, resample)
        y = row_of(self.responses, resample)
        used = data.weights * weights[data.clusters] > 0
        if self.categories is not None:
            return self._of_categories(self.categories, resample, y, used)

        sides = self.screen.ends.sides(y)  # 1 for a row that is best at +inf, -1 for one best at -inf, and else 0.
        separation = find_separation(data.x[used], sides[used])
        separates_all = separation is not None and separation.rows.all()
        if not separates_all and self._has_infinite_variance(weights, y, used):
            return self._of_pure_clusters(weights, sides, used)
        if separation is None:
            return None

        unseparated = used.copy()
        unseparated[used] = ~separation.rows
        # A success that is certain still informs a zero-inflation, by not being an extra zero.
        inform_family = unseparated | (used & (sides > 0))
        undetermined = self._undetermined(inform_variances=unseparated, inform_family=inform_family)
        return self._along(separation, undetermined, step=self.screen.natural_step)

    def _of_categories(self, categories: Categories, resample: int, y: Array, used: Mask) -> Escape | None:
        """Find the escape of a resample of an ordered response, in which the thresholds may run off too.

        Each row states two facts, of being below one threshold and above another. It still informs the fit unless both
        are certain.
        """
        x = self.deviance.data.x
        facts = categories.facts(resample, x[used], y[used])
        separation = find_separation(facts.design, facts.sides)
        if separation is None:
            return None
        used_rows = np.flatnonzero(used)
        with_uncertain_fact = facts.rows[~separation.rows]  # These are places among the used rows.
        unseparated = np.zeros_like(used)
        unseparated[used_rows[with_uncertain_fact]] = True
        direction = categories.with_lacking(resample, separation.direction, x)
        undetermined = self._undetermined(inform_variances=unseparated, inform_family=unseparated)
        # The latent response has noise of about unit variance, so a natural change in its predictor is 1.
        return self._along(replace(separation, direction=direction), undetermined, step=1.0)

    def _along(self, separation: Separation, undetermined: Mask, step: float) -> Escape:
        """Return the escape along a separating direction. `step` is a natural change in the predictor."""
        n_unmoved = self.deviance.layout.coefficients.size - len(separation.direction)
        shift = np.pad(STAND_IN * step * separation.direction, (0, n_unmoved))
        flat = np.pad(separation.flat, ((0, n_unmoved), (0, 0)))
        return Escape(shift, flat, undetermined)

    def _undetermined(self, inform_variances: Mask, inform_family: Mask) -> Mask:
        """Tell which of the user's parameters are left open, among the variances and the family's own.

        Each argument marks the rows that still tell something of that kind of parameter. Those get a weight of 1.
        """
        data = self.deviance.data
        layout = self.deviance.layout
        informative_data = replace(data, weights=np.where(inform_variances, 1.0, 0.0))
        undetermined = self.deviance.identification.lost_in(informative_data)
        if self.further is None or len(self.further.roles) == 0:
            return undetermined
        p = data.x.shape[1]
        roles = self.further.roles  # The further predictor that each further coefficient belongs to.
        further_columns = data.others[:, : len(roles)]  # This leaves out any column of trials.
        sums = sums_of(data, further_columns, roles)._replace(prior=np.where(inform_family, 1.0, 0.0))
        every_cluster = np.ones((1, data.n_clusters))
        further_to_user = dense(layout.coefficients.basis[p:, p:])
        (nan_if_absent,) = row_sums.absent(sums, every_cluster, further_to_user)
        undetermined[layout.in_params[FAMILY]] = np.isnan(nan_if_absent)
        return undetermined

    def _has_infinite_variance(self, weights: Array, y: Array, used: Mask) -> bool:
        """Tell whether a resample is pure, has random intercepts, and has some cluster of more than one trial.

        A cluster of one trial cannot have both outcomes, so it is no sign of an infinite variance.
        """
        data = self.deviance.data
        (is_pure,) = self.screen.are_pure(weights[None], y[None])
        if not (is_pure and has_intercepts(data)):
            return False
        trials_by_row = np.maximum(data.weights[used], 1)  # A row's weight includes its number of trials.
        trials_by_cluster = np.bincount(data.clusters[used], trials_by_row)
        return bool(trials_by_cluster.max() > 1 + tol.TIE)

    def _of_pure_clusters(self, weights: Array, sides: Array, used: Mask) -> Escape:
        """Return the escape in which the fixed effects grow with the intercepts' standard deviation.

        They are that times gamma, which `fit_pure_clusters` finds. Every parameter that comes after the intercepts'
        variance is then undetermined.
        """
        data = self.deviance.data
        layout = self.deviance.layout
        p = data.x.shape[1]
        signed_x = sides[used, None] * data.x[used]
        limit = fit_pure_clusters(signed_x, data.clusters[used], weights)
        variance_place = place_of_variance(layout)
        return Escape(
            shift=np.pad(STAND_IN * limit.gamma, (0, layout.coefficients.size - p)),
            flat=np.eye(layout.coefficients.size, p),
            undetermined=np.arange(layout.n_params) > variance_place,
            psi=infinite_psi(data, layout),
            deviance=-2 * limit.loglik,
        )
