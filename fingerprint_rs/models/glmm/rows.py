"""Each row's half deviance and its derivatives in the linear predictor, for the compiled families."""

import math

import numpy as np

from ...core.arrays import Array
from ...kernels.compiled import kernel
from ...kernels.numerics import vector_exp, vector_log

LOGIT, PROBIT, LOG = range(3)
VALUE, SLOPE, CURVE, FISHER, FISHER_SLOPE = range(5)
CHUNK = 256
"""The most rows at a time, so that the working arrays stay in the fastest cache."""

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@kernel
def row_terms(link: int, y: Array, weights: Array, eta: Array, out: Array) -> None:
    """Write 5 x `CHUNK` terms: the negative log-likelihood, two derivatives, the expected second and its derivative."""
    flat = out.ravel()  # Constant offsets show the compiler that its rows do not overlap.
    n = min(len(y), CHUNK)
    if link == LOGIT:
        for i in range(n):
            w, e = weights[i], vector_exp(-abs(eta[i]))
            large = 1.0 / (1.0 + e)
            yes, no = (large, e * large) if eta[i] > 0.0 else (e * large, large)
            flat[i] = w * (vector_log(1.0 + e) + max(eta[i], 0.0) - y[i] * eta[i])
            flat[CHUNK + i] = w * ((1.0 - y[i]) * yes - y[i] * no)
            flat[2 * CHUNK + i] = flat[3 * CHUNK + i] = w * yes * no
            flat[4 * CHUNK + i] = w * yes * no * (no - yes)
    elif link == LOG:
        for i in range(n):
            mean = weights[i] * vector_exp(min(eta[i], 300.0))
            flat[i] = mean - weights[i] * y[i] * eta[i]
            flat[CHUNK + i] = mean - weights[i] * y[i]
            flat[2 * CHUNK + i] = flat[3 * CHUNK + i] = flat[4 * CHUNK + i] = mean
    else:
        for i in range(n):
            t, w = abs(eta[i]), weights[i]
            sign, likely = (1.0, y[i]) if eta[i] > 0.0 else (-1.0, 1.0 - y[i])
            log_near, log_far, near, far = _normal_tails(t)
            flat[i] = -w * (likely * log_near + (1.0 - likely) * log_far)
            flat[CHUNK + i] = w * sign * ((1.0 - likely) * far - likely * near)
            flat[2 * CHUNK + i] = w * (likely * near * (t + near) + (1.0 - likely) * far * (far - t))
            flat[3 * CHUNK + i] = w * near * far
            flat[4 * CHUNK + i] = w * near * far * sign * (far - near - 2.0 * t)


@kernel
def _normal_tails(t: float) -> tuple[float, float, float, float]:
    """For t >= 0: log Phi(t), log Phi(-t), and the density over each of those probabilities."""
    log_density = -0.5 * t * t - _LOG_ROOT_TWO_PI
    density = vector_exp(log_density)
    if t > 35.0:  # erfc is about to underflow.
        far = t + 1.0 / (t + 2.0 / (t + 3.0 / (t + 4.0 / t)))
        return 0.0, log_density - vector_log(far), density, far
    tail = 0.5 * math.erfc(t * math.sqrt(0.5))
    return vector_log(1.0 - tail), vector_log(tail), density / (1.0 - tail), density / tail


def saturated_terms(link: int, y: Array, weights: Array) -> Array:
    """The least that each row's value can be, which a deviance leaves out."""
    from scipy.special import entr

    return weights * (entr(y) + (y if link == LOG else entr(1 - y)))


@kernel
def draw_counts(uniforms: Array, means: Array, trials: Array) -> Array:
    """Binomial counts with these probabilities, or Poisson ones with these means if `trials` is empty.

    Each uniform number is spent on the probabilities outwards from the mode, which takes about one SD of steps.
    """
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
    while u > 0.0 and above + below > 1e-20:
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
