"""Where to call the objective, and how often: in stages, for as long as the calls save more than they cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...core import Array, Indices, tolerances as tol
from ..pilot import Calls, Pilot
from ..protocol import Draws, Fingerprinter, Fingerprints
from ..verified import start_up_size
from .interpolation import Axes, n_monomials
from .minima import Minima, Surrogate
from .run import FEWEST_REFITS
from .sums import Sums
from .tuning import FIRST_METRIC, tuned

MOST_POINTS = 2000
"""The algebra for more would outlast the refits of a quick function."""
MOST_CELLS = 2 * 10**7
"""160 MB of the units' values."""
_USUAL_RESAMPLES = 2000  # The size is chosen for this many, so that adding resamples to a run does not change it.
_STEP, _MOST_STEPS = 1.25, 4  # Sizes are powers of the first apart, and a stage goes up by at most that many.
_INFLATION, _SHRINKAGE, _JITTER, _FOCUS = 1.1, 0.8, 0.6, 2
_LEAST_SCALE = 0.1  # Of the cloud, in standard errors. A narrower one would learn the objective's rounding.
_N_EXAMPLES, _TUNED_ON = 16, 350
_STEEP = 8.0  # A point whose objective rises this many times as much as is usual is on a cliff, and is left out.
_STAGE = 1e8  # Nanoseconds to tune the axes and to solve the pilot.
# A step of a search shrinks its error by the first, down to the second. One from another start takes the third.
_CONTRACTION, _LAST_STEP, _RESTART_STEPS = 4.0, 3e-3, 8
_ROUGH = np.full(1, 0.3)  # The doubt of fingerprints that predict nothing well enough.
_BAND = 4.0  # An error band, in doubts.


