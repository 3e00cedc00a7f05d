"""Peaks over a threshold: the model of their rate and their sizes.

The model keeps every row, so that a resample varies the number of peaks too. The others have no weight in the sizes'
regression, and an excess of 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, Mask
from ...engine.protocol import Problem
from ...families.gpd import GPD
from ..curves import Curve
from ..design import Design, Predictors
from ..response import Response
from ..sample import ChosenRows
from ..series import warn_of_missing_codes
from ..simulation import Simulator
from .extremes import ExtremesModel, held_at, warn_of_irregularity
from .model import RegressionModel, by_row_weights, by_rows
from .occurrence import Occurrence
from .problem import ResponseProblem
from .rates import WithRate
from .threshold import Threshold, check_design, check_peaks, warn_of_rounding, warn_of_rows


@dataclass(frozen=True)
class _ExcessProblem(ResponseProblem):
    """Batches hold each row's excess. The units are the rows, and all have a prior weight of 1."""

    def read(self, batch: Array) -> tuple[Array, Array]:
        return batch, (batch > 0).astype(np.float64)


def _tally_excesses(batch: Array) -> Array:
    return np.column_stack([np.count_nonzero(batch > 0, axis=1), np.full(len(batch), batch.shape[1])])


def _tally_units(by_unit: Array, batch: Array) -> Array:
    return batch @ by_unit


class PeaksModel(ExtremesModel):
    problem: WithRate
    observed_name, reduced_name = "peaks", "standard exponential"

    def __init__(self, label: str, design: Design, threshold: Threshold, shape: float | None = None) -> None:
        self.design, self.threshold, given = design, threshold, design.response
        excesses = threshold.excesses(given.values)
        check_peaks(given, threshold, excesses)
        check_design(design, peaks := excesses > 0, shape)
        self.family, label = held_at(GPD(), shape, label)
        response = Response(excesses, given.name, given.index, peaks.astype(np.float64))
        self.sizes = sizes = RegressionModel(self.family, label, replace(design, response=response))
        self.peaks, self.covariates, self.table, self.kind = peaks, sizes.covariates, sizes.table, sizes.kind
        self._by_row = np.column_stack([peaks, np.ones(len(peaks))])
        by_unit = np.column_stack([sizes.sample.unit_sums(each) for each in self._by_row.T])
        self.problem = WithRate(sizes.problem, self.rate, partial(_tally_units, by_unit))
        runs = "" if threshold.run_length is None else f", run length {threshold.run_length}"
        runs += "" if self.is_stationary else ", at one rate"
        self.fixed = {"threshold": threshold.value, "run length": threshold.run_length, "fixed shape": shape}
        title = f"Generalised Pareto model: {label}, for {peaks.sum():,} peaks over {threshold.value:.12g}{runs}"
        params = pd.Series(self.problem.estimate, [*sizes.params.index, "rate"])
        super().__init__(title, sizes.sample, params, sizes.loglik)
        warn_of_missing_codes(given.values, given.name)
        warn_of_rows(self.sample, threshold, self.rate)
        warn_of_rounding(given.values, threshold, excesses[peaks])
        warn_of_irregularity(excesses[peaks], self.distribution(self.estimate[None])[2][0, peaks])

    @property
    def rate(self) -> float:
        return float(self.peaks.mean())

    @property
    def fitted_rows(self) -> Mask:
        return self.peaks

    @property
    def evidence(self) -> tuple[int, str]:
        return min(super().evidence, (int(self.peaks.sum()), "peaks"))

    @cached_property
    def _occurrence(self) -> Occurrence | None:
        return None if self.is_stationary or self.peaks.all() else Occurrence.of(self.design.predictors, self.peaks)

    @cached_property
    def _relative_rates(self) -> Any:
        return 1.0 if self._occurrence is None else self._occurrence.ratios(self.design.predictors)

    def levels(self, periods: Any, table: pd.DataFrame, new: Predictors, rows_per_year: Any = 1) -> Curve:
        if self._occurrence is not None:
            self._occurrence.warn_if_unlike(new)
        return super().levels(periods, table, new, rows_per_year)

    def distribution(self, params: Array, new: Predictors | None = None) -> list[Array]:
        log_scale, shape = self.sizes.predictors(params[:, :-1], new)
        return [np.broadcast_to(self.threshold.value, shape.shape), log_scale, shape]

    def reduced_levels(self, params: Array, periods: Array) -> Array:
        return np.log(params[:, -1:] * periods)

    def reduced_quantiles(self, probabilities: Array) -> Array:
        return np.asarray(-np.log1p(-probabilities))

    def rows_problem(self, rows: ChosenRows) -> Problem:
        sizes = by_row_weights(self.sizes.problem, rows)
        return replace(sizes, inner=WithRate(sizes.inner, self.rate, partial(_tally_units, self._by_row)))

    def data_problem(self, data: Function) -> Problem:
        whole = self._by_row.sum(axis=0)
        return WithRate(self.sizes.data_problem(data), self.rate, lambda batch: np.tile(whole, (len(batch), 1)))

    def response_problem(self) -> Problem:
        own = by_rows(self.sizes.problem)
        data = replace(own.data, sums=own.data.sums._replace(prior=np.ones(self.n_obs)))
        problem = _ExcessProblem(data, own.sample, own.estimate, own.multistart)
        return WithRate(problem, self.rate, _tally_excesses)

    def read_responses(self, table: Array) -> Array:
        """They are series like the data's, and are declustered as it was."""
        return np.array([self.threshold.excesses(row) for row in table])

    def simulator(self, params: Array) -> Simulator:
        """A row is a peak if its number is in the top `rate`, and its place within that gives its size.

        So a change in the rate moves each excess smoothly, which the calibrated interval needs. The rate is shared out
        among the rows as the data's peaks are, since a season with few of them tells little of its scale.
        """
        params = np.atleast_2d(params)
        fitted, rates = self.sizes.predictors(params[:, :-1]), np.minimum(params[:, -1:] * self._relative_rates, 1)

        def respond(uniforms: Array) -> Array:
            peaks, excesses = np.nonzero(uniforms > 1 - rates), np.zeros(uniforms.shape)
            rate, *own = (np.broadcast_to(each, uniforms.shape)[peaks] for each in (rates, *fitted))
            excesses[peaks] = GPD().simulate(1 - (1 - uniforms[peaks]) / rate, *own)
            return excesses

        return Simulator(self.n_obs, respond)

    def observations(self) -> list[Any]:
        return self.sizes.observations()

    def contents(self) -> list[Any]:
        return [*self.sizes.contents(), [self.threshold.value]]
