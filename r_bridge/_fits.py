"""The model of a fit in R: compiled where that is proved to be the same, and otherwise through lme4."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fingerprint_rs.adapters.adoption import Evidence, RefusalError, adopt, refusal
from fingerprint_rs.core import Array, tolerances as tol
from fingerprint_rs.formula.frame import INTERCEPT
from fingerprint_rs.models.design import Design
from fingerprint_rs.models.glmm.model import GeneralisedMixedModel
from fingerprint_rs.models.glmm.quadrature import Quadrature
from fingerprint_rs.models.lmm.model import LinearMixedModel
from fingerprint_rs.models.mixed.model import MixedModel
from fingerprint_rs.models.mixed.states import COVARIANCE, FAMILY, FIXED
from fingerprint_rs.models.parameter_names import Component, constant_name

from ._designs import described_design
from ._families import described_family
from ._lme4 import Lme4Laplace, Lme4Linear

# Of a log-likelihood. lme4 takes a generalised model's curvature from the step before the last to its modes.
_LME4_ERROR, _OTHERS_ERROR = 0.02, 2e-3
_GAUSSIAN = ["gaussian", "identity", "log_dispersion"]  # glmmTMB's linear model.
_HELD_THETA = (
    'The deviance function of lme4 would hold theta, which glmer.nb estimated. engine="update" estimates it again.'
)


def through_lme4(described: dict[str, Any], design: Design, reml: bool, n_agq: int) -> MixedModel:
    label = f"{described['label'][0]} (through lme4)"
    if described["family"] is None:
        engine: Callable[..., Any] = partial(Lme4Linear, described["build"])
        return LinearMixedModel(label, design, reml, engine)
    return GeneralisedMixedModel(label, design, Lme4Laplace.of(described, n_agq))


def model_of_fit(described: dict[str, Any], drawn: str | None, with_lme4: bool) -> MixedModel:
    """`drawn` is the argument `clusters=`."""
    design, package = described_design(described).drawing(drawn), described["package"][0]
    if package != "lme4" and with_lme4:
        raise ValueError(f'engine="lme4" is for lme4\'s own fits, and this one is from {package}.')
    try:
        return _of_lme4(described, design, with_lme4) if package == "lme4" else _of_another_package(described, design)
    except RefusalError:
        raise
    except ValueError as error:
        # A prior may give their criterion an optimum where the plain likelihood has none.
        is_peaked = described["proof"].get("is_peaked")
        if is_peaked is not None and is_peaked()[0]:
            raise refusal(package, "it has an optimum where the plain likelihood could not be fitted", "") from error
        raise


def _of_another_package(described: dict[str, Any], design: Design) -> MixedModel:
    if (model := _compiled(described, design)) is None:
        package, family = described["package"][0], described["family"]
        way = f"{family['name'][0]} family with the {family['link'][0]} link"
        raise RefusalError(f"This fit from {package} is not compiled: there is no {way}{_formulas(described)}.")
    return model


def _of_lme4(described: dict[str, Any], design: Design, with_lme4: bool) -> MixedModel:
    try:
        if not with_lme4 and (model := _compiled(described, design)) is not None:
            return model
    except ValueError:
        if described["family"] is None:  # For any other, lme4 itself may yet be the same model.
            raise
    if described["estimated_size"][0]:
        raise RefusalError(_HELD_THETA)
    model = through_lme4(described, design, bool(described["reml"][0]), int(described["n_agq"][0]))
    return _adopted(model, described, *_points(model, described))


def _formulas(described: dict[str, Any]) -> str:
    others = described.get("others") or {}
    names = [constant_name(name) for name in others if name == "zi" or others[name]["names"] != [INTERCEPT]]
    return "".join(f" and a formula for {name}" for name in names)


def quadrature(described: dict[str, Any], n_agq: int) -> Quadrature | None:
    """With the curvature that the fit's own package has."""
    if (family := described_family(described)) is None or (n_agq == 0 and len(family.parameters) > 1):
        return None
    return Quadrature(family, n_agq, curvature="expected" if described.get("package") == ["lme4"] else "observed")


def _compiled(described: dict[str, Any], design: Design) -> MixedModel | None:
    label, family = described["label"][0], described["family"]
    model: MixedModel
    if family is None:
        model = LinearMixedModel(label, design, bool(described["reml"][0]))
    elif [*family["name"], *family["link"], *(described.get("others") or ())] == _GAUSSIAN:
        return _gaussian(label, described, design)
    elif (way := quadrature(described, int(described["n_agq"][0]))) is None:
        return None
    else:
        model = GeneralisedMixedModel(label, design, way)
        beta, psi = _points(model, described)
        if model.logliks(beta[:1], psi[:1])[0] > model.loglik + tol.CLEAR_CHANGE:  # Theirs is the better of two modes.
            start = model.params_from(beta[:1], psi[:1])[0]
            model = GeneralisedMixedModel(label, design, way, start)
    return _adopted(model, described, *_points(model, described))


