"""Binomial and Poisson counts from uniform numbers."""

import math

import numpy as np

from ..core import Array, dense
from .compiled import kernel

_EXHAUSTED = 1e-20  # Probabilities this small leave only the rounding of the uniform number to spend.


def draw_counts(uniforms: Array, means: Array, trials: Array) -> Array:
    """Binomial counts with these probabilities, or Poisson ones with these means if `trials` is empty.

    Each uniform number is spent on the probabilities outwards from the mode, which takes about one SD of steps.
    """
    return _draw_counts(dense(uniforms), dense(np.broadcast_to(means, uniforms.shape)), dense(trials))


@kernel
def _draw_counts(uniforms: Array, means: Array, trials: Array) -> Array:
    counts = np.empty_like(uniforms)
    for row in range(len(uniforms)):
        for i in range(uniforms.shape[1]):
            u, mean, n = uniforms[row, i], means[row, i], trials[i] if len(trials) else np.inf
            if not 0.0 < mean < (1.0 if len(trials) else 1e12):
                counts[row, i] = mean * n if len(trials) else np.floor(mean)
            elif n <= 1.0:
                counts[row, i] = n if u < mean else 0.0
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
