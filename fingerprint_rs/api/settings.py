"""The arguments that `bootstrap` and the other tools share, checked once."""

import secrets
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import Function, limits, one_blas_thread, whole_number
from ..engine.methods import Auto, Method, Refit, read_method
from ..engine.protocol import Draws, Problem
from ..engine.run import Job, Run
from ..engine.workers import Workers


@dataclass(frozen=True)
class Settings:
    method: Method
    seed: int
    workers: Workers

    @classmethod
    def of(cls, method: Any, rng: Any, n_jobs: Any, executor: Any, progress: bool | None) -> "Settings":
        return cls(read_method(method), read_seed(rng), Workers.of(n_jobs, executor, progress))

    @property
    def key(self) -> np.uint64:
        return stream_key(self.seed)

    def start(self, problem: Problem, draws: Draws, materialise: Function = np.copy) -> Run:
        cells = draws.n_resamples * len(problem.estimate)
        limits.require(cells, limits.REPLICATE_CELLS, "Resamples x parameters", "Ask for fewer resamples.")
        generator = np.random.default_rng(np.random.SeedSequence(self.seed).spawn(2)[1])
        with one_blas_thread():
            return self.method.start(Job(problem, draws, self.workers, generator, materialise))

    def aside(self, method: Method | None) -> "Settings":
        """For a further run that an interval needs. It is always verified, and is not checkpointed."""
        own = self.method if isinstance(self.method, Auto) else Auto()
        usual = Auto(tolerance=own.tolerance, always_learn=own.always_learn)
        method = method or (self.method if isinstance(self.method, Refit) else usual)
        return Settings(method, self.seed, replace(self.workers, journal=None))


def stream_key(seed: int) -> np.uint64:
    """Selects the stream that resamples are drawn from."""
    return np.uint64(np.random.SeedSequence(seed).spawn(2)[0].generate_state(1, np.uint64)[0])


def read_resamples(n_resamples: Any) -> int:
    n_resamples = whole_number("n_resamples", n_resamples, 1)
    limits.require(n_resamples, limits.RESAMPLES, "The number of resamples", "Ask for fewer.")
    return n_resamples


def read_seed(rng: Any) -> int:
    """The one place where `rng` becomes a seed. A chosen one has 53 bits, so that R and JSON hold it exactly."""
    if rng is None:
        return secrets.randbits(53)
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    return whole_number("rng, unless it is a NumPy Generator,", rng, 0)
