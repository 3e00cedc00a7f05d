"""The model of a fit by lme4, glmmTMB or clmm, from R's description of the kind "mixed" (shared-any.R).

A *compiled* model is one whose likelihood our own kernels compute. It is used if it is proved to be the fit's model
(see `proofs`). For a generalised fit by lme4 that has no such model, lme4 computes the deviance. Any other fit is
refused with a `RefusalError`, and the caller may still have the fit's own call refit it.

A description's `family` is None for a linear model. Its `others` are the predictors of the family's further parameters,
such as a dispersion or a zero-inflation ("zi"). A model's *psi* has the covariances of its random effects.
"""

from dataclasses import replace

from fingerprint_rs.foreign.basics import tolerances as tol
from fingerprint_rs.foreign.designs import INTERCEPT, Design
from fingerprint_rs.foreign.mixed import (
    GeneralisedMixedModel,
    LinearMixedModel,
    MixedModel,
    RefusalError,
    constant_name,
    refusal,
)

from .calls import Description, as_dict, is_true, scalar
from .designs import described_design, is_for_r
from .families import compiled_quadrature
from .lme4 import through_lme4
from .proofs import proof_points, prove_same_as_gaussian_glmmtmb, prove_same_model

# Theta is here the size of a negative binomial, as glmer.nb calls it.
_HELD_THETA = (
    'The deviance function of lme4 would hold theta, which glmer.nb estimated. engine="update" estimates it again.'
)


def mixed_model(described: Description, *, needs_lme4: bool = False) -> MixedModel:
    """Make the model of a fit. lme4 computes its deviance if either the description or `needs_lme4` asks for that."""
    is_lme4_asked_for = needs_lme4 or is_true(described["through_lme4"])
    return mixed_model_by_engine(described, needs_lme4=is_lme4_asked_for)


def mixed_model_by_engine(described: Description, *, needs_lme4: bool) -> MixedModel:
    """Make the model of a fit, whatever engine its description asks for. `needs_lme4` has lme4 compute its deviance."""
    package = scalar(described["package"])
    named_factors = described.get("drawn")  # It has the factor that the user asked to draw, if there is one.
    drawn_factor = scalar(named_factors) if named_factors else None
    design = described_design(described).drawing(drawn_factor)
    if needs_lme4 and package != "lme4":
        raise ValueError(f'engine="lme4" is for lme4\'s own fits, and this one is from {package}. Leave out engine=.')

    try:
        if needs_lme4:
            model = _model_through_lme4(described, design)
        elif package == "lme4":
            model = _model_of_lme4_fit(described, design)
        else:
            model = _model_of_other_fit(described, design)
    except RefusalError:
        raise
    except ValueError as error:
        # Our fit failed. But a prior may give their criterion an optimum where the plain likelihood has none.
        check_for_peak = described["proof"].get("is_peaked")
        if check_for_peak is not None and is_true(check_for_peak()):
            finding = "it has an optimum where the plain likelihood could not be fitted"
            raise refusal(package, finding) from error
        raise

    if is_for_r(described):
        # The user's table stays in R. This one has its rows, so that an argument may have a value for each of them.
        predictors = model.design.predictors
        model.table = (model.design.data.reindex(predictors.index), predictors.rows)
    return model


def _model_of_lme4_fit(described: Description, design: Design) -> MixedModel:
    """Make the compiled model of a fit by lme4. If a generalised fit has none, make the one through lme4."""
    if described["family"] is None:
        return _compiled_linear(described, design)
    try:
        model = _compiled_generalised(described, design)
    except ValueError:  # Our fit failed, or was not the same. lme4's own deviance may yet be.
        model = None
    if model is None:
        return _model_through_lme4(described, design)
    return model


def _model_through_lme4(described: Description, design: Design) -> MixedModel:
    """Make the model whose deviance lme4 computes, and prove it."""
    if is_true(described["estimated_size"]):  # The fit is by glmer.nb.
        raise RefusalError(_HELD_THETA)
    n_agq = int(scalar(described["n_agq"]))
    model = through_lme4(described, design, reml=is_true(described["reml"]), n_agq=n_agq)
    prove_same_model(model, described)
    return model


def _model_of_other_fit(described: Description, design: Design) -> MixedModel:
    """Make the compiled model of a fit that is not lme4's, or refuse the fit."""
    if described["family"] is None:
        return _compiled_linear(described, design)
    model = _compiled_generalised(described, design)
    if model is None:
        package = scalar(described["package"])
        raise RefusalError(f"This fit from {package} is not compiled: there is no {_family_in_words(described)}.")
    return model


def _family_in_words(described: Description) -> str:
    """Name a fit's family and link, and any further parameters for which the user gave a formula."""
    family = described["family"]
    words = f"{scalar(family['name'])} family with the {scalar(family['link'])} link"
    further_predictors = as_dict(described.get("others"))
    for name, predictor in further_predictors.items():
        # A constant dispersion needs no formula, but even a constant zero-inflation does.
        if name == "zi" or predictor["names"] != [INTERCEPT]:
            words += f" and a formula for {constant_name(name)}"
    return words


def _compiled_linear(described: Description, design: Design) -> MixedModel:
    """Make and prove the compiled model of a fit that has no family."""
    model = LinearMixedModel(scalar(described["label"]), design, reml=is_true(described["reml"]))
    prove_same_model(model, described)
    return model


def _compiled_generalised(described: Description, design: Design) -> MixedModel | None:
    """Make and prove the compiled model of a fit that has a family. Return None if we have no such model."""
    if _is_gaussian_glmmtmb(described):
        return _compiled_gaussian_glmmtmb(described, design)
    n_agq = int(scalar(described["n_agq"]))
    quadrature = compiled_quadrature(described, n_agq)
    if quadrature is None:
        return None

    label = scalar(described["label"])
    model = GeneralisedMixedModel(label, design, quadrature)
    points = proof_points(model, described)
    their_estimate = slice(0, 1)  # It is the first of the points, and is kept as a table of one row.
    their_coefficients = points.coefficients[their_estimate]
    their_psi = points.psi[their_estimate]
    (loglik_at_their_estimate,) = model.logliks(their_coefficients, their_psi)
    if loglik_at_their_estimate > model.loglik + tol.CLEAR_CHANGE:
        # There are two modes, and theirs is the better. So our fit starts again from there.
        (start,) = model.params_from(their_coefficients, their_psi)
        model = GeneralisedMixedModel(label, design, quadrature, start)
    prove_same_model(model, described)
    return model


def _is_gaussian_glmmtmb(described: Description) -> bool:
    """Tell whether a fit is glmmTMB's linear model, which has a family and a predictor for its dispersion alone."""
    family = described["family"]
    is_linear = scalar(family["name"]) == "gaussian" and scalar(family["link"]) == "identity"
    further_names = list(as_dict(described.get("others")))
    return is_linear and further_names == ["log_dispersion"]


def _compiled_gaussian_glmmtmb(described: Description, design: Design) -> MixedModel | None:
    """Make and prove our linear model for glmmTMB's. It is None if the dispersion varies or no effect is random."""
    predictors = design.predictors
    (dispersion,) = predictors.others
    if dispersion.names != [INTERCEPT] or not predictors.groupings:
        return None
    without_dispersion = replace(design, predictors=replace(predictors, others=()))
    model = LinearMixedModel(scalar(described["label"]), without_dispersion, reml=False)
    prove_same_as_gaussian_glmmtmb(model, described)
    return model
