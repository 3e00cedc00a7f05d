"""`bootstrap`, which checks its arguments and joins a model, a scheme and a method."""

import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core import File, one_blas_thread, proportion, tolerances as tol, warn
from ..engine.journal import SEARCH_ERROR, Journal
from ..engine.methods import Refit
from ..engine.proof import reproduced
from ..engine.protocol import Problem
from ..inference.intervals import read_interval
from ..inference.report import Report
from ..inference.statistics import Derived, Statistics
from ..models.base import Model
from ..models.capabilities import refusing
from ..schemes.case import plan_from_counts
from ..schemes.choice import read_scheme
from ..schemes.named_counts import in_order_of_units
from ..schemes.plan import Plan, Planner
from ..schemes.responses import plan_from_responses
from . import checkpoints
from .calibrating import require_calibrated
from .default_interval import default_interval
from .fits import read_model
from .refitting import RefittableReplicates
from .result import BootstrapResult
from .settings import Settings, read_resamples

_PARAMETRIC = "The parametric scheme is this model's default, because {}."
_SIMULATING = "parametric", "residual", "semiparametric"


def bootstrap(
    model: Any,
    n_resamples: int = 2000,
    *,
    scheme: Any = None,
    method: Any = "auto",
    level: float = 0.95,
    interval: str | None = None,
    derived: Derived | None = None,
    rng: Any = None,
    counts: Any = None,
    responses: Any = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    checkpoint: File | None = None,
) -> BootstrapResult:
    """Bootstrap a fitted model.

    Parameters
    ----------
    model : fitted model
        A model fitted by this package, or a fitted statsmodels result.
    n_resamples : int
        How many resamples to draw. With `counts` or `responses`, their rows decide instead.
    scheme : str or scheme, optional
        `"case"` draws the model's units with replacement, and is the default. `"parametric"` simulates responses from
        the fit, and is the default for crossed factors. There are also `"residual"`, `"semiparametric"`, `"wild"`,
        `"bayesian"`, `"two-stage"`, `"moving-block"` and `"exhaustive"`. `Stratified`, `MovingBlock`, `Wild` and
        `Parametric` take options, and `extend.Scheme` adds your own.
    method : str, Auto or Published
        `"auto"` predicts most optima and refits those that matter, until each endpoint is within 0.01 bootstrap SD of
        what refitting everything gives. `"refit"` optimises every resample. `"naive"`, `"original"` and `"F<g>P<p>"`
        are the paper's methods. `Auto(...)` and `Published(...)` take options.
    level : float
        The default confidence level of the result.
    interval : str, optional
        The result's default interval, as `confint` names them. Without it, that is `"calibrated"`, or for a scheme that
        has none, the one that covers best there.
    derived : callable, optional
        A function from a data frame of parameters to a dict of further columns, computed row by row.
    rng : int or Generator, optional
        A seed or a NumPy Generator. The seed, given or chosen, is the result's `seed`.
    counts : array_like, optional
        Resamples x units multiplicities, to use in place of random draws. A data frame's columns are matched to
        `model.units` by label, and an array's are in their order.
    responses : array_like, optional
        Resamples x rows, to use in place of simulated responses. The rows are those that the model kept, in the data's
        order. A binomial response is given as successes.
    n_jobs : int, optional
        Threads for a compiled model, by default one for each core; or processes for any other, by default none. -1 is
        every core. Results do not depend on it.
    executor : Executor or Client, optional
        A Dask client or a `concurrent.futures` executor, in place of `n_jobs`.
    progress : bool, optional
        Whether to show a progress bar. By default, only for a long run in a terminal or notebook.
    checkpoint : path, optional
        A file that keeps the work as it is done. The same call then resumes, or adds resamples to a finished run.

    Returns
    -------
    BootstrapResult
        The replicates, with `confint`, `summary`, `plot` and `save`.

    Raises
    ------
    ValueError
        If the scheme or the method does not suit the model, or the checkpoint is that of another run.

    References
    ----------
    Mestdagh, Verdonck, Duisters and Tuerlinckx (2015), Scientific Reports 5:16970.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> icc = lambda p: {"icc": p["var_(Intercept)|subject"] / (p["var_(Intercept)|subject"] + p["sigma"] ** 2)}
    >>> fr.bootstrap(model, derived=icc, rng=1).confint().index.tolist()
    ['(Intercept)', 'sad_lag', 'var_(Intercept)|subject', 'sigma', 'icc']
    """
    model = read_model(model)
    n_resamples = read_resamples(n_resamples)
    given = _Given.of(in_order_of_units(model, counts), responses)
    note = _PARAMETRIC.format(model.no_units) if scheme is None and given is None and model.no_units else ""
    if scheme is None:
        scheme = given.schemes[0] if given else "parametric" if note else "case"
    scheme = read_scheme(scheme)
    if given and scheme.name not in given.schemes:
        raise ValueError(f"{given.name} {given.meaning}, so it cannot be used with scheme={scheme.name!r}.")
    # With given resamples the seed only picks the audit, and a fixed one makes the result reproducible.
    settings = Settings.of(method, 0 if rng is None and given else rng, n_jobs, executor, progress)
    statistics = Statistics.of(model, derived)
    interval = None if interval is None else read_interval(interval)
    job = _Job(model, scheme, given, statistics, proportion("level", level), interval, settings, note)
    if model.caution:
        warn(model.caution)
    if checkpoint is None:
        return job.run(Journal([]), n_resamples)
    file = checkpoints.Checkpoint(Path(checkpoint))
    with warnings.catch_warnings(action="ignore"):
        job.plan(1)  # Refuse a scheme that does not suit before a file is begun for it.
    seed, earlier = file.resume(job.identity(), settings.seed, rng is not None)
    job = replace(job, settings=replace(settings, seed=seed), file=file)
    return job.run(Journal(earlier, file.keep, from_file=True), n_resamples, prove=True)


