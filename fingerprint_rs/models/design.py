"""A model's matrices, on any structure, whether they come from formulas or from another package's fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, choice, limits
from ..families.base import Family
from ..formula.frame import INTERCEPT, Coding, ModelFrame, as_frame, complete_rows, used_columns
from ..formula.memory import CLUSTER_CELL, GENERALISED_CELL, LINEAR_CELL, require_memory
from ..formula.syntax import Call, Expression, Name, column_names, deparse
from ..formula.terms import Formula, read_formula
from .capabilities import Unsuited
from .fixed_terms import FixedTerms, Term
from .response import Response, prior_weights
from .sample import Sample, labelled_rows, nests, row_values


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
    others: tuple[tuple[Array, list[str]], ...] = ()
    """The design and the names for each further parameter of the family."""

    @property
    def matrices(self) -> list[tuple[Array, list[str]]]:
        return [(self.fixed, self.fixed_names), *self.others]

    def take(self, rows: Indices) -> "Predictors":
        """Some of the complete rows, in any order. The factors keep all their levels."""
        groupings = [
            replace(each, codes=each.codes[rows], blocks=[(z[rows], names) for z, names in each.blocks])
            for each in self.groupings
        ]
        return Predictors(
            pd.RangeIndex(len(rows)), np.ones(len(rows), dtype=bool), self.fixed[rows], self.fixed_names,
            self.offset[rows], groupings, tuple((x[rows], names) for x, names in self.others),
        )  # fmt: skip

    @cached_property
    def outermost(self) -> Grouping | None:
        """The factor in which all others are nested, if there is one."""
        return self.outer[0] if len(self.outer) == 1 else None

    @cached_property
    def outer(self) -> list[Grouping]:
        """The factors that are nested in no other. Of two that are the same, the later."""
        by_size = sorted(self.groupings, key=lambda each: -len(each.labels))
        return [each for i, each in enumerate(by_size) if not any(other.contains(each) for other in by_size[i + 1 :])]


@dataclass(frozen=True)
class Design:
    data: pd.DataFrame
    """The complete rows."""
    response: Response
    predictors: Predictors
    formulas: tuple[list[Formula], Coding] | None = None
    table: pd.DataFrame | None = None
    """What the user gave, with every column and row."""
    covariates: tuple[str, ...] = ()
    """The columns that `recode` reads for their values."""
    clusters: pd.Series | None = None
    """Labels for the independent rows, if they are drawn in groups."""
    drawn: Grouping | None = None
    """The factor that the case bootstrap draws, if that is not the outermost."""

    def drawing(self, name: Any) -> "Design":
        """For a mixed model's argument `clusters=`."""
        if name is None:
            return self
        drawn = self.factor(name)
        return replace(self, drawn=None if drawn is self.predictors.outermost else drawn)

    def factor(self, name: Any) -> Grouping:
        """One that an argument `clusters=` names."""
        if not (groupings := {each.name: each for each in self.predictors.groupings}):
            raise ValueError("clusters must name a grouping factor, and this model has none.")
        if not isinstance(name, str):
            raise TypeError(f"clusters must be the name of a grouping factor: {', '.join(groupings)}.")
        parts = sorted(part.strip() for part in name.split(":"))  # R's a/b makes the factor b:a.
        name = next((known for known in groupings if sorted(known.split(":")) == parts and name not in groupings), name)
        return groupings[choice("grouping factor for clusters", name, groupings)]

    def sample(self) -> Sample:
        outer, n_dropped = self.drawn or self.predictors.outermost, int(np.sum(~self.predictors.rows))
        if outer is None:
            return replace(Sample.of(self.data, np.ones(len(self.data), bool), self.clusters), n_dropped=n_dropped)
        return Sample(self.data, outer.labels, outer.codes, outer.column, n_dropped)

    @property
    def unit_codes(self) -> Indices:
        """Each row's position among the units."""
        return np.arange(len(self.data)) if (codes := self.sample().clusters) is None else codes

    def recode(self, data: Any, groups: Sequence[str] = ()) -> Predictors:
        """The predictors of new data, with the named grouping factors."""
        if self.formulas is None:
            raise Unsuited("it was given as matrices, with no formula to apply to other data")
        ((first, *others), coding), table = self.formulas, as_frame(data)
        random = tuple(term for name in groups for term in first.random if term.group_name == name)
        formulas = [Formula(None, first.fixed, random), *others]
        return _predictors(formulas, ModelFrame(table, complete_rows(table, _variables(formulas)), coding))

    def at(self, table: pd.DataFrame) -> Predictors:
        """For the argument `at=`."""
        if not (new := self.recode(table)).rows.all():
            raise ValueError("at has missing values.")
        return new

    def trials_in(self, table: pd.DataFrame) -> Array:
        """Those of each row of new data, from a response that is written as cbind(successes, failures)."""
        both = self.formulas and self.formulas[0][0].response
        if self.formulas is None or not isinstance(both, Call) or both.function != "cbind":
            raise ValueError("The response gives no trials.")
        frame = ModelFrame(table, np.ones(len(table), dtype=bool), self.formulas[1])
        return frame.numeric(both.args[0], "response") + frame.numeric(both.args[1], "response")

    def term_columns(self, label: str) -> list[str]:
        """The names of the fixed effects that a term of the formula makes. There are none if it has no such term."""
        if self.formulas is None:
            return []
        (formula, *_), coding = self.formulas
        try:
            (wanted,) = read_formula(f"~ {label}").fixed.terms
            place = list(map(set, formula.fixed.terms)).index(set(wanted))
        except ValueError:
            return []
        frame = ModelFrame(self.data, np.ones(len(self.data), dtype=bool), coding)
        before, after = (
            frame.matrix(replace(formula.fixed, terms=formula.fixed.terms[:n]))[1] for n in (place, place + 1)
        )
        return after[len(before) :]

    def fixed_terms(self) -> FixedTerms:
        if self.formulas is None:
            raise Unsuited("it was given as matrices, with no formula to tell its terms")
        (formula, *_), coding = self.formulas
        frame, terms = ModelFrame(self.data, np.ones(len(self.data), dtype=bool), coding), []
        first = int(formula.fixed.intercept)
        for term, width in zip(formula.fixed.terms, frame.widths(formula.fixed), strict=True):
            terms.append(Term(":".join(map(deparse, term)), frozenset(term), list(range(first, first + width))))
            first += width
        centred = frame.matrix(formula.fixed, centred=True)[0]
        return FixedTerms.of(self.predictors.fixed, self.predictors.fixed_names, terms, centred, self.response.weights)

    def with_columns(self, x: Array, names: list[str]) -> "Design":
        """All the same but for the main formula's columns."""
        return replace(self, predictors=replace(self.predictors, fixed=x, fixed_names=names), formulas=None, drawn=None)

    def reduced(self, text: str) -> "Design":
        """All the same but for another main formula, which need have no random effects."""
        formula = read_formula(text)
        if formula.response is not None and deparse(formula.response) != self.response.name:
            raise ValueError(f"The formula {text!r} must have the model's response, {self.response.name}.")
        table = self.data if self.table is None else self.table[self.predictors.rows]
        frame = ModelFrame(table, np.ones(len(table), dtype=bool), Coding())
        predictors = _predictors([_with_thresholds(formula) if self.response.levels else formula], frame)
        predictors = replace(predictors, groupings=in_lme4_order(predictors.groupings), others=self.predictors.others)
        return replace(self, predictors=predictors, formulas=None, drawn=None)


