"""`population`: the population bootstrap of algorithmic inference (Apolloni, Malchiodi and Gaito 2006).

A sample is a function of the parameters and of uniform seeds. Each replicate is the parameters under which fresh seeds
would have given the observed statistics. The equations that say so are the master equations.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..api.refitting import RefittableReplicates
from ..api.result import BootstrapResult
from ..api.settings import Settings, read_resamples
from ..core import Array, choice, proportion, tolerances as tol, whole_number
from ..engine.outcomes import all_ok
from ..engine.protocol import Cost, Draws, Fits, Problem
from ..engine.wrappers import FunctionProblem
from ..inference.report import Report
from ..inference.statistics import Derived, Statistics
from ..models.scales import VarianceComponents
from ..schemes.plan import Plan
from ..schemes.streams import uniforms
from .master_equations import MasterEquations

_STATISTICS: dict[str, dict[str, Any]] = {
    "exponential": {"sum": np.sum},
    "uniform": {"max": np.max},
    "pareto": {"sum_log": lambda x: np.log(x).sum(), "min": np.min},
    "normal": {"mean": np.mean, "sd": partial(np.std, ddof=1)},
}


def population(
    sample: Any,
    mechanism: str | Callable[[Array, Array], Any],
    n_resamples: int = 2000,
    *,
    statistics: Callable[[Any], Any] | None = None,
    start: Any = None,
    bounds: Any = None,
    level: float = 0.95,
    derived: Derived | None = None,
    method: Any = "auto",
    rng: Any = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> BootstrapResult:
    """The population of parameters that are compatible with a sample.

    Parameters
    ----------
    sample : array_like or dict
        The values. For a named distribution it may be a dict of the size `m` and the statistics below.
    mechanism : str or callable
        `"exponential"` (statistic `sum`; parameter `rate`), `"uniform"` from 0 (`max`; `upper`), `"pareto"` (`sum_log`
        and `min`; `shape` and `scale`) or `"normal"` (`mean` and `sd`, with divisor m - 1). Or your own
        `mechanism(theta, seeds)`, which makes a sample from one uniform seed for each value.
    statistics, start, bounds
        For your own mechanism: a function from a sample to one number for each parameter, and the rest as in `mle`.
    n_resamples, level, derived, method, rng, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    BootstrapResult
        Its percentile interval is the one to use.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.population({"m": 30, "sum_log": 83.24, "min": 8.37}, "pareto", rng=1).confint().round(1).values.tolist()
    [[1.0, 2.1], [7.6, 8.4]]
    """
    settings, n_resamples = Settings.of(method, rng, n_jobs, executor, progress), read_resamples(n_resamples)
    problem: Problem
    if callable(mechanism):
        if statistics is None or start is None:
            raise TypeError("A mechanism of your own needs statistics= and start=.")
        problem = equations = MasterEquations(mechanism, statistics, sample, start, bounds)
        title, m, width, names = "your own mechanism", len(sample), len(sample), equations.names
    else:
        title = choice("mechanism", mechanism.lower() if isinstance(mechanism, str) else mechanism, _STATISTICS)
        if not (statistics is start is bounds is None):
            raise TypeError("statistics, start and bounds are for a mechanism of your own.")
        m, observed = _read_statistics(title, sample)
        estimate = _estimate(title, m, *observed)
        solve, names, width = partial(_solve, title, m, observed), [*estimate], 2
        problem = _ClosedForm(solve, np.array([*estimate.values()]), Cost(1e3, compiled=True))
    draws = Draws(n_resamples, width, partial(uniforms, settings.key, width=width))
    reported = Statistics(pd.Series(problem.estimate, names), VarianceComponents(), derived)
    run = settings.start(problem, draws)
    replicates = RefittableReplicates(run, reported, Plan(lambda _: problem, draws), settings, None)
    heading = [f"Population bootstrap: {title}", f"{m:,} values, {n_resamples:,} resamples, seed {settings.seed}"]
    result = BootstrapResult(Report(replicates, proportion("level", level), "percentile", settings.seed, heading))
    reported.warn_of_undefined(run.params)
    return result


def _read_statistics(name: str, sample: Any) -> tuple[int, list[float]]:
    wanted = _STATISTICS[name]
    if isinstance(sample, Mapping):
        if set(sample) != {"m", *wanted}:
            raise ValueError(
                f"The statistics of the {name} distribution are m, {', '.join(wanted)}; not {list(sample)}."
            )
        m, values = sample["m"], [float(sample[key]) for key in wanted]
    else:
        x = np.asarray(sample, dtype=np.float64)
        if x.ndim != 1 or len(x) < len(wanted) or not np.isfinite(x).all():
            raise ValueError(f"sample must be a sequence of at least {len(wanted)} finite number(s).")
        if name != "normal" and (x.min() < 0 or (name == "pareto" and x.min() == 0)):
            raise ValueError(f"The {name} distribution cannot give the value {x.min():g}.")
        m, values = len(x), [float(function(x)) for function in wanted.values()]
    m = whole_number("m", m, len(wanted))
    spread = values[0] - m * np.log(values[1]) if name == "pareto" and values[1] > 0 else values[-1]
    if not (np.isfinite(values).all() and spread > tol.NO_SPREAD * abs(values[0])):
        raise ValueError(f"No {name} distribution has these statistics: they leave the values no spread.")
    return m, values


def _estimate(name: str, m: int, first: float, second: float = 1.0) -> dict[str, float]:
    if name == "pareto":
        return {"shape": m / (first - m * np.log(second)), "scale": second}
    if name == "normal":
        return {"mean": first, "sd": second}
    return {"rate": m / first} if name == "exponential" else {"upper": first}


def _solve(name: str, m: int, observed: list[float], seeds: Array) -> Array:
    """The m seeds enter only through their sum or their extreme, so those are drawn directly."""
    from scipy.special import gammaincinv, ndtri

    u, v = seeds.T
    if name == "exponential":
        return gammaincinv(m, u)[:, None] / observed[0]
    if name == "uniform":
        return observed[0] / u[:, None] ** (1 / m)
    if name == "pareto":
        shape = gammaincinv(m - 1, u) / (observed[0] - m * np.log(observed[1]))
        return np.column_stack([shape, observed[1] * v ** (1 / (m * shape))])
    sd = observed[1] * np.sqrt((m - 1) / (2 * gammaincinv((m - 1) / 2, u)))
    return np.column_stack([observed[0] - sd * ndtri(v) / np.sqrt(m), sd])


class _ClosedForm(FunctionProblem):
    """Its function takes a whole batch."""

    def refit(self, batch: Array, starts: Array) -> Fits:
        n = len(batch)
        return Fits(self.function(batch), all_ok(n), np.zeros(n, np.intp), np.zeros(n, bool))
