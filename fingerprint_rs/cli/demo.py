"""The command that shows what the package does, on simulated data."""

import time

import click
import numpy as np
import pandas as pd

from .. import Auto, bootstrap, datasets, lmer

_SUBJECTS, _ITEMS, _TRIALS = 300, 250, 8
_RESAMPLES, _COMPARED = 1000, 40


def _experiment() -> pd.DataFrame:
    """Each subject sees a few items at random, every other one primed."""
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(_SUBJECTS), _TRIALS)
    item, primed = rng.integers(_ITEMS, size=len(subject)), np.arange(len(subject)) % 2
    mean = 600 - 25 * primed + rng.normal(0, 60, _SUBJECTS)[subject] + rng.normal(0, 40, _ITEMS)[item]
    data = pd.DataFrame({"subject": subject, "item": item, "primed": primed, "rt": rng.normal(mean, 80)})
    data.attrs["simulated"] = True
    return data


def _small(number: float) -> str:
    return np.format_float_positional(number, 2, fractional=False, trim="-")


@click.command()
def demo() -> None:
    """Bootstrap the paper's mixed model and a crossed experiment, on simulated data."""
    model = lmer("sad ~ sad_lag + (sad_lag | subject)", datasets.simulated_sadness(), reml=False)
    click.echo(f"{bootstrap(model, rng=1)}\n\n")

    model = lmer("rt ~ primed + (1 | subject) + (1 | item)", _experiment())
    bootstrap(model, 1, method=Auto(always_learn=True), rng=1)  # Loads or compiles the kernels, outside the timings.
    times = [time.perf_counter()]
    result = bootstrap(model, _RESAMPLES, rng=1)
    times.append(time.perf_counter())
    exact = bootstrap(model, _COMPARED, method="refit", rng=1)
    ours, refit = np.diff([*times, time.perf_counter()]) * [1, _RESAMPLES / _COMPARED]
    table = result.to_frame(method="percentile")
    bound = table[["pred_lower", "pred_upper"]].div(table["std_error"], axis=0).max(axis=None)
    error = ((result.replicates.head(_COMPARED) - exact.replicates).abs() / table["std_error"]).max(axis=None)
    click.echo(
        f"{result}\n\n"
        f"Fingerprints predicted {np.sum(~result.refitted):,} of the {_RESAMPLES:,} resamples.\n"
        f"Measured error: at most {_small(bound)} SD in any of their 95% limits. "
        f"Refitting the first {_COMPARED} moved no replicate by over {_small(error)} SD.\n"
        f"Time: {ours:.1f} s. At the pace of those refits, all would take {refit:.1f} s, which is "
        f"{refit / ours:.1f} times as long."
    )
