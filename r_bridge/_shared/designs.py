"""The design of a mixed model or a regression, from what R's `describe_parts` returns (shared-parts.R).

A *design* is all that a model is fitted to: its response and its matrices. The *table* is the user's data, from which R
may have dropped rows that have missing values. A *term* is some random effects of one grouping factor that are
correlated with each other.
"""

import numpy as np
import pandas as pd

from fingerprint_rs.foreign.basics import Array, Mask
from fingerprint_rs.foreign.designs import Design, Grouping, NamedMatrix, Predictors, Response, in_lme4_order

from .calls import Description, as_dict, as_matrix, from_zero, scalar


def numbered_for_r(described: Description) -> Description:
    """Mark a description as being for a user of R, to whom messages and results count the table's rows from 1."""
    return described | {"is_for_r": True}


def is_for_r(described: Description) -> bool:
    """Tell whether `numbered_for_r` has marked a description."""
    return bool(described.get("is_for_r", False))


def row_numbers(described: Description, n_rows: int) -> pd.Index:
    """Number the rows of a table as its user would: from 1 in R, and from 0 in Python."""
    first_number = 1 if is_for_r(described) else 0
    return pd.RangeIndex(first_number, first_number + n_rows)


def used_rows(described: Description, n_used: int) -> Mask:
    """Tell which of the table's rows a fit used, from their number and the positions of those that it dropped."""
    dropped = from_zero(described["dropped"])
    is_used = np.ones(n_used + len(dropped), dtype=bool)
    is_used[dropped] = False
    return is_used


def described_design(described: Description, table: pd.DataFrame | None = None) -> Design:
    """Make the design that R describes. `table` is the data that R was given, if that came from Python."""
    y = described["y"]
    response_name = scalar(described["response_name"])
    is_used = used_rows(described, len(y))
    index = row_numbers(described, len(is_used)) if table is None else table.index
    fixed = as_matrix(described["x"], len(y))
    groupings = _groupings(described["terms"], table, is_used)

    named_columns = [(response_name, y)]
    named_columns.extend(zip(described["names"], fixed.T, strict=True))
    named_columns.append(("The offset", described["offset"]))
    for grouping in groupings:
        named_columns.extend(zip(grouping.effect_names, grouping.effects.T, strict=True))
    for name, values in named_columns:
        _require_finite(name, values, index, is_used)

    # These are the predictors of the family's further parameters, such as a dispersion.
    further_predictors = as_dict(described.get("others"))
    further_matrices = []
    for predictor in further_predictors.values():
        matrix = as_matrix(predictor["x"], len(y))
        further_matrices.append(NamedMatrix(matrix, predictor["names"]))
    predictors = Predictors(
        index=index,
        rows=is_used,
        fixed=fixed,
        fixed_names=described["names"],
        offset=described["offset"],
        groupings=in_lme4_order(groupings),
        others=tuple(further_matrices),
    )
    data = pd.DataFrame({response_name: y}, index[is_used]) if table is None else table[is_used]
    ordered_levels = tuple(described.get("levels", ()))
    response = Response(y, response_name, data.index, described["weights"], described["trials"], ordered_levels)
    return Design(data, response, predictors, table=table)


def _groupings(terms: list[Description], table: pd.DataFrame | None, is_used: Mask) -> list[Grouping]:
    """Gather R's terms by their grouping factor, and number each factor's levels in order of first appearance."""
    terms_by_factor: dict[str, list[Description]] = {}
    for term in terms:
        terms_by_factor.setdefault(scalar(term["group"]), []).append(term)

    groupings = []
    for name, factor_terms in terms_by_factor.items():
        first_term = factor_terms[0]  # All of a factor's terms have the same levels.
        codes, codes_in_r = pd.factorize(from_zero(first_term["codes"]))
        if table is not None and name in table.columns:
            # The table's own labels keep their type, where R has made text of them.
            _, first_rows = np.unique(codes, return_index=True)
            row_labels = np.asarray(table[name][is_used])
            labels = pd.Index(row_labels[first_rows])
        else:
            labels = pd.Index([first_term["levels"][code] for code in codes_in_r])
        matrices = []
        for term in factor_terms:
            z = as_matrix(term["z"], len(codes))
            matrices.append(NamedMatrix(z, term["names"]))
        groupings.append(Grouping(name, codes, labels, matrices))
    return groupings


def _require_finite(name: str, values: Array, index: pd.Index, is_used: Mask) -> None:
    """Raise an error if a column of the used rows is not finite. It names the first such row by the table's `index`."""
    is_infinite = ~np.isfinite(values)
    if is_infinite.any():
        used_labels = index[is_used]
        infinite_rows = used_labels[is_infinite]
        raise ValueError(
            f"{name} is infinite in {len(infinite_rows)} row(s), first in row {infinite_rows[0]}. Correct those rows, "
            "or leave them out."
        )
