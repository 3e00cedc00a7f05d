"""Fitted statsmodels results as this package's models, under the rule in `adoption`.

statsmodels is never imported, because it is optional. A *result* is what a statsmodels model's `fit()` returns.
"""

from typing import Any

from ...models.base import Model
from . import likelihoods, mixed
from .classes import class_names
from .terms import fixed_terms

__all__ = ["adapt", "fixed_terms", "is_result"]


def is_result(candidate: Any) -> bool:
    """Tell whether something is a result: it has `params`, and its `model` is of a class derived from statsmodels'."""
    if not hasattr(candidate, "params"):
        return False
    model = getattr(candidate, "model", None)
    return any(ancestor.__module__.startswith("statsmodels.") for ancestor in type(model).__mro__)


def adapt(result: Any) -> Model:
    """Make the model that is bootstrapped in a result's place. It raises ValueError if none proves to be the same."""
    if "MixedLM" in class_names(result.model):
        return mixed.adapt(result)
    return likelihoods.adapt(result)
