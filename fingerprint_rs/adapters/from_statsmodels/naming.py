"""Words for a statsmodels fit, and for why it is refused."""

from typing import Any, NoReturn

import numpy as np


def response(model: Any) -> str:
    return str(getattr(model, "formula", None) or model.endog_names)


def refuse(what: str, advice: str) -> NoReturn:
    raise ValueError(f"bootstrap cannot resample {what} from statsmodels. {advice}.")


def cause(result: Any) -> str:
    """As `Evidence.cause`."""
    model = result.model
    kinds = [kind.__name__ for kind in (*type(model).__mro__, *type(getattr(result, "_results", result)).__mro__)]
    penalties = (getattr(result, "cov_pen", None), getattr(model, "fe_pen", None))
    if any(kind.startswith(("L1", "Regularized", "Penalized", "GLMGam")) for kind in kinds):
        return "It is penalised. Write the penalised likelihood for mle()"
    if "MixedLM" in kinds and (not hasattr(result, "hist") or any(each is not None for each in penalties)):
        return "It is penalised. Fit it without fit_regularized, fe_pen and cov_pen, or write it for statistic()"
    if getattr(result, "constraints", None) is not None:
        return "It has constraints. Write the constrained likelihood for mle()"
    if np.any(np.asarray(getattr(model, "freq_weights", 1)) != 1):
        return "It has freq_weights. Repeat each row that many times, so that single cases are drawn"
    return ""
