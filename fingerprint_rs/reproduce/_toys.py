"""The paper's toy models, on simulated data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..api.fits import Fit, read_model
from ..api.fitting import mle
from ..core import Array, one_blas_thread
from ..engine.learning import named_learner
from ..engine.protocol import Cost, Evaluate, Surface
from ..engine.published.runs import LearningRun, SimplexRun
from ..engine.run import Job
from ..engine.workers import Workers
from ..schemes.case import random_counts

N_ROWS, NAIVE_START = 100, 1.0


@dataclass(frozen=True)
class Toy:
    simulate: Callable[[np.random.Generator], Array]
    loglik: Callable[[Array, Array], Array]
    lower: float

    def fit(self, data: Array) -> Fit:
        return mle(self.loglik, data, [max(NAIVE_START, self.lower)], bounds=[(self.lower, None)])


def _through_origin(generator: np.random.Generator) -> Array:
    x = generator.normal(size=N_ROWS)
    return np.column_stack([x, 2 * x + generator.normal(size=N_ROWS)])


EXPONENTIAL = Toy(lambda generator: generator.exponential(2, N_ROWS), lambda t, x: -np.log(t[0]) - x / t[0], 1e-9)
REGRESSION = Toy(_through_origin, lambda t, d: -((d[:, 1] - t[0] * d[:, 0]) ** 2 + np.log(2 * np.pi)) / 2, -np.inf)
CONSTRAINED = replace(REGRESSION, lower=2.0)


class ToyBootstrap:
    """One simulated data set and its resamples, to be optimised in each of the paper's ways."""

    def __init__(self, toy: Toy, n_resamples: int, seed: int) -> None:
        generator = np.random.default_rng(seed)
        self.toy, self.data = toy, toy.simulate(generator)
        self.problem = read_model(toy.fit(self.data)).problem
        self.draws = random_counts(generator.integers(2**63, dtype=np.uint64), n_resamples, N_ROWS)
        self.job = Job(self.problem, self.draws, Workers(1, False), generator)
        self.surface = replace(cast(Surface, self.problem.surface()), bind=self._bind, cost=Cost(500, compiled=False))

    def _bind(self, counts: Array) -> Evaluate:
        """All the points of a step in one call, which is many times quicker than one by one."""
        return lambda rows, at: -np.sum(counts[rows] * self.toy.loglik(at.T[:, :, None], self.data), 1, keepdims=True)

    def from_fixed_start(self, naive: bool) -> SimplexRun:
        start = self.surface.naive if naive else self.surface.optimum
        run = SimplexRun(self.job, self.surface, start)
        run.optimise(run.pending)
        return run

    def learning(self, order: int, learner: str = "lssvm") -> tuple[LearningRun, Array]:
        """The finished run, and each search's initial error, in the order of the searches."""
        run = LearningRun(self.job, self.surface, order, named_learner(learner))
        starts = run.first.copy()
        with one_blas_thread():
            for _ in run.stages(self.draws.n_resamples):
                starts[run.pending] = run.first[run.pending]
        return run, (starts - run.points)[run.order, 0]


def trial(n_resamples: int, seed: int) -> dict[str, Array]:
    """For each unconstrained toy, the evaluations of each resample under (naive, original, F1, F2)."""
    record = {}
    for name, toy in {"exponential": EXPONENTIAL, "regression": REGRESSION}.items():
        boot = ToyBootstrap(toy, n_resamples, seed)
        learned = [boot.learning(order)[0] for order in (1, 2)]
        fixed = [boot.from_fixed_start(naive).spent for naive in (True, False)]
        record[name] = np.array([*fixed, *((r.spent + r.slopes.evaluations)[r.order] for r in learned)], dtype=float)
    return record
