"""A Wald test of several parameters at once that does not trust the model, and allows for having few units.

The estimates' covariance is the jackknife's. That is uncertain, so the chi-squared distribution would reject far too
often. The statistic is instead compared with its own bootstrap, which is run on the units' influence values.
"""

from dataclasses import dataclass

import numpy as np

from ..api.settings import Settings
from ..core import Array, tolerances as tol
from ..engine.workers import even_blocks
from ..inference.leaving_out import few_groups, influence_values
from ..models.base import Model
from ..models.curves import linear_predictor
from ..schemes.streams import multinomial_counts


@dataclass(frozen=True)
class Jackknifed:
    estimate: Array
    left_out: Array
    """The parameters without each group of units."""

    @classmethod
    def of(cls, model: Model, n_resamples: int, settings: Settings) -> "Jackknifed":
        strata = np.zeros(len(model.units), np.intp)
        optima = few_groups(model.case_problem(), strata, n_resamples, settings.workers)
        return cls(model.params.to_numpy(), model.components.convert(optima.params, "variance"))

    def test(self, contrasts: Array, n_resamples: int, key: np.uint64) -> tuple[float, float]:
        """The statistic and the p-value, for the hypothesis that each row of `contrasts` sums the parameters to 0."""
        left_out = linear_predictor(self.left_out, contrasts)
        estimate = linear_predictor(self.estimate[None], contrasts)
        n = len(left_out)
        influences = influence_values(left_out, np.zeros(n, np.intp))
        if not np.isfinite(influences).all() or not influences.any(axis=0).all():
            return np.nan, np.nan
        sizes = np.linalg.norm(influences, axis=0)
        influences, estimate = influences / sizes, estimate / sizes
        observed = _squares(estimate, (influences.T @ influences)[None] * n / (n - 1))[0]
        if not np.isfinite(observed):
            return np.nan, np.nan
        as_large = 1
        for block in even_blocks(n_resamples, n * len(contrasts)):
            counts = multinomial_counts(key, block, n)
            totals = counts @ influences
            products = (counts[:, None] * influences.T) @ influences - totals[:, :, None] * totals[:, None] / n
            as_large += int(np.sum(_squares(totals, products * n / (n - 1)) >= observed))
        return float(observed), as_large / (n_resamples + 1)


def by_the_model(model: Model, contrasts: Array) -> tuple[float, float]:
    """The same with the model's own covariance, and the F distribution. NaN if it has none."""
    from scipy.special import fdtrc

    needed, df = contrasts.any(axis=0), len(contrasts)
    weights = contrasts[:, needed]
    covariance = weights @ model.assumed_covariance()[np.ix_(needed, needed)] @ weights.T
    if not (np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        return np.nan, np.nan
    errors = np.sqrt(np.diag(covariance))
    effects = weights @ model.params.to_numpy()[needed] / errors
    statistic = float(_squares(effects[None], (covariance / np.outer(errors, errors))[None])[0])
    if np.isinf(statistic):
        return np.nan, np.nan
    return statistic, float(fdtrc(df, model.n_obs - len(model.params), statistic / df))


def _squares(effects: Array, covariances: Array) -> Array:
    """Each b'V^-1 b. It is infinite where V is singular."""
    values, vectors = np.linalg.eigh(covariances)
    regular = values[:, 0] > tol.CANCELLED * values[:, -1]
    along = np.einsum("ni,nij->nj", effects, vectors)
    return np.where(regular, np.sum(along**2 / np.where(regular[:, None], values, 1), axis=1), np.inf)
