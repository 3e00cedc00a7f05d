"""The axes along which some values are easiest to interpolate, by the kernel's restricted marginal likelihood.

An interpolant is a polynomial, whose terms are the *monomials*, plus a radial kernel about each *node*. Both are in
coordinates u, which `axes.py` defines. Each of the k parameters has a *bend*, which tells how far its u is from linear.
The k x k *metric* says how the kernel measures distance. Those two are tuned here.

An objective is far from quadratic in a few directions and nearly so in the rest. A metric that knows them leaves about
a fifth of the error, and the bends halve that again where the optima are skewed.

The *misfit* is twice the negative logarithm of that likelihood, up to a constant. Priors are on the same scale.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import Array, tolerances as tol
from .axes import Axes, Polynomials, n_cubic_terms, n_monomials
from .interpolation import SLOPE_FACTOR, Interpolation, radial_kernel

FIRST_METRIC = 0.05
"""Before any tuning, the metric is the identity times this."""

# The priors.
_ROUNDNESS = 4.0  # How strongly the metric is held to a sphere, where there are points enough.
_ROUNDNESS_POWER = 9  # Where there are too few, that grows as this power of the shortage, ...
_MOST_ROUNDNESS = 300.0  # ... up to this.
_SIZE_PRECISION = 2.0  # How strongly the logarithm of the metric's size is held to that of the first.
_BEND_SD = 0.1
_MOST_BEND = 0.3

# The search.
_METRIC_UNIT = 0.5  # What it counts as a change of 1 in an entry of the metric's multiplier.
_MOST_EVALUATIONS = 25
_MOST_LINE_STEPS = 4


def tuned(axes: Axes, points: Array, values: Array) -> Axes:
    """Find the bends and the metric that best suit these values, which are functions x points. Start from `axes`."""
    from scipy.optimize import minimize

    tuning = _Tuning(axes, points, values)
    options = {"maxfun": _MOST_EVALUATIONS, "maxls": _MOST_LINE_STEPS, "ftol": tol.CLEAR_CHANGE}
    result = minimize(tuning.loss, tuning.start(), jac=True, method="L-BFGS-B", bounds=tuning.limits(), options=options)
    return tuning.axes_at(result.x)


class _Tuning:
    """The loss that tuning minimises, as a function of one vector x.

    x holds k *relative bends*, and then a k x k *multiplier* of the starting metric, each in its own unit. A bend is
    its relative bend times the parameter's narrowness: one that is small for a parameter alone would still curl up a
    narrow ridge that the parameter lies along.
    """

    def __init__(self, axes: Axes, points: Array, values: Array) -> None:
        k = len(axes.centre)
        self.k = k
        self.first_axes = axes
        self.points = points
        self.values = values
        self.narrowness = 1 / np.linalg.norm(axes.whitening, axis=1)
        """Each parameter's standard error with the others held still, as a share of its standard error."""
        self.units = np.repeat([_BEND_SD, _METRIC_UNIT], [k, k * k])
        # Too few points to tell the cubic terms apart would see directions that are not there.
        shortage = max(1, n_cubic_terms(k) / (len(points) - n_monomials(k)))
        self.roundness = min(_ROUNDNESS * shortage**_ROUNDNESS_POWER, _MOST_ROUNDNESS)

    def start(self) -> Array:
        """Return the x of the starting axes."""
        return np.concatenate([self.first_axes.bends / self.narrowness, np.eye(self.k).ravel()]) / self.units

    def limits(self) -> list[tuple[float | None, float | None]]:
        """Return the least and the greatest value of each entry of x. Only the bends have any."""
        most = _MOST_BEND / _BEND_SD
        return [(-most, most) if entry < self.k else (None, None) for entry in range(len(self.units))]

    def _unpack(self, x: Array) -> tuple[Array, Array]:
        """Split x into the relative bends and the multiplier."""
        relative_bends, multiplier = np.split(x * self.units, [self.k])
        return relative_bends, multiplier.reshape(self.k, self.k)

    def axes_at(self, x: Array) -> Axes:
        """Return the axes that x stands for."""
        relative_bends, multiplier = self._unpack(x)
        metric = self.first_axes.metric @ multiplier
        return replace(self.first_axes, metric=metric, bends=relative_bends * self.narrowness)

    def loss(self, x: Array) -> tuple[float, Array]:
        """Return the misfit plus the priors, over the number of points; and the gradient of that in x."""
        relative_bends, _ = self._unpack(x)
        axes = self.axes_at(x)
        misfit = _misfit(Interpolation(axes, self.points), self.values)
        metric_prior, prior_by_metric = _metric_prior(axes.metric, self.roundness)
        bend_prior = np.sum((relative_bends / _BEND_SD) ** 2)

        by_relative_bends = misfit.by_bends * self.narrowness + 2 * relative_bends / _BEND_SD**2
        by_multiplier = self.first_axes.metric.T @ (misfit.by_metric + prior_by_metric)
        gradient = np.concatenate([by_relative_bends, by_multiplier.ravel()])
        n_points = len(self.points)
        return (misfit.value + metric_prior + bend_prior) / n_points, gradient / n_points * self.units


