"""Model frames and design matrices, coded and named as R's `model.matrix` does it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, Transform, limits, warn
from . import bases
from .labels import places_among
from .memory import LINEAR_CELL, require_memory
from .syntax import Expression, Name, column_names, deparse
from .terms import Term, Terms
from .variables import Evaluator, Value, column, is_logical, is_missing, level_name

INTERCEPT = "(Intercept)"
_MOST_NUMERALS = 10  # A text column with more levels than this, all of them numbers, was hardly meant as a factor.


@dataclass(frozen=True)
class Coding:
    """What was learned from the original data, so that new data gets the same columns."""

    transforms: dict[Expression, Transform] = field(default_factory=dict)
    factors: dict[Expression, pd.CategoricalDtype | None] = field(default_factory=dict)
    labels: dict[Expression, pd.Index] = field(default_factory=dict)
    """Those of each variable that names groups."""


def from_polars(data: Any) -> Any:
    """A Polars frame or series as a pandas one, without needing Arrow. Anything else is returned as it is."""
    if not type(data).__module__.startswith("polars."):
        return data
    data = data.collect() if hasattr(data, "collect") else data
    if hasattr(data, "get_columns"):
        return pd.DataFrame({series.name: from_polars(series) for series in data.get_columns()})
    if type(data.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(data.to_list(), data.dtype.categories.to_list()), name=data.name)
    return pd.Series(data.to_numpy() if data.dtype.is_numeric() else data.to_list(), name=data.name)


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data := from_polars(data), pd.DataFrame):
        return data
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(f"data must be a pandas DataFrame, a Polars one or a dict of columns, not {type(data).__name__}.")


def complete_rows(data: pd.DataFrame, variables: Iterable[Expression]) -> Mask:
    """The rows that have a value in every column that the variables use."""
    complete = np.ones(len(data), dtype=bool)
    for name in _names(data, variables):
        present = ~pd.isna(column(data, name).array)
        if len(data) and not present.any():
            raise ValueError(f"The data has no complete rows: every value of {name!r} is missing.")
        complete &= present
    if not complete.any():
        raise ValueError("The data has no complete rows in the columns that the formula uses.")
    return complete


def used_columns(data: pd.DataFrame, variables: Iterable[Expression]) -> pd.DataFrame:
    """A copy of the columns that the variables use, which later changes to `data` leave alone."""
    used = pd.DataFrame({name: column(data, name).array for name in _names(data, variables)}, data.index, copy=True)
    used.attrs = data.attrs
    return used


def _names(data: pd.DataFrame, variables: Iterable[Expression]) -> list[str]:
    names = dict.fromkeys(name for variable in variables for name in column_names(variable))
    return [name for name in names if name != "pi" or name in data.columns]


class ModelFrame:
    """The variables of a formula on the chosen rows of a data frame.

    As in R, a basis is learned from every value present in its column, and factor levels from the chosen rows.
    """

    def __init__(self, data: pd.DataFrame, rows: Mask, coding: Coding) -> None:
        self.evaluate = Evaluator(data, coding.transforms)
        self.rows = rows
        self.coding = coding
        self.index = data.index[rows]

    def numeric(self, variable: Expression, role: str) -> Array:
        """A variable that must be one column of numbers, such as the response."""
        value = self._checked(variable, self.evaluate(variable))
        if isinstance(value, pd.Categorical) and not is_logical(value):
            text = pd.to_numeric(pd.Series(np.asarray(value)), errors="coerce").isna().to_numpy()
            row = int(text.argmax())
            raise ValueError(
                f"The {role} {deparse(variable)} must be numeric, but it is text or a factor: "
                f"row {self.index[row]} holds {value[row]!r}."
            )
        if np.size(value) != len(self.index):
            raise ValueError(f"The {role} {deparse(variable)} must be a single column.")
        return np.asarray(value, dtype=np.float64).ravel()

    def offset(self, terms: Terms) -> Array:
        return sum((self.numeric(offset, "offset") for offset in terms.offsets), np.zeros(len(self.index)))

    def groups(self, term: Term) -> tuple[Indices, pd.Index]:
        """Each row's group number and the groups' labels, in order of first appearance."""
        parts = [self._labelled(part) for part in term]
        codes, labels = parts[0]
        if len(parts) == 1:
            return codes, pd.Index(np.asarray(labels))
        for more, levels in parts[1:]:
            codes = pd.factorize(codes * len(levels) + more)[0]
        first = np.unique(codes, return_index=True)[1]
        names = [map(level_name, np.asarray(levels, dtype=object)[each[first]]) for each, levels in parts]
        return codes, pd.Index([":".join(name) for name in zip(*names, strict=True)])

    def _labelled(self, variable: Expression) -> tuple[Indices, pd.Index]:
        """Each row's code, and the labels. One that the fit had in another type is given as the fit had it."""
        codes, labels = pd.factorize(pd.Series(self._checked(variable, self.evaluate.labels(variable)), copy=False))
        labels = pd.Index(np.asarray(labels))
        fitted = self.coding.labels.setdefault(variable, labels)
        if fitted.dtype == labels.dtype and (fitted.get_indexer(labels) >= 0).all():
            return codes, labels
        places = places_among(fitted, labels, deparse(variable))
        respelt = np.where(places < 0, labels.to_numpy(object), fitted.to_numpy(object)[places])
        merged, labels = pd.factorize(pd.Index(respelt, dtype=object))
        return merged[codes], labels

    def widths(self, terms: Terms) -> list[int]:
        """The number of columns of each term."""
        values = {v: self._predictor(v) for v in terms.variables if v not in terms.offsets}
        planned = _with_contrasts(terms, values)
        return [math.prod(_width(values[variable], contrasts) for variable, contrasts in term) for term in planned]

    def matrix(self, terms: Terms, centred: bool = False) -> tuple[Array, list[str]]:
        """The design matrix, rows x columns, and its column names. Its size is checked before any of it is made.

        If `centred`, every contrast sums to 0 over its factor's levels.
        """
        values = {v: self._predictor(v) for v in terms.variables if v not in terms.offsets}
        planned = _with_contrasts(terms, values)
        n_columns = int(terms.intercept)
        for term in planned:
            width = 1
            for variable, contrasts in term:
                width *= _width(values[variable], contrasts)
                self._check_size(variable, n_columns + width)
            n_columns += width
        stacked = np.ones((n_columns, len(self.index)))
        names = [INTERCEPT] if terms.intercept else []
        for term in planned:
            names += _fill_term(stacked[len(names) :], term, values, centred)
        return stacked.T, names

    def _check_size(self, variable: Expression, n_columns: int) -> None:
        advice = "If it holds numbers or dates, convert it from text first."
        what = f"With {deparse(variable)} there are too many columns: "
        limits.require(n_columns, limits.PARAMETERS, what + "their number", advice)
        cells = n_columns * len(self.index)
        limits.require(cells, limits.CELLS, what + "the design's cells", advice)
        require_memory(LINEAR_CELL * cells, what + "the megabytes of memory for them", advice)

    def _predictor(self, variable: Expression) -> Value:
        value = self._checked(variable, self.evaluate(variable))
        is_factor = isinstance(value, pd.Categorical)
        if variable not in self.coding.factors:
            levels = value.remove_unused_categories().dtype if is_factor else None
            if is_logical(value):
                levels = value.dtype
            elif levels is not None and len(levels.categories) < 2:
                raise ValueError(f"The factor {deparse(variable)} has only one level. Leave it out of the formula.")
            elif levels is not None and isinstance(variable, Name):
                _warn_of_numerals(column(self.evaluate.data, variable.text), levels.categories, deparse(variable))
            self.coding.factors[variable] = levels
        levels = self.coding.factors[variable]
        if levels is None:
            if is_factor:
                raise ValueError(f"{deparse(variable)} was numeric in the fit, but here it is text or a factor.")
            return value
        factor = pd.Categorical(value)
        codes = places_among(levels.categories, factor.categories, deparse(variable))[factor.codes]
        if (codes < 0).any():
            raise ValueError(f"{deparse(variable)} has the level {value[codes.argmin()]!r}, which the fit did not.")
        return pd.Categorical.from_codes(codes, dtype=levels)

    def _checked(self, variable: Expression, value: Value) -> Value:
        if np.ndim(value) == 0 or len(value) != len(self.rows):
            raise ValueError(f"{deparse(variable)} does not have one value for each row.")
        value = value[self.rows] if len(self.index) < len(self.rows) else value
        bad, what = is_missing(value), "undefined (NaN)"
        if not bad.any() and value.dtype.kind == "f":
            bad, what = np.isinf(np.asarray(value)).reshape(len(value), -1).any(axis=1), "infinite"
        if bad.any():
            raise ValueError(
                f"{deparse(variable)} is {what} in {bad.sum()} row(s), first in row {self.index[bad.argmax()]}. "
                "Correct those values, or set them to missing."
            )
        return value