def _points(model: MixedModel, described: dict[str, Any]) -> tuple[Array, Array]:
    """The proof's, as `MixedModel.logliks` takes them. R gives theta, the fixed effects and any further parameters."""
    proof = described["proof"]
    points, p = proof["points"].reshape(len(proof["deviances"]), -1), len(model.fixed_names)
    params, first = np.zeros((len(points), len(model.params))), 0
    for term in described["terms"]:
        effects, (b, a) = term["names"], np.triu_indices(len(term["names"]))
        roots = np.zeros((len(points), len(effects), len(effects)))
        roots[:, a, b], first = points[:, first : first + len(a)], first + len(a)
        for i, j in zip(a, b, strict=True):
            params[:, _place(model, term, i, j)] = np.sum(roots[:, i] * roots[:, j], axis=1)
    # The thresholds of an ordered response stand for the intercept.
    places = first - ("levels" in described) + np.arange(len(described["names"]) + 1)
    beta, x, kept = [points[:, places[:-1]]], model.design.predictors.fixed, model.scaling.fixed.kept
    if "levels" in described or p == x.shape[1]:
        beta[0] = beta[0][:, kept]
    else:  # glmmTMB may keep a column that follows from others.
        beta[0] = beta[0] @ np.linalg.lstsq(x[:, kept], x, rcond=None)[0].T
    if isinstance(model, GeneralisedMixedModel) and model.family_names:
        beta.append(model.further.from_glmmtmb(points[:, places[-1] :], model.design.predictors))
    return np.hstack(beta), params[:, model.layout.in_params[COVARIANCE]]


def _place(model: MixedModel, term: dict[str, Any], row: np.intp, column: np.intp) -> int:
    """Find one entry of the covariance of a term that R describes, among the model's parameters."""
    effects = term["names"]
    return model.components.place_of(Component(term["group"][0], effects[row], effects[column]))


def lme4_parameters(model: MixedModel, described: dict[str, Any], params: Array) -> Array:
    """Rows of lme4's theta, beta and any size, from rows of ours. A singular covariance's factor has a column of 0."""
    layout = model.layout
    parts = []
    variance = layout.sigma_in(params) ** 2 if layout.covariance.is_relative else 1
    for term in described["terms"]:
        b, a = np.triu_indices(q := len(term["names"]))
        left = np.zeros((len(params), q, q))
        places = np.array([_place(model, term, i, j) for i, j in zip(a, b, strict=True)])
        left[:, a, b] = params[:, places] / variance
        sizes = np.einsum("nii->ni", left).copy()
        for j in range(q):
            pivot = np.where(left[:, j, j] > tol.CANCELLED * sizes[:, j], left[:, j, j], np.inf)
            parts.append(column := left[:, j:, j] / np.sqrt(pivot)[:, None])
            left[:, j:, j:] -= column[:, :, None] * column[:, None]
    return np.hstack([*parts, params[:, layout.in_params[FIXED]], params[:, layout.in_params[FAMILY]]])


def _adopted(model: MixedModel, described: dict[str, Any], beta: Array, psi: Array) -> MixedModel:
    """The model, once it is shown to be that of the fit in R."""
    proof, package = described["proof"], described["package"][0]
    theirs, error = -proof["deviances"] / 2, _LME4_ERROR if package == "lme4" else _OTHERS_ERROR
    error = tol.INNER_ERROR if described["family"] is None else error
    evidence = Evidence(package, theirs, model.logliks(beta, psi), model.loglik, proof["cause"][0], error)
    if package == "glmmTMB":
        _require_no_prior(evidence)
    if np.isfinite(evidence.theirs).all() and evidence.same_criterion:  # That clears another package's class.
        evidence = replace(evidence, cause="")
    adopt(evidence, stopped_short=bool(proof["plain"][0]))
    return model


def _gaussian(label: str, described: dict[str, Any], design: Design) -> MixedModel | None:
    """glmmTMB profiles nothing out. Its last parameter is the logarithm of sigma, or in older releases of sigma^2."""
    if design.predictors.others[0][1] != [INTERCEPT] or not design.predictors.groupings:
        return None
    model = LinearMixedModel(label, replace(design, predictors=replace(design.predictors, others=())), False)
    beta, psi = _points(model, described)
    proof = described["proof"]
    logs = proof["points"].reshape(len(psi), -1)[:, -1]
    power = 1 if np.isclose(np.exp(logs[0]), proof["sigma"][0]) else 1 / 2
    logliks = model.unprofiled_logliks(model.params_from(beta, psi, np.exp(power * logs)))
    evidence = Evidence("glmmTMB", -proof["deviances"] / 2, logliks, model.loglik, "", _OTHERS_ERROR)
    _require_no_prior(evidence)
    adopt(evidence, True)
    return model


def _require_no_prior(evidence: Evidence) -> None:
    """glmmTMB's criterion has every constant, as ours has. So the density of a prior shows, however flat it is."""
    if abs(evidence.theirs[0] - evidence.ours[0]) > evidence.error + tol.CANCELLED * abs(evidence.theirs[0]):
        raise refusal(evidence.package, "its criterion is not the plain likelihood", "")
