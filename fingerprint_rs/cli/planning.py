"""The command that plans a study."""

from pathlib import Path
from typing import Any

import click

from .. import glmer, lmer, power
from ..api.fits import read_model
from ..tables import Reader
from ..tools.power import TESTS, USUAL_TEST
from . import options as shared
from .output import check_outputs, check_picture, draw, echo, for_json


def _numbers(context: Any, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    """NAME=VALUE, or a list of values. A coefficient's name may hold an equals sign."""
    found: dict[str, Any] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if name in found:
            raise click.BadParameter(f"{name} is given twice.")
        try:
            values = list(map(float if option.name == "params" else int, value.split(",")))
            found[name] = values if len(values) > 1 else values[0]
        except ValueError:
            name = ""
        if not name:
            raise click.BadParameter(f"it takes {option.metavar}, not {text!r}.")
    return found


def _sizes(context: Any, option: click.Parameter, text: str | None) -> list[int] | None:
    try:
        return None if text is None else list(map(int, text.split(",")))
    except ValueError:
        raise click.BadParameter(f"it takes {option.metavar}, not {text!r}.") from None


@click.command("power")
@shared.inputs
@click.argument("terms", nargs=-1, required=True, metavar="TERM...")
@click.option(
    "--param", "params", metavar="NAME=VALUE", multiple=True, callback=_numbers, help="Or V,V,... for a curve."
)
@click.option("--clusters", metavar="FACTOR=N,N,...", multiple=True, callback=_numbers, help="Its numbers of levels.")
@click.option("--cluster-size", metavar="N,N,...", callback=_sizes, help="The rows of each cluster.")
@click.option("--test", type=click.Choice(list(TESTS), case_sensitive=False), default=USUAL_TEST)
@click.option("--alpha", type=shared.PROPORTION, default=0.05, help="The level of the test.")
@click.option("-B", "--simulations", type=click.IntRange(1), default=1000, help="For each study.")
@click.option("--family", default="gaussian", help=f"One of gaussian, {shared.FAMILIES}.")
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
    file: str, formula: str, terms: tuple[str, ...], simulations: int, family: str, reml: bool, weights: str | None,
    seed: int | None, layout: str, plot: Path | None, jobs: int | None, **options: Any,
) -> None:  # fmt: skip
    """The power to detect a mixed model's fixed effect. FILE and FORMULA are as for lmer.

    The fit to FILE gives each true value that --param does not. With no data yet, give FILE any made-up response, and
    give every true value.

    \b
    Examples:
      fingerprint-rs power sleep.csv "Reaction ~ Days + (Days | Subject)" Days --param Days=3
      fingerprint-rs power pilot.csv "right ~ load + (1 | subject) + (1 | item)" load --family binomial \\
        --clusters subject=20,40,80 --clusters item=24 --plot power.png
    """
    reader, progress = shared.take(Reader, options), options["progress"]
    own = {name: options.pop(name) for name in ("link", "zi", "dispersion", "n_agq")}
    if family == "gaussian" and list(own.values()) != [None, None, None, 1]:
        raise click.UsageError("--link, --zi, --dispersion and --n-agq need a --family other than gaussian.")
    check_outputs(file, plot)
    check_picture(plot)
    data = shared.read_used(reader, file, [formula, own["zi"], own["dispersion"]], [weights])
    if family == "gaussian":
        model = lmer(formula, data, reml, weights=weights, progress=progress)
    else:
        model = glmer(formula, data, family, weights=weights, progress=progress, **own)
    if dropped := read_model(model).sample.n_dropped:
        click.echo(f"{dropped:,} incomplete rows dropped; {model.n_obs:,} used.", err=True)
    found = power(model, list(terms), simulations, rng=seed, n_jobs=jobs, **options)
    run = {"n_simulations": simulations, "seed": found.seed, "test": options["test"], "alpha": options["alpha"]}
    table = found.table.rename_axis(
        [f"{name}_levels" if name in found.table else name for name in found.table.index.names]
    )
    echo(
        layout,
        repr(found),
        table.reset_index(),
        run | {"params": for_json(found.params.to_dict()), "notes": found.notes},
        "sizes",
    )
    if layout == "csv":
        click.echo("\n".join([*found.notes, f"Seed: {found.seed}"]), err=True)
    draw(plot, found.plot)
