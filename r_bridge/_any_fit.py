"""The model of any fit in R, by the quickest way that is shown to give that fit's own refits."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.adapters.adoption import Probes, RefusalError
from fingerprint_rs.adapters.individuals import Individuals, Reweighted
from fingerprint_rs.adapters.refitted import FitterProblem, InfluenceProblem, RefittedModel
from fingerprint_rs.adapters.scores import ScoreProblem
from fingerprint_rs.core import Array, one_blas_thread, warn
from fingerprint_rs.engine.protocol import Cost, Problem
from fingerprint_rs.models.base import Model
from fingerprint_rs.models.glmm.model import GeneralisedMixedModel
from fingerprint_rs.models.lmm.model import LinearMixedModel
from fingerprint_rs.models.regression.least_squares import LeastSquaresModel
from fingerprint_rs.models.sample import Sample

from ._calls import RError, RWarning
from ._designs import described_design
from ._fits import is_compiled, model_of_fit, quadrature
from ._fitters import RFitter, r_scores, unknown_cost

# Their fitters maximise the plain likelihood, though some of them only roughly.
_PLAIN = ("lm", "aov", "glm", "negbin", "nls", "polr", "clm", "zeroinfl", "coxph", "survreg", "lme", "lavaan")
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
            return replace(_refitted(described["lower"]()), why=str(refusal))
        except RError as error:
            raise ValueError(f"{refusal} Nor can its own call refit it. {error}") from None
    return Adopted(model, "compiled" if is_compiled(model) else "lme4")


def mixed_model(described: dict[str, Any], with_lme4: bool = False) -> Any:
    drawn = (described.get("drawn") or [None])[0]
    model = model_of_fit(described, drawn, with_lme4 or bool(described["through_lme4"][0]))
    if "first_row" in described:
        model.table = model.design.data.reindex(model.design.predictors.index), model.design.predictors.rows
    return model


def _refitted(described: dict[str, Any]) -> Adopted:
    sample, table = _sample(described)
    params, frequencies = pd.Series(described["estimate"], described["names"]), described["frequencies"]
    fitter = RFitter(described["refit"], unknown_cost(described["seconds"][0], described["n_jobs"][0]), frequencies)
    own = FitterProblem(fitter, partial(fitter.rows, sample), params.to_numpy())
    title = ": ".join(filter(None, [described["class"][0], described["label"][0]]))
    plain = partial(RefittedModel, title, sample, params, described["loglik"][0], own)
    probes, reasons = Probes(own, len(sample.units), described["class"][0] in _PLAIN), described.get("why", [])
    with one_blas_thread():
        engine, model = next(_proven(described, own, sample, plain, probes, reasons), ("update", None))
    if model is None:
        model = plain(own)
        if probes.depend_on(fitter.backwards(sample)):
            model.no_case = (
                "its estimates depend on the order of the data, so that its rows are not independent, or it reads "
                "something that is not resampled with them"
            )
    model.title, model.table = f"{title} ({engine})", table
    _caution(model, described)
    if frequencies is not None:
        model = Individuals(model, frequencies)
    return Adopted(model, engine, " ".join(reasons) * (engine == "update"))


def _sample(described: dict[str, Any]) -> tuple[Sample, tuple[pd.DataFrame, Any]]:
    """And a table of all the rows, with those that were used."""
    rows = np.ones(int(described["n_rows"][0]) + len(described["dropped"]), dtype=bool)
    rows[described["dropped"].astype(np.intp) - 1] = False
    table = pd.DataFrame({"row": np.arange(len(rows))}, pd.RangeIndex(len(rows)) + described.get("first_row", 0))
    if described["clusters"] is None:
        return Sample.of(table, rows, None), (table, rows)
    codes, n_dropped = described["clusters"].astype(np.intp) - 1, len(described["dropped"])
    return Sample(table[rows], pd.Index(described["levels"]), codes, None, n_dropped), (table, rows)


def _proven(
    described: dict[str, Any],
    own: FitterProblem,
    sample: Sample,
    plain: Callable[[Problem], RefittedModel],
    probes: Probes,
    reasons: list[str],
) -> Iterator[tuple[str, Any]]:
    """Each way that gives the fit's own refits. Why any other does not is added to `reasons`."""
    for way, describe in (described["ways"] or {}).items():
        try:
            found = describe.attempt()[0]
            if way == "compiled":
                model: Model = _compiled(found, described, sample, probes)
            elif way == "equations":
                problem = ScoreProblem.of(r_scores(found), own, sample)
                probes.require(lambda batch, problem=problem: problem.roots(batch)[0])  # type: ignore[misc]
                model = plain(problem)
            else:
                model = plain(quick := _by_fitter(found, own, sample))
                probes.require(probes.refits_of(quick))
        except ValueError as error:
            if "no finite optimum" in str(error):
                warn(f"{error} Some of the fit's estimates stand for infinite ones, and their intervals mean nothing.")
            import os; os.environ.get("WHY") and print(way, error)
            reasons[:] = [f"No quicker way suits it: {str(error).rstrip('.')}."]
        else:
            yield "compiled" if way == "compiled" else "scores", model


