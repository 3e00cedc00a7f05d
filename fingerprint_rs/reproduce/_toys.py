"""The paper's toy models, on simulated data. Each has one parameter, theta, whose true value is 2.

A resample's search starts at a *naive* value, at the original optimum, or at an optimum that is predicted from the
resample's fingerprint. F1 and F2 are the fingerprints of the first, and of the first two, derivatives. The *surface* is
the objective that the searches see, which is minus the log-likelihood.

In a run, `first_vertices` holds each resample's start, `points` its optimum, and `search_evaluations` its cost.
`run.order` lists the resamples as they were searched, whereas a fingerprint's `order` is that of its derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ..api.fits import Fit, read_model
from ..api.fitting import mle
from ..core import Array, Indices, one_blas_thread
from ..engine.learning import named_learner
from ..engine.protocol import Cost, Evaluate, Surface
from ..engine.published.runs import LearningRun, SimplexRun
from ..engine.run import Job
from ..engine.workers import Workers
from ..schemes.case import random_counts

N_ROWS = 100
"""The number of rows in each simulated data set."""
NAIVE_START = 1.0
"""The value of theta at which a naive search starts."""
START_NAMES = ["naive start", "original optimum", "F1", "F2"]
"""The kinds of start, in the order of the rows of a `trial`'s arrays."""

_TRUE_THETA = 2
# An exponential distribution's mean must be positive, so its bound is just above 0.
_LEAST_MEAN = 1e-9
# The constrained regression's slope may not be below its true value.
_LEAST_SLOPE = 2.0
# The nanoseconds that one evaluation of a surface is declared to take.
_EVALUATION_COST = Cost(500, compiled=False)
# The key of the resamples' random stream is drawn from below this.
_N_KEYS = 2**63


@dataclass(frozen=True)
class Toy:
    """A model, and the way to simulate data from it."""

    simulate: Callable[[np.random.Generator], Array]
    """The function that draws one data set."""
    loglik: Callable[[Array, Array], Array]
    """The function from the vector of parameters and the data to each row's log-likelihood."""
    lower: float
    """The lower bound of theta."""

    def fit(self, data: Array) -> Fit:
        """Maximise the likelihood of some data, from the naive start or else from the bound."""
        start = max(NAIVE_START, self.lower)
        return mle(self.loglik, data, [start], bounds=[(self.lower, None)])


def _simulate_exponential(generator: np.random.Generator) -> Array:
    """Return a sample from the exponential distribution whose mean is the true theta."""
    return generator.exponential(_TRUE_THETA, N_ROWS)


def _exponential_loglik(params: Array, x: Array) -> Array:
    """Return each row's log-likelihood for an exponential distribution, whose one parameter is its mean."""
    (mean,) = params
    return -np.log(mean) - x / mean


def _simulate_regression(generator: np.random.Generator) -> Array:
    """Return the columns x and y of a regression through the origin, with standard normal x and errors."""
    x = generator.normal(size=N_ROWS)
    y = _TRUE_THETA * x + generator.normal(size=N_ROWS)
    return np.column_stack([x, y])


def _regression_loglik(params: Array, data: Array) -> Array:
    """Return each row's log-likelihood for a line through the origin, with errors whose variance is known to be 1."""
    (slope,) = params
    x, y = data.T
    return -((y - slope * x) ** 2 + np.log(2 * np.pi)) / 2


EXPONENTIAL = Toy(_simulate_exponential, _exponential_loglik, lower=_LEAST_MEAN)
REGRESSION = Toy(_simulate_regression, _regression_loglik, lower=-np.inf)
CONSTRAINED = replace(REGRESSION, lower=_LEAST_SLOPE)


class Learning(NamedTuple):
    """The outcome of searching every resample from its predicted optimum."""

    run: LearningRun
    initial_errors: Array
    """Each search's start minus its optimum, in the order of the searches."""


class ToyBootstrap:
    """One simulated data set and its resamples, to be optimised in each of the paper's ways."""

    def __init__(self, toy: Toy, n_resamples: int, seed: int) -> None:
        generator = np.random.default_rng(seed)
        self.toy = toy
        self.data = toy.simulate(generator)
        self.problem = read_model(toy.fit(self.data)).problem
        key = generator.integers(_N_KEYS, dtype=np.uint64)
        self.draws = random_counts(key, n_resamples, N_ROWS)
        self.job = Job(self.problem, self.draws, Workers(n_jobs=1, progress=False), generator)
        general_surface = cast(Surface, self.problem.surface())
        self.surface = replace(general_surface, bind=self._bind, cost=_EVALUATION_COST)

    def from_fixed_start(self, start: Array) -> SimplexRun:
        """Search every resample from the same start, and return the finished run."""
        run = SimplexRun(self.job, self.surface, start)
        run.optimise(run.pending)
        return run

    def learning(self, order: int, learner: str = "lssvm") -> Learning:
        """Search every resample from the optimum that the learner predicts from fingerprints of this order."""
        run = LearningRun(self.job, self.surface, order, named_learner(learner))
        # Each stage overwrites the run's starts, so those of the resamples that are still to come are copied.
        starts = run.first_vertices.copy()
        with one_blas_thread():
            for _ in run.stages(self.draws.n_resamples):
                starts[run.pending] = run.first_vertices[run.pending]
        errors = (starts - run.points).ravel()
        return Learning(run, errors[run.order])

    def _bind(self, counts: Array) -> Evaluate:
        """Return the objective of a batch of resamples, whose `counts` of each row of data are resamples x rows.

        It evaluates all the points of a step in one call, which is many times quicker than one by one.
        """

        def minus_loglik(resamples: Indices, points: Array) -> Array:
            """Return a column with the objective of each of the `resamples` at its own point."""
            params = points.T[:, :, None]  # Each parameter is a column, which broadcasts against the rows of data.
            terms = self.toy.loglik(params, self.data)
            return -np.sum(counts[resamples] * terms, axis=1, keepdims=True)

        return minus_loglik


def trial(n_resamples: int, seed: int) -> dict[str, Array]:
    """Do one run of each unconstrained toy, and return the evaluations that each search needs.

    A toy's array has a column for each search, and a row for each of the `START_NAMES`. Those of F1 and F2 include the
    evaluations for the fingerprint.
    """
    record = {}
    for name, toy in {"exponential": EXPONENTIAL, "regression": REGRESSION}.items():
        boot = ToyBootstrap(toy, n_resamples, seed)
        learned_costs = []
        for order in (1, 2):
            run = boot.learning(order).run
            fingerprint_costs = run.fingerprinted.evaluations
            costs = run.search_evaluations + fingerprint_costs
            learned_costs.append(costs[run.order])
        naive_costs = boot.from_fixed_start(boot.surface.naive).search_evaluations
        original_costs = boot.from_fixed_start(boot.surface.optimum).search_evaluations
        record[name] = np.array([naive_costs, original_costs, *learned_costs], dtype=float)
    return record
