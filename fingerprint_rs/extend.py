"""Adding a family or a scheme from outside the package. The names in `__all__` are public."""

from collections.abc import Mapping
from typing import Any

from .api.fits import LikelihoodFit
from .core import choice
from .families.base import Family, read_family
from .models.design import rows_design
from .models.regression.model import RegressionModel

__all__ = ["Family", "Scheme", "regression"]

from .schemes.custom import Scheme


def regression(
    formula: str,
    data: Any,
    family: str | Family,
    *,
    formulas: Mapping[str, str] | None = None,
    weights: Any = None,
    clusters: Any = None,
) -> LikelihoodFit:
    """Fit a family to independent rows by maximum likelihood, with a linear predictor for each parameter.

    Parameters
    ----------
    formula : str
        The response and the first parameter's predictors, such as `"count ~ dose + offset(log(days))"`.
    data : DataFrame
        Rows with a missing value in a column that is used are dropped.
    family : Family or {"binomial", "poisson", "gev"}
        The distribution of the response.
    formulas : dict, optional
        One-sided formulas for the other parameters, by name. Those that have none are constant.
    weights : str or array_like, optional
        A column's name, or a number for each row, which multiplies its log-likelihood.
    clusters : str or array_like, optional
        A column's name, or a label for each row. The case bootstrap then draws whole clusters.

    Returns
    -------
    LikelihoodFit
        The fitted model, with `params`, `std_errors`, `loglik` and `summary`.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.extend.regression("n ~ 1", {"n": [0, 1, 2]}, "poisson").params.abs().round(6).to_dict()
    {'(Intercept)': 0.0}
    """
    family = read_family(family)
    given = {
        choice("parameter in formulas", name, family.parameters[1:]): text for name, text in (formulas or {}).items()
    }
    texts = [formula, *(given.get(name, "~1") for name in family.parameters[1:])]
    return LikelihoodFit(RegressionModel(family, *rows_design(family, texts, data, clusters, weights)))
