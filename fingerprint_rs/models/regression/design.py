"""A regression's matrices, whether they come from formulas or from R."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, Mask
from ...families.base import Family
from ...formula.frame import Coding, ModelFrame, as_frame, complete_rows, used_columns
from ...formula.syntax import Expression, Name, column_names
from ...formula.terms import Terms, read_formula
from ..response import Response, prior_weights
from ..sample import Sample, labelled_rows, row_values


@dataclass(frozen=True)
class Matrices:
    """A design for each of the family's parameters."""

    designs: list[Array]
    names: list[list[str]]
    offset: Array
    """The first one's."""


@dataclass(frozen=True)
class RegressionDesign:
    label: str
    sample: Sample
    response: Response
    matrices: Matrices
    covariates: list[str]
    recode: Callable[[pd.DataFrame], Matrices] | None = None
    table: tuple[pd.DataFrame, Mask] | None = None


def from_formulas(family: Family, texts: list[str], data: Any, clusters: Any, weights: Any = None) -> RegressionDesign:
    """There is one of the `texts` for each parameter."""
    given, coding = as_frame(data), Coding()
    response, terms = _read(family, texts)
    variables, prior = [variable for each in terms for variable in each.variables], prior_weights(given, weights)
    labels, used = row_values(given, clusters, "clusters"), used_columns(given, [response, *variables])
    rows = complete_rows(used, [response, *variables]) & labelled_rows(used, labels) & ~np.isnan(prior)
    frame, others = ModelFrame(used, rows, coding), list(zip(family.parameters, texts, terms, strict=True))[1:]
    covariates = [name for variable in variables for name in column_names(variable) if name in used.columns]
    return RegressionDesign(
        label=texts[0].strip()
        + "".join(f", {name.replace('_', ' ')} {text.strip()}" for name, text, each in others if each.terms),
        response=Response.of(frame, response, prior, family.has_trials),
        sample=Sample.of(used, rows, labels),
        matrices=_matrices(terms, frame),
        covariates=covariates,
        recode=partial(_recode, terms, coding, covariates),
        table=(given.copy(deep=False), rows),
    )


def _read(family: Family, texts: list[str]) -> tuple[Expression, list[Terms]]:
    parsed = list(map(read_formula, texts))
    if parsed[0].response is None:
        raise ValueError(f"The formula {texts[0]!r} has no response. Write it as 'y ~ x', or 'y ~ 1'.")
    for parameter, each in zip(family.parameters, parsed, strict=True):
        name = parameter.removeprefix("log_")
        if each.random:
            raise ValueError("This model has no random effects. To resample whole groups, give clusters='column'.")
        if each is not parsed[0] and (each.response is not None or each.fixed.offsets):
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
