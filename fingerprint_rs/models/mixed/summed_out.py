"""What the data tells of the smaller factors' effects, once those of a factor with very many levels are summed out.

With Z1 for that factor, Z2 for the others and M for its levels' covariances, the others have the precision
Z2'WZ2 - Z2'WZ1 M Z1'WZ2. That is computed once, so that no draw of theirs has to read the rows.

M is taken at typical parameters. So many levels fix their variance to a few per cent, and since the draws' errors in it
have either sign, they move an interval only by the square of that.
"""

import numpy as np

from ...core import Array
from .effect_system import EffectSystem, RowEvidence
from .fitted import FittedModel
from .states import FIXED

_MANY_LEVELS = 1000
_MOST_OTHERS = 2000  # Effects, whose precision is a dense matrix.
_ENTRIES_FOR_A_ROW = 10  # A draw works through so many of its entries in the time that one row would take.


def factor_to_sum_out(model: FittedModel, n_linked_rows: int) -> int | None:
    """The one with the most levels, if that is safe, and quicker than reading so many rows for each draw."""
    n_levels = [len(each.labels) for each in model.groupings]
    n_effects = [len(each.labels) * len(each.effect_names) for each in model.groupings]
    largest = int(np.argmax(n_levels))
    n_others = sum(n_effects) - n_effects[largest]
    is_quicker = 0 < n_others <= _MOST_OTHERS and n_others**2 <= _ENTRIES_FOR_A_ROW * n_linked_rows
    return largest if is_quicker and n_levels[largest] >= _MANY_LEVELS else None


class SummedEvidence:
    """What all the rows tell of every level of the factors other than the `largest`, near `typical` parameters."""

    def __init__(self, model: FittedModel, largest: int, typical: Array) -> None:
        from scipy.sparse import bsr_array

        every_row = np.arange(model.n_obs)
        self._model = model
        self._largest = RowEvidence(model, every_row, [largest])
        self._others = RowEvidence(model, every_row, [i for i in range(len(model.groupings)) if i != largest])
        weights = self._others.weights[:, None]

        covariances = self._largest.system.covariances(typical)
        n_levels = len(covariances)
        by_level = bsr_array((covariances, np.arange(n_levels), np.arange(n_levels + 1))).tocsr()
        crossed = self._largest.z.T @ self._others.z.multiply(weights)
        self._absorbed = by_level @ crossed
        gram = (self._others.system.gram - crossed.T @ self._absorbed).toarray()
        self.system = EffectSystem(model, self._others.system.levels, gram)

        sizes, directions = np.linalg.eigh(gram)
        self._root = directions * np.sqrt(np.maximum(sizes, 0)) @ directions.T
        self._fitted_pulls = self._pulls_of(self._others.weighted_residuals(model.estimate[None]))
        self._slopes = self._pulls_of((weights * model.design.predictors.fixed[:, model.scaling.fixed.kept]).T)

    def _pulls_of(self, weighted_residuals: Array) -> Array:
        """From draws x rows to draws x effects."""
        return np.asarray(weighted_residuals @ self._others.z - weighted_residuals @ self._largest.z @ self._absorbed)

    def pulls(self, params: Array) -> Array:
        """Draws x effects. They are linear in the fixed effects, unless those are at a limit."""
        changes = (params - self._model.estimate)[:, self._model.layout.in_params[FIXED]]
        pulls = self._fitted_pulls - changes @ self._slopes
        for draw in np.flatnonzero(self._model.problem.have_escaped(params)):
            pulls[[draw]] = self._pulls_of(self._others.weighted_residuals(params[[draw]]))
        return np.asarray(pulls)

    def noise(self, normals: Array) -> Array:
        """Draws x effects, with the `system`'s Z'WZ for their covariance."""
        return normals @ self._root
