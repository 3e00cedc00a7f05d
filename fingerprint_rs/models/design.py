"""A model's *design*: its response and its matrices, whether they come from formulas or from another package's fit.

The user's data is the *table*. Its *complete* rows are those that have every value which the model needs, and only they
are in the matrices. As in lme4, a *grouping factor* is what stands right of a bar in `(1 + x | subject)`, and each of
its *levels* has random effects of its own. One factor is *nested* in another if each of its levels lies within one
level of the other. The *units* are what the case bootstrap draws: rows, or clusters of rows.

Each parameter of a family has a linear predictor. The *main* formula is that of the first, and the others are *further*
parameters, such as a dispersion. A *frame* evaluates formulas on a table's complete rows. Its *coding* is what the
original data fixed for any new data, such as the factors' levels. `design_builders` makes designs from the user's data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, choice
from ..formula.frame import Coding, ModelFrame, as_frame, complete_rows
from ..formula.syntax import Call, Name, deparse
from ..formula.terms import Formula, RandomTerm, Terms, read_formula
from .capabilities import Unsuited
from .fixed_terms import FixedTerms, Term
from .formulas import Formulas, with_intercept
from .response import Response
from .sample import Sample, nests


class NamedMatrix(NamedTuple):
    """A design matrix, as complete rows x columns, and the names of its columns."""

    matrix: Array
    names: list[str]

    @classmethod
    def of(cls, terms: Terms, frame: ModelFrame) -> "NamedMatrix":
        """Make the matrix of some terms of a formula, on a frame's rows."""
        matrix, names = frame.matrix(terms)
        return cls(matrix, names)

    def take(self, rows: Indices) -> "NamedMatrix":
        """Return the same columns on some of the rows."""
        return NamedMatrix(self.matrix[rows], self.names)


@dataclass(frozen=True)
class Grouping:
    """One grouping factor and its random effects."""

    name: str
    codes: Indices
    """Each row's level, as a position in `labels`."""
    labels: pd.Index
    """The levels, in order of first appearance."""
    terms: list[NamedMatrix]
    """One matrix for each term, which is a set of correlated effects."""
    column: str | None = None
    """The name of the data's column that holds the labels, if one does."""

    @property
    def effects(self) -> Array:
        """Give the matrices of all the terms side by side, as rows x effects."""
        return np.hstack([term.matrix for term in self.terms])

    @property
    def effect_names(self) -> list[str]:
        """List the names of the columns of `effects`."""
        names = []
        for term in self.terms:
            names += term.names
        return names

    def contains(self, inner: "Grouping") -> bool:
        """Tell whether `inner` is nested in this factor."""
        return nests(self.codes, inner.codes)

    def take(self, rows: Indices) -> "Grouping":
        """Return the factor on some of its rows. It keeps all its levels."""
        terms = [term.take(rows) for term in self.terms]
        return replace(self, codes=self.codes[rows], terms=terms)


def in_lme4_order(groupings: list[Grouping]) -> list[Grouping]:
    """Order the factors from the most levels to the fewest, as lme4 does. That also keeps the Cholesky factor sparse.

    Factors with equally many levels are reversed, unless the whole list is in order already.
    """
    sizes = [len(grouping.labels) for grouping in groupings]
    if sizes == sorted(sizes, reverse=True):
        return groupings
    fewest_first = sorted(groupings, key=lambda grouping: len(grouping.labels))
    return fewest_first[::-1]