def _with_contrasts(terms: Terms, values: dict[Expression, Value]) -> list[list[tuple[Expression, bool]]]:
    """Each term's variables, and whether each has contrasts: in R, where the term without it is already there."""
    planned, spans_intercept = [], terms.intercept
    for position, term in enumerate(terms.terms):
        parts = []
        for variable in term:
            contrasts = False
            if isinstance(values[variable], pd.Categorical):
                rest = set(term) - {variable}
                covered = not rest or any(rest <= set(earlier) for earlier in terms.terms[:position])
                contrasts = covered and spans_intercept
                spans_intercept = True
            parts.append((variable, contrasts))
        planned.append(parts)
    return planned


def _width(value: Value, contrasts: bool) -> int:
    if isinstance(value, pd.Categorical):
        return len(value.categories) - contrasts
    return int(value.size // max(len(value), 1))


def _fill_term(
    out: Array, term: list[tuple[Expression, bool]], values: dict[Expression, Value], centred: bool
) -> list[str]:
    """Write a term's columns to the first rows of `out`, which hold ones, and return their names."""
    names = [""]
    for variable, contrasts in term:
        so_far, longer = len(names), []
        for number, (suffix, own) in enumerate(_columns(values[variable], contrasts, centred)):
            if number:
                np.multiply(out[:so_far], own, out=out[number * so_far : (number + 1) * so_far])
            else:
                first = own
            longer += [f"{name}:{deparse(variable)}{suffix}" for name in names]
        out[:so_far] *= first  # Last, since the other products are made from these rows.
        names = longer
    return [name[1:] for name in names]


def _columns(value: Value, contrasts: bool, centred: bool) -> Iterator[tuple[str, Array]]:
    """The columns of one variable, one at a time, each with the suffix of its name."""
    if not isinstance(value, pd.Categorical):
        if value.size == len(value):
            yield "", value.ravel()
        else:
            yield from ((str(number), part) for number, part in enumerate(value.T, 1))
        return
    n_levels = len(value.categories)
    if contrasts and value.ordered:
        scores = np.arange(n_levels, dtype=np.float64)
        table = bases.poly(scores, n_levels - 1)(scores)
        suffixes = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, n_levels))]
        yield from ((suffix, part[value.codes]) for suffix, part in zip(suffixes, table.T, strict=False))
    else:
        mean = 1 / n_levels if contrasts and centred else 0.0
        for level in range(int(contrasts), n_levels):
            yield level_name(value.categories[level]), (value.codes == level) - mean


def _warn_of_numerals(values: pd.Series, levels: pd.Index, name: str) -> None:
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if not declared and len(levels) > _MOST_NUMERALS and pd.to_numeric(levels, errors="coerce").notna().all():
        warn(
            f"{name} holds numbers as text, so it is a factor with {len(levels)} levels. Convert the column, or write "
            f"factor({name})."
        )
