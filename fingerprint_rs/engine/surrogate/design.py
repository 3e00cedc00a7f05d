"""Where to call the objective: in stages, for as long as the calls save more than they cost."""

import math
from collections.abc import Callable

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ..convergence import TYPICAL
from ..outcomes import Unavailable
from ..pilot import Calls, PilotSample
from ..protocol import Draws, Fingerprinter
from .budget import MOST_POINTS, ROUGH, Budget, refit_calls, taylor_doubt
from .interpolation import Axes, n_monomials
from .minima import Minima, Surrogate
from .sums import Sums
from .tuning import FIRST_METRIC, tuned

# As multiples of the cloud: the first points' spread; and for later ones, that of an optimum and of the noise about it.
_FIRST_SPREAD, _SHRINKAGE, _JITTER = 1.1, 0.8, 0.6
_LEAST_SCALE = 0.1  # Of the cloud, in standard errors. A narrower one would learn the objective's rounding.
_N_EXAMPLES, _TUNED_ON = 16, 500  # Resamples, and points beyond the monomials' number, that the axes are tuned on.
_MOST_FAULTS = 0.1  # Where more of the calls fail, an edge runs through the cloud, and no interpolant is smooth there.
_STEEP = 8.0  # A point whose objective rises this many times as much as is usual is on a cliff, and is left out.


def learn(sums: Sums, pilot: PilotSample, taylor: Callable[[], Fingerprinter | Unavailable]) -> Surrogate | None:
    """None unless it would cost less, all told, than refitting what the `taylor` fingerprints leave in doubt."""
    if Budget(sums, pilot).next_size(0, ROUGH) is None:
        return None
    examples, found = pilot.draws.take(pilot.indices[:_N_EXAMPLES]), taylor()
    budget = Budget(sums, pilot, max(float(np.mean(examples.std(axis=1))), tol.TINY))
    guesses = None if isinstance(found, Unavailable) else pilot.each(found, found.cost)
    doubt = unaided = taylor_doubt(guesses, sums.n_units)
    design, surrogate, cloud = _Design(sums, pilot, examples, max(budget.scale, _LEAST_SCALE)), None, None
    while size := budget.next_size(design.n_calls, doubt):
        if not design.add(size, cloud):
            return None
        before = np.inf if cloud is None else np.median(cloud.doubt)
        surrogate = design.surrogate()
        cloud = pilot.each(surrogate.minima, surrogate.cost)
        if _is_degenerate(sums, cloud, budget.scale):
            return None
        surrogate.refit_calls, doubt = refit_calls(sums, cloud, guesses), np.where(cloud.sound, cloud.doubt, 1)
        # No gain, with points to spare for the cubic terms, means that the objective is too rough to learn.
        if np.median(cloud.doubt) > 0.9 * before and size > 2 * math.comb(len(sums.centre) + 3, 3):
            break
    # Derivatives may have a guess for more of the resamples.
    return None if guesses is not None and np.mean(doubt == 1) > np.mean(unaided == 1) + 0.05 else surrogate


def _is_degenerate(sums: Sums, cloud: Minima, scale: float) -> bool:
    """The original optimum is far flatter than the resamples', as where two modes have just merged.

    Its standard errors are then too long to tell one valley from the next by.
    """
    narrowest = np.min(np.std(cloud.points, axis=0) / sums.spread + np.any(cloud.beyond, axis=0)) / scale
    return bool(np.median(cloud.curvatures[:, 1]) > TYPICAL[1] and narrowest < 0.5)


class _Design:
    """The calls so far. `examples` is a batch of a few resamples."""

    def __init__(self, sums: Sums, pilot: PilotSample, examples: Array, scale: float) -> None:
        self.sums, self.pilot, self.scale, self.random = sums, pilot, scale, np.random.default_rng(0)
        self.examples, k = np.vstack([examples, np.ones(sums.n_units)]), len(sums.centre)
        self.points, self.tables, self.n_calls = np.empty((0, k)), list[Array](), 0
        self.axes = Axes(sums.centre, sums.spread, np.zeros(k), sums.whitening, FIRST_METRIC * np.eye(k))
        self._numbers = Draws(MOST_POINTS, sums.n_units * sums.n_terms, _numbered)
        self._totals, self._n_tuned, self._n_faults, self._nearest_fault = np.empty(0), 0, 0, np.inf

    def add(self, size: int, cloud: Minima | None) -> bool:
        """Make this many calls in all. False if too few of them are of use."""
        sums, numbers = self.sums, np.arange(self.n_calls, size)
        wanted = sums.within_bounds(sums.centre + self._moves(len(numbers), cloud))
        calls: Calls = self.pilot.spend(sums.call, sums.cost, self._numbers, numbers, wanted, label="shared calls")
        totals = sums.values([calls.values], self.examples[-1:])[0, :, 0]
        kept = np.isfinite(totals)
        self._totals = np.append(self._totals, totals[kept])
        # A function that fails on a bound, as a logarithm does at 0, may be sound everywhere within them.
        inside = ~sums.on_bound(faults := calls.points[~kept])
        self._n_faults += int(inside.sum())
        self._nearest_fault = np.where(inside, sums.distances(faults), 1 / tol.TINY).min(initial=self._nearest_fault)
        if kept.any():
            least, usual = np.quantile(self._totals, [0, 0.5])
            kept &= totals - least < _STEEP * (usual - least + 2)
        self.points, self.n_calls = np.vstack([self.points, calls.points[kept]]), size
        self.tables.append(calls.values if kept.all() else calls.values[kept])
        return self._n_faults < _MOST_FAULTS * size and len(self.points) > 1.2 * n_monomials(len(sums.centre))

    def _moves(self, n: int, cloud: Minima | None) -> Array:
        """At first as the curvature suggests. Then about the pilot sample's optima, and most about those in doubt."""
        noise = self.scale * self.random.normal(size=(n, len(self.sums.centre))) @ self.sums.root.T
        if cloud is None:
            return _FIRST_SPREAD * noise
        doubt = np.minimum(cloud.doubt, 10 * np.median(cloud.doubt))
        chances = doubt**2 * np.isfinite(cloud.points).all(axis=1) + tol.TINY
        chosen = np.searchsorted(np.cumsum(chances) / chances.sum(), (self.random.permutation(n) + 0.5) / n)
        return _SHRINKAGE * np.nan_to_num(cloud.points[chosen] - self.sums.centre) + _JITTER * noise

    def surrogate(self) -> Surrogate:
        values = self.sums.values(self.tables, self.examples)[:, :, 0]
        values = values[np.isfinite(values).all(axis=1)][:_N_EXAMPLES]
        values -= values[:, :1]
        if self._n_tuned < 2 * (most := n_monomials(len(self.sums.centre)) + _TUNED_ON):
            self.axes, self._n_tuned = tuned(self.axes, self.points[-most:], values[:, -most:]), len(self.points)
        return Surrogate(self.sums, self.axes, self.points, list(self.tables), values, self._nearest_fault)


def _numbered(indices: Indices) -> Array:
    return indices[:, None].astype(np.float64)
