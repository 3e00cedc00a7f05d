"""`power`, which simulates planned studies of a mixed model and counts how often a test rejects.

A *size* gives the number of levels of some grouping factors, and perhaps the rows in a cluster. A *mix* gives one true
value to each parameter that the user named, and its *truth* is the whole vector of parameters that follows. There is a
*study* for every size with every mix. A study's *null* is its truth with the tested coefficients at 0, and an *arm* is
the clusters that share their values of the tested columns.

`planning` reads the true values, and `resizing` makes the design of each size. `rejections` simulates and tests, and
`power_table` sets out the results.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api.fits import read_model
from ..api.settings import Settings
from ..core import Array, choice, format_table, limits, proportion, whole_number
from ..engine.protocol import Draws
from ..models.capabilities import Unsuited, refusing
from ..models.planning_capabilities import PlansStudies
from ..schemes.responses import plan_from_responses
from . import planning, power_table, resizing
from .decisions import typical_params
from .power_table import StudyResult
from .rejections import Critical, Rejections, Study, null_simulations

TESTS = {"bootstrap": "bootstrap likelihood-ratio test", "lrt": "likelihood-ratio test", "wald": "Wald test"}
"""The values of the argument `test=`, and what a title calls each."""
USUAL_TEST = "bootstrap"
"""The default of the argument `test=`."""

_ROWS = "rows"
"""The name in the label of a study that has nothing to be known by but its number of rows."""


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
        Whether each simulation rejected, and whether it was refitted, as studies x simulations. The decision of a
        simulation that was not refitted was predicted.
    title : str
        What was tested, and how.
    notes : tuple of str
        Why fits failed, and any reason for caution.
    seed : int
        Given as `rng`, it reproduces this result.
    axes : tuple of str
        In words, what each part of the table's index counts.
    has_given_responses : bool
        Whether `responses` took the place of simulated ones. There are then no true values.
    """

    table: pd.DataFrame
    params: pd.Series
    rejected: np.ndarray
    refitted: np.ndarray
    title: str
    notes: tuple[str, ...]
    seed: int
    axes: tuple[str, ...]
    has_given_responses: bool

    def plot(self, ax: Any = None) -> Any:
        """Draw the power against whichever size or true value has the most values.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from ..api import plots

        return plots.power_curve(self.table, self.axes, self.title, ax)

    def __repr__(self) -> str:
        return "\n".join([*account(self), "", format_table(self.table)])


def _line_on_truth(result: Power) -> str:
    """Say from which true values the responses were simulated."""
    if result.has_given_responses:
        return "The responses were given."
    if result.params.empty:
        return "True values: as in the table"
    true_values = ", ".join(f"{name} = {value:.4g}" for name, value in result.params.items())
    return f"True values: {true_values}"


def account(result: Power) -> list[str]:
    """Give the lines that are printed above the table: what was tested, at what true values, and with how much work."""
    n_studies, n_simulations = result.refitted.shape
    simulations = f"{n_simulations:,} simulations"
    if n_studies > 1:
        simulations += " of each study"
    n_refitted = int(result.refitted.sum())
    n_predicted = result.refitted.size - n_refitted
    return [
        result.title,
        _line_on_truth(result),
        f"{simulations}, seed {result.seed}; {n_refitted:,} refitted, {n_predicted:,} predicted",
        *result.notes,
    ]


@dataclass(frozen=True)
class _Request:
    """The arguments of `power` that every size shares, after they have been checked."""

    model: PlansStudies
    tested: list[str]
    """The names of the coefficients that the null hypothesis puts at 0."""
    mixes: list[dict[str, Any]]
    """Every mix of the true values that the user gave."""
    truths: list[Array]
    """The whole vector of true parameters for each mix."""
    listed_names: list[str]
    """The parameters that were given a list of true values."""
    n_simulations: int
    responses: Draws | None
    """The user's own responses, if those take the place of simulated ones."""
    test: str
    alpha: float
    settings: Settings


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
        The number of simulations of each study.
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
        The result has a `table` and its `plot`.

    Raises
    ------
    ValueError
        If the model has no such term, or the true values are impossible.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> result = fr.power(model, "sad_lag", 200, params={"sad_lag": 0.1}, clusters={"subject": [5, 40]}, rng=1)
    >>> (result.table["power"] > 0.8).tolist()
    [False, True]
    """
    fitted = read_model(model)
    settings = Settings.of(method, rng, n_jobs, executor, progress)
    test = choice("test", test, TESTS)
    alpha = proportion("alpha", alpha)
    n_simulations = whole_number("n_simulations", n_simulations, minimum=1)
    if responses is not None and not (params is None and clusters is None and cluster_size is None):
        raise ValueError(
            "responses takes the place of simulated responses, so it cannot go with params or clusters, or with "
            "cluster_size. Leave those out."
        )

    with refusing("A power analysis"):
        if not isinstance(fitted, PlansStudies):
            raise Unsuited("it is not one of the mixed models that are compiled, or that lme4 computes")
        tested = planning.tested_names(fitted, term)
        given = planning.read_params(params)
        truths = [planning.true_params(fitted, mix) for mix in given.mixes]
        sizes = resizing.read_sizes(fitted.design, clusters, cluster_size)
        n_in_all = n_simulations * len(sizes) * len(given.mixes)
        limits.require(n_in_all, limits.RESAMPLES, "The number of simulations", "Ask for fewer.")
        users_draws = None if responses is None else plan_from_responses(fitted, responses, settings.key).draws
        request = _Request(
            model=fitted,
            tested=tested,
            mixes=given.mixes,
            truths=truths,
            listed_names=given.listed_names,
            n_simulations=n_simulations,
            responses=users_draws,
            test=test,
            alpha=alpha,
            settings=settings,
        )
        studies = []
        for size in sizes:
            studies += _studies_of_size(request, size)
    return _result(request, term, studies)


def _studies_of_size(request: _Request, size: dict[str, int]) -> list[StudyResult]:
    """Simulate and test the study of each mix at one size. An error that the size may have caused names it."""
    design = resizing.resized(request.model.design, size, request.tested)
    statistic_kind = "wald" if request.test == "wald" else "lrt"  # The bootstrap test has the likelihood ratio too.
    study = Study(request.model, design, request.tested, statistic_kind, request.settings)
    try:
        resizing.require_spare_clusters(design, request.tested)
        rejections_by_mix = _rejections(request, study)
    except Unsuited:  # It is a ValueError too, but is about the model, whatever its size.
        raise
    except ValueError as error:
        if not size:  # The design is the model's own, so there is no size to name.
            raise ValueError(str(error)) from None
        counts = " and ".join(f"{count} {_what_it_counts(name)}" for name, count in size.items())
        raise ValueError(f"With {counts}: {error}") from None

    n_levels = {grouping.name: len(grouping.labels) for grouping in design.predictors.groupings}
    arms = resizing.arms(design, request.tested)
    results = []
    for mix, rejections in zip(request.mixes, rejections_by_mix, strict=True):
        if size or request.listed_names:
            label = size | {name: mix[name] for name in request.listed_names}
        elif design.predictors.groupings:  # The only study is of the model's own design, and is known by its size.
            label = n_levels
        else:
            label = {_ROWS: len(design.data)}
        results.append(StudyResult(label, n_levels, arms, rejections))
    return results


def _rejections(request: _Request, study: Study) -> list[Rejections]:
    """Test the responses of each truth, or the user's own. Truths that have the same null share a critical value."""
    critical_by_null: dict[bytes, Critical] = {}
    rejections = []
    for truth in request.truths:
        draws = request.responses
        if draws is None:
            draws = study.simulated(truth, request.n_simulations)
        if request.test == "bootstrap":
            null = _null_truth(request, truth)
            null_key = null.tobytes()  # An array cannot be a key itself.
            if null_key not in critical_by_null:
                n_null = null_simulations(draws.n_resamples, request.alpha)
                critical_by_null[null_key] = study.critical(null, n_null, request.alpha)
            critical = critical_by_null[null_key]
        else:
            critical = Critical.chi_squared(len(request.tested), request.alpha)
        rejections.append(study.rejections(draws, critical))
    return rejections


