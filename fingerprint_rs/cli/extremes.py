"""The commands for extremes: from a series to its maxima or a threshold, and from those to return levels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from .. import block_maxima, gev, gpd, threshold_stability
from ..api.default_interval import USUAL
from ..api.extremes import ExtremesFit
from ..api.fits import model_of, read_model
from ..core import warn
from ..formula.syntax import column_names
from ..formula.terms import read_formula
from ..models.base import Model
from ..models.series import read_times
from ..tables import Reader
from . import options as shared
from .jobs import Job
from .options import model_command, take, together
from .output import check_outputs, check_picture, draw, echo

_UNLIKE = 1.15  # A ratio of rows in a year that is no leap day or small gap.

_units = together(
    click.option("--clusters", metavar="COLUMN", help="Resample whole clusters, such as years."),
    click.option("--years", metavar="COLUMN", help="Resample the whole calendar years of these dates."),
)
_runs = together(
    click.option("--run-length", type=click.IntRange(1), help="Decluster: so many steps in time end a run."),
    click.option("--time", metavar="COLUMN", help="Shows the gaps, which no run crosses.  [default: the file's dates]"),
)
_extremes_command = together(
    click.option("--shape", default="~1", help="Formula for the shape, or a number that fixes it."),
    click.option(
        "--null-shape", metavar="SHAPE", help="Test this shape by likelihood ratio. 0 is Gumbel or exponential."
    ),
    _units,
    click.option("--period", "periods", type=float, multiple=True, help="Add the level for so many rows. Repeatable."),
    click.option("--rows-per-year", type=float, default=1.0, help="Complete ones. Periods then count years."),
    click.option("--at", metavar="NAME=VALUE", multiple=True, help="A covariate's value for the return levels."),
    model_command("return-levels", "qq"),
)


@dataclass(frozen=True)
class _Units:
    clusters: str | None
    years: str | None

    def __post_init__(self) -> None:
        if self.clusters and self.years:
            raise click.UsageError("Give --clusters or --years, not both.")

    def of(self, data: pd.DataFrame) -> Any:
        """For the argument `clusters=`."""
        return read_times(data[self.years], self.years).dt.year if self.years else self.clusters


def _shape(text: str) -> str | float:
    try:
        return text if "~" in text else float(text)
    except ValueError:
        raise click.UsageError(f'A shape is a number, or a formula such as "~ year", not {text!r}.') from None


def _run(
    fit: Callable[..., ExtremesFit], formulas: list[str], shape: str, null_shape: str | None,
    periods: tuple[float, ...], rows_per_year: float, at: tuple[str, ...], time: str | None = None,
    with_dates: bool = False, in_years: bool = False, **options: Any,
) -> None:  # fmt: skip
    """`with_dates` reads the file's dates too. `in_years` tells that the fit knows how long its record is."""
    if null_shape is not None:
        options["null"] = options["null"] or options["formula"]
    units, job = take(_Units, options), Job.of(options)
    curve = job.report.plot and job.report.plot_kind == "return-levels"
    if at and not (periods or curve):
        raise click.UsageError("--at places a return level, so it needs --period.")
    shapes = _shape(shape), _shape(shape if null_shape is None else null_shape)
    shape_formulas = [each for each in shapes if isinstance(each, str)]
    data = job.read(*formulas, *shape_formulas, values=[units.years, time], label=units.clusters, with_dates=with_dates)
    fit = partial(fit, clusters=units.of(data))
    model, covariates = fit(job.formula, data, shape=shapes[0]), _places(at, data)
    derived = model.return_levels(periods, covariates, rows_per_year=rows_per_year) if periods else None
    if periods and not in_years:
        if units.years:
            _check_periods(read_model(model), rows_per_year)
        elif rows_per_year == 1 and "rate" in model.params:
            click.echo("Periods count rows. For years, give --rows-per-year.", err=True)
    if curve:  # Refuse what it lacks before the resamples.
        if covariates is not None and len(covariates) > 1:
            raise click.UsageError("The plot of return levels is for one place, so give each --at once.")
        model_of(model).rows_per_year(rows_per_year)
        model_of(model).places(covariates)
    pictures: dict[str, Callable[..., Any]] = {
        "return-levels": lambda result: result.plot_return_levels(at=covariates, rows_per_year=rows_per_year),
        "qq": lambda result: model.plot_qq(result.level),
    }
    job.run(
        model, lambda null: fit(null, _same_rows(data, model, job.formula), shape=shapes[1]), derived,
        pictures.get(job.report.plot_kind),
    )  # fmt: skip