@dataclass(frozen=True)
class _Budget:
    """In nanoseconds."""

    sums: Sums
    pilot: Pilot
    scale: float
    """Of the cloud of optima, in standard errors."""

    @property
    def sizes(self) -> list[int]:
        k, width = len(self.sums.centre), self.sums.n_units * self.sums.n_terms
        most = min(MOST_POINTS, MOST_CELLS // width, self.pilot.draws.n_resamples * self.sums.searching.worth / 2)
        return [n for step in range(40) if (n := round((2 * n_monomials(k) + 8) * _STEP**step)) <= most]

    def refits(self, doubt: Array, n_first: int = FEWEST_REFITS) -> float:
        """With errors like these, a resample is refitted if its band reaches any of the 2k endpoints of 95% intervals.

        There the density of the replicates is about 0.06.
        """
        bands, k = _BAND * doubt / self.scale, len(self.sums.centre)
        share = -np.expm1(-2 * k * 0.06 * 2 * np.maximum(bands - self.pilot.tolerance / 2, 0))
        calls = np.mean((n_first + _USUAL_RESAMPLES * share) * _steps(doubt)) * self.sums.searching.worth
        return float(calls * self.sums.cost.nanoseconds)

    def algebra(self, n: int) -> float:
        """Of solving every resample on `n` points."""
        return _USUAL_RESAMPLES * n * (150 + 0.05 * (self.sums.n_units * self.sums.n_terms + 2 * n))

    def next_size(self, n: int, worth: float, doubt: Array) -> int | None:
        """With `n` calls made, where the `doubt` is about that of `worth` points. None if no more would pay.

        Each degree of a polynomial takes 1 + k/4 times the points, and leaves about a sixth of the error.
        """
        rate, sizes = np.log(6) / np.log1p(len(self.sums.centre) / 4), [each for each in self.sizes if each > n]
        calls = [(size - n) * self.sums.cost.nanoseconds + _STAGE + 0.05 * size**3 for size in sizes]
        costs = np.add(calls, [self.algebra(size) + self.refits(doubt * (worth / size) ** rate) for size in sizes])
        n_first = FEWEST_REFITS if n else start_up_size(len(self.sums.centre))
        if not sizes or min(costs) >= self.algebra(n) + self.refits(doubt, n_first):
            return None
        return sizes[min(int(np.argmin(costs)), _MOST_STEPS - 1 if n else 1)]


def learn(sums: Sums, pilot: Pilot, taylor: Callable[[], Fingerprinter | str]) -> Surrogate | None:
    """None unless it would cost less, all told, than refitting what the `taylor` fingerprints leave in doubt."""
    k, first = len(sums.centre), np.arange(min(_N_EXAMPLES, pilot.draws.n_resamples))
    if not k or (budget := _Budget(sums, pilot, 1.0)).next_size(0, 2 * n_monomials(k), _ROUGH) is None:
        return None
    examples, found = pilot.draws.take(first), taylor()
    budget = replace(budget, scale=max(float(np.mean(examples.std(axis=1))), tol.TINY))
    guesses = None if isinstance(found, str) else pilot.each(found, replace(found.cost, compiled=False))
    size = budget.next_size(0, 2 * n_monomials(k), doubt := (unaided := _taylor_doubt(guesses, sums.n_units)))
    axes = Axes(sums.centre, sums.spread, np.zeros(k), sums.whitening, FIRST_METRIC * np.eye(k))
    design, surrogate, cloud, before = _Design(sums, pilot, max(budget.scale, _LEAST_SCALE)), None, None, np.inf
    while size is not None:
        design.add(size, cloud)
        values, n = sums.values(design.tables, examples)[:, :, 0], len(design.points)
        values = values[np.isfinite(values).all(axis=1)]
        if n < n_monomials(k) + k + 4 or not len(values):
            break
        values -= values[:, :1]
        if surrogate is None or len(surrogate.points) < 2 * (n_monomials(k) + _TUNED_ON):
            latest = slice(-n_monomials(k) - _TUNED_ON, None)
            axes = tuned(axes, design.points[latest], values[:, latest])
        surrogate = Surrogate(sums, axes, design.points, list(design.tables), values)
        cloud = pilot.each(surrogate.minima, surrogate.cost)
        surrogate.refit_calls, doubt = _refit_calls(sums, cloud, guesses), np.where(cloud.sound, cloud.doubt, 1)
        if (typical := np.median(cloud.doubt)) > 0.9 * before:  # The objective is too rough to learn any better.
            break
        size, before = budget.next_size(size, size, doubt), typical
    # Where the function is undefined over much of the cloud, derivatives may still tell more.
    return surrogate if guesses is None or budget.refits(doubt) < 1.2 * budget.refits(unaided) else None


def _refit_calls(sums: Sums, cloud: Minima, taylor: Fingerprints | None) -> float:
    """About how many calls a search from a `taylor` guess makes, with those from other starts where it is atypical."""
    optima = sums.report(cloud.points, cloud.profiled)
    guesses = np.nan * optima if taylor is None else taylor.guess
    with np.errstate(invalid="ignore", divide="ignore"):
        moves = np.abs(guesses - optima) / np.maximum(optima.std(axis=0), tol.TINY)
    scale = np.std(cloud.points / sums.spread, axis=0).max()
    errors = scale * np.where(np.isfinite(moves).all(axis=1), np.linalg.norm(moves, axis=1), np.inf)
    steps = _steps(errors) + _RESTART_STEPS * sums.searching.n_restarts * ~cloud.typical
    return float(steps.mean()) * sums.searching.calls


def _steps(errors: Array) -> Array:
    """Of a search that starts this many standard errors from its optimum."""
    return 1 + np.log1p(np.minimum(errors, 2) / _LAST_STEP) / np.log(_CONTRACTION)


def _taylor_doubt(found: Fingerprints | None, n_units: int) -> Array:
    """The next term of a series is about the last times its ratio to the first. Few units leave some in any case."""
    if found is None:
        return _ROUGH
    with np.errstate(invalid="ignore"):
        length = np.linalg.norm(found.features, axis=1)
        doubt = np.maximum(found.correction**2 / length, 0.2 * length**2 / n_units)
    return np.where(np.isfinite(found.guess.sum(axis=1) + doubt), doubt, 1)


class _Design:
    """The calls so far, without those that failed."""

    def __init__(self, sums: Sums, pilot: Pilot, scale: float) -> None:
        self.sums, self.pilot, self.scale, self.random = sums, pilot, scale, np.random.default_rng(0)
        self.points, self.tables, self.n_calls = np.empty((0, len(sums.centre))), list[Array](), 0
        self._numbers = Draws(MOST_POINTS, sums.n_units * sums.n_terms, _numbered)
        self._totals = np.empty(0)

    def add(self, size: int, cloud: Minima | None) -> None:
        sums, numbers = self.sums, np.arange(self.n_calls, size)
        wanted = sums.within_bounds(sums.centre + self._moves(len(numbers), cloud))
        calls: Calls = self.pilot.spend(sums.call, sums.cost, self._numbers, numbers, wanted, label="shared calls")
        totals = sums.values([calls.values], np.ones((1, sums.n_units)))[0, :, 0]
        kept = np.isfinite(totals)
        self._totals = np.append(self._totals, totals[kept])
        if kept.any():
            least, usual = np.quantile(self._totals, [0, 0.5])
            kept &= totals - least < _STEEP * (usual - least + 2)
        self.points, self.n_calls = np.vstack([self.points, calls.points[kept]]), size
        self.tables.append(calls.values if kept.all() else calls.values[kept])

    def _moves(self, n: int, cloud: Minima | None) -> Array:
        """At first as the curvature suggests. Then about the pilot's optima, and most about those in doubt."""
        noise = self.scale * self.random.normal(size=(n, len(self.sums.centre))) @ self.sums.root.T
        if cloud is None:
            return _INFLATION * noise
        doubt = np.minimum(cloud.doubt, 10 * np.median(cloud.doubt))
        chances = doubt**_FOCUS * np.isfinite(cloud.points).all(axis=1) + tol.TINY
        chosen = np.searchsorted(np.cumsum(chances) / chances.sum(), self.random.permutation(n) / n + 0.5 / n)
        return _SHRINKAGE * np.nan_to_num(cloud.points[chosen] - self.sums.centre) + _JITTER * noise


def _numbered(indices: Indices) -> Array:
    return indices[:, None].astype(np.float64)
