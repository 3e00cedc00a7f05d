"""x"""

import math

import numpy as np

from ..core.arrays import Array
from ..kernels.compiled import kernel
from ..kernels.numerics import cholesky, cholesky_solve, dot

# Curvature below this share of the largest is rounding error: such a direction is flat.
_FLAT = 1e-11


@kernel
def descent_step(gradient: Array, hessian: Array) -> tuple[Array, float]:
    """Newton's step for a minimum, and twice the decrease that the quadratic model expects of it.

    Along a direction of negative curvature the step goes downhill even where the slope is zero, so a saddle point is
    never taken for a minimum. Along a flat direction it does not move.
    """
    n = len(gradient)
    scale = np.empty(n)
    for i in range(n):
        scale[i] = 1.0 / math.sqrt(abs(hessian[i, i]) + gradient[i] ** 2 + 1e-8)
    scaled, slopes = np.empty((n, n)), np.empty(n)
    for i in range(n):
        slopes[i] = -gradient[i] * scale[i]
        for j in range(n):
            scaled[i, j] = hessian[i, j] * scale[i] * scale[j]
    factor, rank = cholesky(scaled, _FLAT)
    if rank == n:
        step = cholesky_solve(factor, slopes)
        gain = dot(slopes, step)
    else:
        step, gain = _indefinite_step(slopes, scaled)
    for i in range(n):
        step[i] *= scale[i]
    return step, gain


@kernel
def _indefinite_step(downhill: Array, hessian: Array) -> tuple[Array, float]:
    n = len(downhill)
    values, vectors = np.linalg.eigh(hessian)
    step, gain = np.zeros(n), 0.0
    for j in range(n):
        slope = 0.0
        for i in range(n):
            slope += vectors[i, j] * downhill[i]
        curvature = max(abs(values[j]), 1e3 * _FLAT)
        length = abs(slope) / curvature
        if values[j] < -1e3 * _FLAT:
            length = max(length, 0.5)
            gain += curvature * length**2
        gain += abs(slope) * length
        for i in range(n):
            step[i] += math.copysign(length, slope) * vectors[i, j]
    return step, gain
