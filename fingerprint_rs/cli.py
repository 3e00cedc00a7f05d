"""Internal: the `fingerprint-rs` command."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pandas as pd

from . import bootstrap, datasets, gev, lmer
from .models.base import Model
from .models.formula.terms import column_roles
from .models.formula.variables import column
from .resampling import SCHEMES
from .tables import read_delimited


class _Commands(click.Group):
    """Reports warnings and a user's mistakes as plain lines on standard error."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError) as error:
                raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="fingerprint-rs")
def main() -> None:
    """Bootstrap intervals for expensive models.

    \b
    Examples:
      fingerprint-rs demo
      fingerprint-rs lmer sleep.csv "Reaction ~ Days + (Days | Subject)" --seed 1
      fingerprint-rs gev maxima.csv "level ~ year" --period 100 --at year=2030
    """


@main.command()
def demo() -> None:
    """Bootstrap the paper's mixed model, on simulated data."""
    model = lmer("sad ~ sad_lag + (sad_lag | subject)", datasets.simulated_sadness(), reml=False)
    click.echo(bootstrap(model, rng=1).summary())


def _model_command(command: Callable[..., None]) -> Callable[..., None]:
    """Add the arguments and options that every model's command has."""
    proportion = click.FloatRange(0, 1, min_open=True, max_open=True)
    decorators = [
        click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path)),
        click.argument("formula"),
        click.option("-B", "--resamples", type=click.IntRange(1), default=2000, help="Number of resamples."),
        click.option("--seed", type=click.IntRange(0), help="By default one is chosen and reported."),
        click.option("--level", type=proportion, default=0.95, help="Confidence level."),
        click.option("--scheme", type=click.Choice(list(SCHEMES)), default="case", help="What is resampled."),
        click.option("--method", default="auto", help="'refit' optimises every resample."),
        click.option("--format", "layout", type=click.Choice(["table", "csv", "json"]), default="table"),
    ]
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


@main.command("lmer")
@_model_command
@click.option("--reml/--ml", default=True, help="Restricted or full maximum likelihood.")
@click.option("--sd", is_flag=True, help="Report standard deviations and correlations, not variances.")
def lmer_command(file: Path, formula: str, reml: bool, sd: bool, **options: Any) -> None:
    """Bootstrap a linear mixed model. FILE is a CSV table, and FORMULA is written as in lme4."""
    model = lmer(formula, read_delimited(file, *column_roles(formula)), reml=reml)
    _report(model, scale="sd" if sd else "variance", **options)


@main.command("gev")
@_model_command
@click.option("--scale", "scale_formula", default="~1", help="Formula for the logarithm of the scale.")
@click.option("--shape", "shape_formula", default="~1", help="Formula for the shape.")
@click.option("--clusters", metavar="COLUMN", help="Resample whole clusters, such as years.")
@click.option("--period", "periods", type=float, multiple=True, help="Add the return level for this many rows.")
@click.option("--at", metavar="NAME=VALUE", multiple=True, help="A covariate's value for the return levels.")
def gev_command(
    file: Path,
    formula: str,
    scale_formula: str,
    shape_formula: str,
    clusters: str | None,
    periods: tuple[float, ...],
    at: tuple[str, ...],
    **options: Any,
) -> None:
    """Bootstrap a generalised extreme-value model. FILE is a table, and FORMULA gives the location, as in "y ~ x"."""
    values, labels = column_roles(formula, scale_formula, shape_formula)
    data = read_delimited(file, values, [*labels, *filter(None, [clusters])])
    if at and not periods:
        raise click.UsageError("--at places a return level, so it needs --period.")
    model = gev(formula, data, scale_formula, shape_formula, clusters)
    covariates = dict(_setting(text, data) for text in at) or None
    _report(model, derived=model.return_levels(periods, covariates) if periods else None, **options)


@main.command("reproduce")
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
    from . import reproduce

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


def _setting(text: str, data: pd.DataFrame) -> tuple[str, Any]:
    """NAME=VALUE, with the value in the type of that column."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise click.UsageError(f"--at takes NAME=VALUE, not {text!r}.")
    kind = pd.api.types.infer_dtype(column(data, name))
    readers: dict[str, Any] = {"string": str, "datetime64": pd.Timestamp, "boolean": lambda v: v.lower() == "true"}
    return name, readers.get(kind, float)(value)


def _report(
    model: Model, resamples: int, seed: int | None, layout: str, scale: str = "variance", **options: Any
) -> None:
    result = bootstrap(model, resamples, rng=seed, **options)
    if layout == "table":
        click.echo(result.summary(scale=scale))
        return
    table = result.to_frame(scale=scale)
    if layout == "csv":
        if seed is None:
            click.echo(f"Seed: {result.seed}", err=True)
        click.echo(table.rename(index=_inert).to_csv(index_label="parameter", lineterminator="\n"), nl=False)
        return
    rows = table.rename_axis("parameter").reset_index().to_dict("records")
    intervals = [{key: None if pd.isna(value) else value for key, value in row.items()} for row in rows]
    run = {"n_resamples": resamples, "seed": result.seed, "level": result.level, "n_obs": model.n_obs}
    click.echo(json.dumps({**run, "intervals": intervals}, indent=2))


def _inert(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name
