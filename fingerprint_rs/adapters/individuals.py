"""Two wrappers that let a model be resampled only by reweighting, and never by making new responses.

A *unit* is what the case bootstrap draws, and a *batch* has a row of weights over the units for each resample. A row of
the data may stand for several *individuals* that have the same values. Its *frequency* says how many. `Individuals`
makes those the units, in place of the rows. A *problem* is the object that refits a model to batches.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Function, Indices, limits
from ..engine.protocol import Problem
from ..engine.wrappers import Decoded
from ..models.base import Model
from ..models.capabilities import HasResiduals, RefitsResponses, Simulates, Unsuited
from ..models.sample import ChosenRows, Sample

_RESPONSE_CAPABILITIES = (Simulates, HasResiduals, RefitsResponses)


class Reweighted(Model):
    """The case bootstrap of an `inner` model, without its other capabilities.

    It serves where the inner model's likelihood only stands in for the fit's, as for a quasi-likelihood.
    `reported_covariance` returns the covariance of the estimates that the fit itself reports, which may have a
    dispersion that the likelihood lacks. The `sample` and the `problem` are by default the inner model's.
    """

    inner: Model
    """The model whose case bootstrap this is."""
    lacking: Mapping[type | str, str] = dict.fromkeys(
        _RESPONSE_CAPABILITIES, "a quasi-likelihood gives its response no distribution"
    )
    """For each capability that the model lacks, the reason that an error gives when a scheme or a tool needs it."""

    def __init__(
        self,
        inner: Model,
        reported_covariance: Callable[[], Array],
        sample: Sample | None = None,
        problem: Problem | None = None,
    ) -> None:
        self.inner = inner
        self._reported_covariance = reported_covariance
        self.problem = inner.case_problem() if problem is None else problem
        self.components = inner.components
        self.takes_fractions = inner.takes_fractions
        self.draws_a_crossed_factor = inner.draws_a_crossed_factor
        self.caution = inner.caution
        self.case_note = inner.case_note
        self.copies_note = inner.copies_note
        self.biased = inner.biased
        if sample is None:
            sample = inner.sample
        super().__init__(inner.title, sample, inner.params, inner.loglik if inner.has_likelihood else None)

    @property
    def covariance(self) -> Array:  # type: ignore[override]
        return self.inner.covariance

    def assumed_covariance(self) -> Array:
        """Return the covariance of the estimates that the fit itself reports."""
        return self._reported_covariance()

    @property
    def bounds(self) -> Array:
        return self.inner.bounds

    def deviances(self, params: Array) -> Array | None:
        return self.inner.deviances(params)

    def rows_problem(self, rows: ChosenRows) -> Problem:
        return self.inner.rows_problem(rows)

    def data_problem(self, data: Function) -> Problem:
        raise Unsuited("only its own package can read new data")

    def observations(self) -> list[Any]:
        raise Unsuited("only its own package has its likelihood")

    def contents(self) -> list[Any]:
        """List the values that identify the model's data: the inner model's, and those of this one's sample."""
        return [*self.inner.contents(), self.sample.data]

    def row_values(self, values: Any, argument: str) -> pd.Series:
        return self.inner.row_values(values, argument)


class _SampleOfIndividuals(Sample):
    """A sample whose units are individuals. Its data holds the position of each one's row."""

    unit_name = "individuals"

    def describe(self) -> str:
        n_rows = len(np.unique(self.data))
        return f"{len(self.data):,} individuals in {n_rows:,} rows"


@dataclass(frozen=True)
class _RowWeights:
    """The function that takes a batch of weights over the individuals to one over the rows.

    A row's weight is the mean of its individuals' weights, because the inner model multiplies it by the frequency. It
    is 0 for a row with no individuals.
    """

    frequencies: Indices
    """The number of individuals in each row."""

    def __call__(self, batch: Array) -> Array:
        is_occupied = self.frequencies > 0
        first_individuals = np.cumsum(self.frequencies) - self.frequencies
        # Each sum runs from one row's first individual up to the next row's.
        totals = np.add.reduceat(batch, first_individuals[is_occupied], axis=1)
        weights = np.zeros((len(batch), len(self.frequencies)))
        weights[:, is_occupied] = totals / self.frequencies[is_occupied]
        return weights


class Individuals(Reweighted):
    """A model whose units are the individuals that the `frequencies` of the inner model's rows count.

    The first row's individuals come first, then the second's, and so on.
    """

    frequencies: Indices
    """The number of individuals in each of the inner model's rows."""

    def __init__(self, inner: Model, frequencies: Array) -> None:
        advice = 'If the weights are no frequencies, give weights = "sampling".'
        limits.require(frequencies.sum(), limits.INDIVIDUALS, "The individuals that the weights count", advice)
        n_rows = len(frequencies)
        self.frequencies = frequencies.astype(np.intp)
        self._row_of_individual = np.repeat(np.arange(n_rows), self.frequencies)

        n_individuals = len(self._row_of_individual)
        sample = _SampleOfIndividuals(self._row_of_individual, units=pd.RangeIndex(n_individuals))
        problem = Decoded(inner.case_problem(), decode=_RowWeights(self.frequencies), width=n_rows)
        super().__init__(inner, inner.assumed_covariance, sample, problem)

        self.case_note = 'The weights were taken as frequencies. To draw whole rows, give weights = "sampling".'
        reason = "its weights count individuals, and a row cannot hold a new response for each of them"
        lacking = dict(getattr(inner, "lacking", {}))  # Only some models give reasons of their own.
        for capability in _RESPONSE_CAPABILITIES:
            lacking[capability] = reason
        self.lacking = lacking

    def rows_problem(self, rows: ChosenRows) -> Problem:
        raise Unsuited("its rows are tallies of individuals, which have no order")

    def row_values(self, values: Any, argument: str) -> pd.Series:
        """Return a value for each individual, from one for each individual, one for each row or a column's name."""
        if np.shape(values) == self._row_of_individual.shape:
            return pd.Series(values)
        return super().row_values(values, argument).iloc[self._row_of_individual]

    def counts_by_row(self, counts: Array) -> Array:
        """Turn a user's counts of resamples x rows into counts of resamples x individuals.

        A count may mean two things. It is the number of individuals drawn from its row, if every resample's counts add
        up to the number of individuals and no empty row is drawn. Otherwise it is a number of copies of the whole row,
        and each of the row's individuals gets it. Counts of any other shape are returned as they are, and so are any
        that already have a column for each individual.
        """
        n_rows = len(self.frequencies)
        n_individuals = len(self._row_of_individual)
        if counts.ndim != 2:
            return counts
        _, n_columns = counts.shape
        if n_columns != n_rows or n_columns == n_individuals:
            return counts

        by_individual = counts[:, self._row_of_individual]  # This is a copy.
        add_up_to_individuals = (counts.sum(axis=1) == n_individuals).all()
        draw_an_empty_row = counts[:, self.frequencies == 0].any()
        if add_up_to_individuals and not draw_an_empty_row:
            # A row's individuals are all alike, so its first one is given the whole count.
            _, first_individuals = np.unique(self._row_of_individual, return_index=True)
            is_first_of_row = np.zeros(n_individuals, dtype=bool)
            is_first_of_row[first_individuals] = True
            by_individual[:, ~is_first_of_row] = 0
        return by_individual
