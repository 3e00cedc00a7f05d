"""From a table of data to a formula's responses, groups and design matrices.

As in R, a *model frame* is a formula's variables on the rows that a model uses. A *variable* is an expression such as
`x` or `log(x)`, and a *term* is an interaction of variables. A *factor* is a categorical variable, and its categories
are its *levels*. A *logical* is a factor of False and True. In a design matrix, a factor's *contrasts* are the columns
that code it, of which it has one fewer than levels.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, Transform, limits, warn
from .contrasts import CodedVariable, code_terms, fill_term
from .evaluator import Evaluator, means_pi
from .labels import NEW_LABEL, places_among
from .memory import LINEAR_CELL, require_memory
from .syntax import Expression, Name, column_names, deparse
from .terms import Term, Terms
from .variables import Value, column, is_logical, is_missing, is_non_logical_factor, level_name

INTERCEPT = "(Intercept)"
"""R's name for the intercept's column."""
_MOST_NUMERALS = 10
"""The most levels, all of them numbers, that a column of text may have without a warning. More suggest a mistake."""


class Groups(NamedTuple):
    """A division of the rows into groups."""

    codes: Indices
    """The position of each row's group among the labels."""
    labels: pd.Index
    """The groups' labels, in order of first appearance."""


@dataclass(frozen=True)
class Coding:
    """The things that were learned from the original data, so that new data get the same columns.

    It starts empty. A `ModelFrame` fills it in as it meets each variable, and follows whatever is already there.
    """

    transforms: dict[Expression, Transform] = field(default_factory=dict)
    """The transform that each call such as `poly(x, 2)` or `scale(x)` has learned."""
    factors: dict[Expression, pd.CategoricalDtype | None] = field(default_factory=dict)
    """The levels of each predictor, or None for one that is numeric."""
    labels: dict[Expression, pd.Index] = field(default_factory=dict)
    """The labels of each variable that names groups."""


def as_frame(data: Any) -> pd.DataFrame:
    """Return the user's data as a pandas frame. It may also be a Polars frame, a dict or a structured array."""
    data = from_polars(data)
    if isinstance(data, pd.DataFrame):
        return data
    dtype = getattr(data, "dtype", None)
    is_structured_array = bool(getattr(dtype, "names", None))
    if isinstance(data, Mapping) or is_structured_array:
        return pd.DataFrame(data)
    raise TypeError(f"data must be a pandas DataFrame, a Polars one or a dict of columns, not {type(data).__name__}.")


def from_polars(data: Any) -> Any:
    """Return a Polars frame or series as a pandas one, and anything else as it is. This does not need Arrow."""
    is_from_polars = type(data).__module__.startswith("polars.")  # Polars is optional, and is not imported to ask.
    if not is_from_polars:
        return data
    if hasattr(data, "collect"):  # It is a lazy frame.
        data = data.collect()
    if hasattr(data, "get_columns"):  # It is a frame, and not a series.
        return pd.DataFrame({series.name: _from_polars_series(series) for series in data.get_columns()})
    return _from_polars_series(data)


def _from_polars_series(series: Any) -> pd.Series:
    """Return a Polars series as a pandas one. An Enum keeps the order of its levels."""
    if type(series.dtype).__name__ == "Enum":
        values = pd.Categorical(series.to_list(), series.dtype.categories.to_list())
    elif series.dtype.is_numeric():
        values = series.to_numpy()
    else:
        values = series.to_list()
    return pd.Series(values, name=series.name)


def complete_rows(data: pd.DataFrame, variables: Iterable[Expression]) -> Mask:
    """Tell which rows have a value in every column that the variables use. It is an error if none has."""
    complete = np.ones(len(data), dtype=bool)
    for name in _used_names(data, variables):
        present = ~pd.isna(column(data, name).array)
        if len(data) > 0 and not present.any():
            raise ValueError(
                f"The data has no complete rows: every value of {name!r} is missing. Leave it out of the formula."
            )
        complete &= present
    if not complete.any():
        raise ValueError(
            "The data has no complete rows in the columns that the formula uses. Fill them in, or use fewer columns."
        )
    return complete


def used_columns(data: pd.DataFrame, variables: Iterable[Expression]) -> pd.DataFrame:
    """Return a copy of the columns that the variables use, which later changes to `data` leave alone."""
    columns = {name: column(data, name).array for name in _used_names(data, variables)}
    used = pd.DataFrame(columns, data.index, copy=True)
    used.attrs = data.attrs
    return used


def _used_names(data: pd.DataFrame, variables: Iterable[Expression]) -> list[str]:
    """Return the names of the columns that the variables use, in order and without repeats."""
    names = []
    for variable in variables:
        names += column_names(variable)
    return [name for name in dict.fromkeys(names) if not means_pi(name, data)]


