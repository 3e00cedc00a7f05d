"""A fit that its own package refits, one resample at a time.

A *fitter* is the function by which that package does so. A *problem* is how the engine sees it: it refits a *batch*,
which is an array with a row for each resample. A problem may also offer *fingerprints*, which are cheap summaries of
the resamples that come with a guess at each one's optimum. Its *margins* tell how far some parameters are from each of
their bounds, and its *surface* is the objective itself, where that can be evaluated here.

`RefittedModel` can draw only whole units, which are rows or clusters. Its two subclasses can also make new responses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..core import Array, Function, Indices
from ..engine.outcomes import Unavailable
from ..engine.protocol import Cost, Fingerprinter, Fingerprints, Fits, Problem
from ..models.base import Model
from ..models.capabilities import HasResiduals, RefitsResponses, Simulates, Unsuited
from ..models.parameter_names import read_components
from ..models.sample import ChosenRows, Sample
from ..models.scales import VarianceComponents
from ..models.simulation import Decomposition, Simulator, with_noise
from .information import are_informative, whiten

_N_SEEDS = 2**31  # Every seed is below this, so that it fits in one of R's integers.
_FINGERPRINT_NANOSECONDS = 1e4  # A fingerprint takes about this long, besides the products that make its information.


class Fitter(Protocol):
    """A function by which a fit's own package refits resamples."""

    @property
    def cost(self) -> Cost:
        """The cost of one refit."""

    def __call__(self, resamples: list[tuple[Indices, Any]]) -> Fits:
        """Refit some resamples. Each is a *pair* of arrays of one length: its `rows_or_seed` and its `row_values`.

        The first has the positions of its rows in the data. The second has each row's cluster, frequency or new
        response, whichever the fitter takes. A fitter that simulates takes a seed as the first, and ignores the second.
        """


@dataclass(frozen=True)
class FitterProblem:
    """The problem of refitting by a fitter. It offers neither fingerprints nor an objective, and knows of no bounds."""

    fitter: Fitter
    """The function by which the fit's own package refits."""
    to_pair: Callable[[Array], tuple[Indices, Any]]
    """The function that turns one row of a batch into the pair that the fitter takes."""
    estimate: Array
    """The optimum of the original data."""

    @property
    def cost(self) -> Cost:
        return self.fitter.cost

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Have the fitter refit each resample. It chooses its own starts, so `starts` is ignored."""
        return self.fitter([self.to_pair(resample) for resample in batch])

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        return Unavailable("the fit has no scores from which to predict")

    def surface(self) -> Unavailable:
        return Unavailable("only the fit's own package has its objective")

    def margins(self, params: Array) -> Array:
        return no_margins(params)


def no_margins(params: Array) -> Array:
    """Return the margins of parameters that have no known bounds: a row for each row of `params`, and no columns."""
    return np.empty((len(params), 0))


@dataclass(frozen=True)
class InfluenceProblem(FitterProblem):
    """The problem of refitting by a fitter, where each row's influence is known. Its batches hold weights over units.

    A row's *influence* is the first-order change in the estimate when its weight rises by 1. A resample's fingerprint
    is the sum of the influences, each times the change in its row's weight.
    """

    sample: Sample
    """The sample, which turns weights over the units into weights over the rows."""
    influence: Callable[[], Array]
    """The function that returns the influences, as rows x parameters."""

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        """Offer first-order fingerprints, whatever the `order`. A resample with too little information has no guess."""
        influences = self.influence()
        whitened = whiten(influences)
        if whitened is None:
            return Unavailable("some parameter depends on too few rows to be predicted")

        def fingerprints(batch: Array) -> Fingerprints:
            """Fingerprint a batch. The features are the moves to the guesses, in about standard errors."""
            weights = self.sample.row_weights(batch)
            weight_changes = weights - 1
            features = weight_changes @ whitened
            guess = self.estimate + weight_changes @ influences
            guess[~are_informative(whitened, weights)] = np.nan
            return Fingerprints(
                features=features,
                guess=guess,
                correction=np.sum(features**2, axis=1),  # What first order leaves out grows as the move's square.
                evaluations=np.zeros(len(batch), dtype=np.intp),
            )

        n_rows, n_params = influences.shape
        n_products = n_rows * n_params**2  # Each takes about a nanosecond.
        cost = Cost(nanoseconds=_FINGERPRINT_NANOSECONDS + n_products, compiled=True)
        return Fingerprinter(fingerprints, cost)


class RefittedModel(Model):
    """A model that its own package refits. The data stays with that package, so the sample holds only row positions.

    `fitter_problem` refits by repeating the call that made the fit. `problem` is the one that serves for weights over
    the units, which is either that or a quicker one with the same optima. `reported_covariance` asks the package for
    the covariance of the estimates.
    """

    takes_fractions = False
    simulates_anywhere = False
    lacking = MappingProxyType(
        {
            Simulates: "its own package has no simulate() that is known to give new responses from its model",
            HasResiduals: "its rows are not known to be a mean plus independent noise",
            RefitsResponses: "its own package refits it, and no way is known to give that a new response",
            "fractions": "its own package refits it, and is given whole rows and no fractions of them",
        }
    )
    """For each capability that the model lacks, the reason that an error gives when a scheme or a tool needs it."""
    no_case: str | None = None
    """The reason why the model's units cannot be drawn one by one, with advice. It is None if they can be."""

    def __init__(
        self,
        title: str,
        sample: Sample,
        params: pd.Series,
        loglik: float,
        fitter_problem: FitterProblem,
        problem: Problem,
        reported_covariance: Callable[[], Array],
    ) -> None:
        self._reported_covariance = reported_covariance
        self._fitter_problem = fitter_problem
        self.problem = problem
        components = read_components(list(params.index))  # Their names show which parameters are variances.
        self.components = VarianceComponents(components)
        reported_loglik = None if np.isnan(loglik) else loglik  # A package reports NaN for a fit that has none.
        super().__init__(title, sample, params, reported_loglik)

    def assumed_covariance(self) -> Array:
        """Return the covariance of the estimates that the fit's own package reports."""
        return self._reported_covariance()

    def case_problem(self) -> Problem:
        """Return the problem of refitting to weights over the units, unless `no_case` forbids that."""
        if self.no_case is not None:
            raise Unsuited(self.no_case)
        return self.problem

    def rows_problem(self, rows: ChosenRows) -> Problem:
        """Return the problem in which the fit's own package refits the data that `rows` chooses for a resample."""
        return replace(self._fitter_problem, to_pair=rows)

    def data_problem(self, data: Function) -> Problem:
        raise Unsuited("only its own package can read new data")

    def observations(self) -> list[Any]:
        raise Unsuited("only its own package has its likelihood")


