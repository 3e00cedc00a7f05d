"""The ways in which a fit that R's `describe_refitted` describes can become a model."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.adapters.adoption import Probes
from fingerprint_rs.adapters.individuals import Reweighted
from fingerprint_rs.adapters.refitted import (
    FitterProblem,
    InfluenceProblem,
    Noise,
    NoisyModel,
    RefittedModel,
    SimulatingModel,
)
from fingerprint_rs.adapters.scores import ScoreProblem
from fingerprint_rs.core import Array
from fingerprint_rs.engine.protocol import Cost, Problem
from fingerprint_rs.models.base import Model
from fingerprint_rs.models.design import Design
from fingerprint_rs.models.glmm.model import GeneralisedMixedModel
from fingerprint_rs.models.lmm.model import LinearMixedModel
from fingerprint_rs.models.mixed.model import MixedModel
from fingerprint_rs.models.regression.least_squares import LeastSquaresModel
from fingerprint_rs.models.sample import Sample

from ._calls import RFunction
from ._designs import described_design
from ._fits import quadrature
from ._fitters import RFitter, r_scores, unknown_cost

_ROUGH = ("glm", "negbin", "polr", "zeroinfl", "lme")
"""Their fitters maximise the plain likelihood, but with many rows they stop some way short."""
_KNOWN = (*_ROUGH, "lm", "aov", "nls", "clm", "coxph", "survreg", "lavaan")
_BY_ORDER = (
    "its estimates depend on the order of the data. Either its rows are not independent, or it reads something that "
    'is not resampled with them. For a series, use scheme="moving-block"'
)
_SERIES = (
    "its rows are all correlated with one another, so there are no independent units to draw. For a series, use "
    'scheme="moving-block"; and for several, give the correlation a grouping factor, as in form = ~ 1 | subject'
)


class ForeignFit:
    def __init__(self, described: dict[str, Any]) -> None:
        self.described, self.first_row = described, described.get("first_row", 0)
        rows = np.ones(int(described["n_rows"][0]) + len(described["dropped"]), dtype=bool)
        rows[described["dropped"].astype(np.intp) - 1] = False
        table = pd.DataFrame({"row": np.arange(len(rows))}, pd.RangeIndex(len(rows)) + self.first_row)
        self.table, self.sample = (table, rows), Sample.of(table, rows, None)
        if described["clusters"] is not None:
            codes = described["clusters"].astype(np.intp) - 1
            self.sample = replace(self.sample, units=pd.Index(described["levels"]), clusters=codes)
        cost = unknown_cost(described["seconds"][0], described["n_jobs"][0])
        self.fitter = RFitter(described["refit"], cost, described["frequencies"])
        self.own = FitterProblem(self.fitter, partial(self.fitter.rows, self.sample), described["estimate"])
        self.title = ": ".join(filter(None, [described["class"][0], described["label"][0]]))
        self.is_known = described["class"][0] in _KNOWN
        self.probes = Probes(self.own, len(self.sample.units), described["class"][0] in _ROUGH)

    def quicker_ways(self, reasons: list[str]) -> Iterator[tuple[str, Model]]:
        """Each engine and model that gives the fit's own refits. Why any other does not is added to `reasons`."""
        ways = {"compiled": self._compiled, "equations": self._by_scores, "fitter": self._by_fitter}
        for name, describe in (self.described["ways"] or {}).items():
            try:
                model = ways[name](describe.attempt()[0])
            except ValueError as error:
                reasons.append(str(error))
            else:
                yield "compiled" if name == "compiled" else "scores", model

    def _model(self, problem: Problem, simulating: RFunction | None = None) -> RefittedModel:
        params = pd.Series(self.own.estimate, self.described["names"], copy=True)
        reported = partial(self._covariance, params.index)
        parts = self.title, self.sample, params, self.described["loglik"][0], self.own, problem, reported
        model: RefittedModel
        if (noise := self.described["noise"]) is not None:
            model = NoisyModel(*parts)
            fitter = RFitter(noise["refit"], self.fitter.cost, None, takes_responses=True)
            model.noise = Noise(noise["y"], noise["mean"], noise["spread"], fitter)
        elif simulating is not None:
            model = SimulatingModel(*parts)
            model.simulating = RFitter(simulating, self.fitter.cost, None)
        else:
            model = RefittedModel(*parts)
        return model

    def _covariance(self, names: pd.Index) -> Array:
        """The one that the fit reports, for these parameters."""
        own = self.described["names"]
        table = pd.DataFrame(self.described["covariance"]().reshape(len(own), -1), own, own)
        return np.asarray(table.reindex(index=names, columns=names), dtype=np.float64)

    def by_update(self) -> Model:
        if self.probes.are_ignored():
            raise ValueError(
                "Its call gives the same estimates for any resample, so it seems not to read the data that it names."
            )
        simulating, crossed = self.described["simulator"](), " and ".join(self.described["crossed"] or ())
        model = self._model(self.own, simulating)
        if crossed:
            reason = f"its factors {crossed} are crossed, so there is no one unit to draw"
            model.no_units, model.no_case = reason * (simulating is not None), f"{reason}. Name one by clusters="
        elif self.described["is_series"][0]:
            model.no_case = _SERIES
        elif self.probes.depend_on(self.fitter.shuffled(self.sample)):
            model.no_case = _BY_ORDER
        return model

    def _by_scores(self, found: dict[str, Any]) -> Model:
        problem = ScoreProblem.of(r_scores(found), self.own, self.sample)
        self.probes.require(lambda batch: problem.roots(batch)[0])
        return self._model(problem)

    def _by_fitter(self, found: dict[str, Any]) -> Model:
        n_rows, own = len(self.sample.data), self.own
        cost = Cost(2e5 + 100 * n_rows * len(own.estimate), compiled=False, overhead=1e7)
        fitter, influence = replace(self.fitter, function=found["refit"], cost=cost), found["influence"]
        problem = InfluenceProblem(fitter, own.rows, own.estimate, self.sample, partial(_by_row, influence, n_rows))
        self.probes.require(self.probes.refits_of(problem))
        return self._model(problem)

    def _compiled(self, found: dict[str, Any]) -> Model:
        design, sample = described_design(found | {"first_row": self.first_row}), self.sample
        if sample.clusters is not None and not design.predictors.groupings:
            design = replace(design, clusters=pd.Series(sample.units[sample.clusters], design.data.index))
        with warnings.catch_warnings(action="ignore"):  # The fit has had its own.
            model = _ours(found, design)
        if sample.clusters is not None and not np.array_equal(design.unit_codes, sample.clusters):
            raise ValueError("the clusters are not its outermost factor")
        held = [(found.get("renamed") or {}).get(name, [name])[0] for name in model.params.index]
        if lacking := [name for name in self.described["held_names"] if name not in held]:
            raise ValueError(f"our model has no {lacking[0]}")
        own_names = dict(zip(self.described["held_names"], self.described["names"], strict=True))
        model.params.index, model.units = pd.Index([own_names.get(name, name) for name in held]), sample.units
        fixed_names = [own_names.get(name, name) for name in design.predictors.fixed_names]
        model.design = replace(design, predictors=replace(design.predictors, fixed_names=fixed_names))
        if model.params.index.has_duplicates:
            raise ValueError("a coefficient has the name of another parameter")
        places, refits = list(map(held.index, own_names)), self.probes.refits_of(model.case_problem())
        self.probes.require(lambda batch: model.components.convert(refits(batch), "variance")[:, places])
        if not found.get("case_only", [0])[0]:
            return model
        return Reweighted(model, partial(self._covariance, model.params.index))


def _ours(found: dict[str, Any], design: Design) -> MixedModel | LeastSquaresModel:
    if found["family"] is None:
        return LinearMixedModel("", design, bool(found["reml"][0])) if found["terms"] else LeastSquaresModel("", design)
    if (way := quadrature(found, 1)) is None:
        raise ValueError("its family or link is none of ours")
    return GeneralisedMixedModel("", design, way)


def _by_row(function: RFunction, n_rows: int) -> Array:
    return np.asarray(function().reshape(-1, n_rows).T)
