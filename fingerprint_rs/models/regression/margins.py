"""How far a regression's linear predictors are from their lower bounds, such as the -1 of a GEV's shape.

The *user's* coefficients are for the design's own columns, and the *kernels'* are for standardised ones. A
coefficient's *role* is the number of the predictor that it feeds.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Array, Mask
from .standardised import Standardised

_MOST_CELLS = 10**6  # Parameters are taken in blocks that need about so many products, to bound the memory used.
_WELL_ABOVE_BOUND = 1.0  # It replaces a coefficient of NaN, so that an undetermined one puts no fit on the bound.
_DECIMALS = 9  # Rows of a standardised design count as the same if they agree to this many.


@dataclass(frozen=True)
class BoundedPredictor:
    """A predictor that the family keeps above a bound in every row."""

    is_coefficient: Mask
    """Which of the user's parameters are its coefficients."""
    design: Array
    """Those coefficients x the distinct rows of its design."""
    bound: float

    def margins(self, params: Array) -> Array:
        """Tell for each row of parameters how far the predictor is above its bound, where in the data it is least."""
        coefficients = np.nan_to_num(params[:, self.is_coefficient], nan=_WELL_ABOVE_BOUND)
        n_blocks = 1 + len(params) * self.design.size // _MOST_CELLS
        blocks = np.array_split(coefficients, n_blocks)
        least = [(block @ self.design).min(axis=1) for block in blocks]
        return np.concatenate(least) - self.bound


def bounded_predictors(data: Standardised) -> list[BoundedPredictor]:
    """List the predictors that have a bound. One that is held at a value has no coefficients, and is left out."""
    predictors = []
    for name, bound in data.family.lower.items():
        is_coefficient = data.sums.roles == data.family.parameters.index(name)
        if not is_coefficient.any():
            continue
        columns = data.sums.columns[is_coefficient].round(_DECIMALS)  # Coefficients x rows of data.
        varies = np.ptp(columns, axis=1).any()
        distinct = np.unique(columns, axis=1) if varies else columns[:, :1]  # If all are alike, the first will do.
        to_kernel = data.inverse[is_coefficient][:, is_coefficient]
        predictors.append(BoundedPredictor(is_coefficient, to_kernel.T @ distinct, bound))
    return predictors
