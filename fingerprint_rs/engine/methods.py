"""The values of `method=`, and the choice between learning and refitting.

A *method* is a way to obtain every resample's optimum. `Refit` searches for each one. `Auto` predicts most of them from
their fingerprints and verifies the result, where that is quicker. The paper's own methods are in `published/`.

A *fingerprint* is a cheap summary of a resample, and comes with a *guess* at its optimum. A *surrogate* is an
interpolant of each resample's objective, which is tried on the *pilot sample* of the first few resamples.

Checkpoints store each method's label and fields, so their names must not change.
"""

from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

from ..core import proportion, suggestion
from .data_fingerprints import FingerprintOption, check_fingerprint, read_fingerprint
from .learning import Regressor, check_learner, named_learner
from .outcomes import Unavailable
from .pilot import PilotSample, prepared
from .protocol import Fingerprinter
from .published.methods import NAIVE, ORIGINAL, Published
from .run import Job, Run
from .surrogate.run import SurrogateRun
from .verified import VerifiedRun, start_up_size

_LEARNING_FIXED = 1e7  # Training and verifying take this many nanoseconds, however small the run is.
_LEARNING_EACH = 1e3  # Training and verifying take this many more nanoseconds for each resample and parameter.
# Learning may turn out useless, so it is tried only where it costs at most this share of refitting everything.
_STAKE = 0.1
_WORTH_GUESSING = 2e7  # If all the refits take fewer nanoseconds than this, fingerprints cost more than they save.
# A guess saves about a third of a refit. It is made for that alone only if a refit costs this many times as much.
_GUESSES_IN_A_REFIT = 6

_PUBLISHED_EXAMPLES = ("F1P0", "F1P32", "F2P32")  # An error suggests these names of the paper's methods.
_NOT_WORTH_LEARNING = Unavailable("that is as quick as learning would be")


@runtime_checkable
class Method(Protocol):
    """A way to obtain the optimum of every resample."""

    @property
    def label(self) -> str:
        """The method's name in summaries."""

    def start(self, job: Job) -> Run:
        """Begin a run, which then refits whatever an interval needs."""


@runtime_checkable
class Verifies(Protocol):
    """A method that either refits every resample, or checks its predictions against refits."""

    @property
    def refits_all(self) -> bool:
        """Whether the method never predicts."""

    def for_further_runs(self) -> Method:
        """Return the method for a further run that an interval needs, whose problem is another."""


@dataclass(frozen=True)
class Refit:
    """Optimise every resample to convergence, from its fingerprint's guess where that is cheap to have."""

    label = "refit"
    refits_all = True

    def for_further_runs(self) -> Method:
        """Return this method itself, which suits any problem."""
        return self

    def start(self, job: Job) -> Run:
        """Begin a run. Wherever `Auto` would learn, the refits start from the guesses, as those of `Auto` do."""
        run = Run(job)
        refit_time = job.problem.cost.nanoseconds
        auto_would_learn = _can_afford_learning(job)
        if not auto_would_learn and refit_time * job.draws.n_resamples <= _WORTH_GUESSING:
            return run
        fingerprinter = job.problem.fingerprinter(order=None)
        if isinstance(fingerprinter, Unavailable):
            return run
        if auto_would_learn or fingerprinter.cost.nanoseconds < refit_time / _GUESSES_IN_A_REFIT:
            run.fingerprint(fingerprinter)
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
    fingerprint: FingerprintOption | None = None
    learner: str | Regressor | None = None
    always_learn: bool = False

    label = "auto"
    refits_all = False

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
        must_learn = self.always_learn or self.fingerprint is not None or self.learner is not None
        if not must_learn and not _can_afford_learning(job):
            return _refitting_run(job, _NOT_WORTH_LEARNING)
        run = self._verified_run(job)
        return _refitting_run(job, run) if isinstance(run, Unavailable) else run

    def for_further_runs(self) -> "Auto":
        """Return the method for a further run that an interval needs. `bootstrap` calls this.

        Returns
        -------
        Auto
            The same method, without any fingerprint or learner that was chosen for the bootstrap's own resamples.
        """
        return Auto(tolerance=self.tolerance, always_learn=self.always_learn)

    def _verified_run(self, job: Job) -> Run | Unavailable:
        """Begin a run that predicts, or say why the problem has no fingerprints to predict from."""
        learner = named_learner(self.learner)
        pilot = PilotSample(job.draws, job.workers, self.tolerance)
        if self.fingerprint is None:
            problem = prepared(job.problem, pilot)  # This may learn a surrogate.
            fingerprinter = problem.fingerprinter(order=None)
        else:
            problem = job.problem
            requested = read_fingerprint(self.fingerprint, job)
            if isinstance(requested, Fingerprinter):
                fingerprinter = requested
            else:
                fingerprinter = problem.fingerprinter(order=requested)
        if isinstance(fingerprinter, Unavailable):
            return fingerprinter

        prepared_job = replace(job, problem=problem)
        if fingerprinter.surrogate is None:
            run = VerifiedRun(prepared_job, fingerprinter, learner, self.tolerance)
        else:
            run = SurrogateRun(prepared_job, fingerprinter, learner, self.tolerance, plain=job.problem)
        run.n_evaluations += sum(pilot.evaluations)
        return run


def _refitting_run(job: Job, why: Unavailable) -> Run:
    """Begin a run that refits everything, with a note of why it does not predict."""
    run = Refit().start(job)
    run.note_refitting(why)
    return run


def _can_afford_learning(job: Job) -> bool:
    """Tell whether there are resamples left to predict after the start-up, and learning costs little beside refits."""
    n_resamples = job.draws.n_resamples
    n_params = len(job.problem.estimate)
    if n_resamples <= start_up_size(n_params):
        return False
    learning_time = _LEARNING_FIXED + _LEARNING_EACH * n_resamples * n_params
    return learning_time < _STAKE * job.problem.cost.nanoseconds * n_resamples


def read_method(method: object) -> Method:
    """Return the method that a value of `method=` stands for."""
    is_class = isinstance(method, type)  # The class `Auto` has the attributes of a method, but only `Auto()` is one.
    if isinstance(method, Method) and not is_class:
        return method
    named: dict[str, Method] = {"auto": Auto(), "refit": Refit(), "naive": NAIVE, "original": ORIGINAL}
    if isinstance(method, str) and method in named:
        return named[method]
    published = Published.named(str(method))
    if published is not None:
        return published
    advice = suggestion(method, [*named, *_PUBLISHED_EXAMPLES])
    raise ValueError(f"Unknown method {method!r}. {advice}")
