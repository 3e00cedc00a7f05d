"""Words for a statsmodels fit, and for why it is refused.

A *result* is what a statsmodels model's `fit()` returns. The *plain* likelihood is the one with no penalty or
constraint. statsmodels has no flag for a penalised fit, so that is told by the names of its classes.
"""

from typing import Any, NoReturn

import numpy as np

from ..adoption import NO_KNOWN_CAUSE
from .classes import class_names

_PENALISED_PREFIXES = ("L1", "Regularized", "Penalized", "GLMGam")  # The classes of penalised fits begin with these.


def model_label(model: Any) -> str:
    """Return a statsmodels model's formula, or the name of its response if it has no formula."""
    formula = getattr(model, "formula", None)
    return str(formula) if formula else str(model.endog_names)


def refuse(what: str, advice: str) -> NoReturn:
    """Raise the error for a kind of fit that cannot be resampled."""
    raise ValueError(f"bootstrap cannot resample {what} from statsmodels. {advice}.")


def known_cause(result: Any) -> str:
    """Say why a result may not maximise the plain likelihood, and what to do; or return `NO_KNOWN_CAUSE`.

    This is the `cause` of `adoption.Evidence`. It refuses nothing by itself, since a penalty of 0 changes nothing.
    """
    model = result.model
    unwrapped_result = getattr(result, "_results", result)  # statsmodels mostly wraps a result, to label its arrays.
    names = class_names(model) | class_names(unwrapped_result)
    if any(name.startswith(_PENALISED_PREFIXES) for name in names):
        return "It is penalised. Write the penalised likelihood for mle()"
    if "MixedLM" in names and _is_penalised_mixed_fit(result):
        return "It is penalised. Fit it without fit_regularized, fe_pen and cov_pen, or write it for statistic()"
    if getattr(result, "constraints", None) is not None:
        return "It has constraints. Write the constrained likelihood for mle()"
    if hasattr(model, "freq_weights") and np.any(np.asarray(model.freq_weights) != 1):
        return "It has freq_weights. Repeat each row that many times, so that single cases are drawn"
    return NO_KNOWN_CAUSE


def is_by_plain_mixed_fitter(result: Any) -> bool:
    """Tell whether a MixedLM's result is from `fit`, and not `fit_regularized`. Only the former keeps a history."""
    return hasattr(result, "hist")


def _is_penalised_mixed_fit(result: Any) -> bool:
    """Tell whether a MixedLM was regularised, or given a penalty on its covariance or its fixed effects."""
    penalises_covariance = getattr(result, "cov_pen", None) is not None
    penalises_fixed_effects = getattr(result.model, "fe_pen", None) is not None
    return penalises_covariance or penalises_fixed_effects or not is_by_plain_mixed_fitter(result)