def mixed_design(text: str, data: Any, weights: Any = None, family: Family | None = None) -> Design:
    if not (formula := _with_response(text, "'y ~ x + (1 | group)'")).random:
        raise ValueError(f"The formula {text!r} has no random effects. Add a term such as (1 | group).")
    return _design([formula], as_frame(data), weights, family, None)


def generalised_design(
    family: Family, text: str, further: dict[str, str | None], data: Any, weights: Any, clusters: Any
) -> tuple[str, Design]:
    """With a label that shows the formulas. `further` has any of those for the family's further predictors."""
    formula, label, others = _with_response(text, "'y ~ x + (1 | group)'"), text.strip(), []
    for parameter in () if family.ordered else family.parameters[1:]:
        name, given = parameter.removeprefix("log_"), further.get(parameter)
        others.append(_further_formula(name, "~1" if given is None else given))
        label += f", {name} {str(given).strip()}" * bool(given and (name == "zi" or others[-1].fixed.terms))
    formulas = [_with_thresholds(formula) if family.ordered else formula, *others]
    design = _design(formulas, as_frame(data), weights, family, None if formula.random else clusters)
    return label, design.drawing(clusters) if formula.random else design


def _with_thresholds(formula: Formula) -> Formula:
    """They stand for an intercept, whether it is written or not."""
    return replace(formula, fixed=replace(formula.fixed, intercept=True))


def _further_formula(name: str, text: str) -> Formula:
    if (formula := read_formula(text)).response is not None or formula.fixed.offsets:
        raise ValueError(f"The formula for the {name} must be one-sided and have no offset, as in '~ x'.")
    if formula.random:
        raise ValueError(f"The formula for the {name} can have fixed effects only.")
    if not (formula.fixed.intercept or formula.fixed.terms):
        raise ValueError(f"The formula for the {name} has no terms. Use '~ 1' for a constant.")
    return formula


