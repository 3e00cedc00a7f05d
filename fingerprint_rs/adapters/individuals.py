"""A model that can only be reweighted, and whose rows may each stand for several individuals."""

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


class Reweighted(Model):
    """The case bootstrap of a model, without its other capabilities: its likelihood only stands in for the fit's."""

    lacking: Mapping[type | str, str] = dict.fromkeys(
        (Simulates, HasResiduals, RefitsResponses), "a quasi-likelihood gives its response no distribution"
    )

    def __init__(
        self, inner: Model, reported: Callable[[], Array], sample: Sample | None = None, problem: Problem | None = None
    ) -> None:
        """`reported` gives the fit's own covariance, which may have a dispersion that the likelihood lacks."""
        self._reported = reported
        self.inner, self.problem, self.components = inner, problem or inner.case_problem(), inner.components
        self.takes_fractions, self.caution, self.case_note = inner.takes_fractions, inner.caution, inner.case_note
        self.copies_note, self.biased = inner.copies_note, inner.biased
        super().__init__(inner.title, sample or inner.sample, inner.params, inner.loglik)

    @property
    def covariance(self) -> Array:  # type: ignore[override]
        return self.inner.covariance

    def assumed_covariance(self) -> Array:
        return self._reported()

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
        return [*self.inner.contents(), self.sample.data]

    def row_values(self, values: Any, argument: str) -> pd.Series:
        return self.inner.row_values(values, argument)


class _Counted(Sample):
    unit_name = "individuals"

    def describe(self) -> str:
        return f"{len(self.data):,} individuals in {len(np.unique(self.data)):,} rows"


@dataclass(frozen=True)
class _Tally:
    """From weights on individuals to a multiple of each row's frequency."""

    frequencies: Indices

    def __call__(self, batch: Array) -> Array:
        used, weights = self.frequencies > 0, np.zeros((len(batch), len(self.frequencies)))
        firsts = (np.cumsum(self.frequencies) - self.frequencies)[used]
        weights[:, used] = np.add.reduceat(batch, firsts, axis=1) / self.frequencies[used]
        return weights


class Individuals(Reweighted):
    """Its units are the individuals that the rows' weights count, row by row."""

    def __init__(self, inner: Model, frequencies: Array) -> None:
        advice = 'If the weights are no frequencies, give weights = "sampling".'
        limits.require(frequencies.sum(), limits.INDIVIDUALS, "The individuals that the weights count", advice)
        self.frequencies = frequencies.astype(np.intp)
        self.rows = np.repeat(np.arange(len(frequencies)), self.frequencies)
        sample = _Counted(self.rows, pd.RangeIndex(len(self.rows)))
        problem = Decoded(inner.case_problem(), _Tally(self.frequencies), len(frequencies))
        super().__init__(inner, inner.assumed_covariance, sample, problem)
        self.case_note = 'The weights were taken as frequencies. To draw whole rows, give weights = "sampling".'
        tallied = "its weights count individuals, and a row cannot hold a new response for each of them"
        self.lacking = {**getattr(inner, "lacking", {}), **dict.fromkeys(Reweighted.lacking, tallied)}

    def rows_problem(self, rows: ChosenRows) -> Problem:
        raise Unsuited("its rows are tallies of individuals, which have no order")

    def row_values(self, values: Any, argument: str) -> pd.Series:
        if np.shape(values) == self.rows.shape:
            return pd.Series(values)
        return super().row_values(values, argument).iloc[self.rows]

    def counts_by_row(self, counts: Array) -> Array:
        """From counts with a column for each row: of individuals if they add up to those, and otherwise of copies."""
        if counts.ndim != 2 or counts.shape[1] != len(self.frequencies) or counts.shape[1] == len(self.rows):
            return counts
        if (counts.sum(axis=1) != len(self.rows)).any() or counts[:, self.frequencies == 0].any():
            return counts[:, self.rows]
        return counts[:, self.rows] * np.append(True, np.diff(self.rows) > 0)
