"""The commands for mixed models, and `show`."""

from typing import Any

import click

from .. import glmer, lmer, load
from ..formula.terms import read_formula
from . import options as shared
from .jobs import Job
from .options import model_command, reporting
from .output import Output, check_outputs

_clusters = click.option("--clusters", metavar="FACTOR", help="Of crossed factors, the one that the case scheme draws.")


@click.command("lmer")
@shared.reml
@shared.weights
@_clusters
@model_command()
def lmer_command(reml: bool, weights: str | None, clusters: str | None, **options: Any) -> None:
    """Bootstrap a linear mixed model. FILE is a table, or - for standard input. FORMULA is written as in lme4.

    \b
    Examples:
      fingerprint-rs lmer sleep.csv "Reaction ~ Days + (Days | Subject)" --sd --interval bca
      fingerprint-rs lmer trials.sav "rt ~ load + (1 | subject) + (1 | item)"
      fingerprint-rs lmer pupils.xlsx "score ~ sex + (1 | school/class)" --null "score ~ sex + (1 | school)"
    """
    job = Job.of(options)
    job.run(
        lmer(job.formula, job.read(values=[weights]), reml, weights=weights, clusters=clusters, progress=job.progress)
    )


@click.command("glmer")
@click.option("--family", default="binomial", help=f"One of {shared.FAMILIES}.")
@shared.generalised
@shared.weights
@click.option("--clusters", metavar="FACTOR", help="What the case scheme draws, with crossed factors or with none.")
@model_command()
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
    job = Job.of(options)
    label = None if read_formula(job.formula).random else clusters
    data = job.read(*filter(None, [zi, dispersion]), values=[weights], label=label)
    named: dict[str, Any] = {"link": link, "n_agq": n_agq, "zi": zi, "dispersion": dispersion, "clusters": clusters}
    job.run(glmer(job.formula, data, family, weights=weights, progress=job.progress, **named))


@click.command("show")
@click.argument("file", type=click.Path(exists=True, dir_okay=False))
@reporting()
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


COMMANDS = [lmer_command, glmer_command, show_command]
