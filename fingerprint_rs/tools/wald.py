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
        scaled = contrasts / np.abs(contrasts).max(axis=1, keepdims=True)
        scaled[np.abs(scaled) < tol.ROUNDING] = 0
        left_out, estimate = linear_predictor(self.left_out, scaled), linear_predictor(self.estimate[None], scaled)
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


def _squares(effects: Array, covariances: Array) -> Array:
    """Each b'V^-1 b. It is infinite where V is singular."""
    values, vectors = np.linalg.eigh(covariances)
    regular = values[:, 0] > tol.CANCELLED * values[:, -1]
    along = np.einsum("ni,nij->nj", effects, vectors)
    return np.where(regular, np.sum(along**2 / np.where(regular[:, None], values, 1), axis=1), np.inf)
