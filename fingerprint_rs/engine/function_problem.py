"""A problem with no objective that we could see: a statistic, or another package's estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import quietly
from .protocol import FAILED, OK, Cost, Fits


@dataclass(frozen=True)
class FunctionProblem:
    """Its parameters are whatever `function` makes of one row of a batch."""

    function: Callable[[Array], Any]
    estimate: Array

    cost: Cost = Cost(1e7, compiled=False)  # noqa: RUF009

    @quietly()
    def refit(self, batch: Array, starts: Array) -> Fits:
        params, status = np.full(starts.shape, np.nan), np.full(len(batch), OK, dtype=object)
        for row, resample in enumerate(batch):
            try:
                params[row] = self.function(resample)
            except Exception as error:  # The function is the user's, so anything may come out of it.
                status[row] = f"{FAILED}{type(error).__name__}: {error}"
        return Fits(params, status, np.ones(len(batch), dtype=np.int64), np.zeros(len(batch), dtype=bool))

    def fingerprinter(self, order: int | None) -> str:
        return "there is no objective to take derivatives of"

    def surface(self) -> str:
        return "there is no objective to optimise"

    def margins(self, params: Array) -> Array:
        return params[:, :0]