class ModelFrame:
    """The variables of a formula on the chosen rows of a data frame.

    As in R, a transform such as `poly` learns from every value present in its column, but a factor's levels are only
    those in the chosen rows.

    Attributes
    ----------
    evaluate : Evaluator
        The function that gives a variable's value in all the rows, chosen or not.
    rows : ndarray of bool
        Whether each row of the data is chosen.
    index : Index
        The labels of the chosen rows.
    coding : Coding
        The transforms, levels and labels that have been learned from the original data.
    """

    def __init__(self, data: pd.DataFrame, rows: Mask, coding: Coding) -> None:
        self.evaluate = Evaluator(data, coding.transforms)
        self.rows = rows
        self.index = data.index[rows]
        self.coding = coding

    def numeric(self, variable: Expression, role: str) -> Array:
        """Return a variable that must be one column of numbers. Errors call it by its `role`, such as "response"."""
        value = self._in_chosen_rows(variable, self.evaluate(variable))
        if is_non_logical_factor(value):
            parsed = pd.to_numeric(pd.Series(np.asarray(value)), errors="coerce")
            rows_without_number = np.flatnonzero(parsed.isna())
            example_row = int(rows_without_number.min()) if len(rows_without_number) > 0 else 0
            raise ValueError(
                f"The {role} {deparse(variable)} must be numeric, but it is text or a factor: "
                f"row {self.index[example_row]} holds {value[example_row]!r}. Convert it to numbers."
            )
        if np.size(value) != len(self.index):
            raise ValueError(f"The {role} {deparse(variable)} must be a single column. Give one number for each row.")
        return np.asarray(value, dtype=np.float64).ravel()

    def offset(self, terms: Terms) -> Array:
        """Return the sum of a predictor's offsets in each row, which is 0 if it has none."""
        total = np.zeros(len(self.index))
        for offset in terms.offsets:
            total += self.numeric(offset, "offset")
        return total

    def groups(self, term: Term) -> Groups:
        """Return each row's group number, and the groups' labels in order of first appearance.

        If the term has several variables, a group is a combination of their labels, and is labelled like "a:b".
        """
        by_variable = [self._codes_and_labels(variable) for variable in term]
        first_variable, *other_variables = by_variable
        if not other_variables:
            return Groups(first_variable.codes, pd.Index(np.asarray(first_variable.labels)))

        codes = first_variable.codes
        for next_codes, next_labels in other_variables:
            pair_codes = codes * len(next_labels) + next_codes  # Each pair of codes gets a number of its own.
            codes, _ = pd.factorize(pair_codes)
        _, first_rows = np.unique(codes, return_index=True)
        names_by_variable = []
        for variable_codes, variable_labels in by_variable:
            code_of_each_group = variable_codes[first_rows]
            label_of_each_group = np.asarray(variable_labels, dtype=object)[code_of_each_group]
            names_by_variable.append([level_name(label) for label in label_of_each_group])
        names_by_group = zip(*names_by_variable, strict=True)
        labels = pd.Index([":".join(names) for names in names_by_group])
        return Groups(codes, labels)

    def _codes_and_labels(self, variable: Expression) -> Groups:
        """Return each row's position among the distinct labels of a grouping variable, and those labels.

        A label that the original data had in another type, such as 101 for "101", is returned as they had it.
        """
        values = self._in_chosen_rows(variable, self.evaluate.labels(variable))
        codes, distinct = pd.factorize(pd.Series(values, copy=False))
        labels = pd.Index(np.asarray(distinct))
        if variable not in self.coding.labels:  # Then this is the original data.
            self.coding.labels[variable] = labels
        fitted = self.coding.labels[variable]
        if _are_all_among(labels, fitted):
            return Groups(codes, labels)

        places = places_among(fitted, labels, deparse(variable))
        is_in_the_fit = places != NEW_LABEL
        respelt = labels.to_numpy(object).copy()
        respelt[is_in_the_fit] = fitted.to_numpy(object)[places[is_in_the_fit]]
        # Two spellings may have become one label.
        merged_codes, merged_labels = pd.factorize(pd.Index(respelt, dtype=object))
        return Groups(merged_codes[codes], merged_labels)

    def widths(self, terms: Terms) -> list[int]:
        """Return the number of columns that each term has in the design matrix."""
        widths = []
        for term in self._coded_terms(terms):
            widths.append(math.prod(coded.width for coded in term))
        return widths

    def matrix(self, terms: Terms, centred: bool = False) -> tuple[Array, list[str]]:
        """Return the design matrix, as rows x columns, and its column names. Its size is checked before it is made.

        If `centred`, every contrast sums to 0 over its factor's levels.
        """
        coded_terms = self._coded_terms(terms)
        names = [INTERCEPT] if terms.intercept else []
        n_columns = len(names)
        for term in coded_terms:
            width = 1
            for coded in term:
                width *= coded.width
                self._check_size(coded.variable, n_columns + width)
            n_columns += width

        transposed = np.ones((n_columns, len(self.index)))
        for term in coded_terms:
            unfilled = transposed[len(names) :]
            names += fill_term(unfilled, term, centred=centred)
        return transposed.T, names

    def _check_size(self, variable: Expression, n_columns: int) -> None:
        """Refuse a design of this many columns if it is too large, and name the variable that made it so."""
        advice = "If it holds numbers or dates, convert it from text first."
        cause = f"With {deparse(variable)} there are too many columns: "
        n_cells = n_columns * len(self.index)
        limits.require(n_columns, limits.PARAMETERS, cause + "their number", advice)
        limits.require(n_cells, limits.CELLS, cause + "the design's cells", advice)
        require_memory(LINEAR_CELL * n_cells, cause + "the megabytes of memory for them", advice)

    def _coded_terms(self, terms: Terms) -> list[list[CodedVariable]]:
        """Return each term's variables, with their values and the way in which each is coded."""
        predictors = [variable for variable in terms.variables if variable not in terms.offsets]
        values = {variable: self._predictor(variable) for variable in predictors}
        return code_terms(terms, values)

    def _predictor(self, variable: Expression) -> Value:
        """Return a predictor's value in the chosen rows: numbers, or a factor with the levels of the original data."""
        value = self._in_chosen_rows(variable, self.evaluate(variable))
        if variable not in self.coding.factors:
            self.coding.factors[variable] = self._learn_levels(variable, value)
        levels = self.coding.factors[variable]
        if levels is not None:
            return _with_levels(value, levels, deparse(variable))
        if isinstance(value, pd.Categorical):
            raise ValueError(
                f"{deparse(variable)} was numeric in the fit, but here it is text or a factor. Convert it to numbers."
            )
        return value

    def _learn_levels(self, variable: Expression, value: Value) -> pd.CategoricalDtype | None:
        """Return the levels that a predictor uses, or None if it is numeric. A logical always has both of its own."""
        if not isinstance(value, pd.Categorical):
            return None
        if is_logical(value):
            return value.dtype
        levels = value.remove_unused_categories().dtype
        if len(levels.categories) < 2:
            raise ValueError(f"The factor {deparse(variable)} has only one level. Leave it out of the formula.")
        if isinstance(variable, Name):
            _warn_of_numerals(column(self.evaluate.data, variable.text), levels.categories, deparse(variable))
        return levels

    def _in_chosen_rows(self, variable: Expression, value: Value) -> Value:
        """Return the chosen rows of a variable's value, after checking that none of them is missing or infinite."""
        if np.ndim(value) == 0 or len(value) != len(self.rows):
            raise ValueError(f"{deparse(variable)} does not have one value for each row. Compute it from a column.")
        if len(self.index) < len(self.rows):
            value = value[self.rows]
        self._refuse_rows(variable, is_missing(value), "undefined (NaN)")
        holds_floats = value.dtype.kind == "f"
        if holds_floats:
            rows_by_columns = np.asarray(value).reshape(len(value), -1)
            self._refuse_rows(variable, np.isinf(rows_by_columns).any(axis=1), "infinite")
        return value

    def _refuse_rows(self, variable: Expression, is_bad: Any, fault: str) -> None:
        """Raise a ValueError if any of the chosen rows is bad, which says that the variable has this `fault` there."""
        if is_bad.any():
            first_row = self.index[np.flatnonzero(is_bad).min()]
            raise ValueError(
                f"{deparse(variable)} is {fault} in {is_bad.sum()} row(s), first in row {first_row}. "
                "Correct those values, or set them to missing."
            )


