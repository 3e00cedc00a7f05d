"""Every resample's optimum on the surrogate, and how much that is in doubt."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core import Array, Indices, Mask, quietly, rows_of, tolerances as tol
from ...optimise import quasi_newton
from ...optimise.differences import QUICK
from ..convergence import TYPICAL
from ..protocol import Cost, Fingerprinter, Fingerprints
from .interpolation import Axes, Interpolation, Polynomials
from .sums import Sums

_N_PROBES = 16
_PRECISION = replace(QUICK, tolerance=1e-6, extrapolate=False)  # A step of Newton's method follows.
_REACH, _MOST_STEPS = 2.0, 40
_BEYOND = 0.25  # Of the points' range in a parameter: how far outside it an optimum may lie.
# A resample with less than this share of the original curvature in some direction may have no optimum at all.
_LEAST_CURVATURE = 0.02
_FLAT = 0.2
_MOST_DOUBT, _APART = 0.5, 0.1  # Standard errors.
_TOWARDS_FAULT = 0.6  # A point that failed is seldom the nearest that would.
_VALUE_ERROR = 5.0  # In doubts.
_ON_BOUND = 1e-3  # Standard errors. A refit may call an optimum this near to a bound singular.


@dataclass(frozen=True)
class Minima:
    """A row for each resample."""

    points: Array
    """Where the search ended, whether or not that is `sound`."""
    values: Array
    """The objective there, less that at the first point that was called."""
    profiled: Array
    beyond: Array
    """How much further each parameter that a bound holds back would go."""
    doubt: Array
    """About the largest error of a parameter, in standard errors, up to 1."""
    sound: Mask
    curvatures: Array
    """The least and the greatest, relative to the original data's."""

    @property
    def typical(self) -> Mask:
        return (TYPICAL[0] < self.curvatures[:, 0]) & (self.curvatures[:, 1] < TYPICAL[1])


@dataclass(frozen=True)
class Advice:
    """For a real search of one resample, or a row for each of several."""

    hessian: Array
    """At its start."""
    hessian_error: Array
    """About, as a share of it. Infinite unless the start is near the surrogate's optimum."""
    flat: Mask
    """Its optimum is so flat that another valley may be near, beyond the points."""
    lowest: Array
    """Of the points that were called, the best for this resample."""
    lowest_value: Array


