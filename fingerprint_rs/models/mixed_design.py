"""A mixed model's matrices, whether they come from a formula or from another package's fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask
from .formula.frame import Coding, ModelFrame, as_frame, complete_rows, used_columns
from .formula.syntax import Name, deparse
from .formula.terms import Formula, read_formula
from .sample import Sample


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


@dataclass(frozen=True)
class Predictors:
    """The right-hand side, on those `rows` of a table that are complete."""

    index: pd.Index
    rows: Mask
    fixed: Array
    fixed_names: list[str]
    offset: Array
    groupings: list[Grouping]


@dataclass(frozen=True)
class MixedDesign:
    data: pd.DataFrame
    """The complete rows."""
    response: Array
    response_name: str
    predictors: Predictors
    recode: Callable[[Any, bool], Predictors] | None = None
    """The predictors of new data, with or without the random effects."""

    def sample(self, grouping: Grouping) -> Sample:
        return Sample(self.data, grouping.labels, grouping.codes, grouping.column, int(np.sum(~self.predictors.rows)))


def from_formula(text: str, data: Any) -> MixedDesign:
    formula, coding = read_formula(text), Coding()
    if formula.response is None:
        raise ValueError(f"The formula {text!r} has no response. Write it as 'y ~ x + (1 | group)'.")
    if not formula.random:
        raise ValueError(f"The formula {text!r} has no random effects. Add a term such as (1 | group).")
    table = used_columns(as_frame(data), formula.variables)
    frame = ModelFrame(table, complete_rows(table, formula.variables), coding)
    response = frame.numeric(formula.response, "response")
    predictors = _predictors(formula, table, frame)
    return MixedDesign(
        table[frame.rows], response, deparse(formula.response), predictors, partial(_recode, formula, coding)
    )


def _recode(formula: Formula, coding: Coding, data: Any, random_effects: bool) -> Predictors:
    formula, table = Formula(None, formula.fixed, formula.random if random_effects else ()), as_frame(data)
    return _predictors(formula, table, ModelFrame(table, complete_rows(table, formula.variables), coding))


def _predictors(formula: Formula, table: pd.DataFrame, frame: ModelFrame) -> Predictors:
    groupings = []
    for name, group in {term.group_name: term.group for term in formula.random}.items():
        blocks = [frame.matrix(term.effects) for term in formula.random if term.group_name == name]
        column = group[0].text if len(group) == 1 and isinstance(group[0], Name) else None
        groupings.append(Grouping(name, *frame.groups(group), blocks, column))
    return Predictors(table.index, frame.rows, *frame.matrix(formula.fixed), frame.offset(formula.fixed), groupings)
