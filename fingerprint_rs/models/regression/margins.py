"""How far a regression's linear predictors are from their lower bounds, such as the -1 of a GEV's shape."""

from dataclasses import dataclass

import numpy as np

from ...core import Array, Mask
from .standardised import Standardised

_MOST_CELLS = 10**6  # Of rows of parameters x the design, at a time. It bounds the memory that is used.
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
        """Tell for each row of parameters how far the predictor is above its bound, in the row where it is least.

        A coefficient that is NaN counts as 1.
        """
        coefficients = np.nan_to_num(params[:, self.is_coefficient], nan=1.0)
        n_blocks = 1 + len(params) * self.design.size // _MOST_CELLS
        least = [(block @ self.design).min(axis=1) for block in np.array_split(coefficients, n_blocks)]
        return np.concatenate(least) - self.bound


def bounded_predictors(data: Standardised) -> list[BoundedPredictor]:
    """List the predictors that have a bound. One that is held at a value has no coefficients, and is left out."""
    predictors = []
    for name, bound in data.family.lower.items():
        is_coefficient = data.sums.roles == data.family.parameters.index(name)
        if not is_coefficient.any():
            continue
        columns = data.sums.columns[is_coefficient].round(_DECIMALS)
        varies = np.ptp(columns, axis=1).any()
        distinct = np.unique(columns, axis=1) if varies else columns[:, :1]
        to_kernel = data.inverse[is_coefficient][:, is_coefficient]
        predictors.append(BoundedPredictor(is_coefficient, to_kernel.T @ distinct, bound))
    return predictors
