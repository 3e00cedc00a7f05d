"""One bootstrap in progress: the optimum of each resample, and how it was obtained.

A resample is *pending* until it has been refitted. An *endpoint* is a summary of the replicates that is reported, such
as an end of an interval. A local search can stop at the worse of two modes, so a run *audits* a few resamples by
searching them from several starts. That is *multistart*, and its refits are called *wide*. A *fingerprint* is a
cheap summary of a resample, and comes with a *guess* at its optimum.

Each kind of work has a label, which progress bars show. Checkpoints know the work by it, so labels must not change.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core import Array, Function, Indices, Mask, Transform, one_blas_thread
from .columns import Probabilities
from .distrust import Distrust
from .outcomes import Status, Unavailable, all_ok
from .protocol import Draws, Fingerprinter, Fingerprints, Fits, Problem, is_built_in, stray_modes, with_multistart
from .workers import Workers

FINGERPRINTS = "fingerprints"
REFITS = "refits"
WIDE_REFITS = "wide refits"

_AUDIT_COST = 10  # A wide refit costs about this many plain ones.
_AUDIT_TIME = 1e6  # The audit may always take this many nanoseconds, which no one notices.
_AUDIT_SHARE = 0.002  # The audit may also take this share of the time that refitting everything would.
_FEWEST_AUDITED = 2  # The audit searches this many resamples even where it cannot afford them.
_MOST_AUDITED = 24  # The audit searches no more resamples than this, which are enough to show a common second mode.
# With this many units a resample is much like the original data, which a built-in model has searched from those same
# starts. Its audit then searches only as many resamples as it can afford, which may be none.
_MANY_UNITS = 100


@dataclass(frozen=True)
class Goal:
    """The endpoints that have to come out as if everything had been refitted. So do standard errors, by default."""

    statistics: Transform
    """The function that takes rows of parameters to rows of reported statistics."""
    probabilities: Probabilities = ()
    """The levels of the endpoints that are quantiles: a sequence, or an array with a column for each statistic."""
    multiples: tuple[float, ...] = ()
    """The multiples m of the endpoints that are the replicates' mean plus m standard deviations."""
    thresholds: Array | None = None
    """A value for each statistic, which every replicate must be on the right side of."""
    unit: Array | None = None
    """The size that the tolerance is a share of, for each statistic. None stands for the statistic's SD."""
    allows_any_error: bool = False
    """Whether predictions may be out by any finite amount, so that the tolerance does not apply."""

    @property
    def includes_standard_errors(self) -> bool:
        """Whether the standard errors must be within the tolerance too, as they must unless the goal sets its own."""
        return self.unit is None and not self.allows_any_error

    @classmethod
    def of_means(cls, statistics: Transform, unit: Array | None = None) -> "Goal":
        """Make the goal whose one endpoint for each statistic is the mean of its replicates."""
        return cls(statistics, multiples=(0,), unit=unit)  # That is the mean plus 0 standard deviations.

    @classmethod
    def of_sides(cls, statistics: Transform, thresholds: Array) -> "Goal":
        """Make the goal that allows any error, so long as each replicate is on the right side of its threshold."""
        return cls(statistics, thresholds=thresholds, allows_any_error=True)

    @classmethod
    def of_any_predictions(cls) -> "Goal":
        """Make the goal that asks for every resample's parameters, but for no accuracy in them."""
        return cls(statistics=lambda params: params, allows_any_error=True)

    def errors(self, params: Array, *, exact: bool | np.bool_) -> Array:
        """Return endpoints x statistics prediction errors that were not measured: 0 if `exact`, and NaN if not."""
        n_endpoints = len(self.probabilities) + len(self.multiples)
        first_row = params[:1]  # One row is enough to count the statistics.
        n_statistics = self.statistics(first_row).shape[1]
        return np.full((n_endpoints, n_statistics), 0.0 if exact else np.nan)


@dataclass(frozen=True)
class Job:
    """Everything that a method works with."""

    problem: Problem
    draws: Draws
    workers: Workers
    generator: np.random.Generator
    """The source of the method's own random choices. The draws do not depend on it."""
    materialise: Function = np.copy
    """The function that takes one row of a batch to the data set that the row stands for."""


