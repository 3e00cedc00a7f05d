"""The verbs that compare models: the likelihood-ratio tests of `fp_lrt`, and the tables of `fp_anova`.

A test is of a *small* model, the null, against a *large* one in which it is nested. Both must be computed in the same
way, so that their log-likelihoods can be compared. A model is *compiled* if our own kernels compute its likelihood, and
not lme4. A mixed fit's *proof* is its deviance at some points, by which our model is shown to be the same.

A *verb* is a function that R calls by name. R's named lists arrive as `Description`s, in which NULL is None, and
`scalar` takes a single value out of its array or list. A *token* names a result that Python holds for R.
"""

from typing import Any

import numpy as np

import fingerprint_rs as fr
from fingerprint_rs.foreign.basics import Array, Model, fit_progress, is_compiled
from fingerprint_rs.foreign.designs import FixedTerms, Term
from fingerprint_rs.foreign.extremes import DescribesExtremes
from fingerprint_rs.foreign.mixed import GeneralisedMixedModel, HasRestrictedLikelihood, LinearMixedModel, MixedModel
from fingerprint_rs.foreign.results import Settings, table_of_terms

from .._shared.any_fit import adopt_any
from .._shared.calls import Description, as_list, is_true, scalar
from .._shared.designs import described_design, numbered_for_r
from .._shared.families import compiled_quadrature
from .._shared.mixed_fits import mixed_model, mixed_model_by_engine
from . import held
from .arguments import read_options

_SAME_MAXIMUM = 0.01  # Two log-likelihoods may differ by this much, since R's optimisers stop some way short.


def compare_fits(model: Description, null: Description, settings: Description) -> dict[str, Any]:
    """Test one fit against another. Either the large one is a mixed model, or both are regressions."""
    if scalar(model["kind"]) == "mixed":
        large = mixed_model(numbered_for_r(model))
        small = _small_model(null, large, model["family"])
    else:
        large = _regression(model)
        small = _regression(null)
    return _likelihood_ratio_test(large, small, settings)


def compare_results(tokens: list[str], settings: Description) -> dict[str, Any]:
    """Test the models of two results of `fp_gev` or `fp_gpd`. The token of the large one comes first."""
    large, small = [held.model_of(token) for token in tokens]
    if not isinstance(large, DescribesExtremes):
        raise ValueError("Of results, fp_lrt takes those of fp_gev and fp_gpd. For any other, give the fits.")
    return _likelihood_ratio_test(large, small, settings)


def _likelihood_ratio_test(large: Model, small: Model, settings: Description) -> dict[str, Any]:
    """Run the test, and give the fields of its result."""
    options = read_options(settings)
    test = fr.likelihood_ratio_test(large, small, **options._asdict())
    return dict(vars(test))


def _small_model(small: Description, large: MixedModel, large_family: Description | None) -> MixedModel:
    """Make the small model of a test of a mixed model, so that it is computed as the large one is.

    It may be a mixed fit, which comes with a proof; or an lm, a glm or a clm, which has no random terms and no proof.
    """
    proved = None
    if "proof" in small:
        # This refuses a fit that is not what it seems, and so is needed even where the model is not used.
        proved = mixed_model_by_engine(numbered_for_r(small), needs_lme4=not is_compiled(large))

    # Our own generalised models can be compared across families, as a Poisson is with a negative binomial.
    is_large_linear = isinstance(large, HasRestrictedLikelihood)  # Only a linear model can be fitted by REML.
    if not is_large_linear and is_compiled(large) and small["family"] is not None:
        if proved is not None:
            return proved
        quadrature = compiled_quadrature(small, n_agq=1)
        if quadrature is not None:
            return GeneralisedMixedModel(scalar(small["label"]), described_design(small), quadrature)

    # glmmTMB's linear model has a family, where lm's and lmer's have none.
    are_both_linear = is_large_linear and small["family"] is None
    if not are_both_linear and _name_and_link(large_family) != _name_and_link(small["family"]):
        raise ValueError("The two models must have the same family and link. Refit the null model with the other's.")
    return large.by_maximum_likelihood(described_design(small))


def _name_and_link(family: Description | None) -> tuple[str, str] | None:
    """Give what identifies an R family, or None for a model that has none."""
    if family is None:
        return None
    return scalar(family["name"]), scalar(family["link"])


def _regression(described: Description) -> MixedModel:
    """Fit our model of what R's `tested_regression` describes (lrt.R), and check that its maximum is the fit's."""
    label = scalar(described["label"])
    design = described_design(numbered_for_r(described))
    model: MixedModel
    if described["family"] is None:
        model = LinearMixedModel(label, design, reml=is_true(described.get("reml")))
    else:
        quadrature = compiled_quadrature(described, n_agq=1)
        if quadrature is None:
            raise ValueError(
                f"The family or link of {label} is not compiled, so its likelihood ratio cannot be tested. "
                "Use fp_boot for an interval instead."
            )
        model = GeneralisedMixedModel(label, design, quadrature)
    if abs(model.loglik - scalar(described["loglik"])) > _SAME_MAXIMUM:
        raise ValueError(
            f"The log-likelihood of {label} is not the maximum of the plain likelihood. Check that the fit has "
            "converged, and has no penalty or prior."
        )
    return model


def anova(
    terms: Description,
    kind: Array,
    settings: Description,
    model: Description | None = None,
    token: list[str] | None = None,
) -> dict[str, Any]:
    """Test each term of a fit that `model` describes, or else of the result with this `token`.

    `kind` is the type of the tests, such as 2 or 3.
    """
    options = read_options(settings)
    if model is None:
        fitted = held.model_of(scalar(token))
    else:
        with fit_progress(options.progress):
            fitted = adopt_any(numbered_for_r(model)).model
    n_jobs = options.n_jobs if is_compiled(fitted) else None  # Otherwise R refits it, and has its own workers.
    run_settings = Settings.of(options.method, options.rng, n_jobs, executor=None, progress=options.progress)
    table = table_of_terms(fitted, _fixed_terms(terms), options.n_resamples, scalar(kind), options.scheme, run_settings)
    return {"term": list(table.index), "table": dict(table.items()), **table.attrs}


def _fixed_terms(described: Description) -> FixedTerms:
    """Make the terms of a formula, from what R's `describe_terms` returns (anova-terms.R)."""
    names = described["names"]
    # R sends each matrix column by column. The one called "centred" has contrasts that sum to 0.
    x = described["x"].reshape(len(names), -1).T
    centred = described["centred"].reshape(len(names), -1).T
    terms = []
    described_terms = as_list(described["terms"])  # There are none if the formula has only an intercept.
    term_of_each_column = described["assign"]  # The terms count from 1.
    for number, term in enumerate(described_terms, start=1):
        columns = np.flatnonzero(term_of_each_column == number).tolist()
        terms.append(Term(scalar(term["label"]), frozenset(term["variables"]), columns))
    return FixedTerms.of(x, names, terms, centred, described["weights"])