def _compiled(found: dict[str, Any], described: dict[str, Any], sample: Sample, probes: Probes) -> Model:
    design = described_design(found | {"first_row": described.get("first_row", 0)})
    if sample.clusters is not None and not design.predictors.groupings:
        design = replace(design, clusters=pd.Series(sample.units[sample.clusters], design.data.index))
    with warnings.catch_warnings(action="ignore"):  # The fit has had its own.
        if found["family"] is None:
            model: Any = LinearMixedModel("", design, bool(found["reml"][0])) if found["terms"] else LeastSquaresModel("", design)
        elif (way := quadrature(found, 1)) is not None:
            model = GeneralisedMixedModel("", design, way)
        else:
            raise ValueError("its family or link is none of ours")
    if not np.array_equal(*(-1 if each is None else each for each in (model.sample.clusters, sample.clusters))):
        raise ValueError("the clusters are not its outermost factor")
    held = [(found.get("renamed") or {}).get(name, [name])[0] for name in model.params.index]
    if lacking := set(described["held_names"]) - set(held):
        raise ValueError(f"our model has no {lacking.pop()}")
    own_names = dict(zip(described["held_names"], described["names"], strict=True))
    model.params.index = pd.Index([own_names.get(name, name) for name in held])
    if model.params.index.has_duplicates:
        raise ValueError("a coefficient has the name of another parameter")
    places, refits = list(map(held.index, described["held_names"])), probes.refits_of(model.case_problem())
    probes.require(lambda batch: model.components.convert(refits(batch), "variance")[:, places])
    model.units = model.units if sample.clusters is None else sample.units
    return Reweighted(model) if found.get("case_only", [0])[0] else model


def _by_fitter(found: dict[str, Any], own: FitterProblem, sample: Sample) -> Problem:
    assert isinstance(own.fitter, RFitter)
    cost = Cost(2e5 + 100 * len(sample.data) * len(own.estimate), compiled=False, overhead=1e7)
    fitter = replace(own.fitter, function=found["refit"], cost=cost)
    return InfluenceProblem(fitter, own.rows, own.estimate, sample, partial(_influence, found, len(sample.data)))


def _influence(found: dict[str, Any], n_rows: int) -> Array:
    return np.asarray(found["influence"]().reshape(-1, n_rows).T)


def _caution(model: Model, described: dict[str, Any]) -> None:
    """Say what may make the intervals mislead."""
    for text in described.get("warnings") or ():
        warn(f"The fit itself gives a warning: {text.strip()}", RWarning)
    if terms := ", ".join(dict.fromkeys(described["rebuilt"])):
        model.caution = (
            f"The basis of {terms} is made anew for each resample, so its coefficients need not mean the same in all."
        )
    if described["other_weights"][0]:
        model.case_note = "The weights were not taken as frequencies: each row was drawn whole, with its weight."
    if shared := " and ".join(described["shared"] or ()):
        model.copies_note = (
            f"The levels of {shared} span the clusters and were not resampled, so the intervals leave out their "
            "sampling, and do not hold for their variances or for sigma."
        )
