"""What the data tells of the smaller factors' effects, once those of a factor with very many levels are summed out.

Z1 is the design of that largest factor's effects, Z2 is that of the others, and W has the rows' weights. M is block
diagonal, with the covariance of each of the largest factor's levels given the data. Summing out leaves, in place of
Z2'WZ2 and of the *pulls* Z2'Wr of the residuals r:

    Z2'WZ2 - Z2'WZ1 M Z1'WZ2,    Z2'Wr - Z2'WZ1 M Z1'Wr.

These are computed once, so that no draw of the other factors' effects has to read the rows. A *draw* is one sample of
those effects given the data, at its own row of parameters. It solves a linear system, whose `gram` is the matrix on the
left above.

M is taken at typical parameters. So many levels fix their variance to a few per cent, and since the draws' errors in it
have either sign, they move an interval only by the square of that.
"""

from typing import Any

import numpy as np

from ...core import Array
from .effect_system import EffectSystem, RowEvidence
from .fitted import FittedModel
from .states import FIXED

_MANY_LEVELS = 1000
"""The fewest levels of a factor that is summed out. With fewer, its variance is too uncertain to be held fixed."""
_MOST_OTHERS = 2000
"""The most effects that the other factors may have, since their `gram` is a dense matrix."""
_ENTRIES_FOR_A_ROW = 10
"""The number of entries of the `gram` that a draw works through in the time that one row of data would take."""


def factor_to_sum_out(model: FittedModel, n_linked_rows: int) -> int | None:
    """Give the number of the factor with the most levels, or None if it should not be summed out.

    It should be if that is safe, and is quicker than reading `n_linked_rows` rows for each draw.
    """
    n_levels = [len(grouping.labels) for grouping in model.groupings]
    n_effects = [len(grouping.labels) * len(grouping.effect_names) for grouping in model.groupings]
    largest = int(np.argmax(n_levels))
    n_others = sum(n_effects) - n_effects[largest]
    is_safe = n_levels[largest] >= _MANY_LEVELS
    others_are_few = 0 < n_others <= _MOST_OTHERS
    is_quicker = n_others**2 <= _ENTRIES_FOR_A_ROW * n_linked_rows
    return largest if is_safe and others_are_few and is_quicker else None


class SummedEvidence:
    """What all the rows tell of every level of the factors other than the `largest`, near `typical` parameters.

    Its `system` draws those levels' effects, from the `pulls` and the `noise`.
    """

    system: EffectSystem
    _model: FittedModel
    _largest: RowEvidence
    """The rows' evidence about the largest factor's effects."""
    _others: RowEvidence
    """The rows' evidence about the other factors' effects."""
    _absorbed: Any
    """The sparse matrix M Z1'WZ2."""
    _gram_root: Array
    """The symmetric square root of the system's `gram`."""
    _pulls_at_fit: Array
    """The pulls at the model's estimate, as one row."""
    _pulls_of_columns: Array
    """The fall in the pulls as each fixed effect rises by 1, as fixed effects x random effects."""

    def __init__(self, model: FittedModel, largest: int, typical: Array) -> None:
        from scipy.sparse import bsr_array

        every_row = np.arange(model.n_obs)
        other_factors = [factor for factor in range(len(model.groupings)) if factor != largest]
        self._model = model
        self._largest = RowEvidence(model, every_row, [largest])
        self._others = RowEvidence(model, every_row, other_factors)
        weights = self._others.weights[:, None]

        covariances = self._largest.system.covariances(typical)
        n_levels = len(covariances)
        # Each row of blocks in M has just one block, which is on the diagonal.
        block_columns = np.arange(n_levels)
        row_bounds = np.arange(n_levels + 1)
        m = bsr_array((covariances, block_columns, row_bounds)).tocsr()
        z1_w_z2 = self._largest.z.T @ self._others.z.multiply(weights)
        self._absorbed = m @ z1_w_z2
        gram = (self._others.system.gram - z1_w_z2.T @ self._absorbed).toarray()
        self.system = EffectSystem(model, self._others.system.levels, gram)

        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        root_eigenvalues = np.sqrt(np.maximum(eigenvalues, 0))
        self._gram_root = (eigenvectors * root_eigenvalues) @ eigenvectors.T

        x = model.design.predictors.fixed[:, model.scaling.fixed.kept]
        self._pulls_at_fit = self._pulls_of(self._others.weighted_residuals(model.estimate[None]))
        self._pulls_of_columns = self._pulls_of((weights * x).T)

    def _pulls_of(self, weighted_residuals: Array) -> Array:
        """Take Wr, as draws x rows, to the pulls that are left after summing out, as draws x effects."""
        on_others = weighted_residuals @ self._others.z
        on_largest = weighted_residuals @ self._largest.z
        return np.asarray(on_others - on_largest @ self._absorbed)

    def pulls(self, params: Array) -> Array:
        """Give the pulls at each row of `params`, as draws x effects.

        They are linear in the fixed effects, so the rows are read only for a draw in which those stand for infinity.
        """
        fixed = self._model.layout.in_params[FIXED]
        changes = (params - self._model.estimate)[:, fixed]
        pulls = self._pulls_at_fit - changes @ self._pulls_of_columns
        for draw in np.flatnonzero(self._model.problem.have_escaped(params)):
            pulls[[draw]] = self._pulls_of(self._others.weighted_residuals(params[[draw]]))
        return np.asarray(pulls)

    def noise(self, normals: Array) -> Array:
        """Turn standard normal numbers, as draws x effects, into noise whose covariance is the `system`'s `gram`."""
        return normals @ self._gram_root
