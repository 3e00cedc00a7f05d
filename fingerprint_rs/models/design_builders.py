"""Making a model's *design*, which is its response and its matrices, from the user's formulas and data.

The user's data is the *table*. Its *complete* rows have every value that the model needs, and only they are used. A
*frame* evaluates formulas on those. Each parameter of a family has a linear predictor. The *main* formula is that of
the first, and the others are *further* parameters, such as a dispersion. A *cell* is one number of an array.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, limits
from ..families.base import Family
from ..formula.frame import INTERCEPT, ModelFrame, as_frame, complete_rows, used_columns
from ..formula.memory import CLUSTER_CELL, GENERALISED_CELL, LINEAR_CELL, require_memory
from .design import Design, NamedMatrix, Predictors, in_lme4_order
from .formulas import Formulas, read_generalised_formulas, read_mixed_formula, read_rows_formulas
from .response import Response, prior_weights
from .sample import labelled_rows, row_values


class LabelledDesign(NamedTuple):
    """A design, with the text by which the model's summary shows its formulas."""

    label: str
    design: Design


def mixed_design(text: str, data: Any, weights: Any = None, family: Family | None = None) -> Design:
    """Make the design of one formula with random effects. Without a `family`, the model is a linear one."""
    formulas = read_mixed_formula(text)
    return _design(formulas, data, family, weights, clusters=None)


def generalised_design(
    family: Family, text: str, further_texts: dict[str, str | None], data: Any, weights: Any, clusters: Any
) -> LabelledDesign:
    """Make the design of a model that may or may not have random effects.

    `further_texts` has any formulas of the further parameters, by name. With random effects, `clusters` names the
    grouping factor to draw. Without them, it gives each row's cluster.
    """
    label, formulas = read_generalised_formulas(family, text, further_texts)
    if not formulas.main.random:
        return LabelledDesign(label, _design(formulas, data, family, weights, clusters))
    design = _design(formulas, data, family, weights, clusters=None)
    return LabelledDesign(label, design.drawing(clusters))


def rows_design(family: Family, texts: list[str], data: Any, clusters: Any, weights: Any = None) -> LabelledDesign:
    """Make the design of a model of independent rows. `texts` has a formula for each of the family's parameters."""
    label, formulas = read_rows_formulas(family, texts)
    return LabelledDesign(label, _design(formulas, data, family, weights, clusters))


def constant_design(values: Array, name: str, n_parameters: int, labels: pd.Series | None = None) -> Design:
    """Make the design of a response whose family has only constant parameters. `labels` gives any clusters."""
    table = pd.DataFrame({name: values})
    rows = ~np.isnan(values) & labelled_rows(table, labels)
    if not rows.any():
        raise ValueError(f"The data has no complete rows of {name}. Check it for missing values.")
    n_rows = int(rows.sum())
    response = Response(values[rows], name, table.index[rows], weights=np.ones(n_rows))
    intercept = np.ones((n_rows, 1))
    n_further = n_parameters - 1
    predictors = Predictors(
        index=table.index,
        rows=rows,
        fixed=intercept,
        fixed_names=[INTERCEPT],
        offset=np.zeros(n_rows),
        groupings=[],
        others=tuple(NamedMatrix(intercept, [INTERCEPT]) for _ in range(n_further)),
    )
    clusters = None if labels is None else labels[rows].rename(None)
    return Design(table[rows], response, predictors, clusters=clusters)


def _design(formulas: Formulas, data: Any, family: Family | None, weights: Any, clusters: Any) -> Design:
    """Apply formulas to the user's data. A row is dropped if it lacks a variable, its cluster or its weight."""
    table = as_frame(data)
    labels = row_values(table, clusters, argument="clusters")
    variables = formulas.variables
    used = used_columns(table, variables)
    prior = prior_weights(table, weights)
    rows = complete_rows(used, variables) & labelled_rows(used, labels) & ~np.isnan(prior)
    frame = ModelFrame(used, rows, formulas.coding)

    assert formulas.main.response is not None
    response = Response.of(frame, formulas.main.response, prior, family)
    predictors = Predictors.of(formulas, frame)
    bytes_per_cell = LINEAR_CELL if family is None else GENERALISED_CELL
    _check_size(predictors, bytes_per_cell)
    return Design(
        data=used[rows],
        response=response,
        predictors=replace(predictors, groupings=in_lme4_order(predictors.groupings)),
        formulas=formulas,
        table=table.copy(deep=False),
        covariates=tuple(name for name in formulas.covariate_names if name in used),
        clusters=None if labels is None else labels[rows],
    )


def _check_size(predictors: Predictors, bytes_per_cell: int) -> None:
    """Refuse a model whose matrices, and whose cross-products for each outermost cluster, would be too large."""
    advice = "Use fewer fixed effects."
    n_clusters = 0 if predictors.outermost is None else len(predictors.outermost.labels)
    n_columns_with_response = len(predictors.fixed_names) + 1
    cluster_cells = n_clusters * n_columns_with_response**2
    limits.require(cluster_cells, limits.CELLS, "Clusters x squared fixed effects", advice)

    matrix_cells = sum(named.matrix.size for named in predictors.matrices)
    needed_bytes = bytes_per_cell * matrix_cells + CLUSTER_CELL * cluster_cells
    require_memory(needed_bytes, "The megabytes of memory for this model", advice)
