"""Peaks over a threshold: the model of their rate and their sizes.

The model keeps every row, so that a resample varies the number of peaks too. The others have no weight in the sizes'
regression, and an excess of 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ...core import Array, Function, Indices, Mask, warn
from ...engine.protocol import Problem
from ...families.gpd import GPD
from ..base import Model
from ..design import Design, Predictors
from ..fixed_terms import FixedTerms
from ..prediction_capabilities import Predicts
from ..response import Response
from ..sample import ChosenRows
from ..scales import VarianceComponents
from ..series import refuse_missing_codes
from ..simulation import Simulator
from .extremes import ExtremesModel, held_at, warn_of_irregularity
from .model import RegressionModel, by_row_weights, by_rows
from .occurrence import Occurrence, Tally
from .problem import ResponseProblem
from .rates import WithRate
from .record import Record, read_positive
from .threshold import Threshold, check_design, check_peaks, warn_of_rounding


@dataclass(frozen=True)
class _ExcessProblem(ResponseProblem):
    """Batches hold each row's excess. The units are the rows, and all have a prior weight of 1."""

    def read(self, batch: Array) -> tuple[Array, Array]:
        return batch, (batch > 0).astype(np.float64)


def _counting(values: Array, units: Indices, patterns: Indices) -> Any:
    """Units x patterns: the sums of the rows' values. It is sparse if there are several patterns."""
    if not patterns.any():
        return np.bincount(units, values)[:, None]
    from scipy import sparse

    return sparse.csr_array((values, (units, patterns)))


def _tally_units(x: Array, peaks: Any, rows: Any, batch: Array) -> Iterator[Tally]:
    yield Tally(x, batch @ peaks, batch @ rows)


def _tally_excesses(x: Array, rows: Any, batch: Array) -> Iterator[Tally]:
    peaks = np.count_nonzero(batch > 0, axis=1)[:, None] if len(x) == 1 else (batch > 0) @ rows
    yield Tally(x, peaks, np.broadcast_to(rows.sum(axis=0), peaks.shape))


def _as_held(params: Array) -> tuple[Array, Array]:
    """Where infinite coefficients of the rate cancel in a statistic, it has its value at their stand-ins."""
    return params, params


