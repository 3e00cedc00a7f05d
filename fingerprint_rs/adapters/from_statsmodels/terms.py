"""The terms of a statsmodels fit's formula."""

from typing import Any

import numpy as np

from ...models.capabilities import Unsuited
from ...models.fixed_terms import FixedTerms, Term


def fixed_terms(result: Any) -> FixedTerms:
    model = result.model
    described = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if described is None:
        raise Unsuited("it was given as matrices. Fit it by statsmodels.formula.api, so that it has terms")
    x, terms = np.asarray(model.exog, dtype=np.float64), []
    for term, columns in described.term_slices.items():
        if variables := [_written(factor) for factor in term.factors if _written(factor) != "1"]:
            terms.append(Term(":".join(variables), frozenset(variables), list(range(columns.start, columns.stop))))
    names = list(described.column_names)
    interacting = [term for term in terms if any(other.variables > term.variables for other in terms)]
    by_treatment = any("[T." in names[column] for term in interacting for column in term.columns)
    weights = np.ones(len(x))
    for name in ("iweights", "n_trials") if hasattr(model, "var_weights") else ("weights",):
        weights = weights * getattr(model, name, 1)
    return FixedTerms.of(x, names, terms, None if by_treatment else x, weights)


def _written(factor: Any) -> str:
    """As patsy or formulaic has it."""
    return str(getattr(factor, "code", None) or factor.expr)