def _metric_prior(metric: Array, roundness: float) -> tuple[float, Array]:
    """Return twice the negative logarithm of the metric's prior, and its gradient in the metric.

    One term is 0 for a metric that stretches all directions alike, and the other for one of the first size.
    """
    k = len(metric)
    sum_of_squares = np.sum(metric**2)
    _, log_determinant = np.linalg.slogdet(metric)
    elongation = k * np.log(sum_of_squares / k) - 2 * log_determinant
    log_size = np.log(sum_of_squares / k / FIRST_METRIC**2) / 2
    value = roundness * elongation + _SIZE_PRECISION * log_size**2

    through_squares = 2 * (roundness * k + _SIZE_PRECISION * log_size) * metric / sum_of_squares
    through_determinant = 2 * roundness * np.linalg.pinv(metric).T
    return value, through_squares - through_determinant


class _Misfit(NamedTuple):
    """The misfit of some axes, and its gradients in their bends and in their metric."""

    value: float
    by_bends: Array
    by_metric: Array


def _misfit(interpolation: Interpolation, values: Array) -> _Misfit:
    """Return n log(energy) + log det K for functions x points `values`, with its gradients.

    K is the kernel matrix on the n dimensions that the monomials leave free. The energy is the sum of f'a over the
    functions, where f holds a function's values and a its kernel weights.
    """
    axes = interpolation.axes
    basis = interpolation.basis
    nodes = interpolation.nodes
    n = interpolation.n_free
    weights, coefficients = interpolation.solve(values)
    inverse = interpolation.inverse()

    energy = np.sum(weights * (values - values @ basis @ basis.T))
    energy_of_rounding = (tol.ROUNDING * np.abs(values).max()) ** 2 * values.size / interpolation.kernel_size
    energy = abs(energy) + energy_of_rounding + tol.TINY
    # The factorised matrix has the eigenvalue `kernel_size` along each column of the basis, which is no part of K.
    log_determinant = 2 * np.log(np.diag(interpolation.factor)).sum()
    log_determinant -= basis.shape[1] * np.log(interpolation.kernel_size)

    # Each by_x is the gradient of the misfit in x. It depends on u through the kernel and through the monomials.
    # A change dK moves log det K by trace(inverse dK), and each function's energy by -a' dK a.
    by_kernel = inverse - n / energy * weights.T @ weights
    pulls = by_kernel * radial_kernel(nodes, nodes).slopes
    # The factor is doubled because a node is in a row and in a column of K.
    by_nodes = 2 * SLOPE_FACTOR * (pulls @ nodes - pulls.sum(axis=1)[:, None] * nodes)
    # A change dM in the monomials at the points moves each function's energy by -2 a' dM c, for its coefficients c.
    of_determinant = inverse @ interpolation.kernel_times_basis @ interpolation.to_coefficients
    by_monomials = -2 * (of_determinant + n / energy * weights.T @ coefficients)
    # A point's row of that is a polynomial's coefficients, and the chain rule asks for its gradient at that point.
    _, through_monomials = Polynomials.of(axes, by_monomials).at(interpolation.u)
    by_u = by_nodes @ axes.stretch.T + through_monomials
    return _Misfit(
        value=n * np.log(energy) + log_determinant,
        by_bends=np.sum(by_u * axes.by_bend(interpolation.u), axis=0),
        by_metric=(interpolation.u @ axes.whitening).T @ by_nodes,
    )
