"""Binomial and Poisson counts, each made from one uniform number.

Think of the probabilities P(k) of all the counts k as laid end to end from 0 to 1. The count that is drawn is the one
on which the uniform number u falls. Any order of the counts gives the right distribution. The quick order goes outwards
from the mode, which takes about one SD of steps. The natural order 0, 1, 2, ... gives the quantile function.

In the kernels, n is the greatest possible count: the number of trials, or infinity for a Poisson count. The `mean` is
that of a family's response, which is the share of the trials that succeed, or else the Poisson count itself. Each
probability follows from the one before:

    binomial    P(k + 1) = P(k) rate (n - k) / (k + 1),    with rate = mean / (1 - mean)
    Poisson     P(k + 1) = P(k) rate / (k + 1),            with rate = mean
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ..core import Array, dense
from .compiled import kernel
from .normal import normal_quantiles

_EXHAUSTED = 1e-20
"""Once the probabilities are this small, all that is left of the uniform number is its rounding error."""
_NEARLY_NORMAL = 200.0
"""Beyond this variance, a Cornish-Fisher quantile is right to a small part of a count. Up to it, P(0) does not
underflow."""
_LARGEST_POISSON_MEAN = 1e12
"""From this mean on, nothing is drawn, and the count is the mean rounded down."""

_BY_QUANTILES: ContextVar[bool] = ContextVar("by_quantiles", default=False)
"""Whether the present thread is within `by_quantiles`."""


@contextmanager
def by_quantiles() -> Iterator[None]:
    """Within this context, draw counts by their quantile function, which takes several times as long.

    A count then rises with its mean and with its uniform number. A single trial is drawn as always: it succeeds if its
    uniform number is below its chance.
    """
    token = _BY_QUANTILES.set(True)
    try:
        yield
    finally:
        _BY_QUANTILES.reset(token)


def draw_counts(uniforms: Array, means: Array, trials: Array | None = None) -> Array:
    """Return a count for each of the `uniforms`, which are resamples x rows. The `means` broadcast to that shape.

    If `trials` has a number for each row, the counts are binomial, and `means` are the chances of success. Without
    `trials` they are Poisson.
    """
    uniforms = dense(uniforms)
    means = dense(np.broadcast_to(means, uniforms.shape))
    _, n_rows = uniforms.shape
    is_poisson = trials is None
    greatest_counts = np.full(n_rows, np.inf) if is_poisson else dense(trials)
    use_quantiles = _BY_QUANTILES.get() and not np.all(greatest_counts <= 1)  # Single trials need no quantiles.
    # The kernel always takes an array here, since None would compile it a second time.
    normals = normal_quantiles(uniforms) if use_quantiles else np.empty((0, 0))
    return _draw_counts(uniforms, means, greatest_counts, normals, is_poisson=is_poisson, use_quantiles=use_quantiles)


@kernel
def _draw_counts(
    uniforms: Array, means: Array, greatest_counts: Array, normals: Array, is_poisson: bool, use_quantiles: bool
) -> Array:
    """Return the counts of `draw_counts`.

    `uniforms`, `means` and the result are resamples x rows. So are `normals`, the normal quantiles of the uniform
    numbers, which are read only with `use_quantiles`. `greatest_counts` has the n of each row.
    """
    mean_limit = _LARGEST_POISSON_MEAN if is_poisson else 1.0
    counts = np.empty_like(uniforms)
    for resample in range(len(uniforms)):
        for row in range(uniforms.shape[1]):
            u = uniforms[resample, row]
            mean = means[resample, row]
            n = greatest_counts[row]
            is_random = 0.0 < mean < mean_limit  # A mean of NaN fails this test, and gives NaN.
            if not is_random:
                counts[resample, row] = np.floor(mean) if is_poisson else mean * n
            elif n <= 1.0:
                counts[resample, row] = n if u < mean else 0.0
            elif use_quantiles:
                counts[resample, row] = _quantile(u, normals[resample, row], mean, n, is_poisson=is_poisson)
            else:
                counts[resample, row] = _count_from_the_mode(u, mean, n, is_poisson=is_poisson)
    return counts


@kernel
def _count_from_the_mode(u: float, mean: float, n: float, is_poisson: bool) -> float:
    """Return the count on which u falls, when the counts are in the order mode, mode + 1, mode - 1, mode + 2, ..."""
    # In both distributions, P(mode) is rate^mode / mode! times a last factor.
    if is_poisson:
        mode = np.floor(mean)
        rate = mean
        log_last_factor = -mean
    else:
        mode = np.floor((n + 1.0) * mean)
        rate = mean / (1.0 - mean)
        log_last_factor = math.lgamma(n + 1.0) - math.lgamma(n - mode + 1.0) + n * math.log1p(-mean)
    p_mode = math.exp(mode * math.log(rate) - math.lgamma(mode + 1.0) + log_last_factor)

    # The counts from `low` to `high` have been passed, and their probabilities have been taken from u.
    low = mode
    high = mode
    p_low = p_mode
    p_high = p_mode
    u -= p_mode
    while u > 0.0 and p_high + p_low > _EXHAUSTED:
        rate_up = rate if is_poisson else rate * max(n - high, 0.0)
        p_high *= rate_up / (high + 1.0)
        high += 1.0
        if u <= p_high:
            return high
        rate_down = rate if is_poisson else rate * (n - low + 1.0)
        p_low *= low / rate_down
        low -= 1.0
        if u - p_high <= p_low:
            return low
        u -= p_high + p_low
    return mode  # Either u fell on it, or only rounding error is left of u.


@kernel
def _quantile(u: float, z: float, mean: float, n: float, is_poisson: bool) -> float:
    """Return the count on which u falls, when the counts are in the order 0, 1, 2, ...

    If the variance is large, this comes from z, the normal quantile of u, by the Cornish-Fisher expansion:
    expected + SD z + (third central moment / variance) (z^2 - 1) / 6, rounded to the nearest count.
    """
    if is_poisson:
        expected = mean
        variance = mean
        third_moment_over_variance = 1.0
    else:
        expected = n * mean
        variance = expected * (1.0 - mean)
        third_moment_over_variance = 1.0 - 2.0 * mean
    if variance > _NEARLY_NORMAL:
        unrounded = expected + math.sqrt(variance) * z + third_moment_over_variance * (z * z - 1.0) / 6.0
        rounded = np.floor(unrounded + 0.5)
        return min(max(rounded, 0.0), n)

    # If most trials succeed, P(0) may underflow. So count the failures, from the other end.
    counts_failures = not is_poisson and mean > 0.5
    if counts_failures:
        u = 1.0 - u
        mean = 1.0 - mean
    rate = mean if is_poisson else mean / (1.0 - mean)
    log_p_zero = -mean if is_poisson else n * math.log1p(-mean)

    count = 0.0
    probability = math.exp(log_p_zero)
    while u > probability and count < n and probability > 0.0:
        if count >= expected and probability <= _EXHAUSTED:
            break
        u -= probability
        rate_up = rate if is_poisson else rate * (n - count)
        probability *= rate_up / (count + 1.0)
        count += 1.0
    return n - count if counts_failures else count
