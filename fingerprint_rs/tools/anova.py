"""`anova`, which tests each fixed term of a model's formula by a bootstrap.

A *term*, such as `a` or `a:b`, makes some columns of the design matrix x. Its *hypothesis* gives the columns of a
smaller model, and the *tested* columns that a larger one adds. Those are held as *combinations*: a matrix C that stands
for the columns `x @ C`. The *kept* columns are those of x that have a coefficient. The *units* are what the case
bootstrap draws: rows, or clusters of rows.

A model that can simulate gets likelihood-ratio tests. Any model can have Wald tests, which are in `wald`.
"""

import warnings
from typing import Any, NamedTuple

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
from .wald import Jackknifed, WaldTest, by_the_model

_LIKELIHOOD_RATIO = "likelihood-ratio tests, with responses simulated from each smaller model"
"""The words for the tests of the parametric and residual schemes, in a table's `attrs`."""
_WALD = "Wald tests, with the units drawn with replacement"
"""The words for the tests of the case scheme, in a table's `attrs`."""


class _Row(NamedTuple):
    """One term's row of the table. A term that is not tested has only its degrees of freedom."""

    df: int
    statistic: float = np.nan
    p_value: float = np.nan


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
        A model that has a formula, fitted by this package or by statsmodels. Only its main formula is tested.
    n_resamples : int
        The number of resamples for each term.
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
    fitted = read_model(model)
    settings = Settings.of(method, rng, n_jobs, executor, progress)
    with refusing("anova"):
        terms = _terms_of(model, fitted)
    return table_of_terms(fitted, terms, n_resamples, type, scheme, settings)


def _terms_of(argument: Any, fitted: Model) -> FixedTerms:
    """Find the terms of the formula. A fit by statsmodels has them in the user's own `argument`, not in our model."""
    if from_statsmodels.is_result(argument):
        return from_statsmodels.fixed_terms(argument)
    terms: FixedTerms = having(fitted, HasTerms).fixed_terms()
    return terms


def table_of_terms(
    model: Model, terms: FixedTerms, n_resamples: Any, kind: Any, scheme: Any, settings: Settings
) -> pd.DataFrame:
    """Make the table of `anova` for these terms. It checks `n_resamples`, `scheme` and `kind`, the user's `type`."""
    n_resamples = read_resamples(n_resamples)
    if isinstance(kind, bool) or kind not in (2, 3):
        raise ValueError(f"type must be 2 or 3, not {kind!r}. Leave it out for type 2.")
    if not terms.terms:
        raise ValueError(
            "The model has no fixed term but its intercept, so there is nothing to test. Add a term to its formula."
        )
    if scheme is None:
        scheme = "parametric" if _can_simulate(model, terms) else "case"
    scheme = choice("scheme", scheme, ("parametric", "residual", "case"))

    with refusing("anova"):
        hypotheses = terms.hypotheses(int(kind))
        if scheme == "case":
            rows = _wald_tests(model, terms, hypotheses, n_resamples, settings)
            description = _WALD
        else:
            rows = _ratio_tests(model, terms, hypotheses, scheme, n_resamples, settings)
            description = _LIKELIHOOD_RATIO

    table = pd.DataFrame(rows, index=pd.Index(list(hypotheses), name="term"), columns=list(_Row._fields))
    table.attrs = {"test": f"Type {kind:g} {description}", "n_resamples": n_resamples, "seed": settings.seed}
    return table


def _can_simulate(model: Model, terms: FixedTerms) -> bool:
    """Tell whether the model can be fitted without each of its terms, and simulate its units from such a fit."""
    if not (isinstance(model, TakesOtherColumns) and simulates_units(model)):
        return False
    first_term = terms.terms[0]
    one_term_has_every_column = len(first_term.columns) == len(terms.names)
    is_plain_regression = len(model.components.variances) == 0
    if one_term_has_every_column and is_plain_regression:
        return False  # Without its only term it has no coefficient, and a regression needs one.
    try:
        model.simulator(model.estimate)
    except Unsuited:
        return False
    design_has_every_column = set(terms.kept_names) <= set(model.design.predictors.fixed_names)
    return design_has_every_column


