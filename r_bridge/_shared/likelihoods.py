"""Fitting a log-likelihood that is written in R.

A function is *bound* to a data set when it takes only the parameters, theta. R's warnings are not issued during a
search. One of the latest call's is kept as a *remark*, which becomes the status of the resample.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fingerprint_rs.foreign.basics import Array, warn
from fingerprint_rs.foreign.likelihoods import LikelihoodModel, fit_function

from .calls import RFunction, RWarning

BindInR = Callable[[Any], Any]
"""A function that binds a pair of R functions to a data set: the log-likelihood, and its gradient or None."""


@dataclass
class Remarking:
    """A bound R function that keeps its last call's first unusual warning as its `remark`, which the model reads."""

    function: RFunction
    usual: set[str] = field(default_factory=set)
    """The warnings that the original data gives too, and that so say nothing about a resample."""
    remark: str = ""
    """The text of the last call's first unusual warning. Each call sets it, and it is empty if there was none."""

    def __call__(self, theta: Array) -> Array:
        """Evaluate the function. The remark becomes empty if there is no unusual warning."""
        value, warnings = self.function.attempt(theta)
        unusual = [text for text in warnings if text not in self.usual]
        self.remark = unusual[0] if unusual else ""
        return np.asarray(value)


@dataclass(frozen=True)
class _Binder:
    """A function that binds the log-likelihood and any gradient to a data set, as functions that keep their remarks."""

    bind_in_r: BindInR
    usual: set[str] = field(default_factory=set)
    """The warnings of the original data. Every bound log-likelihood shares this set, and sees later additions."""

    def __call__(self, data: Any) -> tuple[Remarking, Remarking | None]:
        """Give the log-likelihood of this data, and its gradient or None."""
        loglik, gradient = self.bind_in_r(data)
        if gradient is None:
            return Remarking(loglik, self.usual), None
        return Remarking(loglik, self.usual), Remarking(gradient)


def fit_in_r(bind_in_r: BindInR, data: Any, start: Any, names: Any, bounds: Any, clusters: Any) -> LikelihoodModel:
    """Fit an R log-likelihood. The other arguments are those of `fingerprint_rs.mle`.

    Any warning that it gives at the estimate is issued once, here, and is then not held against a resample.
    """
    binder = _Binder(bind_in_r)
    model = fit_function(binder, data, start, names, bounds, clusters)
    loglik, _gradient = bind_in_r(model.sample.data)
    at_estimate = loglik.attempt(model.params.to_numpy())
    binder.usual.update(at_estimate.warnings)
    for text in sorted(binder.usual):
        warn(text, RWarning)
    return model
