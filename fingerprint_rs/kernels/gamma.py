"""Gamma and beta variates, by the rejection method of Marsaglia and Tsang (2000).

Their quantile functions would take longer than a refit. But rejection needs an unknown number of random numbers, and
a simulation gives each row only one. So the bits of that uniform number become the *key* of a random stream of its own
(see `splitmix`). A *stretch* is one of the separate parts of a stream.
"""

import math

import numpy as np
from scipy.special import expit

from ..core import Array, dense
from .compiled import kernel
from .splitmix import uniform

_SQUEEZE = 0.0331
"""Marsaglia and Tsang's constant for a quick test, which accepts most candidates without a logarithm."""

_SMALL_SHAPE_POSITION = 0
"""The position in a stretch of the extra uniform number that a shape below 1 needs."""
_FIRST_CANDIDATE_POSITION = 1
"""The position in a stretch from which the candidates take their uniform numbers."""
_UNIFORMS_PER_CANDIDATE = 3
"""A candidate takes two uniform numbers for its normal variate, and one for the test."""

_FIRST_STRETCH = 0
"""The stretch that a gamma variate is drawn from, unless the caller names another."""
_SECOND_STRETCH = 1
"""The stretch of the second of the two gamma variates that make a beta variate."""


def draw_log_gammas(uniforms: Array, shapes: Array, stretch: int = _FIRST_STRETCH) -> Array:
    """Return the logarithm of a gamma variate with mean 1, for each of the `uniforms`, which are resamples x rows.

    The `shapes` broadcast to the same size. The variates are independent of the uniform numbers themselves, and of
    the variates from any other `stretch`.
    """
    keys = dense(uniforms).view(np.uint64)  # The keys are the same bits, read as integers.
    shapes = dense(np.broadcast_to(shapes, uniforms.shape))
    return _draw_log_gammas(keys, shapes, stretch)


def draw_shares(uniforms: Array, means: Array, precisions: Array) -> Array:
    """Return a beta variate for each of the `uniforms`, with the shapes mean * precision and (1 - mean) * precision.

    It is A / (A + B), where A and B are gamma variates with those shapes, and with the means `mean` and 1 - `mean`.
    """
    complements = 1 - means
    log_a = np.log(means) + draw_log_gammas(uniforms, means * precisions, _FIRST_STRETCH)
    log_b = np.log(complements) + draw_log_gammas(uniforms, complements * precisions, _SECOND_STRETCH)
    return dense(expit(log_a - log_b))


@kernel
def _draw_log_gammas(keys: np.ndarray, shapes: Array, stretch: int) -> Array:
    """Return log(G / shape) for each key and shape, where G is a gamma variate of that shape and of scale 1.

    The arrays are resamples x rows. The result is 0 where the shape is not positive and finite.

    With d = shape - 1/3 and a normal variate x, the candidate for G is d v, where v = (1 + x / sqrt(9 d))^3. It is
    accepted if a uniform u has log(u) < x^2 / 2 + d (1 - v + log(v)). That needs a shape of at least 1. For a smaller
    one, G is drawn with shape + 1, and multiplied by a uniform number to the power 1 / shape.
    """
    log_variates = np.zeros_like(shapes)
    for resample in range(len(keys)):
        for row in range(keys.shape[1]):
            key = keys[resample, row]
            shape = shapes[resample, row]
            is_valid = 0.0 < shape < np.inf  # A shape of NaN fails this test too.
            if not is_valid:
                continue
            is_small = shape < 1.0
            d = shape + 2 / 3 if is_small else shape - 1 / 3

            position = _FIRST_CANDIDATE_POSITION
            while True:
                a = 2.0 * uniform(key, stretch, position) - 1.0
                b = 2.0 * uniform(key, stretch, position + 1) - 1.0
                u = uniform(key, stretch, position + 2)
                position += _UNIFORMS_PER_CANDIDATE
                # The polar method makes a normal variate from a point (a, b) that lies within the unit circle.
                squared_radius = a * a + b * b
                if squared_radius >= 1.0:
                    continue
                x = a * math.sqrt(-2.0 * math.log(squared_radius) / squared_radius)
                v = (1.0 + x / math.sqrt(9.0 * d)) ** 3
                if v <= 0.0:
                    continue
                passes_quick_test = u < 1.0 - _SQUEEZE * x**4
                if passes_quick_test:
                    break
                log_acceptance = x * x / 2 + d * (1.0 - v + math.log(v))
                if math.log(u) < log_acceptance:
                    break

            log_variate = math.log(d * v / shape)
            if is_small:
                log_variate += math.log(uniform(key, stretch, _SMALL_SHAPE_POSITION)) / shape
            log_variates[resample, row] = log_variate
    return log_variates