class PeaksModel(ExtremesModel):
    problem: WithRate
    observed_name, reduced_name = "peaks", "standard exponential"
    lacking = MappingProxyType(
        {Predicts: "A threshold model predicts no row, since it describes only the peaks. Ask for return levels."}
    )

    def __init__(
        self,
        label: str,
        design: Design,
        threshold: Threshold,
        shape: float | None = None,
        record_years: Any = None,
        constant_rate: bool = False,
    ) -> None:
        self.design, self.threshold, given = design, threshold, design.response
        refuse_missing_codes(given.values, given.name)
        excesses = threshold.excesses(given.values)
        self.peaks = peaks = excesses > 0
        check_peaks(given, threshold, excesses)
        check_design(design, peaks, shape)
        years = None if record_years is None else read_positive("record_years", record_years)
        self.record = Record(threshold.timeline, years, float(threshold.exceeded_by(given.values).mean()))

        self.family, label = held_at(GPD(), shape, label)
        response = Response(excesses, given.name, given.index, peaks.astype(np.float64))
        self.sizes = sizes = RegressionModel(self.family, label, replace(design, response=response))
        self.covariates, self.table, self.kind = sizes.covariates, sizes.table, sizes.kind

        self._rate_may_vary = not (constant_rate or self.is_stationary)
        if self._rate_may_vary and not self.record.has_peaks_alone:
            self.occurrence = Occurrence.regression(design.predictors, peaks)
        else:
            self.occurrence = Occurrence.constant(peaks)
        if self.occurrence.basis is not None:
            self.components = VarianceComponents(limits=self.occurrence.shown, approaches=_as_held)
        self._x, self._patterns = self.occurrence.patterns(design.predictors)
        self.problem = self._with_rate(sizes.problem, sizes.sample.clusters)

        self.fixed = {"threshold": threshold.value, "run length": threshold.run_length, "fixed shape": shape}
        self.fixed |= {"record length": years, "model of the rate": self.occurrence.names}
        shown = self.occurrence.shown(self.problem.estimate[None])[0]
        params = pd.Series(shown, [*sizes.params.index, *self.occurrence.names])
        super().__init__(self._title(label), sizes.sample, params, sizes.loglik)
        self._warn_of_dropped_rows()
        warn_of_rounding(given.values, threshold, excesses[peaks])
        warn_of_irregularity(excesses[peaks], self.distribution(self.estimate[None])[2][0, peaks])

    @property
    def bounds(self) -> Array:
        bounds = super().bounds
        bounds[:, : len(self.sizes.params)] = self.sizes.bounds
        bounds[:, -1] = 0, 1  # The share of all rows that are peaks.
        return bounds

    def fixed_terms(self) -> FixedTerms:
        return self.design.fixed_terms()

    def with_columns(self, x: Array, names: list[str]) -> Model:
        """The terms are those of the peaks' sizes, so the rate is left out of their tests."""
        design, shape = self.design.with_columns(x, names), self.fixed["fixed shape"]
        return PeaksModel(design.response.name, design, self.threshold, shape, self.record.years, constant_rate=True)

    def _title(self, label: str) -> str:
        parts = [
            f"Generalised Pareto model: {label}",
            f"for {self.peaks.sum():,} peaks over {self.threshold.value:.12g}",
        ]
        if self.record.years is not None:
            parts[-1] += f" in {self.record.years:g} years"
        if self.threshold.run_length is not None:
            parts.append(f"run length {self.threshold.run_length}")
        if self.occurrence.basis is None and not self.is_stationary:
            parts.append("at one rate")
        return ", ".join(parts)

    def _warn_of_dropped_rows(self) -> None:
        if self.record.has_peaks_alone and self.record.years is None and self.sample.n_dropped:
            warn(
                f"Most complete rows are peaks, and {self.sample.n_dropped:,} incomplete ones were dropped. If those "
                "are the calm ones, the rate is too high. Return levels need record_years."
            )

    def _with_rate(self, sizes: Problem, clusters: Indices | None) -> WithRate:
        """For batches of weights over these clusters, or else over the rows."""
        units = np.arange(len(self.peaks)) if clusters is None else clusters
        peaks = _counting(self.peaks.astype(np.float64), units, self._patterns)
        rows = _counting(np.ones(len(units)), units, self._patterns)
        return WithRate(sizes, self.occurrence, partial(_tally_units, self._x, peaks, rows))

    @property
    def n_likelihood_params(self) -> int:
        return len(self.sizes.params)

    @property
    def fitted_rows(self) -> Mask:
        return self.peaks

    @property
    def evidence(self) -> tuple[int, str]:
        return min(super().evidence, (int(self.peaks.sum()), "peaks"))

    def rates(self, new: Predictors) -> Array:
        return self._rates(self.estimate[None], new)[0]

    def _rates(self, params: Array, new: Predictors) -> Array:
        return self.occurrence.rates(params[:, len(self.sizes.params) :], new)

    def rows_per_year(self, given: Any) -> float:
        rows = self.record.rows_per_year(super().rows_per_year(given))
        if self._rate_may_vary and self.record.has_peaks_alone:
            raise ValueError(
                "A table of peaks alone does not tell how often they come at each value of the covariates. Fit the "
                "whole series, or set constant_rate if they come equally often at all."
            )
        return rows

    def distribution(self, params: Array, new: Predictors | None = None) -> list[Array]:
        log_scale, shape = self.sizes.predictors(params[:, : len(self.sizes.params)], new)
        return [np.broadcast_to(self.threshold.value, shape.shape), log_scale, shape]

    def reduced_levels(self, params: Array, new: Predictors, periods: Array) -> Array:
        return np.log(self._rates(params, new)[:, :, None] * periods)

    def with_unknown_levels(self, levels: Array, reduced: Array) -> Array:
        """A season with no peak has no scale. But its level is below the threshold, and so in the lower tail."""
        return np.where(np.isnan(levels) & (reduced < 0), -np.inf, levels)

    def reduced_quantiles(self, probabilities: Array) -> Array:
        return np.asarray(-np.log1p(-probabilities))

    def rows_problem(self, rows: ChosenRows) -> Problem:
        sizes = by_row_weights(self.sizes.problem, rows)
        return replace(sizes, inner=self._with_rate(sizes.inner, None))

    def data_problem(self, data: Function) -> Problem:
        def tallies(batch: Array) -> Iterator[Tally]:
            for resample in batch:
                constant = self.occurrence.basis is None
                given = self.design.predictors if constant else self.design.recode(data(resample))
                yield self.occurrence.tally(given, self.peaks)

        return WithRate(self.sizes.data_problem(data), self.occurrence, tallies)

    def response_problem(self) -> Problem:
        own = by_rows(self.sizes.problem)
        data = replace(own.data, sums=own.data.sums._replace(prior=np.ones(self.n_obs)))
        problem = _ExcessProblem(data, own.sample, own.estimate, own.multistart)
        rows = _counting(np.ones(self.n_obs), np.arange(self.n_obs), self._patterns)
        return WithRate(problem, self.occurrence, partial(_tally_excesses, self._x, rows))

    def read_responses(self, table: Array) -> Array:
        """They are series like the data's, and are declustered as it was."""
        return np.array([self.threshold.excesses(row) for row in table])

    def simulator(self, params: Array) -> Simulator:
        """A row is a peak if its number is within its rate of the top, and its place within that gives its size.

        So a change in the rate moves each excess smoothly, which the calibrated interval needs.
        """
        params = np.atleast_2d(params)
        fitted = self.sizes.predictors(params[:, : len(self.sizes.params)])
        rates = np.minimum(self._rates(params, self.design.predictors), 1)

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
