"""What every fitted model offers to the resampling schemes and the tools.

A *unit* is what the case bootstrap draws: a row or a cluster. A *batch* is an array with a row for each resample. A
*problem* is the model's optimisation for one kind of batch, such as weights over the units. A *place* is a position
among the model's parameters. A *scheme* is a way to draw resamples. The *variance components* are the variances and
covariances of any random effects, and a *curve* is a function of the parameters at some points.
"""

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
from ..optimise.objective import LOWER, unbounded
from .parameter_names import read_sigmas
from .sample import ChosenRows, Sample, row_values
from .scales import VarianceComponents


class Model(ABC):
    """A model that has been fitted to a sample. What only some models can do is in `capabilities`."""

    components = VarianceComponents()
    """This says which parameters are variance components, and how they are shown."""
    takes_fractions = True
    """If this is true, the weights of `case_problem` need not be whole numbers."""
    takes_any_data = False
    """If this is true, `data_problem` reads the whole of a new data set, and not only its `covariates`."""
    simulates_anywhere = True
    """If this is true, a model that can simulate does so from any parameters, and not only from its estimate."""
    draws_a_crossed_factor = False
    """If this is true, the units are the levels of one grouping factor, with which another factor is crossed."""
    many_units = 200
    """With fewer units than this, resamples tell too little of the tails, so a case interval leans on the model's."""
    caution = ""
    """Any text here says why a bootstrap of this fit may mislead. It becomes a warning, and a line of the summary."""
    no_units = ""
    """Any text here says why the case bootstrap has nothing to draw. The parametric scheme is then the default."""
    case_note = ""
    """Any text here says what case resamples hold fixed. It is added to the summary when units are resampled."""
    copies_note = ""
    """Any text here says why a resample with copies of a unit may mislead. It becomes a warning and a note."""
    biased: Collection[str] = ()
    """These are the names of the parameters that copies of a unit bias. They get no interval."""
    covariates: Collection[str] = ()
    """These are the names of the data's columns that the model uses as predictors."""
    table: tuple[pd.DataFrame, Mask] | None = None
    """If the sample holds only some columns, this is the user's whole table and a mask of the rows that were used."""
    kind: Any = None
    """Two models of one class must have an equal `kind` for their likelihoods to be compared."""
    fixed: Mapping[str, Any] = MappingProxyType({})
    """These are the constants that the model's curves depend on, beside the parameters."""
    problem: Problem
    """A subclass sets this problem before it calls `__init__`. Its estimate is `params`, except that it holds one of
    the equally good values for each parameter that the data does not identify."""
    title: str
    sample: Sample
    params: pd.Series
    """These are the estimates by name, as the user sees them."""
    estimate: Array
    """These are the estimates as `problem` holds them."""
    has_likelihood: bool
    """This is false for a model without a log-likelihood, such as a plain statistic."""
    loglik: float
    n_obs: int
    units: pd.Index

    def __init__(self, title: str, sample: Sample, params: pd.Series, loglik: float | None) -> None:
        """Record the fit. `loglik` is None for a model that has no likelihood, and users are then shown NaN."""
        if params.index.has_duplicates:
            repeated_names = params.index[params.index.duplicated()]
            raise ValueError(f"Two parameters are both called {repeated_names[0]!r}. Rename one of them.")
        limits.require(len(params), limits.STATISTICS, "The number of statistics", "Ask for fewer.")
        self.title = title
        self.sample = sample
        self.params = params
        self.has_likelihood = loglik is not None
        self.loglik = np.nan if loglik is None else float(loglik)
        self.n_obs = len(sample.data)
        self.units = sample.units
        self.estimate = self.problem.estimate

    @property
    def has_units(self) -> bool:
        """Tell whether the case bootstrap has anything to draw. If not, `no_units` says why."""
        return self.no_units == ""

    @property
    def cases_hold_something_fixed(self) -> bool:
        """Tell whether case resamples hold fixed something that simulations would vary. `case_note` says what."""
        return self.case_note != ""

    @property
    def copies_may_mislead(self) -> bool:
        """Tell whether a resample with copies of a unit may mislead. If so, `copies_note` says why."""
        return self.copies_note != ""

    @property
    def needs_caution(self) -> bool:
        """Tell whether any bootstrap of this fit may mislead. If so, `caution` says why."""
        return self.caution != ""

    def case_problem(self) -> Problem:
        """Give the problem of refitting the model to weights over its units."""
        return self.problem

    @abstractmethod
    def data_problem(self, data: Function) -> Problem:
        """Give the problem of refitting to new data sets. `data` makes one from each row of a batch."""

    def rows_problem(self, rows: ChosenRows) -> Problem:
        """Give the problem of refitting to some of the sample's rows, which `rows` chooses for each resample."""
        return self.data_problem(partial(self.sample.assemble_from, rows))

    @property
    def residual_spreads(self) -> list[int]:
        """List the places of the residuals' standard deviation, and of any other parameters of their covariance.

        A model that knows them should override this, which reads them from the names that a family or R has given.
        """
        return read_sigmas(self.params.index)

    @property
    def spreads(self) -> list[str]:
        """List the names of any variance components, and of the `residual_spreads`."""
        places = sorted([*self.components.by_place, *self.residual_spreads])
        return list(self.params.index[places])

    @property
    def bounds(self) -> Array:
        """Give the bounds as (lower, upper) x parameters, as far as they are known for each parameter on its own."""
        bounds = unbounded(len(self.params))
        bounds[LOWER, list(self.components.variances)] = 0
        return bounds

    def deviances(self, params: Array) -> Array | None:
        """Compute minus twice the data's log-likelihood at each row of `params`, up to a constant.

        Give None if the model has no likelihood.
        """
        if not self.has_likelihood or not isinstance(self.problem, Likelihood):
            return None
        n_weights = self.n_weights
        deviances = np.empty(len(params))
        for rows in even_blocks(len(params), n_weights):  # Blocks keep the array of weights small.
            weights = np.ones((len(rows), n_weights))
            deviances[rows] = -2 * self.problem.logliks(weights, params[rows])
        return deviances

    @property
    def likelihood_spread(self) -> Array | None:
        """Give each parameter's rough standard error, so that the likelihood can set intervals without simulations.

        A model gives None unless it is to be used in that way.
        """
        return None

    @property
    def has_dear_scores(self) -> bool:
        """Tell whether the gradient for one simulated data set takes several calls of another package's objective."""
        return False

    @property
    def cluster_codes(self) -> list[Indices]:
        """Give the number of each row's cluster, in one array for each way in which the rows are clustered."""
        return [] if self.sample.clusters is None else [self.sample.clusters]

    @property
    def n_weights(self) -> int:
        """Give the length of a row of weights for `problem`."""
        return len(self.units)

    @property
    def n_independent(self) -> int:
        """Count the independent observations that the fit rests on. For most models, those are the units."""
        return len(self.units)

    @property
    def n_likelihood_params(self) -> int:
        """Count the parameters that `loglik` depends on."""
        return len(self.params)

    @cached_property
    def covariance(self) -> Array:
        """Give the covariance matrix of the estimates if the model is true, with NaN for parameters that have none."""
        if not isinstance(self.problem, Likelihood):
            n_params = len(self.params)
            return np.full((n_params, n_params), np.nan)
        weights = np.ones((1, self.n_weights))
        covariances, _ = self.problem.covariances(weights, self.estimate[None])
        (covariance,) = covariances
        return covariance

    def assumed_covariance(self) -> Array:
        """Give the model's `covariance`, or for another package's fit the one that it reports."""
        return self.covariance

    @property
    def std_errors(self) -> pd.Series:
        """Give the standard errors that follow from `covariance`, by the parameters' names."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.params.index)

    def is_like(self, other: "Model") -> bool:
        """Tell whether another model's likelihood can be compared with this one's."""
        return type(self) is type(other) and bool(self.kind == other.kind)

    def holds(self, small: Any) -> bool:
        """Tell whether a smaller model that `is_like` this one may be nested in it. False means that it is not."""
        return True

    def notes(self) -> list[str]:
        """Give any further lines for the summary of the fit."""
        return []

    def observations(self) -> list[Any]:
        """Give the data that two models must share for their likelihoods to be compared."""
        return [self.sample.data]

    def contents(self) -> list[Any]:
        """Give tables or arrays by which any change in the data can be noticed."""
        return [self.sample.data, self.sample.clusters]

    def row_values(self, values: Any, argument: str) -> pd.Series:
        """Read a user's argument as one value for each row that the fit used.

        `values` is the name of a column, or has a value for each row that was used, or for each that the user gave.
        `argument` is its name in error messages.
        """
        if self.table is not None:
            whole_table, is_used = self.table
            names_a_column = isinstance(values, str)
            if names_a_column or len(values) != self.n_obs:
                return row_values(whole_table, values, argument)[is_used]
        return row_values(self.sample.data, values, argument)
