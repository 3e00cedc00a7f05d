"""The options that several commands share."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click

from ..inference.intervals import METHODS
from ..schemes.choice import NAMES

Command = Callable[..., None]
Options = TypeVar("Options")

_LEVEL = click.FloatRange(0, 1, min_open=True, max_open=True)
_OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)


def _together(*decorators: Any) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def take(kind: type[Options], given: dict[str, Any]) -> Options:
    """Move the options that are fields of the dataclass `kind` from `given` into one."""
    return kind(**{part.name: given.pop(part.name) for part in fields(kind) if part.name in given})  # type: ignore[arg-type]


reporting = _together(
    click.option("--level", type=_LEVEL, help="Confidence level.  [default: 0.95]"),
    click.option("--interval", type=click.Choice(METHODS, case_sensitive=False), default="percentile"),
    click.option("--alternative", type=click.Choice(["two-sided", "less", "greater"]), default="two-sided"),
    click.option("--inner", type=click.IntRange(2), help="Nested resamples for a studentized interval."),
    click.option("--sd", is_flag=True, help="Report standard deviations and correlations, not variances."),
    click.option("--format", "layout", type=click.Choice(["table", "csv", "json"]), default="table"),
    click.option("--plot", type=_OUTPUT, help="Draw to this file: .png, .pdf or .svg."),
    click.option("--plot-kind", type=click.Choice(["distribution", "forest", "stability"]), default="distribution"),
)

model_command = _together(
    click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True)),
    click.argument("formula"),
    click.option("-B", "--resamples", type=click.IntRange(1), default=2000, help="Number of resamples."),
    click.option("--seed", type=click.IntRange(0), help="By default one is chosen and reported."),
    click.option(
        "--scheme", type=click.Choice(NAMES), help="What is resampled.  [default: case, or parametric if crossed]"
    ),
    click.option("--strata", metavar="COLUMN", help="For the stratified scheme."),
    click.option("--block-length", type=click.IntRange(1), help="For the moving-block scheme."),
    click.option(
        "--responses",
        type=click.Path(exists=True, dir_okay=False),
        help="A table to use in place of simulated responses: a column for each resample, a line for each row used.",
    ),
    click.option("--method", default="auto", help="'refit' optimises every resample."),
    click.option(
        "--null", metavar="FORMULA", help="In place of intervals, test this smaller model by likelihood ratio."
    ),
    reporting,
    click.option("--save", type=_OUTPUT, help="Keep the result, for `show` or for load() in Python."),
    click.option("--checkpoint", type=_OUTPUT, help="Keep the work here as it is done, and resume from it."),
    click.option("--jobs", type=click.IntRange(1), help="Threads. By default, one for each core."),
    click.option("--progress/--no-progress", default=None, help="By default, for a long run in a terminal."),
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