class Surrogate:
    """The `tables` hold the values of calls at the `points`. `examples` are some resamples' objectives there.

    `nearest_fault` is the least distance from the original optimum at which a call failed, in standard errors.
    It is vast but finite if calls failed only on the bounds.
    """

    def __init__(
        self, sums: Sums, axes: Axes, points: Array, tables: list[Array], examples: Array, nearest_fault: float
    ) -> None:
        self.sums, self.axes, self.points, self.tables, self.nearest_fault = sums, axes, points, tables, nearest_fault
        self.refit_calls = 0.0
        """About how many a refit makes without it."""
        self.fit = fit = Interpolation(axes, points)
        # Leaving a point out changes an interpolant by its held-out error times the interpolant of a 1 there. Those
        # changes with random signs sum to a function whose slopes have the jackknife's variance.
        held_out = fit.through(examples[:_N_PROBES]).weights / np.maximum(np.diag(fit.inverse()), tol.TINY)
        self.probes = self._functions(held_out * np.random.default_rng(0).choice([-1, 1], held_out.shape))

    @property
    def cost(self) -> Cost:
        (n, k), width = self.points.shape, self.sums.n_units * self.sums.n_terms
        each = 0.07 * (width + 2 * n) + 200 + 8 * k + 500 * bool(self.sums.profile)
        return Cost(n * each + 2e4, compiled=True, overhead=4e6 + 8 * n * (n + width))

    @cached_property
    def _box(self) -> Array:
        """In u: the bounds, or else a little beyond the points. A bent axis ends where its parameter is infinite."""
        ends = np.array([self.points.min(axis=0), self.points.max(axis=0)])
        return self.axes.bent(np.clip(ends + _BEYOND * (ends - ends[::-1]), *self.sums.bounds))

    def _functions(self, values: Array) -> tuple[Array, Polynomials]:
        found = self.fit.through(values - values[:, :1])
        return found.weights, Polynomials.of(self.axes, found.coefficients)

    @quietly()
    def minima(self, batch: Array) -> Minima:
        values, sums = self.sums.values(self.tables, batch), self.sums
        usable = np.isfinite(values).all(axis=(1, 2))
        values[~usable] = 0
        heights = values[:, :, 0] - values[:, :1, 0]
        weights, polynomials = self._functions(heights)
        found = self._search(weights, polynomials, np.zeros((len(batch), len(sums.centre))))
        # Another valley shows as a point that was called and is better, or to a search from elsewhere.
        alone = found.values < heights.min(axis=1) + tol.CLEAR_CHANGE + _VALUE_ERROR * found.doubt
        if len(rows := np.flatnonzero(found.sound & ~found.typical)):
            starts = np.vstack([self.fit.u[heights[rows].argmin(axis=1)], self._other_starts.repeat(len(rows), axis=0)])
            rows = np.tile(rows, len(starts) // len(rows))
            again = self._search(weights[rows], rows_of(polynomials, rows), starts)
            apart = np.abs(again.points - found.points[rows]) > _APART * sums.spread / np.sqrt(
                found.curvatures[rows, 1:].clip(1)
            )
            alone[rows[again.sound & apart.any(axis=1)]] = False
        profiled, u = np.empty((len(batch), values.shape[2] - 1)), self.axes.bent(found.points)
        for j in range(profiled.shape[1]):
            profiled[:, j] = values[:, 0, 1 + j] + self.fit.at(*self._functions(values[:, :, 1 + j]), u)[0]
        return replace(found, profiled=profiled, sound=found.sound & usable & alone)

    @cached_property
    def _other_starts(self) -> Array:
        """Far out among the points, each way along the direction in which the objective is least like a bowl."""
        nodes = self.fit.nodes - self.fit.nodes.mean(axis=0)
        order = np.argsort(nodes @ np.linalg.svd(nodes, full_matrices=False)[2][0])
        return self.fit.u[order[[len(order) // 50, -1 - len(order) // 50]]]

    def _search(self, weights: Array, polynomials: Polynomials, starts: Array) -> Minima:
        axes, box, sums = self.axes, self._box, self.sums
        u, converged = self._descend(weights, polynomials, starts)
        least, gradients = self.fit.at(weights, polynomials, u)
        held = (u - box[0] < tol.TOUCHING) & (gradients > 0) | (box[1] - u < tol.TOUCHING) & (gradients < 0)
        inverses, curvatures = self._inverses(self.fit.hessians(weights, polynomials, u), u, held)
        u, doubt = np.clip(u - (inverses @ gradients[:, :, None])[:, :, 0], *box), self._doubt(inverses, u)
        points, nearest = axes.points(u), _ON_BOUND * sums.spread
        on_bound = np.abs(points[:, None] - sums.bounds) < nearest
        points = np.where(on_bound[:, 0], sums.bounds[0], np.where(on_bound[:, 1], sums.bounds[1], points))
        beyond = -gradients * axes.slopes(u) * sums.spread**2 * held
        sound = converged & (curvatures[:, 0] > _LEAST_CURVATURE) & (on_bound.any(axis=1) >= held).all(axis=1)
        beyond *= np.abs(beyond) > nearest
        return Minima(
            points, least, points[:, :0], beyond, doubt, sound & (doubt < _MOST_DOUBT), curvatures[:, [0, -1]]
        )

    def _descend(self, weights: Array, polynomials: Polynomials, starts: Array) -> tuple[Array, Mask]:
        gradients, whitening = np.empty_like(starts), self.axes.whitening

        def values_at(rows: Indices, u: Array) -> Array:
            found, gradients[rows] = self.fit.at(weights[rows], rows_of(polynomials, rows), u)
            return found

        found = quasi_newton.minimise(
            values_at, lambda rows, *_: gradients[rows], starts, values_at(np.arange(len(starts)), starts),
            whitening @ whitening.T, self._box, _PRECISION, _REACH, _MOST_STEPS + 2 * starts.shape[1],
        )  # fmt: skip
        return found.x, found.remaining < tol.MOST_REMAINING

    def _inverses(self, hessians: Array, u: Array, held: Mask) -> tuple[Array, Array]:
        """Of the Hessians in the parameters that are not held; and their eigenvalues relative to the original's."""
        free, spare = ~held[:, :, None] & ~held[:, None], np.eye(u.shape[1]) * held[:, None]
        roots = self.axes.whitening / (self.axes.slopes(u) * self.axes.spread)[:, :, None]
        roots = np.concatenate([np.nan_to_num(roots) * ~held[:, :, None], spare], axis=2).transpose(0, 2, 1)
        whitening = np.linalg.inv(np.linalg.qr(roots, mode="r"))
        relative = whitening.transpose(0, 2, 1) @ (hessians * free + spare) @ whitening
        values, vectors = np.linalg.eigh(np.nan_to_num(relative, posinf=0, neginf=0))
        vectors = whitening @ vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE))[:, None]
        return vectors @ vectors.transpose(0, 2, 1) * free, values

    def _doubt(self, inverses: Array, u: Array) -> Array:
        squares = np.mean((self.fit.all_gradients(*self.probes, u) @ inverses) ** 2, axis=1)
        errors = np.sqrt(squares) / self.axes.slopes(u) / self.sums.spread
        return np.asarray(np.fmin(errors.max(axis=1), 1))

    def _hessian_errors(self, inverses: Array, u: Array) -> Array:
        """How much the probes' pull on the optimum changes over a short move, as a share of that move."""
        whitening = self.axes.whitening
        move = np.linalg.solve(whitening.T, np.full(len(whitening), tol.COARSE_STEP / np.sqrt(len(whitening))))
        ahead, here = (self.fit.all_gradients(*self.probes, at) for at in (u + move, u))
        return np.sqrt(np.mean(np.sum(((ahead - here) @ inverses @ whitening) ** 2, axis=2), axis=1)) / tol.COARSE_STEP

    @quietly()
    def advice(self, batch: Array, starts: Array) -> Advice:
        values = self.sums.values(self.tables, batch)[:, :, 0]
        (weights, polynomials), u = self._functions(values), np.clip(self.axes.bent(starts), *self._box)
        hessians, slopes = self.fit.hessians(weights, polynomials, u), self.axes.slopes(u)
        held = (starts[:, None] == self.sums.bounds).any(axis=1)
        inverses, curvatures = self._inverses(hessians, u, held)
        # Across a bound that holds it, the objective need not curve upwards. This much more curvature makes it so.
        across = np.einsum("nii->ni", hessians @ inverses @ hessians - hessians).clip(0) + 1
        lacking = np.linalg.eigvalsh(np.nan_to_num(hessians))[:, :1] < _LEAST_CURVATURE
        hessians += (held * lacking * held.sum(axis=1, keepdims=True) * across)[:, None] * np.eye(u.shape[1])
        steps = (inverses @ self.fit.at(weights, polynomials, u)[1][:, :, None])[:, :, 0]
        usable = (curvatures[:, 0] > _LEAST_CURVATURE) & (np.abs(steps) < _APART).all(axis=1)
        errors = np.where(usable, self._hessian_errors(inverses, u), np.inf)
        hessians *= slopes[:, :, None] * slopes[:, None]
        return Advice(
            hessians, errors, curvatures[:, 0] < _FLAT, self.points[values.argmin(axis=1)], values.min(axis=1)
        )

    def fingerprinter(self) -> Fingerprinter:
        """A guess on a bound is carried beyond it, so that it tells how surely it is there.

        The features are the step to the optimum, and last the least curvature there.
        """
        project = self.sums.clipped if np.isfinite(self.sums.bounds).any() else None
        cost = self.cost + self.sums.cost if self.nearest_fault < np.inf else self.cost
        return Fingerprinter(self._fingerprints, cost, project=project, surrogate=self)

    def _fingerprints(self, batch: Array) -> Fingerprints:
        """An interpolant goes on where the objective is undefined, so optima that may be there are tried."""
        found, sums = self.minima(batch), self.sums
        near = sums.distances(found.points) > _TOWARDS_FAULT * self.nearest_fault
        tried = found.sound & (near | sums.on_bound(found.points)) & (self.nearest_fault < np.inf)
        for row in np.flatnonzero(tried):
            terms = sums.call(batch, found.points[[row]]).values.reshape(-1, sums.n_units)
            found.sound[row] = np.isfinite(terms[:, batch[row] > 0]).all()
        guess = np.where(found.sound[:, None], sums.report(found.points + found.beyond, found.profiled), np.nan)
        features = np.column_stack([sums.steps(found.points), found.curvatures[:, 0]])
        return Fingerprints(features, guess, found.doubt, tried.astype(np.intp))
