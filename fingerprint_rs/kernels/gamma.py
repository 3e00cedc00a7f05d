"""Gamma and beta variates, by the rejection method of Marsaglia and Tsang (2000).

Their quantile functions would take longer than a refit. Each uniform number is the key of a stream for one variate.
"""

import math

import numpy as np
from scipy.special import expit

from ..core import Array, dense
from .compiled import kernel
from .splitmix import uniform

_SQUEEZE = 0.0331


def draw_log_gammas(uniforms: Array, shapes: Array, stretch: int = 0) -> Array:
    """Logarithms of gamma variates with mean 1. They are independent of the uniform numbers, and of other stretches."""
    return _draw(dense(uniforms).view(np.uint64), dense(np.broadcast_to(shapes, uniforms.shape)), stretch)


def draw_shares(uniforms: Array, means: Array, precisions: Array) -> Array:
    """Beta variates."""
    yes, no = (np.log(m) + draw_log_gammas(uniforms, m * precisions, i) for i, m in enumerate([means, 1 - means]))
    return dense(expit(yes - no))


@kernel
def _draw(keys: np.ndarray, shapes: Array, stretch: int) -> Array:
    found = np.zeros_like(shapes)
    for row in range(len(keys)):
        for i in range(keys.shape[1]):
            key, shape, position = keys[row, i], shapes[row, i], 1
            d = shape + (2 / 3 if shape < 1.0 else -1 / 3)
            while 0.0 < shape < np.inf:
                a, b = 2.0 * uniform(key, stretch, position) - 1.0, 2.0 * uniform(key, stretch, position + 1) - 1.0
                u, radius, position = uniform(key, stretch, position + 2), a * a + b * b, position + 3
                x = a * math.sqrt(-2.0 * math.log(radius) / radius) if radius < 1.0 else -np.inf  # Normal, or rejected.
                v = (1.0 + x / math.sqrt(9.0 * d)) ** 3
                if v > 0.0 and (u < 1.0 - _SQUEEZE * x**4 or math.log(u) < x * x / 2 + d * (1.0 - v + math.log(v))):
                    boost = math.log(uniform(key, stretch, 0)) / shape if shape < 1.0 else 0.0
                    found[row, i] = math.log(d * v / shape) + boost
                    break
    return found
