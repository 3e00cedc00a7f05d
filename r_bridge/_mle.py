"""`mle`: a log-likelihood written in R."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fingerprint_rs.api.fits import LikelihoodFit
from fingerprint_rs.core.checks import warn
from fingerprint_rs.models.likelihood.model import LikelihoodModel, fit_function, read_start

from . import _tables
from ._calls import Remarking, RFunction, RWarning
from ._session import helper


def mle(
    loglik: Any,
    data: Any,
    start: Any,
    names: Sequence[str] | None = None,
    bounds: Any = None,
    gradient: Any = None,
    clusters: Any = None,
) -> LikelihoodFit:
    """`fingerprint_rs.mle` for a log-likelihood written in R.

    Parameters
    ----------
    loglik, gradient : str or R function
        Functions of (theta, data), as source text or from rpy2. In R, `theta` is a named vector, and `data` is a data
        frame, a matrix or a vector.
    data, start, names, bounds, clusters
        As in `fingerprint_rs.mle`.

    Returns
    -------
    LikelihoodFit
        The fitted model, whose refits call R.
    """
    in_r = partial(
        _bind_table, _function(loglik), None if gradient is None else _function(gradient), read_start(start, names)[1]
    )
    return LikelihoodFit(fit_in_r(in_r, data, start, names, bounds, clusters))


def _function(given: Any) -> RFunction:
    if not (isinstance(given, str) or type(given).__module__.startswith("rpy2.")):
        raise TypeError("The function must be R source text or an rpy2 function. For Python, use fingerprint_rs.mle.")
    return helper("read_function")(given)


def _bind_table(loglik: RFunction, gradient: RFunction | None, names: list[str], data: Any) -> list[RFunction | None]:
    return helper("bind_table")(loglik, gradient, _tables.describe(data), names)


@dataclass(frozen=True)
class _Binder:
    in_r: Callable[[Any], Any]
    usual: set[str] = field(default_factory=set)

    def __call__(self, data: Any) -> tuple[Remarking, Remarking | None]:
        loglik, gradient = self.in_r(data)
        return Remarking(loglik, self.usual), gradient and Remarking(gradient)


def fit_in_r(
    in_r: Callable[[Any], Any], data: Any, start: Any, names: Any, bounds: Any, clusters: Any
) -> LikelihoodModel:
    """`in_r` gives R functions of the parameters for a data set: the log-likelihood, and its gradient or None."""
    binder = _Binder(in_r)
    model = fit_function(binder, data, start, names, bounds, clusters)
    binder.usual.update(in_r(model.sample.data)[0].attempt(model.params.to_numpy())[1])
    for text in sorted(binder.usual):
        warn(text, RWarning)
    return model