@dataclass(frozen=True)
class Predictors:
    """The right-hand sides of a model's formulas, on the complete rows of a table."""

    index: pd.Index
    """The labels of all the table's rows."""
    rows: Mask
    """The mask of the table's complete rows."""
    fixed: Array
    """The main formula's matrix of fixed effects."""
    fixed_names: list[str]
    offset: Array
    groupings: list[Grouping]
    others: tuple[NamedMatrix, ...] = ()
    """The matrix of each further parameter."""

    @classmethod
    def of(cls, formulas: Formulas, frame: ModelFrame) -> "Predictors":
        """Make the formulas' matrices on a frame's rows. The grouping factors are in the order of the main formula."""
        groupings = _groupings(formulas.main, frame)
        fixed, fixed_names = frame.matrix(formulas.main.fixed)
        others = tuple(NamedMatrix.of(formula.fixed, frame) for formula in formulas.further)
        offset = frame.offset(formulas.main.fixed)
        return cls(
            index=frame.evaluate.data.index,
            rows=frame.rows,
            fixed=fixed,
            fixed_names=fixed_names,
            offset=offset,
            groupings=groupings,
            others=others,
        )

    @property
    def matrices(self) -> list[NamedMatrix]:
        """List the fixed effects of every parameter, starting with those of the main formula."""
        return [NamedMatrix(self.fixed, self.fixed_names), *self.others]

    def take(self, rows: Indices) -> "Predictors":
        """Return the predictors of some of the complete rows, in the order given, as if those were a whole table."""
        return Predictors(
            index=pd.RangeIndex(len(rows)),
            rows=np.ones(len(rows), dtype=bool),
            fixed=self.fixed[rows],
            fixed_names=self.fixed_names,
            offset=self.offset[rows],
            groupings=[grouping.take(rows) for grouping in self.groupings],
            others=tuple(other.take(rows) for other in self.others),
        )

    @cached_property
    def outermost(self) -> Grouping | None:
        """Give the factor in which all the others are nested, if there is one."""
        if len(self.outer) != 1:
            return None
        (only_factor,) = self.outer
        return only_factor

    @cached_property
    def outer(self) -> list[Grouping]:
        """List the factors that are nested in no other. Of two that group the rows alike, only the later one counts."""
        most_levels_first = sorted(self.groupings, key=lambda grouping: len(grouping.labels), reverse=True)
        outer = []
        for place, grouping in enumerate(most_levels_first):
            coarser = most_levels_first[place + 1 :]
            if not any(other.contains(grouping) for other in coarser):
                outer.append(grouping)
        return outer


