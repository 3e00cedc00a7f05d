"""`power`."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings
from ..core import Array, choice, format_table, limits, proportion, warn, whole_number
from ..engine.outcomes import Outcome
from ..engine.protocol import Draws
from ..models.capabilities import Unsuited, refusing
from ..models.planning_capabilities import PlansStudies
from ..schemes.responses import plan_from_responses
from . import planning, resizing
from .decisions import typical_params
from .rejections import Critical, Rejections, Study, null_simulations

TESTS = {"bootstrap": "bootstrap likelihood-ratio test", "lrt": "likelihood-ratio test", "wald": "Wald test"}
USUAL_TEST = "bootstrap"
_FEW_LEVELS = 30  # With fewer, a balanced design's tests of a cluster-level effect reject over 6% of true nulls at 5%.
_LIBERAL = (
    "With {} levels of {}, this test can reject more often than alpha says, and its power is then too high. "
    'test="bootstrap" does not.'
)


@dataclass(frozen=True, repr=False, eq=False)
class Power:
    """What `power` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each study, indexed by its sizes and by any true values that were listed. `power` is the share of the
        simulations that rejected, and `lower` and `upper` are its 95% interval. `failed` counts those that could not
        be fitted or tested. They did not reject. Where whole clusters get the tested term, further columns count the
        clusters of each arm.
    params : Series
        The true values, but for those that were listed.
    rejected, refitted : ndarray
        Studies x simulations. The decision of a simulation that was not refitted was predicted.
    title : str
        What was tested, and how.
    notes : tuple of str
        Why fits failed, and any reason for caution.
    seed : int
        Given as `rng`, it reproduces this result.
    axes : tuple of str
        In words, what each part of the table's index counts.
    """

    table: pd.DataFrame
    params: pd.Series
    rejected: np.ndarray
    refitted: np.ndarray
    title: str
    notes: tuple[str, ...]
    seed: int
    axes: tuple[str, ...]

    def plot(self, ax: Any = None) -> Any:
        """Draw the power against whichever size or true value has the most values.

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

        return plots.power_curve(self.table, self.axes, self.title, ax)

    def __repr__(self) -> str:
        return "\n".join([*account(self), "", format_table(self.table)])


def account(found: Power) -> list[str]:
    """The lines above the table."""
    n_refitted, each = int(found.refitted.sum()), " of each study" * (len(found.table) > 1)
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
    cluster_size: Any = None,
    test: str = USUAL_TEST,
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
        For each study.
    params : dict or Series, optional
        True values, by the names in `model.params`. Those of `scale="sd"` can be used too. A list gives a curve.
    clusters : dict, optional
        From a grouping factor to its number of levels, or to a list of those for a curve. The design's clusters are
        repeated to reach it, and its arms keep their shares. Every mix of the listed numbers is simulated.
    cluster_size : int or list of int, optional
        The rows of each cluster, or of each of the innermost if factors are nested. Its rows are repeated likewise.
    test : {"bootstrap", "lrt", "wald"}
        The first compares the ratio of the maximised likelihoods with a critical value that is simulated under the
        null hypothesis, as `anova` does. The others compare that ratio, or the coefficients over their standard
        errors, with the chi-squared distribution, as lme4 does. With few clusters they reject too often.
    alpha : float
        The level of the test.
    responses : array_like, optional
        Simulations x rows, made in your own way, in place of `n_simulations`, `params` and the sizes.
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
    fitted = read_model(model)
    settings = Settings.of(method, rng, n_jobs, executor, progress)
    test, alpha = choice("test", test, TESTS), proportion("alpha", alpha)
    n = whole_number("n_simulations", n_simulations, 1)
    if responses is not None and not (params is None and clusters is None and cluster_size is None):
        raise ValueError(
            "responses takes the place of simulated responses, so it cannot go with params or clusters, or with "
            "cluster_size."
        )
    with refusing("A power analysis"):
        if not isinstance(fitted, PlansStudies):
            raise Unsuited("it is not one of the mixed models that are compiled, or that lme4 computes")
        tested, (mixes, listed) = planning.tested_names(fitted, term), planning.read_params(params)
        truths = [planning.true_params(fitted, mix) for mix in mixes]
        sizes = resizing.read_sizes(fitted.design, clusters, cluster_size)
        limits.require(n * len(sizes) * len(mixes), limits.RESAMPLES, "The number of simulations", "Ask for fewer.")
        given = None if responses is None else plan_from_responses(fitted, responses, settings.key).draws
        outcomes, labels, arms, levels = list[Rejections](), [], [], []
        for size in sizes:
            design = resizing.resized(fitted.design, size, tested)
            levels.append({each.name: len(each.labels) for each in design.predictors.groupings})
            study = Study(fitted, design, tested, "wald" if test == "wald" else "lrt", settings)
            try:
                resizing.require_spare_clusters(design, tested)
                outcomes += _outcomes(study, truths, n, given, test, alpha)
            except Unsuited:
                raise
            except ValueError as error:
                place = " and ".join(f"{count} {_counted(name)}" for name, count in size.items())
                raise ValueError(f"With {place}: {error}" if size else str(error)) from None
            shown = size or ({} if listed else levels[-1] or {"rows": fitted.n_obs})
            labels += [shown | {name: mix[name] for name in listed} for mix in mixes]
            arms += [resizing.arms(design, tested)] * len(mixes)
    title = f"Power of the {TESTS[test]} of {term if isinstance(term, str) else ', '.join(term)}, at alpha = {alpha:g}"
    true = _shared_params(fitted, np.array(truths)) if responses is None else fitted.params[:0]
    axes = tuple(name if name in listed else _counted(name) for name in labels[0])
    rejected, refitted = np.array([each.rejected for each in outcomes]), np.array([each.refitted for each in outcomes])
    notes = _notes(outcomes, [] if test == "bootstrap" else levels)
    return Power(_table(outcomes, labels, arms), true, rejected, refitted, title, notes, settings.seed, axes)


