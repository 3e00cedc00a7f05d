"""Binomial and Poisson counts from uniform numbers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ..core import Array, dense
from .compiled import kernel
from .normal import normal_quantiles

_EXHAUSTED = 1e-20  # Probabilities this small leave only the rounding of the uniform number to spend.
# Beyond this variance, a Cornish-Fisher quantile is within a small part of a count. Up to it, P(0) does not underflow.
_NEARLY_NORMAL = 200.0
_BY_QUANTILES: ContextVar[bool] = ContextVar("by_quantiles", default=False)


@contextmanager
def by_quantiles() -> Iterator[None]:
    """Within this, a count rises with its uniform number and with its mean. That takes several times as long."""
    token = _BY_QUANTILES.set(True)
    try:
        yield
    finally:
        _BY_QUANTILES.reset(token)


def draw_counts(uniforms: Array, means: Array, trials: Array) -> Array:
    """Binomial counts with these probabilities, or Poisson ones with these means if `trials` is empty.

    Each uniform number is spent on the probabilities outwards from the mode, which takes about one SD of steps.
    """
    uniforms, means = dense(uniforms), dense(np.broadcast_to(means, uniforms.shape))
    ordered = _BY_QUANTILES.get() and (not len(trials) or trials.max() > 1)
    normals = normal_quantiles(uniforms) if ordered else uniforms[:0]
    return _draw_counts(uniforms, normals, means, dense(trials))


@kernel
def _draw_counts(uniforms: Array, normals: Array, means: Array, trials: Array) -> Array:
    counts = np.empty_like(uniforms)
    for row in range(len(uniforms)):
        for i in range(uniforms.shape[1]):
            u, mean, n = uniforms[row, i], means[row, i], trials[i] if len(trials) else np.inf
            if not 0.0 < mean < (1.0 if len(trials) else 1e12):
                counts[row, i] = mean * n if len(trials) else np.floor(mean)
            elif n <= 1.0:
                counts[row, i] = n if u < mean else 0.0
            elif len(normals):
                counts[row, i] = _quantile(u, normals[row, i], mean, n)
            else:
                counts[row, i] = _from_the_mode(u, mean, n)
    return counts


@kernel
def _from_the_mode(u: float, mean: float, n: float) -> float:
    poisson = n == np.inf
    mode, rate = np.floor(mean if poisson else (n + 1.0) * mean), mean if poisson else mean / (1.0 - mean)
    rest = -mean if poisson else math.lgamma(n + 1.0) - math.lgamma(n - mode + 1.0) + n * math.log1p(-mean)
    above = below = math.exp(mode * math.log(rate) - math.lgamma(mode + 1.0) + rest)
    low, high = mode, mode
    u -= above
    while u > 0.0 and above + below > _EXHAUSTED:
        above *= rate * (1.0 if poisson else max(n - high, 0.0)) / (high + 1.0)
        high += 1.0
        if u <= above:
            return high
        below *= low / (rate * (1.0 if poisson else n - low + 1.0))
        low -= 1.0
        if u - above <= below:
            return low
        u -= above + below
    return mode


@kernel
def _quantile(u: float, z: float, mean: float, n: float) -> float:
    """`z` is the normal quantile of `u`. Successes above a half are counted as failures, from the other end."""
    poisson = n == np.inf
    centre, skew = mean if poisson else n * mean, 1.0 if poisson else 1.0 - 2.0 * mean
    if (variance := centre if poisson else centre * (1.0 - mean)) > _NEARLY_NORMAL:
        return min(max(np.floor(centre + math.sqrt(variance) * z + skew * (z * z - 1.0) / 6.0 + 0.5), 0.0), n)
    flipped = not poisson and mean > 0.5
    u, mean = (1.0 - u, 1.0 - mean) if flipped else (u, mean)
    rate, count = mean if poisson else mean / (1.0 - mean), 0.0
    probability = math.exp(-mean if poisson else n * math.log1p(-mean))
    while u > probability and count < n and (count < centre or probability > _EXHAUSTED) and probability > 0.0:
        u -= probability
        probability *= rate * (1.0 if poisson else n - count) / (count + 1.0)
        count += 1.0
    return n - count if flipped else count
