"""Fitted statsmodels results as our models, under the rule of `adoption`."""

from typing import Any

from ...models.base import Model
from . import likelihoods, mixed
from .terms import fixed_terms as fixed_terms


def is_result(candidate: Any) -> bool:
    kinds = type(getattr(candidate, "model", None)).__mro__
    return hasattr(candidate, "params") and any(kind.__module__.startswith("statsmodels.") for kind in kinds)


def adapt(result: Any) -> Model:
    is_mixed = any(kind.__name__ == "MixedLM" for kind in type(result.model).__mro__)
    return (mixed if is_mixed else likelihoods).adapt(result)
