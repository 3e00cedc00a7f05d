"""The commands that prepare a series for a model of extremes: `maxima` for `gev`, and `thresholds` for `gpd`."""

from dataclasses import dataclass
from typing import Any

import click

from .. import block_maxima, threshold_stability
from ..api.default_interval import USUAL
from ..tables.reader import Reader
from . import options as shared
from .columns import read_used_columns
from .output import check_outputs, check_plot_format, print_result, save_plot
from .series_options import Declustering, Units, declustering_options, unit_options


@dataclass(frozen=True)
class _Confidence:
    """The values of `--level` and `--interval`. Each is None if it was not given."""

    level: float | None
    interval: str | None

    def level_or_default(self) -> float:
        """Return the confidence level to use."""
        return shared.DEFAULT_LEVEL if self.level is None else self.level

    def interval_or_default(self) -> str:
        """Return the name of the kind of interval to use."""
        return USUAL if self.interval is None else self.interval


@click.command("maxima")
@shared.source
@click.argument("value")
@click.argument("time")
@click.option(
    "--start-month",
    type=click.IntRange(1, 12),
    default=1,
    help="The month in which a year starts. 10 gives water years from October.",
)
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
    reader = shared.take(Reader, options)
    data = reader.read(file, [value, time], variables=[value]).table
    table = block_maxima(data, value, time, start_month=start_month, min_coverage=min_coverage)
    coverage_of_dropped_years = table.attrs["dropped"]
    dropped = [{"year": year, "coverage": share} for year, share in coverage_of_dropped_years.items()]
    table[time] = table[time].astype(str)
    text = table.to_string(index=False)
    print_result(layout, text=text, table=table, about={"dropped": dropped}, table_key="maxima")


@click.command("thresholds")
@shared.source
@click.argument("value")
@click.option(
    "--threshold",
    "thresholds",
    type=float,
    multiple=True,
    help="A threshold to try. Repeatable. By default, up to 20 are chosen.",
)
@declustering_options
@unit_options
@click.option("-B", "--resamples", type=click.IntRange(1), default=1000, help="Number of resamples.")
@click.option("--scheme", type=click.Choice(["case", "parametric"]), default="case", help="What is resampled.")
@shared.seed
@shared.level
@shared.interval
@shared.layout
@shared.plot
@shared.running
@shared.reading
def thresholds_command(
    *,
    file: str,
    value: str,
    thresholds: tuple[float, ...],
    resamples: int,
    scheme: str,
    **options: Any,
) -> None:
    """Show how the fit of gpd to the column VALUE changes with the threshold.

    \b
    Example:
      fingerprint-rs thresholds daily.csv rain --run-length 3 --plot thresholds.pdf
    """
    run = shared.take(shared.RunOptions, options)
    check_plot_format(run.plot)
    check_outputs(file, run.plot)
    confidence = shared.take(_Confidence, options)
    units = shared.take(Units, options)
    declustering = shared.take(Declustering, options)
    reader = shared.take(Reader, options)
    data = read_used_columns(
        reader,
        file,
        variables=[value, units.years, declustering.time],
        labels=[units.clusters],
        with_dates=declustering.needs_any_dates(units),
    )
    result = threshold_stability(
        data,
        value,
        thresholds if thresholds else None,
        resamples,
        run_length=declustering.run_length,
        time=declustering.time,
        clusters=units.as_clusters(data),
        scheme=scheme,
        level=confidence.level_or_default(),
        interval=confidence.interval_or_default(),
        rng=run.seed,
        n_jobs=run.jobs,
        progress=run.progress,
    )
    about = {"n_resamples": resamples, "seed": result.seed, "level": result.level, "interval": result.interval}
    print_result(run.layout, text=repr(result), table=result.table.reset_index(), about=about, table_key="thresholds")
    if run.seed is None and run.layout == "csv":  # CSV has no place for the seed that was chosen.
        click.echo(f"Seed: {result.seed}", err=True)

    def draw() -> Any:
        """Draw the panels, and return the first, by which `save_plot` finds their figure."""
        panels = result.plot()
        return panels[0]

    if run.plot is not None:
        save_plot(run.plot, draw)
