"""Doing an experiment's runs on every core, and keeping each finished one in a file, so that work can be resumed.

A *trial* is a function that does one run for a seed, and returns its *record*: some arrays by name.
"""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ..core import Array, File, replacing, whole_number
from ..core.progress import progress_bar
from ..engine.workers import job_count
from . import _trials
from ._accounting import Experiment
from ._studies import Study

Trial = Callable[[int], dict[str, Array]]

# This is part of the name of a folder of runs. Raise it if a run's record changes.
_FORMAT = 1
# The runs for one `seed` have consecutive seeds. Those for the next `seed` start this much further on.
_SEEDS_PER_EXPERIMENT = 10**6


class Runner:
    """The maker and keeper of the runs for one set of options, which are those of `table2`."""

    def __init__(self, out: File, runs: int, n_resamples: int, seed: int, n_jobs: int | None) -> None:
        self.out = Path(out)
        self.n_runs = whole_number("runs", runs, minimum=1)
        self.seed = whole_number("seed", seed, minimum=0)
        self.n_resamples = whole_number("n_resamples", n_resamples, minimum=_trials.RESAMPLES_PER_RANK)
        self.n_jobs = job_count(n_jobs)
        self.out.mkdir(parents=True, exist_ok=True)

    def experiment(self, study: Study, *, with_auto: bool = False) -> Experiment:
        """Return the runs of a study under the paper's methods and, if wanted, under the method "auto"."""
        data_tag = f"simulated{study.digest}" if study.is_simulated else study.digest
        trial = partial(_trials.trial, study, self.n_resamples)
        records = self.collect(study.name, data_tag, trial)
        if with_auto:
            auto_trial = partial(_trials.auto_trial, study, self.n_resamples)
            records |= self.collect(f"{study.name}_auto", data_tag, auto_trial)
        return Experiment(records, list(study.parameters))

    def collect(self, name: str, data_tag: str, trial: Trial) -> dict[str, Array]:
        """Return the records of all runs, with a leading axis for the runs. Only those that are not kept yet are done.

        The folder's name holds the `data_tag` and the settings, so runs of other data or settings are never mixed in.
        """
        folder = self.out / "runs" / f"{name}-{data_tag}-{self.n_resamples}-{self.seed}-v{_FORMAT}"
        folder.mkdir(parents=True, exist_ok=True)
        first_seed = self.seed * _SEEDS_PER_EXPERIMENT
        paths = {first_seed + run: folder / f"{run}.npz" for run in range(self.n_runs)}
        # An .npz file is a zip archive, so this finds those that are cut short as well as those that are absent.
        unfinished = {seed: path for seed, path in paths.items() if not zipfile.is_zipfile(path)}
        if unfinished:
            self._run(name, trial, unfinished)

        records = [_load_record(path) for path in paths.values()]
        stacked = {}
        first_record = records[0]
        for key in first_record:  # Every record has the same keys.
            stacked[key] = np.array([record[key] for record in records])
        return stacked

    def _run(self, name: str, trial: Trial, paths: dict[int, Path]) -> None:
        """Do the trial for each seed in `paths` and save it there, in parallel and with a progress bar."""
        from joblib import Parallel, delayed

        tasks = [delayed(_run_and_save)(trial, seed, path) for seed, path in paths.items()]
        n_processes = min(self.n_jobs, len(tasks))
        parallel = Parallel(n_jobs=n_processes, return_as="generator_unordered", batch_size=1)
        n_done = self.n_runs - len(tasks)
        with progress_bar(wanted=True, total=self.n_runs, label=name, unit=" runs", initial=n_done) as bar:
            for _ in parallel(tasks):
                bar.update()


def _run_and_save(trial: Trial, seed: int, path: Path) -> None:
    """Do one run and save its record. An interruption leaves no part of a file."""
    record = trial(seed)
    with replacing(path) as file:
        np.savez_compressed(file, **record)  # type: ignore[arg-type]


def _load_record(path: Path) -> dict[str, Array]:
    """Read all the arrays of a saved record."""
    with np.load(path) as record:
        return dict(record)
