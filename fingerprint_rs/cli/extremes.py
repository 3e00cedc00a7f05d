"""The commands `gev` and `gpd`, which fit and resample a model of extremes.

Each command names the options that are its own. `**options` holds those that the two share, which go to `_run`.

A *return level* is exceeded once in a *period*, on average, and a *place* gives the covariates' values at which it is
wanted. To *decluster* is to keep only the *peak* of each run of values over the threshold. The *null* model is the
smaller one of a likelihood-ratio test.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import click
import pandas as pd

from .. import gev, gpd
from ..api.extremes import ExtremesFit
from ..api.fits import read_model
from ..formula.syntax import column_names
from ..formula.terms import read_formula
from .jobs import Job
from .options import job_options, take, together
from .output import Drawing
from .return_levels import ReturnLevels, return_level_options
from .series_options import Declustering, Units, declustering_options, unit_options

_extremes_options = together(
    click.option("--shape", default="~1", help="Formula for the shape, or a number that fixes it."),
    click.option(
        "--null-shape", metavar="SHAPE", help="Test this shape by likelihood ratio. 0 is Gumbel or exponential."
    ),
    unit_options,
    return_level_options,
    job_options("return-levels", "qq"),
)


@dataclass(frozen=True)
class _ModelKind:
    """The things in which the commands `gev` and `gpd` differ."""

    fit: Callable[..., ExtremesFit]
    """The library's `gev` or `gpd` with the command's own options. It takes a formula, data, `shape` and `clusters`."""
    further_formulas: Sequence[str] = ()
    """The formulas among the command's own options, whose columns must be read."""
    declustering: Declustering = field(default_factory=Declustering)
    """The options for declustering the series, which only `gpd` has."""
    is_for_peaks: bool = False
    """Whether the model is for peaks over a threshold, and not for maxima."""
    knows_record_length: bool = False
    """Whether the fit is told how many years its record covers. Periods then count years."""


@click.command("gev")
@click.option("--scale", default="~1", help="Formula for the logarithm of the scale.")
@_extremes_options
def gev_command(scale: str, **options: Any) -> None:
    """Bootstrap a generalised extreme-value model. FILE is a table, and FORMULA gives the location.

    \b
    Examples:
      fingerprint-rs gev maxima.csv "level ~ year" --period 100 --at year=2030
      fingerprint-rs gev maxima.csv "level ~ 1" --null-shape 0
      fingerprint-rs gev maxima.csv "level ~ 1" --shape 0 --plot levels.pdf --plot-kind return-levels
      fingerprint-rs gev etmgeg_260.zip "FHX ~ date" --scheme moving-block --block-length 365
    """
    kind = _ModelKind(partial(gev, scale=scale), further_formulas=[scale])
    _run(kind, **options)


@click.command("gpd")
@click.option("--threshold", type=float, required=True, help="The threshold, which a value exceeds by being greater.")
@declustering_options
@click.option("--record-years", type=float, help="For peaks alone: the record's length. Periods then count years.")
@click.option("--constant-rate", is_flag=True, help="Peaks come equally often at all values of the covariates.")
@_extremes_options
def gpd_command(threshold: float, record_years: float | None, constant_rate: bool, **options: Any) -> None:
    """Bootstrap the peaks over a threshold. FILE is the whole series, and FORMULA gives the logarithm of the scale.
    The rate of peaks depends on its covariates too.

    \b
    Example:
      fingerprint-rs gpd daily.csv "rain ~ 1" --threshold 30.05 --run-length 3 --years date \\
          --period 100 --rows-per-year 365.25
    """
    declustering = take(Declustering, options)
    fit = partial(
        gpd,
        threshold=threshold,
        run_length=declustering.run_length,
        time=declustering.time,
        record_years=record_years,
        constant_rate=constant_rate,
    )
    kind = _ModelKind(fit, declustering=declustering, is_for_peaks=True, knows_record_length=record_years is not None)
    _run(kind, **options)


def _run(kind: _ModelKind, shape: str, null_shape: str | None, **options: Any) -> None:
    """Read the file, fit the model, and give its intervals or its test."""
    # By itself, --null-shape tests a model that differs in nothing else.
    if null_shape is not None and not options["null"]:
        options["null"] = options["formula"]
    units = take(Units, options)
    levels = take(ReturnLevels, options)
    job = Job.from_options(options)
    plots_levels = job.report.plot is not None and job.report.plot_kind == "return-levels"
    wants_levels = len(levels.periods) > 0 or plots_levels
    if levels.at and not wants_levels:
        raise click.UsageError("--at places a return level, so it needs --period.")

    shape_of_model = _parse_shape(shape)
    shape_of_null = shape_of_model if null_shape is None else _parse_shape(null_shape)
    shape_formulas = [value for value in (shape_of_model, shape_of_null) if isinstance(value, str)]
    data = job.read(
        formulas=[*kind.further_formulas, *shape_formulas],
        variables=[units.years, kind.declustering.time],
        labels=[units.clusters],
        with_dates=kind.declustering.needs_any_dates(units),
    )
    clusters = units.as_clusters(data)
    model = kind.fit(job.formula, data, shape=shape_of_model, clusters=clusters)

    places = levels.places(data)
    derived = None
    if levels.periods:
        derived = model.return_levels(levels.periods, places, rows_per_year=levels.rows_per_year)
        if not kind.knows_record_length:
            _point_out_unit_of_periods(kind, model, levels, units)
    if plots_levels:
        levels.check_plot(model, places)

    def fit_null(formula: str) -> ExtremesFit:
        """Fit the null model to the rows that the full one used."""
        same_rows = _with_same_rows(data, model, job.formula)
        return kind.fit(formula, same_rows, shape=shape_of_null, clusters=clusters)

    drawing = _drawing(job.report.plot_kind, model, places, levels.rows_per_year)
    job.run(model, fit_null=fit_null, derived=derived, drawing=drawing)


def _parse_shape(text: str) -> str | float:
    """Return the value of `--shape` or `--null-shape`: a formula as it is, or else a number."""
    if "~" in text:
        return text
    try:
        return float(text)
    except ValueError:
        raise click.UsageError(f'A shape is a number, or a formula such as "~ year", not {text!r}.') from None


def _point_out_unit_of_periods(kind: _ModelKind, model: ExtremesFit, levels: ReturnLevels, units: Units) -> None:
    """Print a note or a warning if the periods do not count years, though the user probably means them to."""
    if units.years:
        levels.warn_unless_periods_are_years(model)
    elif kind.is_for_peaks and levels.periods_count_rows:
        click.echo("Periods count rows. For years, give --rows-per-year.", err=True)


def _with_same_rows(data: pd.DataFrame, model: ExtremesFit, formula: str) -> pd.DataFrame:
    """Return the data with no response in the rows that the model dropped, so that a null model drops them too.

    The rows themselves stay, since declustering counts them.
    """
    used_rows = read_model(model).sample.data.index
    is_used = data.index.isin(used_rows)
    response = read_formula(formula).response
    assert response is not None
    response_columns = [name for name in column_names(response) if name in data]
    blanked_columns = {name: data[name].where(is_used) for name in response_columns}
    return data.assign(**blanked_columns)


def _drawing(plot_kind: str, model: ExtremesFit, places: pd.DataFrame | None, rows_per_year: float) -> Drawing | None:
    """Return the function that draws a plot which only extremes have, or None for one that every result has."""
    if plot_kind == "return-levels":
        return lambda result: result.plot_return_levels(at=places, rows_per_year=rows_per_year)
    if plot_kind == "qq":
        return lambda result: model.plot_qq(result.level)
    return None
