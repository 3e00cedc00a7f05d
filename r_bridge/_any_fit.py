"""The model of any fit in R, by the quickest way that is shown to give that fit's own refits."""

from dataclasses import dataclass, replace
from typing import Any

from fingerprint_rs.adapters.adoption import RefusalError
from fingerprint_rs.adapters.individuals import Individuals
from fingerprint_rs.core import one_blas_thread, warn
from fingerprint_rs.models.base import Model

from ._calls import RWarning
from ._fits import is_compiled, model_of_fit
from ._ways import ForeignFit

_MOST_WARNINGS = 3  # R may give one for each row.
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

    def __str__(self) -> str:
        return f'Engine "{self.engine}". {_WAYS[self.engine]} {self.why}'.strip()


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
            return replace(_refitted(described["lower"]()), why=_no_quicker_way(refusal.finding or refusal))
        except ValueError as error:
            raise ValueError(f"{refusal} Nor can its own call refit it. {error}") from None
    return Adopted(model, "compiled" if is_compiled(model) else "lme4")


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
    why = described.get("why") or reasons[-1:] * fit.is_known
    return Adopted(model, engine, "".join(map(_no_quicker_way, why)) * (engine == "update"))


def _no_quicker_way(reason: Any) -> str:
    """From a clause, or a whole sentence."""
    return text if (text := str(reason))[:1].isupper() else f"No quicker way suits it, since {text}."


def _caution(model: Model, described: dict[str, Any], reasons: list[str]) -> None:
    """Say what may make the intervals mislead."""
    for text in (described.get("warnings") or [])[:_MOST_WARNINGS]:
        warn(f"The fit itself gives a warning: {text.strip()}", RWarning)
    if terms := ", ".join(dict.fromkeys(described["rebuilt"])):
        model.caution = (
            f"The basis of {terms} is made anew for each resample, so its coefficients need not mean the same in all."
        )
    for reason in filter(lambda text: "no finite optimum" in text, reasons):
        model.caution = (
            f"{reason} Some of the fit's estimates stand for infinite ones, and their intervals mean nothing."
        )
    if described["other_weights"][0]:
        model.case_note = "The weights were not taken as frequencies: each row was drawn whole, with its weight."
    if shared := " and ".join(described["shared"] or ()):
        model.copies_note = (
            f"The levels of {shared} span the clusters and were not resampled, so the intervals leave out their "
            "sampling, and do not hold for their variances or for sigma."
        )
