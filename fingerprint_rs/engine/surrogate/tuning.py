"""The axes along which some values are easiest to interpolate, by the restricted marginal likelihood.

An interpolant is a polynomial, whose terms are the *monomials*, plus a radial function about each *node*. Both are in
coordinates u, which `axes.py` defines. Each of the k parameters has a *bend*, which tells how far its u is from linear.
The k x k *metric* says how the radial function measures distance. Those two are tuned here.

An objective is far from quadratic in a few directions and nearly so in the rest. A metric that knows them leaves about
a fifth of the error, and the bends halve that again where the optima are skewed.

The *misfit* is twice the negative logarithm of that likelihood, up to a constant. Priors are on the same scale.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import Array, tolerances as tol
from .axes import Axes, Polynomials, n_cubic_terms, n_monomials
from .interpolation import SLOPE_FACTOR, Interpolation, radial_terms

FIRST_METRIC = 0.05
"""Before any tuning, the metric is the identity times this."""

_ROUNDNESS = 4.0  # The strength of the prior that holds the metric to a sphere, where there are points enough.
_ROUNDNESS_POWER = 9  # Where there are too few points, that prior's strength grows as this power of the shortage.
_MOST_ROUNDNESS = 300.0  # The greatest strength of the prior that holds the metric to a sphere.
_SIZE_PRECISION = 2.0  # The precision of the prior that holds the logarithm of the metric's size to the first one's.
_BEND_SD = 0.1  # The standard deviation of a relative bend's prior, which is centred on 0.
_MOST_BEND = 0.3  # A relative bend may be no further from 0 than this, which is three of its prior's SD.

_METRIC_UNIT = 0.5  # The search counts this change in an entry of the metric's multiplier as a step of 1.
_MOST_EVALUATIONS = 25  # The search stops after about this many evaluations, since each factorises the system.
_MOST_LINE_STEPS = 4  # A line search may take this many steps, so that no one of them uses up the evaluations.


def tuned(axes: Axes, points: Array, values: Array) -> Axes:
    """Find the bends and the metric that best suit these values, which are functions x points. Start from `axes`."""
    from scipy.optimize import minimize

    tuning = _Tuning(axes, points, values)
    options = {"maxfun": _MOST_EVALUATIONS, "maxls": _MOST_LINE_STEPS, "ftol": tol.CLEAR_CHANGE}
    result = minimize(tuning.loss, tuning.start(), jac=True, method="L-BFGS-B", bounds=tuning.limits(), options=options)
    return tuning.axes_at(result.x)


class _Tuning:
    """The loss that tuning minimises, as a function of one vector x.

    x holds k *relative bends*, and then a k x k *multiplier* of the starting metric, each over its step size. A bend is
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
        self.step_sizes = np.concatenate([np.full(k, _BEND_SD), np.full(k * k, _METRIC_UNIT)])
        """The change in a relative bend, or in the multiplier, that a step of 1 in each entry of x makes."""
        # Too few points to tell the cubic terms apart would see directions that are not there.
        shortage = max(1, n_cubic_terms(k) / (len(points) - n_monomials(k)))
        self.roundness = min(_ROUNDNESS * shortage**_ROUNDNESS_POWER, _MOST_ROUNDNESS)

    def start(self) -> Array:
        """Return the x of the starting axes."""
        relative_bends = self.first_axes.bends / self.narrowness
        multiplier = np.eye(self.k)
        return np.concatenate([relative_bends, multiplier.ravel()]) / self.step_sizes

    def limits(self) -> list[tuple[float | None, float | None]]:
        """Return the least and the greatest value of each entry of x. Only the bends have any."""
        most = _MOST_BEND / _BEND_SD
        of_bends = [(-most, most)] * self.k
        of_multiplier = [(None, None)] * self.k**2
        return [*of_bends, *of_multiplier]

    def _unpack(self, x: Array) -> tuple[Array, Array]:
        """Split x into the relative bends and the multiplier."""
        relative_bends, multiplier = np.split(x * self.step_sizes, [self.k])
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
        value = misfit.value + metric_prior + bend_prior
        return value / n_points, gradient / n_points * self.step_sizes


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

    K is the radial function's matrix, on the n dimensions that the monomials leave free. The energy is the sum of f'a
    over the functions, where f holds a function's values and a its radial weights.
    """
    axes = interpolation.axes
    basis = interpolation.basis
    nodes = interpolation.nodes
    n = interpolation.n_free
    weights, coefficients = interpolation.solve(values)
    inverse = interpolation.inverse()

    energy = np.sum(weights * (values - values @ basis @ basis.T))
    energy_of_rounding = (tol.ROUNDING * np.abs(values).max()) ** 2 * values.size / interpolation.radial_size
    # Where the polynomial fits exactly, rounding may leave an energy of 0 or less, which has no logarithm.
    energy = abs(energy) + energy_of_rounding + tol.TINY
    # The factorised matrix has the eigenvalue `radial_size` along each column of the basis, which is no part of K.
    log_determinant = 2 * np.log(np.diag(interpolation.factor)).sum()
    log_determinant -= basis.shape[1] * np.log(interpolation.radial_size)

    # Each by_x is the gradient of the misfit in x. It depends on u through K and through the monomials.
    # A change dK moves log det K by trace(inverse dK), and each function's energy by -a' dK a.
    by_radial = inverse - n / energy * weights.T @ weights
    pulls = by_radial * radial_terms(nodes, nodes).slopes
    # The factor is doubled because a node is in a row and in a column of K.
    by_nodes = 2 * SLOPE_FACTOR * (pulls @ nodes - pulls.sum(axis=1)[:, None] * nodes)
    # A change dM in the monomials at the points moves each function's energy by -2 a' dM c, for its coefficients c.
    of_determinant = inverse @ interpolation.radial_times_basis @ interpolation.to_coefficients
    by_monomials = -2 * (of_determinant + n / energy * weights.T @ coefficients)
    # A point's row of that is a polynomial's coefficients, and the chain rule asks for its gradient at that point.
    _, through_monomials = Polynomials.of(axes, by_monomials).at(interpolation.u)
    by_u = by_nodes @ axes.stretch.T + through_monomials
    return _Misfit(
        value=n * np.log(energy) + log_determinant,
        by_bends=np.sum(by_u * axes.by_bend(interpolation.u), axis=0),
        by_metric=(interpolation.u @ axes.whitening).T @ by_nodes,
    )
