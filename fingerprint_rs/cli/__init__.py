"""Internal: the `fingerprint-rs` command."""

import gc
import re
import subprocess
import sys
import warnings
from concurrent.futures import BrokenExecutor
from typing import Any

import click

from . import demo, experiments, extremes, models, planning


class _Commands(click.Group):
    """Reports warnings, a user's mistakes and an interruption as plain lines on standard error."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError, MemoryError, BrokenExecutor) as error:
                raise click.ClickException(_told(str(error) or "Out of memory.", error)) from error
            except KeyboardInterrupt as error:
                click.echo(_told("Interrupted.", error), err=True)
                ctx.exit(130)


def _told(message: str, error: BaseException) -> str:
    """With its notes, and with Python's arguments as the options that they are here."""
    text = " ".join([message, *getattr(error, "__notes__", ())])
    text = text.replace("the call with checkpoint=", "the command with --checkpoint ")
    text = re.sub(r"at=\{'(.*)': \.\.\.\}", r"--at \1=VALUE", text)
    text = text.replace("rows_per_year", "--rows-per-year").replace("lower min_coverage", "lower --min-coverage")
    text = text.replace("record_years", "--record-years").replace("set constant_rate", "give --constant-rate")
    text = text.replace("set those to missing. If it was", "name it with --missing. If it was")
    text = text.replace("with time=", "with --time").replace("with clusters=", "with --clusters")
    return text.replace('scheme="', '--scheme "').replace("by clusters=", "by --clusters")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="fingerprint-rs", prog_name="fingerprint-rs")
def main() -> None:
    """Bootstrap intervals for expensive models.

    \b
    Examples:
      fingerprint-rs demo
      fingerprint-rs lmer sleep.csv "Reaction ~ Days + (Days | Subject)" --seed 1
      fingerprint-rs glmer herds.xlsx "cbind(ill, well) ~ period + (1 | herd)"
      fingerprint-rs gev maxima.csv "level ~ year" --period 100 --at year=2030
      fingerprint-rs gpd daily.csv "rain ~ 1" --threshold 30.05 --period 100 --rows-per-year 365.25
      fingerprint-rs power pilot.csv "rt ~ load + (load | subject)" load --clusters subject=20,40,80
    """


def run() -> None:
    """As a process of its own. Looking for garbage among the libraries' objects would add half a second to it."""
    gc.freeze()
    try:
        main(prog_name="fingerprint-rs")
    finally:
        gc.freeze()


@main.command()
def doctor() -> None:
    """Check R, its packages and rpy2, which only r_bridge needs."""
    done = subprocess.run([sys.executable, "-m", "r_bridge"], stdout=subprocess.PIPE, text=True, check=False)
    click.echo(done.stdout, nl=False)
    sys.exit(int(done.returncode != 0))


for _command in (
    demo.demo,
    *models.COMMANDS,
    *extremes.COMMANDS,
    planning.power_command,
    experiments.reproduce_command,
):
    main.add_command(_command)
