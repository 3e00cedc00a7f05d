"""The command `power`, which fits a mixed model to a file and simulates studies from it."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import click

from .. import glmer, lmer, power
from ..api.fits import Fit
from ..tables.reader import Reader
from ..tools.power import TESTS, USUAL_TEST, Power
from . import options as shared
from .columns import read_used_columns
from .output import check_outputs, check_plot_format, for_json, print_dropped_rows, print_result, save_plot

# With the gaussian family, the options of the other families must be left at these defaults.
_PLAIN_GAUSSIAN = shared.FamilyOptions("gaussian", link=None, zi=None, dispersion=None, n_agq=1)


@dataclass(frozen=True)
class _Study:
    """The options that describe the planned study. Each field is the argument of `power` with the same name."""

    params: dict[str, float | list[float]]
    clusters: dict[str, int | list[int]]
    cluster_size: list[int] | None
    test: str
    alpha: float
    method: str


def _parse_params(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    """Return the true values that the texts of `--param` give. Click calls it with these three arguments."""
    return _parse_settings(option, texts, float)


def _parse_clusters(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    """Return the numbers of levels that the texts of `--clusters` give for each factor."""
    return _parse_settings(option, texts, int)


def _parse_settings(option: click.Parameter, texts: tuple[str, ...], convert: Callable[[str], float]) -> dict[str, Any]:
    """Return each name's number from texts like NAME=1, or its list of numbers from texts like NAME=1,2,3."""
    settings: dict[str, Any] = {}
    for text in texts:
        if "=" not in text:
            raise _malformed(option, text)
        # The split is at the last equals sign, since a coefficient's name may hold one.
        name, value = text.rsplit("=", maxsplit=1)
        name = name.strip()
        if not name:
            raise _malformed(option, text)
        if name in settings:
            raise click.BadParameter(f"{name} is given twice. Give it once, with commas between its values.")
        try:
            numbers = [convert(number) for number in value.split(",")]
        except ValueError:
            raise _malformed(option, text) from None
        if len(numbers) == 1:
            (only_number,) = numbers
            settings[name] = only_number
        else:
            settings[name] = numbers
    return settings


def _parse_sizes(context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    """Return the whole numbers in a text like 10,20,40, or None if the option was not given."""
    if text is None:
        return None
    try:
        return [int(size) for size in text.split(",")]
    except ValueError:
        raise _malformed(option, text) from None


def _malformed(option: click.Parameter, text: str) -> click.BadParameter:
    """Return the error for a text that does not have the form which the option's help shows."""
    return click.BadParameter(f"it takes {option.metavar}, not {text!r}.")


@click.command("power")
@shared.inputs
@click.argument("terms", nargs=-1, required=True, metavar="TERM...")
@click.option(
    "--param",
    "params",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_parse_params,
    help="A true value, or several as V,V,... for a curve.",
)
@click.option(
    "--clusters",
    metavar="FACTOR=N,N,...",
    multiple=True,
    callback=_parse_clusters,
    help="The numbers of levels to try for a factor.",
)
@click.option(
    "--cluster-size", metavar="N,N,...", callback=_parse_sizes, help="The numbers of rows to try in each cluster."
)
@click.option("--test", type=click.Choice(list(TESTS), case_sensitive=False), default=USUAL_TEST)
@click.option("--alpha", type=shared.PROPORTION, default=0.05, help="The level of the test.")
@click.option(
    "-B", "--simulations", type=click.IntRange(1), default=1000, help="The number of simulations of each study."
)
@click.option("--family", default="gaussian", help=f"The family is one of gaussian, {shared.FAMILIES}.")
@shared.generalised
@shared.reml
@shared.weights
@shared.seed
@shared.method
@shared.layout
@shared.plot
@shared.running
@shared.reading
def power_command(
    *,
    file: str,
    formula: str,
    terms: tuple[str, ...],
    simulations: int,
    reml: bool,
    weights: str | None,
    **options: Any,
) -> None:
    """Find the power to detect a mixed model's fixed effect. FILE and FORMULA are as for lmer.

    The fit to FILE gives each true value that --param does not. With no data yet, give FILE any made-up response, and
    give every true value.

    \b
    Examples:
      fingerprint-rs power sleep.csv "Reaction ~ Days + (Days | Subject)" Days --param Days=3
      fingerprint-rs power pilot.csv "right ~ load + (1 | subject) + (1 | item)" load --family binomial \\
        --clusters subject=20,40,80 --clusters item=24 --plot power.png
    """
    reader = shared.take(Reader, options)
    family = shared.take(shared.FamilyOptions, options)
    study = shared.take(_Study, options)
    run = shared.take(shared.RunOptions, options)
    is_gaussian = family.family == "gaussian"
    if is_gaussian and family != _PLAIN_GAUSSIAN:
        raise click.UsageError("--link, --zi, --dispersion and --n-agq need a --family other than gaussian.")
    check_outputs(file, run.plot)
    check_plot_format(run.plot)

    data = read_used_columns(reader, file, formulas=[formula, family.zi, family.dispersion], variables=[weights])
    model: Fit
    if is_gaussian:
        model = lmer(formula, data, reml=reml, weights=weights, progress=run.progress)
    else:
        model = glmer(formula, data, weights=weights, progress=run.progress, **asdict(family))
    print_dropped_rows(model)

    result = power(
        model, list(terms), simulations, rng=run.seed, n_jobs=run.jobs, progress=run.progress, **asdict(study)
    )
    _print_power(result, study, simulations, run.layout)
    if run.plot is not None:
        save_plot(run.plot, result.plot)


def _print_power(result: Power, study: _Study, n_simulations: int, layout: str) -> None:
    """Print the power of each planned study. CSV has no place for the notes and the seed, which go to stderr."""
    # The index is named for the grouping factors, and one of those may have the name of a column, such as "power".
    index_names = []
    for name in result.table.index.names:
        is_taken = name in result.table.columns
        index_names.append(f"{name}_levels" if is_taken else name)
    table = result.table.rename_axis(index_names).reset_index()
    about = {
        "n_simulations": n_simulations,
        "seed": result.seed,
        "test": study.test,
        "alpha": study.alpha,
        "params": for_json(result.params.to_dict()),
        "notes": result.notes,
    }
    print_result(layout, text=repr(result), table=table, about=about, table_key="sizes")
    if layout == "csv":
        for note in result.notes:
            click.echo(note, err=True)
        click.echo(f"Seed: {result.seed}", err=True)
