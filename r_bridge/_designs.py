"""Mixed models from what R's `describe_parts` returns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.adapters.adoption import Evidence, adopt
from fingerprint_rs.core import tolerances as tol
from fingerprint_rs.models.design import Design, Grouping, Predictors, in_lme4_order
from fingerprint_rs.models.glmm.model import GeneralisedMixedModel
from fingerprint_rs.models.lmm.model import LinearMixedModel
from fingerprint_rs.models.mixed.model import MixedModel
from fingerprint_rs.models.response import Response

from ._lme4 import Lme4Laplace, Lme4Linear


def described_design(described: dict[str, Any], table: pd.DataFrame | None = None) -> Design:
    """`table` is the data that R was given, if it came from Python."""
    y, name = described["y"], described["response_name"][0]
    rows = np.ones(len(y) + len(described["dropped"]), dtype=bool)
    rows[described["dropped"].astype(np.intp) - 1] = False
    index = pd.RangeIndex(len(rows)) if table is None else table.index
    fixed, groupings = described["x"].reshape(-1, len(y)).T, []
    for group in dict.fromkeys(term["group"][0] for term in described["terms"]):
        terms = [term for term in described["terms"] if term["group"][0] == group]
        codes, first = pd.factorize(terms[0]["codes"].astype(np.intp) - 1)
        labels = pd.Index([terms[0]["levels"][code] for code in first])
        if table is not None and group in table.columns:
            labels = pd.Index(np.asarray(table[group][rows])[np.unique(codes, return_index=True)[1]])
        blocks = [(term["z"].reshape(-1, len(y)).T, term["names"]) for term in terms]
        groupings.append(Grouping(group, codes, labels, blocks))
    columns = [(name, y), *zip(described["names"], fixed.T, strict=True), ("The offset", described["offset"])]
    for label, values in [
        *columns,
        *(pair for g in groupings for pair in zip(g.effect_names, g.effects.T, strict=True)),
    ]:
        if (bad := ~np.isfinite(values)).any():
            raise ValueError(f"{label} is infinite in {bad.sum()} row(s), first in row {index[rows][bad.argmax()]}.")
    predictors = Predictors(index, rows, fixed, described["names"], described["offset"], in_lme4_order(groupings))
    data = pd.DataFrame({name: y}) if table is None else table[rows]
    response = Response(y, name, data.index, described["weights"], described["trials"])
    return Design(data, response, predictors, table=table)


def through_lme4(described: dict[str, Any], design: Design, reml: bool, n_agq: int) -> MixedModel:
    label = f"{described['label'][0]} (through lme4)"
    if described["family"] is None:
        engine: Callable[..., Any] = partial(Lme4Linear, described["build"])
        return LinearMixedModel(label, design, reml, engine)
    return GeneralisedMixedModel(label, design, Lme4Laplace.of(described, n_agq))


def adopted(model: MixedModel, described: dict[str, Any]) -> MixedModel:
    """The model, once it is shown to be that of the fit in R. Each of R's points is theta and then beta."""
    proof, layout = described["proof"], model.layout
    points, names = proof["points"].reshape(len(proof["deviances"]), -1), list(model.params.index)
    psi, first = np.zeros((len(points), len(layout.entries))), 0
    for term in described["terms"]:
        effects, (b, a) = term["names"], np.triu_indices(len(term["names"]))
        roots = np.zeros((len(points), len(effects), len(effects)))
        roots[:, a, b], first = points[:, first : first + len(a)], first + len(a)
        for i, j in zip(a, b, strict=True):
            name = (f"var_{effects[i]}" if i == j else f"cov_{effects[i]}.{effects[j]}") + f"|{term['group'][0]}"
            psi[:, names.index(name) - layout.n_fixed] = np.sum(roots[:, i] * roots[:, j], axis=1)
    ours = model.logliks(points[:, first:][:, model.scaling.fixed.kept], psi)
    # lme4 finds a generalised model's modes by an iteration, and takes their curvature from the step before its last.
    error = tol.INNER_ERROR if described["family"] is None else 0.02
    evidence = Evidence("lme4", -proof["deviances"] / 2, ours, model.loglik, proof["cause"][0], error)
    if np.isfinite(evidence.theirs).all() and evidence.same_criterion:  # That clears another package's class.
        evidence = replace(evidence, cause="")
    adopt(evidence, stopped_short=bool(proof["plain"][0]))
    return model
