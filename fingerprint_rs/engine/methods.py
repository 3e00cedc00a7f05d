"""The values of `method=`, and the choice between learning and refitting."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..arrays import Array
from ..checks import proportion, suggestion
from .data_fingerprints import data_fingerprinter
from .protocol import Draws, Fingerprinter, Problem
from .run import Run
from .verified import VerifiedRun, start_up_size
from .workers import Workers

# What training and verifying cost, in nanoseconds: in all, and for each resample and parameter.
_LEARNING_FIXED, _LEARNING_EACH = 1e7, 1e3
# Learning may turn out useless, so it is tried only where it costs at most this share of refitting everything.
_STAKE = 0.1


@dataclass(frozen=True)
class Job:
    """Everything that a method works with."""

    problem: Problem
    draws: Draws
    workers: Workers
    generator: np.random.Generator
    """For the method's own choices. The draws do not depend on it."""
    materialise: Callable[[Array], Any]
    """From one row of a batch to the data set that it stands for."""


@runtime_checkable
class Method(Protocol):
    @property
    def label(self) -> str: ...

    def start(self, job: Job) -> Run: ...


@dataclass(frozen=True)
class Refit:
    """Optimise every resample to convergence, from its fingerprint's guess where that is cheap to have."""

    label = "refit"

    def start(self, job: Job) -> Run:
        run = Run(job.problem, job.draws, job.workers)
        if _can_afford_learning(job):
            fingerprinter = job.problem.fingerprinter(None)
            if not isinstance(fingerprinter, str):
                run.fingerprint(fingerprinter)
        return run


@dataclass(frozen=True, kw_only=True)
class Auto:
    """Verified fingerprint resampling: `method="auto"`, with options.

    Parameters
    ----------
    tolerance
        How far an endpoint may be from the one that refitting everything would give, in bootstrap standard deviations.
    fingerprint
        `1` or `2` for derivatives up to that order; `"moments"`; or a function from a resampled data set to a vector
        of numbers. By default, the derivatives that suit the model.
    learner
        A scikit-learn regressor. By default, an LS-SVM.
    always_learn
        Learn even where refitting everything would be as quick. Giving a fingerprint or a learner implies it.
    """

    tolerance: float = 0.01
    fingerprint: int | str | Callable[[Any], Any] | None = None
    learner: Any = None
    always_learn: bool = False

    label = "auto"

    def __post_init__(self) -> None:
        proportion("tolerance", self.tolerance)
        if not (callable(self.fingerprint) or self.fingerprint in (None, 1, 2, "moments")):
            raise ValueError(
                f"fingerprint must be 1, 2, 'moments' or a function of the data, not {self.fingerprint!r}."
            )
        if self.learner is not None and not all(hasattr(self.learner, name) for name in ("predict", "get_params")):
            raise TypeError(f"learner must be a scikit-learn regressor, not {self.learner!r}.")

    def start(self, job: Job) -> Run:
        insist = self.always_learn or self.fingerprint is not None or self.learner is not None
        reason = "that is as quick as learning would be"
        if insist or _can_afford_learning(job):
            source = self._fingerprinter(job)
            if not isinstance(source, str):
                return VerifiedRun(
                    job.problem, job.draws, job.workers, source, self.learner, self.tolerance, job.generator
                )
            reason = source
        run = Run(job.problem, job.draws, job.workers)
        run.note = f"Everything was refitted because {reason}."
        return run

    def _fingerprinter(self, job: Job) -> Fingerprinter | str:
        if isinstance(self.fingerprint, str) or callable(self.fingerprint):
            return data_fingerprinter(self.fingerprint, job.materialise, job.draws, job.problem.estimate)
        return job.problem.fingerprinter(None if self.fingerprint is None else int(self.fingerprint))


def _can_afford_learning(job: Job) -> bool:
    n_resamples, n_params = job.draws.n_resamples, len(job.problem.estimate)
    learning = _LEARNING_FIXED + _LEARNING_EACH * n_resamples * n_params
    return n_resamples > start_up_size(n_params) and learning < _STAKE * job.problem.cost.nanoseconds * n_resamples


def resolve(method: Any) -> Method:
    """The method object for a value of `method=`."""
    named: dict[str, Method] = {"auto": Auto(), "refit": Refit()}
    if isinstance(method, Method) and not isinstance(method, type):
        return method
    if isinstance(method, str) and method in named:
        return named[method]
    raise ValueError(f"Unknown method {method!r}. {suggestion(method, named)}")
