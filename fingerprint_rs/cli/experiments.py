"""The command `reproduce`, which reruns the paper's experiments and prints or draws their results.

An experiment compares *variants* of the paper's method. A variant's *speed-up* is how many times cheaper it is than
the paper's baseline, for one parameter and one required accuracy.
"""

from typing import Any

import click
import pandas as pd

_FEWEST_RESAMPLES = 40  # With fewer resamples than this, not one lies in a tail of 2.5%.


@click.command("reproduce")
@click.argument("experiment", type=click.Choice(["table2", "table3", "figures"]))
@click.option(
    "--data",
    "files",
    type=click.Path(exists=True, dir_okay=False),
    multiple=True,
    help="The published sadness file or a KNMI file; for figures, one or both. Otherwise the data is simulated.",
)
@click.option("--runs", type=click.IntRange(1), default=99, help="The number of runs, which is the paper's M.")
@click.option(
    "-B",
    "--resamples",
    "n_resamples",
    type=click.IntRange(_FEWEST_RESAMPLES),
    default=2000,
    help="The number of resamples in a run, which is the paper's B.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="The seed of the random numbers.")
@click.option(
    "--jobs", "n_jobs", type=click.IntRange(1), help="The number of processes. By default, one for each core."
)
@click.option("--out", type=click.Path(file_okay=False), required=True, help="Folder for results and finished runs.")
def reproduce_command(experiment: str, files: tuple[str, ...], runs: int, **options: Any) -> None:
    """Rerun an experiment of Mestdagh et al. (2015). The same command resumes after an interruption.

    \b
    Example:
      fingerprint-rs reproduce table2 --data pone.0060188.s004.txt --out results
    """
    from .. import reproduce  # It is imported only here, so that the other commands start sooner.

    if experiment == "figures":
        for path in reproduce.figures(files, runs=runs, **options):
            click.echo(path)
        return
    if len(files) > 1:
        raise click.UsageError(f"{experiment} takes one --data file. Leave out the others.")
    file = files[0] if files else None
    make_table = reproduce.table2 if experiment == "table2" else reproduce.table3
    speedups = make_table(file, runs=runs, **options)
    source = "simulated data" if file is None else file
    click.echo(f"Speed-ups from {runs} runs on {source} (published ones)")
    click.echo(_as_in_the_paper(speedups).to_string())


def _as_in_the_paper(speedups: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each variant and a column for each parameter and accuracy, with cells like "3.6 (3.7)".

    A cell has our speed-up, and then in brackets the published one, if there is one.
    """
    ours = speedups["speedup"].map("{:.1f}".format)
    published = speedups["published"].map(" ({:g})".format, na_action="ignore").fillna("")
    cells = speedups.assign(cell=ours + published)
    return cells.pivot_table("cell", index="variant", columns=["parameter", "accuracy"], aggfunc="first", sort=False)
