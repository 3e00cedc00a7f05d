"""The options that several commands share."""

from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

import click
import pandas as pd

from ..api.default_interval import USUAL
from ..families.base import family_names
from ..formula.terms import column_roles
from ..inference.intervals import METHODS
from ..schemes.choice import NAMES
from ..tables import Reader

Command = Callable[..., None]
Options = TypeVar("Options")

PROPORTION = click.FloatRange(0, 1, min_open=True, max_open=True)
_OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)
_PLOTS = ("distribution", "forest", "stability")


def together(*decorators: Any) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def take(kind: type[Options], given: dict[str, Any]) -> Options:
    """Move the options that are fields of the dataclass `kind` from `given` into one."""
    return kind(**{part.name: given.pop(part.name) for part in fields(kind) if part.name in given})  # type: ignore[arg-type]


def read_used(
    reader: Reader,
    file: str,
    formulas: list[str | None],
    numbers: list[str | None],
    *labels: str | None,
    with_dates: bool = False,
) -> pd.DataFrame:
    """Only the columns in use are read, so that nothing in the others matters. `with_dates` adds any of dates."""
    values, groups = column_roles(*filter(None, formulas))
    values = values - {"pi"} | set(filter(None, numbers))
    groups = (groups | set(filter(None, labels))) - values
    return replace(reader, text=[*reader.text, *groups]).read(file, sorted(values | groups), values, with_dates)[0]


layout = click.option("--format", "layout", type=click.Choice(["table", "csv", "json"]), default="table")
plot = click.option("--plot", type=_OUTPUT, help="Draw to this file: .png, .pdf or .svg.")
level = click.option("--level", type=PROPORTION, help="Confidence level.  [default: 0.95]")
seed = click.option("--seed", type=click.IntRange(0), help="By default one is chosen and reported.")
method = click.option("--method", default="auto", help="'refit' optimises every resample.")
running = together(
    click.option("--jobs", type=click.IntRange(1), help="Threads. By default, one for each core."),
    click.option("--progress/--no-progress", default=None, help="By default, for a long run in a terminal."),
)
interval = click.option(
    "--interval",
    type=click.Choice(METHODS, case_sensitive=False),
    help=f"[default: {USUAL}, or the best that the scheme has; or a saved result's own]",
)
weights = click.option("--weights", metavar="COLUMN", help="Prior weights.")
reml = click.option("--reml/--ml", default=True, help="Restricted or full maximum likelihood.")
FAMILIES = ", ".join(name for name in family_names() if name not in ("gev", "gpd"))
generalised = together(
    click.option("--link", help="logit, probit or cloglog for a probability; log, inverse or identity for the gamma."),
    click.option("--zi", metavar="FORMULA", help='For the logit of the share of extra zeros, as in "~1".'),
    click.option("--dispersion", metavar="FORMULA", help="For the logarithm of the dispersion."),
    click.option(
        "--n-agq", type=click.IntRange(0), default=1, help="Quadrature nodes. 1 is Laplace, and 0 is as in lme4."
    ),
)

reading = together(
    click.option("--encoding", help="Of FILE, such as cp1250."),
    click.option("--delimiter", help="Between the fields of FILE."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in FILE."),
    click.option("--date-format", help="Such as %d/%m/%Y."),
    click.option("--missing", metavar="TEXT", multiple=True, help="Another spelling of a missing value."),
    click.option("--text", metavar="COLUMN", multiple=True, help="A column of labels that look like numbers."),
    click.option("--skip", type=click.IntRange(0), help="Lines above the header."),
    click.option("--sheet", help="Of a workbook."),
    click.option("--value-labels/--no-value-labels", default=True, help="Read SPSS and Stata labels as factors."),
)

source = click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
inputs = together(source, click.argument("formula"))


def reporting(*plots: str) -> Callable[[Command], Command]:
    """With any further kinds of plot."""
    return together(
        level,
        interval,
        click.option("--alternative", type=click.Choice(["two-sided", "less", "greater"]), default="two-sided"),
        click.option("--inner", type=click.IntRange(2), help="Nested resamples for a studentized interval."),
        click.option("--sd", is_flag=True, help="Report standard deviations and correlations, not variances."),
        click.option("--details", is_flag=True, help="Also print each end's errors, and an account of the run."),
        layout,
        plot,
        click.option("--plot-kind", type=click.Choice([*_PLOTS, *plots]), default="distribution"),
    )


def model_command(*plots: str) -> Callable[[Command], Command]:
    return together(
        inputs,
        click.option("-B", "--resamples", type=click.IntRange(1), default=2000, help="Number of resamples."),
        seed,
        click.option(
            "--scheme", type=click.Choice(NAMES), help="What is resampled.  [default: case, or parametric if crossed]"
        ),
        click.option("--strata", metavar="COLUMN", help="For the stratified scheme."),
        click.option("--block-length", type=click.IntRange(1), help="For the moving-block scheme."),
        click.option(
            "--responses",
            type=click.Path(exists=True, dir_okay=False),
            help="A table in place of simulated responses: a column for each resample, a line for each row used.",
        ),
        method,
        click.option(
            "--null", metavar="FORMULA", help="In place of intervals, test this smaller model by likelihood ratio."
        ),
        click.option("--anova", type=click.IntRange(2, 3), metavar="TYPE", help="Or test each term: type 2 or 3."),
        reporting(*plots),
        click.option("--save", type=_OUTPUT, help="Keep the result, for `show` or for load() in Python."),
        click.option("--checkpoint", type=_OUTPUT, help="Keep the work here as it is done, and resume from it."),
        running,
        reading,
    )
