"""The command `demo`, which shows what the package does on simulated data.

The package refits only some resamples. It predicts the others' estimates from their *fingerprints*, which are cheap
summaries. A *replicate* is one resample's estimate. Errors are given in SDs of a parameter's replicates.
"""

import time

import click
import numpy as np
import pandas as pd

from .. import Auto, BootstrapResult, bootstrap, datasets, lmer

# The simulated experiment has this size.
_N_SUBJECTS = 300
_N_ITEMS = 250
_TRIALS_PER_SUBJECT = 8
# The simulated reaction times have this mean and these effects, in milliseconds.
_MEAN_TIME = 600
_GAIN_BY_PRIMING = 25
_SUBJECT_SD = 60
_ITEM_SD = 40
_RESIDUAL_SD = 80

_N_RESAMPLES = 1000
# This many of the first resamples are also refitted, to show the predictions' error and the time that they save.
_N_COMPARED = 40


@click.command("demo")
def demo_command() -> None:
    """Bootstrap the paper's mixed model and a crossed experiment, on simulated data."""
    model = lmer("sad ~ sad_lag + (sad_lag | subject)", datasets.simulated_sadness(), reml=False)
    result = bootstrap(model, rng=1)
    click.echo(f"{result}\n\n")
    _show_crossed_experiment()


def _show_crossed_experiment() -> None:
    """Bootstrap a model with crossed factors, and compare its accuracy and its time with those of refitting."""
    model = lmer("rt ~ primed + (1 | subject) + (1 | item)", _simulated_experiment())
    # This loads or compiles the kernels, which must not count in the timings.
    bootstrap(model, n_resamples=1, method=Auto(always_learn=True), rng=1)

    start = time.perf_counter()
    result = bootstrap(model, _N_RESAMPLES, rng=1)
    seconds = time.perf_counter() - start

    start = time.perf_counter()
    refitted = bootstrap(model, _N_COMPARED, method="refit", rng=1)
    seconds_to_refit_all = (time.perf_counter() - start) * _N_RESAMPLES / _N_COMPARED

    click.echo(f"{result}\n")
    _print_accuracy(result, refitted)
    click.echo(
        f"Time: {seconds:.1f} s. At the pace of those refits, all would take {seconds_to_refit_all:.1f} s, which is "
        f"{seconds_to_refit_all / seconds:.1f} times as long."
    )


def _simulated_experiment() -> pd.DataFrame:
    """Return reaction times in an experiment where each subject sees a few items at random, every other one primed."""
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(_N_SUBJECTS), _TRIALS_PER_SUBJECT)
    item = rng.integers(_N_ITEMS, size=len(subject))
    trial = np.arange(len(subject))
    primed = np.where(trial % 2 == 1, 1, 0)
    subject_effects = rng.normal(0, _SUBJECT_SD, _N_SUBJECTS)
    item_effects = rng.normal(0, _ITEM_SD, _N_ITEMS)
    mean = _MEAN_TIME - _GAIN_BY_PRIMING * primed + subject_effects[subject] + item_effects[item]
    reaction_times = rng.normal(mean, _RESIDUAL_SD)
    data = pd.DataFrame({"subject": subject, "item": item, "primed": primed, "rt": reaction_times})
    data.attrs["simulated"] = True
    return data


def _print_accuracy(result: BootstrapResult, refitted: BootstrapResult) -> None:
    """Print how many resamples were predicted, the error that the run reports, and the error that the refits show."""
    table = result.to_frame(method="percentile")
    standard_errors = table["std_error"]
    # The predictions may have moved each end of an interval by this much.
    prediction_errors = table[["pred_lower", "pred_upper"]]
    errors_of_ends = prediction_errors.div(standard_errors, axis=0)
    differences = result.replicates.head(_N_COMPARED) - refitted.replicates
    errors_of_replicates = differences.abs() / standard_errors
    n_predicted = np.count_nonzero(~result.refitted)
    click.echo(
        f"Fingerprints predicted {n_predicted:,} of the {_N_RESAMPLES:,} resamples.\n"
        f"Measured error: at most {_format_largest(errors_of_ends)} SD in any of their 95% limits. "
        f"Refitting the first {_N_COMPARED} moved no replicate by over {_format_largest(errors_of_replicates)} SD."
    )


def _format_largest(errors: pd.DataFrame) -> str:
    """Return the largest of the errors with two significant digits and no exponent."""
    return np.format_float_positional(errors.max(axis=None), precision=2, fractional=False, trim="-")