@dataclass(frozen=True)
class _Given:
    """Resamples that the user made."""

    name: str
    table: Any
    plan: Callable[[Model, Any, np.uint64], Plan]
    meaning: str
    schemes: tuple[str, ...]

    @classmethod
    def of(cls, counts: Any, responses: Any) -> "_Given | None":
        if counts is not None and responses is not None:
            raise ValueError("Give counts or responses, not both.")
        if responses is not None:
            schemes = *_SIMULATING, "wild"
            return cls("responses", responses, plan_from_responses, "takes the place of simulated responses", schemes)
        meaning = "says how often each unit is drawn"
        return None if counts is None else cls("counts", counts, plan_from_counts, meaning, ("case",))


@dataclass(frozen=True)
class _Job:
    model: Model
    scheme: Planner
    given: _Given | None
    statistics: Statistics
    level: float
    interval: str | None
    settings: Settings
    note: str
    file: checkpoints.Checkpoint | None = None

    def identity(self) -> dict[str, Any]:
        table = self.given and (self.given.table if self.given.name == "counts" else np.transpose(self.given.table))
        return checkpoints.identity(self.model, self.scheme, self.settings.method, table)

    def plan(self, n_resamples: int) -> tuple[Plan, Problem]:
        model, key, given, name = self.model, self.settings.key, self.given, self.scheme.name
        advice = ' Or use scheme="parametric".' * bool(model.no_units and name not in _SIMULATING)
        with refusing("responses=" if given and name != "case" else f'scheme="{name}"', advice), one_blas_thread():
            plan = given.plan(model, given.table, key) if given else self.scheme.plan(model, n_resamples, key)
            by_units = name not in _SIMULATING
            if copied := model.copies_note * (by_units and name != "wild"):
                warn(copied)
                plan = replace(plan, biased={*plan.biased, *model.biased})
            notes = model.case_note * by_units, copied, plan.note
            return replace(plan, note="\n".join(filter(None, notes))), plan.problem_of(model)

    def _proven(self, journal: Journal, plan: Plan, problem: Problem) -> Journal:
        """The same data and estimate do not show that a user's function is the same."""
        assert self.file is not None
        exact = np.isnan(self.model.loglik)
        with one_blas_thread():
            same = reproduced(journal, problem, plan.draws, tol.SAME_OPTIMUM / 10 if exact else SEARCH_ERROR)
        if same.all():
            return journal
        found = f"{np.sum(~same)} of {len(same)} resamples that were done again came out differently"
        if exact or same.mean() < 0.5:
            raise self.file.refusal(f"another function or model: {found}")
        warn(f"The checkpoint {self.file.path} is not used: {found}. It may hold optima that are not the best.")
        self.file.failed = True
        return Journal([])

    def run(self, journal: Journal, n_resamples: int, prove: bool = False) -> BootstrapResult:
        plan, problem = self.plan(n_resamples)
        if self.interval == "calibrated":
            require_calibrated(plan)
        interval = self.interval or default_interval(self.scheme.name, plan, self.model, problem)
        journal = self._proven(journal, plan, problem) if prove else journal
        random = self.given is None and plan.probabilities is None
        settings = replace(self.settings, workers=replace(self.settings.workers, journal=journal))
        if plan.probabilities is not None:
            settings = replace(settings, method=Refit())
        source = f", seed {settings.seed}" if random else f", from given {self.given.name}" if self.given else ""
        heading = [
            self.model.title,
            self.model.sample.describe(),
            f"{self.scheme.name.capitalize()} bootstrap, {plan.draws.n_resamples:,} resamples, "
            f"method {settings.method.label}{source}",
        ]
        try:
            run = settings.start(problem, plan.draws, plan.materialise)
            replicates = RefittableReplicates(run, self.statistics, plan, settings, self.model, self.note)
            rerun = partial(self._extend, journal) if random else None
            result = BootstrapResult(Report(replicates, self.level, interval, settings.seed, heading), rerun)
            self.statistics.warn_of_undefined(run.params)
            return result
        except (KeyboardInterrupt, Exception) as error:
            with suppress(OSError, ValueError):  # A disk that fails must not hide the error.
                if journal.entries and not isinstance(error, Warning):
                    path = str(self._rescue(journal))
                    error.add_note(f"The work so far is kept. To go on, repeat the call with checkpoint={path!r}.")
            raise

    def _extend(self, journal: Journal, n_resamples: int) -> BootstrapResult:
        return self.run(Journal(journal.entries, journal.keep), read_resamples(n_resamples))

    def _rescue(self, journal: Journal) -> Path:
        if self.file is not None and not self.file.failed:
            return self.file.path
        file = checkpoints.Checkpoint(Path(tempfile.mkdtemp(prefix="fingerprint-rs-"), "checkpoint"))
        file.resume(self.identity(), self.settings.seed, seed_given=True)
        file.keep(*journal.entries)
        return file.path
