"""Any family, mixed with a share of responses that are always 0. Its logit is one more predictor."""

from typing import Any

import numpy as np
from scipy import special

from ..core import Array, Mask, dense
from ..kernels.splitmix import redrawn
from .base import Family

_FIRST_LOGIT = -1.0
_STRETCH = 2  # Of the stream that each uniform number keys. Gamma variates have the first two.


class ZeroInflated(Family):
    def __init__(self, inner: Any) -> None:
        self.inner, self.name, self.parameters = inner, f"zero-inflated {inner.name}", (*inner.parameters, "zi")
        self.requirement, self.advice = inner.requirement + ", or be 0" * inner.continuous, ""
        self.limits = (*(inner.limits or ()), "zi")
        self.has_trials = self.reads_trials = inner.has_trials
        for name in ("link", "canonical", "continuous", "dimensionless", "dispersion_gain", "tighter"):
            setattr(self, name, getattr(inner, name))

    def mean(self, *predictors: Array) -> Array:
        inner = self.inner.mean(*predictors[:-1])
        return np.where(inner == 0, 0.0, inner * special.expit(-predictors[-1]))  # The share may then be undetermined.

    def loglik(self, y: Any, *inputs: Any) -> Any:
        *predictors, logit, trials = inputs if self.reads_trials else (*inputs, 1.0)
        predictors += [trials] * self.inner.reads_trials
        zero = logit if self.continuous else np.logaddexp(logit, trials * self.inner.loglik(0.0, *predictors))
        return np.where(y == 0, zero / trials, self.inner.loglik(y, *predictors)) + special.log_expit(-logit) / trials

    def linked(self, y: Array) -> Array:
        found = np.full_like(y, self.inner.start(y[y > 0])[0])
        found[y > 0] = self.inner.linked(y[y > 0])
        return found

    def start(self, y: Array, /) -> Any:
        return *np.atleast_1d(self.inner.start(y[y > 0] if self.continuous else y)), _FIRST_LOGIT

    def accepts(self, y: Array, /) -> Mask:
        return np.asarray(self.inner.accepts(y) | (y == 0))

    def simulate(self, uniforms: Array, *predictors: Array, **trials: Array) -> Array:
        own = redrawn(dense(uniforms).view(np.uint64), _STRETCH) > special.expit(predictors[-1])
        return np.where(own, self.inner.simulate(uniforms, *predictors[:-1], **trials), 0.0)
