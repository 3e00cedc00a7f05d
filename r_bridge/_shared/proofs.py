"""Proving that one of our mixed models is the model of a fit in R.

The description of such a fit has a *proof* (shared-proof.R): the fit's own deviance at some *points*, which are its
estimate and then values nearby. Our log-likelihood must change between them as theirs does, and our optimum must be
their estimate. Otherwise a `RefusalError` is raised. `adopt` makes both of those tests, on the `Evidence`.

A point of theirs has *theta*, the Cholesky factors of the random effects' covariances; then the fixed effects; and then
any further parameters of the family. Our model takes the covariances themselves, as *psi*.
"""

from dataclasses import replace

import numpy as np

from fingerprint_rs.foreign.basics import Array, tolerances as tol
from fingerprint_rs.foreign.mixed import (
    NO_KNOWN_CAUSE,
    Evidence,
    LinearMixedModel,
    MixedModel,
    Points,
    RandomTerm,
    adopt,
    from_lme4_parameters,
    refusal,
)

from .calls import Description, is_true, scalar

# The error that is allowed in the log-likelihood of a generalised fit by lme4. It is large, because lme4 takes the
# curvature from the step before the last to its modes.
_LME4_ERROR = 0.02
_OTHERS_ERROR = 2e-3  # This error is allowed in the log-likelihood of any other package's fit that has a family.

_AT_THEIR_ESTIMATE = 0  # This is the row of the points that has the fit's estimate.
_LOG_DISPERSION = -1  # This is the column that has the dispersion, in the points of a Gaussian fit by glmmTMB.


def random_terms(described: Description) -> list[RandomTerm]:
    """Name a fit's random terms, in the order in which its parameters have them."""
    return [RandomTerm(scalar(term["group"]), term["names"]) for term in described["terms"]]


def proof_points(model: MixedModel, described: Description) -> Points:
    """Give the points of a fit's proof as our model takes them. The first is the fit's estimate."""
    has_ordered_response = "levels" in described
    table = _table_of_points(described["proof"])
    return from_lme4_parameters(model, random_terms(described), table, is_ordered=has_ordered_response)


def _table_of_points(proof: Description) -> Array:
    """Give a row for each point, with lme4's theta, the fixed effects and any further parameters."""
    return np.asarray(proof["points"].reshape(len(proof["deviances"]), -1))


def prove_same_model(model: MixedModel, described: Description) -> None:
    """Refuse a fit unless the model is the same as the fit's."""
    proof = described["proof"]
    package = scalar(described["package"])
    points = proof_points(model, described)
    evidence = Evidence(
        package=package,
        theirs=-proof["deviances"] / 2,
        ours=model.logliks(points.coefficients, points.psi),
        optimum=model.loglik,
        cause=scalar(proof["cause"]),
        error=_allowed_error(described),
    )
    if package == "glmmTMB":
        _require_no_prior(evidence)
    # The cause is a suspicion that the fit's class optimised something else. A match at every point clears it.
    if np.isfinite(evidence.theirs).all() and evidence.same_criterion:
        evidence = replace(evidence, cause=NO_KNOWN_CAUSE)
    # If the package's plain optimiser made the estimate, any distance from our optimum means that it stopped short.
    is_by_plain_optimiser = is_true(proof["plain"])
    adopt(evidence, stopped_short=is_by_plain_optimiser)


def _allowed_error(described: Description) -> float:
    """Give the error that the fit's package may have in its log-likelihood."""
    is_linear = described["family"] is None
    if is_linear:
        return tol.INNER_ERROR
    if scalar(described["package"]) == "lme4":
        return _LME4_ERROR
    return _OTHERS_ERROR


def prove_same_as_gaussian_glmmtmb(model: LinearMixedModel, described: Description) -> None:
    """Refuse a Gaussian fit by glmmTMB unless the linear model is the same as the fit's.

    glmmTMB profiles nothing out, so the two are compared at its fixed effects and its sigma too.
    """
    proof = described["proof"]
    points = proof_points(model, described)
    # Its last parameter is the logarithm of sigma, or in older releases of sigma^2. The fit's own sigma tells which.
    log_dispersions = _table_of_points(proof)[:, _LOG_DISPERSION]
    estimated_dispersion = np.exp(log_dispersions[_AT_THEIR_ESTIMATE])
    if np.isclose(estimated_dispersion, scalar(proof["sigma"])):
        sigmas = np.exp(log_dispersions)
    else:
        sigmas = np.exp(log_dispersions / 2)
    params = model.params_from(points.coefficients, points.psi, sigmas)
    evidence = Evidence(
        package="glmmTMB",
        theirs=-proof["deviances"] / 2,
        ours=model.unprofiled_logliks(params),
        optimum=model.loglik,
        error=_OTHERS_ERROR,
    )
    _require_no_prior(evidence)
    adopt(evidence, stopped_short=True)


def _require_no_prior(evidence: Evidence) -> None:
    """Refuse a fit by glmmTMB whose log-likelihood at its estimate is not ours.

    glmmTMB's has every constant, as ours has. So the density of a prior shows, however flat it is.
    """
    theirs = evidence.theirs[_AT_THEIR_ESTIMATE]
    ours = evidence.ours[_AT_THEIR_ESTIMATE]
    rounding = tol.CANCELLED * abs(theirs)
    if abs(theirs - ours) > evidence.error + rounding:
        raise refusal(evidence.package, "its criterion is not the plain likelihood")
