"""Writing results to standard output, and plots to files.

A result's *layout* is the value of `--format`: "table" for people to read, or "csv" or "json" for programs.
"""

import json
import math
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import pandas as pd

from ..api.fits import Fit, read_model
from ..api.printing import brief, in_full
from ..api.result import BootstrapResult, report_of
from ..core import format_table, replacing
from ..tools.likelihood_ratio import LikelihoodRatioTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[[BootstrapResult], "Axes"]
"""A function that draws a result, and returns any axes of the figure."""

_PLOT_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_DOTS_PER_INCH = 130  # This resolution is sharp on a screen, and keeps the file small.
# A spreadsheet takes a cell for a formula if it starts with one of these signs, or with a tab or a carriage return.
_FORMULA_SIGNS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Report:
    """How a result is to be printed and plotted. The fields are the values of `report_options`."""

    level: float | None
    interval: str | None
    alternative: str
    inner: int | None
    sd: bool
    details: bool
    layout: str
    plot: Path | None
    plot_kind: str

    def __post_init__(self) -> None:
        check_plot_format(self.plot)
        if self.inner is not None and self.interval != "studentized":
            raise click.UsageError("--inner is for --interval studentized. Give both, or leave out --inner.")

    def print_intervals(self, result: BootstrapResult, n_obs: int | None = None) -> None:
        """Print a bootstrap's intervals. JSON also gives `n_obs`, the number of rows used, if that is known."""
        arguments = self._interval_arguments()
        table = result.to_frame(**arguments).rename_axis("parameter").reset_index()
        about = {
            "n_resamples": len(result.refitted),
            "seed": result.seed,
            "level": result.level if self.level is None else self.level,
            "interval": result.interval if self.interval is None else self.interval,
        }
        if n_obs is not None:
            about["n_obs"] = n_obs
        summarise = in_full if self.details else brief
        printable = report_of(result)  # This is the library's record of all that can be printed of a result.
        wanted_interval = printable.request(**arguments)
        text = summarise(printable, wanted_interval)
        print_result(self.layout, text=text, table=table, about=about, table_key="intervals")

    def print_test(self, test: LikelihoodRatioTest) -> None:
        """Print a likelihood-ratio test, which in CSV and JSON is a table of one row."""
        row = {
            "statistic": test.statistic,
            "df": test.df,
            "pvalue": test.pvalue,
            "mc_error": test.mc_error,
            "chi2_pvalue": test.chi2_pvalue,
        }
        about = {"n_resamples": len(test.refitted), "seed": test.seed}
        print_result(self.layout, text=repr(test), table=pd.DataFrame([row]), about=about, table_key="tests")

    def print_terms(self, table: pd.DataFrame) -> None:
        """Print the table that `anova` returns, whose `attrs` describe the run."""
        about = table.attrs
        heading = f"{about['test']}; {about['n_resamples']:,} resamples, seed {about['seed']}"
        text = f"{heading}\n\n{format_table(table)}"
        print_result(self.layout, text=text, table=table.reset_index(), about=about, table_key="terms")

    def draw(self, result: BootstrapResult, drawing: Drawing | None = None) -> None:
        """Save a plot of the result, if `--plot` asks for one. A `drawing` takes the place of the result's own plot."""
        if self.plot is None:
            return
        draw_result = self._draw_own_plot if drawing is None else drawing
        save_plot(self.plot, lambda: draw_result(result))

    def _draw_own_plot(self, result: BootstrapResult) -> "Axes":
        """Draw the chosen kind of plot, and return the first of its panels, which all share one figure."""
        panels = result.plot(kind=self.plot_kind, **self._interval_arguments())
        return panels[0]

    def _interval_arguments(self) -> dict[str, Any]:
        """Return the arguments by which a result's methods, such as `to_frame`, choose an interval."""
        return {
            "level": self.level,
            "method": self.interval,
            "alternative": self.alternative,
            "n_inner": self.inner,
            "scale": "sd" if self.sd else "variance",
        }


