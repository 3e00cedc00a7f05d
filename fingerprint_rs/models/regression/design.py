"""A GEV regression's matrices, whether they come from formulas or from R."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, Mask
from ...formula.frame import Coding, ModelFrame, as_frame, complete_rows, used_columns
from ...formula.syntax import Expression, Name, column_names, deparse
from ...formula.terms import Terms, read_formula
from ..sample import Sample, labelled_rows, row_values


@dataclass(frozen=True)
class Matrices:
    """The designs of the location, the log scale and the shape."""

    designs: list[Array]
    names: list[list[str]]
    offset: Array
    """The location's."""


@dataclass(frozen=True)
class GEVDesign:
    label: str
    sample: Sample
    response: Array
    response_name: str
    matrices: Matrices
    covariates: list[str]
    recode: Callable[[pd.DataFrame], Matrices] | None = None
    table: tuple[pd.DataFrame, Mask] | None = None


def from_formulas(formula: str, data: Any, scale: str, shape: str, clusters: Any) -> GEVDesign:
    given, coding = as_frame(data), Coding()
    response, terms = _read(formula, scale, shape)
    variables = [variable for each in terms for variable in each.variables]
    labels, used = row_values(given, clusters, "clusters"), used_columns(given, [response, *variables])
    rows = complete_rows(used, [response, *variables]) & labelled_rows(used, labels)
    frame = ModelFrame(used, rows, coding)
    extras = [f", {name} {text.strip()}" for name, text in [("log scale", scale), ("shape", shape)]]
    covariates = [name for variable in variables for name in column_names(variable) if name in used.columns]
    return GEVDesign(
        label=formula.strip() + "".join(extra for extra, each in zip(extras, terms[1:], strict=True) if each.terms),
        response=frame.numeric(response, "response"),
        response_name=deparse(response),
        sample=Sample.of(used, rows, labels),
        matrices=_matrices(terms, frame),
        covariates=covariates,
        recode=partial(_recode, terms, coding, covariates),
        table=(given.copy(deep=False), rows),
    )


def _read(formula: str, scale: str, shape: str) -> tuple[Expression, list[Terms]]:
    parsed = [read_formula(text) for text in (formula, scale, shape)]
    if parsed[0].response is None:
        raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ x', or 'y ~ 1'.")
    for name, each in zip(("location", "scale", "shape"), parsed, strict=True):
        if each.random:
            raise ValueError("gev has no random effects. To resample whole groups, give clusters='column'.")
        if name != "location" and (each.response is not None or each.fixed.offsets):
            raise ValueError(f"The formula for the {name} must be one-sided and have no offset, as in '~ x'.")
        if not (each.fixed.intercept or each.fixed.terms):
            raise ValueError(f"The formula for the {name} has no terms. Use '~ 1' for a constant.")
    return parsed[0].response, [each.fixed for each in parsed]


def _matrices(terms: list[Terms], frame: ModelFrame) -> Matrices:
    designs, names = zip(*map(frame.matrix, terms), strict=True)
    return Matrices(list(designs), list(names), frame.offset(terms[0]))


def _recode(terms: list[Terms], coding: Coding, covariates: list[str], table: pd.DataFrame) -> Matrices:
    table = used_columns(table, map(Name, covariates))
    return _matrices(terms, ModelFrame(table, np.ones(len(table), dtype=bool), coding))
