"""What every fitted model offers to users and to schemes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from ..arrays import Array
from ..engine.protocol import Problem
from ..text import Summary, format_table
from .sample import Sample
from .scales import Covariances


@dataclass(frozen=True)
class Simulator:
    """A fitted model as a mechanism that makes new responses, and the problem of refitting to them."""

    n_uniforms: int
    respond: Callable[[Array], Array]
    """From resamples x `n_uniforms` uniform numbers to resamples x rows."""
    problem: Problem


class Model(ABC):
    """A fitted model.

    Attributes
    ----------
    params
        The estimates, by name.
    loglik
        The maximised log-likelihood.
    n_obs
        The number of rows used.
    units
        The labels of what the case bootstrap draws, clusters or rows, in order of first appearance.
    """

    _covariances = Covariances()

    def __init__(self, title: str, sample: Sample, params: pd.Series, loglik: float) -> None:
        if params.index.has_duplicates:
            raise ValueError(f"Two parameters are both called {params.index[params.index.duplicated()][0]!r}.")
        self._title, self._sample = title, sample
        self.params, self.loglik = params, float(loglik)
        self.n_obs, self.units = len(sample.data), sample.units

    @abstractmethod
    def _case_problem(self) -> Problem:
        """The problem of refitting to weights over the units."""

    def _simulator(self) -> Simulator:
        raise ValueError(f'scheme="parametric" does not suit this model, which cannot simulate data: {self._title}.')

    def _summarise(self, table: pd.DataFrame, *lines: str) -> Summary:
        return Summary("\n".join([self._title, self._sample.describe(), *lines, "", format_table(table)]))

    @abstractmethod
    def summary(self) -> Summary:
        """The fit, as text."""

    def __repr__(self) -> str:
        return str(self.summary())
