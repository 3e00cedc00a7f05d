"""How far a regression's linear predictors are from their lower bounds, such as the -1 of a GEV's shape.

The *user's* coefficients are for the design's own columns, and the *kernels'* are for standardised ones. A
coefficient's *role* is the number of the predictor that it feeds.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, Mask, tolerances as tol
from .standardised import Standardised

_MOST_CELLS = 10**6  # Parameters are taken in blocks that need about so many products, to bound the memory used.
_DECIMALS = 9  # Rows of a standardised design count as the same if they agree to this many decimals.


@dataclass(frozen=True)
class BoundedPredictor:
    """A predictor that the family keeps above a bound in every row."""

    is_coefficient: Mask
    """A mask of the user's parameters that are the predictor's coefficients."""
    design: Array
    """The predictor's design, as its coefficients x the distinct rows."""
    bound: float

    def margins(self, params: Array) -> Array:
        """Tell for each row of parameters how far the predictor is above its bound, where in the data it is least.

        A coefficient is NaN if a resample does not determine it. The rows of the design that need it are left out. If
        that leaves none, nothing limits the margin, and it is infinite.
        """
        coefficients = params[:, self.is_coefficient]
        n_blocks = 1 + len(params) * self.design.size // _MOST_CELLS
        blocks = np.array_split(np.nan_to_num(coefficients), n_blocks)
        undetermined_by_block = np.array_split(np.isnan(coefficients), n_blocks)
        least = []
        for block, is_undetermined in zip(blocks, undetermined_by_block, strict=True):
            values = block @ self.design
            if is_undetermined.any():
                least.append(values.min(axis=1, where=~self._rows_needing(is_undetermined), initial=np.inf))
            else:
                least.append(values.min(axis=1))
        return np.concatenate(least) - self.bound

    def _rows_needing(self, is_chosen: Mask) -> Mask:
        """Tell for each row of a mask of the coefficients which rows of the design depend on any that it chooses."""
        sizes = np.abs(self.design)
        is_nonzero = sizes > tol.RANK * sizes.max(axis=1, keepdims=True)  # Standardising leaves a 0 only nearly 0.
        n_needed = is_chosen.astype(np.float64) @ is_nonzero
        return np.asarray(n_needed > 0)


def bounded_predictors(data: Standardised) -> list[BoundedPredictor]:
    """List the predictors that have a bound. One that is held at a value has no coefficients, and is left out."""
    predictors = []
    for name, bound in data.family.lower.items():
        is_coefficient = data.sums.roles == data.family.parameters.index(name)
        if not is_coefficient.any():
            continue
        columns = data.sums.columns[is_coefficient].round(_DECIMALS)  # Coefficients x rows of data.
        if np.ptp(columns, axis=1).any():
            distinct = np.unique(columns, axis=1)
        else:  # All rows of data are alike, so there is no need to sort them.
            distinct = columns.max(axis=1, keepdims=True)
        to_kernel = data.inverse[is_coefficient][:, is_coefficient]
        predictors.append(BoundedPredictor(is_coefficient, to_kernel.T @ distinct, bound))
    return predictors
