"""`power`."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings
from ..core import choice, format_table, limits, one_blas_thread, proportion, warn, whole_number
from ..engine.protocol import FAILED, OK, Draws
from ..engine.run import Goal, Run
from ..models.capabilities import Unsuited, refusing
from ..models.design import Design
from ..models.mixed.model import MixedModel
from ..schemes.responses import plan_from_responses, simulated_draws
from . import planning
from .decisions import decision_problem, rooted

TESTS = {"lrt": "likelihood-ratio test", "wald": "Wald test"}
_FEW_LEVELS = 30  # With fewer, a balanced design's tests of a cluster-level effect reject over 6% of true nulls at 5%.
_LIBERAL = (
    "With {} levels of {}, this test can reject more often than alpha says, and its power is then too high. To see "
    "how often, simulate with the tested effects at 0."
)


@dataclass(frozen=True, repr=False, eq=False)
class Power:
    """What `power` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each size, indexed by the numbers of levels. `power` is the share of the simulations that rejected,
        and `lower` and `upper` are its 95% Clopper-Pearson interval. `failed` counts those that could not be fitted or
        tested. They did not reject.
    params : Series
        The true values.
    rejected, refitted : ndarray
        Sizes x simulations. The decision of a simulation that was not refitted was predicted.
    title : str
        What was tested, and how.
    notes : tuple of str
        Why fits failed, and any reason for caution.
    seed : int
        Given as `rng`, it reproduces this result.
    """

    table: pd.DataFrame
    params: pd.Series
    rejected: np.ndarray
    refitted: np.ndarray
    title: str
    notes: tuple[str, ...]
    seed: int

    def plot(self, ax: Any = None) -> Any:
        """Draw the power against the number of levels.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Axes
            Those that were drawn on.
        """
        from ..api import plots

        return plots.power_curve(self.table, self.title, ax)

    def __repr__(self) -> str:
        return "\n".join([*account(self), "", format_table(self.table)])


def account(found: Power) -> list[str]:
    """The lines above the table."""
    n_refitted, each = int(found.refitted.sum()), " of each size" * (len(found.table) > 1)
    values = ", ".join(f"{name} = {value:.4g}" for name, value in found.params.items())
    return [
        found.title,
        f"True values: {values}" if values else "The responses were given.",
        f"{found.refitted.shape[1]:,} simulations{each}, seed {found.seed}; {n_refitted:,} refitted, "
        f"{found.refitted.size - n_refitted:,} predicted",
        *found.notes,
    ]


def power(
    model: Any,
    term: Any,
    n_simulations: int = 1000,
    *,
    params: Any = None,
    clusters: Any = None,
    test: str = "lrt",
    alpha: float = 0.05,
    rng: Any = None,
    responses: Any = None,
    method: Any = "auto",
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Power:
    """The power to detect a mixed model's fixed effect, by simulation.

    Each simulation's statistic is predicted from its fingerprint, and it is refitted if its decision is in doubt.

    Parameters
    ----------
    model : fitted mixed model
        It gives the design, and any true value that `params` does not.
    term : str or list of str
        A term of the formula, such as `"dose"` or `"dose:time"`, or one coefficient. The null hypothesis puts all their
        coefficients at 0.
    n_simulations : int
        For each size.
    params : dict or Series, optional
        True values, by the names in `model.params`. Those of `scale="sd"` can be used too.
    clusters : dict, optional
        From a grouping factor to its number of levels, or to a list of those for a curve. The design's clusters are
        repeated in order to reach it. With several factors, every mix of their numbers is simulated.
    test : {"lrt", "wald"}
        The ratio of the maximised likelihoods, or the coefficients over their standard errors. Both are compared with
        the chi-squared distribution, as lme4 does.
    alpha : float
        The level of the test.
    responses : array_like, optional
        Simulations x rows, made in your own way, in place of `n_simulations`, `params` and `clusters`.
    rng, method, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    Power
        With a `table` and its `plot`.

    Raises
    ------
    ValueError
        If the model has no such term, or the true values are impossible.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> found = fr.power(model, "sad_lag", 200, params={"sad_lag": 0.1}, clusters={"subject": [5, 40]}, rng=1)
    >>> (found.table["power"] > 0.8).tolist()
    [False, True]
    """
    from scipy.special import chdtri

    model, settings = read_model(model), Settings.of(method, rng, n_jobs, executor, progress)
    test, alpha = choice("test", test, TESTS), proportion("alpha", alpha)
    n = whole_number("n_simulations", n_simulations, 1)
    if responses is not None and not (params is None and clusters is None):
        raise ValueError("responses takes the place of simulated responses, so it cannot go with params or clusters.")
    with refusing("A power analysis"):
        if not isinstance(model, MixedModel):
            raise Unsuited("it is not one of the mixed models that are compiled, or that lme4 computes")
        tested, truth = planning.tested_names(model, term), planning.true_params(model, params)
        sizes = planning.read_sizes(model.design, clusters)
        limits.require(n * len(sizes), limits.RESAMPLES, "The number of simulations", "Ask for fewer.")
        critical, runs, levels = rooted(chdtri([[len(tested)]], alpha))[0], [], []
        for size in sizes:
            design = planning.resized(model.design, size)
            levels.append({each.name: len(each.labels) for each in design.predictors.groupings})
            draws = _draws(model, design, truth, n, settings.key, responses)
            try:
                with one_blas_thread():
                    problem = decision_problem(model, design, tested, test, draws)
            except ValueError as error:
                place = " and ".join(f"{count} levels of {name}" for name, count in size.items())
                raise ValueError(f"With {place}: " * bool(size) + str(error)) from None
            run = settings.start(problem, draws)
            run.verify(Goal(np.asarray, thresholds=critical, unit=np.array([np.inf])))
            runs.append(_Decided.of(run, critical[0]))
    shown = pd.DataFrame(sizes if sizes[0] else levels if levels[0] else {"rows": [model.n_obs]})
    index = pd.MultiIndex.from_frame(shown) if shown.shape[1] > 1 else pd.Index(shown.iloc[:, 0])
    title = f"Power of the {TESTS[test]} of {term if isinstance(term, str) else ', '.join(term)}, at alpha = {alpha:g}"
    truth = model.components.limits(truth[None])[0] if model.components.limits else truth
    true = pd.Series(truth, model.params.index)[: len(truth) * (responses is None)]
    rejected, refitted = np.array([each.rejected for each in runs]), np.array([each.refitted for each in runs])
    return Power(_table(runs, index), true, rejected, refitted, title, _notes(runs, levels), settings.seed)


def _draws(model: MixedModel, design: Design, truth: np.ndarray, n: int, key: np.uint64, responses: Any) -> Draws:
    if responses is not None:
        return plan_from_responses(model, responses, key).draws
    return simulated_draws(model.simulator(truth, design), n, len(design.data), key)


@dataclass(frozen=True)
class _Decided:
    """What is kept of one size's run."""

    rejected: np.ndarray
    refitted: np.ndarray
    faults: Counter[str]
    verified: bool

    @classmethod
    def of(cls, run: Run, critical: float) -> "_Decided":
        return cls(run.params[:, 0] > critical, run.refitted, Counter(run.status[run.status != OK]), run.verified)

    @property
    def n_failed(self) -> int:
        return sum(count for status, count in self.faults.items() if status.startswith(FAILED))


