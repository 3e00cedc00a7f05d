"""Carrying out a call of `bootstrap`, once its arguments have been checked.

The *scheme* makes a `Plan` of the resamples. The model supplies the `Problem` of refitting to them, and the *method*
solves that. Each finished block of work is entered in a *journal*, so that a later run can pass over it. That is how a
result is extended, and how a run resumes from a *checkpoint*, which is a journal in a file. The file's
*identity* tells what it was made from. A model's *units* are the rows or clusters that the case bootstrap draws.
"""

import tempfile
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..core import one_blas_thread, tolerances as tol, warn
from ..engine.journal import SEARCH_ERROR, Journal
from ..engine.methods import Refit
from ..engine.proof import reproduced
from ..engine.protocol import Problem
from ..inference.report import Heading, Report
from ..inference.statistics import Statistics
from ..models.base import Model
from ..models.capabilities import refusing
from ..schemes.plan import Plan, Planner
from . import checkpoints
from .calibrating import require_calibrated
from .checkpoints import Checkpoint
from .default_interval import default_interval
from .refitting import RefittableReplicates
from .result import BootstrapResult
from .settings import Settings, read_resamples
from .user_resamples import SIMULATING_SCHEMES, UserResamples

_STATISTIC_ERROR = tol.SAME_OPTIMUM / 10
"""How nearly a stored value of a statistic must come out again, in bootstrap SD. It is small, as there is no search."""
_LEAST_SHARE_REPRODUCED = 0.5
"""If a smaller share of the stored optima that are tried come out again, the checkpoint is another model's."""