def _same_rows(data: pd.DataFrame, model: ExtremesFit, formula: str) -> pd.DataFrame:
    """The rows that the model dropped lose their response. They stay, since declustering counts them."""
    used, response = data.index.isin(read_model(model).sample.data.index), read_formula(formula).response
    assert response is not None
    return data.assign(**{name: data[name].where(used) for name in column_names(response) if name in data})


def _check_periods(model: Model, rows_per_year: float) -> None:
    """Its clusters are years."""
    usual = float(np.median(model.sample.unit_sums(np.ones(model.n_obs))))
    if not 1 / _UNLIKE < rows_per_year / usual < _UNLIKE:
        warn(
            f"A year has about {usual:,.0f} complete rows, but a period of 1 is {rows_per_year:g} of them. For periods "
            "in years, give that figure as --rows-per-year."
        )


def _places(at: tuple[str, ...], data: pd.DataFrame) -> pd.DataFrame | None:
    """Every mix of the values that were given for each name."""
    values: dict[str, list[Any]] = {}
    for text in at:
        name, value = _setting(text, data)
        values.setdefault(name, []).append(value)
    return pd.DataFrame(list(dict.fromkeys(product(*values.values()))), columns=list(values)) if at else None


def _setting(text: str, data: pd.DataFrame) -> tuple[str, Any]:
    """NAME=VALUE, with the value in the type of that column."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise click.UsageError(f"--at takes NAME=VALUE, not {text!r}.")
    if name not in data:
        raise ValueError(f"--at names {name!r}, which the model does not use.")
    kind = pd.api.types.infer_dtype(data[name])
    readers: dict[str, Any] = {"string": str, "categorical": str, "datetime64": pd.Timestamp}
    try:
        return name, value.lower() == "true" if kind == "boolean" else readers.get(kind, float)(value)
    except ValueError:
        raise ValueError(f"{value!r} is no value of {name}. For several, repeat --at.") from None


@click.command("gev")
@click.option("--scale", default="~1", help="Formula for the logarithm of the scale.")
@_extremes_command
def gev_command(scale: str, **options: Any) -> None:
    """Bootstrap a generalised extreme-value model. FILE is a table, and FORMULA gives the location.

    \b
    Examples:
      fingerprint-rs gev maxima.csv "level ~ year" --period 100 --at year=2030
      fingerprint-rs gev maxima.csv "level ~ 1" --null-shape 0
      fingerprint-rs gev maxima.csv "level ~ 1" --shape 0 --plot levels.pdf --plot-kind return-levels
      fingerprint-rs gev etmgeg_260.zip "FHX ~ date" --scheme moving-block --block-length 365
    """
    _run(partial(gev, scale=scale), [scale], **options)


@click.command("gpd")
@click.option("--threshold", type=float, required=True, help="A value exceeds it by being greater.")
@_runs
@click.option("--record-years", type=float, help="For peaks alone: the record's length. Periods then count years.")
@click.option("--constant-rate", is_flag=True, help="Peaks come equally often at all values of the covariates.")
@_extremes_command
def gpd_command(
    threshold: float, run_length: int | None, time: str | None, record_years: float | None, constant_rate: bool,
    **options: Any,
) -> None:  # fmt: skip
    """Bootstrap the peaks over a threshold. FILE is the whole series, and FORMULA gives the logarithm of the scale.
    The rate of peaks depends on its covariates too.

    \b
    Example:
      fingerprint-rs gpd daily.csv "rain ~ 1" --threshold 30.05 --run-length 3 --years date \\
          --period 100 --rows-per-year 365.25
    """
    fit = partial(
        gpd, threshold=threshold, run_length=run_length, time=time, record_years=record_years,
        constant_rate=constant_rate,
    )  # fmt: skip
    with_dates = bool(run_length) and not (time or options["years"])
    _run(fit, [], time=time, with_dates=with_dates, in_years=record_years is not None, **options)


@click.command("maxima")
@shared.source
@click.argument("value")
@click.argument("time")
@click.option("--start-month", type=click.IntRange(1, 12), default=1, help="10 gives water years from October.")
@click.option("--min-coverage", type=click.FloatRange(0, 1), default=0.95, help="The share of days that a year needs.")
@click.option("--format", "layout", type=click.Choice(["table", "csv", "json"]), default="csv")
@shared.reading
def maxima_command(
    file: str, value: str, time: str, start_month: int, min_coverage: float, layout: str, **options: Any
) -> None:
    """Write each year's largest VALUE, for gev to read. TIME is the column of dates.

    \b
    Example:
      fingerprint-rs maxima daily.csv flow date --start-month 10 | fingerprint-rs gev - "flow ~ 1" --period 100
    """
    data = take(Reader, options).read(file, [value, time], [value])[0]
    table = block_maxima(data, value, time, start_month=start_month, min_coverage=min_coverage)
    dropped = [{"year": year, "coverage": share} for year, share in table.attrs["dropped"].items()]
    table[time] = table[time].astype(str)
    echo(layout, table.to_string(index=False), table, {"dropped": dropped}, "maxima")


@click.command("thresholds")
@shared.source
@click.argument("value")
@click.option("--threshold", "thresholds", type=float, multiple=True, help="Repeatable. By default, up to 20.")
@_runs
@_units
@click.option("-B", "--resamples", type=click.IntRange(1), default=1000, help="Number of resamples.")
@click.option("--scheme", type=click.Choice(["case", "parametric"]), default="case", help="What is resampled.")
@together(shared.seed, shared.level, shared.interval, shared.layout, shared.plot, shared.running, shared.reading)
def thresholds_command(
    file: str, value: str, thresholds: tuple[float, ...], run_length: int | None, resamples: int, scheme: str,
    seed: int | None, level: float | None, layout: str, plot: Path | None, jobs: int | None, progress: bool | None,
    time: str | None, interval: str | None, **options: Any,
) -> None:  # fmt: skip
    """Show how the fit of gpd to the column VALUE changes with the threshold.

    \b
    Example:
      fingerprint-rs thresholds daily.csv rain --run-length 3 --plot thresholds.pdf
    """
    check_picture(plot)
    check_outputs(file, plot)
    units = take(_Units, options)
    with_dates = bool(run_length) and not (time or units.years)
    numbers = [value, units.years, time]
    data = shared.read_used(take(Reader, options), file, [], numbers, units.clusters, with_dates=with_dates)
    found = threshold_stability(
        data, value, thresholds or None, resamples, run_length=run_length, clusters=units.of(data), scheme=scheme,
        time=time, level=level or 0.95, interval=interval or USUAL, rng=seed, n_jobs=jobs, progress=progress,
    )  # fmt: skip
    run = {"n_resamples": resamples, "seed": found.seed, "level": found.level, "interval": found.interval}
    echo(layout, repr(found), found.table.reset_index(), run, "thresholds")
    if seed is None and layout == "csv":
        click.echo(f"Seed: {found.seed}", err=True)
    draw(plot, lambda: found.plot()[0])


COMMANDS = [gev_command, gpd_command, maxima_command, thresholds_command]
