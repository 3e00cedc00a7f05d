"""Mixed models from what R's `describe_parts` returns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.checks import warn
from fingerprint_rs.models.glmm.model import GeneralisedMixedModel
from fingerprint_rs.models.lmm.model import LinearMixedModel
from fingerprint_rs.models.mixed.design import Grouping, MixedDesign, Predictors, in_lme4_order
from fingerprint_rs.models.mixed.model import MixedModel

from ._lme4 import Family, LinearDeviance


def mixed_design(described: dict[str, Any], table: pd.DataFrame | None = None) -> MixedDesign:
    """`table` is the data that R was given, if it came from Python."""
    y, name = described["y"], described["response_name"][0]
    rows = np.ones(len(y) + len(described["dropped"]), dtype=bool)
    rows[described["dropped"].astype(np.intp) - 1] = False
    index = pd.RangeIndex(len(rows)) if table is None else table.index
    fixed, groupings = described["x"].reshape(-1, len(y)).T, []
    for group in dict.fromkeys(term["group"][0] for term in described["terms"]):
        terms = [term for term in described["terms"] if term["group"][0] == group]
        codes, first = pd.factorize(terms[0]["codes"].astype(np.intp) - 1)
        labels = pd.Index(terms[0]["levels"])[first]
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
    return MixedDesign(data, y, name, predictors, described["weights"], described["trials"], table=table)


def through_lme4(described: dict[str, Any], design: MixedDesign, reml: bool, n_agq: int) -> MixedModel:
    label = f"{described['label'][0]} (through lme4)"
    if described["family"] is None:
        engine: Callable[..., Any] = partial(LinearDeviance, described["build"])
        return LinearMixedModel(label, design, reml, engine)
    return GeneralisedMixedModel(label, design, Family.of(described, n_agq))


def check_optimum(model: MixedModel, described: dict[str, Any]) -> MixedModel:
    """Warn if a fit that was made in R is not at the optimum that will be bootstrapped."""
    theirs = pd.Series(described["fixed_effects"], described["names"]).reindex(model.std_errors.index)
    if (distance := ((theirs - model.params[theirs.index]).abs() / model.std_errors).max()) > 0.1:
        warn(f"lme4's fit is {distance:.2g} standard errors from the optimum, which is bootstrapped instead.")
    return model
