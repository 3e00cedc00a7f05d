"""A fit that its own package refits, one resample at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..core import Array, Function, Indices, Mask, tolerances as tol
from ..engine.outcomes import Unavailable
from ..engine.protocol import Cost, Fingerprinter, Fingerprints, Fits, Problem
from ..models.base import Model
from ..models.capabilities import HasResiduals, RefitsResponses, Simulates, Unsuited
from ..models.parameter_names import read_components
from ..models.sample import ChosenRows, Sample
from ..models.scales import VarianceComponents
from ..models.simulation import Decomposition, Simulator, with_noise

LEAST_INFORMATION = 0.05
"""With less than this share of the data's in some direction, a resample may not determine its optimum."""


class Fitter(Protocol):
    @property
    def cost(self) -> Cost: ...

    def __call__(self, resamples: list[tuple[Indices, Any]]) -> Fits:
        """From each resample's rows, and a number for each: that of its cluster, its frequency or its response."""


@dataclass(frozen=True)
class FitterProblem:
    """Batches hold whatever `rows` reads."""

    fitter: Fitter
    rows: ChosenRows
    estimate: Array

    @property
    def cost(self) -> Cost:
        return self.fitter.cost

    def refit(self, batch: Array, starts: Array) -> Fits:
        return self.fitter(list(map(self.rows, batch)))

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        return Unavailable("the fit has no scores from which to predict")

    def surface(self) -> Unavailable:
        return Unavailable("only the fit's own package has its objective")

    def margins(self, params: Array) -> Array:
        return params[:, :0]


@dataclass(frozen=True)
class InfluenceProblem(FitterProblem):
    """Batches hold weights. A resample's fingerprint is the sum of its rows' first-order influences on the estimate."""

    sample: Sample
    influence: Callable[[], Array]
    """Rows x parameters."""

    def fingerprinter(self, order: int | None) -> Fingerprinter | Unavailable:
        rows = self.influence()
        if (whitened := whiten(rows)) is None:
            return Unavailable("some parameter depends on too few rows to be predicted")

        def of(batch: Array) -> Fingerprints:
            weights = self.sample.row_weights(batch)
            features = (weights - 1) @ whitened
            guess = np.where(informative(whitened, weights)[:, None], self.estimate + (weights - 1) @ rows, np.nan)
            return Fingerprints(features, guess, np.sum(features**2, axis=1), np.zeros(len(batch), dtype=np.intp))

        return Fingerprinter(of, Cost(1e4 + rows.size * rows.shape[1], compiled=True))


def whiten(rows: Array) -> Array | None:
    """The same space of columns, orthonormal. None if they are dependent."""
    sizes = np.linalg.norm(rows, axis=0)
    if not (np.isfinite(sizes).all() and sizes.all()):
        return None
    basis, values, _ = np.linalg.svd(rows / sizes, full_matrices=False)
    return basis if len(values) == rows.shape[1] and values[-1] > tol.FINEST_STEP * values[0] else None


def informative(whitened: Array, weights: Array) -> Mask:
    """Which rows of weights keep some of the scores' variation in every direction."""
    return np.array([np.linalg.eigvalsh(whitened.T * each @ whitened)[0] > LEAST_INFORMATION for each in weights])


class RefittedModel(Model):
    """Its sample holds only the numbers of the rows, since the data stays with the fit's own package."""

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
    no_case = ""
    """Why its units cannot be drawn one by one, if so, and what to do."""

    def __init__(
        self,
        title: str,
        sample: Sample,
        params: pd.Series,
        loglik: float,
        own: FitterProblem,
        problem: Any,
        reported: Callable[[], Array],
    ) -> None:
        """`reported` asks the fit's own package for the covariance."""
        self._reported = reported
        self.own = own
        self.problem = problem
        self.components = VarianceComponents(read_components(list(params.index)))
        super().__init__(title, sample, params, loglik)

    def assumed_covariance(self) -> Array:
        return self._reported()

    def case_problem(self) -> Problem:
        if self.no_case:
            raise Unsuited(self.no_case)
        return self.problem

    def rows_problem(self, rows: ChosenRows) -> Problem:
        return replace(self.own, rows=rows)

    def data_problem(self, data: Function) -> Problem:
        raise Unsuited("only its own package can read new data")

    def observations(self) -> list[Any]:
        raise Unsuited("only its own package has its likelihood")


class SimulatingModel(RefittedModel):
    """Its own package can simulate a response from the fit, and refit to that. A resample is only the seed for it."""

    simulating: Fitter
    """It takes the seed in place of the rows."""

    def simulator(self, params: Array) -> Simulator:
        if not np.array_equal(params, self.estimate):
            raise Unsuited("its own package simulates from the original estimate alone")
        return Simulator(1, lambda uniforms: np.floor(uniforms * 2**31))

    def response_problem(self) -> Problem:
        return FitterProblem(self.simulating, lambda seed: (seed.astype(np.intp),) * 2, self.estimate)

    def read_responses(self, table: Array) -> Array:
        raise Unsuited('its own package makes its responses. Use scheme="parametric"')


@dataclass(frozen=True)
class Noise:
    """A response that is a mean plus independent noise. Each array has a value for each row."""

    response: Array
    mean: Array
    spread: Array
    fitter: Fitter
    """It takes a new response as the rows' numbers."""


class NoisyModel(RefittedModel):
    """Its own package refits to any new response, so that its residuals can be drawn or simulated."""

    noise: Noise

    def decomposition(self) -> Decomposition:
        noise = self.noise
        return Decomposition(noise.mean, noise.spread, (noise.response - noise.mean) / noise.spread, [], [])

    def simulator(self, params: Array) -> Simulator:
        if not np.array_equal(params, self.estimate):
            raise Unsuited("its fitted values are known at the original estimate alone")
        return Simulator(self.n_obs, partial(with_noise, self.noise.mean, spread=self.noise.spread))

    def response_problem(self) -> Problem:
        return FitterProblem(self.noise.fitter, lambda response: (np.arange(self.n_obs), response), self.estimate)
