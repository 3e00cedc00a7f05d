"""What every fitted model offers to users and to schemes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import limits
from ..core.arrays import Array, Indices, Mask
from ..core.text import Summary, format_table
from ..engine.protocol import Likelihood, Problem
from .capabilities import Decomposition, Scorer, Simulator
from .sample import Sample, row_values
from .scales import Covariances


class Unsuited(ValueError):
    """A model cannot do what is asked of it. `reason` completes "... does not suit this model, because"."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"That does not suit this model, because {reason}.")
        self.reason = reason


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
    _takes_fractions = True
    """The case problem's weights need not be whole numbers."""
    _takes_any_data = False
    """`_data_problem` reads the whole of a new data set, and not only its `_covariates`."""
    _caution = ""
    """Why a bootstrap of this fit may mislead. Each one warns of it, and its summary tells it."""
    _covariates: Collection[str] = ()
    _table: tuple[pd.DataFrame, Mask] | None = None
    """All that the user gave and the rows that were used, if the sample holds only some of its columns."""

    def __init__(self, title: str, sample: Sample, params: pd.Series, loglik: float) -> None:
        if params.index.has_duplicates:
            raise ValueError(f"Two parameters are both called {params.index[params.index.duplicated()][0]!r}.")
        limits.require(len(params), 10 * limits.PARAMETERS, "The number of statistics", "Ask for fewer.")
        self._title, self._sample = title, sample
        self.params, self.loglik = params, float(loglik)
        self.n_obs, self.units = len(sample.data), sample.units

    @abstractmethod
    def _case_problem(self) -> Problem:
        """The problem of refitting to weights over the units."""

    @abstractmethod
    def _data_problem(self, data: Callable[[Array], Any]) -> Problem:
        """The problem of refitting to the data set that each row of a batch stands for."""

    def _rows_problem(self, rows: Callable[[Array], tuple[Indices, Indices]]) -> Problem:
        """The same, where each stands for some of the sample's rows and the numbers of their clusters."""
        return self._data_problem(partial(self._sample.assemble_from, rows))

    def _series_problem(self) -> Problem | None:
        """The case problem, if the order of the units in a resample cannot matter."""
        return None

    def _response_problem(self) -> Problem:
        """The problem of refitting to new responses."""
        raise Unsuited("it has no response that could be replaced")

    @property
    def _estimate(self) -> Array:
        """`params`, with one of the equally good values wherever the data does not identify one."""
        return self.params.to_numpy()

    def _simulator(self, params: Array) -> Simulator:
        raise Unsuited("it cannot simulate data. For mle or statistic, give scheme=Parametric(simulate)")

    @cached_property
    def _covariance(self) -> Array:
        """The parameters' under the model, and NaN for those that have none."""
        problem = self._case_problem()
        assert isinstance(problem, Likelihood)
        return problem.covariances(np.ones((1, len(self.units))), problem.estimate[None])[0][0]

    def _groupings(self) -> list[Indices]:
        """Each row's level of every factor that makes rows dependent."""
        return [] if self._sample.clusters is None else [self._sample.clusters]

    def _decomposition(self) -> Decomposition:
        raise Unsuited("it has no residuals that are alike in distribution")

    def _scorer(self) -> Scorer:
        raise Unsuited("it has no loss for each row")

    def _observations(self) -> list[Any]:
        """What two models must share for their likelihoods to be compared."""
        return [self._sample.data]

    def _contents(self) -> list[Any]:
        """Tables or arrays that change if the data does."""
        return [self._sample.data, self._sample.clusters]

    def _row_values(self, values: Any, argument: str) -> pd.Series:
        """A value for each row that was used, from a column's name or from one for each row, used or given."""
        if self._table is not None and (isinstance(values, str) or len(values) != self.n_obs):
            table, rows = self._table
            return row_values(table, values, argument)[rows]
        return row_values(self._sample.data, values, argument)

    def _summarise(self, table: pd.DataFrame, *lines: str) -> Summary:
        return Summary("\n".join([self._title, self._sample.describe(), *lines, "", format_table(table)]))

    @abstractmethod
    def summary(self) -> Summary:
        """The fit, as text."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
