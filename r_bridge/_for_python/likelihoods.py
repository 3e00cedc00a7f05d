"""`mle`: a log-likelihood that is written in R, for data that is in Python."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

from fingerprint_rs.foreign.likelihoods import LikelihoodFit, read_start

from .._shared.calls import RFunction
from .._shared.likelihoods import fit_in_r
from .session import helper
from .tables import describe_data


def mle(
    loglik: Any,
    data: Any,
    start: Any,
    names: Sequence[str] | None = None,
    bounds: Any = None,
    gradient: Any = None,
    clusters: Any = None,
) -> LikelihoodFit:
    """Maximise a log-likelihood that is written in R, as `fingerprint_rs.mle` does one in Python.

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
    r_loglik = _read_function(loglik)
    r_gradient = None if gradient is None else _read_function(gradient)
    _, parameter_names = read_start(start, names)
    bind_in_r = partial(_bind_to_data, r_loglik, r_gradient, parameter_names)
    return LikelihoodFit(fit_in_r(bind_in_r, data, start, names, bounds, clusters))


def _read_function(source: Any) -> RFunction:
    """Make an R function of the argument `loglik` or `gradient`."""
    if not (isinstance(source, str) or _is_from_rpy2(source)):
        raise TypeError("The function must be R source text or an rpy2 function. For Python, use fingerprint_rs.mle.")
    return helper("read_function")(source)


def _is_from_rpy2(value: Any) -> bool:
    """Tell whether a value is one of rpy2's R objects, without loading rpy2. None can exist until that is loaded."""
    rinterface = sys.modules.get("rpy2.rinterface")
    return rinterface is not None and isinstance(value, rinterface.Sexp)


def _bind_to_data(loglik: RFunction, gradient: RFunction | None, names: list[str], data: Any) -> list[RFunction | None]:
    """Send a data set to R. Return its log-likelihood and any gradient, as functions of the parameters alone."""
    return helper("bind_table")(loglik, gradient, describe_data(data), names)
