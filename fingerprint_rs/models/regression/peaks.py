"""Peaks over a threshold: the model of how often they come, and of their sizes.

A *peak* is a value over the threshold that declustering keeps, and its *excess* is by how much it is over. The excesses
follow a generalised Pareto regression, called the *sizes*. Its parameters are followed by those of the *occurrence*,
which end with the share of all rows that are peaks. The occurrence is fitted to a *tally* of the rows and the peaks
that have each *pattern*, or distinct row, of the covariates.

The model keeps every row, so that a resample varies the number of peaks too. The others have no weight in the sizes'
regression, and an excess of 0.

A *problem* refits the model to a *batch*, which has a row for each resample. A *unit* is a row or a cluster of them.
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
from ..extremes_capabilities import periods_count_rows
from ..fixed_terms import FixedTerms
from ..prediction_capabilities import Predicts
from ..response import Response
from ..sample import ChosenRows
from ..scales import VarianceComponents
from ..series import refuse_missing_codes
from ..simulation import Simulator
from .extremes import Distribution, ExtremesModel, label_with_shape, warn_of_irregularity
from .model import RegressionModel, by_row_weights, by_rows
from .occurrence import RATE, ConstantRate, Occurrence, Patterns, RateRegression, Tally
from .problem import ResponseProblem, ResponsesAndWeights
from .rates import WithRate
from .record import Record, read_positive
from .threshold import Threshold, check_design, check_peaks, warn_of_rounding


@dataclass(frozen=True)
class _ExcessProblem(ResponseProblem):
    """The refits of the sizes to batches that hold each row's excess. The units are rows, with prior weights of 1."""

    def read(self, batch: Array) -> ResponsesAndWeights:
        """Return the excesses as the responses, with a weight of 1 for each peak and 0 for each other row."""
        return ResponsesAndWeights(responses=batch, weights=(batch > 0).astype(np.float64))


def _sums_by_unit_and_pattern(values: Array, unit_of_row: Indices, pattern_of_row: Indices) -> Any:
    """Sum a value for each row into units x patterns. The matrix is sparse if there are several patterns."""
    has_one_pattern = (pattern_of_row == 0).all()
    if has_one_pattern:
        return np.bincount(unit_of_row, values)[:, None]
    from scipy import sparse

    return sparse.csr_array((values, (unit_of_row, pattern_of_row)))


def _tally_weights(x: Array, peaks: Any, rows: Any, batch: Array) -> Iterator[Tally]:
    """Tally a batch of weights over the units. `peaks` and `rows` are units x patterns, and `x` has the patterns."""
    yield Tally(x, batch @ peaks, batch @ rows)


def _tally_excesses(x: Array, has_pattern: Any, batch: Array) -> Iterator[Tally]:
    """Tally a batch of each row's excess. `has_pattern` is rows x patterns, of 0 and 1, and `x` has the patterns."""
    is_peak = batch > 0
    peaks: Any
    if len(x) == 1:  # With one pattern, it is quicker to count.
        peaks = np.count_nonzero(is_peak, axis=1, keepdims=True)
    else:
        peaks = is_peak @ has_pattern
    rows = np.broadcast_to(has_pattern.sum(axis=0), peaks.shape)
    yield Tally(x, peaks, rows)


