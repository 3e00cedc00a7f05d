"""Zero-inflation: a family's responses, mixed with a share of *extra zeros*.

A row is an extra zero with some probability, and otherwise comes from the *inner* family, which may give a zero too.
The logit of that probability is one more predictor, called zi, which comes after the inner family's.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..core import Array, Mask, dense
from ..kernels.splitmix import first_uniforms
from ..kernels.tracing import Traced
from .base import Family

_STARTING_LOGIT = -1.0
"""A search starts from this logit, at which about a quarter of the rows are extra zeros."""
_ETA = 0
"""The position of the first predictor among a family's rough starting values."""
_STRETCH = 2
"""The stretch of each row's random stream (see `kernels.splitmix`) that decides whether it is an extra zero. The inner
family may use the stretches 0 and 1 for gamma variates."""


class _Predictors(NamedTuple):
    """The predictors of a zero-inflated family, as arrays or as formulas."""

    inner: Sequence[Any]
    """The inner family's predictors, in its own order."""
    logit: Any
    """The logit of the probability of an extra zero."""


class ZeroInflated(Family):
    """A built-in family with extra zeros. `Family` explains the options, most of which are the inner family's."""

    zero_inflated = True
    inner: Any
    """The family of the rows that are not extra zeros."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        self.name = f"zero-inflated {inner.name}"
        self.parameters = (*inner.parameters, "zi")
        inner_limits = () if inner.limits is None else inner.limits
        self.limits = (*inner_limits, "zi")
        self.requirement = inner.requirement
        if inner.continuous:
            self.requirement += ", or be 0"
        self.has_trials = inner.has_trials
        self.reads_trials = inner.has_trials  # An extra zero is a whole row's, so `loglik` needs the number of trials.
        self.link = inner.link
        self.canonical = inner.canonical
        self.continuous = inner.continuous
        self.dimensionless = inner.dimensionless
        self.dispersion_gain = inner.dispersion_gain
        self.tighter = inner.tighter

    @property
    def without_zero_inflation(self) -> Family:
        """The family of the rows that are not extra zeros."""
        inner: Family = self.inner
        return inner

    def _named(self, predictors: Sequence[Any]) -> _Predictors:
        """Separate the inner family's predictors from the logit, given all in the order of `parameters`."""
        zi = self.parameters.index("zi")
        return _Predictors(inner=predictors[:zi], logit=predictors[zi])

    def mean(self, *predictors: Array) -> Array:
        """Return the inner family's mean, times the probability that a row is not an extra zero."""
        named = self._named(predictors)
        inner_mean = self.inner.mean(*named.inner)
        # Where the inner mean is 0, the share of extra zeros may be undetermined, and so NaN.
        return np.where(inner_mean == 0, 0.0, inner_mean * special.expit(-named.logit))

    def loglik(self, y: Traced, *inputs: Traced) -> Traced:
        """Return the log-density. The `inputs` are the inner family's predictors, the logit, and then any trials.

        With p the probability of an extra zero and f the inner density, the density is (1 - p) f(y). At y = 0 it is
        (1 - p) (exp(logit) + f(0)), where f(0) is 0 for a continuous family. If there are trials, this `loglik` and
        the inner one are both averages over them.
        """
        n_predictors = len(self.parameters)
        named = self._named(inputs[:n_predictors])
        if self.reads_trials:
            (trials,) = inputs[n_predictors:]
        else:
            trials = 1.0  # The row is one observation, so its average is its whole log-density.
        inner_inputs = list(named.inner)
        if self.inner.reads_trials:
            inner_inputs.append(trials)

        if self.continuous:
            at_zero = named.logit
        else:
            inner_at_zero = trials * self.inner.loglik(0.0, *inner_inputs)
            at_zero = np.logaddexp(named.logit, inner_at_zero)
        elsewhere = self.inner.loglik(y, *inner_inputs)
        log_not_extra = special.log_expit(-named.logit)
        return np.where(y == 0, at_zero / trials, elsewhere) + log_not_extra / trials

    def linked(self, y: Array) -> Array:
        """Return the responses on the scale of the first predictor, for a continuous inner family.

        A zero says nothing about that predictor, and so gets its starting value.
        """
        is_positive = y > 0
        inner_start = self.inner.start(y[is_positive])
        linked = np.full_like(y, inner_start[_ETA])
        linked[is_positive] = self.inner.linked(y[is_positive])
        return linked

    def start(self, y: Array, /) -> Any:
        """Return the inner family's rough predictors, and then a logit. A continuous family is not shown the zeros."""
        inner_responses = y[y > 0] if self.continuous else y
        inner_start = np.atleast_1d(self.inner.start(inner_responses))
        return *inner_start, _STARTING_LOGIT

    def accepts(self, y: Array, /) -> Mask:
        is_possible: Mask = self.inner.accepts(y) | (y == 0)
        return is_possible

    def simulate(self, uniforms: Array, *predictors: Array, **inner_options: Array) -> Array:
        """Return a response for each uniform number. The keyword `trials`, if given, goes to the inner family."""
        named = self._named(predictors)
        stream_keys = dense(uniforms).view(np.uint64)
        fresh_uniforms = first_uniforms(stream_keys, _STRETCH)  # They are independent of the inner family's draws.
        is_from_inner = fresh_uniforms > special.expit(named.logit)
        inner_responses = self.inner.simulate(uniforms, *named.inner, **inner_options)
        return np.where(is_from_inner, inner_responses, 0.0)
