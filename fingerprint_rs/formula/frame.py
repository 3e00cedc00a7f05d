"""Model frames and design matrices, coded and named as R's `model.matrix` does it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Indices, Mask, Transform, limits, warn
from . import bases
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
        parts = [pd.factorize(pd.Series(self._checked(part, self.evaluate.labels(part)), copy=False)) for part in term]
        codes, labels = parts[0]
        if len(parts) == 1:
            return codes, pd.Index(np.asarray(labels))
        for more, levels in parts[1:]:
            codes = pd.factorize(codes * len(levels) + more)[0]
        first = np.unique(codes, return_index=True)[1]
        names = [map(level_name, np.asarray(levels, dtype=object)[each[first]]) for each, levels in parts]
        return codes, pd.Index([":".join(name) for name in zip(*names, strict=True)])

    def matrix(self, terms: Terms) -> tuple[Array, list[str]]:
        """The design matrix, rows x columns, and its column names."""
        values = {v: self._predictor(v) for v in terms.variables if v not in terms.offsets}
        columns = [(INTERCEPT, np.ones(len(self.index)))] if terms.intercept else []
        spans_intercept = terms.intercept
        for position, term in enumerate(terms.terms):
            products: list[tuple[str, Any]] = [("", 1.0)]
            for variable in term:
                value = values[variable]
                contrasts = False
                if isinstance(value, pd.Categorical):
                    # R's rule: contrasts where the term without this factor is already in the model.
                    rest = set(term) - {variable}
                    covered = not rest or any(rest <= set(earlier) for earlier in terms.terms[:position])
                    contrasts, spans_intercept = covered and spans_intercept, True
                width = len(value.categories) if isinstance(value, pd.Categorical) else value.size // max(len(value), 1)
                self._check_size(variable, len(columns) + len(products) * width)
                products = [
                    (f"{name}:{deparse(variable)}{suffix}", left * right)
                    for suffix, right in _columns(value, contrasts)
                    for name, left in products
                ]
            columns += [(name[1:], product) for name, product in products]
        stacked = np.array([product for _, product in columns]).reshape(len(columns), len(self.index))
        return stacked.T, [name for name, _ in columns]

    def _check_size(self, variable: Expression, n_columns: int) -> None:
        advice = "If it holds numbers or dates, convert it from text first."
        what = f"With {deparse(variable)} there are too many columns: "
        limits.require(n_columns, limits.PARAMETERS, what + "their number", advice)
        limits.require(n_columns * len(self.index), limits.CELLS, what + "the design's cells", advice)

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
        codes = levels.categories.get_indexer(factor.categories)[factor.codes]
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


def _columns(value: Value, contrasts: bool) -> list[tuple[str, Array]]:
    """The columns of one variable, each with the suffix of its name."""
    if not isinstance(value, pd.Categorical):
        if value.size == len(value):
            return [("", value.ravel())]
        return [(str(number), part) for number, part in enumerate(value.T, 1)]
    n_levels = len(value.categories)
    if contrasts and value.ordered:
        scores = np.arange(n_levels, dtype=np.float64)
        table = bases.poly(scores, n_levels - 1)(scores)
        suffixes = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, n_levels))]
        return list(zip(suffixes, table[value.codes].T, strict=False))
    return [(level_name(value.categories[i]), 1.0 * (value.codes == i)) for i in range(int(contrasts), n_levels)]


def _warn_of_numerals(values: pd.Series, levels: pd.Index, name: str) -> None:
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if not declared and len(levels) > _MOST_NUMERALS and pd.to_numeric(levels, errors="coerce").notna().all():
        warn(
            f"{name} holds numbers as text, so it is a factor with {len(levels)} levels. Convert the column, or write "
            f"factor({name})."
        )
