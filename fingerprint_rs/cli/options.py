"""The options that several commands share, each as a decorator for a command's function.

Click passes every option to that function by name. Those that belong together are then moved into a dataclass by
`take`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import click

from ..api.default_interval import USUAL
from ..families.base import family_names
from ..inference.intervals import METHODS
from ..schemes.choice import NAMES

Command = Callable[..., None]
Decorator = Callable[[Command], Command]
Options = TypeVar("Options")

DEFAULT_LEVEL = 0.95
PROPORTION = click.FloatRange(0, 1, min_open=True, max_open=True)
FAMILIES = ", ".join(name for name in family_names() if name not in ("gev", "gpd"))
"""The names of the families of `glmer`, for its help. The families of extremes have commands of their own."""

_OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)
_PLOT_KINDS = ("distribution", "forest", "stability")


@dataclass(frozen=True)
class FamilyOptions:
    """The values of `--family` and of the options in `generalised`. Each is the argument of `glmer` with its name."""

    family: str
    link: str | None
    zi: str | None
    dispersion: str | None
    n_agq: int


@dataclass(frozen=True)
class RunOptions:
    """The values of the options `seed`, `layout`, `plot` and `running`, for a command that has no `Job`."""

    seed: int | None
    layout: str
    plot: Path | None
    jobs: int | None
    progress: bool | None


def together(*decorators: Decorator) -> Decorator:
    """Return one decorator that does what these would, if they were written above a function in this order."""

    def decorate(command: Command) -> Command:
        """Apply the last decorator first, as Python does."""
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def take(record_class: type[Options], options: dict[str, Any]) -> Options:
    """Remove from `options` those that are fields of the dataclass `record_class`, and return an instance with them."""
    values = {}
    for field in fields(record_class):  # type: ignore[arg-type]
        values[field.name] = options.pop(field.name)
    return record_class(**values)


layout = click.option("--format", "layout", type=click.Choice(["table", "csv", "json"]), default="table")
plot = click.option("--plot", type=_OUTPUT, help="Draw to this file: .png, .pdf or .svg.")
level = click.option("--level", type=PROPORTION, help="Confidence level.  [default: 0.95]")
seed = click.option("--seed", type=click.IntRange(0), help="The random seed. By default one is chosen and reported.")
method = click.option("--method", default="auto", help="'refit' optimises every resample.")
running = together(
    click.option("--jobs", type=click.IntRange(1), help="The number of threads. By default, one for each core."),
    click.option(
        "--progress/--no-progress", default=None, help="Show progress. By default, a long run in a terminal does."
    ),
)
interval = click.option(
    "--interval",
    type=click.Choice(METHODS, case_sensitive=False),
    help=f"[default: {USUAL}, or the best that the scheme has; or a saved result's own]",
)
weights = click.option("--weights", metavar="COLUMN", help="The column of prior weights.")
reml = click.option("--reml/--ml", default=True, help="Fit by restricted or by full maximum likelihood.")
generalised = together(
    click.option(
        "--link", help="The link: logit, probit or cloglog for a probability; log, inverse or identity for the gamma."
    ),
    click.option("--zi", metavar="FORMULA", help='The formula for the logit of the share of extra zeros, as in "~1".'),
    click.option("--dispersion", metavar="FORMULA", help="The formula for the logarithm of the dispersion."),
    click.option(
        "--n-agq",
        type=click.IntRange(0),
        default=1,
        help="The number of quadrature nodes. 1 is Laplace, and 0 is as in lme4.",
    ),
)

# These options are the fields of a `Reader`.
reading = together(
    click.option("--encoding", help="The encoding of FILE, such as cp1250."),
    click.option("--delimiter", help="The character between the fields of FILE."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in FILE."),
    click.option("--date-format", help="The form of the dates in FILE, such as %d/%m/%Y."),
    click.option("--missing", metavar="TEXT", multiple=True, help="Another spelling of a missing value."),
    click.option("--text", metavar="COLUMN", multiple=True, help="A column of labels that look like numbers."),
    click.option("--skip", type=click.IntRange(0), help="The number of lines above the header."),
    click.option("--sheet", help="The name of the sheet to read, if FILE is a workbook."),
    click.option("--value-labels/--no-value-labels", default=True, help="Read SPSS and Stata labels as factors."),
)

source = click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
inputs = together(source, click.argument("formula"))


def report_options(*further_plot_kinds: str) -> Decorator:
    """Return the options that make a `Report`. A command may offer further kinds of plot than the usual ones."""
    return together(
        level,
        interval,
        click.option("--alternative", type=click.Choice(["two-sided", "less", "greater"]), default="two-sided"),
        click.option(
            "--inner", type=click.IntRange(2), help="The number of nested resamples for a studentized interval."
        ),
        click.option("--sd", is_flag=True, help="Report standard deviations and correlations, not variances."),
        click.option("--details", is_flag=True, help="Also print each end's errors, and an account of the run."),
        layout,
        plot,
        click.option("--plot-kind", type=click.Choice([*_PLOT_KINDS, *further_plot_kinds]), default="distribution"),
    )


def job_options(*further_plot_kinds: str) -> Decorator:
    """Return the arguments and options that make a `Job`, with those of its `Report` and its `Reader`."""
    return together(
        inputs,
        click.option("-B", "--resamples", type=click.IntRange(1), default=2000, help="Number of resamples."),
        seed,
        click.option(
            "--scheme", type=click.Choice(NAMES), help="What is resampled.  [default: case, or parametric if crossed]"
        ),
        click.option("--strata", metavar="COLUMN", help="The column of strata, for the stratified scheme."),
        click.option("--block-length", type=click.IntRange(1), help="The rows in a block of the moving-block scheme."),
        click.option(
            "--responses",
            type=click.Path(exists=True, dir_okay=False),
            help="A table in place of simulated responses: a column for each resample, a line for each row used.",
        ),
        method,
        click.option(
            "--null", metavar="FORMULA", help="In place of intervals, test this smaller model by likelihood ratio."
        ),
        click.option(
            "--anova",
            type=click.IntRange(2, 3),
            metavar="TYPE",
            help="In place of intervals, test each term by type 2 or 3.",
        ),
        report_options(*further_plot_kinds),
        click.option("--save", type=_OUTPUT, help="Keep the result, for `show` or for load() in Python."),
        click.option("--checkpoint", type=_OUTPUT, help="Keep the work here as it is done, and resume from it."),
        running,
        reading,
    )
