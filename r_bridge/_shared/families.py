"""Which of our own families is the same as one in R, and how a compiled model must integrate to match an R package.

A *description* of a fit is what R's `describe_parts` returns (shared-parts.R). Its `family` is None for a linear model.
A *compiled* model is one whose likelihood our own kernels compute. Its *quadrature* is how it integrates out the random
effects. That uses their *curvature*, which is either the expected information or the observed one.
"""

from fingerprint_rs.foreign.families import Family, ZeroInflated, built_in_family
from fingerprint_rs.foreign.mixed import Quadrature

from .calls import Description, as_dict, is_true, scalar

# Our name for each family that R's packages have too. lme4's Gamma is another model, since it does not maximise sigma.
_IN_ANY_PACKAGE = {"binomial": "binomial", "poisson": "poisson", "cumulative": "cumulative"}
# Our name for each family with a dispersion, under glmmTMB's name for it.
_WITH_DISPERSION = {
    "nbinom2": "nbinom2",
    "nbinom1": "nbinom1",
    "Gamma": "gamma",
    "beta": "beta",
    "betabinomial": "betabinomial",
}


def compiled_family(name: str, link: str, *, may_have_dispersion: bool) -> Family | None:
    """Give our family that is the same as the one which an R package calls `name`, or None if we have none."""
    our_names = _IN_ANY_PACKAGE | _WITH_DISPERSION if may_have_dispersion else _IN_ANY_PACKAGE
    if name not in our_names:
        return None
    return built_in_family(our_names[name], link)


def _family_of_fit(described: Description) -> Family | None:
    """Give our family that is the same as a generalised fit's, with any zero-inflation, or None if we have none."""
    name = scalar(described["family"]["name"])
    link = scalar(described["family"]["link"])
    if is_true(described.get("estimated_size")):  # The fit is by glmer.nb.
        return built_in_family("nbinom2", link)
    is_from_glmmtmb = scalar(described.get("package")) == "glmmTMB"
    may_have_dispersion = is_from_glmmtmb or is_true(described.get("may_have_dispersion"))
    family = compiled_family(name, link, may_have_dispersion=may_have_dispersion)
    further_predictors = as_dict(described.get("others"))
    has_zero_inflation = "zi" in further_predictors
    if family is not None and has_zero_inflation:
        return ZeroInflated(family)
    return family


def compiled_quadrature(described: Description, n_agq: int) -> Quadrature | None:
    """Give the quadrature with which our kernels compute a generalised fit's likelihood, or None if they cannot.

    It has the curvature that the fit's own package uses. `n_agq` is lme4's nAGQ, the number of points. As in lme4, 0
    means one point with the fixed effects found together with the random ones.
    """
    family = _family_of_fit(described)
    if family is None:
        return None
    has_further_parameters = len(family.parameters) > 1
    if n_agq == 0 and has_further_parameters:  # Only fixed effects can be found in that way.
        return None
    is_from_lme4 = scalar(described.get("package")) == "lme4"
    return Quadrature(family, n_agq, curvature="expected" if is_from_lme4 else "observed")
