"""The commands that fit a model to a file and resample it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pandas as pd

from .. import MovingBlock, Stratified, bootstrap, gev, glmer, likelihood_ratio_test, lmer, load
from ..api.fits import Fit, read_model
from ..formula.terms import read_formula
from ..formula.variables import column
from ..tables import Reader
from . import options as shared
from .options import model_command, read_used, reporting, take
from .output import Output, check_outputs
from .responses import read_responses

_clusters = click.option("--clusters", metavar="FACTOR", help="Of crossed factors, the one that the case scheme draws.")


@dataclass(frozen=True)
class _Job:
    file: str
    formula: str
    resamples: int
    seed: int | None
    scheme: str | None
    strata: str | None
    block_length: int | None
    responses: str | None
    method: str
    null: str | None
    save: Path | None
    checkpoint: Path | None
    jobs: int | None
    progress: bool | None
    reader: Reader
    report: Output

    @classmethod
    def of(cls, options: dict[str, Any]) -> "_Job":
        job = cls(reader=take(Reader, options), report=take(Output, options), **options)
        for source in filter(None, [job.file, job.responses]):
            check_outputs(source, job.save, job.checkpoint, job.report.plot)
        if job.null and (job.save or job.checkpoint or job.report.plot or job.responses):
            raise click.UsageError(
                "--save, --checkpoint, --plot and --responses are for intervals, so they cannot go with --null."
            )
        job.chosen_scheme()
        return job

    def chosen_scheme(self) -> Any:
        name = self.scheme or ("stratified" if self.strata else "moving-block" if self.block_length else None)
        if (name == "stratified") != bool(self.strata) or (self.block_length and name != "moving-block"):
            raise click.UsageError("--strata goes with --scheme stratified, and --block-length with moving-block.")
        if name in ("stratified", "moving-block"):
            return Stratified(self.strata) if self.strata else MovingBlock(self.block_length)
        return name or ("parametric" if self.null else None)

    def read(self, *formulas: str, value: str | None = None, label: str | None = None) -> pd.DataFrame:
        return read_used(self.reader, self.file, [self.formula, *formulas, self.null], value, label, self.strata)

    def run(self, model: Fit, null: Callable[[str], Any] = str, derived: Any = None) -> None:
        options: dict[str, Any] = {"scheme": self.chosen_scheme(), "method": self.method, "rng": self.seed}
        options |= {"n_jobs": self.jobs, "progress": self.progress}
        if (dropped := read_model(model).sample.n_dropped) and (self.null or self.report.layout != "table"):
            click.echo(f"{dropped:,} incomplete rows dropped; {model.n_obs:,} used.", err=True)
        if self.null:
            self.report.test(outcome := likelihood_ratio_test(model, null(self.null), self.resamples, **options))
            seed = outcome.seed
        else:
            level = self.report.level or 0.95
            if self.responses is not None:
                options["responses"] = read_responses(self.responses, self.reader, read_model(model))
            result = bootstrap(
                model, self.resamples, level=level, derived=derived, checkpoint=self.checkpoint, **options
            )
            try:
                self.report.intervals(result, n_obs=model.n_obs)
            finally:
                if self.save:
                    result.save(self.save)
            self.report.draw(result)
            seed = result.seed
        if self.seed is None and self.report.layout == "csv":
            click.echo(f"Seed: {seed}", err=True)


@click.command("lmer")
@shared.reml
@shared.weights
@_clusters
@model_command
def lmer_command(reml: bool, weights: str | None, clusters: str | None, **options: Any) -> None:
    """Bootstrap a linear mixed model. FILE is a table, or - for standard input. FORMULA is written as in lme4.

    \b
    Examples:
      fingerprint-rs lmer sleep.csv "Reaction ~ Days + (Days | Subject)" --sd --interval bca
      fingerprint-rs lmer trials.sav "rt ~ load + (1 | subject) + (1 | item)"
      fingerprint-rs lmer pupils.xlsx "score ~ sex + (1 | school/class)" --null "score ~ sex + (1 | school)"
    """
    job = _Job.of(options)
    job.run(lmer(job.formula, job.read(value=weights), reml, weights=weights, clusters=clusters, progress=job.progress))


@click.command("glmer")
@click.option("--family", default="binomial", help=f"One of {shared.FAMILIES}.")
@shared.generalised
@shared.weights
@click.option("--clusters", metavar="FACTOR", help="What the case scheme draws, with crossed factors or with none.")
@model_command
def glmer_command(
    family: str, link: str | None, zi: str | None, dispersion: str | None, n_agq: int, weights: str | None,
    clusters: str | None, **options: Any,
) -> None:  # fmt: skip
    """Bootstrap a generalised mixed model. FILE and FORMULA are as for lmer.

    \b
    Examples:
      fingerprint-rs glmer herds.csv "cbind(ill, size - ill) ~ period + (1 | herd)"
      fingerprint-rs glmer visits.csv "n ~ age + offset(log(years)) + (1 | clinic)" --family nbinom2 --zi "~1"
      fingerprint-rs glmer ratings.csv "score ~ load + (1 | judge) + (1 | item)" --family cumulative
    """
    job = _Job.of(options)
    label = None if read_formula(job.formula).random else clusters
    data = job.read(*filter(None, [zi, dispersion]), value=weights, label=label)
    named: dict[str, Any] = {"link": link, "n_agq": n_agq, "zi": zi, "dispersion": dispersion, "clusters": clusters}
    job.run(glmer(job.formula, data, family, weights=weights, progress=job.progress, **named))


@click.command("gev")
@click.option("--scale", default="~1", help="Formula for the logarithm of the scale.")
@click.option("--shape", default="~1", help="Formula for the shape.")
@click.option("--clusters", metavar="COLUMN", help="Resample whole clusters, such as years.")
@click.option("--period", "periods", type=float, multiple=True, help="Add the return level for this many rows.")
@click.option("--at", metavar="NAME=VALUE", multiple=True, help="A covariate's value for the return levels.")
@model_command
def gev_command(
    scale: str, shape: str, clusters: str | None, periods: tuple[float, ...], at: tuple[str, ...], **options: Any
) -> None:
    """Bootstrap a generalised extreme-value model. FILE is a table, and FORMULA gives the location.

    \b
    Examples:
      fingerprint-rs gev maxima.csv "level ~ year" --period 100 --at year=2030
      fingerprint-rs gev etmgeg_260.zip "FHX ~ date" --scheme moving-block --block-length 365
    """
    if at and not periods:
        raise click.UsageError("--at places a return level, so it needs --period.")
    job = _Job.of(options)
    data = job.read(scale, shape, label=clusters)
    model = gev(job.formula, data, scale, shape, clusters)
    covariates = dict(_setting(text, data) for text in at) or None
    derived = model.return_levels(periods, covariates) if periods else None
    used = read_model(model).sample.data.index
    job.run(model, lambda null: gev(null, data.loc[used], scale, shape, clusters), derived)


def _setting(text: str, data: pd.DataFrame) -> tuple[str, Any]:
    """NAME=VALUE, with the value in the type of that column."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise click.UsageError(f"--at takes NAME=VALUE, not {text!r}.")
    kind = pd.api.types.infer_dtype(column(data, name))
    readers: dict[str, Any] = {"string": str, "categorical": str, "datetime64": pd.Timestamp}
    return name, value.lower() == "true" if kind == "boolean" else readers.get(kind, float)(value)


@click.command("show")
@click.argument("file", type=click.Path(exists=True, dir_okay=False))
@reporting
def show_command(file: str, **options: Any) -> None:
    """Print or plot a result that --save wrote.

    \b
    Example:
      fingerprint-rs show sleep.npz --format csv --plot sleep.pdf
    """
    report = Output(**options)
    check_outputs(file, report.plot)
    report.intervals(result := load(file))
    report.draw(result)


COMMANDS = [lmer_command, glmer_command, gev_command, show_command]
