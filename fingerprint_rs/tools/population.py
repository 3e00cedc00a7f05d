"""`population`: the population bootstrap of algorithmic inference (Apolloni, Malchiodi and Gaito 2006).

A sample is a function of the parameters and of uniform *seeds*, and that function is its *mechanism*. Each replicate is
the parameters under which fresh seeds would have given the observed statistics. The equations that say so are the
*master equations*. `named_mechanisms` has them in closed form, and `master_equations` solves them for a user's own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..api.refitting import RefittableReplicates
from ..api.result import BootstrapResult
from ..api.settings import Settings, read_resamples
from ..core import Array, choice, proportion
from ..engine.outcomes import all_ok
from ..engine.protocol import Cost, Draws, Fits, Problem
from ..engine.wrappers import FunctionProblem
from ..inference.report import Heading, Report
from ..inference.statistics import Derived, Statistics
from ..models.scales import VarianceComponents
from ..schemes.plan import Plan
from ..schemes.streams import uniforms
from .master_equations import MasterEquations
from .named_mechanisms import MECHANISMS, N_UNIFORMS, read_sample

_CLOSED_FORM_COST = Cost(1e3, compiled=True)
"""The nanoseconds that one replicate of a named distribution is declared to take."""


class _Equations(NamedTuple):
    """The master equations of one sample, ready for the engine."""

    problem: Problem
    """The problem whose batches hold uniform numbers, and whose refit solves the equations for one row of them."""
    n_uniforms: int
    """The number of uniform numbers that one resample takes."""
    param_names: list[str]
    n_values: int
    """The size of the sample."""
    title: str
    """The name by which the summary calls the mechanism."""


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
        The replicates are the population. The percentile interval is the one to use.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.population({"m": 30, "sum_log": 83.24, "min": 8.37}, "pareto", rng=1).confint().round(1).values.tolist()
    [[1.0, 2.1], [7.6, 8.4]]
    """
    settings = Settings.of(method, rng, n_jobs, executor, progress)
    n_resamples = read_resamples(n_resamples)
    level = proportion("level", level)
    if callable(mechanism):
        if statistics is None or start is None:
            raise TypeError("A mechanism of your own needs statistics= and start=.")
        users_problem = MasterEquations(mechanism, statistics, sample, start, bounds)
        equations = _users_equations(users_problem, n_values=len(sample))
    else:
        name = _read_name(mechanism)
        if statistics is not None or start is not None or bounds is not None:
            raise TypeError("statistics, start and bounds are for a mechanism of your own. Leave them out.")
        equations = _named_equations(name, sample)

    problem = equations.problem
    draw_uniforms = partial(uniforms, settings.key, width=equations.n_uniforms)
    draws = Draws(n_resamples, equations.n_uniforms, draw_uniforms)
    estimate = pd.Series(problem.estimate, equations.param_names)
    no_variance_components = VarianceComponents()
    reported = Statistics(estimate, no_variance_components, derived)
    run = settings.start(problem, draws)
    plan = Plan(lambda _model: problem, draws)  # There is no fitted model, so the problem does not depend on one.
    replicates = RefittableReplicates(run, reported, plan, settings, model=None)
    heading = Heading(
        on_model=[f"Population bootstrap: {equations.title}"],
        on_resamples=f"{equations.n_values:,} values, {n_resamples:,} resamples, seed {settings.seed}",
    )
    report = Report(replicates, level, "percentile", settings.seed, heading)
    result = BootstrapResult(report)
    reported.warn_of_undefined(run.params)
    return result


def _read_name(mechanism: Any) -> str:
    """Check that the argument `mechanism` names a distribution, and give that name in lower case."""
    if isinstance(mechanism, str):
        mechanism = mechanism.lower()
    return choice("mechanism", mechanism, MECHANISMS)


def _users_equations(problem: MasterEquations, n_values: int) -> _Equations:
    """Describe the equations of a user's mechanism, which takes one seed for each value."""
    return _Equations(
        problem, n_uniforms=n_values, param_names=problem.names, n_values=n_values, title="your own mechanism"
    )


def _named_equations(name: str, sample: Any) -> _Equations:
    """Set up the equations of a sample from the distribution of this name."""
    mechanism = read_sample(name, sample)
    estimate = mechanism.estimate()
    estimate_values = np.array(list(estimate.values()))
    problem = _ClosedForm(mechanism.solve, estimate_values, _CLOSED_FORM_COST)
    return _Equations(problem, n_uniforms=N_UNIFORMS, param_names=list(estimate), n_values=mechanism.m, title=name)


class _ClosedForm(FunctionProblem):
    """A problem whose function gives the parameters of a whole batch at once, and cannot fail."""

    def refit(self, batch: Array, starts: Array) -> Fits:
        """Solve for each row of uniform numbers. There is no search, so `starts` is ignored."""
        n_resamples = len(batch)
        return Fits(
            params=self.function(batch),
            status=all_ok(n_resamples),
            evaluations=np.zeros(n_resamples, dtype=np.intp),
            second_mode=np.zeros(n_resamples, dtype=bool),
        )
