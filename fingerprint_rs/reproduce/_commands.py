"""Running the experiments on every core, keeping each finished run, and writing the results."""

import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from ..core import Array, File, replacing, whole_number
from ..core.progress import progress_bar
from ..engine.workers import job_count
from . import _studies, _toys, _trials
from ._accounting import Experiment
from ._studies import Study

_FORMAT = 1  # Part of the name of a folder of runs. Raise it if a run's record changes.


def table2(
    data: File | None = None,
    *,
    out: File,
    runs: int = 99,
    n_resamples: int = 2000,
    seed: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """The paper's Table 2: how many times fewer evaluations each variant needs for the mixed model.

    Parameters
    ----------
    data : path, optional
        The published sadness file. Without it the simulated twin is used, and a further column says so.
    out : path
        The folder for `table2.csv`, and for `table2_auto.csv` with the default method. Finished runs are kept there, so
        that the same call resumes after an interruption, and one with more `runs` adds to them.
    runs, n_resamples : int
        The paper's M and B.
    seed : int
        Selects the runs.
    n_jobs : int, optional
        Processes. By default, one for each core.

    Returns
    -------
    DataFrame
        The speed-up of each variant, parameter and accuracy, with its standard error and the published one.
    """
    return _Session(out, runs, n_resamples, seed, n_jobs).table(_studies.mixed(data))


def table3(
    data: File | None = None,
    *,
    out: File,
    runs: int = 99,
    n_resamples: int = 2000,
    seed: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """The paper's Table 3, for the GEV.

    Parameters
    ----------
    data : path, optional
        A KNMI daily file. Without it the simulated twin is used.
    out, runs, n_resamples, seed, n_jobs
        As in `table2`.

    Returns
    -------
    DataFrame
        The speed-up of each variant, parameter and accuracy, with its standard error and the published one.
    """
    return _Session(out, runs, n_resamples, seed, n_jobs).table(_studies.extremes(data))


def figures(
    data: File | Sequence[File] | None = None,
    *,
    out: File,
    runs: int = 99,
    n_resamples: int = 2000,
    seed: int = 0,
    n_jobs: int | None = None,
) -> list[Path]:
    """Draw the paper's six figures. Figures 4 and 5 share the runs of the two tables in `out`.

    Parameters
    ----------
    data : path or list of path, optional
        The sadness file, a KNMI file, or both.
    out, runs, n_resamples, seed, n_jobs
        As in `table2`.

    Returns
    -------
    list of Path
        `figure1.png` to `figure6.png`.
    """
    from . import _drawing

    session = _Session(out, runs, n_resamples, seed, n_jobs)
    given = [] if data is None else [data] if isinstance(data, str) or not isinstance(data, Sequence) else list(data)
    mixed, extremes = _studies.for_files(given)
    drawings = {
        1: lambda: _drawing.figure1(seed),
        3: lambda: _drawing.figure3(seed),
        6: lambda: _drawing.figure6(seed),
        2: lambda: _drawing.figure2(session.collect("toys", "simulated", partial(_toys.trial, n_resamples // 2))),
        4: lambda: _drawing.figure4(session.experiment(mixed), mixed.source),
        5: lambda: _drawing.figure5(session.experiment(extremes), extremes.source),
    }
    for number, draw in drawings.items():
        with replacing(session.out / f"figure{number}.png") as file:
            draw().savefig(file, dpi=110, format="png")
    return [session.out / f"figure{number}.png" for number in sorted(drawings)]


class _Session:
    def __init__(self, out: File, runs: int, n_resamples: int, seed: int, n_jobs: int | None) -> None:
        self.out, self.runs, self.seed = Path(out), whole_number("runs", runs, 1), whole_number("seed", seed, 0)
        self.n_resamples, self.n_jobs = whole_number("n_resamples", n_resamples, 40), job_count(n_jobs)
        self.out.mkdir(parents=True, exist_ok=True)

    def collect(self, name: str, tag: str, trial: Callable[[int], dict[str, Array]]) -> dict[str, Array]:
        """The records of all runs, stacked. Runs of other data or settings live in other folders."""
        from joblib import Parallel, delayed

        folder = self.out / "runs" / f"{name}-{tag}-{self.n_resamples}-{self.seed}-v{_FORMAT}"
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / f"{run}.npz" for run in range(self.runs)]
        missing = [run for run, path in enumerate(paths) if not zipfile.is_zipfile(path)]
        jobs = (delayed(_keep)(trial, self.seed * 10**6 + run, paths[run]) for run in missing)
        n_jobs = max(min(self.n_jobs, len(missing)), 1)
        with progress_bar(bool(missing), self.runs, name, " runs", initial=self.runs - len(missing)) as bar:
            for _ in Parallel(n_jobs, return_as="generator_unordered", batch_size=1)(jobs):
                bar.update()
        records = [_read(path) for path in paths]
        return {key: np.array([record[key] for record in records]) for key in records[0]}

    def experiment(self, study: Study, with_default: bool = False) -> Experiment:
        tag = "simulated" * study.simulated + study.digest
        records = self.collect(study.name, tag, partial(_trials.trial, study, self.n_resamples))
        if with_default:
            records |= self.collect(f"{study.name}_auto", tag, partial(_trials.default_trial, study, self.n_resamples))
        return Experiment(records, list(study.parameters))

    def table(self, study: Study) -> pd.DataFrame:
        with (files(__package__) / f"{study.name}_published.csv").open() as file:
            published = pd.read_csv(file)
        table = (
            self.experiment(study, with_default=True).table([*_trials.VARIANTS, "auto"]).merge(published, how="left")
        )
        if study.simulated:
            table["data"] = "simulated"
        default = table["variant"] == "auto"
        for suffix, rows in {"": table[~default], "_auto": table[default]}.items():
            with replacing(self.out / f"{study.name}{suffix}.csv") as output:
                rows.to_csv(output, index=False, float_format="%.4g", lineterminator="\n")
        return table


def _keep(trial: Callable[[int], dict[str, Array]], seed: int, path: Path) -> None:
    record = trial(seed)
    with replacing(path) as file:
        np.savez_compressed(file, **record)  # type: ignore[arg-type]


def _read(path: Path) -> dict[str, Array]:
    with np.load(path) as record:
        return dict(record)
