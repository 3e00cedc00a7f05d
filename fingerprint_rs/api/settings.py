"""The arguments that `bootstrap` and the other tools share: the method, the seed, and where the work is done.

One seed gives two independent streams of random numbers. Resamples are drawn from the first, which is selected by a
*key*. The second serves the method's own random choices, such as which predictions to audit.
"""

import secrets
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..core import Function, limits, one_blas_thread, whole_number
from ..engine.methods import Auto, Method, Verifies, read_method
from ..engine.protocol import Draws, Problem
from ..engine.run import Job, Run
from ..engine.workers import Workers

_SEED_BITS = 53
"""A seed that is chosen for the user has this many bits, so that R and JSON can hold it exactly as a double."""


@dataclass(frozen=True)
class Settings:
    """How a run is to be made, after the user's arguments have been checked."""

    method: Method
    seed: int
    workers: Workers

    @classmethod
    def of(cls, method: Any, rng: Any, n_jobs: Any, executor: Any, progress: bool | None) -> "Settings":
        """Read the arguments of `bootstrap` that have these names."""
        return cls(read_method(method), read_seed(rng), Workers.of(n_jobs, executor, progress=progress))

    @property
    def refits_all(self) -> bool:
        """Whether the method is "refit", so that no further run may predict either."""
        return isinstance(self.method, Verifies) and self.method.refits_all

    @property
    def key(self) -> np.uint64:
        """The key of the stream that resamples are drawn from."""
        return stream_key(self.seed)

    def start(self, problem: Problem, draws: Draws, materialise: Function = np.copy) -> Run:
        """Begin a run of the method, which finds the problem's optimum for each resample in `draws`.

        `materialise` takes one resample to its data set, for a method whose fingerprints are summaries of the data.
        By default, the data set is a copy of the resample itself.
        """
        n_cells = draws.n_resamples * len(problem.estimate)
        limits.require(n_cells, limits.REPLICATE_CELLS, "Resamples x parameters", "Ask for fewer resamples.")
        method_rng = np.random.default_rng(_streams(self.seed).of_method)
        job = Job(problem, draws, self.workers, method_rng, materialise)
        with one_blas_thread():
            return self.method.start(job)

    def aside(self, method: Method) -> "Settings":
        """Return the settings for a further run that an interval needs, such as a jackknife. It is not checkpointed."""
        return Settings(method, self.seed, replace(self.workers, journal=None))

    def verified_method(self) -> Method:
        """Return a method for a further run, which is like this one but always checks its predictions against refits.

        It is "refit" if this one is. Otherwise it is "auto", without any fingerprint or learner that the user chose.
        """
        if isinstance(self.method, Verifies):
            return self.method.for_further_runs()
        return Auto()


def stream_key(seed: int) -> np.uint64:
    """Return the key of the stream that a seed's resamples are drawn from."""
    (key,) = _streams(seed).of_resamples.generate_state(1, np.uint64)
    return np.uint64(key)


class _Streams(NamedTuple):
    """The seeds of the two independent streams of random numbers."""

    of_resamples: np.random.SeedSequence
    of_method: np.random.SeedSequence


def _streams(seed: int) -> _Streams:
    """Derive both streams from the user's seed."""
    of_resamples, of_method = np.random.SeedSequence(seed).spawn(2)
    return _Streams(of_resamples, of_method)


def read_resamples(n_resamples: Any) -> int:
    """Check the argument `n_resamples=`, and return it as an int."""
    n_resamples = whole_number("n_resamples", n_resamples, minimum=1)
    limits.require(n_resamples, limits.RESAMPLES, "The number of resamples", "Ask for fewer.")
    return n_resamples


def read_seed(rng: Any) -> int:
    """Return the seed for the argument `rng=`: the number itself, a draw from a generator, or for None a fresh one.

    This is the one place where `rng` becomes a seed.
    """
    if rng is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**_SEED_BITS))
    return whole_number("rng, unless it is a NumPy Generator,", rng, minimum=0)
