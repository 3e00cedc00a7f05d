"""A Wald test of several parameters at once that does not trust the model, and allows for having few units.

Each row of `contrasts` holds weights for the parameters, and the weighted sum is an *effect*. The hypothesis is that
all the effects are 0. The statistic is b'V^-1 b, for the estimated effects b and their covariance V.

V is the jackknife's, which leaves out each group of *units* (rows or clusters) in turn. That is uncertain, so the
chi-squared distribution would reject far too often. The statistic is instead compared with its own bootstrap, which is
run on the groups' *influence values*: how far each effect falls, below its mean, when that group is left out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..api.settings import Settings
from ..core import Array, tolerances as tol
from ..engine.workers import even_blocks
from ..inference.leaving_out import few_groups, influence_values
from ..models.base import Model
from ..models.curves import linear_predictor
from ..schemes.streams import multinomial_counts


class WaldTest(NamedTuple):
    """The result of a test."""

    statistic: float
    pvalue: float


@dataclass(frozen=True)
class Jackknifed:
    """A model's parameters with and without each group of units, from which any contrasts can be tested."""

    estimate: Array
    """The parameters of the fit to all the units."""
    left_out: Array
    """The parameters without each group, as groups x parameters."""

    @classmethod
    def of(cls, model: Model, n_resamples: int, settings: Settings) -> "Jackknifed":
        """Make a jackknife of the model that costs little beside a bootstrap of `n_resamples`."""
        one_stratum = np.zeros(len(model.units), np.intp)
        optima = few_groups(model.case_problem(), one_stratum, n_resamples, settings.workers)
        left_out = model.components.convert(optima.params, "variance")  # This is the scale of `model.params`.
        return cls(model.params.to_numpy(), left_out)

    def test(self, contrasts: Array, n_resamples: int, key: np.uint64) -> WaldTest | None:
        """Test that all the effects are 0. Return None if the jackknife gives them no finite, regular covariance.

        `key` selects the random stream from which the groups are resampled.
        """
        # This is params @ contrasts.T, except that a weight of 0 hides a parameter that is infinite or NaN.
        left_out_effects = linear_predictor(self.left_out, contrasts)
        effects = linear_predictor(self.estimate[None], contrasts)
        n_groups = len(left_out_effects)
        one_stratum = np.zeros(n_groups, np.intp)
        influences = influence_values(left_out_effects, one_stratum)
        every_effect_varies = (influences != 0).any(axis=0).all()
        if not (np.isfinite(influences).all() and every_effect_varies):
            return None

        # With the effects on one scale, whether their covariance counts as singular does not depend on their sizes.
        sizes = np.linalg.norm(influences, axis=0)
        influences = influences / sizes
        effects = effects / sizes
        covariance = (influences.T @ influences) * n_groups / (n_groups - 1)
        (observed,) = _wald_statistics(effects, covariance[None])
        if not np.isfinite(observed):
            return None

        n_as_large = 1  # The data counts as one of its own resamples.
        for resamples in even_blocks(n_resamples, n_groups * len(contrasts)):
            counts = multinomial_counts(key, resamples, n_groups)
            statistics = _resampled_statistics(influences, counts)
            n_as_large += int(np.count_nonzero(statistics >= observed))
        return WaldTest(float(observed), n_as_large / (n_resamples + 1))


def _resampled_statistics(influences: Array, counts: Array) -> Array:
    """Give each resample's statistic, from groups x effects of influence values and resamples x groups of counts.

    With n groups, let group g have the vector u_g of influence values and be drawn c_g times. The resample's effects
    are the totals t = sum c_g u_g, and their covariance is (sum c_g u_g u_g' - t t' / n) * n / (n - 1).
    """
    n_groups = len(influences)
    totals = counts @ influences
    products = (counts[:, None] * influences.T) @ influences
    centred_products = products - totals[:, :, None] * totals[:, None] / n_groups
    return _wald_statistics(totals, centred_products * n_groups / (n_groups - 1))


def by_the_model(model: Model, contrasts: Array) -> WaldTest | None:
    """Test that all the effects are 0, by the model's own covariance and the F distribution.

    Return None if the model gives the effects no finite, regular covariance.
    """
    from scipy.special import fdtrc

    is_weighted = (contrasts != 0).any(axis=0)  # These are the parameters that some contrast gives a weight.
    weights = contrasts[:, is_weighted]
    params = model.params.to_numpy()[is_weighted]
    params_covariance = model.assumed_covariance()[np.ix_(is_weighted, is_weighted)]
    covariance = weights @ params_covariance @ weights.T
    variances = np.diag(covariance)
    if not (np.isfinite(covariance).all() and (variances > 0).all()):
        return None

    errors = np.sqrt(variances)
    standardised_effects = weights @ params / errors
    correlations = covariance / np.outer(errors, errors)
    statistic = _wald_statistics(standardised_effects[None], correlations[None]).item()
    if not np.isfinite(statistic):
        return None

    df = len(contrasts)
    residual_df = model.n_obs - len(model.params)
    return WaldTest(statistic, float(fdtrc(df, residual_df, statistic / df)))


def _wald_statistics(effects: Array, covariances: Array) -> Array:
    """Give b'V^-1 b for each row b of `effects` and its matrix V in `covariances`. It is infinite if V is singular.

    It is the sum, over V's eigenvectors, of the squared part of b along each, divided by its eigenvalue.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    least = eigenvalues.min(axis=1)
    greatest = eigenvalues.max(axis=1)
    is_regular = least > tol.CANCELLED * greatest
    along_eigenvectors = np.einsum("ni,nij->nj", effects, eigenvectors)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # A singular V may have an eigenvalue of 0.
        statistics = np.sum(along_eigenvectors**2 / eigenvalues, axis=1)
    return np.where(is_regular, statistics, np.inf)
