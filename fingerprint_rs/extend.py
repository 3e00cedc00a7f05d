"""Adding a family or a scheme from outside the package. The names in `__all__` are public.

A *family* is the distribution of one row's response, and a *scheme* is a way to draw resamples.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from .api.fits import RegressionFit
from .core import Array, Mask, choice
from .families.base import read_family
from .models.design_builders import rows_design
from .models.regression.model import RegressionModel
from .schemes.custom import Scheme

__all__ = ["Family", "Scheme", "regression"]

_FURTHER_PARAMETERS = slice(1, None)
"""The places of a family's parameters beyond the first, which is the one that has the main formula."""


class Family(ABC):
    """The distribution of one row's response. Give an instance to `glmer` or to `extend.regression`.

    A subclass sets `name` and `parameters`, and defines `loglik` and `start`. Each parameter has a linear predictor,
    and the random effects and the offset go to the first. It may also define, for NumPy arrays that broadcast:

    - `mean(*predictors)`, the expected response, for predictions, curves and cross-validation;
    - `simulate(uniforms, *predictors)`, such as the quantile function, for the parametric bootstrap.

    Attributes
    ----------
    name : str
        What summaries and messages call the family.
    parameters : tuple of str
        The predictors' names. After the first, a constant one called `log_size` is reported as `size`.
    """

    name: str
    parameters: tuple[str, ...]

    @abstractmethod
    def loglik(self, y: Any, *predictors: Any) -> Any:
        """Give one row's log-density.

        It is called with symbols in place of numbers. The formula that results is differentiated and compiled.

        Parameters
        ----------
        y
            The response.
        *predictors
            One linear predictor for each of `parameters`. The density must be smooth in them.

        Returns
        -------
        formula
            The log-density. It may use arithmetic, comparisons and `numpy.where`; `exp`, `expm1`, `log`, `log1p`,
            `logaddexp`, `sqrt` and `square` from NumPy; and `gammaln`, `expit`, `log_expit`, `ndtr` and `log_ndtr` from
            SciPy.
        """

    @abstractmethod
    def start(self, y: Array) -> Any:
        """Give rough estimates, for a model without covariates.

        Parameters
        ----------
        y : ndarray
            The responses.

        Returns
        -------
        array_like
            A value for each predictor; or several rows of them, if the likelihood may have several maxima.
        """

    def accepts(self, y: Array) -> Mask:
        """Tell which responses are possible. By default all are.

        Parameters
        ----------
        y : ndarray
            The responses.

        Returns
        -------
        ndarray of bool
            Whether each response is possible. The first that is not is named in an error.
        """
        return np.ones(len(y), dtype=bool)


def regression(
    formula: str,
    data: Any,
    family: str | Family,
    *,
    formulas: Mapping[str, str] | None = None,
    weights: Any = None,
    clusters: Any = None,
) -> RegressionFit:
    """Fit a family to independent rows by maximum likelihood, with a linear predictor for each parameter.

    Parameters
    ----------
    formula : str
        The response and the first parameter's predictors, such as `"count ~ dose + offset(log(days))"`.
    data : DataFrame
        Rows with a missing value in a column that is used are dropped.
    family : Family or {"binomial", "poisson", "nbinom2", "nbinom1", "gamma", "beta", "gev", "gpd"}
        The distribution of the response.
    formulas : dict, optional
        One-sided formulas for the other parameters, by name. Those that have none are constant.
    weights : str or array_like, optional
        A column's name, or a number for each row, which multiplies its log-likelihood.
    clusters : str or array_like, optional
        A column's name, or a label for each row. The case bootstrap then draws whole clusters.

    Returns
    -------
    RegressionFit
        The fitted model, with `params`, `std_errors`, `loglik`, `curve` and `summary`.

    Examples
    --------
    >>> import fingerprint_rs as fr
    >>> fr.extend.regression("n ~ 1", {"n": [0, 1, 2]}, "poisson").params.abs().round(6).to_dict()
    {'(Intercept)': 0.0}
    """
    chosen = read_family(family)
    if chosen.ordered or chosen.reads_trials:
        raise ValueError(f"Fit the {chosen.name} family with glmer, which needs no random effects.")

    further_parameters = list(chosen.parameters[_FURTHER_PARAMETERS])
    further_formulas = dict.fromkeys(further_parameters, "~1")
    if formulas:
        for name, text in formulas.items():
            parameter = choice("parameter in formulas", name, further_parameters)
            further_formulas[parameter] = text
    texts = [formula] + [further_formulas[parameter] for parameter in further_parameters]
    label, design = rows_design(chosen, texts, data, clusters, weights)
    return RegressionFit(RegressionModel(chosen, label, design))
