"""The values of `method=`, and the choice between learning and refitting."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

from ..core import proportion, suggestion
from .data_fingerprints import check_fingerprint, read_fingerprint
from .learning import check_learner, named_learner
from .outcomes import Unavailable
from .pilot import PilotSample, prepared
from .protocol import Fingerprinter
from .published.methods import FixedStart, Published
from .run import Job, Run
from .surrogate.run import SurrogateRun
from .verified import VerifiedRun, start_up_size

# What training and verifying cost, in nanoseconds: in all, and for each resample and parameter.
_LEARNING_FIXED, _LEARNING_EACH = 1e7, 1e3
_WORTH_GUESSING = 2e7  # Nanoseconds of refits, below which setting up fingerprints costs more than it saves.
# Learning may turn out useless, so it is tried only where it costs at most this share of refitting everything.
_STAKE = 0.1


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
        run = Run(job)
        cost, learnable = job.problem.cost, _can_afford_learning(job)
        if learnable or cost.nanoseconds * job.draws.n_resamples > _WORTH_GUESSING:
            found = job.problem.fingerprinter(None)
            # A guess saves about a third of a refit. Where "auto" would learn, it is also where those refits start.
            if not isinstance(found, Unavailable) and (learnable or found.cost.nanoseconds < cost.nanoseconds / 6):
                run.fingerprint(found)
        return run


@dataclass(frozen=True, kw_only=True)
class Auto:
    """Verified fingerprint resampling: `method="auto"`, with options.

    Parameters
    ----------
    tolerance : float
        How far an endpoint may be from the one that refitting everything would give, in bootstrap standard deviations.
    fingerprint : {1, 2, "moments"} or callable
        `1` or `2` for derivatives up to that order; `"moments"`; or a function from a resampled data set to a vector of
        numbers. By default, a surrogate learnt from shared calls where that pays, or else the derivatives that suit the
        model.
    learner : str or regressor
        `"lssvm"` (the default), `"nearest"`, `"mars"`, or a scikit-learn regressor.
    always_learn : bool
        Learn even where refitting everything would be as quick. Giving a fingerprint or a learner implies it.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> fr.bootstrap(model, 500, method=fr.Auto(tolerance=0.02), rng=1).verified
    True
    """

    tolerance: float = 0.01
    fingerprint: int | str | Callable[[Any], Any] | None = None
    learner: Any = None
    always_learn: bool = False

    label = "auto"

    def __post_init__(self) -> None:
        proportion("tolerance", self.tolerance)
        if self.fingerprint is not None:
            check_fingerprint(self.fingerprint)
        check_learner(self.learner)

    def start(self, job: Job) -> Run:
        """Begin a run. `bootstrap` calls this.

        Parameters
        ----------
        job : Job
            The problem, its resamples and the workers.

        Returns
        -------
        Run
            It refits whatever an interval then needs.
        """
        insist = self.always_learn or self.fingerprint is not None or self.learner is not None
        reason = "that is as quick as learning would be"
        if insist or _can_afford_learning(job):
            if not isinstance(found := self._verified(job), Unavailable):
                return found
            reason = found.reason
        run = Refit().start(job)
        run.note = f"Everything was refitted because {reason}."
        return run

    def _verified(self, job: Job) -> Run | Unavailable:
        """Or the reason why there are no fingerprints."""
        pilot, learner = PilotSample(job.draws, job.workers, self.tolerance), named_learner(self.learner)
        given = None if self.fingerprint is None else read_fingerprint(self.fingerprint, job)
        problem = prepared(job.problem, pilot) if given is None else job.problem
        source = given if isinstance(given, Fingerprinter) else problem.fingerprinter(given)
        if isinstance(source, Unavailable):
            return source
        parts = replace(job, problem=problem), source, learner, self.tolerance
        run = VerifiedRun(*parts) if source.surrogate is None else SurrogateRun(*parts, job.problem)
        run.n_evaluations += sum(pilot.evaluations)
        return run


def _can_afford_learning(job: Job) -> bool:
    n_resamples, n_params = job.draws.n_resamples, len(job.problem.estimate)
    learning = _LEARNING_FIXED + _LEARNING_EACH * n_resamples * n_params
    return n_resamples > start_up_size(n_params) and learning < _STAKE * job.problem.cost.nanoseconds * n_resamples


def read_method(method: Any) -> Method:
    """The method object for a value of `method=`."""
    named: dict[str, Method] = {"auto": Auto(), "refit": Refit()}
    named |= {name: FixedStart(name) for name in ("naive", "original")}
    if isinstance(method, Method) and not isinstance(method, type):
        return method
    if isinstance(method, str) and method in named:
        return named[method]
    if published := Published.named(str(method)):
        return published
    raise ValueError(f"Unknown method {method!r}. {suggestion(method, [*named, 'F1P0', 'F1P32', 'F2P32'])}")
