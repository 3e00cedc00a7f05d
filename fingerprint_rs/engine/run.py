"""One bootstrap in progress: the optimum of each resample, and how it was obtained."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, Function, Indices, Mask, Transform, one_blas_thread
from .outcomes import Status, all_ok
from .protocol import Draws, Fingerprinter, Fingerprints, Fits, Problem, is_built_in, stray_modes, with_multistart
from .workers import Workers

# The audit for a better optimum searches resamples from several starts, which costs each about ten refits. It may take
# these nanoseconds, and this share of what refitting everything would.
_AUDIT_COST, _AUDIT_TIME, _AUDIT_SHARE = 10, 1e6, 0.002
_FEWEST_AUDITED, _MOST_AUDITED = 2, 24
# With this many units a resample is much like the original data, which a built-in model has searched from those same
# starts. Its audit then has no least number.
_MANY_UNITS = 100


@dataclass(frozen=True)
class Goal:
    """What has to come out as if everything had been refitted. Standard errors always do."""

    statistics: Transform
    """From rows of parameters to rows of reported statistics."""
    probabilities: Any = ()
    """Endpoints that are quantiles of the replicates: a sequence, or an array with a column for each statistic."""
    multiples: tuple[float, ...] = ()
    """Endpoints that are the replicates' mean plus a multiple of their standard deviation."""
    thresholds: Array | None = None
    """For each statistic, a value that every replicate must be on the right side of."""
    unit: Array | None = None
    """What the tolerance is a share of, if not each statistic's SD. Standard errors then do not count."""

    def errors(self, params: Array, exact: Any) -> Array:
        """Endpoints x statistics, where their prediction error is none or unknown."""
        shape = len(self.probabilities) + len(self.multiples), self.statistics(params[:1]).shape[1]
        return np.full(shape, 0.0 if exact else np.nan)


@dataclass(frozen=True)
class Job:
    """Everything that a method works with."""

    problem: Problem
    draws: Draws
    workers: Workers
    generator: np.random.Generator
    """For the method's own choices. The draws do not depend on it."""
    materialise: Function = np.copy
    """From one row of a batch to the data set that it stands for."""


class Run:
    """A run that refits everything. Methods that predict extend it."""

    def __init__(self, job: Job) -> None:
        self.job, self.problem, self.draws, self.workers = job, job.problem, job.draws, job.workers
        self.starts = np.tile(job.problem.estimate, (job.draws.n_resamples, 1))
        self.params = np.full_like(self.starts, np.nan)
        self.status: Status = all_ok(len(self.starts))
        self.refitted: Mask = np.zeros(len(self.starts), dtype=bool)
        self.n_evaluations = 0
        self.evaluations: Indices = np.zeros(len(self.starts), dtype=np.intp)
        """Of each resample's refit."""
        self.verified = True
        self.note = ""
        """Something about the method that the summary should tell."""
        self.second_mode = False
        """More than a stray resample was seen to have one, or an unforeseen kink."""
        self.bimodal: Mask = np.zeros(len(self.starts), dtype=bool)
        """Those that were."""
        self._multistart, self._label, self._audit_is_due = with_multistart(job.problem), "refits", True

    @property
    def pending(self) -> Indices:
        return np.flatnonzero(~self.refitted)

    @property
    def refit_evaluations(self) -> float:
        """About how many `"refit"` would take."""
        return self.n_evaluations

    def held_out(self) -> Array | None:
        """Each resample's parameters as predicted without its own optimum, if the method predicts."""
        return None

    def fingerprint(self, fingerprinter: Fingerprinter) -> Fingerprints:
        """Fingerprint every resample. From then on, refits start at each usable guess."""
        # A checkpoint knows work by its label, and another surrogate has other optima.
        label = f"optima from {len(own.points)} calls" if (own := fingerprinter.surrogate) else "fingerprints"
        return self._guess(fingerprinter, fingerprinter, label=label)

    def _guess(self, fingerprinter: Fingerprinter, work: Any, *per_resample: Array, label: str) -> Fingerprints:
        everything = np.arange(self.draws.n_resamples)
        found: Fingerprints = self.workers.map(
            work, fingerprinter.cost, self.draws, everything, *per_resample, label=label
        )
        self.n_evaluations += int(found.evaluations.sum())
        usable = fingerprinter.usable(self.problem, found.guess)
        self.starts[usable] = fingerprinter.optima(found.guess[usable])
        return found

    def refit(self, indices: Indices) -> Fits:
        return self._keep(indices, self._search(self.problem, indices, self._label))

    def _keep(self, indices: Indices, fits: Fits) -> Fits:
        self.params[indices], self.status[indices], self.refitted[indices] = fits.params, fits.status, True
        self.evaluations[indices] = fits.evaluations
        return fits

    def _search(self, problem: Problem, indices: Indices, label: str) -> Fits:
        fits = self.workers.map(problem.refit, problem.cost, self.draws, indices, self.starts[indices], label=label)
        self.n_evaluations += int(fits.evaluations.sum())
        self.bimodal[indices] |= fits.second_mode
        excused = stray_modes(problem) * len(self.bimodal) * (problem is self.problem and self._multistart is not None)
        self.second_mode |= bool(fits.second_mode.any() and self.bimodal.sum() > excused)
        return fits

    def audit(self) -> None:
        """Look for a second mode, once. The first few resamples are a random few, and the same for every method."""
        if self._audit_is_due and self._multistart is not None:
            n, cost = self.draws.n_resamples, self.problem.cost
            fewest = 0 if is_built_in(self.problem) and self.draws.width >= _MANY_UNITS else _FEWEST_AUDITED
            count = np.clip((_AUDIT_TIME / cost.nanoseconds + _AUDIT_SHARE * n) / _AUDIT_COST, fewest, _MOST_AUDITED)
            if count >= 1:
                self._search_widely(self._multistart, min(int(count), n))
        self._audit_is_due = False

    def _search_widely(self, multistart: Problem, count: int) -> None:
        self._search(multistart, np.arange(count), "wide refits")

    @one_blas_thread()
    def verify(self, goal: Goal) -> Array:
        """Refit what `goal` needs. Returns each endpoint's prediction error, as endpoints x statistics."""
        self.audit()
        if len(self.pending) and not (self.second_mode and self._multistart):
            self.refit(self.pending)
        if self.second_mode and self._multistart:
            self.problem, self._multistart, self._label = self._widened(self._multistart), None, "wide refits"
            self.refit(np.arange(self.draws.n_resamples))
        return goal.errors(self.params, exact=True)

    def _widened(self, multistart: Problem) -> Problem:
        """What everything is refitted by, once a second mode has been seen."""
        return multistart