class Run:
    """A run that refits everything. Methods that predict extend it. Each array has a row for each resample."""

    def __init__(self, job: Job) -> None:
        n_resamples = job.draws.n_resamples
        self.job = job
        self.problem = job.problem
        self.draws = job.draws
        self.workers = job.workers
        self.starts = np.tile(job.problem.estimate, (n_resamples, 1))
        """The point from which each refit starts."""
        self.params = np.full_like(self.starts, np.nan)
        """Each optimum, as refitted or predicted."""
        self.status: Status = all_ok(n_resamples)
        self.refitted: Mask = np.zeros(n_resamples, dtype=bool)
        self.evaluations: Indices = np.zeros(n_resamples, dtype=np.intp)
        """The evaluations of the objective that each refit took."""
        self.n_evaluations = 0
        """All the evaluations so far, with those of fingerprints and audits."""
        self.verified = True
        """Whether every prediction that was accepted has a measure of its error."""
        self.note = ""
        """A remark on the method for the summary to print, which is empty if there is nothing to tell."""
        self.bimodal: Mask = np.zeros(n_resamples, dtype=bool)
        """The resamples that were seen to have a second mode, or an unforeseen kink."""
        self.second_mode = False
        """Whether more resamples showed a second mode than the stray few that the problem tolerates."""
        self._multistart = with_multistart(job.problem)
        """The problem with a wider search, if there is one and the run has not yet gone over to it."""
        self._refit_label = REFITS
        self._audit_is_due = True

    @property
    def pending(self) -> Indices:
        """The numbers of the resamples that have not been refitted."""
        return np.flatnonzero(~self.refitted)

    @property
    def refit_evaluations(self) -> float:
        """About how many evaluations refitting everything would take."""
        return self.n_evaluations

    def held_out(self) -> Array | None:
        """Return each resample's parameters as predicted without its own optimum, or None if nothing is predicted."""
        return None

    def note_refitting(self, why: Distrust | Unavailable) -> None:
        """Have the summary say why a method that would have predicted has refitted everything."""
        self.note = f"Everything was refitted because {why.reason}."

    def fingerprint(self, fingerprinter: Fingerprinter) -> Fingerprints:
        """Fingerprint every resample. From then on, refits start at each usable guess."""
        label = FINGERPRINTS
        if fingerprinter.surrogate is not None:
            # Another surrogate has other optima, so a checkpoint must not take them for the same work.
            label = f"optima from {len(fingerprinter.surrogate.points)} calls"
        return self._guess_all(fingerprinter, fingerprinter, label=label)

    def _guess_all(
        self, fingerprinter: Fingerprinter, work: Callable[..., Fingerprints], *per_resample: Array, label: str
    ) -> Fingerprints:
        """Fingerprint every resample by `work`, and move its start to its guess if that is usable.

        The work is the fingerprinter itself or its refinement. It is given a batch, and its rows of `per_resample`.
        """
        everything = np.arange(self.draws.n_resamples)
        fingerprints = self.workers.map(work, fingerprinter.cost, self.draws, everything, *per_resample, label=label)
        self.n_evaluations += int(fingerprints.evaluations.sum())
        usable = fingerprinter.usable(self.problem, fingerprints.guess)
        self.starts[usable] = fingerprinter.optima(fingerprints.guess[usable])
        return fingerprints

    def refit(self, indices: Indices) -> Fits:
        """Refit these resamples, and keep their optima."""
        fits = self._search(self.problem, indices, self._refit_label)
        self._keep(indices, fits)
        return fits

    def _search(self, problem: Problem, indices: Indices, label: str) -> Fits:
        """Search for these resamples' optima. Count the evaluations and note any second mode, but keep no optimum."""
        fits = self.workers.map(problem.refit, problem.cost, self.draws, indices, self.starts[indices], label=label)
        self.n_evaluations += int(fits.evaluations.sum())
        self.bimodal[indices] |= fits.second_mode
        if fits.second_mode.any() and self.bimodal.sum() > self._n_strays_tolerated(problem):
            self.second_mode = True
        return fits

    def _n_strays_tolerated(self, problem: Problem) -> float:
        """Tell how many resamples may show a second mode. Only plain refits that could be widened tolerate any."""
        if problem is self.problem and self._multistart is not None:
            return stray_modes(problem) * self.draws.n_resamples
        return 0

    def _keep(self, indices: Indices, fits: Fits) -> None:
        """Take these fits as those resamples' optima."""
        self.params[indices] = fits.params
        self.status[indices] = fits.status
        self.evaluations[indices] = fits.evaluations
        self.refitted[indices] = True

    def look_for_second_mode(self) -> None:
        """Audit a few resamples by multistart, unless that has been done."""
        if self._audit_is_due and self._multistart is not None:
            count = self._audit_size()
            if count > 0:
                self._search_widely(self._multistart, count)
        self._audit_is_due = False

    def _audit_size(self) -> int:
        """Tell how many resamples the audit for a second mode can afford to search."""
        n_resamples = self.draws.n_resamples
        affordable_refits = _AUDIT_TIME / self.problem.cost.nanoseconds + _AUDIT_SHARE * n_resamples
        is_like_original = is_built_in(self.problem) and self.draws.width >= _MANY_UNITS
        fewest = 0 if is_like_original else _FEWEST_AUDITED
        count = int(np.clip(affordable_refits / _AUDIT_COST, fewest, _MOST_AUDITED))
        return min(count, n_resamples)

    def _search_widely(self, multistart: Problem, count: int) -> None:
        """Search the first resamples from several starts. They are a random few, and the same for every method."""
        self._search(multistart, np.arange(count), WIDE_REFITS)

    @one_blas_thread()
    def verify(self, goal: Goal) -> Array:
        """Refit what the goal needs, which here is everything. Return the errors, as endpoints x statistics.

        Once a second mode has been seen, every resample is refitted from several starts.
        """
        self.look_for_second_mode()
        will_widen = self.second_mode and self._multistart is not None
        if len(self.pending) and not will_widen:
            self.refit(self.pending)  # These refits, too, may meet a second mode.
        if self.second_mode and self._multistart is not None:
            self.problem = self._widen(self._multistart)
            self._multistart = None
            self._refit_label = WIDE_REFITS
            self.refit(np.arange(self.draws.n_resamples))
        return goal.errors(self.params, exact=True)

    def _widen(self, multistart: Problem) -> Problem:
        """Prepare to refit everything from several starts, and return the problem that is to do it."""
        return multistart
