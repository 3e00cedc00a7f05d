"""The columns that each term of a formula adds to a design matrix, coded and named as by R's `model.matrix`.

A *term* is an interaction of variables, and its columns are all the products of one column from each variable. A
numeric variable has its own columns. A factor has an *indicator* column for each of its levels, or else *contrasts*,
which are one fewer. Those are the indicators without the first level's, or for an ordered factor, orthogonal
polynomials in the level's number.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core import Array
from . import bases
from .syntax import Expression, deparse
from .terms import Term, Terms
from .variables import Value, level_name

_POLYNOMIAL_SUFFIXES = {1: ".L", 2: ".Q", 3: ".C"}
"""R's marks for the linear, quadratic and cubic contrasts. Higher ones are ^4, ^5 and so on."""


@dataclass(frozen=True)
class CodedVariable:
    """A variable within one term, with the way in which it is coded there."""

    variable: Expression
    """The variable as the formula writes it."""
    value: Value
    """The variable's value in each row of the design: a factor, or a vector or a matrix of numbers."""
    has_contrasts: bool
    """Whether the variable is a factor that gets contrasts, and not an indicator for every level."""

    @property
    def width(self) -> int:
        """The number of columns that code the variable."""
        if not isinstance(self.value, pd.Categorical):
            n_rows = len(self.value)
            if n_rows == 0:
                return 0
            return int(self.value.size // n_rows)
        n_levels = len(self.value.categories)
        return n_levels - 1 if self.has_contrasts else n_levels


class _Column(NamedTuple):
    """One column of one variable."""

    suffix: str
    """The text that follows the variable's name in the column's name, such as a level."""
    values: Array
    """The column's number in each row."""


def code_terms(terms: Terms, values: dict[Expression, Value]) -> list[list[CodedVariable]]:
    """Return each term's variables, with R's decision on which of the factors get contrasts.

    A factor gets them if the term without that factor is already in the model. But in a model without an intercept, the
    very first factor gets all its indicators, which then span the intercept.
    """
    coded_terms = []
    intercept_is_spanned = terms.intercept
    for position, term in enumerate(terms.terms):
        earlier_terms = terms.terms[:position]
        coded_term = []
        for variable in term:
            has_contrasts = False
            if isinstance(values[variable], pd.Categorical):
                has_contrasts = intercept_is_spanned and _rest_is_covered(term, variable, earlier_terms)
                intercept_is_spanned = True
            coded_term.append(CodedVariable(variable, values[variable], has_contrasts))
        coded_terms.append(coded_term)
    return coded_terms


def _rest_is_covered(term: Term, factor: Expression, earlier_terms: tuple[Term, ...]) -> bool:
    """Tell whether the term without this factor is empty, or lies within one of the earlier terms."""
    rest = set(term) - {factor}
    return len(rest) == 0 or any(rest.issubset(earlier) for earlier in earlier_terms)


def fill_term(out: Array, term: list[CodedVariable], centred: bool) -> list[str]:
    """Write a term's columns to the first rows of `out`, which must hold ones, and return their names.

    `out` is part of the transposed design, so each of its rows is a column. The first variable changes fastest, as in
    R. If `centred`, every contrast sums to 0 over its factor's levels.

    The products are built in place, one variable at a time. Those so far are a block of rows, and the next variable
    makes one such block for each of its columns: the products so far times that column. Its first column's block is
    the one that holds the products so far.
    """
    names: list[tuple[str, ...]] = [()]  # For each product so far, the names of the columns that were multiplied.
    for coded in term:
        block_size = len(names)
        products = out[:block_size]
        variable_name = deparse(coded.variable)
        longer_names = []
        for number, column in enumerate(_columns(coded, centred=centred)):
            if number == 0:  # Its block is made last, since that overwrites the rows that the others are made from.
                first_column = column.values
            else:
                block = slice(number * block_size, (number + 1) * block_size)
                np.multiply(products, column.values, out=out[block])
            column_name = variable_name + column.suffix
            longer_names += [(*name, column_name) for name in names]
        products *= first_column
        names = longer_names
    return [":".join(name) for name in names]


def _columns(coded: CodedVariable, centred: bool) -> Iterator[_Column]:
    """Return a variable's columns one at a time, so that those of a large factor are never all held at once."""
    if not isinstance(coded.value, pd.Categorical):
        return _numeric_columns(coded.value)
    if not coded.has_contrasts:
        return _indicators(coded.value, first_level=0, shift=0.0)
    if coded.value.ordered:
        return _polynomial_contrasts(coded.value)
    mean_over_levels = 1 / len(coded.value.categories)
    shift = mean_over_levels if centred else 0.0
    return _indicators(coded.value, first_level=1, shift=shift)


def _numeric_columns(numbers: Array) -> Iterator[_Column]:
    """Yield the columns of a vector or a matrix. If there are several, they are numbered from 1."""
    is_one_column = numbers.size == len(numbers)
    if is_one_column:
        yield _Column("", numbers.ravel())
        return
    for number, values in enumerate(numbers.T, start=1):
        yield _Column(str(number), values)


def _indicators(factor: pd.Categorical, first_level: int, shift: float) -> Iterator[_Column]:
    """Yield a column for each level from `first_level` on, which is 1 at that level and 0 elsewhere, less `shift`."""
    for code in range(first_level, len(factor.categories)):
        is_at_level = factor.codes == code
        values = is_at_level.astype(np.float64)
        values -= shift
        yield _Column(level_name(factor.categories[code]), values)


def _polynomial_contrasts(factor: pd.Categorical) -> Iterator[_Column]:
    """Yield the polynomials of each degree from 1 up that are orthonormal over the equally spaced levels."""
    n_levels = len(factor.categories)
    level_numbers = np.arange(n_levels, dtype=np.float64)
    polynomials = bases.poly(level_numbers, degree=n_levels - 1)
    for degree, by_level in enumerate(polynomials(level_numbers).T, start=1):
        suffix = _POLYNOMIAL_SUFFIXES.get(degree, f"^{degree}")
        yield _Column(suffix, by_level[factor.codes])
