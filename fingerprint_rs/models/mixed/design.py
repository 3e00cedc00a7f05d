"""A mixed model's matrices, whether they come from a formula or from another package's fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, Indices, Mask
from ...formula.frame import Coding, ModelFrame, as_frame, complete_rows, used_columns
from ...formula.syntax import Name, column_names, deparse
from ...formula.terms import Formula, read_formula
from ..response import Response, prior_weights
from ..sample import Sample, nests


@dataclass(frozen=True)
class Grouping:
    """One grouping factor and its random effects."""

    name: str
    codes: Indices
    labels: pd.Index
    """In order of first appearance."""
    blocks: list[tuple[Array, list[str]]]
    """The design (rows x effects) and names of each set of correlated effects."""
    column: str | None = None
    """The data's column that holds the labels, if one does."""

    @property
    def effects(self) -> Array:
        return np.hstack([design for design, _ in self.blocks])

    @property
    def effect_names(self) -> list[str]:
        return [name for _, names in self.blocks for name in names]

    def contains(self, inner: "Grouping") -> bool:
        """Whether each level of `inner` lies within one of ours."""
        return nests(self.codes, inner.codes)


def in_lme4_order(groupings: list[Grouping]) -> list[Grouping]:
    """The factor with the most levels first, which also keeps the Cholesky factor sparse."""
    sizes = [len(each.labels) for each in groupings]
    if sizes == sorted(sizes, reverse=True):
        return groupings
    return sorted(groupings, key=lambda each: len(each.labels))[::-1]


@dataclass(frozen=True)
class Predictors:
    """The right-hand side, on those `rows` of a table that are complete."""

    index: pd.Index
    rows: Mask
    fixed: Array
    fixed_names: list[str]
    offset: Array
    groupings: list[Grouping]

    @cached_property
    def outermost(self) -> Grouping | None:
        """The factor in which all others are nested, if there is one."""
        return next((g for g in self.groupings[::-1] if all(g is h or g.contains(h) for h in self.groupings)), None)


@dataclass(frozen=True)
class MixedDesign:
    data: pd.DataFrame
    """The complete rows."""
    response: Response
    predictors: Predictors
    recode: Callable[[Any, list[str]], Predictors] | None = None
    """The predictors of new data, with the named grouping factors."""
    table: pd.DataFrame | None = None
    """What the user gave, with every column and row."""
    covariates: tuple[str, ...] = ()
    """The columns that `recode` reads for their values."""

    def sample(self) -> Sample:
        outer, n_dropped = self.predictors.outermost, int(np.sum(~self.predictors.rows))
        if outer is None:
            return Sample(self.data, self.data.index, n_dropped=n_dropped)
        return Sample(self.data, outer.labels, outer.codes, outer.column, n_dropped)

    def reduced(self, text: str) -> "MixedDesign":
        """The same rows, response and weights under another formula, which need have no random effects."""
        formula = read_formula(text)
        if formula.response is not None and deparse(formula.response) != self.response.name:
            raise ValueError(f"The formula {text!r} must have the model's response, {self.response.name}.")
        table = self.data if self.table is None else self.table[self.predictors.rows]
        frame = ModelFrame(table, np.ones(len(table), dtype=bool), Coding())
        predictors = _predictors(formula, table, frame)
        return replace(self, predictors=replace(predictors, groupings=in_lme4_order(predictors.groupings)), recode=None)


def from_formula(text: str, data: Any, weights: Any = None, has_trials: bool = False) -> MixedDesign:
    formula, coding, data = read_formula(text), Coding(), as_frame(data)
    if formula.response is None:
        raise ValueError(f"The formula {text!r} has no response. Write it as 'y ~ x + (1 | group)'.")
    if not formula.random:
        raise ValueError(f"The formula {text!r} has no random effects. Add a term such as (1 | group).")
    table, prior = used_columns(data, formula.variables), prior_weights(data, weights)
    frame = ModelFrame(table, complete_rows(table, formula.variables) & ~np.isnan(prior), coding)
    response = Response.of(frame, formula.response, prior, has_trials)
    predictors = _predictors(formula, table, frame)
    effects = [formula.fixed, *(term.effects for term in formula.random)]
    return MixedDesign(
        data=table[frame.rows],
        response=response,
        predictors=replace(predictors, groupings=in_lme4_order(predictors.groupings)),
        recode=partial(_recode, formula, coding),
        table=data.copy(deep=False),
        covariates=tuple(name for each in effects for variable in each.variables for name in column_names(variable)),
    )


def _recode(formula: Formula, coding: Coding, data: Any, groups: list[str]) -> Predictors:
    random = tuple(term for name in groups for term in formula.random if term.group_name == name)
    formula, table = Formula(None, formula.fixed, random), as_frame(data)
    return _predictors(formula, table, ModelFrame(table, complete_rows(table, formula.variables), coding))


def _predictors(formula: Formula, table: pd.DataFrame, frame: ModelFrame) -> Predictors:
    groupings = []
    for name, group in {term.group_name: term.group for term in formula.random}.items():
        blocks = [frame.matrix(term.effects) for term in formula.random if term.group_name == name]
        column = group[0].text if len(group) == 1 and isinstance(group[0], Name) else None
        groupings.append(Grouping(name, *frame.groups(group), blocks, column))
    return Predictors(table.index, frame.rows, *frame.matrix(formula.fixed), frame.offset(formula.fixed), groupings)