@dataclass(frozen=True)
class BootstrapJob:
    """Everything that defines a bootstrap, but for the number of resamples."""

    model: Model
    scheme: Planner
    user_resamples: UserResamples | None
    """Any resamples that the user made. They take the place of the scheme's own."""
    statistics: Statistics
    level: float
    interval: str | None
    """The result's default interval, if the user chose one."""
    settings: Settings
    remark: str
    """A line for the account of the run, which may be empty."""
    checkpoint: Checkpoint | None = None

    def run(self, n_resamples: int) -> BootstrapResult:
        """Make the bootstrap from the start, without a checkpoint."""
        return self._run(Journal([]), n_resamples)

    def run_with_checkpoint(self, path: Path, n_resamples: int, *, seed_given: bool) -> BootstrapResult:
        """Make the bootstrap, keeping its work in this file and taking over any that is there already.

        Unless the user gave the seed, an existing file's seed is taken over too.
        """
        with warnings.catch_warnings(action="ignore"):
            # This refuses a scheme that does not suit, before a file is begun for it.
            self._plan_and_problem(n_resamples=1)
        checkpoint = Checkpoint(path)
        stored = checkpoint.resume(self._identity(), self.settings.seed, seed_given=seed_given)
        settings = replace(self.settings, seed=stored.seed)
        resumed = replace(self, settings=settings, checkpoint=checkpoint)
        journal = Journal(stored.entries, checkpoint.keep, from_file=True)
        return resumed._run(journal, n_resamples, needs_proof=True)  # noqa: SLF001

    def _extend(self, journal: Journal, n_resamples: int) -> BootstrapResult:
        """Make the bootstrap again with more resamples, passing over the work in an earlier run's journal."""
        return self._run(Journal(journal.entries, journal.keep), read_resamples(n_resamples))

    def _run(self, journal: Journal, n_resamples: int, *, needs_proof: bool = False) -> BootstrapResult:
        """Make the bootstrap, passing over the journal's work. If that `needs_proof`, some is done again first.

        If the run is interrupted or fails, a note on the error tells how to go on from the work so far.
        """
        plan, problem = self._plan_and_problem(n_resamples)
        interval = self._default_interval(plan, problem)
        if needs_proof:
            journal = self._proven(journal, plan, problem)
        try:
            return self._result(journal, plan, problem, interval)
        except (KeyboardInterrupt, Exception) as error:
            is_warning = isinstance(error, Warning)  # The user has asked for warnings to be raised as errors.
            if journal.entries and not is_warning:
                with suppress(OSError, ValueError):  # A disk that fails must not hide the error.
                    path = str(self._rescue(journal))
                    error.add_note(f"The work so far is kept. To go on, repeat the call with checkpoint={path!r}.")
            raise

    def _plan_and_problem(self, n_resamples: int) -> tuple[Plan, Problem]:
        """Plan the resamples, and get the model's problem for them. A scheme that does not suit it is refused."""
        asked_for = f'scheme="{self.scheme.name}"'
        if self.user_resamples is not None and self.user_resamples.is_named_in_refusals:
            asked_for = f"{self.user_resamples.argument}="
        advice = ""
        if not self.model.has_units and self.scheme.name not in SIMULATING_SCHEMES:
            advice = 'Or use scheme="parametric".'

        with refusing(asked_for, advice), one_blas_thread():
            if self.user_resamples is None:
                plan = self.scheme.plan(self.model, n_resamples, self.settings.key)
            else:
                plan = self.user_resamples.plan(self.model, self.settings.key)
            plan = self._with_cautions_of_model(plan)
            return plan, plan.problem_of(self.model)

    def _with_cautions_of_model(self, plan: Plan) -> Plan:
        """Add to a plan what the model has to say about resampling by its units, and warn if copies of them mislead.

        Each of the model's notes is empty if it has nothing to say.
        """
        if self.scheme.name in SIMULATING_SCHEMES:
            return plan
        notes = [self.model.case_note]
        may_copy_units = self.scheme.name != "wild"  # The wild bootstrap works unit by unit, but keeps each one once.
        if may_copy_units and self.model.copies_may_mislead:
            warn(self.model.copies_note)
            notes.append(self.model.copies_note)
            plan = replace(plan, biased={*plan.biased, *self.model.biased})
        notes.append(plan.note)
        return replace(plan, note="\n".join(note for note in notes if note))

    def _default_interval(self, plan: Plan, problem: Problem) -> str:
        """Return the interval that the user chose, if the plan allows it, or else the usual one for the scheme."""
        if self.interval is None:
            return default_interval(self.scheme.name, plan, self.model, problem)
        if self.interval == "calibrated":
            require_calibrated(plan)
        return self.interval

    def _proven(self, journal: Journal, plan: Plan, problem: Problem) -> Journal:
        """Do a few of the checkpoint's resamples again, and return its journal if they all come out the same.

        The same data and estimate do not show that a user's function is the same. If only some optima differ, the
        searches may be to blame, so the checkpoint is abandoned with a warning and an empty journal is returned. If
        most do, or if any value of a statistic does, the checkpoint is refused.
        """
        assert self.checkpoint is not None
        is_statistic = not self.model.has_likelihood  # A statistic is computed with no search.
        tolerance = _STATISTIC_ERROR if is_statistic else SEARCH_ERROR
        with one_blas_thread():
            is_same = reproduced(journal, problem, plan.draws, tolerance)
        if is_same is None or is_same.all():
            return journal

        finding = f"{np.sum(~is_same)} of {len(is_same)} resamples that were done again came out differently"
        if is_statistic or is_same.mean() < _LEAST_SHARE_REPRODUCED:
            raise self.checkpoint.refusal(f"another function or model: {finding}")
        warn(f"The checkpoint {self.checkpoint.path} is not used: {finding}. It may hold optima that are not the best.")
        self.checkpoint.is_abandoned = True
        return Journal([])

    def _result(self, journal: Journal, plan: Plan, problem: Problem, interval: str) -> BootstrapResult:
        """Run the method on the plan's resamples, entering its work in the journal, and return the result."""
        workers = replace(self.settings.workers, journal=journal)
        settings = replace(self.settings, workers=workers)
        is_exhaustive = plan.probabilities is not None  # The plan lists every possible resample, with its probability.
        if is_exhaustive:
            settings = replace(settings, method=Refit())

        run = settings.start(problem, plan.draws, plan.materialise)
        replicates = RefittableReplicates(run, self.statistics, plan, settings, self.model, self.remark)
        report = Report(replicates, self.level, interval, settings.seed, self._heading(plan, settings))
        rerun = partial(self._extend, journal) if self._is_random(plan) else None
        result = BootstrapResult(report, rerun)
        self.statistics.warn_of_undefined(run.params)
        return result

    def _is_random(self, plan: Plan) -> bool:
        """Tell whether the resamples are drawn from the seed, and so are neither the user's nor an exhaustive list."""
        return self.user_resamples is None and plan.probabilities is None

    def _heading(self, plan: Plan, settings: Settings) -> Heading:
        """Return the summary's three lines on the model, the data and the resamples."""
        resamples = (
            f"{self.scheme.name.capitalize()} bootstrap, {plan.draws.n_resamples:,} resamples, "
            f"method {settings.method.label}"
        )
        if self.user_resamples is not None:
            resamples += f", from given {self.user_resamples.argument}"
        elif self._is_random(plan):
            resamples += f", seed {settings.seed}"
        return Heading(on_model=[self.model.title, self.model.sample.describe()], on_resamples=resamples)

    def _rescue(self, journal: Journal) -> Path:
        """Return the path of a checkpoint with the journal's work: the run's own, or else a new temporary one."""
        if self.checkpoint is not None and not self.checkpoint.is_abandoned:
            return self.checkpoint.path
        folder = tempfile.mkdtemp(prefix="fingerprint-rs-")
        checkpoint = Checkpoint(Path(folder, "checkpoint"))
        checkpoint.begin(self._identity(), self.settings.seed)
        checkpoint.keep(*journal.entries)
        return checkpoint.path

    def _identity(self) -> checkpoints.Identity:
        """Describe what a checkpoint must have been made from, to serve for this bootstrap."""
        table = None if self.user_resamples is None else self.user_resamples.table_to_hash()
        return checkpoints.identity(self.model, self.scheme, self.settings.method, table)