@dataclass(frozen=True)
class Design:
    """All that a model is fitted to, and the units in which that is resampled."""

    data: pd.DataFrame
    """The complete rows of the user's table."""
    response: Response
    predictors: Predictors
    formulas: Formulas | None = None
    """The formulas that the predictors were made from, or None if the predictors were given as matrices."""
    table: pd.DataFrame | None = None
    """The table that the user gave, with every column and row."""
    covariates: tuple[str, ...] = ()
    """The columns that the predictors read for their values, and not only as the labels of groups."""
    clusters: pd.Series | None = None
    """Each row's cluster, if the rows are modelled as independent but drawn in groups."""
    drawn: Grouping | None = None
    """The factor that the case bootstrap draws, if that is not the outermost."""

    def drawing(self, name: Any) -> "Design":
        """Return the design whose units are the levels of the factor that `clusters=` names. None changes nothing."""
        if name is None:
            return self
        factor = self.factor(name)
        if factor is self.predictors.outermost:
            return replace(self, drawn=None)
        return replace(self, drawn=factor)

    def factor(self, name: Any) -> Grouping:
        """Return the grouping factor that an argument `clusters=` names."""
        groupings = {grouping.name: grouping for grouping in self.predictors.groupings}
        if not groupings:
            raise ValueError("clusters must name a grouping factor, and this model has none. Leave clusters out.")
        if not isinstance(name, str):
            raise TypeError(f"clusters must be the name of a grouping factor: {', '.join(groupings)}.")
        if name not in groupings:
            # R calls the inner factor of a/b "b:a", so the variables of an interaction may be given in any order.
            variables = sorted(variable.strip() for variable in name.split(":"))
            for grouping in groupings.values():
                if sorted(grouping.name.split(":")) == variables:
                    return grouping
        return groupings[choice("grouping factor for clusters", name, groupings)]

    def sample(self) -> Sample:
        """Return the complete rows with their units: a factor's levels, or else the `clusters`, or else the rows."""
        n_dropped = int(np.count_nonzero(~self.predictors.rows))
        factor = self.predictors.outermost if self.drawn is None else self.drawn
        if factor is not None:
            return Sample(self.data, factor.labels, factor.codes, factor.column, n_dropped)
        every_row = np.ones(len(self.data), dtype=bool)
        sample = Sample.of(self.data, every_row, self.clusters)
        return replace(sample, n_dropped=n_dropped)

    @property
    def unit_codes(self) -> Indices:
        """Give the position of each row's unit among the units."""
        codes = self.sample().clusters
        return np.arange(len(self.data)) if codes is None else codes

    def recode(self, data: Any, groups: Sequence[str] = ()) -> Predictors:
        """Make the predictors of new data, coded as the original data were.

        They have only the grouping factors that `groups` names, in that order. The data need have no response.
        """
        if self.formulas is None:
            raise Unsuited("it was given as matrices, with no formula to apply to other data")
        table = as_frame(data)
        main = self.formulas.main
        random_terms: list[RandomTerm] = []
        for name in groups:
            random_terms += [term for term in main.random if term.group_name == name]
        without_response = replace(main, response=None, random=tuple(random_terms))
        formulas = replace(self.formulas, main=without_response)
        rows = complete_rows(table, formulas.variables)
        return Predictors.of(formulas, ModelFrame(table, rows, formulas.coding))

    def at(self, table: pd.DataFrame) -> Predictors:
        """Make the predictors of the argument `at=`, in which every row must be complete."""
        new = self.recode(table)
        if not new.rows.all():
            raise ValueError("at has missing values. Give every covariate a value in each row.")
        return new

    def trials_in(self, table: pd.DataFrame) -> Array | None:
        """Return the trials in each row of new data, if the response is written as cbind(successes, failures).

        The result is None for any other response, and if some row of the data does not give both numbers.
        """
        if self.formulas is None:
            return None
        response = self.formulas.main.response
        if not isinstance(response, Call) or response.function != "cbind":
            return None
        frame = _frame_of_every_row(table, self.formulas.coding)
        try:
            successes, failures = response.args
            return frame.numeric(successes, "response") + frame.numeric(failures, "response")
        except ValueError:  # New data need not have the response's columns.
            return None

    def term_columns(self, label: str) -> list[str]:
        """Return the names of the columns that a term such as "a:b" makes, or none if the main formula lacks it."""
        if self.formulas is None:
            return []
        fixed = self.formulas.main.fixed
        variables_by_term = [set(term) for term in fixed.terms]
        try:
            (wanted,) = read_formula(f"~ {label}").fixed.terms
            place = variables_by_term.index(set(wanted))
        except ValueError:  # The label cannot be read, is not exactly one term, or is not in the formula.
            return []
        frame = _frame_of_every_row(self.data, self.formulas.coding)
        # How a term is coded depends on those before it. So its columns are what it adds to theirs.
        before_term = replace(fixed, terms=fixed.terms[:place])
        up_to_term = replace(fixed, terms=fixed.terms[: place + 1])
        _, earlier_names = frame.matrix(before_term)
        _, names_with_term = frame.matrix(up_to_term)
        return names_with_term[len(earlier_names) :]

    def fixed_terms(self) -> FixedTerms:
        """Return the main formula's terms with their columns, for an analysis of variance."""
        if self.formulas is None:
            raise Unsuited("it was given as matrices, with no formula to tell its terms")
        fixed = self.formulas.main.fixed
        frame = _frame_of_every_row(self.data, self.formulas.coding)
        terms = []
        start = 1 if fixed.intercept else 0  # An intercept takes the first column.
        for variables, width in zip(fixed.terms, frame.widths(fixed), strict=True):
            label = ":".join(deparse(variable) for variable in variables)
            columns = list(range(start, start + width))
            terms.append(Term(label, frozenset(variables), columns))
            start += width
        centred, _ = frame.matrix(fixed, centred=True)
        return FixedTerms.of(self.predictors.fixed, self.predictors.fixed_names, terms, centred, self.response.weights)

    def with_columns(self, x: Array, names: list[str]) -> "Design":
        """Return the design with `x` in place of the main formula's fixed effects."""
        return self._with_predictors(replace(self.predictors, fixed=x, fixed_names=names))

    def reduced(self, text: str) -> "Design":
        """Return the design of another main formula on the same rows. That formula need have no random effects."""
        main = read_formula(text)
        if main.response is not None and deparse(main.response) != self.response.name:
            raise ValueError(f"The formula {text!r} must have the model's response, {self.response.name}.")
        if self.response.is_ordered:
            main = with_intercept(main)
        formulas = Formulas(main)
        table = self.data if self.table is None else self.table[self.predictors.rows]
        predictors = Predictors.of(formulas, _frame_of_every_row(table, formulas.coding))
        groupings = in_lme4_order(predictors.groupings)
        return self._with_predictors(replace(predictors, groupings=groupings, others=self.predictors.others))

    def _with_predictors(self, predictors: Predictors) -> "Design":
        """Return the design with other predictors, to which its formulas and its choice of factor do not apply."""
        return replace(self, predictors=predictors, formulas=None, drawn=None)


def _frame_of_every_row(table: pd.DataFrame, coding: Coding) -> ModelFrame:
    """Make a frame that takes every row of the table to be complete."""
    return ModelFrame(table, np.ones(len(table), dtype=bool), coding)


def _groupings(formula: Formula, frame: ModelFrame) -> list[Grouping]:
    """Make a formula's grouping factors. The random terms that share a factor become its `terms`."""
    variables_by_name = {term.group_name: term.group for term in formula.random}
    groupings = []
    for name, variables in variables_by_name.items():
        terms = [NamedMatrix.of(term.effects, frame) for term in formula.random if term.group_name == name]
        codes, labels = frame.groups(variables)
        column = None
        if len(variables) == 1:
            (variable,) = variables
            if isinstance(variable, Name):
                column = variable.text
        groupings.append(Grouping(name, codes, labels, terms, column))
    return groupings
