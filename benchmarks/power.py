"""Power."""

import io
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import fingerprint_rs as fr

from .measure import Figure, seconds, shares

RANDOM = "(x | subject) + (x | item)"
SIMULATIONS, IN_LME4 = 1000, int(os.environ.get("IN_LME4", "200"))


def experiment(family: str) -> tuple[pd.DataFrame, np.ndarray]:
    """A design of 40 subjects by 24 items, and simulated responses for which the power is about a half."""
    rng, (subject, item) = np.random.default_rng(0), np.divmod(np.arange(40 * 24), 24)
    x, effect = (subject + item) % 2 - 0.5, 0.25 if family == "gaussian" else 0.38
    eta = np.full((SIMULATIONS, len(x)), 0.3 + effect * x)
    for codes, covariance in [(subject, [[0.6, 0.1], [0.1, 0.25]]), (item, [[0.35, 0], [0, 0.16]])]:
        effects = rng.multivariate_normal([0, 0], covariance, (SIMULATIONS, codes.max() + 1))[:, codes]
        eta += effects[..., 0] + effects[..., 1] * x
    responses = rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    return pd.DataFrame({"subject": subject, "item": item, "x": x}), responses


def lme4_tests(design: pd.DataFrame, responses: np.ndarray, *args: str) -> np.ndarray:
    """The seconds and the p-values, for the arguments of power_loop.R."""
    with tempfile.TemporaryDirectory() as folder:
        design.join(pd.DataFrame(responses.T).add_prefix("y")).to_csv(file := Path(folder, "data.csv"), index=False)
        command = ["Rscript", "--vanilla", str(Path(__file__).with_name("power_loop.R")), str(file), *args]
        return np.loadtxt(io.BytesIO(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)).T


def power(family: str, test: str) -> Iterator[Figure]:
    design, responses = experiment(family)
    fit: Any = fr.lmer if family == "gaussian" else partial(fr.glmer, family=family)

    def job(test: str = test, **options: Any) -> Any:
        return fr.power(fit(f"y ~ x + {RANDOM}", design.assign(y=responses[0])), "x", test=test, rng=1, **options)

    given = [{}, {"method": "refit"}, {"n_jobs": 1}]
    ours, refit, alone = seconds(*(partial(job, responses=responses, **options) for options in given), repeats=1)
    times, pvalues = lme4_tests(design, responses[:IN_LME4], RANDOM, family, test)
    found, lme4 = job(responses=responses), times.mean() * SIMULATIONS
    yield Figure("fingerprint-rs", ours, "s")
    yield Figure("lme4 loop", lme4, "s")
    yield Figure("speed-up over lme4", lme4 / ours, "x", at_least=100)
    yield from shares(lme4, refit, ours)
    yield Figure("speed-up on one thread", lme4 / alone, "x")
    (default,) = seconds(partial(job, test="bootstrap"), repeats=1)
    yield Figure("speed-up with the default test, which also simulates its null", lme4 / default, "x")
    yield Figure("power", 100 * found.rejected.mean(), "%")
    yield Figure("refitted", 100 * found.refitted.mean(), "%")
    agreement = np.mean(found.rejected[0, :IN_LME4] == (pvalues < 0.05))
    yield Figure(f"decisions that are lme4's, of {len(pvalues):,}", 100 * agreement, "%", at_least=99)
    same = found.rejected == job(responses=responses, method="refit").rejected
    yield Figure('decisions that are those of "refit"', 100 * same.mean(), "%", at_least=99.8)


BENCHMARKS: dict[str, Any] = {}
for _name, _family in [("linear", "gaussian"), ("binomial", "binomial")]:
    for _test in ("lrt", "wald"):
        BENCHMARKS[f"power-{_name}-{_test}"] = _run = partial(power, _family, _test)
        _run.__doc__ = (
            "Fit and 1,000 simulated tests, crossed with slopes. lme4's loop does IN_LME4 of them, by default 200."
        )