def _null_truth(request: _Request, truth: Array) -> Array:
    """Give the truth with its tested coefficients at 0. For a user's own responses, their mean fit is the truth."""
    if request.responses is not None:
        truth = typical_params(request.model, request.responses)
    null = truth.copy()
    is_tested = request.model.params.index.isin(request.tested)
    null[is_tested] = 0
    return null


def _what_it_counts(name: str) -> str:
    """Say in words what one name of a size counts."""
    if name == resizing.CLUSTER_SIZE:
        return "rows in a cluster"
    if name == _ROWS:
        return "rows"
    return f"levels of {name}"


def _result(request: _Request, term: Any, studies: list[StudyResult]) -> Power:
    """Gather the studies into what `power` returns. `term` is the user's argument."""
    term_text = term if isinstance(term, str) else ", ".join(term)
    label_names = list(studies[0].label)  # Every study's label has the same names.
    axes = []
    for name in label_names:
        is_parameter = name in request.listed_names
        axes.append(name if is_parameter else _what_it_counts(name))
    notes = power_table.notes_on_faults(studies)
    if request.test != "bootstrap":
        notes += power_table.notes_on_few_levels(studies)
    return Power(
        table=power_table.table_of(studies),
        params=_shared_params(request),
        rejected=np.array([study.rejections.rejected for study in studies]),
        refitted=np.array([study.rejections.refitted for study in studies]),
        title=f"Power of the {TESTS[request.test]} of {term_text}, at alpha = {request.alpha:g}",
        notes=tuple(notes),
        seed=request.settings.seed,
        axes=tuple(axes),
        has_given_responses=request.responses is not None,
    )


def _shared_params(request: _Request) -> pd.Series:
    """Give the true values that are the same in every study. None are known for a user's own responses."""
    model = request.model
    if request.responses is not None:
        return model.params.head(0)
    first_truth = request.truths[0]
    is_shared = (np.array(request.truths) == first_truth).all(axis=0)
    shown = first_truth
    if model.components.limits is not None:
        # The model holds a large finite number for a parameter at infinity, and this gives what users are to see.
        (shown,) = model.components.limits(first_truth[None])
    return pd.Series(shown, model.params.index)[is_shared]