def _counted(name: str) -> str:
    return {resizing.CLUSTER_SIZE: "rows in a cluster", "rows": "rows"}.get(name, f"levels of {name}")


def _outcomes(
    study: Study, truths: list[Array], n: int, given: Draws | None, test: str, alpha: float
) -> list[Rejections]:
    """For each of the `truths`, or for the `given` responses. Truths with the same null share a critical value."""
    outcomes, criticals = [], dict[bytes, Critical]()
    for truth in truths:
        draws = given or study.simulated(truth, n)
        critical = Critical.chi_squared(len(study.tested), alpha)
        if test == "bootstrap":
            null = truth.copy() if given is None else typical_params(study.model, given)
            null[study.model.params.index.isin(study.tested)] = 0
            if null.tobytes() not in criticals:
                criticals[null.tobytes()] = study.critical(null, null_simulations(draws.n_resamples, alpha), alpha)
            critical = criticals[null.tobytes()]
        outcomes.append(study.rejections(draws, critical))
    return outcomes


def _shared_params(model: PlansStudies, truths: Array) -> pd.Series:
    """Those that are the same in every study."""
    shown = model.components.limits(truths[:1]) if model.components.limits else truths
    return pd.Series(shown[0], model.params.index)[(truths == truths[0]).all(axis=0)]


def _table(outcomes: list[Rejections], labels: list[dict[str, Any]], arms: list[dict[str, int]]) -> pd.DataFrame:
    """The interval is Clopper and Pearson's, widened for the error of any simulated critical value."""
    from scipy.special import betaincinv, ndtri

    n, k = len(outcomes[0].rejected), np.array([each.rejected.sum() for each in outcomes])
    more = ndtri(0.975) * np.array([each.from_critical for each in outcomes])
    below = np.hypot(k / n - np.where(k > 0, betaincinv(k, n - k + 1, 0.025), 0), more)
    above = np.hypot(np.where(k < n, betaincinv(k + 1, n - k, 0.975), 1) - k / n, more)
    columns = {"power": k / n, "lower": np.maximum(k / n - below, 0), "upper": np.minimum(k / n + above, 1)}
    table = pd.DataFrame(columns | {"failed": [each.n_failed for each in outcomes]})
    table = table.join(pd.DataFrame(arms, table.index).fillna(0).astype(int))
    shown = pd.DataFrame(labels)
    return table.set_axis(pd.MultiIndex.from_frame(shown) if shown.shape[1] > 1 else pd.Index(shown.iloc[:, 0]))


def _notes(outcomes: list[Rejections], levels: list[dict[str, int]]) -> tuple[str, ...]:
    """`levels` are given for a test that needs many."""
    faults, n_failed = (
        sum((each.faults for each in outcomes), Counter[Outcome]()),
        sum(each.n_failed for each in outcomes),
    )
    notes = [f"  {count:,} {reason}" for reason, count in faults.most_common(3)]
    if n_failed:
        most = max(each.n_failed / len(each.rejected) for each in outcomes)
        notes.append(
            f"{n_failed:,} simulations failed, and count as not rejecting. They could add {most:.2g} to a power."
        )
        warn(notes[-1])
    if not all(each.verified for each in outcomes):
        notes.append("The method did not measure the error of its predictions, so some decisions may be wrong.")
    fewest = min(((count, name) for each in levels for name, count in each.items()), default=(_FEW_LEVELS, ""))
    if fewest[0] < _FEW_LEVELS:
        notes.append(_LIBERAL.format(*fewest))
    return tuple(notes)
