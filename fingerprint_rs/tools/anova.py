"""`anova`."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..adapters import from_statsmodels
from ..api.fits import read_model
from ..api.settings import Settings, read_resamples
from ..core import Array, choice, one_blas_thread, warn
from ..core.checks import FingerprintWarning
from ..models.base import Model
from ..models.capabilities import HasRestrictedLikelihood, HasTerms, TakesOtherColumns, Unsuited, having, refusing
from ..models.fixed_terms import FixedTerms, Hypothesis
from ..schemes.case import simulates_units
from ..schemes.choice import read_scheme
from .likelihood_ratio import ratio_test
from .wald import Jackknifed, by_the_model

_LIKELIHOOD_RATIO = "likelihood-ratio tests, with responses simulated from each smaller model"
_WALD = "Wald tests, with the units drawn with replacement"


def anova(
    model: Any,
    n_resamples: int = 999,
    *,
    type: int = 2,
    scheme: str | None = None,
    method: Any = "auto",
    rng: Any = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test each fixed term of a model's formula, with p-values from a bootstrap.

    Parameters
    ----------
    model : fitted model
        One that has a formula, fitted by this package or by statsmodels. Only its main formula is tested.
    n_resamples : int
        For each term.
    type : {2, 3}
        Type 2 tests a term with every other term in the model, but for those that contain it. Type 3 keeps those too,
        and so tests a main effect averaged over the levels of the other factors, and at 0 of any other variable.
    scheme : {"parametric", "residual", "case"}, optional
        The first two give likelihood-ratio tests, as `likelihood_ratio_test` does. `"case"` gives Wald tests, which
        do not trust the model's distribution. The default is `"parametric"`, or `"case"` for a model that cannot
        simulate its units.
    method, rng, n_jobs, executor, progress
        As in `bootstrap`.

    Returns
    -------
    DataFrame
        A row for each term, with its `df`, `statistic` and `p_value`. A term that follows from the others has no df
        and is NaN. The `attrs` have the `test` and the `seed`.

    Raises
    ------
    ValueError
        If the model has no formula, or no term to test.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> model = fr.lmer("sad ~ sad_lag + (1 | subject)", fr.datasets.simulated_sadness())
    >>> fr.anova(model, 99, rng=1)[["df", "p_value"]].to_dict("index")
    {'sad_lag': {'df': 1, 'p_value': 0.01}}
    """
    fitted, settings = read_model(model), Settings.of(method, rng, n_jobs, executor, progress)
    with refusing("anova"):
        is_foreign = from_statsmodels.is_result(model)
        terms = from_statsmodels.fixed_terms(model) if is_foreign else having(fitted, HasTerms).fixed_terms()
    return table_of_terms(fitted, terms, n_resamples, type, scheme, settings)


def table_of_terms(
    model: Model, terms: FixedTerms, n_resamples: Any, kind: Any, scheme: Any, settings: Settings
) -> pd.DataFrame:
    """`anova`, for whoever knows the model's terms."""
    n_resamples = read_resamples(n_resamples)
    if isinstance(kind, bool) or kind not in (2, 3):
        raise ValueError(f"type must be 2 or 3, not {kind!r}.")
    if not terms.terms:
        raise ValueError("The model has no fixed term but its intercept, so there is nothing to test.")
    if scheme is None:
        scheme = "parametric" if _can_simulate(model, terms) else "case"
    scheme = choice("scheme", scheme, ("parametric", "residual", "case"))
    with refusing("anova"):
        hypotheses = terms.hypotheses(int(kind))
        if scheme == "case":
            rows, test = _wald_tests(model, terms, hypotheses, n_resamples, settings), _WALD
        else:
            rows, test = _ratio_tests(model, terms, hypotheses, scheme, n_resamples, settings), _LIKELIHOOD_RATIO
    table = pd.DataFrame(rows, pd.Index(list(hypotheses), name="term"), ["df", "statistic", "p_value"])
    table.attrs = {"test": f"Type {kind:g} {test}", "n_resamples": n_resamples, "seed": settings.seed}
    return table


