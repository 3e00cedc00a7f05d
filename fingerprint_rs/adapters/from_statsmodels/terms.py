"""The terms of a statsmodels fit's formula, which an analysis of variance tests.

A *term*, such as `a` or `a:b`, makes some columns of the design matrix. statsmodels has the formula read by patsy or by
formulaic, and keeps that package's description of the matrix. They call each variable of a term a *factor*.
"""

from typing import Any

import numpy as np

from ...core import Array
from ...models.capabilities import Unsuited
from ...models.fixed_terms import FixedTerms, Term
from .classes import is_glm


def fixed_terms(result: Any) -> FixedTerms:
    """Return a statsmodels fit's design matrix with its terms. It raises `Unsuited` if the fit has no formula."""
    model = result.model
    # The description's name depends on the release of statsmodels.
    description = getattr(model.data, "model_spec", None)
    if description is None:
        description = getattr(model.data, "design_info", None)
    if description is None:
        raise Unsuited("it was given as matrices. Fit it by statsmodels.formula.api, so that it has terms")
    x = np.asarray(model.exog, dtype=np.float64)
    column_names = list(description.column_names)
    terms = _terms(description)
    # Type 3 tests need a `centred` matrix, whose contrasts sum to 0. The fit's own serves, unless treatment contrasts
    # would change those tests. Then there is none, since the matrix is not made again.
    centred = None if _has_treatment_contrasts_in_interaction(terms, column_names) else x
    return FixedTerms.of(x, column_names, terms, centred, _row_weights(model, len(x)))


def _terms(description: Any) -> list[Term]:
    """List the terms in a description of a design matrix, without the intercept."""
    terms = []
    for term, span in description.term_slices.items():
        factors = [_as_written(factor) for factor in term.factors]
        variables = [factor for factor in factors if factor != "1"]  # "1" is formulaic's intercept.
        if variables:
            columns = list(range(span.start, span.stop))
            terms.append(Term(":".join(variables), frozenset(variables), columns))
    return terms


def _as_written(factor: Any) -> str:
    """Return a factor's text in the formula. patsy calls that its `code`, and formulaic its `expr`."""
    code = getattr(factor, "code", None)
    return str(code) if code else str(factor.expr)


def _has_treatment_contrasts_in_interaction(terms: list[Term], column_names: list[str]) -> bool:
    """Tell whether a term that is part of a larger one has treatment contrasts.

    The column names show that in the same way for both packages: such a column is named like a[T.b].
    """
    for term in terms:
        is_in_interaction = any(other.variables > term.variables for other in terms)  # `>` is a proper superset.
        has_treatment_contrasts = any("[T." in column_names[column] for column in term.columns)
        if is_in_interaction and has_treatment_contrasts:
            return True
    return False


def _row_weights(model: Any, n_rows: int) -> Array:
    """Return each row's weight. In a GLM, that is its frequency and variance weights times its number of trials."""
    attributes = ["iweights", "n_trials"] if is_glm(model) else ["weights"]
    weights = np.ones(n_rows)
    for attribute in attributes:
        if hasattr(model, attribute):
            weights = weights * getattr(model, attribute)
    return weights