def _ratio_tests(
    model: Model,
    terms: FixedTerms,
    hypotheses: dict[str, Hypothesis],
    scheme: str,
    n_resamples: int,
    settings: Settings,
) -> list[_Row]:
    """Test each hypothesis by the likelihood ratio of its two models, with responses simulated from the smaller."""
    refittable = having(model, TakesOtherColumns)
    predictors = refittable.design.predictors
    kept_columns = [predictors.fixed_names.index(name) for name in terms.kept_names]
    x = predictors.fixed[:, kept_columns]

    def fit(combinations: Array) -> Model:
        """Fit these columns, in silence. The model's own fit has given any warning about its data."""
        with warnings.catch_warnings(action="ignore", category=FingerprintWarning):
            return refittable.with_columns(x @ combinations, _column_names(combinations, terms.kept_names))

    rows = []
    for label, hypothesis in hypotheses.items():
        if hypothesis.tested.size == 0:  # The term follows from the others.
            rows.append(_Row(df=0))
            continue
        df = hypothesis.tested.shape[1]
        null = hypothesis.null
        if model.residual_spreads:
            # The model estimates its noise from the residuals. As in an F test, the interactions that contain this term
            # must not pass for noise, so both models get their columns.
            null = np.hstack([null, hypothesis.above])
        try:
            large = fit(np.hstack([null, hypothesis.tested]))
            small = fit(null)
        except ValueError as error:
            warn(f"{label} is not tested, since a model without some terms cannot be fitted. {error}")
            rows.append(_Row(df))
            continue
        plan = read_scheme(scheme).plan(_to_simulate_from(small), n_resamples, settings.key)
        test = ratio_test(large, small, plan, settings)
        rows.append(_Row(df, test.statistic, test.pvalue))
    return rows


def _to_simulate_from(null: Model) -> Model:
    """Give the smaller model as fitted by REML if it has clusters and can be, and otherwise as it is.

    Maximum likelihood makes the variances of few clusters too small, and the test would then reject too often.
    """
    if not (isinstance(null, HasRestrictedLikelihood) and null.cluster_codes):
        return null
    with warnings.catch_warnings(action="ignore", category=FingerprintWarning):
        return null.by_reml()


def _column_names(combinations: Array, model_names: list[str]) -> list[str]:
    """Name the columns that the combinations make. One that is simply a column of the model keeps its name."""
    names = []
    for number, weights in enumerate(combinations.T):
        is_a_model_column = np.count_nonzero(weights) == 1 and weights.sum() == 1
        if is_a_model_column:
            names.append(model_names[int(weights.argmax())])
        else:
            names.append(f"column {number}")
    return names


@one_blas_thread()
def _wald_tests(
    model: Model, terms: FixedTerms, hypotheses: dict[str, Hypothesis], n_resamples: int, settings: Settings
) -> list[_Row]:
    """Test each hypothesis by a Wald test. They all share one jackknife."""
    equations = terms.equations(list(model.params.index))
    jackknifed = Jackknifed.of(model, n_resamples, settings)
    rows = []
    for label, hypothesis in hypotheses.items():
        if hypothesis.tested.size == 0:  # The term follows from the others.
            rows.append(_Row(df=0))
            continue
        contrasts = _over_all_params(terms.contrasts(hypothesis), equations, model.params.index)
        df = len(contrasts)
        test = jackknifed.test(contrasts, n_resamples, settings.key)
        if test is None:
            test = _without_jackknife(model, label, contrasts)
        if test is None:
            rows.append(_Row(df))
        else:
            rows.append(_Row(df, test.statistic, test.pvalue))
    return rows


def _over_all_params(contrasts: Array, equations: list[list[str]], param_names: pd.Index) -> Array:
    """Turn contrasts of the columns of x into contrasts of all the model's parameters, with 0 for any other.

    Each equation names the coefficients of those columns. A multinomial model has one for each outcome, and the
    contrasts are repeated for each.
    """
    by_equation = [pd.DataFrame(contrasts, columns=names) for names in equations]
    stacked = pd.concat(by_equation)
    return stacked.reindex(columns=param_names).fillna(0).to_numpy()


def _without_jackknife(model: Model, label: str, contrasts: Array) -> WaldTest | None:
    """Test a term by the model's own covariance, or return None if that cannot be done. It warns in either case.

    This serves a term that some unit alone determines, or keeps finite, so that the jackknife cannot test it. The
    model's own covariance is trusted only if its units are single rows.
    """
    is_weighted = (contrasts != 0).any(axis=0)  # These are the parameters that some contrast gives a weight.
    some_are_infinite = np.isinf(model.params[is_weighted]).any()
    some_lack_intervals = model.params.index[is_weighted].isin(model.biased).any()
    if some_are_infinite or some_lack_intervals:
        warn(f"{label} is not tested, since a Wald test needs coefficients with a finite optimum and an interval.")
        return None
    units_are_rows = len(model.units) == model.n_obs
    test = by_the_model(model, contrasts) if units_are_rows else None
    if test is None:
        warn(f"{label} is not tested, since the {model.sample.unit_name} are too few to tell its covariance.")
    else:
        warn(f"{label} rests on so few {model.sample.unit_name} that its test has to trust the model's own covariance.")
    return test
