"""The verbs of `predict` in R, and the predictors of new rows for a model that came from R.

R *codes* the new rows: it turns them into the columns of the fit's matrices (`coded_rows` in predict.R). It codes the
fit's own first rows in the same way, and those must come out as the model has them.

A *verb* is a function that R calls by name, and a *token* names a result that Python holds for R. The *predictors* are
the matrices of a model's formulas. A family's *further* parameters are those beyond its mean. A *term* is some random
effects of one grouping factor that are correlated with each other.
"""

from typing import Any

import numpy as np
import pandas as pd

from fingerprint_rs.foreign.basics import Array, Mask
from fingerprint_rs.foreign.designs import Grouping, NamedMatrix, Predictors, are_finite, starts_with
from fingerprint_rs.foreign.results import predicting

from .._shared.calls import Description, as_mask, from_zero, scalar
from . import held

_CODED_OTHERWISE = (
    "The fit's own rows could not be coded as it coded them, so newdata cannot be. Put any computed variables in the "
    "data, and fit again."
)


def require_predictions(token: list[str]) -> None:
    """Raise an error unless the result with this token can predict."""
    predicting.predicting_model(held.require_refittable(scalar(token)))


def predict(
    token: list[str], interval: list[str], level: Array, weights: Any, new: Description | None = None
) -> dict[str, Any]:
    """Give the columns of the estimates and intervals for some `new` rows, or else for those that were fitted."""
    replicates = held.require_refittable(scalar(token))
    is_same_for_all_rows = weights is None or np.size(weights) == 1
    if is_same_for_all_rows:
        weights = scalar(weights)
    if new is None:
        table = predicting.predict(replicates, None, scalar(level), scalar(interval), weights)
    else:
        model = predicting.predicting_model(replicates)
        rows = _checked_predictors(model.design.predictors, new)
        table = predicting.intervals(replicates, rows, scalar(level), scalar(interval), weights, new.get("trials"))
    return dict(table.items())


def _checked_predictors(fitted: Predictors, described: Description) -> Predictors:
    """Make the predictors of the new rows that R's `described_rows` describes, once R's coding has been checked."""
    own_rows = described.get("own")
    if own_rows is not None:
        all_complete = np.ones(len(own_rows["offset"]), dtype=bool)
        if not starts_with(fitted, _predictors(fitted, own_rows, all_complete)):
            raise ValueError(_CODED_OTHERWISE)
    new = _predictors(fitted, described, as_mask(described["rows"]))
    if not are_finite(new):
        raise ValueError("newdata has an infinite value. Correct it, or set it to NA.")
    return new


def _predictors(fitted: Predictors, coded: Description, is_complete: Mask) -> Predictors:
    """Arrange some coded rows as the `fitted` predictors are. They are those rows of a table that are complete."""
    n_rows = len(coded["offset"])
    mean_design, *further_designs = coded["designs"]
    others = _further_matrices(fitted, further_designs, n_rows)
    groupings = [_grouping(grouping, coded["terms"], n_rows) for grouping in fitted.groupings]
    fixed, fixed_names = _pick_columns([mean_design], fitted.fixed_names, n_rows)
    index = pd.RangeIndex(1, len(is_complete) + 1)  # Messages count the rows as R does.
    return Predictors(index, is_complete, fixed, fixed_names, coded["offset"], groupings, others)


def _further_matrices(fitted: Predictors, designs: list[Description], n_rows: int) -> tuple[NamedMatrix, ...]:
    """Make the matrix of each of the model's further parameters.

    For glmmTMB, R codes a dispersion and then a zero-inflation, whether or not the model has them. The model's are the
    last of those that have any columns.
    """
    if not fitted.others:
        return ()
    with_columns = [design for design in designs if design["names"]]
    n_further = len(fitted.others)
    of_model = with_columns[-n_further:]
    matrices = []
    for design, fitted_matrix in zip(of_model, fitted.others, strict=True):
        matrices.append(_pick_columns([design], fitted_matrix.names, n_rows))
    return tuple(matrices)


def _grouping(fitted: Grouping, all_terms: list[Description], n_rows: int) -> Grouping:
    """Make one grouping factor of the coded rows. It has the fitted levels, and one more for all that are new."""
    variables = _variables_of(fitted.name)
    terms = [term for term in all_terms if _variables_of(scalar(term["group"])) == variables]
    if not terms:
        raise ValueError(_CODED_OTHERWISE)
    # For each row, R finds a fitted row of the same level, or gives a position before the first if there is none. All
    # of a factor's terms have the same positions.
    first_term = terms[0]
    like_rows = from_zero(first_term["like_rows"])
    has_fitted_level = like_rows >= 0
    code_of_new_level = len(fitted.labels)
    codes = np.full(len(like_rows), code_of_new_level, dtype=np.intp)
    codes[has_fitted_level] = fitted.codes[like_rows[has_fitted_level]]
    label_of_new_level = object()  # It equals no other label.
    labels = pd.Index([*fitted.labels, label_of_new_level], dtype=object)
    matrices = [_pick_columns(terms, fitted_term.names, n_rows) for fitted_term in fitted.terms]
    return Grouping(fitted.name, codes, labels, matrices)


def _variables_of(factor_name: str) -> list[str]:
    """List the variables of a factor such as "b:(a)", so that their order and any brackets or quotes do not matter."""
    return sorted(variable.strip("()` ") for variable in factor_name.split(":"))


def _pick_columns(matrices: list[Description], names: list[str], n_rows: int) -> NamedMatrix:
    """Make the matrix of the columns with these names, from some of R's matrices, each with its "x" and "names"."""
    columns: dict[str, Array] = {}
    for matrix in matrices:
        its_columns = matrix["x"].reshape(-1, n_rows)  # R sends it column by column.
        columns.update(zip(matrix["names"], its_columns, strict=True))
    if not all(name in columns for name in names):
        raise ValueError(_CODED_OTHERWISE)
    picked = np.array([columns[name] for name in names])
    transposed = picked.reshape(-1, n_rows)  # This gives it two axes even if there are no names.
    return NamedMatrix(transposed.T, names)