def rows_design(family: Family, texts: list[str], data: Any, clusters: Any, weights: Any = None) -> tuple[str, Design]:
    """From a formula for each parameter, with a label that shows them."""
    formulas, label = [_with_response(texts[0], "'y ~ x', or 'y ~ 1'")], texts[0].strip()
    if formulas[0].random:
        raise ValueError("This model has no random effects. To resample whole groups, give clusters='column'.")
    if not (formulas[0].fixed.intercept or formulas[0].fixed.terms):
        name = family.parameters[0].removeprefix("log_")
        raise ValueError(f"The formula for the {name} has no terms. Use '~ 1' for a constant.")
    for parameter, text in zip(family.parameters[1:], texts[1:], strict=True):
        formulas.append(_further_formula(parameter.removeprefix("log_"), text))
        label += f", {parameter.replace('_', ' ')} {text.strip()}" * bool(formulas[-1].fixed.terms)
    return label, _design(formulas, as_frame(data), weights, family, clusters)


def constant_design(values: Array, name: str, n_parameters: int, labels: pd.Series | None = None) -> Design:
    """For a family whose parameters are all constant."""
    table = pd.DataFrame({name: values})
    if not (rows := ~np.isnan(values) & labelled_rows(table, labels)).any():
        raise ValueError(f"The data has no complete rows of {name}.")
    ones = np.ones(rows.sum())
    constant, response = (ones[:, None], [INTERCEPT]), Response(values[rows], name, table.index[rows], ones)
    predictors = Predictors(table.index, rows, *constant, 0 * ones, [], (constant,) * (n_parameters - 1))
    return Design(table[rows], response, predictors, clusters=None if labels is None else labels[rows].rename(None))


def _with_response(text: str, example: str) -> Any:
    if (formula := read_formula(text)).response is None:
        raise ValueError(f"The formula {text!r} has no response. Write it as {example}.")
    return formula


def _variables(formulas: list[Formula]) -> list[Expression]:
    return [variable for each in formulas for variable in each.variables]


def _design(formulas: list[Any], data: pd.DataFrame, weights: Any, family: Family | None, clusters: Any) -> Design:
    labels, variables = row_values(data, clusters, "clusters"), _variables(formulas)
    table, prior, coding = used_columns(data, variables), prior_weights(data, weights), Coding()
    frame = ModelFrame(table, complete_rows(table, variables) & labelled_rows(table, labels) & ~np.isnan(prior), coding)
    response, predictors = Response.of(frame, formulas[0].response, prior, family), _predictors(formulas, frame)
    _check_size(predictors, LINEAR_CELL if family is None else GENERALISED_CELL)
    effects = [*(each.fixed for each in formulas), *(term.effects for term in formulas[0].random)]
    names = (name for each in effects for variable in each.variables for name in column_names(variable))
    return Design(
        table[frame.rows], response, replace(predictors, groupings=in_lme4_order(predictors.groupings)),
        (formulas, coding), data.copy(deep=False), tuple(name for name in dict.fromkeys(names) if name in table),
        None if labels is None else labels[frame.rows],
    )  # fmt: skip


def _check_size(predictors: Predictors, bytes_per_cell: int) -> None:
    n_clusters = 0 if predictors.outermost is None else len(predictors.outermost.labels)
    cluster_cells = n_clusters * (len(predictors.fixed_names) + 1) ** 2
    advice = "Use fewer fixed effects."
    limits.require(cluster_cells, limits.CELLS, "Clusters x squared fixed effects", advice)
    needed = bytes_per_cell * sum(x.size for x, _ in predictors.matrices) + CLUSTER_CELL * cluster_cells
    require_memory(needed, "The megabytes of memory for this model", advice)


def _predictors(formulas: list[Formula], frame: ModelFrame) -> Predictors:
    formula, groupings = formulas[0], []
    for name, group in {term.group_name: term.group for term in formula.random}.items():
        blocks = [frame.matrix(term.effects) for term in formula.random if term.group_name == name]
        column = group[0].text if len(group) == 1 and isinstance(group[0], Name) else None
        groupings.append(Grouping(name, *frame.groups(group), blocks, column))
    (x, names), *others = (frame.matrix(each.fixed) for each in formulas)
    return Predictors(
        frame.evaluate.data.index, frame.rows, x, names, frame.offset(formula.fixed), groupings, (*others,)
    )
