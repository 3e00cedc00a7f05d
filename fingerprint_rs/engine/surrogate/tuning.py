"""The axes along which some values are easiest to interpolate, by the kernel's restricted marginal likelihood.

An objective is far from quadratic in a few directions and nearly so in the rest. A metric that knows them leaves about
a fifth of the error, and a bend in each parameter halves that again for a skewed cloud.
"""

import math
from dataclasses import replace

import numpy as np

from ...core import Array, tolerances as tol
from .interpolation import Axes, Interpolation, Polynomials, kernel, n_monomials

FIRST_METRIC = 0.05
_MOST_EVALUATIONS = 25
# The priors: how strongly the metric is held to a sphere, and its log size to the first; and the SD of a bend.
_ROUNDNESS, _SIZE, _BEND = 4.0, 2.0, 0.1
_MOST_BEND, _MOST_ROUNDNESS = 0.3, 300.0


def tuned(axes: Axes, points: Array, values: Array) -> Axes:
    """For functions x points `values`, starting from `axes`."""
    from scipy.optimize import minimize

    k = len(axes.centre)
    # A bend that is small for a parameter alone would still curl up a narrow ridge that it lies along.
    narrowness = 1 / np.linalg.norm(axes.whitening, axis=1)

    # Too few points to tell the cubic terms apart would see directions that are not there.
    roundness = _ROUNDNESS * max(1, math.comb(k + 3, 3) / (len(points) - n_monomials(k))) ** 9
    roundness = min(roundness, _MOST_ROUNDNESS)

    def candidate(moves: Array) -> Axes:
        return replace(axes, metric=axes.metric @ moves[k:].reshape(k, k), bends=moves[:k] * narrowness)

    def loss(moves: Array) -> tuple[float, Array]:
        trial = candidate(moves)
        misfit, by_bends, by_metric = _misfit(Interpolation(trial, points), values)
        prior, pull = _metric_prior(trial.metric, roundness)
        by_bends = by_bends * narrowness + 2 * moves[:k] / _BEND**2
        slopes = np.concatenate([by_bends, (axes.metric.T @ (by_metric + pull)).ravel()])
        return (misfit + prior + np.sum((moves[:k] / _BEND) ** 2)) / len(points), slopes / len(points)

    scales = np.repeat([_BEND, 0.5], [k, k * k])
    limits = [(-_MOST_BEND / _BEND, _MOST_BEND / _BEND)] * k + [(None, None)] * k**2

    def scaled(x: Array) -> tuple[float, Array]:
        value, slopes = loss(x * scales)
        return value, slopes * scales

    start = np.concatenate([axes.bends / narrowness, np.eye(k).ravel()]) / scales
    options = {"maxfun": _MOST_EVALUATIONS, "maxls": 4, "ftol": tol.CLEAR_CHANGE}
    return candidate(minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x * scales)


def _metric_prior(metric: Array, roundness: float) -> tuple[float, Array]:
    """Twice the negative logarithm, and its gradient."""
    k, squares = len(metric), np.sum(metric**2)
    size = np.log(squares / k / FIRST_METRIC**2) / 2
    value = roundness * (k * np.log(squares / k) - 2 * np.linalg.slogdet(metric)[1]) + _SIZE * size**2
    return value, 2 * (roundness * k + _SIZE * size) * metric / squares - 2 * roundness * np.linalg.pinv(metric).T


def _misfit(fit: Interpolation, values: Array) -> tuple[float, Array, Array]:
    """n log(y'a) + log det K on what the monomials leave, and its gradients in the bends and in the metric."""
    axes, found, inverse, n = fit.axes, fit.through(values), fit.inverse(), fit.n_free
    energy = np.sum(found.weights * (values - values @ fit.basis @ fit.basis.T))
    energy = abs(energy) + (tol.ROUNDING * np.abs(values).max()) ** 2 * values.size / fit.level + tol.TINY
    log_det = 2 * np.log(np.diag(fit.factor)).sum() - fit.basis.shape[1] * np.log(fit.level)
    pulls = (inverse - n / energy * found.weights.T @ found.weights) * kernel(fit.nodes, fit.nodes)[1]
    by_nodes = 10 * (pulls @ fit.nodes - pulls.sum(axis=1)[:, None] * fit.nodes)
    by_monomials = -2 * (inverse @ fit.pull @ fit.to_coefficients + n / energy * found.weights.T @ found.coefficients)
    by_u = by_nodes @ axes.stretch.T + Polynomials.of(axes, by_monomials).at(fit.u)[1]
    by_bends = np.sum(by_u * axes.by_bend(fit.u), axis=0)
    return n * np.log(energy) + log_det, by_bends, (fit.u @ axes.whitening).T @ by_nodes