class PeaksModel(ExtremesModel):
    """A fitted threshold model, of the series that is the design's response.

    A `shape` that is given is held. `record_years` is the length of time that the rows stand for. With `constant_rate`,
    peaks come equally often at all values of the covariates.
    """

    problem: WithRate
    occurrence: Occurrence
    sizes: RegressionModel
    """The generalised Pareto regression of the excesses."""
    threshold: Threshold
    record: Record
    peaks: Mask
    """A mask of the rows that are peaks."""
    _patterns: Patterns
    _rate_may_vary: bool
    """Whether the model has covariates, and the user lets the rate depend on them."""
    observed_name = "peaks"
    reduced_name = "standard exponential"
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
        self.design = design
        self.threshold = threshold
        series = design.response
        refuse_missing_codes(series.values, series.name)
        excesses = threshold.excesses(series.values)
        self.peaks = excesses > 0
        check_peaks(series, threshold, excesses)
        check_design(design, self.peaks, shape)
        years = None if record_years is None else read_positive("record_years", record_years)
        share_exceeding = float(threshold.exceeded_by(series.values).mean())
        self.record = Record(threshold.timeline, years, share_exceeding)

        label = label_with_shape(label, shape)
        self.sizes = _fit_sizes(label, design, excesses, shape)
        self.family = self.sizes.family
        self.covariates = self.sizes.covariates
        self.table = self.sizes.table
        self.kind = self.sizes.kind

        self._rate_may_vary = not (constant_rate or self.is_stationary)
        if self._rate_may_vary and not self.record.has_peaks_alone:
            self.occurrence = RateRegression.of(design.predictors, self.peaks)
            self.components = VarianceComponents(limits=self.occurrence.shown, stand_ins_cancel=True)
        else:
            self.occurrence = ConstantRate.of(self.peaks)
        self._patterns = self.occurrence.patterns(design.predictors)
        self.problem = self._with_rate(self.sizes.problem, self.sizes.sample.clusters)

        self.fixed = {
            "threshold": threshold.value,
            "run length": threshold.run_length,
            "fixed shape": shape,
            "record length": years,
            "model of the rate": self.occurrence.names,
        }
        (with_infinities,) = self.occurrence.shown(self.problem.estimate[None])
        params = pd.Series(with_infinities, [*self.sizes.params.index, *self.occurrence.names])
        super().__init__(self._title(label), self.sizes.sample, params, self.sizes.loglik)
        self._warn_if_misleading(excesses[self.peaks])

    def _title(self, label: str) -> str:
        """Describe the model in one line, with its peaks and how they were chosen."""
        title = f"Generalised Pareto model: {label}, for {self.peaks.sum():,} peaks over {self.threshold.value:.12g}"
        if self.record.years is not None:
            title += f" in {self.record.years:g} years"
        if self.threshold.run_length is not None:
            title += f", run length {self.threshold.run_length}"
        if self.occurrence.is_constant and not self.is_stationary:
            title += ", at one rate"
        return title

    def _warn_if_misleading(self, peak_excesses: Array) -> None:
        """Warn of whatever may make the fit mislead: dropped rows, rounding, ties or an irregular shape."""
        if self.record.has_peaks_alone and self.record.years is None and self.sample.n_dropped > 0:
            warn(
                f"Most complete rows are peaks, and {self.sample.n_dropped:,} incomplete ones were dropped. If those "
                "are the calm ones, the rate is too high. Return levels need record_years."
            )
        warn_of_rounding(self.design.response.values, self.threshold, peak_excesses)
        warn_of_irregularity(peak_excesses, self.fitted_distribution().shape)

    def _with_rate(self, sizes: Problem, clusters: Indices | None) -> WithRate:
        """Add the occurrence to a problem of the sizes, whose weights are over these clusters or else over the rows."""
        n_rows = len(self.peaks)
        unit_of_row = np.arange(n_rows) if clusters is None else clusters
        peaks = _sums_by_unit_and_pattern(self.peaks.astype(np.float64), unit_of_row, self._patterns.of_row)
        rows = _sums_by_unit_and_pattern(np.ones(n_rows), unit_of_row, self._patterns.of_row)
        return WithRate(sizes, self.occurrence, partial(_tally_weights, self._patterns.x, peaks, rows))

    @property
    def bounds(self) -> Array:
        """The bounds, as (lower, upper) x parameters. They are those of the sizes, and 0 and 1 for the rate."""
        bounds = super().bounds
        bounds[:, self._size_places] = self.sizes.bounds
        bounds[:, RATE] = [0, 1]
        return bounds

    @property
    def _size_places(self) -> slice:
        """The places of the sizes' parameters, which come first."""
        return slice(len(self.sizes.params))

    @property
    def _occurrence_places(self) -> slice:
        """The places of the occurrence's parameters, which follow those of the sizes."""
        return slice(len(self.sizes.params), None)

    def fixed_terms(self) -> FixedTerms:
        return self.design.fixed_terms()

    def with_columns(self, x: Array, names: list[str]) -> Model:
        """Fit the model with these columns for the design of its log scale.

        That serves to test terms of the peaks' sizes, so the rate is made constant, and left out of their tests.
        """
        design = self.design.with_columns(x, names)
        shape = self.family.held
        return PeaksModel(design.response.name, design, self.threshold, shape, self.record.years, constant_rate=True)

    @property
    def n_likelihood_params(self) -> int:
        return len(self.sizes.params)

    @property
    def fitted_rows(self) -> Mask:
        return self.peaks

    @property
    def is_of_rate(self) -> Mask:
        return np.arange(len(self.params)) >= len(self.sizes.params)

    @property
    def n_independent(self) -> int:
        """Count the observations that the fit rests on: its peaks, or its units if those are fewer."""
        n_peaks = int(self.peaks.sum())
        return min(n_peaks, len(self.units))

    def rates(self, new: Predictors) -> Array:
        (chances,) = self._chances(self.estimate[None], new)
        return np.asarray(chances)

    def _chances(self, params: Array, new: Predictors) -> Array:
        """Return the chance of being a peak, as rows of parameters x new rows, or with one column for all."""
        return self.occurrence.chances(params[:, self._occurrence_places], new)

    def rows_per_year(self, argument: Any) -> float:
        """Read the argument `rows_per_year=`, and refuse it if the table cannot tell how often peaks come."""
        rows_per_period = super().rows_per_year(argument)
        claimed = None if periods_count_rows(rows_per_period) else rows_per_period
        rows_in_a_year = self.record.rows_per_year(claimed)
        if self._rate_may_vary and self.record.has_peaks_alone:
            raise ValueError(
                "A table of peaks alone does not tell how often they come at each value of the covariates. Fit the "
                "whole series, or set constant_rate if they come equally often at all."
            )
        return rows_in_a_year

    def distribution(self, params: Array, new: Predictors | None = None) -> Distribution:
        """Return the location, which is the threshold, the log scale and the shape."""
        log_scale, shape = self.sizes.predictors(params[:, self._size_places], new)
        location = np.broadcast_to(self.threshold.value, log_scale.shape)
        return Distribution(location, log_scale, shape)

    def reduced_levels(self, params: Array, new: Predictors, periods: Array) -> Array:
        """Return the logarithm of the number of peaks that each period is expected to have."""
        return np.log(self._chances(params, new)[:, :, None] * periods)

    def with_unknown_levels(self, levels: Array, reduced: Array) -> Array:
        """Put minus infinity for a level that is unknown, but is known to be below the threshold.

        A season with no peak has no scale, and so no level. Yet it belongs in the lower tail of the replicates.
        """
        return np.where(np.isnan(levels) & (reduced < 0), -np.inf, levels)

    def reduced_quantiles(self, probabilities: Array) -> Array:
        return np.asarray(-np.log1p(-probabilities))

    def rows_problem(self, rows: ChosenRows) -> Problem:
        """Return the problem of refitting to chosen rows, as weights on them that both parts of the model read."""
        decoded = by_row_weights(self.sizes.problem, rows)
        return replace(decoded, inner=self._with_rate(decoded.inner, clusters=None))

    def data_problem(self, data: Function) -> Problem:
        """Return the problem of refitting our series to the covariates that `data` gives for each resample."""

        def tallies(batch: Array) -> Iterator[Tally]:
            """Tally the resamples one by one, since each has patterns of its own."""
            for resample in batch:
                if self.occurrence.is_constant:
                    predictors = self.design.predictors
                else:
                    predictors = self.design.recode(data(resample))
                yield self.occurrence.patterns(predictors).tally(self.peaks)

        return WithRate(self.sizes.data_problem(data), self.occurrence, tallies)

    def response_problem(self) -> Problem:
        """Return the problem of refitting to a new excess for each row. Any row may then be a peak."""
        fitted = by_rows(self.sizes.problem)
        ones = np.ones(self.n_obs)
        with_every_row = replace(fitted.data, sums=fitted.data.sums._replace(prior=ones))
        sizes = _ExcessProblem(with_every_row, fitted.sample, fitted.estimate, fitted.multistart)
        has_pattern = _sums_by_unit_and_pattern(ones, np.arange(self.n_obs), self._patterns.of_row)
        return WithRate(sizes, self.occurrence, partial(_tally_excesses, self._patterns.x, has_pattern))

    def read_responses(self, table: Array) -> Array:
        """Take rows that are each a series like the data's to their excesses, declustered as the data was."""
        return np.array([self.threshold.excesses(series) for series in table])

    def simulator(self, params: Array) -> Simulator:
        """Return what turns a uniform number for each row into its excess, at these parameters.

        A row is a peak if its number is within its chance of 1, and its place within that stretch gives its size. So a
        change in the rate moves each excess smoothly, which the calibrated interval needs.
        """
        params = np.atleast_2d(params)
        log_scales, shapes = self.sizes.predictors(params[:, self._size_places])
        chances = np.minimum(self._chances(params, self.design.predictors), 1)

        def respond(uniforms: Array) -> Array:
            """Take resamples x rows of uniform numbers to excesses."""
            peak_cells = np.nonzero(uniforms > 1 - chances)

            def at_peaks(values: Array) -> Array:
                return np.broadcast_to(values, uniforms.shape)[peak_cells]

            probabilities = 1 - (1 - uniforms[peak_cells]) / at_peaks(chances)
            excesses = np.zeros(uniforms.shape)
            excesses[peak_cells] = GPD().simulate(probabilities, at_peaks(log_scales), at_peaks(shapes))
            return excesses

        return Simulator(self.n_obs, respond)

    def observations(self) -> list[Any]:
        return self.sizes.observations()

    def contents(self) -> list[Any]:
        return [*self.sizes.contents(), [self.threshold.value]]


def _fit_sizes(label: str, design: Design, excesses: Array, held_shape: float | None) -> RegressionModel:
    """Fit the generalised Pareto regression to each row's excess, with no weight on the rows that have none."""
    family = GPD()
    family.held = held_shape
    weights = (excesses > 0).astype(np.float64)
    response = Response(excesses, design.response.name, design.response.index, weights)
    return RegressionModel(family, label, replace(design, response=response))
