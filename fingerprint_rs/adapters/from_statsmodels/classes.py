"""Which kind of statsmodels model something is. It is told by names, so that statsmodels need not be imported.

A subclass may change the likelihood. So a formula of ours for one class mostly applies only to exactly that class.
"""

from typing import Any

SINGLE_INDEX = ("GLM", "Logit", "Probit", "Poisson")
"""The classes in which a row depends on the parameters only through one linear predictor. Their likelihoods have one
mode, and a row's score is a factor times its row of the design matrix."""


def class_name(instance: Any) -> str:
    """Return the name of an object's own class."""
    return type(instance).__name__


def class_names(instance: Any) -> set[str]:
    """Return the names of an object's class, and of all the classes from which that derives."""
    return {ancestor.__name__ for ancestor in type(instance).__mro__}


def is_least_squares(model: Any) -> bool:
    """Tell whether a model is exactly an OLS or a WLS."""
    return class_name(model) in ("OLS", "WLS")


def is_glm(model: Any) -> bool:
    """Tell whether a model is a GLM or derives from one, by the variance weights that those have."""
    return hasattr(model, "var_weights")


def is_multinomial(model: Any) -> bool:
    """Tell whether a model is exactly a multinomial logit."""
    return class_name(model) == "MNLogit"
