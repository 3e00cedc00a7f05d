"""`fingerprint-rs reproduce`."""

from typing import Any

import click


@click.command("reproduce")
@click.argument("what", type=click.Choice(["table2", "table3", "figures"]))
@click.option(
    "--data",
    "files",
    type=click.Path(exists=True, dir_okay=False),
    multiple=True,
    help="The published sadness file or a KNMI file; for figures, one or both. Otherwise the data is simulated.",
)
@click.option("--runs", type=click.IntRange(1), default=99, help="The paper's M.")
@click.option("-B", "--resamples", "n_resamples", type=click.IntRange(40), default=2000, help="The paper's B.")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--jobs", "n_jobs", type=click.IntRange(1), help="Processes. By default, one for each core.")
@click.option("--out", type=click.Path(file_okay=False), required=True, help="Folder for results and finished runs.")
def reproduce_command(what: str, files: tuple[str, ...], **options: Any) -> None:
    """Rerun an experiment of Mestdagh et al. (2015). The same command resumes after an interruption.

    \b
    Example:
      fingerprint-rs reproduce table2 --data pone.0060188.s004.txt --out results
    """
    from .. import reproduce

    if what == "figures":
        click.echo("\n".join(map(str, reproduce.figures(files, **options))))
        return
    if len(files) > 1:
        raise click.UsageError(f"{what} takes one --data file.")
    table = getattr(reproduce, what)(*files, **options)
    ours = table["speedup"].map("{:.1f}".format)
    cells = table.assign(cell=ours + table["published"].map(" ({:g})".format, na_action="ignore").fillna(""))
    wide = cells.pivot_table("cell", "variant", ["parameter", "accuracy"], aggfunc="first", sort=False)
    click.echo(f"Speed-ups from {options['runs']} runs on {files[0] if files else 'simulated data'} (published ones)")
    click.echo(wide.to_string())
