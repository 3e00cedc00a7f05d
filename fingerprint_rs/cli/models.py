"""The commands `lmer` and `glmer`, which fit and resample a mixed model, and `show`, which prints a saved result.

Each command names the options that are its own. `**options` holds the shared ones, which go to a `Job` or a `Report`.
"""

from dataclasses import asdict
from typing import Any

import click

from .. import glmer, lmer, load
from ..formula.terms import read_formula
from . import options as shared
from .jobs import Job
from .output import Report, check_outputs


@click.command("lmer")
@shared.reml
@shared.weights
@click.option("--clusters", metavar="FACTOR", help="The factor that the case scheme draws, if they are crossed.")
@shared.job_options()
def lmer_command(reml: bool, weights: str | None, clusters: str | None, **options: Any) -> None:
    """Bootstrap a linear mixed model. FILE is a table, or - for standard input. FORMULA is written as in lme4.

    \b
    Examples:
      fingerprint-rs lmer sleep.csv "Reaction ~ Days + (Days | Subject)" --sd --interval bca
      fingerprint-rs lmer trials.sav "rt ~ load + (1 | subject) + (1 | item)"
      fingerprint-rs lmer pupils.xlsx "score ~ sex + (1 | school/class)" --null "score ~ sex + (1 | school)"
    """
    job = Job.from_options(options)
    data = job.read(variables=[weights])
    model = lmer(job.formula, data, reml=reml, weights=weights, clusters=clusters, progress=job.progress)
    job.run(model)


@click.command("glmer")
@click.option("--family", default="binomial", help=f"The family is one of {shared.FAMILIES}.")
@shared.generalised
@shared.weights
@click.option("--clusters", metavar="FACTOR", help="What the case scheme draws, with crossed factors or with none.")
@shared.job_options()
def glmer_command(weights: str | None, clusters: str | None, **options: Any) -> None:
    """Bootstrap a generalised mixed model. FILE and FORMULA are as for lmer.

    \b
    Examples:
      fingerprint-rs glmer herds.csv "cbind(ill, size - ill) ~ period + (1 | herd)"
      fingerprint-rs glmer visits.csv "n ~ age + offset(log(years)) + (1 | clinic)" --family nbinom2 --zi "~1"
      fingerprint-rs glmer ratings.csv "score ~ load + (1 | judge) + (1 | item)" --family cumulative
    """
    family = shared.take(shared.FamilyOptions, options)
    job = Job.from_options(options)
    # With random terms, --clusters names one of their factors. With none, it names a further column to read.
    has_random_terms = len(read_formula(job.formula).random) > 0
    cluster_column = None if has_random_terms else clusters
    data = job.read(formulas=[family.zi, family.dispersion], variables=[weights], labels=[cluster_column])
    model = glmer(job.formula, data, weights=weights, clusters=clusters, progress=job.progress, **asdict(family))
    job.run(model)


@click.command("show")
@click.argument("file", type=click.Path(exists=True, dir_okay=False))
@shared.report_options()
def show_command(file: str, **options: Any) -> None:
    """Print or plot a result that --save wrote.

    \b
    Example:
      fingerprint-rs show sleep.npz --format csv --plot sleep.pdf
    """
    report = Report(**options)
    check_outputs(file, report.plot)
    result = load(file)
    report.print_intervals(result)
    report.draw(result)
