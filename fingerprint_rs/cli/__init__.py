"""Internal: the `fingerprint-rs` command, which gathers the subcommands and reports their errors.

A command's docstring is its `--help`. A line with only \\b keeps click from rewrapping the paragraph below it.
"""

import gc
import re
import subprocess
import sys
import warnings
from concurrent.futures import BrokenExecutor
from typing import Any

import click

from .demo import demo_command
from .experiments import reproduce_command
from .extremes import gev_command, gpd_command
from .models import glmer_command, lmer_command, show_command
from .planning import power_command
from .series import maxima_command, thresholds_command

# Shells give this exit code to a program which Ctrl-C ends.
_EXIT_CODE_OF_INTERRUPTION = 130
# These errors come from the user's data, model or machine. Any other is a fault of ours, and keeps its traceback.
_USER_ERRORS = (ValueError, OSError, ImportError, MemoryError, BrokenExecutor)
# The library's messages name Python's arguments. Each phrase here is replaced by one that names the option.
_SHELL_PHRASES = {
    "the call with checkpoint=": "the command with --checkpoint ",
    "rows_per_year": "--rows-per-year",
    "lower min_coverage": "lower --min-coverage",
    "record_years": "--record-years",
    "set constant_rate": "give --constant-rate",
    "set those to missing. If it was": "name it with --missing. If it was",
    "with time=": "with --time",
    "with clusters=": "with --clusters",
    'scheme="': '--scheme "',
    "by clusters=": "by --clusters",
}
# This matches at={'year': ...}, which becomes --at year=VALUE.
_AT_ARGUMENT = re.compile(r"at=\{'(?P<name>.*)': \.\.\.\}")


class _Commands(click.Group):
    """A group of commands that reports warnings, mistakes and an interruption as plain lines on standard error."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command, and turn its errors into messages and exit codes."""
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise  # The reader of the output has left, and click ends quietly.
            except _USER_ERRORS as error:
                message = str(error)
                if isinstance(error, MemoryError) and message == "":
                    message = "Out of memory. Try fewer --jobs, or a smaller file."
                elif message == "":
                    message = type(error).__name__
                raise click.ClickException(_for_the_shell(message, error)) from error
            except KeyboardInterrupt as error:
                click.echo(_for_the_shell("Interrupted.", error), err=True)
                ctx.exit(_EXIT_CODE_OF_INTERRUPTION)


def _show_warning(message: Warning | str, *details: Any, **more_details: Any) -> None:
    """Print a warning without the file and the line of Python that it came from."""
    click.echo(f"Warning: {message}", err=True)


def _for_the_shell(message: str, error: BaseException) -> str:
    """Return the message followed by the error's notes, with options in place of Python's arguments."""
    notes = getattr(error, "__notes__", [])
    text = " ".join([message, *notes])
    for python_phrase, shell_phrase in _SHELL_PHRASES.items():
        text = text.replace(python_phrase, shell_phrase)
    return _AT_ARGUMENT.sub(r"--at \g<name>=VALUE", text)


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
    """Run the command as a process of its own.

    The garbage collector is told to pass over the objects that exist at the start and at the end. Looking for garbage
    among those of the libraries would add half a second.
    """
    gc.freeze()
    try:
        main(prog_name="fingerprint-rs")
    finally:
        gc.freeze()


@main.command()
def doctor() -> None:
    """Check R, its packages and rpy2, which only r_bridge needs."""
    check = subprocess.run([sys.executable, "-m", "r_bridge"], stdout=subprocess.PIPE, text=True, check=False)
    click.echo(check.stdout, nl=False)
    sys.exit(0 if check.returncode == 0 else 1)


main.add_command(demo_command)
main.add_command(lmer_command)
main.add_command(glmer_command)
main.add_command(show_command)
main.add_command(gev_command)
main.add_command(gpd_command)
main.add_command(maxima_command)
main.add_command(thresholds_command)
main.add_command(power_command)
main.add_command(reproduce_command)
