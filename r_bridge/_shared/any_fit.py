"""The model of any fit in R, by the quickest engine that is shown to give that fit's own refits.

R's `describe_any` (shared-any.R) gives a description of one of two kinds. One of the kind "mixed" has a mixed model's
matrices, and `mixed_fits` reads it. One of the kind "refitted" has functions by which R refits, and `ways` reads it.

An *engine* is what refits the resamples, and `_ENGINES_IN_WORDS` lists them. To *adopt* a fit is to make its model. A
*refusal* tells why one way to do so did not give the fit's own results. A field of a description that is NULL in R is
None here.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fingerprint_rs.foreign.basics import Model, is_compiled, one_blas_thread, warn
from fingerprint_rs.foreign.mixed import RefusalError
from fingerprint_rs.foreign.refits import Individuals

from .calls import Description, RWarning, as_list, is_true, scalar
from .designs import is_for_r, numbered_for_r
from .mixed_fits import mixed_model
from .ways import KNOWN_CLASSES, quickest_model

_MOST_WARNINGS = 3  # Only this many of a fit's warnings are passed on, since R may give one for each row.
# R's packages tell of an infinite estimate only in the words of a warning or an error, which has no class of its own.
_WORDS_FOR_INFINITY = ("no finite optimum", "infinite", "numerically 0", "numerically singular")
# R tells what kind of parameter each estimate is only by its name.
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
    """The name of the engine, which is one of the keys of `_ENGINES_IN_WORDS`."""
    why: str = ""
    """The sentences that tell why no quicker way was taken. The text is empty if there is nothing to tell."""
    computed: Sequence[str] = ()
    """The expressions that the fit's call computes from the whole data, and that each resample computes again."""
    held: Sequence[str] = ()
    """The expressions that the fit's call computes from the whole data, and whose values the resamples keep."""

    def __str__(self) -> str:
        on_engine = f'Engine "{self.engine}". {_ENGINES_IN_WORDS[self.engine]}'
        if self.why:
            on_engine += f" {self.why.rstrip()}"
        lines = [on_engine]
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
        user_chose_engine = described.get("fallback") is None  # R then offers no engine to fall back on.
        if user_chose_engine:
            raise
        return _fall_back(described, refusal)
    engine = "compiled" if is_compiled(model) else "lme4"
    return Adopted(model, engine, held=as_list(described.get("held_terms")))


def _fall_back(described: Description, refusal: RefusalError) -> Adopted:
    """Adopt a mixed fit whose matrices were refused, from the "refitted" description that R gives on request."""
    try:
        describe_as_refitted = described["fallback"]
        refitted = describe_as_refitted()
        if is_for_r(described):  # A user of R counts the rows from 1.
            refitted = numbered_for_r(refitted)
        if scalar(described.get("package")) == "glmmTMB":
            # Try no quicker way. A few trial refits may miss the difference for which its likelihood was refused.
            refitted["ways"] = None
        adopted = _adopt_refitted(refitted)
    except ValueError as error:
        raise ValueError(f"{refusal} Nor can its own call refit it. {error}") from None
    reason = refusal.finding if refusal.finding else str(refusal)  # The finding leaves out the message's advice.
    return replace(adopted, why=_as_sentence(reason))


def _adopt_refitted(described: Description) -> Adopted:
    """Adopt a fit from a description of the kind "refitted"."""
    with one_blas_thread():
        chosen = quickest_model(described)
    model = chosen.model
    _add_cautions(model, described, chosen.refusals)
    if described["frequencies"] is not None:  # The weights count individuals, so those are what is drawn.
        model = Individuals(model, described["frequencies"])
    why = _why_by_update(described, chosen.refusals) if chosen.engine == "update" else ""
    computed = as_list(described["computed_terms"])
    held = as_list(described["held_terms"])
    return Adopted(model, chosen.engine, why, computed, held)


def _why_by_update(described: Description, refusals: list[str]) -> str:
    """Say why a fit's own call must refit it: for R's reason, or else for the last quicker way's.

    For an unknown class nothing quicker was to be expected, so those ways' reasons are not told.
    """
    if described.get("why"):
        return "".join(_as_sentence(reason) for reason in described["why"])
    if refusals and scalar(described["class"]) in KNOWN_CLASSES:
        last_refusal = refusals[-1]
        return _as_sentence(last_refusal)
    return ""


def _as_sentence(reason: str) -> str:
    """Make a sentence of a reason why no quicker way suits a fit. One that starts with a capital is one already."""
    # A reason may be the message of any error in R, so nothing but its text tells which form it has.
    is_sentence = reason != "" and reason[0].isupper()
    if is_sentence:
        return reason
    return f"No quicker way suits it, since {reason}."


def _add_cautions(model: Model, described: Description, refusals: list[str]) -> None:
    """Pass on the fit's warnings, and have the model withhold the intervals that would mislead."""
    fit_warnings = as_list(described["warnings"])
    for text in fit_warnings[:_MOST_WARNINGS]:
        warn(f"The fit itself gives a warning: {text.strip()}", RWarning)
    if is_true(described["other_weights"]):  # The weights are whole numbers, and so might have been frequencies.
        model.case_note = "The weights were not taken as frequencies: each row was drawn whole, with its weight."

    names_by_reason = _withheld(described, may_be_infinite=_hints_at_infinity([*refusals, *fit_warnings]))
    without_interval = []
    for names in names_by_reason.values():
        without_interval.extend(names)
    model.copies_note = "\n".join(names_by_reason)
    model.biased = without_interval


def _hints_at_infinity(messages: list[str]) -> bool:
    """Tell whether any message speaks of an infinite estimate.

    That decides nothing about the estimates. It only prompts R to examine their standard errors, which may cost a fit.
    """
    all_text = "\n".join(messages)
    return any(words in all_text for words in _WORDS_FOR_INFINITY)


def _withheld(described: Description, *, may_be_infinite: bool) -> dict[str, list[str]]:
    """Give each reason why drawing units leaves some parameters without an interval, with those parameters' names."""
    withheld = {}
    rebuilt = described["rebuilt"]  # These are the coefficients of a basis, such as a spline's, that the fitter makes.
    if rebuilt:
        example = rebuilt[0]
        reason = f"The basis of {example} is made anew for each resample, so its coefficients differ in meaning."
        withheld[reason] = rebuilt

    find_unbounded = described["unbounded"]
    unbounded = find_unbounded() if may_be_infinite else None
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
    """Tell whether a parameter is biased when a resample has several copies of a cluster.

    That is so for the residuals' parameters, and for the variance components of a factor that the clusters share.
    """
    component = _COMPONENT.fullmatch(name)
    if component is None:
        return _RESIDUAL_PARAMETER.fullmatch(name) is not None
    # The variables of an interaction, such as a:b, may come in any order.
    variables = set(component["group"].split(":"))
    return any(variables == set(factor.split(":")) for factor in shared_factors)