def check_outputs(source: str | Path, *outputs: Path | None) -> None:
    """Refuse outputs that would overwrite the source or each other, or that cannot be written.

    This comes before any work, so that none is lost to a slip. An output that was not asked for is None.
    """
    paths = [path for path in outputs if path is not None]
    all_files = [path.resolve() for path in (Path(source), *paths)]
    if len(set(all_files)) < len(all_files):
        raise click.UsageError("The input and each output need a file of their own. Choose another name.")
    for path in paths:
        _check_writable(path)


def _check_writable(path: Path) -> None:
    """Refuse a path beside which no file can be made.

    One is really made, since permissions do not tell of a read-only disk, and root is refused by little else.
    """
    if not path.parent.is_dir():
        raise click.UsageError(f"Cannot write {path}: its folder does not exist. Make the folder first.")
    try:
        with suppress(FileNotFoundError):
            os.stat(path)  # This fails in another way if the name is too long.
        tempfile.NamedTemporaryFile(dir=path.parent, prefix=".", suffix=".part").close()  # Closing deletes it.
    except OSError as error:
        raise click.UsageError(
            f"Cannot write {path}: no such file can be made there ({error.strerror}). Choose another path."
        ) from error


def check_plot_format(path: Path | None) -> None:
    """Refuse a file for `--plot` whose name ends in no known format."""
    if path is not None and _plot_format(path) not in _PLOT_FORMATS:
        raise click.UsageError(f"--plot takes a file that ends in one of: {', '.join(_PLOT_FORMATS)}.")


def _plot_format(path: Path) -> str:
    """Return the ending of a file's name in lower case and without its dot, such as "png"."""
    return path.suffix.removeprefix(".").lower()


def save_plot(path: Path, draw: Callable[[], "Axes"]) -> None:
    """Call `draw`, and save the figure of the axes that it returns. No window is opened, so no screen is needed."""
    import matplotlib

    matplotlib.use("agg")
    with replacing(path) as file:
        figure: Any = draw().figure
        figure.savefig(file, format=_plot_format(path), dpi=_DOTS_PER_INCH)


def print_dropped_rows(model: Fit) -> None:
    """Tell on standard error how many incomplete rows the model left out, if any."""
    n_dropped = read_model(model).sample.n_dropped
    if n_dropped > 0:
        click.echo(f"{n_dropped:,} incomplete rows dropped; {model.n_obs:,} used.", err=True)


def print_result(layout: str, *, text: str, table: pd.DataFrame, about: dict[str, Any], table_key: str) -> None:
    """Print a result in the chosen layout.

    "table" prints the `text`, and "csv" the `table`. "json" prints one object, with the facts `about` the run, and
    the table's rows under `table_key`.
    """
    if layout == "csv":
        safe_table = table.map(_protected).rename(columns=_protected)
        click.echo(safe_table.to_csv(index=False, lineterminator="\n"), nl=False)
    elif layout == "json":
        rows = [for_json(row) for row in table.to_dict("records")]
        click.echo(json.dumps({**about, table_key: rows}, indent=2, allow_nan=False))
    else:
        click.echo(text)


def for_json(row: dict[str, Any]) -> dict[str, Any]:
    """Return a row with None for NaN and infinity, which JSON lacks. An entry "infinite" keeps their signs."""
    json_row = dict(row)
    signs = {}
    for key, value in row.items():
        if isinstance(value, float) and not math.isfinite(value):
            json_row[key] = None
            if math.isinf(value):
                signs[key] = 1 if value > 0 else -1
    if signs:
        json_row["infinite"] = signs
    return json_row


def _protected(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula.

    `read_table` takes one off a heading again, so text that already has such an apostrophe gets another.
    """
    if not isinstance(cell, str):
        return cell
    unprotected = cell.lstrip("'").lstrip()
    starts_like_formula = unprotected.startswith(_FORMULA_SIGNS)
    if starts_like_formula or cell.startswith(("\t", "\r")):
        return f"'{cell}"
    return cell