def _can_simulate(model: Model, terms: FixedTerms) -> bool:
    if not (isinstance(model, TakesOtherColumns) and simulates_units(model)):
        return False
    if len(terms.terms[0].columns) == len(terms.names) and not model.components.variances:
        return False  # Without its only term it has no coefficient, and a regression needs one.
    try:
        model.simulator(model.estimate)
    except Unsuited:
        return False
    return set(terms.kept_names) <= set(model.design.predictors.fixed_names)


Row = tuple[int, float, float]
_UNTESTED: Row = 0, np.nan, np.nan


def _ratio_tests(
    model: Model,
    terms: FixedTerms,
    hypotheses: dict[str, Hypothesis],
    scheme: str,
    n_resamples: int,
    settings: Settings,
) -> list[Row]:
    refittable = having(model, TakesOtherColumns)
    predictors, rows = refittable.design.predictors, []
    x = predictors.fixed[:, [predictors.fixed_names.index(name) for name in terms.kept_names]]

    def fitted(combinations: Array) -> Model:
        """The model's own fit has given any warning about its data."""
        with warnings.catch_warnings(action="ignore", category=FingerprintWarning):
            return refittable.with_columns(x @ combinations, _names(combinations, terms.kept_names))

    for label, hypothesis in hypotheses.items():
        if not hypothesis.tested.size:
            rows.append(_UNTESTED)
            continue
        null = hypothesis.null
        if model.residual_spreads:  # As in an F test, an interaction must not pass for noise.
            null = np.hstack([null, hypothesis.above])
        try:
            large, small = fitted(np.hstack([null, hypothesis.tested])), fitted(null)
        except ValueError as error:
            warn(f"{label} is not tested, since a model without some terms cannot be fitted. {error}")
            rows.append((hypothesis.tested.shape[1], np.nan, np.nan))
            continue
        plan = read_scheme(scheme).plan(_to_simulate_from(small), n_resamples, settings.key)
        test = ratio_test(large, small, plan, settings)
        rows.append((hypothesis.tested.shape[1], test.statistic, test.pvalue))
    return rows


def _to_simulate_from(null: Model) -> Model:
    """Maximum likelihood makes the variances of few clusters too small, and the test would then reject too often."""
    if not (isinstance(null, HasRestrictedLikelihood) and null.cluster_codes):
        return null
    with warnings.catch_warnings(action="ignore", category=FingerprintWarning):
        return null.by_reml()


def _names(combinations: Array, names: list[str]) -> list[str]:
    """A column that is one of the model's keeps its name."""
    return [
        names[int(column.argmax())] if np.count_nonzero(column) == 1 == column.sum() else f"column {number}"
        for number, column in enumerate(combinations.T)
    ]


@one_blas_thread()
def _wald_tests(
    model: Model, terms: FixedTerms, hypotheses: dict[str, Hypothesis], n_resamples: int, settings: Settings
) -> list[Row]:
    equations = terms.equations(list(model.params.index))
    jackknifed, rows = Jackknifed.of(model, n_resamples, settings), []
    for label, hypothesis in hypotheses.items():
        if not hypothesis.tested.size:
            rows.append(_UNTESTED)
            continue
        weights = [pd.DataFrame(terms.contrasts(hypothesis), columns=names) for names in equations]
        contrasts = pd.concat(weights).reindex(columns=model.params.index).fillna(0).to_numpy()
        statistic, pvalue = jackknifed.test(contrasts, n_resamples, settings.key)
        if np.isnan(statistic):
            statistic, pvalue = _without_jackknife(model, label, contrasts)
        rows.append((len(contrasts), statistic, pvalue))
    return rows


def _without_jackknife(model: Model, label: str, contrasts: Array) -> tuple[float, float]:
    """For a term that some unit alone determines, or keeps finite. Only a model of independent rows can test it."""
    needed = contrasts.any(axis=0)
    if np.isinf(model.params[needed]).any() or model.params.index[needed].isin(model.biased).any():
        warn(f"{label} is not tested, since a Wald test needs coefficients with a finite optimum and an interval.")
        return np.nan, np.nan
    statistic, pvalue = by_the_model(model, contrasts) if len(model.units) == model.n_obs else (np.nan, np.nan)
    if np.isnan(statistic):
        warn(f"{label} is not tested, since the {model.sample.unit_name} are too few to tell its covariance.")
    else:
        warn(f"{label} rests on so few {model.sample.unit_name} that its test has to trust the model's own covariance.")
    return statistic, pvalue
