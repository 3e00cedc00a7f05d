"""Writing results to standard output, and plots to files."""

import json
import math
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pandas as pd

from ..api.printing import brief, in_full
from ..api.result import BootstrapResult, report_of
from ..core import format_table, replacing
from ..tools.likelihood_ratio import LikelihoodRatioTest

_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def check_outputs(source: str | Path, *paths: Path | None) -> None:
    """Before any work, so that none is lost to a slip."""
    given = [path.resolve() for path in paths if path is not None]
    if len({Path(source).resolve(), *given}) <= len(given):
        raise click.UsageError("The input and each output need a file of their own.")
    for path in filter(None, paths):
        _check_writable(path)


def _check_writable(path: Path) -> None:
    """It makes a file, since permissions do not tell of a read-only disk, and root is refused by little else."""
    if not path.parent.is_dir():
        raise click.UsageError(f"Cannot write {path}: its folder does not exist.")
    try:
        with suppress(FileNotFoundError):
            os.stat(path)  # Its name may be too long.
        tempfile.NamedTemporaryFile(dir=path.parent, prefix=".", suffix=".part").close()
    except OSError as error:
        raise click.UsageError(f"Cannot write {path}: no such file can be made there ({error.strerror}).") from error


@dataclass(frozen=True)
class Output:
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
        check_picture(self.plot)
        if self.inner is not None and self.interval != "studentized":
            raise click.UsageError("--inner is for --interval studentized.")

    @property
    def request(self) -> dict[str, Any]:
        options = {"alternative": self.alternative, "n_inner": self.inner, "scale": "sd" if self.sd else "variance"}
        return {"level": self.level, "method": self.interval, **options}

    def intervals(self, result: BootstrapResult, **about: Any) -> None:
        table = result.to_frame(**self.request).rename_axis("parameter").reset_index()
        run: dict[str, Any] = {"n_resamples": len(result.refitted), "seed": result.seed}
        run |= {"level": self.level or result.level, "interval": self.interval or result.interval, **about}
        report = report_of(result)
        text = (in_full if self.details else brief)(report, report.request(**self.request))
        echo(self.layout, text, table, run, "intervals")

    def test(self, test: LikelihoodRatioTest) -> None:
        found = {name: getattr(test, name) for name in ("statistic", "df", "pvalue", "mc_error", "chi2_pvalue")}
        run = {"n_resamples": len(test.refitted), "seed": test.seed}
        echo(self.layout, repr(test), pd.DataFrame([found]), run, "tests")

    def terms(self, table: pd.DataFrame) -> None:
        run = table.attrs
        text = f"{run['test']}; {run['n_resamples']:,} resamples, seed {run['seed']}\n\n{format_table(table)}"
        echo(self.layout, text, table.reset_index(), run, "terms")

    def draw(self, result: BootstrapResult, picture: Callable[[BootstrapResult], Any] | None = None) -> None:
        draw(self.plot, lambda: picture(result) if picture else result.plot(kind=self.plot_kind, **self.request)[0])


def echo(layout: str, text: str, table: pd.DataFrame, run: dict[str, Any], name: str) -> None:
    if layout == "csv":
        click.echo(table.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n"), nl=False)
    elif layout == "json":
        rows = list(map(for_json, table.to_dict("records")))
        click.echo(json.dumps({**run, name: rows}, indent=2, allow_nan=False))
    else:
        click.echo(text)


def check_picture(path: Path | None) -> None:
    if path is not None and path.suffix[1:].lower() not in _PICTURES:
        raise click.UsageError(f"--plot takes a file that ends in one of: {', '.join(_PICTURES)}.")


def draw(path: Path | None, axes: Callable[[], Any]) -> None:
    if path is not None:
        import matplotlib

        matplotlib.use("agg")
        with replacing(path) as file:
            axes().figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def for_json(row: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN and no infinity. Both are null, and "infinite" gives the sign of each that was infinite."""
    odd = {key: value for key, value in row.items() if isinstance(value, float) and not math.isfinite(value)}
    signs = {key: 1 if value > 0 else -1 for key, value in odd.items() if math.isinf(value)}
    return row | dict.fromkeys(odd) | ({"infinite": signs} if signs else {})


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula. `read_table` takes the apostrophe off a heading again."""
    if not isinstance(cell, str):
        return cell
    risky = cell.lstrip("'").lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky else cell
