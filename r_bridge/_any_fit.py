"""The model of any fit in R, by the quickest way that is shown to give that fit's own refits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from fingerprint_rs.adapters.adoption import RefusalError
from fingerprint_rs.adapters.individuals import Individuals
from fingerprint_rs.core import one_blas_thread, warn
from fingerprint_rs.engine.protocol import is_built_in
from fingerprint_rs.models.base import Model

from ._calls import RWarning
from ._fits import model_of_fit
from ._ways import ForeignFit

_MOST_WARNINGS = 3  # R may give one for each row.
_SIGN_OF_INFINITY = re.compile("no finite optimum|infinite|numerically (0|singular)")
_COMPONENT = re.compile(r"(var|cov)_.+\|(?P<group>.+?)( \((zi|disp)\))?")
_OF_RESIDUALS = re.compile(r"sigma|dispersion|disp_.+|(correlation|variance)([.\d].*)?")
_WAYS = {
    "compiled": "Our own code refits it.",
    "lme4": "lme4 computes its deviance.",
    "scores": "Its scores predict the optima, and refits need no update().",
    "update": "Its own call refits every resample.",
}


@dataclass(frozen=True)
class Adopted:
    model: Model
    engine: str
    why: str = ""
    """Why no quicker way was taken."""
    computed: Sequence[str] = ()
    """What the call computes from the whole data, and each resample computes again."""
    held: Sequence[str] = ()
    """What it computes from the whole data, and the resamples keep."""

    def __str__(self) -> str:
        lines = [f'Engine "{self.engine}". {_WAYS[self.engine]} {self.why}'.strip()]
        if self.computed:
            lines.append(f"Computed again in each resample: {'; '.join(self.computed)}.")
        if self.held:
            lines.append(f"Held as in the original fit: {'; '.join(self.held)}.")
        return "\n".join(lines)


def adopt_any(described: dict[str, Any], with_lme4: bool = False) -> Adopted:
    """From what R's `describe_any` gives."""
    if described["kind"] == ["refitted"]:
        return _refitted(described)
    try:
        model = mixed_model(described, with_lme4)
    except RefusalError as refusal:
        if described.get("lower") is None:
            raise
        try:
            lower = described["lower"]()
            if described.get("package") == ["glmmTMB"]:  # A few refits may not show what its criterion has shown.
                lower["ways"] = None
            return replace(_refitted(lower), why=_no_quicker_way(refusal.finding or refusal))
        except ValueError as error:
            raise ValueError(f"{refusal} Nor can its own call refit it. {error}") from None
    return Adopted(model, "compiled" if is_built_in(model.problem) else "lme4", held=described.get("held_terms") or ())


def mixed_model(described: dict[str, Any], with_lme4: bool = False) -> Any:
    drawn = (described.get("drawn") or [None])[0]
    model = model_of_fit(described, drawn, with_lme4 or bool(described["through_lme4"][0]))
    if "first_row" in described:
        model.table = model.design.data.reindex(model.design.predictors.index), model.design.predictors.rows
    return model


def _refitted(described: dict[str, Any]) -> Adopted:
    fit, reasons = ForeignFit(described), list[str]()
    with one_blas_thread():
        engine, model = next(fit.quicker_ways(reasons), None) or ("update", fit.by_update())
    model.title, model.table = f"{fit.title} ({engine})", fit.table
    _caution(model, described, reasons)
    if described["frequencies"] is not None:
        model = Individuals(model, described["frequencies"])
    why = described.get("why") or (reasons[-1:] if fit.is_known else [])
    explained = "".join(map(_no_quicker_way, why)) if engine == "update" else ""
    return Adopted(model, engine, explained, described["computed_terms"] or (), described["held_terms"] or ())


def _no_quicker_way(reason: Any) -> str:
    """From a clause, or a whole sentence."""
    return text if (text := str(reason))[:1].isupper() else f"No quicker way suits it, since {text}."


def _caution(model: Model, described: dict[str, Any], reasons: list[str]) -> None:
    """Pass on the fit's warnings, and withhold the intervals that would mislead."""
    for text in (described.get("warnings") or [])[:_MOST_WARNINGS]:
        warn(f"The fit itself gives a warning: {text.strip()}", RWarning)
    if described["other_weights"][0]:
        model.case_note = "The weights were not taken as frequencies: each row was drawn whole, with its weight."
    withheld = _withheld(described, reasons)
    model.copies_note = "\n".join(withheld)
    model.biased = [name for names in withheld.values() for name in names]


def _withheld(described: dict[str, Any], reasons: list[str]) -> dict[str, list[str]]:
    """Each reason why drawing units gives some parameters no interval, and those parameters."""
    withheld = {}
    if rebuilt := described["rebuilt"]:
        reason = f"The basis of {rebuilt[0]} is made anew for each resample, so its coefficients differ in meaning."
        withheld[reason] = rebuilt
    signs = [*reasons, *(described["warnings"] or ())]
    if any(map(_SIGN_OF_INFINITY.search, signs)) and (unbounded := described["unbounded"]()):
        withheld[f"The fit has no finite optimum in {', '.join(unbounded)}, and stopped on the way there."] = unbounded
    if shared := described["shared"]:
        reason = (
            f"The levels of {' and '.join(shared)} span the clusters and were not resampled, so the intervals leave "
            "out their sampling, and do not hold for their variances or for sigma."
        )
        withheld[reason] = [name for name in described["names"] if _is_biased_by_copies(name, shared)]
    return withheld


def _is_biased_by_copies(name: str, shared: list[str]) -> bool:
    """Whether it is a component of a factor that the clusters share, or tells how rows vary about their means."""
    if component := _COMPONENT.fullmatch(name):
        return any(set(component["group"].split(":")) == set(group.split(":")) for group in shared)
    return bool(_OF_RESIDUALS.fullmatch(name))
