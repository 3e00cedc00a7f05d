"""What a GEV regression has beyond any other: return levels, and residuals on the Gumbel scale."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, warn
from ...families.gev import GEV, from_gumbel, gumbel_residuals
from ..curves import Curve
from ..design import Design, Predictors
from ..simulation import Decomposition
from .model import RegressionModel

# Below this shape, the maximum-likelihood estimate is not asymptotically normal (Smith 1985).
_IRREGULAR_SHAPE = -0.5


class GEVModel(RegressionModel):
    def __init__(self, label: str, design: Design) -> None:
        super().__init__(GEV(), label, design, "GEV model")
        if (least := self.problem.data.predictors(self.problem.optimum)[2].min()) < _IRREGULAR_SHAPE:
            warn(
                f"The shape is {least:.3f}. Below -0.5 maximum likelihood is irregular, so standard errors and "
                "intervals are unreliable. The shape is kept above -1, where the likelihood becomes unbounded."
            )

    def levels(self, periods: Any, table: pd.DataFrame, new: Predictors) -> Curve:
        periods = np.atleast_1d(np.asarray(periods, dtype=np.float64))
        if periods.ndim != 1 or not len(periods) or not (np.isfinite(periods) & (periods > 1)).all():
            raise ValueError("periods must be one or more finite numbers above 1.")
        points = table.merge(pd.DataFrame({"period": periods}), how="cross", suffixes=("_covariate", ""))
        places = [",".join(f"{name}={value}" for name, value in row.items()) for row in table.to_dict("records")]
        suffixes = [f"|{place}" for place in places] if len(table) > 1 else [""]
        points.index = pd.Index([f"return_level_{period:.12g}{suffix}" for suffix in suffixes for period in periods])
        return Curve(points, partial(self._levels, new, -np.log(-np.log1p(-1 / periods))), self.params)

    def _levels(self, new: Predictors, gumbel: Array, params: Array) -> Array:
        """Rows of parameters to rows of levels, with the periods running fastest."""
        location, log_scale, shape = (each[:, :, None] for each in self.predictors(params, new))
        return from_gumbel(location, log_scale, shape, gumbel).reshape(len(params), -1)

    def decomposition(self) -> Decomposition:
        fitted, zeros = [each[0] for each in self.predictors(self.estimate[None])], np.zeros(self.n_obs)
        residuals = gumbel_residuals(*fitted, y=self.design.response.values)  # type: ignore[misc]
        return Decomposition(zeros, zeros + 1, residuals, [], [], partial(from_gumbel, *fitted))
