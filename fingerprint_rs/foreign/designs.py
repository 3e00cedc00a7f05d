"""What a bridge needs to make a design from the other language's matrices, and to compare that with one of ours.

A *design* is all that a model is fitted to: its response, and its *predictors*, which are the matrices of its formulas'
right-hand sides. A *grouping* is one grouping factor with its random effects, in *terms* of correlated ones. A bridge
that sends a table to the other language also reads it as our formulas do, by `as_frame`, `column` and `level_name`.
"""

import warnings
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, tolerances as tol
from ..families.binomial import Binomial
from ..formula.frame import INTERCEPT, as_frame
from ..formula.variables import column, level_name
from ..models.design import Design, Grouping, NamedMatrix, Predictors, in_lme4_order
from ..models.design_builders import mixed_design
from ..models.fixed_terms import FixedTerms, Term
from ..models.response import Response, prior_weights

__all__ = [
    "INTERCEPT",
    "Design",
    "FixedTerms",
    "Grouping",
    "NamedMatrix",
    "Predictors",
    "Response",
    "Term",
    "are_finite",
    "as_frame",
    "column",
    "in_lme4_order",
    "level_name",
    "ours_if_equal",
    "prior_weights",
    "starts_with",
]


def are_finite(predictors: Predictors) -> bool:
    """Tell whether the offset and all the matrices of some predictors are finite."""
    return all(np.isfinite(array).all() for array in _numbers_of(predictors))


def starts_with(predictors: Predictors, first_rows: Predictors) -> bool:
    """Tell whether the first rows of `predictors` have the same numbers as `first_rows`, but for rounding."""
    expected = predictors.take(np.arange(len(first_rows.offset)))
    pairs = zip(_numbers_of(first_rows), _numbers_of(expected), strict=True)
    return all(_are_close(left, right) for left, right in pairs)


def _numbers_of(predictors: Predictors) -> list[Array]:
    """List the offset, the matrix of each parameter's fixed effects, and that of each grouping's random effects."""
    fixed = [named.matrix for named in predictors.matrices]
    random = [grouping.effects for grouping in predictors.groupings]
    return [predictors.offset, *fixed, *random]


def _are_close(left: np.ndarray, right: np.ndarray) -> bool:
    """Tell whether two arrays are equal but for rounding."""
    return np.allclose(left, right, rtol=tol.CANCELLED, atol=tol.NO_SPREAD)


def ours_if_equal(theirs: Design, formula: str, data: pd.DataFrame, weights: Any, *, is_binomial: bool) -> Design:
    """Return our own design for a mixed model's formula if it equals the foreign one, and otherwise the foreign one.

    Ours is better, because it can be applied to new data.
    """
    family = Binomial() if is_binomial else None
    try:
        with warnings.catch_warnings(action="ignore"):
            ours = mixed_design(formula, data, weights, family)
    except ValueError:  # The formula has something that only the other language can read.
        return theirs

    our_contents = _contents_of(ours)
    their_contents = _contents_of(theirs)
    if our_contents.names != their_contents.names:
        return theirs
    for our_array, their_array in zip(our_contents.arrays, their_contents.arrays, strict=True):
        if our_array.shape != their_array.shape or not _are_close(our_array, their_array):
            return theirs
    return ours


class _Contents(NamedTuple):
    """All that two mixed models' designs must share to be equal."""

    names: list[str]
    arrays: list[np.ndarray]


class _TermContents(NamedTuple):
    """One term of random effects, with a name that is made of its factor's and its effects'."""

    name: str
    codes: np.ndarray
    """Each row's level of the term's grouping factor."""
    matrix: Array


def _contents_of(design: Design) -> _Contents:
    """List a design's names and arrays. The random terms are sorted by name, since their order does not matter."""
    predictors = design.predictors
    terms = []
    for grouping in predictors.groupings:
        for matrix, effect_names in grouping.terms:
            terms.append(_TermContents(f"{grouping.name} {effect_names}", grouping.codes, matrix))

    names = list(predictors.fixed_names)
    arrays: list[np.ndarray] = [predictors.rows, predictors.fixed, predictors.offset]
    arrays += [design.response.values, design.response.weights]
    for term in sorted(terms, key=attrgetter("name")):
        names.append(term.name)
        arrays += [term.codes, term.matrix]
    return _Contents(names, arrays)