def _are_all_among(labels: pd.Index, fitted: pd.Index) -> bool:
    """Tell whether every label is one of the `fitted` ones, and in the same type."""
    if fitted.dtype != labels.dtype:
        return False
    is_found = fitted.get_indexer(labels) >= 0
    return bool(is_found.all())


def _with_levels(value: Value, levels: pd.CategoricalDtype, name: str) -> pd.Categorical:
    """Return a value as a factor with the levels of the original data. Any other level in it is an error."""
    factor = pd.Categorical(value)
    place_of_each_level = places_among(levels.categories, factor.categories, name)
    codes = place_of_each_level[factor.codes]
    is_new = codes == NEW_LABEL
    if is_new.any():
        first_new_row = np.flatnonzero(is_new).min()
        raise ValueError(
            f"{name} has the level {value[first_new_row]!r}, which the fit did not. Use only the fit's levels."
        )
    return pd.Categorical.from_codes(codes, dtype=levels)


def _warn_of_numerals(series: pd.Series, levels: pd.Index, name: str) -> None:
    """Warn if a column became a factor of many levels only because its numbers are held as text."""
    was_declared_a_factor = isinstance(series.dtype, pd.CategoricalDtype)
    if was_declared_a_factor or len(levels) <= _MOST_NUMERALS:
        return
    if pd.to_numeric(levels, errors="coerce").notna().all():
        warn(
            f"{name} holds numbers as text, so it is a factor with {len(levels)} levels. Convert the column, or write "
            f"factor({name})."
        )
