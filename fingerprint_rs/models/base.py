"""What every model offers to the schemes and tools."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Function, Indices, Mask, limits
from ..engine.protocol import Likelihood, Problem
from ..engine.workers import even_blocks
from ..optimise.objective import unbounded
from .parameter_names import read_sigmas
from .sample import ChosenRows, Sample, row_values
from .scales import VarianceComponents


class Model(ABC):
    """A model that has been fitted to a sample. What only some models can do is in `capabilities`."""

    components = VarianceComponents()
    takes_fractions = True
    """The case problem's weights need not be whole numbers."""
    takes_any_data = False
    """`data_problem` reads the whole of a new data set, and not only its `covariates`."""
    simulates_anywhere = True
    """If it `Simulates`, it does so from any parameters, and not only from its estimate."""
    many_units = 200
    """With fewer units, the resamples tell too little of the tails, so a case interval leans on the model's own."""
    caution = ""
    """Why a bootstrap of this fit may mislead. Each one warns of it, and its summary tells it."""
    no_units = ""
    """Why the case bootstrap has nothing to draw, if so. The parametric scheme is then the default."""
    case_note = ""
    """What the summary tells when its units are resampled."""
    copies_note = ""
    """Why a resample that holds copies of a unit may mislead. It is a warning too."""
    biased: Collection[str] = ()
    """The parameters that such copies bias. They get no interval."""
    covariates: Collection[str] = ()
    table: tuple[pd.DataFrame, Mask] | None = None
    """All that the user gave and the rows that were used, if the sample holds only some of its columns."""
    kind: Any = None
    """What two models of one class must share for their likelihoods to be compared."""
    fixed: Mapping[str, Any] = MappingProxyType({})
    """Constants that its curves depend on, beside the parameters."""
    problem: Problem
    """Its estimate is `params`, with one of the equally good values wherever the data does not identify one."""

    def __init__(self, title: str, sample: Sample, params: pd.Series, loglik: float) -> None:
        if params.index.has_duplicates:
            raise ValueError(f"Two parameters are both called {params.index[params.index.duplicated()][0]!r}.")
        limits.require(len(params), 10 * limits.PARAMETERS, "The number of statistics", "Ask for fewer.")
        self.title = title
        self.sample = sample
        self.params = params
        self.loglik = float(loglik)
        self.n_obs = len(sample.data)
        self.units = sample.units
        self.estimate = self.problem.estimate

    def case_problem(self) -> Problem:
        """The problem of refitting to weights over the units."""
        return self.problem

    @abstractmethod
    def data_problem(self, data: Function) -> Problem:
        """The problem of refitting to the data set that each row of a batch stands for."""

    def rows_problem(self, rows: ChosenRows) -> Problem:
        """The problem of refitting to some of the sample's rows, which are chosen anew for each row of a batch."""
        return self.data_problem(partial(self.sample.assemble_from, rows))

    @property
    def residual_spreads(self) -> list[int]:
        """The places of the residuals' standard deviation, and of any other parameters of their covariance.

        A model that knows them should say so. Otherwise they are read from the names that a family or R has given.
        """
        return read_sigmas(self.params.index)

    @property
    def spreads(self) -> list[str]:
        """The names of any variance components, and of the `residual_spreads`."""
        places = sorted([*self.components.by_place, *self.residual_spreads])
        return list(self.params.index[places])

    @property
    def bounds(self) -> Array:
        """(lower, upper) x parameters, as far as they are known for each on its own."""
        bounds = unbounded(len(self.params))
        bounds[0, self.components.variances] = 0
        return bounds

    def deviances(self, params: Array) -> Array | None:
        """Minus twice the data's log-likelihood at each row of `params`, up to a constant. None if it has none."""
        if np.isnan(self.loglik) or not isinstance(self.problem, Likelihood):
            return None
        n_units = self.n_weights
        deviances = np.empty(len(params))
        for rows in even_blocks(len(params), n_units):
            deviances[rows] = -2 * self.problem.logliks(np.ones((len(rows), n_units)), params[rows])
        return deviances

    @property
    def likelihood_spread(self) -> Array | None:
        """About each parameter's standard error, for a likelihood that cannot simulate but can give intervals."""
        return None

    @property
    def has_dear_scores(self) -> bool:
        """Whether the score of one simulated data set takes several calls of another package's objective."""
        return False

    @property
    def cluster_codes(self) -> list[Indices]:
        """For each way in which the rows are clustered, the number of each row's cluster."""
        return [] if self.sample.clusters is None else [self.sample.clusters]

    @property
    def n_weights(self) -> int:
        """The length of a row of weights for `problem`."""
        return len(self.units)

    @property
    def evidence(self) -> tuple[int, str]:
        """How many independent things the fit rests on, and what they are."""
        return len(self.units), self.sample.unit_name

    @property
    def n_likelihood_params(self) -> int:
        """How many of the parameters `loglik` depends on."""
        return len(self.params)

    @cached_property
    def covariance(self) -> Array:
        """The parameters' under the model, and NaN for those that have none."""
        if not isinstance(self.problem, Likelihood):
            return np.full((len(self.params),) * 2, np.nan)
        return self.problem.covariances(np.ones((1, self.n_weights)), self.estimate[None])[0][0]

    def assumed_covariance(self) -> Array:
        """Give the model's `covariance`, or for another package's fit the one that it reports."""
        return self.covariance

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.params.index)

    def is_like(self, other: "Model") -> bool:
        """Whether a smaller model's likelihood can be compared with ours."""
        return type(self) is type(other) and bool(self.kind == other.kind)

    def holds(self, small: Any) -> bool:
        """False if a smaller model that `is_like` ours is known not to be nested in it."""
        return True

    def notes(self) -> list[str]:
        """Further lines for the summary of the fit."""
        return []

    def observations(self) -> list[Any]:
        """The data that two models must share for their likelihoods to be compared."""
        return [self.sample.data]

    def contents(self) -> list[Any]:
        """Tables or arrays that change if the data does."""
        return [self.sample.data, self.sample.clusters]

    def row_values(self, values: Any, argument: str) -> pd.Series:
        """A value for each row that was used, from a column's name or from one for each row, used or given."""
        if self.table is not None and (isinstance(values, str) or len(values) != self.n_obs):
            table, rows = self.table
            return row_values(table, values, argument)[rows]
        return row_values(self.sample.data, values, argument)
