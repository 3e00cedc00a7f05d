"""The public functions that rerun the paper's experiments, and write their tables and figures.

A *study* is one of the paper's two applications, and a *run* is one bootstrap of it under every *variant* of the
paper's method. A variant's *speed-up* is how many times fewer evaluations it needs than searching from the original
optimum. A data set's *twin* is a simulated one like it, which ships with the package.
"""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..core import File, replacing
from . import _studies, _toys
from ._runs import Runner
from ._studies import Study
from ._trials import VARIANTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 110  # The resolution at which the figures are saved.


def table2(
    data: File | None = None,
    *,
    out: File,
    runs: int = 99,
    n_resamples: int = 2000,
    seed: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Rerun the paper's Table 2: how many times fewer evaluations each variant needs for the mixed model.

    Parameters
    ----------
    data : path, optional
        The published sadness file. Without it the simulated twin is used, and a further column says so.
    out : path
        The folder for `table2.csv`, and for `table2_auto.csv` with the default method. Finished runs are kept there, so
        that the same call resumes after an interruption, and one with more `runs` adds to them.
    runs, n_resamples : int
        The number of bootstraps, and of resamples in each. They are the paper's M and B.
    seed : int
        Another seed gives other runs.
    n_jobs : int, optional
        The number of processes. By default there is one for each core.

    Returns
    -------
    DataFrame
        The speed-up of each variant, parameter and accuracy, with its standard error and the published one.
    """
    runner = Runner(out, runs, n_resamples, seed, n_jobs)
    return _make_table(runner, _studies.mixed(data))


def table3(
    data: File | None = None,
    *,
    out: File,
    runs: int = 99,
    n_resamples: int = 2000,
    seed: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Rerun the paper's Table 3: how many times fewer evaluations each variant needs for the GEV.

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
    runner = Runner(out, runs, n_resamples, seed, n_jobs)
    return _make_table(runner, _studies.extremes(data))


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
        The paths of `figure1.png` to `figure6.png`.
    """
    from . import _drawing  # It imports Matplotlib, which the tables do not need.

    runner = Runner(out, runs, n_resamples, seed, n_jobs)
    studies = _studies.for_files(_as_list(data))
    # The toy models get half as many resamples as the two studies.
    toy_trial = partial(_toys.trial, n_resamples // 2)
    # The figures that need no runs come first.
    drawings: dict[int, Callable[[], Figure]] = {
        1: lambda: _drawing.figure1(seed),
        3: lambda: _drawing.figure3(seed),
        6: lambda: _drawing.figure6(seed),
        2: lambda: _drawing.figure2(runner.collect("toys", data_tag="simulated", trial=toy_trial)),
        4: lambda: _drawing.figure4(runner.experiment(studies.mixed), studies.mixed.source),
        5: lambda: _drawing.figure5(runner.experiment(studies.extremes), studies.extremes.source),
    }
    paths = []
    for number, draw in drawings.items():
        path = runner.out / f"figure{number}.png"
        with replacing(path) as file:
            draw().savefig(file, dpi=_DOTS_PER_INCH, format="png")
        paths.append(path)
    return sorted(paths)


def _as_list(data: File | Sequence[File] | None) -> list[File]:
    """Return no path, one path or several as a list."""
    if data is None:
        return []
    if isinstance(data, str) or not isinstance(data, Sequence):
        return [data]
    return list(data)


def _make_table(runner: Runner, study: Study) -> pd.DataFrame:
    """Return a study's speed-ups beside the published ones. Write them too, those of "auto" to a file of their own."""
    with (files(__package__) / f"{study.name}_published.csv").open() as file:
        published = pd.read_csv(file)
    experiment = runner.experiment(study, with_auto=True)
    table = experiment.table([*VARIANTS, "auto"]).merge(published, how="left")
    if study.is_simulated:
        table["data"] = "simulated"
    is_auto = table["variant"] == "auto"
    _write_csv(table[~is_auto], runner.out / f"{study.name}.csv")
    _write_csv(table[is_auto], runner.out / f"{study.name}_auto.csv")
    return table


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table with four significant digits. An interruption leaves no part of a file."""
    with replacing(path) as file:
        table.to_csv(file, index=False, float_format="%.4g", lineterminator="\n")
