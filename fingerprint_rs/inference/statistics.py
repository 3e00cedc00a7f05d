"""The statistics that a bootstrap reports: the parameters, then whatever the user derives from them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..models.scales import Covariances


class Statistics:
    def __init__(
        self, params: pd.Series, covariances: Covariances, derived: Callable[[pd.DataFrame], Mapping[str, Any]] | None
    ) -> None:
        if derived is not None and not callable(derived):
            raise TypeError("derived must be a function from a data frame of parameters to a dict of columns.")
        self.param_names = list(params.index)
        self.covariances, self.derived = covariances, derived
        self.derived_names = list(self._derive(np.tile(params.to_numpy(), (2, 1))))
        self._check_rows_are_independent(params.to_numpy())
        if taken := set(self.derived_names) & {*self.param_names, *covariances.names(self.param_names, "sd")}:
            raise ValueError(f"derived returns {taken.pop()!r}, which is already the name of a parameter.")

    def _check_rows_are_independent(self, estimate: Array) -> None:
        """A mean or a maximum over the column would mix the replicates."""
        rows = estimate * np.array([[1], [0.999], [0.997]])
        together, alone = self._derive(rows), self._derive(rows[1:2])
        for name, values in together.items():
            if not np.allclose(
                values[1], alone[name], rtol=1e-7, atol=1e-12 * np.abs(np.nan_to_num(estimate)).max(), equal_nan=True
            ):
                raise ValueError(f"derived must work row by row, but its {name!r} depends on the other rows.")

    def names(self, scale: str = "variance") -> list[str]:
        return [*self.covariances.names(self.param_names, scale), *self.derived_names]

    def values(self, params: Array, scale: str = "variance") -> Array:
        """Rows of parameters to rows of statistics. The user's function never sees the row of a failed fit."""
        fitted = ~np.isnan(params).all(axis=1)
        derived = np.full((len(params), len(self.derived_names)), np.nan)
        if self.derived_names and fitted.any():
            columns = self._derive(params[fitted])
            derived[fitted] = np.column_stack([columns[name] for name in self.derived_names])
        return np.hstack([self.covariances.convert(params, scale), derived])

    def _derive(self, params: Array) -> dict[str, Array]:
        if self.derived is None:
            return {}
        with np.errstate(all="ignore"):
            result = self.derived(pd.DataFrame(params, columns=self.param_names, copy=True))
        if not isinstance(result, Mapping | pd.DataFrame):
            raise TypeError(
                f"derived must return a dict of columns, as in {{'name': values}}, not {type(result).__name__}."
            )
        columns = {name: np.asarray(values, dtype=np.float64) for name, values in result.items()}
        for name, values in columns.items():
            if values.shape != (len(params),):
                raise ValueError(f"derived must give one value of {name!r} for each row of parameters.")
        return columns