def _table(runs: list[_Decided], index: pd.Index) -> pd.DataFrame:
    from scipy.special import betaincinv

    n, k = len(runs[0].rejected), np.array([each.rejected.sum() for each in runs])
    lower = np.where(k > 0, betaincinv(k, n - k + 1, 0.025), 0)
    upper = np.where(k < n, betaincinv(k + 1, n - k, 0.975), 1)
    failed = [each.n_failed for each in runs]
    return pd.DataFrame({"power": k / n, "lower": lower, "upper": upper, "failed": failed}, index)


def _notes(runs: list[_Decided], levels: list[dict[str, int]]) -> tuple[str, ...]:
    faults, n_failed = sum((each.faults for each in runs), Counter[str]()), sum(each.n_failed for each in runs)
    notes = [f"  {count:,} {reason}" for reason, count in faults.most_common(3)]
    if n_failed:
        most = max(each.n_failed / len(each.rejected) for each in runs)
        notes.append(
            f"{n_failed:,} simulations failed, and count as not rejecting. They could add {most:.2g} to a power."
        )
        warn(notes[-1])
    if not all(each.verified for each in runs):
        notes.append("The method did not measure the error of its predictions, so some decisions may be wrong.")
    fewest = min(((count, name) for each in levels for name, count in each.items()), default=(_FEW_LEVELS, ""))
    return (*notes, *[_LIBERAL.format(*fewest)] * (fewest[0] < _FEW_LEVELS))