class SimulatingModel(RefittedModel):
    """A model whose own package can simulate a response from the fit, and refit to that.

    The response never leaves that package. Here a resample is only the seed for it, in a batch with one column.
    """

    simulating: Fitter
    """The fitter that simulates a response from each seed, and refits to it. The model's maker must set it."""

    def simulator(self, params: Array) -> Simulator:
        """Return the simulator that turns one uniform number into a seed. `params` must be the original estimate."""
        if not np.array_equal(params, self.estimate):
            raise Unsuited("its own package simulates from the original estimate alone")
        return Simulator(n_uniforms=1, respond=_seeds)

    def response_problem(self) -> Problem:
        """Return the problem of simulating a response from each seed in a batch, and refitting to it."""
        return FitterProblem(self.simulating, _pair_for_seed, self.estimate)

    def read_responses(self, table: Array) -> Array:
        raise Unsuited('its own package makes its responses. Use scheme="parametric"')


def _seeds(uniforms: Array) -> Array:
    """Turn uniform random numbers into seeds, which are whole numbers held as floats."""
    return np.floor(uniforms * _N_SEEDS)


def _pair_for_seed(resample: Array) -> tuple[Indices, Indices]:
    """Put a resample's seed in the form that a fitter takes. That is a pair, of which only the first is read."""
    seed = resample.astype(np.intp)
    return seed, seed


@dataclass(frozen=True)
class Noise:
    """A response that is a mean plus independent noise. Each array has a value for each row."""

    response: Array
    """The observed response."""
    mean: Array
    """The fitted mean of the response."""
    spread: Array
    """The standard deviation of the noise."""
    fitter: Fitter
    """The fitter that takes the number given with each row as that row's new response."""


class NoisyModel(RefittedModel):
    """A model whose own package refits to any new response, so that its residuals can be drawn or simulated."""

    noise: Noise
    """The response's mean and noise, and the fitter of new responses. The model's maker must set this attribute."""

    def decomposition(self) -> Decomposition:
        """Split the response into its mean and standardised residuals. There are no random effects."""
        noise = self.noise
        residuals = (noise.response - noise.mean) / noise.spread
        return Decomposition(noise.mean, noise.spread, residuals, effects=[], modes=[])

    def simulator(self, params: Array) -> Simulator:
        """Return the simulator that adds normal noise to the mean. `params` must be the original estimate."""
        if not np.array_equal(params, self.estimate):
            raise Unsuited("its fitted values are known at the original estimate alone")
        respond = partial(with_noise, self.noise.mean, spread=self.noise.spread)
        return Simulator(self.n_obs, respond)

    def response_problem(self) -> Problem:
        """Return the problem of refitting to batches that hold a new response for each resample."""
        return FitterProblem(self.noise.fitter, _pair_for_response, self.estimate)


def _pair_for_response(response: Array) -> tuple[Indices, Any]:
    """Put a new response in the form that a fitter takes: all the rows, each with its new value."""
    return np.arange(len(response)), response
