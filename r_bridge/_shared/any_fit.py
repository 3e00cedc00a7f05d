"""The model of any fit in R, by the quickest engine that is shown to give that fit's own refits.

R's `describe_any` (shared-any.R) gives a description of one of two kinds. One of the kind "mixed" has a mixed model's
matrices, and `mixed_fits` reads it. One of the kind "refitted" has functions by which R refits, and `ways` reads it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fingerprint_rs.foreign.basics import Model, is_compiled, one_blas_thread, warn
from fingerprint_rs.foreign.mixed import RefusalError
from fingerprint_rs.foreign.refits import Individuals

from .calls import Description, RWarning, is_true, scalar
from .mixed_fits import mixed_model
from .ways import KNOWN_CLASSES, quickest_model

_MOST_WARNINGS = 3  # R may give one for each row.
# R's packages warn of an infinite estimate only in words. These are no proof: they only prompt R to look for one.
_SIGN_OF_INFINITY = re.compile("no finite optimum|infinite|numerically (0|singular)")
# The name of a variance or a covariance of random effects, such as "var_(Intercept)|site" or "cov_a,b|site (zi)".
_COMPONENT = re.compile(r"(var|cov)_.+\|(?P<group>.+?)( \((zi|disp)\))?")
# The name of a parameter that tells how rows vary about their means.
_RESIDUAL_PARAMETER = re.compile(r"sigma|dispersion|disp_.+|(correlation|variance)([.\d].*)?")
_ENGINES_IN_WORDS = {
    "compiled": "Our own code refits it.",
    "lme4": "lme4 computes its deviance.",
    "scores": "Its scores predict the optima, and refits need no update().",
    "update": "Its own call refits every resample.",
}


@dataclass(frozen=True)
class Adopted:
    """The model of a fit in R, and how it is refitted. As text, it is the account of that for the user."""

    model: Model
    engine: str
    """One of the keys of `_ENGINES_IN_WORDS`."""
    why: str = ""
    """Why no quicker way was taken."""
    computed: Sequence[str] = ()
    """What the call computes from the whole data, and each resample computes again."""
    held: Sequence[str] = ()
    """What it computes from the whole data, and the resamples keep."""

    def __str__(self) -> str:
        lines = [f'Engine "{self.engine}". {_ENGINES_IN_WORDS[self.engine]} {self.why}'.strip()]
        if self.computed:
            lines.append(f"Computed again in each resample: {'; '.join(self.computed)}.")
        if self.held:
            lines.append(f"Held as in the original fit: {'; '.join(self.held)}.")
        return "\n".join(lines)


def adopt_any(described: Description, *, needs_lme4: bool = False) -> Adopted:
    """Make the model of a fit. `needs_lme4` asks that lme4 compute the deviance, if the description is "mixed"."""
    if scalar(described["kind"]) == "refitted":
        return _adopt_refitted(described)
    try:
        model = mixed_model(described, needs_lme4=needs_lme4)
    except RefusalError as refusal:
        if described.get("lower") is None:  # The user chose the engine, so there is none to fall back on.
            raise
        return _fall_back(described, refusal)
    engine = "compiled" if is_compiled(model) else "lme4"
    return Adopted(model, engine, held=described.get("held_terms") or ())


def _fall_back(described: Description, refusal: RefusalError) -> Adopted:
    """Adopt a mixed fit whose matrices were refused, from the "refitted" description that R gives on request."""
    try:
        refitted = described["lower"]()
        if scalar(described.get("package")) == "glmmTMB":
            refitted["ways"] = None  # A few trial refits may not show what its criterion has shown.
        adopted = _adopt_refitted(refitted)
    except ValueError as error:
        raise ValueError(f"{refusal} Nor can its own call refit it. {error}") from None
    return replace(adopted, why=_as_sentence(refusal.finding or str(refusal)))


def _adopt_refitted(described: Description) -> Adopted:
    """Adopt a fit from a description of the kind "refitted"."""
    with one_blas_thread():
        model, engine, refusals = quickest_model(described)
    _add_cautions(model, described, refusals)
    if described["frequencies"] is not None:
        model = Individuals(model, described["frequencies"])
    why = _why_by_update(described, refusals) if engine == "update" else ""
    return Adopted(model, engine, why, described["computed_terms"] or (), described["held_terms"] or ())


def _why_by_update(described: Description, refusals: list[str]) -> str:
    """Say why a fit's own call must refit it: for R's reason, or else for the last quicker way's.

    For an unknown class nothing quicker was to be expected, so those ways' reasons are not told.
    """
    if described.get("why"):
        return "".join(_as_sentence(reason) for reason in described["why"])
    if refusals and scalar(described["class"]) in KNOWN_CLASSES:
        return _as_sentence(refusals[-1])
    return ""


def _as_sentence(reason: str) -> str:
    """Make a sentence of a reason why no quicker way suits a fit. One that starts with a capital is one already."""
    if reason[:1].isupper():
        return reason
    return f"No quicker way suits it, since {reason}."


def _add_cautions(model: Model, described: Description, refusals: list[str]) -> None:
    """Pass on the fit's warnings, and have the model withhold the intervals that would mislead."""
    fit_warnings = described["warnings"] or []
    for text in fit_warnings[:_MOST_WARNINGS]:
        warn(f"The fit itself gives a warning: {text.strip()}", RWarning)
    if is_true(described["other_weights"]):
        model.case_note = "The weights were not taken as frequencies: each row was drawn whole, with its weight."
    may_be_infinite = any(_SIGN_OF_INFINITY.search(text) for text in [*refusals, *fit_warnings])
    withheld = _withheld(described, may_be_infinite=may_be_infinite)
    model.copies_note = "\n".join(withheld)
    model.biased = [name for names in withheld.values() for name in names]


def _withheld(described: Description, *, may_be_infinite: bool) -> dict[str, list[str]]:
    """Give each reason why drawing units leaves some parameters without an interval, with those parameters' names."""
    withheld = {}
    rebuilt = described["rebuilt"]
    if rebuilt:
        reason = f"The basis of {rebuilt[0]} is made anew for each resample, so its coefficients differ in meaning."
        withheld[reason] = rebuilt

    unbounded = described["unbounded"]() if may_be_infinite else None
    if unbounded:
        reason = f"The fit has no finite optimum in {', '.join(unbounded)}, and stopped on the way there."
        withheld[reason] = unbounded

    shared_factors = described["shared"]
    if shared_factors:
        reason = (
            f"The levels of {' and '.join(shared_factors)} span the clusters and were not resampled, so the intervals "
            "leave out their sampling, and do not hold for their variances or for sigma."
        )
        withheld[reason] = [name for name in described["names"] if _is_biased_by_copies(name, shared_factors)]
    return withheld


def _is_biased_by_copies(name: str, shared_factors: list[str]) -> bool:
    """Tell whether a parameter is a variance component of a factor that the clusters share, or is the residuals'."""
    component = _COMPONENT.fullmatch(name)
    if component is None:
        return _RESIDUAL_PARAMETER.fullmatch(name) is not None
    # The variables of an interaction, such as a:b, may come in any order.
    variables = set(component["group"].split(":"))
    return any(variables == set(factor.split(":")) for factor in shared_factors)
