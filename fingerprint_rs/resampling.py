"""Internal home of `bootstrap`, which checks its arguments and joins a model, a scheme and a method."""

import secrets
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .checks import choice, proportion, whole_number
from .engine import methods
from .engine.workers import Workers, one_blas_thread
from .inference.statistics import Statistics
from .models import from_statsmodels
from .models.base import Model
from .result import BootstrapResult
from .schemes import case, parametric

SCHEMES = {"case": case.plan, "parametric": parametric.plan}


def bootstrap(
    model: Any,
    n_resamples: int = 2000,
    *,
    scheme: str = "case",
    method: Any = "auto",
    level: float = 0.95,
    derived: Callable[[pd.DataFrame], Mapping[str, Any]] | None = None,
    rng: Any = None,
    counts: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BootstrapResult:
    """Bootstrap a fitted model.

    Parameters
    ----------
    model
        A model fitted by this package, or a fitted statsmodels result.
    n_resamples
        How many resamples to draw. With `counts`, its rows decide instead.
    scheme
        `"case"` draws the model's units with replacement. `"parametric"` simulates responses from the fit.
    method
        `"auto"` predicts most optima and refits those that matter, until each endpoint is within 0.01 bootstrap SD of
        what refitting everything gives. `"refit"` optimises every resample. `"naive"`, `"original"` and `"F<g>P<p>"`
        are the paper's methods. `Auto(...)` and `Published(...)` take options.
    level
        The confidence level that is verified first, and the default of `confint`.
    derived
        A function from a data frame of parameters to a dict of further columns, computed row by row.
    rng
        A seed or a NumPy Generator. The seed, given or chosen, is the result's `seed`.
    counts
        Resamples x units multiplicities, in the order of `model.units`, to use in place of random draws.
    n_jobs
        The number of threads for compiled models. None or -1 uses every core. Results do not depend on it.
    progress
        Whether to show a progress bar. By default, only for a long run in a terminal.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> icc = lambda p: {"icc": p["var_(Intercept)|subject"] / (p["var_(Intercept)|subject"] + p["sigma"] ** 2)}
    >>> fr.bootstrap(model, derived=icc, rng=1).confint().index.tolist()
    ['(Intercept)', 'sad_lag', 'var_(Intercept)|subject', 'sigma', 'icc']
    """
    model = _as_model(model)
    n_resamples = whole_number("n_resamples", n_resamples, 1)
    level = proportion("level", level)
    make_plan = SCHEMES[choice("scheme", scheme, SCHEMES)]
    chosen = methods.resolve(method)
    workers = Workers(None if n_jobs in (None, -1) else whole_number("n_jobs", n_jobs, 1), progress)
    statistics = Statistics(model.params, model._covariances, derived)
    if counts is not None and scheme != "case":
        raise ValueError(f"counts says how often each unit is drawn, so it cannot be used with scheme={scheme!r}.")

    # With given counts the seed only picks the audit, and a fixed one makes the result reproducible.
    seed = 0 if rng is None and counts is not None else _seed(rng)
    for_draws, for_method = np.random.SeedSequence(seed).spawn(2)
    key = for_draws.generate_state(1, np.uint64)[0]
    with one_blas_thread():
        plan = make_plan(model, n_resamples, key) if counts is None else case.plan_from_counts(model, counts)
        job = methods.Job(plan.problem, plan.draws, workers, np.random.default_rng(for_method), plan.materialise)
        run = chosen.start(job)
    heading = [
        model._title,
        model._sample.describe(),
        f"{scheme.capitalize()} bootstrap, {plan.draws.n_resamples:,} resamples, method {chosen.label}, "
        + (f"seed {seed}" if counts is None else "from given counts"),
    ]
    return BootstrapResult(run, statistics, level, seed, heading, plan.draws_units)


def _as_model(model: Any) -> Model:
    if from_statsmodels.is_result(model):
        return from_statsmodels.adapt(model)
    if not isinstance(model, Model):
        raise TypeError(f"bootstrap needs a fitted model, such as lmer() returns, not {type(model).__name__}.")
    return model


def _seed(rng: Any) -> int:
    """The one place where `rng` becomes a seed. A chosen one has 53 bits, so that R and JSON hold it exactly."""
    if rng is None:
        return secrets.randbits(53)
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    return whole_number("rng, unless it is a NumPy Generator,", rng, 0)
